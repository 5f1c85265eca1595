"""From what a user has (time series, noise curves, segments, priors) to an interferometer's strain."""

from __future__ import annotations

import functools
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import h5py
import numpy as np
from bilby.core.prior import Constraint
from bilby.core.utils import logger
from bilby.gw import conversion
from bilby.gw.detector import Interferometer, PowerSpectralDensity
from gwpy.frequencyseries import FrequencySeries
from gwpy.segments import Segment, SegmentList
from gwpy.spectrogram import Spectrogram
from gwpy.timeseries import TimeSeries
from jaxtyping import Bool, Float, Int
from scipy import fft, signal
from tqdm.auto import tqdm

from ._priors import extreme_points, limits
from ._sft.levels import CHUNK
from ._sft.masked import MaskedData
from ._sft.noise import Noise, RunningMedian, TabulatedNoise, median_curve
from ._sft.retention import Retention
from ._sft.stream import TIME_RESOLUTION, Stream
from ._sft.text import in_rising_order, read_noise_curve, read_segments
from ._sft.whitening import Whitening, default_duration
from ._strain import PreparedStrain

# The default length of a running median, in filter durations. Longer is less noisy, and lags a drift.
_MEDIAN_FILTERS = 128
# Seconds added to the prior's merger times, which may be those at a detector.
_MERGER_LEEWAY = 0.1
# Seconds before a progress bar appears.
_QUIET = 2.0

# A step that is a multiple of this many seconds was meant so, and is not a rounded difference of GPS times.
_EXACT_STEP = 2.0**-12
# Bytes kept per sample of a level: eight, and room for the filters of a running median.
_SAMPLE_BYTES = 9

LOST_RATE = (
    "has lost its sampling rate, as gwpy's times drift at rates that are not a power of two, and slices made "
    "after reading .times inherit that. Make it again as TimeSeries(values, t0=start_time, "
    "sample_rate=sampling_frequency)."
)

_ALWAYS = SegmentList([Segment(-math.inf, math.inf)])

Run = tuple[float, Float[np.ndarray, "sample"]]  # a start, in seconds after the data's, and finite samples


@dataclass(frozen=True)
class Selection:
    """Which strain counts."""

    start_time: float  # GPS
    sampling_frequency: float
    segments: SegmentList
    gates: SegmentList

    def runs(self, series: TimeSeries, span: tuple[float, float] = (-math.inf, math.inf)) -> Iterator[Run]:
        """Yield views of the stretches of a series that are finite, in a segment and outside the gates."""
        rate, start = self.sampling_frequency, float(series.t0.to_value("s"))
        if not math.isclose(_rate(series), rate, rel_tol=1e-10):
            raise ValueError(
                f"The strain from GPS {start:.6f} is sampled at {_rate(series):.10g} Hz, but the earlier "
                f"strain at {rate:.10g} Hz. Resample it."
            )
        wanted = (self.segments & SegmentList([Segment(*span)])) - self.gates
        for segment in wanted & SegmentList([Segment(start, start + len(series) / rate)]):
            first, stop = (math.ceil((float(time) - start - TIME_RESOLUTION) * rate) for time in segment)
            values = series.value[first:stop]
            if np.isinf(values).any():
                time = start + (first + np.isinf(values).argmax()) / rate
                raise ValueError(f"The strain is infinite at GPS {time:.6f}. Gate it, or set it to NaN.")
            for low, high in true_runs(~np.isnan(values)):
                yield start - self.start_time + (first + low) / rate, values[low:high]


