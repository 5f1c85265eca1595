"""Frequency-domain models that run outside JAX: evaluated on the bins, with a post-Newtonian track."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._pairs import Pair
from . import post_newtonian
from .harmonics import Harmonics, Track
from .protocol import Source

Multipoles = tuple[tuple[int, int], ...]  # each harmonic's highest ℓ, and its m
# From a source to h₊ and h× of each harmonic, or to None for a waveform error that is caught.
Evaluate = Callable[[Source], Sequence[tuple[Complex[np.ndarray, "bin"], ...]] | None]

_BINARY_SIZE = 8
# The model's group delay is measured for this many sources, at every so many frequencies, over this
# relative step. More of them cost set-up time.
_PROBED_SOURCES = 96
_PROBE_STRIDE = 6
_PROBE_STEP = 1e-7
_PROBE_MARGIN = 1.2
# Below this share of its largest f^(7/6)·|h|, a harmonic is too faint for its timing to matter.
_FAINT = 3e-3


@dataclass(frozen=True)
class FrequencyDomainWaveform:
    """A `Waveform` made from a function that prepares a model for rising frequencies."""

    prepare: Callable[[Float[np.ndarray, "bin"]], Evaluate]
    multipoles: Multipoles
    band: tuple[float, float]
    precessing: bool = True

    def tracks(self, sources: Sequence[Source], frequencies: Float[np.ndarray, "frequency"]) -> Track:
        """Return the tracks, with spreads that also hold the model's measured distance from them."""
        sources = [source for source in sources if _is_physical(source)]
        if not sources:
            raise ValueError("No point of the prior has positive masses and spins of at most 1.")
        binaries = np.array([_binary(source) for source in sources]).T[..., None, None]
        time, spread = post_newtonian.track(
            binaries, self._roots(frequencies), np.array(self.multipoles, float)
        )
        probes = frequencies[::_PROBE_STRIDE]
        evaluate = self.prepare(np.outer(probes, [1, 1 + _PROBE_STEP]).ravel())
        for row, source in enumerate(sources[:_PROBED_SOURCES]):
            distances = _distances(evaluate, source, probes, time[row, :, ::_PROBE_STRIDE])
            for harmonic, distance in enumerate(distances):
                measured = _PROBE_MARGIN * np.interp(frequencies, probes, distance)
                spread[row, harmonic] = np.maximum(spread[row, harmonic], measured)
        return Track(time, spread)

    def on(self, frequencies: Float[np.ndarray, "bin"], sources: Sequence[Source]) -> tuple[_Feed, _Binned]:
        # Bands overlap, and some models insist on strictly rising frequencies.
        rising, order = np.unique(frequencies, return_inverse=True)
        feed = _Feed(self.prepare(rising), len(self.multipoles), len(rising))
        return feed, _Binned(
            order.astype(np.int32), self._roots(frequencies), np.array(self.multipoles, float)
        )

    def _roots(self, frequencies: Float[np.ndarray, "bin"]) -> Float[np.ndarray, "harmonic bin"]:
        return np.array([np.cbrt(math.tau * frequencies / m) for _, m in self.multipoles])


@dataclass(frozen=True)
class FunctionOnBins:
    """Prepares a user's bilby source model for rising frequencies."""

    function: Callable[..., Mapping[str, np.ndarray] | None]
    settings: Mapping[str, Any]

    def __call__(self, frequencies: Float[np.ndarray, "bin"]) -> Evaluate:
        return functools.partial(self._evaluate, frequencies)

    def _evaluate(self, frequencies: np.ndarray, source: Source) -> list[tuple[np.ndarray, ...]] | None:
        strain = self.function(frequencies, **{**source, **self.settings})
        if strain is None:
            return None
        if strain.keys() != {"plus", "cross"}:
            raise ValueError(f"A sparse model must return 'plus' and 'cross' alone, not {sorted(strain)}.")
        return [(strain["plus"], strain["cross"])]


@dataclass(frozen=True)
class _Feed:
    evaluate: Evaluate
    harmonics: int
    bins: int

    @property
    def size(self) -> int:
        return _BINARY_SIZE + 4 * self.harmonics * self.bins

    def pack(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        harmonics = self.evaluate(source)
        if harmonics is None:
            return False
        values[:_BINARY_SIZE] = _binary(source)
        strain = values[_BINARY_SIZE:].view(complex).reshape(self.harmonics, 2, self.bins)
        for row, (plus, cross) in zip(strain, harmonics, strict=True):
            row[0], row[1] = plus[: self.bins], cross[: self.bins]
        return True

    def fail(self, source: Source) -> None:
        raise ValueError(f"The waveform at {dict(source)} is not finite.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Binned:
    order: Int[np.ndarray, "bin"]  # of each bin among the rising frequencies
    roots: Float[np.ndarray, "harmonic bin"]
    multipoles: Float[np.ndarray, "harmonic 2"]

    def harmonics(self, values: Float[Array, "value"]) -> Harmonics:
        strain = values[_BINARY_SIZE:].reshape(len(self.roots), 2, -1, 2)
        strain = strain.at[:, :, self.order].get(mode="promise_in_bounds")
        plus, cross = (Pair(strain[:, n, :, 0], strain[:, n, :, 1]) for n in range(2))
        track = post_newtonian.track(values[:_BINARY_SIZE], self.roots, self.multipoles)
        return Harmonics(plus, cross, track, jnp.isfinite(values.sum()))


def _binary(source: Source) -> tuple[float, ...]:
    """Return what `post_newtonian.track` needs, with the heavier body first."""
    bodies = []
    for n in "12":
        size = source.get(f"a_{n}", 0.0)
        tilt = source.get(f"tilt_{n}", 0.0) if size else 0.0  # a zero spin may come with a NaN tilt
        tilted = 0.0 if tilt in (0, math.pi) else abs(size * math.sin(tilt))
        bodies.append((source[f"mass_{n}"], size * math.cos(tilt), tilted, source.get(f"lambda_{n}", 0.0)))
    return tuple(value for pair in zip(*sorted(bodies, reverse=True), strict=True) for value in pair)


def _is_physical(source: Source) -> bool:
    mass_1, mass_2, *spins, lambda_1, lambda_2 = _binary(source)
    return mass_2 > 0 and mass_1 < math.inf and np.all(np.abs(spins) <= 1) and min(lambda_1, lambda_2) >= 0


def _distances(
    evaluate: Evaluate, source: Source, probes: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield how far each harmonic's group delay is from ``times``, with the in-plane spins removed."""
    aligned = {**source, **({"theta_jn": 1.0} if "theta_jn" in source else {})}
    for n in "12":
        if f"tilt_{n}" in source:
            chi = source[f"a_{n}"] and source[f"a_{n}"] * math.cos(source[f"tilt_{n}"])
            aligned.update({f"a_{n}": abs(chi), f"tilt_{n}": 0.0 if chi >= 0 else math.pi})
    try:
        harmonics = evaluate(aligned)
    except RuntimeError:  # how LAL refuses a prior's corner; a sampler that draws one is told
        return
    for (plus, _), time in zip(harmonics or (), times, strict=False):
        first, second = plus[: 2 * len(probes)].reshape(-1, 2).T
        step = 2 * np.pi * _PROBE_STEP * probes
        size = np.abs(first) * probes ** (7 / 6)
        distance = np.abs(np.angle(second * first.conj() * np.exp(1j * step * time))) / step
        yield np.where(size > _FAINT * size.max(), distance, 0.0)
