"""The weight of |h|² at each time and frequency, for a whitening filter W followed by a mask g(t).

⟨h|h⟩ = ∫ g |W h|² dt. For a chirp that passes f at the time t(f), this is ∫ |h(f)|² Q(t(f), f) df, where

    Q(t, f) = ∫ g(t + s) V(s, f) ds,        V(s, f) = ∫ W(f + ν/2) W*(f − ν/2) exp(2πiνs) dν.

V is the filter's Wigner function. Unlike |W(f)|² g(t), Q knows that the filter delays a signal, and that it
rings at spectral lines. It is exact for a linear chirp. Q is tabulated on a band's bins and at its slots,
the times of its SFTs, which are one hop apart. An edge of g at which the filter is reversed takes V(−s, f).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, sparse
from scipy.interpolate import CubicSpline, make_interp_spline

from .._sft.band import BLEND, Band, smooth_step
from .ramps import MASK_TAIL, Ramp
from .whitening import OVERSAMPLING, Edge, Whitening

# The mask is low-passed before it is sampled at the slots: an error function with this middle and this σ,
# in cycles per hop. The slots' Nyquist frequency is 0.5.
_CUTOFF = 0.45
_ROLL_OFF = 0.09
# The half-length of that low-pass filter, in hops.
_LOW_PASS_HOPS = 10
# Gaussian tails are cut at this many σ.
_TAIL = 4.5
# Values of ν, and slots, that are worked on at once. They bound the scratch memory.
_BATCH, _SLOTS = 8, 256
# This share of the filter's duration from a signal, only ringing crosses an edge. That is so slow that a soft
# ramp can stand for a sharp one, which needs the Wigner function at many more lags.
_RINGING = 0.25


def margin(band: Band, whitening: Whitening) -> float:
    """Return how far from a slot the mask can change its weights, beyond the filter's own length (s)."""
    return _LOW_PASS_HOPS * band.hop + _TAIL * whitening.soft.width


def frequency_margin(whitening: Whitening) -> float:
    """Return how far outside a band the filter's response is read, in Hz."""
    return _highest_shift(0.0, whitening.sharp.width, whitening) / 2 + 8 / whitening.duration


