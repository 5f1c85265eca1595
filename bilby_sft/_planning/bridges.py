"""Which bridged gaps the prior's templates reach, on which bins, and at which shifts in time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._data.bridges import Bridge
from .._data.gapped import GappedData
from .._log import logger
from .._sft.band import BLEND, Band
from .envelope import Avoided, Envelope

# What a gap hides changes with the merger time at the differences between a signal's frequencies near it.
# A cubic spline follows that with this many nodes per cycle.
_NODES_PER_CYCLE = 4
# A merger that passes the gap needs no more than this many per cycle of the frequency below which an inspiral
# has this share of its squared SNR.
_NODES_PER_LOUD_CYCLE, _LOUD_SHARE = 9, 0.95
# A bound on the SFTs of all shapes, and so on the time and memory of set-up. Only a wide prior reaches it.
_MOST_VALUES = 1e8


class Reach(NamedTuple):
    """The SFTs of one band in which a track of the prior can meet a bridge."""

    band: int
    bins: slice  # of that band
    first: Int[np.ndarray, "bin"]  # slot
    counts: Int[np.ndarray, "bin"]


class BridgePlan(NamedTuple):
    detector: int
    bridge: Bridge
    reaches: tuple[Reach, ...]

    @property
    def values(self) -> float:
        return self.bridge.rank * float(sum(reach.counts.sum() for reach in self.reaches))

    def sizes(self) -> tuple[float, float]:
        """Return bounds on the bytes of its tables, and of the scratch that makes them."""
        (gaps, rank), rows = self.bridge, [float(reach.counts.sum()) for reach in self.reaches]
        band = gaps.whitening.maximum_frequency - gaps.whitening.minimum_frequency
        spectra = rank * band * (np.ptp(gaps.reach) + gaps.whitening.duration)
        return 8 * self.values, 32 * spectra + 8 * rank * (sum(rows) + max(rows))


def plan_bridges(
    gapped: Mapping[int, GappedData], envelope: Envelope, bands: Sequence[Band]
) -> tuple[BridgePlan, ...]:
    plans = []
    for detector, data in gapped.items():
        for bridge in data.bridges:
            reaches = (_reach(bridge, envelope, band, index) for index, band in enumerate(bands))
            plans.append(BridgePlan(detector, bridge, tuple(filter(None, reaches))))
    return tuple(plan for plan in plans if plan.reaches)


def affordable(plans: Sequence[BridgePlan]) -> tuple[tuple[BridgePlan, ...], tuple[Avoided, ...]]:
    """Return the plans that get tables, and the gaps near which templates are summed directly instead."""
    plans = sorted(plans, key=lambda plan: plan.values)
    count = int(np.sum(np.cumsum([plan.values for plan in plans]) <= _MOST_VALUES))
    if count < len(plans):
        logger.warning(
            f"The priors reach the gap {plans[-1].bridge.gaps.start:.6g} s after start_time too widely for "
            "the SFTs, so templates that pass near it are summed directly, which is slow. Pass priors with a "
            "narrower geocent_time and chirp_mass."
        )
    return tuple(plans[:count]), tuple(Avoided(*plan.bridge.gaps.reach) for plan in plans[count:])


def _reach(bridge: Bridge, envelope: Envelope, band: Band, index: int) -> Reach | None:
    # Beyond the first and last of these SFTs all are zero, so a track that is there may read those.
    (start, end), margin = bridge.gaps.reach, band.half_span + BLEND * band.hop
    earliest = np.maximum(envelope.bound("earliest", band.frequencies), start - margin)
    latest = np.minimum(envelope.bound("latest", band.frequencies), end + margin)
    (met,) = np.nonzero(earliest <= latest)
    if not len(met):
        return None
    bins = slice(int(met[0]), int(met[-1]) + 1)
    earliest, latest = (np.clip(times[bins], start - margin, end + margin) for times in (earliest, latest))
    first = np.floor(earliest / band.hop - BLEND / 2).astype(int)
    return Reach(index, bins, first, np.ceil(latest / band.hop + BLEND / 2).astype(int) + 1 - first)


def finest_spacing(data: GappedData) -> float:
    """Return the step between shifts that serves a signal anywhere, in s."""
    weights = data.weights()
    power = np.cumsum(weights.values[0] * weights.frequencies ** (-7 / 3))
    return 1 / (_NODES_PER_LOUD_CYCLE * weights.frequencies[np.searchsorted(power, _LOUD_SHARE * power[-1])])


def node_spacing(plan: BridgePlan, data: GappedData, envelope: Envelope) -> float:
    """Return the step between shifts that serves the prior's signals at one bridge, in s."""
    gaps, frequencies = plan.bridge.gaps, envelope.frequencies
    (start, end), earliest = gaps.reach, envelope.earliest - envelope.width
    lowest = frequencies[np.argmax(envelope.latest + envelope.width >= start)]
    inside, highest = (
        frequencies.take(np.flatnonzero(earliest <= time).max(initial=0) + 1, mode="clip")
        for time in (gaps.times[-1, 1], end)
    )
    if inside >= gaps.whitening.maximum_frequency:
        return finest_spacing(data)
    beat = max(min(inside, highest - lowest), 4 / gaps.whitening.duration)
    return max(1 / (_NODES_PER_CYCLE * beat), finest_spacing(data))


def nodes_for(shifts: Float[np.ndarray, "shift"], spacing: float) -> Float[np.ndarray, "node"]:
    """Return even nodes across even shifts, or the shifts themselves if they are as few."""
    count = 2 * max(math.ceil(shifts[-1] / spacing), 2) + 1
    return shifts if len(shifts) <= count else np.linspace(shifts[0], shifts[-1], count)
