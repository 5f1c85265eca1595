"""Pictures of what an `SFTLikelihood` reads, and of where a template finds its SNR.

Neither makes a waveform on the full grid. Time runs from ``geocent_time``, on an axis that is logarithmic
but for the last cycles.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.signal import fftconvolve

from ._bilby.post_processing import curve_in
from ._data.gapped import GappedData
from ._data.protocol import Data
from ._errors import OffTrack
from ._sft.band import Band
from ._sft.transform import restrict, short_transforms
from ._tables.build import strain_extent
from .likelihood import SFTLikelihood, route_of, template_of

__all__ = ["snr_growth", "spectrogram"]

# The SNR's time axis is linear within about this many cycles of the merger, at the top of the band.
_LINEAR_CYCLES = 5.0
# Frequencies at which the track is found. It is smooth, so more would only cost time.
_TRACK_POINTS = 2048
# The colour scale runs from the first power to at least the second, in units of the noise's mean.
_POWERS = 0.5, 30.0
# The curves start where ⟨h|h⟩ reaches this share of its total. Before, the matched SNR is 0/0.
_FIRST_SHARE = 1e-4


def spectrogram(likelihood: SFTLikelihood, parameters: Mapping[str, Any]) -> Figure:
    """Plot each detector's SFTs around a template's track, with the bins that it reads and the gaps.

    The colour is the power in each bin over the mean power of noise. Where the noise drifts, that mean is
    the latest PSD's, and noisier times look fainter because they carry less weight. A gap is drawn with the
    mask's edges.

    Parameters
    ----------
    likelihood: SFTLikelihood
    parameters: dict
        A point inside the likelihood's priors, such as a row of a posterior. It includes those that are
        marginalised.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each detector.
    """
    template = _Template(likelihood, parameters)
    plan, merger, detectors = template.plan, template.merger, template.detectors
    size = 7.5, 1.2 + 2.4 * len(detectors)
    figure, grid = plt.subplots(
        len(detectors), sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    panels, extent, norm = list(grid[:, 0]), strain_extent(plan), LogNorm(*_POWERS)
    for axes, detector in zip(panels, detectors, strict=True):
        data, ends = detector.data(), []
        for index, band in enumerate(plan.bands):
            track = merger + template.times(np.array([band.low, band.high]))
            slots = _slots_around(track, band, data, extent.slots(index))
            power = _relative_power(data, band, slots, plan.limits)
            times = (np.arange(slots.start, slots.stop + 1) - 0.5) * band.hop - merger
            edges = (band.first_bin + np.arange(band.bins + 1) - 0.5) / band.duration
            (rows,) = np.nonzero((edges[1:] > band.low) & (edges[:-1] < band.high))
            edges = np.clip(edges[rows[0] : rows[-1] + 2], band.low, band.high)
            power = np.maximum(power[:, rows].T, np.finfo(float).tiny)  # zero has no colour on a log scale
            norm.vmax = np.fmax.reduce(power, axis=None, initial=norm.vmax)
            mesh = axes.pcolormesh(times, edges, power, norm=norm, cmap="YlOrRd", rasterized=True)
            ends += [times[0], times[-1]]
        _draw_track(axes, template)
        _time_axis(axes, min(ends), max(ends), plan.bands[-1].duration)
        for start, end in np.clip(_gaps(data) - merger, min(ends), max(ends)):
            if start < end:
                axes.axvspan(start, end, color="0.4", alpha=0.4, linewidth=0, label="Gap")
        axes.set(yscale="log", ylim=plan.limits, ylabel="Frequency [Hz]")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(False)
        axes.set_title(detector.name, loc="left")
        axes.label_outer()
    _legend(figure, 4)
    figure.colorbar(mesh, ax=panels, label="Power / mean power of noise", aspect=30)
    return figure


def snr_growth(likelihood: SFTLikelihood, parameters: Mapping[str, Any]) -> Figure:
    """Plot the SNR that a template has gathered by each time, in the network and in each detector.

    The optimal SNR is √⟨h|h⟩, and the matched SNR is the modulus of the complex ⟨d|h⟩ over it. Each harmonic
    of each bin counts from the time at which the track passes it. For a real signal the two curves stay
    within about 1 of each other.

    Parameters
    ----------
    likelihood: SFTLikelihood
    parameters: dict
        As for `spectrogram`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    template = _Template(likelihood, parameters)
    times, overlaps, powers = template.running_products()
    names = [ifo.name for ifo in likelihood.interferometers]
    curves = [(name, f"C{n}", overlaps[n], powers[n]) for n, name in enumerate(names)]
    if len(curves) > 1:
        curves.insert(0, ("Network", "black", overlaps.sum(0), powers.sum(0)))

    figure, axes = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    floor = _FIRST_SHARE * powers[:, -1].sum()
    for name, colour, overlap, power in curves:
        begun = power > floor
        optimal = np.sqrt(power[begun])
        axes.plot(times[begun], abs(overlap[begun]) / optimal, color=colour, label=f"{name}, matched")
        axes.plot(times[begun], optimal, "--", color=colour, linewidth=1, label=f"{name}, optimal")
    start = times[np.argmax(powers.sum(0) > floor)]
    _time_axis(axes, start, times[-1], _LINEAR_CYCLES / template.plan.limits[1])
    axes.set(ylabel="SNR so far", ylim=(0, None))
    _legend(figure, min(len(curves), 4))
    return figure


