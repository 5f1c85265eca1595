"""From a likelihood and its priors to the sampler's problem, and from its samples back to bilby's."""

from __future__ import annotations

import functools
import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, PriorDict

from .._errors import CannotSample, FullGridOnly
from .._evaluator.unprojected import Unprojected, Unprojector
from .._evaluator.unprojected_grid import GridUnprojector, has_grid
from .._kernel.call import Extrinsic
from .._marginalise.distance import DistanceMarginalisation
from .._planning.request import Request, shared_band
from .._posterior.form import Form, find_form
from .._posterior.harmonics import HarmonicSeries, Placed
from .._posterior.network import Network
from .._posterior.problem import COSINE, PSI, TIME, Extrinsics, Problem, makers
from .._posterior.series import Basis, Series
from .._version import __version__
from .._waveforms.frequency_domain import FrequencyDomainWaveform
from .._waveforms.time_domain import TimeDomainWaveform
from .analysis import Analysis
from .any_model import untracked_waveform
from .calibration_prior import calibration_of
from .completion import Completion
from .constraints import Constraints
from .distance import distance_marginalisation
from .exact_products import ExactProducts
from .extrinsic_prior import Columns, ExtrinsicPrior, Parameter
from .generator import source_of
from .intrinsic_prior import IntrinsicPrior
from .models import sparse_waveform
from .priors import copy_of, fixed_values, is_bilbys, is_given
from .stand_in import StandIn, source_frame_masses
from .survey import sources_in_prior

# In s, on the Earth and in space. The cost of a waveform's time series grows with it.
_LONGEST_TIME_PRIORS = 4.0, 86400.0
_MOST_INTRINSIC = 14
_FORM_PROBES = 7  # points of the prior at which the model's form is found
_HELD_PROBES, _MOST_MISSED = 40, 8  # if the SFTs miss more of so many, the full grid is used at once
_PROBES = 12  # points of the prior at which the form of the signal is checked
_PROBE_TOLERANCE = 0.03  # in the matched-filter SNR, and relative in both inner products
_CORRECTED_TOLERANCE = 0.3  # where the likelihood's own value corrects each sample
_PROBE_SNR = (
    200.0  # the time series are as exact as this needs, since a probe may fall near an antenna's null
)
# Kinks in LAL's tables of angles put a little of some ordinary templates outside the windows. To drop those
# would leave holes in the posterior. This lets 10⁻⁵ of ⟨h|h⟩ go, which moves lnL by 0.005 times the SNR.
_TABLE_LENIENCY = 100.0
_CONSTRAINT_PROBES, _CHECKED_ROWS = 5000, 200
_METHOD = 6  # rises whenever a task's results change their meaning, so that old checkpoints are not used


