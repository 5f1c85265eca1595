"""A time-domain model of your own on the fast path: a Newtonian chirp with two harmonics."""

import bilby
import jax.numpy as jnp
import numpy as np
from bilby.core.prior import Uniform
from lal import MRSUN_SI, MTSUN_SI, PC_SI

import bilby_sft


@bilby_sft.source.time_domain_model
def two_harmonics(mass_1, mass_2, luminosity_distance, theta_jn, phase):
    total = mass_1 + mass_2
    eta, unit = mass_1 * mass_2 / total**2, total * MTSUN_SI
    m = np.array([2, 3])

    def harmonics(times):
        # The chirp would diverge 100 M after time zero, and fades out before that.
        theta = eta / 5 * (100 - times / unit)
        speed = theta**-0.125 / 2
        fade = (1 - jnp.tanh((times / unit + 150) / 20)) / 2
        return fade * speed ** m[:, None], m[:, None] * (phase - theta**0.625 / eta)

    size = 4 * eta * total * MRSUN_SI / (luminosity_distance * 1e6 * PC_SI)
    size = size * jnp.array([1, 9 / 8 * (mass_1 - mass_2) / total * jnp.sin(theta_jn)])
    return bilby_sft.source.Chirp(
        harmonics,
        plus=size * (1 + jnp.cos(theta_jn) ** 2) / 2,
        cross=-1j * size * jnp.cos(theta_jn),
        inspiral_end=-600 / eta * unit,
        end=0.0,
        highest_frequency=0.3 / unit,
    )


def set_up(duration=16, distance=300.0):
    """Return detectors with an injection, the generator, the priors and the injection."""
    injection = dict(mass_1=12.0, mass_2=4.0, luminosity_distance=distance, theta_jn=1.1, phase=0.4)
    injection.update(ra=1.0, dec=0.3, psi=0.7, geocent_time=duration - 2.0)
    generator = bilby.gw.WaveformGenerator(
        duration,
        2048,
        frequency_domain_source_model=two_harmonics,
        waveform_arguments=dict(minimum_frequency=30),
    )
    interferometers = bilby.gw.detector.InterferometerList(["H1", "L1"])
    for interferometer in interferometers:
        interferometer.minimum_frequency = 30
    bilby.core.utils.random.seed(0)
    interferometers.set_strain_data_from_power_spectral_densities(2048, duration)
    interferometers.inject_signal(waveform_generator=generator, parameters=dict(injection))
    priors = bilby.core.prior.PriorDict({**injection, "mass_1": Uniform(11, 13), "mass_2": Uniform(3.5, 4.5)})
    return interferometers, generator, priors, injection


if __name__ == "__main__":
    interferometers, generator, priors, injection = set_up()
    for kind in (bilby_sft.SFTLikelihood, bilby.gw.GravitationalWaveTransient):
        likelihood = kind(interferometers, generator, priors=priors)
        print(f"{kind.__name__}: lnL = {likelihood.log_likelihood_ratio(injection):.3f}")
