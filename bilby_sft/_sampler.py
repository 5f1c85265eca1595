"""The sampler that bilby finds under the name ``bilby_sft``. The numerics are in `_posterior`."""

from __future__ import annotations

import contextlib
import datetime
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from bilby.core.result import Result
from bilby.core.sampler import get_sampler_class
from bilby.core.sampler.base_sampler import Sampler, signal_wrapper
from bilby.core.utils import logger, random
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

from ._bilby.extrinsic_prior import Columns
from ._bilby.overrides import all_replaced, replaced, replaced_beside_generator
from ._bilby.priors import fixed_values
from ._bilby.sampling import Sampling
from ._errors import CannotSample, FullGridOnly, OffTrack
from ._posterior.run import Posterior, sample
from ._posterior.workers import Checkpoint, Workers, own_pool
from ._progress import progress_bar
from ._rows import InColumns, Rows, Values, values_at
from .likelihood import SFTLikelihood, route_of

_LIKELIHOOD_METHODS = "log_likelihood", "log_likelihood_ratio", "get_sky_frame_parameters"
_CHECKED_ROWS = 300
# The largest standard deviation over those rows of the sampler's lnL from the likelihood's. It moves a
# marginal distribution by under 0.002 nat. GPS times are rounded, which adds the second number times the SNR.
_SPREAD, _ROUNDING = 0.1, 1e-4
_CORRECTABLE = 1.5  # weights that correct a spread σ keep exp(−σ²) of the effective samples