class _Template:
    """One point of a likelihood, with nothing marginalised."""

    def __init__(self, likelihood: SFTLikelihood, parameters: Mapping[str, Any]) -> None:
        if not isinstance(likelihood, SFTLikelihood):
            raise TypeError(f"The plots need an SFTLikelihood, but were given a {type(likelihood).__name__}.")
        analysis = route_of(likelihood).analysis
        if analysis is None:
            raise ValueError(
                "This likelihood sums on the full grid, so it has no SFTs to plot. Its log gives the reason."
            )
        evaluator, template = analysis.evaluator, template_of(likelihood, parameters, False)
        self.plan, self.detectors, self.merger = (
            evaluator.plan,
            evaluator.request.detectors,
            template.extrinsic.time,
        )
        try:
            self._products = evaluator.products(template, curve=curve_in(parameters))
        except OffTrack as error:
            raise ValueError(f"{error} So it cannot be drawn on them.") from None
        bins = self.plan.frequencies
        self._frequencies = np.geomspace(bins.min(), bins.max(), _TRACK_POINTS)
        self._times = evaluator.request.waveform.tracks([template.source], self._frequencies).time[0]

    def times(self, frequencies: Float[np.ndarray, "n"]) -> Float[np.ndarray, "harmonic n"]:
        """Return when the track passes some frequencies, in s after the merger."""
        return np.array([np.interp(frequencies, self._frequencies, row) for row in self._times])

    def running_products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return rising times, and each detector's complex ⟨d|h⟩ and its ⟨h|h⟩ up to each."""
        times = self.times(self.plan.frequencies)
        overlaps, pairs = self._products.data.sum(2), self._products.power.sum((2, 4)).real
        # The overlap of two harmonics in a bin counts from the time of the later one.
        rank = times.argsort(axis=0).argsort(axis=0)
        powers = (pairs * (1 + np.sign(rank[:, None] - rank))).sum(2)
        order = times.ravel().argsort(kind="stable")
        overlaps, powers = (
            part.reshape(len(part), -1)[:, order].cumsum(axis=1) for part in (overlaps, powers)
        )
        return times.ravel()[order], overlaps, powers


def _slots_around(track: np.ndarray, band: Band, data: Data, planned: range) -> range:
    """Return the SFTs within a window's duration of a track, or those of them that were kept."""
    first = math.floor((track.min() - band.duration) / band.hop)
    stop = math.ceil((track.max() + band.duration) / band.hop) + 1
    try:
        data.strain(band, first * band.hop - band.half_span, stop * band.hop + band.half_span)
    except ValueError:
        return range(max(first, planned.start), min(stop, planned.stop))
    return range(first, stop)


def _relative_power(
    data: Data, band: Band, slots: range, limits: tuple[float, float]
) -> Float[np.ndarray, "slot bin"]:
    """Return the power of a band's SFTs over its mean in noise. It is NaN where the PSD is infinite."""
    limits = max(limits[0], band.support[0]), min(limits[1], band.support[1])
    weights = restrict(data.weights(band, band.half_span), *limits)
    if not weights.values.any():
        return np.full((len(slots), band.bins), np.nan)
    # Noise gives 4 d / S the two-sided spectrum 8 / S. The window's transform spreads that over each bin.
    spectrum = 2 * weights.values[0].real * band.share(weights.frequencies) ** 2
    count = math.ceil(weights.duration / band.edge)
    offsets = np.arange(-count, count + 1) / weights.duration
    window = (
        band.duration * np.sinc(offsets * band.duration) * np.exp(-2 * (np.pi * band.edge * offsets) ** 2)
    )
    mean = fftconvolve(spectrum, window**2) / weights.duration
    grid = (weights.first_bin - count + np.arange(len(mean))) / weights.duration
    mean = np.interp(band.frequencies, grid, mean, left=0, right=0)
    mean[mean < 1e-9 * mean.max()] = np.nan  # what is left there is the rounding of stored data

    strain = data.strain(band, slots[0] * band.hop - band.half_span, slots[-1] * band.hop + band.half_span)
    batches = short_transforms(restrict(strain, *limits), band, slots)
    return np.concatenate([abs(sfts.values) ** 2 for sfts in batches]) / mean


def _gaps(data: Data) -> Float[np.ndarray, "gap 2"]:
    """Return the times without usable data, in s after its start."""
    if not isinstance(data, GappedData):
        return np.empty((0, 2))
    usable = sorted(interval for known in data.filters for interval in known.intervals)
    masked = np.concatenate([[-np.inf], np.ravel(usable), [np.inf]]).reshape(-1, 2)
    gaps = np.vstack([masked, *(bridge.gaps.times for bridge in data.bridges)])
    return gaps[gaps[:, 0].argsort()]


def _draw_track(axes: Axes, template: _Template) -> None:
    plan = template.plan
    for band in plan.bands:
        frequencies = np.geomspace(band.low, band.high, 50)
        for times in template.times(frequencies):
            sides = times - band.duration / 2, times + band.duration / 2
            style: dict[str, Any] = dict(facecolor="none", edgecolor="C0", linewidth=0.7)
            axes.fill_betweenx(frequencies, *sides, **style, label="Windows")
    bins, frequencies = plan.frequencies, np.geomspace(*plan.limits, _TRACK_POINTS)
    for at_bins, times in zip(template.times(bins), template.times(frequencies), strict=True):
        axes.plot(at_bins, bins, "o", color="C0", markersize=2, label="Bins read")
        axes.plot(times, frequencies, color="black", linewidth=0.7, label="Track")


def _time_axis(axes: Axes, start: float, end: float, linear: float) -> None:
    axes.set_xscale("symlog", linthresh=10.0 ** round(math.log10(linear)))
    axes.set(xlim=(start, end), xlabel="Time from the merger [s]")


def _legend(figure: Figure, columns: int) -> None:
    """Put one entry for each label above the panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    style: dict[str, Any] = dict(numpoints=1, markerscale=2, handlelength=2, fontsize=10)  # against gwpy's
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns, **style)
