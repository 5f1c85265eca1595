"""IMRPhenomTHM against LAL and phenomxpy, and its likelihood against a plain FFT."""

import itertools
import re

import dense
import jax
import lal
import lalsimulation
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Uniform
from bilby.gw import GravitationalWaveTransient
from bilby.gw.source import lal_binary_black_hole
from workloads import Workload, errors

from bilby_sft import SFTLikelihood, check_accuracy
from bilby_sft._bilby.generator import source_of
from bilby_sft._bilby.models import sparse_waveform
from bilby_sft._errors import FullGridOnly
from bilby_sft._waveforms.black_holes import phenomt_waveform
from bilby_sft._waveforms.spherical import harmonic
from bilby_sft._waveforms.tails import dropped_tails

ARGUMENTS = dict(waveform_approximant="IMRPhenomTHM", reference_frequency=20.0)
WAVEFORM = phenomt_waveform(ARGUMENTS)
# Mass ratio and spins. LAL refuses q < 0.05 at high spin. The last has the lighter body first.
CORNERS = [*itertools.product([0.050001, 0.3, 1.0], [-0.95, 0.0, 0.95], [-0.95, 0.0, 0.95]), (3.0, 0.5, -0.2)]
BINARIES = np.r_[CORNERS, np.random.default_rng(0).uniform([0.05, -0.95, -0.95], [1, 0.95, 0.95], (12, 3))]
TOTAL_MASS, RATE, SAMPLES = 50.0, 4096, 16384
UNEQUAL = Workload(("H1",), (30.0, 1000.0), 8.0, snr=200.0, chirp_mass=9.0, approximant="IMRPhenomTHM").but(
    source=dict(mass_ratio=0.2, chi_1=0.6, chi_2=-0.5, theta_jn=1.3),
    priors=dict(mass_ratio=Uniform(0.15, 1), chi_1=Uniform(-0.7, 0.7), chi_2=Uniform(-0.7, 0.7)),
)
# Loud, heavy and retrograde, so that the tails from negative frequencies matter.
RETROGRADE = UNEQUAL.but(snr=2000.0, chirp_mass=16.0, source={**UNEQUAL.source, "chi_1": -0.6})


def numbers(binary, inclination, phase):
    q, chi_1, chi_2 = binary
    spins = [value for chi in (chi_1, chi_2) for value in (abs(chi), np.pi * (chi < 0))]
    return np.array([TOTAL_MASS / (1 + q), TOTAL_MASS * q / (1 + q), 100.0, *spins, inclination, phase])


@jax.jit
def _chirp(values, times):
    chirp = WAVEFORM.model.chirp(values)
    return chirp.plus, chirp.cross, *chirp.harmonics(times)


def chirp(values, times):
    plus, cross, *rows = map(np.asarray, _chirp(values, np.resize(times, SAMPLES)))
    return plus, cross, *(row[:, : len(times)] for row in rows)


def from_lal(binary, inclination, phase, modes=()):
    """Return the times and h₊ + i h× of the last samples."""
    options, array = lal.CreateDict(), lalsimulation.SimInspiralCreateModeArray()
    for mode in modes:
        lalsimulation.SimInspiralModeArrayActivateMode(array, *mode)
        lalsimulation.SimInspiralWaveformParamsInsertModeArray(options, array)
    mass_1, mass_2 = numbers(binary, 0, 0)[:2] * lal.MSUN_SI
    plus, cross = lalsimulation.SimInspiralChooseTDWaveform(
        *(mass_1, mass_2, 0, 0, binary[1], 0, 0, binary[2], 1e8 * lal.PC_SI, inclination, phase, 0, 0, 0),
        *(1 / RATE, 19.9, 20.0, options, lalsimulation.IMRPhenomTHM),
    )
    times = float(plus.epoch) + np.arange(plus.data.length) / RATE
    return times[-SAMPLES:], (plus.data.data + 1j * cross.data.data)[-SAMPLES:]


