"""A frequency-domain model of your own on the fast path: TaylorF2 with a dipole term in its phase."""

import bilby
import numpy as np
from bilby.core.prior import Uniform
from lal import MRSUN_SI, MTSUN_SI, PC_SI

import bilby_sft


@bilby_sft.source.sparse_frequency_domain_model  # changed
def dipole_chirp(frequency_array, mass_1, mass_2, luminosity_distance, theta_jn, phase, dipole, **kwargs):
    total = mass_1 + mass_2
    eta = mass_1 * mass_2 / total**2
    v = np.cbrt(np.pi * total * MTSUN_SI * np.maximum(frequency_array, 1.0))
    series = dipole / v**2 + 1 + (3715 / 756 + 55 / 9 * eta) * v**2 - 16 * np.pi * v**3
    size = (
        np.sqrt(5 * np.pi * eta / 24) * total**2 * MRSUN_SI * MTSUN_SI / (luminosity_distance * 1e6 * PC_SI)
    )
    strain = size * v**-3.5 * np.exp(-1j * (3 / (128 * eta * v**5) * series - 2 * phase))
    return dict(plus=strain * (1 + np.cos(theta_jn) ** 2) / 2, cross=-1j * strain * np.cos(theta_jn))


def set_up(duration=128, distance=100.0):
    """Return detectors with an injection, the generator, the priors and the injection."""
    injection = dict(
        mass_1=1.5, mass_2=1.3, luminosity_distance=distance, theta_jn=0.5, phase=0.4, dipole=2e-4
    )
    injection.update(ra=1.0, dec=0.3, psi=0.7, geocent_time=duration - 2.0)
    generator = bilby.gw.WaveformGenerator(duration, 1024, frequency_domain_source_model=dipole_chirp)
    interferometers = bilby.gw.detector.InterferometerList(["H1", "L1"])
    for interferometer in interferometers:
        interferometer.minimum_frequency, interferometer.maximum_frequency = 25, 500
    bilby.core.utils.random.seed(0)
    interferometers.set_strain_data_from_power_spectral_densities(1024, duration)
    interferometers.inject_signal(waveform_generator=generator, parameters=dict(injection))
    priors = bilby.core.prior.PriorDict(
        {**injection, "mass_1": Uniform(1.45, 1.55), "dipole": Uniform(-1e-3, 1e-3)}
    )
    return interferometers, generator, priors, injection


if __name__ == "__main__":
    interferometers, generator, priors, injection = set_up()
    for kind in (bilby_sft.SFTLikelihood, bilby.gw.GravitationalWaveTransient):
        likelihood = kind(interferometers, generator, priors=priors)
        print(f"{kind.__name__}: lnL = {likelihood.log_likelihood_ratio(injection):.3f}")
