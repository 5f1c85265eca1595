"""Complex arithmetic on pairs of real arrays.

XLA's CPU backend vectorises neither complex arrays nor 64-bit sines, so the hot path uses these.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pair:
    """The real and imaginary parts of a complex array."""

    real: Array
    imag: Array

    @classmethod
    def of(cls, values: ArrayLike) -> Pair:
        return cls(jnp.real(values), jnp.imag(values))

    def __add__(self, other: Pair) -> Pair:
        return Pair(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Pair | ArrayLike) -> Pair:
        """Multiply by another pair or by a real array."""
        if isinstance(other, Pair):
            return Pair(
                self.real * other.real - self.imag * other.imag,
                self.real * other.imag + self.imag * other.real,
            )
        return Pair(self.real * other, self.imag * other)

    def __getitem__(self, index: Any) -> Pair:
        return Pair(self.real[index], self.imag[index])

    def conj(self) -> Pair:
        return Pair(self.real, -self.imag)

    def power(self) -> Array:
        return self.real**2 + self.imag**2

    def sum(self, axis: int | tuple[int, ...] | None = None) -> Pair:
        return Pair(self.real.sum(axis), self.imag.sum(axis))

    def complex(self) -> Array:
        return jax.lax.complex(*jnp.broadcast_arrays(self.real, self.imag))


def phasor(cycles: ArrayLike) -> Pair:
    """Return exp(2πi·cycles), to 1e-10."""
    # Taylor series on an eighth of a turn either side of zero, then two doublings.
    angle = (cycles - jnp.round(cycles)) * (math.pi / 2)
    square = angle * angle
    sine = cosine = jnp.zeros_like(square)
    for order in range(5, -1, -1):
        sine = sine * square + (-1) ** order / math.factorial(2 * order + 1)
    for order in range(6, -1, -1):
        cosine = cosine * square + (-1) ** order / math.factorial(2 * order)
    sine = sine * angle
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
    return Pair(cosine, sine)
