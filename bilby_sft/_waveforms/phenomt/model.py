"""The whole (2, 2) mode, put together from its regions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from . import amplitude, phase, pn
from .algebra import Scalar, Values
from .fits import fits


class Coefficients(NamedTuple):
    """All that depends on the binary and not on time."""

    phase: phase.Phase
    amplitude: amplitude.Amplitude

    @property
    def inspiral_end(self) -> Scalar:
        """The time before which amplitude and phase both have their inspiral forms."""
        return jnp.minimum(self.phase.merger_start, amplitude.MERGER_START)

    @property
    def peak_frequency(self) -> Scalar:
        """The angular frequency at time zero."""
        return self.phase.late.merger[..., 0]

    @property
    def ringdown_frequency(self) -> Scalar:
        """The angular frequency that the ringdown tends to."""
        return self.phase.late.ringdown_frequency

    @property
    def damping_rate(self) -> Scalar:
        """The late amplitude falls as exp(-damping_rate t)."""
        return self.phase.late.damping_rate


class Mode(NamedTuple):
    """h22 = (M / D) amplitude exp(-i phase)."""

    amplitude: Values
    phase: Values  # rad; rising, and zero at the peak
    omega: Values  # d phase / dt


def _real(values: ArrayLike) -> Values:
    return jnp.asarray(values, dtype=jnp.float64)


def coefficients(eta: ArrayLike, delta: ArrayLike, chi_1: ArrayLike, chi_2: ArrayLike) -> Coefficients:
    """Solve for one binary's coefficients.

    Parameters
    ----------
    eta
        Symmetric mass ratio.
    delta
        (m1 - m2) / M, of either sign. It must satisfy delta^2 = 1 - 4 eta, and is an argument because
        that square root has no gradient at equal masses.
    chi_1, chi_2
        Dimensionless spins along the orbital angular momentum.
    """
    binary = [_real(value) for value in (eta, delta, chi_1, chi_2)]
    calibrated = fits(*binary)
    frequency = phase.solve(binary[0], pn.omega_series(*binary), calibrated)
    real, imaginary = pn.amplitude_series(*binary)
    return Coefficients(
        frequency, amplitude.solve(binary[0], real, imaginary, calibrated.dominant, frequency)
    )


def inspiral(coefficients: Coefficients, times: ArrayLike) -> Mode:
    """Return the mode at times before ``inspiral_end``. Later times get wrong values or NaN."""
    angle, omega = phase.inspiral(coefficients.phase, _real(times))
    return Mode(amplitude.inspiral(coefficients.amplitude, omega), angle, omega)


def evaluate(coefficients: Coefficients, times: ArrayLike) -> Mode:
    """Return the mode at any times."""
    times = _real(times)
    late = times > 0
    # Every region sees only times at which it is finite, or its gradient would spoil the others'.
    before, after = jnp.where(late, 0.0, times), jnp.where(late, times, 0.0)
    angle, omega = phase.before_peak(coefficients.phase, before)
    late_angle, late_omega = phase.ringdown(coefficients.phase.late, after)
    size = jnp.where(
        times < amplitude.MERGER_START,
        amplitude.inspiral(coefficients.amplitude, omega),
        amplitude.merger(coefficients.amplitude.late, before),
    )
    return Mode(
        jnp.abs(jnp.where(late, amplitude.ringdown(coefficients.amplitude.late, after), size)),
        jnp.where(late, late_angle, angle),
        jnp.where(late, late_omega, omega),
    )


def derivatives(
    coefficients: Coefficients,
    times: ArrayLike,
    order: int = 1,
    model: Callable[[Coefficients, ArrayLike], Mode] = evaluate,
) -> tuple[Mode, ...]:
    """Return the mode and its first ``order`` time derivatives, from ``evaluate`` or ``inspiral``.

    Second derivatives of amplitude and omega jump where two regions meet.
    """
    times = _real(times)
    if order < 0:
        raise ValueError(f"order is {order}, but a derivative's order must be 0 or more.")
    if order == 0:
        return (model(coefficients, times),)
    lower, higher = jax.jvp(
        lambda t: derivatives(coefficients, t, order - 1, model), (times,), (jnp.ones_like(times),)
    )
    return (*lower, higher[-1])


def time_at(coefficients: Coefficients, omega: ArrayLike) -> Values:
    """Return the time at which ``evaluate`` gives each omega.

    It is positive above ``peak_frequency``, and NaN outside (0, ``ringdown_frequency``), where LAL
    raises an error. It is also NaN if the search fails, which happens only far outside the calibrated
    range. To set the phase as LAL does, use ``reference_time``.
    """
    return phase.time_at(coefficients.phase, _real(omega))


def reference_time(coefficients: Coefficients, omega: ArrayLike) -> Values:
    """Return the time at which LAL sets the phase, for a reference frequency omega.

    This is ``time_at``, except in the early inspiral, where LAL's time is offset by enough to turn the
    phase by radians.
    """
    return phase.reference_time(coefficients.phase, _real(omega))
