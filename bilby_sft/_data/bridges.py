"""Short gaps, which the whitening filter runs straight across. Their samples are marginalised instead.

Let K be the operator Wᵀ g W, and x_k shapes inside the gaps that are orthonormal under K. Then

    ⟨a|b⟩ = Re [ a† K b − Σ_k (a† K x_k)(x_k† K b) ],

whatever the gaps hold. The shapes are complex and K acts on positive frequencies. So ⟨h|h⟩ does not depend on
a template's phase, which every marginalisation relies on. That costs a cycle or so on each side of a gap.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft, linalg

from .._sft.container import SFTs
from .ramps import MASK_TAIL
from .whitening import Whitening

Holes = tuple[tuple[int, int], ...]  # each gap's first sample, and the one after its last

# A gap has bandwidth × duration shapes in the band. This many more hold all of it to rounding.
_SPARE_SHAPES = 64
# Bounds on the time of set-up, which grows as the cube of the shapes, and on its memory.
_MOST_SHAPES, _MOST_VALUES = 2200, 2e7
# A shape that the filter passes more weakly than this, beside its largest gain, is not marginalised...
_WEAKEST = 1e-5
# ...unless strain like that before the gap would then leave more than this SNR. Rounding sets a last limit.
_LEAK, _ROUNDING = 0.01, 1e-12
# Inpainting stops when the shapes hold this share of the power. That takes a few steps, or up to hundreds
# where the strain ends soon after a gap.
_CONVERGED, _MOST_STEPS = 1e-13, 2000
# Shapes transformed at once, which bounds the scratch memory.
_BATCH = 64


@dataclass(frozen=True, eq=False)
class Gaps:
    """Gaps so close that one filter rings from each into the next."""

    whitening: Whitening
    taps: Float[np.ndarray, "tap"]
    start: float  # of the first, in s after the start of the data
    holes: Holes  # counted from there
    closes: float  # when the mask goes off, softly. It is on from before the first gap.

    @property
    def missing(self) -> Int[np.ndarray, "sample"]:
        return np.concatenate([np.arange(*hole) for hole in self.holes])

    @property
    def times(self) -> Float[np.ndarray, "gap 2"]:
        return self.start + np.array(self.holes) / self.whitening.sampling_frequency

    @property
    def reach(self) -> tuple[float, float]:
        """The times outside which no K x_k differs from zero."""
        return self.start - self.whitening.duration, self.times[-1, 1] + self.whitening.duration


class Bridge(NamedTuple):
    """Gaps, and how many of their shapes are marginalised."""

    gaps: Gaps
    rank: int

    @classmethod
    def over(cls, gaps: Gaps, before: Float[np.ndarray, "sample"], first: int) -> Bridge:
        """``before`` is strain whose sample ``first`` is the first that is missing."""
        basis, sizes, mixing = _shapes(gaps)
        # What is missing differs from the straight line that stands for it as earlier strain does.
        probes = np.array([_probe(gaps.holes, before, first, share) for share in (0.0, 0.3, 0.7)])
        amounts = _times_real(probes * _carrier(gaps).conj(), basis) @ mixing.conj()
        leaks = np.mean(abs(amounts) ** 2, axis=0) * sizes**2
        largest = abs(fft.rfft(gaps.taps)).max() / math.sqrt(gaps.whitening.sampling_frequency)
        needed = int(np.sum(np.cumsum(leaks[::-1]) > _LEAK**2))
        if needed > np.sum(sizes > _ROUNDING * largest):
            raise _too_large(gaps)
        return cls(gaps, max(needed, int(np.sum(sizes > _WEAKEST * largest))))

    def inpainted(self, white: np.ndarray, mask: np.ndarray, gain: np.ndarray, first: int) -> np.ndarray:
        """Return W d less the sum of shapes that minimises ∫ g (W d)² dt, by conjugate gradients.

        ``gain`` is the real transform of W on the samples of ``white``, and the gaps start at ``first``.
        What stands in a gap can be 10⁸ times the noise, so one projection is not enough. Nor does repeating
        it converge if the mask goes off while the filter rings: the weakest shapes are then not orthonormal.
        """
        size, rate = len(white), self.gaps.whitening.sampling_frequency
        bins, missing = band_bins(self.gaps.whitening, size), first + self.gaps.missing
        band, direction, before = slice(bins.start, bins.stop), np.zeros(size), math.inf
        for _ in range(_MOST_STEPS):
            masked, (analytic, fill) = mask * white, np.zeros((2, size), complex)
            analytic[band] = fft.rfft(masked)[band] * gain[band].conj() / rate
            fill[missing] = self._fill(fft.ifft(analytic)[missing])
            analytic[band] = fft.fft(fill)[band] * gain[band]
            projection = fft.irfft(analytic[: len(gain)], size)
            left = masked @ projection
            if left <= _CONVERGED * (masked @ white):
                return white
            direction, before = projection + left / before * direction, left
            white = white - direction * (masked @ direction) / (mask @ direction**2)
        raise _too_large(self.gaps)

    def _fill(self, overwhitened: Complex[np.ndarray, "sample"]) -> Complex[np.ndarray, "sample"]:
        """Return Σ x_k x_k† y, given y = K d on the missing samples."""
        basis, sizes, mixing = _shapes(self.gaps)
        mixing = mixing[:, : self.rank] / sizes[: self.rank]
        carrier = _carrier(self.gaps)
        amounts = (_times_real(overwhitened * carrier.conj(), basis).conj() @ mixing).conj()
        return _times_real(mixing @ amounts, basis.T) * carrier

    def overwhitened(self) -> SFTs:
        """Return the transforms of the K x_k. They are zero for half a filter's duration at each end."""
        gaps, (basis, sizes, mixing) = self.gaps, _shapes(self.gaps)
        grid = _Grid(gaps, 3 * gaps.whitening.order // 2, 3 * gaps.whitening.order // 2)
        values = np.empty((self.rank, len(grid.bins)), np.complex64)
        for first in range(0, self.rank, _BATCH):
            rows = slice(first, min(first + _BATCH, self.rank))
            white = grid.whitened(_times_real((mixing[:, rows] / sizes[rows]).T, basis.T))
            masked = fft.fft(white * np.sqrt(grid.weights), overwrite_x=True)[:, : len(grid.bins)]
            values[rows] = masked * grid.gain.conj()
        return SFTs(values, np.full(self.rank, grid.start), grid.duration, grid.bins.start)


def can_bridge(holes: Holes, whitening: Whitening) -> bool:
    """Return whether gaps are short and few enough to be marginalised together."""
    band = (whitening.maximum_frequency - whitening.minimum_frequency) / whitening.sampling_frequency
    shapes, samples = _count(holes, whitening), holes[-1][1] - holes[0][0] + whitening.order
    longest = max(stop - first for first, stop in holes)
    return longest <= whitening.order and shapes <= _MOST_SHAPES and shapes * samples * band <= _MOST_VALUES


def straight_line(before: float, after: float, count: int) -> Float[np.ndarray, "sample"]:
    """Return what stands for missing samples until they are marginalised."""
    return np.linspace(before, after, count + 2)[1:-1]


def band_bins(whitening: Whitening, size: int) -> range:
    """Return the band's bins in a transform of so many samples, without zero and the Nyquist frequency."""
    duration = size / whitening.sampling_frequency
    last = min(math.floor(whitening.maximum_frequency * duration), (size - 1) // 2)
    return range(math.ceil(whitening.minimum_frequency * duration), last + 1)


class _Grid:
    """A period around some gaps, with so many samples before and after them."""

    def __init__(self, gaps: Gaps, before: int, after: int) -> None:
        whitening, rate = gaps.whitening, gaps.whitening.sampling_frequency
        self._size = fft.next_fast_len(before + gaps.holes[-1][1] + after)
        self._missing, self._carrier = before + gaps.missing, _carrier(gaps)
        self.start, self.duration = gaps.start - before / rate, self._size / rate
        self.bins = band_bins(whitening, self._size)
        self.gain = fft.rfft(gaps.taps, self._size)[self.bins.start : self.bins.stop]
        # The whitened band is sampled fast enough for the mask's edge too.
        count = fft.next_fast_len(
            len(self.bins) + math.ceil(MASK_TAIL * self.duration / whitening.soft.width / 2)
        )
        times = self.start + np.arange(count) * (self.duration / count)
        self.weights = (1 - whitening.soft.step(times - gaps.closes)) * (self.duration / count)  # g dt
        self._scale = np.sqrt(self.weights) * (count / self._size)

    def whitened(self, shapes: np.ndarray) -> Complex[np.ndarray, "shape time"]:
        """Return √(g dt) W x, for shapes that are given without the carrier."""
        series = np.zeros((len(shapes), self._size), complex)
        series[:, self._missing] = shapes * self._carrier
        spectra = fft.fft(series, overwrite_x=True)[:, self.bins.start : self.bins.stop]
        return fft.ifft(spectra * self.gain, len(self.weights), overwrite_x=True) * self._scale


@functools.lru_cache(maxsize=3)
def _shapes(gaps: Gaps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the singular value decomposition of √g W on the missing samples.

    Its right vectors are the carrier times ``basis @ mixing``. W†gW is too ill-conditioned to be formed.
    """
    whitening, missing = gaps.whitening, gaps.missing
    count, order = _count(gaps.holes, whitening), whitening.order
    # Random series that fill the band span all that it sees of the gaps. Another seed changes only rounding.
    size = fft.next_fast_len(2 * (gaps.holes[-1][1] + order), real=True)
    bins, rng = len(band_bins(whitening, size)) // 2 + 3, np.random.default_rng(0)
    series = np.empty((count, len(missing)))
    for rows in np.array_split(series, math.ceil(count / _BATCH)):
        rows[:] = fft.irfft(rng.normal(size=(len(rows), 2 * bins)).view(complex), size)[:, missing]
    basis = linalg.qr(series.T, mode="economic", overwrite_a=True)[0]

    grid = _Grid(gaps, order // 8, order + order // 8)
    white = np.empty((count, len(grid.weights)), complex)
    for first in range(0, count, _BATCH):
        white[first : first + _BATCH] = grid.whitened(basis.T[first : first + _BATCH])
    triangle = linalg.qr(white.T, mode="raw", overwrite_a=True)[1]
    _, sizes, mixing = linalg.svd(triangle, full_matrices=False, overwrite_a=True)
    return basis, sizes, mixing.conj().T


def _too_large(gaps: Gaps) -> ValueError:
    return ValueError(
        f"The strain around the gap {gaps.start:.6g} s after the start of the data is far too large "
        "for its PSD. Check the units of both, or high-pass the strain below the band."
    )


def _count(holes: Holes, whitening: Whitening) -> int:
    band = (whitening.maximum_frequency - whitening.minimum_frequency) / whitening.sampling_frequency
    lengths = [stop - first for first, stop in holes]
    return sum(min(math.ceil(band * length) + _SPARE_SHAPES, length) for length in lengths)


def _carrier(gaps: Gaps) -> Complex[np.ndarray, "sample"]:
    """Return a wave at the middle of the band. About it the band is even, so a real basis serves."""
    whitening = gaps.whitening
    middle = (whitening.minimum_frequency + whitening.maximum_frequency) / 2
    return np.exp(1j * math.tau * (middle / whitening.sampling_frequency * gaps.missing % 1))


def _times_real(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values.real) @ matrix + 1j * (np.ascontiguousarray(values.imag) @ matrix)


def _probe(holes: Holes, strain: np.ndarray, first: int, share: float) -> Float[np.ndarray, "sample"]:
    """Return stretches as long as the gaps from a ``share`` of that before each, less straight lines."""
    parts = []
    for start, stop in holes:
        count = stop - start
        part = strain[max(first + start - count - 2 - round(share * count), 0) :][: count + 2]
        parts.append(part[1:-1] - straight_line(part[0], part[-1], count))
    return np.concatenate(parts)
