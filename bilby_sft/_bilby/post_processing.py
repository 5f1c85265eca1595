"""What bilby's post-processing asks of a likelihood, from an evaluator and with no full-grid waveform."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from bilby.core.prior import Interped, Prior
from jaxtyping import Complex, Float

from .._evaluator.evaluator import Evaluator
from .._evaluator.template import Template
from .._marginalise.protocol import Integrands
from .._threads import one_thread


def curve_in(parameters: Mapping[str, Any]) -> int | None:
    """Return the marginalised calibration curve that has been recovered, if one has."""
    return int(parameters["recalib_index"]) if "recalib_index" in parameters else None


def detector_products(
    evaluator: Evaluator, template: Template, curve: int | None
) -> tuple[Complex[np.ndarray, "detector"], Float[np.ndarray, "detector"]]:
    """Return each detector's ⟨d|h⟩, conjugated as in bilby, and its ⟨h|h⟩."""
    # The source holds its own distance. With this one fixed, the last integrands serve a new distance too.
    template = template._replace(extrinsic=template.extrinsic._replace(distance=1.0))
    return by_detector(evaluator.integrands(template, curve))


def by_detector(
    integrands: Integrands,
) -> tuple[Complex[np.ndarray, "detector"], Float[np.ndarray, "detector"]]:
    overlaps = integrands.data.sum(1)
    return overlaps.real - 1j * overlaps.imag, np.maximum(integrands.powers(), 0.0)


def detector_log_likelihoods(evaluator: Evaluator, template: Template) -> list[float]:
    """Return each detector's lnL, marginalised as the network's is."""
    integrands, at = evaluator.integrands(template), template.extrinsic
    data, power, hidden = integrands
    if not evaluator.kernel.marginalisation.sums:
        powers = integrands.powers()
        return evaluator.kernel.marginalisation.from_products(data.sum(1), powers, at.distance).tolist()
    with one_thread():
        return [
            float(
                evaluator.kernel.marginalisation(
                    Integrands(data * alone, power * alone, None if hidden is None else hidden * alone[:, 0]),
                    at.distance,
                    at.jitter,
                )
            )
            for alone in np.eye(len(data.real))[:, :, None]
        ]


def curve_log_likelihoods(evaluator: Evaluator, template: Template) -> Float[np.ndarray, "curve"]:
    """Return lnL for each marginalised calibration curve. Their sum is the outermost."""
    integrands, at = evaluator.integrands(template), template.extrinsic
    with one_thread():
        return evaluator.kernel.marginalisation(integrands, at.distance, at.jitter, keep=1)


def draw_time(evaluator: Evaluator, template: Template, curve: int | None, prior: Prior) -> float:
    """Draw a GPS merger time from its posterior."""
    with one_thread():
        times, log_likelihood = evaluator.fine_times(
            evaluator.integrands(template, curve), template.extrinsic
        )
    times = times + evaluator.request.origin
    density = prior.prob(times)
    times, log_likelihood, density = (values[density > 0] for values in (times, log_likelihood, density))
    log_density = np.log(density) + log_likelihood
    density = np.exp(log_density - log_density.max())
    # As bilby does, keep what is within a thousandth of the peak, and at least three points.
    kept = density > 1e-3
    if kept.sum() < 3:
        kept = np.convolve(kept, np.ones(3), "same") > 0
    return Interped(times[kept], density[kept]).sample()
