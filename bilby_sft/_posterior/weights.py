"""Importance weights, given as logarithms: their effective number, their tail, and draws from them."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import brentq
from scipy.stats import genpareto

Vector = Float[np.ndarray, "point"]


def normalised(logs: Vector) -> Vector:
    """Return weights that sum to one."""
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def effective_number(logs: Vector) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw²."""
    return float(1 / (normalised(logs) ** 2).sum()) if np.isfinite(logs).any() else 0.0


def tempering(logs: Vector, wanted: float) -> float:
    """Return the largest power, up to one, at which the weights have this effective number."""
    logs = logs[np.isfinite(logs)]
    wanted = min(wanted, len(logs) / 2)
    if effective_number(logs) >= wanted:
        return 1.0
    return math.exp(brentq(lambda x: effective_number(math.exp(x) * logs) - wanted, -40, 0, xtol=0.02))


def resample(logs: Vector, count: int, rng: np.random.Generator) -> Int[np.ndarray, "count"]:
    """Return rising indices by systematic resampling, which repeats as few as it can."""
    cumulative = np.cumsum(normalised(logs))
    return cumulative.searchsorted((np.arange(count) + rng.uniform()) / count * cumulative[-1])


def pick(
    logs: Float[np.ndarray, "row point"], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Return an index of ``count`` independent draws from each row, in proportion to its weights."""
    below = np.exp(logs - np.maximum(logs.max(axis=1, keepdims=True), -1e300)).cumsum(axis=1)
    levels = rng.uniform(size=(len(logs), count)) * below[:, -1:]
    return np.arange(len(logs))[:, None], (below[:, None] < levels[..., None]).sum(axis=2)


def pareto_shape(logs: Vector) -> float:
    """Return the shape k of the weights' tail. Above 0.7 their mean is unreliable (arXiv:1507.02646)."""
    weights = np.sort(normalised(logs[np.isfinite(logs)]))
    count = int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    excess = weights[-count:] - weights[-count - 1]
    if not excess[count // 2] > 0:
        return math.inf
    return float(genpareto.fit(excess / excess[count // 2], floc=0)[0])


def largest_gap(first: Vector, first_logs: Vector, second: Vector, second_logs: Vector) -> float:
    """Return the Kolmogorov–Smirnov distance between two weighted samples of one parameter."""
    order = np.argsort(np.r_[first, second])
    steps = np.r_[normalised(first_logs), -normalised(second_logs)]
    return float(np.abs(np.cumsum(steps[order])).max())
