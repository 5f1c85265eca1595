"""The delay that the Earth's orbit adds to a long signal.

The Earth's position at the merger only defines ``geocent_time``, and its velocity only redshifts the
masses. What is left is the orbit's departure from its tangent at the merger.
"""

from __future__ import annotations

import erfa
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Seconds either side of the epoch that the polynomial covers, and the degree that holds it to 0.2 µs.
ORBIT_SPAN = 10 * 86400.0
ORBIT_DEGREE = 14

GPS_ZERO_JULIAN_DATE = 2444244.5
TT_MINUS_GPS = 51.184  # s


def julian_date(gps_time: Float[np.ndarray, "..."] | float) -> tuple[float, Float[np.ndarray, "..."]]:
    """Return the two-part Julian date in terrestrial time that ERFA takes."""
    return GPS_ZERO_JULIAN_DATE, (np.asarray(gps_time) + TT_MINUS_GPS) / erfa.DAYSEC


def fit_orbit(epoch: float) -> Float[np.ndarray, "3 power"]:
    """Return the Earth's barycentric position, in light seconds, as a polynomial in time / ORBIT_SPAN.

    The axes are the equator and equinox of the date, to which sidereal time refers bilby's ra and dec.
    """
    nodes = np.polynomial.chebyshev.chebpts1(4 * ORBIT_DEGREE)
    _, barycentric = erfa.epv00(*julian_date(epoch + ORBIT_SPAN * nodes))
    positions = erfa.AULT * barycentric["p"] @ erfa.pmat06(*julian_date(epoch)).T
    coefficients = np.polynomial.polynomial.polyfit(nodes, positions, ORBIT_DEGREE)
    coefficients[:2] = 0  # a straight line drops out of the delay, and would only add rounding
    return np.ascontiguousarray(coefficients.T)


def orbit_delay(
    orbit: Float[np.ndarray, "3 power"], direction: tuple[Array, Array, Array], merger: Array, times: Array
) -> Array:
    """Return the delay at ``times`` after ``merger`` (s after the epoch), or NaN outside the fit's span."""
    towards = direction[0] * orbit[0] + direction[1] * orbit[1] + direction[2] * orbit[2]
    start, step = merger / ORBIT_SPAN, times / ORBIT_SPAN
    value = at_merger = slope = jnp.zeros(())
    for power in range(ORBIT_DEGREE, -1, -1):
        slope = slope * start + at_merger
        at_merger = at_merger * start + towards[power]
        value = value * (start + step) + towards[power]
    covered = jnp.maximum(abs(start), abs(start + step)) <= 1
    return jnp.where(covered, at_merger + slope * step - value, jnp.nan)