class SFTSampler(Sampler):
    """Importance sampling for an `SFTLikelihood`, with any model and with calibration errors.

    It makes each waveform once, and integrates sky, time, polarisation and distance without another. So it
    does phase and inclination, where the model allows. An analysis that it cannot serve goes to dynesty, with
    a warning and with any further arguments.

    Parameters
    ----------
    n_effective: int, optional
        The effective number of samples. The default is 4000.
    seed: int, optional
        Repeats a run, with any number of workers. By default it is drawn from bilby's generator.
    resume: bool, optional
        Carry on from the checkpoint, if there is one. The default is True.
    check_point_delta_t: float, optional
        Seconds between checkpoints. The default is 60.
    pool: optional
        An object with a ``map``, such as an MPI pool, in place of ``npool`` processes.
    """

    sampler_name = "bilby_sft"
    sampling_seed_key = "seed"
    default_kwargs = dict(n_effective=4000, seed=None, resume=True, check_point_delta_t=60.0, pool=None)  # noqa: RUF012

    def __init__(self, likelihood: Any, priors: Any, **kwargs: Any) -> None:
        own = {*self.default_kwargs, *self.sampling_seed_equiv_kwargs}
        self._for_dynesty = {key: value for key, value in kwargs.items() if key != "n_effective"}
        self._checkpoint: Checkpoint | None = None
        # bilby_pipe gives every sampler dynesty's settings, among which n_effective is None.
        given = {key: value for key, value in kwargs.items() if key in own and value is not None}
        given.update({key: value for key, value in kwargs.items() if key in _SAMPLER_ARGUMENTS})
        super().__init__(likelihood, priors, **given, skip_import_verification=True)
        if not self.kwargs["n_effective"] >= 1:
            raise ValueError(f"n_effective is {self.kwargs['n_effective']}, but it must be at least 1.")

    @classmethod
    def get_expected_outputs(cls, outdir: str = "", label: str = "") -> tuple[list[str], list[str]]:
        """Return the files and the folders that HTCondor must move."""
        return [_checkpoint_path(outdir, label), os.path.join(outdir, f"{label}_resume.pickle")], []

    def run_sampler(self) -> Result:
        try:
            with threadpool_limits(1):
                result = self._run()
            # As in bilby, this lets MPI's other ranks end. Until now, dynesty might have needed the pool.
            if self.kwargs["pool"] is not None:
                self.kwargs["pool"].close()
            return result
        except CannotSample as reason:
            logger.warning(
                f"The bilby_sft sampler cannot serve this analysis, because {reason}. It runs dynesty."
            )
            summary = {"sampler": "dynesty", "reason": str(reason)}
        dynesty = get_sampler_class("dynesty")(self.likelihood, self.priors, **self._for_dynesty)
        result, self.use_ratio = dynesty.run_sampler(), dynesty.use_ratio
        result.meta_data = {**(result.meta_data or {}), "bilby_sft_sampler": summary}
        return result

    def write_current_state(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.write()

    def write_current_state_and_exit(self, signum: int | None = None, frame: Any = None) -> None:
        logger.info(f"Run interrupted by signal {signum}: checkpoint and exit on {self.exit_code}")
        self.write_current_state()
        raise SystemExit(self.exit_code)

    @signal_wrapper
    def _run(self) -> Result:
        sampling, self._waveforms = self._sampling(), 0
        checkpoint = self._checkpoint = Checkpoint(
            _checkpoint_path(self.outdir, self.label),
            sampling.fingerprint,
            self.kwargs["resume"],
            self.kwargs["check_point_delta_t"],
        )
        seeds = self.kwargs["seed"], checkpoint.seed, int(random.rng.integers(2**63))
        checkpoint.seed = next(int(seed) for seed in seeds if seed is not None)
        rng = np.random.default_rng(checkpoint.seed)
        with progress_bar(unit=" waveforms") as progress:
            try:
                posterior = self._sample(sampling, progress, rng)
            except OffTrack as missed:
                logger.warning(f"{missed} The sampler starts again on the full grid.")
                sampling = self._sampling(tracked=False)
                posterior = self._sample(sampling, progress, rng)
            columns, errors, objection = _compared(sampling, posterior)
            if objection and errors.std() < _CORRECTABLE and sampling.correct():
                logger.warning(f"The sampler starts again with the likelihood's own values, as {objection}.")
                posterior = self._sample(sampling, progress, rng)
                columns, errors, objection = _compared(sampling, posterior)
            if objection:
                raise CannotSample(objection)
            columns.update(sampling.jitters(columns))
            values, waveforms = self._values_at(sampling, columns, progress, rng)
        result = self._result(posterior, columns, values, errors)
        result.num_likelihood_evaluations = self._waveforms + len(errors) + waveforms
        result.sampling_time = datetime.timedelta(seconds=checkpoint.seconds)
        result.sampler_kwargs = {**self.kwargs, "seed": checkpoint.seed, "pool": None}
        checkpoint.write()
        return result

    def _sample(self, sampling: Sampling, progress: Any, rng: np.random.Generator) -> Posterior:
        problem, wanted = sampling.problem, math.ceil(self.kwargs["n_effective"])
        name = f"{sampling.fingerprint} {type(problem.unprojector).__name__} {problem.calls}"
        with self._workers(name, problem, self.kwargs["pool"], progress) as workers:
            try:
                return sample(problem, wanted, workers, rng, sampling.has_grid_left)
            finally:
                self._waveforms += workers.waveforms * problem.calls

    def _sampling(self, tracked: bool = True) -> Sampling:
        likelihood = self.likelihood
        if not isinstance(likelihood, SFTLikelihood):
            raise CannotSample(f"the likelihood is a {type(likelihood).__name__}, and not an SFTLikelihood")
        if own := replaced(likelihood, _LIKELIHOOD_METHODS):
            raise CannotSample(f"{type(likelihood).__name__} has its own {', '.join(own)}")
        route = route_of(likelihood)
        own = list(all_replaced(likelihood, route.generator))
        if replaced_beside_generator(likelihood, route.generator):
            raise CannotSample(", and ".join(own))
        try:
            return Sampling(likelihood, route.evaluating(likelihood), self.priors, tracked and not own)
        except FullGridOnly as reason:
            raise CannotSample(str(reason)) from reason

    @contextlib.contextmanager
    def _workers(self, name: str, problem: Any, pool: Any, progress: Any) -> Iterator[Workers]:
        assert self._checkpoint is not None
        own = self.kwargs["pool"] is None and (self.npool or 1) > 1
        with own_pool(self.npool, name, problem) if own else contextlib.nullcontext(pool) as chosen:
            yield Workers(name, problem, chosen, own, self._checkpoint, progress)

    def _values_at(
        self, sampling: Sampling, columns: Columns, progress: Any, rng: np.random.Generator
    ) -> tuple[Values, int]:
        """Return the likelihood's own values, and how many waveforms they took."""
        rows = Rows(self.likelihood, sampling.analysis, list(columns), fixed_values(self.priors))
        table, each = np.transpose(list(columns.values())), 1 + bool(self.likelihood.marginalized_parameters)
        # A user's pool is not sent the likelihood, whose data may be gigabytes.
        with self._workers("rows", rows, None, progress) as workers:
            workers.stage("the likelihood at each sample")
            return Values._make(workers.map(values_at, table, rng, waveforms=each)), workers.waveforms

    def _result(self, posterior: Posterior, columns: Columns, values: Values, errors: np.ndarray) -> Result:
        result, noise = self.result, 0.0 if self.use_ratio else self.likelihood.noise_log_likelihood()
        result.sampler = self.sampler_name
        result.samples = np.column_stack([columns[key] for key in self.search_parameter_keys])
        result.log_likelihood_evaluations = values.log_likelihood + noise
        result.samples_to_posterior = InColumns(result, self.likelihood, columns, values)
        # The sampler's own lnL is off by a nearly constant amount, which is known from the checked rows.
        log_bayes_factor = posterior.log_evidence + logsumexp(errors) - math.log(len(errors))
        result.log_evidence = log_bayes_factor + noise
        result.log_evidence_err = math.hypot(
            posterior.log_evidence_error, errors.std() / math.sqrt(len(errors))
        )
        summary = dict(sampler=self.sampler_name, passed=not posterior.failures, failures=posterior.failures)
        summary.update(posterior.figures, log_likelihood_spread=float(errors.std()))
        result.meta_data = {**(result.meta_data or {}), "bilby_sft_sampler": summary}
        count, shape = posterior.figures["effective_samples"], posterior.figures["pareto_k"]
        logger.info(f"{count:.0f} effective samples, with Pareto k = {shape:.2f}.")
        if posterior.failures:
            logger.warning(
                f"THIS POSTERIOR FAILED ITS CHECKS: {'; '.join(posterior.failures)}. Do not rely on it. "
                'Narrow the priors, or use sampler="dynesty".'
            )
        return result


_SAMPLER_ARGUMENTS = (
    *("outdir", "label", "use_ratio", "plot", "injection_parameters", "meta_data", "result_class"),
    *("soft_init", "exit_code", "npool"),
)


def _compared(sampling: Sampling, posterior: Posterior) -> tuple[Columns, np.ndarray, str]:
    """Return the samples, the likelihood's lnL less the sampler's at the first rows, and any objection."""
    columns = dict(zip(sampling.problem.names, posterior.rows.T, strict=True))
    sampling.check_rows(columns)
    count = min(len(posterior.rows), _CHECKED_ROWS)
    overlaps, powers = np.transpose([sampling.exact_products(columns, row) for row in range(count)]).real
    errors = overlaps - powers / 2 - posterior.log_likelihood[:count]
    if errors.std() <= _SPREAD + _ROUNDING * math.sqrt(powers.max()):
        return columns, errors, ""
    return columns, errors, f"its lnL differs from the likelihood's by {errors.std():.2g} over the posterior"


def _checkpoint_path(outdir: str, label: str) -> str:
    return os.path.join(outdir, f"{label}_bilby_sft_resume.h5")
