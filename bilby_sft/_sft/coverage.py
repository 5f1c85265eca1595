"""The part of the time–frequency plane that a set of templates can reach."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

# Coverage is tabulated this finely; the envelopes are smooth, so it trades nothing but set-up time.
_POINTS_PER_OCTAVE = 24
# Bins are read a little beyond each band, down to this fraction of its lower edge at the most.
LOWEST_BIN = 0.55


@dataclass(frozen=True)
class Coverage:
    """Envelopes of the templates' tracks t(f). Times are in seconds after the start of the data."""

    frequencies: Float[np.ndarray, "frequency"]  # Hz
    earliest: Float[np.ndarray, "frequency"]
    latest: Float[np.ndarray, "frequency"]
    slope: Float[np.ndarray, "frequency"]  # the largest |dt/df|, s/Hz
    spread: Float[np.ndarray, "frequency"]  # the furthest that a signal strays from its track, s
    leeway: float = 0.0  # the part of the spread that is kept for delays and marginalised times, s

    @staticmethod
    def grid(minimum_frequency: float, maximum_frequency: float) -> Float[np.ndarray, "frequency"]:
        """Return the frequencies on which to tabulate the coverage of a band."""
        low, high = LOWEST_BIN * minimum_frequency, (2 - LOWEST_BIN) * maximum_frequency
        return np.geomspace(low, high, int(_POINTS_PER_OCTAVE * np.log2(high / low)) + 2)

    def bound(self, name: str, frequencies: Float[np.ndarray, "bin"]) -> Float[np.ndarray, "bin"]:
        """Return an envelope at any frequencies, as the wider of the two tabulated values around each."""
        values = getattr(self, name)
        above = np.clip(np.searchsorted(self.frequencies, frequencies), 1, len(values) - 1)
        wider = np.minimum if name == "earliest" else np.maximum
        return wider(values[above - 1], values[above])
