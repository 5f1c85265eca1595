"""How compiled code is called, so that it runs on one thread and survives a fork.

bilby's workers are forked, and a forked process has none of XLA's threads: whatever waits for one hangs.
So each function is compiled in the parent by XLA, JAX's compiler, as one piece of machine code (a kernel)
that runs on the calling thread. Where that does not hold, a worker raises an error instead of waiting.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import signal
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from . import settings

# Bytes. XLA reads an array so aligned in place, and copies any other large one on another thread.
_ALIGNMENT = 64
# XLA would copy a matrix out of a bundle to multiply by it. So only short or thin arrays are bundled.
_SMALL_ROWS, _LARGEST_BUNDLED = 16, 2**16
# Seconds that a forked process waits for its first call, which takes milliseconds unless it hangs.
_PATIENCE = 30.0
_SPAWN = "multiprocessing.set_start_method('spawn') under `if __name__ == '__main__':`."
_REMEDY = (
    "Import bilby_sft before anything else uses JAX, and build the likelihood before the pool; "
    f"or call {_SPAWN}"
)

_threads_lost = False  # whether this process was forked from one in which JAX may have started


def _note_fork() -> None:
    global _threads_lost
    _threads_lost = settings.has_started() is not False
    if settings.started_asynchronous or not settings.makes_one_kernel():
        _obey_sigterm()


def _obey_sigterm() -> None:
    """Let the parent end a worker that raises. The handler inherited from bilby's sampler ignores SIGTERM."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


os.register_at_fork(after_in_child=_note_fork)
# JAX warns at every fork. `Compiled` knows which forks are safe, and raises after the others.
warnings.filterwarnings("ignore", r"os\.fork\(\) was called.*JAX is multithreaded", RuntimeWarning)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return zeros that compiled code reads without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def scratch(size: int) -> np.ndarray:
    """Return this thread's aligned vector of this size, which the next caller overwrites."""
    return _scratch(size, threading.get_ident())


@functools.lru_cache(maxsize=32)
def _scratch(size: int, thread: int) -> np.ndarray:
    return aligned_zeros((size,))


class Compiled:
    """``function(constants, values)`` compiled for the CPU, where only the vector ``values`` changes.

    ``constants`` is a pytree. Its arrays are arguments, not part of the code, so equal shapes share code.
    A copy that was pickled compiles again at its first call, through JAX's compilation cache.
    """

    def __init__(self, function: Callable[[Any, jax.Array], Any], constants: Any, size: int) -> None:
        self._definition = function, constants, size
        self._pid: int | None = None  # the process in which a call has been seen to return
        self._call: Callable[[np.ndarray], Any] | None = None

    def __reduce__(self) -> tuple[type, tuple]:
        return Compiled, self._definition

    def __call__(self, values: np.ndarray) -> Any:
        if self._pid != os.getpid():
            if _threads_lost:
                _refuse_to_hang(lambda: self.compile()(values))
            self.compile()
            self._pid = os.getpid()
        return self._call(values)  # type: ignore[misc]

    def compile(self) -> Callable[[np.ndarray], Any]:
        if self._call is None:
            function, constants, size = self._definition
            leaves, structure = jax.tree.flatten(constants)
            arrays, places = _bundled([np.asarray(leaf) for leaf in leaves])
            shapes = tuple((array.shape, array.dtype) for array in arrays)
            executable = _executable(function, structure, places, shapes, size)
            self._call = functools.partial(executable, *jax.device_put(arrays, settings.cpu_device()))
        return self._call


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flat:
    """A pytree of real arrays as one vector, since each further result costs a call about 2 µs."""

    values: Any
    layout: tuple[Any, tuple[tuple[int, ...], ...]] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> Flat:
        leaves, structure = jax.tree.flatten(tree)
        return cls(jnp.concatenate(list(map(jnp.ravel, leaves))), (structure, tuple(map(jnp.shape, leaves))))

    def tree(self) -> Any:
        """Return the pytree, in NumPy."""
        structure, shapes = self.layout
        parts = np.split(np.asarray(self.values), np.cumsum(list(map(math.prod, shapes)))[:-1])
        return jax.tree.unflatten(structure, list(map(np.reshape, parts, shapes)))


class _Place(NamedTuple):
    """Where a constant lies among the arguments."""

    argument: int
    start: int | None  # None if it is the whole argument
    shape: tuple[int, ...]

    def read(self, arrays: Sequence[jax.Array]) -> jax.Array:
        array = arrays[self.argument]
        return (
            array if self.start is None else array[self.start :][: math.prod(self.shape)].reshape(self.shape)
        )


def _bundled(leaves: Sequence[np.ndarray]) -> tuple[list[np.ndarray], tuple[_Place, ...]]:
    """Join the small arrays of each type into one, since each argument costs a call 1 or 2 µs."""
    groups: dict[Any, list[np.ndarray]] = {}
    places = []
    for number, leaf in enumerate(leaves):
        small = leaf.size <= min(_SMALL_ROWS * max((_SMALL_ROWS**2, *leaf.shape)), _LARGEST_BUNDLED)
        key = leaf.dtype.name if small else number
        group = groups.setdefault(key, [])
        places.append(_Place(list(groups).index(key), sum(map(len, group)) if small else None, leaf.shape))
        group.append(np.pad(leaf.ravel(), (0, -leaf.size % (_ALIGNMENT // leaf.itemsize))) if small else leaf)
    joined = (group[0] if len(group) == 1 else np.concatenate(group) for group in groups.values())
    return list(map(_aligned, joined)), tuple(places)


def _aligned(values: Any) -> np.ndarray:
    values = np.asarray(values)
    if values.flags.c_contiguous and values.ctypes.data % _ALIGNMENT == 0:
        return values
    copy = aligned_zeros(values.shape, values.dtype)
    copy[...] = values
    return copy


@functools.lru_cache(maxsize=32)
def _executable(
    function: Callable, structure: Any, places: tuple[_Place, ...], shapes: tuple, size: int
) -> Callable:
    if _threads_lost:
        raise RuntimeError(f"JAX cannot compile in a process forked after it had started. {_REMEDY}")

    def body(*arrays: jax.Array) -> Any:
        return function(jax.tree.unflatten(structure, [place.read(arrays) for place in places]), arrays[-1])

    return settings.compile_kernel(body, (*shapes, ((size,), np.float64)))


def _refuse_to_hang(call: Callable[[], Any]) -> None:
    """Try the first call after a fork, and raise where it would never return."""
    if settings.started_asynchronous:
        raise RuntimeError(
            f"JAX had started before bilby_sft was imported, so this forked worker would hang. {_REMEDY}"
        )
    if not settings.makes_one_kernel():
        raise RuntimeError(
            f"JAX {jax.__version__} lacks {', '.join(settings.missing)}, so this forked worker would hang. "
            f"Install another version, or call {_SPAWN}"
        )

    def attempt() -> None:
        with contextlib.suppress(Exception):  # the caller repeats the call, and meets the error itself
            jax.block_until_ready(call())

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    if thread.is_alive():
        _obey_sigterm()
        raise RuntimeError(f"JAX does not answer in this forked worker. {_REMEDY}")
