"""bilby source models, and ways to put your own on the fast path."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ._bilby.models import declare
from ._waveforms.black_holes import phenomt_waveform
from ._waveforms.chirp import Chirp
from ._waveforms.frequency_domain import FrequencyDomainWaveform, FunctionOnBins
from ._waveforms.protocol import SourceOnGrid
from ._waveforms.time_domain import Model, TimeDomainWaveform

__all__ = ["Chirp", "phenomt_binary_black_hole", "sparse_frequency_domain_model", "time_domain_model"]


def phenomt_binary_black_hole(
    frequency_array: np.ndarray,
    mass_1: float,
    mass_2: float,
    luminosity_distance: float,
    a_1: float,
    tilt_1: float,
    phi_12: float,
    a_2: float,
    tilt_2: float,
    phi_jl: float,
    theta_jn: float,
    phase: float,
    **kwargs: Any,
) -> dict[str, np.ndarray] | None:
    """IMRPhenomT or IMRPhenomTHM, with the conventions of ``bilby.gw.source.lal_binary_black_hole``.

    This is the Fourier transform of the continuous signal, so it does not alias at any sampling rate.

    Parameters
    ----------
    frequency_array: array_like
        Frequencies in Hz.
    mass_1, mass_2: float
        Detector-frame masses, in solar masses.
    luminosity_distance: float
        In Mpc.
    a_1, a_2, tilt_1, tilt_2: float
        Spin sizes and tilts. Each tilt must be 0 or π.
    phi_12, phi_jl: float
        Without effect for aligned spins.
    theta_jn, phase: float
        The inclination, and the orbital phase at the reference frequency, in rad.
    kwargs: dict
        ``reference_frequency`` (50 Hz), ``minimum_frequency`` (20 Hz), ``maximum_frequency``,
        ``catch_waveform_errors``, ``waveform_approximant`` ("IMRPhenomT", or "IMRPhenomTHM") and
        ``mode_array``, which for IMRPhenomTHM lists each sign of m as in LAL. The ``pn_*_order``
        arguments are accepted and, as in LAL, have no effect.

    Returns
    -------
    dict or None
        The ``plus`` and ``cross`` polarisations, or None for a waveform error that is caught.
    """
    source = dict(mass_1=mass_1, mass_2=mass_2, luminosity_distance=luminosity_distance, phase=phase)
    source.update(a_1=a_1, tilt_1=tilt_1, a_2=a_2, tilt_2=tilt_2, theta_jn=theta_jn)
    return phenomt_waveform(kwargs).on_grid(source, np.asarray(frequency_array, float))


declare(phenomt_binary_black_hole, phenomt_waveform)


def time_domain_model(function: Callable[..., Chirp]) -> Callable[..., dict[str, np.ndarray] | None]:
    """Decorate a JAX function that returns a `Chirp`, to make it a bilby source model on the fast path.

    The function's positional arguments are the source's parameters. Its keyword-only arguments are filled
    from ``waveform_arguments``, and must be hashable. The result is a ``frequency_domain_source_model``
    that also takes ``minimum_frequency`` and ``maximum_frequency``.
    """
    specification = inspect.getfullargspec(function)
    names = tuple(specification.args)

    def waveform(arguments: Mapping[str, Any]) -> TimeDomainWaveform:
        settings = tuple((key, arguments[key]) for key in specification.kwonlyargs if key in arguments)
        return TimeDomainWaveform(Model(function, names, settings), _band(arguments), False)

    @functools.wraps(function)
    def model(frequency_array: np.ndarray, *args: float, **kwargs: Any) -> dict[str, np.ndarray] | None:
        source = {**dict(zip(names, args, strict=False)), **kwargs}
        return waveform(kwargs).on_grid(source, np.asarray(frequency_array, float))

    # bilby reads the parameters' names from the signature.
    plain = [
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        for name in ("frequency_array", *names)
    ]
    signature = inspect.Signature([*plain, inspect.Parameter("kwargs", inspect.Parameter.VAR_KEYWORD)])
    model.__signature__ = signature  # type: ignore[attr-defined]
    declare(model, waveform)
    function.__qualname__ += ".__wrapped__"  # its own name now leads to `model`, and pickle goes by name
    return model


def sparse_frequency_domain_model(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a bilby source model, to declare that it can be evaluated on the SFTs' bins alone.

    The model must take ``mass_1`` and ``mass_2``, return ``plus`` and ``cross`` for any rising positive
    frequencies, and be a smooth (2, 2) chirp that merges near time zero. It must not cut itself off at the
    band's edges: ``minimum_frequency`` and ``maximum_frequency`` are applied for it, and are passed to it
    as 0 and infinity.
    """
    missing = {"mass_1", "mass_2"} - set(inspect.getfullargspec(function).args)
    if missing:
        raise ValueError(
            f"{function.__name__} lacks the arguments {sorted(missing)}, which are needed to find its track."
        )

    def waveform(arguments: Mapping[str, Any]) -> FrequencyDomainWaveform:
        uncut = {"minimum_frequency": 0.0, "maximum_frequency": np.inf}
        settings = {key: uncut.get(key, value) for key, value in arguments.items()}
        on_bins, on_grid = FunctionOnBins(function, settings), SourceOnGrid(function, dict(arguments))
        return FrequencyDomainWaveform(on_bins, on_grid, ((2, 2),), _band(arguments))

    declare(function, waveform)
    return function


def _band(arguments: Mapping[str, Any]) -> tuple[float, float]:
    return float(arguments.get("minimum_frequency", 0.0)), float(arguments.get("maximum_frequency", np.inf))
