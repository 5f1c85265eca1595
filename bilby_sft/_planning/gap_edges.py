"""Which gap edges lie near the merger, and the times and bins on which ⟨h|h⟩ is corrected for each.

⟨h|h⟩ = ½ ∫ g |W h|² dt, for the mask g and the whitening filter W. The tables hold g once per hop, which is
too coarse where the signal's power changes fast. There a sharp edge of g is written as a soft edge, which the
tables follow, plus a remainder δg that lasts a few seconds. The correction ½ ∫ δg |W h|² dt is summed over
samples of the whitened template, made from evenly spaced bins of its own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from .._data import wigner
from .._data.gapped import GappedData
from .._data.whitening import OVERSAMPLING, Edge, Whitening
from .._log import logger
from .._sft.band import Band, smooth_step
from .envelope import Avoided, Envelope
from .request import Request

# An edge is near the merger if frequency × time to the merger is below this. Earlier ones cost 2e-5 of ⟨h|h⟩.
_NEAR_CYCLES = 2000.0
# The filter rings after the signal, so an edge still counts this many hops, or soft ramps' widths, after it.
_AFTER_HOPS, _AFTER_EDGES = 6.0, 16.0
# A gap that starts after the signal cuts only that ringing. Past the hops and these widths it is under 1e-5.
_AFTER_CLOSING_EDGES = 3.0
# A step in the PSD errs like a gap's edge times its relative size. Smaller ones than this are left alone.
_STEP = 0.03
# The soft edge's least width, in soft ramps' widths and in hops. Softer is more accurate, with more bins.
_SOFT_EDGES, _SOFT_HOPS = 8.0, 2.0
# The soft edge is kept this many of its widths from the prior's mergers, if they span under 2 × that.
_CLEAR = 2.5
# Sidebands and harmonics cross an edge at several times. So their soft edge goes after the mergers, if that
# is within this many of its widths. Where it is not, a precessing model's edge is this much softer.
_FARTHEST, _PRECESSING_SOFTNESS = 25.0, 3.0
# The correction stops at f = this / (the ramp's width), fading over that share of f. Above, the hops are
# short enough for the tables to follow the ramp. It stops sooner if no track is near the edge by then.
_TOP_CYCLES, _TOP_FADE = 30.0, 0.03
# The template's taper is followed for this many widths either side of its middle. δg is small beyond.
_TAPER = 2.5
# Gaussian tails are cut at this many widths.
_TAIL = 4.5
# Steps between time shifts: per width of a ramp that cuts the mergers, per distance of one that does not,
# and per cycle of the lowest frequency, at which harmonics beat. A cubic spline then errs by 2e-5.
_STEPS_PER_WIDTH, _STEPS_PER_DISTANCE, _STEPS_PER_CYCLE = 6, 30, 6
# Bounds on the time to compile and on the time of a call.
_MOST_EDGES, _MOST_BINS = 16, 131072


@dataclass(frozen=True)
class EdgePlan:
    """The times and bins of one edge's correction. Times are in seconds after the start of the data."""

    edge: Edge
    responses: Mapping[int, Complex[np.ndarray, "frequency"]]  # of the detectors that have this edge
    middle: float  # of the soft edge
    soft: float  # its width
    span: tuple[float, float]  # of δg
    taper: tuple[tuple[float, float], ...]  # when and over what width the template fades in, and then out
    period: float  # s
    bins: range
    top: float  # Hz by which the correction has faded out

    @property
    def frequencies(self) -> Float[np.ndarray, "bin"]:
        return np.array(self.bins) / self.period

    @property
    def samples(self) -> int:
        """The fewest in a period that resolve both the template and the ramp."""
        return len(self.bins) + math.ceil(_TAIL * self.period / (math.tau * self.edge.ramp.width))

    def size(self, nodes: int) -> float:
        """Return a bound on the correction's size in bytes."""
        return 8.0 * self.samples * (nodes + 2 * len(self.responses) + 10)

    def weights(
        self, detector: int, band: Band, slots: range, limits: tuple[float, float]
    ) -> Float[np.ndarray, "slot bin"] | float:
        """Return the part of a detector's weights in time that the correction takes over."""
        if detector not in self.responses:
            return 0.0
        soft, times = (self.middle, self.soft), np.array(slots) * band.hop
        return wigner.remainder_weights(self.faded_response(detector), self.edge, soft, band, times, limits)

    def faded_response(self, detector: int) -> Complex[np.ndarray, "frequency"]:
        """Return a filter, faded out where the correction or the stored response ends inside the band."""
        response, whitening = self.responses[detector], self.edge.whitening
        frequencies = np.arange(len(response)) / (OVERSAMPLING * whitening.duration)
        top = min(self.top, frequencies[-1])
        if top >= whitening.maximum_frequency * (1 - 1e-9):
            return response
        return (response * smooth_step((1 - frequencies / top) / _TOP_FADE - _TAIL))[frequencies <= top]


