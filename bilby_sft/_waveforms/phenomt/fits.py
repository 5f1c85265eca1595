"""The model's fits to numerical relativity. fits.json holds their coefficients and credits."""

import json
import math
from importlib.resources import files
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .algebra import Scalar


class Fits(NamedTuple):
    """Calibrated values for one binary, in units of its total mass."""

    taylor_t3_merger_time: Scalar
    inspiral_omega: Float[Array, "5"]
    merger_omega: Scalar
    peak_omega: Scalar
    ringdown_omega_rate: Scalar
    ringdown_omega_shape: Scalar
    inspiral_amplitude: Float[Array, "3"]
    merger_amplitude: Scalar
    peak_amplitude: Scalar
    ringdown_amplitude_shape: Scalar
    ringdown_frequency: Scalar  # angular
    damping_rate: Scalar
    overtone_damping_rate: Scalar


class _Table:
    """Ratios of polynomials in the same variables, evaluated as one matrix product."""

    def __init__(self, fits: dict[str, dict[str, list[list[float]]]]) -> None:
        self.names = list(fits)
        polynomials = [fit[part] for part in ("numerator", "denominator") for fit in fits.values()]
        monomials = sorted({tuple(row[:-1]) for rows in polynomials for row in rows})
        self.exponents = np.array(monomials, dtype=np.int64).T
        self.matrix = np.zeros((len(polynomials), len(monomials)))
        for index, rows in enumerate(polynomials):
            for *exponents, coefficient in rows:
                self.matrix[index, monomials.index(tuple(exponents))] = coefficient

    def __call__(self, *variables: Scalar) -> Float[Array, "fit"]:
        # Repeated squaring, as pow is slow and has no gradient at zero.
        monomials = jnp.ones(self.matrix.shape[1])
        for power, exponents in zip(variables, self.exponents, strict=True):
            for bit in range(int(exponents.max()).bit_length()):
                monomials = monomials * jnp.where(jnp.asarray(exponents) & (1 << bit) > 0, power, 1.0)
                power = power * power
        values = jnp.dot(self.matrix, monomials)
        return values[: len(self.names)] / values[len(self.names) :]


_DATA = json.loads(files(__package__).joinpath("fits.json").read_text(encoding="utf-8"))
_BINARY = _Table(_DATA["binary"])
_REMNANT = _Table(_DATA["remnant"])


def fits(eta: Scalar, delta: Scalar, chi_1: Scalar, chi_2: Scalar) -> Fits:
    """Evaluate every fit. Exchanging the two bodies changes none of them."""
    spin = (chi_1 + chi_2) / 2 + delta * (chi_1 - chi_2) / (2 - 4 * eta)
    values = _BINARY(eta, spin, chi_1 - chi_2, delta)
    row = _BINARY.names.index
    frequency, damping, overtone = _REMNANT(values[row("final_spin")]) * (
        2 * math.pi / values[row("final_mass")]
    )
    return Fits(
        inspiral_omega=values[row("inspiral_omega_1") : row("inspiral_omega_5") + 1],
        inspiral_amplitude=values[row("inspiral_amplitude_1") : row("inspiral_amplitude_3") + 1],
        ringdown_frequency=frequency,
        damping_rate=damping,
        overtone_damping_rate=overtone,
        **{name: values[row(name)] for name in Fits._fields if name in _BINARY.names},
    )
