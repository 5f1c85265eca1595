"""The accuracy check that users run on their own analysis."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from bilby.core.prior import Constraint
from bilby.core.result import Result
from bilby.core.utils import logger

from .._bilby import lal_models
from .._bilby.analysis import Analysis
from .._bilby.priors import fixed_values
from .._bilby.private import Parameters, held_parameters, priors_of
from .._progress import progress_bar
from .._waveforms.tails import dropped_tails
from .._waveforms.time_domain import TimeDomainWaveform
from ..likelihood import SFTLikelihood, route_of, template_of, with_accuracy
from .comparison import Comparison, comparison_for
from .report import SPREAD_LIMIT, AccuracyReport

# The settings that are tried, in turn, after a failure.
_FINER = 1e-5, 1e-6, 1e-7
# A result whose own lnL scatters by more than this about the likelihood's came from another analysis.
_FOREIGN = 1.0


def check_accuracy(
    likelihood: SFTLikelihood,
    result: Result | pd.DataFrame,
    n_samples: int = 50,
    filename: str | os.PathLike[str] | None = None,
) -> AccuracyReport:
    """Compare a likelihood with the direct sum over all the data, on samples of its posterior.

    Each sample costs about one call of bilby's standard likelihood, or a few if a detector moves or has gaps.
    If the check fails, finer settings are tried on the same samples, and the report names one that passes.

    Parameters
    ----------
    likelihood: SFTLikelihood
    result: bilby.core.result.Result or pandas.DataFrame
        A run of that likelihood, or its posterior, with or without post-processing.
    n_samples: int, optional
        How many samples to check. They are picked at random, with a fixed seed.
    filename: str, optional
        Where to save the plot. For a result the default is ``{outdir}/{label}_accuracy.png``.

    Returns
    -------
    AccuracyReport
        With ``passed``, ``spread``, ``offset``, ``efficiency``, ``advice`` and ``plot()``. It is also logged.
    """
    if not isinstance(likelihood, SFTLikelihood):
        raise TypeError(
            f"check_accuracy needs an SFTLikelihood, but was given a {type(likelihood).__name__}."
        )
    route_of(likelihood)
    rows = _pick(result, n_samples)
    points = _points(likelihood, rows, priors_of(result) or likelihood.priors)
    _warn_if_foreign(likelihood, rows, points)
    comparison = comparison_for(likelihood)
    progress = progress_bar(points, desc="Direct sums", unit="sample")
    direct = np.array([comparison.direct(point) for point in progress])
    report = _report(likelihood, comparison, points, direct)
    caveat = _caveat(likelihood, points[direct.argmax()], direct.max())
    report = replace(report, advice=f"{_advice(likelihood, comparison, points, report)}\n{caveat}".strip())
    (logger.info if report.passed and not caveat else logger.warning)(str(report))
    if filename is None and isinstance(result, Result):
        filename = Path(result.outdir) / f"{result.label}_accuracy.png"
    if filename is not None:
        try:
            Path(filename).parent.mkdir(parents=True, exist_ok=True)
            report.plot().savefig(filename, dpi=120)
        except OSError as error:  # a result keeps the folder of the machine that made it
            logger.warning(f"The plot was not saved ({error}). The report's plot() makes it again.")
    return report


def _pick(result: Result | pd.DataFrame, count: int) -> pd.DataFrame:
    posterior = result.posterior if isinstance(result, Result) else result
    if not isinstance(posterior, pd.DataFrame):
        raise TypeError(
            f"result must be a bilby Result or a DataFrame of samples, but is a {type(result).__name__}. "
            "Read a file with bilby.read_in_result."
        )
    if min(count, len(posterior)) < 2:
        raise ValueError(
            f"A spread needs two samples or more, but n_samples is {count} and the posterior has "
            f"{len(posterior)}."
        )
    return posterior.sample(min(count, len(posterior)), random_state=0)


def _points(likelihood: SFTLikelihood, rows: pd.DataFrame, priors: Mapping | None) -> list[Parameters]:
    """Return the samples as the sampler gave them: no derived columns, and no recovered parameters."""
    sampled = {key: prior for key, prior in (priors or {}).items() if not isinstance(prior, Constraint)}
    held, fixed = held_parameters(likelihood), {**fixed_values(sampled), "time_jitter": 0.0}
    table = rows.select_dtypes("number").drop(columns="recalib_index", errors="ignore").apply(np.real)
    for key in sorted(sampled.keys() - {*held, *fixed, "recalib_index"}):
        if likelihood.calibration_marginalization and key.startswith("recalib_"):
            continue
        if key not in table:
            raise ValueError(f"The posterior has no column for {key}, which the priors sample.")
        if not np.isfinite(table[key]).all():
            raise ValueError(f"The posterior's {key} is not finite in every sample.")

    def points(columns: Iterable[str]) -> list[Parameters]:
        return [{**fixed, **row, **held} for row in table[list(columns)].to_dict("records")]

    own = points(key for key in table if key in sampled or key.startswith(("recalib_", "time_jitter")))
    try:
        likelihood.log_likelihood_ratio(dict(own[0]))
    except (KeyError, IndexError):  # a likelihood's priors need not name every parameter
        return points(table)
    return own


def _warn_if_foreign(likelihood: SFTLikelihood, rows: pd.DataFrame, points: Sequence[Parameters]) -> None:
    if "log_likelihood" not in rows:
        return
    values = [likelihood.log_likelihood_ratio(dict(point)) for point in points]
    scatter = np.std(np.real(rows["log_likelihood"].to_numpy()) - values)
    if scatter > _FOREIGN:
        logger.warning(
            f"The posterior's own log likelihoods scatter by {scatter:.2g} about this likelihood's, so it "
            "came from other data or settings. The check speaks for this likelihood, and not for that run."
        )


def _report(
    likelihood: SFTLikelihood, comparison: Comparison, points: Sequence[Parameters], direct: np.ndarray
) -> AccuracyReport:
    fast = np.array([comparison.fast(likelihood, point) for point in points])
    return AccuracyReport(direct, fast - direct, comparison.name)


def _advice(
    likelihood: SFTLikelihood, comparison: Comparison, points: Sequence[Parameters], report: AccuracyReport
) -> str:
    route = route_of(likelihood)
    if route.analysis is None:
        return "This likelihood sums on the full grid itself, so the two are the same. Its log says why."
    if report.passed:
        return ""
    obstacle = "No finer accuracy passes."
    for accuracy in (finer for finer in _FINER if finer < route.accuracy):
        try:
            twin = with_accuracy(likelihood, accuracy)
            if route_of(twin).analysis is None:
                return f"Set accuracy={accuracy:g}, with which this analysis sums on the full grid."
            trial = _report(twin, comparison, points, report.log_likelihood)
        except (MemoryError, ValueError) as error:
            obstacle = f"accuracy={accuracy:g} could not be tried. {error}"
            break
        if trial.passed:
            return (
                f"Set accuracy={accuracy:g} in place of {route.accuracy:g}. These samples then "
                f"pass, with a spread of {trial.spread:.2g} and an offset of {trial.offset:+.2g}."
            )
    return " ".join([obstacle, *_suspects(route.analysis)])


def _caveat(likelihood: SFTLikelihood, point: Parameters, log_likelihood: float) -> str:
    """Say so if a time-domain model's dropped tails matter at this SNR, which no direct sum here can show."""
    analysis = route_of(likelihood).serving
    if analysis is None or not isinstance(
        waveform := analysis.evaluator.request.waveform, TimeDomainWaveform
    ):
        return ""
    source, tables = template_of(likelihood, point, True).source, analysis.evaluator.kernel.tables
    strain = waveform.on_grid(source, tables.frequencies)
    if strain is None:
        return ""
    dropped, kept = (
        (np.abs(rows) ** 2 * np.abs(tables.weights).sum(0)).sum()
        for rows in (dropped_tails(waveform, source, tables.frequencies), list(strain.values()))
    )
    # Near the peak, lnL is about SNR² / 2. An error of SNR δ in the template spreads lnL by about δ at most.
    snr = np.sqrt(2 * max(log_likelihood, 0.0) * dropped / kept)
    if not snr > SPREAD_LIMIT:
        return ""
    return (
        f"This time-domain model's kinks have tails from negative frequencies, which the likelihood leaves "
        f"out. Their SNR is {snr:.2g} here. On a plain FFT of the model's h₊ and h×, lnL can spread about "
        "this likelihood's by that much, and a parameter can move by that many standard deviations."
    )


