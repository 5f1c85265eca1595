"""A model in JAX that compiles far sooner than IMRPhenomT."""

import jax.numpy as jnp
import lal
import numpy as np
import pytest

import bilby_sft


@bilby_sft.source.jax_frequency_domain_model
def newtonian_chirp(frequency_array, mass_1, mass_2, luminosity_distance, theta_jn, phase):
    chirp_time = (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2 * lal.MTSUN_SI
    x = np.pi * chirp_time * jnp.maximum(frequency_array, 1.0)
    size = np.sqrt(5 * np.pi / 24) * chirp_time**2 * lal.C_SI / (luminosity_distance * 1e6 * lal.PC_SI)
    strain = size * x ** (-7 / 6) * jnp.exp(2j * phase - 3j / 128 * x ** (-5 / 3))
    return dict(plus=strain * (1 + jnp.cos(theta_jn) ** 2) / 2, cross=-1j * strain * jnp.cos(theta_jn))


# For tests of as_jax_function. IMRPhenomT's gradient takes a minute to compile.
JAX_MODELS = [
    pytest.param(newtonian_chirp, id="Newtonian"),
    pytest.param(bilby_sft.source.phenomt_binary_black_hole, id="IMRPhenomT", marks=pytest.mark.long),
]
