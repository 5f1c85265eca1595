"""The sampler's posterior and evidence, against a plain average of the likelihood over the prior."""

import multiprocessing
import os
import signal
from multiprocessing.pool import ThreadPool
from unittest.mock import Mock

import bilby
import numpy as np
import pytest
from bilby.core.prior import (
    Constraint,
    Cosine,
    Gaussian,
    MultivariateGaussian,
    MultivariateGaussianDist,
    PowerLaw,
    Sine,
    Uniform,
)
from bilby.gw import conversion
from bilby.gw.prior import BBHPriorDict
from pandas.testing import assert_frame_equal
from scipy.special import logsumexp
from short_rounds import short_rounds
from workloads import MERGER, Workload

from bilby_sft import SFTInterferometer, SFTLikelihood, _sampler
from bilby_sft._bilby.sampling import Sampling
from bilby_sft._evaluator.evaluator import Evaluator
from bilby_sft._evaluator.unprojected import Unprojector
from bilby_sft._posterior import run, workers
from bilby_sft._posterior.arrivals import Sites
from bilby_sft._posterior.extrinsic import Proposal
from bilby_sft._posterior.problem import COSINE, PSI, TIME
from bilby_sft._posterior.ridge import difference_steps, metrics
from bilby_sft._posterior.search import Found
from bilby_sft._posterior.series import Basis, Series
from bilby_sft._posterior.sky_modes import sky_modes
from bilby_sft._posterior.weights import effective_number, largest_gap
from bilby_sft.likelihood import route_of

pytestmark = pytest.mark.optimised

# So quiet a signal, in so narrow a prior, that draws from the prior find its posterior.
QUIET = Workload(
    band=(30.0, 200.0),
    duration=16.0,
    sampling_frequency=512.0,
    snr=5.0,
    chirp_mass=6.0,
    approximant="IMRPhenomD",
    priors=dict(
        chirp_mass=Uniform(5.97, 6.02),
        mass_ratio=Uniform(0.6, 1),
        chi_1=0.02,
        chi_2=-0.01,
        geocent_time=Uniform(MERGER - 0.01, MERGER + 0.02),
    ),
)
SKY = dict.fromkeys(["ra", "dec", "geocent_time"])
MASSES = MultivariateGaussianDist(
    ["chirp_mass", "mass_ratio"], mus=[6.0, 0.7], sigmas=[0.02, 0.04], corrcoefs=[[1, 0.6], [0.6, 1]]
)
CASES = {
    "network, joint prior": (
        QUIET.but(
            snr=4.0,
            priors={**QUIET.priors, **{key: MultivariateGaussian(MASSES, key) for key in MASSES.names}},
        ),
        {},
    ),
    "source frame": (
        QUIET.but(
            snr=3.0,
            detectors=("H1", "V1"),
            priors={
                **QUIET.priors,
                **dict.fromkeys(["chirp_mass", "phase"]),
                "ra": 3.4,
                "dec": -0.4,
                "geocent_time": Uniform(MERGER - 0.004, MERGER + 0.004),
                "chirp_mass_source": PowerLaw(-3, 4.6, 5.0),
                "redshift": PowerLaw(2, 0.18, 0.28),
                "mass_1_source": Constraint(5.6, 6.6),
                "luminosity_distance": Constraint(1000, 1400),
                "delta_phase": PowerLaw(1, 0.5, 2.5),
            },
        ),
        {},
    ),
    "detector frame": (
        QUIET.but(
            detectors=("H1", "L1"),
            priors={
                **QUIET.priors,
                **SKY,
                "zenith": Sine(),
                "azimuth": Uniform(0, 2 * np.pi),
                "L1_time": Gaussian(MERGER + 0.015, 0.006),
                "theta_jn": None,
                "cos_theta_jn": Uniform(-0.5, 1),
            },
        ),
        dict(reference_frame="H1L1", time_reference="L1", distance_marginalization=True),
    ),
    "one detector, known sky, constraint": (
        QUIET.but(
            detectors=("L1",),
            priors={
                **QUIET.priors,
                "ra": 3.4,
                "dec": -0.4,
                "psi": Uniform(0.2, 2.2),
                "mass_1": Constraint(7.2, 8.5),
                "geocent_time": Uniform(MERGER - 0.01, MERGER + 0.02),
            },
        ),
        dict(time_marginalization=True, phase_marginalization=True),
    ),
    "one moving site": (
        QUIET.but(detectors=("ET",), priors={**QUIET.priors, "dec": Cosine(-1.0, 0.5), "ra": Uniform(-1, 4)}),
        dict(earth_rotation=True, finite_arm_length=True),
    ),
}


