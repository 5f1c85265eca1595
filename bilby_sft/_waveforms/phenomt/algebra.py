"""Small pieces of arithmetic, in forms that XLA fuses and vectorises."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Values = Float[Array, "..."]


def horner(series: Sequence[Any] | Array, x: Any) -> Values:
    """Return the sum of series[k] x^k."""
    *lower, total = series
    for term in reversed(lower):
        total = total * x + term
    return total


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


def log(x: Values) -> Values:
    return jnp.log(x)
