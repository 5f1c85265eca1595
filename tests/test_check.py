"""The accuracy check passes where it should, fails where it should, and its direct sum is right."""

import functools
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import PowerLaw, PriorDict, Uniform
from bilby.gw import GravitationalWaveTransient
from bilby.gw.detector import calibration
from gwpy.spectrogram import Spectrogram
from recordings import Scene
from workloads import Workload, near_peak

from bilby_sft import AccuracyReport, SFTInterferometer, SFTLikelihood, check_accuracy
from bilby_sft._data.whitening import NoiseCurve

LOUD = Workload(("H1", "L1"), (25.0, 400.0), 16.0, 1024.0, 200.0, 5.0, "IMRPhenomXAS")
GAPS = [(30.0, 33.0)]


@functools.cache
def analysis(name="IMRPhenomXAS"):
    workload = LOUD.but(approximant=name)
    detectors, priors, injection = workload.make()
    likelihood = SFTLikelihood(detectors, workload.generator(), priors=priors)
    samples = pd.DataFrame(near_peak(likelihood, priors, injection, 12, steps=20))
    return workload, detectors, priors, samples


def likelihood_of(name="IMRPhenomXAS", kind=SFTLikelihood, arguments=None, **options):
    workload, detectors, priors, _ = analysis(name)
    return kind(
        detectors, workload.but(arguments=arguments or {}).generator(), priors=priors.copy(), **options
    )


def test_the_default_passes_and_the_errors_are_those_against_bilby():
    *_, priors, samples = analysis()
    ours, theirs = likelihood_of(), likelihood_of(kind=GravitationalWaveTransient)
    result = bilby.result.Result(
        "run", "out", search_parameter_keys=[*priors], priors=priors, posterior=samples
    )
    report = check_accuracy(ours, result)
    expected = [
        ours.log_likelihood_ratio(row) - theirs.log_likelihood_ratio(row)
        for row in samples.to_dict("records")
    ]
    np.testing.assert_allclose(np.sort(report.errors), np.sort(expected), atol=1e-9)
    assert report.passed and not report.advice and "passed" in str(report)
    assert Path("out/run_accuracy.png").read_bytes().startswith(b"\x89PNG")


def test_a_coarse_setting_fails_and_the_advice_passes(bilby_log):
    samples = analysis()[-1]
    report = check_accuracy(likelihood_of(accuracy=1e-2), samples)
    assert not report.passed and "FAILED" in bilby_log.text
    assert "Set accuracy=1e-05" in report.advice
    assert check_accuracy(likelihood_of(accuracy=1e-5), samples).passed


def test_lals_own_interpolation_is_named_and_its_remedy_passes():
    name = "IMRPhenomXPHM"
    samples = analysis(name)[-1]
    coarse = dict(PhenomXHMThresholdMband=0.1, PhenomXPHMThresholdMband=0.1)
    report = check_accuracy(likelihood_of(name, arguments=coarse), samples)
    assert not report.passed and "PhenomXHMThresholdMband=0" in report.advice
    assert check_accuracy(likelihood_of(name, arguments=dict.fromkeys(coarse, 0)), samples).passed


def test_the_figures_follow_their_closed_forms():
    errors = np.random.default_rng(0).normal(0.3, 0.4, 200_000)
    report = AccuracyReport(np.full(len(errors), 50.0), errors, "")
    assert (report.offset, report.spread) == pytest.approx((0.3, 0.4), abs=0.003)
    assert report.efficiency == pytest.approx(np.exp(-(0.4**2)), abs=0.003)


@pytest.mark.parametrize(
    ("snr", "errors", "passed"),
    [
        (10, [0.08, 0.12], True),
        (10, [-0.2, -0.2], False),
        (100, [-0.2, -0.2], True),
        (100, [-0.04, 0.04], False),
    ],
)
def test_the_verdict_is_the_accuracy_rule(snr, errors, passed):
    assert AccuracyReport(np.full(2, snr**2 / 2), np.array(errors), "").passed == passed


