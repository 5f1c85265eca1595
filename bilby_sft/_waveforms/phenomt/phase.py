"""Frequency and phase of the (2, 2) mode (arXiv:2012.11923).

The inspiral's omega is TaylorT3 with six calibrated terms, the merger's a quartic in
x = asinh(damping_rate t), and the ringdown's a logistic curve. The phase is their exact integral,
zero at the peak.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._xla.arithmetic import horner, log
from .algebra import Scalar, Values, differentiate, quadratic
from .fits import Fits, ModeFits
from .pn import OMEGA_LOG

# The model's collocation points and boundary, in theta = (-eta t / 5)^(-1/8).
_INSPIRAL_NODES = np.array([0.33, 0.45, 0.55, 0.65, 0.75, 0.82])
_MERGER_START = 0.81
_MERGER_NODE = 0.95

# The search for the time of a frequency. Steps cost compile time, and fewer leave omega short of
# rounding error at the corners of the calibrated range.
_INSPIRAL_STEPS = 5
_MERGER_STEPS = 3
_MERGER_INTERVALS = 24
_CONVERGED = 1e-5  # the relative error in omega that the last step may start from; it squares it


class Late(NamedTuple):
    """Coefficients of the merger and ringdown, for one mode or a column of them."""

    merger: Float[Array, "5 ..."]  # omega, in powers of x
    damping_rate: Values
    ringdown_frequency: Values
    ringdown_rate: Values
    ringdown_shape: Values


class Phase(NamedTuple):
    """Coefficients of frequency and phase."""

    eta: Scalar
    inspiral: Float[Array, "14"]  # 4 omega / theta^3, in powers of theta
    inspiral_offset: Scalar  # rad
    merger_start: Scalar
    late: Late
    taylor_t3_merger_time: Scalar


def _time(eta: Scalar, theta: Values | float) -> Values:
    return -5 / (eta * theta**8)


def _theta(eta: Scalar, times: Values) -> Values:
    return jnp.sqrt(jnp.sqrt(jnp.sqrt(-5 / (eta * times))))


def _inspiral_omega(series: Array, theta: Values, log_theta: Values) -> Values:
    terms = list(series)
    terms[6] = terms[6] + OMEGA_LOG * log_theta
    return theta**3 / 4 * horner(terms, theta)


def _inspiral_slope(series: Array, theta: Values, log_theta: Values) -> Values:
    """Return d omega / d log(theta)."""
    terms = [(power + 3) * term for power, term in enumerate(series)]
    terms[6] = terms[6] + OMEGA_LOG * (9 * log_theta + 1)
    return theta**3 / 4 * horner(terms, theta)


def _inspiral_phase(eta: Scalar, series: Array, times: Values, theta: Values, log_theta: Values) -> Values:
    # dt = -8 t dtheta / theta, so theta^k integrates to theta^k / (k - 5), and theta^5 to a logarithm.
    terms = [term * (log_theta if power == 5 else 1 / (power - 5)) for power, term in enumerate(series)]
    terms[6] = terms[6] + OMEGA_LOG * (log_theta - 1)
    return -2 * times * theta**3 * horner(terms, theta)


def _merger_variables(damping_rate: Values, times: Values | float) -> tuple[Values, Values]:
    """Return x and cosh(x), for times up to zero."""
    sinh = damping_rate * times
    cosh = jnp.sqrt(1 + sinh * sinh)
    return -log(cosh - sinh), cosh


def merger(c: Late, times: Values | float) -> tuple[Values, Values]:
    """Return phase and omega, for times from the merger's start to zero."""
    x, cosh = _merger_variables(c.damping_rate, times)
    # By parts, p(x) cosh(x) integrates to even(x) sinh(x) - even'(x) cosh(x), with even = p + even''.
    even = list(c.merger)
    for power in (2, 1, 0):
        even[power] = even[power] + (power + 1) * (power + 2) * even[power + 2]
    phase = times * horner(even, x) + (even[1] - cosh * horner(differentiate(even), x)) * (1 / c.damping_rate)
    return phase, horner(c.merger, x)


