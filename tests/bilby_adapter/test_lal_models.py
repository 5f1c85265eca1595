"""LAL's models give bilby's likelihood on the SFTs, and whatever cannot is summed on the full grid."""

import copy
import pickle
from dataclasses import replace

import bilby
import lal
import lalsimulation
import numpy as np
import pytest
from bilby.core.prior import Uniform
from models import MODELS, hard_case, is_tidal, standard
from workloads import Errors, Workload, errors, trial_points, values_at

from bilby_sft import SFTLikelihood
from bilby_sft._bilby.generator import source_of
from bilby_sft._bilby.lal_models import NO_INTERPOLATION, interpolates, lal_waveform, tabulates_angles
from bilby_sft._bilby.lal_sequence import Sequences
from bilby_sft._bilby.nrtidal import merger_frequency
from bilby_sft._errors import OffTrack
from bilby_sft.likelihood import route_of

FEW = dict(near=8, far=6, steps=4)


def small(model, **arguments):
    """Return the benchmark's hard case, on two detectors and less data."""
    if is_tidal(model):
        workload = hard_case(model, "lvk").but(band=(50.0, 1000.0), duration=32.0)
    else:
        workload = hard_case(model, "8s").but(chirp_mass=8.0, band=(25.0, 1000.0))
    arguments = {**workload.arguments, "reference_frequency": 50.0, **arguments}
    return workload.but(detectors=("H1", "V1"), arguments=arguments)


def build(workload, data=None):
    interferometers, priors, injection = (data or workload).make()
    ours = SFTLikelihood(interferometers, workload.generator(), priors=priors)
    return ours, standard(workload, interferometers, **NO_INTERPOLATION), priors, injection


def route(likelihood):
    return likelihood.meta_data["bilby_sft"]["route"]


def dictionary(modes=None, version=102):
    made = lal.CreateDict()
    lalsimulation.SimInspiralWaveformParamsInsertPhenomXPrecVersion(made, version)
    if modes:
        array = lalsimulation.SimInspiralCreateModeArray()
        for mode in modes:
            lalsimulation.SimInspiralModeArrayActivateMode(array, *mode)
        lalsimulation.SimInspiralWaveformParamsInsertModeArray(made, array)
    return made


@pytest.mark.parametrize("model", MODELS)
def test_every_model_meets_the_accuracy_rule_and_serves_its_whole_prior(model, bilby_log):
    workload, few, draws = small(model), FEW, 60
    if tabulated := tabulates_angles(workload.generator().waveform_arguments):
        # LAL's own two routines part above this SNR, and each of its calls takes tens of ms.
        workload, few, draws = (
            small(model, reference_frequency=25.0).but(snr=100.0),
            dict(near=6, far=2, steps=2),
            10,
        )
    ours, reference, priors, injection = build(workload)
    assert route(ours) == "sft"
    assert ("depends on the frequencies asked for" in bilby_log.text) == tabulated
    found = errors(ours, reference, priors, injection, workload.snr, **few)
    assert found.hold, found
    assert not (tabulated and ours.meta_data["bilby_sft"]["slow_calls"]["count"] > few["far"])
    # Beta variables crowd the prior's faces and corners.
    for unit in np.random.default_rng(3).beta(0.3, 0.3, (draws, len(priors))).clip(1e-3, 1 - 1e-3):
        point = dict(zip(priors, map(float, priors.rescale(list(priors), unit)), strict=True))
        assert np.isfinite(ours.log_likelihood_ratio(point))


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        ("TaylorF2", dict(reference_frequency=0, pn_spin_order=4, pn_tidal_order=10, dQuadMon1=3.0)),
        ("IMRPhenomD", dict(maximum_frequency=100.3, reference_frequency=0)),
        ("IMRPhenomPv2_NRTidalv2", dict(maximum_frequency=972.8)),
        ("IMRPhenomXAS_NRTidalv3", dict(maximum_frequency=200.3)),
        ("IMRPhenomXHM", dict(mode_array=[[2, -2], [3, 3], [3, -3]])),
        ("IMRPhenomXPHM", dict(mode_array=[[2, 2], [4, 4]], PhenomXPrecVersion=102)),
    ],
)
def test_waveform_arguments_are_honoured(model, arguments):
    workload = small(model, **arguments)
    ours, reference, priors, injection = build(workload)
    assert route(ours) == "sft"
    found = errors(ours, reference, priors, injection, workload.snr, **FEW)
    assert found.hold, found


