"""The thin, curved ridge on which a long signal's posterior lies, and coordinates that straighten it.

Near a peak, lnL falls by ρ² δᵀ g δ / 2 for a step δ in the intrinsic parameters. The metric g comes from the
waveforms alone. It gives the slope of the best value of one parameter against the others, and a polynomial
with those slopes is subtracted from that parameter. Such a shear has a Jacobian of one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .mixture import Points
from .problem import Problem

Matrices = Float[np.ndarray, "point parameter parameter"]

# A finite difference changes the phase by about this many rad, with a step within these limits.
_PHASE_STEP, _STEPS = 0.01, (1e-8, 1e-3)
_MOST_SHEARS = 3
_THIN = 16.0  # a direction is sheared if the points' variance along it is this many times the ridge's
_FURTHEST = 6.0  # standard deviations of the points, beyond which a polynomial is held constant


def metrics(
    problem: Problem, points: Points, seed: int, steps: np.ndarray, bands: Float[np.ndarray, "band bin"]
) -> tuple[Float[np.ndarray, "point band parameter parameter"]]:
    """Return g, with time, phase and amplitude free. It is NaN where a waveform is missing.

    Each of ``bands`` multiplies the waveform's amplitude, and gives a metric of its own.
    """
    frequencies, size = problem.unprojector.frequencies, points.shape[1]
    result = np.full((len(points), len(bands), size, size), np.nan)
    for matrices, found in zip(result, phase_slopes(problem, points, steps), strict=True):
        if found is None:
            continue
        weights, turns = found
        weights = weights * bands**2
        weights /= weights.sum(axis=1, keepdims=True) + 1e-300
        columns = np.column_stack([np.ones(len(turns)), frequencies, turns]) * np.sqrt(weights)[..., None]
        rest = np.asarray(np.linalg.qr(columns, mode="r"))[:, 2:, 2:]
        matrices[:] = rest.swapaxes(1, 2) @ rest
    return (result,)


def phase_slopes(
    problem: Problem, points: Points, steps: np.ndarray
) -> Iterator[tuple[Float[np.ndarray, "bin"], Float[np.ndarray, "bin parameter"]] | None]:
    """Yield each point's power and the derivatives of its phase, or None where a waveform is missing."""
    size = points.shape[1]

    def inside(moves: np.ndarray) -> np.ndarray:
        moved = points[:, None] + moves[..., None] * np.eye(size)
        return problem.intrinsic.density(moved.reshape(-1, size)).reshape(-1, size) > 0

    moves = np.where(inside(steps), steps, -steps)
    for point, signed, whole in zip(points, moves, map(all, inside(moves)), strict=True):
        stencil = np.vstack([point, point + np.diag(signed)])
        made = [one for one in problem.waveforms(stencil) if one] if whole else []
        if len(made) <= size or not made[0].power.any():
            yield None
            continue
        weights = np.abs(made[0].power).sum(0)
        turns = np.angle(np.array([one.strain for one in made[1:]]) * made[0].strain.conj()).T / signed
        # The phase means nothing where the signal has ended.
        yield weights * (weights > 1e-9 * weights.max()), turns


def difference_steps(metric: np.ndarray | None, size: int) -> np.ndarray:
    """Return steps for `metrics` that suit a rough metric, or the shortest if there is none yet."""
    if metric is None:
        return np.full(size, 10 * _STEPS[0])
    return np.clip(_PHASE_STEP / np.sqrt(np.diag(metric) + 1e-30), *_STEPS)


def square_root(precision: np.ndarray) -> np.ndarray:
    """Return a matrix whose columns are one standard deviation long, along the principal axes."""
    scales = np.sqrt(np.diag(precision))
    values, vectors = np.linalg.eigh(precision / np.outer(scales, scales))
    return vectors / np.sqrt(np.maximum(values, 1e-15)) / scales[:, None]


