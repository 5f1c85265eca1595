"""The Fourier transform of one harmonic in NumPy, from short overlapping segments.

Error functions that sum to one cut the signal into segments. Each holds a narrow band, so a few hundred
samples give its transform at any frequency (a non-uniform FFT). Nothing is assumed of the amplitudes but
that they vary slowly enough to be sampled, and that is checked. So precession needs no approximation.

Places in the inspiral are given as u = ∫ √ḟ dt, counted back from the merger. A step of width 0.4 in u is
the most compact in time and frequency together. It ends ±2.1 away in u, and ±3 √ḟ away in frequency.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, sparse
from scipy.special import ndtr

from .._errors import UnphysicalError
from .sampled import TAPS, kernel_polynomials, kernel_transform

# From times to a harmonic's phase in cycles, and its two amplitudes: h₊ = Re amplitude[0]·exp(2πi cycles).
Sampler = Callable[[Float[np.ndarray, "time"]], tuple[np.ndarray, Complex[np.ndarray, "2 time"]]]

_STEP = 0.4
_REACH = 5.2  # widths at which an error function is down to 1e-7
_LENGTH = 8.0  # of a segment, in u. Shorter ones overlap more, and longer ones need more samples.
_SAMPLES = 256  # doubled until the segments' bands hold the signal
_MOST_SAMPLES = 4096
_LARGEST_ALIAS = 1e-10  # the share of the power in the outer sixteenth of those bands
# The signal is followed this far in u before the lowest frequency, so that it is smooth through that.
_LEAD = 9.0
# The late part is sampled as a real signal. It holds the last so many total masses, where models join
# their regions, and at least this much of u.
LATE, LEAST_LATE = 600.0, 7.5
# A join sends a faint tail to all lower frequencies, far from the track. It is kept above the frequency
# that the harmonic has at the late part's start times the second of these, and dropped below the first.
TAIL = 0.25, 0.5
# In total masses: the middle and width of the fade from coarse to fine samples, and their intervals.
_FADE, _FADE_WIDTH = -250.0, 15.0
_COARSE, _FINE = 2.5, 0.3
_TURNS = np.exp(2j * math.pi * np.arange(1024) / 1024)  # so many leave `_phasor` an error of 4e-12


class StartsLate(ValueError):
    """The model has too few cycles before the lowest frequency."""


def place_of(cycles_left: np.ndarray) -> np.ndarray:
    """Return u, as for a Newtonian chirp with so many cycles to go."""
    return 1.55 * np.sqrt(np.maximum(cycles_left, 0))


def earliest_place(lowest: float, late: float) -> float:
    """Return the u from which a harmonic is needed, given those of the lowest frequency and of `LATE`."""
    return max(lowest + _LEAD, late + _REACH * _STEP, LEAST_LATE) + _REACH * _STEP


class _Spectra(NamedTuple):
    """Segments' transforms on twice oversampled grids."""

    grid: Complex[np.ndarray, "segment point 2"]
    interval: Float[np.ndarray, "segment"]  # between samples, s
    middle: Float[np.ndarray, "segment"]  # s
    centre: Float[np.ndarray, "segment"]  # of the band, Hz

    @classmethod
    def of(cls, samples: np.ndarray, times: np.ndarray, centre: np.ndarray) -> "_Spectra":
        """Transform samples on (2, segment, time), from which the band's centre has been taken out."""
        count = times.shape[1]
        interval, half = (times[:, -1] - times[:, 0]) / (count - 1), count // 2
        weighted = np.moveaxis(samples * (interval[:, None] / kernel_transform(count)), 0, -1)
        padded = np.concatenate([weighted[:, half:], np.zeros_like(weighted), weighted[:, :half]], axis=1)
        return cls(fft.fft(padded, axis=1), interval, times[:, half], centre)

    @property
    def aliased(self) -> bool:
        power, size = (abs(self.grid) ** 2).sum((0, 2)), self.grid.shape[1]
        return not power[15 * size // 32 : 17 * size // 32].sum() <= _LARGEST_ALIAS * power.sum()

    def add_to(self, total: Complex[np.ndarray, "frequency 2"], frequencies: np.ndarray) -> None:
        """Add each segment at the rising frequencies inside its band."""
        first, stop = (
            np.searchsorted(frequencies, self.centre + side / self.interval) for side in (-0.5, 0.5)
        )
        counts, size = stop - first, self.grid.shape[1]
        segment, ends = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts)
        asked = frequencies[np.arange(ends[-1]) + (stop - ends)[segment]]
        position = (asked - self.centre[segment]) * (size * self.interval)[segment]
        below = np.floor(position)
        terms, between = kernel_polynomials(), 2 * (position - below) - 1
        powers = np.ones((terms.shape[1], len(asked)))
        for lower, higher in itertools.pairwise(powers):
            np.multiply(lower, between, out=higher)
        # Each frequency reads one run of taps, of both polarisations' real and imaginary parts.
        rows = np.concatenate([self.grid, self.grid[:, :TAPS]], axis=1).view(float).reshape(-1, 4)
        runs = segment * (size + TAPS) + (below.astype(int) + 1 - TAPS // 2) % size
        taps = (powers.T @ terms.T).ravel(), (runs[:, None] + np.arange(TAPS)).ravel()
        reading = sparse.csr_array((*taps, TAPS * np.arange(len(asked) + 1)), shape=(len(asked), len(rows)))
        values = (reading @ rows).view(complex) * _phasor(-asked * self.middle[segment])[:, None]
        for start, count, end in zip(first, counts, ends, strict=True):
            total[start : start + count] += values[end - count : end]


class Transform:
    """One harmonic's h₊ and h× in the frequency domain, right from ``lowest`` (Hz) upwards.

    ``times`` (s) and ``cycles`` are the model's own, and ``unit`` is the total mass in seconds.
    """

    def __init__(
        self, sample: Sampler, times: np.ndarray, cycles: np.ndarray, unit: float, lowest: float
    ) -> None:
        self._sample, self._merger = sample, np.interp(0.0, times, cycles)
        early, end = times < 0, times[-1]
        times, places = times[early], place_of(self._merger - cycles[early])
        frequencies = np.maximum.accumulate(np.gradient(cycles[early], times))
        first = np.interp(lowest, frequencies, places)
        late = max(np.interp(-LATE * unit, times, places) + _REACH * _STEP, LEAST_LATE)
        opening = max(first + _LEAD, late)
        if not places[0] >= opening + _REACH * _STEP:
            raise StartsLate(
                f"The model starts {-times[0]:.3g} s before its merger, which is too late for its transform "
                f"to be right from {lowest:g} Hz. Start it at the start_frequency that it is given, or lower."
            )

        def time_at(place: np.ndarray | float) -> np.ndarray:
            return np.interp(-place, -places, times)

        self._tail = np.interp(time_at(late), times, frequencies) * np.array(TAIL)
        self._late = self._late_parts(late, float(time_at(late + _REACH * _STEP)), end, unit)
        self._inspiral = None
        if opening > late:
            edges = np.linspace(opening, late, math.ceil((opening - late) / _LENGTH) + 1)
            ends = time_at(np.array([edges[:-1] + _REACH * _STEP, edges[1:] - _REACH * _STEP]))
            self._inspiral = self._segments(edges, ends, np.interp(ends, times, frequencies).mean(0))

    def at(self, frequencies: Float[np.ndarray, "bin"]) -> Complex[np.ndarray, "2 bin"]:
        """Return the transform at rising frequencies."""
        total, (low, high) = np.zeros((len(frequencies), 2), complex), self._tail
        first, whole = np.searchsorted(frequencies, self._tail)
        for part in self._late:
            part.add_to(total[first:], frequencies[first:])
        total[first:whole] *= ndtr(_REACH * (2 * frequencies[first:whole, None] - low - high) / (high - low))
        if self._inspiral is not None:
            self._inspiral.add_to(total, frequencies)
        return total.T

    def _after(self, place: np.ndarray | float, cycles: np.ndarray) -> np.ndarray:
        return ndtr((place - place_of(self._merger - cycles)) / _STEP)

    def _segments(self, edges: np.ndarray, ends: np.ndarray, centre: np.ndarray) -> _Spectra:
        count = _SAMPLES
        while count <= _MOST_SAMPLES:
            times = np.linspace(ends[0], ends[1], count, axis=1)
            cycles, amplitude = self._sample(times.ravel())
            cycles = cycles.reshape(times.shape)
            window = np.subtract(*self._after(np.array([edges[:-1], edges[1:]])[..., None], cycles))
            # Only the half of the real signal at positive frequencies is in this band.
            carrier = _phasor(cycles - centre[:, None] * (times - times[:, count // 2, None])) * (window / 2)
            spectra = _Spectra.of(amplitude.reshape(2, *times.shape) * carrier, times, centre)
            if not spectra.aliased:
                return spectra
            count *= 2
        raise UnphysicalError(
            "The model's inspiral is not smooth enough to be transformed. Its amplitudes, phase and "
            "orientation must have no jumps, and its times must be close enough to follow them."
        )

    def _late_parts(self, place: float, start: float, end: float, unit: float) -> list[_Spectra]:
        parts, fade = [], _REACH * _FADE_WIDTH
        for sign, first, last, interval in (
            (-1, start, (_FADE + fade) * unit, _COARSE * unit),
            (1, (_FADE - fade) * unit, end, _FINE * unit),
        ):
            # The samples keep their places as the source changes, so that the transform is smooth in it.
            used = math.floor((last - first) / interval) + 1
            count = 256 * math.ceil(used / 256)
            times = (first if sign > 0 else last - (used - 1) * interval) + interval * np.arange(count)
            cycles, amplitude = self._sample(times[:used])
            window = ndtr(sign * (times[:used] / unit - _FADE) / _FADE_WIDTH)
            if sign < 0:  # the step at ``place`` has ended before the fine part starts
                window *= self._after(place, cycles)
            samples = np.zeros((2, 1, count))
            samples[:, 0, :used] = (amplitude * _phasor(cycles)).real * window
            parts.append(_Spectra.of(samples, times[None], np.zeros(1)))
        return parts


def _phasor(cycles: np.ndarray) -> np.ndarray:
    """Return exp(2πi cycles), from a table and a short series. That is several times as fast as `np.exp`."""
    scaled = cycles * len(_TURNS)
    nearest = np.rint(scaled)
    angle, rest = (scaled - nearest) * (math.tau / len(_TURNS)), np.empty(cycles.shape, complex)
    square = angle * angle
    rest.real, rest.imag = 1 - square / 2, angle - angle * square / 6
    return rest * _TURNS.take(nearest.astype(int) & (len(_TURNS) - 1))
