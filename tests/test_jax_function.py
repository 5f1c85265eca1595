import functools
from unittest import mock

import bilby
import jax
import numpy as np
import pytest
from bilby.core.prior import PowerLaw, Sine, Uniform
from quick_model import JAX_MODELS
from workloads import Workload

from bilby_sft import SFTLikelihood
from bilby_sft._bilby.jax_function import _conversion

WORKLOAD = Workload(
    ("H1", "L1"), (25.0, 400.0), 8.0, 1024.0, snr=16.0, chirp_mass=6.0, source=dict(mass_ratio=0.97)
)


@functools.cache
def data(model=None):
    with mock.patch.object(Workload, "generator", return_value=WORKLOAD.generator(model)):
        interferometers, priors, injection = WORKLOAD.make()
    priors["luminosity_distance"] = PowerLaw(2, 200, 4000)
    return interferometers, priors, injection


def test_values_match_the_likelihood_in_a_batch_with_a_detector_frame():
    interferometers, priors, _ = data()
    priors = priors.copy()
    priors.update(zenith=Sine(), azimuth=Uniform(0, 2 * np.pi), L1_time=priors.pop("geocent_time"), psi=0.3)
    priors["cos_theta_jn"] = Uniform(-1, 1)
    del priors["ra"], priors["dec"], priors["theta_jn"]
    likelihood = SFTLikelihood(
        interferometers, WORKLOAD.generator(), priors=priors, reference_frame="H1L1", time_reference="L1"
    )
    bilby.core.utils.random.seed(0)
    batch = priors.sample(8)
    expected = [likelihood.log_likelihood_ratio({key: batch[key][n] for key in batch}) for n in range(8)]
    del batch["psi"]
    batch["chirp_mass"][6], batch["chi_1"][7], expected[6:] = 3.0, 1.5, [np.nan] * 2
    function = jax.jit(jax.vmap(likelihood.as_jax_function())).trace(batch)
    assert "callback" not in str(function.jaxpr)
    np.testing.assert_allclose(function.lower().compile()(batch), expected, atol=2e-3)


@pytest.mark.parametrize("model", JAX_MODELS)
def test_marginalised_gradient_matches_finite_differences_at_equal_masses_and_zero_spin(
    model, distance_table
):
    interferometers, priors, injection = data(model)
    priors = priors.copy()
    likelihood = SFTLikelihood(
        interferometers,
        WORKLOAD.generator(model),
        priors=priors,
        time_marginalization=True,
        phase_marginalization=True,
        distance_marginalization=True,
        distance_marginalization_lookup_table=distance_table(priors["luminosity_distance"], True),
        earth_rotation=True,
    )
    point = {key: injection[key] for key in ("chirp_mass", "theta_jn", "ra", "dec", "psi")}
    point.update(mass_ratio=1.0, chi_1=0.0, chi_2=0.0, time_jitter=1e-4)
    value, gradient = jax.jit(jax.value_and_grad(likelihood.as_jax_function()))(point)

    def shifted(name, step):
        pinned = {key: priors[key] for key in ("phase", "luminosity_distance", "geocent_time")}
        return likelihood.log_likelihood_ratio({**pinned, **point, name: point[name] + step})

    assert value == pytest.approx(shifted("ra", 0), abs=1e-6)
    for name in point:
        step = 1e-6 if name == "time_jitter" else 1e-4
        slope = (shifted(name, step) - shifted(name, -step)) / (2 * step)
        assert gradient[name] == pytest.approx(slope, rel=2e-3, abs=5e-3), name


def test_a_lal_model_has_no_jax_function():
    interferometers, priors, _ = data()
    likelihood = SFTLikelihood(
        interferometers, WORKLOAD.but(approximant="IMRPhenomXAS").generator(), priors=priors
    )
    with pytest.raises(ValueError, match="written in JAX"):
        likelihood.as_jax_function()


@pytest.mark.parametrize(
    "given",
    [
        dict(mass_1=30.0, total_mass=40.0, chi_1=0.3, a_1=0.6),
        dict(mass_2=9.0, total_mass=40.0, chi_1=-0.3, a_1=0.6),
        dict(mass_1=30.0, chirp_mass=15.0, chi_1=-0.3, a_1=0.3),
        dict(total_mass=40.0, chirp_mass=15.0, chi_1=0.3, a_1=0.0),
        dict(chirp_mass=15.0, symmetric_mass_ratio=0.2, chi_1=0.3, cos_tilt_1=-1.0),
        dict(chirp_mass=15.0, mass_ratio=0.4, a_1=0.3, cos_tilt_1=0.2),
    ],
)
def test_masses_and_spins_are_converted_as_in_bilby(given):
    convert = bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters
    ours, (expected, _) = jax.jit(_conversion(convert))(given), convert(given)
    for name in ("mass_1", "mass_2", "a_1", "tilt_1"):
        assert ours[name] == pytest.approx(expected[name], rel=1e-12), name


def test_a_spin_that_is_given_twice_keeps_its_gradient_unless_it_is_impossible():
    convert = _conversion(bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters)

    @jax.jit
    @jax.value_and_grad
    def aligned_part(chi, size):
        spin = convert(dict(chi_1=chi, a_1=size))
        return spin["a_1"] * jax.numpy.cos(jax.numpy.nan_to_num(spin["tilt_1"]))

    for chi, size in (0.3, 0.3), (-0.3, 0.3), (0.0, 0.0), (0.3, 0.6):
        np.testing.assert_allclose(aligned_part(chi, size), [chi, 1.0])
    assert np.isnan(aligned_part(0.6, 0.3)[0])