def _collocation() -> tuple[np.ndarray, np.ndarray]:
    """Return the affine map from TaylorT3's 8 terms and the 6 collocated omegas to the 14 terms."""
    nodes = _INSPIRAL_NODES
    powers = nodes[:, None] ** np.arange(14)
    inverse = np.linalg.inv(powers[:, :6]) / nodes**8
    matrix = np.block([[np.eye(8), np.zeros((8, 6))], [-inverse @ powers[:, :8], inverse * 4 / nodes**3]])
    return matrix, np.r_[np.zeros(8), -inverse @ (OMEGA_LOG * nodes**6 * np.log(nodes))]


_COLLOCATION_MATRIX, _COLLOCATION_OFFSET = _collocation()


def solve(eta: Scalar, taylor_t3: Float[Array, "8"], fits: Fits) -> Phase:
    """Join the three regions through the collocation points, with omega and its slope continuous."""
    # The earliest point is plain TaylorT3, with a calibrated time of merger.
    theta = _theta(eta, _time(eta, _INSPIRAL_NODES[0]) - fits.taylor_t3_merger_time)
    earliest = _inspiral_omega(taylor_t3, theta, log(theta))
    known = jnp.concatenate([taylor_t3, earliest[None], fits.inspiral_omega])
    series = jnp.dot(_COLLOCATION_MATRIX, known) + _COLLOCATION_OFFSET

    start = _time(eta, _MERGER_START)
    boundary = jnp.asarray(_MERGER_START), jnp.log(_MERGER_START)
    omega, slope = _inspiral_omega(series, *boundary), _inspiral_slope(series, *boundary) / (-8 * start)
    late = join(fits.dominant, start, _time(eta, _MERGER_NODE), omega, slope)
    offset = merger(late, start)[0] - _inspiral_phase(eta, series, start, *boundary)
    return Phase(eta, series, offset, start, late, fits.taylor_t3_merger_time)


def join(fits: ModeFits, start: Values | float, node: Values | float, omega: Values, slope: Values) -> Late:
    """Fit a merger to omega and its slope at ``start``, to the fits at ``node``, and to the ringdown."""
    damping_rate = fits.damping_rate
    x, cosh = _merger_variables(damping_rate, start)
    x_node, _ = _merger_variables(damping_rate, node)
    peak_slope = (fits.ringdown_omega_rate * (fits.ringdown_frequency - fits.peak_omega)) / (
        (1 + fits.ringdown_omega_shape) * damping_rate
    )

    # omega = peak_omega + peak_slope x + x^2 q(x). The quadratic q is known twice, and its slope once.
    q = (omega - fits.peak_omega - peak_slope * x) / x**2
    q_node = (fits.merger_omega - fits.peak_omega - peak_slope * x_node) / x_node**2
    q_slope = (slope * cosh / damping_rate - peak_slope - 2 * x * q) / x**2
    q_curvature = (q_node - q - q_slope * (x_node - x)) / (x_node - x) ** 2
    series = jnp.stack([fits.peak_omega, peak_slope, *quadratic((x, x), (q, q_slope, q_curvature))])
    return Late(
        series, damping_rate, fits.ringdown_frequency, fits.ringdown_omega_rate, fits.ringdown_omega_shape
    )


def inspiral(c: Phase, times: Values) -> tuple[Values, Values]:
    """Return phase and omega, for times before ``merger_start``."""
    theta = _theta(c.eta, times)
    log_theta = log(theta)
    phase = _inspiral_phase(c.eta, c.inspiral, times, theta, log_theta) + c.inspiral_offset
    return phase, _inspiral_omega(c.inspiral, theta, log_theta)


def before_peak(c: Phase, times: Values) -> tuple[Values, Values]:
    """Return phase and omega, for times up to zero."""
    early = times < c.merger_start
    phase, omega = inspiral(c, jnp.where(early, times, c.merger_start))
    late_phase, late_omega = merger(c.late, times)
    return jnp.where(early, phase, late_phase), jnp.where(early, omega, late_omega)


def omega_slope(c: Phase, time: float) -> Scalar:
    """Return d omega / dt at one time before the peak."""
    theta = _theta(c.eta, jnp.asarray(time))
    x, cosh = _merger_variables(c.late.damping_rate, jnp.asarray(time))
    return jnp.where(
        time < c.merger_start,
        _inspiral_slope(c.inspiral, theta, log(theta)) / (-8 * time),
        horner(differentiate(c.late.merger), x) * c.late.damping_rate / cosh,
    )


