"""A signal in real noise, analysed without a glitch before its merger, with it, and with it gated.

The noise is the open data that follows GW151226, from the Gravitational Wave Open Science Center (gwosc.org).
The signal and the glitch are simulated.
"""

import argparse
from pathlib import Path

import bilby
import matplotlib.pyplot as plt
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform
from gwpy.timeseries import TimeSeries

import bilby_sft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "folder", nargs="?", type=Path, help="holds GWOSC's 32 s HDF5 files; else they are fetched"
)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="fix most parameters, as a smoke test")
arguments = parser.parse_args()
bilby.core.utils.random.seed(170817)

start, duration, rate, band = 1135136352, 14, 4096, (20, 1000)
merger = start + 11.0
glitch_time, gate_length = merger - 0.25, 0.06
injection = dict(chirp_mass=10.0, mass_ratio=0.7, chi_1=0.2, chi_2=0.0, luminosity_distance=300.0)
injection.update(theta_jn=0.6, psi=0.5, phase=1.0, ra=0.6, dec=0.7, geocent_time=merger)

generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=rate,
    frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
    waveform_arguments=dict(
        waveform_approximant="IMRPhenomXAS", minimum_frequency=20, reference_frequency=20
    ),
)


def read_strain(name):
    if arguments.folder is None:
        return TimeSeries.fetch_open_data(name, 1135136334, 1135136366)
    paths = sorted(arguments.folder.glob(f"*{name}*.hdf5"))
    if len(paths) != 1:
        parser.error(f"{arguments.folder} holds {len(paths)} files named *{name}*.hdf5, and must hold one")
    return TimeSeries.read(paths[0], format="hdf5.gwosc")


strain, psds = {}, {}
for name in ("H1", "L1"):
    noise = read_strain(name)
    psds[name] = noise.psd(4, 2, method="median")
    simulated = bilby.gw.detector.get_empty_interferometer(name)
    simulated.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
        psds[name].frequencies.value, psds[name].value
    )
    simulated.set_strain_data_from_zero_noise(rate, duration, start)
    simulated.inject_signal(parameters=injection, waveform_generator=generator)
    strain[name] = noise.crop(start, start + duration) + simulated.time_domain_strain

# A blip in L1: a sine-Gaussian of about one cycle, at the frequency that the signal has then.
lag = np.arange(duration * rate) / rate - (glitch_time - start)
blip = 2e-20 * np.exp(-((lag / 0.007) ** 2)) * np.sin(2 * np.pi * 70 * lag)
blip_snr = np.sqrt(simulated.optimal_snr_squared(np.fft.rfft(blip) / rate).real)  # L1 was simulated last
glitched = {**strain, "L1": strain["L1"] + blip}
gate = glitch_time - gate_length / 2, glitch_time + gate_length / 2

priors = bilby.core.prior.PriorDict(
    dict(
        chirp_mass=Uniform(8, 12),
        mass_ratio=Uniform(0.125, 1),
        chi_1=bilby.gw.prior.AlignedSpin(Uniform(0, 0.99)),
        chi_2=bilby.gw.prior.AlignedSpin(Uniform(0, 0.99)),
        luminosity_distance=PowerLaw(2, 10, 2000),
        theta_jn=Sine(),
        psi=Uniform(0, np.pi, boundary="periodic"),
        phase=Uniform(0, 2 * np.pi, boundary="periodic"),
        ra=Uniform(0, 2 * np.pi, boundary="periodic"),
        dec=Cosine(),
        geocent_time=Uniform(merger - 0.1, merger + 0.1),
    )
)
if arguments.quick:
    priors.update({key: injection[key] for key in ("mass_ratio", "chi_1", "chi_2", "ra", "dec")})


def analyse(label, series, gates):
    interferometers = [
        bilby_sft.SFTInterferometer.from_timeseries(
            name, series[name], psds[name], None, *band, gates=gates.get(name), periodic=False
        )
        for name in series
    ]
    likelihood = bilby_sft.SFTLikelihood(interferometers, generator, priors=priors)
    settings = dict(n_effective=500) if arguments.quick else {}
    return bilby.run_sampler(
        likelihood, priors, sampler="bilby_sft", outdir=arguments.outdir, label=label, **settings
    )


def with_chi_eff(values):
    ratio = values["mass_ratio"]
    return {**values, "chi_eff": (values["chi_1"] + ratio * values["chi_2"]) / (1 + ratio)}


results = {
    "No glitch": analyse("clean", strain, {}),
    "Glitch": analyse("glitch", glitched, {}),
    "Glitch, gated": analyse("gated", glitched, {"L1": [gate]}),
}

shown = dict(
    chirp_mass=r"Chirp mass / $M_\odot$", chi_eff=r"$\chi_\mathrm{eff}$", luminosity_distance="Distance / Mpc"
)
figure, axes = plt.subplots(1, len(shown), figsize=(10, 3.2), layout="constrained")
for panel, (key, text) in zip(axes, shown.items(), strict=True):
    for (label, result), colour in zip(results.items(), ("0.6", "C3", "C0"), strict=True):
        heights, edges = np.histogram(with_chi_eff(result.posterior)[key], 30)
        panel.stairs(
            heights / heights.max(), edges, fill=label == "No glitch", color=colour, label=label, lw=1.5
        )
    panel.axvline(with_chi_eff(injection)[key], color="k", linestyle=":", label="Injected")
    panel.set(xlabel=text, yticks=[])
axes[0].set_ylabel("Posterior, over its peak")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
figure.savefig(Path(arguments.outdir) / "glitch_before_merger.png", dpi=120)

print(f"\nThe glitch has an SNR of {blip_snr:.0f}.")
for label, result in results.items():
    passed = result.meta_data["bilby_sft_sampler"]["passed"]
    print(f"{label}: ln B = {result.log_bayes_factor:.1f}, and the sampler's checks passed: {passed}")
    for key in shown:
        low, median, high = np.quantile(with_chi_eff(result.posterior)[key], [0.05, 0.5, 0.95])
        print(f"{key:20} {median:.3f}, 90 % in [{low:.3f}, {high:.3f}]")
