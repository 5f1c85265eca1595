"""The Earth's angle of rotation, as bilby and LAL reckon it.

Both take Greenwich mean sidereal time from UTC, so their Earth steps back by one second's turn at a
leap second. This clock takes the same step.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import lal
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._xla.pairs import Pair, phasor

# Turns per second, from the IAU 1982 expression for sidereal time.
SIDEREAL_RATE = (1 + 8640184.812866 / (36525 * 86400)) / 86400
# Seconds either side of the epoch searched for a leap second. Leaps are at least six months apart.
LEAP_SEARCH = 80 * 86400
# LAL counts GPS seconds in 32 bits.
LAST_GPS_TIME = 2**31 - 1 - LEAP_SEARCH


def sidereal_turns(gps_time: float) -> float:
    """Return Greenwich mean sidereal time, as a fraction of a turn."""
    if not -LEAP_SEARCH <= gps_time <= LAST_GPS_TIME:
        raise ValueError(
            f"The time {gps_time} is not a GPS time between 0 and {LAST_GPS_TIME}. Give it in GPS seconds."
        )
    return lal.GreenwichMeanSiderealTime(float(gps_time)) / math.tau % 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SiderealClock:
    """Sidereal time within 80 days of an epoch."""

    start: Float[np.ndarray, ""]  # turns at the epoch
    leap: Float[np.ndarray, ""] | None  # s from the epoch to a nearby leap second

    def turns(self, time: ArrayLike) -> Array:
        """Return the sidereal time, in turns, at ``time`` seconds after the epoch."""
        return self.start + SIDEREAL_RATE * (jnp.asarray(time) - self._leaps(0.0, time))

    def rotation(self, time: ArrayLike, later: Array) -> Pair:
        """Return the phasor of the angle turned from ``time`` to ``time + later``.

        Away from leap seconds it reads no field, so XLA computes it once for all detectors.
        """
        return phasor(SIDEREAL_RATE * (later - self._leaps(time, time + later)))

    def _leaps(self, first: ArrayLike, last: ArrayLike) -> Array | float:
        if self.leap is None:
            return 0.0
        return jnp.heaviside(last - self.leap, 1.0) - jnp.heaviside(first - self.leap, 1.0)


def sidereal_clock(epoch: float) -> SiderealClock:
    """Return the clock for times counted from the GPS time ``epoch``."""
    start = np.asarray(sidereal_turns(epoch))
    seconds = range(max(int(epoch) - LEAP_SEARCH, 0), max(int(epoch), 0) + LEAP_SEARCH)
    index = bisect.bisect_right(seconds, lal.GPSLeapSeconds(seconds[0]), key=lal.GPSLeapSeconds)
    return SiderealClock(start, np.asarray(seconds[index] - float(epoch)) if index < len(seconds) else None)
