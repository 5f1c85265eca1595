"""The sampler's parts in LISA. `test_examples.py` runs it there from end to end."""

import functools
from unittest.mock import Mock

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from scipy.special import logsumexp
from workloads import Workload

from bilby_sft import SFTInterferometer, SFTLikelihood
from bilby_sft._bilby.sampling import Sampling
from bilby_sft._errors import CannotSample
from bilby_sft._posterior import extrinsic, space_modes
from bilby_sft._posterior.arrivals import Sites
from bilby_sft._posterior.mixture import Mixture
from bilby_sft._posterior.network import angles_of
from bilby_sft._posterior.problem import TIME
from bilby_sft._posterior.ridge import difference_steps
from bilby_sft._posterior.search import Found
from bilby_sft._posterior.series import Basis
from bilby_sft._posterior.space_proposal import _Following, _Mode
from bilby_sft._posterior.weights import effective_number
from bilby_sft.likelihood import route_of

DAY, MERGER = 86400.0, 1.8e9
TRUTH = dict(chirp_mass=2.2e6, mass_ratio=0.3, chi_1=0.5, chi_2=0.2, luminosity_distance=4e4)
TRUTH.update(theta_jn=1.05, ra=2.3, dec=0.45, psi=0.7, phase=0.3, geocent_time=MERGER)
HEAVY = Workload(
    band=(2e-4, 1.9e-3),
    duration=2.0**21,
    sampling_frequency=2**-7,
    chirp_mass=2.2e6,
    approximant="IMRPhenomXHM",
    arguments=dict(reference_frequency=5e-4, PhenomXHMThresholdMband=0),
    priors=dict(chirp_mass=Uniform(2.19e6, 2.21e6), mass_ratio=0.3, chi_1=0.5, chi_2=0.2),
)


def prepared(workload=HEAVY, before=0.2 * DAY, truth=TRUTH):
    """Return a likelihood on a signal with no noise. Its time prior starts so long ``before`` the merger."""
    channels = [SFTInterferometer.lisa(name, *workload.band) for name in "AE"]
    for one in channels:
        one.set_strain_data_from_zero_noise(workload.sampling_frequency, workload.duration, MERGER - 22 * DAY)
        one.inject_signal(dict(truth), waveform_generator=workload.generator())
    priors = workload.make_priors(truth)
    priors["geocent_time"] = Uniform(MERGER - before, MERGER + 600)
    return SFTLikelihood(channels, workload.generator(), priors=priors), priors


def problem_of(likelihood, priors):
    return Sampling(likelihood, route_of(likelihood).evaluating(likelihood), priors).problem


@functools.cache
def at_the_source():
    """Return the likelihood, the problem, and 1000 draws of the angles at the true masses, sky and time."""
    likelihood, priors = prepared()
    problem = problem_of(likelihood, priors)
    point = problem.intrinsic.from_cube(np.full((1, 1), 0.5))
    (waveform,), rng = problem.waveforms(point), np.random.default_rng(0)
    proposal = extrinsic.Proposal(Basis.of(problem, waveform, 700.0, []), Sites.of(problem, np.ones(1)))
    placed = np.tile([TRUTH["ra"], TRUTH["dec"], 0, 0, 0], (1000, 1))
    placed[:, TIME] = MERGER - problem.extrinsic.middle
    batch = extrinsic.Batch(problem, proposal, [waveform])
    return likelihood, problem, extrinsic.draw_angles(problem, batch, placed, rng)


def test_hours_from_the_middle_of_the_time_prior_the_products_are_the_likelihoods():
    likelihood, problem, (psi, cosine, overlap, power, _, phase) = at_the_source()
    distance = problem.intrinsic.templates(np.zeros((1, 1)))[0].extrinsic.distance
    for row in np.argsort(overlap**2 / power)[-5:]:
        scale = overlap[row] / power[row]
        angles = dict(psi=psi[row], theta_jn=np.arccos(cosine[row]), phase=phase[row])
        expected = likelihood.log_likelihood_ratio(
            {**TRUTH, **angles, "luminosity_distance": distance / scale}
        )
        assert expected > 1e5 and scale * overlap[row] / 2 == pytest.approx(expected, abs=0.1)


