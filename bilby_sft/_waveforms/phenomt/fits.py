"""The model's fits to numerical relativity. The JSON files hold their coefficients and credits."""

import json
import math
from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .algebra import Scalar, Values


class ModeFits(NamedTuple):
    """Calibrated values of one mode, or a column for several, in units of the total mass."""

    merger_omega: Values
    peak_omega: Values
    ringdown_omega_rate: Values
    ringdown_omega_shape: Values
    merger_amplitude: Values
    peak_amplitude: Values
    ringdown_amplitude_shape: Values
    inspiral_amplitude: Float[Array, "3 ..."]
    ringdown_frequency: Values  # angular
    damping_rate: Values
    overtone_damping_rate: Values
    peak_time: Values | float = 0.0  # of the amplitude


class Fits(NamedTuple):
    """Calibrated values for one binary, likewise."""

    taylor_t3_merger_time: Scalar
    inspiral_omega: Float[Array, "5"]
    final_mass: Scalar
    final_spin: Scalar
    dominant: ModeFits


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


def _tables(name: str) -> tuple[_Table, _Table]:
    data = json.loads(files(__package__).joinpath(name).read_text(encoding="utf-8"))
    return _Table(data["binary"]), _Table(data["remnant"])


_BINARY, _REMNANT = _tables("fits.json")
_HIGHER_BINARY, _HIGHER_REMNANT = _tables("higher_fits.json")
_PLAIN, _RINGDOWN = ModeFits._fields[:7], ModeFits._fields[8:11]


def _variables(eta: Scalar, delta: Scalar, chi_1: Scalar, chi_2: Scalar) -> tuple[Scalar, ...]:
    return eta, (chi_1 + chi_2) / 2 + delta * (chi_1 - chi_2) / (2 - 4 * eta), chi_1 - chi_2, delta


def fits(eta: Scalar, delta: Scalar, chi_1: Scalar, chi_2: Scalar) -> Fits:
    """Evaluate the fits of the (2, 2) mode and the remnant. Exchanging the bodies changes none of them."""
    values = _BINARY(*_variables(eta, delta, chi_1, chi_2))
    row = _BINARY.names.index
    mass, spin = values[row("final_mass")], values[row("final_spin")]
    dominant = ModeFits(
        **{name: values[row(name)] for name in _PLAIN},
        inspiral_amplitude=values[row("inspiral_amplitude_1") : row("inspiral_amplitude_3") + 1],
        **dict(zip(_RINGDOWN, _REMNANT(spin) * (2 * math.pi / mass), strict=True)),
    )
    omega = values[row("inspiral_omega_1") : row("inspiral_omega_5") + 1]
    return Fits(values[row("taylor_t3_merger_time")], omega, mass, spin, dominant)


def higher_fits(binary: Sequence[Scalar], remnant: Fits, modes: Sequence[tuple[int, int]]) -> ModeFits:
    """Evaluate the fits of some higher modes, for (eta, delta, chi_1, chi_2) with delta >= 0."""
    values = _HIGHER_BINARY(*_variables(*binary))
    ringdown = _HIGHER_REMNANT(remnant.final_spin) * (2 * math.pi / remnant.final_mass)

    def column(name: str, table: _Table = _HIGHER_BINARY, values: Array = values) -> Float[Array, "mode 1"]:
        return values[np.array([[table.names.index(f"{name}_{ell}{m}")] for ell, m in modes])]

    return ModeFits(
        **{name: column(name) for name in (*_PLAIN, "peak_time")},
        inspiral_amplitude=jnp.stack([column(f"inspiral_amplitude_{n}") for n in "123"]),
        **{name: column(name, _HIGHER_REMNANT, ringdown) for name in _RINGDOWN},
    )