def mismatch(plus, cross, amplitude, phase, expected, orders=(2, 1, 3, 4, 5)):
    """Only the orbital phase is fitted, and by little: LAL finds its reference time loosely."""

    def at(turn):
        rows = amplitude * np.exp(1j * (phase + turn * np.array(orders)[:, None]))
        strain = (plus @ rows).real + 1j * (cross @ rows).real
        return (np.linalg.norm(strain - expected) / np.linalg.norm(expected)) ** 2 / 2

    curvature, slope, _ = np.polyfit([-0.01, 0, 0.01], [at(-0.01), at(0), at(0.01)], 2)
    return at(np.clip(-slope / (2 * curvature), -0.015, 0.015))


def test_spherical_harmonics_match_lal():
    for ell, m in [(n, k) for n in range(2, 6) for k in range(-n, n + 1)]:
        expected = lal.SpinWeightedSphericalHarmonic(2.2, 0, -2, ell, m).real
        assert harmonic(ell, m, np.cos(1.1), np.sin(1.1)) == pytest.approx(expected, abs=1e-14)


def test_polarisations_match_lal_at_any_inclination():
    rng = np.random.default_rng(1)
    for binary, inclination in zip(BINARIES, itertools.cycle([np.pi / 2, 0.0, 0.9, np.pi, 2.0])):
        phase = rng.uniform(0, 2 * np.pi)
        times, expected = from_lal(binary, inclination, phase)
        assert mismatch(*chirp(numbers(binary, inclination, phase), times), expected) < 1e-5, binary


@pytest.mark.parametrize("row", range(5))
def test_each_mode_matches_lal(row):
    ell, m = WAVEFORM.multipoles[row]
    for binary in BINARIES[-6:]:
        times, expected = from_lal(binary, 1.2, 0.4, [(ell, m), (ell, -m)])
        parts = [part[row : row + 1] for part in chirp(numbers(binary, 1.2, 0.4), times)]
        assert mismatch(*parts, expected, [m]) < 1e-5, binary


def test_mode_array_takes_each_sign_of_m_by_itself_as_in_lal():
    modes, binary = [(3, -3), (2, 1), (2, -1), (4, 4)], (0.3, 0.5, -0.2)
    chosen, values = phenomt_waveform({**ARGUMENTS, "mode_array": modes}), numbers(binary, 1.2, 0.4)
    assert chosen.multipoles == ((2, 1), (3, 3), (4, 4))
    times, expected = from_lal(binary, 1.2, 0.4, modes)

    @jax.jit
    def parts(values):
        made = chosen.model.chirp(values)
        return made.plus, made.cross, *made.harmonics(times)

    assert mismatch(*map(np.asarray, parts(values)), expected, [1, 3, 4]) < 1e-6
    with pytest.raises(ValueError, match=r"mode_array is \[\(3, 2\)\], but IMRPhenomTHM has only"):
        phenomt_waveform({**ARGUMENTS, "mode_array": [[3, 2]]})


def test_hours_of_signal_match_phenomxpy():
    phenomxpy = pytest.importorskip("phenomxpy")
    times = np.r_[-np.geomspace(1e10, 0.1, 2000), np.linspace(0, 100, 200)]  # in total masses
    for binary in BINARIES[-12:]:
        q, chi_1, chi_2 = binary
        other = phenomxpy.IMRPhenomTHM(
            eta=q / (1 + q) ** 2, s1=[0, 0, chi_1], s2=[0, 0, chi_2], f_min=1e-3, numba_ansatze=False
        )
        expected, _ = other.compute_hlms(times=times)
        *_, amplitude, phase = chirp(numbers(binary, 1.0, 0.0), times * TOTAL_MASS * lal.MTSUN_SI)
        assert phase[0, 0] < -1e6
        for (ell, m), ours in zip(WAVEFORM.multipoles, amplitude * np.exp(1j * phase), strict=True):
            theirs = expected[f"{ell}{m}"].conj()
            turn = theirs[2000] / ours[2000]  # the two set the phase at different frequencies
            assert abs(turn) == pytest.approx(1, abs=1e-6)
            np.testing.assert_allclose(ours * turn, theirs, rtol=1e-5)


@pytest.mark.optimised
def test_the_likelihood_meets_the_accuracy_rule_against_a_plain_fft():
    workload = RETROGRADE
    interferometers, priors, injection = workload.make()
    ours = SFTLikelihood(interferometers, workload.generator(lal_binary_black_hole), priors=priors)
    reference = GravitationalWaveTransient(interferometers, workload.generator(dense.phenomt))
    found = errors(ours, reference, priors, injection, workload.snr, near=6, far=3, steps=4)
    assert found.hold, found
    assert (ours.meta_data["bilby_sft"]["route"], ours.meta_data["bilby_sft"]["slow_calls"]["count"]) == (
        "sft",
        0,
    )


