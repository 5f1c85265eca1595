"""From a request to a plan: the envelope of the prior's tracks, the bands for it, and the gap edges."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from .._data.gapped import GappedData
from . import bridges
from .bands import choose_bands
from .cost import check_cost
from .envelope import Envelope, envelope_of, longest_lag
from .gap_edges import edge_spacing, plan_gap_edges
from .plan import Plan
from .request import Request, shared_band

# Where ⟨h|h⟩ depends on the merger time, it is computed every so many cycles of the lowest frequency.
_NODE_CYCLES = 0.5
# A moving detector is taken at the middle of the marginalised times. This far from it, in cycles of the
# highest frequency, the Earth's Doppler shift (v/c = 1.5e-6) has turned the phase by 0.01 rad.
LONGEST_SHIFT_CYCLES = 1000.0


def make_plan(request: Request) -> Plan:
    """Return the plan, or raise `FullGridOnly` if the full grid is cheaper."""
    plan, delay = _plan_bands(request)
    detectors, shift, limits, envelope = request.detectors, request.largest_shift, plan.limits, plan.envelope
    gapped = {n: cast(GappedData, detector.data()) for n, detector in enumerate(detectors) if detector.gapped}
    count = math.ceil(shift * limits[0] / _NODE_CYCLES)
    check_cost(request, plan, 2 * count + 1 if gapped else 0)
    if not gapped:
        return plan
    plan = _with_bridges(request, plan, gapped, delay)
    edges, avoided = plan_gap_edges(request, gapped, envelope, plan.bands, plan.longest_lag is not None)
    if edges or avoided:
        plan = replace(plan, gap_edges=edges, avoided=plan.avoided + avoided)
        (first, last), margin = request.mergers, request.timing_margin
        # ⟨h|h⟩ changes with the shift on the scale of an edge's distance from the mergers.
        distances = {one.edge: max(first - one.edge.time, one.edge.time - last) - margin for one in edges}
        if margin:
            shift = margin + delay
            spacing = min(max(2 * edge_spacing(edge), far / 20) for edge, far in distances.items())
            count = max(2, math.ceil(shift / spacing))
        elif shift:
            spacings = [edge_spacing(edge, far - delay) for edge, far in distances.items()]
            spacing = min(spacings + [_finest_spacing(gapped.values())] * bool(avoided))
            count = max(count, 2, math.ceil(shift / spacing))
    if edges or avoided or plan.bridges:
        check_cost(request, plan, 2 * count + 1)
    return replace(plan, shift_nodes=np.linspace(-shift, shift, 2 * count + 1))


def plan_without_track(request: Request) -> Plan:
    """Return the bins on which a direct sum is marginalised, for a model with no track."""
    # No tables are made, so the range of the mergers costs nothing.
    middle = sum(request.mergers) / 2
    request = replace(request, mergers=(middle, middle))
    plan, shift = _plan_bands(request)[0], request.largest_shift
    gapped = [cast(GappedData, detector.data()) for detector in request.detectors if detector.gapped]
    # Such a signal may be anywhere, so any edge of the mask may cut it.
    count = math.ceil(shift / _finest_spacing(gapped))
    count = max(count, 2) if count else 0
    check_cost(request, plan, 2 * count + 1 if gapped else 0)
    return replace(plan, shift_nodes=np.linspace(-shift, shift, 2 * count + 1)) if gapped else plan


def _finest_spacing(gapped: Iterable[GappedData]) -> float:
    """Return the step between shifts that serves a merger at any edge of the masks, in s."""
    return min((edge_spacing(edge) for data in gapped for edge in data.edges), default=math.inf)


def _with_bridges(request: Request, plan: Plan, gapped: Mapping[int, GappedData], delay: float) -> Plan:
    reached = bridges.plan_bridges(gapped, plan.envelope, plan.bands)
    if not request.timing_margin:  # a caller that shifts templates itself has no direct sum
        reached, avoided = bridges.affordable(reached)
        plan = replace(plan, avoided=avoided)
    if not reached:
        return plan
    spacing = min(bridges.node_spacing(one, gapped[one.detector], plan.envelope) for one in reached)
    shifts = request.times.shifts if request.times else np.zeros(1)
    if request.timing_margin:
        shift = request.timing_margin + delay
        shifts = np.linspace(-shift, shift, 2 * max(math.ceil(shift / spacing), 2) + 1)
    return replace(
        plan, bridges=reached, bridge_shifts=shifts, bridge_nodes=bridges.nodes_for(shifts, spacing)
    )


def _plan_bands(request: Request) -> tuple[Plan, float]:
    """Return the plan for stationary data, and the largest delay to any detector, in s."""
    detectors, shift = request.detectors, request.largest_shift
    limits = shared_band(detectors, request.waveform)
    _check_request(request, limits)
    frequencies = Envelope.grid(*limits)
    tracks = request.waveform.tracks(request.sources, frequencies)
    delay = max(detector.response(request.epoch).largest_delay for detector in detectors)
    starts = [detector.start_time for detector in detectors]
    margin = delay + max(starts) - min(starts) + shift + request.timing_margin
    envelope = envelope_of(tracks, frequencies, request.mergers, margin)
    lag = longest_lag(tracks) if np.shape(tracks.time)[1] > 1 else None
    # One window for all harmonics can be many times as long as the data, which is then periodic.
    period = detectors[0].duration if getattr(request.waveform, "summed", False) else None
    return Plan(envelope, choose_bands(envelope, *limits, request.accuracy, period), limits, lag), delay


def _check_request(request: Request, limits: tuple[float, float]) -> None:
    shift, longest = request.largest_shift, LONGEST_SHIFT_CYCLES / limits[1]
    if shift > longest and any(detector.moving for detector in request.detectors):
        raise ValueError(
            f"The time prior spans ±{shift:.3g} s, but a moving detector can be marginalised over at most "
            f"±{longest:.3g} s. Narrow the prior, or sample geocent_time."
        )
    for detector in request.detectors:
        low, high = detector.minimum_frequency, detector.maximum_frequency
        # The whitening filter was made for the detector's band. A sharp cut inside it would ring across gaps.
        if detector.gapped and (limits[0] > low or limits[1] < 0.999 * high):
            raise ValueError(
                f"The waveform covers {limits[0]:g} to {limits[1]:g} Hz, but {detector.name}, whose data is "
                f"not periodic, covers {low:g} to {high:g} Hz. Set minimum_frequency and maximum_frequency "
                "in waveform_arguments to cover that band."
            )
