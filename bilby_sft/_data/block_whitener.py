"""The overwhitened strain Σ Wᵀ g W d of `gapped`, computed block by block as the strain arrives.

The mask g is a sum of pieces, and neighbouring pieces share an error-function edge that sums to one. The
result is linear in g, so it does not depend on how the strain was cut into blocks. A whitener is immutable:
a block that fails leaves it as it was.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from .bridges import Bridge, Gaps, Holes, band_bins, can_bridge, straight_line
from .decimated import empty_streams
from .gapped import GappedData
from .noise_models import Epoch, Noise
from .octaves import RetentionRule
from .time_series import TIME_RESOLUTION
from .whitening import MASK_TAIL, NoiseCurve, Notches, Whitening

# Samples whitened at once. More waste less on the overlap, and take more scratch memory.
_BLOCK = 1 << 20
# With priors, a gap is bridged from this many filter durations before their first merger. Masking an earlier
# one loses at most about 1 % of an inspiral's squared SNR, and takes no time.
_BRIDGED_FILTERS = 100
# A gap's shapes are taken out this often, since what stands in a gap can be 10⁸ times the noise.
_PASSES = 3


class PendingRun(NamedTuple):
    """Strain without a long gap that is still needed."""

    start: float  # of the whole run
    skipped: int  # samples already dropped
    samples: Float[np.ndarray, "sample"]
    done: float  # the time up to which it has been whitened
    groups: tuple[Holes, ...] = ()  # of gaps yet to be bridged, which `samples` holds as straight lines


class FilterDesign(NamedTuple):
    """The whitening filter of one epoch of the noise."""

    key: Hashable
    curve: NoiseCurve
    taps: Float[np.ndarray, "tap"]
    response: Complex[np.ndarray, "frequency"]


@dataclass(frozen=True)
class BlockWhitener:
    """Data with gaps, and what it takes to extend it. Times are in seconds after the start of the data."""

    data: GappedData
    noise: Noise
    notches: Notches
    runs: tuple[PendingRun, ...] = ()
    design: FilterDesign | None = None  # of the latest filter
    bridging: bool = False  # the first release's pickles go on masking every gap

    @classmethod
    def empty(
        cls, whitening: Whitening, noise: Noise, notches: Notches, retention: RetentionRule | None
    ) -> BlockWhitener:
        data = GappedData(whitening, retention, empty_streams(whitening, retention))
        return cls(data, noise, notches, bridging=True)

    @property
    def block(self) -> int:
        """The number of samples that it is best to add at once."""
        return max(_BLOCK, 8 * self.data.whitening.order)

    @property
    def end(self) -> float:
        """The time after the last sample."""
        return self._end(self.runs[-1]) if self.runs else -math.inf

    def plus(self, start: float, samples: Float[np.ndarray, "sample"]) -> BlockWhitener:
        """Return the whitener with finite samples added, at or after its end."""
        whitening, samples = self.data.whitening, np.asarray(samples, dtype=float)
        continues = start < self.end + TIME_RESOLUTION
        if continues:
            start, last = self.end, self.runs[-1]
            runs = (*self.runs[:-1], last._replace(samples=np.concatenate([last.samples, samples])))
        elif bridged := self._bridged(start, samples):
            runs = (*self.runs[:-1], bridged)
        else:
            # The filter's output is valid only once it no longer sees the gap.
            settled = start + whitening.duration + MASK_TAIL * whitening.edge
            runs = (*self.runs, PendingRun(start, 0, samples, settled))
        return replace(self, runs=runs, noise=self.noise.seen(start, samples, continues)).advanced(False)

    def advanced(self, final: bool) -> BlockWhitener:
        """Whiten all strain whose PSD is known. With ``final``, estimate PSDs as if no more were to come."""
        whitening = self.data.whitening
        rate, tail = whitening.sampling_frequency, MASK_TAIL * whitening.edge
        whitener, waiting = self, []
        for run in self.runs:
            last = self._end(run) - 1 / rate - tail
            while run.done < last and (epoch := self.noise.at(run.done, final)):
                until = min(last, epoch.end, run.done + 2 * self.block / rate)
                opens, shuts = self._span(run, run.groups[0]) if run.groups else (math.inf, math.inf)
                if run.done < opens - TIME_RESOLUTION:
                    until = min(until, opens)
                    whitener, run = whitener._whiten(run, until, epoch), run._replace(done=until)
                elif shuts <= last or final or run.start != self.runs[-1].start:
                    # One filter serves the whole span. If the strain ends inside it, the rest is lost.
                    whitener = whitener._whiten(run, min(shuts, last), epoch, run.groups[0])
                    run = run._replace(done=shuts, groups=run.groups[1:])
                else:
                    break
            if run.done < last or run.start == self.runs[-1].start:  # the newest run may go on
                waiting.append(self._trimmed(run))
        noise = self.noise.since(waiting[0].done) if waiting else self.noise
        return replace(whitener, runs=tuple(waiting), noise=noise)

    def _bridged(self, start: float, samples: Float[np.ndarray, "sample"]) -> PendingRun | None:
        """Return the newest run with a gap and then these samples added, if that gap can be bridged."""
        if not (self.bridging and self.runs):
            return None
        run, whitening, rate = self.runs[-1], self.data.whitening, self.data.whitening.sampling_frequency
        first, count = run.skipped + len(run.samples), round((start - self.end) * rate)
        groups = (*run.groups, ((first, first + count),))
        opens = self._span(run, groups[-1])[0]
        if run.groups and opens < self._span(run, run.groups[-1])[1]:
            groups = (*groups[:-2], groups[-2] + groups[-1])
        on_grid = count and abs(start - self.end - count / rate) < TIME_RESOLUTION
        if not (on_grid and run.done < opens + TIME_RESOLUTION and can_bridge(groups[-1], whitening)):
            return None
        if self.data.retention is not None:
            earliest, latest = self.data.retention.span(math.inf, whitening.minimum_frequency)
            if not earliest - _BRIDGED_FILTERS * whitening.duration < start < latest + 3 * whitening.duration:
                return None
        line = straight_line(run.samples[-1], samples[0], count)
        return run._replace(samples=np.concatenate([run.samples, line, samples]), groups=groups)

    def _span(self, run: PendingRun, holes: Holes) -> tuple[float, float]:
        """Return the edges of the piece of the mask that is level wherever the filter sees some gaps."""
        whitening = self.data.whitening
        rate, tail = whitening.sampling_frequency, MASK_TAIL * whitening.edge
        start, end = run.start + (holes[0][0] - 1) / rate, run.start + holes[-1][1] / rate
        return start - tail, end + whitening.duration + tail

    def _end(self, run: PendingRun) -> float:
        return run.start + (run.skipped + len(run.samples)) / self.data.whitening.sampling_frequency

    def _first_needed(self, run: PendingRun) -> int:
        """Return the index of the first sample that the rest of a run's output depends on."""
        whitening = self.data.whitening
        opens = (run.done - MASK_TAIL * whitening.edge - run.start) * whitening.sampling_frequency
        return max(math.floor(opens) - whitening.order - run.skipped, 0)

    def _trimmed(self, run: PendingRun) -> PendingRun:
        first = self._first_needed(run)
        return run._replace(skipped=run.skipped + first, samples=run.samples[first:].copy())

    def _whiten(self, run: PendingRun, until: float, epoch: Epoch, holes: Holes = ()) -> BlockWhitener:
        """Whiten and gate the next piece of a run, up to a time, and add it to the decimated streams."""
        data, whitening = self.data, self.data.whitening
        rate, tail = whitening.sampling_frequency, MASK_TAIL * whitening.edge
        design, filters, intervals = self.design, data.filters, [(run.done, until)]
        if design is None or design.key != epoch.key:
            curve = epoch.curve()
            taps = whitening.taps(curve, self.notches)
            design = FilterDesign(epoch.key, curve, taps, whitening.response(taps))
        else:
            *earlier, (start, end) = filters[-1].intervals
            intervals = (
                [*earlier, (start, until)] if end == run.done else [*earlier, (start, end), *intervals]
            )
            filters = filters[:-1]

        first = self._first_needed(run)
        samples = run.samples[first : math.ceil((until + tail - run.start) * rate) + 1 - run.skipped]
        # Pad for the ringing of the decimation, to a whole number of the slowest stream's samples.
        slowest = data.streams[-1]
        pad, multiple = math.ceil(slowest.ringing * rate), round(rate / slowest.rate)
        size = multiple * fft.next_fast_len(math.ceil((len(samples) + 2 * pad) / multiple), real=True)
        start = run.start + (run.skipped + first - pad) / rate
        gain = fft.rfft(design.taps, size)
        strain = fft.rfft(np.concatenate([np.zeros(pad), samples]), size)
        times = start + np.arange(size) / rate
        mask = _rising(times, run.done, whitening) - _rising(times, until, whitening)
        mask[: pad + whitening.order] = mask[pad + len(samples) :] = 0

        def weighted() -> tuple[np.ndarray, np.ndarray]:
            white = fft.irfft(strain * gain, size)
            return white, fft.rfft(mask * white) * gain.conj() / rate  # W d, and Wᵀ g W d

        white, spectrum = weighted()
        if holes:
            origin, bins = holes[0][0], band_bins(whitening, size)
            counted = tuple((low - origin, high - origin) for low, high in holes)
            gaps = Gaps(whitening, design.taps, run.start + origin / rate, counted, until)
            bridge = Bridge.over(gaps, samples, origin - run.skipped - first)
            missing, band = pad + origin - run.skipped - first + gaps.missing, slice(bins.start, bins.stop)
            for _ in range(_PASSES):
                analytic, fill = np.zeros((2, size), complex)
                analytic[band] = spectrum[band]
                fill[missing] = bridge.fill(fft.ifft(analytic)[missing])
                strain[band] -= fft.fft(fill)[band]
                white, spectrum = weighted()
            data = replace(data, bridges=(*data.bridges, bridge)) if bridge.rank else data
        data = replace(
            data,
            streams=tuple(stream.plus_block(spectrum, start, size / rate) for stream in data.streams),
            filters=(*filters, data.filter(design.response, tuple(intervals))),
            typical=design.response,
            power=data.power + float(mask @ white**2) / (2 * rate),
        )
        return replace(self, data=data, design=design)


def _rising(times: Float[np.ndarray, "n"], middle: float, whitening: Whitening) -> Float[np.ndarray, "n"]:
    near = slice(*np.searchsorted(times, middle + MASK_TAIL * whitening.edge * np.array([-1, 1])))
    step = np.zeros(len(times))
    step[near], step[near.stop :] = whitening.step(times[near] - middle), 1
    return step
