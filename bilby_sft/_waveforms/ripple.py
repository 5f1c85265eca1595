"""ripple's IMRPhenomD_NRTidalv2, with the arguments of bilby's ``lal_binary_neutron_star``."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._errors import UnphysicalError
from .arguments import LARGEST_IN_PLANE_SPIN, Arguments, check_aligned, optional
from .protocol import Source
from .traced_frequency_domain import TracedModel, TracedWaveform

_APPROXIMANT = "IMRPhenomD_NRTidalv2"
_BODY = "mass", "a", "tilt", "lambda"
_NAMES = (*(f"{name}_{n}" for n in "12" for name in _BODY), "luminosity_distance", "theta_jn", "phase")
# ripple takes √(1 − 4η), which has no gradient at equal masses. This moves the masses by 2e-7 there.
_LARGEST_ETA = 0.25 - 1e-14


def ripple_waveform(arguments: Mapping[str, Any]) -> TracedWaveform:
    """Return the model for bilby's waveform arguments."""
    optional("ripplegw", "ripple")
    given = Arguments.of(arguments, {_APPROXIMANT: ((2, 2),)})
    settings = (("reference_frequency", given.reference_frequency),)
    model = TracedModel(_strain, _NAMES, settings, given.band, given.catch_waveform_errors, _check)
    return model.waveform(precessing=False)


def _check(source: Source) -> None:
    check_aligned(source)
    for name in ("lambda_1", "lambda_2"):
        if not 0 <= source[name] < math.inf:
            raise UnphysicalError(f"{name} is {source[name]}, but it must be finite and at least 0.")


def _strain(frequencies: Array, reference_frequency: float, **source: Array) -> dict[str, Array]:
    bodies = jnp.array([[source[f"{name}_{n}"] for n in "12"] for name in _BODY])
    mass, size, tilt, tides = jnp.where(bodies[0, 0] < bodies[0, 1], bodies[:, ::-1], bodies)
    tilt, eta = jnp.nan_to_num(tilt), mass.prod() / mass.sum() ** 2
    spin = size * jnp.cos(tilt)
    # Under `jit` nothing can raise, so what `_check` refuses becomes NaN.
    aligned = (abs(size) <= 1) & (abs(size * jnp.sin(tilt)) <= 2 * LARGEST_IN_PLANE_SPIN)
    physical = (aligned & (mass > 0) & (tides >= 0)).all() & (source["luminosity_distance"] > 0)
    parameters = dict(
        M_c=mass.sum() * eta**0.6,
        eta=jnp.minimum(eta, _LARGEST_ETA),
        s1_z=spin[0],
        s2_z=spin[1],
        lambda_1=tides[0],
        lambda_2=tides[1],
        d_L=jnp.where(physical, source["luminosity_distance"], jnp.nan),
        phase_c=source["phase"],
        iota=source["theta_jn"],
    )
    model = optional("ripplegw", "ripple").waveform(_APPROXIMANT, f_ref=reference_frequency)
    strain = model(frequencies, parameters)
    return {"plus": strain["p"], "cross": strain["c"]}
