"""The bands, window lengths and bins that serve an envelope with the fewest bins.

At frequency f a template lives near one time t(f). Cut the data with a window that is flat around that
time, and the template's product with it can be summed on bins 1/L apart, where L is the window's width.
The window's edges are error functions. Seen through a chirp, an edge of width s has the width
√(s² + (dt/df)² / (2πs)²), and it smears a band by 1/(2πs) in frequency. See ``docs/method.md``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._sft.band import BLEND, LOWEST_BIN, TAIL, Band
from .._waveforms.leakage import Windows
from .envelope import Envelope

# The hop between SFTs, in edge widths, at an accuracy of 1e-5. Longer saves memory, and adds ripple.
_HOP = 0.6
# The error function between two bands has this width, in units of 1/(2πs). Narrower saves few bins, and
# rings for longer.
_SPLIT = 0.4
# A window extends n edge widths past the signal. Bins are read this share of n/(2πs) past a band, which is
# under one because the window's transform is a Gaussian times a sinc.
_SMEAR = 0.87
# Candidate band edges per octave. A band spans at most an octave, which bounds what decimated data keeps.
_EDGES_PER_OCTAVE = 6


def choose_bands(
    envelope: Envelope,
    minimum_frequency: float,
    maximum_frequency: float,
    accuracy: float,
    period: float | None = None,
) -> tuple[Band, ...]:
    """Split a frequency range into bands.

    ``accuracy`` bounds the share of ⟨h|h⟩ that the windows lose or add when the data is the template.
    If the data has a ``period`` (s), the lowest band takes the data's own grid where that has fewer bins.
    """
    count = math.ceil(_EDGES_PER_OCTAVE * math.log2(maximum_frequency / minimum_frequency))
    edges = np.geomspace(minimum_frequency, maximum_frequency, count + 1)
    # plans[j] is the cheapest way to fill the range below edges[j].
    plans: list[tuple[float, list[_Shape | _Grid]]] = [(0.0, [])]
    for j in range(1, count + 1):
        options: list[tuple[float, list[_Shape | _Grid]]] = []
        if period and j < count:
            grid = _Grid(minimum_frequency, float(edges[j]), period)
            options.append((grid.bins, [grid]))
        for i in range(max(0, j - _EDGES_PER_OCTAVE), j):
            shape = _best_shape(envelope, edges[i], edges[j], accuracy)
            options.append((plans[i][0] + shape.bins, [*plans[i][1], shape]))
        plans.append(min(options, key=lambda option: option[0]))
    shapes = plans[-1][1]
    splits = [0.0, *(min(a.split, b.split) for a, b in itertools.pairwise(shapes)), 0.0]
    return tuple(shape.band(*splits[i : i + 2]) for i, shape in enumerate(shapes))


def windows_of(
    bands: Sequence[Band], weights: np.ndarray, timing_margin: float, period: float, accuracy: float
) -> Windows:
    """Return what a waveform checks its templates against. ``weights`` is ⟨h|h⟩'s, on (detector, bin)."""
    edges = [float(_chirped_edge(band.edge, band.hop, band.slope)) for band in bands]
    return Windows(bands, edges, np.abs(weights).sum(axis=0), timing_margin, period, accuracy)


def _chirped_edge(edge: Any, hop: Any, slope: Any) -> Any:
    """Return the width (s) that a window's edge has for a chirp with dt/df = ``slope``."""
    blended = np.sqrt(edge**2 + BLEND * hop**2 / 12)  # a B-spline of order n has the variance n·hop² / 12
    return np.hypot(blended, slope / (2 * math.pi * blended))


@dataclass(frozen=True)
class _Shape:
    """A band before its neighbours are known."""

    low: float
    high: float
    duration: float
    edge: float
    hop: float
    margin: float  # Hz read beyond each edge
    slope: float
    width: float

    @property
    def bins(self) -> float:
        return (self.high - self.low + 2 * self.margin) * self.duration

    @property
    def split(self) -> float:
        return min(_SPLIT / (2 * math.pi * self.edge), self.low / 25)

    def band(self, low_split: float, high_split: float) -> Band:
        first = math.ceil((self.low - self.margin) * self.duration)
        last = math.floor((self.high + self.margin) * self.duration)
        hops = math.ceil(self.duration / self.hop)
        return Band(
            self.low,
            self.high,
            low_split,
            high_split,
            self.duration,
            self.edge,
            hops,
            first,
            last - first + 1,
            self.slope,
            self.width,
        )


@dataclass(frozen=True)
class _Grid:
    """The lowest band, on the frequencies of periodic data."""

    low: float
    high: float
    period: float
    split = math.inf  # it leaves that to its neighbour

    @property
    def bins(self) -> float:
        return (self.high - self.low) * self.period

    def band(self, low_split: float, high_split: float) -> Band:
        first = math.ceil(self.low * self.period - 1e-7)  # as in `restrict`
        bins = math.floor((self.high + TAIL * high_split) * self.period + 1e-7) - first + 1
        edge = self.period / (4 * TAIL)  # any will do whose tails end within half a period
        return Band(self.low, self.high, 0.0, high_split, self.period, edge, 1, first, bins, periodic=True)


def _best_shape(envelope: Envelope, low: float, high: float, accuracy: float) -> _Shape:
    """Scan the width of the window's edge for the fewest bins."""
    widths = math.sqrt(2 * math.log(0.1 / accuracy))  # the error is near a tenth of the Gaussian's tail
    hop = _HOP * (accuracy / 1e-5) ** 0.2
    margin = (1 - LOWEST_BIN) * low * np.geomspace(1e-4, 1, 160)
    edge = _SMEAR * widths * math.hypot(1, _SPLIT) / (2 * math.pi * margin)
    inside = np.geomspace(low, high, 25)
    # What leaks past a band's lower edge fades with distance, so half the margin is what counts.
    below = np.exp(np.interp(np.log(low - margin / 2), np.log(envelope.frequencies), np.log(envelope.slope)))
    slope = np.maximum(below, envelope.bound("slope", inside[1:]).max())
    width = np.maximum(envelope.bound("width", low - margin / 2), envelope.bound("width", inside).max())
    duration = 2 * (width + widths * _chirped_edge(edge, hop * edge, slope))
    best = np.argmin((high - low + 2 * margin) * duration)
    chosen = (duration, edge, hop * edge, margin, slope, width)
    return _Shape(float(low), float(high), *(float(values[best]) for values in chosen))
