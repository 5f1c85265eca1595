"""SFTs laid out for reading along a track, at any time between a bin's first slots and its last."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._sft.band import BLEND, Band
from .._xla.arithmetic import gather, prefetch
from .._xla.runtime import aligned_zeros


@dataclass(frozen=True)
class Extent:
    """Which SFTs each bin keeps. Slot i of a band is the SFT centred on the time i·hop."""

    bands: tuple[Band, ...]
    first: Int[np.ndarray, "bin"]
    count: Int[np.ndarray, "bin"]

    @classmethod
    def between(cls, bands: Sequence[Band], earliest: np.ndarray, latest: np.ndarray) -> Extent:
        """Keep what a track needs that passes each bin between two times."""
        hop = per_bin(bands, [band.hop for band in bands])
        first = np.floor(earliest / hop - BLEND / 2).astype(int)
        return cls(tuple(bands), first, np.ceil(latest / hop + BLEND / 2).astype(int) + 1 - first)

    def bins(self, index: int) -> slice:
        start = sum(band.bins for band in self.bands[:index])
        return slice(start, start + self.bands[index].bins)

    def slots(self, index: int) -> range:
        bins = self.bins(index)
        return range(self.first[bins].min(), (self.first + self.count)[bins].max())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """Real columns, such as each detector's real and imaginary part, for each bin and slot.

    A bin's slots are neighbours in memory, so one template reads one short run per bin.
    """

    values: Float[np.ndarray, "row column"]  # 32 bits: the rounding is incoherent, and 1e-7 of the noise
    start: Int[np.ndarray, "bin"]  # the row of each bin's first slot
    rate: Float[np.ndarray, "bin"]  # slots per second
    offset: Float[np.ndarray, "bin"]  # slots from time zero to the earliest time that can be read
    length: Float[np.ndarray, "bin"]  # slots from there to the latest

    @classmethod
    def empty(cls, extent: Extent, columns: int) -> Table:
        return cls(
            values=aligned_zeros((int(extent.count.sum()), columns), np.float32),
            start=(np.cumsum(extent.count) - extent.count).astype(np.int32),
            rate=per_bin(extent.bands, [1 / band.hop for band in extent.bands]),
            offset=extent.first + (BLEND / 2 - 1),
            length=extent.count - (BLEND - 1.0),
        )

    def fill(
        self, extent: Extent, index: int, first_slot: int, column: int, values: Float[np.ndarray, "slot bin"]
    ) -> None:
        """Store consecutive slots of one band, as far as each bin keeps them."""
        bins = extent.bins(index)
        slot = first_slot + np.arange(len(values))[:, None] - extent.first[bins]
        kept = (slot >= 0) & (slot < extent.count[bins])
        self.values[(slot + self.start[bins])[kept], column] = values[kept]

    def holds(self, times: Float[Array, "... bin"]) -> Bool[Array, "... bin"]:
        position = times * self.rate - self.offset
        return (position >= 0) & (position < self.length)

    def read(self, times: Float[Array, "... bin"]) -> list[Float[Array, "... bin"]]:
        """Return each column, blended from the slots nearest to one time per bin."""
        weights, rows = self._nearest(times)
        return [
            functools.reduce(jnp.add, (w * row[..., column] for w, row in zip(weights, rows, strict=True)))
            for column in range(self.values.shape[1])
        ]

    def read_rows(self, times: Float[Array, "... bin"]) -> Float[Array, "... bin column"]:
        """Return the same as one array, which suits many columns."""
        weights, rows = self._nearest(times)
        return functools.reduce(jnp.add, (w[..., None] * row for w, row in zip(weights, rows, strict=True)))

    def _nearest(self, times: Float[Array, "... bin"]) -> tuple[tuple[Array, ...], list[Array]]:
        position = jnp.clip(times * self.rate - self.offset, 0, self.length - 1e-6)
        whole = jnp.floor(position)
        first = whole.astype(jnp.int32) + self.start
        part = position - whole + prefetch(self.values, first, BLEND)
        # A quadratic B-spline: its weights sum to one, so the window's top stays flat.
        weights = (0.5 * (1 - part) ** 2, 0.5 + part * (1 - part), 0.5 * part**2)
        return weights, [gather(self.values, first + tap) for tap in range(BLEND)]


def per_bin(bands: Sequence[Band], values: Sequence[float]) -> Float[np.ndarray, "bin"]:
    """Repeat one value per band over the band's bins."""
    return np.repeat(values, [band.bins for band in bands])
