"""How JAX is set up and called, so that compiled code runs on one thread and survives a fork.

bilby's workers are forked, and a forked process has none of XLA's threads: whatever waits for one hangs.
So each function is compiled in the parent, as a single kernel that runs on the calling thread.
"""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src.xla_bridge import backends_are_initialized
from jax.experimental.xla_metadata import set_xla_metadata
from numpy.typing import DTypeLike

_COMPILER_OPTIONS: dict[str, Any] = {
    # These three keep work off the thread pool.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# XLA reads an array in place if it is aligned so. A large one that is not is copied on another thread.
_ALIGNMENT = 64
# Seconds that a forked process waits for its first call, which takes milliseconds unless it hangs.
_PATIENCE = 30.0
_REMEDY = (
    "Import bilby_sft before anything else uses JAX, and build the likelihood before the pool; or call "
    "multiprocessing.set_start_method('spawn') under `if __name__ == '__main__':`."
)

_asynchronous = backends_are_initialized() and jax.config.read("jax_cpu_enable_async_dispatch")
_threads_lost = False  # whether this process was forked from one in which JAX had started


def _set_up() -> None:
    jax.config.update("jax_enable_x64", True)  # phases reach 1e6 rad
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "bilby_sft"
        jax.config.update("jax_compilation_cache_dir", str(cache))
    # JAX warns at every fork. `Compiled` knows which forks are safe, and raises after the others.
    warnings.filterwarnings("ignore", r"os\.fork\(\) was called.*JAX is multithreaded", RuntimeWarning)
    os.register_at_fork(after_in_child=_note_fork)


def _note_fork() -> None:
    global _threads_lost
    _threads_lost = backends_are_initialized()
    if _asynchronous:
        # This worker will raise, and the parent then ends the pool. With the handler that it inherits from
        # bilby's sampler, it can outlive that signal, and the parent waits for ever.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


_set_up()


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return zeros that compiled code reads without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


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
            leaves = [_aligned(leaf) for leaf in leaves]
            executable = _executable(function, structure, tuple((x.shape, x.dtype) for x in leaves), size)
            self._call = functools.partial(executable, *jax.device_put(leaves, jax.devices("cpu")[0]))
        return self._call


def _aligned(values: Any) -> np.ndarray:
    values = np.asarray(values)
    if values.flags.c_contiguous and values.ctypes.data % _ALIGNMENT == 0:
        return values
    copy = aligned_zeros(values.shape, values.dtype)
    copy[...] = values
    return copy


@functools.lru_cache(maxsize=32)
def _executable(function: Callable, structure: Any, shapes: tuple, size: int) -> Callable:
    if _threads_lost:
        raise RuntimeError(f"JAX cannot compile in a process forked after it had started. {_REMEDY}")

    @jax.jit
    def body(*arrays: jax.Array) -> Any:
        return function(jax.tree.unflatten(structure, arrays[:-1]), arrays[-1])

    def kernel(*arrays: jax.Array) -> Any:
        # XLA then emits the whole call as one function, with no scheduler between its loops.
        # Marking one result marks the call alone; the context manager would mark all calls inside it too.
        (first, *rest), results = jax.tree.flatten(body(*arrays))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(results, [first, *rest])

    cpu = jax.sharding.SingleDeviceSharding(jax.devices("cpu")[0])
    arguments = [jax.ShapeDtypeStruct(*shape, sharding=cpu) for shape in (*shapes, ((size,), np.float64))]
    return jax.jit(kernel).lower(*arguments).compile(_COMPILER_OPTIONS)


def _refuse_to_hang(call: Callable[[], Any]) -> None:
    """Try the first call after a fork, and raise where it would never return."""
    if _asynchronous:
        raise RuntimeError(
            f"JAX had started before bilby_sft was imported, so this forked worker would hang. {_REMEDY}"
        )

    def attempt() -> None:
        with contextlib.suppress(Exception):  # the caller repeats the call, and meets the error itself
            jax.block_until_ready(call())

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    if thread.is_alive():
        raise RuntimeError(f"JAX does not answer in this forked worker. {_REMEDY}")