def ringdown(c: Late, times: Values) -> tuple[Values, Values]:
    """Return phase and omega, for times from zero on."""
    decay = jnp.exp(-c.ringdown_rate * times)
    ratio = (1 + c.ringdown_shape) / (1 + c.ringdown_shape * decay)
    rise = c.ringdown_frequency - c.merger[0]
    lag = rise * (1 + c.ringdown_shape) / (c.ringdown_rate * c.ringdown_shape)
    return c.ringdown_frequency * times - lag * log(ratio), c.ringdown_frequency - rise * decay * ratio


def _inspiral_time_at(c: Phase, omega: Values) -> tuple[Values, Values]:
    """Return the time of each omega, and the relative error in omega before the last step."""
    log_theta = jnp.minimum(log(4 * omega) * (1 / 3), np.log(_MERGER_START))
    for _ in range(_INSPIRAL_STEPS):
        theta = jnp.exp(log_theta)
        value = _inspiral_omega(c.inspiral, theta, log_theta)
        # Newton's step for log(omega), nearly linear in log(theta), with log(a / b) = 2 (a - b) / (a + b).
        slope = _inspiral_slope(c.inspiral, theta, log_theta)
        log_theta -= 2 * value * (value - omega) / ((value + omega) * slope)
    return -5 / c.eta * jnp.exp(-8 * log_theta), value / omega - 1


def _merger_time_at(c: Phase, omega: Values) -> tuple[Values, Values]:
    """Return the time of each omega, and the relative error in omega before the last step."""
    # Newton's method needs a close start, as omega nearly stalls for unequal masses and negative spin.
    width = _merger_variables(c.late.damping_rate, c.merger_start)[0] / _MERGER_INTERVALS
    grid = horner(c.late.merger, width * jnp.arange(_MERGER_INTERVALS + 1))
    crossed = jnp.clip((grid[:-1] - omega[..., None]) / (grid[:-1] - grid[1:]), 0, 1)
    x = jax.lax.stop_gradient(width * crossed.sum(axis=-1))
    for _ in range(_MERGER_STEPS):
        value = horner(c.late.merger, x)
        x -= (value - omega) / horner(differentiate(c.late.merger), x)
    growth = jnp.exp(x)
    return (growth - 1 / growth) / (2 * c.late.damping_rate), value / omega - 1


def time_at(c: Phase, omega: Values) -> Values:
    """Return the time of each omega, or NaN where none is found."""
    peak = c.late.merger[0]
    start = _inspiral_omega(c.inspiral, jnp.asarray(_MERGER_START), jnp.log(_MERGER_START))
    reached = (omega > 0) & (omega < c.late.ringdown_frequency)
    early, late = reached & (omega < start), reached & (omega > peak)

    # Each region solves for a harmless omega where it is not the one in use, to keep gradients finite.
    inspiral_time, inspiral_error = _inspiral_time_at(c, jnp.where(early, omega, start))
    merger_time, merger_error = _merger_time_at(c, jnp.where(reached & ~early & ~late, omega, peak))
    remaining = c.late.ringdown_frequency - jnp.where(late, omega, peak)
    growth = (1 + c.late.ringdown_shape) * (
        c.late.ringdown_frequency - peak
    ) / remaining - c.late.ringdown_shape
    ringdown_time = log(growth) / c.late.ringdown_rate

    time = jnp.where(early, inspiral_time, jnp.where(late, ringdown_time, merger_time))
    converged = jnp.abs(jnp.where(early, inspiral_error, merger_error)) < _CONVERGED
    return jnp.where(reached & converged, time, jnp.nan)


def reference_time(c: Phase, omega: Values) -> Values:
    """Return the time that LAL assigns to each omega.

    Before the earliest collocation point, LAL searches omega(t - taylor_t3_merger_time), although its
    waveform has omega(t). The searched function therefore jumps there. An omega inside an upward jump
    gets the time of the jump, and one that is met twice gets the earlier time.
    """
    time = time_at(c, omega)
    jump = _time(c.eta, _INSPIRAL_NODES[0])
    shifted = time + c.taylor_t3_merger_time
    return jnp.where(shifted < jump, shifted, jnp.maximum(time, jump))
