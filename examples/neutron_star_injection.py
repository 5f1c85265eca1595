"""A blind analysis of a neutron-star merger in LIGO–Virgo noise, with all 13 parameters free.

This is a plain bilby script but for the lines marked "changed".
"""

import argparse

import bilby
import matplotlib.pyplot as plt
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform
from bilby.gw import conversion

import bilby_sft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--einstein-telescope", action="store_true", help="8192 s from 5 Hz, as the Earth turns")
parser.add_argument(
    "--quick", action="store_true", help="fix the mass ratio, spins and tides, as a smoke test"
)
arguments = parser.parse_args()
bilby.core.utils.random.seed(170817)

names, lowest_frequency, duration, label = ["H1", "L1", "V1"], 20, 256, "neutron_star"
if arguments.einstein_telescope:
    names, lowest_frequency, duration, label = ["ET"], 5, 8192, "einstein_telescope"
sampling_frequency, merger, distance = 2048, 1187008882.4, 150.0
injection = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, lambda_1=300.0, lambda_2=650.0)
injection.update(luminosity_distance=distance, theta_jn=0.7, ra=3.4, dec=-0.4, psi=0.9, phase=1.3)
injection.update(geocent_time=merger)

generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=sampling_frequency,
    frequency_domain_source_model=bilby.gw.source.lal_binary_neutron_star,
    parameter_conversion=conversion.convert_to_lal_binary_neutron_star_parameters,
    waveform_arguments=dict(
        waveform_approximant="IMRPhenomD_NRTidalv2",
        minimum_frequency=lowest_frequency,
        reference_frequency=20,
    ),
)
interferometers = bilby.gw.detector.InterferometerList(names)
for interferometer in interferometers:
    interferometer.minimum_frequency, interferometer.maximum_frequency = lowest_frequency, 1000
interferometers.set_strain_data_from_power_spectral_densities(
    sampling_frequency, duration, merger + 2 - duration
)
if arguments.einstein_telescope:  # changed: these detectors turn with the Earth
    interferometers = bilby.gw.detector.InterferometerList(map(bilby_sft.SFTInterferometer, interferometers))
interferometers.inject_signal(waveform_generator=generator, parameters=dict(injection))

priors = bilby.core.prior.PriorDict()
priors["chirp_mass"] = Uniform(1.196, 1.208, latex_label=r"$\mathcal{M}$", unit=r"$M_\odot$")
priors["mass_ratio"] = Uniform(0.25, 1, latex_label="$q$")
for n in 1, 2:
    priors[f"chi_{n}"] = Uniform(-0.05, 0.05, latex_label=rf"$\chi_{n}$")
    priors[f"lambda_{n}"] = Uniform(0, 5000, latex_label=rf"$\Lambda_{n}$")
priors["luminosity_distance"] = PowerLaw(2, 1, 4 * distance, latex_label="$d_L$", unit="Mpc")
priors["theta_jn"] = Sine(latex_label=r"$\theta_{JN}$")
priors["ra"] = Uniform(0, 2 * np.pi, boundary="periodic")
priors["dec"] = Cosine()
priors["psi"] = Uniform(0, np.pi, boundary="periodic")
priors["phase"] = Uniform(0, 2 * np.pi, boundary="periodic")
priors["geocent_time"] = Uniform(merger - 0.07, merger + 0.13, latex_label="$t_c$", unit="s")
shown = ["chirp_mass", "mass_ratio", "chi_eff", "lambda_tilde", "luminosity_distance", "theta_jn"]
if arguments.quick:
    priors.update({key: injection[key] for key in ("mass_ratio", "chi_1", "chi_2", "lambda_1", "lambda_2")})
    shown = ["chirp_mass", "luminosity_distance"]

likelihood = bilby_sft.SFTLikelihood(interferometers, generator, priors=priors)  # changed
result = bilby.run_sampler(
    likelihood,
    priors,
    sampler="bilby_sft",  # changed
    n_effective=200 if arguments.quick else 4000,
    npool=1 if arguments.quick else 2,
    injection_parameters=injection,
    conversion_function=conversion.generate_all_bns_parameters,
    outdir=arguments.outdir,
    label=label,
    save="json",
)

truths = {name: result.injection_parameters[name] for name in shown}
result.plot_corner(truths)

figure, (whole, near) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=(2, 1), layout="constrained")
for axes in whole, near:
    axes.plot(*np.degrees([result.posterior.ra, result.posterior.dec]), ".", markersize=1, label="Samples")
    axes.plot(*np.degrees([injection["ra"], injection["dec"]]), "+", markersize=12, label="Injected")
    axes.set(xlabel="Right ascension / deg", ylabel="Declination / deg")
whole.set(xlim=(0, 360), ylim=(-90, 90))
whole.legend()
figure.savefig(f"{arguments.outdir}/{label}_sky.png")

print(f"\nln Bayes factor {result.log_bayes_factor:.1f}, from {result.num_likelihood_evaluations} waveforms")
for name, truth in truths.items():
    low, median, high = result.posterior[name].quantile([0.05, 0.5, 0.95])
    print(f"{name:20} {median:.6f}, 90 % in [{low:.6f}, {high:.6f}], injected {truth:.6f}")
