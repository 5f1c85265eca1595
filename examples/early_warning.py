"""Early warning: a neutron-star signal is fed in blocks, and its posterior is made before it merges.

Masses, spins, distance, orientation and sky are free, and the merger time is known to ±0.5 s. The Earth turns
by only 1.5° while the signal is in the band, so the detectors are frozen.
"""

import argparse
from pathlib import Path

import bilby
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform
from gwpy.timeseries import TimeSeries
from localisation import plot_posteriors, sky_area

from bilby_sft import SFTInterferometer, SFTLikelihood

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="one block, with only the chirp mass free")
arguments = parser.parse_args()
bilby.core.utils.random.seed(170817)

duration, sampling_frequency, merger = 512, 512, 1187008882
start_time = merger + 4 - duration
times_left = [10] if arguments.quick else [30, 10, 2]  # s, at each block's end
injection = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, luminosity_distance=100.0)
injection.update(theta_jn=0.5, ra=3.4, dec=-0.4, psi=0.9, phase=1.3, geocent_time=merger)

generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=sampling_frequency,
    frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
    waveform_arguments=dict(waveform_approximant="IMRPhenomXAS", minimum_frequency=15),
)
simulated = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
for detector in simulated:
    detector.minimum_frequency, detector.maximum_frequency = 15, 200
simulated.set_strain_data_from_power_spectral_densities(sampling_frequency, duration, start_time)
simulated.inject_signal(waveform_generator=generator, parameters=dict(injection))
strains = [TimeSeries(d.time_domain_strain, t0=start_time, sample_rate=sampling_frequency) for d in simulated]

priors = bilby.core.prior.PriorDict()
priors.update(chirp_mass=Uniform(1.196, 1.208), mass_ratio=Uniform(0.25, 1))
priors.update(chi_1=Uniform(-0.05, 0.05), chi_2=Uniform(-0.05, 0.05), luminosity_distance=PowerLaw(2, 1, 400))
priors.update(ra=Uniform(0, 2 * np.pi), dec=Cosine(), theta_jn=Sine())
priors.update(psi=Uniform(0, np.pi), phase=Uniform(0, 2 * np.pi))
priors["geocent_time"] = Uniform(merger - 0.4, merger + 0.6)  # this lies after the end of the data
if arguments.quick:
    priors.update({key: injection[key] for key in ("mass_ratio", "chi_1", "chi_2")})

# The whitening filter is causal, so only a cycle of the lowest frequency is lost at the data's newest end.
options = dict(duration=duration, periodic=False, filter_duration=4, earth_rotation=False)
received = merger - 100
interferometers = [
    SFTInterferometer.from_timeseries(d, strain.crop(end=received), d.power_spectral_density, **options)
    for d, strain in zip(simulated, strains, strict=True)
]
likelihood = SFTLikelihood(interferometers, generator, priors=priors)

posteriors = {}
for left in times_left:
    for interferometer, strain in zip(interferometers, strains, strict=True):
        interferometer.append(strain.crop(received, merger - left))
    received = merger - left
    result = bilby.run_sampler(
        likelihood,
        priors,
        sampler="bilby_sft",
        n_effective=300 if arguments.quick else 2000,
        npool=1 if arguments.quick else 2,
        outdir=arguments.outdir,
        label=f"early_warning_{left}",
    )
    posterior = result.posterior
    posteriors[f"{left} s left"] = posterior
    low, median, high = posterior.chirp_mass.quantile([0.05, 0.5, 0.95])
    print(f"{left} s left: ln Bayes factor {result.log_bayes_factor:.1f}, in {result.sampling_time:.0f} s")
    print(f"chirp_mass {median:.5f}, 90 % in [{low:.5f}, {high:.5f}]")
    print(f"90 % of the sky in {sky_area(posterior):.0f} deg², time to {posterior.geocent_time.std():.3f} s")

plot_posteriors(posteriors, injection, 1e-3, "10⁻³ M☉", Path(arguments.outdir) / "early_warning.png")
