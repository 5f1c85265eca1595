"""What kind of model a LAL approximant is. LAL itself is asked, so no list limits the models."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import lal
import lalsimulation
import numpy as np

from .._errors import FullGridOnly
from .._waveforms.frequency_domain import FrequencyDomainWaveform, Joined
from .lal_sequence import AngleTable, BilbySource, Sequences, dictionary_of

Modes = Sequence[tuple[int, int]]  # ℓ and m

_DEFAULTS = {
    "reference_frequency": 50.0,
    "minimum_frequency": 20.0,
    "catch_waveform_errors": False,
    "pn_spin_order": -1,
    "pn_tidal_order": -1,
    "pn_phase_order": -1,
    "pn_amplitude_order": 0,
}
# On a grid, and only there, LAL's IMRPhenomX models interpolate unless they are given these.
NO_INTERPOLATION = {"PhenomXHMThresholdMband": 0.0, "PhenomXPHMThresholdMband": 0.0}
# Above this PhenomXPrecVersion, LAL integrates the precession from the first frequency asked for.
_LAST_CLOSED_FORM_VERSION = 300
# Hz. The nodes of that table are 0.1 Hz apart or a smaller power of two, so this is a whole number of steps.
_NODE_PERIOD = 0.5
_TABLE_EDGE = 0.2  # Hz; the first two steps of that table
_MARGIN = 0.5  # Hz by which IMRPhenomXPHM's table starts below a sequence
_TUNED = (
    "IMRPhenomXO4a",
    "IMRPhenomXPNR",
)  # their angles are tuned to simulations, and tabulated in each call
_MODES = (2, 2), (2, 1), (3, 3), (4, 4), (3, 2), (4, 3), (5, 5)  # in the order in which models gain them


def lal_waveform(
    arguments: Mapping[str, Any], duration: float, highest_frequency: float, summed: bool = False
) -> FrequencyDomainWaveform:
    """Return LAL's model for bilby's waveform arguments, as it is on a grid of this duration.

    If ``summed``, its harmonics come from one call of LAL, as one.
    """
    settings = {**_DEFAULTS, "maximum_frequency": highest_frequency, **arguments}
    band = float(settings.pop("minimum_frequency")), float(settings.pop("maximum_frequency"))
    approximant, given = settings["waveform_approximant"], settings.get("mode_array")
    # Zero means the first frequency asked for, except to TaylorF2, for which it means the coalescence.
    unset = 0.0 if approximant == "TaylorF2" else band[0]
    reference = settings["reference_frequency"] = float(settings["reference_frequency"]) or unset
    # These are timed by the last frequency that they are asked for, so that must be the grid's. NRTidalv3
    # takes that time from the slope of a Padé fit, which has a pole inside wide priors.
    has_pole, last = "NRTidalv3" in approximant, math.floor(band[1] * duration) / duration
    timed = has_pole or (approximant.startswith("IMRPhenomX") and "NRTidal" in approximant)
    timing = band[1] if approximant == "IMRPhenomNSBH" else last if timed else None
    if approximant.startswith(("IMRPhenomD", "IMRPhenomP", "IMRPhenomNSBH", "IMRPhenomHM")):
        band = band[0], last - 1 / duration  # these leave the grid's last frequency empty
    plain, tabulated = NO_INTERPOLATION if interpolates(arguments) else {}, tabulates_angles(arguments)
    on_grid = BilbySource(dict(arguments), band[0], reference, duration, plain)
    whole = Sequences(settings, [given], on_grid, duration, timing)
    if tabulated:
        whole = _with_table(replace(whole, first_frequency=reference))
    waveform = FrequencyDomainWaveform(whole, on_grid, ((2, 2),), band, is_precessing(approximant), has_pole)
    # Fewer frequencies would not make a table of angles any cheaper.
    waveform = replace(waveform, smooth=not tabulated, falls_with_distance=True)

    if modes := higher_modes(approximant):
        asked = modes if given is None or not len(given) else [(int(ell), int(m)) for ell, m in given]
        orders = sorted({abs(m) for _, m in asked})
        groups = [[(ell, m) for ell, m in asked if abs(m) == order] for order in orders]
        multipoles = tuple((max(ell for ell, _ in group), m) for group, m in zip(groups, orders, strict=True))
        # The angles' table starts at 2 / m of the first frequency, and must hold the reference frequency.
        firsts = [reference * min(m / 2, 1) if tabulated else None for m in orders]
        parts = [
            replace(whole, groups=[group], first_frequency=first, table=None)
            for group, first in zip(groups, firsts, strict=True)
        ]
        waveform = replace(
            waveform, prepare=whole if summed else Joined(parts), multipoles=multipoles, summed=summed
        )
    if tabulated:
        proxy = lal_waveform(_closed_form(arguments), duration, highest_frequency)
        waveform = replace(waveform, surveyed=proxy.prepare)
    return waveform


def _closed_form(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a model with the same modes and MSA angles, whose calls cost far less."""
    kept = {
        key: arguments[key] for key in (*_DEFAULTS, "maximum_frequency", "mode_array") if key in arguments
    }
    name = arguments["waveform_approximant"]
    return {**kept, "waveform_approximant": "IMRPhenomXPHM" if name in _TUNED else name}


def tabulates_angles(arguments: Mapping[str, Any]) -> bool:
    """Return whether each call makes a table of the precession, which is then most of its cost."""
    name = arguments["waveform_approximant"]
    if name in _TUNED or not name.startswith("IMRPhenomXP"):
        return name in _TUNED
    dictionary = dictionary_of({**_DEFAULTS, **arguments})
    version = lalsimulation.SimInspiralWaveformParamsLookupPhenomXPrecVersion(dictionary)
    tuned = lalsimulation.SimInspiralWaveformParamsLookupPhenomXPNRUseTunedAngles(dictionary)
    return version > _LAST_CLOSED_FORM_VERSION or bool(tuned)


