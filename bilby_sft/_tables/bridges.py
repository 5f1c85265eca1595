"""The SFTs of a bridged gap's overwhitened shapes u_k. The gap hides Σ |⟨u_k|h⟩|² of ⟨h|h⟩.

Each is read along a template's track as the data is. The prior's tracks see only some combinations of the
shapes, and in one band they see fewer still, so only those are kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, linalg, signal
from scipy.interpolate import CubicSpline

from .._detectors.calibration import Curves
from .._planning.bridges import BridgePlan, Reach
from .._planning.plan import Plan
from .._sft.band import BLEND, Band
from .._sft.container import SFTs
from .._sft.transform import in_absolute_time, restrict
from .._xla.pairs import Pair
from .table import Extent, Table

# The most that the dropped combinations could add to a ⟨u_k|h⟩, over ρ and `accuracy`. A chirp gets far less.
_DROPPED = 10.0
# The most that those which every band drops could hide of ρ², over `accuracy`. They are orthogonal to all
# that is kept, so they err only at second order.
_UNSEEN = 1.0
# Shapes transformed at once, and the random rows with which the search for combinations starts.
_BATCH = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """One band's combinations: the real parts of their conjugates, and then the imaginary parts."""

    table: Table
    first: int = field(metadata={"static": True})  # among all bins

    @property
    def bins(self) -> slice:
        return slice(self.first, self.first + len(self.table.start))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BridgeTable:
    blocks: tuple[Block, ...]
    mixing: Pair  # (shape, combination): from the sums of all blocks to orthonormal shapes
    detector: int = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CurveBasis:
    """One detector's marginalised calibration curves, as sums of a few. The first curve is no error."""

    functions: Pair  # (function, bin)
    amounts: Pair  # (curve, function)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bridges:
    tables: tuple[BridgeTable, ...]
    turns: Pair | None  # (node, bin): exp(−2πi f δ) for shifts δ in time, if there are any
    from_nodes: Float[np.ndarray, "node shift"] | None
    curves: tuple[CurveBasis, ...] | None  # by detector


def build_bridges(
    plan: Plan,
    weights: Float[np.ndarray, "detector bin"],
    scale: float,
    curves: list[Curves],
    accuracy: float,
) -> Bridges | None:
    """``weights`` and ``scale`` are those of the other tables."""
    made = (_table(one, plan, weights[one.detector], scale, accuracy) for one in plan.bridges)
    tables = tuple(table for table in made if table is not None)
    if not tables:
        return None
    turns = from_nodes = None
    if len(plan.bridge_nodes) > 1:
        turns = _pair(np.exp(-1j * math.tau * np.outer(plan.bridge_nodes, plan.frequencies)))
        from_nodes = CubicSpline(plan.bridge_nodes, np.eye(len(plan.bridge_nodes)))(plan.bridge_shifts).T
    bases = []
    for one in curves:
        amounts, functions = one.principal(accuracy)
        bases.append(CurveBasis(_pair(functions.at(plan.frequencies)), _pair(amounts)))
    return Bridges(tables, turns, from_nodes, tuple(bases) or None)


def _table(
    bridge: BridgePlan, plan: Plan, weights: Float[np.ndarray, "bin"], scale: float, accuracy: float
) -> BridgeTable | None:
    shapes, firsts = bridge.bridge.overwhitened(), np.cumsum([0, *(band.bins for band in plan.bands)])
    spare = shapes.duration - float(np.ptp(bridge.bridge.gaps.reach))
    seen = []
    for reach in bridge.reaches:
        band = plan.bands[reach.band]
        weight = abs(weights[firsts[reach.band] : firsts[reach.band + 1]]).mean()
        if weight and band.support[0] < shapes.frequencies[-1] and band.support[1] > shapes.frequencies[0]:
            # A template reads one slot in each bin. Most slots of a wide prior are far off, and empty.
            unit = math.sqrt(weight * min(reach.counts.mean(), 2 * band.hops))
            rows = _rows(shapes, spare, band, reach, plan.limits)
            rows *= 1 / (scale * band.duration * unit)  # their norm now bounds |⟨u_k|h⟩| / ρ
            seen.append((reach, unit, rows))
    if not seen:
        return None
    shared = _combinations([rows for *_, rows in seen], lambda squares: squares > _UNSEEN * accuracy)
    if not len(shared):
        return None
    blocks, mixings = [], []
    for reach, unit, whole in seen:
        band, rows = plan.bands[reach.band], whole @ shared.conj().T
        kept = _combinations([rows], lambda squares: np.cumsum(squares[::-1]) > (_DROPPED * accuracy) ** 2)
        if len(kept):
            part = replace(band, first_bin=band.first_bin + reach.bins.start, bins=len(reach.counts))
            table = Table.empty(Extent((part,), reach.first, reach.counts), 2 * len(kept))
            values = rows @ (unit * kept.conj().T)
            table.values[:, : len(kept)], table.values[:, len(kept) :] = values.real, -values.imag
            blocks.append(Block(table, int(firsts[reach.band]) + reach.bins.start))
            mixings.append(kept.conj())
    if not blocks:
        return None
    mixing = linalg.qr(np.vstack(mixings).T.astype(complex), mode="raw")[1]
    return BridgeTable(tuple(blocks), _pair(mixing), bridge.detector)