@dataclass(frozen=True, eq=False)
class Recording:
    """A stream, with how further strain joins it. Calling it returns the data so far."""

    name: str
    stream: Stream
    selection: Selection
    memory_limit: float  # GB
    end: float = -math.inf  # GPS time after the last sample given, whether or not it counted

    def __call__(self) -> MaskedData:
        if not self.flushed.data.filters:
            needed = 1.1 * self.stream.data.whitening.duration
            raise ValueError(
                f"{self.name} has no stretch of strain longer than the {needed:.4g} s that its whitening "
                "filter needs. Give more strain, check the segments and gates, or leave the detector out."
            )
        return self.flushed.data

    @functools.cached_property
    def flushed(self) -> Stream:
        return self.stream.advanced(final=True)

    def plus(self, blocks: Iterable[TimeSeries], until: float = math.inf) -> Recording:
        """Return the recording with later strain added, up to a GPS time."""
        stream, selection, end = self.stream, self.selection, self.end
        rate = selection.sampling_frequency
        total = sum(map(len, blocks)) / rate if isinstance(blocks, Sequence) else None
        if isinstance(blocks, Sequence):
            self._check_room(stream, [series.span for series in blocks], until)
        elif until < math.inf:
            self._check_room(stream, [(selection.start_time, until)], until)
        with tqdm(total=total, desc=f"Whitening {self.name}", unit="s", unit_scale=True, delay=_QUIET) as bar:
            for series in blocks:
                start = float(series.t0.to_value("s"))
                if start < end - TIME_RESOLUTION:
                    raise ValueError(
                        f"{self.name}'s strain from GPS {start:.6f} starts before the earlier strain ends, "
                        f"at {end:.6f}. Give the blocks in order of time, and crop those that overlap."
                    )
                self._check_room(stream, [series.span], until)
                for offset, samples in selection.runs(series, (selection.start_time, until)):
                    for first in range(0, len(samples), stream.block):
                        block = samples[first : first + stream.block]
                        stream = stream.plus(offset + first / rate, block)
                        bar.update(len(block) / rate)
                end = start + len(series) / rate
        return replace(self, stream=stream, end=end)

    def _check_room(self, stream: Stream, spans: Iterable[Any], until: float) -> None:
        """Refuse to add strain over these GPS spans if what is kept of it would not fit."""
        start = self.selection.start_time
        wanted = _segments(spans, _ALWAYS) & self.selection.segments & SegmentList([Segment(start, until)])
        samples = 0.0
        for level in stream.data.levels:
            kept = wanted & SegmentList([Segment(*(start + time for time in level.kept))])
            samples += CHUNK * len(level.chunks) + level.rate * abs(kept)
        if not (size := _SAMPLE_BYTES * samples / 1e9) <= self.memory_limit:
            raise MemoryError(
                f"With the next {abs(wanted):.3g} s, {self.name}'s strain needs about {size:.3g} GB, above "
                f"memory_limit = {self.memory_limit:g} GB. Pass priors with a narrow geocent_time and "
                "chirp_mass, shorten duration, lower maximum_frequency, or raise memory_limit."
            )


def set_strain(
    interferometer: Interferometer,
    strain: Any,
    psd: Any,
    asd: Any,
    band: tuple[float | None, float | None],
    *,
    start_time: float | None,
    duration: float | None,
    segments: Any,
    gates: Any,
    psd_duration: float | None,
    filter_duration: float | None,
    priors: Mapping[str, Any] | None,
    periodic: bool | None,
    memory_limit: float,
) -> None:
    """Give an empty interferometer its strain and PSD. See `SFTInterferometer.from_timeseries`."""
    first, blocks = _blocks(strain)
    rate, name = _rate(first), interferometer.name
    low, high = _band(interferometer, *band, rate)
    interferometer.minimum_frequency, interferometer.maximum_frequency = low, high
    start_time = float(first.t0.to_value("s") if start_time is None else start_time)
    if not (math.isfinite(start_time) and (duration is None or 0 < duration < math.inf)):
        raise ValueError(f"start_time is {start_time} and duration {duration}. Give finite, positive times.")
    until = math.inf if duration is None else start_time + duration
    selection = Selection(start_time, rate, _segments(segments, _ALWAYS), _segments(gates, SegmentList()))
    length = default_duration(min(low, high - low)) if filter_duration is None else filter_duration
    whitening = Whitening.lasting(length, rate, low, high)

    noise: Noise | None = _given_noise(psd, asd, whitening, start_time)
    if noise is not None and psd_duration is not None:
        raise ValueError("psd_duration asks for a PSD estimated from the strain. Leave out it or psd=/asd=.")
    if noise is None and psd_duration is None and isinstance(blocks, Sequence):
        noise = _estimated_noise(blocks, selection, whitening)
    elif noise is None:
        length = _MEDIAN_FILTERS * whitening.duration if psd_duration is None else psd_duration
        noise = RunningMedian.lasting(length, whitening)

    steady = isinstance(noise, TabulatedNoise) and not isinstance(asd if psd is None else psd, Spectrogram)
    if periodic is not False and steady and isinstance(blocks, Sequence):
        whole = _without_gaps(blocks, selection, duration)
        if whole is not None:
            epoch = noise.at(0.0, True)
            assert epoch is not None
            curve = epoch.curve()
            interferometer.power_spectral_density = (
                psd if isinstance(psd, PowerSpectralDensity) else PowerSpectralDensity(*curve)
            )
            _set_periodic(interferometer, whole, selection)
            return
    if periodic:
        raise ValueError(
            f"periodic=True needs strain without gaps and one PSD, but {name} has gaps, drifting noise or "
            "strain in blocks. Leave periodic out."
        )
    stream = Stream.empty(whitening, noise, retention_for(priors, start_time))
    recording = Recording(name, stream, selection, memory_limit).plus(blocks, until)
    if recording.end <= start_time:
        raise ValueError(
            f"{name}'s strain ends at GPS {recording.end:.6f}, before start_time = {start_time:.6f}. "
            "Give start_time in GPS seconds, inside the strain."
        )
    # bilby's attribute holds one curve, for plots.
    if design := recording.stream.design or recording.flushed.design:
        interferometer.power_spectral_density = PowerSpectralDensity(*design.curve)
    duration = recording.end - start_time if duration is None else float(duration)
    interferometer.strain_data = PreparedStrain(interferometer, recording, start_time, duration, rate)