def analysis(workload, **settings):
    detectors, priors, _ = workload.make()
    priors = BBHPriorDict(dict(priors))
    return SFTLikelihood(detectors, workload.generator(), priors=priors, **settings), priors


def sample(likelihood, priors, **settings):
    settings = {"seed": 1, "n_effective": 1000, "save": False, **settings}
    with short_rounds():
        return bilby.run_sampler(likelihood, priors, sampler="bilby_sft", **settings)


def plain_average(workload, settings, count=2**14):
    """Return points of the prior and lnL there, with phase and distance marginalised if bilby can."""
    marginalised = dict.fromkeys(
        ["phase_marginalization", "distance_marginalization"], "redshift" not in workload.priors
    )
    likelihood, priors = analysis(workload, **{**settings, **marginalised})
    priors.convert_floats_to_delta_functions()
    keys = [key for key in priors.non_fixed_keys if not isinstance(priors[key], Constraint)]
    points = priors.sample(count)
    rows = (dict(zip(points, row, strict=True)) for row in np.transpose([*points.values()]).tolist())
    return {key: points[key] for key in keys}, np.array(
        [likelihood.log_likelihood_ratio(row) for row in rows]
    )


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_a_plain_average(case, no_dynesty):
    workload, settings = CASES[case]
    likelihood, priors = analysis(workload, **settings)
    result = sample(likelihood, priors)
    posterior, summary = result.posterior, result.meta_data["bilby_sft_sampler"]
    assert summary["passed"]
    assert summary["effective_samples"] >= 1000

    points, logs = plain_average(workload, settings)
    size = effective_number(logs)
    assert size > 100
    noise = np.sqrt(1 / size + 1 / 1000)
    assert result.log_bayes_factor == pytest.approx(logsumexp(logs) - np.log(len(logs)), abs=3 * noise)
    for key in points.keys() - {"time_jitter"}:
        assert largest_gap(points[key], logs, posterior[key], np.zeros(len(posterior))) < 2 * noise, key
    for row in posterior.head(5).to_dict("records"):
        assert row["log_likelihood"] == pytest.approx(likelihood.log_likelihood_ratio(row), abs=1e-9)


# One intrinsic parameter is free, so a run is short.
LOUD = QUIET.but(snr=40.0, priors={**QUIET.priors, "mass_ratio": 0.85, "chirp_mass": Uniform(5.8, 6.1)})


@pytest.fixture(scope="module")
def loud(tmp_path_factory):
    likelihood, priors = analysis(LOUD)
    return likelihood, priors, sample(likelihood, priors, outdir=str(tmp_path_factory.mktemp("loud")))


def test_a_loud_signal_is_found_blind(loud):
    likelihood, _, result = loud
    posterior, truth = result.posterior, LOUD.make()[2]
    for key in "chirp_mass", "luminosity_distance", "geocent_time", "ra", "dec":
        assert posterior[key].quantile(0.001) < truth[key] < posterior[key].quantile(0.999), key
    assert posterior.chirp_mass.std() < 0.003
    assert posterior.log_likelihood.max() > likelihood.log_likelihood_ratio(truth)
    assert posterior.ra.is_unique


