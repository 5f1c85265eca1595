"""From one Fourier transform of all the data to a band's windowed SFTs.

The data is taken as periodic. The SFTs are accurate to about 4e-7 of the series' largest values.
"""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .band import Band
from .container import SFTs

# Grid points read on either side of a time. Each one divides the error by 8, and seven give 4e-7.
_TAPS = 7
# Samples worked on at once, which bounds the scratch memory.
_BATCH = 1 << 19


def restrict(spectrum: SFTs, low: float, high: float) -> SFTs:
    """Return a view of the bins from ``low`` to ``high`` Hz, both included."""
    # The 1e-7 keeps a bin that lies on an edge but for rounding.
    first = max(math.ceil(low * spectrum.duration - 1e-7), spectrum.first_bin)
    stop = max(math.floor(high * spectrum.duration + 1e-7) + 1, first)
    values = spectrum.values[:, first - spectrum.first_bin : stop - spectrum.first_bin]
    return SFTs(values, spectrum.times, spectrum.duration, first)


class Series:
    """The periodic series that have the given transforms, at any times. All start together.

    It is a non-uniform FFT with a Gaussian kernel (Greengard & Lee, SIAM Review 46, 443).
    """

    def __init__(self, spectrum: SFTs) -> None:
        values, count = spectrum.values, spectrum.values.shape[1]
        centre, size = count // 2, fft.next_fast_len(max(2 * count, 4 * _TAPS))
        self._variance = 2 * _TAPS / (3 * math.pi)  # of the kernel, in grid steps
        offsets = (np.arange(count) - centre) * (2 * math.pi / size)
        values = values * np.exp(self._variance / 2 * offsets**2)
        grid = np.zeros((len(values), size), complex)
        grid[:, : count - centre] = values[:, centre:]
        grid[:, size - centre :] = values[:, :centre]
        self._grid = fft.ifft(grid, norm="forward", overwrite_x=True)
        self._scale = 1 / (spectrum.duration * math.sqrt(2 * math.pi * self._variance))
        self._rate = size / spectrum.duration
        self._carrier = (spectrum.first_bin + centre) / spectrum.duration
        self._start = spectrum.times[0]

    def __call__(self, times: Float[np.ndarray, "n"]) -> Complex[np.ndarray, "series n"]:
        position = (times - self._start) * self._rate
        below = np.floor(position).astype(int)
        total = np.zeros((len(self._grid), len(times)), complex)
        for tap in range(1 - _TAPS, _TAPS + 1):
            weight = np.exp((below + tap - position) ** 2 / (-2 * self._variance))
            total += weight * self._grid.take((below + tap) % self._grid.shape[1], axis=1)
        return total * self._scale * np.exp(2j * math.pi * self._carrier * (times - self._start))


def short_transforms(spectrum: SFTs, band: Band, slots: range) -> Iterator[SFTs]:
    """Yield, in batches, the band's SFTs centred on the times ``slot * band.hop``."""
    for batch, (values,) in _transforms(spectrum, band, slots):
        yield SFTs(values, np.array(batch) * band.hop, band.duration, band.first_bin)


def in_absolute_time(
    spectra: SFTs, band: Band, slots: range
) -> Iterator[tuple[int, Complex[np.ndarray, "series slot bin"]]]:
    """Yield a first slot and SFTs with their phases counted from time zero, so that they can be blended."""
    turns = np.exp(-2j * np.pi * np.arange(band.hops) / band.hops)
    for batch, values in _transforms(spectra, band, slots):
        yield batch[0], values * turns[np.outer(batch, band.first_bin + np.arange(band.bins)) % band.hops]


def _transforms(
    spectrum: SFTs, band: Band, slots: range
) -> Iterator[tuple[range, Complex[np.ndarray, "series slot bin"]]]:
    part = restrict(spectrum, *band.support)
    series = Series(
        SFTs(part.values * band.share(part.frequencies), part.times, part.duration, part.first_bin)
    )
    step = fft.next_fast_len(math.ceil(band.bins / band.hops))  # samples per hop
    size = step * band.hops  # samples per duration
    interval = band.duration / size
    window = band.window(np.arange(-size, size) * interval) * interval
    columns = (band.first_bin + np.arange(band.bins)) % size
    rows = max(1, _BATCH // (size * len(part.values)))
    for start in range(0, len(slots), rows):
        batch = slots[start : start + rows]
        samples = series(np.arange(batch[0] * step - size, batch[-1] * step + size) * interval)
        frames = sliding_window_view(samples, 2 * size, axis=1)[:, ::step]
        # The window is longer than the duration, so its halves fold onto each other.
        folded = frames[..., :size] * window[:size] + frames[..., size:] * window[size:]
        yield batch, fft.fft(folded, overwrite_x=True)[..., columns]


def bin_weights(weights: SFTs, band: Band) -> Float[np.ndarray, "bin"]:
    """Return the weights that sum a smooth function times ``weights`` on the band's bins alone.

    By Parseval's theorem they are the SFT of ``weights`` at zero lag, times the bins' spacing.
    """
    (at_zero_lag,) = short_transforms(weights, band, range(1))
    return at_zero_lag.values[0].real / band.duration


def release_plans() -> None:
    """Push the long transforms' plans out of SciPy's cache of 16, where they would hold hundreds of MB."""
    for size in range(2, 18):
        fft.fft(np.zeros(size, complex))
