"""Polynomials as lists of coefficients, lowest order first."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, Float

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
