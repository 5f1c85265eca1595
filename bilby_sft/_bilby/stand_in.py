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

    def own(self, sample: Mapping[str, Any]) -> dict[str, Any]:
        """Return the user's parameters and the redshift, which spares bilby's conversions 3 ms a point."""
        own, logs = dict(sample), np.log(sample[_DISTANCE])
        if self.distance.name != _DISTANCE:
            own[self.distance.name] = np.exp(self.to_distance(np.log(own.pop(_DISTANCE))))[()]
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
        """Serve as the stand-in's conversion."""
        return {**sample, **self.conversion(self.own(sample))}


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
        own = self._renaming.own(sample)
        return {key: own[key] for key in own if key != "redshift" or key == self._renaming.distance.name}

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
        self._renaming = _Renaming(by_name, distance, *splines, copy_of(priors).conversion_function)
        self.priors.conversion_function = self._renaming

        ends = np.maximum([distance.low, distance.high], 1e-6 * distance.high)
        if distance.name != _DISTANCE:
            quantiles = distance.prior.rescale((np.arange(_NODES) + 0.5) / _NODES)
            values = np.unique(np.r_[np.linspace(ends[0], ends[1], _NODES), quantiles].clip(*ends))
            spline = log_spline(distance.name, _DISTANCE)
            nodes = np.exp(spline(np.log(values)))
            density = distance.density(values) * values / nodes / spline(np.log(values), 1)
            del self.priors[distance.name]
            self.priors[_DISTANCE] = Interped(nodes, density, name=_DISTANCE)
        stretches = 1 + np.exp(log_spline(distance.name, "redshift")(np.log(ends)))
        for key, one in by_name.items():
            # The box takes the place of any constraint with its name.
            limits = (priors[key].minimum, priors[key].maximum) if key in priors else (0.0, np.inf)
            del self.priors[one.name]
            self.priors[key] = Uniform(*np.clip(stretches * [one.low, one.high], *limits), name=key)

    def _tied_constraints(self, extrinsic: list[Parameter]) -> list[str]:
        """Return the constraints on quantities that change with an extrinsic parameter."""
        keys = [key for key, prior in self.priors.items() if isinstance(prior, Constraint)]
        tied: set[str] = set()
        rng, convert = np.random.default_rng(0), self.priors.conversion_function
        with leaving_no_trace():
            cube = UnitCube(self.priors)
            values = cube.values(cube.draws(_PROBES, 0))
            for row in range(_PROBES if keys else 0):
                first = {key: float(column[row]) for key, column in values.items()}
                moved = {one.name: float(one.draw(1, rng)[0]) for one in extrinsic}
                before, after = convert(dict(first)), convert({**first, **moved})
                tied.update(
                    key for key in keys if key in before and not np.isclose(before[key], after[key], 1e-9, 0)
                )
        return sorted(tied)
