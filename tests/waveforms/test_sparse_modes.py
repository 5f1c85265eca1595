"""Time-domain models outside JAX, against a plain FFT of every sample."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import bilby
import dense
import lal
import numpy as np
import pytest
from bilby.core.prior import DeltaFunction, Uniform
from scipy.spatial.transform import Rotation
from scipy.special import ndtr
from workloads import Workload, errors

from bilby_sft import SFTLikelihood, source
from bilby_sft._waveforms.spherical import harmonic

SOURCE = dict(mass_1=24.0, mass_2=8.0, luminosity_distance=300.0, a_1=0.7, tilt_1=1.2, a_2=0.3, tilt_2=2.0)
SOURCE.update(phi_12=1.0, phi_jl=2.0, theta_jn=1.1, phase=0.4)
ARGUMENTS = dict(minimum_frequency=25.0, reference_frequency=25.0)
GRID = np.arange(4 * 512 + 1) / 4
MODES = [(2, 2), (3, 2), (3, 3)]


def closed_form(times, mass_1, mass_2, luminosity_distance, a_1, tilt_1, theta_jn, phase, **_):
    """Return the orbital phase, amplitudes and orientation of a Newtonian chirp that precesses and fades."""
    total = mass_1 + mass_2
    eta, left = mass_1 * mass_2 / total**2, 100 - times / (total * lal.MTSUN_SI)
    speed = (5 / (256 * eta * left)) ** (1 / 8)
    size = eta * total * lal.MRSUN_SI / (luminosity_distance * 1e6 * lal.PC_SI) * ndtr((left - 600) / 100)
    amplitudes = {(2, 2): 6 * size * speed**2, (3, 2): size * speed**4, (3, 3): 3j * size * speed**3}
    amplitudes[3, -3] = -1j * size * speed**3  # not the mirror image
    alpha, beta = -0.15 / speed**3, 1.5 * a_1 * np.sin(tilt_1) * speed
    frame = Rotation.from_euler("ZYZ", np.c_[alpha, beta, -alpha])
    return -1 / (32 * eta * speed**5), amplitudes, frame.inv() * Rotation.from_euler("ZY", [phase, theta_jn])


def toy_modes(start_frequency, count=700, **given):
    unit = (given["mass_1"] + given["mass_2"]) * lal.MTSUN_SI
    times = 100 * unit - np.geomspace(dense.chirp_time(given, start_frequency), 60 * unit, count)
    return source.SparseModes(times, *closed_form(times, **given))


@source.sparse_time_domain_model(modes=MODES, precessing=True)
def toy(start_frequency, mass_1, mass_2, luminosity_distance, a_1, tilt_1, a_2, tilt_2, theta_jn, phase):
    return toy_modes(**locals())


@dense.source_model
def toy_by_fft(frequencies, given, arguments):
    start, fade, _ = dense.layout(given, arguments["minimum_frequency"] * 2 / 3, 0.0)
    times = np.arange(-round(dense.chirp_time(given, start) * 2048), 10) / 2048
    phase, amplitudes, orientation = closed_form(times, **given)
    amplitudes.update({(2, -2): amplitudes[2, 2], (3, -2): -amplitudes[3, 2]})
    azimuth, inclination, psi = orientation.as_euler("ZYZ").T
    halves = np.cos(inclination / 2), np.sin(inclination / 2)
    strain = sum(
        amplitude * harmonic(ell, m, *halves) * np.exp(1j * (m * (azimuth - phase) + 2 * psi))
        for (ell, m), amplitude in amplitudes.items()
    )
    return dense.transform(frequencies, times, strain.real, -strain.imag, fade, (25.0, np.inf))


class ToyWorkload(Workload):
    def generator(self, model=toy):
        return super().generator(model)


def difference(ours, theirs):
    """The relative difference, weighted so that each octave of an inspiral counts about equally."""
    ours, theirs = (
        np.array([strain["plus"], strain["cross"]]) * GRID ** (2 / 3) for strain in (ours, theirs)
    )
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def test_a_precessing_model_matches_a_plain_fft():
    rng = np.random.default_rng(0)
    for mass_1, theta_jn in zip([12.0, 24.0, 60.0, 300.0], [0.0, 1.5, np.pi, 0.7], strict=True):
        given = {**SOURCE, "mass_1": mass_1, "theta_jn": theta_jn, "phase": rng.uniform(0, 6)}
        assert difference(toy(GRID, **given, **ARGUMENTS), toy_by_fft(GRID, **given, **ARGUMENTS)) < 2e-5


def test_the_likelihood_meets_the_accuracy_rule_on_the_sfts():
    spins = {name: SOURCE[name] for name in ("a_1", "tilt_1", "a_2", "tilt_2", "phi_12", "phi_jl")}
    priors = {name: DeltaFunction(value) for name, value in spins.items()}
    priors.update(chi_1=None, chi_2=None, a_1=Uniform(0, 0.9), mass_ratio=Uniform(0.3, 1))
    workload = ToyWorkload(("H1",), (25.0, 1000.0), 16.0, snr=1000.0, chirp_mass=9.0, priors=priors)
    workload = workload.but(source=dict(spins, chi_1=None, chi_2=None, mass_ratio=0.4, theta_jn=1.3))
    interferometers, priors, injection = workload.make()
    ours = SFTLikelihood(interferometers, workload.generator(), priors=priors)
    reference = bilby.gw.GravitationalWaveTransient(interferometers, workload.generator(toy_by_fft))
    found = errors(ours, reference, priors, injection, workload.snr, near=6, far=3, steps=1)
    assert found.hold, found
    assert ours.meta_data["bilby_sft"]["route"] == "sft"
    assert ours.meta_data["bilby_sft"]["slow_calls"]["count"] == 0
    copy = pickle.loads(pickle.dumps(ours))
    assert copy.log_likelihood_ratio(injection) == ours.log_likelihood_ratio(injection)


def with_a_jump(modes):
    return modes._replace(amplitudes={(2, 2): modes.amplitudes[2, 2] * (1 + (modes.times > -3))})


def test_a_model_with_too_few_cycles_is_made_again_from_lower_down():
    @source.sparse_time_domain_model(modes=MODES, precessing=True)
    def hasty(start_frequency, mass_1, mass_2, a_1, tilt_1, a_2, tilt_2):
        return toy_modes(1.6 * start_frequency, **SOURCE)

    assert difference(hasty(GRID, **SOURCE, **ARGUMENTS), toy(GRID, **SOURCE, **ARGUMENTS)) < 2e-5


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda _: toy_modes(17.0, **SOURCE), "too late"),
        (lambda m: m._replace(amplitudes={(2, 2): 1e-22 + 0 * m.times}), "ends at"),
        (lambda m: m._replace(amplitudes={(4, 4): m.amplitudes[2, 2]}), "did not declare"),
        (lambda m: m._replace(amplitudes={(2, 2): m.amplitudes[2, 2][1:]}), "one value for each time"),
        (lambda m: m._replace(amplitudes={(2, 2): m.amplitudes[2, 2] * np.nan}), "not finite"),
        (lambda m: m._replace(orbital_phase=-m.orbital_phase), "must rise until"),
        (lambda m: m._replace(times=m.times - m.times[0]), "times must rise"),
        (lambda _: with_a_jump(toy_modes(8.0, 50_000, **SOURCE)), "not smooth"),
    ],
)
def test_bad_modes_are_refused_with_the_cause(spoil, message):
    @source.sparse_time_domain_model(modes=MODES, precessing=True)
    def spoilt(start_frequency, mass_1, mass_2, a_1, tilt_1, a_2, tilt_2):
        return spoil(toy_modes(start_frequency, **SOURCE))

    with pytest.raises(ValueError, match=message):
        spoilt(GRID, **SOURCE, **ARGUMENTS)


def test_bad_declarations_are_refused():
    def aligned(start_frequency, mass_1, mass_2):
        return toy_modes(start_frequency, **SOURCE)

    with pytest.raises(TypeError, match="Name the modes"):
        source.sparse_time_domain_model(aligned)
    with pytest.raises(ValueError, match="lacks the arguments"):
        source.sparse_time_domain_model(MODES, precessing=True)(aligned)
    with pytest.raises(ValueError, match="precessing=True"):
        source.sparse_time_domain_model(MODES)(aligned)(GRID, 24.0, 8.0)
    with pytest.raises(ValueError, match=r"0 < \|m\|"):
        source.sparse_time_domain_model([(2, 0)])(aligned)(GRID, 24.0, 8.0)


@pytest.mark.parametrize(
    ("model", "package", "extra"),
    [
        (source.phenomtphm_binary_black_hole, "phenomxpy", "phenomxpy"),
        (source.seobnr_binary_black_hole, "pyseobnr.generate_waveform", "seobnr"),
        (source.ripple_binary_neutron_star, "ripplegw", "ripple"),
    ],
)
def test_a_missing_extra_is_named(model, package, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"pip install 'bilby_sft\[{extra}\]'"):
        model(GRID, **SOURCE, lambda_1=0.0, lambda_2=0.0)


def compare_phenomtphm():
    heavy, options = {**SOURCE, "mass_1": 110.0, "mass_2": 50.0}, dict(rtol_prec=1e-9, atol_prec=1e-9)
    ours = source.phenomtphm_binary_black_hole(GRID, **heavy, **ARGUMENTS, **options)
    assert difference(ours, dense.phenomtphm(GRID, **heavy, **ARGUMENTS, dense_rate=4096)) < 1e-4
    # Renaming the bodies turns the orbit by π.
    renamed = {**heavy, "mass_1": 50.0, "mass_2": 110.0, "phi_12": -1.0, "phase": heavy["phase"] + np.pi}
    renamed.update(a_1=0.3, tilt_1=2.0, a_2=0.7, tilt_2=1.2)
    assert (
        difference(source.phenomtphm_binary_black_hole(GRID, **renamed, **ARGUMENTS, **options), ours) < 1e-4
    )


def test_phenomtphm_matches_its_own_dense_output():
    pytest.importorskip("phenomxpy")
    # numba would take a minute to compile phenomxpy, and can only be turned off in a new process.
    environment = dict(
        NUMBA_DISABLE_JIT="1", PYTHONPATH=os.pathsep.join([str(Path(__file__).parent), *sys.path])
    )
    script = "import test_sparse_modes; test_sparse_modes.compare_phenomtphm()"
    subprocess.run([sys.executable, "-c", script], env={**os.environ, **environment}, check=True)


@pytest.mark.parametrize("masses", [(50.0, 12.0), (12.0, 50.0), (30.0, 30.0)])
def test_seobnr_matches_its_own_dense_output(masses):
    pytest.importorskip("pyseobnr")
    given = {**SOURCE, "mass_1": masses[0], "mass_2": masses[1], "tilt_1": 0.0, "tilt_2": np.pi}
    for at_attachment, tolerance in (True, 3e-5), (False, 0.02):  # its peak's time depends on the sampling
        arguments = dict(ARGUMENTS, convention_t0_set_to_0_at_coprecessing_amplitude22_peak=at_attachment)
        ours = source.seobnr_binary_black_hole(GRID, **given, **arguments)
        assert difference(ours, dense.seobnr(GRID, **given, **arguments)) < tolerance
    with pytest.raises(ValueError, match="aligned spins"):
        source.seobnr_binary_black_hole(GRID, **SOURCE)
    assert (
        source.seobnr_binary_black_hole(GRID, **given, reference_frequency=900, catch_waveform_errors=True)
        is None
    )


def test_a_declared_model_gets_the_waveform_arguments_in_its_kwargs():
    @source.sparse_time_domain_model(modes=MODES, precessing=True)
    def moved(start_frequency, mass_1, mass_2, a_1, tilt_1, a_2, tilt_2, **kwargs):
        return toy_modes(start_frequency, **{**SOURCE, "phase": kwargs.get("turn", 0.0)})

    expected = toy(GRID, **{**SOURCE, "phase": 2.0}, **ARGUMENTS)
    assert difference(moved(GRID, **SOURCE, **ARGUMENTS, turn=2.0), expected) < 1e-12


def test_seobnr_makes_twins_and_single_modes():
    pytest.importorskip("pyseobnr")
    arguments = dict(ARGUMENTS, convention_t0_set_to_0_at_coprecessing_amplitude22_peak=True)
    twins = {**SOURCE, "mass_1": 40.0, "mass_2": 40.0, "a_1": 0.0, "a_2": 0.0, "tilt_1": 0.0, "tilt_2": 0.0}
    ours = source.seobnr_binary_black_hole(GRID, **twins, **arguments)
    assert difference(ours, dense.seobnr(GRID, **twins, **arguments)) < 3e-5
    alone, pair, dominant = (
        source.seobnr_binary_black_hole(GRID, **{**twins, "mass_2": 15.0}, **arguments, mode_array=modes)
        for modes in ([(3, 3)], [(2, 2), (3, 3)], [(2, 2)])
    )
    assert difference({name: alone[name] + dominant[name] for name in pair}, pair) < 1e-3


@pytest.mark.parametrize(
    ("model", "package", "lowest"),
    [
        (source.phenomtphm_binary_black_hole, "phenomxpy", 0.005),
        (source.seobnr_binary_black_hole, "pyseobnr", 0.01),
    ],
)
def test_a_mass_ratio_beyond_the_model_is_refused(model, package, lowest):
    pytest.importorskip(package)
    given = {**SOURCE, "mass_1": 0.9 * lowest * 300, "mass_2": 300.0, "tilt_1": 0.0, "tilt_2": 0.0}
    with pytest.raises(ValueError, match=f"holds only from {lowest}"):
        model(GRID, **given)
    assert model(GRID, **given, catch_waveform_errors=True) is None
