"""Finding the signal from the priors alone: a random bank of templates, and a climb from its best.

The statistic is the squared SNR of the loudest coincidence between the sites. The search only tells the
sampler where to look. It is complete if the bank had room for a template in every cell of the metric.

A long signal has too many cells. Its bank leaves out the low frequencies, where most of its cycles are, and
the climb takes them in step by step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import CannotSample
from .._evaluator.unprojected import Unprojected
from .arrivals import Arrivals, Sites
from .mixture import Points
from .problem import Problem
from .ridge import Matrices, difference_steps, metrics, square_root
from .series import Basis, Series
from .weights import Vector
from .workers import Workers

_QUIET = 3.0  # the search's time series are as exact as a posterior at this SNR needs
_METRIC_POINTS = 16  # at which the size of the bank is judged
# The side of a cell, in rad of rms phase. A signal in its corner keeps about 80 % of its ρ² on each axis.
_CELL = 0.9
_BANKS, _PER_CELL = (1000, 7000, 50_000), 2  # the most templates in each try, and how many a cell wants
# Each band starts this much higher than the one before, and the last keeps this share of the squared SNR.
_CUT_STEP, _LEAST_SHARE = 1.5, 0.25
_WHOLE = np.ones((1, 1))
# A score above this is a signal and not noise, so the bank may end once it has `_ENOUGH` templates.
LOUD, _ENOUGH = 110.0, 2000
_CLIMBERS, _TRIALS, _MOST_STEPS = 6, 32, 40
_NEAR, _FAIR_GAIN = 0.25, 0.02  # rad of rms phase, and a share
_CANDIDATES = 24
_BATCH = 32


class Found(NamedTuple):
    points: Points  # distinct peaks, the loudest first
    scores: Vector
    loudness: np.ndarray  # each site's squared SNR at the first
    steps: np.ndarray  # for finite differences
    coverage: float  # templates for each cell
    examples: list[Unprojected]  # from the prior


def scores(
    problem: Problem, points: Points, seed: int, basis: Basis, sites: Sites
) -> tuple[Vector, np.ndarray]:
    """Return each point's statistic, which is zero if it has no waveform, and each site's own."""
    found, by_site = np.zeros(len(points)), np.zeros((len(points), len(sites.order)))
    for start in range(0, len(points), _BATCH):
        waveforms = problem.waveforms(points[start : start + _BATCH])
        made = {start + n: one for n, one in enumerate(waveforms) if one}
        if made:
            arrivals = Arrivals(Series(problem.network, basis, list(made.values())), sites)
            found[list(made)], by_site[list(made)] = arrivals.score, arrivals.snr_squared.max(axis=2).T
    return found, by_site


class Search:
    def __init__(self, problem: Problem, workers: Workers, rng: np.random.Generator) -> None:
        self._problem, self._workers, self._rng = problem, workers, rng
        points = problem.intrinsic.draw(_METRIC_POINTS, rng)
        self._examples = [one for one in problem.waveforms(points) if one and one.power.any()]
        workers.count(len(points))
        if not self._examples:
            raise CannotSample("the SFTs hold none of the templates that were drawn from the priors")
        typical = self._examples[0]
        self._basis, self._bands = (
            Basis.of(problem, typical, _QUIET, self._examples),
            _bands(problem, typical),
        )
        self._sites = Sites.of(
            problem, np.array([typical.power[site].sum() for site in problem.network.sites])
        )
        self._band, self._steps = 0, difference_steps(None, points.shape[1])
        # A model that integrates its dynamics is noisy, and the first steps measure only that noise.
        for _ in range(1 if problem.form is None else 3):
            self._steps = difference_steps(self._metrics(points[:4]).mean(0), points.shape[1])
        found = metrics_at(points, self._steps, workers, rng, self._bands)
        # A uniform prior with a variance of one is √12 wide.
        sides = np.sqrt(1 + 12 * np.linalg.eigvalsh(found).clip(0) / _CELL**2)
        self._cells = sides.prod(axis=2).mean(axis=0)

    def run(self, effort: float) -> Found:
        """Try the smallest bank first, which finds a loud signal. ``effort`` multiplies the banks' sizes."""
        found: list[Found] = []
        for most in _BANKS:
            # The widest band that such a bank covers.
            band = min(int((self._cells > effort * most).sum()), len(self._bands) - 1)
            found.append(self._search(band, effort * np.clip(_PER_CELL * self._cells[band], _BANKS[0], most)))
            if found[-1].scores[0] > LOUD or found[-1].coverage >= effort * _PER_CELL:
                break
        return max(found, key=lambda one: one.scores[0])._replace(coverage=found[-1].coverage)

    def _search(self, first: int, size: float) -> Found:
        """Search one band with a bank, and follow its peaks as the band widens."""
        self._band, points, found = first, np.zeros((0, len(self._steps))), np.zeros(0)
        while len(points) < size and not (len(points) >= _ENOUGH and found.max() > LOUD):
            more = self._problem.intrinsic.draw(_BANKS[0] // 2, self._rng)
            points, found = np.vstack([points, more]), np.r_[found, self._scores(more)[0]]
        coverage, best = len(points) / self._cells[0], np.argsort(found)[::-1][: 2 * _CANDIDATES]
        points, values = self._distinct(points[best], found[best])
        for self._band in range(first, -1, -1):
            if self._band < first:
                points, values = self._distinct(points, self._scores(points)[0])
            points[:_CLIMBERS], values[:_CLIMBERS] = self._climb(
                points[:_CLIMBERS], values[:_CLIMBERS], self._band < first
            )
            points, values = self._distinct(points[:_CANDIDATES], values[:_CANDIDATES])
        return Found(points, values, self._scores(points[:1])[1][0], self._steps, coverage, self._examples)

    def _climb(self, points: Points, values: Vector, followed: bool) -> tuple[Points, Vector]:
        """Move each point to the best of some random steps, which shrink while none is better.

        Those far behind the best are left, and at once if they have been ``followed`` from another band.
        """
        size, rng = points.shape[1], self._rng
        lengths = np.full(len(points), 0.8 if followed else 1.5)  # in rad of rms phase
        for number in range(_MOST_STEPS):
            behind = values < values.max() * min(0.2 * number + 0.7 * followed, 0.9)
            # In a narrowed band it is enough to get within reach of the next band's peak.
            moving = (lengths * np.sqrt(values) > 1) & (lengths > _NEAR * bool(self._band))
            (active,) = np.nonzero(moving & ~behind)
            if not len(active):
                break
            tried = lengths[active, None] * np.exp(rng.uniform(-1.2, 1.2, (len(active), _TRIALS)))
            trials = np.empty((*tried.shape, size))
            for row, point, metric, sizes in zip(
                trials, points[active], self._metrics(points[active]), tried, strict=True
            ):
                curvatures, axes = np.linalg.eigh(metric)
                # Along the ridge, steps of many lengths are tried, since a long one leaves it where it bends.
                along = np.exp(rng.uniform(-5, 0, (_TRIALS, 1)))
                widths = (curvatures.clip(0) * 3 / sizes[:, None] ** 2 + 1 / along**2) ** -0.5
                row[:] = point + (rng.standard_normal(row.shape) * widths) @ axes.T
            flat, found = trials.reshape(-1, size), np.zeros(tried.size)
            inside = self._problem.intrinsic.density(flat) > 0
            found[inside] = self._scores(flat[inside])[0]
            for n, row, results, sizes in zip(active, trials, found.reshape(tried.shape), tried, strict=True):
                best = results.argmax()
                # A step of the length l should gain a fair part of ρ² l².
                gained = results[best] > values[n] + max(1, _FAIR_GAIN * values[n] * lengths[n] ** 2)
                lengths[n] = math.sqrt(lengths[n] * sizes[best]) if gained else lengths[n] / 2.5
                if results[best] > values[n]:
                    points[n], values[n] = row[best], results[best]
        return points, values

    def _distinct(self, points: Points, values: Vector) -> tuple[Points, Vector]:
        """Sort by score, and drop each point that is in the cell of a better one."""
        order, kept = np.argsort(-values), [0]
        points, values = points[order], values[order]
        whitening = np.linalg.inv(square_root(self._metrics(points[:1])[0] + 1e-3 * np.eye(points.shape[1])))
        for n in range(1, len(points)):
            if np.linalg.norm((points[kept] - points[n]) @ whitening.T, axis=1).min() > _CELL / 2:
                kept.append(n)
        return points[kept], values[kept]

    def _scores(self, points: Points) -> tuple[np.ndarray, ...]:
        basis = self._basis.above(self._bands[self._band])
        return self._workers.map(scores, points, self._rng, basis, self._sites)

    def _metrics(self, points: Points) -> Matrices:
        return metrics_at(points, self._steps, self._workers, self._rng, self._bands[[self._band]])[:, 0]


def _bands(problem: Problem, typical: Unprojected) -> Float[np.ndarray, "band bin"]:
    """Return factors on the amplitude: ones, and then soft cuts at rising frequencies."""
    frequencies, weights = problem.unprojector.frequencies, np.abs(typical.power).sum(0)
    bands, cut = [np.ones(len(weights))], frequencies.min()
    while True:
        cut *= _CUT_STEP
        band = np.sin(math.pi / 2 * np.clip(np.log(frequencies / cut) / 0.3, 0, 1))
        share = weights @ band**2 / weights.sum()
        if share < _LEAST_SHARE:
            return np.array(bands)
        bands.append(band)


def metrics_at(
    points: Points, steps: np.ndarray, workers: Workers, rng: np.random.Generator, bands: np.ndarray = _WHOLE
) -> Float[np.ndarray, "point band parameter parameter"]:
    """Return the metrics at each point. Where they cannot be had, the others' median stands in."""
    (found,) = workers.map(metrics, points, rng, steps, bands, waveforms=points.shape[1] + 1)
    missing = np.isnan(found).any(axis=(1, 2, 3))
    order = np.argsort(np.trace(found[~missing, 0], axis1=1, axis2=2))
    found[missing] = found[~missing][order[len(order) // 2]] if len(order) else 0.0
    return found
