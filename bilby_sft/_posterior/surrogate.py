"""A small neural network that predicts lnL, and the thinning of draws by it, which costs no waveform.

A mixture of t laws follows a precessing posterior poorly. So most of its draws are dropped, by a chance that
the network sets, and the weights allow for that chance. A poor network wastes waveforms, and biases nothing.
Lange (arXiv:2306.16923) bounds a nested sampler with such networks.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .mixture import Points
from .weights import Vector, normalised

_LAYERS, _BATCH, _PENALTY = (64, 64, 32), 128, 3e-3
_SCHEDULE = (
    (6e-3, 0.5),
    (3e-3, 0.2),
    (1.5e-3, 0.15),
    (4e-4, 0.15),
)  # rates of learning, and shares of the steps
_STEPS, _MOST_EPOCHS = 10_000, 200
# The fit is to ln(1 + drop / `_SOFT`), with the drop in lnL cut at `_DEEPEST`. So it cares most near the top.
_SOFT, _DEEPEST = 6.0, 30.0
_NEAR = 12.0  # points within this drop set the features' scales
# Too low a prediction leaves a heavy weight, so a point above the fit counts this many times more.
_CAUTION = 3

_POWER = 0.85  # of the predicted weight, by which a draw is kept. Less than one allows for errors.
_UNCUT = 0.1  # the share of the posterior whose draws are all kept
_BLIND = 0.15  # the share of the draws that are kept whatever the prediction
_LEAST_SHARE = 0.02  # of all draws that is kept. Below this, drawing would cost as much as the waveforms.


class Surrogate:
    def __init__(
        self,
        features: Callable[[Points], np.ndarray],
        points: Points,
        log_likelihoods: Vector,
        rng: np.random.Generator,
    ) -> None:
        from sklearn.neural_network import MLPRegressor  # here, because it takes a second to import

        served = np.isfinite(log_likelihoods)
        inputs, values = features(points[served]), log_likelihoods[served]
        self._features, self._top = features, values.max() + 1
        near = inputs[values >= min(self._top - _NEAR, np.quantile(values, 0.8))]
        self._centre, self._scale = near.mean(0), near.std(0) + 1e-12
        inputs = self._scaled(inputs)
        targets = (1 - np.log1p(np.minimum(self._top - values, _DEEPEST) / _SOFT)).astype(np.float32)
        self._model = MLPRegressor(
            hidden_layer_sizes=_LAYERS,
            activation="tanh",
            alpha=_PENALTY,
            batch_size=_BATCH,
            warm_start=True,
            n_iter_no_change=_STEPS,
            random_state=int(rng.integers(2**31)),
        )
        rows = np.arange(len(targets))
        for rate, share in _SCHEDULE:
            epochs = max(round(share * min(_STEPS * _BATCH / len(rows), _MOST_EPOCHS)), 1)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # it never converges, and need not
                self._model.set_params(learning_rate_init=rate, max_iter=epochs).fit(
                    inputs[rows], targets[rows]
                )
            rows = np.repeat(np.arange(len(targets)), 1 + _CAUTION * (targets > self._model.predict(inputs)))

    def __call__(self, points: Points) -> Vector:
        """Return lnL, which is never much above the best that was seen."""
        if not len(points):
            return np.zeros(0)
        outputs = self._model.predict(self._scaled(self._features(points))).astype(float)
        return self._top - _SOFT * np.expm1(np.maximum(1 - outputs, 0))

    def _scaled(self, inputs: np.ndarray) -> np.ndarray:
        return (4 * np.arcsinh((inputs - self._centre) / self._scale / 4)).astype(np.float32)


@dataclass(frozen=True)
class Thinning:
    target: Callable[[Points], Vector]  # predicts ln of the prior's density times the likelihood
    threshold: float  # ln of the weight above which every draw is kept
    floor: float  # the least chance
    share: float  # of the draws that is kept

    @classmethod
    def of(cls, target: Callable[[Points], Vector], logs: Vector, total: int) -> Thinning:
        """``logs`` are the predicted weights of those among ``total`` draws that are inside the prior."""
        logs = np.sort(logs)
        threshold = logs[np.cumsum(normalised(logs)).searchsorted(1 - _UNCUT)]
        while (kept := _chances(logs, threshold).sum()) < _LEAST_SHARE * len(logs):
            threshold -= 0.2
        floor = _BLIND * kept / len(logs)
        return cls(target, threshold, floor, (floor * len(logs) + (1 - floor) * kept) / total)

    def __call__(self, points: Points, density: Vector) -> Vector:
        """Return the chance that each draw is kept. ``density`` is that of the law that they came from."""
        return self.floor + (1 - self.floor) * _chances(self.target(points) - np.log(density), self.threshold)


def _chances(logs: Vector, threshold: float) -> Vector:
    return np.exp(_POWER * np.minimum(logs - threshold, 0))
