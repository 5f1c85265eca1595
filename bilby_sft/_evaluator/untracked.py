"""The evaluator of a model with no track, which takes the direct sum at every call.

It serves where bilby's own sum cannot: data that is not periodic, and a moving detector with time
marginalised. A call makes one waveform, unless it is longer than those just before it.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from .._data.gapped import GappedData
from .._data.protocol import PeriodicData
from .._errors import Unavailable
from .._log import warn_once
from .._marginalise.combined import Marginalisation
from .._marginalise.protocol import Integrands
from .._planning.plan import Plan
from .._planning.planner import plan_without_track
from .._planning.request import Request
from .._threads import one_thread
from .._waveforms.protocol import GridPolarisations, Source
from .._waveforms.untracked import Untracked
from .direct import DirectSum, Failed, Terms
from .evaluator import Evaluator
from .periods import GappedPeriod, Period, StationaryPeriod
from .placing import Placer
from .slow_calls import SlowCalls
from .template import Template

# Periods of each detector's data that are kept for later calls.
_KEPT_PERIODS = 4
# A waveform is made on the finest grid that any of so many calls before it needed.
_RECALLED = 16
# A period that has doubled this often, and is as far beyond the data's, earns a warning.
_RINGING = 4
_CACHES = "_placer", "_data", "_source", "_made"


class _Sums(NamedTuple):
    """The one part of a `Kernel` that needs no SFTs."""

    marginalisation: Marginalisation


class UntrackedEvaluator(Evaluator):
    """It gives lnL and its integrands. There is no compiled kernel, so no `products` and no JAX function."""

    direct: UntrackedSum

    def __init__(self, request: Request, slow_calls: SlowCalls) -> None:
        self.request, self.slow_calls, self.plan = request, slow_calls, plan_without_track(request)
        sums = tuple(grid.on(self.plan.bands, self.plan.shift_nodes) for grid in request.sums)
        self.kernel = cast(Any, _Sums(Marginalisation(sums, request.distance, request.phase)))
        # This refuses a tabulated curve that is too rough to be resampled.
        bins = self.plan.frequencies
        models = [one.calibration.on(bins, len(bins)) for one in request.detectors if one.calibration]
        self.calibration_names = [name for model in models for name in model.names]
        self.direct = UntrackedSum(request, self.plan)
        self.direct.check_memory()
        self._last = None, math.nan, None

    def _evaluate(self, template: Template) -> tuple[float, Integrands] | None:
        at = template.extrinsic
        if not np.isfinite([*at, *template.calibration]).all():
            raise ValueError(f"The likelihood is NaN at {dict(template.source)}. Look for a NaN among these.")
        with one_thread():
            try:
                integrands = self.direct.integrands(template)
            except MemoryError as error:
                raise Unavailable(f"The template at {dict(template.source)} is too long. {error}") from error
            if integrands is None:
                return None
            return float(self.kernel.marginalisation(integrands, at.distance, at.jitter)), integrands


class UntrackedSum(DirectSum):
    """Periodic data keeps its period. Other data takes the shortest at whose ends a template is quiet.

    So a value does not depend on earlier calls, though the grid on which its waveform is made does.
    """

    def __init__(self, request: Request, plan: Plan) -> None:
        super().__init__(request, plan)
        self._model, first = cast(Untracked, request.waveform), request.detectors[0]
        self._own = Period(
            0.0, 2 * round(first.duration * first.sampling_frequency / 2), first.sampling_frequency
        )
        self._tied = self._model.tied
        self._needed: deque[int] = deque([0], _RECALLED)  # samples, by the latest templates
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def _forget(self) -> None:
        request = self._request
        gapped = [cast(GappedData, one.data()) for one in request.detectors if one.gapped]
        margin = self._plan.envelope.timing_margin
        self._placer = Placer(gapped, self._own.duration, margin, request.accuracy) if gapped else None
        self._data: dict[tuple[int, Period], StationaryPeriod | GappedPeriod] = {}
        self._source: Source | None = None
        self._made: dict[int, GridPolarisations] = {}  # of that source, by samples

    def check_memory(self) -> None:
        """Raise `MemoryError` now if not even the shortest template can be summed within the memory limit."""
        if self._placer is not None:
            merger, whole = sum(self._request.mergers) / 2, self._model.shortest is None
            self._require_memory(self._placer.period(merger, 0, whole).samples)
        if not all(one.gapped for one in self._request.detectors):
            self._require_memory(self._own.samples)

    def fails(self, source: Source) -> bool:
        """Return whether the model catches an error. The waveform is kept for the sums that follow."""
        self._take(source)
        try:
            if self._placer is None or self._tied is not False:
                self._make(self._own.samples)
            else:
                merger, whole = sum(self._request.mergers) / 2, self._model.shortest is None
                self._folded(self._placer.period(merger, 0, whole).samples)
        except Failed:
            return True
        return False

    def _take(self, source: Source) -> None:
        if self._source is None or not _same(self._source, source):
            self._source, self._made = dict(source), {}

    def _terms(
        self, template: Template, shifts: np.ndarray, curve: int | None, marginalised: bool
    ) -> list[Terms] | None:
        self._take(template.source)
        terms = []
        try:
            placed = self._placer and self._placed(self._placer, template.extrinsic.time)
            for index, detector in enumerate(self._request.detectors):
                period, made = (
                    placed if placed and detector.gapped else (self._own, self._make(self._own.samples))
                )
                data = self._data_on(index, period)
                signal = self._signal(index, template, data, made, curve)
                terms.append(self._products(index, signal, data, shifts, marginalised))
        except Failed:
            return None
        return terms

    def _placed(self, placer: Placer, merger: float) -> tuple[Period, GridPolarisations]:
        """Return a period that holds the template once, and the polarisations on its grid."""
        tied = self._is_tied(placer, merger) if self._tied is None else self._tied
        opened = placer.unwrapped(self._make(self._own.samples), merger) if tied else None
        for level in itertools.count():
            period = placer.period(merger, level, self._model.shortest is None)
            self._require_memory(period.samples)
            made = opened.on(period.samples) if opened else self._folded(period.samples)
            if placer.holds(period, merger, made):
                break
        if any(values.any() for values in made.values()):  # silence is the same on every grid
            self._tied = tied
        self._needed.append(period.samples)
        if level >= _RINGING and period.duration > 2**_RINGING * self._own.duration:
            warn_once(
                "A template lasts far longer than the data, which makes calls slow. A sharp cut inside the "
                "detectors' band does that, by ringing. Check the waveform's minimum_frequency and "
                "maximum_frequency."
            )
        return period, made

    def _is_tied(self, placer: Placer, merger: float) -> bool:
        """Return whether a user's model is other than a function of frequency, by trying it on two grids."""
        samples = placer.period(merger, 0, True).samples
        try:
            coarse, fine = self._make(samples), self._make(2 * samples)
        except (ValueError, IndexError):  # as arrays of the data's length give. Any other is met again.
            return True
        return not placer.agree(coarse, {mode: values[::2] for mode, values in fine.items()})

    def _folded(self, samples: int) -> GridPolarisations:
        """Return the polarisations on a grid, from one that is fine enough for the latest templates too."""
        assert self._source is not None
        made = [size for size in self._made if size % samples == 0 and size != self._own.samples]
        size = max(made, default=max(samples, *self._needed))
        if not made and self._model.shortest is not None:
            while size < self._model.shortest(self._source) * self._own.rate:
                size *= 2
            self._require_memory(size)
        return {mode: values[:: size // samples] for mode, values in self._make(size).items()}

    def _make(self, samples: int) -> GridPolarisations:
        assert self._source is not None
        if samples not in self._made:
            grid = Period(0.0, samples, self._own.rate).frequencies
            made = self._model.on_grid(self._source, grid)
            if made is None:
                raise Failed
            shapes = {mode: np.shape(one) for mode, one in made.items()} if isinstance(made, Mapping) else {}
            if set(shapes.values()) != {grid.shape}:
                raise ValueError(
                    f"The source model must return a dict of polarisations on the {len(grid)} frequencies, "
                    f"or {samples} times, that it is given, but it returned {shapes or type(made).__name__}."
                )
            finite = {mode: np.isfinite(values) for mode, values in made.items()}
            band = (grid >= self._plan.limits[0]) & (grid <= self._plan.limits[1])
            if not all(flags[band].all() for flags in finite.values()):
                raise ValueError(f"The waveform at {self._source} is not finite.")
            self._made[samples] = {mode: np.where(finite[mode], values, 0j) for mode, values in made.items()}
        return self._made[samples]

    def _data_on(self, index: int, period: Period) -> StationaryPeriod | GappedPeriod:
        known = self._data.pop((index, period), None)
        if known is None:
            data = self._request.detectors[index].data()
            if isinstance(data, GappedData):
                known = GappedPeriod(data, period)
            else:
                known = StationaryPeriod(cast(PeriodicData, data), period)
        self._data[index, period] = known
        if len(self._data) > _KEPT_PERIODS * len(self._request.detectors):
            del self._data[next(iter(self._data))]
        return known


def _same(first: Source, second: Source) -> bool:
    try:
        return first == second
    except ValueError:  # one array was compared with another
        return False
