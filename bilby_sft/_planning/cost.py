"""Whether a plan is worth making, and fits in memory. This is decided before anything large exists."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .._detectors.calibration import Curves
from .._errors import FullGridOnly
from .._marginalise.shifts import points_needed
from .._memory import require_memory
from .plan import Plan
from .request import Request

# The full grid costs as much per frequency as this many terms of a sum over marginalised times.
_SHIFT_TERMS_PER_FREQUENCY = 300
# Bytes at the peak of set-up, measured and rounded up. Beside the tables there is scratch for each:
_FREQUENCY_BYTES = 110  # frequency of periodic data
_CYCLE_BYTES = 120  # cycle of the top frequency of the band in hand, where there are gaps
_CELL_BYTES = 48  # bin of that band's SFTs
_BIN_BYTES = 400  # bin, harmonic and detector
_SHIFT_BYTES = 16  # marginalised time and point
_NODE_BYTES = 24  # time-shift node, bin and detector
_CURVE_BYTES = 150_000  # calibration curve
# What compiling IMRPhenomT takes. A LAL model takes a third of it.
_COMPILER_BYTES = 4e8
# A bound on the principal functions of smooth calibration curves.
_CURVE_FUNCTIONS = 40
# The tables' size is averaged over this many bins of a band. Each bin keeps this many SFTs for blending.
_PROBES = 64
_SPARE_SLOTS = 5
# bilby draws calibration curves before any of that, and holds three copies of each complex value.
_DRAWN_BYTES = 48


def check_cost(request: Request, plan: Plan, nodes: int) -> None:
    """Decline an analysis that the full grid does faster, and refuse one that does not fit in memory.

    The bins may be billions, so no array over them is made here.
    """
    bins = sum(band.bins for band in plan.bands)
    grid = (plan.limits[1] - plan.limits[0]) * request.detectors[0].duration
    shift_terms = sum(_shift_points(request, plan)) * request.times.count if request.times else 0
    # Our own models cost more on the full grid than on any bins, and only the bins give a JAX function.
    # For the others, one harmonic on one bin costs about what bilby spends on one frequency.
    cost = 0 if hasattr(request.waveform, "jax_names") else bins * _harmonics(request)
    if request.may_decline and cost + shift_terms / _SHIFT_TERMS_PER_FREQUENCY > grid:
        raise FullGridOnly("the data is so short, or the prior so wide, that the full grid is cheaper")

    needs = _memory(request, plan, nodes)
    advice = max(needs, key=needs.__getitem__)
    require_memory(_COMPILER_BYTES + sum(needs.values()), request.memory_limit, "This analysis", advice)


def check_drawn_curves(values: int, memory_limit: float) -> None:
    """Refuse to let bilby draw calibration curves with so many values in all."""
    advice = "Most of it is calibration curves. Use fewer (number_of_response_curves)"
    require_memory(_DRAWN_BYTES * values, memory_limit, "This analysis", advice)


def _harmonics(request: Request) -> int:
    return (
        1
        if getattr(request.waveform, "summed", False)
        else len(getattr(request.waveform, "multipoles", ())) or 1
    )


def _shift_points(request: Request, plan: Plan) -> list[int]:
    """Return how many points stand for each band in the sum over marginalised times."""
    # Frequencies are counted in bins, and so the shift in durations.
    bands: list[tuple[Any, float]] = [(range(min(b.bins, sys.maxsize)), b.duration) for b in plan.bands]
    return [points_needed(bins, request.largest_shift / duration) for bins, duration in bands]


def _memory(request: Request, plan: Plan, nodes: int) -> dict[str, float]:
    """Return the bytes that set-up takes at its peak, each part under the advice that lowers it."""
    detectors, envelope = request.detectors, plan.envelope
    bins, count = float(sum(band.bins for band in plan.bands)), len(detectors)
    gapped = [detector for detector in detectors if detector.gapped]
    tables, scratch = 0.0, 0.0
    for band in plan.bands:
        frequencies = (float(band.first_bin) + np.linspace(0, float(band.bins), _PROBES)) / band.duration
        earliest, latest, width = (
            envelope.bound(key, frequencies) for key in ("earliest", "latest", "width")
        )
        # Seconds kept at each bin, summed over the columns of the strain, its weights and their lags.
        seconds = 2 * (latest - earliest + _SPARE_SLOTS * band.hop)
        if gapped:
            seconds += (2 if plan.gap_edges else 1) * (seconds / 2 + 2 * width)
        if plan.longest_lag is not None:
            seconds += 2 * np.interp(frequencies, envelope.frequencies, plan.longest_lag)
        tables += 4 * count * band.bins * float(seconds.mean()) / band.hop
        if gapped:
            span = float(np.max(latest + width) - np.min(earliest - width)) + 2 * band.half_span
            rate = _CELL_BYTES * band.bins / band.hop + _CYCLE_BYTES * band.high
            scratch = max(scratch, span * rate)
    evaluated = bins + sum(len(edge.bins) for edge in plan.gap_edges)
    size = tables + scratch + _BIN_BYTES * evaluated * _harmonics(request) * count

    mergers, chirp = float(np.ptp(request.mergers)), request.mergers[0] - envelope.earliest[0]
    signals = (
        f"Signals in the prior last up to {chirp:.3g} s, and need {bins:.3g} bins. Pass priors with a higher "
        "and narrower chirp_mass, raise minimum_frequency"
    )
    times = f"Merger times span {mergers:.3g} s. Pass priors with a narrower geocent_time"
    # The share of the tables that is there only because the merger can move.
    moved = sum(8 * count * band.bins * mergers / band.hop for band in plan.bands) * (1.5 if gapped else 1)
    share = min(moved / tables, 1.0)
    needs = {signals: size * (1 - share), times: size * share}

    periodic = [detector for detector in detectors if not detector.gapped]
    if periodic:
        grid = max(
            (detector.maximum_frequency - detector.minimum_frequency) * detector.duration
            for detector in periodic
        )
        advice = "Shorten it, lower maximum_frequency, use from_timeseries with periodic=False and priors"
        needs[f"The data is one segment of {periodic[0].duration:.3g} s. {advice}"] = _FREQUENCY_BYTES * grid
    shifts = 2 * request.times.count + 1 if request.times else 1
    if request.times:
        points = _shift_points(request, plan)
        gathers = sum(n * band.bins for n, band in zip(points, plan.bands, strict=True) if n < band.bins)
        # The wider windows are for the marginalised times too.
        needs[times] += _SHIFT_BYTES * sum(points) * shifts + 16 * gathers
        needs[times] += nodes * (_NODE_BYTES * bins * count + 16 * shifts + 80 * nodes)
    # A gap edge's correction is made from arrays of its own size, of which about three are alive at once.
    corrections = [edge.size(nodes) for edge in plan.gap_edges]
    needs[times] += sum(corrections) + 3 * max(corrections, default=0.0)
    if plan.gap_edges and request.curves:  # their gains, and their principal functions at each edge
        rows = sum(len(one.values) for one in request.curves.curves.values())
        needs[times] += 48 * rows * bins + _CURVE_FUNCTIONS * 64 * count * (evaluated - bins)
    if plan.bridges:
        kept, made = np.transpose([bridge.sizes() for bridge in plan.bridges])
        advice = "Much of it is for short gaps. Pass priors with a narrower geocent_time and chirp_mass"
        needs[advice] = kept.sum() + made.max() + 32 * len(plan.bridge_nodes) * bins
    models = [detector.calibration for detector in detectors]
    models += request.curves.curves.values() if request.curves else []
    curves = sum(len(model.values) for model in models if isinstance(model, Curves))
    needs[f"There are {curves} calibration curves. Use fewer (number_of_response_curves)"] = curves * (
        _CURVE_BYTES + 64 * (bins + shifts)
    )
    return needs
