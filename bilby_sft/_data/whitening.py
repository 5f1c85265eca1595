"""The causal whitening filter of data that is not periodic.

Its output at time t depends on the strain from t − duration to t and on nothing else. So it can run up to
a gap or to the newest sample. After a long gap it starts again as `openings` describes. The mask g(t) is one
where there is strain, and falls to zero along `ramps`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from . import filter_design
from .filter_design import OVERSAMPLING
from .ramps import MASK_TAIL, Ramp

# The filter's duration over the σ of the mask's soft ramps. Sharper ones would make ⟨h|h⟩ depend more on how
# far a signal strays from its time–frequency track.
_SOFTNESS = 80.0
# A sharp ramp is at most this many times shorter. Set-up has to resolve the filter that finely in time.
_SHARPEST = 5.0

Notches = tuple[tuple[float, float], ...]  # ranges of frequency to leave out, Hz


class NoiseCurve(NamedTuple):
    """A one-sided PSD, linear between its points."""

    frequencies: Float[np.ndarray, "n"]  # Hz
    psd: Float[np.ndarray, "n"]  # 1/Hz


def default_duration(minimum_frequency: float) -> float:
    """Return a filter length that resolves spectral lines, and gives up a tenth of the lowest frequency."""
    return max(4.0, 40 / minimum_frequency)


@dataclass(frozen=True)
class Whitening:
    """What the filters of one detector have in common."""

    sampling_frequency: float
    minimum_frequency: float
    maximum_frequency: float
    order: int  # samples that a filter looks back; even

    @classmethod
    def lasting(cls, duration: float, sampling_frequency: float, low: float, high: float) -> Whitening:
        shortest = 16 / min(low, high - low)
        if not shortest <= duration < math.inf:
            raise ValueError(
                f"filter_duration is {duration:g} s, but the band from {low:g} to {high:g} Hz needs at "
                f"least {shortest:.3g} s. Lengthen it, or leave it out."
            )
        half = fft.next_fast_len(round(duration * sampling_frequency / 2), real=True)
        return cls(sampling_frequency, low, high, 2 * half)

    @property
    def duration(self) -> float:
        return self.order / self.sampling_frequency

    @property
    def soft(self) -> Ramp:
        return Ramp(MASK_TAIL * self.duration / _SOFTNESS, False)

    @property
    def sharp(self) -> Ramp:
        return Ramp.sharpest(self.minimum_frequency, self.soft.tail / _SHARPEST, self.soft.tail)

    def taps(self, curve: NoiseCurve, notches: Notches = (), fitted: bool = True) -> Float[np.ndarray, "tap"]:
        """Return the filter whose squared gain is 4 / S(f) in the band and zero in the notches.

        It loses about 3 / duration Hz beside each notch and each edge of the band.
        """
        size = OVERSAMPLING * self.order
        psd, spacing = self._cell_averages(curve, size), self.sampling_frequency / size
        for low, high in notches:
            psd[round(low / spacing) : round(high / spacing) + 1] = np.inf
        try:
            return filter_design.fitted(psd) if fitted else filter_design.windowed(psd)
        except filter_design.NothingPassed:
            raise ValueError(
                f"The notches leave nothing of the band that a filter of {self.duration:g} s resolves. "
                "Lengthen filter_duration, or remove notches."
            ) from None

    def response(self, taps: Float[np.ndarray, "tap"]) -> Complex[np.ndarray, "frequency"]:
        """Return a filter's response, at steps of 1 / (OVERSAMPLING × duration) from zero to Nyquist."""
        return fft.rfft(taps, OVERSAMPLING * self.order).astype(np.complex64)

    def _cell_averages(self, curve: NoiseCurve, size: int) -> Float[np.ndarray, "frequency"]:
        """Average the PSD around each frequency of a grid, so that no line falls between two."""
        spacing = self.sampling_frequency / size
        first = math.ceil(self.minimum_frequency / spacing + 0.5)
        stop = math.floor(self.maximum_frequency / spacing + 0.5)
        edges = (np.arange(first, stop + 1) - 0.5) * spacing
        inside = slice(*np.searchsorted(curve.frequencies, edges[[0, -1]]))
        points = np.union1d(edges, curve.frequencies[inside])
        values = np.interp(points, *curve)
        areas = (values[1:] + values[:-1]) / 2 * np.diff(points)
        psd = np.full(size // 2 + 1, np.inf)
        psd[first:stop] = np.add.reduceat(areas, np.searchsorted(points, edges[:-1])) / spacing
        return psd


class Edge(NamedTuple):
    """Where a filter's mask comes on or goes off."""

    time: float  # of the ramp's middle
    sign: int  # 1 where it comes on, and −1 where it goes off
    whitening: Whitening
    ramp: Ramp
    reversed: bool  # whether the filter looks ahead there, and not back
