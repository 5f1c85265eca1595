"""The proposal on sky and time for a loud signal in space, with laws of its own for each mode of the sky.

Its modes are many and narrow, and most share their intrinsic points. One tempered fit to all of them loses
some on the way. So each starts from its own Fisher matrix, is fitted by itself, and keeps a least share.
A mode moves with the intrinsic point by several times its own width, so its laws follow that point linearly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .extrinsic import FLATTENING, Batch, Proposal, by_waveform, draw, free_coordinates
from .mixture import Mixture, Points
from .network import directions
from .problem import DEC, RA, TIME, Problem
from .space_modes import SpaceModes
from .weights import Vector, effective_number, normalised, resample, tempering

_ROUNDS, _POINTS = 4, 20_000  # of fits, and the points that each is given
_FITTED, _FEWEST = 200, 200  # the effective number for a mode's fit, and the least draws that it needs
_TRAINED, _EVEN = 0.92, 0.3  # the trained part's share, and that of it which the modes share evenly
_STEADYING = (
    0.02  # of the Fisher matrix's covariance, added to the points' own so that few give no wild slope
)
_WAVEFORM_COST, _COUNTS = 1200, (64, 1024)  # as in `extrinsic`
_AZIMUTH = 1  # its column, if the sky is free

_Coordinates = Float[np.ndarray, "point free"]


class _Mode(NamedTuple):
    """Its coordinates are those of `extrinsic`, with the azimuth counted from its own."""

    azimuth: float
    centre: Vector  # the intrinsic point at which the mixture is not shifted
    slopes: Float[np.ndarray, "parameter free"]
    mixture: Mixture

    def shifts(self, points: Points) -> _Coordinates:
        return (points - self.centre) @ self.slopes


@dataclass(frozen=True)
class _Following:
    """An `extrinsic.Following`. Once it has ``points``, each takes an equal run of the coordinates."""

    modes: list[_Mode]
    shares: Vector
    points: Points

    def at(self, points: Points) -> _Following:
        return replace(self, points=points)

    def draw(self, count: int, rng: np.random.Generator) -> _Coordinates:
        owners, points = rng.choice(len(self.modes), count, p=self.shares), self._repeated(count)
        drawn = np.empty((count, self.modes[0].slopes.shape[1]))
        for n, mode in enumerate(self.modes):
            (rows,) = np.nonzero(owners == n)
            drawn[rows] = _turned(mode.mixture.draw(len(rows), rng) + mode.shifts(points[rows]), mode.azimuth)
        return drawn

    def density(self, coordinates: _Coordinates) -> Vector:
        points = self._repeated(len(coordinates))
        return self.shares @ [
            mode.mixture.density(_turned(coordinates, -mode.azimuth) - mode.shifts(points))
            for mode in self.modes
        ]

    def _repeated(self, count: int) -> Points:
        return np.repeat(self.points, count // len(self.points), axis=0)


def _turned(coordinates: _Coordinates, angle: float) -> _Coordinates:
    """Turn the azimuths round their circle. Those beyond ±π stay there, where the prior has no weight."""
    if coordinates.shape[1] <= _AZIMUTH:
        return coordinates
    turned, old = coordinates.copy(), coordinates[:, _AZIMUTH]
    turned[:, _AZIMUTH] = np.where(np.abs(old) > math.pi, old, (old + angle + math.pi) % math.tau - math.pi)
    return turned


def train_by_mode(
    problem: Problem, found: SpaceModes, points: Points, rng: np.random.Generator, proposal: Proposal
) -> Proposal:
    """Fit the proposal to the posteriors of these waveforms and the modes' own, each with the same weight."""
    points, free = np.vstack([found.modes.points, points]), free_coordinates(problem)
    made = {row: one for row, one in enumerate(problem.waveforms(points)) if one}
    batch, points = Batch(problem, proposal, list(made.values())), points[list(made)]
    trained = proposal.trained
    if not isinstance(trained, _Following):
        trained = _seeded(found, batch.arrivals.peak, proposal, free, rng)
    for _ in range(_ROUNDS):
        proposal = replace(proposal, trained=trained.at(points), share=_TRAINED)
        draws = draw(problem, proposal, batch, _POINTS // len(points), rng)
        placed, coordinates = draws.points.reshape(-1, 5), draws.coordinates.reshape(-1, 3)[:, free]
        owners = (directions(placed[:, RA], placed[:, DEC]) @ found.modes.directions.T).argmax(axis=1)
        logs = by_waveform(draws.logs - FLATTENING * draws.log_likelihood)
        modes, repeated = list(trained.modes), np.repeat(points, draws.logs.shape[1], axis=0)
        for n, mode in enumerate(modes):
            (own,) = np.nonzero((owners == n) & np.isfinite(logs))
            if len(own) >= _FEWEST:
                own = own[np.unique(resample(logs[own] * tempering(logs[own], _FITTED), 2 * _FITTED, rng))]
                modes[n] = _fitted(mode.azimuth, repeated[own], coordinates[own], found.covariances[n], rng)
        shares = _EVEN / len(modes) + (1 - _EVEN) * np.bincount(owners, normalised(logs), len(modes))
        trained = _Following(modes, shares, points)
    efficiency = effective_number(by_waveform(draws.logs)) / draws.logs.size
    count = int(np.clip(math.sqrt(_WAVEFORM_COST / max(efficiency, 1e-9)), *_COUNTS))
    return replace(proposal, trained=trained, count=count)


def _seeded(
    found: SpaceModes, peaks: Vector, proposal: Proposal, free: np.ndarray, rng: np.random.Generator
) -> _Following:
    """``peaks`` starts with the `Arrivals.peak` of each mode's waveform."""
    modes, points = [], found.modes.points
    for point, seeds, peak, covariance in zip(points, found.seeds, peaks, found.covariances, strict=False):
        x, y, z = proposal.sites.axes @ directions(seeds[:, RA], seeds[:, DEC]).T
        coordinates = np.column_stack([z, np.arctan2(y, x), seeds[:, TIME] - peak])[:, free]
        modes.append(_fitted(math.atan2(y.mean(), x.mean()), point[None], coordinates, covariance, rng))
    return _Following(modes, np.full(len(modes), 1 / len(modes)), points)


def _fitted(
    azimuth: float,
    points: Points,
    coordinates: _Coordinates,
    covariance: np.ndarray,
    rng: np.random.Generator,
) -> _Mode:
    centre, coordinates = points.mean(0), _turned(coordinates, -azimuth)
    moves = np.broadcast_to(points - centre, (len(coordinates), len(centre)))
    slopes = np.linalg.solve(moves.T @ moves + _STEADYING * len(moves) * covariance, moves.T @ coordinates)
    rest = coordinates - moves @ slopes
    return _Mode(azimuth, centre, slopes, Mixture.fit(rest, np.diag(rest.std(0)), 1e-4, rng))
