"""Filling the tables from the detectors' data. They serve templates with tracks in a plan's envelope."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from .._data.gapped import GappedData
from .._data.protocol import Data
from .._planning.plan import Plan
from .._progress import progress_bar
from .._sft.container import SFTs
from .._sft.transform import bin_weights, in_absolute_time, release_plans, restrict
from .edge_correction import EdgeCorrection
from .table import Extent, Table, per_bin
from .tables import GapEdges, Tables

# How much steeper a track may be than the windows were made for. Their margins absorb this much.
_STEEPER = 1.25


def strain_extent(plan: Plan, margin: float | np.ndarray = 0.0) -> Extent:
    """Return the SFTs that the prior's tracks pass, with a margin in seconds."""
    earliest, latest = (plan.envelope.bound(name, plan.frequencies) for name in ("earliest", "latest"))
    return Extent.between(plan.bands, earliest - margin, latest + margin)


def _varying_extent(plan: Plan) -> Extent | None:
    # These are read at the signal's own time, which lies within the width of its track.
    if plan.shift_nodes is None:
        return None
    return strain_extent(plan, plan.envelope.bound("width", plan.frequencies))


def _lag_extent(plan: Plan) -> Extent | None:
    if plan.longest_lag is None:
        return None
    longest = np.interp(plan.frequencies, plan.envelope.frequencies, plan.longest_lag)
    return Extent.between(plan.bands, 0 * longest, longest)


def build_tables(plan: Plan, sources: Sequence[Callable[[], Data]]) -> Tables:
    """Transform each detector's data in turn, so that only one is in memory at a time."""
    extent, varying_extent, lag_extent = strain_extent(plan), _varying_extent(plan), _lag_extent(plan)
    strain = Table.empty(extent, 2 * len(sources))
    varying = Table.empty(varying_extent, len(sources)) if varying_extent else None
    softened = Table.empty(varying_extent, len(sources)) if varying_extent and plan.gap_edges else None
    lags = Table.empty(lag_extent, 2 * len(sources)) if lag_extent else None
    weights = np.zeros((len(sources), len(plan.frequencies)))
    scale = 0.0
    with progress_bar(total=len(sources) * len(plan.bands), desc="SFTs", unit="band") as progress:
        for n, source in enumerate(sources):
            data = source()
            if lags and isinstance(data, GappedData):
                # Harmonics overlap near the merger, through the fine structure of the PSD that holds there.
                data = data.seen_from((plan.envelope.earliest[-1] + plan.envelope.latest[-1]) / 2)
            scale = scale or float(
                np.sqrt(restrict(data.weights(), *plan.limits).values.real.max(initial=0.0))
            )
            unit = 1 / (scale or 1.0)
            for index, band in enumerate(plan.bands):
                longest_lag = lag_extent.slots(index)[-1] * band.hop if lag_extent else 0.0
                inverse_psd = restrict(data.weights(band, longest_lag), *plan.limits)
                weights[n, extent.bins(index)] = bin_weights(inverse_psd, band) * unit**2
                slots = extent.slots(index)
                spectrum = data.strain(
                    band, slots[0] * band.hop - band.half_span, slots[-1] * band.hop + band.half_span
                )
                _fill(strain, extent, index, n, restrict(spectrum, *plan.limits), unit)
                if lags and lag_extent:
                    _fill(lags, lag_extent, index, n, inverse_psd, unit**2)
                if varying and varying_extent:
                    slots = varying_extent.slots(index)
                    rows = data.weights_in_time(band, slots, *plan.limits)
                    varying.fill(varying_extent, index, slots[0], n, rows * unit**2)
                    if softened:
                        rows -= sum(one.weights(n, band, slots, plan.limits) for one in plan.gap_edges)
                        softened.fill(varying_extent, index, slots[0], n, rows * unit**2)
                progress.update()
    release_plans()
    if not scale:
        raise ValueError(
            f"Every PSD is infinite from {plan.limits[0]} to {plan.limits[1]} Hz: there is no data."
        )
    nodes = np.zeros(1) if plan.shift_nodes is None else plan.shift_nodes
    corrections = tuple(EdgeCorrection.of(edge, nodes) for edge in plan.gap_edges)
    edges = GapEdges(softened, corrections, plan.template_frequencies) if softened else None
    steps, avoided = _largest_steps(plan), _avoided(plan)
    return Tables(
        plan.frequencies, np.array(scale), strain, weights, varying, nodes, lags, steps, edges, avoided
    )


def _fill(table: Table, extent: Extent, index: int, detector: int, spectrum: SFTs, unit: float) -> None:
    band = extent.bands[index]
    for first_slot, (values,) in in_absolute_time(spectrum, band, extent.slots(index)):
        for part, column in (values.real, 2 * detector), (values.imag, 2 * detector + 1):
            table.fill(extent, index, first_slot, column, part * (unit / band.duration))


def _avoided(plan: Plan) -> Float[np.ndarray, "gap 2 bin"] | None:
    if not plan.avoided:
        return None
    margins = np.outer([-1, 1], per_bin(plan.bands, [band.half_span for band in plan.bands]))
    rows = np.array(plan.avoided)[..., None]
    return np.where(plan.frequencies >= rows[:, 2:], rows[:, :2] + margins, np.inf)


def _largest_steps(plan: Plan) -> Float[np.ndarray, "bin-1"]:
    """Return the largest step in time between neighbouring bins, in s."""
    bands, frequencies = plan.bands, plan.frequencies
    duration = per_bin(bands, [band.duration for band in bands])
    slope = np.maximum(
        per_bin(bands, [band.slope for band in bands]), plan.envelope.bound("slope", frequencies)
    )
    # A track that is nearly flat is harmless, however it compares with the prior's.
    step = np.maximum(_STEEPER * slope / duration, duration / 1000)[:-1]
    step[np.cumsum([band.bins for band in bands])[:-1] - 1] = np.inf  # from one band to the next
    return step