def test_recovered_and_derived_columns_do_not_change_the_check():
    samples = analysis()[-1]
    likelihood = likelihood_of(time_marginalization=True, phase_marginalization=True)
    raw = samples.assign(phase=0.0, geocent_time=likelihood.interferometers.start_time, time_jitter=1e-4)
    processed = bilby.gw.conversion.generate_all_bbh_parameters(raw, likelihood)
    reports = [check_accuracy(likelihood, table) for table in (raw, processed.assign(mass_1=1.0))]
    np.testing.assert_array_equal(reports[0].log_likelihood, reports[1].log_likelihood)


@functools.cache
def scene_and_strain(rotation):
    scene = Scene(distance=15.0, rotation=rotation, approximant="IMRPhenomXAS", chirp_mass=3.0)
    return scene, scene.signal() + scene.noise(1)


def samples_of(scene, count=3):
    rng = np.random.default_rng(0)
    masses = scene.chirp_mass * (1 + 1e-6 * rng.normal(size=count))
    return pd.DataFrame([{**scene.truth, "chirp_mass": mass} for mass in masses])


@pytest.mark.parametrize(("rotation", "cut"), [(False, False), (True, True)])
def test_with_gaps_and_drift_the_direct_sum_is_that_of_the_raw_strain(rotation, cut):
    scene, strain = scene_and_strain(rotation)
    frequencies = np.arange(0, 512, 0.125)
    psd = np.interp(frequencies, scene.psd.frequency_array, scene.psd.psd_array)
    rows = [psd, psd * (2 + frequencies / 100)]
    drifting = Spectrogram(rows, t0=scene.start, dt=45.0, frequencies=frequencies)
    ifo = scene.build(strain, psd=drifting, gates=scene.gates(GAPS), priors=scene.priors() if cut else None)
    samples = samples_of(scene)
    report = check_accuracy(scene.likelihood(ifo), samples)
    epochs = [(NoiseCurve(frequencies, row), end) for row, end in zip(rows, (45.0, np.inf), strict=True)]
    product = scene.direct(GAPS, epochs)
    signals = map(scene.signal, samples.to_dict("records"))
    expected = [product(strain, signal) - product(signal, signal) / 2 for signal in signals]
    assert min(expected) > 5000
    np.testing.assert_allclose(np.sort(report.log_likelihood), np.sort(expected), atol=0.01, rtol=0)
    assert report.passed and report.reference == "the direct sum"
    assert not check_accuracy(scene.likelihood(ifo, accuracy=1e-2), samples).passed


@pytest.mark.parametrize(
    ("rotation", "marginalised"), [(False, "time phase"), (True, "time distance calibration")]
)
def test_marginalisations_are_checked_on_data_that_bilby_cannot_take(rotation, marginalised):
    scene, strain = scene_and_strain(rotation)
    reports = []
    for accuracy in (1e-5, 1e-2):
        ifo, priors = scene.build(strain, gates=scene.gates(GAPS)), scene.priors()
        priors.update(phase=Uniform(0, 2 * np.pi), luminosity_distance=PowerLaw(2, 5, 50))
        if "calibration" in marginalised:
            ifo.calibration_model = calibration.CubicSpline("recalib_H1_", scene.low, scene.high, 5)
            splines = bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline
            priors.update(splines(0.02, 0.02, scene.low, scene.high, 5, "H1"))
        switches = {f"{name}_marginalization": True for name in marginalised.split()}
        likelihood = scene.likelihood(
            ifo, priors=priors, accuracy=accuracy, number_of_response_curves=10, **switches
        )
        reports.append(check_accuracy(likelihood, samples_of(scene).assign(time_jitter=2e-4)))
    assert reports[0].log_likelihood.min() > 5000
    assert reports[0].passed and not reports[1].passed


