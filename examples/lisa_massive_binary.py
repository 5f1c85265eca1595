"""Two massive black holes in LISA's two channels, with gaps: all 11 parameters of IMRPhenomTHM.

The sky and the orientation have their whole ranges. The chirp mass is known to ±10 % and the merger time to
±20 minutes, as after a search. The band ends at 1.9 mHz, since the response is the long-wavelength limit.
"""

import argparse

import bilby
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform

from bilby_sft import SFTInterferometer, SFTLikelihood, plot, source

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--npool", type=int, default=2)
parser.add_argument("--quick", action="store_true", help="a smoke test: two harmonics, known spins, no gaps")
arguments = parser.parse_args()
bilby.core.utils.random.seed(2035)

HOUR, DAY = 3600, 86400
duration, sampling_frequency, merger = 128 * DAY, 2**-7, 1.8e9
start_time = merger + 12 * DAY - duration  # an end within days of the merger would make each call slower
# Redshifted masses of 4.5 and 1.5 million suns, at a redshift of 4.
injection = dict(chirp_mass=2.197e6, mass_ratio=1 / 3, chi_1=0.5, chi_2=0.2, luminosity_distance=3.67e4)
injection.update(theta_jn=1.05, ra=2.3, dec=0.45, psi=0.7, phase=0.3, geocent_time=merger)
gaps = [(merger - days * DAY, merger - days * DAY + 7 * HOUR) for days in (18, 4, 1)]

settings = dict(waveform_approximant="IMRPhenomTHM", minimum_frequency=1e-4, reference_frequency=5e-4)
if arguments.quick:
    settings["mode_array"] = [(2, 2), (2, -2), (3, 3), (3, -3)]
generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=sampling_frequency,
    frequency_domain_source_model=source.phenomt_binary_black_hole,
    waveform_arguments=settings,
)
interferometers = []
for channel in "AE":
    detector = SFTInterferometer.lisa(channel, minimum_frequency=1e-4, maximum_frequency=1.9e-3)
    detector.set_strain_data_from_power_spectral_density(sampling_frequency, duration, start_time)
    detector.inject_signal(dict(injection), waveform_generator=generator)
    if not arguments.quick:
        strain, psd = detector.strain_data.to_gwpy_timeseries(), detector.power_spectral_density
        detector = SFTInterferometer.from_timeseries(detector, strain, psd=psd, gates=gaps)
    interferometers.append(detector)

priors = bilby.core.prior.PriorDict()
priors["chirp_mass"] = Uniform(1.95e6, 2.4e6, latex_label=r"$\mathcal{M}$", unit=r"$M_\odot$")
priors["mass_ratio"] = Uniform(0.1, 1, latex_label="$q$")
for n in "12":
    spin = Uniform(-0.95, 0.95, latex_label=rf"$\chi_{n}$")
    priors[f"chi_{n}"] = injection[f"chi_{n}"] if arguments.quick else spin
priors["luminosity_distance"] = PowerLaw(2, 1e3, 2e5, latex_label="$d_L$", unit="Mpc")
priors["theta_jn"] = Sine(latex_label=r"$\iota$")
priors["ra"] = Uniform(0, 2 * np.pi, latex_label=r"$\alpha$", boundary="periodic")
priors["dec"] = Cosine(latex_label=r"$\delta$")
priors["psi"] = Uniform(0, np.pi, latex_label=r"$\psi$", boundary="periodic")
priors["phase"] = Uniform(0, 2 * np.pi, latex_label=r"$\phi$", boundary="periodic")
priors["geocent_time"] = Uniform(merger - 900, merger + 1500, latex_label="$t_c$", unit="s")

likelihood = SFTLikelihood(interferometers, generator, priors=priors)
result = bilby.run_sampler(
    likelihood,
    priors,
    sampler="bilby_sft",
    n_effective=200 if arguments.quick else 2000,
    npool=1 if arguments.quick else arguments.npool,
    use_ratio=True,
    injection_parameters=injection,
    outdir=arguments.outdir,
    label="lisa",
)

posterior = result.posterior
best = dict(posterior.loc[posterior["log_likelihood"].idxmax()])
print(f"\nln Bayes factor {result.log_bayes_factor:.2f}, from {result.num_likelihood_evaluations} waveforms")
print(f"best lnL {best['log_likelihood']:.1f}, injected {likelihood.log_likelihood_ratio(injection):.1f}")
print(f"matched SNR {np.sqrt(2 * best['log_likelihood']):.0f}")

# The sky has separate modes, so the other parameters are given for the one that holds the source.
cosine = np.cos(posterior["dec"]) * np.cos(injection["dec"]) * np.cos(posterior["ra"] - injection["ra"])
cosine += np.sin(posterior["dec"]) * np.sin(injection["dec"])
near = cosine > np.cos(0.5)
print(f"the source's mode holds {near.mean():.1%} of the samples")
posterior["geocent_time"] -= merger
truth = {name: injection[name] for name in result.search_parameter_keys} | {"geocent_time": 0.0}
for name, value in truth.items():
    low, median, high = posterior[name][near].quantile([0.05, 0.5, 0.95])
    print(f"{name:20} {median:.6g}, 90 % in [{low:.6g}, {high:.6g}], injected {value:.6g}")
if not arguments.quick:
    plot.spectrogram(likelihood, best).savefig(f"{arguments.outdir}/lisa_spectrogram.png", dpi=90)
    plot.snr_growth(likelihood, best).savefig(f"{arguments.outdir}/lisa_snr.png", dpi=90)
    result.plot_corner(truth, dpi=50, titles=False)
