"""LAL's frequency-domain models, evaluated on the SFTs' bins alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import lal
import lalsimulation
import numpy as np
from bilby.core.utils import logger, parsec, solar_mass
from bilby.gw.conversion import bilby_to_lalsimulation_spins
from bilby.gw.source import set_waveform_dictionary
from jaxtyping import Complex, Float

from .frequency_domain import FrequencyDomainWaveform
from .protocol import Source

_DOMINANT = ((2, 2),)
_HIGHER = ((2, 2), (2, 1), (3, 3), (3, 2), (4, 4))
# The models whose accuracy on the bins has been measured, with their modes.
MODES = {
    **dict.fromkeys(["TaylorF2", "IMRPhenomD", "IMRPhenomXAS", "IMRPhenomPv2", "IMRPhenomXP"], _DOMINANT),
    **dict.fromkeys(["IMRPhenomD_NRTidalv2", "IMRPhenomPv2_NRTidalv2"], _DOMINANT),
    **dict.fromkeys(["IMRPhenomXAS_NRTidalv3", "IMRPhenomXP_NRTidalv3"], _DOMINANT),
    **dict.fromkeys(["IMRPhenomXHM", "IMRPhenomXPHM"], _HIGHER),
}
_DEFAULTS = {
    "reference_frequency": 50.0,
    "minimum_frequency": 20.0,
    "catch_waveform_errors": False,
    "pn_spin_order": -1,
    "pn_tidal_order": -1,
    "pn_phase_order": -1,
    "pn_amplitude_order": 0,
}
_DOMAIN_ERROR = "Internal function call failed: Input domain error"


def lal_waveform(
    arguments: Mapping[str, Any], duration: float, highest_frequency: float
) -> FrequencyDomainWaveform:
    """Return a model of `MODES` for bilby's waveform arguments, as it is on a grid of this duration."""
    settings = {**_DEFAULTS, "maximum_frequency": highest_frequency, **arguments}
    band = float(settings.pop("minimum_frequency")), float(settings.pop("maximum_frequency"))
    settings["reference_frequency"] = float(settings["reference_frequency"]) or band[0]
    modes = MODES[settings["waveform_approximant"]]
    groups = [settings.get("mode_array")]
    if len(modes) > 1:
        asked = [tuple(map(int, mode)) for mode in settings.get("mode_array") or ()]
        # The aligned model takes the sign of m from its mode array. The precessing one adds both.
        asked = asked or [(ell, sign * m) for ell, m in modes for sign in (1, -1)]
        groups = [[mode for mode in asked if abs(mode[1]) == m] for m in sorted({abs(m) for _, m in asked})]
        multipoles = tuple((max(ell for ell, _ in group), abs(group[0][1])) for group in groups)
    else:
        multipoles = modes
    # NRTidalv3 is timed by the last frequency that it is asked for, so that must be the grid's last.
    last = (
        math.floor(band[1] * duration) / duration if "NRTidalv3" in settings["waveform_approximant"] else None
    )
    precessing = settings["waveform_approximant"].startswith(("IMRPhenomP", "IMRPhenomXP"))
    return FrequencyDomainWaveform(_Sequences(settings, groups, last), multipoles, band, precessing)


@dataclass(frozen=True)
class _Sequences:
    """Makes a `_Sequence` for given frequencies."""

    settings: dict[str, Any]
    groups: list[Any]  # one mode array per harmonic
    last_frequency: float | None

    def __call__(self, frequencies: Float[np.ndarray, "bin"]) -> _Sequence:
        extra = [] if self.last_frequency is None else [self.last_frequency]
        return _Sequence(self.settings, self.groups, np.append(frequencies, extra))


@dataclass(frozen=True)
class _Sequence:
    """bilby's ``*_frequency_sequence`` sources, with all that does not change from call to call done once."""

    settings: dict[str, Any]
    groups: list[Any]
    frequencies: Float[np.ndarray, "bin"]

    def __reduce__(self) -> tuple[type, tuple]:
        return _Sequence, (self.settings, self.groups, self.frequencies)  # LAL's objects do not pickle

    @cached_property
    def _lal(self) -> tuple[int, Any, list[Any]]:
        vector = lal.CreateREAL8Vector(len(self.frequencies))
        vector.data = self.frequencies
        dictionaries = [
            set_waveform_dictionary({**self.settings, "mode_array": group}) for group in self.groups
        ]
        return (
            lalsimulation.GetApproximantFromString(self.settings["waveform_approximant"]),
            vector,
            dictionaries,
        )

    def __call__(self, source: Source) -> Sequence[tuple[Complex[np.ndarray, "bin"], ...]] | None:
        approximant, vector, dictionaries = self._lal
        reference, phase = self.settings["reference_frequency"], float(source["phase"])
        masses = float(source["mass_1"]) * solar_mass, float(source["mass_2"]) * solar_mass
        angles = (source[name] for name in ("theta_jn", "phi_jl", "tilt_1", "tilt_2", "phi_12", "a_1", "a_2"))
        iota, *spins = map(float, bilby_to_lalsimulation_spins(*angles, *masses, reference, phase))
        distance = float(source["luminosity_distance"]) * 1e6 * parsec
        harmonics = []
        for dictionary in dictionaries:
            dictionary = lal.DictDuplicate(dictionary)  # LAL writes values that depend on the source into it
            if "lambda_1" in source:
                lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(
                    dictionary, float(source["lambda_1"])
                )
                lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(
                    dictionary, float(source["lambda_2"])
                )
            try:
                plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
                    phase, *masses, *spins, reference, distance, iota, dictionary, approximant, vector
                )
            except RuntimeError as error:
                if not (self.settings["catch_waveform_errors"] and error.args[0] == _DOMAIN_ERROR):
                    raise
                logger.warning(
                    f"Evaluating the waveform at {source} failed: {error}. Likelihood will be set to -inf."
                )
                return None
            harmonics.append((plus.data.data, cross.data.data))
        return harmonics