def append_strain(
    interferometer: Interferometer, strain: Any, psd: Any, asd: Any, segments: Any, gates: Any
) -> None:
    """Extend an interferometer's strain. See `SFTInterferometer.append`."""
    prepared = interferometer.strain_data
    recording = getattr(prepared, "source", None)
    if not isinstance(recording, Recording):
        raise ValueError(
            f"{interferometer.name}'s data is periodic, or was loaded from a file, so it cannot grow. Build "
            "it with SFTInterferometer.from_timeseries(..., periodic=False)."
        )
    lasting = recording.selection
    lasting = replace(lasting, gates=(lasting.gates | _segments(gates, SegmentList())).coalesce())
    stream, whitening = recording.stream, recording.stream.data.whitening
    if noise := _given_noise(psd, asd, whitening, lasting.start_time):
        stream = replace(recording.flushed, noise=noise)
    selection = replace(lasting, segments=_segments(segments, lasting.segments))
    grown = replace(recording, stream=stream, selection=selection).plus(_blocks(strain)[1])
    if grown.stream.end == stream.end:
        logger.warning(f"All of the strain appended to {interferometer.name} is NaN, gated or in no segment.")
    prepared.source = replace(grown, selection=lasting)
    prepared.duration = max(prepared.duration, grown.end - lasting.start_time)


def read_files(paths: Any, channel: str | None, format: str | None) -> Iterator[TimeSeries]:
    """Yield each file's strain in turn."""
    for path in map(str, [paths] if isinstance(paths, str | os.PathLike) else paths):
        options = {"format": format} if format else {}
        if not format and h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                options = {"format": "hdf5.gwosc" if "strain/Strain" in file else "hdf5"}
        names = [channel] if channel and options.get("format") != "hdf5.gwosc" else []
        try:
            series = TimeSeries.read(path, *names, **options)
        except Exception as error:  # each of gwpy's readers has errors of its own
            raise ValueError(
                f"gwpy could not read {path} with channel={channel!r} and format={format!r}: {error}"
            ) from error
        yield series


def retention_for(priors: Mapping[str, Any] | None, start_time: float) -> Retention | None:
    """Return what must be kept for a prior, or None for everything."""
    if priors is None:
        return None
    given = {key: prior for key, prior in priors.items() if not isinstance(prior, Constraint)}
    times = [limits(prior) for key, prior in given.items() if key.endswith("_time")]
    points = extreme_points(priors, conversion.convert_to_lal_binary_black_hole_parameters) if times else []
    if not times or not {"mass_1", "mass_2"} <= points[0].keys():
        raise ValueError(
            f"priors must bound the masses and the merger time to choose what is kept, but give only "
            f"{sorted(given)}. Add them, or leave priors out to keep everything."
        )
    masses = [conversion.component_masses_to_chirp_mass(point["mass_1"], point["mass_2"]) for point in points]
    if not np.min(masses) > 0:
        raise ValueError(
            f"priors reach a chirp mass of {np.min(masses)}. Give the masses a positive minimum."
        )
    first, last = float(np.min(times)) - start_time, float(np.max(times)) - start_time
    return Retention(float(min(masses)), first - _MERGER_LEEWAY, last + _MERGER_LEEWAY)