def test_tabulated_calibration_is_checked_on_data_with_gaps():
    scene, strain = scene_and_strain(False)
    ifo, priors = scene.build(strain, gates=scene.gates(GAPS)), scene.priors()
    frequencies = np.geomspace(scene.low, scene.high, 500)
    curves = 1 + np.outer([0, 0.05 + 0.05j], np.sin(np.log(frequencies)))
    ifo.calibration_model = calibration.Precomputed("H1", curves, frequencies)
    priors["recalib_index_H1"] = 1
    assert check_accuracy(scene.likelihood(ifo, priors=priors), samples_of(scene)).passed


def test_data_that_was_stored_for_a_prior_is_checked_against_bilby_on_the_whole_data():
    _, detectors, priors, samples = analysis()
    for ifo in detectors:
        SFTInterferometer(ifo, earth_rotation=False).save(f"{ifo.name}.h5", priors)
    stored = likelihood_of(sft_files={ifo.name: f"{ifo.name}.h5" for ifo in detectors})
    report, whole = check_accuracy(stored, samples), check_accuracy(likelihood_of(), samples)
    assert (report.reference, whole.reference) == ("the direct sum", "bilby's likelihood")
    np.testing.assert_allclose(report.log_likelihood, whole.log_likelihood, atol=0.01, rtol=0)


def test_a_gap_in_a_loud_merger_passes_also_if_calibration_is_marginalised():
    scene = Scene(26.0, 32.0, before_end=8.0, distance=30.0, approximant="IMRPhenomXAS")
    ifo = scene.build(scene.signal() + scene.noise(1), gates=[(scene.merger + 0.2, scene.merger + 0.7)])
    assert check_accuracy(scene.likelihood(ifo), samples_of(scene)).passed
    ifo.calibration_model, priors = calibration.CubicSpline("recalib_H1_", 20, 400, 5), scene.priors()
    priors.update(
        bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline(1e-4, 1e-4, 20, 400, 5, "H1")
    )
    options = dict(priors=priors, calibration_marginalization=True, number_of_response_curves=10)
    assert check_accuracy(scene.likelihood(ifo, **options), samples_of(scene)).passed


@pytest.mark.parametrize("named", [[], ["chirp_mass", "geocent_time"]])
def test_priors_that_name_only_some_parameters_give_the_same_check(named):
    workload, detectors, priors, samples = analysis()
    some = PriorDict({key: priors[key] for key in named}) or None
    report = check_accuracy(SFTLikelihood(detectors, workload.generator(), priors=some), samples)
    np.testing.assert_array_equal(
        report.log_likelihood, check_accuracy(likelihood_of(), samples).log_likelihood
    )


def test_a_result_of_another_analysis_gets_a_warning(bilby_log):
    samples, likelihood = analysis()[-1], likelihood_of()
    own = [likelihood.log_likelihood(row) for row in samples.to_dict("records")]
    check_accuracy(likelihood, samples.assign(log_likelihood=own))
    assert "other data" not in bilby_log.text
    check_accuracy(likelihood, samples.assign(log_likelihood=0.0))
    assert "other data" in bilby_log.text


def test_bad_input_is_named(monkeypatch):
    samples, likelihood = analysis()[-1], likelihood_of()
    with pytest.raises(TypeError, match="needs an SFTLikelihood"):
        check_accuracy(likelihood_of(kind=GravitationalWaveTransient), samples)
    with pytest.raises(TypeError, match="read_in_result"):
        check_accuracy(likelihood, "run_result.json")
    with pytest.raises(ValueError, match="two samples"):
        check_accuracy(likelihood, samples, 1)
    with pytest.raises(ValueError, match="no column for psi"):
        check_accuracy(likelihood, samples.drop(columns="psi"))
    with pytest.raises(ValueError, match="psi is not finite"):
        check_accuracy(likelihood, samples.assign(psi=np.nan))
    monkeypatch.setattr("bilby_sft._evaluator.direct._SCRATCH", 1e9)
    with pytest.raises(MemoryError, match="memory_limit"):
        check_accuracy(likelihood, samples)
