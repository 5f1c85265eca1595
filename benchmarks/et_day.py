"""The `et-day` workload: a day of the ET triangle from 2 Hz, with rotation, gaps and drifting noise.

The strain is made block by block as it is read. It prints the peak memory, the speed of the set-up against
real time, and the time per call beside `et`. With ``--sample`` it makes the whole posterior instead of that.
"""

import argparse
import math
import os
import resource
import tempfile
import time

import bilby
import numpy as np
from bilby.gw.conversion import generate_all_bbh_parameters
from gwpy.timeseries import TimeSeries
from measure import time_in_turns
from scipy import fft, signal
from scipy.interpolate import CubicSpline
from workloads import MERGER, WORKLOADS, placed_around

import bilby_sft

BLOCK = 512  # s
DRIFT = 4.0  # the PSD's rise from the start to the end
GAP, GAP_EVERY = 120.0, 3600.0  # s
# Each block's signal is made from a stretch this many seconds longer at both ends, which fades out.
OVERHANG = 256
INJECTION = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, theta_jn=0.7, phase=1.3)
INJECTION.update(luminosity_distance=100.0, ra=3.4, dec=-0.4, psi=0.9, geocent_time=MERGER)


class Simulation:
    """Strain in blocks. ``seconds`` counts the time spent on making it."""

    def __init__(self, workload):
        self.workload, self.seconds = workload, 0.0
        self.start = MERGER + 2 - workload.duration
        self.injection = dict(INJECTION)
        self.detectors = bilby.gw.detector.InterferometerList(workload.detectors)
        frequencies = np.geomspace(0.9 * workload.band[0], workload.band[1], 3000)
        step = 1e-5 / (1 + (20 / frequencies) ** (8 / 3))  # Hz; it turns the phase by well under a cycle
        plus, above = (self._polarisations(frequencies + shift) for shift in (0, step))
        times = -np.angle(above[0] * plus[0].conj()) / (2 * np.pi * step)
        self.track = CubicSpline(frequencies, times)
        self.frequencies, self.times = frequencies, np.maximum.accumulate(times)
        density = sum(
            4 * abs(self._strain(ifo, frequencies, 0.0)) ** 2 / self._psd(ifo, frequencies)
            for ifo in self.detectors
        )
        age = 1 + (times - 2) / workload.duration
        power = np.trapezoid(density * (age > 0) / DRIFT**age, frequencies)
        self.injection["luminosity_distance"] *= math.sqrt(power) / workload.snr

    def gates(self, index):
        """Return gaps that differ between the detectors, and spare the last minutes."""
        starts = np.arange(MERGER - 600 - 300 * index, self.start, -GAP_EVERY)
        return [(start - GAP, start) for start in starts]

    def blocks(self, index):
        ifo, rate, rng = self.detectors[index], self.workload.sampling_frequency, np.random.default_rng(index)
        size = round(32 * rate)
        psd = np.nan_to_num(self._psd(ifo, fft.rfftfreq(size, 1 / rate)), posinf=0)
        colour = fft.fftshift(fft.irfft(np.sqrt(psd * rate / 2))) * signal.get_window(("kaiser", 14), size)
        white = rng.normal(size=size)
        for offset in np.arange(0, self.workload.duration, BLOCK):
            began = time.perf_counter()
            count = round(min(BLOCK, self.workload.duration - offset) * rate)
            white = np.concatenate([white[1 - size :], rng.normal(size=count)])
            age = (offset + np.arange(count) / rate) / self.workload.duration
            noise = signal.fftconvolve(white, colour, "valid") * DRIFT ** (age / 2)
            strain = noise + self._signal(ifo, offset + 2 - self.workload.duration)[:count]
            self.seconds += time.perf_counter() - began
            yield TimeSeries(strain, t0=self.start + offset, sample_rate=rate)

    def _signal(self, ifo, first):
        """Return one block of the signal, from ``first`` seconds after the merger."""
        rate, length = self.workload.sampling_frequency, BLOCK + 4 * OVERHANG
        first, fade = first - 2 * OVERHANG, OVERHANG
        grid = fft.rfftfreq(round(length * rate), 1 / rate)
        low, high = np.interp([first, first + length], self.times, self.frequencies)
        inside = slice(*np.searchsorted(grid, [low, high]))
        spectrum = np.zeros(len(grid), complex)
        if inside.stop > inside.start:
            # Only the frequencies that the signal passes near this block, faded out by their times.
            outside = abs(self.track(grid[inside]) - first - length / 2) - length / 2 + fade
            taper = np.cos(np.pi / 2 * np.clip(outside / fade, 0, 1)) ** 2
            spectrum[inside] = self._strain(ifo, grid[inside], -first) * taper
        return fft.irfft(spectrum)[round(2 * OVERHANG * rate) :] * rate

    def _strain(self, ifo, frequencies, merger):
        """Project with bilby's patterns and delay at the time of each frequency."""
        ra, dec, psi = (self.injection[key] for key in ("ra", "dec", "psi"))
        times = self.track(frequencies)
        nodes = np.linspace(times.min() - 1, times.max() + 1, 200)
        values = [
            [ifo.antenna_response(ra, dec, MERGER + node, psi, mode) for mode in ("plus", "cross")]
            + [ifo.time_delay_from_geocenter(ra, dec, MERGER + node)]
            for node in nodes
        ]
        *patterns, delay = CubicSpline(nodes, values)(times).T
        strain = (self._polarisations(frequencies) * patterns).sum(axis=0)
        return strain * np.exp(-2j * np.pi * frequencies * (merger + delay))

    def _polarisations(self, frequencies):
        generator = self.workload.generator()
        source, _ = generator.parameter_conversion(dict(self.injection))
        arguments = {key: source[key] for key in generator.source_parameter_keys}
        arguments.update(generator.waveform_arguments, minimum_frequency=0.8 * self.workload.band[0])
        modes = generator.frequency_domain_source_model(frequencies, **arguments)
        return np.array([modes["plus"], modes["cross"]])

    @staticmethod
    def _psd(ifo, frequencies):
        return ifo.power_spectral_density.power_spectral_density_interpolated(frequencies)


