"""Amplitude of the (2, 2) mode (arXiv:2012.11923).

The inspiral's is the modulus of a complex PN series with three calibrated terms. As in LAL, its
argument is dropped, since the phase is calibrated on its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._xla.arithmetic import horner, log
from . import phase
from .algebra import Scalar, Values, differentiate, quadratic
from .fits import ModeFits
from .pn import AMPLITUDE_LOG

# The model's boundary and collocation points, in total masses.
MERGER_START = -150.0
_INSPIRAL_NODES = np.array([-2000.0, -250.0, MERGER_START])
MERGER_NODE = -25.0


class Late(NamedTuple):
    """Coefficients of the merger and ringdown, for one mode or a column of them."""

    merger: Float[Array, "3 ..."]  # multiply the functions of _merger_basis
    peak: Values
    damping_rate: Values
    ringdown_rate: Values
    ringdown_shape: Values


class Amplitude(NamedTuple):
    """Coefficients of the amplitude."""

    scale: Scalar  # the leading term, over v^2
    real: Float[Array, "9"]  # multiply v^2 to v^10
    imaginary: Float[Array, "3"]  # multiply v^5 to v^7
    late: Late


def velocity(omega: Values) -> tuple[Values, Values]:
    """Return v = (omega / 2)^(1/3) and its logarithm."""
    log_v = log(omega / 2) * (1 / 3)
    return jnp.exp(log_v), log_v


def _real_part(series: Array | list[Scalar], v: Values, log_v: Values) -> Values:
    terms = list(series)
    terms[4] = terms[4] + AMPLITUDE_LOG * log_v
    return 1 + v * v * horner(terms, v)


def _merger_basis(damping_rate: Scalar, times: Values) -> tuple[Values, Values, Values]:
    """Return sech(y) - 1, sech(2 y)^(1/7) - 1 and t^2, with y = damping_rate t, for times up to the peak."""
    y = damping_rate * times
    growth = jnp.exp(y)
    root = jnp.exp((2 * y - log((1 + growth**4) / 2)) * (1 / 7))
    return 2 * growth / (1 + growth * growth) - 1, root - 1, times * times


def collocate(
    scale: Scalar, real_part: Callable[[Values, Values], Values], fits: ModeFits, frequency: phase.Phase
) -> tuple[list[Values], Scalar]:
    """Return the terms in v^8 to v^10 that take a PN ``real_part`` through the fits, and the last omega."""
    nodes = _INSPIRAL_NODES.reshape(3, *[1] * (fits.inspiral_amplitude.ndim - 1))
    _, omega = phase.before_peak(frequency, jnp.asarray(nodes))
    v, log_v = velocity(omega)
    rest = (fits.inspiral_amplitude / (scale * v * v) - real_part(v, log_v)) / v**8
    slopes = (rest[1:] - rest[:-1]) / (v[1:] - v[:-1])
    return quadratic((v[0], v[1]), (rest[0], slopes[0], (slopes[1] - slopes[0]) / (v[2] - v[0]))), omega[2]


def solve(
    eta: Scalar, real: list[Scalar], imaginary: list[Scalar], fits: ModeFits, frequency: phase.Phase
) -> Amplitude:
    """Join the three regions through the collocation points, with the amplitude and its slope continuous."""
    scale = 8 * math.sqrt(math.pi / 5) * eta
    calibrated, omega = collocate(scale, lambda v, log_v: _real_part(real, v, log_v), fits, frequency)
    real = [*real, *calibrated]

    # Value and slope where the merger starts; d_ is the derivative by log(v).
    v, log_v = velocity(omega)
    re = fits.inspiral_amplitude[2] / (scale * v * v)
    im = v**5 * horner(imaginary, v)
    d_re = v * horner(differentiate([1.0, 0.0, *real]), v) + AMPLITUDE_LOG * v**6 * (6 * log_v + 1)
    d_im = 5 * im + v**6 * horner(differentiate(imaginary), v)
    power = re * re + im * im
    start = scale * v * v * jnp.sqrt(power)
    start_slope = (
        start * (2 * power + re * d_re + im * d_im) * phase.omega_slope(frequency, MERGER_START)
    ) / (3 * omega * power)
    return Amplitude(scale, jnp.stack(real), jnp.stack(imaginary), join(fits, start, start_slope))


def join(fits: ModeFits, start: Values, start_slope: Values) -> Late:
    """Fit a merger to the amplitude and its slope at ``MERGER_START``, and to the fits."""
    damping_rate, early, node = fits.damping_rate, MERGER_START - fits.peak_time, MERGER_NODE - fits.peak_time

    # Three conditions on three functions. Eliminating the t^2 term leaves a 2 x 2 system.
    sech, root, _ = _merger_basis(damping_rate, jnp.array([early, node]))
    tanh = jnp.tanh(damping_rate * early)
    sech_slope = -damping_rate * (sech[0] + 1) * tanh
    root_slope = -4 / 7 * damping_rate * (root[0] + 1) * tanh / (1 + tanh * tanh)

    def eliminate(at_start: Scalar, at_node: Scalar, slope: Scalar) -> tuple[Scalar, Scalar]:
        return at_node - at_start * (node / early) ** 2, slope - at_start * (2 / early)

    peak = fits.peak_amplitude
    a, c = eliminate(sech[0], sech[1], sech_slope)
    b, d = eliminate(root[0], root[1], root_slope)
    e, f = eliminate(start - peak, fits.merger_amplitude - peak, start_slope)
    first, second = (e * d - b * f) / (a * d - b * c), (a * f - e * c) / (a * d - b * c)
    third = (start - peak - first * sech[0] - second * root[0]) / early**2

    # The first overtone sets the rate, capped so that the ringdown has no second peak.
    shape = jnp.tanh(fits.ringdown_amplitude_shape)
    rate = (fits.overtone_damping_rate - damping_rate) / 2
    capped = jnp.abs(2 * rate * shape) > damping_rate
    rate = jnp.where(capped, -damping_rate / (2 * jnp.where(capped, shape, 1.0)), rate)

    return Late(jnp.stack([first, second, third]), peak, damping_rate, rate, shape)


def inspiral(c: Amplitude, omega: Values) -> Values:
    """Return the amplitude at each omega, for times before ``MERGER_START``."""
    v, log_v = velocity(omega)
    real, imaginary = _real_part(c.real, v, log_v), v**5 * horner(c.imaginary, v)
    return c.scale * v * v * jnp.sqrt(real * real + imaginary * imaginary)


def merger(c: Late, times: Values) -> Values:
    """Return the amplitude from ``MERGER_START`` to its peak, from which the times count."""
    sech, root, square = _merger_basis(c.damping_rate, times)
    return c.peak + c.merger[0] * sech + c.merger[1] * root + c.merger[2] * square


def ringdown(c: Late, times: Values) -> Values:
    """Return the amplitude from its peak on, likewise."""
    tanh = jnp.tanh(c.ringdown_rate * times)
    overtone = c.damping_rate * tanh / (c.ringdown_rate * (1 + c.ringdown_shape * tanh))
    return c.peak * jnp.exp(-c.damping_rate * times) * (1 + overtone)
