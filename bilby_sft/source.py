"""bilby source models, and ways to put your own on the fast path."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ._bilby.models import declare
from ._log import warn_once
from ._waveforms.black_holes import phenomt_waveform
from ._waveforms.chirp import Chirp
from ._waveforms.frequency_domain import FrequencyDomainWaveform, FunctionOnBins
from ._waveforms.phenomtphm import phenomtphm_model
from ._waveforms.protocol import SourceOnGrid, Waveform
from ._waveforms.ripple import ripple_waveform
from ._waveforms.seobnr import seobnr_model
from ._waveforms.sparse_modes import SparseModel, SparseModes
from ._waveforms.time_domain import Model, TimeDomainWaveform
from ._waveforms.traced_frequency_domain import TracedModel

__all__ = [
    "Chirp",
    "SparseModes",
    "jax_frequency_domain_model",
    "phenomt_binary_black_hole",
    "phenomtphm_binary_black_hole",
    "ripple_binary_neutron_star",
    "seobnr_binary_black_hole",
    "sparse_frequency_domain_model",
    "sparse_time_domain_model",
    "time_domain_model",
]

SourceModel = Callable[..., dict[str, np.ndarray] | None]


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


_BLACK_HOLES = tuple(inspect.getfullargspec(phenomt_binary_black_hole).args[1:])


def _source_model(
    function: Callable, names: Sequence[str], waveform: Callable[[Mapping[str, Any]], Waveform]
) -> SourceModel:
    """Return a declared bilby source model of these parameters, under the name of ``function``."""
    declared = inspect.signature(function).parameters.values()
    defaults = {
        one.name: one.default for one in declared if one.name in names and one.default is not one.empty
    }

    @functools.wraps(function)
    def model(frequency_array: np.ndarray, *args: float, **kwargs: Any) -> Any:
        source = {**dict(zip(names, args, strict=False)), **{n: kwargs.pop(n) for n in names if n in kwargs}}
        return waveform(kwargs).on_grid({**defaults, **source}, np.asarray(frequency_array, float))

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


def _shipped(*names: str) -> Callable[[Callable[[Mapping[str, Any]], Waveform]], SourceModel]:
    """Turn a function from waveform arguments to a `Waveform` into a source model."""
    return lambda waveform: _source_model(waveform, names, waveform)


@_shipped(*_BLACK_HOLES)
def phenomtphm_binary_black_hole(arguments: Mapping[str, Any]) -> Waveform:
    """phenomxpy's IMRPhenomTPHM, with the parameters of ``bilby.gw.source.lal_binary_black_hole``.

    It needs ``pip install 'bilby_sft[phenomxpy]'``. The waveform arguments are those of
    `phenomt_binary_black_hole`, and phenomxpy's ``prec_version``, ``final_spin_version``, ``ode_solver``,
    ``rtol_prec`` and ``atol_prec``.
    """
    return phenomtphm_model(arguments).waveform(falls_with_distance=True)


@_shipped(*_BLACK_HOLES)
def seobnr_binary_black_hole(arguments: Mapping[str, Any]) -> Waveform:
    """pyseobnr's SEOBNRv5HM, with the parameters of ``bilby.gw.source.lal_binary_black_hole``.

    It needs ``pip install 'bilby_sft[seobnr]'``. The waveform arguments are those of
    `phenomt_binary_black_hole`, and pyseobnr's ``postadiabatic``, ``postadiabatic_type``, ``tol_PA``,
    ``rtol_ode``, ``atol_ode`` and ``convention_t0_set_to_0_at_coprecessing_amplitude22_peak``. A mode in
    ``mode_array`` comes with both signs of m.
    """
    return seobnr_model(arguments).waveform(falls_with_distance=True)


@_shipped(*_BLACK_HOLES, "lambda_1", "lambda_2")
def ripple_binary_neutron_star(arguments: Mapping[str, Any]) -> Waveform:
    """ripple's IMRPhenomD_NRTidalv2 in JAX, with the parameters of bilby's ``lal_binary_neutron_star``.

    It needs ``pip install 'bilby_sft[ripple]'``, and gives ``as_jax_function`` tides. The waveform arguments
    are those of `phenomt_binary_black_hole`.
    """
    return ripple_waveform(arguments)


def time_domain_model(function: Callable[..., Chirp]) -> SourceModel:
    """Decorate a JAX function that returns a `Chirp`, to make it a bilby source model on the fast path.

    The function's positional arguments are the source's parameters. Its keyword-only arguments and its
    ``**kwargs`` are filled from ``waveform_arguments``. Those must be hashable, and lists arrive as tuples.
    The result is a ``frequency_domain_source_model`` that also takes ``minimum_frequency`` and
    ``maximum_frequency``.
    """
    names = tuple(inspect.getfullargspec(function).args)

    def waveform(arguments: Mapping[str, Any]) -> TimeDomainWaveform:
        settings = _static(function, arguments)
        return TimeDomainWaveform(Model(function, names, settings), _band(arguments), False)

    return _source_model(function, names, waveform)


def sparse_time_domain_model(
    modes: Sequence[tuple[int, int]], precessing: bool = False
) -> Callable[[Callable[..., SparseModes]], SourceModel]:
    """Return a decorator that makes a bilby source model on the fast path from a NumPy or compiled function.

    The function returns `SparseModes`. Its first argument is a frequency in Hz, twice the orbital one, at or
    below which it must start. The source's parameters follow, with ``mass_1`` and ``mass_2`` among them. Its
    keyword-only arguments and its ``**kwargs`` are filled from ``waveform_arguments``. The result is a
    ``frequency_domain_source_model`` that also takes ``minimum_frequency`` (20 Hz) and ``maximum_frequency``.

    Parameters
    ----------
    modes: list of (l, m)
        Those that it may return. One sign of m stands for both.
    precessing: bool, optional
        Whether its orientation changes with time. It must then take bilby's ``a_1``, ``tilt_1`` and their
        twins, from which the windows are sized.
    """
    if callable(modes):
        raise TypeError("Name the modes, as in @sparse_time_domain_model(modes=[(2, 2)]).")
    declared = tuple((int(ell), int(m)) for ell, m in modes)

    def decorate(function: Callable[..., SparseModes]) -> SourceModel:
        _require(function, "mass_1", "mass_2", *(("a_1", "tilt_1", "a_2", "tilt_2") if precessing else ()))

        def waveform(arguments: Mapping[str, Any]) -> Waveform:
            settings, band = _settings(function, arguments), _band({"minimum_frequency": 20, **arguments})
            return SparseModel(function, settings, declared, band, precessing).waveform()

        return _source_model(function, inspect.getfullargspec(function).args[1:], waveform)

    return decorate


def jax_frequency_domain_model(function: Callable[..., Mapping[str, Any]]) -> SourceModel:
    """Decorate a bilby source model that is written in JAX, to run it inside the compiled call.

    It makes the promises of `sparse_frequency_domain_model`, and also serves ``as_jax_function``. Its
    positional arguments are the frequencies and the source's parameters. Its keyword-only arguments and its
    ``**kwargs`` are filled from ``waveform_arguments``. Those must be hashable, and lists arrive as tuples.
    ``minimum_frequency`` and ``maximum_frequency`` are applied for it.
    """
    _require(function, "mass_1", "mass_2")
    names = tuple(inspect.getfullargspec(function).args[1:])

    def waveform(arguments: Mapping[str, Any]) -> Waveform:
        settings = _static(function, _uncut(arguments))
        return TracedModel(function, names, settings, _band(arguments)).waveform(precessing=True)

    return _source_model(function, names, waveform)


def sparse_frequency_domain_model(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a bilby source model, to declare that it can be evaluated on the SFTs' bins alone.

    The model must take ``mass_1`` and ``mass_2``, return ``plus`` and ``cross`` for any rising positive
    frequencies, and be a smooth (2, 2) chirp that merges near time zero. It must not cut itself off at the
    band's edges: ``minimum_frequency`` and ``maximum_frequency`` are applied for it, and are passed to it
    as 0 and infinity.
    """
    _require(function, "mass_1", "mass_2")

    def waveform(arguments: Mapping[str, Any]) -> FrequencyDomainWaveform:
        on_bins, on_grid = (
            FunctionOnBins(function, _uncut(arguments)),
            SourceOnGrid(function, dict(arguments)),
        )
        return FrequencyDomainWaveform(on_bins, on_grid, ((2, 2),), _band(arguments))

    declare(function, waveform)
    return function


