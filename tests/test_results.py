"""Results save, load, reweight and post-process with bilby's own functions."""

import pickle

import bilby
import jax
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Sine, Uniform
from bilby.core.result import get_weights_for_reweighting, reweight
from bilby.gw import GravitationalWaveTransient
from bilby.gw.conversion import compute_snrs, generate_all_bbh_parameters, generate_all_bns_parameters
from bilby.gw.detector import calibration
from quick_model import JAX_MODELS
from workloads import MERGER, Workload

from bilby_sft import SFTLikelihood, __version__

BBH = Workload(("H1", "L1"), (30.0, 400.0), 8.0, 1024.0, 10.0, 6.0, "IMRPhenomXAS")
BNS = BBH.but(
    band=(60.0, 500.0),
    duration=16.0,
    chirp_mass=1.2,
    approximant="IMRPhenomXAS_NRTidalv3",
    source=dict(lambda_1=300.0, lambda_2=500.0),
    priors=dict(lambda_1=Uniform(0, 1000), lambda_2=Uniform(0, 1000)),
)


def make(workload=BBH, kind=SFTLikelihood, **options):
    """Return a likelihood of the same data each time, with all but chirp mass, time and phase fixed."""
    detectors, priors, injection = BBH.make()
    priors.update({key: injection[key] for key in priors if key not in ("phase", "geocent_time")})
    priors["chirp_mass"] = Uniform(5.99, 6.01, "chirp_mass")
    likelihood = kind(detectors, workload.generator(), priors=priors, phase_marginalization=True, **options)
    return likelihood, priors, injection


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    likelihood, priors, injection = make(time_marginalization=True)
    result = bilby.run_sampler(
        likelihood,
        priors,
        outdir=str(tmp_path_factory.mktemp("run")),
        injection_parameters=injection,
        conversion_function=generate_all_bbh_parameters,
        result_class=bilby.gw.result.CBCResult,
        nlive=30,
        sample="acceptance-walk",
        naccept=2,
        maxmcmc=10,
        check_point=False,
    )
    return likelihood, result


@pytest.mark.parametrize("extension", ["json", "hdf5", "pkl"])
def test_a_saved_result_keeps_our_settings_and_the_posterior(run, extension):
    likelihood, result = run
    result.save_to_file(f"saved.{extension}", outdir=".", extension=extension)
    loaded = bilby.read_in_result(f"saved.{extension}", result_class=bilby.gw.result.CBCResult)
    settings = loaded.meta_data["likelihood"]["bilby_sft"]
    assert settings == likelihood.meta_data["bilby_sft"]
    assert (settings["version"], settings["route"]) == (__version__, "sft")
    assert (loaded.waveform_approximant, loaded.time_marginalization) == ("IMRPhenomXAS", True)
    for name in ("geocent_time", "H1_matched_filter_snr", "L1_log_likelihood"):
        np.testing.assert_array_equal(loaded.posterior[name], result.posterior[name])


def test_a_loaded_posterior_gives_back_its_likelihoods(run):
    likelihood, result = run
    loaded = bilby.read_in_result(outdir=result.outdir, label=result.label)
    _, values, *_ = get_weights_for_reweighting(loaded, new_likelihood=likelihood, npool=2)
    expected = loaded.posterior["log_likelihood"] + loaded.log_noise_evidence
    np.testing.assert_allclose(values, expected, atol=1e-6, rtol=0)


def test_reweighting_to_another_model_gives_the_weights_of_bilby(run):
    _, result = run
    other = BBH.but(approximant="IMRPhenomD")
    found = [
        reweight(
            pickle.loads(pickle.dumps(result)),
            old_likelihood=make(BBH, kind)[0],
            new_likelihood=make(other, kind)[0],
            verbose_output=True,
        )
        for kind in (SFTLikelihood, GravitationalWaveTransient)
    ]
    (ours, mine, *_), (theirs, expected, *_) = found
    assert np.ptp(np.log(expected)) > 0.1
    np.testing.assert_allclose(np.log(mine), np.log(expected), atol=0.01)
    assert ours.log_evidence == pytest.approx(theirs.log_evidence, abs=0.01)
    assert ours.meta_data["likelihood"]["bilby_sft"]["version"] == __version__


