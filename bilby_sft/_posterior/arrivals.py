"""When a signal arrives at each site, judged from a waveform's own time series.

This gives the search its statistic, and gives the integral over extrinsic parameters a proposal that needs
no training. The idea is that of Roulet et al. (arXiv:2404.02435).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .network import directions
from .problem import DEC, RA, TIME, Problem
from .series import Series
from .weights import Vector

_PRIOR_DRAWS = 4096  # from which the ranges of arrival times are taken
# A time is proposed with the weight exp(β ρ² / 2). Such a β keeps peaks wider than the posterior's, and
# falls for a loud signal so that βρ² stays under the second number.
_BETA, _SHARPEST = 0.7, 25.0
_FLAT_SHARE = 0.1  # of the times, which is drawn with no regard to the data


@dataclass(frozen=True)
class Sites:
    """The sites, the loudest first, and the arrival times that the prior allows."""

    order: list[int]
    position: Float[np.ndarray, "3"]  # of the first, in light seconds
    axes: Float[np.ndarray, "3 3"]  # rows; the last points from the second site to the first
    baseline: float  # between those two, s. It is zero for one site.
    span: tuple[float, float]  # of the time at the first, s
    lags: list[tuple[float, float]]  # of each other site behind the first, s

    @classmethod
    def of(cls, problem: Problem, loudness: Float[np.ndarray, "site"]) -> Sites:
        order, network = np.argsort(-loudness).tolist(), problem.network
        positions = np.array([network.positions[network.sites[n]].mean(0) for n in order])
        pole = positions[0] - positions[1] if len(order) > 1 else positions[0] + [0, 0, 1e-9]
        axes = np.vstack([scipy.linalg.null_space(pole[None]).T, pole / np.linalg.norm(pole)])
        points = problem.extrinsic.draw(_PRIOR_DRAWS, np.random.default_rng(0))
        first, *others = points[:, TIME] - positions @ directions(points[:, RA], points[:, DEC]).T
        lags = [(float((other - first).min()), float((other - first).max())) for other in others]
        baseline = float(np.linalg.norm(pole)) if others else 0.0
        return cls(order, positions[0], axes, baseline, (first.min(), first.max()), lags)


class Arrivals:
    """Arrays of times have one row for each waveform, and are in s from the middle of the time prior."""

    def __init__(self, series: Series, sites: Sites) -> None:
        self._sites, self._rate, self._times = sites, series.basis.rate, series.basis.times
        self.snr_squared = series.snr_squared()
        first, *others = self._ordered = self.snr_squared[sites.order]
        step, (earliest, latest) = 1 / self._rate, sites.span
        self._allowed = (self._times > earliest - step) & (self._times < latest + step)
        total = first + sum(map(self._over_lags, [maximum_filter1d] * len(others), others, sites.lags))
        best = np.argmax(total * self._allowed, axis=1).clip(1, len(self._times) - 2)
        rows = np.arange(len(best))
        before, middle, after = (first[rows, best + n] for n in (-1, 0, 1))
        offset = np.clip((after - before) / (2 * np.maximum(2 * middle - before - after, 1e-9)), -1, 1)
        # The squared SNR of the loudest coincidence, and its time at the first site.
        self.score = (total[rows, best] + np.maximum((after - before) * offset / 4, 0)).astype(float)
        self.peak = self._times[best] + offset * step

    def proposals(self) -> tuple[Histograms, Histograms | None]:
        """Return the laws of the time at the first site, and of that at the second before any condition."""
        loudest = self._ordered.max(axis=2, keepdims=True)
        logs = np.minimum(_BETA, _SHARPEST / (loudest + 1e-9)) / 2 * self._ordered
        first, *others = np.exp(logs)
        for other, lags in zip(others, self._sites.lags, strict=True):
            first = first * np.maximum(self._over_lags(uniform_filter1d, other, lags), 1.0)
            first /= first.max(axis=1, keepdims=True)  # or many sites would overflow
        first = first * self._allowed
        first += first.sum(1, keepdims=True) * (_FLAT_SHARE / int(self._allowed.sum())) * self._allowed
        # The prior's tails lie beyond its draws, and every time must be possible.
        first += first.mean(1, keepdims=True) * _FLAT_SHARE**2
        start = self._times[0] - 0.5 / self._rate
        second = Histograms(others[0], start, self._rate) if others else None
        return Histograms(first, start, self._rate), second

    def _over_lags(self, window: np.ufunc, values: np.ndarray, lags: tuple[float, float]) -> np.ndarray:
        """Filter another site's series over the lags, and index it by the time at the first site."""
        first, last = math.floor(lags[0] * self._rate), math.ceil(lags[1] * self._rate)
        size = last - first + 1
        places = np.clip(np.arange(values.shape[1]) + first + size // 2, 0, values.shape[1] - 1)
        return window(values, size, axis=1)[:, places]


class Histograms:
    """A density in time for each row, constant on each sample."""

    def __init__(self, weights: Float[np.ndarray, "row time"], start: float, rate: float) -> None:
        self._start, self._rate = start, rate
        self._shares = weights / weights.sum(1, float, keepdims=True)
        # The rows are laid end to end, so row n's distribution runs from n to n + 1.
        self._below = np.r_[0.0, np.cumsum(self._shares)[:-1]]
        self._rows = np.arange(len(weights))[:, None]

    def density(self, times: Float[np.ndarray, "row point"]) -> Float[np.ndarray, "row point"]:
        return self._shares.ravel()[self._locate(times)[0]] * self._rate

    def cumulative(self, times: Float[np.ndarray, "row point"]) -> Float[np.ndarray, "row point"]:
        index, part = self._locate(times)
        return self._below[index] + part * self._shares.ravel()[index] - self._rows

    def quantile(self, shares: Float[np.ndarray, "row point"]) -> Float[np.ndarray, "row point"]:
        length, shares = self._shares.shape[1], shares + self._rows
        first = self._rows * length
        index = np.clip(self._below.searchsorted(shares) - 1, first, first + length - 1)
        part = np.clip((shares - self._below[index]) / self._shares.ravel()[index], 0, 1)
        return self._start + (index - first + part) / self._rate

    def _locate(self, times: np.ndarray) -> tuple[np.ndarray, Vector]:
        length = self._shares.shape[1]
        places = np.clip((times - self._start) * self._rate, 0, length - 1e-9)
        index = places.astype(int)
        return index + self._rows * length, places - index
