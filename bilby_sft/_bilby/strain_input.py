"""From what a user has (time series, noise curves, segments, priors) to an interferometer's strain."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from bilby.gw.detector import Interferometer, PowerSpectralDensity
from scipy import fft, signal

from .._data import lazy_gwpy as gwpy
from .._data.block_whitener import BlockWhitener
from .._data.detector_names import of_another_detector
from .._data.growing import GrowingData
from .._data.lazy_gwpy import Segment, SegmentList
from .._data.noise_models import (
    FEWEST_PERIODOGRAMS,
    Noise,
    RunningFit,
    RunningMedian,
    TabulatedNoise,
    median_curve,
)
from .._data.segments import segment_list
from .._data.time_series import ALWAYS, TIME_RESOLUTION, Run, Selection, blocks_of, rate_of, span_of
from .._data.units import gps_time, hertz, seconds
from .._data.whitening import Whitening, default_duration
from .._log import logger
from .noise_input import NoiseInput
from .notches import notches_of
from .strain import PreparedStrain
from .survey import retention_for

# The default length of a running estimate, in filter durations. Longer is less noisy, and less agile.
_RUNNING_FILTERS = 128


def set_strain(
    interferometer: Interferometer,
    strain: Any,
    curves: NoiseInput,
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
    first, blocks = blocks_of(strain)
    rate, name = rate_of(first), interferometer.name
    low, high = _band(interferometer, *band, rate)
    interferometer.minimum_frequency, interferometer.maximum_frequency = low, high
    _warn_of_another_detector(first, name)
    start_time = span_of(first)[0] if start_time is None else gps_time(start_time, "start_time")
    duration, psd_duration = seconds(duration, "duration"), seconds(psd_duration, "psd_duration")
    filter_duration = seconds(filter_duration, "filter_duration")
    if not (math.isfinite(start_time) and (duration is None or 0 < duration < math.inf)):
        raise ValueError(f"start_time is {start_time} and duration {duration}. Give finite, positive times.")
    until = math.inf if duration is None else start_time + duration
    selection = Selection(
        start_time, rate, segment_list(segments, ALWAYS, name), _gates(gates, name, start_time)
    )
    length = default_duration(min(low, high - low)) if filter_duration is None else filter_duration
    whitening = Whitening.lasting(length, rate, low, high)

    noise: Noise | None = curves.table(name, whitening, start_time)
    if noise is not None and psd_duration is not None:
        raise ValueError("psd_duration asks for a PSD estimated from the strain. Leave out it or psd=/asd=.")
    if noise is None and psd_duration is None and isinstance(blocks, Sequence):
        noise = _estimated_noise(blocks, selection, whitening)
    elif noise is None:
        length = _RUNNING_FILTERS * whitening.duration if psd_duration is None else psd_duration
        noise = RunningFit.lasting(length, whitening)

    steady = isinstance(noise, TabulatedNoise) and not isinstance(curves.given, gwpy.Spectrogram)
    if periodic is not False and steady and isinstance(blocks, Sequence):
        whole = _without_gaps(blocks, selection, duration)
        if whole is not None:
            epoch = noise.at(0.0, True)
            assert epoch is not None
            curve, psd = epoch.curve(), curves.psd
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
    notches = notches_of(interferometer.strain_data)
    whitener = BlockWhitener.empty(whitening, noise, notches, retention_for(priors, start_time))
    data = GrowingData(name, whitener, selection, memory_limit).plus(blocks, until)
    if data.end <= start_time:
        raise ValueError(
            f"{name}'s strain ends at GPS {data.end:.6f}, before start_time = {start_time:.6f}. "
            "Give start_time in GPS seconds, inside the strain."
        )
    # bilby's attribute holds one curve, for plots. A first block may be too short to estimate it.
    seen = data.whitener.noise
    unknown = isinstance(seen, RunningFit) and len(seen.centres) < FEWEST_PERIODOGRAMS
    if design := data.whitener.design or (None if unknown else data.flushed.design):
        interferometer.power_spectral_density = PowerSpectralDensity(*design.curve)
    duration = data.end - start_time if duration is None else duration
    interferometer.strain_data = PreparedStrain(interferometer, data, start_time, duration, rate)


def append_strain(
    interferometer: Interferometer, strain: Any, curves: NoiseInput, segments: Any, gates: Any
) -> None:
    """Extend an interferometer's strain. See `SFTInterferometer.append`."""
    prepared, name = interferometer.strain_data, interferometer.name
    data = getattr(prepared, "source", None)
    if not isinstance(data, GrowingData):
        raise ValueError(
            f"{name}'s data is periodic, or was loaded from a file, so it cannot grow. Build it with "
            "SFTInterferometer.from_timeseries(..., periodic=False)."
        )
    # New gates hold from here on, but new segments only for this strain.
    added = _gates(gates, name, data.selection.start_time)
    _warn_of_late_gates(added, data)
    lasting = replace(data.selection, gates=(data.selection.gates | added).coalesce())
    selection = replace(lasting, segments=segment_list(segments, lasting.segments, name))
    whitener = data.whitener
    if noise := curves.table(name, whitener.data.whitening, lasting.start_time):
        whitener = replace(data.flushed, noise=noise)
    first, blocks = blocks_of(strain)
    _warn_of_another_detector(first, name)
    grown = replace(data, whitener=whitener, selection=selection).plus(blocks)
    if grown.whitener.end == whitener.end:
        logger.warning(f"All of the strain appended to {name} is NaN, gated or in no segment.")
    prepared.source = replace(grown, selection=lasting)
    prepared.duration = max(prepared.duration, grown.end - lasting.start_time)


