"""The sky's modes in detectors that move, each with the intrinsic point that suits it.

The motion adds a phase that depends on the direction, and a slight change of the masses mimics most of it.
So a loud signal's modes, such as a direction and its antipode, can be equally good and yet lie many standard
deviations apart in the intrinsic parameters. No one waveform sees them all.

The statistic here is the squared SNR at the best amplitude and orientation (twice the F-statistic), plus what
a Newton step in the time and the intrinsic parameters would gain. Its peaks over the sky climb in all three.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from .._evaluator.unprojected import Unprojected
from .extrinsic import Batch, Proposal, draw, free_coordinates, place
from .mixture import Points
from .network import directions
from .problem import DEC, RA, TIME, Problem
from .ridge import phase_slopes, square_root
from .search import Found
from .series import Series
from .weights import Vector
from .workers import Workers

_DIRECTIONS, _NEIGHBOURS = 2000, 20  # a direction that beats this many of its neighbours may climb
_CLIMBERS, _TRIALS = 12, 24
_LONGEST = 0.2  # of the steps on the sky, rad
_MOST_PASSES, _MOVES = 60, 3  # new waveforms for each climber, and its moves on the sky with each
_SETTLED = 0.03  # no climber gains, or stands to gain, this share of its distance from the best
_STIFFNESS = 30.0  # the prior's precision is taken as this, so that no step goes where the data says little
_REACH = 0.08  # of a step, in the prior's standard deviations. A longer one leaves the ridge where it bends.
_DAMPING = 0.6  # the curvature leaves out the antenna patterns, which over a day can double it
_STIFFENINGS, _MOST_SCANS = 5, 4
SAME_MODE = 0.1  # rad


class Modes(NamedTuple):
    """The best comes first."""

    points: Points
    losses: Vector  # of squared SNR, beside the best
    directions: Float[np.ndarray, "mode 3"]


def sky_modes(
    problem: Problem, found: Found, proposal: Proposal, workers: Workers, rng: np.random.Generator
) -> Modes:
    """Return the modes, each with its intrinsic point near the search's best."""
    for _ in range(_MOST_SCANS):  # a scan sees only the modes whose intrinsic points are near its own
        modes = _scan(problem, found, proposal, workers, rng)
        if np.linalg.norm(modes.points[0] - found.points[0]) < 2 * _REACH:
            break
        found = found._replace(points=modes.points)
    return modes


def _scan(
    problem: Problem, found: Found, proposal: Proposal, workers: Workers, rng: np.random.Generator
) -> Modes:
    points = found.points[:1]
    (slopes,), (first,) = phase_slopes(problem, points, found.steps), problem.waveforms(points)
    workers.count(points.shape[1] + 2)
    if slopes is None or first is None:
        return Modes(points, np.zeros(1), np.zeros((1, 3)))
    batch = Batch(problem, proposal, [first])
    newton = _Newton(problem, proposal, *slopes, found.scores[0], batch.arrivals.peak)
    scanned = draw(problem, proposal, batch, _DIRECTIONS, rng).coordinates
    scanned[..., -1] = 0.0
    newton.move_to([first])
    values, peaks = newton(scanned, np.ones(1))[0][0], np.arange(1)
    if problem.extrinsic.free_sky:
        vectors = _vectors(scanned[0], proposal)
        peaks = np.flatnonzero(values == values[KDTree(vectors).query(vectors, _NEIGHBOURS)[1]].max(axis=1))
    peaks = peaks[np.argsort(-values[peaks])][:_CLIMBERS]
    coordinates, values, count, rows = scanned[0, peaks], values[peaks], len(peaks), np.arange(len(peaks))

    points, waveforms, stiffening = np.repeat(points, count, axis=0), [first] * count, np.ones(count)
    # The timing of two sites pins the first coordinate far better than the second, so each has its own step.
    shortest = math.log(0.3 / found.scores[0] ** 0.5 / (1 + 1e3 * proposal.sites.baseline))
    damping, last = np.full(count, _DAMPING), np.zeros(1)
    for _ in range(_MOST_PASSES):
        newton.move_to(waveforms)
        before = values
        for _ in range(_MOVES):
            moves = np.exp(rng.uniform(shortest, math.log(_LONGEST), (count, _TRIALS, 3)))
            moves *= rng.standard_normal(moves.shape) * [*free_coordinates(problem)[:2], 0]
            moves[:, 0] = 0.0
            trials = coordinates[:, None] + moves
            tried, gradients = newton(trials, stiffening)
            best = tried.argmax(axis=1)
            coordinates, values, gradient = trials[rows, best], tried[rows, best], gradients[rows, best]
        unsettled = np.maximum(values - before, newton.gains(gradient[:, None], stiffening)[:, 0])
        if (unsettled < _SETTLED * (10 + values.max() - values)).all():
            break
        overshot, last = (gradient * last).sum(axis=1) < 0, gradient
        damping = np.minimum(damping * np.where(overshot, 0.6, 1.3), _DAMPING)
        for _ in range(_STIFFENINGS):  # shorten the steps that leave the prior
            steps = damping[:, None] * newton.steps(gradient, stiffening)
            inside = problem.intrinsic.density(points + steps[:, 1:]) > 0
            stiffening[~inside] *= 4
        moved = (points + steps[:, 1:])[inside]
        workers.count(len(moved))
        for n, point, made in zip(rows[inside], moved, problem.waveforms(moved), strict=True):
            if made:
                points[n], waveforms[n] = point, made
                coordinates[n, -1] += steps[n, 0]

    vectors, kept = _vectors(coordinates, proposal), [int(values.argmax())]
    for n in np.argsort(-values):
        if (vectors[kept] @ vectors[n]).max() < math.cos(SAME_MODE):
            kept.append(n)
    return Modes(points[kept], values.max() - values[kept], vectors[kept])