def test_a_run_turns_to_the_full_grid_if_the_sfts_miss_templates_near_the_peak(
    loud, monkeypatch, bilby_log, no_dynesty
):
    likelihood, priors, expected = loud
    call, cut = Unprojector.__call__, expected.posterior.chirp_mass.quantile(0.7)

    def missing(self, template):
        mass = conversion.component_masses_to_chirp_mass(template.source["mass_1"], template.source["mass_2"])
        return None if cut < mass < cut + 0.01 else call(self, template)

    monkeypatch.setattr(Unprojector, "__call__", missing)
    result = sample(likelihood, priors, n_effective=300)
    assert "starts again on the full grid" in bilby_log.text
    assert result.log_bayes_factor == pytest.approx(expected.log_bayes_factor, abs=0.1)
    assert (result.posterior.chirp_mass > cut).mean() == pytest.approx(0.3, abs=0.1)


def test_a_seed_repeats_a_run_with_any_pool(loud):
    likelihood, priors, expected = loud
    for label, pool in {"own": dict(npool=2), "given": dict(pool=multiprocessing.Pool(2))}.items():
        result = sample(likelihood, priors, label=label, **pool)
        assert_frame_equal(result.posterior, expected.posterior)


def test_an_interrupted_run_resumes_and_makes_no_waveform_twice(loud, monkeypatch):
    likelihood, priors, expected = loud
    stage, integrate, counts = workers.Workers.stage, run.integrate, []

    def interrupt(self, description):
        if description == "sampling":
            os.kill(os.getpid(), signal.SIGTERM)
        stage(self, description)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="77"):
        patch.setattr(workers.Workers, "stage", interrupt)
        sample(likelihood, priors, exit_code=77)

    def counted(problem, points, *arguments):
        counts.append(len(points))
        return integrate(problem, points, *arguments)

    counted.__name__ = "integrate"
    monkeypatch.setattr("bilby_sft._posterior.intrinsic.integrate", counted)
    result = sample(likelihood, priors, seed=None)
    assert_frame_equal(result.posterior, expected.posterior)
    assert 0 < sum(counts) < 3000  # the last draw alone


def test_a_signal_to_every_process_ends_the_run_with_a_checkpoint(loud, monkeypatch):
    """Slurm signals the workers too. One that dies idle holds the lock of the pool's queue."""
    others = set(multiprocessing.active_children())

    def interrupt(self, description):
        if description == "start 1, adapting":
            for child in set(multiprocessing.active_children()) - others:
                os.kill(child.pid, signal.SIGTERM)
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(workers.Workers, "stage", interrupt)
    with pytest.raises(SystemExit, match="77"):
        sample(*loud[:2], npool=2, exit_code=77)
    assert os.path.getsize(_sampler._checkpoint_path("outdir", "label"))
    assert set(multiprocessing.active_children()) <= others


def test_a_checkpoint_of_other_data_is_not_used(loud, bilby_log):
    workers.Checkpoint(_sampler._checkpoint_path("outdir", "label"), "other", False, 0).write()
    assert_frame_equal(sample(*loud[:2]).posterior, loud[2].posterior)
    assert "from other data or priors" in bilby_log.text


def test_a_checkpoint_with_other_marginalisations_has_another_fingerprint(loud):
    def fingerprint(likelihood, priors):
        return Sampling(likelihood, route_of(likelihood).analysis, priors).fingerprint

    assert fingerprint(*loud[:2]) == fingerprint(*analysis(LOUD))
    assert fingerprint(*loud[:2]) != fingerprint(*analysis(LOUD, phase_marginalization=True))


def test_a_basis_for_a_template_that_ends_early_serves_one_that_does_not():
    workload = QUIET.but(priors={**QUIET.priors, "chirp_mass": Uniform(6, 90), "mass_ratio": 1.0})
    likelihood, priors = analysis(workload)
    problem = Sampling(likelihood, route_of(likelihood).analysis, priors).problem
    heavy, light = problem.waveforms(np.array([[1.7], [-1.7]]))
    points = problem.extrinsic.draw(200, np.random.default_rng(0))
    ours, exact = (
        Series(problem.network, Basis.of(problem, *given), [light]).products(points, points[:, -1])
        for given in [(heavy, 8.0, [light]), (light, 1000.0, [])]
    )
    assert np.std((ours.overlaps - exact.overlaps) / np.sqrt(exact.powers)) < 0.02 / 8


