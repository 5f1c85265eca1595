"""Each option of GravitationalWaveTransient gives the same answer on the SFTs."""

import copy
import functools
import itertools
import pickle

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Gaussian, Sine, Uniform
from bilby.gw import GravitationalWaveTransient
from bilby.gw.detector import calibration
from scipy.special import logsumexp
from scipy.stats import ks_2samp
from workloads import MERGER, Workload, near_peak

from bilby_sft import SFTLikelihood, __version__

# bilby recovers times without the factor 4 / duration in ⟨d|h⟩, so it is a reference at 4 s only.
BASE = Workload(("H1", "L1"), (25.0, 400.0), 4.0, 1024.0, snr=16.0, chirp_mass=12.0)
PHENOMT, XAS = "IMRPhenomT", "IMRPhenomXAS"
NAMES = ("time", "phase", "distance", "calibration")
COMBINATIONS = [names for size in range(1, 5) for names in itertools.combinations(NAMES, size)]
# bilby itself fails on time, distance and calibration together.
COMBINATIONS = [names for names in COMBINATIONS if not {"time", "distance", "calibration"} <= set(names)]


@functools.cache
def data(approximant, duration=4.0):
    workload = BASE.but(approximant=approximant, duration=duration)
    interferometers, priors, injection = workload.make()
    priors["luminosity_distance"] = bilby.core.prior.PowerLaw(2, 200, 4000)
    points = near_peak(
        SFTLikelihood(interferometers, workload.generator(), priors=priors), priors, injection, 5, steps=10
    )
    return workload, interferometers, priors, [*points, priors.sample(), priors.sample()]


def add_splines(interferometers, priors):
    for ifo in interferometers:
        ifo.calibration_model = calibration.CubicSpline(f"recalib_{ifo.name}_", *BASE.band, 6)
        priors.update(
            bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline(0.1, 0.1, *BASE.band, 6, ifo.name)
        )


@pytest.fixture
def pair(distance_table):
    """Return ours, bilby's, and points as a sampler would give them."""

    def make(approximant, marginalised=(), change=None, duration=4.0, **options):
        workload, interferometers, priors, points = data(approximant, duration)
        likelihoods = []
        for kind in (GravitationalWaveTransient, SFTLikelihood):
            detectors, sampled = copy.deepcopy(interferometers), priors.copy()
            if "calibration" in marginalised:
                add_splines(detectors, sampled)
            if change:
                change(detectors, sampled)
            if "distance" in marginalised:
                table = distance_table(sampled["luminosity_distance"], "phase" in marginalised)
                options["distance_marginalization_lookup_table"] = table
            switches = {f"{name}_marginalization": True for name in marginalised}
            likelihoods.append(
                kind(
                    detectors,
                    workload.generator(),
                    priors=sampled,
                    number_of_response_curves=20,
                    **switches,
                    **options,
                )
            )
        sampled.convert_floats_to_delta_functions()
        bilby.core.utils.random.seed(3)
        drawn = [sampled.sample() for _ in points]
        free = [key for key in sampled if not sampled[key].is_fixed]
        return *likelihoods[::-1], [
            {**new, **{key: old[key] for key in free if key in old}}
            for new, old in zip(drawn, points, strict=True)
        ]

    return make


def assert_same(ours, theirs, points):
    assert ours.meta_data["bilby_sft"]["route"] == "sft"
    for point in points:
        assert ours.log_likelihood_ratio(point) == pytest.approx(
            theirs.log_likelihood_ratio(point), abs=0.02, rel=1e-4
        )


@pytest.mark.parametrize(
    ("approximant", "marginalised"),
    [*((XAS, names) for names in COMBINATIONS), (PHENOMT, ("phase", "distance"))],
    ids=str,
)
def test_marginalisations_match_bilby(pair, approximant, marginalised):
    ours, theirs, points = pair(approximant, marginalised)
    assert_same(ours, theirs, points)
    assert ours.marginalized_parameters == theirs.marginalized_parameters
    mine, expected = (one.compute_per_detector_log_likelihood(dict(points[0])) for one in (ours, theirs))
    assert mine == pytest.approx(expected, abs=0.02, rel=1e-12)


def test_all_marginalisations_together_give_the_mean_of_bilby_over_the_curves(pair):
    ours, _, points = pair(XAS, NAMES)
    _, theirs, _ = pair(XAS, NAMES[:3], add_splines)
    draws = pd.concat(ours.calibration_parameter_draws.values(), axis=1)
    for ifo in theirs.interferometers:  # bilby spreads a drawn curve's knots over the grid's band
        band = ifo.frequency_array[ifo.frequency_mask]
        ifo.calibration_model = calibration.CubicSpline(f"recalib_{ifo.name}_", band[0], band[-1], 6)
    for point in points[:2]:
        values = [theirs.log_likelihood_ratio({**point, **draw}) for draw in draws.to_dict("records")]
        assert ours.log_likelihood_ratio(point) == pytest.approx(
            logsumexp(values, b=1 / len(values)), abs=0.02
        )