def true_runs(flags: Bool[np.ndarray, "n"]) -> Int[np.ndarray, "run 2"]:
    """Return the first index of each run of true flags, and the index after it."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _rate(series: TimeSeries) -> float:
    return float(series.sample_rate.to_value("Hz"))


def _checked(series: Any) -> TimeSeries:
    if not isinstance(series, TimeSeries) or series.dtype.kind not in "fiu":
        given = f"one of {series.dtype}" if isinstance(series, TimeSeries) else type(series).__name__
        raise TypeError(
            f"The strain must be a real gwpy TimeSeries, or several, but is {given}. Wrap an array as "
            "TimeSeries(values, t0=start_time, sample_rate=sampling_frequency)."
        )
    return _with_true_rate(series)


def _with_true_rate(series: TimeSeries) -> TimeSeries:
    """Return a series whose sampling rate can be trusted.

    Where a series holds an array of times, gwpy takes the rate from its first step or has none. A step
    between two GPS times is rounded: it makes 1000 Hz into 1000.07 Hz.
    """
    start = float(series.t0.to_value("s"))
    if hasattr(series, "dt") and not is_rounded_step(float(series.dt.to_value("s")), start, len(series)):
        return series
    times = series.times.to_value("s")
    steps, span = np.diff(times), float(times[-1] - start)
    if len(times) < 2 or not np.ptp(steps):
        raise ValueError(f"The strain from GPS {start:.6f} {LOST_RATE}")
    if not (span > 0 and abs(times - np.linspace(start, times[-1], len(times))).max() <= 2 * TIME_RESOLUTION):
        index = int(np.argmax(abs(steps - np.median(steps))))
        raise ValueError(
            f"The strain's times do not rise evenly: GPS {times[index]:.6f} is followed by "
            f"{times[index + 1]:.6f}. Split the series at each jump, or give it t0= and sample_rate=."
        )
    return TimeSeries(series.value, t0=start, sample_rate=_roundest_rate(len(steps), span), copy=False)


def is_rounded_step(step: float, start: float, count: float) -> bool:
    """Return whether a step is the difference of two GPS times, whose rounding adds up over the samples."""
    grain = math.ulp(start)
    if step % _EXACT_STEP == 0 or math.log2(step).is_integer() or grain * count < TIME_RESOLUTION:
        return False
    return abs(math.remainder(step / grain, 1)) < 1e-6


def _roundest_rate(steps: int, span: float) -> float:
    """Return the simplest rate that fits so many steps into a span, so that blocks agree on it."""
    rates = [2.0 ** round(math.log2(steps / span))]
    for digits in range(1, 16):
        rates += [float(f"{steps / span:.{digits}g}"), 1 / float(f"{span / steps:.{digits}g}")]
    return next((rate for rate in rates if abs(steps / rate - span) < TIME_RESOLUTION), steps / span)


def _blocks(strain: Any) -> tuple[TimeSeries, Iterable[TimeSeries]]:
    """Return the first series and all of them: a sorted list, or an iterator that is left lazy."""
    if isinstance(strain, np.ndarray | str) or not isinstance(strain, Iterable):
        strain = [strain]
    blocks: Iterable[TimeSeries] = map(_checked, strain)
    if isinstance(strain, Sequence):
        blocks = sorted(blocks, key=lambda series: series.t0.to_value("s"))
    first = next(iter(blocks), None)
    if first is None:
        raise ValueError("The strain is empty. Give at least one time series or file.")
    return first, blocks if isinstance(blocks, list) else itertools.chain([first], blocks)


def _band(
    detector: Interferometer, low: float | None, high: float | None, rate: float
) -> tuple[float, float]:
    low = detector.minimum_frequency if low is None else low
    high = min(detector.maximum_frequency, rate / 2) if high is None else high
    if high > rate / 2:
        raise ValueError(
            f"maximum_frequency is {high:.10g} Hz, above the Nyquist frequency of {detector.name}'s strain, "
            f"{rate / 2:.10g} Hz. Lower it, or give strain at a higher sampling rate."
        )
    if not 0 < low < high:
        raise ValueError(
            f"{detector.name}'s band is {low:.10g} to {high:.10g} Hz. Give a positive minimum_frequency, "
            "below maximum_frequency."
        )
    return float(low), float(high)


def _segments(given: Any, default: SegmentList) -> SegmentList:
    """Read a file, a data-quality flag, or pairs of GPS times."""
    if given is None:
        return default
    if isinstance(given, str | os.PathLike):
        return read_segments(given)
    given = getattr(given, "active", given)
    try:
        times = np.array([[float(start), float(end)] for start, end in given]).reshape(-1, 2)
    except (TypeError, ValueError):
        times = None
    if times is None or not (times[:, 0] <= times[:, 1]).all():
        raise ValueError(
            f"Segments and gates are lists of (start, end) GPS times, each start before its end, but "
            f"{given!r:.200} was given."
        )
    return SegmentList(Segment(*pair) for pair in times.tolist()).coalesce()


def _given_noise(psd: Any, asd: Any, whitening: Whitening, start_time: float) -> TabulatedNoise | None:
    if psd is not None and asd is not None:
        raise ValueError("Both psd= and asd= were given. Give one of them.")
    kind: Literal["psd", "asd"] = "psd" if asd is None else "asd"
    given, edges = psd if asd is None else asd, np.array([-math.inf, math.inf])
    if given is None:
        return None
    if isinstance(given, PowerSpectralDensity):
        kind, frequencies, values = "psd", given.frequency_array, given.psd_array
    elif isinstance(given, str | os.PathLike):
        frequencies, values = read_noise_curve(given)
    elif isinstance(given, FrequencySeries | Spectrogram):
        frequencies, values = given.frequencies.to_value("Hz"), given.value
    else:
        raise TypeError(
            f"{kind}= must be a bilby PowerSpectralDensity, a gwpy FrequencySeries or Spectrogram, or a "
            f"file's path, but is a {type(given).__name__}."
        )
    if isinstance(given, Spectrogram):
        edges = np.append(given.times.to_value("s"), given.span[1]) - start_time
    return TabulatedNoise(whitening, kind, *in_rising_order(frequencies, np.atleast_2d(values)), edges)


def _estimated_noise(blocks: Sequence[TimeSeries], selection: Selection, whitening: Whitening) -> Noise:
    """Return one median over all of the strain, also outside the span that is analysed."""
    median, end = RunningMedian(whitening, 0), -math.inf
    for series in blocks:
        for start, samples in selection.runs(series):
            median = median.seen(start, samples, abs(start - end) < TIME_RESOLUTION)
            end = start + len(samples) / selection.sampling_frequency
    frequencies, psd = median_curve(median.recent, whitening)
    return TabulatedNoise(whitening, "psd", frequencies, psd[None], np.array([-math.inf, math.inf]))


def _without_gaps(blocks: Sequence[TimeSeries], selection: Selection, duration: float | None) -> Run | None:
    """Return the strain as one run, or None if it does not fill the span."""
    rate, start = selection.sampling_frequency, selection.start_time
    span = start, math.inf if duration is None else start + duration
    runs = [run for series in blocks for run in selection.runs(series, span)]
    if not runs or runs[0][0] > 1 / rate - TIME_RESOLUTION:
        return None
    starts = np.array([offset for offset, _ in runs])
    ends = starts + [len(samples) / rate for _, samples in runs]
    given = float(blocks[-1].span[1]) - start - starts[0] if duration is None else duration
    if (abs(np.append(starts[1:], starts[0] + given) - ends) > TIME_RESOLUTION).any():
        return None
    return starts[0], np.concatenate([samples for _, samples in runs], dtype=float)


def _set_periodic(interferometer: Interferometer, run: Run, selection: Selection) -> None:
    """Window and transform as bilby does, with phases counted from the start time even between samples."""
    (offset, samples), rate, strain = run, selection.sampling_frequency, interferometer.strain_data
    duration = len(samples) / rate
    window = signal.windows.tukey(len(samples), 2 * strain.roll_off / duration)
    samples *= window
    values = fft.rfft(samples) / rate
    if abs(offset) > TIME_RESOLUTION:
        values *= np.exp(-2j * math.pi * offset / duration * np.arange(len(values)))
    # bilby's grid is right only if rate × duration is an even number, to the last bit.
    count = 2 * (len(values) - 1)
    rates = [rate, *(count / duration + n * np.spacing(count / duration) for n in (0, 1, -1))]
    rate = min(rates, key=lambda candidate: abs(candidate * duration - count))
    strain.set_from_frequency_domain_strain(values, float(rate), duration, selection.start_time)
    strain.window_factor = float(np.mean(window**2))
