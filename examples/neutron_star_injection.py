"""A neutron-star merger injected into 256 s of LIGO–Virgo noise, with its sky position known.

This is a plain bilby script but for the two lines marked "changed".
"""

import argparse

import bilby
import numpy as np
from bilby.core.prior import PowerLaw, Sine, Uniform

import bilby_sft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="sample two parameters roughly, as a smoke test")
arguments = parser.parse_args()
bilby.core.utils.random.seed(170817)

duration, sampling_frequency, merger = 256, 2048, 1187008882.4
injection = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, luminosity_distance=150.0)
injection.update(theta_jn=0.7, ra=3.4, dec=-0.4, psi=0.9, phase=1.3, geocent_time=merger)

generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=sampling_frequency,
    frequency_domain_source_model=bilby_sft.source.phenomt_binary_black_hole,  # changed
    waveform_arguments=dict(minimum_frequency=20, reference_frequency=20),
)
interferometers = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
for interferometer in interferometers:
    interferometer.minimum_frequency, interferometer.maximum_frequency = 20, 1000
interferometers.set_strain_data_from_power_spectral_densities(
    sampling_frequency, duration, merger + 2 - duration
)
interferometers.inject_signal(waveform_generator=generator, parameters=dict(injection))

priors = bilby.core.prior.PriorDict(dict(injection))
priors["chirp_mass"] = Uniform(1.198, 1.202, latex_label=r"$\mathcal{M}$", unit=r"$M_\odot$")
priors["phase"] = Uniform(0, 2 * np.pi, boundary="periodic")
priors["geocent_time"] = Uniform(merger - 0.01, merger + 0.01, latex_label="$t_c$", unit="s")
if not arguments.quick:
    priors["mass_ratio"] = Uniform(0.4, 1, latex_label="$q$")
    priors["chi_1"] = Uniform(-0.05, 0.05, latex_label=r"$\chi_1$")
    priors["chi_2"] = Uniform(-0.05, 0.05, latex_label=r"$\chi_2$")
    priors["luminosity_distance"] = PowerLaw(2, 20, 400, latex_label="$d_L$", unit="Mpc")
    priors["theta_jn"] = Sine(latex_label=r"$\theta_{JN}$")
    priors["psi"] = Uniform(0, np.pi, boundary="periodic")

likelihood = bilby_sft.SFTLikelihood(  # changed
    interferometers,
    generator,
    priors=priors,
    phase_marginalization=True,
    distance_marginalization=not arguments.quick,
    distance_marginalization_lookup_table="neutron_star_distance_table.npz",
)
result = bilby.run_sampler(
    likelihood,
    priors,
    sampler="dynesty",
    sample="acceptance-walk",
    naccept=2 if arguments.quick else 10,
    nlive=25 if arguments.quick else 200,
    npool=1 if arguments.quick else 2,
    injection_parameters=injection,
    conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
    outdir=arguments.outdir,
    label="neutron_star",
)

shown = ["chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance", "theta_jn"]
shown = ["chirp_mass", "geocent_time"] if arguments.quick else shown
truths = {name: result.injection_parameters[name] for name in shown}
result.plot_corner(truths)
print(f"\nln Bayes factor {result.log_bayes_factor:.1f}, after {result.num_likelihood_evaluations} calls")
for name, truth in truths.items():
    low, median, high = result.posterior[name].quantile([0.05, 0.5, 0.95])
    print(f"{name:20} {median:.6f}, 90 % in [{low:.6f}, {high:.6f}], injected {truth:.6f}")
