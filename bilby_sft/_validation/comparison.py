"""A likelihood and its direct sum at the same points."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._bilby import checks
from .._bilby.analysis import Analysis
from .._bilby.post_processing import curve_log_likelihoods
from .._bilby.private import Parameters
from .._evaluator.evaluator import Evaluator
from .._evaluator.template import Template
from .._threads import one_thread
from .._xla.pairs import Pair
from ..likelihood import SFTLikelihood, on_full_grid, route_of, template_of


class Comparison(Protocol):
    """Two ways to the same log likelihood ratio."""

    name: str  # of the direct one

    def fast(self, likelihood: SFTLikelihood, point: Parameters) -> float:
        """Return it from the SFTs of a likelihood that differs at most in its accuracy."""

    def direct(self, point: Parameters) -> float:
        """Return it from a sum over every sample."""


def comparison_for(likelihood: SFTLikelihood) -> Comparison:
    """Return bilby's own likelihood where that can do the analysis, and our direct sum elsewhere."""
    analysis = route_of(likelihood).serving
    if analysis is None:
        return _WithBilby(likelihood)
    analysis.evaluator.direct.check_memory()
    timed = likelihood.time_marginalization
    # bilby would hold an array of all curves by all frequencies, and by all times too.
    curves = likelihood.calibration_marginalization and (timed or analysis.has_coarse_curves)
    if checks.has_full_grid(likelihood.interferometers, timed) and not curves:
        return _WithBilby(likelihood)
    return _WithDirectSum(likelihood, analysis)


class _WithBilby:
    name = "bilby's likelihood"

    def __init__(self, likelihood: SFTLikelihood) -> None:
        self._standard = on_full_grid(likelihood)

    def fast(self, likelihood: SFTLikelihood, point: Parameters) -> float:
        return likelihood.log_likelihood_ratio(dict(point))

    def direct(self, point: Parameters) -> float:
        return self._standard.log_likelihood_ratio(dict(point))


class _WithDirectSum:
    """Where time or calibration is marginalised, it compares the largest term of that sum."""

    name = "the direct sum"

    def __init__(self, likelihood: SFTLikelihood, analysis: Analysis) -> None:
        self._likelihood, self._evaluator = likelihood, analysis.evaluator

    def fast(self, likelihood: SFTLikelihood, point: Parameters) -> float:
        analysis = route_of(likelihood).serving
        assert analysis is not None
        template, curve, index, _ = self._largest_term(point)
        return float(_terms(analysis.evaluator, template, curve)[1][index])

    def direct(self, point: Parameters) -> float:
        template, curve, _, merger = self._largest_term(point)
        at = template.extrinsic._replace(time=merger)
        totals = self._evaluator.direct.totals(template._replace(extrinsic=at), curve)
        assert totals is not None  # the same waveform has just been made
        overlap, power = np.array(totals[0]), np.array(totals[1])
        marginalisation = self._evaluator.kernel.marginalisation
        return float(marginalisation.from_products(Pair(overlap.real, overlap.imag), power, at.distance))

    def _largest_term(self, point: Parameters) -> tuple[Template, int | None, int, float]:
        """Return the template, its likeliest calibration curve, and the likeliest time after its index."""
        likelihood, evaluator = self._likelihood, self._evaluator
        template, curve = template_of(likelihood, point, True), None
        if likelihood.calibration_marginalization:
            curve = int(np.argmax(curve_log_likelihoods(evaluator, template)))
        times, values = _terms(evaluator, template, curve)
        if likelihood.time_marginalization:
            allowed = likelihood.priors["geocent_time"].prob(evaluator.request.origin + times) > 0
            values = np.where(allowed, values, -np.inf)
        index = int(np.argmax(values))
        return template, curve, index, float(times[index])


def _terms(evaluator: Evaluator, template: Template, curve: int | None) -> tuple[np.ndarray, ...]:
    """Return the merger times that the likelihood sums over, and its lnL at each, for one calibration."""
    integrands, at = evaluator.integrands(template, curve), template.extrinsic
    with one_thread():
        if evaluator.request.times is not None:
            return evaluator.fine_times(integrands, at)
        value = evaluator.kernel.marginalisation.from_products(*integrands.totals(), at.distance)
    return np.array([at.time]), np.atleast_1d(value)
