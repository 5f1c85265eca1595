"""Sharing the waveforms among processes, and the checkpoint.

Work is cut into tasks that each carry a seed, so the result does not depend on the number of processes.
The checkpoint is the record of finished tasks. A resumed run starts again, and finds their results there.
"""

from __future__ import annotations

import contextlib
import hashlib
import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import h5py
import numpy as np

from .._data.archive import replacing
from .._log import logger
from .._threads import one_thread
from .mixture import Points

FORMAT_VERSION = 1
_TASK_WAVEFORMS = 125  # fewer would share the work more evenly, and cost more to send
_FEW_WAVEFORMS = 32  # work this small is not worth sending

Results = tuple[np.ndarray, ...]
_problems: dict[str, Any] = {}  # what this process has been sent, by name


class Checkpoint:
    """Finished tasks, by a hash of their input. ``fingerprint`` tells one analysis from another."""

    def __init__(self, path: str, fingerprint: str, resume: bool, interval: float) -> None:
        self.path, self._fingerprint, self._interval = path, fingerprint, interval
        self.results: dict[str, Results] = {}
        self.seed: int | None = None
        self.earlier_seconds, self._started = 0.0, time.monotonic()
        self._written = self._started
        if resume and os.path.exists(path) and os.path.getsize(path):  # bilby_pipe leaves an empty one
            self._read()

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.monotonic() - self._started

    def write_if_due(self) -> None:
        if time.monotonic() > self._written + self._interval:
            self.write()

    def write(self) -> None:
        os.makedirs(os.path.dirname(self.path) or ".", exist_ok=True)
        with replacing(self.path) as scratch, h5py.File(scratch, "w") as file:
            file.attrs.update(format_version=FORMAT_VERSION, fingerprint=self._fingerprint)
            file.attrs.update(seed=str(self.seed), seconds=self.seconds)
            for key, arrays in list(self.results.items()):
                for n, array in enumerate(arrays):
                    file[f"{key}/{n}"] = array
        self._written = time.monotonic()

    def _read(self) -> None:
        try:
            with h5py.File(self.path) as file:
                if file.attrs["format_version"] > FORMAT_VERSION:
                    raise ValueError(f"{self.path} is from a newer bilby_sft. Upgrade, or pass resume=False.")
                if file.attrs["fingerprint"] != self._fingerprint:
                    logger.warning(f"{self.path} is from other data or priors, so this run starts afresh.")
                    return
                self.results = {
                    key: tuple(one[str(n)][()] for n in range(len(one))) for key, one in file.items()
                }
                self.seed, self.earlier_seconds = int(file.attrs["seed"]), float(file.attrs["seconds"])
        except (KeyError, OSError) as error:
            raise ValueError(
                f"{self.path} cannot be read ({error}). Remove it, or pass resume=False."
            ) from error
        logger.info(f"Resuming from {self.path}.")


@contextlib.contextmanager
def own_pool(size: int, name: str, problem: Any) -> Iterator[ProcessPoolExecutor]:
    """Processes that hold the problem. A `multiprocessing.Pool` would hang once a worker was killed."""
    pool = ProcessPoolExecutor(size, initializer=_start_worker, initargs=(name, problem))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(name: str, problem: Any) -> None:
    """Leave signals to the parent, which writes the checkpoint and then ends the pool."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for number in (signal.SIGINT, signal.SIGALRM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _receive(name, problem)


def _end_with_parent() -> None:
    """A parent that is killed outright cannot end its pool."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os.kill(os.getpid(), signal.SIGKILL)


def _receive(name: str, problem: Any) -> None:
    _problems.clear()
    _problems[name] = problem


def _run(task: tuple) -> Results:
    name, pickled, function, points, seed, arguments = task
    if name not in _problems:
        _receive(name, pickle.loads(pickled))
    with one_thread():
        return tuple(function(_problems[name], points, seed, *pickle.loads(arguments)))


class Workers:
    """``pool`` has a ``map``. Unless it is ``prepared`` by `own_pool`, each task takes the problem along."""

    def __init__(
        self, name: str, problem: Any, pool: Any, prepared: bool, checkpoint: Checkpoint, progress: Any
    ) -> None:
        self._name, self._problem, self._pool = name, problem, pool
        self._pickled = None if pool is None or prepared else pickle.dumps(problem)
        self._checkpoint, self._progress, self.waveforms = checkpoint, progress, 0

    def stage(self, description: str) -> None:
        self._progress.set_description(description)

    def count(self, waveforms: int) -> None:
        self.waveforms += waveforms
        self._progress.update(waveforms)

    def map(
        self,
        function: Callable[..., Results],
        points: Points,
        rng: np.random.Generator,
        *arguments: Any,
        waveforms: int = 1,
    ) -> Results:
        """Join ``function(problem, run, seed, *arguments)`` over runs of points. Each takes ``waveforms``."""
        total, packed = len(points) * waveforms, pickle.dumps(arguments)
        seed = int(rng.integers(2**63))
        key = hashlib.sha256(f"{function.__name__}{seed}".encode() + points.tobytes()).hexdigest()[:32]
        if key not in self._checkpoint.results:
            pieces = (
                1 if total <= _FEW_WAVEFORMS else min(2 * math.ceil(total / _TASK_WAVEFORMS / 2), len(points))
            )
            runs = list(enumerate(np.array_split(points, pieces)))
            if self._pool is None or pieces == 1:
                done = [function(self._problem, run, seed + n, *arguments) for n, run in runs]
            else:
                tasks = [(self._name, self._pickled, function, run, seed + n, packed) for n, run in runs]
                done = list(self._pool.map(_run, tasks))
            self._checkpoint.results[key] = tuple(map(np.concatenate, zip(*done, strict=True)))
            self._checkpoint.write_if_due()
        self.count(total)
        return tuple(array.copy() for array in self._checkpoint.results[key])
