"""From a request and its plan to the constants of a call."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._kernel.call import Antenna, Kernel
from .._kernel.turning import Turning
from .._log import logger
from .._marginalise.combined import Marginalisation
from .._planning.bands import windows_of
from .._planning.plan import Plan
from .._planning.request import Request
from .._tables.bridges import build_bridges
from .._tables.build import build_tables
from .._tables.edge_correction import EdgeCurves
from .._waveforms.protocol import WaveformInput


def build(request: Request, plan: Plan) -> tuple[WaveformInput, Kernel]:
    """Return the waveform's half that runs in Python, and all that the compiled half reads."""
    detectors, frequencies = request.detectors, plan.template_frequencies
    antennas = antennas_of(request, frequencies, len(plan.frequencies))
    sums = tuple(grid.on(plan.bands, plan.shift_nodes) for grid in request.sums)
    tables = build_tables(plan, [detector.data for detector in detectors])
    curves = list(request.curves.curves.values()) if request.curves else []
    bridges = build_bridges(plan, tables.weights, float(tables.scale), curves, request.accuracy)
    tables = replace(tables, bridges=bridges)
    if tables.gap_edges is not None and curves:
        shifts = request.times.shifts if request.times else plan.bridge_shifts
        at_edges = tuple(EdgeCurves.of(one, plan, shifts, request.accuracy) for one in curves)
        tables = replace(tables, gap_edges=tables.gap_edges._replace(curves=at_edges))
    if tables.varying is not None and not tables.varying.values.any():
        start, (first, last) = request.origin, request.mergers
        logger.warning(
            f"No template in the prior meets any strain, so the likelihood is flat. The data spans GPS "
            f"{start:.3f} to {start + detectors[0].duration:.3f}, and the mergers {start + first:.3f} to "
            f"{start + last:.3f}. Check the strain's t0, the segments and the gates."
        )
    margin, period = plan.envelope.timing_margin, detectors[0].duration
    windows = windows_of(plan.bands, tables.weights, margin, period, request.accuracy)
    waveform_input, waveform = request.waveform.on(frequencies, request.sources, windows)
    marginalisation = Marginalisation(sums, request.distance, request.phase)
    return waveform_input, Kernel(waveform, antennas, tables, marginalisation)


def antennas_of(request: Request, frequencies: np.ndarray, bins: int) -> tuple[Antenna, ...]:
    """The first ``bins`` of the template's frequencies are the SFTs'."""
    return tuple(
        Antenna(
            detector.response(request.epoch),
            detector.calibration.on(frequencies, bins) if detector.calibration else None,
            np.array(request.epoch - request.origin, float),
            np.array(detector.start_time - request.detectors[0].start_time, float),
            Turning.on(frequencies) if detector.in_space else None,
            detector.moving,
        )
        for detector in request.detectors
    )
