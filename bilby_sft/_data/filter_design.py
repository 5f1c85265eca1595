"""The taps of a whitening filter whose gain is 2 / √S(f) in the band, and a millionth of that outside it.

The PSD is given on cells of frequency from zero to Nyquist, `OVERSAMPLING` to each 1 / duration of the
filter. It is infinite where the filter must pass nothing.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, linalg, ndimage, special

# The filter's response is tabulated this many times finer than 1 / duration.
OVERSAMPLING = 4
# The Kaiser window's β. Larger lets less seismic noise leak into the band, and widens the band's edges.
_BETA, _WINDOWED_BETA = 16.0, 11.0
# Cells between its transform's copies. With twice as many, a line's fit would depend on where it falls.
_STRIDE = 2
# The weight that keeps the fit's coefficients small. Less sharpens edges and lines, and lets more leak.
_DAMPING = 4e-3
# A line stands this far above the median of the PSD over so many cells.
_LINE, _MEDIAN_CELLS = 3.0, 32 * OVERSAMPLING
# The σ, in cells, with which the rest is smoothed. An estimate's scatter would inflate the SNR of noise.
_SMOOTHING = 1.6 * OVERSAMPLING
# The least gain, relative to the largest. It keeps the cepstrum's logarithm finite.
_FLOOR = 1e-11


class NothingPassed(Exception):
    """No stretch of the band is as wide as the filter resolves."""


def fitted(psd: Float[np.ndarray, "cell"]) -> Float[np.ndarray, "tap"]:
    """Return the filter whose gain G minimises ∫ (G √S / 2 − 1)² df.

    G is a sum of copies of a Kaiser window's transform, whose main lobes lie in the band.
    """
    usable, size = np.isfinite(psd), 2 * (len(psd) - 1)
    window, lobe = _window(size, _BETA, 2), _lobe(_BETA)
    centres = np.flatnonzero(_passed(usable, lobe))
    centres = centres[(centres - centres[0]) % _STRIDE == 0]
    half = len(window) // 2
    transform = fft.rfft(np.roll(np.pad(window, (0, size - len(window))), -half)).real / size

    # Each row is one copy's share of G √S / 2. The normal equations are banded, since few copies overlap.
    offsets = np.arange(-lobe, lobe + 1)
    rows = np.sqrt(_smoothed_but_for_lines(psd)[centres[:, None] + offsets]) / 2 * transform[abs(offsets)]
    scales = 1 / np.linalg.norm(rows, axis=1)
    rows *= scales[:, None]
    normal = np.zeros((min(2 * lobe // _STRIDE + 1, len(rows)), len(rows)))
    for apart, diagonal in enumerate(normal):
        count, cells = len(rows) - apart, apart * _STRIDE
        products = np.einsum("ij,ij->i", rows[:count, cells:], rows[apart:, : len(offsets) - cells])
        diagonal[:count] = products * (centres[apart:] - centres[:count] == cells)  # not across a notch
    normal[0] += _DAMPING
    level = _STRIDE * np.linalg.norm(transform[abs(offsets)])  # each coefficient, if the PSD is flat
    gain = np.zeros(len(psd))
    gain[centres] = scales * linalg.solveh_banded(normal, rows.sum(1) + _DAMPING * level, lower=True)
    return _minimum_phase(gain, window)


def windowed(psd: Float[np.ndarray, "cell"]) -> Float[np.ndarray, "tap"]:
    """Return the first release's filter, with which its pickles go on. It widens every line."""
    usable = np.isfinite(psd)
    passed, gain = _passed(usable, _lobe(_WINDOWED_BETA)), np.zeros(len(psd))
    gain[passed] = 2 / np.sqrt(_smoothed(psd, usable, OVERSAMPLING * _WINDOWED_BETA**0.5 / math.pi)[passed])
    return _minimum_phase(gain, _window(2 * (len(psd) - 1), _WINDOWED_BETA, 1))


def _window(size: int, beta: float, terms: int) -> Float[np.ndarray, "tap"]:
    """Return a Kaiser window less so many terms of its series. Each makes its ends smoother by one order."""
    squares = beta**2 * (1 - np.linspace(-1, 1, size // OVERSAMPLING + 1) ** 2)
    window = special.i0(np.sqrt(squares)) - 1 - (terms - 1) * squares / 4
    return window / window.max()


def _lobe(beta: float) -> int:
    """Return the half-width of that window's main lobe, √(1 + β²/π²) / duration, in cells."""
    return math.ceil(OVERSAMPLING * math.hypot(beta / math.pi, 1))


def _passed(usable: Bool[np.ndarray, "cell"], lobe: int) -> Bool[np.ndarray, "cell"]:
    passed = ndimage.minimum_filter1d(usable, 2 * lobe + 1, mode="constant")
    if not passed.any():
        raise NothingPassed
    return passed


def _smoothed(psd: np.ndarray, cells: Bool[np.ndarray, "cell"], sigma: float) -> Float[np.ndarray, "cell"]:
    """Return the PSD with each of some cells averaged over its neighbours among them."""
    sums = ndimage.gaussian_filter1d(np.where(cells, [psd, np.ones_like(psd)], 0), sigma, truncate=6)
    return np.divide(sums[0], sums[1], out=psd.copy(), where=cells)


def _smoothed_but_for_lines(psd: Float[np.ndarray, "cell"]) -> Float[np.ndarray, "cell"]:
    cells = np.flatnonzero(np.isfinite(psd))
    blocks = np.pad(cells, (0, -len(cells) % _MEDIAN_CELLS), "reflect").reshape(-1, _MEDIAN_CELLS)
    middles = cells[np.minimum(_MEDIAN_CELLS * np.arange(len(blocks)) + _MEDIAN_CELLS // 2, len(cells) - 1)]
    floor = np.exp(np.interp(np.arange(len(psd)), middles, np.log(np.median(psd[blocks], axis=1))))
    return _smoothed(psd, psd < _LINE * floor, _SMOOTHING)


def _minimum_phase(gain: Float[np.ndarray, "cell"], window: np.ndarray) -> Float[np.ndarray, "tap"]:
    """Return the filter with the least delay that has a windowed gain, by folding the real cepstrum."""
    symmetric, size = np.roll(fft.irfft(gain), len(window) // 2)[: len(window)] * window, 4 * (len(gain) - 1)
    gain = abs(fft.rfft(symmetric, size))
    cepstrum = fft.irfft(np.log(np.hypot(gain, _FLOOR * gain.max())))
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return fft.irfft(np.exp(fft.rfft(cepstrum)))[: len(window)]
