"""bilby's distance-marginalisation table, evaluated in NumPy or in JAX."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._pairs import namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DistanceLookup:
    """A bicubic B-spline of lnL in ⟨d|h⟩ and ⟨h|h⟩ at a reference distance. It is −∞ outside its knots."""

    overlap_knots: Float[np.ndarray, "knot"]
    power_knots: Float[np.ndarray, "knot"]
    coefficients: Float[np.ndarray, "term"]  # SciPy's flat layout
    reference: Float[np.ndarray, ""]  # Mpc

    def __call__(self, overlap: Any, power: Any, distance: Any) -> Any:
        """Return the marginal lnL, given the inner products of a template at ``distance``."""
        xp = namespace(overlap)
        ratio = distance / self.reference
        row, row_weights, row_inside = _basis(xp.asarray(self.overlap_knots), overlap * ratio)
        column, column_weights, column_inside = _basis(xp.asarray(self.power_knots), power * ratio**2)
        stride = len(self.power_knots) - 4
        first = row * stride + column
        value = sum(
            along
            * sum(
                across * _at(self.coefficients, first + (i * stride + j))
                for j, across in enumerate(column_weights)
            )
            for i, along in enumerate(row_weights)
        )
        return xp.where(row_inside & column_inside, value, -np.inf)


def _at(values: Any, index: Any) -> Any:
    if isinstance(index, jax.Array):
        return jax.numpy.asarray(values).at[index].get(mode="promise_in_bounds")
    return values[index]


def _basis(knots: Any, x: Any) -> tuple[Any, list[Any], Any]:
    """Return the first cubic B-spline that is not zero at x, the four values, and whether x is in range."""
    xp = namespace(x)
    inside = ~((x < knots[0]) | (x > knots[-1]))
    x = xp.clip(x, knots[0], knots[-1])
    # An unrolled bisection, because a loop would not fuse.
    last = len(knots) - 5
    span = xp.full(x.shape, 3, np.int32)
    for bit in reversed(range(last.bit_length())):
        trial = xp.minimum(span + (1 << bit), last)
        span = xp.where(_at(knots, trial) <= x, trial, span)
    near = {offset: _at(knots, span + offset) for offset in range(-2, 4)}
    weights = [1.0]
    for degree in range(1, 4):  # de Boor's recursion
        carried, raised = 0.0, []
        for n, weight in enumerate(weights):
            left, right = near[n + 1 - degree], near[n + 1]
            share = weight / (right - left)
            raised.append(carried + (right - x) * share)
            carried = (x - left) * share
        weights = [*raised, carried]
    return span - 3, weights, inside
