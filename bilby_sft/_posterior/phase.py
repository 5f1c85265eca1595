"""Inner products at any orbital phase φ, from those of each harmonic, and a proposal for φ.

A quarter turn of ψ changes the signal's sign, and so does φ + π/m for the loudest harmonic alone. So that
harmonic leaves 2m branches, one of which is picked here, and the other harmonics tell them apart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.special import i0e

from .._evaluator.unprojected import pairs_of
from .weights import Vector

_BLIND = 0.04  # share of the draws, of the branch and again of the phase, that ignores the data
_WIDER = 0.6  # the proposal takes this much of lnL's curvature, and of its differences between the branches
_MORE_STEPS = 3


class ByPhase(NamedTuple):
    orders: tuple[int, ...]  # all zero if the phase is part of the waveform
    overlaps: Complex[np.ndarray, "harmonic point"]
    powers: Complex[np.ndarray, "pair point"]  # in the order of `pairs_of`

    def turned(self, phase: Vector) -> ByPhase:
        angles = np.outer(self.orders, phase).astype(self.overlaps.real.dtype)
        turns, (a, b) = np.cos(angles) + 1j * np.sin(angles), np.transpose(pairs_of(len(self.orders)))
        return ByPhase(self.orders, self.overlaps * turns, self.powers * turns[a] * turns.conj()[b])

    def derivatives(
        self, phases: Float[np.ndarray, "phase"], count: int
    ) -> tuple[Float[np.ndarray, "order phase point"], ...]:
        """Return ⟨d|h⟩ and ⟨h|h⟩ at a few phases, with their derivatives up to the order ``count`` − 1."""
        orders, (a, b) = np.array(self.orders), np.transpose(pairs_of(len(self.orders)))
        found = []
        for rates, times, terms in (
            (orders, 1, self.overlaps),
            (orders[a] - orders[b], 1 + (a != b), self.powers),
        ):
            rows = [times * (1j * rates) ** n * np.exp(1j * np.outer(phases, rates)) for n in range(count)]
            found.append((np.vstack(rows).astype(terms.dtype) @ terms).real.reshape(count, len(phases), -1))
        return tuple(found)

    def at(self, phase: Vector) -> tuple[Vector, Vector]:
        overlap, power = (one[0, 0].astype(float) for one in self.turned(phase).derivatives(np.zeros(1), 1))
        return overlap, np.maximum(power, 0.0)


class Turned(NamedTuple):
    phase: Vector
    flipped: np.ndarray  # whether ψ is a quarter turn further on
    overlap: Vector
    power: Vector
    weights: Vector  # the prior's density over the proposal's, for a uniform phase


def turn(
    products: ByPhase,
    lead: int,
    flip_chance: Vector,
    rng: np.random.Generator,
    best: bool = False,
    loud: bool = False,
) -> Turned:
    """Draw a phase and a sign for each point, or take the ``best``. ``flip_chance`` is the prior's.

    A ``loud`` signal's peak is so narrow that it takes more steps to find.
    """
    order, count = products.orders[lead], products.overlaps.shape[1]
    branches = np.arange(2 * max(order, 1))
    signs, offsets = (1 - 2 * (branches % 2)).astype(np.float32)[:, None], branches * math.pi / max(order, 1)
    first = -np.angle(products.overlaps[lead]) / order if order else np.zeros(count)
    values, steps, curvatures = _newton(products.turned(first), offsets, signs, order)
    values = _WIDER * values.astype(float)

    prior = np.where(signs > 0, 1 - flip_chance, flip_chance) / max(order, 1)
    values = np.where(prior > 0, values, -np.inf)
    chances = prior * np.exp(values - values.max(0))
    chances = (1 - _BLIND) * chances / chances.sum(0) + _BLIND * prior
    below = chances.cumsum(0)
    picked = (below < rng.uniform(size=count) * below[-1]).sum(0), np.arange(count)
    picked = (values.argmax(0), picked[1]) if best else picked
    weights, phase = prior[picked] / chances[picked], np.zeros(count)
    if order:  # m φ runs once round the circle within a branch
        step, curvature = steps[picked], curvatures[picked]
        for _ in range(_MORE_STEPS * loud):
            moved = products.turned(first + offsets[picked[0]] + step)
            _, (further,), (curvature,) = _newton(moved, np.zeros(1), signs[picked[0], 0], order)
            step = step + further
        centres, sharpness = order * step, _WIDER * curvature.astype(float) / order**2
        angles = rng.vonmises(centres, sharpness * (rng.uniform(size=count) > _BLIND))
        angles = centres if best else angles
        peaked = np.exp(sharpness * (np.cos(angles - centres) - 1)) / i0e(sharpness)
        weights /= _BLIND + (1 - _BLIND) * peaked
        phase = first + offsets[picked[0]] + angles / order
    overlap, power = products.at(phase)
    flipped = picked[0] % 2 == 1
    return Turned(phase, flipped, np.where(flipped, -overlap, overlap), power, weights)


def _newton(products: ByPhase, phases: Vector, signs: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
    """Return the peak of lnL near each phase, the step to it and the curvature, on (phase, point)."""
    overlaps, powers = products.derivatives(phases, 3)
    overlaps *= signs
    # At the best amplitude λ, lnL = λ ⟨d|h⟩ − λ² ⟨h|h⟩ / 2.
    amplitudes = np.maximum(overlaps[0], 0) / np.maximum(powers[0], 1e-6 * powers[0].max() + 1e-30)
    values, slopes, curvatures = amplitudes * (overlaps - amplitudes / 2 * powers)
    curvatures = np.maximum(-curvatures, values * order**2) + 1e-3
    steps = np.clip(slopes / curvatures, -0.5 / max(order, 1), 0.5 / max(order, 1))
    return values + slopes * steps / 2, steps, curvatures