def check_reference(arguments: Mapping[str, Any], duration: float) -> None:
    """Raise `FullGridOnly` where the start of IMRPhenomXP's table turns its phase on a grid, by 10⁻³ rad."""
    if arguments["waveform_approximant"] != "IMRPhenomXP" or not tabulates_angles(arguments):
        return
    start, reference = (
        float({**_DEFAULTS, **arguments}[f"{key}_frequency"]) for key in ("minimum", "reference")
    )
    first = math.floor(start * duration) / duration
    if 0 < (reference or start) - first < _TABLE_EDGE:
        raise FullGridOnly(
            f"LAL's table of angles is inexact at a reference frequency so close above the grid's first, "
            f"{first:g} Hz; make the two equal, or {_TABLE_EDGE} Hz apart"
        )


def _with_table(model: Sequences) -> Sequences:
    """Return the way to ask for a model with a table of angles that comes nearest to bilby's grid."""
    settings, duration, start = model.settings, model.duration, model.on_grid.minimum_frequency
    name, given, dictionary = settings["waveform_approximant"], model.groups[0], dictionary_of(settings)
    # Only IMRPhenomXPHM without its asymmetry takes each frequency by itself.
    alone = not lalsimulation.SimInspiralWaveformParamsLookupPhenomXAntisymmetricWaveform(dictionary)
    if name in _TUNED or lalsimulation.SimInspiralWaveformParamsLookupPhenomXPNRUseTunedAngles(dictionary):
        return replace(model, needs_neighbours=name != "IMRPhenomXPHM" or not alone)
    if name == "IMRPhenomXPHM" and alone:
        # Its table starts at 2 / m of the first frequency less a margin, which on a grid is three steps.
        order = max(abs(m) for _, m in (higher_modes(name) if given is None or not len(given) else given))
        return replace(model, table=AngleTable(start, _NODE_PERIOD * order / 2, _MARGIN - 3 / duration))
    if name == "IMRPhenomXP" and alone:
        # This is the (2, 2) mode of IMRPhenomXPHM. Its own table has no margin, so a little is added.
        start = math.floor(start * duration) / duration
        table = AngleTable(start + _MARGIN / 4, _NODE_PERIOD, _MARGIN * 3 / 4)
        settings = {**settings, "waveform_approximant": "IMRPhenomXPHM"}
        return replace(model, settings=settings, groups=[[(2, 2), (2, -2)]], table=table)
    return replace(model, needs_neighbours=True)


def interpolates(arguments: Mapping[str, Any]) -> bool:
    """Return whether LAL, on a grid, interpolates the model that these waveform arguments choose."""
    name = arguments.get("waveform_approximant", "")
    chosen = name.startswith("IMRPhenomX") and name.endswith(("HM", "NRTidalv2", "NRTidalv3", *_TUNED))
    return chosen and any(arguments.get(key) != 0 for key in NO_INTERPOLATION)


def proper_name(approximant: str) -> str:
    """Return LAL's own spelling of a frequency-domain model's name, or raise `FullGridOnly`."""
    try:
        with quiet_lal():
            number = lalsimulation.GetApproximantFromString(approximant)
    except (RuntimeError, TypeError) as error:
        raise FullGridOnly(f"LAL does not know {approximant}") from error
    if not lalsimulation.SimInspiralImplementedFDApproximants(number):
        raise FullGridOnly(f"LAL makes {approximant} in the time domain")
    return lalsimulation.GetStringFromApproximant(number)


def is_precessing(approximant: str) -> bool:
    support = lalsimulation.SimInspiralGetSpinSupportFromApproximant(getattr(lalsimulation, approximant))
    return support >= lalsimulation.SIM_INSPIRAL_PRECESSINGSPIN


@functools.cache
def higher_modes(approximant: str) -> Modes:
    """Return the mode array that is a model's default, or none if it has the (2, 2) mode alone."""
    frequencies = lal.CreateREAL8Vector(4)
    frequencies.data = np.geomspace(100, 200, 4)

    def strain(modes: Modes | None) -> np.ndarray:
        dictionary = dictionary_of({**_DEFAULTS, "mode_array": modes})
        source = 0.3, 8 * lal.MSUN_SI, 2 * lal.MSUN_SI, 0, 0, 0.3, 0, 0, 0, 200.0, 1e24, 1.0
        try:
            with quiet_lal():
                return lalsimulation.SimInspiralChooseFDWaveformSequence(
                    *source, dictionary, getattr(lalsimulation, approximant), frequencies
                )[0].data.data.copy()
        except RuntimeError:
            return np.zeros(frequencies.length)

    whole = strain(None)
    modes: list[tuple[int, int]] = []
    for signs in (1, -1), (1,), (-1,):  # some models take both signs of m, and some only one
        if strain([(2, 2 * sign) for sign in signs]).any():
            break
    # IMRPhenomXHM returns rubbish for a mode that it lacks, so stop as soon as the model is whole.
    for ell, m in _MODES:
        if np.linalg.norm(whole - (strain(modes) if modes else 0)) <= 1e-4 * np.linalg.norm(whole):
            break
        more = [(ell, m * sign) for sign in signs]
        modes += more if strain(more).any() else []
    return tuple(modes) if len(modes) > len(signs) else ()


@contextlib.contextmanager
def quiet_lal() -> Iterator[None]:
    """Keep LAL from printing the errors that a trial expects."""
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)
