"""Independent priors that the sampler can draw from, in place of the user's, and the weights that undo that.

Source-frame masses tie the waveform to the distance, and so may a constraint. The sampler then draws
detector-frame masses from a box and a luminosity distance, and leaves such constraints for the weights.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.core.prior import Constraint, DeltaFunction, Interped, PriorDict, Uniform
from scipy.interpolate import CubicSpline

from .._errors import CannotSample
from .._posterior.weights import Vector
from .constraints import Constraints
from .extrinsic_prior import Columns, Parameter
from .priors import UnitCube, copy_of, is_given, leaving_no_trace
from .redshift import log_spline

_DISTANCE = "luminosity_distance"
_NODES = 500  # of a prior on luminosity distance that stands for another, in quantiles and again in range
_PROBES = 8  # points at which each constrained quantity is tested for what it depends on


@dataclass(frozen=True)
class _Renaming:
    """From the stand-in's parameters to the user's."""

    masses: dict[str, Parameter]  # those in the source frame, by their names in the detector's
    distance: Parameter
    to_redshift: CubicSpline
    to_distance: CubicSpline  # from the luminosity distance to the user's. Both splines are in logarithms.
    conversion: Callable[[dict], Mapping[str, Any]]  # of the user's priors
    derived: frozenset[str]  # all that it returns

    def own(self, sample: Mapping[str, Any]) -> dict[str, Any]:
        """Return the user's parameters, with the redshift and the luminosity distance."""
        own, logs = dict(sample), np.log(sample[_DISTANCE])
        if self.distance.name != _DISTANCE:
            own[self.distance.name] = np.exp(self.to_distance(logs))[()]
        own["redshift"] = np.exp(self.to_redshift(logs))[()]
        own.update({one.name: own.pop(key) / (1 + own["redshift"]) for key, one in self.masses.items()})
        return own

    def density(self, sample: Columns) -> Vector:
        """Return the user's density of the masses and the luminosity distance."""
        own, distance = self.own(sample), sample[_DISTANCE]
        value = own[self.distance.name]
        density = self.distance.density(value) * value / distance * self.to_distance(np.log(distance), 1)
        for one in self.masses.values():
            density = density * one.density(own[one.name]) / (1 + own["redshift"])
        return density

    def __call__(self, sample: dict[str, Any]) -> dict[str, Any]:
        """Serve as the stand-in's conversion. Handing on both spares the user's up to 3 ms a point."""
        own, unused = self.own(sample), {"redshift", _DISTANCE} - self.derived
        return {**sample, **self.conversion({key: own[key] for key in own if key not in unused})}


def source_frame_masses(priors: Mapping[str, Any]) -> list[str]:
    return [key for key in priors if key.endswith("_source") and is_given(priors, key)]