def plan_gap_edges(
    request: Request,
    gapped: Mapping[int, GappedData],
    envelope: Envelope,
    bands: Sequence[Band],
    harmonics: bool,
) -> tuple[tuple[EdgePlan, ...], tuple[Avoided, ...]]:
    """Return a plan for each gap edge near the merger, and those near which templates are summed directly."""
    mergers = request.mergers[0] - request.timing_margin, request.mergers[1] + request.timing_margin
    bounds = _TrackBounds(envelope, bands, mergers)
    shared: dict[Edge, dict[int, np.ndarray]] = {}
    for detector, data in gapped.items():
        edges = data.edges
        for edge in filter(bounds.is_near_merger, edges):
            other = edges.get(edge._replace(sign=-edge.sign))
            if other is None or _differ(edges[edge], other, data.whitening):
                shared.setdefault(edge, {})[detector] = edges[edge]
    precessing = request.waveform.precessing
    near = [bounds.plan(edge, responses, harmonics, precessing) for edge, responses in shared.items()]
    near = sorted((plan for plan in near if plan.bins), key=lambda plan: -plan.edge.time)
    count = int((np.cumsum([len(plan.bins) for plan in near[:_MOST_EDGES]]) <= _MOST_BINS).sum())
    if count == len(near) or request.timing_margin:  # a caller that shifts templates has no direct sum
        return tuple(near), ()
    if near[count].edge.time > mergers[0]:
        count = 0  # with an edge among the mergers left out, the others are not worth their time
    logger.warning(
        f"The priors reach {len(near)} edges of long gaps, or steps in the PSD, near their mergers. That is "
        "too many for the SFTs, so templates that merge close to one are summed directly, which is slow. "
        "Pass priors with a narrower geocent_time and chirp_mass."
    )
    return tuple(near[:count]), tuple(bounds.avoided(plan.edge) for plan in near[count:])


def edge_spacing(edge: Edge, distance: float = 0.0) -> float:
    """Return the widest step between shifts, in s, for mergers that stay at some distance from an edge."""
    whitening = edge.whitening
    widest = min(
        whitening.soft.width / _STEPS_PER_WIDTH, 1 / (_STEPS_PER_CYCLE * whitening.minimum_frequency)
    )
    return max(
        edge.ramp.width / _STEPS_PER_WIDTH, min((distance - edge.ramp.tail) / _STEPS_PER_DISTANCE, widest)
    )