class Sampling:
    """Raises `CannotSample` for an analysis that is not of the form in `_posterior/problem.py`."""

    def __init__(self, likelihood: Any, analysis: Analysis, sampled: PriorDict, tracked: bool = True) -> None:
        """Unless ``tracked``, the generator makes the waveforms, on the full grid."""
        self._likelihood, self.analysis, request = likelihood, analysis, analysis.evaluator.request
        _check_analysis(likelihood, analysis, sampled)
        priors = copy_of(sampled)
        priors.pop("time_jitter", None)
        priors.update({key: likelihood.priors[key] for key in analysis.templates.held})
        priors.convert_floats_to_delta_functions()

        names, reference = [detector.name for detector in request.detectors], likelihood.time_reference
        if "geocent" not in reference and (reference not in names or request.times is not None):
            raise CannotSample(f"the time is taken at {reference}, and is marginalised or has no data there")
        self._extrinsic = extrinsic = ExtrinsicPrior(
            priors,
            in_frame=likelihood.reference_frame != "sky",
            time_name=f"{reference}_time" if reference in names else "geocent_time",
            time_detector=names.index(reference) if reference in names else None,
        )
        self._fixed, self._constraints, own_priors = (
            fixed_values(priors),
            Constraints(priors),
            copy_of(priors),
        )
        for name in analysis.evaluator.calibration_names:
            priors.pop(name, None)
        stand_in = StandIn(priors, extrinsic.parameters)
        if "luminosity_distance" in analysis.templates.held and source_frame_masses(priors):
            raise CannotSample(
                "distance is marginalised, but with source-frame masses it changes the waveform"
            )
        priors, self._distance = stand_in.priors, stand_in.distance
        half, merger = (extrinsic.time.high - extrinsic.time.low) / 2, extrinsic.middle - request.origin
        in_space = _is_in_space(request)
        if 2 * half > _LONGEST_TIME_PRIORS[in_space]:
            raise CannotSample(f"the time prior is wider than {_LONGEST_TIME_PRIORS[in_space]:g} s")
        delay = max(detector.response(request.epoch).largest_delay for detector in request.detectors)
        half += delay * (reference in names)
        bare = _bare_request(request, merger, half)
        unprojector, form = self._model(bare, priors, tracked)
        self.has_grid_left = isinstance(unprojector, Unprojector) and has_grid(bare)
        calibration = calibration_of(request, own_priors, unprojector.frequencies)
        if form.plain and calibration is None and isinstance(unprojector, Unprojector) and not in_space:
            self._form = None
        else:
            self._form = form
            extrinsic.adopt(form)
        if request.phase and form.orders != (2,):
            raise CannotSample(
                "phase_marginalization=True takes the phase to turn the whole signal, which is not so for "
                "this model; turn that off"
            )
        self._intrinsic = self._intrinsic_prior(priors, merger, isinstance(unprojector, Unprojector))
        self._check_constraints([*extrinsic.parameters, self._distance])
        distance = float(self._distance.prior.rescale(0.5))
        # With time marginalised, bilby takes a frozen detector at the start of the data.
        network = Network(unprojector.antennas, merger, merger if request.times is None else 0.0, in_space)
        time = {extrinsic.time.name: extrinsic.middle, "geocent_time": extrinsic.middle}
        if request.times is not None:
            time["geocent_time"] = request.origin
        extrinsic.orient(lambda sky: likelihood.get_sky_frame_parameters({**sky, **time}), network.positions)
        self._completion = Completion(
            self._intrinsic, extrinsic, stand_in, self._distance_integral(), distance, self._form is None
        )
        self.exact_products = ExactProducts(likelihood, analysis, self._fixed)
        parts = unprojector, network, self._intrinsic, extrinsic, half + delay, self._completion
        self.problem = Problem(*parts, self._form, calibration)
        # In space, the sampler's own products leave out how the detector turns within the merger.
        if isinstance(unprojector, Unprojector) and (unprojector.cut or in_space):
            self.correct()
        probed = np.round(self._probe(distance), 6).tolist()
        if calibration is not None:
            counts = [len(one.values) for one in request.curves.curves.values()] if request.curves else []
            probed += [*counts, *calibration.prior.examples(4).mean(axis=2).round(4).ravel().tolist()]
        described = repr(
            (__version__, _METHOD, sorted(map(repr, [*own_priors.items(), *sampled.items()])), probed)
        )
        self.fingerprint = hashlib.sha256(described.encode()).hexdigest()

    def correct(self) -> bool:
        """Weight each waveform's sample by a call of the likelihood. Return False if that changes nothing."""
        if self.problem.form is None or self.problem.exact is not None:
            return False
        self.problem = replace(self.problem, exact=self.exact_products)
        return True

    def _model(
        self, request: Request, priors: PriorDict, tracked: bool
    ) -> tuple[Unprojector | GridUnprojector, Form]:
        """Return what makes the waveforms, on SFTs if those hold them, and the model's form."""
        generator = self.analysis.templates.generator
        try:
            unprojector = _on_sfts(request, generator, priors) if tracked else None
        except (FullGridOnly, MemoryError):
            unprojector = None
        if unprojector is not None:
            if not (unprojector.several or unprojector.precessing or self._is_calibrated):
                return unprojector, Form((2,), aligned=True, plain=True)
            prior = self._intrinsic_prior(priors, request.mergers[0], True)
            own = makers(unprojector, prior, prior.draw(_HELD_PROBES, np.random.default_rng(0)))
            missed = sum(maker(0.0, 0.4) is None for maker in own)
            if missed <= _MOST_MISSED or not has_grid(request):
                return unprojector, find_form(own[:_FORM_PROBES])
        grid = GridUnprojector(replace(request, waveform=untracked_waveform(generator)))
        prior = self._intrinsic_prior(priors, request.mergers[0], False)
        return grid, find_form(makers(grid, prior, prior.draw(_FORM_PROBES, np.random.default_rng(0))))

    @property
    def _is_calibrated(self) -> bool:
        evaluator = self.analysis.evaluator
        return bool(evaluator.calibration_names or evaluator.request.curves)

    def _intrinsic_prior(self, priors: PriorDict, merger: float, tracked: bool) -> IntrinsicPrior:
        others = [*self._extrinsic.parameters, self._distance]
        keys = [key for key in priors.non_fixed_keys if key not in {one.name for one in others}]
        keys = [key for key in keys if is_given(priors, key)]
        if not 0 < len(keys) <= _MOST_INTRINSIC:
            raise CannotSample(
                f"{len(keys)} intrinsic parameters are free, and it takes 1 to {_MOST_INTRINSIC}"
            )
        medians = {one.name: float(one.prior.rescale(0.5)) for one in others}
        reference = {**fixed_values(priors), **medians}
        reference.pop("delta_phase", None)
        reference.setdefault(self._extrinsic.inclination.name, 0.0)
        placed = Extrinsic(0.0, 0.0, 0.0, merger, merger, 0.0, medians["luminosity_distance"])
        source = functools.partial(source_of, self.analysis.templates.generator) if tracked else dict
        return IntrinsicPrior(priors, keys, medians, source, reference, placed)

    def check_rows(self, values: Columns) -> None:
        """Raise if the user's own test of constraints refuses one of the first rows."""
        if not self._constraints({key: column[:_CHECKED_ROWS] for key, column in values.items()}).all():
            raise CannotSample("its samples break a constraint")

    def jitters(self, values: Columns) -> Columns:
        """Return the ``time_jitter`` that puts one of the marginalised times on each row's own."""
        request = self.analysis.evaluator.request
        if request.times is None:
            return {}
        step = request.times.step
        return {"time_jitter": (values["geocent_time"] - request.origin + step / 2) % step - step / 2}

    def _distance_integral(self) -> DistanceMarginalisation | None:
        known = self.analysis.evaluator.request.distance
        if isinstance(known, DistanceMarginalisation) and known.phase == (self._form is None):
            return known
        try:
            plain = self._form is None
            return distance_marginalisation(self._distance.prior, plain) if self._distance.free else None
        except ValueError as error:
            raise CannotSample(f"it cannot integrate over this distance prior ({error})") from error

    def _check_constraints(self, others: list[Parameter]) -> None:
        rng = np.random.default_rng(0)
        points = self._intrinsic.draw(_CONSTRAINT_PROBES, rng)
        moved = {one.name: one.draw(len(points), rng) for one in others}
        spread = np.vstack([points, points + rng.normal(0, 0.3, points.shape)])
        inside = self._intrinsic.unconstrained_density(spread) > 0
        moved = {key: np.r_[column, column][inside] for key, column in moved.items()}
        if (self._intrinsic.allows(spread[inside]) != self._intrinsic.allows(spread[inside], moved)).any():
            raise CannotSample("the priors' own test of constraints depends on an extrinsic parameter")

    def _probe(self, distance: float) -> list[complex]:
        """Compare inner products with the likelihood's own at points of the prior, and return them."""
        problem, rng, found = self.problem, np.random.default_rng(0), []
        points, placed = problem.intrinsic.draw(_PROBES, rng), problem.extrinsic.draw(_PROBES, rng)
        phases, distances = rng.uniform(0, math.pi, _PROBES), self._distance.draw(_PROBES, rng)
        if self._form is not None:
            flipped = rng.uniform(size=_PROBES) < problem.extrinsic.flip_chance(placed[:, PSI])
            placed[:, PSI] += flipped * math.pi / 2
        values = self._completion.own(points, placed, phases, distances, rng)
        values.update(dict.fromkeys(self.analysis.evaluator.calibration_names, np.zeros(_PROBES)))
        waveforms = problem.waveforms(points)
        made = {row: one for row, one in enumerate(waveforms) if one and one.power.any()}
        if len(made) < _PROBES / 2:
            raise CannotSample("the SFTs do not hold most of the priors' templates")
        basis = Basis.of(problem, made[min(made)], _PROBE_SNR, list(made.values()))
        tolerance = _PROBE_TOLERANCE if problem.exact is None else _CORRECTED_TOLERANCE
        for row, waveform in made.items():
            overlap, power = _products(problem, basis, waveform, placed[[row]], phases[[row]])
            overlap, power = overlap * distance / distances[row], power * (distance / distances[row]) ** 2
            exact, exact_power = self.exact_products(values, row)
            allowed = tolerance * (abs(exact) + math.sqrt(exact_power))
            if abs(overlap - exact) > allowed or abs(power - exact_power) > tolerance * exact_power:
                raise CannotSample(
                    "sky, time, psi and distance do more than turn, shift and scale the signal"
                )
            found.append(exact)
        return found


