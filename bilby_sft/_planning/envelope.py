"""The part of the time–frequency plane that the tracks of a set of templates cover, with some padding.

It bounds the templates given, and is only a guess for others. Every call checks its own track.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._sft.band import LOWEST_BIN
from .._waveforms.harmonics import Track

# The envelope is tabulated this finely. It is smooth, so this trades nothing but set-up time.
_POINTS_PER_OCTAVE = 24
# Tracks may start this much earlier or later than those found, as a share of the time to the merger.
_PADDING = 0.03
# And the merger may move by this many cycles at the top of the band.
_PADDING_CYCLES = 20.0


class Avoided(NamedTuple):
    """Times, in s, between which the tables serve no track above a frequency."""

    start: float
    end: float
    lowest: float = 0.0  # Hz


@dataclass(frozen=True)
class Envelope:
    """Envelopes of the templates' tracks t(f). Times are in seconds after the start of the data."""

    frequencies: Float[np.ndarray, "frequency"]  # Hz
    earliest: Float[np.ndarray, "frequency"]
    latest: Float[np.ndarray, "frequency"]
    slope: Float[np.ndarray, "frequency"]  # the largest |dt/df|, s/Hz
    width: Float[np.ndarray, "frequency"]  # the largest track width, with the timing margin, s
    timing_margin: float = 0.0  # the part of the width that is kept for delays and marginalised times, s

    @staticmethod
    def grid(minimum_frequency: float, maximum_frequency: float) -> Float[np.ndarray, "frequency"]:
        """Return the frequencies on which to tabulate the envelope of a band."""
        low, high = LOWEST_BIN * minimum_frequency, (2 - LOWEST_BIN) * maximum_frequency
        return np.geomspace(low, high, int(_POINTS_PER_OCTAVE * np.log2(high / low)) + 2)

    def bound(self, name: str, frequencies: Float[np.ndarray, "bin"]) -> Float[np.ndarray, "bin"]:
        """Return an envelope at any frequencies, as the wider of the two tabulated values around each."""
        values = getattr(self, name)
        above = np.clip(np.searchsorted(self.frequencies, frequencies), 1, len(values) - 1)
        wider = np.minimum if name == "earliest" else np.maximum
        return wider(values[above - 1], values[above])


def envelope_of(
    tracks: Track, frequencies: np.ndarray, mergers: tuple[float, float], timing_margin: float
) -> Envelope:
    """Return the envelope of tracks that merge between two times.

    ``timing_margin`` is how far, in seconds, delays and marginalised times move a signal off its track.
    """
    time, width = (np.reshape(part, (-1, len(frequencies))) for part in tracks)
    padding = _PADDING * np.abs(time) + _PADDING_CYCLES / frequencies[-1]
    return Envelope(
        frequencies,
        earliest=mergers[0] + (time - padding).min(axis=0),
        latest=mergers[1] + (time + padding).max(axis=0),
        slope=np.maximum(np.abs(np.gradient(time, frequencies, axis=1)).max(axis=0), 1e-30),
        width=width.max(axis=0) + timing_margin,
        timing_margin=timing_margin,
    )


def longest_lag(tracks: Track) -> Float[np.ndarray, "frequency"]:
    """Return the longest time between two harmonics at one frequency, in seconds."""
    return (1 + 2 * _PADDING) * np.ptp(tracks.time, axis=1).max(axis=0)