def _gates(given: Any, detector: str, start_time: float) -> SegmentList:
    gates = segment_list(given, SegmentList(), detector, gates=True)
    if gates and gates[-1][1] < start_time / 2:
        logger.warning(
            f"{detector}'s gates end at {gates[-1][1]:g}, long before its strain starts, "
            "so they leave nothing out. Give them in GPS seconds."
        )
    return gates


def _warn_of_late_gates(gates: SegmentList, data: GrowingData) -> None:
    """Warn of new gates on strain that was given earlier, since that cannot be taken back."""
    selection = data.selection
    earlier = SegmentList([Segment(selection.start_time, data.end)])
    missed = (gates & earlier & selection.segments) - selection.gates
    if abs(missed) > TIME_RESOLUTION:
        logger.warning(
            f"{data.name}'s gate from GPS {missed[0][0]:.6f} lies before the appended strain, so it leaves "
            f"out nothing before {data.end:.6f}. Build the interferometer again with that gate."
        )


def _warn_of_another_detector(series: gwpy.TimeSeries, detector: str) -> None:
    for label in str(series.channel), str(series.name):
        if of_another_detector(label, detector):
            logger.warning(f"The strain is named {label}, but is used as {detector}'s.")
            return


def _band(
    detector: Interferometer, low: float | None, high: float | None, rate: float
) -> tuple[float, float]:
    low, high = hertz(low, "minimum_frequency"), hertz(high, "maximum_frequency")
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


def _estimated_noise(blocks: Sequence[gwpy.TimeSeries], selection: Selection, whitening: Whitening) -> Noise:
    """Return one median over all of the strain, also outside the span that is analysed."""
    median, end = RunningMedian(whitening, 0), -math.inf
    for series in blocks:
        for start, samples in selection.runs(series):
            median = median.seen(start, samples, abs(start - end) < TIME_RESOLUTION)
            end = start + len(samples) / selection.sampling_frequency
    frequencies, psd = median_curve(median.recent, whitening)
    return TabulatedNoise(whitening, "psd", frequencies, psd[None], np.array([-math.inf, math.inf]))


def _without_gaps(
    blocks: Sequence[gwpy.TimeSeries], selection: Selection, duration: float | None
) -> Run | None:
    """Return the strain as one run, or None if it does not fill the span."""
    rate, start = selection.sampling_frequency, selection.start_time
    span = start, math.inf if duration is None else start + duration
    runs = [run for series in blocks for run in selection.runs(series, span)]
    if not runs or runs[0][0] > 1 / rate - TIME_RESOLUTION:
        return None
    starts = np.array([offset for offset, _ in runs])
    ends = starts + [len(samples) / rate for _, samples in runs]
    given = span_of(blocks[-1])[1] - start - starts[0] if duration is None else duration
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
    # bilby's frequencies are right only if rate × duration is an even number, to the last bit.
    count = 2 * (len(values) - 1)
    rates = [rate, *(count / duration + n * np.spacing(count / duration) for n in (0, 1, -1))]
    rate = min(rates, key=lambda candidate: abs(candidate * duration - count))
    strain.set_from_frequency_domain_strain(values, float(rate), duration, selection.start_time)
    strain.window_factor = float(np.mean(window**2))
