"""Post-Newtonian series to 3.5PN (arXiv:2004.08302).

Spins enter as s = (chi_1 + chi_2) / 2 and a = (chi_1 - chi_2) / 2. Odd powers of a come with delta,
so exchanging the two bodies changes nothing.
"""

from math import log, pi, sqrt
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy import euler_gamma

from ..._xla.arithmetic import horner, stack
from .algebra import Scalar

OMEGA_LOG = 107 / 280  # multiplies theta^6 log(theta)
AMPLITUDE_LOG = -856 / 105  # multiplies v^6 log(v)


def omega_series(eta: Scalar, delta: Scalar, chi_1: Scalar, chi_2: Scalar) -> Float[Array, "8"]:
    """Return TaylorT3's 4 omega / theta^3 in powers of theta = (-eta t / 5)^(-1/8)."""
    s, a = (chi_1 + chi_2) / 2, (chi_1 - chi_2) / 2
    d = delta * a

    def p(*series: float) -> Scalar:
        return horner(series, eta)

    second = p(743 / 2688, 11 / 32)
    third = -3 * pi / 10 + 113 / 160 * d + p(113 / 160, -19 / 40) * s
    fourth = (
        p(1855099 / 14450688, 56975 / 258048, 371 / 2048)
        + p(-243 / 1024, 15 / 16) * a * a
        + (p(-243 / 1024, 3 / 256) * s - 243 / 512 * d) * s
    )
    fifth = (
        pi * p(-7729 / 21504, 13 / 256)
        + p(146597 / 64512, 7 / 64) * d
        + p(146597 / 64512, -1213 / 576, -17 / 64) * s
    )
    sixth = (
        p(
            -720817631400877 / 288412611379200 + OMEGA_LOG * (euler_gamma + log(2)) + 53 * pi**2 / 200,
            25302017977 / 4161798144 - 451 * pi**2 / 2048,
            -30913 / 1835008,
            235925 / 1769472,
        )
        + pi * (p(-6127 / 6400, 1051 / 1600) * s - 6127 / 6400 * d)
        + p(-16928263 / 68812800, 2336759 / 2457600, 343 / 512) * a * a
        + p(-16928263 / 34406400, 453767 / 1228800) * s * d
        + p(-16928263 / 68812800, 288487 / 716800, -76471 / 614400) * s * s
    )
    seventh = (
        pi * p(-188516689 / 433520640, -97765 / 258048, 141769 / 1290240)
        + p(6579635551 / 650280960, -28633921 / 6193152, 2591 / 23040) * d
        + p(6579635551 / 650280960, -1496368361 / 92897280, -840149 / 7741440, -12029 / 46080) * s
        + pi * (p(3663 / 5120, -45 / 16) * a * a + (3663 / 2560 * d + p(3663 / 5120, -63 / 1280) * s) * s)
        + (p(-67493 / 81920, 827 / 256) * d + p(-202479 / 81920, 40673 / 4096, -25 / 64) * s) * a * a
        + (p(-202479 / 81920, 5771 / 20480) * d + p(-67493 / 81920, 111 / 640, -219 / 5120) * s) * s * s
    )
    return stack([1.0, 0.0, second, third, fourth, fifth, sixth, seventh])


def amplitude_series(
    eta: Scalar, delta: Scalar, chi_1: Scalar, chi_2: Scalar
) -> tuple[list[Scalar], list[Scalar]]:
    """Return the amplitude over its leading term, in powers of v = (omega / 2)^(1/3).

    The real part starts at v^2, and the imaginary part at v^5.
    """
    s, d = (chi_1 + chi_2) / 2, delta * (chi_1 - chi_2) / 2

    def p(*series: float) -> Scalar:
        return horner(series, eta)

    real = [
        p(-107 / 42, 55 / 42),
        2 * pi - 4 / 3 * ((1 - eta) * s + d),
        p(-2173 / 1512, -1069 / 216, 2047 / 1512) + (s + d) ** 2,
        pi * p(-107 / 21, 34 / 21),
        p(
            27027409 / 646800 + AMPLITUDE_LOG * (euler_gamma + log(4)) + 2 * pi**2 / 3,
            -278185 / 33264 + 41 * pi**2 / 96,
            -20261 / 2772,
            114635 / 99792,
        ),
        pi * p(-2173 / 756, -2495 / 378, 40 / 27),
    ]
    return real, [-24 * eta, jnp.asarray(428 * pi / 105), eta * p(14333 / 162, -4066 / 945)]


def higher_amplitude_series(
    eta: Scalar, delta: Scalar, chi_1: Scalar, chi_2: Scalar
) -> dict[tuple[int, int], list[Any]]:
    """Return each higher mode's amplitude over the (2, 2) mode's leading term (arXiv:2012.11923).

    Six real terms multiply v to v^6, and three imaginary ones then v^4 to v^6. Each mode's constant
    factor of i is left out.
    """
    s, a = (chi_1 + chi_2) / 2, (chi_1 - chi_2) / 2
    # Blanchet's S and Sigma, in units of the total mass.
    spin, sigma = (1 - 2 * eta) * s + delta * a, -(a + delta * s)

    def p(*series: float) -> Scalar:
        return horner(series, eta)

    def odd(*series: float) -> Scalar:
        return delta * horner(series, eta)

    two_one: list[Any] = [
        *(delta / 3, sigma / 2, odd(-17 / 84, 5 / 21)),
        delta * (pi / 3 - 43 / 21 * spin) + p(-79 / 42, 139 / 42) * sigma,
        *(odd(-43 / 378, -509 / 378, 79 / 504), pi * odd(-17 / 84, 1 / 14)),
        *(-delta * (1 + log(16)) / 6, 0.0, odd(17 / 168 * (1 + log(16)), -353 / 84 - log(2) / 7)),
    ]
    three_three: list[Any] = [
        *(delta, 0.0, odd(-4, 2), delta * (3 * pi - 7 / 2 * spin) + p(-3 / 2, 9 / 2) * sigma),
        *(odd(123 / 110, -1838 / 165, 887 / 330), 0.0),
        *(delta * (6 * log(3 / 2) - 21 / 5), 0.0, 0.0),
    ]
    four_four: list[Any] = [
        *(0.0, p(1, -3), 0.0, p(-593 / 110, 1273 / 66, -175 / 22), 4 * pi * p(1, -3)),
        p(1068671 / 200200, -1088119 / 28600, 146879 / 2340, -226097 / 17160),
        *(0.0, p(8 * log(2) - 42 / 5, 1193 / 40 - 24 * log(2)), 0.0),
    ]
    five_five: list[Any] = [
        *(0.0, 0.0, odd(1, -2), 0.0, odd(-263 / 39, 688 / 39, -256 / 39), 5 * pi * odd(1, -2)),
        *(0.0, 0.0, odd(10 * log(5 / 2) - 181 / 14, 105834 / 3125 - 20 * log(5 / 2))),
    ]
    return {
        (2, 1): two_one,
        (3, 3): [3 / 4 * sqrt(15 / 14) * term for term in three_three],
        (4, 4): [8 / 9 * sqrt(5 / 7) * term for term in four_four],
        (5, 5): [625 / (96 * sqrt(66)) * term for term in five_five],
    }
