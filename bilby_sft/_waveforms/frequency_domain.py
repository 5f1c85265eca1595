"""Frequency-domain models that run outside JAX: evaluated on the bins, along a post-Newtonian track.

The track only places the windows. The values are valid where `LeakageCheck` finds the signal inside them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._errors import OffTrack, UnphysicalError
from .._xla.arithmetic import gather, stored
from .._xla.pairs import Pair
from . import post_newtonian
from .harmonics import Harmonics, Track
from .leakage import LeakageCheck, Windows
from .protocol import OnGrid, Source
from .track_width import Stencil

Multipoles = tuple[tuple[int, int], ...]  # each harmonic's highest ℓ, and its m
Polarisations = Sequence[tuple[Complex[np.ndarray, "bin"], ...]]  # h₊ and h× of each harmonic
Evaluate = Callable[[Source], Polarisations | None]  # None for a waveform error that is caught

_BINARY_SIZE = 8  # numbers in `binary_of`
# A source that a pole moves by more seconds than this is left to the full grid, and widens no window.
_LARGEST_SHIFT = 0.5
# In-plane spins that are smaller than this, but not zero, raise no sidebands. In LAL's MSA angles they raise
# rounding errors, which would pass for sidebands.
_LEAST_IN_PLANE_SPIN = 1e-3
# Face-on, most sidebands and higher modes vanish. So a source is measured at least this far from it, in rad.
_LEAST_INCLINATION = 1.0


@dataclass(frozen=True)
class FrequencyDomainWaveform:
    """A `Waveform` made from a function that prepares a model for rising frequencies."""

    prepare: Callable[[Float[np.ndarray, "bin"]], Evaluate]
    on_grid: OnGrid
    multipoles: Multipoles
    band: tuple[float, float]
    precessing: bool = True
    has_pole: bool = False  # whether a fit inside the model shifts rare sources far in time
    vet: Callable[[Sequence[Source]], None] | None = None  # raises if the model is unfit for these sources

    @property
    def plain(self) -> bool:
        """Whether it is the (2, 2) mode alone with no precession. Then h× is a constant times h₊."""
        return self.multipoles == ((2, 2),) and not self.precessing

    def tracks(self, sources: Sequence[Source], frequencies: Float[np.ndarray, "frequency"]) -> Track:
        """Return the post-Newtonian tracks, widened to the model's measured distance from them."""
        sources = [source for source in sources if _is_physical(source)]
        if not sources:
            raise ValueError("No point of the prior has positive masses and spins of at most 1.")
        if self.vet is not None:
            self.vet(sources)
        binaries = np.array([binary_of(source) for source in sources]).T[..., None, None]

        def estimate(at: np.ndarray) -> Track:
            return post_newtonian.track(binaries, self._roots(at), np.array(self.multipoles, float))

        places = Stencil.places(frequencies)
        stencil = Stencil.at(places, np.max(estimate(places).width, axis=(0, 1)) if self.precessing else None)
        points, shape = stencil.frequencies.ravel(), stencil.frequencies.shape
        evaluate, expected = self.prepare(points), np.asarray(estimate(points).time)
        time, width = map(np.array, estimate(frequencies))
        for row, source in enumerate(sources):
            try:
                harmonics = evaluate(_inclined(source))
            except (OffTrack, RuntimeError, UnphysicalError):  # a sampler that draws this source is told
                continue
            if harmonics is None:
                continue
            strain: np.ndarray = np.array(harmonics)[..., : len(points)].reshape(-1, 2, *shape)
            delays, sidebands = stencil.measure(strain, expected[row].reshape(-1, *shape))
            if 0 < max(binary_of(source)[4:6]) < _LEAST_IN_PLANE_SPIN:
                sidebands = 0 * sidebands
            for harmonic, delay in enumerate(delays):
                if self.has_pole:
                    if delay[delay > 0][-2:].max(initial=0) > _LARGEST_SHIFT:
                        continue
                    # The source's neighbours in the prior are shifted as far, and may fade later.
                    delay[2:] = np.maximum.reduce([delay[2:], delay[1:-1], delay[:-2]])
                measured = np.interp(frequencies, places, delay + sidebands[harmonic])
                width[row, harmonic] = np.maximum(width[row, harmonic], measured)
        return Track._make([time, width])

    def shift(self, source: Source) -> float:
        """Measure a pole's shift over the band's first octave, where the tides themselves add little."""
        if not self.has_pole:
            return 0.0
        stencil = Stencil.at(Stencil.places(self.band[0] * np.array([1.2, 2.0])), None)
        points, shape = stencil.frequencies.ravel(), stencil.frequencies.shape
        try:
            harmonics = self.prepare(points)(source)
        except OffTrack:
            return 0.0
        if harmonics is None:
            return 0.0
        multipoles = np.array(self.multipoles, float)
        track = post_newtonian.track(np.array(binary_of(source)), self._roots(points), multipoles)
        strain: np.ndarray = np.array(harmonics)[..., : len(points)].reshape(-1, 2, *shape)
        _, delay, rough = stencil.delays(strain, np.reshape(track.time, (-1, *shape)))
        shift = float(np.median(delay * ~rough))
        return shift if abs(shift) > _LARGEST_SHIFT else 0.0

    def on(
        self, frequencies: Float[np.ndarray, "bin"], sources: Sequence[Source], windows: Windows
    ) -> tuple[FrequencyDomainInput, _Binned]:
        check = LeakageCheck.of(windows, sidebands=self.precessing)
        # Bands overlap, and some models insist on strictly rising frequencies.
        rising, places = np.unique(np.r_[frequencies, check.probes.frequencies], return_inverse=True)
        order, probes = np.split(places.astype(np.int32), [len(frequencies)])
        multipoles = np.array(self.multipoles, float)
        binned = _Binned(order, probes, self._roots(frequencies), multipoles, check, 1 if self.plain else 2)
        return FrequencyDomainInput(self.prepare(rising), len(multipoles), rising), binned

    def _roots(self, frequencies: Float[np.ndarray, "bin"]) -> Float[np.ndarray, "harmonic bin"]:
        """Return the cube root of the orbital angular frequency at each frequency of each harmonic."""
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
class FrequencyDomainInput:
    evaluate: Evaluate
    harmonics: int
    frequencies: Float[np.ndarray, "frequency"]  # rising

    @property
    def size(self) -> int:
        return _BINARY_SIZE + 4 * self.harmonics * len(self.frequencies)

    def pack(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        harmonics, count = self.evaluate(source), len(self.frequencies)
        if harmonics is None:
            return False
        values[:_BINARY_SIZE] = binary_of(source)
        strain = values[_BINARY_SIZE:].view(complex).reshape(self.harmonics, 2, count)
        for row, (plus, cross) in zip(strain, harmonics, strict=True):
            row[0], row[1] = plus[:count], cross[:count]
        return True

    def fail(self, source: Source) -> None:
        if not np.isfinite(self.evaluate(source) or np.nan).all():
            raise OffTrack(f"The waveform at {dict(source)} is not finite on the SFTs' bins.")
        raise OffTrack(
            f"Part of the waveform at {dict(source)} lies outside the SFTs' windows. It precesses faster, or "
            "is shifted in time further, than the sources that set-up drew from the priors, or it has a jump."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Binned:
    order: Int[np.ndarray, "bin"]  # the place of each bin among the rising frequencies
    probes: Int[np.ndarray, "probe"]  # and of each of the check's probes
    roots: Float[np.ndarray, "harmonic bin"]
    multipoles: Float[np.ndarray, "harmonic 2"]
    check: LeakageCheck
    polarisations: int = field(metadata={"static": True})  # how many are checked

    def harmonics(self, values: Float[Array, "value"]) -> Harmonics:
        binary, rising = values[:_BINARY_SIZE], values[_BINARY_SIZE:].reshape(len(self.roots), 2, -1, 2)

        def at(places: np.ndarray) -> Pair:
            """Return the strain on (polarisation, harmonic, place)."""
            picked = gather(rising, jnp.asarray(places), axis=2).swapaxes(0, 1)
            return Pair(picked[..., 0], picked[..., 1])

        strain, track = at(self.order), post_newtonian.track(binary, self.roots, self.multipoles)
        track = track._replace(time=stored(track.time))
        checked = slice(self.polarisations)
        held = self.check.passes(strain[checked], at(self.probes)[checked], track.time)
        return Harmonics(strain[0], strain[1], track, held)


def binary_of(source: Source) -> tuple[float, ...]:
    """Return what `post_newtonian.track` needs, with the heavier body first."""
    bodies = []
    for n in "12":
        size = source.get(f"a_{n}", 0.0)
        tilt = source.get(f"tilt_{n}", 0.0) if size else 0.0  # a zero spin may come with a NaN tilt
        tilted = 0.0 if tilt in (0, math.pi) else abs(size * math.sin(tilt))
        bodies.append((source[f"mass_{n}"], size * math.cos(tilt), tilted, source.get(f"lambda_{n}", 0.0)))
    first, second = sorted(bodies, reverse=True)
    return first[0], second[0], first[1], second[1], first[2], second[2], first[3], second[3]


def _inclined(source: Source) -> Source:
    if "theta_jn" not in source:
        return source
    return {
        **source,
        "theta_jn": min(max(source["theta_jn"], _LEAST_INCLINATION), math.pi - _LEAST_INCLINATION),
    }


def _is_physical(source: Source) -> bool:
    mass_1, mass_2, *spins, lambda_1, lambda_2 = binary_of(source)
    return mass_2 > 0 and mass_1 < math.inf and max(map(abs, spins)) <= 1 and min(lambda_1, lambda_2) >= 0