def test_a_few_terms_hold_a_detectors_response_over_a_day():
    fixed = dict(chirp_mass=Uniform(1.2, 1.2001), mass_ratio=0.85, chi_1=0.0, chi_2=0.0)
    workload = Workload(("ET",), (2.0, 30.0), 86400.0, 64.0, approximant="IMRPhenomD", priors=fixed)
    likelihood, priors = analysis(workload, earth_rotation=True)
    sampling, rng = Sampling(likelihood, route_of(likelihood).analysis, priors), np.random.default_rng(0)
    problem, points, placed = sampling.problem, np.zeros((20, 1)), sampling.problem.extrinsic.draw(20, rng)
    values = problem.completion.own(points, placed, np.zeros(20), np.full(20, 100.0), rng)
    exact = np.array([sampling.exact_products(values, row)[1] for row in range(20)])
    (waveform,) = problem.waveforms(points[:1])
    series = Series(problem.network, Basis.of(problem, waveform, 150.0, []), [waveform])
    ours = series.products(placed, placed[:, TIME]).at(placed[:, PSI], placed[:, COSINE])[1]
    assert np.std(np.log(ours / exact)) < 3e-5


def test_a_turning_detectors_antipodal_mode_is_found_from_the_true_one_and_back():
    fixed = dict(chi_1=0.02, chi_2=-0.01, geocent_time=Uniform(MERGER - 0.002, MERGER + 0.003))
    workload = Workload(("ET",), (7.0, 40.0), 4096.0, 128.0, 1000.0, approximant="IMRPhenomD", priors=fixed)
    detectors, priors, truth = workload.make(wrap=SFTInterferometer)
    likelihood = SFTLikelihood(detectors, workload.generator(), priors=priors)
    problem = Sampling(likelihood, route_of(likelihood).analysis, priors).problem
    # Two draws give the linear map between the sampler's coordinates and the masses.
    rng, keys = np.random.default_rng(0), ["chirp_mass", "mass_ratio"]
    points = problem.intrinsic.draw(2, rng)
    drawn = problem.completion.draw(points, problem.extrinsic.draw(2, rng), np.ones(2), np.ones(2), rng).rows
    masses = drawn[:, [problem.completion.names.index(key) for key in keys]]
    scales = np.diff(points, axis=0) / np.diff(masses, axis=0)
    true = points[:1] + scales * ([truth[key] for key in keys] - masses[0])
    (waveform,) = problem.waveforms(true)
    proposal = Proposal(Basis.of(problem, waveform, 1000.0, []), Sites.of(problem, np.ones(1)))

    def metric(steps):
        return metrics(problem, true, 0, steps, np.ones((1, 1)))[0][0, 0]

    steps = difference_steps(metric(difference_steps(None, 2)), 2)

    def modes_from(point):
        found = Found(point, np.array([1e6]), np.ones(1), steps, 1.0, [])
        modes, losses, _ = sky_modes(problem, found, proposal, Mock(), rng)
        order = np.argsort(-modes[:2, 0])  # the two best are nearly equal, so sort them by chirp mass
        return modes[order], losses[order]

    def deviations(step):
        return 1000 * np.sqrt(step @ metric(steps) @ step)

    modes, losses = modes_from(true)
    assert deviations(modes[0] - true[0]) < 4
    assert deviations(modes[1] - modes[0]) > 5
    again, other_losses = modes_from(modes[1:2])
    assert deviations(again[0] - modes[0]) < 1
    assert other_losses == pytest.approx(losses, abs=1)


def test_a_posterior_that_fails_its_checks_says_so(loud, monkeypatch, bilby_log):
    monkeypatch.setattr(run, "_HEAVIEST_TAIL", -np.inf)
    monkeypatch.setattr(run, "_ATTEMPTS", 2)
    summary = sample(*loud[:2]).meta_data["bilby_sft_sampler"]
    assert (summary["passed"], summary["attempts"]) == (False, 2)
    assert "FAILED ITS CHECKS: the weights have a heavy tail" in bilby_log.text


