import functools
import pickle

import bilby
import jax
import numpy as np
import own_frequency_domain_model
import own_time_domain_model
import pytest
from bilby.gw import GravitationalWaveTransient
from bilby.gw.source import lal_binary_black_hole
from scipy.special import erfc
from workloads import errors

from bilby_sft import SFTLikelihood
from bilby_sft.source import phenomt_binary_black_hole, sparse_frequency_domain_model, time_domain_model

SOURCE = dict(mass_1=30.0, mass_2=20.0, luminosity_distance=400.0, a_1=0.4, tilt_1=0.0, a_2=0.3, tilt_2=np.pi)
SOURCE.update(phi_12=0.0, phi_jl=0.0, theta_jn=0.9, phase=0.6)
PSD = bilby.gw.detector.PowerSpectralDensity.from_aligo().power_spectral_density_interpolated


def grid(duration, highest):
    return np.arange(duration * highest + 1) / duration


def overlap(first, second, frequencies):
    weights = ((frequencies >= 20) & (frequencies <= 1000)) / PSD(np.maximum(frequencies, 20))
    a, b = first * np.sqrt(weights), second * np.sqrt(weights)
    return np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b), np.linalg.norm(a) / np.linalg.norm(b)


def binaries():
    rng = np.random.default_rng(0)
    corners = [(1, 0.95, 0.95), (1, -0.95, -0.95), (0.0501, 0.95, 0.95), (0.0501, -0.95, 0.0)]
    for q, *spins in [*corners, *rng.uniform([0.05, -0.95, -0.95], [1, 0.95, 0.95], (6, 3))]:
        source = {
            **SOURCE,
            "mass_1": 60 / (1 + q),
            "mass_2": 60 * q / (1 + q),
            "theta_jn": rng.uniform(0, np.pi),
        }
        for n, spin in enumerate(spins, 1):
            source.update({f"a_{n}": abs(spin), f"tilt_{n}": 0.0 if spin >= 0 else np.pi})
        yield source


@pytest.mark.parametrize("source", list(binaries()))
def test_phenomt_matches_lal_through_bilby(source):
    # LAL needs a high sampling rate not to alias, and an early start for its taper to be out of the band.
    frequencies = grid(64, 4096)
    arguments = dict(waveform_approximant="IMRPhenomT", minimum_frequency=10.0, reference_frequency=25.0)
    ours, theirs = (
        model(frequencies, **source, **arguments)
        for model in (phenomt_binary_black_hole, lal_binary_black_hole)
    )
    for name in ("plus", "cross"):
        match, ratio = overlap(ours[name], theirs[name], frequencies)
        assert 1 - abs(match) < 1e-6
        assert abs(np.angle(match)) < 0.03
        assert ratio == pytest.approx(1, abs=3e-4)


def test_phenomt_does_not_depend_on_the_sampling_rate():
    stars = {**SOURCE, "mass_1": 1.5, "mass_2": 1.3}
    low, high = (phenomt_binary_black_hole(grid(4, top), **stars)["plus"] for top in (512, 8192))
    np.testing.assert_allclose(low, high[: len(low)], rtol=1e-9)


def test_phenomt_is_zero_outside_its_band():
    frequencies = grid(4, 512)
    plus = phenomt_binary_black_hole(frequencies, **SOURCE, minimum_frequency=30, maximum_frequency=200.1)[
        "plus"
    ]
    np.testing.assert_array_equal(plus != 0, (frequencies >= 30) & (frequencies <= 200))


def test_arguments_of_bilby_pipe_change_nothing(bilby_log):
    orders = dict(pn_spin_order=-1, pn_tidal_order=-1, pn_phase_order=-1, pn_amplitude_order=0)
    given = phenomt_binary_black_hole(
        grid(4, 512), **SOURCE, **orders, mode_array=None, catch_waveform_errors=True
    )
    np.testing.assert_array_equal(given["plus"], phenomt_binary_black_hole(grid(4, 512), **SOURCE)["plus"])
    assert not bilby_log.text
    phenomt_binary_black_hole(grid(4, 512), **SOURCE, refrence_frequency=20)
    assert "refrence_frequency" in bilby_log.text