def _suspects(analysis: Analysis) -> list[str]:
    """Return the known causes of an error that ``accuracy`` does not set."""
    found, generator = [], analysis.templates.generator
    if lal_models.interpolates(generator.waveform_arguments):
        settings = ", ".join(f"{name}=0" for name in lal_models.NO_INTERPOLATION)
        found.append(
            f"LAL interpolates this model on the full grid, so the error may be the direct sum's. Put "
            f"{settings} in waveform_arguments, and check again."
        )
    request = analysis.evaluator.request
    (low, high), in_space = request.waveform.band, [one for one in request.detectors if one.in_space]
    if any(low >= one.minimum_frequency or high <= one.maximum_frequency for one in in_space):
        found.append(
            "The waveform is cut at the band's edge, and the direct sum gives that cut a Doppler shift. Give "
            "the generator a wider band than the detectors', and check again."
        )
    if getattr(request.waveform, "fallback", None) is not None:
        found.append(
            "LAL's own IMRPhenomT and IMRPhenomTHM alias at low sampling rates and start their higher modes "
            "late, so the error may be that of bilby's likelihood. Use "
            "bilby_sft.source.phenomt_binary_black_hole, and check again."
        )
    if analysis.evaluator.plan.shift_nodes is not None:
        found.append(
            "⟨h|h⟩ is less accurate where a long gap's edge, or a step in the PSD, cuts a loud signal with "
            "precession or higher modes. Smooth a noisy PSD, or move that edge with gates=."
        )
    return found or [
        "If the source model is your own, check that it is a smooth chirp with the harmonics that it "
        "declares. Otherwise use GravitationalWaveTransient for this analysis, and please report the case."
    ]
