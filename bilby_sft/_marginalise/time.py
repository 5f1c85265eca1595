"""The sum of the likelihood over merger times, on bilby's grid and with bilby's weights.

One template is shifted rigidly to each time, so the detector's response must not change over the prior.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from .._sft.band import Band
from .._xla.arithmetic import namespace
from .protocol import Integrands
from .shifts import Shifts

# Jitters at which the log of the prior is tabulated. Between them it is linear.
_JITTERS = 9
# Stands for the log of zero, which cannot be interpolated. No likelihood outweighs it.
_LOG_ZERO = -1e100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TimeSum:
    """A `GridSum` over shifts of one template."""

    shifts: Shifts
    step: Float[np.ndarray, ""]  # s
    from_nodes: Float[np.ndarray, "node shift"] | None  # interpolates ⟨h|h⟩, where it depends on the shift
    log_mass: Float[np.ndarray, "jitter shift"]  # of the prior, for jitters from −step/2 to step/2
    jitters: Float[np.ndarray, "2 shift"]  # the least and the most that keep each time inside the prior

    def expand(self, integrands: Integrands) -> Integrands:
        data, power = integrands.data.sum(-2), integrands.power.sum((-2, -1))
        batch, bins = data.real.shape[:-1], data.real.shape[-1]
        overlap = self.shifts(data.map(lambda part: part.reshape(-1, bins)))
        power = power if self.from_nodes is None else power @ self.from_nodes
        if integrands.hidden is not None:
            power = power - integrands.hidden[..., 0, :, :].sum(-1)
        return Integrands(
            overlap.map(lambda part: part.reshape(*batch, -1, 1, 1)), power[..., None, None, None]
        )

    def log_weights(self, jitter: Any) -> Any:
        xp = namespace(jitter)
        last = len(self.log_mass) - 1
        hats = xp.maximum(1 - xp.abs(xp.clip(jitter / self.step + 0.5, 0, 1) * last - np.arange(last + 1)), 0)
        inside = (jitter >= self.jitters[0]) & (jitter <= self.jitters[1])
        return xp.where(inside, hats @ self.log_mass, -np.inf)


@dataclass(frozen=True)
class MergerTimes:
    """The `GridSumPlan` of a `TimeSum`: the part of bilby's grid of times that the prior covers."""

    density: Callable[[np.ndarray], np.ndarray]  # of the prior, at GPS times
    bounds: tuple[float, float]  # GPS times outside which it is zero
    start_time: float  # GPS time of the grid's first point, which is the start of the data
    step: float  # s
    centre: int  # steps from the start
    count: int  # steps either side of the centre

    @classmethod
    def of(
        cls,
        density: Callable[[np.ndarray], np.ndarray],
        bounds: tuple[float, float],
        start_time: float,
        period: float | None,
        step: float,
    ) -> MergerTimes:
        """Periodic data has no times beyond its ends. Other data may end before the merger."""
        low, high = np.clip(np.subtract(bounds, start_time), period and 0, period) / step
        # bilby weighs the template at step j with the prior at step j + 1, and the jitter adds half a step.
        first, last = math.floor(low - 1.5), math.ceil(high - 0.5)
        return cls(density, bounds, start_time, step, (first + last) // 2, (last - first + 1) // 2)

    @property
    def middle(self) -> float:
        """The time at which the template is made, in s after the start of the data."""
        return self.centre * self.step

    @property
    def shifts(self) -> Float[np.ndarray, "shift"]:
        return np.arange(-self.count, self.count + 1) * self.step

    @property
    def largest_shift(self) -> float:
        """A bound on a shift with its jitter, in s."""
        return (self.count + 1) * self.step

    def on(self, bands: Sequence[Band], shift_nodes: Float[np.ndarray, "node"] | None) -> TimeSum:
        weighed = (self.centre + 1) * self.step + self.shifts
        jitters = np.linspace(-0.5, 0.5, _JITTERS)[:, None] * self.step
        density = self.density(np.clip(self.start_time + weighed + jitters, *self.bounds).ravel())
        with np.errstate(divide="ignore"):
            log_mass = np.maximum(np.log(np.reshape(density, (_JITTERS, -1)) * self.step), _LOG_ZERO)
        return TimeSum(
            Shifts.of([band.frequencies for band in bands], self.step, self.count),
            np.array(self.step),
            None
            if shift_nodes is None
            else CubicSpline(shift_nodes, np.eye(len(shift_nodes)))(self.shifts).T,
            log_mass,
            np.array([end - self.start_time - weighed for end in self.bounds]),
        )
