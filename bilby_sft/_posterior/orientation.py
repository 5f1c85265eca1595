"""Inner products at any ψ and ι, from those of the circular polarisations, and a proposal for both angles.

With c = cos ι, a signal is u R₊ + v R₋, where u = e^{2iψ} (1 + c)² / 4 and v = e^{−2iψ} (1 − c)² / 4. Once
amplitude and phase are free, only v / u matters, which is a point on the Poincaré sphere. In the network's
own metric on that sphere, lnL = ρ² (1 − s) / 2, where s = sin²(γ / 2) and γ is the angle from the best point.
The prior crowds the two poles, which are the face-on sources, so each has a part of the proposal to itself.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.special import i0e

from .problem import ExtrinsicPrior
from .weights import Vector

_FROM_PRIOR = 0.12  # share of the draws
_LEAST_SHARE = 0.08  # of the rest, for the best point and for the poles
_NEAR_POLE = 4.0  # in ρ². A pole that is this much worse than the best point gets as many draws.
_WIDER = 0.7  # `polarise` takes this much of lnL's curvature
_SOFTENING = 1e-6  # of the metric, which one detector leaves singular


class Polarised(NamedTuple):
    overlaps: Complex[np.ndarray, "2 point"]  # ⟨d|R₊⟩ and ⟨d|R₋⟩
    powers: Float[np.ndarray, "2 point"]
    mixed: Complex[np.ndarray, "point"]  # Σ R₊ conj(R₋), with the noise's weights

    def at(self, psi: Vector, cosine: Vector) -> tuple[Complex[np.ndarray, "point"], Vector]:
        """Return the complex ⟨d|h⟩, and ⟨h|h⟩."""
        turn, right, left = np.exp(2j * psi), (1 + cosine) ** 2 / 4, (1 - cosine) ** 2 / 4
        power = right**2 * self.powers[0] + left**2 * self.powers[1]
        power += 2 * right * left * (turn * turn * self.mixed).real
        return right * turn * self.overlaps[0] + left * turn.conj() * self.overlaps[1], np.maximum(power, 0.0)

    def inclined(self, cosine: Vector) -> Polarised:
        """Return the products of u R₊ and v R₋ at ψ = 0."""
        sizes = np.array([1 + cosine, 1 - cosine]) ** 2 / 4
        return Polarised(self.overlaps * sizes, self.powers * sizes**2, self.mixed * sizes.prod(0))

    def softened(self) -> Polarised:
        return self._replace(powers=self.powers + _SOFTENING * self.powers.sum(0) + 1e-30)

    def best(self) -> tuple[Complex[np.ndarray, "2 point"], Vector]:
        """Return the conjugates of the best u and v, and the metric's determinant."""
        (x, y), (p, q), mixed = self
        determinant = p * q - _square(mixed)
        return np.array([q * x - mixed * y, p * y - mixed.conj() * x]) / determinant, determinant


class Oriented(NamedTuple):
    psi: Vector
    cosine: Vector
    overlap: Complex[np.ndarray, "point"]
    power: Vector
    weights: Vector  # the prior's density over the proposal's


