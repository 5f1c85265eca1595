"""Strain for the P–P study, made without bilby_sft: LAL's signal in ET, in drifting noise, with gaps."""

from dataclasses import dataclass
from typing import NamedTuple

import bilby
import lal
import lalsimulation
import numpy as np
from gwpy.spectrogram import Spectrogram
from gwpy.timeseries import TimeSeries

MERGER = 1187008882
RATE = 256  # Hz
# LAL's series would alias above the Nyquist frequency, so it fades out between these frequencies, in Hz.
FADE = (95.0, 115.0)
REFERENCE_FREQUENCY = 100.0
DRIFT = 2.0  # the noise's amplitude swings by this factor each way
CROSSOVER = 15.0  # Hz: the noise below and above drifts independently
SPECTROGRAM_ROWS = 128
GAPS = 4  # in each detector


class Recording(NamedTuple):
    """One detector's data. Half of the gaps hold NaN; the others hold junk, and are listed in ``gates``."""

    strain: TimeSeries
    psd: Spectrogram
    gates: list


@dataclass(frozen=True)
class Simulation:
    """Data that ends 4 s after `MERGER`. The band must start after the signal does, and end below `FADE`."""

    duration: int
    band: tuple

    @property
    def start_time(self):
        return MERGER + 4 - self.duration

    def record(self, parameters, rng, noise=True):
        """Return a `Recording` for each of ET's detectors, by name."""
        polarisations = self._polarisations(parameters)
        recordings = {}
        for interferometer in bilby.gw.detector.InterferometerList(["ET"]):
            values, psd = self._noise(interferometer.power_spectral_density, rng)
            values = noise * values + self._project(polarisations, parameters, interferometer)
            gates = self._cut_gaps(values, rng)
            strain = TimeSeries(values, t0=self.start_time, sample_rate=RATE)
            recordings[interferometer.name] = Recording(strain, psd, gates)
        return recordings

    def _polarisations(self, parameters):
        masses = bilby.gw.conversion.chirp_mass_and_mass_ratio_to_component_masses(
            parameters["chirp_mass"], parameters["mass_ratio"]
        )
        lowest = 0.93 * self.band[0]
        polarisations = lalsimulation.SimInspiralChooseTDWaveform(
            *(mass * lal.MSUN_SI for mass in masses),
            *(0.0, 0.0, parameters["chi_1"], 0.0, 0.0, parameters["chi_2"]),
            parameters["luminosity_distance"] * 1e6 * lal.PC_SI,
            parameters["theta_jn"],
            parameters["phase"],
            *(0.0, 0.0, 0.0),
            1 / RATE,
            lowest,
            REFERENCE_FREQUENCY,
            None,
            lalsimulation.IMRPhenomT,
        )
        times = float(polarisations[0].epoch) + np.arange(polarisations[0].data.length) / RATE
        # Newtonian times are close enough to place the fades, which lie outside the band.
        chirp_time = parameters["chirp_mass"] * lal.MTSUN_SI
        fade = [-5 / 256 * chirp_time ** (-5 / 3) * (np.pi * frequency) ** (-8 / 3) for frequency in FADE]
        ramp = np.interp(times, [times[0], 0.95 * times[0], *fade], [0, 1, 1, 0])
        for series in polarisations:
            series.data.data *= np.sin(np.pi / 2 * ramp) ** 2
            series.epoch += lal.LIGOTimeGPS(parameters["geocent_time"])
        return polarisations

    def _project(self, polarisations, parameters, interferometer):
        angles = parameters["ra"], parameters["dec"], parameters["psi"]
        signal = lalsimulation.SimDetectorStrainREAL8TimeSeries(
            *polarisations, *angles, _site(interferometer)
        )
        size = self.duration * RATE
        strain = lal.CreateREAL8TimeSeries("h", self.start_time, 0, 1 / RATE, lal.StrainUnit, size)
        strain.data.data = np.zeros(size)
        lalsimulation.SimAddInjectionREAL8TimeSeries(strain, signal, None)
        return strain.data.data.copy()

    def _noise(self, curve, rng):
        """Return the sum of two stationary noises with slow envelopes, and its PSD at each time."""

        def parts(frequencies):
            total = np.interp(frequencies, curve.frequency_array, curve.psd_array)
            low = 1 / (1 + (frequencies / CROSSOVER) ** 4)
            return np.array([low * total, (1 - low) * total])

        cycles, offsets = rng.uniform(1, 3, (2, 1)), rng.uniform(0, 1, (2, 1))

        def envelopes(count):
            return DRIFT ** np.sin(2 * np.pi * (cycles * (np.arange(count) + 0.5) / count + offsets))

        size = self.duration * RATE
        white = np.fft.rfft(rng.normal(size=(2, size)))
        coloured = np.fft.irfft(white * np.sqrt(parts(np.fft.rfftfreq(size, 1 / RATE)) * RATE / 2))
        frequencies = np.arange(0, RATE / 2, 1 / 32)
        psd = Spectrogram(
            envelopes(SPECTROGRAM_ROWS).T ** 2 @ parts(frequencies),
            t0=self.start_time,
            dt=self.duration / SPECTROGRAM_ROWS,
            frequencies=frequencies,
        )
        return np.sum(envelopes(size) * coloured, axis=0), psd

    def _cut_gaps(self, values, rng):
        """Spoil stretches that are spread evenly in log time before the merger, as the SNR roughly is."""
        ends = np.exp(rng.uniform(np.log(40), np.log(0.6 * self.duration), GAPS))
        starts = ends * rng.uniform(1.05, 1.4, GAPS)
        gaps = np.round((MERGER - self.start_time - np.transpose([starts, ends])) * RATE).astype(int)
        for first, last in gaps[::2]:
            values[first:last] = 1e-15 * rng.normal(size=last - first)
        for first, last in gaps[1::2]:
            values[first:last] = np.nan
        return (self.start_time + gaps[::2] / RATE).tolist()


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
