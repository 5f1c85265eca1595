"""Planning an analysis, checking that it is worth it and fits in memory, and building its engine."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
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
# Scratch memory per frequency while periodic data is transformed, in bytes.
_SCRATCH = 100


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
    _check_cost(request, plan)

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
    knots = None
    masked = [ifo for ifo in request.interferometers if not (ifo._periodic or ifo._data().stationary)]
    for ifo in masked:
        # Its filter was made for its own band, and a sharp cut inside it would ring across the gaps.
        if limits[0] > ifo.minimum_frequency or limits[1] < 0.999 * ifo.maximum_frequency:
            raise ValueError(
                f"The waveform covers {limits[0]:g} to {limits[1]:g} Hz, but {ifo.name}, whose data is not "
                f"periodic, covers {ifo.minimum_frequency:g} to {ifo.maximum_frequency:g} Hz. Set "
                "minimum_frequency and maximum_frequency in waveform_arguments to cover that band."
            )
    if masked:
        count = math.ceil(shift * limits[0] / _KNOT_CYCLES)
        knots = np.linspace(-shift, shift, 2 * count + 1)
    lag = longest_lag(tracks) if np.shape(tracks.time)[1] > 1 else None
    return Plan(coverage, choose_bands(coverage, *limits, request.accuracy), limits, knots, lag)


def _check_cost(request: Request, plan: Plan) -> None:
    """Decline an analysis that the full grid does faster, and refuse one that does not fit in memory."""
    detectors, bins = len(request.interferometers), len(plan.frequencies)
    grid = (plan.limits[1] - plan.limits[0]) * request.generator.duration
    shift_terms = 0
    if request.times:
        points = sum(points_needed(band.frequencies, request.times.reach) for band in plan.bands)
        shift_terms = points * request.times.count
    # Our own models cost more on the full grid than on any bins, and only the bins give a JAX function.
    # For the others, one harmonic on one bin costs about what bilby spends on one frequency.
    harmonics = len(getattr(request.waveform, "multipoles", ())) or 1
    cost = 0 if isinstance(request.waveform, TimeDomainWaveform) else bins * harmonics
    if request.may_decline and cost + shift_terms / _SHIFT_TERMS_PER_FREQUENCY > grid:
        raise FullGridOnly("the data is so short, or the prior so wide, that the full grid is cheaper")

    curves = sum(len(values) for _, values in (request.curves or {}).values())
    scratch = _SCRATCH * grid * any(interferometer._periodic for interferometer in request.interferometers)
    size = (plan.size(detectors) + 16 * shift_terms + 32 * curves * bins + scratch) / 1e9
    if size > request.memory_limit:
        raise MemoryError(
            f"This analysis needs about {size:.3g} GB, above memory_limit = {request.memory_limit:g} GB. "
            f"Its merger times span {np.ptp(request.mergers):.3g} s and it reads {bins} bins. Pass priors "
            "with a narrower geocent_time or chirp_mass, narrow the band, or raise memory_limit."
        )
