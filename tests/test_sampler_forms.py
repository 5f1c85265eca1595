"""The sampler with higher modes, precession, calibration errors, and models on the full grid."""

from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import Gaussian, Uniform
from scipy.special import logsumexp
from short_rounds import short_rounds
from workloads import MERGER, Workload, add_splines, tilted_spins

from bilby_sft import SFTInterferometer, SFTLikelihood
from bilby_sft._bilby.sampling import Sampling
from bilby_sft._errors import CannotSample
from bilby_sft._evaluator.unprojected_grid import GridUnprojector
from bilby_sft._posterior import extrinsic
from bilby_sft._posterior.arrivals import Sites
from bilby_sft._posterior.form import Form
from bilby_sft._posterior.series import Basis
from bilby_sft._posterior.weights import effective_number, largest_gap
from bilby_sft.likelihood import route_of

NARROW = dict(
    chirp_mass=Uniform(9.99, 10.01), mass_ratio=0.2, geocent_time=Uniform(MERGER - 0.01, MERGER + 0.02)
)
MODES = Workload(
    band=(30.0, 250.0),
    duration=16.0,
    sampling_frequency=512.0,
    snr=60.0,
    chirp_mass=10.0,
    approximant="IMRPhenomXHM",
    source=dict(mass_ratio=0.2, theta_jn=1.1),
    priors=dict(NARROW, chi_1=0.02, chi_2=-0.01),
    arguments=dict(PhenomXHMThresholdMband=0, PhenomXPHMThresholdMband=0, reference_frequency=30.0),
)
IN_TIME = MODES.but(
    detectors=("H1", "V1"),
    approximant="IMRPhenomTHM",
    arguments=dict(reference_frequency=30.0, mode_array=[(2, 2), (2, -2), (3, 3), (3, -3)]),
)
SPINS = dict(chi_1=None, chi_2=None, a_1=0.6, a_2=0.3, tilt_1=1.2, tilt_2=0.5, phi_12=1.0, phi_jl=2.0)
TILTED = MODES.but(approximant="IMRPhenomXPHM", source={**MODES.source, **SPINS}, priors={**NARROW, **SPINS})


def rings(frequency_array, chirp_mass, theta_jn, phase, luminosity_distance, **settings):
    """Two wavelets, whose phases turn with `phase` by the given `orders`."""
    plus = sum(
        np.exp(-(((frequency_array - centre * chirp_mass) / 20) ** 2) + 1j * order * phase) / order
        for centre, order in zip((9, 12), settings["orders"], strict=True)
    )
    plus = plus * 1e-21 / luminosity_distance
    return dict(plus=plus * (2 + np.sin(theta_jn)), cross=-1j * plus * np.cos(theta_jn))


def with_phase(row):
    if "delta_phase" in row:
        row = {**row, "phase": row["delta_phase"] - np.sign(np.cos(row["theta_jn"])) * row["psi"]}
    return row, []


class Rings(Workload):
    def generator(self):
        return bilby.gw.WaveformGenerator(
            self.duration, self.sampling_frequency, 0, rings, None, None, with_phase, self.arguments
        )


def ringing(orders, **priors):
    priors = {
        **NARROW,
        **dict.fromkeys(["mass_ratio", "chi_1", "chi_2"]),
        "chirp_mass": Uniform(9, 11),
        **priors,
    }
    return Rings(
        ("H1", "V1"), (30.0, 200.0), 4.0, 512.0, 5.0, 10.0, priors=priors, arguments=dict(orders=orders)
    )


def prepared(workload, wrap=None, splines=False, **settings):
    detectors, priors, _ = workload.make(wrap=wrap)
    if splines:
        priors.update(add_splines(detectors, 5))
    return SFTLikelihood(detectors, workload.generator(), priors=priors, **settings), priors


def untrained(likelihood, priors):
    """Return the problem, and a proposal for the middle of its intrinsic prior."""
    problem = Sampling(likelihood, route_of(likelihood).evaluating(likelihood), priors).problem
    (waveform,) = problem.waveforms(np.zeros((1, problem.intrinsic.size)))
    sites = Sites.of(problem, np.ones(len(problem.network.sites)))
    return problem, extrinsic.Proposal(Basis.of(problem, waveform, 60.0, []), sites)