def _rows(
    shapes: SFTs, spare: float, band: Band, reach: Reach, limits: tuple[float, float]
) -> Complex[np.ndarray, "row shape"]:
    """Return the shapes' SFTs in the order of a `Table`. Their period has ``spare`` seconds of zeros."""
    rows = np.zeros((reach.counts.sum(), len(shapes.values)), np.complex64)
    slots, starts = range(reach.first.min(), (reach.first + reach.counts).max()), np.cumsum(reach.counts)
    low, high = max(limits[0], band.support[0]), min(limits[1], band.support[1])
    lacking = 2 * (band.half_span + 2 * BLEND * band.hop) - spare
    for first in range(0, len(shapes.values), _BATCH):
        columns = slice(first, first + _BATCH)
        some = replace(shapes, values=shapes.values[columns], times=shapes.times[columns])
        some = _lengthened(some, lacking, low, high) if lacking > 0 else restrict(some, low, high)
        for first_slot, values in in_absolute_time(some, band, slots):
            slot = first_slot + np.arange(values.shape[1])[:, None] - reach.first
            kept = (slot >= 0) & (slot < reach.counts)
            rows[(slot + starts - reach.counts)[kept], columns] = values[..., reach.bins][:, kept].T
    return rows


def _lengthened(spectra: SFTs, added: float, low: float, high: float) -> SFTs:
    """Return the transforms from ``low`` to ``high`` Hz, with so many seconds of zeros added."""
    count, duration, known = (
        fft.next_fast_len(spectra.values.shape[1]),
        spectra.duration + added,
        spectra.frequencies,
    )
    first, stop = math.ceil(max(low, known[0]) * duration), math.floor(min(high, known[-1]) * duration) + 1
    stop = max(stop, first + 1)
    series = fft.ifft(spectra.values.astype(complex), count)
    ends = np.array([first, stop]) / duration - known[0]
    values = signal.zoom_fft(series, ends, stop - first, fs=count / spectra.duration)
    return SFTs(values, spectra.times, duration, first)


def _combinations(
    parts: list[Complex[np.ndarray, "row shape"]], needed: Callable[[np.ndarray], np.ndarray]
) -> Complex[np.ndarray, "kept shape"]:
    """Return these rows' leading singular vectors: as many as are ``needed``, given the squared values.

    They are found from random sums of the rows (Halko, Martinsson & Tropp, arXiv:0909.4061).
    """
    rng, sketch = np.random.default_rng(0), np.zeros((0, parts[0].shape[1]), complex)
    while True:
        count = max(len(sketch), _BATCH)
        sums = sum(
            rng.standard_normal((count, len(rows)), np.float32) @ rows.view(np.float32) for rows in parts
        )
        sketch = np.vstack([sketch, np.asarray(sums).view(np.complex64)])
        _, sizes, vectors = linalg.svd(sketch, full_matrices=False)
        count = int(np.sum(needed(sizes**2 / len(sketch))))
        if len(sketch) >= 1.5 * count + 8:
            return vectors[:count].astype(np.complex64)


def _pair(values: np.ndarray) -> Pair:
    return Pair(np.ascontiguousarray(values.real), np.ascontiguousarray(values.imag))
