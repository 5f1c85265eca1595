"""Calling LAL on any rising frequencies, for the values that bilby gets on its grid.

LAL has one routine for a regular grid and another for a sequence of frequencies. Where the second differs
from the first, or corrupts memory, it is worked round here. `models.py` compares the two at set-up.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import lal
import lalsimulation
import numpy as np
from bilby.core.utils import parsec, solar_mass
from bilby.gw.conversion import bilby_to_lalsimulation_spins
from bilby.gw.source import lal_binary_black_hole, lal_binary_neutron_star, set_waveform_dictionary
from jaxtyping import Float, Int

from .._errors import OffTrack, UnphysicalError
from .._waveforms.on_bins import Evaluate, Polarisations
from .._waveforms.post_newtonian import binary_of
from .._waveforms.protocol import GridPolarisations, Source
from . import nrtidal

# Two calls are matched in time over this relative step. It is unambiguous for shifts of up to 1e5 cycles.
_MATCHING_STEP = 5e-6
# On a grid these models end at this frequency × total mass. On a sequence that goes further, IMRPhenomD
# carries on, and the tidal IMRPhenomPv2 models write past the end of their arrays.
_PHENOMD_END = 0.2
_ENDED_BY_US = ("IMRPhenomD", "IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2")
# Of a model that depends on the spacing, in √(f / first frequency). Its error is then near 10⁻⁴.
_LONGEST_STEP = 0.00175
# Of the inspiral's end. A table of angles that starts later is unstable. Near one, LAL silently changes to
# other angles, and its two routines do so for different sources.
_LATEST_TABLE = 0.3
_SAFELY = 0.999  # a merger this far below a frequency is below it by LAL's own arithmetic too
_BELOW = 1 - 1e-12  # keeps a frequency on the safe side of LAL's own rounding
# For equal masses, these models' two routines disagree on which body is the first. No exchange mends it.
_UNSURE_OF_BODIES = ("IMRPhenomXPHM", "IMRPhenomXO4a", "IMRPhenomXPNR")
# Their (2, 1) amplitude is divided by a series with a zero. The spike's relative width is δ / |χ₁ − χ₂|.
_SPIKED, _NARROW_SPIKE = ("IMRPhenomHM", "IMRPhenomPv3HM"), 0.01


def dictionary_of(settings: Mapping[str, Any]) -> Any:
    """Return the LAL dictionary that bilby makes from these waveform arguments."""
    return set_waveform_dictionary(_detached(settings))


def _detached(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return waveform arguments with their own copy of any LAL dictionary, since bilby writes into it."""
    copy = dict(arguments)
    if copy.get("lal_waveform_dictionary") is not None:
        copy["lal_waveform_dictionary"] = lal.DictDuplicate(copy["lal_waveform_dictionary"])
    return copy


@dataclass(frozen=True)
class BilbySource:
    """bilby's source model. Where that would crash, it is started before the merger and cut to its band."""

    arguments: Mapping[str, Any]
    minimum_frequency: float  # Hz
    reference_frequency: float  # Hz
    duration: float  # of bilby's own grid, s
    without_interpolation: Mapping[str, Any]  # the arguments that turn LAL's off, if the model has any

    def __call__(
        self, source: Source, frequencies: Float[np.ndarray, "frequency"]
    ) -> GridPolarisations | None:
        _lal_arguments(source, self.reference_frequency)  # raises for a NaN
        model = lal_binary_neutron_star if "lambda_1" in source else lal_binary_black_hole
        arguments = {**source, **_detached(self.arguments)}
        if abs((frequencies[1] - frequencies[0]) * self.duration - 1) > 1e-9:
            # On some other grids, such as that of 52.5 s, LAL's interpolation corrupts the heap.
            arguments.update(self.without_interpolation)
        merger = nrtidal.merger_frequency(arguments["waveform_approximant"], source)
        if not self.minimum_frequency > nrtidal.LATEST_START * merger:
            return model(frequencies, **arguments)
        if self.minimum_frequency > nrtidal.TAPER_END * merger:
            return {key: np.zeros(len(frequencies), complex) for key in ("plus", "cross")}
        arguments.update(
            minimum_frequency=nrtidal.LATEST_START * merger, reference_frequency=self.reference_frequency
        )
        strain = model(frequencies, **arguments)
        return strain and {
            key: values * (frequencies >= self.minimum_frequency) for key, values in strain.items()
        }


