"""Amplitude of the (2, 2) mode (arXiv:2012.11923).

The inspiral's is the modulus of a complex PN series with three calibrated terms. As in LAL, its
argument is dropped, since the phase is calibrated on its own.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._xla.arithmetic import horner, log
from . import phase
from .algebra import Scalar, Values, differentiate, quadratic
from .fits import Fits
from .pn import AMPLITUDE_LOG

# The model's boundary and collocation points, in total masses.
MERGER_START = -150.0
_INSPIRAL_NODES = np.array([-2000.0, -250.0, MERGER_START])
_MERGER_NODE = -25.0


class Amplitude(NamedTuple):
    """Coefficients of the amplitude."""

    scale: Scalar  # the leading term, over v^2
    real: Float[Array, "9"]  # multiply v^2 to v^10
    imaginary: Float[Array, "3"]  # multiply v^5 to v^7
    merger: Float[Array, "3"]  # multiply the functions of _merger_basis
    peak: Scalar
    damping_rate: Scalar
    ringdown_rate: Scalar
    ringdown_shape: Scalar


def _velocity(omega: Values) -> tuple[Values, Values]:
    """Return v = (omega / 2)^(1/3) and its logarithm."""
    log_v = log(omega / 2) * (1 / 3)
    return jnp.exp(log_v), log_v


def _real_part(series: Array | list[Scalar], v: Values, log_v: Values) -> Values:
    terms = list(series)
    terms[4] = terms[4] + AMPLITUDE_LOG * log_v
    return 1 + v * v * horner(terms, v)


def _merger_basis(damping_rate: Scalar, times: Values) -> tuple[Values, Values, Values]:
    """Return sech(y) - 1, sech(2 y)^(1/7) - 1 and t^2, with y = damping_rate t, for times up to zero."""
    y = damping_rate * times
    growth = jnp.exp(y)
    root = jnp.exp((2 * y - log((1 + growth**4) / 2)) * (1 / 7))
    return 2 * growth / (1 + growth * growth) - 1, root - 1, times * times


def solve(
    eta: Scalar, real: list[Scalar], imaginary: list[Scalar], fits: Fits, frequency: phase.Phase
) -> Amplitude:
    """Join the three regions through the collocation points, with the amplitude and its slope continuous."""
    scale = 8 * math.sqrt(math.pi / 5) * eta
    damping_rate = fits.damping_rate

    # The fits fix the real part. What PN leaves of them is v^8 times a quadratic.
    _, omega = phase.before_peak(frequency, jnp.asarray(_INSPIRAL_NODES))
    v, log_v = _velocity(omega)
    collocated = fits.inspiral_amplitude / (scale * v * v)
    rest = (collocated - _real_part(real, v, log_v)) / v**8
    slopes = (rest[1:] - rest[:-1]) / (v[1:] - v[:-1])
    real = [*real, *quadratic((v[0], v[1]), (rest[0], slopes[0], (slopes[1] - slopes[0]) / (v[2] - v[0])))]

    # Value and slope where the merger starts; d_ is the derivative by log(v).
    v, log_v, re = v[2], log_v[2], collocated[2]
    im = v**5 * horner(imaginary, v)
    d_re = v * horner(differentiate([1.0, 0.0, *real]), v) + AMPLITUDE_LOG * v**6 * (6 * log_v + 1)
    d_im = 5 * im + v**6 * horner(differentiate(imaginary), v)
    power = re * re + im * im
    start = scale * v * v * jnp.sqrt(power)
    start_slope = (
        start * (2 * power + re * d_re + im * d_im) * phase.omega_slope(frequency, MERGER_START)
    ) / (3 * omega[2] * power)

    # Three conditions on three functions. Eliminating the t^2 term leaves a 2 x 2 system.
    sech, root, _ = _merger_basis(damping_rate, jnp.array([MERGER_START, _MERGER_NODE]))
    tanh = jnp.tanh(damping_rate * MERGER_START)
    sech_slope = -damping_rate * (sech[0] + 1) * tanh
    root_slope = -4 / 7 * damping_rate * (root[0] + 1) * tanh / (1 + tanh * tanh)

    def eliminate(at_start: Scalar, at_node: Scalar, slope: Scalar) -> tuple[Scalar, Scalar]:
        return at_node - at_start * (_MERGER_NODE / MERGER_START) ** 2, slope - at_start * (2 / MERGER_START)

    peak = fits.peak_amplitude
    a, c = eliminate(sech[0], sech[1], sech_slope)
    b, d = eliminate(root[0], root[1], root_slope)
    e, f = eliminate(start - peak, fits.merger_amplitude - peak, start_slope)
    first, second = (e * d - b * f) / (a * d - b * c), (a * f - e * c) / (a * d - b * c)
    third = (start - peak - first * sech[0] - second * root[0]) / MERGER_START**2

    # The first overtone sets the rate, capped so that the ringdown has no second peak.
    shape = jnp.tanh(fits.ringdown_amplitude_shape)
    rate = (fits.overtone_damping_rate - damping_rate) / 2
    capped = jnp.abs(2 * rate * shape) > damping_rate
    rate = jnp.where(capped, -damping_rate / (2 * jnp.where(capped, shape, 1.0)), rate)

    merger = jnp.stack([first, second, third])
    return Amplitude(scale, jnp.stack(real), jnp.stack(imaginary), merger, peak, damping_rate, rate, shape)


def inspiral(c: Amplitude, omega: Values) -> Values:
    """Return the amplitude at each omega, for times before ``MERGER_START``."""
    v, log_v = _velocity(omega)
    real, imaginary = _real_part(c.real, v, log_v), v**5 * horner(c.imaginary, v)
    return c.scale * v * v * jnp.sqrt(real * real + imaginary * imaginary)


def merger(c: Amplitude, times: Values) -> Values:
    """Return the amplitude from ``MERGER_START`` to zero."""
    sech, root, square = _merger_basis(c.damping_rate, times)
    return c.peak + c.merger[0] * sech + c.merger[1] * root + c.merger[2] * square


def ringdown(c: Amplitude, times: Values) -> Values:
    """Return the amplitude from zero on."""
    tanh = jnp.tanh(c.ringdown_rate * times)
    overtone = c.damping_rate * tanh / (c.ringdown_rate * (1 + c.ringdown_shape * tanh))
    return c.peak * jnp.exp(-c.damping_rate * times) * (1 + overtone)