def _require(function: Callable, *names: str) -> None:
    if missing := sorted(set(names) - set(inspect.getfullargspec(function).args)):
        raise ValueError(
            f"{function.__name__} lacks the arguments {missing}, which are needed to find its track."
        )


def _settings(function: Callable, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the waveform arguments that ``function`` takes, apart from parameters that they fix."""
    takes = inspect.getfullargspec(function)
    names = sorted(set(arguments) - set(takes.args)) if takes.varkw else takes.kwonlyargs
    return {key: arguments[key] for key in names if key in arguments}


def _static(function: Callable, arguments: Mapping[str, Any]) -> tuple[tuple[str, Any], ...]:
    """Return the `_settings` in a form by which compiled code can be looked up."""
    static = []
    for key, value in _settings(function, arguments).items():
        try:
            hash(frozen := _as_tuples(value))
            static.append((key, frozen))
        except TypeError:
            reason = "a model in JAX is compiled for its arguments, so they must be hashable"
            if key in inspect.getfullargspec(function).kwonlyargs:
                raise TypeError(
                    f"{key} is {value!r}, but {reason}. Give numbers, strings or lists."
                ) from None
            warn_once(f"{function.__name__} does not get the waveform argument {key}, because {reason}.")
    return tuple(static)


def _as_tuples(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(map(_as_tuples, value)) if isinstance(value, list) or type(value) is tuple else value


def _uncut(arguments: Mapping[str, Any]) -> dict[str, Any]:
    uncut = {"minimum_frequency": 0.0, "maximum_frequency": np.inf}
    return {key: uncut.get(key, value) for key, value in arguments.items()}


def _band(arguments: Mapping[str, Any]) -> tuple[float, float]:
    return float(arguments.get("minimum_frequency", 0.0)), float(arguments.get("maximum_frequency", np.inf))