def _is_in_space(request: Request) -> bool:
    in_space, *others = {detector.in_space for detector in request.detectors}
    if others:
        raise CannotSample("some detectors are on the Earth, and others in space")
    return in_space


def _check_analysis(likelihood: Any, analysis: Analysis, priors: PriorDict) -> None:
    request = analysis.evaluator.request
    if request.times is not None and not likelihood.jitter_time:
        raise CannotSample("time is marginalised on a fixed grid, with jitter_time=False")
    stock = [PriorDict.rescale, ConditionalPriorDict.rescale]
    if type(priors).rescale not in stock or not all(map(is_bilbys, [priors.ln_prob, priors.prob])):
        raise CannotSample(f"{type(priors).__name__} draws or weights its points in its own way")


def _bare_request(request: Request, merger: float, half: float) -> Request:
    """Return one for uncalibrated templates at ``merger``, which the sampler moves by up to ``half`` s."""
    detectors = [replace(detector, calibration=None) for detector in request.detectors]
    plain = replace(request, detectors=detectors, sums=(), distance=None, phase=False, may_decline=False)
    return replace(plain, mergers=(merger, merger), timing_margin=half)


def _on_sfts(request: Request, generator: Any, priors: PriorDict) -> Unprojector:
    waveform = sparse_waveform(generator)
    if isinstance(waveform, FrequencyDomainWaveform) and waveform.surveyed is not None:
        waveform = replace(waveform, leniency=_TABLE_LENIENCY)
    if isinstance(waveform, TimeDomainWaveform):
        waveform = replace(waveform, tails_on_bins=False)
    low, _ = shared_band(request.detectors, waveform)
    sources = sources_in_prior(generator, priors, low, waveform.precessing)
    return Unprojector(replace(request, waveform=waveform, sources=sources))


def _products(
    problem: Problem, basis: Basis, waveform: Unprojected, point: Extrinsics, phase: np.ndarray
) -> tuple[complex, float]:
    """Return the sampler's complex ⟨d|h⟩ and its ⟨h|h⟩, at the templates' distance."""
    angles = point[:, PSI], point[:, COSINE]
    if problem.form is None:
        overlap, power = (
            Series(problem.network, basis, [waveform]).products(point, point[:, TIME]).at(*angles)
        )
        return overlap[0] * np.exp(2j * phase[0]), power[0]
    products = Placed(HarmonicSeries(problem, basis, [waveform]), point).by_phase(*angles)
    return complex(products.turned(phase).overlaps.sum()), products.at(phase)[1][0]
