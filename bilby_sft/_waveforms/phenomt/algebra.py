"""Small pieces of arithmetic, in forms that XLA fuses and vectorises."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._pairs import horner

Scalar = Float[Array, ""]
Values = Float[Array, "..."]


def differentiate(series: Sequence[Any] | Array) -> list[Values]:
    """Return the series of a polynomial's derivative."""
    return [power * term for power, term in enumerate(series)][1:]


def quadratic(nodes: Sequence[Any], differences: Sequence[Any]) -> list[Values]:
    """Return the series of a quadratic, from its first two nodes and its divided differences."""
    value, slope, curvature = differences
    return [
        value - nodes[0] * (slope - curvature * nodes[1]),
        slope - curvature * (nodes[0] + nodes[1]),
        curvature,
    ]


def stack(values: Sequence[Any]) -> Values:
    """Stack scalars in one kernel; ``jnp.stack`` compiles one for each."""
    index = jnp.arange(len(values))
    result = jnp.zeros(len(values))
    for position, value in enumerate(values):
        result = jnp.where(index == position, value, result)
    return result


def _pade_log(order: int) -> tuple[list[float], list[float]]:
    """Return P and Q of log(1 + z) = z P(z) / Q(z), which is Gauss's rule for the integral of 1 / (1 + z)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    roots = -(nodes + 1) / 2
    numerator = sum(weight / 2 * np.poly(np.delete(roots, k)) for k, weight in enumerate(weights))
    return np.asarray(numerator).tolist(), np.poly(roots).tolist()


_LOG_NUMERATOR, _LOG_DENOMINATOR = _pade_log(8)  # exact to rounding for 1 + z within sqrt(2) of one
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Up to this size, calls to the C library cost less than compiling the vector form.
_SCALAR_LOG_SIZE = 16


@jax.custom_jvp
def log(x: Values) -> Values:
    """Return the logarithm of positive, normal numbers.

    XLA's own calls the C library, which keeps the whole loop around it from being vectorised.
    """
    if jnp.size(x) <= _SCALAR_LOG_SIZE:
        return jnp.log(x)
    exponent = (jax.lax.bitcast_convert_type(x, jnp.int64) - _SQRT_HALF_BITS) >> 52
    z = x * jax.lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64) - 1
    whole = math.log(2) * exponent.astype(jnp.int32).astype(jnp.float64)
    denominator = horner(_LOG_DENOMINATOR, z)
    # XLA stores a quotient, but would repeat any cheaper last step in each of its uses.
    return (whole * denominator + z * horner(_LOG_NUMERATOR, z)) / denominator


log.defjvps(lambda tangent, _, x: tangent / x)