@pytest.mark.optimised
def test_the_source_model_holds_the_tails_from_negative_frequencies():
    (detector,), _, injection = RETROGRADE.make()
    ours, whole, half = (
        detector.get_detector_response(
            RETROGRADE.generator(model).frequency_domain_strain(injection), injection
        )
        for model in (None, dense.phenomt, dense.phenomt_positive)
    )
    error, tails = (detector.optimal_snr_squared(strain - whole).real ** 0.5 for strain in (ours, half))
    assert tails > 1 and error < 0.2 * tails


@pytest.mark.optimised
def test_only_the_highest_tails_count_as_dropped_with_higher_modes():
    workload = RETROGRADE.but(arguments=dict(reference_frequency=5.0))
    generator, injection = workload.generator(), {**RETROGRADE.make()[2], "chirp_mass": 200.0}
    source, frequencies = source_of(generator, injection), generator.frequency_array
    whole, half = (
        workload.generator(model).frequency_domain_strain(injection)["plus"]
        for model in (dense.phenomt, dense.phenomt_positive)
    )
    omega = 2 * np.pi * frequencies * (source["mass_1"] + source["mass_2"]) * lal.MTSUN_SI
    found, _ = dropped_tails(phenomt_waveform(generator.waveform_arguments), source, frequencies)
    assert np.linalg.norm(found - (whole - half) * (omega > 1.75)) < 0.05 * np.linalg.norm(found)


@pytest.mark.optimised
def test_the_accuracy_check_tells_of_the_tails_that_the_dominant_mode_alone_drops():
    workload = RETROGRADE.but(approximant="IMRPhenomT")
    (detector,), priors, injection = workload.make()
    generator = workload.generator()
    whole, half = (
        workload.generator(model).frequency_domain_strain(injection)
        for model in (dense.phenomt, dense.phenomt_positive)
    )
    expected = {name: whole[name] - half[name] for name in whole}
    waveform = phenomt_waveform(generator.waveform_arguments)
    found = dropped_tails(waveform, source_of(generator, injection), generator.frequency_array)
    assert np.linalg.norm(found - list(expected.values())) < 0.05 * np.linalg.norm(found)

    likelihood = SFTLikelihood([detector], generator, priors=priors)
    report = check_accuracy(likelihood, pd.DataFrame([injection] * 2))
    snr = np.sqrt(detector.optimal_snr_squared(detector.get_detector_response(expected, injection)).real)
    assert report.passed and snr > 0.05
    assert float(re.search(r"Their SNR is (\S+)", report.advice).group(1)) == pytest.approx(snr, rel=0.3)
    faint = {**injection, "luminosity_distance": 1e5 * injection["luminosity_distance"]}
    assert not check_accuracy(likelihood, pd.DataFrame([faint] * 2)).advice


def test_mode_array_may_hold_strings_but_must_hold_pairs_of_integers():
    assert phenomt_waveform({**ARGUMENTS, "mode_array": [["3", "-3"]]}).multipoles == ((3, 3),)
    for modes in [2, 2], "[[2, 2]]", [[2.5, 2]]:
        with pytest.raises(ValueError, match="must list pairs"):
            phenomt_waveform({**ARGUMENTS, "mode_array": modes})


def test_an_angle_that_is_not_finite_is_named():
    given = dict(zip(WAVEFORM.model.names, numbers((0.3, 0.5, -0.2), 1.2, np.nan), strict=True))
    with pytest.raises(ValueError, match="phase is nan"):
        WAVEFORM.on_grid(given, np.arange(100.0))


@pytest.mark.parametrize("name", ["PhenomTHMInspiralVersion", "lal_waveform_dictionary"])
def test_another_version_of_the_model_is_left_to_lal(name):
    generator = UNEQUAL.generator(lal_binary_black_hole)
    generator.waveform_arguments[name] = 1 if name.endswith("Version") else lal.CreateDict()
    with pytest.raises(FullGridOnly, match=name):
        sparse_waveform(generator)
