"""Data that is not periodic, as the likelihood reads it.

With a whitening filter W and a mask g for each epoch of the noise, ⟨a|b⟩ = ½ Σ ∫ g (W a)(W b) dt. The masks
are zero in a long gap, and elsewhere they sum to one. Where the strain starts, the filter is reversed in
time: see `openings`. Short gaps are `bridges`.

This is the likelihood of what remains, if the noise is Gaussian and stationary within each epoch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._sft.band import Band
from .._sft.container import SFTs
from . import wigner
from .bridges import Bridge
from .decimated import DecimatedStream, cut_streams
from .octaves import RetentionRule
from .ramps import Ramp
from .whitening import OVERSAMPLING, Edge, Whitening


class Filter(NamedTuple):
    """One epoch's whitening filter, and the intervals in which its mask is on."""

    response: Complex[np.ndarray, "frequency"]  # up to the highest frequency that is kept at those times
    intervals: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class GappedData:
    """The overwhitened strain Σ Wᵀ g W d and its filters. Times are in seconds after the data's start."""

    whitening: Whitening
    retention: RetentionRule | None
    streams: tuple[DecimatedStream, ...]
    filters: tuple[Filter, ...] = ()
    typical: Complex[np.ndarray, "frequency"] | None = None  # one filter's whole response
    power: float = 0.0  # ⟨d|d⟩
    bridges: tuple[Bridge, ...] = ()  # what they hide is already out of the streams and ⟨d|d⟩
    openings: tuple[float, ...] = ()  # the starts of intervals at which the filter is reversed
    sharp: tuple[float, ...] = ()  # the starts and ends of intervals whose ramp is sharp

    def ramp(self, time: float) -> Ramp:
        """Return the ramp of the mask's edge at a time."""
        return self.whitening.sharp if time in self.sharp else self.whitening.soft

    @property
    def edges(self) -> dict[Edge, Complex[np.ndarray, "frequency"]]:
        """The edges of every filter's mask, with that filter. A change of filter is two edges."""
        return {edge: known.response for known in self.filters for edge in self.edges_of(known)}

    def edges_of(self, known: Filter) -> list[Edge]:
        """Return where a filter's mask comes on and goes off, in turn."""
        return [
            Edge(time, sign, self.whitening, self.ramp(time), sign > 0 and time in self.openings)
            for interval in known.intervals
            for time, sign in zip(interval, (1, -1), strict=True)
        ]

    def strain(self, band: Band, earliest: float, latest: float) -> SFTs:
        return self._stream(band, earliest, latest).transform(earliest, latest)

    def weights(self, band: Band | None = None, longest_lag: float = 0.0) -> SFTs:
        assert self.typical is not None
        whitening = self.whitening
        coarse = OVERSAMPLING * whitening.duration
        low, high, finer = whitening.minimum_frequency, whitening.maximum_frequency, 1
        if band is not None:
            low, high = band.support
            finer = math.ceil((longest_lag + band.half_span + whitening.duration) / coarse)
        bins = range(math.floor(low * finer * coarse), math.ceil(high * finer * coarse) + 1)
        gain = abs(wigner.resampled(self.typical, whitening, bins, finer))
        return SFTs(gain[None] ** 2, np.zeros(1), finer * coarse, bins.start)

    def weights_in_time(
        self, band: Band, slots: range, low: float, high: float
    ) -> Float[np.ndarray, "slot bin"]:
        times = np.array(slots) * band.hop
        margin = wigner.margin(band, self.whitening)
        self._stream(band, times[0] - margin, times[-1] + margin)
        total = np.zeros((len(times), band.bins))
        for known in self.filters:
            span = known.intervals[0][0] - margin - self.whitening.duration, known.intervals[-1][1] + margin
            rows = slice(*np.searchsorted(times, span))
            if rows.stop > rows.start:
                edges = self.edges_of(known)
                total[rows] += wigner.slot_weights(known.response, edges, band, times[rows], (low, high))
        return total

    def seen_from(self, time: float) -> GappedData:
        """Return this data with the filter that was last on by some time as its typical one."""
        earlier = [known for known in self.filters if known.intervals[0][0] <= time]
        response = (earlier or self.filters[:1])[-1].response
        whole = len(response) >= self.whitening.maximum_frequency * OVERSAMPLING * self.whitening.duration
        return replace(self, typical=response) if whole else self

    def cut(self, by: RetentionRule | None) -> GappedData:
        """Return this data without the times that a prior cannot need."""
        if by is None:
            return self
        if self.retention is not None:
            by = by.intersection(self.retention)
        data = replace(self, retention=by, streams=cut_streams(self.streams, self.whitening, by))
        return replace(data, filters=tuple(data.filter(*known) for known in self.filters))

    def filter(self, response: np.ndarray, intervals: tuple[tuple[float, float], ...]) -> Filter:
        """Return a filter with only the frequencies that the streams keep at its times."""
        whitening = self.whitening
        tops = [stream.top for stream in self.streams if stream.overlaps(intervals[0][0], intervals[-1][1])]
        top = min(max(tops, default=0.0), whitening.maximum_frequency) + wigner.frequency_margin(whitening)
        return Filter(response[: math.ceil(top * OVERSAMPLING * whitening.duration)].copy(), intervals)

    def _stream(self, band: Band, earliest: float, latest: float) -> DecimatedStream:
        """Return the slowest stream that holds a band, if it has all that was recorded between two times."""
        stream = [stream for stream in self.streams if stream.top >= band.support[1]][-1]
        tail, first = self.whitening.soft.tail, self.filters[0].intervals[0][0]
        start = max(earliest, first - tail - (0.0 if first in self.openings else self.whitening.duration))
        end = min(latest, self.filters[-1].intervals[-1][1] + tail)
        stream.require(band, start, end, self.retention)
        return stream
