"""Measure the tides of a GW170817-like injection, with IMRPhenomD_NRTidalv2 on 128 s of data.

    python examples/tidal_injection.py [--outdir outdir] [--quick]

This is an ordinary bilby run but for the two marked lines. As for GW170817, a counterpart fixes the sky
position and the orientation. To keep the run short, the spins are fixed too. It writes a corner plot and
prints the medians beside the injected values.
"""

import argparse

import bilby
import numpy as np
from bilby.core.prior import PowerLaw, Uniform

from bilby_sft import SFTLikelihood  # changed

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="fix more parameters, as a smoke test")
arguments = parser.parse_args()
bilby.core.utils.random.seed(170817)

duration, sampling_frequency, minimum_frequency = 128, 2048, 23.0
injection = dict(
    chirp_mass=1.1975,
    mass_ratio=0.87,
    chi_1=0.01,
    chi_2=-0.01,
    lambda_1=300.0,
    lambda_2=650.0,
    luminosity_distance=100.0,  # gives GW170817's SNR with these more sensitive detectors
    theta_jn=2.6,
    psi=0.9,
    phase=1.3,
    ra=3.446,
    dec=-0.408,
    geocent_time=1187008882.43,
)

waveform_generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=sampling_frequency,
    frequency_domain_source_model=bilby.gw.source.lal_binary_neutron_star,
    parameter_conversion=bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters,
    waveform_arguments=dict(
        waveform_approximant="IMRPhenomD_NRTidalv2",
        reference_frequency=100.0,
        minimum_frequency=minimum_frequency,
    ),
)

interferometers = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
for interferometer in interferometers:
    interferometer.minimum_frequency = minimum_frequency
interferometers.set_strain_data_from_power_spectral_densities(
    sampling_frequency, duration, start_time=injection["geocent_time"] + 2 - duration
)
interferometers.inject_signal(parameters=injection, waveform_generator=waveform_generator)

priors = bilby.core.prior.PriorDict(
    {key: injection[key] for key in ("ra", "dec", "theta_jn", "psi", "chi_1", "chi_2")}
)
priors["chirp_mass"] = Uniform(1.197, 1.198, name="chirp_mass")
priors["mass_ratio"] = Uniform(0.5, 1, name="mass_ratio")
priors["lambda_1"] = Uniform(0, 5000, name="lambda_1")
priors["lambda_2"] = Uniform(0, 5000, name="lambda_2")
priors["luminosity_distance"] = PowerLaw(2, 50, 150, name="luminosity_distance")
priors["phase"] = Uniform(0, 2 * np.pi, name="phase", boundary="periodic")
priors["geocent_time"] = Uniform(injection["geocent_time"] - 0.01, injection["geocent_time"] + 0.01)
shown = ["chirp_mass", "mass_ratio", "lambda_tilde", "luminosity_distance"]
if arguments.quick:
    priors.update({key: injection[key] for key in ("mass_ratio", "lambda_2", "luminosity_distance")})
    shown = ["chirp_mass", "lambda_tilde"]

likelihood = SFTLikelihood(  # changed: was bilby.gw.GravitationalWaveTransient
    interferometers, waveform_generator, priors=priors, phase_marginalization=True, time_marginalization=True
)

settings = dict(nlive=50) if arguments.quick else dict(nlive=150, dlogz=0.5, first_update=dict(min_eff=30))
result = bilby.run_sampler(
    likelihood,
    priors,
    sampler="dynesty",
    sample="unif",
    bound="multi",
    bootstrap=0,
    enlarge=1.5,
    outdir=arguments.outdir,
    label="tidal_injection",
    resume=False,
    check_point_plot=False,
    **settings,
)


def with_lambda_tilde(parameters):
    converted, _ = bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters(parameters)
    return bilby.gw.conversion.generate_tidal_parameters(converted)


result.posterior, truth = with_lambda_tilde(result.posterior), with_lambda_tilde(injection)
result.plot_corner({key: truth[key] for key in shown}, labels=[key.replace("_", " ") for key in shown])

print(f"{'':20} {'injected':>10} {'median':>10}   90 % interval")
for key in shown:
    low, median, high = result.posterior[key].quantile([0.05, 0.5, 0.95])
    print(f"{key:20} {truth[key]:10.6g} {median:10.6g}   {low:.6g} to {high:.6g}")
print(f"ln Bayes factor {result.log_bayes_factor:.1f}, from {result.num_likelihood_evaluations} calls")