def test_each_sample_is_weighted_to_the_likelihood_which_follows_the_turn_within_the_merger():
    likelihood, problem, _ = at_the_source()
    point, rng = problem.intrinsic.from_cube(np.full((2, 1), 0.5)), np.random.default_rng(0)
    basis = Basis.of(problem, problem.waveforms(point)[0], 700.0, [])
    found = extrinsic.integrate(problem, point, rng, extrinsic.Proposal(basis, Sites.of(problem, np.ones(1))))
    for row, value in zip(found.row, found.row_log_likelihood, strict=True):
        sample = {**TRUTH, **dict(zip(problem.names, row, strict=True))}
        assert value > 1e3 and value == pytest.approx(likelihood.log_likelihood_ratio(sample), abs=1e-3)


def test_the_angles_of_a_loud_signal_are_drawn_at_its_peak_despite_its_harmonics_overlap():
    likelihood, problem, (_, _, overlap, power, weights, _) = at_the_source()
    assert (overlap**2 / power).max() / 2 == pytest.approx(likelihood.log_likelihood_ratio(TRUTH), abs=0.3)
    assert effective_number(np.log(weights) + problem.completion.marginalise(overlap, power)) > 100


def test_a_source_near_the_detectors_plane_keeps_its_mirror_images():
    normal = space_modes._normal(at_the_source()[1].network)
    within = np.cross(normal, [0, 0, 1]) / np.hypot(*normal[:2])
    (ra,), (dec,) = angles_of(np.array([np.cos(0.045) * within + np.sin(0.045) * normal]))
    problem = problem_of(*prepared(truth={**TRUTH, "ra": ra, "dec": dec}))
    point = problem.intrinsic.from_cube(np.full((1, 1), 0.5))
    basis = Basis.of(problem, problem.waveforms(point)[0], 700.0, [])
    found = Found(point, np.array([5e5]), np.ones(1), difference_steps(None, 1), 1.0, [])
    proposal, rng = extrinsic.Proposal(basis, Sites.of(problem, np.ones(1))), np.random.default_rng(0)
    modes = space_modes.space_modes(problem, found, proposal, 18.0, Mock(), rng).modes
    assert np.sort(modes.directions @ normal) == pytest.approx([-0.045] * 4 + [0.045] * 4, abs=0.01)


def test_a_mode_that_follows_the_masses_across_the_azimuths_seam_has_the_density_of_its_draws():
    rng, law = np.random.default_rng(0), Mixture(np.ones(1), np.zeros((1, 3)), np.diag([0.1, 0.8, 1.0])[None])
    modes = [_Mode(azimuth, np.zeros(1), np.array([[0.2, 0.5, 1.0]]), law) for azimuth in (3.0, -1.0)]
    following = _Following(modes, np.array([0.7, 0.3]), np.array([[-1.0], [1.0]]))
    drawn = following.draw(100_000, rng)
    centres = np.repeat([[-0.2, 0, -1], [0.2, 0, 1]], 50_000, axis=0)
    inside = (np.abs(drawn - centres) < [0.1, np.pi, 1.0]).all(axis=1)
    logs = np.where(inside, -np.log(following.density(drawn)), -np.inf).reshape(2, -1)
    assert np.exp(logsumexp(logs, axis=1)) / 50_000 == pytest.approx([0.2 * 2 * np.pi * 2] * 2, rel=0.03)
    assert drawn[:, 2].reshape(2, -1).mean(axis=1) == pytest.approx([-1, 1], abs=0.03)


def test_a_time_prior_of_over_a_day_is_refused():
    likelihood, _, _ = at_the_source()
    priors = bilby.core.prior.PriorDict(
        {**likelihood.priors, "geocent_time": Uniform(MERGER - 2 * DAY, MERGER)}
    )
    with pytest.raises(CannotSample, match="wider than 86400 s"):
        problem_of(likelihood, priors)