@dataclass(frozen=True)
class _Shear:
    parameter: int
    others: list[int]
    centre: np.ndarray
    scale: np.ndarray
    powers: Int[np.ndarray, "term other"]
    coefficients: Float[np.ndarray, "term"]

    def __call__(self, points: Points) -> Float[np.ndarray, "point"]:
        return self.coefficients @ self._terms(points, self.powers)

    def slopes(self, points: Points) -> Float[np.ndarray, "point other"]:
        return (self.coefficients @ self.term_slopes(points)).T

    def term_slopes(self, points: Points) -> Float[np.ndarray, "other term point"]:
        moving = np.abs(points[:, self.others] - self.centre) < _FURTHEST * self.scale
        return np.array(
            [
                self._terms(points, np.maximum(self.powers - axis, 0)) * np.outer(powers, inside / scale)
                for axis, powers, scale, inside in zip(
                    np.eye(len(self.others), dtype=int), self.powers.T, self.scale, moving.T, strict=True
                )
            ]
        )

    def _terms(self, points: Points, powers: np.ndarray) -> Float[np.ndarray, "term point"]:
        scaled = np.clip((points[:, self.others] - self.centre) / self.scale, -_FURTHEST, _FURTHEST)
        tables = (np.vander(column, self.powers.max() + 1, increasing=True).T.copy() for column in scaled.T)
        return math.prod(table[column] for table, column in zip(tables, powers.T, strict=True))  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Ridge:
    """Shears, each of one parameter by those that no earlier one has moved."""

    shears: tuple[_Shear, ...] = ()

    @classmethod
    def fit(cls, points: Points, precisions: Matrices) -> Ridge:
        """Straighten the ridge where these points are. ``precisions`` are ρ² g there."""
        left, variances = list(range(points.shape[1])), points.var(0) + 1e-30
        shears: list[_Shear] = []
        while len(left) > 1 and len(shears) < _MOST_SHEARS:
            thin = [n for n in left if np.median(precisions[:, n, n]) * variances[n] > _THIN]
            if not thin:
                break
            fits = [_fit_shear(points, precisions, n, [m for m in left if m != n]) for n in thin]
            shear = min(fits, key=lambda fit: fit[0])[1]
            shears.append(shear)
            left, column = shear.others, precisions[:, :, shear.parameter]
            # What is left once that parameter takes its best value: the Schur complement.
            share = column / np.maximum(column[:, shear.parameter, None], 1e-30)
            precisions = precisions - column[:, :, None] * share[:, None]
        return cls(tuple(shears))

    def straighten(self, points: Points) -> Points:
        points = points.copy()
        for shear in self.shears:
            points[:, shear.parameter] -= shear(points)
        return points

    def bend(self, points: Points) -> Points:
        """Undo `straighten`."""
        points = points.copy()
        for shear in reversed(self.shears):
            points[:, shear.parameter] += shear(points)
        return points

    def transform(self, points: Points, precisions: Matrices) -> Matrices:
        """Return precision matrices in the straightened coordinates."""
        jacobians = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
        for shear in self.shears:
            jacobians[:, shear.parameter, shear.others] = -shear.slopes(points)
        inverses = np.linalg.inv(jacobians)
        return inverses.swapaxes(1, 2) @ precisions @ inverses


def _fit_shear(
    points: Points, precisions: Matrices, parameter: int, others: list[int]
) -> tuple[float, _Shear]:
    """Return the squared misfit, in units of the ridge's width, and the shear."""
    # The highest degree, up to four, that leaves two slopes for each coefficient.
    degree = max(
        n for n in range(1, 5) if n == 1 or 2 * math.comb(len(others) + n, n) <= len(points) * len(others)
    )
    powers = np.array(
        [p for p in itertools.product(range(degree + 1), repeat=len(others)) if 0 < sum(p) <= degree]
    )
    centre, scale = points[:, others].mean(0), points[:, others].std(0) + 1e-12
    shear = _Shear(parameter, others, centre, scale, powers, np.zeros(len(powers)))
    stiffness = np.maximum(precisions[:, parameter, parameter], 1e-30)
    weights = np.outer(scale, np.sqrt(stiffness))
    design = (shear.term_slopes(points).swapaxes(1, 2) * weights[..., None]).reshape(-1, len(powers))
    wanted = (-precisions[:, parameter, others].T / stiffness * weights).ravel()
    shear.coefficients[:] = np.linalg.lstsq(design, wanted, rcond=1e-5)[0]
    return float(((design @ shear.coefficients - wanted) ** 2).sum() / len(points)), shear
