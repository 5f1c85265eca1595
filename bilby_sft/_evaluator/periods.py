"""One detector's data on a full grid of frequencies, over a period that holds a template.

Periodic data has its own period, in which templates wrap as in bilby. Other data is cut to any period.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft
from scipy.signal import fftconvolve

from .._data.bridges import Bridge
from .._data.gapped import Filter, GappedData
from .._data.protocol import PeriodicData
from .._data.whitening import OVERSAMPLING, Whitening
from .._detectors.calibration import Curves
from .._sft.band import TAIL, smooth_step
from .._sft.container import SFTs

# Two decimated streams meet, and a filter that was cut short fades out, over this fraction of the frequency.
_SPLIT = 0.01

Power = tuple[np.ndarray | None, np.ndarray]


class Period(NamedTuple):
    start: float  # s after the start of the data
    samples: int
    rate: float  # Hz

    @classmethod
    def around(cls, data: GappedData, earliest: float, latest: float, rate: float) -> Period:
        """Return one that holds these times, their filters' lengths, and whole samples of every stream."""
        slowest = data.streams[-1]
        margin = slowest.fade + 2 * data.whitening.duration
        first = math.floor((earliest - margin) * slowest.rate)
        count = fft.next_fast_len(math.ceil((latest + margin) * slowest.rate) - first, real=True)
        return cls(first / slowest.rate, count * round(rate / slowest.rate), rate)

    @property
    def duration(self) -> float:
        return self.samples / self.rate

    @property
    def frequencies(self) -> Float[np.ndarray, "frequency"]:
        return np.linspace(0, self.rate / 2, self.samples // 2 + 1)


class StationaryPeriod:
    """Periodic data with one PSD."""

    def __init__(self, data: PeriodicData, period: Period) -> None:
        self.period = period
        self.strain = np.zeros(period.samples // 2 + 1, complex)  # 4 d / S
        self.weights = np.zeros(len(self.strain))  # 4 / S
        for whole, part in (self.strain, data.overwhitened), (self.weights, data.inverse_psd):
            whole[part.first_bin :][: part.values.shape[1]] = part.values[0]

    def power(self, signal: np.ndarray, shifts: np.ndarray, resolved: bool) -> Power:
        """Return ⟨h|h⟩'s integrand over frequency if ``resolved``, and ⟨h|h⟩ for each shift in time (s)."""
        density = self.weights * abs(signal) ** 2
        return density if resolved else None, np.full(len(shifts), density.sum() / self.period.duration)


class _Piece(NamedTuple):
    """One term Σ mask × white² of ⟨h|h⟩."""

    samples: slice  # of the period, from which it is made
    times: Float[np.ndarray, "time"]
    white: Float[np.ndarray, "... time"]
    mask: Callable[[np.ndarray], np.ndarray]
    near: np.ndarray  # the indices at which a shift changes the mask
    taps: np.ndarray | None  # of a term that a reversed filter adds

    def products(self, shifts: np.ndarray) -> np.ndarray:
        """Return it at each shift. Several series give the matrix of their products."""
        mask, times, white = self.mask(self.times), self.times[self.near], self.white[..., self.near]
        changes = [(white * (self.mask(times + shift) - mask[self.near])) @ white.T for shift in shifts]
        return (self.white * mask) @ self.white.T + np.array(changes)


class GappedPeriod:
    """Data with gaps or drifting noise: ⟨h|h⟩ = ½ Σ ∫ g (W h)² dt over its filters W and masks g."""

    def __init__(self, data: GappedData, period: Period) -> None:
        self.period, self.data = period, data
        self.strain = _overwhitened(data, period)

    def power(self, signal: np.ndarray, shifts: np.ndarray, resolved: bool) -> Power:
        period = self.period
        series = fft.irfft(signal, period.samples) * period.rate
        (masked, reversal), totals = np.zeros((2, period.samples)), np.zeros(len(shifts))
        for piece in self._pieces(series, abs(shifts).max()):
            totals += piece.products(shifts) / (2 * period.rate)
            if resolved and piece.taps is None:
                masked[piece.samples] += np.sqrt(abs(piece.mask(piece.times))) * piece.white
            elif resolved and piece.taps is not None:
                weighted = piece.mask(piece.times) * piece.white
                reversal[piece.samples] += fftconvolve(weighted, np.flip(piece.taps), "valid")
        if not resolved:
            return None, totals
        density = abs(fft.rfft(masked) / period.rate) ** 2
        return density + (signal.conj() * fft.rfft(reversal)).real / period.rate, totals

    def power_by_curve(
        self, signal: np.ndarray, shifts: np.ndarray, curves: tuple[np.ndarray, Curves]
    ) -> Float[np.ndarray, "curve shift"]:
        """Return ⟨h|h⟩ for each of `Curves.principal`, from the products of its functions."""
        (amounts, functions), period, used = curves, self.period, np.flatnonzero(signal)
        spectra = np.zeros((len(functions.values), len(signal)), complex)
        spectra[:, used] = signal[used] * functions.at(period.frequencies[used])
        series = np.vstack([fft.irfft(spectra * unit, period.samples) for unit in (1, 1j)]) * period.rate
        gram = np.zeros((len(shifts), len(series), len(series)))
        for piece in self._pieces(series, abs(shifts).max()):
            gram += piece.products(shifts) / (2 * period.rate)
        parts = np.hstack([amounts.real, amounts.imag])
        return np.sum((parts @ gram) * parts, axis=-1).T

    def hidden(
        self, signal: np.ndarray, shifts: np.ndarray, curves: tuple[np.ndarray, Curves] | None
    ) -> Float[np.ndarray, "curve shift"]:
        """Return what short gaps take from ⟨h|h⟩, at each shift and for each of `Curves.principal`."""
        period, amounts = self.period, np.ones((1, 1)) if curves is None else curves[0]
        total = np.zeros((len(amounts), len(shifts)))
        if not self._shapes:
            return total
        # The analytic signal, because a sharp cut of the real one would leak its negative frequencies.
        series, margin = fft.ifft(signal, period.samples), math.ceil(abs(shifts).max() * period.rate)
        for shapes in self._shapes:
            frequencies, size = shapes.frequencies, round(shapes.duration * period.rate)
            offset = (shapes.times[0] - period.start) * period.rate
            whole, spare = round(offset), self.data.whitening.order // 2
            # A shift that is longer than the shapes' zeros would wrap, so those take a cut of their own.
            steps = np.rint(shifts * period.rate / spare).astype(int) * spare * (margin > spare // 2)
            for step in np.unique(steps):
                indices = whole - step + np.arange(size)
                cut = np.where((indices >= 0) & (indices < len(series)), series.take(indices, mode="clip"), 0)
                spectrum = fft.fft(cut)[shapes.first_bin :][: len(frequencies)] / shapes.duration
                factors = spectrum * (1 if curves is None else curves[1].at(frequencies))
                for n in np.flatnonzero(steps == step):
                    delay = shifts[n] - (step + offset - whole) / period.rate
                    turned = np.atleast_2d(factors * np.exp(-1j * math.tau * delay * frequencies))
                    products = turned.conj() @ shapes.values.T
                    gram = products.conj() @ products.T
                    total[:, n] += np.sum((amounts @ gram) * amounts.conj(), axis=1).real
        return total

    @functools.cached_property
    def _shapes(self) -> list[SFTs]:
        """The overwhitened shapes of each bridge in this period."""
        start, end = self.period.start, self.period.start + self.period.duration
        near = [one for one in self.data.bridges if one.gaps.reach[0] < end and one.gaps.reach[1] > start]
        return [replace(one, values=one.values.astype(complex)) for one in map(Bridge.overwhitened, near)]

    def _pieces(self, series: np.ndarray, margin: float) -> Iterator[_Piece]:
        """Yield the terms of ⟨h|h⟩, for series that will be shifted by up to ``margin`` seconds."""
        whitening, period = self.data.whitening, self.period
        reach, order = whitening.soft.tail + margin, whitening.order

        def samples_between(start: float, end: float) -> slice:
            ends = np.ceil((np.array([start, end]) - period.start) * period.rate)
            return slice(*np.clip(ends.astype(int), 0, period.samples))

        def times_of(first: int, count: int) -> np.ndarray:
            return period.start + (first + np.arange(count)) / period.rate

        for epoch in self.data.filters:
            own = samples_between(epoch.intervals[0][0] - reach, epoch.intervals[-1][1] + reach)
            if own.start == own.stop:
                continue
            taps = _taps(epoch, whitening).reshape((1,) * (series.ndim - 1) + (-1,))
            around = series.take(
                np.arange(own.start - 3 * order // 2, own.stop + order // 2), -1, mode="wrap"
            )
            white, mask = fftconvolve(around, taps, "valid", -1), functools.partial(self._mask, epoch=epoch)
            times = times_of(own.start, white.shape[-1])
            yield _Piece(own, times, white, mask, _near(times, np.ravel(epoch.intervals), reach), None)
            # Reversing the filter at an edge adds Wᵀ (1 − g) W − W (1 − g) Wᵀ, which sees only what is near.
            for time in (start for start, _ in epoch.intervals if start in self.data.openings):
                own = samples_between(
                    time - reach - 2 * whitening.duration, time + reach + 2 * whitening.duration
                )
                terms = (1, taps, order // 2), (-1, np.flip(taps), 3 * order // 2)
                for sign, kernel, lead in terms if own.start < own.stop else ():
                    white = fftconvolve(series[..., own], kernel, axes=-1)
                    times = times_of(own.start - lead, white.shape[-1])
                    mask = functools.partial(self._before, edge=time, sign=sign)
                    yield _Piece(own, times, white, mask, _near(times, [time], reach), kernel)

    def _before(self, times: np.ndarray, edge: float, sign: int) -> np.ndarray:
        return sign * self.data.ramp(edge).step(edge - times)

    def _mask(self, times: np.ndarray, epoch: Filter) -> np.ndarray:
        mask = np.zeros(len(times))
        for start, end in epoch.intervals:
            mask[slice(*np.searchsorted(times, [start, end]))] += 1
            for edge, sign in (start, 1), (end, -1):
                ramp = self.data.ramp(edge)
                near = slice(*np.searchsorted(times, [edge - ramp.tail, edge + ramp.tail]))
                mask[near] += sign * (ramp.step(times[near] - edge) - (times[near] >= edge))
        return mask


def _overwhitened(data: GappedData, period: Period) -> Complex[np.ndarray, "frequency"]:
    """Take each frequency of the overwhitened strain from the slowest stream that holds it."""
    frequencies = period.frequencies
    strain, below = np.zeros(len(frequencies), complex), None
    for stream in reversed(data.streams):
        count = round(period.duration * stream.rate)
        inset = stream.fade + 2 / stream.rate
        earliest = max(stream.kept[0], period.start + inset)
        latest = min(stream.kept[1], period.start + period.duration - inset)
        samples = np.zeros(count, complex)
        if earliest < latest:
            first, values = stream.samples(earliest, latest)
            samples[first - round(period.start * stream.rate) :][: len(values)] = values
        share = 1.0 if below is None else smooth_step((frequencies[:count] / below - 1) / _SPLIT + TAIL)
        strain[:count] += share * (fft.fft(samples) / stream.rate - strain[:count])
        below = stream.top
    return strain


def _near(times: np.ndarray, edges: Iterable[float], reach: float) -> np.ndarray:
    near = np.zeros(len(times), bool)
    for edge in edges:
        near[slice(*np.searchsorted(times, [edge - reach, edge + reach]))] = True
    return np.flatnonzero(near)


def _taps(epoch: Filter, whitening: Whitening) -> Float[np.ndarray, "tap"]:
    """Return them from −order/2 to 3·order/2, because a response that was cut short rings either way."""
    taps = fft.irfft(_faded(epoch.response, whitening), OVERSAMPLING * whitening.order)
    return np.roll(taps, whitening.order // 2)[: 2 * whitening.order + 1]


def _faded(response: Complex[np.ndarray, "frequency"], whitening: Whitening) -> np.ndarray:
    """Fade out a response that stops inside the band. No template is near there at its times."""
    if len(response) >= whitening.maximum_frequency * OVERSAMPLING * whitening.duration:
        return response.astype(complex)
    return response * smooth_step((1 - np.arange(len(response)) / len(response)) / _SPLIT - TAIL)
