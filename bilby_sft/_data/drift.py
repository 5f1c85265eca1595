"""A PSD that drifts, fitted to periodograms that may hold a loud signal.

The model is a spectrum with all its lines, which is fixed, times a level that is smooth in frequency and a
parabola in time. A level takes many bins, so it can follow a drift up to the newest periodogram, where an
average over time would lag. Cells that stand far above their surroundings are left out of both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

# A level is measured in bands of at least this many bins, and of this ratio in frequency.
_BAND_BINS, _BAND_RATIO = 24, 1.25
# Neighbouring bins of a squared Hann window are correlated: about this many count as one.
_CORRELATED_BINS = 2.7
# Excess power is sought in boxes of so many periodograms and bins: a cell, a slow chirp and a fast one.
_BOXES = (1, 1), (6, 1), (24, 1), (1, 12)
# The chance that noise alone puts a box over its threshold. Leaving those out biases the PSD by under 0.5 %.
_FALSE_ALARM = 1e-5
# Where less than this share of a bin is kept, its median was raised too, so the search is made again.
_CLEAN = 0.6
# The level against which a cell is judged is a median over this many periodograms, so it keeps a step.
_BASELINE = 15
# The slope and the curvature count only beyond this many σ, so that steady noise gets a steady PSD.
_SIGNIFICANT = 1.5


class Drift(NamedTuple):
    """The PSD at the time of each periodogram."""

    spectrum: Float[np.ndarray, "bin"]
    log_levels: Float[np.ndarray, "periodogram band"]
    centres: Float[np.ndarray, "band"]  # in bins

    def psd(self, rows: slice) -> Float[np.ndarray, "bin"]:
        """Return its mean over some of the periodograms."""
        level = np.log(np.exp(self.log_levels[rows]).mean(axis=0))
        return self.spectrum * np.exp(np.interp(np.arange(len(self.spectrum)), self.centres, level))


def fit_drift(
    power: Float[np.ndarray, "periodogram bin"],
    times: Float[np.ndarray, "periodogram"],
    first: int,
    last: int,
) -> Drift:
    """Fit periodograms whose bins start at ``first``. The level is that of the ``last`` so many of them."""
    unit = _medians(power.T)
    if not (unit > 0).all():
        raise ValueError(
            "The PSD estimated from the strain is zero in the band. Pass psd= for strain without noise, "
            "and mark missing data with NaN, not with zeros."
        )
    ratio, edges = np.minimum(power / unit, 1e15).astype(np.float32), _band_edges(first, power.shape[1])
    centres, bands = (edges[:-1] + edges[1:] - 1) / 2, list(map(slice, edges[:-1], edges[1:]))

    def on_bins(levels: np.ndarray) -> np.ndarray:
        position = np.interp(np.arange(ratio.shape[1]), centres, np.arange(len(centres)))
        hats = np.maximum(1 - abs(position - np.arange(len(centres))[:, None]), 0)
        return np.exp((np.log(levels) @ hats).astype(np.float32))

    # The median of an exponential distribution is ln 2 times its mean.
    medians = np.stack([_medians(ratio[:, band]) for band in bands], axis=1)
    levels = _baseline(medians)
    bursts = np.repeat(_bursts(medians / levels, np.diff(edges) / _CORRELATED_BINS), np.diff(edges), axis=1)
    level = on_bins(levels)
    spectrum = _medians((ratio / level).T) / math.log(2)
    for _ in range(2):
        kept = ~_loud(ratio / (level * spectrum), bursts)
        quiet = ratio * kept
        spectrum = _mean((quiet / level).sum(axis=0), kept.sum(axis=0), spectrum).astype(np.float32)
        counts = np.add.reduceat(kept, edges[:-1], axis=1, dtype=int)
        measured = _mean(np.add.reduceat(quiet / spectrum, edges[:-1], axis=1), counts, levels)
        levels = _baseline(measured)
        if kept.mean(axis=0).min() > _CLEAN:
            break
        level = on_bins(levels)
    recent = slice(-last, None)
    fits = [
        _parabola(times[recent], *(part[recent, n] for part in (measured, counts / _CORRELATED_BINS, levels)))
        for n in range(len(bands))
    ]
    return Drift(unit * spectrum, np.transpose(fits), centres)


def _medians(values: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row"]:
    """Return each row's median. Sorting short rows is several times faster than NumPy's own."""
    ordered, count = values.copy(), values.shape[1]
    ordered.sort()
    return (ordered[:, count // 2] + ordered[:, (count - 1) // 2]) / 2


def _band_edges(first: int, size: int) -> np.ndarray:
    edges = [0]
    while size - edges[-1] >= 1.5 * (width := max(_BAND_BINS, (first + edges[-1]) * (_BAND_RATIO - 1))):
        edges.append(edges[-1] + round(width))
    return np.array([*edges, size])


def _baseline(levels: Float[np.ndarray, "periodogram band"]) -> Float[np.ndarray, "periodogram band"]:
    """Return the running median. It stays level near the ends, so a merger there cannot raise it."""
    half = (min(_BASELINE, len(levels)) - 1) // 2
    medians = ndimage.median_filter(levels, (2 * half + 1, 1))[half : len(levels) - half]
    return np.maximum(np.pad(medians, ((half, half), (0, 0)), mode="edge"), 1e-15)


def _bursts(excess: np.ndarray, cells: Float[np.ndarray, "band"]) -> Bool[np.ndarray, "periodogram band"]:
    """Return where the medians of some neighbouring bands are too high, as in a glitch or a merger."""
    # The log of a median of n exponentials has the variance 1 / (n ln² 2).
    weights, found = cells * math.log(2) ** 2, np.zeros(excess.shape, bool)
    logs = np.log(np.clip(excess, 1e-3, 10)) * weights
    for count in 1, 3, 9:
        sums, total = (ndimage.convolve1d(part, np.ones(count), mode="constant") for part in (logs, weights))
        found |= ndimage.maximum_filter1d(sums > -special.ndtri(_FALSE_ALARM) * np.sqrt(total), count + 2)
    return found


def _loud(
    ratio: Float[np.ndarray, "periodogram bin"], known: np.ndarray
) -> Bool[np.ndarray, "periodogram bin"]:
    """Return the ``known`` cells, and those in or beside a box that is too high for noise of unit mean."""
    loud = known.copy()
    for rows, bins in _BOXES:
        if 2 * rows <= len(ratio):
            ratio[loud] = 1  # or one loud cell would take each box that holds it
            cells = rows * max(bins / _CORRELATED_BINS, 1)
            threshold = special.gammainccinv(cells, _FALSE_ALARM) / cells
            row, column = np.nonzero(rows * bins * threshold < _sums(_sums(ratio, rows).T, bins).T)
            for step in range(-1, bins + 1):
                loud[row + np.arange(rows)[:, None], np.clip(column + step, 0, ratio.shape[1] - 1)] = True
    return loud


def _sums(values: np.ndarray, rows: int) -> np.ndarray:
    """Return the sum of each run of so many rows, by halving."""
    if rows == 1:
        return values
    half = _sums(values, rows // 2)
    sums = half[: -(rows // 2)] + half[rows // 2 :]
    return sums[:-1] + values[rows - 1 :] if rows % 2 else sums


def _mean(sums: np.ndarray, counts: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where((counts > 0) & (sums > 0), sums / np.maximum(counts, 1), otherwise)


def _parabola(times: np.ndarray, measured: np.ndarray, cells: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """Return the log of a level, fitted to means of so many independent ``cells`` by their likelihood."""
    powers = np.vander((times - times.mean()) / np.ptp(times), 3, increasing=True)
    # Where all is left out, the baseline stands in with next to no weight.
    weights = np.maximum(cells, 1e-3)
    basis = np.linalg.qr(powers * np.sqrt(weights)[:, None])[0] / np.sqrt(weights)[:, None]
    terms = (weights * np.log(baseline)) @ basis  # each has unit variance
    for _ in range(4):
        terms += (weights * np.minimum(measured * np.exp(-basis @ terms) - 1, 3)) @ basis
    terms[1:] *= np.maximum(1 - _SIGNIFICANT**2 / (terms[1:] ** 2 + 1e-30), 0)
    # A parabola through a step would overshoot it.
    fit = np.clip(basis @ terms, math.log(baseline.min() / 1.2), math.log(baseline.max() * 1.2))
    return fit + math.log(np.average(measured * np.exp(-fit), weights=weights))