@dataclass(frozen=True)
class AngleTable:
    """How to give LAL's table of SpinTaylor angles the nodes that it has on bilby's grid.

    They are evenly spaced from its start, and too far apart for fast precession. So where they fall matters.
    """

    start: float  # Hz; the lowest frequency that the table serves on the grid
    step: float  # Hz; a start that is moved by this keeps the nodes
    lead: float = 0.0  # Hz; how far above `start` a sequence must begin for the same table

    def first_frequency(self, lowest: float) -> float:
        """Return the first frequency of a sequence that must reach down to ``lowest`` Hz."""
        return self.start + self.step * math.floor((lowest - self.start) / self.step + 1e-9) + self.lead


@dataclass(frozen=True)
class Sequences:
    """Prepares a model for given frequencies."""

    settings: dict[str, Any]
    groups: list[Any]  # one mode array per harmonic
    on_grid: BilbySource
    duration: float  # of bilby's grid, s
    last_frequency: float | None  # of that grid, if it sets the model's time
    first_frequency: float | None = None  # at or below which a call must start, if it tabulates its angles
    needs_neighbours: bool = False  # whether a value depends on the frequencies around it
    table: AngleTable | None = None

    def __call__(self, frequencies: Float[np.ndarray, "bin"]) -> Evaluate:
        return partial(self._evaluate, self._prepare(frequencies), frequencies)

    def _evaluate(
        self,
        sequence: Callable[[Source], Polarisations],
        frequencies: Float[np.ndarray, "bin"],
        source: Source,
    ) -> Polarisations | None:
        merger = nrtidal.merger_frequency(self.settings["waveform_approximant"], source)
        if frequencies[0] > nrtidal.LATEST_START * merger:
            raise OffTrack(f"The source {dict(source)} merges before the SFTs' first bin.")
        start = max(self.on_grid.minimum_frequency, self.on_grid.reference_frequency)
        if self.first_frequency is not None and start > _LATEST_TABLE * _inspiral_end(source):
            raise OffTrack(
                f"The inspiral of {dict(source)} is too short for LAL to give the bins its angles."
            )
        last = self.last_frequency
        held = last and "NRTidalv3" in self.settings["waveform_approximant"]
        pair = nrtidal.held_from(source, merger, self.duration, last) if last and held else None
        try:
            scaled = (source["mass_1"] + source["mass_2"]) * lal.MTSUN_SI * self.on_grid.minimum_frequency
            if scaled >= _PHENOMD_END and self.settings["waveform_approximant"] in _ENDED_BY_US:
                raise RuntimeError("it ends below the band")
            if pair is None:
                return sequence(source)
            if ((frequencies > pair[0]) & (frequencies < nrtidal.SEARCH_START * merger)).any():
                raise OffTrack(f"A bin would change the tidal phase that LAL gives {dict(source)}.")
            asked = np.union1d(frequencies, pair)
            return [tuple(np.take(self._prepare(asked)(source)[0], asked.searchsorted(frequencies), axis=1))]
        except RuntimeError as error:
            failure = f"LAL cannot make the source {dict(source)} on the SFTs' bins ({error})."
        # Whether this is an error, and whether it is caught, is for bilby's source to say. Any grid will do.
        step = 2.0 ** math.floor(math.log2(frequencies[0] / 4))
        if self.on_grid(source, np.arange(0, 2 * frequencies[-1], step)) is None:
            return None
        raise OffTrack(failure)

    def _prepare(self, frequencies: Float[np.ndarray, "bin"]) -> Callable[[Source], Polarisations]:
        if self.first_frequency is None:
            return self._timed(frequencies)
        first = min(self.first_frequency, frequencies[0])
        first = self.table.first_frequency(first) if self.table else first
        if first > frequencies[0]:  # LAL reads it for the table alone, so it may be out of order
            return partial(_picked, self._timed(np.r_[first, frequencies]), 1 + np.arange(len(frequencies)))
        asked = np.union1d(frequencies, first)
        asked = _filled(asked, 1 / self.duration) if self.needs_neighbours else asked
        return partial(_picked, self._timed(asked), asked.searchsorted(frequencies))

    def _timed(self, frequencies: Float[np.ndarray, "bin"]) -> Callable[[Source], Polarisations]:
        sequence, last = partial(Sequence, self.settings, self.groups), self.last_frequency
        if last is None:
            return sequence(frequencies)
        if frequencies[-1] <= last:
            return sequence(np.union1d(frequencies, last))
        below, above = frequencies[frequencies <= last], frequencies[frequencies > last]
        joint = last * (1 - _MATCHING_STEP), last
        head = np.union1d(below, joint)
        # LAL crashes on a sequence that starts after the merger, so the tail starts where the head does.
        tail = np.r_[head[0], joint, above]
        places, steps = head.searchsorted(np.concatenate([joint, below])), (above - last) / (last - joint[0])
        return _Continued(sequence(frequencies), sequence(head), sequence(tail), last, places, steps)


