"""Noticing that a user has changed the objects that the SFTs were made from.

Each call takes a few microseconds to see whether anything at all was touched. If so, `state_of` tells a
real change from one of bilby's caches.
"""

from __future__ import annotations

import copy
import functools
import operator
import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import lal
import numpy as np
from bilby.core.prior import Prior
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer, InterferometerStrainData
from bilby.gw.likelihood import GravitationalWaveTransient

from . import private
from .detectors import switches_of
from .notches import notches_of
from .overrides import all_replaced, all_steps
from .strain import PreparedStrain, same_psd

# Values of a long array that each call compares, to see it written in place. `state_of` compares them all.
_STRAIN_PROBES, _MASK_PROBES = 16, 128
# bilby and LAL write each source's tides into a user's LAL dictionary.
_TIDES = re.compile(r'"(lambda|dQuadMon)[12]": [^,}]*')
_IN_PLACE = np.copyto, np.place, np.put, np.putmask
_SETTINGS = operator.attrgetter(
    *(f"{name}_marginalization" for name in ("time", "phase", "distance", "calibration")), "jitter_time"
)
_MEMBERS = operator.attrgetter("waveform_generator", "priors", "interferometers", "__class__")
_PARTS = operator.attrgetter("strain_data", "geometry", "power_spectral_density", "calibration_model")


