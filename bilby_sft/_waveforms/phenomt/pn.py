"""Post-Newtonian series to 3.5PN (arXiv:2004.08302).

Spins enter as s = (chi_1 + chi_2) / 2 and a = (chi_1 - chi_2) / 2. Odd powers of a come with delta,
so exchanging the two bodies changes nothing.
"""

from math import log, pi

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
