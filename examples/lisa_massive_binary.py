"""Two black holes of a million solar masses in LISA's two channels, with gaps, sampled with dynesty.

The binary is that of Tenorio & Gerosa (arXiv:2502.11823). Its masses, distance and merger time are sampled,
its phase is marginalised, and its spins, sky position and orientation are taken as known.
"""

import argparse

import bilby
import numpy as np
from bilby.core.prior import PowerLaw, Uniform
from gwpy.timeseries import TimeSeries

from bilby_sft import SFTInterferometer, SFTLikelihood, plot, source

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="sample two parameters roughly, as a smoke test")
arguments = parser.parse_args()
bilby.core.utils.random.seed(2035)

HOUR, DAY = 3600, 86400
duration, sampling_frequency, merger = 56 * DAY, 2**-7, 1.8e9
start_time = merger + 2 * DAY - duration
injection = dict(chirp_mass=1e6 / 2**0.2, mass_ratio=1.0, chi_1=0.0, chi_2=0.0, luminosity_distance=7e4)
injection.update(theta_jn=0.6, ra=1.3, dec=-0.4, psi=0.7, phase=0.3, geocent_time=merger)
gaps = [(merger - days * DAY, merger - days * DAY + 7 * HOUR) for days in (32, 18, 4)]

generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=sampling_frequency,
    frequency_domain_source_model=source.phenomt_binary_black_hole,
    waveform_arguments=dict(minimum_frequency=1e-4, reference_frequency=1e-3),
)
interferometers = []
for channel in "AE":
    simulated = SFTInterferometer.lisa(channel, minimum_frequency=1e-4, maximum_frequency=1.9e-3)
    simulated.set_strain_data_from_power_spectral_density(sampling_frequency, duration, start_time)
    simulated.inject_signal(dict(injection), waveform_generator=generator)
    strain = TimeSeries(simulated.time_domain_strain, t0=start_time, sample_rate=sampling_frequency)
    # The data's ends each cost a twentieth of filter_duration, whose default is 4.6 days.
    interferometers.append(
        SFTInterferometer.from_timeseries(
            simulated, strain, psd=simulated.power_spectral_density, gates=gaps, filter_duration=2 * DAY
        )
    )

priors = bilby.core.prior.PriorDict(dict(injection))
priors["chirp_mass"] = Uniform(8.68e5, 8.73e5, latex_label=r"$\mathcal{M}$", unit=r"$M_\odot$")
priors["geocent_time"] = Uniform(merger - 200, merger + 200, latex_label="$t_c$", unit="s")
priors["phase"] = Uniform(0, 2 * np.pi, boundary="periodic")
if not arguments.quick:
    priors["mass_ratio"] = Uniform(0.7, 1, latex_label="$q$")
    priors["luminosity_distance"] = PowerLaw(2, 6e4, 8e4, latex_label="$d_L$", unit="Mpc")
free = [name for name in priors if not priors[name].is_fixed and name != "phase"]

likelihood = SFTLikelihood(interferometers, generator, priors=priors, phase_marginalization=True)
result = bilby.run_sampler(
    likelihood,
    priors,
    sampler="dynesty",
    sample="acceptance-walk",
    naccept=2 if arguments.quick else 8,
    nlive=25 if arguments.quick else 150,
    npool=1,
    check_point_plot=False,
    injection_parameters=injection,
    outdir=arguments.outdir,
    label="lisa",
)

best = dict(result.posterior.loc[result.posterior["log_likelihood"].idxmax()])
plot.spectrogram(likelihood, best).savefig(f"{arguments.outdir}/lisa_spectrogram.png", dpi=90)
plot.snr_growth(likelihood, best).savefig(f"{arguments.outdir}/lisa_snr.png", dpi=90)
result.posterior["geocent_time"] -= merger
truth = {name: injection[name] for name in free} | {"geocent_time": 0.0}
if not arguments.quick:
    result.plot_corner(truth, dpi=70, titles=False)
print(f"\nln Bayes factor {result.log_bayes_factor:.1f}, from {result.num_likelihood_evaluations} calls")
for name, value in truth.items():
    low, median, high = result.posterior[name].quantile([0.05, 0.5, 0.95])
    print(f"{name:20} {median:.6g}, 90 % in [{low:.6g}, {high:.6g}], injected {value:.6g}")