@pytest.mark.parametrize(
    ("workload", "generate"), [(BBH, generate_all_bbh_parameters), (BNS, generate_all_bns_parameters)]
)
def test_post_processing_in_a_detector_frame_matches_bilby(workload, generate, monkeypatch):
    detectors, priors, _ = workload.make()
    for key in ("ra", "dec", "geocent_time"):
        del priors[key]
    priors.update(zenith=Sine(), azimuth=Uniform(0, 6.28), H1_time=Uniform(MERGER - 0.1, MERGER + 0.1))
    samples = pd.DataFrame(priors.sample(4)).assign(phase=0.0)
    options = dict(phase_marginalization=True, reference_frame="H1L1", time_reference="H1")
    tables = []
    for kind in (GravitationalWaveTransient, SFTLikelihood):
        likelihood = kind(detectors, workload.generator(), priors=priors.copy(), **options)
        bilby.core.utils.random.seed(1)
        if kind is SFTLikelihood:  # which must make no waveform on the full grid
            monkeypatch.setattr(bilby.gw.source, "_base_lal_cbc_fd_waveform", None)
        tables.append(generate(samples, likelihood).select_dtypes("number"))
    assert {"ra", "geocent_time", "L1_optimal_snr", "H1_log_likelihood"} < set(tables[1])
    pd.testing.assert_frame_equal(tables[1], tables[0], atol=0.01, rtol=0)


def test_an_injection_without_jitter_or_calibration_parameters_gets_its_snrs():
    detectors, priors, injection = BBH.make()
    plain = GravitationalWaveTransient(detectors, BBH.generator())
    expected = generate_all_bbh_parameters(injection, plain)
    for ifo in detectors:
        ifo.calibration_model = calibration.CubicSpline(f"recalib_{ifo.name}_", *BBH.band, 5)
    likelihood = SFTLikelihood(detectors, BBH.generator(), priors=priors, time_marginalization=True)
    found = generate_all_bbh_parameters(injection, likelihood)
    for name in ("H1_optimal_snr", "L1_matched_filter_snr"):
        assert found[name] == pytest.approx(expected[name], abs=0.01)


def test_an_injection_outside_the_prior_gets_bilby_s_snrs():
    likelihood, _, injection = make(time_marginalization=True)
    outside = {**injection, "chirp_mass": 5.0}
    plain = GravitationalWaveTransient(likelihood.interferometers, BBH.generator())
    found, expected = ({**outside} for _ in range(2))
    compute_snrs(found, likelihood)
    compute_snrs(expected, plain)
    for name in ("H1_optimal_snr", "L1_matched_filter_snr"):
        assert found[name] == pytest.approx(expected[name], abs=1e-6)
    assert np.isfinite(generate_all_bbh_parameters(outside, likelihood)["L1_log_likelihood"])


def test_a_pickled_likelihood_follows_new_waveform_arguments():
    likelihood, _, injection = make()
    twin = pickle.loads(pickle.dumps(likelihood))
    other = BBH.but(approximant="IMRPhenomD")
    twin.waveform_generator.waveform_arguments = other.generator().waveform_arguments
    expected = make(other, GravitationalWaveTransient)[0].log_likelihood_ratio(injection)
    assert abs(expected - likelihood.log_likelihood_ratio(injection)) > 0.1
    assert twin.log_likelihood_ratio(injection) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("duration", "warned"), [(8.0, False), (256.0, True)])
def test_marginalising_time_on_long_frozen_data_warns_of_the_turned_sky(duration, warned, bilby_log):
    workload = BBH.but(duration=duration)
    detectors, priors, _ = workload.make()
    SFTLikelihood(detectors, workload.generator(), priors=priors, time_marginalization=True)
    assert ("right ascension" in bilby_log.text) == warned


@pytest.mark.parametrize("model", [pytest.param(None, id="IMRPhenomXAS"), *JAX_MODELS])
def test_a_turning_network_with_time_marginalised_reports_the_sky_that_it_used(model):
    workload = BBH.but(duration=1024.0)
    detectors, priors, injection = workload.make()
    options = dict(time_marginalization=True, earth_rotation=True, jitter_time=False)
    generator = workload.but(approximant="IMRPhenomT").generator(model) if model else workload.generator()
    plain = SFTLikelihood(detectors, generator, priors=priors.copy(), **options)
    framed = SFTLikelihood(detectors, generator, priors=priors, reference_frame="H1L1", **options)
    sample = {**injection, "geocent_time": detectors.start_time, "zenith": 1.0, "azimuth": 2.0}
    del sample["ra"], sample["dec"]
    reported = generate_all_bbh_parameters(pd.DataFrame([sample]), framed).iloc[0]
    sky = bilby.gw.utils.zenith_azimuth_to_ra_dec(1.0, 2.0, MERGER, detectors)
    assert (reported["ra"], reported["dec"]) == pytest.approx(sky, abs=1e-5)
    expected = plain.log_likelihood_ratio({**sample, "ra": sky[0], "dec": sky[1]})
    assert framed.log_likelihood_ratio(sample) == pytest.approx(expected, abs=1e-3)
    if model:
        assert jax.jit(framed.as_jax_function())(sample) == pytest.approx(expected, abs=1e-3)