class StandIn:
    def __init__(self, priors: PriorDict, extrinsic: list[Parameter]) -> None:
        """``extrinsic`` holds the priors on sky, orientation, phase and time."""
        self.priors = copy_of(priors)
        self._renaming: _Renaming | None = None
        self.distance = distance = Parameter.among(priors, _DISTANCE, "redshift", "comoving_distance")
        names = source_frame_masses(priors)
        if not distance.free and (names or distance.name != _DISTANCE):
            for name in {_DISTANCE, "redshift"} - set(priors):
                value = np.exp(log_spline(distance.name, name)(np.log(distance.low)))
                self.priors[name] = DeltaFunction(float(value))
        elif names or distance.name != _DISTANCE:
            self._rename(priors, [Parameter.among(priors, name) for name in names])
        self.distance = Parameter.among(self.priors, _DISTANCE)

        late = self._tied_constraints([*extrinsic, self.distance])
        self._constraints = Constraints(self.priors) if late else None
        self.priors = copy_of(self.priors)
        for key in late:
            del self.priors[key]

    @property
    def weighted(self) -> bool:
        return self._renaming is not None or self._constraints is not None

    def own(self, sample: Columns) -> Columns:
        """Return the free parameters under the user's names."""
        if self._renaming is None:
            return sample
        own, unused = self._renaming.own(sample), {"redshift", _DISTANCE} - {self._renaming.distance.name}
        return {key: own[key] for key in own if key not in unused}

    def weights(self, sample: Columns) -> Vector:
        """Return the user's density over the stand-in's, up to a constant."""
        weights = np.ones(len(next(iter(sample.values()))))
        if self._renaming is not None:
            ours = self.distance.density(sample[_DISTANCE])
            weights = self._renaming.density(sample) / np.where(ours > 0, ours, np.inf)
        if self._constraints is not None:
            weights[weights > 0] *= self._constraints({key: sample[key][weights > 0] for key in sample})
        return weights

    def _rename(self, priors: PriorDict, masses: list[Parameter]) -> None:
        distance = self.distance
        if not all(one.free for one in masses):
            raise CannotSample("a source-frame mass is fixed, and the distance is not")
        if sum(is_given(priors, name) for name in (_DISTANCE, "redshift", "comoving_distance")) > 1:
            raise CannotSample("the priors give the distance in two ways")
        by_name = {one.name.removesuffix("_source"): one for one in masses}
        splines = log_spline(_DISTANCE, "redshift"), log_spline(_DISTANCE, distance.name)
        convert = copy_of(priors).conversion_function
        derived = frozenset({distance.name, *convert(_some_points(priors)[0])})
        self._renaming = _Renaming(by_name, distance, *splines, convert, derived)
        self.priors.conversion_function = self._renaming

        def within(key: str, values: np.ndarray) -> np.ndarray:
            """Apply any constraint on ``key``, whose place a new prior takes."""
            if key in priors and key in derived:
                values = np.clip(values, priors[key].minimum, priors[key].maximum)
            if not np.ptp(values):
                raise CannotSample(f"the constraint on {key} allows none of the priors")
            return values

        ends = np.maximum([distance.low, distance.high], 1e-6 * distance.high)
        if distance.name != _DISTANCE:
            spline = log_spline(distance.name, _DISTANCE)
            ends = np.exp(splines[1](np.log(within(_DISTANCE, np.exp(spline(np.log(ends)))))))
            quantiles = distance.prior.rescale((np.arange(_NODES) + 0.5) / _NODES)
            values = np.unique(np.r_[np.linspace(ends[0], ends[1], _NODES), quantiles].clip(*ends))
            nodes = np.exp(spline(np.log(values)))
            inside = values.clip(ends[0] * (1 + 1e-8), ends[1] * (1 - 1e-8))  # the splines round the ends
            density = distance.density(inside) * values / nodes / spline(np.log(values), 1)
            del self.priors[distance.name]
            self.priors[_DISTANCE] = Interped(nodes, density, name=_DISTANCE)
        stretches = 1 + np.exp(log_spline(distance.name, "redshift")(np.log(ends)))
        for key, one in by_name.items():
            del self.priors[one.name]
            self.priors[key] = Uniform(*within(key, stretches * [one.low, one.high]), name=key)

    def _tied_constraints(self, extrinsic: list[Parameter]) -> list[str]:
        """Return the constraints on quantities that change with an extrinsic parameter."""
        keys = [key for key, prior in self.priors.items() if isinstance(prior, Constraint)]
        tied: set[str] = set()
        rng, convert = np.random.default_rng(0), self.priors.conversion_function
        for first in _some_points(self.priors) if keys else ():
            moved = {one.name: float(one.draw(1, rng)[0]) for one in extrinsic}
            before, after = convert(dict(first)), convert({**first, **moved})
            tied.update(
                key for key in keys if key in before and not np.isclose(before[key], after[key], 1e-9, 0)
            )
        return sorted(tied)


def _some_points(priors: PriorDict) -> list[dict[str, float]]:
    with leaving_no_trace():
        cube = UnitCube(priors)
        values = cube.values(cube.draws(_PROBES, 0))
    return [{key: float(column[row]) for key, column in values.items()} for row in range(_PROBES)]
