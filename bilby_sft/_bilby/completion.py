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
    ) -> None:
        """``integral`` is None for a fixed distance. ``distance`` is the templates', in Mpc."""
        self._intrinsic, self._extrinsic, self._stand_in = intrinsic, extrinsic, stand_in
        self._integral, self._distance = integral, distance
        self.weighted = stand_in.weighted or not extrinsic.flat_phase
        self.names = list(stand_in.own(self._from_prior(1, np.random.default_rng(0))))
        self._mean_weight = self._find_mean_weight() if stand_in.weighted else 1.0

    def marginalise(self, size: Vector, power: Vector) -> Vector:
        if self._integral is None:
            return phase_marginalised(size, power)
        return self._integral(size, power, self._distance)

    def draw(
        self, points: Points, placed: Extrinsics, overlap: np.ndarray, power: Vector, rng: np.random.Generator
    ) -> Samples:
        size, scale = np.abs(overlap), np.ones(len(points))
        if self._integral is not None:
            scale = self._distance / self._integral.draw(
                size, power, self._distance, rng.uniform(size=len(size))
            )
        misses = rng.vonmises(0.0, size * scale)
        values, weights = self._values(
            points, placed, misses - np.angle(overlap), self._distance / scale, rng
        )
        own, weights = (
            self._stand_in.own(values),
            weights * self._stand_in.weights(values) / self._mean_weight,
        )
        rows = np.column_stack([own[name] for name in self.names])
        return Samples(rows, size * scale * np.cos(misses) - power * scale**2 / 2, weights)

    def own(
        self, points: Points, placed: Extrinsics, turns: Vector, distances: Vector, rng: np.random.Generator
    ) -> Columns:
        """Return the user's parameters. ``turns`` is 2φ, in rad."""
        return self._stand_in.own(self._values(points, placed, turns, distances, rng)[0])

    def _values(
        self, points: Points, placed: Extrinsics, turns: Vector, distances: Vector, rng: np.random.Generator
    ) -> tuple[Columns, Vector]:
        values, weights = self._extrinsic.values(placed, turns, rng)
        if self._integral is not None:
            values["luminosity_distance"] = distances
        return {**self._intrinsic.values(points), **values}, weights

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
