"""The sky position that the Earth's rotation gives to one site: a neutron-star merger in the ET triangle.

The same source and noise are put in a detector that turns, and in one that is frozen. Each posterior has the
masses, spins, distance, orientation, time and the whole sky free.
"""

import argparse
from pathlib import Path

import bilby
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform
from localisation import plot_posteriors, sky_area

from bilby_sft import SFTInterferometer, SFTLikelihood

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument(
    "--quick", action="store_true", help="a short signal in a patch of sky, with known spins and mass ratio"
)
arguments = parser.parse_args()

duration, sampling_frequency, band = (1024, 256, (12, 100)) if arguments.quick else (8192, 2048, (5, 1000))
merger = 1187008882.4
source = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, luminosity_distance=200.0)
source.update(theta_jn=0.7, ra=3.4, dec=-0.4, psi=0.9, phase=1.3, geocent_time=merger)
generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=sampling_frequency,
    frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
    waveform_arguments=dict(waveform_approximant="IMRPhenomXAS", minimum_frequency=band[0]),
)

priors = bilby.core.prior.PriorDict()
priors.update(chirp_mass=Uniform(1.196, 1.208), mass_ratio=Uniform(0.25, 1))
priors.update(chi_1=Uniform(-0.05, 0.05), chi_2=Uniform(-0.05, 0.05), luminosity_distance=PowerLaw(2, 1, 800))
priors.update(ra=Uniform(0, 2 * np.pi), dec=Cosine(), theta_jn=Sine())
priors.update(psi=Uniform(0, np.pi), phase=Uniform(0, 2 * np.pi))
priors["geocent_time"] = Uniform(merger - 0.07, merger + 0.13)
if arguments.quick:
    priors.update({key: source[key] for key in ("mass_ratio", "chi_1", "chi_2")})
    priors.update(dec=Cosine(-0.8, 0), ra=Uniform(3, 4))


def simulate(earth_rotation):
    bilby.core.utils.random.seed(1)
    triangle = bilby.gw.detector.InterferometerList(
        [SFTInterferometer(ifo, earth_rotation) for ifo in bilby.gw.detector.InterferometerList(["ET"])]
    )
    for ifo in triangle:
        ifo.minimum_frequency, ifo.maximum_frequency = band
    triangle.set_strain_data_from_power_spectral_densities(
        sampling_frequency, duration, merger + 2 - duration
    )
    triangle.inject_signal(waveform_generator=generator, parameters=dict(source))
    return triangle


posteriors = {}
for name in ["turning"] if arguments.quick else ["frozen", "turning"]:
    triangle = simulate(earth_rotation=name == "turning")
    result = bilby.run_sampler(
        SFTLikelihood(triangle, generator, priors=priors),
        priors,
        sampler="bilby_sft",
        n_effective=300 if arguments.quick else 2000,
        npool=1 if arguments.quick else 2,
        outdir=arguments.outdir,
        label=f"single_site_{name}",
    )
    posterior, snr = result.posterior, np.linalg.norm([ifo.meta_data["optimal_SNR"] for ifo in triangle])
    posteriors[name.capitalize()] = posterior
    low, median, high = posterior.chirp_mass.quantile([0.05, 0.5, 0.95])
    print(f"{name}: SNR {snr:.0f}, 90 % of the sky in {sky_area(posterior):.0f} deg²")
    print(f"chirp_mass {median:.7f}, 90 % in [{low:.7f}, {high:.7f}]")

plot_posteriors(posteriors, source, 1e-6, "10⁻⁶ M☉", Path(arguments.outdir) / "single_site.png")
