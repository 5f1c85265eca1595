"""Frequency-domain models that run outside JAX: evaluated on the bins, along a post-Newtonian track.

The track only places the windows. The values are valid where `LeakageCheck` finds the signal inside them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import OffTrack, UnphysicalError
from . import post_newtonian
from .harmonics import Track
from .interpolation import Interpolation, Nodes, Trial, choose_nodes
from .leakage import LeakageCheck, Windows
from .on_bins import Binned, Evaluate, FrequencyDomainInput, Layout, Polarisations
from .post_newtonian import binary_of
from .protocol import OnGrid, Source
from .track_width import Stencil

Multipoles = tuple[tuple[int, int], ...]  # each harmonic's highest ℓ, and its m
Prepare = Callable[[Float[np.ndarray, "bin"]], Evaluate]

# Times the accuracy: the relative error allowed in an interpolated waveform, by a cautious estimate.
_TOLERANCE = 6.0
_TRIALS = 32  # sources from which the nodes are chosen. The last are from inside the prior.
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

    prepare: Prepare
    on_grid: OnGrid
    multipoles: Multipoles
    band: tuple[float, float]
    precessing: bool = True
    has_pole: bool = False  # whether a fit inside the model shifts rare sources far in time
    vet: Callable[[Sequence[Source]], None] | None = None  # raises if the model is unfit for these sources
    smooth: bool = False  # whether it has no feature so narrow that it could hide between nodes
    falls_with_distance: bool = False  # whether the distance only divides it
    surveyed: Prepare | None = None  # a cheaper model that is as wide, for `tracks` to measure
    summed: bool = False  # whether `prepare` gives all harmonics as one, which one wide window must hold
    leniency: float = 1.0  # multiplies the share of a template that may lie outside the windows

    @property
    def plain(self) -> bool:
        """Whether it is the (2, 2) mode alone with no precession. Then h× is a constant times h₊."""
        return self.multipoles == ((2, 2),) and not self.precessing

    def tracks(self, sources: Sequence[Source], frequencies: Float[np.ndarray, "frequency"]) -> Track:
        """Return the post-Newtonian tracks, widened to the model's measured distance from them."""
        sources = [source for source in sources if is_physical(source)]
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
        evaluate, expected = (self.surveyed or self.prepare)(points), np.asarray(estimate(points).time)
        time, width = map(np.array, estimate(frequencies))
        for row, source in enumerate(sources):
            if not (harmonics := _tried(evaluate, _inclined(source))):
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
        if not self.summed:
            return Track._make([time, width])
        middle = post_newtonian.track(
            binaries, post_newtonian.orbital_roots(frequencies, self._tracked), self._tracked
        ).time
        # ⟨h|h⟩ needs room for two harmonics' beat as well, which is at the time between them.
        width = (abs(time - middle) + width).max(1, keepdims=True) + np.ptp(time, 1, keepdims=True) / 2
        return Track._make([middle, width])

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
    ) -> tuple[FrequencyDomainInput, Binned]:
        check = LeakageCheck.of(windows, sidebands=self.precessing or self.summed)
        check = replace(check, allowed=self.leniency * check.allowed)
        targets, multipoles = np.r_[frequencies, check.probes.frequencies], self._tracked
        nodes = self._nodes(frequencies[: len(windows.weights)], sources, windows) if self.smooth else None
        layout = Layout.of(targets, nodes, len(multipoles), self.plain)
        interpolation = None
        if nodes is not None:
            tolerance = _TOLERANCE * windows.accuracy
            interpolation = Interpolation.of(nodes, targets, windows.weights, multipoles, tolerance)
        roots = post_newtonian.orbital_roots(targets, multipoles)
        binned = Binned(layout.shape, layout.places, roots, multipoles, check, interpolation)
        quick = None if nodes is None else self.prepare(layout.quick)
        return FrequencyDomainInput(
            layout, self.prepare(layout.rising), quick, self.falls_with_distance
        ), binned

    def _nodes(
        self, bins: Float[np.ndarray, "bin"], sources: Sequence[Source], windows: Windows
    ) -> Nodes | None:
        frequencies = Nodes.finest(bins).frequencies
        evaluate, trials = self.prepare(frequencies), []
        for source in filter(is_physical, sources[-_TRIALS:]):
            if harmonics := _tried(evaluate, source):
                strain: np.ndarray = np.array(harmonics)[:, : 1 if self.plain else 2, : len(frequencies)]
                trials.append(Trial(binary_of(source), strain))
        return choose_nodes(trials, bins, windows.weights, self._tracked, _TOLERANCE * windows.accuracy)

    @property
    def _tracked(self) -> Float[np.ndarray, "harmonic 2"]:
        """The multipoles whose tracks place the windows."""
        multipoles = np.array(self.multipoles, float)
        # The time before the merger goes as m^(8/3), so this track lies halfway to the earliest.
        return multipoles.max(0, keepdims=True) * [1, 2 ** (-3 / 8)] if self.summed else multipoles

    def _roots(self, frequencies: Float[np.ndarray, "bin"]) -> Float[np.ndarray, "harmonic bin"]:
        return post_newtonian.orbital_roots(frequencies, self.multipoles)


@dataclass(frozen=True)
class Joined:
    """Prepares a model each of whose harmonics is prepared by itself."""

    parts: Sequence[Prepare]

    def __call__(self, frequencies: Float[np.ndarray, "bin"]) -> Evaluate:
        return functools.partial(self._evaluate, [prepare(frequencies) for prepare in self.parts])

    @staticmethod
    def _evaluate(parts: Sequence[Evaluate], source: Source) -> Polarisations | None:
        harmonics: list[Any] = []
        for evaluate in parts:
            if (own := evaluate(source)) is None:
                return None
            harmonics += own
        return harmonics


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


def _tried(evaluate: Evaluate, source: Source) -> Polarisations | None:
    try:
        return evaluate(source)
    except (OffTrack, RuntimeError, UnphysicalError):  # a sampler that draws this source is told
        return None


def _inclined(source: Source) -> Source:
    if "theta_jn" not in source:
        return source
    return {
        **source,
        "theta_jn": min(max(source["theta_jn"], _LEAST_INCLINATION), math.pi - _LEAST_INCLINATION),
    }


def is_physical(source: Source) -> bool:
    mass_1, mass_2, *spins, lambda_1, lambda_2 = binary_of(source)
    return mass_2 > 0 and mass_1 < math.inf and max(map(abs, spins)) <= 1 and min(lambda_1, lambda_2) >= 0
