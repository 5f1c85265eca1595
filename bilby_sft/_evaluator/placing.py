"""Where in time a template with no track lies, measured from its own whitened power.

A grid of frequencies gives a signal only up to whole periods. Data that is not periodic needs the one true
copy, so the period's ends must fall where the signal is quiet. A lag is a time after the model's zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from .._data.gapped import GappedData
from .._sft.band import TAIL, smooth_step
from .._waveforms.protocol import GridPolarisations
from .periods import Period

# Each end of a period must be quiet for at least this share of it.
_QUIET_SHARE = 1 / 16
# The share of a period's spare time that goes after the merger. Most signals are before it.
_AFTER = 1 / 8
# A template's power that is quiet, as a share of ``accuracy``. Noise meets its square root.
_QUIET = 0.1
# A model is the same on two grids if they differ by less than this share of its power. LAL interpolates.
_SAME = 1e-4


@dataclass(frozen=True)
class Unwrapped:
    """Polarisations as time series that start at the lag ``first / rate``, and are zero elsewhere."""

    series: dict[str, Float[np.ndarray, "sample"]]
    first: int
    rate: float

    def on(self, samples: int) -> GridPolarisations:
        """Return them on the grid of a period."""
        length = len(next(iter(self.series.values())))
        indices = np.arange(self.first, self.first + length) % samples
        return {
            mode: fft.rfft(np.bincount(indices, values, samples)) / self.rate
            for mode, values in self.series.items()
        }


class Placer:
    """It serves all of a network's detectors whose data is not periodic, so that they share one waveform."""

    def __init__(self, data: Sequence[GappedData], duration: float, margin: float, accuracy: float) -> None:
        """``margin`` is how far, in s, delays and marginalised times move a template."""
        self._data, self._duration, self._margin, self._quiet = data, duration, margin, _QUIET * accuracy
        self._rate = data[0].whitening.sampling_frequency
        self._filter = max(one.whitening.duration for one in data)
        # A period's strain fades at its ends, and a filter of zero phase rings for half its length.
        self._guard = max(one.streams[-1].fade for one in data) + self._filter / 2
        self._slowest = min(one.streams[-1].rate for one in data)
        self._gains: dict[int, tuple[slice, np.ndarray]] = {}

    def period(self, merger: float, level: int, whole: bool) -> Period:
        """Return the shortest period around a merger, doubled ``level`` times.

        If ``whole``, it holds all the data too, and nothing within one duration of the data wraps onto it.
        Its samples are a power of two, or LAL would make a time-domain model at another rate for each.
        """
        step = self._filter / 4  # nearby mergers share a period
        low = math.floor(merger / step) * step
        low, high = (min(low, 0.0), max(low + step, self._duration)) if whole else (low, low + step)
        span = high - low + 2 * self._margin
        least = max(span + 2 * self._guard, span / (1 - 2 * _QUIET_SHARE), 2 * self._duration * whole)
        samples = 2 ** (math.ceil(math.log2(least * self._rate) - 1e-9) + level)
        duration = samples / self._rate
        guard = max(self._guard, _QUIET_SHARE * duration)
        end = high + self._margin + guard + _AFTER * (duration - span - 2 * guard)
        return Period(math.floor((end - duration) * self._slowest) / self._slowest, samples, self._rate)

    def holds(self, period: Period, merger: float, polarisations: GridPolarisations) -> bool:
        """Return whether a template is quiet at the period's ends."""
        power = self._power(polarisations)
        guard = max(self._guard, _QUIET_SHARE * period.duration) + self._margin
        ends = (period.start - merger + np.array([-guard, guard])) * (len(power) / period.duration)
        near = power.take(np.arange(math.floor(ends[0]), math.ceil(ends[1])), mode="wrap")
        return not near.sum() > self._quiet * power.sum()

    def agree(self, first: GridPolarisations, second: GridPolarisations) -> bool:
        """Return whether two sets of polarisations on one grid are the same signal."""
        change = {mode: first[mode] - second[mode] for mode in first}
        return bool(self._power(change).sum() <= _SAME * self._power(first).sum())

    def unwrapped(self, polarisations: GridPolarisations, merger: float) -> Unwrapped:
        """Open out a template with the data's own period, at the quiet stretch nearest the data's ends."""
        samples = _samples_of(polarisations)
        series = {mode: fft.irfft(values) * self._rate for mode, values in polarisations.items()}
        if abs(merger) * self._rate < 0.5:  # bilby then lays the model's times on the data's as they are
            return Unwrapped(series, 0, self._rate)
        start, width = self._opening(self._power(polarisations), samples / self._rate, merger)
        lags = np.arange(
            math.floor((start - width / 2) * self._rate),
            samples + math.ceil((start + width / 2) * self._rate),
        )
        # What rings below the band would leak into it from a sharp cut. The two ends' shares sum to one.
        widths = (lags / self._rate - start) * (2 * TAIL / width)
        share = smooth_step(widths) - smooth_step(widths - samples / self._rate * (2 * TAIL / width))
        opened = {mode: values[lags % samples] * share for mode, values in series.items()}
        return Unwrapped(opened, int(lags[0]), self._rate)

    def _opening(self, power: np.ndarray, duration: float, merger: float) -> tuple[float, float]:
        """Return the lag at which to start one period of a template, and how long it is quiet there, in s."""
        count, step = len(power), duration / len(power)
        half = min(math.ceil(self._filter / 4 / step), count // 2)
        sums = np.cumsum(np.pad(power, half, mode="wrap"))
        loud = np.flatnonzero(sums[2 * half :] - sums[: -2 * half] > self._quiet * power.sum())
        if not len(loud):
            return -merger, self._filter / 2
        lengths = np.diff(loud, append=loud[0] + count)
        if lengths.max() == 1:
            raise ValueError(
                "The source model fills its whole array of times, so its start cannot be told from its end, "
                "and part of it would wrap round data that is not periodic. Lengthen the span with "
                "start_time= and duration= in SFTInterferometer.from_timeseries. The rest is then a gap."
            )
        middles, lengths = (loud + lengths / 2)[lengths > 1] * step, lengths[lengths > 1] * step
        offsets = (middles + merger + duration / 2) % duration - duration / 2  # from the data's ends
        best = np.argmin(abs(offsets) - lengths / 2)
        width = float(lengths[best] + 2 * half * step)
        if loud[0] == 0:  # the signal passes through its own time zero
            return float(middles[best]) - duration, width
        if 0 < merger < duration:  # it is where bilby puts it
            return float(offsets[best]) - merger, width
        raise ValueError(
            f"geocent_time is {merger:.6g} s after the start of data that lasts {duration:.6g} s, and the "
            "source model is silent at the ends of its array of times, so its signal could be before or "
            "after that time. Keep geocent_time inside the data, or put the signal at an end of the array."
        )

    def _power(self, polarisations: GridPolarisations) -> Float[np.ndarray, "lag"]:
        """Return the envelope of the whitened power, at even steps from lag zero through one period."""
        band, gain = self._gain(_samples_of(polarisations))
        size = fft.next_fast_len(len(gain))
        whitened: list[Complex[np.ndarray, "lag"]] = [
            fft.ifft(values[band] * gain, size, overwrite_x=True) for values in polarisations.values()
        ]
        return np.sum([values.real**2 + values.imag**2 for values in whitened], axis=0)

    def _gain(self, samples: int) -> tuple[slice, Float[np.ndarray, "bin"]]:
        if samples not in self._gains:
            squares = np.zeros(samples // 2 + 1)
            for data in self._data:
                assert data.typical is not None
                taps = fft.irfft(data.typical.astype(complex))[: data.whitening.order + 1]
                squares += abs(fft.rfft(np.bincount(np.arange(len(taps)) % samples, taps, samples))) ** 2
            low = min(data.whitening.minimum_frequency for data in self._data)
            high = max(data.whitening.maximum_frequency for data in self._data)
            band = slice(math.ceil(low * samples / self._rate), math.floor(high * samples / self._rate) + 1)
            self._gains[samples] = band, np.sqrt(squares[band])
        return self._gains[samples]


def _samples_of(polarisations: GridPolarisations) -> int:
    return 2 * (len(next(iter(polarisations.values()))) - 1)
