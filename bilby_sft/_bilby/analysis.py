"""From a user's bilby objects to an evaluator, with the templates that it takes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer

from .._detectors.calibration import Curves
from .._errors import OffTrack
from .._evaluator.evaluator import Evaluator
from .._evaluator.slow_calls import SlowCalls
from .._evaluator.template import Template
from .._evaluator.untracked import UntrackedEvaluator
from .._kernel.call import Extrinsic
from .._marginalise.calibration import DrawnCurves
from .._marginalise.protocol import GridSumPlan, Integral
from .._planning.request import Request, shared_band
from .._waveforms.protocol import Source, Waveform
from .._waveforms.untracked import Untracked
from .any_model import untracked_waveform
from .detectors import detector_of, is_periodic
from .generator import source_of
from .marginalisations import merger_grid
from .models import sparse_waveform
from .survey import merger_times, sources_in_prior
from .templates import Templates, plain_numbers


@dataclass(frozen=True)
class Settings:
    """What a likelihood was told, beside its detectors and its generator."""

    priors: Mapping[str, Any] | None
    time_reference: str
    time_step: float | None  # s, if time is marginalised
    jitter_time: bool
    phase: bool
    distance: Integral | None
    curves: Mapping[str, Curves] | None
    held: Mapping[str, float]
    accuracy: float
    memory_limit: float  # GB


@dataclass(frozen=True)
class Analysis:
    evaluator: Evaluator
    templates: Templates

    @classmethod
    def of(
        cls,
        interferometers: Sequence[Interferometer],
        generator: WaveformGenerator,
        settings: Settings,
        slow_calls: SlowCalls,
    ) -> Analysis:
        """Make the SFTs, or raise `FullGridOnly`."""
        steady = not any(one.moving or one.gapped for one in map(detector_of, interferometers))
        request = _request(interferometers, generator, sparse_waveform(generator, steady), settings)
        return cls._around(Evaluator(request, slow_calls), generator, settings)

    @classmethod
    def _around(cls, evaluator: Evaluator, generator: WaveformGenerator, settings: Settings) -> Analysis:
        request = evaluator.request
        moving = any(detector.moving for detector in request.detectors)
        names, jittered = evaluator.calibration_names, settings.jitter_time
        return cls(
            evaluator,
            Templates(generator, names, request.origin, request.times, jittered, moving, settings.held),
        )

    @property
    def has_coarse_curves(self) -> bool:
        """Whether marginalised calibration curves were drawn on fewer frequencies than the data has."""
        request = self.evaluator.request
        return _are_coarse(request.curves and request.curves.curves, request.detectors[0].duration)

    def source(self, parameters: Mapping[str, Any]) -> Source:
        """Return what the model takes of bilby's parameters."""
        return source_of(self.templates.generator, parameters)

    def fails(self, parameters: Mapping[str, Any]) -> bool:
        """Return whether the model catches an error at these parameters."""
        source = self.source(plain_numbers(parameters))
        calibration = (0.0,) * len(self.templates.calibration_names)
        try:
            return self.evaluator.pack(Template(source, Extrinsic(0, 0, 0, 0, 0, 0, 1), calibration)) is None
        except OffTrack:
            return False

    def rebuilt(self, **changes: float) -> Analysis:
        """Return the same with another ``accuracy`` or ``timing_margin``."""
        request = replace(self.evaluator.request, **changes)  # type: ignore[arg-type]
        return replace(self, evaluator=Evaluator(request, self.evaluator.slow_calls))


class UntrackedAnalysis(Analysis):
    """The direct sum at every call, with any generator."""

    @classmethod
    def of(
        cls,
        interferometers: Sequence[Interferometer],
        generator: WaveformGenerator,
        settings: Settings,
        slow_calls: SlowCalls,
    ) -> Analysis:
        """Prepare the sums. It raises `FullGridOnly` only for a calibration model that they cannot follow."""
        request = _request(interferometers, generator, untracked_waveform(generator), settings)
        return cls._around(UntrackedEvaluator(request, slow_calls), generator, settings)

    def source(self, parameters: Mapping[str, Any]) -> Source:
        return dict(parameters)  # the generator converts them itself

    def fails(self, parameters: Mapping[str, Any]) -> bool:
        return cast(UntrackedEvaluator, self.evaluator).direct.fails(plain_numbers(parameters))


def _request(
    interferometers: Sequence[Interferometer],
    generator: WaveformGenerator,
    waveform: Waveform,
    settings: Settings,
) -> Request:
    detectors = [detector_of(ifo) for ifo in interferometers]
    origin, duration = float(detectors[0].start_time), detectors[0].duration
    sums: list[GridSumPlan] = []
    if settings.curves:
        sums.append(DrawnCurves({one.name: settings.curves[one.name] for one in detectors}))
    if settings.time_step is not None and settings.priors is not None:
        times = merger_grid(settings.priors["geocent_time"], interferometers, settings.time_step)
        sums.append(times)
        mergers = times.middle - times.largest_shift, times.middle + times.largest_shift
    elif span := merger_times(settings.priors, settings.time_reference):
        periods = (sum(span) / 2 - origin) / duration
        if abs(periods - 0.5) > 1.5 and not any(detector.gapped for detector in detectors):
            origin += duration * math.floor(
                periods
            )  # bilby's data repeats, and small times keep their digits
        mergers = span[0] - origin, span[1] - origin
    else:
        mergers = 0.0, duration
    low, _ = shared_band(detectors, waveform)
    # Coarse curves would have to be resampled for bilby's sum, and would take far more memory there.
    coarse, tracked = _are_coarse(settings.curves, duration), not isinstance(waveform, Untracked)
    return Request(
        detectors=detectors,
        origin=origin,
        waveform=waveform,
        sources=sources_in_prior(generator, settings.priors, low, waveform.precessing) if tracked else [],
        mergers=mergers,
        sums=tuple(sums),
        distance=settings.distance,
        phase=settings.phase,
        accuracy=settings.accuracy,
        memory_limit=settings.memory_limit,
        may_decline=all(map(is_periodic, interferometers))
        and not (coarse or any(one.moving for one in detectors)),
    )


def _are_coarse(curves: Any, duration: float) -> bool:
    grids = [one.frequencies for one in (curves or {}).values()]
    return any(len(grid) < (grid[-1] - grid[0]) * duration / 2 for grid in grids)
