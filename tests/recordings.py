"""Simulated strain with gaps, and the likelihood on it as a direct sum over every sample."""

from dataclasses import dataclass, replace
from unittest import mock

import bilby
import numpy as np
import pytest
from bilby.core.prior import PriorDict, Uniform
from gwpy.timeseries import TimeSeries
from scipy.integrate import cumulative_simpson
from scipy.linalg import solve_toeplitz
from scipy.signal import fftconvolve
from scipy.special import i0, ndtr
from workloads import GWOSC

import bilby_sft
from bilby_sft._bilby.without_data import without_data
from bilby_sft._data.block_whitener import BlockWhitener
from bilby_sft._data.whitening import NoiseCurve, Whitening


def open_data_file(name):
    files = list(GWOSC.glob(f"?-{name}_*.hdf5"))
    if not files:
        pytest.skip(f"GW151226's open data is not in {GWOSC}")
    return files[0]


def open_data(name):
    return TimeSeries.read(open_data_file(name), format="hdf5.gwosc")


def rising(widths):
    """The mask's edge: an error function that is stretched to reach 0 and 1 at four widths."""
    return np.clip((ndtr(widths) - ndtr(-4)) / (1 - 2 * ndtr(-4)), 0, 1)


def ramps(duration, low):
    """Return the half-length and the shape of the mask's ramp between two filters, and of that at a gap."""
    soft, grid = duration / 20, np.linspace(-1, 1, 20001)
    sharp = np.clip(11 / (4 * np.pi * low), soft / 5, soft)
    rise = cumulative_simpson(i0(11 * np.sqrt(1 - grid**2)) - 1, x=grid, initial=0)
    return (soft, lambda t: rising(4 * t / soft)), (
        sharp,
        lambda t: np.interp(t / sharp, grid, rise / rise[-1]),
    )


def masking(*arguments, empty=BlockWhitener.empty):
    return replace(empty(*arguments), bridging=False)


def opening(taps, rate, start, until, on, off):
    """Return ⟨a|b⟩ of the strain from ``start`` on, until the mask goes off, by Gohberg–Semencul."""
    first, stop = round(start * rate), int((until + off[0]) * rate + 1e-6) + 1

    def product(a, b):
        a, b = a[first:stop], b[first:stop]
        times = start + np.arange(len(a) + len(taps) - 1) / rate
        forward = off[1](until - times) @ (fftconvolve(a, taps) * fftconvolve(b, taps))
        early = on[1](start + on[0] - times + (len(taps) - 1) / rate)
        return (forward - early @ (fftconvolve(a, taps[::-1]) * fftconvolve(b, taps[::-1]))) / (2 * rate)

    return product


