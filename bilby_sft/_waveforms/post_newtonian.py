"""A post-Newtonian track, for models that give no time of their own.

It only has to keep the signal inside a window, so it comes with an estimate of its own error. That
estimate sizes the windows, with what `track_width.py` measures. No call relies on it.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from lal import MTSUN_SI

from .._xla.arithmetic import horner, log, namespace
from .harmonics import Track

BINARY_SIZE = 8  # numbers in `binary_of`

# The series is frozen as the orbital speed nears this value, before it diverges.
_TOP_SPEED = 0.36
# The track's error around the merger, in total masses: LAL's models peak this far from time zero.
_MERGER_ERROR = 60.0


def binary_of(source: Mapping[str, Any]) -> tuple[float, ...]:
    """Return what `track` needs, with the heavier body first."""
    first, second = (
        _body(source, "mass_1", "a_1", "tilt_1", "lambda_1"),
        _body(source, "mass_2", "a_2", "tilt_2", "lambda_2"),
    )
    if second > first:
        first, second = second, first
    return first[0], second[0], first[1], second[1], first[2], second[2], first[3], second[3]


def _body(source: Mapping[str, Any], mass: str, spin: str, angle: str, tides: str) -> tuple[float, ...]:
    size = float(source.get(spin, 0.0))
    tilt = float(source.get(angle, 0.0)) if size else 0.0  # a zero spin may come with a NaN tilt
    tilted = 0.0 if tilt in (0, math.pi) else abs(size * math.sin(tilt))
    return float(source[mass]), size * math.cos(tilt), tilted, float(source.get(tides, 0.0))


def track(
    binary: Any, roots: Float[np.ndarray, "harmonic bin"], multipoles: Float[np.ndarray, "harmonic 2"]
) -> Track:
    """Return the track of each harmonic, in NumPy or in JAX.

    ``binary`` holds the masses (solar), the aligned spins, the in-plane spins' sizes and the tidal
    deformabilities, two of each. ``roots`` is the cube root of the orbital angular frequency (rad/s), and
    ``multipoles`` gives each harmonic's highest ℓ and its m.
    """
    mass_1, mass_2, chi_1, chi_2, tilted_1, tilted_2, lambda_1, lambda_2 = binary
    total = mass_1 + mass_2
    x_1, x_2 = mass_1 / total, mass_2 / total
    eta, unit = x_1 * x_2, total * MTSUN_SI
    true_speed = roots * unit ** (1 / 3)
    v = _frozen(true_speed)

    series, aligned = _series(x_1, x_2, chi_1, chi_2), x_1**2 * chi_1 + x_2**2 * chi_2
    newtonian = 5 / (256 * eta) * unit / true_speed**8
    time = -newtonian * horner(series, v)
    # What the series leaves out: higher orders, tides, and the quadrupole that spin raises on a star.
    tides = 24 * ((12 - 11 * x_1) * x_1**4 * lambda_1 + (12 - 11 * x_2) * x_2**4 * lambda_2)
    quadrupoles = 10 * ((x_1 * chi_1) ** 2 * lambda_1 ** (1 / 3) + (x_2 * chi_2) ** 2 * lambda_2 ** (1 / 3))
    error = unit * _MERGER_ERROR + newtonian * v**4 * (quadrupoles + 100 * v**2 + tides * v**6)

    # Precession at the rate Ω splits a harmonic into lines m′Ω apart, for m′ from −ℓ to ℓ.
    across = x_1**2 * tilted_1 + x_2**2 * tilted_2
    momentum = namespace(v).sqrt((eta / v + aligned) ** 2 + across**2)
    rate = (2 + 1.5 * x_2 / x_1) * momentum * v**3  # Ω over the orbital frequency
    lines = 2 * multipoles[:, :1] / multipoles[:, 1:] * (across > 0)
    return Track(time, error + lines * rate * 8 / 3 * newtonian)


def orbital_roots(
    frequencies: Float[np.ndarray, "bin"], multipoles: Any
) -> Float[np.ndarray, "harmonic bin"]:
    """Return the cube root of the orbital angular frequency at each frequency of each harmonic."""
    return np.array([np.cbrt(math.tau * frequencies / m) for _, m in multipoles])


def cycles(
    binary: Any, roots: Float[np.ndarray, "harmonic bin"], orders: Float[np.ndarray, "harmonic 1"]
) -> Any:
    """Return each harmonic's phase −∫ t df, roughly. What is left of a model without it varies slowly."""
    mass_1, mass_2, chi_1, chi_2 = binary[:4]
    x_1, x_2 = mass_1 / (mass_1 + mass_2), mass_2 / (mass_1 + mass_2)
    true_speed = roots * ((mass_1 + mass_2) * MTSUN_SI) ** (1 / 3)
    v, (*powers, last) = _frozen(true_speed), _series(x_1, x_2, chi_1, chi_2)
    logarithm = (np.log if namespace(v) is np else log)(v * (1 / _TOP_SPEED))
    series = horner([*(3 / (n - 5) * term for n, term in enumerate(powers)), 3 * last * logarithm], v)
    return 5 / (256 * math.tau * x_1 * x_2) * orders * series / true_speed**5


def _frozen(speed: Any) -> Any:
    root = namespace(speed).sqrt  # a power would not vectorise, nor would one over a bare root
    return speed / (root(root(root(1 + (speed * (1 / _TOP_SPEED)) ** 8))) + 1e-300)


def _series(x_1: Any, x_2: Any, chi_1: Any, chi_2: Any) -> list[Any]:
    """Return TaylorT2 to 2.5PN order, with approximate spin terms. The x are shares of the total mass."""
    eta, aligned = x_1 * x_2, x_1**2 * chi_1 + x_2**2 * chi_2
    exchanged = eta * (chi_1 + chi_2)
    return [
        1.0,
        0.0,
        743 / 252 + 11 / 3 * eta,
        -32 / 5 * math.pi + 226 / 15 * aligned + 10 * exchanged,
        3058673 / 508032 + 5429 / 504 * eta + 617 / 72 * eta**2 - 10 * (x_1 * chi_1 + x_2 * chi_2) ** 2,
        (13 / 3 * eta - 7729 / 252) * math.pi
        + (147101 / 756 + 4 * eta) * aligned
        + (809 / 7 + 10 * eta) * exchanged,
    ]
