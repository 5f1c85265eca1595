"""Adaptive importance sampling in many dimensions, as with precession, guided by a prediction of lnL.

Each round fits a `Surrogate` to all waveforms so far. The mixture is then fitted to many draws that it
weights, and its own draws are thinned by it.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from .intrinsic import ROUND, Part, Start
from .mixture import Mixture, Points
from .problem import IntrinsicPrior
from .ridge import Ridge
from .surrogate import Surrogate, Thinning
from .weights import Vector, effective_number, resample, tempering

_FIRST_ROUNDS = 2  # without a surrogate
_MOST_ROUNDS, _ROUND = 6, 2 * ROUND
# Adapting ends at this effective number of all draws so far, once a round has reached this efficiency. Both
# are for so many wanted samples or more. For fewer, further rounds would cost more than they save.
_SETTLED, _EFFICIENT, _WANTED = 1200, 0.3, 4000
_TRIALS, _FITTED = 40_000, 2000  # draws that the surrogate weights, and the effective number for a fit
_FLATTENING = 0.75  # the fit is to this power of the predicted likelihood, so that it reaches the tails
_WIDER, _WIDE_SHARE = 1.4, 0.15  # a second copy of the fit, and its least share
_OLD_SHARE = 0.15  # that of the parts which were fitted to real waveforms, and of the prior


class LearningStart(Start):
    most_draws = 40

    def adapt(self, effort: float, wanted: int) -> None:
        need = min(max(wanted / _WANTED, 0.25) * effort, 1.0)
        if self.thinning is None:
            self._rounds_of_fits(_FIRST_ROUNDS, effort)
        for number in range(round(effort * _MOST_ROUNDS)):
            logs = self._logs()
            if (
                number
                and effective_number(logs) > need * effort * _SETTLED
                and self.efficiency > need * _EFFICIENT
            ):
                break
            if number % 3 == 1:
                self._retrain(logs, self._tempered(logs))
            self._learn()
            self.keep(self.draw(_ROUND))
        self._learn()

    def _learn(self) -> None:
        prior, kept, logs, rng = self._problem.intrinsic, self._kept, self._logs(), self._rng
        features = functools.partial(_features, prior, self._ridge)
        surrogate = Surrogate(features, kept.points, kept.integral.log_likelihood, rng)
        target = functools.partial(_target, prior, surrogate)

        # These keep a way to peaks that the surrogate has missed.
        known = [
            *self._fitted(self._tempered(logs), 0.5),
            *((one, 0.05) for one in self._kernels_on_heaviest(logs)),
        ]
        parts, shares = zip(*known, strict=True)
        safe = np.r_[0.1, np.zeros(len(self.parts)), 0.9 * np.divide(shares, sum(shares))]
        self._add(parts)
        self.shares = 0.3 * safe + 0.7 * np.pad(self.shares, (0, len(parts)))
        for _ in range(2):
            points = self._propose(_TRIALS)
            flattened = np.log(prior.density(points) / self._unthinned(points)) + _FLATTENING * surrogate(
                points
            )
            flattened *= tempering(flattened, _FITTED / 2)
            chosen = self._ridge.straighten(points[np.unique(resample(flattened, 2 * _FITTED, rng))])
            fit = Mixture.fit(chosen, self._unit, 0.15, rng)
            self._add([Part(self._ridge, one) for one in (fit, replace(fit, roots=_WIDER * fit.roots))])
            safe = np.pad(safe, (0, 2))
            self.shares = _OLD_SHARE * safe
            self.shares[-2:] = 1 - _OLD_SHARE - _WIDE_SHARE, _WIDE_SHARE
        points = self._propose(_TRIALS)
        self.thinning = Thinning.of(target, target(points) - np.log(self._unthinned(points)), _TRIALS)


def _features(prior: IntrinsicPrior, ridge: Ridge, points: Points) -> np.ndarray:
    angles, sheared = prior.angles(points), [shear.parameter for shear in ridge.shears]
    return np.hstack([points, ridge.straighten(points)[:, sheared], np.cos(angles), np.sin(angles)])


def _target(prior: IntrinsicPrior, surrogate: Surrogate, points: Points) -> Vector:
    return np.log(prior.density(points)) + surrogate(points)
