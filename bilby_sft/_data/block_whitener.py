"""The overwhitened strain Σ Wᵀ g W d of `gapped`, computed block by block as the strain arrives.

The mask g is a sum of pieces, and neighbouring pieces share a ramp that sums to one. The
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

from .bridges import Bridge, Gaps, Holes, can_bridge, straight_line
from .decimated import empty_streams
from .gapped import GappedData
from .noise_models import Epoch, Noise
from .octaves import RetentionRule
from .openings import order_for, weighted_start
from .ramps import Ramp
from .time_series import TIME_RESOLUTION
from .whitening import NoiseCurve, Notches, Whitening

# Samples whitened at once. More waste less on the overlap, and take more scratch memory.
_BLOCK = 1 << 20
# With priors, a gap is bridged from this many filter durations before their first merger. Masking an earlier
# one loses at most about 1 % of an inspiral's squared SNR, and takes no time.
_BRIDGED_FILTERS = 100


class PendingRun(NamedTuple):
    """Strain without a long gap that is still needed."""

    start: float  # of the whole run
    skipped: int  # samples already dropped
    samples: Float[np.ndarray, "sample"]
    done: float  # the time up to which it has been whitened
    groups: tuple[Holes, ...] = ()  # of gaps yet to be bridged, which `samples` holds as straight lines
    opening: bool = False  # whether the time before ``done`` is still to be weighted, by `weighted_start`


class FilterDesign(NamedTuple):
    """The whitening filter of one epoch of the noise."""

    key: Hashable
    curve: NoiseCurve
    taps: Float[np.ndarray, "tap"]
    response: Complex[np.ndarray, "frequency"]


class Block(NamedTuple):
    """What one piece of the mask adds to the data."""

    spectrum: Complex[np.ndarray, "frequency"]  # of Wᵀ g W d
    start: float  # of its period
    duration: float
    power: float  # ⟨d|d⟩


@dataclass(frozen=True)
class BlockWhitener:
    """Data with gaps, and what it takes to extend it. Times are in seconds after the start of the data."""

    data: GappedData
    noise: Noise
    notches: Notches
    runs: tuple[PendingRun, ...] = ()
    design: FilterDesign | None = None  # of the latest filter
    # The first release's pickles go on masking every gap and a filter's duration after it, with its filter
    # and its soft ramps.
    bridging: bool = False
    opening: bool = False
    sharp: bool = False

    @classmethod
    def empty(
        cls, whitening: Whitening, noise: Noise, notches: Notches, retention: RetentionRule | None
    ) -> BlockWhitener:
        data = GappedData(whitening, retention, empty_streams(whitening, retention))
        return cls(data, noise, notches, bridging=True, opening=True, sharp=True)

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
            settled = start + whitening.duration + whitening.soft.tail
            runs = (*self.runs, PendingRun(start, 0, samples, settled, opening=self.opening))
        return replace(self, runs=runs, noise=self.noise.seen(start, samples, continues)).advanced(False)

    def advanced(self, final: bool) -> BlockWhitener:
        """Whiten all strain whose PSD is known. With ``final``, estimate PSDs as if no more were to come."""
        whitening = self.data.whitening
        rate, tail = whitening.sampling_frequency, whitening.soft.tail
        whitener, waiting = self, []
        for run in self.runs:
            last, ended = self._end(run) - 1 / rate - tail, final or run.start != self.runs[-1].start
            # A soft ramp fits up to ``last``. One that would lie later gives way to the run's closing ramp.
            closes = self._end(run) - 1 / rate - self._ramp.tail if ended else last
            order = order_for(len(run.samples), whitening) if run.opening else None
            if order and (order == whitening.order or ended):
                if not (epoch := self.noise.at(min(run.done, last), final)):
                    waiting.append(run)
                    continue
                if order == whitening.order:
                    whitener = whitener._open(run, run.done, epoch, order)
                else:
                    whitener = whitener._sharp_at(closes)._open(run, closes, epoch, order)
                    run = run._replace(done=max(run.done, self._end(run) + tail))
                run = run._replace(opening=False)
            while (due := run.done <= last and run.done < closes) and (
                epoch := self.noise.at(run.done, final)
            ):
                until = min(epoch.end, run.done + 2 * self.block / rate)
                opens, shuts = self._span(run, run.groups[0]) if run.groups else (math.inf, math.inf)
                if run.done < opens - TIME_RESOLUTION:
                    until = min(until, opens) if min(until, opens) < last else closes
                    whitener = whitener._sharp_at(until) if until > last else whitener
                    whitener, run = whitener._whiten(run, until, epoch), run._replace(done=until)
                elif shuts <= last or ended:
                    # One filter serves the whole span. If the strain ends inside it, the rest is lost.
                    whitener = whitener._whiten(run, min(shuts, last), epoch, run.groups[0])
                    run = run._replace(done=shuts, groups=run.groups[1:])
                else:
                    break
            if due or run.start == self.runs[-1].start:  # the newest run may go on
                waiting.append(self._trimmed(run))
        noise = (
            self.noise.since(min(waiting[0].done, self._end(waiting[0]) - 2 * tail))
            if waiting
            else self.noise
        )
        return replace(whitener, runs=tuple(waiting), noise=noise)

    @property
    def _ramp(self) -> Ramp:
        """That at each end of a run."""
        return self.data.whitening.sharp if self.sharp else self.data.whitening.soft

    def _sharp_at(self, time: float) -> BlockWhitener:
        """Return the whitener with the ramp of a run's end at a time."""
        return replace(self, data=replace(self.data, sharp=(*self.data.sharp, time))) if self.sharp else self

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
        rate, tail = whitening.sampling_frequency, whitening.soft.tail
        start, end = run.start + (holes[0][0] - 1) / rate, run.start + holes[-1][1] / rate
        return start - tail, end + whitening.duration + tail

    def _end(self, run: PendingRun) -> float:
        return run.start + (run.skipped + len(run.samples)) / self.data.whitening.sampling_frequency

    def _first_needed(self, run: PendingRun) -> int:
        """Return the index of the first sample that the rest of a run's output depends on."""
        whitening = self.data.whitening
        opens = (run.done - whitening.soft.tail - run.start) * whitening.sampling_frequency
        return max(math.floor(opens) - whitening.order - run.skipped, 0)

    def _trimmed(self, run: PendingRun) -> PendingRun:
        first = self._first_needed(run)
        return run._replace(skipped=run.skipped + first, samples=run.samples[first:].copy())

    def _designed(self, epoch: Epoch, order: int) -> FilterDesign:
        """Return an epoch's filter that looks back for so many samples."""
        whitening = self.data.whitening
        key = epoch.key if order == whitening.order else (epoch.key, order)
        if self.design is not None and self.design.key == key:
            return self.design
        curve = epoch.curve()
        taps = replace(whitening, order=order).taps(curve, self.notches, self.sharp)
        return FilterDesign(key, curve, taps, whitening.response(taps))

    def _block(self, samples: int) -> tuple[int, int]:
        """Return the zeros to put before some samples, and the size of their transform."""
        # Pad for the ringing of the decimation, to a whole number of the slowest stream's samples.
        slowest, rate = self.data.streams[-1], self.data.whitening.sampling_frequency
        pad, multiple = math.ceil(slowest.ringing * rate), round(rate / slowest.rate)
        return pad, multiple * fft.next_fast_len(math.ceil((samples + 2 * pad) / multiple), real=True)

    def _added(self, design: FilterDesign, piece: tuple[float, float], block: Block) -> BlockWhitener:
        """Return the whitener with a piece of the mask added, and the strain that it weights."""
        data, filters = self.data, self.data.filters
        intervals: tuple[tuple[float, float], ...] = (piece,)
        if self.design is not None and self.design.key == design.key:
            *earlier, (opens, end) = filters[-1].intervals
            intervals = (*earlier, (opens, piece[1])) if end == piece[0] else (*earlier, (opens, end), piece)
            filters = filters[:-1]
        short = len(design.taps) <= data.whitening.order
        data = replace(
            data,
            streams=tuple(stream.plus_block(*block[:3]) for stream in data.streams),
            filters=(*filters, data.filter(design.response, intervals)),
            typical=data.typical if short and data.typical is not None else design.response,
            power=data.power + block.power,
        )
        return replace(self, data=data, design=design)

    def _open(self, run: PendingRun, until: float, epoch: Epoch, order: int) -> BlockWhitener:
        """Weight a run up to a time, with a filter that looks back no further than to its start."""
        whitening, design = self.data.whitening, self._designed(epoch, order)
        rate, tail = whitening.sampling_frequency, whitening.soft.tail
        samples = run.samples[: math.ceil((until + tail - run.start) * rate) + 1]
        opens, ramps = run.start + self._ramp.tail, (self._ramp, self.data.ramp(until))
        weighted, power = weighted_start(samples, design.taps, whitening, until - run.start, ramps)
        pad, size = self._block(len(samples))
        spectrum = fft.rfft(np.concatenate([np.zeros(pad), weighted]), size) / rate
        data = replace(self.data, openings=(*self.data.openings, opens))
        block = Block(spectrum, run.start - pad / rate, size / rate, power)
        return replace(self, data=data)._sharp_at(opens)._added(design, (opens, until), block)

    def _whiten(self, run: PendingRun, until: float, epoch: Epoch, holes: Holes = ()) -> BlockWhitener:
        """Whiten and gate the next piece of a run, up to a time, and add it to the decimated streams."""
        data, whitening = self.data, self.data.whitening
        rate, tail = whitening.sampling_frequency, whitening.soft.tail
        design = self._designed(epoch, whitening.order)
        first = self._first_needed(run)
        samples = run.samples[first : math.ceil((until + tail - run.start) * rate) + 1 - run.skipped]
        pad, size = self._block(len(samples))
        start = run.start + (run.skipped + first - pad) / rate
        gain = fft.rfft(design.taps, size)
        strain = fft.rfft(np.concatenate([np.zeros(pad), samples]), size)
        times = start + np.arange(size) / rate
        mask = data.ramp(run.done).step(times - run.done) - data.ramp(until).step(times - until)
        mask[: pad + whitening.order] = mask[pad + len(samples) :] = 0
        white = fft.irfft(strain * gain, size)
        if holes:
            origin = holes[0][0]
            counted = tuple((low - origin, high - origin) for low, high in holes)
            gaps = Gaps(whitening, design.taps, run.start + origin / rate, counted, until)
            bridge = Bridge.over(gaps, samples, origin - run.skipped - first)
            white = bridge.inpainted(white, mask, gain, pad + origin - run.skipped - first)
            data = replace(data, bridges=(*data.bridges, bridge)) if bridge.rank else data
        spectrum = fft.rfft(mask * white) * gain.conj() / rate  # Wᵀ g W d
        block = Block(spectrum, start, size / rate, float(mask @ white**2) / (2 * rate))
        return replace(self, data=data)._added(design, (run.done, until), block)