def test_time_marginalisation_without_jitter_matches_bilby(pair):
    assert_same(*pair(XAS, ["time"], jitter_time=False))


@pytest.mark.parametrize(
    "prior",
    [Uniform(MERGER - 0.05, MERGER + 0.002), Gaussian(MERGER + 0.004, 0.003)],
    ids=["edge at the peak", "gaussian"],
)
def test_time_prior_is_weighed_on_the_same_grid_as_in_bilby(pair, prior):
    assert_same(*pair(XAS, ["time", "phase"], lambda _, priors: priors.update(geocent_time=prior)))


def test_time_prior_over_the_whole_segment_matches_bilby(pair):
    ours, theirs, points = pair(
        XAS, ["time"], lambda _, priors: priors.update(geocent_time=Uniform(MERGER - 2, MERGER + 2))
    )
    assert ours.log_likelihood_ratio(points[0]) == pytest.approx(
        theirs.log_likelihood_ratio(points[0]), abs=0.02
    )


@pytest.mark.parametrize("approximant", [XAS, pytest.param(PHENOMT, marks=pytest.mark.long)])
def test_sampled_calibration_splines_match_bilby(pair, approximant):
    assert_same(*pair(approximant, change=add_splines))


def test_precomputed_calibration_curves_match_bilby(pair):
    def change(interferometers, priors):
        bilby.core.utils.random.seed(4)
        for ifo in interferometers:
            band = ifo.frequency_array[ifo.frequency_mask]
            ifo.calibration_model = calibration.Precomputed.constant_uncertainty_spline(
                0.1, 0.1, band, 6, ifo.name, 9
            )
            priors[f"recalib_index_{ifo.name}"] = bilby.core.prior.Categorical(9)

    assert_same(*pair(XAS, change=change))


def test_rough_calibration_curves_take_bilby_s_sum(pair, bilby_log):
    def change(interferometers, priors):
        band = interferometers[0].frequency_array[interferometers[0].frequency_mask]
        curves = 1 + 0.05 * np.random.default_rng(0).normal(size=(6, len(band))) + 0j
        curves[:5] = 1
        interferometers[0].calibration_model = calibration.Precomputed("H1", curves, band)

    ours, theirs, points = pair(XAS, change=change)
    assert "calibration curves of H1" in bilby_log.text
    point = {**points[0], "recalib_index_H1": 5}
    assert ours.log_likelihood_ratio(point) == theirs.log_likelihood_ratio(point)


def test_curves_drawn_on_a_coarse_grid_give_what_bilby_gets_from_their_file(pair, monkeypatch):
    monkeypatch.setattr("bilby_sft._bilby.marginalisations._LARGEST_CURVE_TABLE", 0)
    workload, interferometers, priors, points = data(XAS)
    likelihoods = []
    for kind in (SFTLikelihood, GravitationalWaveTransient):
        detectors, sampled = copy.deepcopy(interferometers), priors.copy()
        add_splines(detectors, sampled)
        likelihoods.append(
            kind(
                detectors,
                workload.generator(),
                priors=sampled,
                calibration_marginalization=True,
                number_of_response_curves=20,
            )
        )
    assert likelihoods[0].calibration_draws["H1"].shape == (20, 1000)
    assert_same(*likelihoods, points)


def use_baseline(_, priors):
    time = priors.pop("geocent_time")
    del priors["ra"], priors["dec"]
    priors.update(zenith=Sine(), azimuth=Uniform(0, 2 * np.pi), L1_time=time)


def test_reference_frame_and_time_reference_match_bilby(pair):
    ours, theirs, points = pair(XAS, change=use_baseline, reference_frame="H1L1", time_reference="L1")
    edges = [
        {**points[0], "L1_time": MERGER + side * 0.1, "zenith": z} for side in (-1, 1) for z in (0.3, 2.8)
    ]
    assert_same(ours, theirs, points + edges)


def test_reference_time_of_the_patterns_matches_bilby(pair):
    def change(interferometers, _):
        interferometers.reference_time = MERGER - 3000

    assert_same(*pair(XAS, ["time"], change))


def test_parameters_held_as_state_and_the_noise_term_match_bilby(pair):
    ours, theirs, points = pair(XAS)
    assert ours.noise_log_likelihood() == theirs.noise_log_likelihood()
    if not hasattr(theirs, "parameters"):  # as in bilby 3
        with pytest.raises(TypeError, match="parameters"):
            ours.log_likelihood()
        return
    ours.parameters.update(points[0])
    assert ours.log_likelihood() == pytest.approx(theirs.log_likelihood(points[0]), abs=0.02)


