"""Planning an analysis, checking that it is worth it and fits in memory, and building its engine."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bilby.core.utils import logger
from bilby.gw import WaveformGenerator

from .._detectors.protocol import Response
from .._products.engine import Detector, Engine
from .._products.lookup import DistanceLookup
from .._products.marginalise import Marginalisation
from .._products.network import Plan, build_network
from .._products.shifts import points_needed
from .._sft.coverage import Coverage
from .._sft.layout import choose_bands
from .._waveforms.protocol import Feed, Source, Waveform
from .._waveforms.time_domain import TimeDomainWaveform
from ..interferometer import SFTInterferometer
from .generator import FullGridOnly
from .options import Curves, Times, check_calibration_model, marginalised_calibration, sampled_calibration
from .reach import coverage_of, longest_lag, sources_in_prior

# Where ⟨h|h⟩ depends on the merger time, it is found every so many cycles of the lowest frequency.
_KNOT_CYCLES = 0.5
# A moving detector is taken at one of the marginalised times. This far from it, in cycles of the highest
# frequency, the Earth's Doppler shift has turned the phase by 0.01 rad.
_LONGEST_SHIFT_CYCLES = 1000.0
# The full grid costs as much per frequency as this many terms of a sum over marginalised times.
_SHIFT_TERMS_PER_FREQUENCY = 300
# Bytes at the peak of set-up, measured and rounded up. Beside the tables there is scratch for each:
_FREQUENCY_BYTES = 110  # frequency of periodic data
_SLOT_BYTES = 5_000  # SFT of the band in hand, where there are gaps
_MASK_BYTES = 15_000  # one of those SFTs that lies inside the data
_CYCLE_BYTES = 120  # cycle of that band's top frequency
_CELL_BYTES = 48  # bin of those SFTs
_BIN_BYTES = 400  # bin, harmonic and detector
_SHIFT_BYTES = 16  # marginalised time and point
_KNOT_BYTES = 24  # knot, bin and detector
_CURVE_BYTES = 150_000  # calibration curve
# What compiling IMRPhenomT takes. A LAL model takes a third of it.
_COMPILER_BYTES = 4e8
# The tables' size is averaged over this many bins of a band. Each bin keeps this many SFTs for blending.
_PROBES = 64
_SPARE_SLOTS = 5


@dataclass(frozen=True)
class Request:
    """What a likelihood asks for."""

    interferometers: Sequence[SFTInterferometer]
    generator: WaveformGenerator
    waveform: Waveform
    priors: Mapping[str, Any] | None
    mergers: tuple[float, float]  # the prior's range of geocent_time, in s after the start of the data
    times: Times | None  # the next four are None or False where that marginalisation is off
    distance: DistanceLookup | None
    curves: Mapping[str, Curves] | None
    phase: bool
    accuracy: float
    memory_limit: float  # GB
    may_decline: bool  # whether the full grid could do the work instead


def build(request: Request) -> tuple[Feed, Engine, Plan]:
    """Return the two halves of a call and their plan, or raise `FullGridOnly` if the full grid is better."""
    interferometers, times = request.interferometers, request.times
    for interferometer in interferometers:
        check_calibration_model(interferometer)
    limits = _band(interferometers, request.waveform)
    sources = sources_in_prior(request.generator, request.priors, limits[0], request.waveform.precessing)
    start = interferometers[0].start_time
    epoch = round(sum(request.mergers) / 2 + start)
    responses = [interferometer._response(epoch) for interferometer in interferometers]
    plan = _plan(request, sources, responses, limits)

    bins = plan.frequencies
    feed, waveform = request.waveform.on(bins, sources)
    detectors = tuple(
        Detector(
            response,
            sampled_calibration(ifo, bins),
            np.array(epoch - start, float),
            np.array(ifo.start_time - start, float),
            ifo._moving,
        )
        for ifo, response in zip(interferometers, responses, strict=True)
    )
    marginalisation = Marginalisation(
        calibration=marginalised_calibration(request.curves, bins) if request.curves else None,
        time=times.grid(plan.bands, plan.knots) if times else None,
        distance=request.distance,
        phase=request.phase,
    )
    network = build_network(plan, [interferometer._data for interferometer in interferometers])
    if network.varying is not None and not network.varying.values.any():
        logger.warning(
            f"No template in the prior meets any strain, so the likelihood is flat. The data spans GPS "
            f"{start:.3f} to {start + interferometers[0].duration:.3f}, and the mergers "
            f"{start + request.mergers[0]:.3f} to {start + request.mergers[1]:.3f}. Check the strain's t0, "
            "the segments and the gates."
        )
    return feed, Engine(waveform, detectors, network, marginalisation), plan


def _band(interferometers: Sequence[SFTInterferometer], waveform: Waveform) -> tuple[float, float]:
    """Return the frequencies at which there is both data and a template."""
    low = max(min(ifo.minimum_frequency for ifo in interferometers), waveform.band[0])
    high = min(max(ifo.maximum_frequency for ifo in interferometers), waveform.band[1])
    if not 0 < low < high:
        raise ValueError(
            f"The detectors and the waveform share the band from {low} to {high} Hz. Give them a positive "
            "minimum_frequency, below their maximum_frequency."
        )
    return float(low), float(high)


def _plan(
    request: Request, sources: Sequence[Source], responses: Sequence[Response], limits: tuple[float, float]
) -> Plan:
    frequencies = Coverage.grid(*limits)
    tracks = request.waveform.tracks(sources, frequencies)
    shift = request.times.reach if request.times else 0.0
    if shift * limits[1] > _LONGEST_SHIFT_CYCLES and any(ifo._moving for ifo in request.interferometers):
        raise ValueError(
            f"The time prior spans ±{shift:.3g} s, but a moving detector can be marginalised over at most "
            f"±{_LONGEST_SHIFT_CYCLES / limits[1]:.3g} s. Narrow the prior, or sample geocent_time."
        )
    starts = [interferometer.start_time for interferometer in request.interferometers]
    delay = max(response.largest_delay for response in responses) + max(starts) - min(starts)
    coverage = coverage_of(tracks, frequencies, request.mergers, delay + shift)
    masked = [ifo for ifo in request.interferometers if _is_masked(ifo)]
    for ifo in masked:
        # Its filter was made for its own band, and a sharp cut inside it would ring across the gaps.
        if limits[0] > ifo.minimum_frequency or limits[1] < 0.999 * ifo.maximum_frequency:
            raise ValueError(
                f"The waveform covers {limits[0]:g} to {limits[1]:g} Hz, but {ifo.name}, whose data is not "
                f"periodic, covers {ifo.minimum_frequency:g} to {ifo.maximum_frequency:g} Hz. Set "
                "minimum_frequency and maximum_frequency in waveform_arguments to cover that band."
            )
    knots = 2 * math.ceil(shift * limits[0] / _KNOT_CYCLES) + 1 if masked else 0
    lag = longest_lag(tracks) if np.shape(tracks.time)[1] > 1 else None
    plan = Plan(coverage, choose_bands(coverage, *limits, request.accuracy), limits, None, lag)
    _check_cost(request, plan, knots)
    return replace(plan, knots=np.linspace(-shift, shift, knots)) if masked else plan


def _is_masked(interferometer: SFTInterferometer) -> bool:
    return not (interferometer._periodic or interferometer._data().stationary)


def _check_cost(request: Request, plan: Plan, knots: int) -> None:
    """Decline an analysis that the full grid does faster, and refuse one that does not fit in memory.

    The bins may be billions, so no array over them is made here.
    """
    bins = sum(band.bins for band in plan.bands)
    grid = (plan.limits[1] - plan.limits[0]) * request.generator.duration
    shift_terms = sum(_shift_points(request, plan)) * request.times.count if request.times else 0
    # Our own models cost more on the full grid than on any bins, and only the bins give a JAX function.
    # For the others, one harmonic on one bin costs about what bilby spends on one frequency.
    cost = 0 if isinstance(request.waveform, TimeDomainWaveform) else bins * _harmonics(request)
    if request.may_decline and cost + shift_terms / _SHIFT_TERMS_PER_FREQUENCY > grid:
        raise FullGridOnly("the data is so short, or the prior so wide, that the full grid is cheaper")

    needs = _memory(request, plan, knots)
    size = (_COMPILER_BYTES + sum(needs.values())) / 1e9
    if not size <= request.memory_limit:
        raise MemoryError(
            f"This analysis needs about {size:.3g} GB, above memory_limit = {request.memory_limit:g} GB. "
            f"{max(needs, key=needs.__getitem__)}, or raise memory_limit."
        )


def _harmonics(request: Request) -> int:
    return len(getattr(request.waveform, "multipoles", ())) or 1


def _shift_points(request: Request, plan: Plan) -> list[int]:
    """Return how many points stand for each band in the sum over marginalised times."""
    reach = request.times.reach if request.times else 0.0
    # Frequencies are counted in bins, and so the shift in durations.
    bands: list[tuple[Any, float]] = [(range(min(b.bins, sys.maxsize)), b.duration) for b in plan.bands]
    return [points_needed(bins, reach / duration) for bins, duration in bands]


def _memory(request: Request, plan: Plan, knots: int) -> dict[str, float]:
    """Return the bytes that set-up takes at its peak, each part under the advice that lowers it."""
    interferometers, coverage = request.interferometers, plan.coverage
    bins, detectors = float(sum(band.bins for band in plan.bands)), len(interferometers)
    masked = [ifo for ifo in interferometers if _is_masked(ifo)]
    tables, scratch = 0.0, 0.0
    for band in plan.bands:
        frequencies = (float(band.first_bin) + np.linspace(0, float(band.bins), _PROBES)) / band.duration
        earliest, latest, spread = (
            coverage.bound(key, frequencies) for key in ("earliest", "latest", "spread")
        )
        # Seconds kept at each bin, summed over the columns of the strain, its weights and their lags.
        seconds = 2 * (latest - earliest + _SPARE_SLOTS * band.hop)
        if masked:
            seconds = 1.5 * seconds + 2 * spread
        if plan.longest_lag is not None:
            seconds += 2 * np.interp(frequencies, coverage.frequencies, plan.longest_lag)
        tables += 4 * detectors * band.bins * float(seconds.mean()) / band.hop
        if masked:
            span = float(np.max(latest + spread) - np.min(earliest - spread)) + 2 * band.reach
            rate = (_SLOT_BYTES + _CELL_BYTES * band.bins) / band.hop + _CYCLE_BYTES * band.high
            scratch = max(scratch, span * rate + _MASK_BYTES * min(span, masked[0].duration) / band.hop)
    size = tables + scratch + _BIN_BYTES * bins * _harmonics(request) * detectors

    mergers, chirp = float(np.ptp(request.mergers)), request.mergers[0] - coverage.earliest[0]
    signals = (
        f"Signals in the prior last up to {chirp:.3g} s, and need {bins:.3g} bins. Pass priors with a higher "
        "and narrower chirp_mass, raise minimum_frequency"
    )
    times = f"Merger times span {mergers:.3g} s. Pass priors with a narrower geocent_time"
    # The share of the tables that is there only because the merger can move.
    moved = sum(8 * detectors * band.bins * mergers / band.hop for band in plan.bands) * (
        1.5 if masked else 1
    )
    share = min(moved / tables, 1.0)
    needs = {signals: size * (1 - share), times: size * share}

    periodic = [ifo for ifo in interferometers if not _is_masked(ifo)]
    if periodic:
        grid = max((ifo.maximum_frequency - ifo.minimum_frequency) * ifo.duration for ifo in periodic)
        advice = "Shorten it, lower maximum_frequency, use from_timeseries with periodic=False and priors"
        needs[f"The data is one segment of {periodic[0].duration:.3g} s. {advice}"] = _FREQUENCY_BYTES * grid
    shifts = 2 * request.times.count + 1 if request.times else 1
    if request.times:
        points = _shift_points(request, plan)
        gathers = sum(n * band.bins for n, band in zip(points, plan.bands, strict=True) if n < band.bins)
        # The wider windows are for the marginalised times too.
        needs[times] += _SHIFT_BYTES * sum(points) * shifts + 16 * gathers
        needs[times] += knots * (_KNOT_BYTES * bins * detectors + 16 * shifts + 80 * knots)
    tabulated = [getattr(ifo.calibration_model, "curves", ()) for ifo in interferometers]
    curves = sum(map(len, tabulated)) + sum(len(values) for _, values in (request.curves or {}).values())
    needs[f"There are {curves} calibration curves. Use fewer (number_of_response_curves)"] = curves * (
        _CURVE_BYTES + 64 * (bins + shifts)
    )
    return needs
