"""Strain for the P–P study, made without bilby_sft. LAL makes the signal and projects it."""

from dataclasses import dataclass
from typing import NamedTuple

import bilby
import lal
import lalsimulation
import numpy as np
from gwpy.spectrogram import Spectrogram
from gwpy.timeseries import TimeSeries
from scipy import fft
from scipy.signal import resample
from workloads import MERGER, Workload

AFTER = 4  # s of data after `MERGER`
DRIFT = 2.0  # the noise's amplitude swings by this factor each way
CROSSOVER = 15.0  # Hz: the noise below and above drifts independently
SPECTROGRAM_ROWS = 256
GAPS = 4  # in each detector
# A long signal is sampled at a low rate below the handover, and its last seconds at the full rate above it.
HANDOVER, LOW_RATE, SHORT = (25.0, 30.0), 128, 256  # Hz, Hz and s


class Recording(NamedTuple):
    """One detector's data. Half of the gaps hold NaN; the others hold junk, and are listed in ``gates``."""

    strain: TimeSeries
    psd: Spectrogram
    gates: list


@dataclass(frozen=True)
class Simulation:
    """The workload gives the detectors, the band, the duration and the model."""

    workload: Workload

    @property
    def start_time(self):
        return round(MERGER) + AFTER - round(self.workload.duration)

    @property
    def rate(self):
        return round(self.workload.sampling_frequency)

    @property
    def size(self):
        return round(self.workload.duration) * self.rate

    def stationary(self, parameters, noise=True):
        """Return bilby's interferometers, with noise from bilby's generator."""
        interferometers = bilby.gw.detector.InterferometerList(self.workload.detectors)
        polarisations = self._polarisations(parameters)
        for ifo in interferometers:
            ifo.minimum_frequency, ifo.maximum_frequency = self.workload.band
            ifo.set_strain_data_from_power_spectral_density(
                self.rate, self.workload.duration, self.start_time
            )
            signal = fft.rfft(self._project(polarisations, parameters, ifo)) / self.rate
            ifo.strain_data.frequency_domain_strain = noise * ifo.frequency_domain_strain + signal
        return interferometers

    def record(self, parameters, rng, noise=True):
        """Yield each detector's name and `Recording`, with gaps and drifting noise."""
        polarisations = self._polarisations(parameters)
        for interferometer in bilby.gw.detector.InterferometerList(self.workload.detectors):
            values, psd = self._noise(interferometer.power_spectral_density, rng)
            values = noise * values + self._project(polarisations, parameters, interferometer)
            gates = self._cut_gaps(values, rng)
            strain = TimeSeries(values, t0=self.start_time, sample_rate=self.rate)
            yield interferometer.name, Recording(strain, psd, gates)

    def _polarisations(self, parameters):
        """Return pairs of LAL's time series, which add up to the signal and fade out beyond the band.

        LAL takes a minute to project hours at the full rate, so a long signal's low frequencies go apart.
        """
        (low, high), duration = self.workload.band, self.workload.duration
        rise, fall = (0.96 * low, low), (high, self.rate / 2)
        if duration <= SHORT:
            return [self._piece(parameters, rise, fall, duration, self.rate)]
        return [
            self._piece(parameters, rise, HANDOVER, duration, LOW_RATE),
            self._piece(parameters, HANDOVER, fall, SHORT, self.rate),
        ]

    def _piece(self, parameters, rise, fall, duration, rate):
        masses = bilby.gw.conversion.chirp_mass_and_mass_ratio_to_component_masses(
            parameters["chirp_mass"], parameters["mass_ratio"]
        )
        size, tides = round(duration) * rate, lal.CreateDict()
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(tides, parameters["lambda_1"])
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(tides, parameters["lambda_2"])
        spectra = lalsimulation.SimInspiralChooseFDWaveform(
            *(mass * lal.MSUN_SI for mass in masses),
            *(0.0, 0.0, parameters["chi_1"], 0.0, 0.0, parameters["chi_2"]),
            parameters["luminosity_distance"] * 1e6 * lal.PC_SI,
            parameters["theta_jn"],
            parameters["phase"],
            *(0.0, 0.0, 0.0),
            *(1 / duration, 0.96 * self.workload.band[0], rate / 2),
            self.workload.generator().waveform_arguments["reference_frequency"],
            tides,
            lalsimulation.GetApproximantFromString(self.workload.approximant),
        )
        ramp = np.interp(fft.rfftfreq(size, 1 / rate), [*rise, *fall], [0, 1, 1, 0])
        window, polarisations = np.sin(np.pi / 2 * ramp) ** 2, []
        for spectrum in spectra:
            epoch = lal.LIGOTimeGPS(parameters["geocent_time"]) + (AFTER - duration)
            series = lal.CreateREAL8TimeSeries("h", epoch, 0, 1 / rate, lal.StrainUnit, size)
            values = fft.irfft(spectrum.data.data[: len(window)] * window) * rate
            series.data.data = np.roll(values, -AFTER * rate)
            polarisations.append(series)
        return polarisations

    def _project(self, pieces, parameters, interferometer):
        angles, total = (parameters["ra"], parameters["dec"], parameters["psi"]), np.zeros(self.size)
        for pair in pieces:
            signal = lalsimulation.SimDetectorStrainREAL8TimeSeries(*pair, *angles, _site(interferometer))
            size = round(self.workload.duration / signal.deltaT)
            strain = lal.CreateREAL8TimeSeries("h", self.start_time, 0, signal.deltaT, lal.StrainUnit, size)
            strain.data.data = np.zeros(size)
            lalsimulation.SimAddInjectionREAL8TimeSeries(strain, signal, None)
            total += strain.data.data if size == self.size else resample(strain.data.data, self.size)
        return total

    def _noise(self, curve, rng):
        """Return the sum of two stationary noises with slow envelopes, and its PSD at each time."""

        def parts(frequencies):
            total = np.interp(frequencies, curve.frequency_array, curve.psd_array)
            low = 1 / (1 + (frequencies / CROSSOVER) ** 4)
            return np.array([low * total, (1 - low) * total])

        cycles, offsets = rng.uniform(1, 3, (2, 1)), rng.uniform(0, 1, (2, 1))

        def envelopes(count):
            return DRIFT ** np.sin(2 * np.pi * (cycles * (np.arange(count) + 0.5) / count + offsets))

        size = self.size
        white = rng.normal(0, np.sqrt(size / 2), (2, size + 2)).view(complex)
        coloured = fft.irfft(white * np.sqrt(parts(fft.rfftfreq(size, 1 / self.rate)) * self.rate / 2))
        frequencies = np.arange(0, self.rate / 2, 1 / 32)
        psd = Spectrogram(
            envelopes(SPECTROGRAM_ROWS).T ** 2 @ parts(frequencies),
            t0=self.start_time,
            dt=self.workload.duration / SPECTROGRAM_ROWS,
            frequencies=frequencies,
        )
        return np.sum(envelopes(size) * coloured, axis=0), psd

    def _cut_gaps(self, values, rng):
        """Spoil stretches that are spread evenly in log time before the merger, as the SNR roughly is."""
        ends = np.exp(rng.uniform(np.log(100), np.log(0.6 * self.workload.duration), GAPS))
        starts = ends * rng.uniform(1.05, 1.4, GAPS)
        gaps = np.round((MERGER - self.start_time - np.transpose([starts, ends])) * self.rate).astype(int)
        for first, last in gaps[::2]:
            values[first:last] = 1e-15 * rng.normal(size=last - first)
        for first, last in gaps[1::2]:
            values[first:last] = np.nan
        return (self.start_time + gaps[::2] / self.rate).tolist()


def _site(interferometer):
    """Have LAL build a detector from the surveyed numbers. Its own ET is laid out unlike bilby's."""
    survey = lal.FrDetector()
    survey.name, survey.prefix = interferometer.name, f"E{interferometer.name[-1]}"
    survey.vertexLongitudeRadians = interferometer.longitude_radians
    survey.vertexLatitudeRadians = interferometer.latitude_radians
    survey.vertexElevation = interferometer.elevation
    # bilby counts azimuths from east to north, and LAL from north to east.
    survey.xArmAzimuthRadians = np.radians(90 - interferometer.xarm_azimuth) % (2 * np.pi)
    survey.yArmAzimuthRadians = np.radians(90 - interferometer.yarm_azimuth) % (2 * np.pi)
    survey.xArmAltitudeRadians, survey.yArmAltitudeRadians = (
        interferometer.xarm_tilt,
        interferometer.yarm_tilt,
    )
    survey.xArmMidpoint = survey.yArmMidpoint = 500 * interferometer.length
    return lal.CreateDetector(None, survey, lal.LALDETECTORTYPE_IFODIFF)