def test_a_narrow_time_prior_and_a_rounded_range_of_phase_are_served(no_dynesty):
    narrow = dict(geocent_time=Uniform(MERGER - 4e-4, MERGER + 4e-4), phase=Uniform(0, 6.28))
    posterior = sample(*analysis(LOUD.but(priors={**LOUD.priors, **narrow})), n_effective=300).posterior
    assert np.isfinite(posterior.log_prior).all()
    assert np.median(posterior.chirp_mass) == pytest.approx(6, abs=0.005)


@pytest.mark.parametrize("marginalised", [(), ("time", "phase", "distance")])
def test_post_processing_gives_bilbys_columns_without_another_waveform(marginalised, no_dynesty, monkeypatch):
    likelihood, priors = analysis(LOUD, **{f"{name}_marginalization": True for name in marginalised})
    calls, evaluate = [], Evaluator._evaluate

    def convert(samples, likelihood=None, priors=None):
        with monkeypatch.context() as patch:
            patch.setattr(Evaluator, "_evaluate", lambda *given: calls.append(0) or evaluate(*given))
            return conversion.generate_all_bbh_parameters(samples, likelihood, priors)

    result = sample(likelihood, priors, n_effective=200, conversion_function=convert, save="pkl")
    assert len(calls) < 10
    ours = result.posterior.head(20)
    held = ours.assign(
        **{key: likelihood.interferometers.start_time for key in ["geocent_time"] if marginalised}
    )
    theirs = conversion.compute_per_detector_log_likelihoods(held.copy(), likelihood)
    theirs["geocent_time"] = ours.geocent_time
    conversion.compute_snrs(theirs, likelihood)
    assert_frame_equal(ours, conversion.generate_source_frame_parameters(theirs), rtol=1e-6, atol=0)
    assert ours.luminosity_distance.is_unique
    assert np.median(ours.geocent_time) == pytest.approx(MERGER, abs=0.005)
    assert "samples_to_posterior" not in vars(
        bilby.read_in_result(outdir="outdir", label="label", extension="pkl")
    )


def test_a_conversion_that_changes_the_waveform_is_left_to_bilby(loud):
    def convert(samples, likelihood=None, priors=None):
        return conversion.generate_all_bbh_parameters(samples.assign(chi_1=0.3), likelihood)

    posterior = sample(*loud[:2], n_effective=50, conversion_function=convert).posterior
    assert (posterior.H1_log_likelihood + posterior.L1_log_likelihood < posterior.log_likelihood / 2).all()


BRIEF_DYNESTY = dict(nlive=30, sample="unif", maxcall=50, check_point=False, check_point_plot=False)


def test_dynesty_gets_the_given_pool_open_after_a_failed_run(loud, monkeypatch):
    monkeypatch.setattr(_sampler, "_SPREAD", -1.0)
    result = sample(*loud[:2], n_effective=100, pool=ThreadPool(1), queue_size=1, **BRIEF_DYNESTY)
    assert "its lnL differs" in result.meta_data["bilby_sft_sampler"]["reason"]
    assert len(result.nested_samples) >= 30


class Misdescribed(Uniform):
    def rescale(self, val, **kwargs):
        return super().rescale(val**2, **kwargs)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (dict(priors={**LOUD.priors, "geocent_time": MERGER}), "geocent_time is fixed"),
        (dict(priors={**LOUD.priors, "psi": Misdescribed(0, 3)}), "do not follow its own prob"),
    ],
)
def test_what_it_cannot_serve_goes_to_dynesty(changes, reason, bilby_log):
    result = sample(*analysis(LOUD.but(**changes)), **BRIEF_DYNESTY)
    assert reason in result.meta_data["bilby_sft_sampler"]["reason"]
    assert "It runs dynesty" in bilby_log.text
    assert result.sampler == "dynesty"
    assert len(result.nested_samples) >= 30
