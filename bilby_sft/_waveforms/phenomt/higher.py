"""The higher modes of IMRPhenomTHM (arXiv:2012.11923), as columns beside the (2, 2) mode.

Until 150 M before the peak, a mode has m / 2 times the (2, 2) mode's phase, and a complex PN amplitude with
three calibrated terms. It stays complex here, since that of (2, 1) can pass close to zero. The merger and
ringdown have the forms of the (2, 2) mode, and keep the argument with which the inspiral ends.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._xla.arithmetic import horner, stack, stored
from ..._xla.pairs import Pair
from . import amplitude, model, phase, pn
from .algebra import Scalar, Values, differentiate
from .amplitude import MERGER_NODE, MERGER_START
from .fits import fits, higher_fits

# Each mode's constant factor in h_lm = factor (M / D) amplitude exp(-i phase).
FACTORS = {(2, 2): 1, (2, 1): 1j, (3, 3): -1j, (4, 4): -1, (5, 5): 1j}

Column = Float[Array, "mode 1"]
Rows = Float[Array, "mode time"]


class Higher(NamedTuple):
    """Coefficients of some higher modes."""

    dominant: model.Coefficients
    ratio: Column  # m / 2
    real: Float[Array, "10 mode 1"]  # multiply v^3 to v^12
    imaginary: Float[Array, "3 mode 1"]  # multiply v^6 to v^8
    direction: Pair  # the argument of the late amplitude, as a unit complex number
    peak_time: Column
    late_amplitude: amplitude.Late
    late_phase: phase.Late
    late_offset: Column  # rad


def coefficients(binary: Sequence[Scalar], modes: Sequence[tuple[int, int]]) -> Higher:
    """Solve for (eta, delta, chi_1, chi_2), whose first body must be the heavier."""
    dominant = model.coefficients(*binary)
    calibrated, scale = higher_fits(binary, fits(*binary), modes), dominant.amplitude.scale
    series = pn.higher_amplitude_series(*binary)
    terms = stored(stack([term for mode in modes for term in series[mode]])).reshape(-1, 9).T[..., None]
    last, omega = amplitude.collocate(
        scale, lambda v, _: v * horner(terms[:6], v), calibrated, dominant.phase
    )
    real, imaginary = scale * jnp.stack([*terms[:6], 0 * terms[0], *last]), scale * terms[6:]

    # The amplitude where the merger starts, and its slope in time.
    v, _ = amplitude.velocity(omega)
    omega_slope = phase.omega_slope(dominant.phase, MERGER_START)
    start = _inspiral_amplitude(real, imaginary, v)
    slope = Pair(
        horner(differentiate([0.0] * 3 + list(real)), v),
        horner(differentiate([0.0] * 6 + list(imaginary)), v),
    ) * (v * omega_slope / (3 * omega))
    # The late amplitude is real, with the sign of the real part. Twins have no odd modes at all.
    silent = start.power() == 0
    size = jnp.sqrt(jnp.where(silent, 1.0, start.power())) * jnp.where(start.real < 0, -1, 1)
    direction = Pair(jnp.where(silent, 1.0, start.real / size), start.imag / size)
    slope = slope * direction.conj()

    ratio = jnp.array([[m / 2] for _, m in modes])
    late = phase.join(
        calibrated, MERGER_START, MERGER_NODE, ratio * omega - slope.imag / size, ratio * omega_slope
    )
    orbit, _ = phase.before_peak(dominant.phase, jnp.asarray(MERGER_START))
    return Higher(
        dominant,
        ratio,
        real,
        imaginary,
        direction,
        jnp.asarray(calibrated.peak_time),
        amplitude.join(calibrated, jnp.where(silent, 0.0, size), slope.real),
        late,
        ratio * orbit - phase.merger(late, MERGER_START)[0],
    )


def _inspiral_amplitude(real: Array, imaginary: Array, v: Values) -> Pair:
    return Pair(v**3 * horner(real, v), v**6 * horner(imaginary, v))


def inspiral(c: Higher, dominant: model.Mode) -> tuple[Pair, Rows]:
    """Return amplitudes and phases before ``MERGER_START``, from the (2, 2) mode at the same times."""
    v = stored(amplitude.velocity(dominant.omega)[0])
    return _inspiral_amplitude(c.real, c.imaginary, v), c.ratio * dominant.phase


def evaluate(c: Higher, dominant: model.Mode, times: Float[Array, "time"]) -> tuple[Pair, Rows]:
    """Return amplitudes and phases at any times, likewise."""
    # Every region sees only times at which it is finite, or its gradient would spoil the others'.
    late = times > 0
    merging, _ = phase.merger(c.late_phase, jnp.where(late, 0.0, times))
    ringing, _ = phase.ringdown(c.late_phase, jnp.where(late, times, 0.0))
    angle = jnp.where(late, ringing, merging) + c.late_offset

    since = times - c.peak_time
    size = jnp.where(
        since > 0,
        amplitude.ringdown(c.late_amplitude, jnp.where(since > 0, since, 0.0)),
        amplitude.merger(c.late_amplitude, jnp.where(since > 0, 0.0, since)),
    )
    size, early = stored(size), times < MERGER_START
    early_size, early_angle = inspiral(c, dominant)
    return (
        Pair(
            jnp.where(early, early_size.real, c.direction.real * size),
            jnp.where(early, early_size.imag, c.direction.imag * size),
        ),
        jnp.where(early, early_angle, angle),
    )