class _TrackBounds:
    """Where the prior's templates can be, on a fine grid of frequencies."""

    def __init__(self, envelope: Envelope, bands: Sequence[Band], mergers: tuple[float, float]) -> None:
        self.mergers, self.grid = mergers, np.geomspace(bands[0].low, bands[-1].high, 400)
        self.slope, self.width = envelope.bound("slope", self.grid), envelope.bound("width", self.grid)
        self.earliest = envelope.bound("earliest", self.grid) - self.width
        self.latest = envelope.bound("latest", self.grid) + self.width
        places = np.searchsorted([band.high for band in bands[:-1]], self.grid)
        self.hop = np.array([band.hop for band in bands])[places]

    def lowest(self, since: float) -> int:
        """Return the index of the lowest frequency that any template passes after a time."""
        return int(np.argmax(self.latest >= min(since, self.latest.max())))

    def is_near_merger(self, edge: Edge) -> bool:
        hops, width = _AFTER_HOPS * self.hop, edge.whitening.soft.width
        after = (
            hops + _AFTER_CLOSING_EDGES * width if edge.sign < 0 else np.maximum(hops, _AFTER_EDGES * width)
        )
        last = (self.latest + after).max()
        # A reversed filter rings before the signal, as the other does after it.
        first = (self.earliest - edge.reversed * (hops + _AFTER_CLOSING_EDGES * width)).min()
        cycles = self.grid[self.lowest(edge.time)] * (self.mergers[0] - edge.time)
        return bool(first < edge.time < last and cycles < _NEAR_CYCLES)

    def avoided(self, edge: Edge) -> Avoided:
        """Return where no track may pass, if an edge has no correction."""
        late = self.grid * (self.mergers[1] - self.latest) < _NEAR_CYCLES
        reach = _AFTER_EDGES * edge.whitening.soft.width
        return Avoided(edge.time - reach, edge.time + reach, self.grid[late][0] if not late[0] else 0.0)

    def plan(
        self, edge: Edge, responses: Mapping[int, np.ndarray], harmonics: bool, precessing: bool
    ) -> EdgePlan:
        time, sign, whitening, ramp, reverse = edge
        soft = _SOFT_EDGES * whitening.soft.width
        soft = max(soft, _SOFT_HOPS * self.hop[self.lowest(min(time, self.mergers[1]) - soft) :].max())
        # Harmonics overlap in the merger, which the weights follow only where the soft mask is level.
        middle, before, after = time, self.mergers[0] - _CLEAR * soft, self.mergers[1] + _CLEAR * soft
        if (harmonics or precessing) and after - _FARTHEST * soft < min(time, before):
            middle = max(time, after)
        elif precessing:
            soft *= _PRECESSING_SOFTNESS
        elif before < time < after < before + 4 * _CLEAR * soft:
            # Of the two ways, take the one that leaves the mergers masked: δg then adds to ⟨h|h⟩,
            # where the other way would subtract one large term from another.
            middle = after if reverse or time > self.mergers[0 if sign > 0 else 1] else before
        span = min(time - ramp.tail, middle - _TAIL * soft), max(time + ramp.tail, middle + _TAIL * soft)
        top = self._top(edge, harmonics or precessing)
        if reverse:  # that filter rings only before a signal, but for its fade
            silent = self.latest.max() + self._fade(self.mergers[0])[1] + _TAIL / (math.tau * _TOP_FADE * top)
            span = span[0], min(span[1], max(silent, time + ramp.tail))

        # The filter carries the template to δg from these times.
        first, last = span[0] - whitening.duration * (not reverse), span[1] + whitening.duration * reverse
        rise, before = self._fade(first)
        fall, after = self._fade(min(last - 2 * soft, self.mergers[1] - soft))
        start, end = first - before, last + after
        low = self.grid[max(self.lowest(start - _TAIL * rise) - 1, 0)]
        high = self.grid.take(np.flatnonzero(self.earliest <= end + _TAIL * fall)[-1] + 1, mode="clip")
        high = min(high, top)
        period = last + before - start  # the taper's rise wraps round to the end, and needs its room there
        bins = range(math.ceil(low * period), math.floor(high * period) + 1)
        return EdgePlan(edge, responses, middle, soft, span, ((start, rise), (end, fall)), period, bins, top)

    def _top(self, edge: Edge, overlapping: bool) -> float:
        """Return the frequency by which an edge's correction has faded out, in Hz."""
        whitening, width = edge.whitening, edge.ramp.width
        met = np.flatnonzero(self.earliest - _AFTER_HOPS * self.hop - _TAIL * width < edge.time)
        # A reversed filter's lines ring back to the edge. The ramp passes their slow beats with a chirp.
        flat = (
            self.grid.take(met.max(initial=0) + 1, mode="clip")
            + 2 * whitening.minimum_frequency * edge.reversed
        )
        # Harmonics and sidebands overlap in the merger, and the weights cannot follow that through a fade.
        least = _TOP_CYCLES / whitening.soft.width if overlapping else 0.0
        return min(max(flat / (1 - 2 * _TAIL * _TOP_FADE), least), _TOP_CYCLES / width)

    def _fade(self, since: float) -> tuple[float, float]:
        """Return the width of a taper's side for the tracks after a time, and the room that it needs (s)."""
        first = self.lowest(since)
        # σ = √(|dt/df| / 2π) makes the chirp-broadened taper narrowest, at √2 σ. See `bands`.
        width = math.sqrt(self.slope[first:].max() / math.tau)
        return width, self.width[first:].max() + _TAPER * math.sqrt(2) * width


def _differ(first: np.ndarray, second: np.ndarray, whitening: Whitening) -> bool:
    """Return whether two filters differ enough, in any octave, for their hand-over to count as an edge."""
    size = min(len(first), len(second))
    low = math.ceil(whitening.minimum_frequency * OVERSAMPLING * whitening.duration)
    octaves = low * 2 ** np.arange(math.ceil(math.log2(max(size / low, 1)) - 0.5))
    gains = [
        np.add.reduceat(abs(response[:size].astype(complex)) ** 2, octaves) for response in (first, second)
    ]
    return bool((abs(gains[0] - gains[1]) > _STEP * np.maximum(*gains)).any())
