"""Where LAL's NRTidal models merge, and where NRTidalv3's phase depends on the frequencies asked for."""

from __future__ import annotations

import math

import lal
import lalsimulation
import numpy as np
from bilby.core.utils import solar_mass
from jaxtyping import Float

from .._waveforms.post_newtonian import binary_of
from .._waveforms.protocol import Source

# In units of the merger frequency: LAL can crash the process if a model starts above the first of these,
# and the models have tapered to zero by the second.
LATEST_START, TAPER_END = 0.85, 1.25
# In the same unit, NRTidalv3 looks for a minimum of its tidal phase from the first of these. From the second
# on, the signal has all but ended and the phase is blended into another (arXiv:2311.07456, section IV G).
SEARCH_START, _SEARCH_END = 0.9, 1.15
# Frequencies tried in each round of our own search for that minimum.
_SEARCH_POINTS = 32


def merger_frequency(approximant: str, source: Source) -> float:
    """Return the frequency in Hz at which an NRTidal model starts its taper, or infinity for any other."""
    if "NRTidal" not in approximant:
        return math.inf
    mass_1, mass_2, chi_1, chi_2, _, _, lambda_1, lambda_2 = map(float, binary_of(source))
    if not (mass_2 > 0 and lambda_1 >= 0 and lambda_2 >= 0):  # LAL refuses these itself
        return math.inf
    if "NRTidalv3" in approximant:
        return lalsimulation.SimNRTunedTidesMergerFrequency_v3(
            mass_1 + mass_2, lambda_1, lambda_2, mass_1 / mass_2, chi_1, chi_2
        )
    coupling = lalsimulation.SimNRTunedTidesComputeKappa2T(
        mass_1 * solar_mass, mass_2 * solar_mass, lambda_1, lambda_2
    )
    return lalsimulation.SimNRTunedTidesMergerFrequency(mass_1 + mass_2, coupling, mass_1 / mass_2)


def merges_below(approximant: str, source: Source, first_frequency: float) -> bool:
    """Return whether an NRTidal model would start so late in this source's signal that LAL may crash."""
    return first_frequency > LATEST_START * merger_frequency(approximant, source)


def held_from(source: Source, merger: float, duration: float, last: float) -> Float[np.ndarray, "2"] | None:
    """Return the grid's frequency from which NRTidalv3 holds its tidal phase, and the next, or None.

    LAL keeps the value at the last frequency before that phase rises. So a sequence agrees with a grid of
    this ``duration``, which ends at ``last`` Hz, only if it has these two.
    """
    if not SEARCH_START * merger < last:
        return None
    start = math.ceil(SEARCH_START * merger * duration)  # these count the grid's frequencies
    low, high = start, max(math.floor(min(_SEARCH_END * merger, last) * duration), start)
    while True:
        # LAL skips the first frequency, and compares the one at `start` with the one before.
        steps = range(low, high, (high - low) // _SEARCH_POINTS + 1)
        indices = np.array(sorted({start - 2, start - 1, start, high, *steps}))
        phase = _tidal_phase(source, indices / duration)
        (flat,) = (phase[2:] == phase[1:-1]).nonzero()
        if not len(flat):
            return None
        before, held, after = indices[flat[0] : flat[0] + 3].tolist()
        if after - before == 2 or (before, after) == (low, high):
            return np.array([held, held + 1]) / duration
        low, high = max(before, start), after


def _tidal_phase(source: Source, frequencies: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    mass_1, mass_2, chi_1, chi_2, _, _, lambda_1, lambda_2 = map(float, binary_of(source))
    phase, amplitude, taper, asked = map(lal.CreateREAL8Vector, [len(frequencies)] * 4)
    phase.data, asked.data = np.zeros(len(frequencies)), frequencies
    bodies = mass_1 * solar_mass, mass_2 * solar_mass, lambda_1, lambda_2, chi_1, chi_2
    lalsimulation.SimNRTunedTidesFDTidalPhaseFrequencySeries(
        phase, amplitude, taper, asked, *bodies, lalsimulation.NRTidalv3_V
    )
    return phase.data