def sample_posterior(likelihood, priors, injection):
    began, cpu = time.perf_counter(), sum(os.times()[:4])
    with tempfile.TemporaryDirectory() as outdir:
        settings = dict(outdir=outdir, npool=2, seed=1, conversion_function=generate_all_bbh_parameters)
        result = bilby.run_sampler(likelihood, priors, sampler="bilby_sft", **settings)
    print(f"posterior: {time.perf_counter() - began:.0f} s, and {sum(os.times()[:4]) - cpu:.0f} s of CPU")
    print(f"{result.num_likelihood_evaluations} waveforms, ln B {result.log_bayes_factor:.1f}")
    print(result.meta_data["bilby_sft_sampler"])
    for name, whom in {"main process": resource.RUSAGE_SELF, "workers": resource.RUSAGE_CHILDREN}.items():
        print(f"peak memory of the {name}: {resource.getrusage(whom).ru_maxrss / 1e6:.2f} GB")
    for key in priors:
        level, width = np.mean(result.posterior[key] < injection[key]), result.posterior[key].std()
        print(f"{key}: a standard deviation of {width:.2g}, with the truth at the quantile {level:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24.0, help="length of the data")
    parser.add_argument("--skip-et", action="store_true", help="do not time `et` beside it")
    parser.add_argument("--sample", action="store_true", help="run the bilby_sft sampler on two cores")
    options = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    workload = WORKLOADS["et"].but(band=(2.0, 1000.0), duration=float(round(3600 * options.hours)))
    simulation = Simulation(workload)
    priors = workload.make_priors(simulation.injection)
    if options.sample:  # as in `et-bns`, but with no tides
        priors.update(placed_around(simulation.injection), chirp_mass=bilby.core.prior.Uniform(1.196, 1.208))

    began = time.perf_counter()
    interferometers = [
        bilby_sft.SFTInterferometer.from_timeseries(
            ifo,
            simulation.blocks(index),
            minimum_frequency=workload.band[0],
            maximum_frequency=workload.band[1],
            gates=simulation.gates(index),
            priors=priors,
        )
        for index, ifo in enumerate(simulation.detectors)
    ]
    likelihood = bilby_sft.SFTLikelihood(interferometers, workload.generator(), priors=priors)
    value = likelihood.log_likelihood_ratio(dict(simulation.injection))
    seconds = time.perf_counter() - began - simulation.seconds
    sample = dict(simulation.injection)
    bilby.gw.conversion.compute_snrs(sample, likelihood)
    optimal, matched = (
        np.linalg.norm([sample[f"{ifo.name}_{kind}_snr"].real for ifo in interferometers])
        for kind in ("optimal", "matched_filter")
    )
    print(f"at the injection: lnL {value:.0f}, optimal SNR {optimal:.1f}, matched SNR {matched:.1f}")
    print(f"set-up: {seconds:.1f} s, {workload.duration / seconds:.0f} times faster than real time")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")

    if options.sample:
        sample_posterior(likelihood, priors, simulation.injection)
        return
    calls = {"et-day": (likelihood.log_likelihood_ratio, priors)}
    if not options.skip_et:
        detectors, priors, _ = WORKLOADS["et"].make(wrap=bilby_sft.SFTInterferometer)
        peer = bilby_sft.SFTLikelihood(detectors, WORKLOADS["et"].generator(), priors=priors)
        calls["et"] = peer.log_likelihood_ratio, priors
    for name, median in time_in_turns(calls).items():
        print(f"{name}: {1e3 * median:.2f} ms per call")


if __name__ == "__main__":
    main()
