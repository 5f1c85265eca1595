"""The part of bilby's priors that changes a waveform, as the sampler takes it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, JointPrior, PriorDict

from .._errors import CannotSample
from .._evaluator.template import Template
from .._kernel.call import Extrinsic
from .._posterior.mixture import Points
from .._posterior.weights import Vector
from .._waveforms.protocol import Source
from .constraints import Constraints
from .extrinsic_prior import Columns
from .prior_mass import total_mass
from .priors import UnitCube

# The share of the prior that its constraints allow is counted until this many draws pass, which gives
# ln Z to 0.01, or until the second number have been tried.
PASSED, MOST_TRIED = 10_000, 4_000_000
_CONDITIONS = 8  # draws at which a conditional prior is checked


class IntrinsicPrior:
    """A parameter's coordinate is its value or, in a joint prior, its place in the unit cube.

    A tilted spin has χ_z and √χ_⊥ instead. The phase is nearly linear in the first, and the root keeps the
    prior's density from diverging too fast at zero spin.
    """

    def __init__(
        self,
        priors: PriorDict,
        keys: Sequence[str],
        others: Mapping[str, float],
        source: Callable[[Mapping[str, Any]], Source],
        reference: Mapping[str, float],
        placed: Extrinsic,
    ) -> None:
        """``others`` has the other free parameters at any allowed value, and ``reference`` a template's."""
        self.keys, self.size = list(keys), len(keys)
        self._others, self._reference = dict(others), dict(reference)
        self._source, self._placed, self._constraints = source, placed, Constraints(priors)
        self._own = {key: _described(priors[key], key, keys) for key in keys}
        self._joint = [n for n, key in enumerate(keys) if isinstance(priors[key], JointPrior)]
        self._spins = _tilted_spins(self._own, self._with_densities)
        self._angles = [key for key in keys if _is_angle(priors[key], key)]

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
        for size, tilt in self._spins:
            along, across = values[size], values[tilt] ** 2
            angle = np.arctan2(across, along)
            values.update({size: np.hypot(along, across), tilt: np.cos(angle) if "cos" in tilt else angle})
        if self._joint and len(points):
            values.update(self._cubes[1].values(columns[:, self._joint].clip(1e-12, 1 - 1e-12)))
        return values

    def angles(self, points: Points) -> Points:
        values = self.values(points)
        return np.reshape([values[key] for key in self._angles], (len(self._angles), len(points))).T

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
        values, columns = self.values(points), self._centre + self._scale * points
        units = columns[:, self._joint]
        density = (np.abs(units - 0.5) < 0.5).all(axis=1) * self._scale.prod() / self._mass
        with np.errstate(all="ignore"):
            for size, tilt in self._spins:  # the Jacobian
                root = columns[:, self.keys.index(tilt)].clip(0)
                density = density * 2 * root / values[size] * (root**2 / values[size] if "cos" in tilt else 1)
            for key in self._with_densities if len(points) else ():
                prior = self._own[key]
                density = density * prior.prob(values[key], **{name: values[name] for name in _needs(prior)})
        return np.nan_to_num(density, posinf=0.0).clip(0)

    def allows(self, points: Points, others: Columns | None = None) -> np.ndarray:
        """Apply the constraints, with ``others`` in place of the usual extrinsic values."""
        others = others or {key: np.full(len(points), value) for key, value in self._others.items()}
        return self._constraints({**self.values(points), **others})

    def templates(
        self, points: Points, phase: float | None = 0.0, cosine: float | None = 1.0
    ) -> list[Template]:
        values, angles = self.values(points), {} if phase is None else {"phase": phase}
        if cosine is not None:
            name = "cos_theta_jn" if "cos_theta_jn" in self._reference else "theta_jn"
            angles[name] = cosine if "cos" in name else math.acos(cosine)
        rows: list[dict[str, Any]] = [
            {**self._reference, **dict(zip(values, row, strict=True)), **angles}
            for row in np.transpose(list(values.values())).tolist()
        ]
        return [Template(self._source(row), self._placed, ()) for row in rows]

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
        points = self.from_cube(rng.uniform(size=(count, self.size)))
        return points[self.allows(points)]

    def from_cube(self, units: Points) -> Points:
        """Return the points at these quantiles of the priors, before any constraint."""
        values = self._cubes[0].values(units)
        for size, tilt in self._spins:
            angle, own = np.arccos(values[tilt]) if "cos" in tilt else values[tilt], values[size]
            values = {**values, size: own * np.cos(angle), tilt: np.sqrt(own * np.sin(angle))}
        columns = np.column_stack([values[key] for key in self.keys])
        if not np.isfinite(columns).all():
            raise CannotSample("a prior's rescale fails, or gives no number")
        columns[:, self._joint] = units[:, self._joint]
        return (columns - self._centre) / self._scale


def _tilted_spins(priors: Mapping[str, Any], keys: Sequence[str]) -> list[tuple[str, str]]:
    """Return the names of each spin's size and tilt, where both are free and cover no direction twice."""
    return [
        (size, tilt)
        for n in (1, 2)
        for size, tilt, low, high in ((f"a_{n}", f"tilt_{n}", 0, math.pi), (f"a_{n}", f"cos_tilt_{n}", -1, 1))
        if size in keys and tilt in keys
        if priors[size].minimum >= 0 and low <= priors[tilt].minimum and priors[tilt].maximum <= high
    ]


def _is_angle(prior: Any, key: str) -> bool:
    whole_turn = math.isclose(prior.maximum - prior.minimum, math.tau, rel_tol=1e-2)
    return key in ("phase", "phi_12", "phi_jl", "phi_1", "phi_2") or (
        prior.boundary == "periodic" and whole_turn
    )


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
