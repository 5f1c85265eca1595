"""Data that is not periodic while it can still grow: later strain is selected, whitened and added.

The strain must come in order of time. Each addition returns a new object, so one that fails changes nothing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from .._memory import require_memory
from .._progress import progress_bar
from . import lazy_gwpy as gwpy
from .block_whitener import BlockWhitener
from .gapped import GappedData
from .lazy_gwpy import Segment, SegmentList
from .octaves import CHUNK
from .openings import shortest_order
from .time_series import TIME_RESOLUTION, Selection, span_of

# Bytes kept per sample of a decimated stream: eight, and room for the filters of a running fit.
_SAMPLE_BYTES = 9


@dataclass(frozen=True, eq=False)
class GrowingData:
    """One detector's strain so far. Calling it returns that as the likelihood reads it."""

    name: str
    whitener: BlockWhitener
    selection: Selection
    memory_limit: float  # GB
    end: float = -math.inf  # GPS time after the last sample given, whether or not it was selected

    def __call__(self) -> GappedData:
        if not self.flushed.data.filters:
            whitening = self.whitener.data.whitening
            needed = shortest_order(whitening) / whitening.sampling_frequency + 2 * whitening.soft.tail
            raise ValueError(
                f"{self.name} has no stretch of strain longer than the {needed:.4g} s that its whitening "
                "filter needs. Give more strain, check the segments, gates and quality flags, or leave the "
                "detector out."
            )
        return self.flushed.data

    @functools.cached_property
    def flushed(self) -> BlockWhitener:
        """The whitener as it would be if no more strain were to come."""
        return self.whitener.advanced(final=True)

    def plus(self, blocks: Iterable[gwpy.TimeSeries], until: float = math.inf) -> GrowingData:
        """Return the data with later strain added, up to a GPS time."""
        whitener, selection, end = self.whitener, self.selection, self.end
        rate = selection.sampling_frequency
        total = sum(map(len, blocks)) / rate if isinstance(blocks, Sequence) else None
        if isinstance(blocks, Sequence):
            self._require_memory(whitener, map(span_of, blocks), until)
        elif until < math.inf:
            self._require_memory(whitener, [Segment(selection.start_time, until)], until)
        with progress_bar(total=total, desc=f"Whitening {self.name}", unit="s", unit_scale=True) as bar:
            for series in blocks:
                start = span_of(series)[0]
                if start < end - TIME_RESOLUTION:
                    raise ValueError(
                        f"{self.name}'s strain from GPS {start:.6f} starts before the earlier strain ends, "
                        f"at {end:.6f}. Give the blocks in order of time, and crop those that overlap."
                    )
                self._require_memory(whitener, [span_of(series)], until)
                for offset, samples in selection.runs(series, (selection.start_time, until)):
                    for first in range(0, len(samples), whitener.block):
                        block = samples[first : first + whitener.block]
                        whitener = whitener.plus(offset + first / rate, block)
                        bar.update(len(block) / rate)
                end = start + len(series) / rate
        return replace(self, whitener=whitener, end=end)

    def _require_memory(self, whitener: BlockWhitener, spans: Iterable[Segment], until: float) -> None:
        """Refuse to add strain over these GPS spans if what is kept of it would not fit."""
        start = self.selection.start_time
        wanted = (
            SegmentList(spans).coalesce() & self.selection.segments & SegmentList([Segment(start, until)])
        )
        samples = 0.0
        for stream in whitener.data.streams:
            kept = wanted & SegmentList([Segment(*(start + time for time in stream.kept))])
            samples += CHUNK * len(stream.chunks) + stream.rate * abs(kept)
        require_memory(
            _SAMPLE_BYTES * samples,
            self.memory_limit,
            f"With the next {abs(wanted):.3g} s, {self.name}'s strain",
            "Pass priors with a narrow geocent_time and chirp_mass, shorten duration, lower "
            "maximum_frequency",
        )
