"""The PSD that holds at each time: given as a table, or estimated from the strain.

Within an epoch the noise is taken as stationary. Both kinds are immutable.
Times are in seconds after the start of the data.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol, Self, cast

import numpy as np
from jaxtyping import Float
from lal import MTSUN_SI
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from .curve_checks import check_noise_curve
from .drift import Drift, fit_drift
from .whitening import NoiseCurve, Whitening

# A median of fewer periodograms than this is too noisy to weigh the data.
FEWEST_PERIODOGRAMS = 7
# Estimates made per length of the running median. More follow a drift more closely, and cost set-up time.
_UPDATES = 8
# One fit of a drift serves this many epochs, and there are this many fits per length.
_EPOCHS_PER_FIT, _FITS = 4, 4
# Where a chirp is slow enough to pass for a line, the spectrum is taken over this many lengths.
_SLOW_LENGTHS = 8
# Fewer such bins than this could not tell a chirp from a change of level.
_FEWEST_SLOW_BINS = 16


class Epoch(NamedTuple):
    """A span of time with one PSD."""

    key: Hashable  # equal keys mean equal curves
    end: float
    curve: Callable[[], NoiseCurve]


class Noise(Protocol):
    def seen(self, start: float, samples: Float[np.ndarray, "sample"], continues: bool) -> Noise:
        """Return this model after it has seen more strain, which ``continues`` the last or follows a gap."""

    def at(self, time: float, final: bool) -> Epoch | None:
        """Return the epoch at a time, or None if later strain could change it and this is not ``final``."""

    def since(self, time: float) -> Noise:
        """Return this model without what only earlier times need."""


@dataclass(frozen=True, eq=False)
class TabulatedNoise:
    """Noise curves that each hold from one time to the next."""

    whitening: Whitening
    kind: Literal["psd", "asd"]
    frequencies: Float[np.ndarray, "frequency"]
    rows: Float[np.ndarray, "row frequency"]
    edges: Float[np.ndarray, "row+1"]

    def seen(self, start: float, samples: Float[np.ndarray, "sample"], continues: bool) -> TabulatedNoise:
        return self

    def since(self, time: float) -> TabulatedNoise:
        return self

    def at(self, time: float, final: bool) -> Epoch:
        # gwpy drops the last, partial stride of a spectrogram, so the outer rows may serve twice as long.
        edges = self.edges.copy()
        edges[[0, -1]] += self.edges[[0, -1]] - self.edges[[1, -2]]
        row = int(np.searchsorted(edges, time, side="right")) - 1
        if not 0 <= row < len(self.rows):
            raise ValueError(
                f"The spectrogram covers {self.edges[0]:.10g} to {self.edges[-1]:.10g} s after the start of "
                f"the data, but there is strain at {time:.10g} s. Give one that covers all of the strain."
            )
        return Epoch((self, row), float(edges[row + 1]), lambda: self._curve(row))

    def _curve(self, row: int) -> NoiseCurve:
        band = self.whitening.minimum_frequency, self.whitening.maximum_frequency
        try:
            check_noise_curve(self.frequencies, self.rows[row], self.kind, *band)
        except ValueError as error:
            if len(self.rows) == 1:
                raise
            raise ValueError(f"In row {row} of the spectrogram: {error}") from None
        values = np.asarray(self.rows[row], dtype=float)
        return NoiseCurve(self.frequencies, values**2 if self.kind == "asd" else values)


@dataclass(frozen=True, eq=False)
class RunningMedian:
    """The median of the ``count`` periodograms around each time. They skip gaps, and overlap by half.

    It lags a drift, so only data that the first release pickled goes on with it.
    """

    whitening: Whitening
    count: int
    centres: tuple[float, ...] = ()  # of every periodogram so far
    recent: tuple[Float[np.ndarray, "frequency"], ...] = ()  # the last of them
    # The samples that the next periodogram starts with.
    spare: Float[np.ndarray, "sample"] = field(default_factory=lambda: np.zeros(0))

    def seen(self, start: float, samples: Float[np.ndarray, "sample"], continues: bool) -> Self:
        length, rate = self.whitening.order, self.whitening.sampling_frequency
        if continues:
            start, samples = start - len(self.spare) / rate, np.concatenate([self.spare, samples])
        new = periodograms(samples, self.whitening)
        centres = start + (1 + np.arange(len(new))) * (length / 2 / rate)
        spare = samples[len(new) * length // 2 :].copy()
        return replace(self, centres=(*self.centres, *centres), recent=(*self.recent, *new), spare=spare)

    def at(self, time: float, final: bool) -> Epoch | None:
        first, following = self._window(time)
        if first + self.count > len(self.centres):
            if not final:
                return None
            first = max(len(self.centres) - self.count, 0)
        offset = first - (len(self.centres) - len(self.recent))
        chosen = self.recent[offset : offset + self.count]
        end = self.centres[following] if following < len(self.centres) else math.inf
        return Epoch((first, len(chosen)), end, lambda: median_curve(chosen, self.whitening))

    def since(self, time: float) -> RunningMedian:
        needed = max(len(self.centres) - self._window(time)[0], self.count)
        return replace(self, recent=self.recent[-needed:])

    def _window(self, time: float) -> tuple[int, int]:
        """Return the index of the first periodogram of an epoch's median, and where the next epoch starts."""
        stride = self.count // _UPDATES
        index = max(bisect.bisect_right(self.centres, time) - 1, 0) // stride * stride
        return max(index + (stride - self.count) // 2, 0), index + stride


@dataclass(frozen=True, eq=False)
class RunningFit(RunningMedian):
    """A `Drift` fitted to the ``count`` periodograms around each time."""

    older: tuple[Float[np.ndarray, "frequency"], ...] = ()  # the slow bins of those before ``recent``

    @classmethod
    def lasting(cls, duration: float, whitening: Whitening) -> RunningFit:
        shortest = _UPDATES * whitening.duration
        if not shortest <= duration < math.inf:
            raise ValueError(
                f"psd_duration is {duration:g} s, but a running estimate needs at least {shortest:.4g} s, "
                f"which is {_UPDATES} times filter_duration. Lengthen it."
            )
        return cls(whitening, round(2 * duration / whitening.duration))

    def at(self, time: float, final: bool) -> Epoch | None:
        first, following = self._window(time)
        stop = first + self.count
        if stop > len(self.centres):
            if not final:
                return None
            first, stop = max(len(self.centres) - self.count, 0), len(self.centres)
        rows = slice(following - self._stride - first, following - first)
        end = self.centres[following] if following < len(self.centres) else math.inf
        return Epoch((first, stop, following), end, lambda: self._curve(first, stop, rows))

    def since(self, time: float) -> RunningFit:
        kept = cast(RunningFit, super().since(time))
        dropped = (
            row[: self._slow_bins].copy() for row in self.recent[: len(self.recent) - len(kept.recent)]
        )
        return replace(kept, older=(*self.older, *dropped)[-_SLOW_LENGTHS * self.count :])

    @property
    def _stride(self) -> int:
        return self.count // (_EPOCHS_PER_FIT * _FITS)

    @property
    def _slow_bins(self) -> int:
        """The bins below which a binary of chirp mass 1 M☉ takes a quarter of the length to cross four."""
        duration = self.whitening.duration
        rate = (4 / duration) / (self.count * duration / 8)  # df/dt = (96 / 5) π^(8/3) ℳ^(5/3) f^(11/3)
        return math.ceil(duration * (rate * 5 / 96 / math.pi ** (8 / 3) / MTSUN_SI ** (5 / 3)) ** (3 / 11))

    @functools.cached_property
    def _latest_fits(self) -> dict[tuple[int, int], list[Drift]]:
        return {}

    def _window(self, time: float) -> tuple[int, int]:
        epoch, served = max(bisect.bisect_right(self.centres, time) - 1, 0) // self._stride, _EPOCHS_PER_FIT
        middle = (epoch // served * served + served // 2) * self._stride
        return max(middle - self.count // 2, 0), (epoch + 1) * self._stride

    def _curve(self, first: int, stop: int, rows: slice) -> NoiseCurve:
        _require_periodograms(stop - first, self.whitening)
        low = math.floor(self.whitening.minimum_frequency * self.whitening.duration)
        if (first, stop) not in self._latest_fits:
            self._latest_fits.clear()
            self._latest_fits[first, stop] = self._fits(first, stop, low)
        psd, *others = (fit.psd(rows) for fit in self._latest_fits[first, stop])
        for slow in others:
            psd[: len(slow)] = slow
        return NoiseCurve((low + np.arange(len(psd))) / self.whitening.duration, psd)

    def _fits(self, first: int, stop: int, low: int) -> list[Drift]:
        """Return the fit of all bins from ``low`` up, and then any that replaces it on the slow bins."""
        rows, times = (*self.older, *self.recent), np.array(self.centres[:stop])
        offset, earliest = len(self.centres) - len(rows), max(stop - _SLOW_LENGTHS * self.count, 0)
        spans: list[tuple[int, int | None]] = [(first, None)]
        if earliest < first and self._slow_bins >= low + _FEWEST_SLOW_BINS:
            spans.append((earliest, self._slow_bins))
        return [
            fit_drift(
                np.array([row[low:top] for row in rows[start - offset : stop - offset]]),
                times[start:],
                low,
                stop - first,
            )
            for start, top in spans
        ]


def periodograms(samples: Float[np.ndarray, "sample"], whitening: Whitening) -> list[np.ndarray]:
    """Return periodograms of the filter's length, overlapping by half, up to the top of the band."""
    length = whitening.order
    if len(samples) < length:
        return []
    # A plain Hann window leaks ET's seismic noise at 1 Hz, 1e15 times the band's in power, up to 10 Hz.
    window = signal.get_window("hann", length) ** 2
    top = math.ceil(whitening.maximum_frequency * whitening.duration) + 2
    scale = 2 / (whitening.sampling_frequency * np.sum(window**2))
    frames = (np.asarray(frame, float) for frame in sliding_window_view(samples, length)[:: length // 2])
    return [scale * abs(fft.rfft((frame - frame.mean()) * window)[:top]) ** 2 for frame in frames]


def median_curve(chosen: tuple[np.ndarray, ...] | list[np.ndarray], whitening: Whitening) -> NoiseCurve:
    """Return the median of periodograms, scaled to be unbiased in Gaussian noise (arXiv:gr-qc/0509116)."""
    _require_periodograms(len(chosen), whitening)
    # The mean of the k-th smallest of n unit exponentials is 1/n + … + 1/(n − k + 1).
    order_means = np.cumsum(1 / np.arange(len(chosen), 0, -1))
    psd = np.median(np.stack(chosen, axis=1), axis=1, overwrite_input=True) / np.median(order_means)
    frequencies = np.arange(len(psd)) / whitening.duration
    if not (psd[frequencies >= whitening.minimum_frequency] > 0).all():
        raise ValueError(
            "The PSD estimated from the strain is zero in the band. Pass psd= for strain without noise, "
            "and mark missing data with NaN, not with zeros."
        )
    return NoiseCurve(frequencies, psd)


def _require_periodograms(count: int, whitening: Whitening) -> None:
    if count < FEWEST_PERIODOGRAMS:
        raise ValueError(
            f"The strain gives {count} periodograms of {whitening.duration:.4g} s, but a PSD needs at "
            f"least {FEWEST_PERIODOGRAMS}: {(FEWEST_PERIODOGRAMS + 1) / 2 * whitening.duration:.4g} s "
            "without a gap. Give more strain, or pass psd=."
        )