def test_a_zero_spin_may_have_a_nan_tilt():
    first, second = (
        phenomt_binary_black_hole(grid(4, 512), **{**SOURCE, "a_1": 0.0, "tilt_1": tilt})
        for tilt in (np.nan, 0.0)
    )
    np.testing.assert_array_equal(first["plus"], second["plus"])


@pytest.mark.parametrize(
    ("change", "message", "caught"),
    [
        (dict(mass_2=-1.0), "mass_2 is -1", True),
        (dict(mass_1=np.nan), "mass_1 is nan", True),
        (dict(a_1=1.2), "a_1 is 1.2", True),
        (dict(reference_frequency=900.0), "above its ringdown", True),
        (dict(tilt_1=0.3), "aligned spins", False),
        (dict(waveform_approximant="IMRPhenomXP"), "IMRPhenomXP", False),
        (dict(mode_array=[[3, 3]]), "mode_array", False),
    ],
)
def test_bad_input_names_its_cause(change, message, caught):
    call = functools.partial(phenomt_binary_black_hole, grid(4, 512), **{**SOURCE, **change})
    with pytest.raises(ValueError, match=message):
        call()
    if caught:
        assert call(catch_waveform_errors=True) is None
    else:
        with pytest.raises(ValueError, match=message):
            call(catch_waveform_errors=True)


def sampled_two_harmonics(frequency_array, mass_1, mass_2, luminosity_distance, theta_jn, phase, **kwargs):
    """The example's model by a plain FFT of every sample."""
    chirp = own_time_domain_model.two_harmonics.__wrapped__(
        mass_1, mass_2, luminosity_distance, theta_jn, phase
    )
    times = np.arange(-64 * 4096, 0) / 4096
    amplitude, angle = map(np.asarray, chirp.harmonics(times))
    signal = amplitude * np.exp(1j * angle) * erfc(-(times + 58)) / 2
    index = np.rint(frequency_array * 64).astype(int)
    return {
        name: np.fft.rfft((np.asarray(factor)[:, None] * signal).real.sum(0))[index] / 4096
        for name, factor in (("plus", chirp.plus), ("cross", chirp.cross))
    }


def test_a_time_domain_model_with_two_harmonics_matches_a_direct_sum():
    interferometers, generator, priors, injection = own_time_domain_model.set_up(distance=15.0)
    snr = np.hypot(*(ifo.meta_data["optimal_SNR"] for ifo in interferometers))
    assert 200 < snr < 400
    direct = bilby.gw.WaveformGenerator(16, 2048, frequency_domain_source_model=sampled_two_harmonics)
    ours = SFTLikelihood(interferometers, generator, priors=priors)
    found = errors(
        ours,
        GravitationalWaveTransient(interferometers, direct),
        priors,
        injection,
        snr,
        near=6,
        far=3,
        steps=20,
    )
    assert found.hold, found
    assert pickle.loads(pickle.dumps(ours)).log_likelihood_ratio(injection) == ours.log_likelihood_ratio(
        injection
    )


def test_a_time_domain_model_that_is_not_smooth_is_refused():
    @time_domain_model
    def glitching(mass_1):
        chirp = own_time_domain_model.two_harmonics.__wrapped__(mass_1, 4.0, 100.0, 1.0, 0.0)

        def harmonics(times):
            amplitude, phase = chirp.harmonics(times)
            return amplitude, phase + 0.3 * jax.numpy.heaviside(times + 2, 0)

        return chirp._replace(harmonics=harmonics)

    with pytest.raises(ValueError, match="not a smooth chirp"):
        glitching(grid(4, 512), 12.0, minimum_frequency=20)


def test_a_declared_frequency_domain_model_matches_the_full_grid():
    interferometers, generator, priors, injection = own_frequency_domain_model.set_up(distance=10.0)
    snr = np.hypot(*(ifo.meta_data["optimal_SNR"] for ifo in interferometers))
    ours = SFTLikelihood(interferometers, generator, priors=priors)
    assert ours.meta_data["bilby_sft"]["route"] == "sft"
    found = errors(
        ours, GravitationalWaveTransient(interferometers, generator), priors, injection, snr, near=6, steps=20
    )
    assert found.hold, found


def test_a_declared_model_needs_masses():
    with pytest.raises(ValueError, match="mass_1"):
        sparse_frequency_domain_model(lambda frequency_array, chirp_mass: None)
