"""The last two parameters of a sample, phase and distance, and its weight under the user's priors."""

from __future__ import annotations

import math

import numpy as np

from .._errors import CannotSample
from .._marginalise.distance import DistanceMarginalisation
from .._marginalise.phase import phase_marginalised
from .._posterior.mixture import Points
from .._posterior.problem import Extrinsics, Samples
from .._posterior.weights import Vector
from .extrinsic_prior import Columns, ExtrinsicPrior
from .intrinsic_prior import MOST_TRIED, PASSED, IntrinsicPrior
from .stand_in import StandIn


class Completion:
    def __init__(
        self,
        intrinsic: IntrinsicPrior,
        extrinsic: ExtrinsicPrior,
        stand_in: StandIn,
        integral: DistanceMarginalisation | None,
        distance: float,
        plain: bool,
    ) -> None:
        """``integral`` is None for a fixed distance. ``distance`` is the templates', in Mpc."""
        self._intrinsic, self._extrinsic, self._stand_in = intrinsic, extrinsic, stand_in
        self._integral, self._distance, self._plain = integral, distance, plain
        self.weighted = stand_in.weighted or not extrinsic.flat_phase
        self.names = list(stand_in.own(self._from_prior(1, np.random.default_rng(0))))
        self._mean_weight = self._find_mean_weight() if stand_in.weighted else 1.0

    def marginalise(self, overlap: np.ndarray, power: Vector) -> Vector:
        size = np.abs(overlap) if self._plain else overlap
        if self._integral is not None:
            return self._integral(size, power, self._distance)
        return phase_marginalised(size, power) if self._plain else size - power / 2

    def draw(
        self,
        points: Points,
        placed: Extrinsics,
        overlap: np.ndarray,
        power: Vector,
        rng: np.random.Generator,
        phases: Vector | None = None,
    ) -> Samples:
        size, scale = np.abs(overlap) if phases is None else overlap, np.ones(len(points))
        if self._integral is not None:
            scale = self._distance / self._integral.draw(
                size, power, self._distance, rng.uniform(size=len(size))
            )
        if phases is None:
            misses = rng.vonmises(0.0, size * scale)
            phases, size = (misses - np.angle(overlap)) / 2, size * np.cos(misses)
        values, weights = self._values(points, placed, phases, self._distance / scale, rng)
        own, weights = (
            self._stand_in.own(values),
            weights * self._stand_in.weights(values) / self._mean_weight,
        )
        rows = np.column_stack([own[name] for name in self.names])
        return Samples(rows, size * scale - power * scale**2 / 2, weights, scale)

    def own(
        self, points: Points, placed: Extrinsics, phases: Vector, distances: Vector, rng: np.random.Generator
    ) -> Columns:
        """Return the user's parameters."""
        return self._stand_in.own(self._values(points, placed, phases, distances, rng)[0])

    def _values(
        self, points: Points, placed: Extrinsics, phases: Vector, distances: Vector, rng: np.random.Generator
    ) -> tuple[Columns, Vector]:
        intrinsic, period = self._intrinsic.values(points), math.pi if self._plain else math.tau
        values, weights = self._extrinsic.values(placed, phases, period, intrinsic, rng)
        if self._integral is not None:
            values["luminosity_distance"] = distances
        return {**intrinsic, **values}, weights

    def _from_prior(self, count: int, rng: np.random.Generator) -> Columns:
        others = [one for one in (*self._extrinsic.parameters, self._stand_in.distance) if one.free]
        values = self._intrinsic.values(self._intrinsic.draw(count, rng))
        return {**values, **{one.name: one.draw(count, rng) for one in others}}

    def _find_mean_weight(self) -> float:
        """Return what normalises the user's priors, to about 1 %."""
        rng, total, squares, tried = np.random.default_rng(0), 0.0, 1e-300, 0
        while total**2 / squares < PASSED and tried < MOST_TRIED:
            weights = self._stand_in.weights(self._from_prior(PASSED, rng))
            total, squares, tried = total + weights.sum(), squares + weights @ weights, tried + PASSED
        if not (math.isfinite(total) and total**2 / squares > PASSED / 10):
            raise CannotSample("the priors tie the masses so closely to the distance, or allow so little")
        return total / tried