def _inspiral_end(source: Source) -> float:
    """Return the frequency in Hz of the minimum-energy circular orbit, or infinity if LAL must refuse."""
    mass_1, mass_2, chi_1, chi_2, *_ = binary_of(source)
    if not (mass_2 > 0 and max(abs(chi_1), abs(chi_2)) <= 1):
        return math.inf
    eta = min(mass_1 * mass_2 / (mass_1 + mass_2) ** 2, 0.25)
    return lalsimulation.SimIMRPhenomXfMECO(eta, chi_1, chi_2) / ((mass_1 + mass_2) * lal.MTSUN_SI)


def _filled(frequencies: Float[np.ndarray, "bin"], spacing: float) -> Float[np.ndarray, "asked"]:
    """Add frequencies so that they are evenly spaced in √f, or closer.

    The tuned models smooth their asymmetry over 81 neighbours, and the tidal ones integrate an angle from
    one to the next. On bare bins they would be off by up to 3 %.
    """
    steps = (np.sqrt(frequencies / frequencies[0]) - 1) / _LONGEST_STEP
    added = np.setdiff1d(np.arange(math.floor(steps[-1])), np.rint(steps))
    added = frequencies[0] * (1 + added * _LONGEST_STEP) ** 2
    # Where they are bilby's grid already, of this ``spacing``, the values are bilby's.
    gaps = np.diff(frequencies)[frequencies.searchsorted(added).clip(1) - 1]
    return np.union1d(frequencies, added[~np.isclose(gaps, spacing, 1e-6, 0)])


def _picked(
    sequence: Callable[[Source], Polarisations], places: Int[np.ndarray, "bin"], source: Source
) -> Polarisations:
    return [(plus[places], cross[places]) for plus, cross in sequence(source)]


@dataclass(frozen=True)
class _Continued:
    """A model that is timed by its last frequency and is zero above it, continued so that it has no edge.

    A second call gives the tail, but for a time and a phase. Two frequencies in both calls fix those.
    """

    whole: Sequence
    head: Sequence
    tail: Sequence
    last: float  # Hz
    places: Int[np.ndarray, "bin"]  # in the head: of those two, then of the frequencies wanted
    steps: Float[np.ndarray, "tail"]  # from the second of the two, in units of their distance

    def __call__(self, source: Source) -> Polarisations:
        arguments, name = self.head.arguments(source), self.head.settings["waveform_approximant"]
        # These are timed by their merger instead, if that comes first.
        if name.startswith("IMRPhenomX") and nrtidal.merger_frequency(name, source) < _SAFELY * self.last:
            return self.whole.evaluate(source, arguments)
        head = [part[self.places] for part in self.head.evaluate(source, arguments)[0]]
        if not (head[0][1] or head[1][1]):  # the signal is over
            return [tuple(np.concatenate([part[2:], np.zeros(len(self.steps))]) for part in head)]
        tail = self.tail.evaluate(source, arguments)[0]
        before, phase = (
            cmath.phase(
                sum(one.item(n) * two.item(n + 1).conjugate() for one, two in zip(head, tail, strict=True))
            )
            for n in (0, 1)
        )
        turn = np.exp(1j * phase + 1j * math.remainder(phase - before, math.tau) * self.steps)
        return [tuple(np.concatenate([one[2:], two[3:] * turn]) for one, two in zip(head, tail, strict=True))]