@pytest.mark.parametrize(
    ("workload", "settings", "form"),
    [
        (MODES, dict(splines=True), Form((1, 2, 3, 4), aligned=True, lead=1)),
        pytest.param(IN_TIME, {}, Form((2, 3), aligned=True), marks=pytest.mark.long),
        (TILTED, dict(wrap=SFTInterferometer), Form((1, 2, 3, 4), lead=1)),
        (ringing((2, 3)).but(snr=60.0), {}, Form((1, 2, 3), summed=True, lead=1)),
        (ringing((2, 2.7)).but(snr=60.0), {}, Form()),
    ],
    ids=["higher modes, splines", "IMRPhenomTHM", "precession, moving", "full grid", "no harmonics"],
)
def test_a_whole_sample_has_the_likelihoods_own_value(workload, settings, form):
    likelihood, priors = prepared(workload, **settings)
    problem, proposal = untrained(likelihood, priors)
    assert problem.form == form
    points = problem.intrinsic.draw(12, np.random.default_rng(0))
    found = extrinsic.integrate(problem, points, 0, replace(proposal, count=1000))
    rows = [{**priors.sample(), **dict(zip(problem.names, row, strict=True))} for row in found.row]
    assert found.row_log_likelihood.max() > 500
    assert found.row_log_likelihood == pytest.approx(
        list(map(likelihood.log_likelihood_ratio, rows)), abs=0.1
    )


def test_the_lead_is_the_harmonic_with_the_most_power():
    heavy = dict(chirp_mass=Uniform(19.9, 20.1), mass_ratio=0.1, chi_1=-0.7)
    workload = MODES.but(chirp_mass=20.0, source=dict(mass_ratio=0.1), priors={**MODES.priors, **heavy})
    detectors, priors, injection = workload.make()

    def power(m):
        modes = [[max(m, 2), m], [max(m, 2), -m]]
        generator = workload.but(arguments={**workload.arguments, "mode_array": modes}).generator()
        strain = generator.frequency_domain_strain({**injection, "chi_1": -0.7})["plus"]
        return detectors[0].optimal_snr_squared(strain).real

    form = untrained(SFTLikelihood(detectors, workload.generator(), priors=priors), priors)[0].form
    assert form.orders[form.lead] == max(form.orders, key=power) == 2


def test_a_gate_in_the_signal_leaves_a_calibrated_sample_exact():
    workload = MODES.but(snr=30.0, approximant="IMRPhenomXAS", detectors=("H1",))
    (whole,), priors, _ = workload.make()
    strain, gates = whole.strain_data.to_gwpy_timeseries(), [(MERGER - 0.3, MERGER - 0.15)]
    gated = SFTInterferometer.from_timeseries(
        whole, strain, psd=whole.power_spectral_density, gates=gates, filter_duration=2.0
    )
    priors.update(add_splines([gated], 5))
    likelihood = SFTLikelihood([gated], workload.generator(), priors=priors)
    problem, proposal = untrained(likelihood, priors)
    points = np.zeros((8, 1))
    found, rough = (
        extrinsic.integrate(one, points, 0, proposal) for one in (problem, replace(problem, exact=None))
    )
    rows = [{**priors.sample(), **dict(zip(problem.names, row, strict=True))} for row in found.row]
    errors = np.array(list(map(likelihood.log_likelihood_ratio, rows))) - rough.row_log_likelihood
    assert 0.05 < errors.std() < 1
    assert found.log_likelihood - rough.log_likelihood == pytest.approx(errors, abs=1e-6)


@pytest.mark.optimised
def test_a_run_whose_own_products_are_off_starts_again_with_the_likelihoods(
    monkeypatch, bilby_log, no_dynesty
):
    likelihood, priors = prepared(ringing((2, 3), **SIGHTED).but(snr=40.0))
    made = GridUnprojector.by_harmonic

    def louder(self, template):
        whole = made(self, template)
        return whole._replace(polarisations=1.01 * whole.polarisations)

    monkeypatch.setattr(GridUnprojector, "by_harmonic", louder)
    with short_rounds():
        result = bilby.run_sampler(
            likelihood, priors, sampler="bilby_sft", seed=1, n_effective=400, save=False
        )
    assert "starts again with the likelihood's own values" in bilby_log.text

    def slope(row):
        further = {**row, "luminosity_distance": 1.0001 * row["luminosity_distance"]}
        return 1e4 * (likelihood.log_likelihood_ratio(further) - likelihood.log_likelihood_ratio(row))

    # Under a prior ∝ D², by parts, d lnL / d ln D has the mean −3. The louder templates would give −19.
    slopes = list(map(slope, result.posterior[list(priors)].to_dict("records")))
    assert np.mean(slopes) == pytest.approx(-3, abs=7)


def test_other_marginalised_curves_give_another_fingerprint(tmp_path):
    def fingerprint(count):
        files = {name: str(tmp_path / f"{name}_{count}.h5") for name in ("H1", "V1")}
        settings = dict(number_of_response_curves=count, calibration_lookup_table=files)
        likelihood, priors = prepared(
            ringing((2, 2)), None, True, calibration_marginalization=True, **settings
        )
        return Sampling(likelihood, route_of(likelihood).evaluating(likelihood), priors).fingerprint

    assert fingerprint(10) == fingerprint(10) != fingerprint(12)