@pytest.mark.parametrize(
    "marginalised", [("time",), ("time", "phase", "distance"), ("phase", "calibration")], ids=str
)
def test_recovered_parameters_match_bilby_draw_by_draw(pair, marginalised):
    ours, theirs, points = pair(XAS, marginalised)
    tolerances = dict(geocent_time=5e-6, phase=0.01, luminosity_distance=1.0, recalib_index=0)
    for seed, point in enumerate(points[:3] * 2):
        samples = []
        for likelihood in (ours, theirs):
            bilby.core.utils.random.seed(seed)
            samples.append(likelihood.generate_posterior_sample_from_marginalized_likelihood(dict(point)))
        for name in theirs.marginalized_parameters:
            assert samples[0][name] == pytest.approx(samples[1][name], abs=tolerances[name], rel=0), name


def test_time_and_calibration_are_recovered_from_their_joint_posterior(pair):
    # bilby draws the time without the curve that it has just drawn, so the reference is a direct sum.
    ours, _, points = pair(XAS, ["time", "calibration"], duration=16.0)
    _, plain, _ = pair(XAS, duration=16.0)
    point = {**points[0], "recalib_index": 7}
    polarisations = plain.waveform_generator.frequency_domain_strain(point)
    times = data(XAS, 16.0)[3][0]["geocent_time"] + np.linspace(-0.015, 0.015, 601)
    logs = np.zeros(len(times))
    for ifo in plain.interferometers:
        signal = ifo.get_detector_response(polarisations, point)
        signal[ifo.frequency_mask] *= ours.calibration_draws[ifo.name][7]
        turns = np.outer(times - point["geocent_time"], ifo.frequency_array)
        logs += [ifo.inner_product(signal * np.exp(-2j * np.pi * turn)).real for turn in turns]
    expected = bilby.core.prior.Interped(times, np.exp(logs - logs.max())).sample(2000)
    found = [
        ours.generate_time_sample_from_marginalized_likelihood(parameters=dict(point)) for _ in range(300)
    ]
    assert ks_2samp(found, expected).pvalue > 1e-3


@pytest.mark.parametrize("approximant", [XAS, PHENOMT])
def test_post_processing_matches_bilby_without_a_full_grid_waveform(pair, approximant, monkeypatch):
    marginalised = ("time", "phase", "distance") if approximant == XAS else ("phase", "distance")
    ours, theirs, points = pair(approximant, marginalised)
    tables = []
    for likelihood in (theirs, ours):
        bilby.core.utils.random.seed(5)
        tables.append(bilby.gw.conversion.generate_all_bbh_parameters(pd.DataFrame(points[:4]), likelihood))
        monkeypatch.setattr("bilby.gw.source._base_lal_cbc_fd_waveform", None)
        monkeypatch.setattr("bilby_sft._waveforms.time_domain.TimeDomainWaveform.on_grid", None)
    assert list(tables[1]) == list(tables[0])
    for name in (
        "H1_log_likelihood",
        "L1_optimal_snr",
        "H1_matched_filter_snr",
        "L1_matched_filter_snr",
        "phase",
    ):
        np.testing.assert_allclose(tables[1][name], tables[0][name], atol=0.03, err_msg=name)


def test_polarisations_from_elsewhere_are_used_as_given(pair):
    ours, theirs, points = pair(XAS)
    deferred = ours.waveform_generator.frequency_domain_strain(points[0])
    for polarisations in ({name: 2 * strain for name, strain in deferred.items()}, deferred):
        mine, expected = (
            one.calculate_snrs(polarisations, one.interferometers[0], parameters=points[0])
            for one in (ours, theirs)
        )
        assert mine.d_inner_h == expected.d_inner_h


@pytest.mark.parametrize("approximant", [XAS, PHENOMT])
def test_a_pickled_likelihood_gives_the_same_values(pair, approximant):
    ours, _, points = pair(approximant, ["phase", "distance"])
    ours.log_likelihood_ratio(points[0])
    twin = pickle.loads(pickle.dumps(ours))
    assert twin.log_likelihood_ratio(points[1]) == ours.log_likelihood_ratio(points[1])


def test_meta_data_extends_that_of_bilby(pair):
    ours, theirs, _ = pair(XAS)
    meta_data = ours.meta_data
    settings = meta_data.pop("bilby_sft")
    assert meta_data == theirs.meta_data
    assert (settings["version"], settings["accuracy"]) == (__version__, 1e-5)
    assert settings["earth_rotation"] == {"H1": False, "L1": False}
