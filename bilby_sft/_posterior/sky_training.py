"""The sky's modes, and the proposal on sky and time that is trained for them as the intrinsic one adapts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .arrivals import Sites
from .extrinsic import Proposal, train
from .mixture import Mixture, Points
from .network import directions
from .problem import DEC, RA, Extrinsics, Problem
from .ridge import Ridge
from .search import LOUD, Found
from .series import Basis
from .sky_modes import Modes, sky_modes
from .space_modes import space_modes
from .space_proposal import train_by_mode
from .weights import Vector, normalised, resample
from .workers import Workers

FAINTEST = 25.0  # no proposal is wider than the peak of a signal with this score
_TRAINING_WAVEFORMS = 32
_WIDER = 3.0  # some of those waveforms lie this many times as far from the posterior's mean
_MODE_WAVEFORMS = 10  # the least that train each mode of the sky
_NEAR_BEST = 6.0  # the search's peaks within this score of its best train the first proposal
_FAINT_MODE = 18.0  # a mode of the sky whose score is this far below the best adds nothing


def sky_training(problem: Problem, found: Found, workers: Workers, rng: np.random.Generator) -> SkyTraining:
    in_space = problem.network.in_space and found.scores[0] > LOUD
    return (_InSpace if in_space else SkyTraining)(problem, found, workers, rng)


class SkyTraining:
    """One mixture for all modes, which are found again as the best waveform changes."""

    modes: Modes
    proposal: Proposal

    def __init__(self, problem: Problem, found: Found, workers: Workers, rng: np.random.Generator) -> None:
        self._problem, self._found, self._workers, self._rng = problem, found, workers, rng
        self._has_modes = problem.network.moving and found.scores[0] > LOUD
        self.bound = np.eye(problem.intrinsic.size)  # the precision that ends the ridge, as the prior does
        self._begin(self._untrained(found.points[0]))

    def settle(self, ridge: Ridge, about_modes: Mixture) -> None:
        """Finish the first proposal, given a law of the modes' points in the ridge's coordinates."""

    def retrain(
        self, ridge: Ridge, points: Points, skies: Extrinsics, logs: Vector, best: int, broad: Points
    ) -> None:
        """Train on the draws so far, which have these weights. ``broad`` is a tempered sample of them."""
        self._find_modes(points[[best]], self.proposal)
        rows = resample(logs, _TRAINING_WAVEFORMS, self._rng)
        if not self._has_modes:
            return self._train([points[rows]], self.proposal)
        modes = ridge.straighten(self.modes.points)
        owners = (directions(skies[rows, RA], skies[rows, DEC]) @ self.modes.directions.T).argmax(axis=1)
        offsets, groups = ridge.straighten(points[rows]) - modes[owners], []
        for n, mode in enumerate(modes):
            # A mode with few draws of its own borrows others', since the ridges run side by side.
            own = offsets[np.argsort(self._rng.uniform(size=len(rows)) + (owners != n))]
            own = own[: max((owners == n).sum(), _MODE_WAVEFORMS)]
            # The best sky moves with the waveform, so a tail is seen only if it is trained for.
            group = ridge.bend(mode + np.vstack([own, widened(own)[::2]]))
            groups.append(np.vstack([self.modes.points[n], self._problem.inside(group)]))
        return self._train(groups, self.proposal, np.bincount(owners, minlength=len(modes)) / len(rows))

    def _begin(self, untrained: Proposal) -> None:
        peaks, scores = self._found.points, self._found.scores
        self._find_modes(peaks[:1], untrained)
        modes, others = self.modes.points, peaks[1:][scores[1:] > scores[0] - _NEAR_BEST]
        self._train([np.vstack([modes[:1], others]), *modes[1:, None]], untrained)

    def _untrained(self, point: Vector) -> Proposal:
        problem, found, score = self._problem, self._found, max(self._found.scores[0], FAINTEST)
        (best,) = problem.waveforms(point[None])
        assert best is not None
        self._workers.count(1)
        untrained = Proposal(
            Basis.of(problem, best, score**0.5, found.examples), Sites.of(problem, found.loudness)
        )
        if problem.calibration:
            power = np.abs(best.power) * (score / np.abs(best.power).sum())
            untrained = replace(untrained, softening=problem.calibration.softening(power))
        return untrained

    def _find_modes(self, near: Points, proposal: Proposal) -> None:
        self.modes = Modes(near, np.zeros(1), np.zeros((1, 3)))
        if self._has_modes:
            found, untrained = self._found._replace(points=near), Proposal(proposal.basis, proposal.sites)
            modes = sky_modes(self._problem, found, untrained, self._workers, self._rng)
            self.modes = Modes._make(column[modes.losses < _FAINT_MODE] for column in modes)

    def _train(self, groups: list[Points], proposal: Proposal, seen: Vector | float = 0.0) -> None:
        """``seen`` is each mode's share of the posterior so far. A faint one needs more than that."""
        shares = normalised(-self.modes.losses / 6) + seen
        self.proposal = train(self._problem, groups, shares / shares.sum(), self._rng, proposal)
        self._workers.count(sum(map(len, groups)))


class _InSpace(SkyTraining):
    """For a loud signal in space. Its modes climb to their peaks once, and each has laws of its own."""

    def settle(self, ridge: Ridge, about_modes: Mixture) -> None:
        near = self._problem.inside(ridge.bend(about_modes.draw(_TRAINING_WAVEFORMS, self._rng)))
        # The whole signal's peak can be far from the search's, so the basis is made again.
        self._train_by_mode(near, self._untrained(self.modes.points[0]))

    def retrain(
        self, ridge: Ridge, points: Points, skies: Extrinsics, logs: Vector, best: int, broad: Points
    ) -> None:
        near = [points[resample(logs, _TRAINING_WAVEFORMS, self._rng)], broad[: _TRAINING_WAVEFORMS // 2]]
        self._train_by_mode(np.vstack(near), self.proposal)

    def _begin(self, untrained: Proposal) -> None:
        bare = Proposal(untrained.basis, untrained.sites)
        self._peaks = space_modes(self._problem, self._found, bare, _FAINT_MODE, self._workers, self._rng)
        self.modes, self.bound = self._peaks.modes, self._peaks.bound

    def _train_by_mode(self, points: Points, proposal: Proposal) -> None:
        self.proposal = train_by_mode(self._problem, self._peaks, points, self._rng, proposal)
        self._workers.count(len(points) + len(self.modes.points))


def widened(points: Points) -> Points:
    return points + (_WIDER - 1) * (points - points.mean(0))
