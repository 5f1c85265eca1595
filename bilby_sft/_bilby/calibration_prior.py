"""bilby's priors on calibration, as the sampler takes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from bilby.core.prior import Gaussian
from jaxtyping import Float
from scipy.special import ndtr

from .._detectors.calibration import SplineCalibration
from .._errors import CannotSample
from .._planning.request import Request
from .._posterior.calibration import Calibration, ListedCurves, Spline, Splines
from .extrinsic_prior import Parameter

_FURTHEST = 7.0  # standard deviations, beyond which the normal distribution rounds to one


def calibration_of(
    request: Request, priors: Mapping[str, Any], frequencies: Float[np.ndarray, "bin"]
) -> Calibration | None:
    """Return None if no detector has calibration errors."""
    models = [
        one.calibration and one.calibration.on(frequencies, len(frequencies)) for one in request.detectors
    ]
    if request.curves is not None and not any(models):
        return Calibration(ListedCurves(list(request.curves.curves.values()), frequencies), frequencies)
    if not any(models):
        return None
    splines: list[Spline | None] = []
    for model in models:
        if request.curves is not None or not isinstance(model, SplineCalibration | None):
            raise CannotSample("a detector's calibration curve is sampled from a list")
        own = [_parameter(priors, name) for name in model.names] if model else []
        splines.append(Spline(model.basis, _Values(own)) if model else None)
    names = [name for model in models if model for name in model.names]
    if len(set(names)) < len(names):
        raise CannotSample("two detectors share their calibration parameters")
    return Calibration(Splines(splines, names, len(frequencies)), frequencies)


def _parameter(priors: Mapping[str, Any], name: str) -> Any:
    """Return the prior, which `Parameter` checks unless it is bilby's plain Gaussian."""
    return priors[name] if type(priors.get(name)) is Gaussian else Parameter.among(priors, name).prior


class _Values:
    """Turns standard normal variables into a spline's parameters."""

    def __init__(self, priors: list[Any]) -> None:
        self._others = {n: prior for n, prior in enumerate(priors) if type(prior) is not Gaussian}
        self._means, self._scales = np.transpose(
            [(0.0, 0.0) if n in self._others else (prior.mu, prior.sigma) for n, prior in enumerate(priors)]
        )

    def __call__(self, normal: Float[np.ndarray, "point 2 node"]) -> Float[np.ndarray, "point 2 node"]:
        flat = normal.reshape(len(normal), -1)
        values = self._means + self._scales * flat
        for n, prior in self._others.items():
            values[:, n] = prior.rescale(ndtr(flat[:, n].clip(-_FURTHEST, _FURTHEST)))
        return values.reshape(normal.shape)