def dense_whitener(taps, mask, groups, rate, band):
    """Return the map A with lnL = −|A(d − h)|²/2, where each group of samples is marginalised.

    Each missing sample gives one column of a dense matrix: its whitened, masked impulse in the band. Its
    singular vectors are kept down to 1e-5 of the largest gain. Loud strain asks for a few more, as ``ranks``.
    """
    size = 2 * len(mask)
    frequencies, stride = np.fft.fftfreq(size, 1 / rate), max(int(rate / (1.3 * np.ptp(band))), 1)
    gain = np.fft.fft(taps, size) * ((frequencies >= band[0]) & (frequencies <= band[1]))
    times, impulse = np.arange(0, len(mask), stride), np.fft.ifft(gain)
    roots, spans = np.sqrt(mask[times] * stride), []
    for missing in groups:
        rows = slice(*np.searchsorted(times, [missing[0] - len(taps) // 8, missing[-1] + 9 * len(taps) // 8]))
        columns = roots[rows, None] * impulse[times[rows, None] - missing]
        left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        spans.append((rows, left, np.sum(sizes > 1e-5 * abs(gain).max())))

    def whiten(strain, ranks=None):
        white = np.fft.ifft(np.fft.fft(strain, size) * gain)[..., times] * roots / np.sqrt(rate)
        for n, (rows, left, least) in enumerate(spans):
            assert ranks is None or least <= ranks[n] <= least + 6
            span = left[:, : least if ranks is None else ranks[n]]
            white[..., rows] -= (white[..., rows].conj() @ span).conj() @ span.T
        return white

    return whiten


@dataclass
class Scene:
    """One source, and a segment of one detector that holds all of its signal."""

    chirp_mass: float = 4.0
    duration: float = 64.0
    rate: float = 1024.0
    low: float = 20.0
    high: float = 400.0
    start: float = 1_200_000_000.0
    name: str = "H1"
    distance: float = 100.0
    before_end: float = 2.0
    rotation: bool = False
    approximant: str = "IMRPhenomT"
    mass_ratio: float = 0.8
    bridging: bool = False  # else short gaps are masked as long ones are, which keeps the mask's tests short
    model: object = None  # a source function in place of the approximant's

    def __post_init__(self):
        self.merger = self.start + self.duration - self.before_end
        self.truth = dict(chirp_mass=self.chirp_mass, mass_ratio=self.mass_ratio, chi_1=0.02, chi_2=0.01)
        self.truth.update(luminosity_distance=self.distance, theta_jn=0.7, phase=1.0, psi=0.3)
        self.truth.update(ra=1.2, dec=0.4, geocent_time=self.merger)
        self.detector = without_data(self.name)
        self.detector.minimum_frequency, self.detector.maximum_frequency = self.low, self.high
        self.psd = self.detector.power_spectral_density

    def priors(self, width=0.02):
        priors = PriorDict(dict(self.truth))
        priors["chirp_mass"] = Uniform(self.chirp_mass * (1 - width), self.chirp_mass * (1 + width))
        priors["geocent_time"] = Uniform(self.merger - 0.1, self.merger + 0.1)
        return priors

    def generator(self):
        ours = self.approximant == "IMRPhenomT"
        named = bilby_sft.source.phenomt_binary_black_hole if ours else bilby.gw.source.lal_binary_black_hole
        return bilby.gw.WaveformGenerator(
            self.duration,
            self.rate,
            self.start,
            self.model or named,
            parameter_conversion=bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters,
            waveform_arguments=dict(
                minimum_frequency=self.low,
                reference_frequency=2 * self.low,
                waveform_approximant=self.approximant,
            ),
        )

    def periodic(self):
        """Return the detector with zero noise."""
        ifo = bilby_sft.SFTInterferometer(without_data(self.detector), self.rotation)
        ifo.set_strain_data_from_zero_noise(self.rate, self.duration, self.start)
        return ifo

    def signal(self, parameters=None):
        parameters = parameters or self.truth
        polarisations = self.generator().frequency_domain_strain(parameters)
        return np.fft.irfft(self.periodic().get_detector_response(polarisations, parameters)) * self.rate

    def noise(self, seed):
        size = round(self.duration * self.rate)
        psd = self.psd.power_spectral_density_interpolated(np.fft.rfftfreq(size, 1 / self.rate))
        white = np.fft.rfft(np.random.default_rng(seed).normal(size=size))
        return np.fft.irfft(white * np.sqrt(np.nan_to_num(psd, posinf=0) * self.rate / 2))

    def series(self, values):
        return TimeSeries(values, t0=self.start, sample_rate=self.rate)

    def build(self, strain, **kwargs):
        strain = self.series(strain) if type(strain) is np.ndarray else strain
        kwargs = {"psd": self.psd, "periodic": False, "earth_rotation": self.rotation, **kwargs}
        empty = BlockWhitener.empty if self.bridging else masking
        with mock.patch.object(BlockWhitener, "empty", empty):
            return bilby_sft.SFTInterferometer.from_timeseries(self.detector, strain, **kwargs)

    def likelihood(self, *interferometers, **kwargs):
        kwargs.setdefault("priors", self.priors())
        return bilby_sft.SFTLikelihood(interferometers, self.generator(), **kwargs)

    def gates(self, gaps):
        return [(self.start + first, self.start + last) for first, last in gaps]

    def direct(self, gaps=(), epochs=None, filter_duration=4.0, opened=True, first_release=False):
        """Return ⟨a|b⟩ = ½ Σ ∫ g (W a)(W b) dt, where ``epochs`` lists each PSD with its end time.

        Unless ``opened``, each run loses a filter's duration at its start. ``first_release`` also has that
        release's filter and soft ramps.
        """
        whitening = Whitening.lasting(filter_duration, self.rate, self.low, self.high)
        epochs = epochs or [(NoiseCurve(self.psd.frequency_array, self.psd.psd_array), np.inf)]
        times, length = np.arange(round(self.duration * self.rate)) / self.rate, whitening.duration
        soft, sharp = ramps(length, self.low)
        sharp = soft if first_release else sharp
        bounds = np.ceil(np.array([0, *np.ravel(gaps), self.duration]) * self.rate).reshape(-1, 2) / self.rate
        bounds[:, 1] -= 1 / self.rate  # each run's first and last sample
        terms, openings, since = [], [], -np.inf
        for first, last in bounds if opened and not first_release else ():
            # A short run's filter is a whole number of sixteenths, and lasts for 32 cycles or more.
            order = min(int(16 * (last - first - 2 * soft[0]) / length + 1e-9), 16) * whitening.order // 16
            whole = order == whitening.order
            until, off = (first + length + soft[0], soft) if whole else (last - sharp[0], sharp)
            if order >= min(32 * self.rate / self.low, whitening.order):
                curve = next(curve for curve, end in epochs if end > min(until, last - soft[0]))
                taps = replace(whitening, order=order).taps(curve)
                openings.append(opening(taps, self.rate, first, until, sharp, off))
        for curve, until in epochs:
            mask = 0 * times
            for first, last in bounds:
                first = max(first + length + soft[0], since)
                end, off = (until, soft) if until < last - soft[0] else (last - sharp[0], sharp)
                mask += (soft[1](times - first) - off[1](times - end)) * (first < min(until, last - soft[0]))
            terms.append((whitening.taps(curve, fitted=not first_release), mask))
            since = until

        def product(a, b):
            whitened = ((fftconvolve(a, taps), fftconvolve(b, taps), mask) for taps, mask in terms)
            settled = sum(mask @ (x * y)[: len(mask)] for x, y, mask in whitened) / (2 * self.rate)
            return settled + sum(one(a, b) for one in openings)

        return product

    def dense(self, *groups, end=None, ranks=None):
        """Return ⟨a|b⟩ with groups of short gaps marginalised. The strain may ``end`` early."""
        taps = Whitening.lasting(4.0, self.rate, self.low, self.high).taps(
            NoiseCurve(self.psd.frequency_array, self.psd.psd_array)
        )
        times = np.arange(round(self.duration * self.rate)) / self.rate
        (soft, sharp), last = ramps(4.0, self.low), (end or self.duration) - 1 / self.rate
        # The ramp is soft where the filter still rings from a short gap.
        off = soft if last < groups[-1][-1][1] + 4.4 else sharp
        mask = soft[1](times - 4.2) - off[1](times - last + off[0])
        inside = [np.any([(times >= a) & (times < b) for a, b in group], axis=0) for group in groups]
        whiten = dense_whitener(taps, mask, map(np.flatnonzero, inside), self.rate, (self.low, self.high))
        kept = ~np.any(inside, axis=0)
        start = opening(taps, self.rate, 0.0, 4.2, sharp, soft)
        return lambda a, b: np.vdot(whiten(a * kept, ranks), whiten(b * kept, ranks)).real + start(a, b)

    def exact(self, signal, gap=None):
        """Return aᵀC⁻¹a − (AᵀC⁻¹a)ᵀ M⁻¹ (AᵀC⁻¹a) with M = AᵀC⁻¹A, in bilby's inner product."""
        frequencies = np.fft.rfftfreq(len(signal), 1 / self.rate)
        weights = ((frequencies >= self.low) & (frequencies <= self.high)) * 2 / self.rate
        weights /= self.psd.power_spectral_density_interpolated(frequencies)
        overwhitened = np.fft.irfft(np.fft.rfft(signal) * weights)
        if gap is None:
            return signal @ overwhitened
        inside = overwhitened[slice(*np.ceil(np.array(gap) * self.rate).astype(int))]
        column = np.fft.irfft(weights)[: len(inside)]
        column[0] *= 1 + 1e-8  # M is singular outside the band. This can only keep more.
        return signal @ overwhitened - inside @ solve_toeplitz(column, inside)


def products(likelihood, parameters, index=0):
    """Return ⟨d|h⟩, as a complex number, and ⟨h|h⟩."""
    polarisations = likelihood.waveform_generator.frequency_domain_strain(parameters)
    snrs = likelihood.calculate_snrs(polarisations, likelihood.interferometers[index], parameters=parameters)
    return snrs.d_inner_h, snrs.optimal_snr_squared