def test_a_lal_dictionary_is_honoured_and_left_alone():
    given = dictionary()
    named = small("IMRPhenomXPHM", PhenomXPrecVersion=102)
    interferometers, priors, injection = named.make()
    generator = small("IMRPhenomXPHM", lal_waveform_dictionary=given).generator()
    ours = SFTLikelihood(interferometers, generator, priors=priors)
    expected = standard(named, interferometers, **NO_INTERPOLATION).log_likelihood_ratio(dict(injection))
    assert route(ours) == "sft"
    assert ours.log_likelihood_ratio(injection) == pytest.approx(expected, abs=0.2)
    assert lalsimulation.SimInspiralWaveformParamsLookupModeArray(given) is None


@pytest.mark.parametrize(
    "model", ["IMRPhenomXAS_NRTidalv3", "IMRPhenomXP_NRTidalv2", "IMRPhenomXHM", "IMRPhenomXPHM"]
)
def test_lal_s_interpolation_is_all_that_parts_its_grid_from_its_sequence(model):
    workload = hard_case(model, "nsbh" if is_tidal(model) else "32s").but(detectors=("H1",))
    injection = workload.make()[2]
    generator = workload.generator()
    indices = np.unique(np.geomspace(21, 150, 300) * workload.duration // 1).astype(int)
    evaluate = lal_waveform(generator.waveform_arguments, workload.duration, 1024.0).prepare(
        generator.frequency_array[indices]
    )
    ours = sum(plus for plus, _ in evaluate(source_of(generator, injection)))[: len(indices)]

    def distance(arguments):
        grid = workload.but(arguments=arguments).generator().frequency_domain_strain(injection)["plus"]
        return np.linalg.norm(ours - grid[indices]) / np.linalg.norm(ours)

    assert distance(NO_INTERPOLATION) < 1e-9 < 1e-6 < distance({})


@pytest.mark.parametrize(
    "model", ["IMRPhenomXAS_NRTidalv2", "IMRPhenomXAS_NRTidalv3", "IMRPhenomXP_NRTidalv2"]
)
def test_bins_past_the_grid_s_end_change_nothing_whether_the_merger_is_before_or_after_it(model):
    workload = hard_case(model, "lvk").but(duration=4.0, arguments=NO_INTERPOLATION)
    generator, indices = workload.generator(), np.arange(80, 4096, 16)
    bins = np.r_[indices / 4, 1024.0001, 1050, 1080]
    evaluate = lal_waveform(generator.waveform_arguments, 4.0, 1024.0).prepare(bins)
    point, mergers = {**workload.but(detectors=("H1",)).make()[2], "chirp_mass": 1.5, "mass_ratio": 0.9}, []
    for tides in np.linspace(500, 5000, 19):
        point.update(lambda_1=tides, lambda_2=tides)
        mergers.append(merger_frequency(model, source_of(generator, point)))
        ((plus, _),), grid = evaluate(source_of(generator, point)), generator.frequency_domain_strain(point)
        np.testing.assert_allclose(plus[:-3], grid["plus"][indices], rtol=1e-8, atol=1e-35)
        assert plus[-3] == pytest.approx(grid["plus"][-1], rel=1e-3, abs=1e-35)  # there is no jump
    assert min(mergers) < 1024 < max(mergers)


def test_a_frequency_sequence_source_gives_the_likelihood_of_its_grid_twin():
    workload = small("IMRPhenomXAS_NRTidalv3")
    interferometers, priors, injection = workload.make()
    generator = workload.generator(bilby.gw.source.binary_neutron_star_frequency_sequence)
    del generator.waveform_arguments["minimum_frequency"]
    ours = pickle.loads(pickle.dumps(SFTLikelihood(interferometers, generator, priors=priors)))
    points = trial_points(ours, priors, injection, **FEW)
    reference = standard(workload, interferometers, **NO_INTERPOLATION)
    assert route(ours) == "sft"
    assert Errors.of(values_at(ours, points), values_at(reference, points), workload.snr).hold


def test_bilby_s_generator_of_lal_s_new_interface_is_served():
    workload = small("IMRPhenomXP_NRTidalv2", **NO_INTERPOLATION)
    interferometers, priors, injection = workload.make()
    plain = workload.generator()
    names = "duration", "sampling_frequency", "frequency_domain_source_model", "parameter_conversion"
    settings = {name: getattr(plain, name) for name in (*names, "waveform_arguments")}
    kind = bilby.gw.waveform_generator.LALCBCWaveformGenerator
    ours = SFTLikelihood(interferometers, kind(**copy.deepcopy(settings)), priors=priors)
    reference = bilby.gw.GravitationalWaveTransient(interferometers, kind(**settings))
    assert route(ours) == "sft"
    assert errors(ours, reference, priors, injection, workload.snr, **FEW).hold


def test_set_up_finds_a_model_that_is_timed_by_its_last_frequency(monkeypatch, bilby_log):
    """Left to the bins' last frequency, IMRPhenomNSBH is off by 3 in lnL."""
    prepare = Sequences._prepare
    monkeypatch.setattr(
        Sequences, "_prepare", lambda self, bins: prepare(replace(self, last_frequency=None), bins)
    )
    assert route(build(small("IMRPhenomNSBH"))[0]) == "full grid"
    assert "differently on a sequence" in bilby_log.text


def test_spintaylor_angles_are_bilby_s_where_lal_gives_them_up_for_a_heavy_source():
    workload = small("IMRPhenomXP/320", reference_frequency=20.0).but(band=(20.0, 1000.0), detectors=("H1",))
    ours, reference, _, injection = build(workload)
    injection.update(mass_ratio=0.3, a_1=0.85, a_2=0.43, tilt_1=2.47, tilt_2=1.8, phi_12=5.21, phi_jl=3.13)
    for mass in np.linspace(40, 48, 9):
        point = {**injection, "chirp_mass": mass}
        assert ours.log_likelihood_ratio(point) == pytest.approx(reference.log_likelihood_ratio(point))
    with pytest.raises(OffTrack, match="too short"):
        lal_waveform(workload.generator().waveform_arguments, 8.0, 1024.0).prepare(np.array([20.0, 99.0]))(
            source_of(workload.generator(), point)
        )


def test_summed_harmonics_take_the_data_s_own_grid_where_one_window_would_be_longer(monkeypatch):
    """IMRPhenomXHM stands in for a model with a table of angles, since its sequence is exact."""
    monkeypatch.setattr(
        "bilby_sft._bilby.lal_models.lal_waveform",
        lambda *given: replace(lal_waveform(*given[:3], summed=True), smooth=False),
    )
    workload = small("IMRPhenomXHM", **NO_INTERPOLATION)
    interferometers, priors, injection = workload.make()
    ours, reference = (
        kind(interferometers, workload.generator(), priors=priors.copy(), time_marginalization=True)
        for kind in (SFTLikelihood, bilby.gw.GravitationalWaveTransient)
    )
    first, second, *_ = route_of(ours).analysis.evaluator.plan.bands
    assert first.frequencies[:2].tolist() == [25.0, 25.125] and second.duration < 8
    start = {**injection, "geocent_time": interferometers.start_time, "time_jitter": 0.0}
    for change, slow in ({}, 0), ({"chirp_mass": 8.1, "theta_jn": 0.4}, 0), ({"chirp_mass": 6.0}, 1):
        expected = reference.log_likelihood_ratio({**start, **change})
        assert ours.log_likelihood_ratio({**start, **change}) == pytest.approx(expected, abs=0.3)
        assert ours.meta_data["bilby_sft"]["slow_calls"]["count"] == slow


@pytest.mark.parametrize("model", ["IMRPhenomXPHM/320", "IMRPhenomXP/320"])
def test_spintaylor_angles_have_the_nodes_of_bilby_s_table_where_they_turn_fastest(model):
    """Here the total angular momentum passes near zero. With other nodes the strain is off by 1e-3."""
    workload = small(model, reference_frequency=20.0, **NO_INTERPOLATION).but(band=(20.0, 1000.0))
    generator = workload.but(duration=16.0).generator()
    point = {**workload.but(detectors=("H1",)).make()[2], "chirp_mass": 6.15, "mass_ratio": 0.08}
    point.update(a_1=0.99, tilt_1=np.pi)
    indices, below = np.arange(320, 16000, 13), [] if "HM" in model else [18.54]
    prepare = lal_waveform(generator.waveform_arguments, 16.0, 1024.0, True).prepare
    ((plus, _),) = prepare(np.r_[below, indices / 16, 1024.0])(source_of(generator, point))
    expected = generator.frequency_domain_strain(point)["plus"][indices]
    assert np.linalg.norm(plus[len(below) : -1] - expected) < 1e-8 * np.linalg.norm(expected)


def test_a_tidal_model_with_spintaylor_angles_is_timed_by_the_grid_and_not_by_the_band():
    workload = small("IMRPhenomXP_NRTidalv2/320", **NO_INTERPOLATION).but(sampling_frequency=8192.0)
    generator, injection = workload.generator(), workload.but(detectors=("H1",)).make()[2]
    indices = np.arange(60, 400, 7) * round(workload.duration)
    prepare = lal_waveform(generator.waveform_arguments, workload.duration, 4096.0).prepare
    ((plus, _),) = prepare(generator.frequency_array[indices])(source_of(generator, injection))
    np.testing.assert_allclose(plus, generator.frequency_domain_strain(injection)["plus"][indices], rtol=1e-3)


def test_a_waveform_is_made_once_for_any_sky_time_polarisation_and_distance(monkeypatch):
    ours, reference, _, injection = build(small("IMRPhenomXAS"))
    made, make = [], lalsimulation.SimInspiralChooseFDWaveformSequence
    monkeypatch.setattr(
        lalsimulation, "SimInspiralChooseFDWaveformSequence", lambda *given: made.append(1) or make(*given)
    )
    point = dict(injection)
    for key in "chirp_mass", "ra", "dec", "psi", "geocent_time", "luminosity_distance", "chi_1", "theta_jn":
        made.clear()
        point[key] += 10.0 if key == "luminosity_distance" else 1e-4
        expected = reference.log_likelihood_ratio(dict(point))
        assert ours.log_likelihood_ratio(dict(point)) == pytest.approx(expected, abs=0.3)
        assert bool(made) == (key in ("chirp_mass", "chi_1", "theta_jn"))


def test_a_misspelt_argument_draws_bilby_s_warning(bilby_log):
    try:
        build(small("IMRPhenomXAS", refrence_frequency=30.0), data=small("IMRPhenomXAS"))
        said = bilby_log.text
    except ValueError as error:  # bilby 3 makes it an error
        said = str(error)
    assert "Unused waveform_kwargs: {'refrence_frequency': 30.0}" in said


@pytest.mark.parametrize("catch", [True, False])
def test_waveform_errors_are_caught_only_on_request(catch):
    ours, reference, _, injection = build(small("IMRPhenomXAS", catch_waveform_errors=catch))
    point = {**injection, "chi_1": 1.5}
    if catch:
        assert ours.log_likelihood_ratio(point) == reference.log_likelihood_ratio(point) < -1e300
    else:
        with pytest.raises(RuntimeError, match="Input domain error"):
            ours.log_likelihood_ratio(point)


def test_a_source_that_ends_below_the_band_fails_as_it_does_in_bilby():
    ours, reference, _, injection = build(small("IMRPhenomD", catch_waveform_errors=True))
    point = {**injection, "chirp_mass": 3000.0}
    assert ours.log_likelihood_ratio(point) == reference.log_likelihood_ratio(point) < -1e300


def test_a_template_at_nrtidalv3_s_pole_is_summed_on_the_full_grid(bilby_log):
    workload = hard_case("IMRPhenomXAS_NRTidalv3", "nsbh").but(detectors=("H1",))
    workload = workload.but(priors={**workload.priors, "mass_ratio": Uniform(0.1, 1)})
    ours, _, _, injection = build(workload)
    point = {**injection, "chirp_mass": 3.05, "mass_ratio": 0.83, "chi_1": 0.89, "chi_2": 0.27}
    point["lambda_2"] = 4206.0
    standard = bilby.gw.GravitationalWaveTransient(ours.interferometers, workload.generator())
    assert ours.log_likelihood_ratio(point) == pytest.approx(standard.log_likelihood_ratio(point), rel=1e-11)
    assert "shifted in time" in bilby_log.text
    assert ours.meta_data["bilby_sft"]["route"] == "sft"


@pytest.mark.parametrize(
    "model", ["IMRPhenomD_NRTidalv2", "IMRPhenomPv2_NRTidalv2", "IMRPhenomXAS_NRTidalv3"]
)
def test_a_source_that_merges_below_the_band_does_not_crash_lal(model):
    # LAL's interpolation depends on its first frequency.
    workload = small(model, **(NO_INTERPOLATION if interpolates({"waveform_approximant": model}) else {}))
    ours, _, _, injection = build(workload)
    # bilby's own call is safe only if it starts lower.
    reference = standard(workload, ours.interferometers, minimum_frequency=5.0)
    points = [{**injection, "chirp_mass": mass} for mass in np.geomspace(10, 60, 12)]
    expected = [reference.log_likelihood_ratio(dict(point)) for point in points]
    assert expected[0] != 0 == expected[-1]
    found = [ours.log_likelihood_ratio(point) for point in points]
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("change", [dict(chirp_mass=np.nan), dict(chi_1=np.nan)])
def test_a_nan_that_would_crash_lal_is_refused(change):
    ours, _, _, injection = build(small("IMRPhenomD_NRTidalv2"))
    with pytest.raises(ValueError, match="Look for a NaN"):
        ours.log_likelihood_ratio({**injection, **change})


def test_a_source_that_lal_refuses_on_the_bins_alone_gets_bilby_s_answer(monkeypatch):
    ours, reference, _, injection = build(small("IMRPhenomXAS", catch_waveform_errors=True))

    def refuse(*arguments):
        raise RuntimeError("Internal function call failed: Input domain error")

    monkeypatch.setattr(lalsimulation, "SimInspiralChooseFDWaveformSequence", refuse)
    assert ours.log_likelihood_ratio(injection) == pytest.approx(reference.log_likelihood_ratio(injection))


@pytest.mark.parametrize("ratio", [1 - 1e-9, 1.5])
def test_xphm_s_odd_modes_have_bilby_s_sign_whichever_body_is_heavier(ratio):
    workload = small("IMRPhenomXPHM", **NO_INTERPOLATION)
    generator, grid = workload.generator(), workload.generator().frequency_array
    point = {**workload.make()[2], "mass_ratio": ratio}
    band = (grid > 30) & (grid < 300)
    evaluate = lal_waveform(generator.waveform_arguments, workload.duration, 1024.0).prepare(grid[band])
    ours = sum(plus for plus, _ in evaluate(source_of(generator, point)))
    np.testing.assert_allclose(ours, generator.frequency_domain_strain(point)["plus"][band], rtol=1e-6)


def test_xphm_at_equal_masses_gets_bilby_s_answer():
    workload = small("IMRPhenomXPHM", **NO_INTERPOLATION).but(detectors=("H1",))
    ours, reference, _, injection = build(workload.but(source={**workload.source, "mass_ratio": 1.0}))
    assert ours.log_likelihood_ratio(injection) == pytest.approx(reference.log_likelihood_ratio(injection))


def test_the_fast_precession_of_nnlo_angles_at_a_small_mass_ratio_stays_on_the_sfts():
    workload = hard_case("IMRPhenomPv2", "8s").but(detectors=("H1",), chirp_mass=6.0, duration=16.0)
    source = dict(mass_ratio=0.055, a_1=0.9, a_2=0.3, tilt_1=1.5, phi_12=1.0, phi_jl=2.0, theta_jn=1.0)
    priors = {**workload.priors, "mass_ratio": Uniform(0.05, 1)}
    ours, reference, _, injection = build(workload.but(source={**workload.source, **source}, priors=priors))
    expected = reference.log_likelihood_ratio(injection)
    assert ours.log_likelihood_ratio(injection) == pytest.approx(expected, abs=0.2)
    assert (route(ours), ours.meta_data["bilby_sft"]["slow_calls"]["count"]) == ("sft", 0)


def test_phenomt_beyond_the_limits_of_its_fast_form_gets_bilby_s_answer():
    workload = Workload(("H1",), duration=8.0, chirp_mass=10.0)
    interferometers, priors, injection = workload.make()
    generator = workload.generator(bilby.gw.source.lal_binary_black_hole)
    ours = SFTLikelihood(interferometers, generator, priors=priors)
    # More cycles after the inspiral than any source of the prior has, then a source that only LAL makes.
    cases = [(0.05, 0.8, None), (0.01, -0.99, bilby.gw.source.lal_binary_black_hole)]
    for count, (ratio, spin, model) in enumerate(cases, 1):
        point = {**injection, "mass_ratio": ratio, "chi_1": spin, "chirp_mass": 6.0}
        reference = bilby.gw.GravitationalWaveTransient(interferometers, workload.generator(model))
        assert ours.log_likelihood_ratio(point) == pytest.approx(reference.log_likelihood_ratio(point))
        assert ours.meta_data["bilby_sft"]["slow_calls"]["count"] == count


def own_model(frequency_array, mass_1, mass_2, luminosity_distance, **kwargs):
    return bilby.gw.source.lal_binary_black_hole(
        frequency_array, mass_1, mass_2, luminosity_distance, 0, 0, 0, 0, 0, 0, 1.0, 1.0, **kwargs
    )


SHORT = dict(duration=1.0, chirp_mass=40.0, band=(25.0, 120.0), sampling_frequency=256.0)
GENTLE = dict(source={}, priors={})


@pytest.mark.parametrize(
    ("workload", "model", "reason"),
    [
        (small("IMRPhenomXAS").but(approximant="IMRPhenomTP", **GENTLE), None, "in the time domain"),
        (small("IMRPhenomXAS"), own_model, "own_model is not known to be a smooth chirp"),
        (small("IMRPhenomXPHM", lal_waveform_dictionary=dictionary([(2, 2)])), None, "differently"),
        (small("IMRPhenomXPHM").but(**SHORT), None, "the full grid is cheaper"),
    ],
    ids=["time domain", "own", "modes in a dictionary", "short"],
)
def test_other_sources_are_summed_on_the_full_grid_with_one_log_line(workload, model, reason, bilby_log):
    interferometers, priors, injection = workload.make()
    ours = SFTLikelihood(interferometers, workload.generator(model), priors=priors)
    reference = bilby.gw.GravitationalWaveTransient(copy.deepcopy(interferometers), workload.generator(model))
    assert ours.log_likelihood_ratio(dict(injection)) == reference.log_likelihood_ratio(dict(injection))
    (line,) = [message for message in bilby_log.messages if "sums on the full grid" in message]
    assert reason in line


@pytest.mark.parametrize(
    ("workload", "data"),
    [
        (small("IMRPhenomXP", reference_frequency=0), small("IMRPhenomXP")),
        (small("IMRPhenomXAS", pn_spin_order=4), small("IMRPhenomXAS")),
        (small("TaylorF2").but(approximant="IMRPhenomXAS"), small("TaylorF2")),
    ],
    ids=["precession without a reference frequency", "an order that is not taken", "tides on black holes"],
)
def test_what_lal_refuses_in_bilby_is_refused_here(workload, data):
    ours, reference, _, injection = build(workload, data)
    for likelihood in (reference, ours):
        with pytest.raises(RuntimeError, match="Invalid argument"):
            likelihood.log_likelihood_ratio(dict(injection))


def test_a_reference_just_above_the_start_of_a_table_of_angles_gives_bilbys_value():
    workload = small("IMRPhenomXP/320", minimum_frequency=24.9, reference_frequency=24.9)
    ours, theirs, _, injection = build(workload)
    assert route(ours) == "full grid"
    assert ours.log_likelihood_ratio(injection) == pytest.approx(
        theirs.log_likelihood_ratio(injection), abs=1e-6
    )
