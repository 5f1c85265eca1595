"""The names under which the first release pickled interferometers and likelihoods.

A pickle names each class by its module. `register` makes the modules that have moved importable again, and
each object is turned into today's as it is read. A likelihood's tables are discarded, and made again.
"""

from __future__ import annotations

import sys
import types
from collections.abc import Callable
from typing import Any

from .._data import block_whitener, gapped, noise_models, trimmed, whitening
from .._data.decimated import DecimatedStream
from .._data.growing import GrowingData
from .._data.protocol import PeriodicData
from .._data.time_series import Selection
from .._planning.retention import Retention
from .._waveforms import frequency_domain, sampled
from .generator import DeferredGenerator
from .strain import PreparedStrain

State = dict[str, Any]

_TABLE_MODULES = (
    *(
        "_analysis",
        "_analysis.analysis",
        "_analysis.options",
        "_analysis.request",
        "_products",
        "_sft.coverage",
    ),
    *(f"_products.{name}" for name in ("edges", "engine", "inner", "lookup", "marginalise", "network")),
    *("_products.shifts", "_products.table", "_sft.layout", "_strain.weights", "_waveforms.lal_models"),
)


def register(interferometer: type) -> None:
    modules: dict[str, dict[str, Any]] = {
        "_strain": {},
        "_strain.data": {"PeriodicData": PeriodicData},
        "_strain.levels": {"Level": DecimatedStream},
        "_strain.masked": {"Filter": gapped.Filter, "MaskedData": _becoming(gapped.GappedData, _gapped)},
        "_strain.noise": {
            "RunningMedian": noise_models.RunningMedian,
            "TabulatedNoise": noise_models.TabulatedNoise,
        },
        "_strain.prepared": {"PreparedStrain": _becoming(PreparedStrain, _prepared)},
        "_strain.recording": {"Recording": _becoming(GrowingData, _growing)},
        "_strain.retention": {"Retention": Retention},
        "_strain.series": {"Selection": Selection},
        "_strain.stream": {
            "Stream": _becoming(block_whitener.BlockWhitener, _whitener),
            "_Design": block_whitener.FilterDesign,
            "_Run": block_whitener.PendingRun,
        },
        "_strain.trimmed": {"Piece": _Fields, "TrimmedData": _becoming(trimmed.TrimmedData, _trimmed)},
        "_strain.whitening": {"NoiseCurve": whitening.NoiseCurve, "Whitening": whitening.Whitening},
        "_analysis.inputs": {"_Switched": _switched(interferometer)},
        "_analysis.generator": {"DeferredGenerator": DeferredGenerator},
        **{name: {} for name in _TABLE_MODULES},
    }
    vars(frequency_domain).update(_Feed=_Discarded, _Guard=_Discarded, _Binned=_Discarded)
    vars(sampled).update(_Stretches=_Discarded)
    for name, classes in modules.items():
        module = sys.modules[f"bilby_sft.{name}"] = types.ModuleType(f"bilby_sft.{name}")
        vars(module).update(classes, __path__=[], __getattr__=_discarded)


def likelihood_settings(state: State) -> State:
    """Take the first release's own attributes out of a likelihood's state, and return them."""
    names = "generator", "accuracy", "memory_limit", "curve_frequencies", "analysis", "state", "has_full_grid"
    return {name: state.pop(f"_{name}") for name in (*names, "warn_if_frozen")}


def _switched(cls: type) -> type:
    def set_state(self: Any, state: tuple[State, State]) -> None:
        vars(self).update(state[0], _switches=state[1]["_switches"], _projector=None)
        self.__class__ = cls

    return type(cls.__name__, (cls,), {"__setstate__": set_state})


def _becoming(cls: type, update: Callable[[State], None]) -> type:
    """Return a class whose objects become those of ``cls``, after ``update`` has changed their state."""

    def set_state(self: Any, state: State) -> None:
        update(state)
        vars(self).update(state)
        object.__setattr__(self, "__class__", cls)  # most are frozen

    return type(cls.__name__, (cls,), {"__setstate__": set_state})


def _gapped(state: State) -> None:
    state["streams"] = state.pop("levels")


def _growing(state: State) -> None:
    state["whitener"] = state.pop("stream")


def _whitener(state: State) -> None:
    state["notches"] = ()


def _prepared(state: State) -> None:
    psd, low, high, _, start_time = state["_settings"]  # the fourth was the number of notches, zero
    state["_settings"] = psd, low, high, (), start_time


def _trimmed(state: State) -> None:
    state["pieces"] = tuple(
        trimmed.Piece.holding(
            first,
            samples,
            (earliest, latest),
            (low, high),
            range(first_bin, first_bin + size),
            state["duration"],
        )
        for low, high, earliest, latest, first_bin, size, first, samples in state["pieces"]
    )


class _Fields(tuple):
    def __new__(cls, *fields: Any) -> _Fields:
        return super().__new__(cls, fields)


class _Discarded:
    """Any part of a likelihood's tables."""

    def __new__(cls, *fields: Any) -> _Discarded:
        return super().__new__(cls)


def _discarded(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    return _Discarded