def test_a_marginalised_phase_is_refused_with_higher_modes():
    with pytest.raises(CannotSample, match="phase_marginalization=True"):
        untrained(*prepared(ringing((2, 3)), phase_marginalization=True))


@pytest.mark.optimised
def test_softening_keeps_a_loud_signals_calibrated_average_and_cuts_its_noise():
    likelihood, priors = prepared(MODES.but(snr=120.0, approximant="IMRPhenomXAS"), splines=True)
    problem, proposal = untrained(likelihood, priors)
    points, rng = np.zeros((150, 1)), np.random.default_rng(0)
    power = problem.waveforms(points[:1])[0].power
    softening = problem.calibration.softening(power * 120**2 / power.sum())
    assert 0.05 < softening < 0.4

    def averages(softening):
        own = replace(proposal, softening=softening)
        own = extrinsic.train(problem, [points[:1]], np.ones(1), rng, own)
        return extrinsic.integrate(problem, points, 0, own).log_likelihood

    hard, matched, softer = map(averages, (0.99, softening, softening / 1.5))
    assert effective_number(matched) > max(60, 3 * effective_number(hard))
    assert logsumexp(matched) == pytest.approx(logsumexp(softer), abs=0.3)


def test_tilted_spins_have_the_density_of_their_draws():
    spins = {**tilted_spins(0.8), "tilt_2": None, "cos_tilt_2": Uniform(-0.5, 1)}
    workload = ringing((2, 2), **spins)
    prior, rng = untrained(*prepared(workload))[0].intrinsic, np.random.default_rng(0)
    points = rng.normal(0, 1.3, (200_000, prior.size))
    logs = np.log(prior.density(points) + 1e-300) + (points**2).sum(1) / (2 * 1.3**2)
    assert np.exp(logs).mean() * (1.3 * np.sqrt(2 * np.pi)) ** prior.size == pytest.approx(1, abs=0.03)
    values = prior.values(points)
    for key in "a_1", "tilt_1", "a_2", "cos_tilt_2":
        assert largest_gap(values[key], logs, spins[key].sample(20_000), np.zeros(20_000)) < 0.025, key


SIGHTED = dict(ra=3.4, dec=-0.4, geocent_time=Uniform(MERGER - 0.002, MERGER + 0.002))
CASES = {
    "harmonics, half of psi, listed curves": (
        ringing((2, 1), **SIGHTED, psi=Uniform(0.3, 2.0), phase=None, delta_phase=Uniform(0, 2 * np.pi)),
        dict(splines=True, calibration_marginalization=True, number_of_response_curves=20),
    ),
    "no harmonics, splines": (ringing((2, 2.7), **SIGHTED).but(snr=4.0), dict(splines=True)),
}


@pytest.mark.optimised
@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_a_plain_average(case, no_dynesty):
    workload, settings = CASES[case]
    likelihood, priors = prepared(workload, **settings)
    wide = {key: Gaussian(0.1, 0.25) for key in ("recalib_H1_amplitude_2", "recalib_V1_phase_3")}
    priors.update({} if likelihood.calibration_marginalization else wide)

    def convert(samples, likelihood=None, priors=None):
        samples = bilby.gw.conversion.compute_per_detector_log_likelihoods(samples, likelihood)
        return bilby.gw.conversion.generate_posterior_samples_from_marginalized_likelihood(
            samples, likelihood
        )

    settings = dict(seed=1, n_effective=1000, save=False, conversion_function=convert)
    with short_rounds():
        result = bilby.run_sampler(likelihood, priors, sampler="bilby_sft", **settings)
    posterior = result.posterior
    assert result.meta_data["bilby_sft_sampler"]["passed"]
    for row in posterior.head(3).drop(columns="recalib_index", errors="ignore").to_dict("records"):
        assert row["log_likelihood"] == pytest.approx(likelihood.log_likelihood_ratio(row), abs=1e-6)
    if likelihood.calibration_marginalization:
        draws = likelihood.calibration_parameter_draws["V1"].recalib_V1_phase_2.to_numpy()
        assert (posterior.recalib_V1_phase_2 == draws[posterior.recalib_index.astype(int)]).all()

    points = priors.sample(12_000)
    rows = (dict(zip(points, row, strict=True)) for row in np.transpose([*points.values()]).tolist())
    logs = np.array([likelihood.log_likelihood_ratio(row) for row in rows])
    assert effective_number(logs) > 100
    noise = np.sqrt(1 / effective_number(logs) + 1 / 1000)
    assert result.log_bayes_factor == pytest.approx(logsumexp(logs) - np.log(len(logs)), abs=3 * noise)
    for key in priors.non_fixed_keys:
        assert largest_gap(points[key], logs, posterior[key], np.zeros(len(posterior))) < 2.2 * noise, key
