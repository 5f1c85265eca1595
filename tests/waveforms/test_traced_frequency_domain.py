"""Frequency-domain models in JAX, against LAL, bilby's likelihood and finite differences."""

import pickle

import bilby
import jax
import jax.numpy as jnp
import lal
import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw import GravitationalWaveTransient
from workloads import Workload, errors

from bilby_sft import SFTLikelihood, source
from bilby_sft._bilby.jax_function import _conversion
from bilby_sft._bilby.models import sparse_waveform

TIDES = dict(lambda_1=Uniform(0, 5000), lambda_2=Uniform(0, 5000))
STARS = Workload(("H1",), (60.0, 1000.0), 16.0, snr=100.0, approximant="IMRPhenomD_NRTidalv2", priors=TIDES)
STARS = STARS.but(source=dict(lambda_1=300.0, lambda_2=650.0))


@source.jax_frequency_domain_model
def newtonian(frequency_array, mass_1, mass_2, luminosity_distance, phase, *, slope=7 / 6):
    unit = (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2 * lal.MTSUN_SI
    x = jnp.pi * unit * frequency_array
    plus = unit**2 * lal.C_SI / (luminosity_distance * 1e6 * lal.PC_SI) * x**-slope
    plus *= jnp.exp(2j * phase - 3j / 128 * x ** (-5 / 3))
    return dict(plus=plus, cross=-1j * plus)


def test_a_declared_model_gets_its_settings_and_its_band():
    frequencies, masses = (
        np.arange(5000) / 8,
        dict(mass_1=1.5, mass_2=1.3, luminosity_distance=40.0, phase=0.3),
    )
    strain = newtonian(frequencies, **masses, slope=1.0, minimum_frequency=20, maximum_frequency=600)
    inside = (frequencies >= 20) & (frequencies <= 600)
    expected = newtonian.__wrapped__(frequencies[inside], **masses, slope=1.0)
    np.testing.assert_allclose(strain["cross"][inside], expected["cross"], rtol=1e-9)
    assert not strain["plus"][~inside].any()
    assert pickle.loads(pickle.dumps(newtonian)) is newtonian


@pytest.mark.parametrize(
    "tides",
    [{}, dict(lambda_1=400.0), dict(lambda_tilde=500.0), dict(lambda_tilde=500.0, delta_lambda_tilde=40.0)],
)
def test_tides_are_converted_as_in_bilby(tides):
    convert = bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters
    given = dict(chirp_mass=1.2, mass_ratio=0.7, **tides)
    ours, (expected, _) = _conversion(convert)(given), convert(given)
    for name in TIDES:
        assert ours[name] == pytest.approx(expected[name], rel=1e-10)


@pytest.mark.parametrize(("spin", "tolerance"), [(0.0, 1e-9), (0.05, 1e-3)])
def test_ripple_matches_lal_for_slow_spins(spin, tolerance):
    pytest.importorskip("ripplegw")
    ours, theirs = STARS.generator(source.ripple_binary_neutron_star), STARS.generator()
    for mass_1, mass_2 in (1.6, 1.1), (1.1, 1.6):
        point = dict(
            mass_1=mass_1, mass_2=mass_2, chi_1=spin, chi_2=-spin / 2, lambda_1=300.0, lambda_2=2000.0
        )
        point.update(luminosity_distance=40.0, theta_jn=2.2, phase=0.7)
        for name, expected in theirs.frequency_domain_strain(point).items():
            np.testing.assert_allclose(
                ours.frequency_domain_strain(point)[name][:-1], expected[:-1], rtol=tolerance
            )
    with pytest.raises(ValueError, match="lambda_2 is -1"):
        ours.frequency_domain_strain({**point, "lambda_2": -1.0})


@pytest.fixture(scope="module")
def tidal():
    pytest.importorskip("ripplegw")
    interferometers, priors, injection = STARS.make()
    generator = STARS.generator(source.ripple_binary_neutron_star)
    return SFTLikelihood(interferometers, generator, priors=priors), interferometers, priors, injection


def test_ripple_gives_a_tidal_likelihood(tidal):
    ours, interferometers, priors, injection = tidal
    reference = GravitationalWaveTransient(
        interferometers, STARS.generator(source.ripple_binary_neutron_star)
    )
    found = errors(ours, reference, priors, injection, STARS.snr, near=6, far=3, steps=4)
    assert found.hold, found
    assert ours.meta_data["bilby_sft"]["slow_calls"]["count"] == 0


@pytest.mark.long
def test_ripple_s_likelihood_has_batches_and_gradients(tidal):
    ours, _, _, injection = tidal
    points = [injection, {**injection, "mass_ratio": 1.0}, {**injection, "lambda_1": -5.0}]
    batch = {name: np.array([point[name] for point in points]) for name in injection}
    function = jax.jit(
        jax.vmap(jax.value_and_grad(ours.as_jax_function())),
        compiler_options={"xla_backend_optimization_level": 0},
    )
    values, gradients = function(batch)
    np.testing.assert_allclose(values, [*map(ours.log_likelihood_ratio, points[:2]), np.nan], atol=1e-5)
    assert all(np.isfinite(gradient[:2]).all() for gradient in gradients.values())
    steps = dict(lambda_1=1.0, lambda_2=1.0, chirp_mass=1e-8, mass_ratio=1e-6, chi_1=1e-6, theta_jn=1e-5)
    for name, step in steps.items():
        above, below = (
            ours.log_likelihood_ratio({**injection, name: injection[name] + s}) for s in (step, -step)
        )
        assert gradients[name][0] == pytest.approx((above - below) / (2 * step), rel=1e-3), name


def test_a_declared_model_gets_its_arguments_as_bilby_would_pass_them(bilby_log):
    @source.jax_frequency_domain_model
    def scaled(frequency_array, mass_1, mass_2, power=2.0, **kwargs):
        plus = kwargs.get("scale", 1.0) * len(kwargs["mode_array"]) * mass_2 * frequency_array**power + 0j
        return dict(plus=plus, cross=plus)

    arguments = dict(scale=5.0, mode_array=[[2, 2], [2, -2]], mass_2=7.0)
    assert scaled(np.arange(5.0), 1.0, **arguments)["plus"][3] == pytest.approx(5 * 2 * 7 * 3**2)
    generator = bilby.gw.WaveformGenerator(4, 8, 0, scaled, waveform_arguments=arguments)
    given = dict(mass_1=1.0, mass_2=7.0, power=1.0)
    assert sparse_waveform(generator).on_grid(given, np.arange(5.0))["plus"][3] == pytest.approx(
        5 * 2 * 7 * 3
    )
    assert scaled(np.arange(5.0), 1.0, **arguments, options={})["plus"][3] == pytest.approx(5 * 2 * 7 * 3**2)
    assert "scaled does not get the waveform argument options" in bilby_log.text
