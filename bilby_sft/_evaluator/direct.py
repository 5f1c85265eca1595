"""Inner products as sums over every frequency and sample, with no SFTs and no track.

They are valid for any template, wherever its data was kept. They serve the templates that the SFTs do not
hold, the models that have no track, and the accuracy check.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.interpolate import CubicSpline

from .._data.gapped import GappedData
from .._data.protocol import Data, PeriodicData
from .._data.trimmed import TrimmedData
from .._detectors.calibration import Curves
from .._detectors.detector import Detector
from .._detectors.full_grid import Projector
from .._detectors.protocol import Pointing
from .._errors import FullGridOnly, Unavailable
from .._kernel.inner_products import with_sum
from .._marginalise.protocol import Integrands
from .._memory import require_memory
from .._planning.bridges import finest_spacing, nodes_for
from .._planning.plan import Plan
from .._planning.request import Request
from .._sft.container import SFTs
from .._sft.transform import restrict, short_transforms
from .._xla.pairs import Pair
from .periods import GappedPeriod, Period, StationaryPeriod
from .template import Template

# Bytes per sample of the period: what each detector keeps, and the scratch for one template.
_KEPT, _SCRATCH = 30, 100
# A template must not wrap onto data that is not periodic. So the period starts this much longer than the
# prior's signals, and grows by this factor until the products change by less than 0.02 + 5e-5 ⟨h|h⟩.
_FIRST_LENGTH, _GROWTH = 1.1, 1.6
_SETTLED = 0.02, 5e-5
# Marginalised calibration curves weigh ⟨h|h⟩'s integrand by their size, though they also delay a signal by up
# to this many seconds. They are applied in full where that changes ⟨h|h⟩ by more than this share...
_CURVE_DELAY, _STEEPEST = 5e-4, 1e-5
# ...or where the marginalised times change it by this share, and so change the integrand's shape.
_MOST_CHANGE = 1e-4


class Terms(NamedTuple):
    """One detector's integrands over frequency, and their integrals."""

    data: SFTs  # h·conj(4 d / S)
    power: SFTs | None  # only marginalised calibration curves need it
    overlap: complex
    powers: Float[np.ndarray, "node"]  # ⟨h|h⟩ at each time shift
    hidden: Float[np.ndarray, "curve shift"] | None  # what short gaps take from it, as in `Integrands`
    by_curve: Float[np.ndarray, "curve node"] | None  # ⟨h|h⟩, where ``power`` cannot give it


class Failed(Exception):
    """The source model caught a waveform error."""


