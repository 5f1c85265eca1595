"""Adaptive importance sampling of the intrinsic parameters.

Every draw is kept, and weighted by the mixture of all the proposals so far (Cornuet et al.,
arXiv:0907.1254). Each round adds a mixture that is fitted to those draws, and a kernel on each of the
heaviest (Raftery & Bao, 2010). The first follows a broad posterior, and the second picks up lone peaks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .extrinsic import Integral, Proposal, integrate
from .mixture import Mixture, Points
from .problem import Problem
from .ridge import Matrices, Ridge, square_root
from .search import Found, metrics_at
from .sky_training import FAINTEST, sky_training, widened
from .surrogate import Thinning
from .weights import Vector, effective_number, normalised, resample, tempering
from .workers import Workers

ROUND = 1000  # waveforms
_FITTED = 300  # the least effective number that a fit is given, by tempering if need be
_KERNELS = 10
_RIDGE_POINTS = 56
_STRETCH, _STRETCHED = 2.0, 0.2  # of a fit along the ridge, and that copy's share
_RELEVANT = 25.0  # a candidate whose score is further than this below the best adds nothing
_FROM_PRIOR = 0.03  # the least share of the draws
# Adapting ends at this effective number of all draws so far, if a round has reached this efficiency.
_SETTLED, _EFFICIENT = 1200, 0.2
_EXCELLENT = 0.6  # so do two rounds in a row with this efficiency, whatever noise earlier ones left
_MOST_ROUNDS = 14


class Part(NamedTuple):
    ridge: Ridge
    mixture: Mixture  # in its straightened coordinates


@dataclass(frozen=True)
class Draws:
    points: Points  # those inside the prior
    integral: Integral
    total: int  # with those outside it
    target: Vector  # ln of the prior's density times the likelihood

    def __add__(self, other: Draws) -> Draws:
        integral = Integral._make(map(np.concatenate, zip(self.integral, other.integral, strict=True)))
        points, target = np.vstack([self.points, other.points]), np.r_[self.target, other.target]
        return Draws(points, integral, self.total + other.total, target)


class Start:
    """One independent attempt at the posterior. Its proposal is the prior and `parts`, in `shares`."""

    most_draws = 12  # waveforms in the last draw, for each effective sample that is wanted

    def __init__(self, problem: Problem, found: Found, workers: Workers, rng: np.random.Generator) -> None:
        self._problem, self._workers, self._rng, self.found = problem, workers, rng, found
        self._score = max(found.scores[0], FAINTEST)
        relevant = found.scores > found.scores[0] - _RELEVANT
        peaks, scores = found.points[relevant], found.scores[relevant]
        self._sky = sky_training(problem, found, workers, rng)
        modes, losses, _ = self._sky.modes
        peaks, scores = np.vstack([modes, peaks[1:]]), np.r_[scores[0] - losses, scores[1:]]

        # The ridge is first measured along its tangent at the best peak.
        self._ridge, self._unit = Ridge(), np.eye(peaks.shape[1])
        tangent = self._kernels(peaks[:1], scores[:1])[0].mixture.draw(100 * _RIDGE_POINTS, rng)
        self._fit_ridge(np.vstack([peaks[:1], self._problem.inside(tangent)]))
        self.parts = self._kernels(peaks, scores)
        shares = normalised((scores - scores[0]) / 4)
        self.shares = np.r_[1.0 if scores[0] < 4 * FAINTEST else _FROM_PRIOR, shares]
        self.shares /= self.shares.sum()
        about_modes = [part.mixture for part in self.parts[: len(modes)]]
        self._sky.settle(self._ridge, Mixture.joined(about_modes, shares[: len(modes)]))

        self.thinning: Thinning | None = None
        self._kept = self.draw(ROUND)
        self._densities = self._columns(self._kept.points)
        # Each round's number of draws and its proposal, and the density of all their draws at those kept.
        self._history: list[tuple[int, Vector, Thinning | None]] = [(self._kept.total, self.shares, None)]
        self._drawn = self._kept.total * self._densities @ self.shares
        self._rounds, self.efficiency, self.unserved = 0, 0.0, 0.0

    @property
    def extrinsic(self) -> Proposal:
        return self._sky.proposal

    def draw(self, count: int) -> Draws:
        """Draw until ``count`` points are inside the prior and kept, and integrate their likelihoods."""
        prior, rng, total, thinning = self._problem.intrinsic, self._rng, 0, self.thinning
        batches: list[Points] = []
        while (missing := count - sum(map(len, batches))) > 0:
            size = round(max(missing, count // 20) / (thinning.share if thinning else 1))
            points, total = self._propose(size), total + size
            if thinning:
                points = points[rng.uniform(size=len(points)) < thinning(points, self._unthinned(points))]
            batches.append(points)
        points = rng.permutation(np.vstack(batches))
        integral = Integral._make(self._workers.map(integrate, points, rng, self.extrinsic))
        return Draws(points, integral, total, np.log(prior.density(points)) + integral.log_likelihood)

    def density(self, points: Points) -> Vector:
        """Return the density of a draw. With thinning, its integral is the chance that one is kept."""
        return _thinned(points, self._unthinned(points), self.thinning)

    def _propose(self, count: int) -> Points:
        """Return those of ``count`` draws from the parts that are inside the prior."""
        first, *counts = self._rng.multinomial(count, self.shares)
        drawn = [self._problem.intrinsic.draw(first, self._rng)]
        for ridge in dict.fromkeys(part.ridge for part in self.parts):
            own = [
                part.mixture.draw(n, self._rng)
                for part, n in zip(self.parts, counts, strict=True)
                if n and part.ridge is ridge
            ]
            drawn += [ridge.bend(np.vstack(own))] if own else []
        return self._problem.inside(np.vstack(drawn))

    def _unthinned(self, points: Points) -> Vector:
        (used,) = np.nonzero(self.shares[1:])
        others = self._columns(points, [self.parts[n] for n in used]) @ self.shares[1:][used]
        return self.shares[0] * self._problem.intrinsic.density(points) + others

    def keep(self, draws: Draws) -> None:
        """Add draws from the present proposal to those that it adapts to."""
        columns = self._columns(draws.points)
        self._history.append((draws.total, self.shares, self.thinning))
        by_round = [
            total * _thinned(draws.points, columns[:, : len(shares)] @ shares, thinning)
            for total, shares, thinning in self._history
        ]
        self.efficiency = effective_number(draws.target - np.log(by_round[-1])) / len(columns)
        self.unserved = float(np.isnan(draws.integral.score).mean())
        added = draws.total * _thinned(self._kept.points, self._densities @ self.shares, self.thinning)
        self._drawn = np.r_[self._drawn + added, sum(by_round)]
        self._kept, self._densities = self._kept + draws, np.vstack([self._densities, columns])

    def adapt(self, effort: float, wanted: int) -> None:
        """Improve the proposal until it is good, or until more rounds would cost more than they save."""
        self._rounds_of_fits(round(effort * _MOST_ROUNDS), effort)
        logs = self._logs()
        self._extend(logs, self._fitted(self._tempered(logs), 0.5))

    def _rounds_of_fits(self, most: int, effort: float) -> None:
        before = 0.0
        for number in range(most):
            logs = self._logs()
            settled = effective_number(logs) > effort * _SETTLED and self.efficiency > _EFFICIENT
            if number and (settled or min(before, self.efficiency) > _EXCELLENT):
                break
            self._rounds, before = self._rounds + 1, self.efficiency
            tempered = self._tempered(logs)
            if self._rounds % 4 == 2:
                self._retrain(logs, tempered)
            kernels = self._kernels_on_heaviest(logs)
            self._extend(
                tempered, [*self._fitted(tempered, 0.4), *((one, 0.15 / _KERNELS) for one in kernels)]
            )
            self.keep(self.draw(ROUND))

    def _tempered(self, logs: Vector) -> Vector:
        return logs * tempering(logs, _FITTED)

    def _logs(self) -> Vector:
        return self._kept.target - np.log(self._drawn)

    def _columns(
        self, points: Points, parts: Sequence[Part] | None = None
    ) -> Float[np.ndarray, "point part"]:
        """Return the densities of these parts, or of the prior and all parts."""
        wanted = self.parts if parts is None else parts
        straight = {ridge: ridge.straighten(points) for ridge in {part.ridge for part in wanted}}
        columns = [mixture.density(straight[ridge]) for ridge, mixture in wanted]
        return np.transpose([self._problem.intrinsic.density(points), *columns] if parts is None else columns)

    def _add(self, parts: Sequence[Part]) -> None:
        self.parts = [*self.parts, *parts]
        self._densities = np.hstack([self._densities, self._columns(self._kept.points, parts)])

    def _extend(self, logs: Vector, new: list[tuple[Part, float]]) -> None:
        """Add parts, each with a reserved share. The rest goes where it makes the weights' variance least."""
        parts, least = zip(*new, strict=True)
        reserved = np.r_[_FROM_PRIOR, np.zeros(len(self.parts)), least]
        self._add(parts)
        weights = normalised(logs)
        rows = weights > 1e-3 / len(weights)
        densities = self._densities[rows]
        squares = weights[rows] ** 2 * self._drawn[rows]
        free = np.full(len(reserved), (1 - reserved.sum()) / len(reserved))
        for _ in range(40):
            free *= np.sqrt((squares / (densities @ (reserved + free)) ** 2) @ densities)
            free *= (1 - reserved.sum()) / free.sum()
        self.shares = reserved + free

    def _fitted(self, logs: Vector, share: float) -> list[tuple[Part, float]]:
        """Return a fit, a wider copy, and one for each fainter mode of the sky, beside the first's ridge."""
        count = int(min(1.5 * effective_number(logs), 3000))
        points = self._kept.points[np.unique(resample(logs, max(count, 100), self._rng))]
        fit = Mixture.fit(self._ridge.straighten(points), self._unit, 0.15, self._rng)
        modes = self._ridge.straighten(self._sky.modes.points)
        copies = [replace(fit, means=fit.means + mode - modes[0]) for mode in modes[1:]]
        # Along the ridge a posterior is flat out to the prior's corners, which the fit itself seldom reaches.
        stretch = np.full(points.shape[1], _STRETCH)
        stretch[[shear.parameter for shear in self._ridge.shears]] = 1.0
        laws = [replace(fit, roots=stretch[:, None] * fit.roots), fit, *copies]
        shares = share * np.r_[_STRETCHED, (1 - _STRETCHED) * normalised(-self._sky.modes.losses / 3)]
        return [(Part(self._ridge, one), own) for one, own in zip(laws, shares, strict=True)]

    def _kernels(self, points: Points, scores: Vector) -> list[Part]:
        """Return the Fisher matrix's law at each point, no wider than the prior."""
        found = self._metrics(points)
        precisions = np.maximum(scores, FAINTEST)[:, None, None] * found + self._sky.bound
        straight, precisions = self._ridge.straighten(points), self._ridge.transform(points, precisions)
        return [
            Part(self._ridge, Mixture(np.ones(1), mean[None], square_root(precision)[None]))
            for mean, precision in zip(straight, precisions, strict=True)
        ]

    def _kernels_on_heaviest(self, logs: Vector) -> list[Part]:
        """Add kernels one by one, each where the weight would be largest after those before it."""
        rows = np.argsort(logs)[-300:]
        kept, kernels = self._kept, []
        points, density = kept.points[rows], self._drawn[rows]
        for _ in range(_KERNELS):
            best = rows[np.argmax(kept.target[rows] - np.log(density))]
            kernels += self._kernels(kept.points[[best]], kept.integral.score[[best]])
            density = density + ROUND / _KERNELS * self._columns(points, kernels[-1:])[:, 0]
        return kernels

    def _metrics(self, points: Points) -> Matrices:
        return metrics_at(points, self.found.steps, self._workers, self._rng)[:, 0]

    def _fit_ridge(self, points: Points) -> None:
        points = points[:_RIDGE_POINTS]
        precisions = self._score * self._metrics(points)
        self._ridge = Ridge.fit(points, precisions)
        self._unit = square_root(self._ridge.transform(points, precisions + self._sky.bound).mean(0))

    def _retrain(self, logs: Vector, tempered: Vector) -> None:
        points, rng = self._kept.points, self._rng
        # No draw follows the ridge far past where it was measured, so measure it in the tails too.
        typical = points[rng.permutation(np.unique(resample(tempered, 4 * _RIDGE_POINTS, rng)))]
        tails = self._problem.inside(self._ridge.bend(widened(self._ridge.straighten(typical))))
        self._fit_ridge(np.vstack([tails[: _RIDGE_POINTS // 2], typical]))
        best = int(self._kept.target.argmax())
        self._sky.retrain(self._ridge, points, self._kept.integral.point, logs, best, typical)


def _thinned(points: Points, density: Vector, thinning: Thinning | None) -> Vector:
    return density * thinning(points, density) if thinning else density