def resampled(
    response: Complex[np.ndarray, "frequency"], whitening: Whitening, bins: range, finer: int
) -> Complex[np.ndarray, "bin"]:
    """Return a filter's tabulated response on ``bins`` of a grid that is ``finer`` times as fine."""
    known = np.arange(bins.start // finer - 8, bins.stop // finer + 9)
    values = np.where((known >= 0) & (known < len(response)), response.take(known, mode="clip"), 0j)
    if finer == 1:
        return values[8 : 8 + len(bins)].astype(complex)
    return make_interp_spline(known, values, k=7)(np.arange(bins.start, bins.stop) / finer)


def response_at(
    response: Complex[np.ndarray, "frequency"], whitening: Whitening, frequencies: Float[np.ndarray, "bin"]
) -> Complex[np.ndarray, "bin"]:
    """Return a filter's tabulated response at any rising frequencies."""
    positions = frequencies * (OVERSAMPLING * whitening.duration)
    known = range(math.floor(positions[0]) - 8, math.ceil(positions[-1]) + 9)
    return make_interp_spline(known, resampled(response, whitening, known, 1), k=7)(positions)


def slot_weights(
    response: Complex[np.ndarray, "frequency"],
    edges: Sequence[Edge],
    band: Band,
    times: Float[np.ndarray, "slot"],
    limits: tuple[float, float],
) -> Float[np.ndarray, "slot bin"]:
    """Return Q on a band's bins and slots, for one filter and the edges of its mask: on and off, in turn."""
    whitening, intervals = edges[0].whitening, list(zip(edges[::2], edges[1::2], strict=True))
    length, extent = whitening.duration, margin(band, whitening)
    if any(
        on.time + length + extent < times[0] and times[-1] + length + extent < off.time
        for on, off in intervals
    ):
        return np.tile(_on_bins(response, whitening, band, limits, 0).real, (len(times), 1))

    width = min(_ramp(edge, times).width for edge in edges)
    lags, kernel = _kernel(response, whitening, band, limits, width)
    total = np.zeros((len(times), band.bins))
    for on, off in intervals:
        steps = [_step(band.hop, _ramp(edge, times), extent) for edge in (on, off)]
        span = on.time - extent - 2 * length, off.time + extent + length
        for rows in _batches(*np.searchsorted(times, span)):
            seen = times[rows, None] + (-lags if on.reversed else lags)
            total[rows] += (steps[0](seen - on.time) - steps[1](times[rows, None] + lags - off.time)) @ kernel
    return total


def remainder_weights(
    response: Complex[np.ndarray, "frequency"],
    edge: Edge,
    soft: tuple[float, float],
    band: Band,
    times: Float[np.ndarray, "slot"],
    limits: tuple[float, float],
) -> Float[np.ndarray, "slot bin"]:
    """Return Q for an edge less a soft one, of which the middle and the σ are given."""
    whitening, middles = edge.whitening, np.array([edge.time, soft[0]])
    ramps = _ramp(edge, times), Ramp(MASK_TAIL * soft[1], False)
    length = whitening.duration
    extent = np.array([margin(band, whitening), _LOW_PASS_HOPS * band.hop + _TAIL * soft[1]])
    direction = -1 if edge.reversed else 1
    centres = times + direction * length / 2  # of the mask that each slot sees
    first, stop = np.searchsorted(centres, [min(middles - extent) - length, max(middles + extent) + length])
    total = np.zeros((len(times), band.bins))
    if first < stop and len(response) > band.support[0] * OVERSAMPLING * length:
        lags, kernel = _kernel(response, whitening, band, limits, ramps[0].width)
        steps = [_step(band.hop, ramps[n], extent[n]) for n in range(2)]
        for rows in _batches(first, stop):
            at = times[rows, None] + direction * lags
            total[rows] = edge.sign * (steps[0](at - middles[0]) - steps[1](at - middles[1])) @ kernel
    return total


def _batches(first: int, stop: int) -> list[slice]:
    return [slice(start, min(start + _SLOTS, stop)) for start in range(first, stop, _SLOTS)]


def _ramp(edge: Edge, times: Float[np.ndarray, "slot"]) -> Ramp:
    """Return an edge's ramp, or the soft one that can stand for it at some slots."""
    near = max(times[0] - edge.time, edge.time - times[-1]) < _RINGING * edge.whitening.duration
    return edge.ramp if near else edge.whitening.soft


def _kernel(
    response: Complex[np.ndarray, "frequency"],
    whitening: Whitening,
    band: Band,
    limits: tuple[float, float],
    width: float,
) -> tuple[Float[np.ndarray, "lag"], Float[np.ndarray, "lag bin"]]:
    """Return lags s, and the weights with which a mask at t + s sums to Q(t), if its σ is ``width``."""
    length = whitening.duration
    # V lives on 0 ≤ s ≤ length. Its Fourier series of twice that period repeats it; `window` keeps one copy.
    orders = math.ceil(2 * length * _highest_shift(band.hop, width, whitening))
    lags = np.arange(-orders, 2 * orders + 1) * (length / orders)
    window = smooth_step((length - abs(lags - length / 2)) * (2 * _TAIL / length))
    series = fft.irfft(_on_bins(response, whitening, band, limits, orders), 2 * orders, axis=0)
    return lags, series.take(np.arange(-orders, 2 * orders + 1), axis=0, mode="wrap") * window[:, None]


def _highest_shift(hop: float, width: float, whitening: Whitening) -> float:
    """Return the highest frequency in the low-passed mask times the window on its lags, in Hz."""
    slots = (_CUTOFF + _TAIL * _ROLL_OFF) / hop if hop else math.inf
    return min(slots, _TAIL / (2 * math.pi * width)) + _TAIL**2 / (math.pi * whitening.duration)


def _on_bins(
    response: Complex[np.ndarray, "frequency"],
    whitening: Whitening,
    band: Band,
    limits: tuple[float, float],
    orders: int,
) -> Complex[np.ndarray, "order bin"]:
    """Return `bin_weights` of W(f + ν/2) W*(f − ν/2), for ν = order / (2 × the filter's duration)."""
    coarse = OVERSAMPLING * whitening.duration
    finer = math.ceil((band.half_span + whitening.duration) / coarse)
    period, shift = finer * coarse, finer * OVERSAMPLING // 4
    low = max(band.support[0], whitening.minimum_frequency, limits[0])
    high = min(band.support[1], whitening.maximum_frequency, limits[1])
    first, size = math.ceil(low * period), math.floor(high * period) + 1 - math.ceil(low * period)
    if size <= 0:
        return np.zeros((orders + 1, band.bins), complex)
    extra = orders * shift
    bins = range(first - extra, first + size + extra)
    values, frequencies = resampled(response, whitening, bins, finer), np.array(bins) / period
    values[(frequencies < limits[0]) | (frequencies > limits[1])] = 0
    to_bins = _to_bins(band, first, size, period)
    columns = []
    for batch in range(0, orders + 1, _BATCH):
        offsets = shift * np.arange(batch, min(batch + _BATCH, orders + 1))
        products = [values[extra + n :][:size] * values[extra - n :][:size].conj() for n in offsets]
        columns.append((to_bins @ np.stack(products, axis=1).view(float)).view(complex))
    return np.hstack(columns).T


@functools.lru_cache(maxsize=1)
def _to_bins(band: Band, first: int, size: int, period: float) -> sparse.csr_array:
    """Return `bin_weights` as a matrix: the band's share, then the transform of its window."""
    frequencies = (first + np.arange(size)) / period
    half = math.ceil((_TAIL + 1) / (2 * math.pi * band.edge) * band.duration)
    position = frequencies * band.duration - band.first_bin
    rows = np.rint(position).astype(int)[:, None] + np.arange(-half, half + 1)
    distance = rows - position[:, None]
    values = np.sinc(distance) * np.exp(-2 * (math.pi * band.edge / band.duration * distance) ** 2)
    values *= band.share(frequencies)[:, None] / period
    row, tap = np.nonzero((rows >= 0) & (rows < band.bins))
    return sparse.csr_array((values[row, tap], (rows[row, tap], row)), shape=(band.bins, size))


@functools.lru_cache(maxsize=2)
def _step(hop: float, ramp: Ramp, extent: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the mask's rising edge, low-passed and divided by the B-spline's sinc^BLEND response."""
    size = 2048
    cycles = fft.rfftfreq(size, 2 * extent / size) * hop
    passed = smooth_step((_CUTOFF - cycles) / _ROLL_OFF) - smooth_step((-_CUTOFF - cycles) / _ROLL_OFF)
    carried = cycles < _CUTOFF + _TAIL * _ROLL_OFF
    gain = np.zeros(len(cycles))
    gain[carried] = passed[carried] / passed[0] / np.sinc(cycles[carried]) ** BLEND
    slope = fft.fftshift(fft.irfft(gain * ramp.transform(cycles / hop)))
    rise = CubicSpline(np.linspace(-extent, extent, size + 1), np.append(slope, slope[0])).antiderivative()

    def step(times: np.ndarray) -> np.ndarray:
        mask, inside = np.array(times > 0, float), abs(times) < extent
        mask[inside] = rise(times[inside]) / rise(extent)
        return mask

    return step
