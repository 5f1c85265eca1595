"""Real arithmetic in the forms that XLA fuses and vectorises."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")

_CACHE_SIZE = 2**21  # bytes. A smaller table stays near the core, and gains nothing from `prefetch`.


def horner(terms: Sequence[Any] | np.ndarray | Array, x: Any) -> Any:
    """Return Σ terms[n]·xⁿ by Horner's rule, unrolled so that XLA fuses it."""
    *lower, total = terms
    for term in reversed(lower):
        total = total * x + term
    return total


def namespace(values: Any) -> Any:
    """Return ``jax.numpy`` for a JAX array and ``numpy`` for anything else."""
    return jnp if isinstance(values, jax.Array) else np


def contract(rows: Any, matrix: Any) -> Any:
    """Return ``rows @ matrix.T``.

    Use it for any product of two matrices in compiled code. Inside one kernel, XLA has fast loops only for
    small ones. A larger one is ten times slower than a row at a time, and in JAX 0.12.1 it splits the whole
    call into many kernels, which a forked worker may not be able to run.
    """
    if namespace(rows) is np or (max(*rows.shape, len(matrix)) <= 64 and min(len(rows), len(matrix)) <= 32):
        return rows @ matrix.T
    return jax.lax.map(lambda row: matrix @ row, rows)


def stored(values: Tree) -> Tree:
    """Return the same arrays, computed once however often they are used.

    XLA repeats any cheap arithmetic in each loop that needs it, but never a division. It would turn a
    division by one number into a product, so the divisor is an array.
    """
    return jax.tree.map(
        lambda array: array / jax.lax.optimization_barrier(jnp.ones(jnp.shape(array))), values
    )


def apart(values: Array) -> Array:
    """Return the same array, computed in a loop of its own even if it is used once."""
    values = stored(values)
    # A second use, which XLA cannot see through, keeps it out of the loop of the first.
    return values + stored(jnp.where(values.ravel()[0] == jnp.inf, 1.0, 0.0))


def gather(values: Any, index: Any, axis: int = 0) -> Any:
    """Index one axis, with indices that are known to be inside it. XLA's own checks are slow."""
    before = (slice(None),) * (axis % values.ndim)
    if isinstance(index, jax.Array):  # an unsigned index is not tested for counting from the end
        return jnp.asarray(values).at[(*before, index.astype(jnp.uint32))].get(mode="promise_in_bounds")
    return values[(*before, index)]


def prefetch(rows: Any, first: Array, count: int) -> Any:
    """Bring ``count`` rows from each of ``first`` on into the cache. Return a zero to add to their reader.

    A short loop has many reads from memory under way at once, whereas a long one waits for each.
    """
    if rows.size * rows.dtype.itemsize <= _CACHE_SIZE:
        return 0.0
    total = (gather(rows[:, 0], first) + gather(rows[:, -1], first + (count - 1))).sum()
    return stored(jnp.where(jnp.isnan(total), jnp.nan, 0.0))


def stack(values: Sequence[Any]) -> Array:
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
def log(x: Array) -> Array:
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