class Watch:
    """The quick look: shallow copies of the objects' attributes, which compare by identity first."""

    def __init__(
        self, likelihood: GravitationalWaveTransient, generators: Sequence[WaveformGenerator]
    ) -> None:
        self._interferometers = likelihood.interferometers
        self._objects: list[Any] = list(generators)
        self._live: list[Mapping] = [generator.waveform_arguments for generator in generators]
        self._views: list[np.ndarray] = []
        for ifo in self._interferometers:
            self._objects += [ifo, *_PARTS(ifo), private.grid_of(ifo.strain_data)]
            self._views += [ifo.geometry.detector_tensor, ifo.geometry.vertex]
            if not isinstance(ifo.strain_data, PreparedStrain):
                mask = _watched_mask(ifo.strain_data)
                self._live.append(mask.writes)
                spectrum = private.stored_spectrum(ifo.strain_data)
                for array, probes in (mask, _MASK_PROBES), (spectrum, _STRAIN_PROBES):
                    self._views.append(np.asarray(array)[:: max(len(mask) // probes, 1)])
        # Waveform arguments and classes can change in place too.
        arguments = (value for generator in generators for value in generator.waveform_arguments.values())
        self._mutable = [value for value in arguments if isinstance(value, np.ndarray | lal.Dict)]
        steps = {(type(thing), names) for _, thing, names in all_steps(likelihood, generators[-1])}
        self._methods = [
            functools.partial(
                operator.attrgetter(*(name for name in names if hasattr(cls, name)), "__name__"), cls
            )
            for cls, names in steps
        ]
        if likelihood.time_marginalization:
            self._objects.append(likelihood.priors["geocent_time"])
        if likelihood.calibration_marginalization:
            self._live.append(likelihood.calibration_draws)
        self._live += [*map(vars, self._objects), *([likelihood.priors] if likelihood.priors else [])]
        self._copies = [_snapshot(mapping) for mapping in self._live]
        self._members, self._values = self._current_members(likelihood), self._current_values(likelihood)

    def spent(self) -> Watch:
        """Return a watch that reports a change from now on."""
        twin = copy.copy(self)
        twin._values = ()
        return twin

    def untouched(self, likelihood: GravitationalWaveTransient) -> bool:
        try:
            # The members come first, so that bilby's own tests of equality are never met.
            return (
                all(map(operator.is_, self._current_members(likelihood), self._members))
                and self._values == self._current_values(likelihood)
                and self._copies == self._live
            )
        except ValueError:  # one array was compared with another
            return False

    def _current_members(self, likelihood: GravitationalWaveTransient) -> list[Any]:
        members = [*_MEMBERS(likelihood), *self._interferometers]
        for ifo in self._interferometers:
            members += _PARTS(ifo)
        return members

    def _current_values(self, likelihood: GravitationalWaveTransient) -> tuple:
        return (
            len(self._interferometers),
            len(vars(likelihood)),  # a method that is set on the object is a new attribute
            _SETTINGS(likelihood),
            [*map(type, self._objects)],
            [*map(np.ndarray.tobytes, self._views)],
            [*map(_contents, self._mutable)],
            [*map(operator.call, self._methods)],
        )


def state_of(likelihood: GravitationalWaveTransient, generator: WaveformGenerator) -> list[Any]:
    """Return a value that compares unequal once anything that the SFTs depend on has changed."""
    priors = likelihood.priors or {}
    return [
        _SETTINGS(likelihood),
        {key: _Same(prior) for key, prior in priors.items()},
        likelihood.time_marginalization and _prior_state(priors["geocent_time"]),
        likelihood.calibration_marginalization and [*map(_Same, likelihood.calibration_draws.values())],
        [data_state(ifo) for ifo in likelihood.interferometers],
        generator_state(generator),
        list(all_replaced(likelihood, generator)),
    ]


def generator_state(generator: WaveformGenerator) -> list[Any]:
    arguments = {key: _Same(_contents(value)) for key, value in generator.waveform_arguments.items()}
    model, conversion = generator.frequency_domain_source_model, generator.parameter_conversion
    return [_Same(generator), model, generator.time_domain_source_model, conversion, arguments]


def data_state(ifo: Interferometer) -> list[Any]:
    """Return that value for one detector's strain, noise, band, geometry, switches and calibration model."""
    strain, geometry, model = ifo.strain_data, ifo.geometry, ifo.calibration_model
    return [
        (ifo.name, ifo.reference_time, switches_of(ifo), geometry.length),
        [np.asarray(values).tolist() for values in (geometry.detector_tensor, geometry.vertex, geometry.x)],
        (strain.start_time, strain.duration, strain.minimum_frequency, strain.maximum_frequency),
        _SamePSD(ifo.power_spectral_density.power_spectral_density_interpolated),
        [_Same(strain.source), notches_of(strain)] if isinstance(strain, PreparedStrain) else _arrays(ifo),
        [_Same(model), model.prefix, *(_Same(getattr(model, name, None)) for name in ("curves", "n_points"))],
    ]


def _arrays(ifo: Interferometer) -> list[Any]:
    strain = ifo.strain_data
    if private.stored_spectrum(strain) is None:
        if private.stored_series(strain) is None:
            return []
        _ = strain.frequency_domain_strain  # bilby windows and transforms on first use
    arrays = private.stored_spectrum(strain), strain.frequency_mask
    return [private.window_power(ifo), *(zlib.crc32(np.ascontiguousarray(array).data) for array in arrays)]


def _prior_state(prior: Prior) -> list[Any]:
    return [prior.minimum, prior.maximum, *np.ravel(prior.rescale(np.linspace(0.05, 0.95, 7)))]


def _contents(value: Any) -> Any:
    """Return what a waveform argument holds now, if it is of a kind that changes in place."""
    if isinstance(value, lal.Dict):
        return _TIDES.sub("", lal.DictAsStringAppend(None, value))
    if isinstance(value, np.ndarray):
        return value.tobytes().hex()
    return repr(value) if type(value) is list else value


def _snapshot(mapping: Mapping) -> dict:
    """Copy a mapping, and the plain lists among its values, such as a ``mode_array``."""
    return {key: copy.deepcopy(value) if type(value) is list else value for key, value in mapping.items()}


class _Same:
    """Compares numbers, strings and lists of them by value, and anything else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: Any) -> bool:
        if isinstance(self.value, int | float | str | list):
            return repr(self.value) == repr(other.value)
        return self.value is other.value


class _SamePSD(_Same):
    def __eq__(self, other: Any) -> bool:
        return same_psd(self.value, other.value)


class _WatchedMask(np.ndarray):
    """A view of a frequency mask that counts writes, since users cut notches out of it in place."""

    writes: dict[str, int]

    def __array_finalize__(self, parent: Any) -> None:
        self.writes = getattr(parent, "writes", None) or {"count": 0}

    def __setitem__(self, index: Any, value: Any) -> None:
        self.writes["count"] += 1
        super().__setitem__(index, value)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        written = [array for array in kwargs.get("out", ()) if isinstance(array, _WatchedMask)]
        for array in written:
            array.writes["count"] += 1
        if "out" in kwargs:
            kwargs["out"] = tuple(map(_plain, kwargs["out"]))
        if "where" in kwargs:
            kwargs["where"] = _plain(kwargs["where"])
        result = getattr(ufunc, method)(*map(_plain, inputs), **kwargs)
        return written[0] if len(written) == 1 else result

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        self.writes["count"] += function in _IN_PLACE
        return super().__array_function__(function, types, args, kwargs)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def copy(self, *args: Any, **kwargs: Any) -> Any:
        return np.asarray(self).copy(*args, **kwargs)


def _plain(array: Any) -> Any:
    return np.asarray(array) if isinstance(array, _WatchedMask) else array


def _watched_mask(strain: InterferometerStrainData) -> _WatchedMask:
    mask = strain.frequency_mask
    if not isinstance(mask, _WatchedMask):
        mask = strain.frequency_mask = np.asarray(mask).view(_WatchedMask)
    return mask
