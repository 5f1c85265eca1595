"""Reading a bilby waveform generator, and putting off its full-grid waveform."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any

import numpy as np
from bilby.gw import WaveformGenerator, source
from bilby.gw.detector import Interferometer

from .._waveforms import black_holes, lal_models
from .._waveforms.protocol import Source, Waveform

# bilby's sources that call LAL, each with the one that fills a whole grid, and its default model.
_LAL_SOURCES = {
    source.lal_binary_black_hole: (source.lal_binary_black_hole, "IMRPhenomPv2"),
    source.binary_black_hole_frequency_sequence: (source.lal_binary_black_hole, "IMRPhenomPv2"),
    source.lal_binary_neutron_star: (source.lal_binary_neutron_star, "IMRPhenomPv2_NRTidal"),
    source.binary_neutron_star_frequency_sequence: (source.lal_binary_neutron_star, "IMRPhenomPv2_NRTidal"),
}
_STRAIN_METHODS = ("frequency_domain_strain", "_calculate_strain", "_strain_from_model", "_format_parameters")
# At set-up, LAL's values on a sequence are compared with bilby's source for this many corners of the prior
# and as many points inside it, on a grid of at least this many frequencies. They must agree this closely.
_VETTED_SOURCES = 3
_VETTED_FREQUENCIES = 1024
_AGREEMENT = 1e-5
_DECLARED: dict[Callable, Callable[[Mapping[str, Any]], Waveform]] = {}


class FullGridOnly(Exception):
    """The SFTs cannot speed this analysis up. The message says why."""


def declare(model: Callable, waveform: Callable[[Mapping[str, Any]], Waveform]) -> None:
    """Record how to make a source model's sparse form from its waveform arguments."""
    _DECLARED[model] = waveform


def for_full_grid(
    generator: WaveformGenerator, interferometers: Sequence[Interferometer]
) -> WaveformGenerator:
    """Return ``generator``, or a copy that fills a grid if its source takes a sequence of frequencies."""
    if isinstance(generator, DeferredGenerator):
        generator = generator.original
    model = generator.frequency_domain_source_model
    whole, _ = _LAL_SOURCES.get(model, (model, None))
    if whole is model:
        return generator
    generator = copy.copy(generator)
    minimum_frequency = min(interferometer.minimum_frequency for interferometer in interferometers)
    generator.frequency_domain_source_model = whole
    generator.waveform_arguments = {"minimum_frequency": minimum_frequency, **generator.waveform_arguments}
    generator.waveform_arguments.pop("frequencies", None)
    generator._cache = dict(parameters=None, waveform=None, model=None)
    return generator


def sparse_waveform(generator: WaveformGenerator) -> Waveform:
    """Return the generator's model in the form that the SFTs take, or raise `FullGridOnly`."""
    model, arguments = generator.frequency_domain_source_model, generator.waveform_arguments
    if any(
        getattr(type(generator), name) is not getattr(WaveformGenerator, name) for name in _STRAIN_METHODS
    ):
        raise FullGridOnly(f"{type(generator).__name__} makes its waveforms in its own way")
    if model is None:
        raise FullGridOnly("a time_domain_source_model has no track; see bilby_sft.source.time_domain_model")
    if model in _DECLARED:
        return _DECLARED[model](arguments)
    if model not in _LAL_SOURCES:
        raise FullGridOnly(
            f"the source model {getattr(model, '__name__', model)} is not known to be a smooth chirp; see "
            "bilby_sft.source.sparse_frequency_domain_model"
        )
    approximant = arguments.get("waveform_approximant", _LAL_SOURCES[model][1])
    if approximant == black_holes.APPROXIMANT and model is source.lal_binary_black_hole:
        return black_holes.phenomt_waveform(arguments)
    if approximant not in lal_models.MODES:
        raise FullGridOnly(f"{approximant} is not among the models that have been checked on the SFTs' bins")
    arguments = {**arguments, "waveform_approximant": approximant}
    if lal_models.integrates_precession(arguments):
        raise FullGridOnly("LAL's SpinTaylor angles depend on the frequencies that they are asked for")
    nyquist = generator.sampling_frequency / 2
    waveform = lal_models.lal_waveform(arguments, generator.duration, nyquist)
    return dataclasses.replace(waveform, vet=functools.partial(_vet, model, arguments, nyquist))