class DirectSum:
    def __init__(self, request: Request, plan: Plan) -> None:
        self._request, self._plan = request, plan
        self._periods: dict[tuple[int, int], StationaryPeriod | GappedPeriod] = {}  # by detector and attempt
        for detector in request.detectors:
            if detector.moving:  # here, because a forked worker cannot compile
                Projector(detector.response(request.epoch)).compile()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_periods": {}}

    def check_memory(self) -> None:
        """Raise `MemoryError` now if the prior's templates cannot be summed within the memory limit."""
        earliest, latest = self._plan.span
        for detector in self._request.detectors:
            duration = (latest - earliest) * _FIRST_LENGTH * _GROWTH if detector.gapped else detector.duration
            self._require_memory(duration * detector.sampling_frequency)

    def totals(self, template: Template, curve: int | None = None) -> tuple[complex, float] | None:
        """Return the network's complex ⟨d|h⟩ and its ⟨h|h⟩, with one calibration curve or none."""
        terms = self._terms(template, np.zeros(1), curve, False)
        if terms is None:
            return None
        hidden = sum(float(one.hidden[0, 0]) for one in terms if one.hidden is not None)
        return sum(one.overlap for one in terms), sum(float(one.powers[0]) for one in terms) - hidden

    def integrands(self, template: Template) -> Integrands | None:
        """Return what the kernel would, or None for a waveform error that is caught."""
        nodes = self._plan.shift_nodes
        terms = self._terms(template, np.zeros(1) if nodes is None else nodes, None, True)
        if terms is None:
            return None
        data = np.array([[one.overlap] for one in terms])
        power = np.array([one.powers for one in terms]).T[..., None]
        if self._request.sums:
            # Time shifts and calibration curves are smooth in frequency, so the bins can stand for the grid.
            gathered = np.array([self._on_bins(one.data) for one in terms])
            data = with_sum(gathered, data[:, 0])
        if densities := [self._on_bins(one.power).real for one in terms if one.power is not None]:
            power = with_sum(np.array(densities), power[..., 0])
        lost = [one.hidden for one in terms]
        for n, by_curve in enumerate(one.by_curve for one in terms):
            if by_curve is not None:  # all of it then goes into `hidden`, which has an axis of curves
                if self._request.times and nodes is not None:
                    by_curve = CubicSpline(nodes, by_curve, axis=1)(self._request.times.shifts)
                power[:, n], lost[n] = 0.0, (0.0 if lost[n] is None else lost[n]) - by_curve
        known = [one for one in lost if one is not None]
        hidden = [0 * known[0] if one is None else one for one in lost] if known else None
        return Integrands(Pair(data.real, data.imag), power, hidden and np.stack(hidden, axis=-1))

    def _on_bins(self, spectrum: SFTs) -> Complex[np.ndarray, "bin"]:
        """Return weights w with Σ w g(bin) = ∫ spectrum·g df, for any g that is smooth across the bins."""
        rows = [
            next(short_transforms(spectrum, band, range(1))).values[0] / band.duration
            for band in self._plan.bands
        ]
        return np.concatenate(rows)

    def _terms(
        self, template: Template, shifts: np.ndarray, curve: int | None, marginalised: bool
    ) -> list[Terms] | None:
        waveforms: dict[int, Mapping[str, np.ndarray]] = {}

        merger = template.extrinsic.time
        if any(detector.gapped or not detector.complete for detector in self._request.detectors):
            merger += self._request.waveform.shift(template.source)

        def polarisations(period: Period) -> Mapping[str, np.ndarray]:
            if period.samples not in waveforms:
                made = self._request.waveform.on_grid(template.source, period.frequencies)
                if made is None:
                    raise Failed
                waveforms[period.samples] = made
            return waveforms[period.samples]

        def attempt(index: int, number: int) -> Terms:
            data = self._period(index, number, template, merger)
            signal = self._signal(index, template, data, polarisations(data.period), curve)
            return self._products(index, signal, data, shifts, marginalised)

        try:
            return [_settled(attempt, n, one.gapped) for n, one in enumerate(self._request.detectors)]
        except Failed:
            return None

    def _period(
        self, index: int, attempt: int, template: Template, merger: float
    ) -> StationaryPeriod | GappedPeriod:
        request, known = self._request, self._periods.get((index, attempt))
        detector = request.detectors[index]
        if detector.complete and not detector.gapped and known is not None:
            return known
        data, rate = detector.data(), detector.sampling_frequency
        if not detector.complete:
            self._check_kept(data, template, merger)
        period = Period(0.0, round(detector.duration * rate), rate)
        if isinstance(data, GappedData):
            earliest, latest = self._plan.span
            beyond = round(merger - float(np.clip(merger, *request.mergers)))
            added = (latest - earliest) * (_FIRST_LENGTH * _GROWTH**attempt - 1)
            period = Period.around(data, earliest + beyond - 0.9 * added, latest + beyond + 0.1 * added, rate)
        if known is None or known.period != period:
            self._require_memory(period.samples)
            if isinstance(data, GappedData):
                known = GappedPeriod(data, period)
            else:
                whole = data.whole if isinstance(data, TrimmedData) else data
                assert isinstance(whole, PeriodicData)
                known = StationaryPeriod(whole, period)
            if attempt < 2:  # longer ones are rare, and large
                self._periods[index, attempt] = known
        return known

    def _require_memory(self, samples: float) -> None:
        size = (_KEPT * len(self._request.detectors) + _SCRATCH) * samples
        what = f"The direct sum over {samples:.3g} samples"
        require_memory(size, self._request.memory_limit, what, "Raise minimum_frequency")

    def _check_kept(self, data: Data, template: Template, merger: float) -> None:
        """Raise where data that was kept for a prior lacks part of this template's track."""
        request, bands = self._request, self._plan.bands
        frequencies = np.geomspace(*self._plan.limits, 16 * len(bands) + 64)
        try:
            track = request.waveform.tracks([template.source], frequencies)
        except (FullGridOnly, ValueError) as error:
            raise Unavailable(f"Only part of the data was kept, and its track is unknown: {error}") from error
        margin = self._plan.envelope.timing_margin + np.asarray(track.width)[0]
        times = np.asarray(track.time)[0] + merger
        for band in bands:
            first, stop = np.searchsorted(frequencies, [band.low, band.high])
            near = np.s_[:, max(first - 1, 0) : stop + 1]
            try:
                data.strain(band, (times - margin)[near].min(), (times + margin)[near].max())
            except ValueError as error:
                raise Unavailable(str(error)) from error

    def _signal(
        self,
        index: int,
        template: Template,
        data: StationaryPeriod | GappedPeriod,
        polarisations: Mapping[str, np.ndarray],
        curve: int | None,
    ) -> Complex[np.ndarray, "frequency"]:
        """Return one detector's strain on the period's grid."""
        request, at, period = self._request, template.extrinsic, data.period
        detector, grid = request.detectors[index], period.frequencies
        low = max(detector.minimum_frequency, self._plan.limits[0]) * (1 - 1e-12)
        high = min(detector.maximum_frequency, self._plan.limits[1]) * (1 + 1e-12)
        band = slice(*np.searchsorted(grid, [low, high]))
        merger = at.time - (detector.start_time - request.detectors[0].start_time) - period.start
        signal = np.zeros(len(grid), complex)
        if detector.frozen is None:
            epoch = round(request.origin + at.time)
            pointing = Pointing._make([at.ra, at.dec, at.psi, at.time - (epoch - request.origin)])
            project = Projector(detector.response(epoch))
            wrapped, periodic = merger % period.duration, not detector.gapped
            signal[band] = project(polarisations, band, period.duration, pointing, wrapped, periodic)
        else:
            time = request.origin + at.frozen_time
            patterns, delay = detector.frozen(at.ra, at.dec, at.psi, time, list(polarisations))
            turn = np.exp(-2j * math.pi * (merger % period.duration + delay) * grid[band])
            signal[band] = turn * sum(patterns[mode] * values[band] for mode, values in polarisations.items())
        if detector.calibration is not None:
            first = _count_parameters(request.detectors[:index])
            values = template.calibration[first : first + len(detector.calibration.names)]
            signal[band] *= detector.calibration.factor(grid[band], values)
        if curve is not None and request.curves is not None:
            signal[band] *= request.curves.curves[detector.name].at(grid[band], curve)
        return signal

    def _products(
        self,
        index: int,
        signal: np.ndarray,
        data: StationaryPeriod | GappedPeriod,
        shifts: np.ndarray,
        marginalised: bool,
    ) -> Terms:
        duration, product = data.period.duration, signal * data.strain.conj()
        curves, by_curve = marginalised and self._request.curves is not None, None
        if curves and isinstance(data, GappedPeriod):
            density, probed = data.power(signal, np.append(shifts, [-_CURVE_DELAY, _CURVE_DELAY]), True)
            powers, steep = probed[:-2], np.ptp(probed[-2:]) > 2 * _STEEPEST * probed.max()
            if steep or np.ptp(powers) > _MOST_CHANGE * probed.max():
                principal = self._principal_curves[index]
                self._require_memory(data.period.samples * len(principal[1].values))
                by_curve = data.power_by_curve(signal, shifts, principal)
        else:
            density, powers = data.power(signal, shifts, curves)

        def in_band(values: np.ndarray) -> SFTs:
            return restrict(SFTs(values[None], np.zeros(1), duration), *self._plan.limits)

        resolved = None if density is None else in_band(density)
        hidden = self._hidden(index, signal, data, marginalised) if isinstance(data, GappedPeriod) else None
        return Terms(in_band(product), resolved, complex(product.sum()) / duration, powers, hidden, by_curve)

    def _hidden(
        self, index: int, signal: np.ndarray, data: GappedPeriod, marginalised: bool
    ) -> np.ndarray | None:
        if not data.data.bridges:
            return None
        if not marginalised:
            return data.hidden(signal, np.zeros(1), None)
        shifts = self._request.times.shifts if self._request.times else np.zeros(1)
        nodes = nodes_for(shifts, finest_spacing(data.data))
        hidden = data.hidden(signal, nodes, self._principal_curves[index] if self._request.curves else None)
        return hidden if nodes is shifts else CubicSpline(nodes, hidden, axis=1)(shifts)

    @functools.cached_property
    def _principal_curves(self) -> list[tuple[np.ndarray, Curves]]:
        assert self._request.curves is not None
        return [one.principal(self._request.accuracy) for one in self._request.curves.curves.values()]


def _count_parameters(detectors: Sequence[Detector]) -> int:
    return sum(len(detector.calibration.names) for detector in detectors if detector.calibration)


def _settled(attempt: Callable[[int, int], Terms], detector: int, gapped: bool) -> Terms:
    """Return a detector's terms, from a period so long that a longer one gives the same."""
    number, terms = 0, attempt(detector, 0)
    while gapped:
        number, shorter = number + 1, terms
        terms = attempt(detector, number)
        change = abs(terms.overlap - shorter.overlap) + abs(terms.powers - shorter.powers).max()
        if not change > _SETTLED[0] + _SETTLED[1] * terms.powers.max():
            break
    return terms
