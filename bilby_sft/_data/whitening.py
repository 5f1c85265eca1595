"""The causal whitening filter of data that is not periodic.

Its output at time t depends on the strain from t − duration to t and on nothing else. So it can run up to
a gap or to the newest sample. After a long gap it starts again as `openings` describes. The mask g(t) is one
where there is strain, and falls to zero along error functions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, ndimage, special

from .._sft.band import smooth_step

# The filter's response is tabulated this many times finer than 1 / duration.
OVERSAMPLING = 4
# The mask's error-function edges are cut at this many σ.
MASK_TAIL = 4.0
# The Kaiser window's β. Larger lets less seismic noise leak into the band, and widens the band's edges.
_BETA = 11.0
# The filter's duration over the σ of the mask's edges. Sharper edges lose less data, but make ⟨h|h⟩ depend
# more on how far a signal strays from its time–frequency track.
_SHARPNESS = 80.0
# The least gain, relative to the largest. It keeps the cepstrum's logarithm finite.
_FLOOR = 1e-11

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
    def edge(self) -> float:
        """The σ of the mask's error-function edges, in seconds."""
        return self.duration / _SHARPNESS

    def step(self, times: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
        """Return the mask's rising edge. It is exactly 0 or 1 beyond ``MASK_TAIL`` σ."""
        cut = smooth_step(np.array(-MASK_TAIL))
        return np.clip((smooth_step(times / self.edge) - cut) / (1 - 2 * cut), 0, 1)

    def taps(self, curve: NoiseCurve, notches: Notches = ()) -> Float[np.ndarray, "tap"]:
        """Return the filter whose squared gain is 4 / S(f) in the band and zero in the notches.

        It resolves about 4 / duration Hz, and loses that much beside each notch and each edge of the band.
        """
        size, half = OVERSAMPLING * self.order, self.order // 2
        psd = self._cell_averages(curve, size)
        usable, spacing = np.isfinite(psd), self.sampling_frequency / size
        for low, high in notches:
            usable[round(low / spacing) : round(high / spacing) + 1] = False
        # A line narrower than the filter resolves would pass it, so the PSD is smoothed first, by a Gaussian
        # as wide as the Kaiser window's transform: σ = √β / (π duration).
        sigma = OVERSAMPLING * math.sqrt(_BETA) / math.pi
        sums = ndimage.gaussian_filter1d(np.where(usable, [psd, np.ones_like(psd)], 0), sigma, truncate=6)
        # The window smears each edge over its main lobe, √(1 + β²/π²) / duration. Keep that in the band.
        lobe = math.ceil(OVERSAMPLING * math.hypot(_BETA / math.pi, 1))
        passed = ndimage.minimum_filter1d(usable, 2 * lobe + 1, mode="constant")
        if not passed.any():
            raise ValueError(
                f"The notches leave nothing of the band that a filter of {self.duration:g} s resolves. "
                "Lengthen filter_duration, or remove notches."
            )
        gain = np.zeros(len(psd))
        gain[passed] = 2 * np.sqrt(sums[1, passed] / sums[0, passed])
        window = special.i0(_BETA * np.sqrt(1 - np.linspace(-1, 1, self.order + 1) ** 2)) - 1
        symmetric = np.roll(fft.irfft(gain), half)[: self.order + 1] * window / window[half]
        return _minimum_phase(symmetric, 2 * size)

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


def _minimum_phase(taps: Float[np.ndarray, "tap"], size: int) -> Float[np.ndarray, "tap"]:
    """Return the filter of the same gain and length with the least delay, by folding the real cepstrum."""
    gain = abs(fft.rfft(taps, size))
    cepstrum = fft.irfft(np.log(np.hypot(gain, _FLOOR * gain.max())))
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return fft.irfft(np.exp(fft.rfft(cepstrum)))[: len(taps)]
