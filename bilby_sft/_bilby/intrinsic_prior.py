"""The part of bilby's priors that changes a waveform, as the sampler takes it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, JointPrior, PriorDict
from bilby.gw import WaveformGenerator

from .._errors import CannotSample
from .._evaluator.template import Template
from .._kernel.call import Extrinsic
from .._posterior.mixture import Points
from .._posterior.weights import Vector
from .constraints import Constraints
from .extrinsic_prior import Columns
from .generator import source_of
from .prior_mass import total_mass
from .priors import UnitCube

# The share of the prior that its constraints allow is counted until this many draws pass, which gives
# ln Z to 0.01, or until the second number have been tried.
PASSED, MOST_TRIED = 10_000, 4_000_000
_CONDITIONS = 8  # draws at which a conditional prior is checked


class IntrinsicPrior:
    """A parameter's coordinate is its value or, in a joint prior, its place in the unit cube."""

    def __init__(
        self,
        priors: PriorDict,
        keys: Sequence[str],
        others: Mapping[str, float],
        generator: WaveformGenerator,
        reference: Mapping[str, float],
        placed: Extrinsic,
    ) -> None:
        """``others`` has the other free parameters at any allowed value, and ``reference`` a template's."""
        self.keys, self.size = list(keys), len(keys)
        self._others, self._reference = dict(others), dict(reference)
        self._generator, self._placed, self._constraints = generator, placed, Constraints(priors)
        self._own = {key: _described(priors[key], key, keys) for key in keys}
        self._joint = [n for n, key in enumerate(keys) if isinstance(priors[key], JointPrior)]

        self._centre, self._scale, self._allowed = np.zeros(self.size), np.ones(self.size), 1.0
        rng, passed, tried = np.random.default_rng(0), np.zeros((0, self.size)), 0
        while len(passed) < PASSED and tried < MOST_TRIED:
            passed, tried = np.vstack([passed, self._attempt(PASSED, rng)]), tried + PASSED
        if len(passed) < PASSED / 10:
            raise CannotSample(f"the constraints allow only {len(passed) / tried:.1g} of the priors")
        draws = self.values(passed[:_CONDITIONS])
        self._mass = math.prod(self._mass_of(key, draws) for key in self._with_densities)
        self._centre, self._scale, self._allowed = passed.mean(0), passed.std(0), len(passed) / tried

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_cubes"}

    @functools.cached_property
    def _cubes(self) -> tuple[UnitCube, UnitCube]:
        """All the priors, and the joint ones alone."""
        joint = {self.keys[n]: self._own[self.keys[n]] for n in self._joint}
        return UnitCube(ConditionalPriorDict(self._own), cut_tails=False), UnitCube(joint, cut_tails=False)

    @property
    def _with_densities(self) -> list[str]:
        return [key for n, key in enumerate(self.keys) if n not in self._joint]

    def values(self, points: Points) -> Columns:
        columns = self._centre + self._scale * points
        values = dict(zip(self.keys, columns.T, strict=True))
        if self._joint and len(points):
            values.update(self._cubes[1].values(columns[:, self._joint].clip(1e-12, 1 - 1e-12)))
        return values

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        points = np.zeros((0, self.size))
        while len(points) < count:
            points = np.vstack([points, self._attempt(round((count - len(points)) / self._allowed) + 8, rng)])
        return points[:count]

    def density(self, points: Points) -> Vector:
        density = self.unconstrained_density(points) / self._allowed
        inside = density > 0
        density[inside] *= self.allows(points[inside])
        return density

    def unconstrained_density(self, points: Points) -> Vector:
        values, units = self.values(points), (self._centre + self._scale * points)[:, self._joint]
        density = (np.abs(units - 0.5) < 0.5).all(axis=1) * self._scale.prod() / self._mass
        with np.errstate(all="ignore"):
            for key in self._with_densities if len(points) else ():
                prior = self._own[key]
                density = density * prior.prob(values[key], **{name: values[name] for name in _needs(prior)})
        return np.nan_to_num(density, posinf=0.0).clip(0)

    def allows(self, points: Points, others: Columns | None = None) -> np.ndarray:
        """Apply the constraints, with ``others`` in place of the usual extrinsic values."""
        others = others or {key: np.full(len(points), value) for key, value in self._others.items()}
        return self._constraints({**self.values(points), **others})

    def templates(self, points: Points) -> list[Template]:
        values = self.values(points)
        rows: list[dict[str, Any]] = [
            {**self._reference, **dict(zip(values, row, strict=True))}
            for row in np.transpose(list(values.values())).tolist()
        ]
        return [Template(source_of(self._generator, row), self._placed, ()) for row in rows]

    def _mass_of(self, key: str, draws: Columns) -> float:
        prior = self._own[key]
        masses = [
            total_mass(prior, key, **{name: draws[name][row] for name in _needs(prior)})
            for row in range(_CONDITIONS if _needs(prior) else 1)
        ]
        if np.ptp(masses) > 0.01 * masses[0]:
            raise CannotSample(f"the conditional prior on {key} is not normalised")
        return float(np.mean(masses))

    def _attempt(self, count: int, rng: np.random.Generator) -> Points:
        units = rng.uniform(size=(count, self.size))
        values = self._cubes[0].values(units)
        columns = np.column_stack([values[key] for key in self.keys])
        if not np.isfinite(columns).all():
            raise CannotSample("a prior's rescale fails, or gives no number")
        columns[:, self._joint] = units[:, self._joint]
        points = (columns - self._centre) / self._scale
        return points[self.allows(points)]


def _needs(prior: Any) -> Sequence[str]:
    return getattr(prior, "required_variables", ())


def _described(prior: Any, key: str, keys: Sequence[str]) -> Any:
    """Return a copy of a prior whose rescale is one to one, or raise if it reaches beyond ``keys``."""
    joint = isinstance(prior, JointPrior)
    if set(prior.dist.names if joint else _needs(prior)) - set(keys):
        raise CannotSample(
            f"the prior on {key} involves a parameter that is extrinsic or in the source frame"
        )
    if joint:
        if getattr(prior.dist, "nmodes", 1) > 1:
            raise CannotSample(f"the prior on {key} is a mixture, whose rescale picks a mode at random")
        return prior
    prior = copy.deepcopy(prior)
    if getattr(prior, "equal_mass", False):  # this folds the unit interval, and leaves the density as it is
        prior.equal_mass = False
    return prior