@dataclass(frozen=True)
class Sequence:
    """bilby's ``*_frequency_sequence`` sources, with all that does not change from call to call done once."""

    settings: dict[str, Any]
    groups: list[Any]
    frequencies: Float[np.ndarray, "bin"]

    def __reduce__(self) -> tuple[type, tuple]:
        return Sequence, (self.settings, self.groups, self.frequencies)  # LAL's objects do not pickle

    @cached_property
    def _lal(self) -> tuple[int, Any, list[Any]]:
        dictionaries = [dictionary_of({**self.settings, "mode_array": group}) for group in self.groups]
        return (
            lalsimulation.GetApproximantFromString(self.settings["waveform_approximant"]),
            _vector(self.frequencies),
            dictionaries,
        )

    def __call__(self, source: Source) -> Polarisations:
        return self.evaluate(source, self.arguments(source))

    def arguments(self, source: Source) -> tuple[float, ...]:
        arguments = _lal_arguments(source, self.settings["reference_frequency"])
        name, (_, mass_1, mass_2, _, _, chi_1, _, _, chi_2, *_) = (
            self.settings["waveform_approximant"],
            arguments,
        )
        if mass_1 == mass_2 and name in _UNSURE_OF_BODIES:
            raise OffTrack(f"For equal masses, LAL's {name} on a sequence differs from that on a grid.")
        if name in _SPIKED and abs(mass_1 - mass_2) < _NARROW_SPIKE * (mass_1 + mass_2) * abs(chi_1 - chi_2):
            raise OffTrack(f"For nearly equal masses, {name} has a spike that could hide between the bins.")
        return arguments

    def evaluate(self, source: Source, arguments: tuple[float, ...]) -> Polarisations:
        approximant, vector, dictionaries = self._lal
        beyond = 0  # how many of the frequencies lie above the model's end
        if self.settings["waveform_approximant"] in _ENDED_BY_US:
            total = (source["mass_1"] + source["mass_2"]) * lal.MTSUN_SI
            if total * self.frequencies[-1] > _PHENOMD_END * _BELOW:
                count = max(int(self.frequencies.searchsorted(_PHENOMD_END * _BELOW / total)), 1)
                vector, beyond = _vector(self.frequencies[:count]), len(self.frequencies) - count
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
            plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
                *arguments, dictionary, approximant, vector
            )
            harmonics.append((plus.data.data, cross.data.data))
        if beyond:
            zeros = np.zeros(beyond)
            return [
                (np.concatenate([plus, zeros]), np.concatenate([cross, zeros])) for plus, cross in harmonics
            ]
        return harmonics


def _lal_arguments(source: Source, reference_frequency: float) -> tuple[float, ...]:
    """Return the numbers that LAL takes, in its order and units. A NaN among them could crash it."""
    masses = float(source["mass_1"]) * solar_mass, float(source["mass_2"]) * solar_mass
    phase, distance = float(source["phase"]), float(source["luminosity_distance"]) * 1e6 * parsec
    angles = (source[name] for name in ("theta_jn", "phi_jl", "tilt_1", "tilt_2", "phi_12", "a_1", "a_2"))
    iota, *spins = map(float, bilby_to_lalsimulation_spins(*angles, *masses, reference_frequency, phase))
    arguments = phase, *masses, *spins, reference_frequency, distance, iota
    if not math.isfinite(sum(arguments) + source.get("lambda_1", 0) + source.get("lambda_2", 0)):
        raise UnphysicalError(f"The waveform at {dict(source)} is not finite. Look for a NaN among these.")
    return arguments


def _vector(frequencies: Float[np.ndarray, "bin"]) -> Any:
    vector = lal.CreateREAL8Vector(len(frequencies))
    vector.data = frequencies
    return vector
