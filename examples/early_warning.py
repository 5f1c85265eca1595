"""Early warning: a neutron-star signal is fed in blocks, and localised before it merges.

A search is taken to have given the masses and spins exactly, and the merger time to ±50 ms. The sky map is
marginalised over that time, orientation, phase and a distance that is uniform in volume. The Earth turns by
only 1.5° while the signal is in the band, so the detectors are frozen.
"""

import argparse
from pathlib import Path

import bilby
import matplotlib.pyplot as plt
import numpy as np
from gwpy.timeseries import TimeSeries
from scipy.interpolate import CubicSpline

from bilby_sft import SFTInterferometer, SFTLikelihood, paper

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="three blocks and a coarse sky, as a smoke test")
arguments = parser.parse_args()
bilby.core.utils.random.seed(170817)

duration, sampling_frequency, merger = 512, 512, 1187008882
start_time = merger + 4 - duration
times_left = [40, 20, 10] if arguments.quick else [60, 40, 30, 20, 15, 10, 5, 2]  # s, at each block's end
pixels = 4000 if arguments.quick else 40000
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

# The filter is causal. Its 4 s are lost at the start of the data, and only a twentieth of them at the end.
options = dict(duration=duration, periodic=False, filter_duration=4, earth_rotation=False)
received = merger - 100
interferometers = [
    SFTInterferometer.from_timeseries(d, strain.crop(end=received), d.power_spectral_density, **options)
    for d, strain in zip(simulated, strains, strict=True)
]
# This prior lies after the end of the data. It has room for the search's ±50 ms, and for the Earth's size.
priors = bilby.core.prior.PriorDict(dict(injection))
priors["geocent_time"] = bilby.core.prior.Uniform(merger - 0.1, merger + 0.1)
likelihood = SFTLikelihood(interferometers, generator, priors=priors)

# Pixels of equal area, on a Fibonacci spiral, and a grid of orientations.
ra = np.pi * (1 + 5**0.5) * np.arange(pixels) % (2 * np.pi)
dec = np.arcsin((2 * np.arange(pixels) + 1) / pixels - 1)
patterns = [paper.antenna_patterns(d, [0.0], ra, dec, 0.0, merger) for d in simulated]
plus, cross, delay = np.transpose(patterns, (1, 2, 0, 3))[..., 0]  # each by pixel and detector
cosine, psi = (grid.ravel() for grid in np.meshgrid(np.arange(-15, 16, 2) / 16, np.arange(8) * np.pi / 16))
along, across = (1 + cosine**2) / 2, -1j * cosine
mix = np.array([[np.cos(2 * psi), -np.sin(2 * psi)], [np.sin(2 * psi), np.cos(2 * psi)]])
mix = mix[:, 0] * along + mix[:, 1] * across  # a detector's response is (F₊, F×) at psi = 0, times this


def matched_filters():
    """Return each detector's ⟨d|h⟩ against the arrival time, and its ⟨h|h⟩, for a response of one."""
    shifts, sky = np.linspace(-0.1, 0.1, 201), dict(ra=0.0, dec=0.0, psi=0.0)  # any direction serves
    snrs = []
    for shift in shifts:
        point = injection | sky | dict(theta_jn=0.0, geocent_time=merger + shift)
        wave = likelihood.waveform_generator.frequency_domain_strain(point)
        snrs.append([likelihood.calculate_snrs(wave, ifo, parameters=point) for ifo in interferometers])
    overlaps, powers = [], []
    for detector, series in zip(simulated, zip(*snrs, strict=True), strict=True):
        a, b, lag = np.ravel(paper.antenna_patterns(detector, [0.0], **sky, geocent_time=merger))
        overlaps.append(CubicSpline(shifts + lag, [snr.d_inner_h / (a + 1j * b) for snr in series]))
        powers.append(series[len(series) // 2].optimal_snr_squared / (a**2 + b**2))
    return overlaps, np.array(powers)


def sky_map(overlaps, powers):
    """Return the posterior probability of each pixel."""
    times, probability = np.linspace(-0.05, 0.05, 201), np.zeros(pixels)
    # Half this sum bounds lnL, so it tells which pixels and times can matter.
    bound = sum(abs(f(times[:, None] + delay[:, n])) ** 2 / powers[n] for n, f in enumerate(overlaps))
    top, kept = bound.max(), np.argwhere(bound > bound.max() - 36)
    for time, pixel in (part.T for part in np.array_split(kept, 1 + len(kept) // 500)):
        seen = np.array([f(times[time] + delay[pixel, n]) for n, f in enumerate(overlaps)]).T
        response = np.stack([plus[pixel], cross[pixel]], axis=1)
        overlap = np.einsum("pad,pd->pa", response, seen) @ mix.conj()
        matrix = np.einsum("pad,pbd,d->pab", response, response, powers).reshape(-1, 4)
        power = matrix @ (mix[:, None] * mix.conj()).real.reshape(4, -1)
        # Laplace's integral over phase and distance. It needs an SNR well above its minimum, at √5.
        squared = np.maximum((overlap.real**2 + overlap.imag**2) / power, 5)
        weight = np.sqrt(power**3 / squared) / squared**2 * np.exp((squared - top) / 2)
        np.add.at(probability, pixel, weight.sum(axis=1))
    return probability / probability.sum()


rows, nearest = [], np.hypot((ra - injection["ra"]) * np.cos(dec), dec - injection["dec"]).argmin()
for left in times_left:
    for interferometer, strain in zip(interferometers, strains, strict=True):
        interferometer.append(strain.crop(received, merger - left))
    received = merger - left
    wave = likelihood.waveform_generator.frequency_domain_strain(injection)
    snrs = [likelihood.calculate_snrs(wave, ifo, parameters=injection) for ifo in interferometers]
    optimal = sum(snr.optimal_snr_squared for snr in snrs) ** 0.5
    matched = abs(sum(snr.d_inner_h for snr in snrs)) / optimal
    probability = sky_map(*matched_filters())
    area = (np.searchsorted(np.sort(probability)[::-1].cumsum(), 0.9) + 1) * 41253 / pixels
    level = probability[probability >= probability[nearest]].sum()
    rows.append((left, matched, optimal, area))
    print(
        f"{left:3} s left: SNR {matched:.1f} ({optimal:.1f} optimal), {area:.0f} deg², source at {level:.0%}"
    )

left, matched, optimal, area = np.transpose(rows)
plt.style.use("default")  # gwpy changes it
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 5), layout="constrained")
top.plot(left, matched, "o-", label="Matched")
top.plot(left, optimal, "k--", label="Optimal")
top.set(ylabel="Network SNR", ylim=(0, None))
figure.legend(loc="outside upper center", ncols=2)
bottom.loglog(left, area, "o-")
bottom.set(xlabel="Time left to the merger [s]", ylabel="90 % sky area [deg²]")
bottom.set_xticks(times_left, times_left)
bottom.set_xticks([], minor=True)
bottom.invert_xaxis()
Path(arguments.outdir).mkdir(parents=True, exist_ok=True)
figure.savefig(f"{arguments.outdir}/early_warning.png", dpi=90)