def _vet(model: Callable, arguments: Mapping[str, Any], nyquist: float, sources: Sequence[Source]) -> None:
    """Raise `FullGridOnly` unless LAL gives the same waveforms on a sequence as ``model`` does on a grid."""
    arguments = {**arguments, **lal_models.NO_INTERPOLATION, "catch_waveform_errors": False}
    low, _ = lal_models.lal_waveform(arguments, 1.0, nyquist).band
    count = 2 ** math.ceil(math.log2(max(_VETTED_FREQUENCIES, 8 * nyquist / low)))
    grid = np.linspace(0, nyquist, count + 1)
    asked = grid > 0.75 * low  # like the bins, these run past the ends of the band
    waveform = lal_models.lal_waveform(arguments, count / nyquist, nyquist)
    evaluate, weights = waveform.prepare(grid[asked]), grid[asked] ** (7 / 6)
    inside = (grid[asked] >= low) & (grid[asked] <= waveform.band[1] * (1 + 1e-12))
    approximant = arguments["waveform_approximant"]
    name = f"{approximant} with these waveform arguments"

    refusals = []
    sources = [point for point in sources if not lal_models.would_crash(approximant, point, low)]
    sources = [*sources[:_VETTED_SOURCES], *sources[_VETTED_SOURCES:][-_VETTED_SOURCES:]]
    for point in sources:
        try:
            strain = model(grid, **{**point, **lal_models.detached(arguments)})
        except RuntimeError as error:
            refusals.append(error)
            continue
        try:
            ours = np.sum(evaluate(point) or np.nan, axis=0)[:, : len(weights)] * weights * inside
        except RuntimeError as error:
            raise FullGridOnly(f"LAL cannot make {name} on a sequence of frequencies ({error})") from error
        theirs = np.array([strain["plus"], strain["cross"]])[:, asked] * weights
        # The two may round a model's own cut-off to different frequencies.
        end = np.flatnonzero(theirs.any(axis=0)).max(initial=0)
        ours[:, end + 1 : end + 3] = 0
        if np.linalg.norm(ours - theirs) > _AGREEMENT * np.linalg.norm(theirs):
            raise FullGridOnly(f"LAL makes {name} differently on a sequence of frequencies and on a grid")
    if refusals and 2 * len(refusals) >= len(sources):
        raise FullGridOnly(f"LAL refuses {name} over much of the prior ({refusals[0]})")


def source_of(generator: WaveformGenerator, parameters: Mapping[str, Any]) -> Source:
    """Return the source model's own arguments, as the generator would pass them."""
    converted, _ = generator.parameter_conversion(dict(parameters))
    return source_in(generator, converted)


def source_in(generator: WaveformGenerator, converted: Mapping[str, Any]) -> Source:
    """Pick the source model's own arguments out of converted parameters."""
    fixed = generator.waveform_arguments
    return {key: fixed[key] if key in fixed else converted[key] for key in generator.source_parameter_keys}


class DeferredGenerator(WaveformGenerator):
    """A generator that makes a full-grid waveform only when someone reads it.

    bilby's post-processing asks for one per sample, just to hand it back to the likelihood.
    """

    __slots__ = ("original",)

    def __init__(self, generator: WaveformGenerator) -> None:
        self.original = generator
        self.__dict__ = generator.__dict__  # type: ignore[misc]

    def __reduce__(self) -> tuple[type, tuple]:
        return DeferredGenerator, (self.original,)

    def frequency_domain_strain(self, parameters: Mapping[str, Any] | None = None) -> Deferred:
        return Deferred(self, dict(self.parameters if parameters is None else parameters))


class Deferred(MutableMapping):
    """Polarisations that have not been made yet."""

    def __init__(self, generator: DeferredGenerator, parameters: dict[str, Any]) -> None:
        self.generator, self.parameters = generator, parameters
        self.scale = 1.0
        self.made: dict[str, np.ndarray] | None = None

    def __deepcopy__(self, memo: dict) -> Deferred:
        twin = copy.copy(self)
        twin.made = copy.deepcopy(self.made, memo)
        return twin

    def _strain(self) -> dict[str, np.ndarray]:
        if self.made is None:
            strain = WaveformGenerator.frequency_domain_strain(self.generator, self.parameters)
            if strain is None:
                raise ValueError(f"The waveform failed at {self.parameters}, so it has no polarisations.")
            self.made = {name: values * self.scale for name, values in strain.items()}
        return self.made

    def __getitem__(self, name: str) -> np.ndarray:
        return self._strain()[name]

    def __setitem__(self, name: str, values: np.ndarray) -> None:
        self._strain()[name] = values

    def __delitem__(self, name: str) -> None:
        del self._strain()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._strain())

    def __len__(self) -> int:
        return len(self._strain())
