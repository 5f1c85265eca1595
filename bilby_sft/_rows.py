"""The likelihood's own values at the sampler's rows, and bilby's post-processing served from them.

bilby's conversion functions make each row's waveform up to five times, and solve for each row's redshift in
3 ms. That would take as long as the sampling. So while a result's posterior is first made, four of bilby's
functions are replaced by ones that fill in whole columns. Each hands anything else back to bilby.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.gw import conversion
from jaxtyping import Complex, Float

from ._bilby import post_processing
from ._bilby.analysis import Analysis
from ._bilby.extrinsic_prior import Columns
from ._bilby.redshift import redshift_at
from .likelihood import SFTLikelihood, template_of

_CHECKED = [0, -1]  # rows at which the likelihood's own methods must agree with the columns


class Values(NamedTuple):
    log_likelihood: Float[np.ndarray, "row"]  # the ratio, with the likelihood's marginalisations
    by_detector: Float[np.ndarray, "row detector"]  # likewise
    overlaps: Complex[np.ndarray, "row detector"]  # with the marginalised parameters at their own values
    powers: Float[np.ndarray, "row detector"]


@dataclass(frozen=True)
class Rows:
    likelihood: SFTLikelihood
    analysis: Analysis
    names: list[str]
    fixed: dict[str, float]  # with the values at which bilby holds marginalised parameters


def values_at(rows: Rows, table: Float[np.ndarray, "row name"], seed: int) -> Values:
    likelihood, analysis = rows.likelihood, rows.analysis
    evaluator, held, found = analysis.evaluator, analysis.templates.held, []
    for numbers in table.tolist():
        whole = {**rows.fixed, **dict(zip(rows.names, numbers, strict=True))}
        sampled = {**whole, **{key: rows.fixed[key] for key in held}}
        template = template_of(likelihood, sampled, True, analysis=analysis)
        value, integrands = evaluator.remembered(template)
        own = post_processing.detector_log_likelihoods(evaluator, template)
        if likelihood.marginalized_parameters:
            template = template_of(likelihood, whole, False, analysis=analysis) if held else template
            integrands = evaluator.integrands(template, post_processing.curve_in(whole))
        found.append((value, own, *post_processing.by_detector(integrands)))
    return Values._make(map(np.array, zip(*found, strict=True)))


class InColumns:
    """Takes the place of one result's ``samples_to_posterior``, for one call."""

    def __init__(self, result: Result, likelihood: SFTLikelihood, columns: Columns, values: Values) -> None:
        self._result, self._likelihood, self._columns, self._values = result, likelihood, columns, values
        self._agreed = False

    def __reduce__(self) -> tuple:
        return getattr, (self._result, "samples_to_posterior")  # a pickled result gets bilby's method

    def __call__(self, *arguments: Any, **settings: Any) -> None:
        del self._result.samples_to_posterior
        with (
            _replaced("compute_per_detector_log_likelihoods", self._detectors),
            _replaced("generate_posterior_samples_from_marginalized_likelihood", self._marginalised),
            _replaced("compute_snrs", self._snrs),
            _replaced("luminosity_distance_to_redshift", _redshifts),
        ):
            self._result.samples_to_posterior(*arguments, **settings)

    def _holds(self, samples: Any, likelihood: Any, keys: list[str]) -> bool:
        if likelihood is not self._likelihood or not isinstance(samples, pd.DataFrame):
            return False
        return all(key in samples and np.array_equal(samples[key], self._columns[key]) for key in keys)

    def _detectors(self, samples: Any, likelihood: Any, *arguments: Any, **settings: Any) -> Any:
        self._agreed = False
        if not self._holds(samples, likelihood, self._result.search_parameter_keys):
            return NotImplemented
        names = [f"{ifo.name}_log_likelihood" for ifo in likelihood.interferometers]
        for row in _CHECKED:
            own = likelihood.compute_per_detector_log_likelihood(dict(samples.iloc[row]))
            if not _close([own[name] for name in names], self._values.by_detector[row]):
                return NotImplemented
        samples[names], self._agreed = self._values.by_detector, True
        return samples

    def _marginalised(self, samples: Any, likelihood: Any, *arguments: Any, **settings: Any) -> Any:
        if not (self._agreed and self._holds(samples, likelihood, self._result.search_parameter_keys)):
            return NotImplemented
        for key in likelihood.marginalized_parameters:
            samples[key] = self._columns[key]
        if likelihood.calibration_marginalization:  # bilby gives the curve's number alone
            for draws in likelihood.calibration_parameter_draws.values():
                for key in {} if draws is None else pd.DataFrame(draws).keys().intersection(samples.keys()):
                    samples[key] = np.asarray(draws[key])[self._columns["recalib_index"].astype(int)]
        return samples

    def _snrs(self, sample: Any, likelihood: Any, *arguments: Any, **settings: Any) -> Any:
        if not self._holds(sample, likelihood, list(self._columns)):
            return NotImplemented
        optimal = np.sqrt(self._values.powers)
        with np.errstate(invalid="ignore"):
            matched = self._values.overlaps / optimal
        for row in _CHECKED:
            own = dict(sample.iloc[row])
            signal = likelihood.waveform_generator.frequency_domain_strain(dict(own))
            snrs = [likelihood.calculate_snrs(signal, ifo, False, own) for ifo in likelihood.interferometers]
            if not _close([one.complex_matched_filter_snr for one in snrs], matched[row]):
                return NotImplemented
        for n, ifo in enumerate(likelihood.interferometers):
            sample[f"{ifo.name}_matched_filter_snr"] = matched[:, n]
            sample[f"{ifo.name}_optimal_snr"] = optimal[:, n]
        return None


def _close(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-6))


def _redshifts(distance: Any, cosmology: Any = None) -> Any:
    if cosmology is not None or np.ndim(distance) != 1 or not np.all((distance > 1e-6) & (distance < 1e6)):
        return NotImplemented
    return redshift_at(np.asarray(distance))


@contextlib.contextmanager
def _replaced(name: str, quick: Callable[..., Any]) -> Iterator[None]:
    """Try ``quick`` before one of bilby's conversions, which is called if that returns NotImplemented."""
    original = getattr(conversion, name)

    def either(*arguments: Any, **settings: Any) -> Any:
        value = quick(*arguments, **settings)
        return original(*arguments, **settings) if value is NotImplemented else value

    setattr(conversion, name, either)
    try:
        yield
    finally:
        setattr(conversion, name, original)
