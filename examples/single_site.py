"""The sky position that the Earth's rotation gives to one site: a neutron-star merger in the ET triangle.

The same source and noise are put in a detector that turns, and in one that is frozen. At each sky position
the likelihood is maximised over distance, orientation, phase and arrival time. The masses and spins are
taken as known, which makes the regions smaller than a full analysis would.
"""

import argparse
from pathlib import Path

import bilby
import matplotlib.pyplot as plt
import numpy as np

from bilby_sft import SFTInterferometer, SFTLikelihood

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="a short signal and coarse grids, as a smoke test")
arguments = parser.parse_args()

duration, sampling_frequency, band = (1024, 256, (12, 100)) if arguments.quick else (8192, 2048, (5, 1000))
merger, snr = 1187008882.4, 150
source = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, luminosity_distance=100.0)
source.update(theta_jn=0.7, ra=3.4, dec=-0.4, psi=0.9, phase=1.3, geocent_time=merger)
priors = bilby.core.prior.PriorDict(dict(source))
priors["geocent_time"] = bilby.core.prior.Uniform(merger - 0.1, merger + 0.1)
generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=sampling_frequency,
    frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
    waveform_arguments=dict(waveform_approximant="IMRPhenomXAS", minimum_frequency=band[0]),
)


def simulate(earth_rotation):
    """Return the likelihood of noise, plus the source at the distance that gives it the chosen SNR."""
    bilby.core.utils.random.seed(1)
    triangle = [
        SFTInterferometer(ifo, earth_rotation) for ifo in bilby.gw.detector.InterferometerList(["ET"])
    ]
    for ifo in triangle:
        ifo.minimum_frequency, ifo.maximum_frequency = band
        ifo.set_strain_data_from_power_spectral_density(sampling_frequency, duration, merger + 2 - duration)
    signals = {
        ifo.name: ifo.get_detector_response(generator.frequency_domain_strain(source), source)
        for ifo in triangle
    }
    scale = snr / sum(ifo.optimal_snr_squared(signals[ifo.name]).real for ifo in triangle) ** 0.5
    for ifo in triangle:
        ifo.strain_data.frequency_domain_strain += scale * signals.pop(ifo.name)
    return SFTLikelihood(triangle, generator, priors=priors)


def profile(likelihood, ra, dec):
    """Return the highest lnL at one sky position."""
    site = likelihood.interferometers[0]
    delays = [
        site.time_delay_from_geocenter(*sky, merger) for sky in ((source["ra"], source["dec"]), (ra, dec))
    ]

    def products(psi, shift):
        # An edge-on source has one polarisation: plus at psi = 0, and cross at π/4.
        time = merger + delays[0] - delays[1] + shift
        point = source | dict(ra=ra, dec=dec, psi=psi, theta_jn=np.pi / 2, geocent_time=time)
        wave = likelihood.waveform_generator.frequency_domain_strain(point)
        snrs = [likelihood.calculate_snrs(wave, ifo, parameters=point) for ifo in likelihood.interferometers]
        return sum(s.d_inner_h for s in snrs), sum(s.optimal_snr_squared for s in snrs)

    step = 1e-4  # s
    overlaps, powers = np.array([[products(psi, n * step) for psi in (0, np.pi / 4)] for n in (-1, 0, 1)]).T
    plus, cross = powers[:, 1].real
    mixed = products(np.pi / 8, 0)[1] - (plus + cross) / 2
    # Any distance, orientation and phase is a complex sum of the two, so its maximum is the F-statistic.
    values = (overlaps.conj() * np.linalg.solve([[plus, mixed], [mixed, cross]], overlaps)).sum(0).real / 2
    return np.polyval(np.polyfit([-1, 0, 1], values, 2), np.linspace(-2, 2, 401)).max()


def centres(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def draw(axes, title, likelihood, ra, dec):
    """Map the likelihood on a grid in degrees, and return the map and its highest point."""
    values = np.array([[profile(likelihood, *np.radians([x, y])) for x in ra] for y in dec])
    drop = values.max() - values
    mesh = axes.pcolormesh(ra, dec, drop.clip(0.1), norm="log", vmin=0.1, vmax=1000, cmap="viridis_r")
    axes.contour(ra, dec, drop, [DROP], colors="black", linewidths=1)
    axes.plot(*np.degrees([source["ra"], source["dec"]]), "r+", markersize=10, label="Source")
    axes.set(title=title, xlabel="Right ascension [deg]", ylabel="Declination [deg]")
    at_source = values.max() - profile(likelihood, source["ra"], source["dec"])
    area = ((drop < DROP) * np.cos(np.radians(dec))[:, None]).sum() * (ra[1] - ra[0]) * (dec[1] - dec[0])
    print(f"{title}: 90 % region of {area:.0f} deg², with the source {at_source:.1f} below the peak in lnL")
    row, column = np.unravel_index(values.argmax(), values.shape)
    return mesh, ra[column], dec[row]


DROP = np.log(10)  # in lnL, that bounds a 90 % confidence region of two parameters
count = 5 if arguments.quick else 18
sky = centres(0, 360, 2 * count), centres(-90, 90, count)
plt.style.use("default")  # gwpy changes it
figure, panels = plt.subplots(1, 3, figsize=(11, 3.3), width_ratios=[3, 3, 2], layout="constrained")
draw(panels[0], "Frozen", simulate(earth_rotation=False), *sky)
turning = simulate(earth_rotation=True)
_, *peak = draw(panels[1], "Turning with the Earth", turning, *sky)
patch = (centres(middle - 10, middle + 10, count + 6) for middle in peak)
mesh, *_ = draw(panels[2], "Turning, around the peak", turning, *patch)
panels[2].plot([], [], "k", linewidth=1, label="90 % region")
figure.legend(*panels[2].get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.colorbar(mesh, ax=panels, label="Drop in lnL from the peak")
Path(arguments.outdir).mkdir(parents=True, exist_ok=True)
figure.savefig(f"{arguments.outdir}/single_site.png", dpi=85)
