"""Mixtures of Student's t laws, the proposals of importance sampling. Their heavy tails bound the weights."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "point parameter"]

_FREEDOM = 8.0  # fewer degrees would be safer, and waste more draws
_POINTS_PER_LAW, _MOST_LAWS = 80, 24
_LEAST_LOG = -85.0  # below this a single-precision number is denormal, and slow
_CHUNK = 1024  # points whose distances from all the laws fit in the processor's cache


@dataclass(frozen=True)
class Mixture:
    shares: Float[np.ndarray, "law"]
    means: Float[np.ndarray, "law parameter"]
    roots: Float[np.ndarray, "law parameter parameter"]  # square roots R of the scale matrices R Rᵀ

    @classmethod
    def fit(cls, points: Points, unit: np.ndarray, finest: float, rng: np.random.Generator) -> Mixture:
        """Fit distinct points. Measured by the columns of ``unit``, no law is narrower than ``finest``."""
        from sklearn.mixture import GaussianMixture  # here, because it takes a second to import

        centre, size = points.mean(0), points.shape[1]
        model = GaussianMixture(
            int(np.clip(len(points) // _POINTS_PER_LAW, 1, _MOST_LAWS)),
            reg_covar=finest**2,
            tol=1e-2,
            max_iter=25,
            init_params="k-means++",  # plain k-means starts threads, which a forked worker lacks
            random_state=int(rng.integers(2**31)),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a fit that has not converged only wastes some draws
            model.fit(np.linalg.solve(unit, (points - centre).T).T)
        # The covariance of n points is too small in some direction, by about 2·size / n.
        counts = model.weights_ * len(points)
        covariances = model.covariances_ * (1 + 2 * size / np.maximum(counts, 1))[:, None, None]
        roots = unit @ np.linalg.cholesky(covariances)
        return cls(model.weights_, centre + model.means_ @ unit.T, roots)

    @classmethod
    def joined(cls, parts: Sequence[Mixture], shares: np.ndarray) -> Mixture:
        return cls(
            np.concatenate(
                [part.shares * share for part, share in zip(parts, shares / shares.sum(), strict=True)]
            ),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.roots for part in parts]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        laws = np.cumsum(self.shares)[:-1].searchsorted(rng.uniform(size=count))
        steps = rng.standard_normal((count, self.means.shape[1]))
        steps *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, count))[:, None]
        return self.means[laws] + np.einsum("nij,nj->ni", self.roots.take(laws, axis=0), steps)

    def density(self, points: Points) -> Float[np.ndarray, "point"]:
        whitening, heights = self._constants
        size, density = self.means.shape[1], np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            chunk = points[start : start + _CHUNK] - self.means[0]
            white = (whitening @ np.vstack([chunk.T, np.ones(len(chunk))])).reshape(size, len(heights), -1)
            # Single precision is enough from here on, and its logarithms are several times as quick.
            logs = np.log(np.einsum("iln,iln->ln", white, white).astype(np.float32) + 1)
            shapes = np.exp(np.maximum(-(_FREEDOM + size) / 2 * logs, _LEAST_LOG))
            density[start : start + _CHUNK] = heights @ shapes
        return density

    @functools.cached_property
    def _constants(self) -> tuple[np.ndarray, np.ndarray]:
        """The affine maps that whiten each law, over √ν, and the laws' heights."""
        size, inverses = self.means.shape[1], np.linalg.inv(self.roots) / math.sqrt(_FREEDOM)
        offsets = inverses @ (self.means[0] - self.means)[..., None]
        whitening = np.concatenate([inverses, offsets], axis=2).swapaxes(0, 1).reshape(-1, size + 1)
        norm = math.gamma((_FREEDOM + size) / 2) / math.gamma(_FREEDOM / 2) / math.pi ** (size / 2)
        return whitening, norm * self.shares * np.abs(np.linalg.det(inverses))