def _vectors(coordinates: Float[np.ndarray, "point 3"], proposal: Proposal) -> Float[np.ndarray, "point 3"]:
    points = place(coordinates[None], np.zeros(1), proposal.sites)
    return directions(points[:, RA], points[:, DEC])


class _Newton:
    """The statistic near some waveforms. The search's best point gives the curvature for all of them."""

    def __init__(
        self, problem: Problem, proposal: Proposal, weights: Vector, turns: Points, score: float, peak: Vector
    ) -> None:
        self._problem, self._proposal, self._peak, weights = problem, proposal, peak, weights / weights.sum()
        slopes = np.column_stack([-math.tau * problem.unprojector.frequencies, turns])
        slopes -= weights @ slopes
        fisher = score * (slopes.T * weights) @ slopes
        axes = square_root(fisher + np.diag([0.0] + [_STIFFNESS] * turns.shape[1]))
        measured, turned = np.linalg.eigh(axes.T @ fisher @ axes)
        # A step of y along one of these axes costs y² in squared SNR, of which the data gives this share.
        self._axes, self._measured = axes @ turned[:, measured > 0.2], measured[measured > 0.2].clip(0, 1)
        self._factors = np.vstack([np.ones(len(slopes)), 1j * (slopes @ self._axes).T * (weights > 0)])

    def move_to(self, waveforms: Sequence[Unprojected]) -> None:
        derivatives = [one._replace(data=one.data * factor) for one in waveforms for factor in self._factors]
        self._series = Series(self._problem.network, self._proposal.basis, derivatives)

    def __call__(
        self, coordinates: Float[np.ndarray, "waveform point 3"], stiffening: Float[np.ndarray, "waveform"]
    ) -> tuple[Float[np.ndarray, "waveform point"], Float[np.ndarray, "waveform point axis"]]:
        """Return the statistic, and half of the squared SNR's gradient."""
        points, (count, size, _) = place(coordinates, self._peak, self._proposal.sites), coordinates.shape
        repeated = np.repeat(points.reshape(count, size, 5), len(self._factors), axis=0).reshape(-1, 5)
        products = self._series.products(repeated, repeated[:, TIME]).softened()
        best = products.best()[0].reshape(2, count, -1, size)[:, :, :1]
        fitted = (best.conj() * products.overlaps.reshape(2, count, -1, size)).real.sum(0).swapaxes(1, 2)
        allowed = self._problem.extrinsic.sky_density(points).reshape(count, size) > 0
        return allowed * (fitted[..., 0] + self.gains(fitted[..., 1:], stiffening)), fitted[..., 1:]

    def gains(self, gradients: np.ndarray, stiffening: Vector) -> Float[np.ndarray, "waveform point"]:
        return (gradients**2 / self._costs(stiffening)[:, None]).sum(axis=2)

    def steps(self, gradients: np.ndarray, stiffening: Vector) -> Float[np.ndarray, "waveform 1+parameter"]:
        """Return the steps in the time and the intrinsic parameters, stiffened further if they are long."""
        for _ in range(30):
            steps = gradients / self._costs(stiffening) @ self._axes.T
            stiffening = stiffening * np.where(np.linalg.norm(steps[:, 1:], axis=1) > _REACH, 1.5, 1.0)
        return steps

    def _costs(self, stiffening: Vector) -> Float[np.ndarray, "waveform axis"]:
        return self._measured + stiffening[:, None] * (1 - self._measured)