def orient(products: Polarised, prior: ExtrinsicPrior, rng: np.random.Generator) -> Oriented:
    """Draw one orientation for each point."""
    count = len(products.mixed)
    psi, cosine = prior.orientations(count, rng)
    if not prior.free_orientation:
        return Oriented(psi, cosine, *products.at(psi, cosine), np.ones(count))
    (x, y), (p, q), _ = soft = products.softened()
    (best, determinant), softening = soft.best(), p - products.powers[0]
    snr = np.maximum((x.conj() * best[0] + y.conj() * best[1]).real, 1e-9)  # squared, as below

    at_poles = _square(products.overlaps) / (p, q) + 1e-9
    losses = np.maximum(snr - at_poles, 0.0)
    nearness = 1 / (1 + (losses.min(0) / _NEAR_POLE) ** 2)
    polar = (1 - _FROM_PRIOR) * (_LEAST_SHARE + (1 - 2 * _LEAST_SHARE) * nearness)
    northern = polar / (1 + np.exp(np.clip(0.4 * (losses[0] - losses[1]), -30, 30)))
    shares = 1 - _FROM_PRIOR - polar, northern, polar - northern
    # A pole's part has the density 4w³ in w = (1 ± c) / 2, out to where lnL has fallen off.
    radii = np.array([p, q]) / np.sqrt(determinant * at_poles) * (np.sqrt(np.minimum(losses, 9.0)) + 1.5)
    edges = 1 / np.square(np.square(1 + np.sqrt(radii)))  # the least w⁴
    # The best point's has the density (1 + k s)⁻⁴, whose tail is heavier than the likelihood's.
    k = snr / 10 + 1e-3
    total = 1 - 1 / ((1 + k) * (1 + k) ** 2)

    choice, level, turn = rng.uniform(size=(3, count))
    (rows,) = np.nonzero(choice < shares[0])
    s = np.clip((1 / np.cbrt(1 - level[rows] * total[rows]) - 1) / k[rows], 0, 1)
    across = np.array([-y[rows], x[rows]]).conj() * np.sqrt(s) * np.exp(1j * math.tau * turn[rows])
    psi[rows], cosine[rows] = orientation_of(*(best[:, rows] * np.sqrt((1 - s) * determinant[rows]) + across))
    (rows,) = np.nonzero((choice >= shares[0]) & (choice < 1 - _FROM_PRIOR))
    pole = (choice[rows] > shares[0][rows] + northern[rows]).astype(int)
    fourth = 1 - level[rows] * (1 - edges[pole, rows])
    psi[rows], cosine[rows] = turn[rows] * math.pi / 2, (2 * np.sqrt(np.sqrt(fourth)) - 1) * (1 - 2 * pole)

    overlap, power = products.at(psi, cosine)
    halves = np.array([1 + cosine, 1 - cosine]) / 2
    fourths, sine = np.square(np.square(halves)), 1 - cosine**2
    softened = power + softening * fourths.sum(0)
    fall = 1 + k * np.maximum(1 - _square(overlap) / (softened * snr), 0.0)
    jacobian = determinant * sine * sine**2 / (16 * math.pi * softened**2)
    density = shares[0] * 3 * k / total / np.square(np.square(fall)) * jacobian
    density += (
        (shares[1:] * halves * halves**2 * (fourths >= edges) / (1 - edges + 1e-12)).sum(0) * 4 / math.pi
    )
    wanted = prior.orientation_density(psi, cosine)
    return Oriented(psi, cosine, overlap, power, wanted / (density + _FROM_PRIOR * wanted + 1e-300))


def orientation_of(first: np.ndarray, second: np.ndarray) -> tuple[Vector, Vector]:
    """Return ψ and cos ι from the conjugates of u and v, which may share any factor."""
    roots = np.sqrt(np.abs([first, second])) + 1e-100
    return np.angle(second * first.conj()) / 4 % (math.pi / 2), (roots[0] - roots[1]) / roots.sum(0)


def polarise(
    products: Polarised, phase_free: bool, prior: ExtrinsicPrior, rng: np.random.Generator
) -> tuple[Vector, Vector]:
    """Draw ψ alone, for the signal e^{2iψ} R₊ + e^{−2iψ} R₋. Return it, and the prior's density over ours.

    With z = e^{4iψ}, the squared SNR is (a + Re b z) / (c + Re d z). At the angle δ from its peak ρ², that
    is ρ² − |b − ρ² d| (1 − cos δ) / ⟨h|h⟩, which is nearly the logarithm of a von Mises law.
    """
    count = len(products.mixed)
    psi = prior.orientations(count, rng)[0]
    if not prior.free_psi:
        return psi, np.ones(count)
    (x, y), powers, mixed = products.softened()
    a, b = _square(x) + _square(y), 2 * x * y.conj()
    if not phase_free:
        a, b = _square(x + y.conj()) / 2, (x + y.conj()) ** 2 / 2
    c, d = powers.sum(0), 2 * mixed
    square, middle = np.maximum(c * c - _square(d), 1e-12 * c * c), a * c - (b * d.conj()).real
    peak = (middle + np.sqrt(np.maximum(middle**2 - square * (a * a - _square(b)), 0))) / square
    slope = b - peak * d
    # ⟨h|h⟩ is taken at its largest, which widens the law.
    centres, sharpness = -np.angle(slope), _WIDER * np.abs(slope) / (2 * (c + np.abs(d)))
    drawn = rng.vonmises(centres, sharpness) / 4 % (math.pi / 2)
    psi = np.where(rng.uniform(size=count) < _FROM_PRIOR, psi, drawn)
    density = np.exp(sharpness * (np.cos(4 * psi - centres) - 1)) / i0e(sharpness) * 2 / math.pi
    wanted = prior.psi_density(psi)
    return psi, wanted / ((1 - _FROM_PRIOR) * density + _FROM_PRIOR * wanted + 1e-300)


def _square(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2
