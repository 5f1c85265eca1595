"""bilby's waveform arguments and checks of a source, for the models that this package makes or wraps."""

import importlib
import math
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import lalsimulation
import numpy as np
from lal import MSUN_SI

from .._errors import UnphysicalError
from .._log import logger
from .protocol import Source

Multipoles = tuple[tuple[int, int], ...]

# In-plane spin that counts as rounding.
LARGEST_IN_PLANE_SPIN = 1e-8
# bilby and bilby_pipe pass these to every model. LAL's forms of ours ignore them too.
_IGNORED = {"pn_spin_order", "pn_tidal_order", "pn_phase_order", "pn_amplitude_order"}


class Arguments(NamedTuple):
    approximant: str
    band: tuple[float, float]  # Hz
    reference_frequency: float  # Hz
    catch_waveform_errors: bool
    modes: Multipoles | None
    options: dict[str, Any]

    @classmethod
    def of(
        cls, given: Mapping[str, Any], approximants: Mapping[str, Multipoles], options: Collection[str] = ()
    ) -> "Arguments":
        """Read them for the first of ``approximants``, or the one named. Each lists its modes with m > 0."""
        left = {key: value for key, value in given.items() if key not in _IGNORED and value is not None}
        name = left.pop("waveform_approximant", next(iter(approximants)))
        if name not in approximants:
            raise ValueError(
                f"waveform_approximant is {name!r}, but this source model makes {' and '.join(approximants)}"
                " only. Change it, or use one of bilby's source models for LAL."
            )
        modes, known = None, with_both_signs(approximants[name])
        if "mode_array" in left:
            modes = _modes_in(left.pop("mode_array"))
            if not modes or set(modes) - set(known):
                raise ValueError(f"mode_array is {list(modes)}, but {name} has only {list(known)}.")
        band = float(left.pop("minimum_frequency", 20.0)), float(left.pop("maximum_frequency", math.inf))
        reference = float(left.pop("reference_frequency", 50.0)) or band[0]
        if not reference > 0:
            raise ValueError(f"reference_frequency is {reference} Hz, but it must be positive.")
        catch = bool(left.pop("catch_waveform_errors", False))
        own = {key: left.pop(key) for key in options if key in left}
        if left:
            logger.warning(f"{name} does not use these waveform arguments: {left}")
        return cls(name, band, reference, catch, modes, own)


def _modes_in(mode_array: Any) -> Multipoles:
    """Read pairs of integers, which bilby_pipe may give as strings."""
    try:
        pairs = {(float(ell), float(m)) for ell, m in mode_array}
        if all(number.is_integer() for pair in pairs for number in pair):
            return tuple(sorted((int(ell), int(m)) for ell, m in pairs))
    except (TypeError, ValueError):
        pass
    raise ValueError(f"mode_array is {mode_array!r}, but it must list pairs (l, m), as in [[2, 2], [2, -2]].")


def with_both_signs(modes: Multipoles) -> Multipoles:
    return tuple(sorted({(ell, sign * m) for ell, m in modes for sign in (1, -1)}))


def check_physical(source: Source) -> None:
    for name in ("mass_1", "mass_2", "luminosity_distance"):
        if not 0 < source[name] < math.inf:
            raise UnphysicalError(f"{name} is {source[name]}, but it must be positive and finite.")
    for name in ("a_1", "a_2"):
        if not abs(source[name]) <= 1:
            raise UnphysicalError(f"{name} is {source[name]}, but a spin is at most 1.")
    for name in ("theta_jn", "phase"):
        if not math.isfinite(source[name]):
            raise UnphysicalError(f"{name} is {source[name]}, but it must be finite.")


def check_mass_ratio(source: Source, approximant: str, lowest: float) -> None:
    lighter, heavier = sorted((source["mass_1"], source["mass_2"]))
    if lighter < lowest * heavier:
        raise UnphysicalError(
            f"The mass ratio is {lighter / heavier:.3g}, but {approximant} holds only from {lowest:g}. Raise "
            "the prior's lowest mass_ratio."
        )


def check_aligned(source: Source) -> None:
    check_physical(source)
    for size, tilt in ("a_1", "tilt_1"), ("a_2", "tilt_2"):
        # A zero spin has no direction, and bilby may give it a NaN tilt.
        if source[size] and not abs(source[size] * math.sin(source[tilt])) <= LARGEST_IN_PLANE_SPIN:
            raise ValueError(
                f"{tilt} is {source[tilt]} with {size} = {source[size]}, but this model has aligned spins "
                "only. Sample chi_1 and chi_2, or use a precessing model such as IMRPhenomXP."
            )


def cartesian_spins(source: Source, reference_frequency: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the inclination and both spins in LAL's axes, as bilby does."""
    tilts = [source[f"tilt_{n}"] if source[f"a_{n}"] else 0.0 for n in "12"]
    if all(tilt in (0, math.pi) for tilt in tilts):
        spins = [np.array([0, 0, source[f"a_{n}"] * math.cos(tilt)]) for n, tilt in enumerate(tilts, 1)]
        return source["theta_jn"], spins[0], spins[1]
    inclination, *parts = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
        *map(float, (source["theta_jn"], source["phi_jl"], *tilts, source["phi_12"])),
        *map(float, (source["a_1"], source["a_2"], source["mass_1"] * MSUN_SI, source["mass_2"] * MSUN_SI)),
        *map(float, (reference_frequency, source["phase"])),
    )
    return inclination, np.array(parts[:3]), np.array(parts[3:])


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that only one model needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This model needs {module.partition('.')[0]}, which cannot be imported ({error}). Install it "
            f"with: pip install 'bilby_sft[{extra}]'"
        ) from error
