"""From a likelihood and its priors to the sampler's problem, and from its samples back to bilby's."""

from __future__ import annotations

import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, PriorDict

from .._detectors.instruments import instrument_named
from .._errors import CannotSample, FullGridOnly
from .._evaluator.unprojected import Unprojector
from .._kernel.call import Extrinsic
from .._marginalise.distance import DistanceMarginalisation
from .._planning.request import Request, shared_band
from .._posterior.network import Network
from .._posterior.problem import COSINE, PSI, TIME, Problem
from .._posterior.series import Basis, Series
from .._version import __version__
from . import post_processing
from .analysis import Analysis
from .completion import Completion
from .constraints import Constraints
from .distance import distance_marginalisation
from .extrinsic_prior import Columns, ExtrinsicPrior, Parameter
from .intrinsic_prior import IntrinsicPrior
from .priors import copy_of, fixed_values, is_bilbys, is_given
from .stand_in import StandIn, source_frame_masses
from .survey import sources_in_prior

_LONGEST_TIME_PRIOR = 4.0  # s. The cost of a waveform's time series grows with it.
_MOST_INTRINSIC = 8
_PROBES = 12  # points of the prior at which the form of the signal is checked
_PROBE_TOLERANCE = 0.03  # in the matched-filter SNR, and relative in both inner products
_PROBE_SNR = (
    200.0  # the time series are as exact as this needs, since a probe may fall near an antenna's null
)
_CONSTRAINT_PROBES, _CHECKED_ROWS = 5000, 200
_METHOD = 3  # rises whenever a task's results change their meaning, so that old checkpoints are not used


class Sampling:
    """Raises `CannotSample` for an analysis that is not of the form in `_posterior/problem.py`."""

    def __init__(self, likelihood: Any, analysis: Analysis, sampled: PriorDict) -> None:
        self._likelihood, self._analysis, request = likelihood, analysis, analysis.evaluator.request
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
        self._fixed, stand_in = fixed_values(priors), StandIn(priors, extrinsic.parameters)
        if "luminosity_distance" in analysis.templates.held and source_frame_masses(priors):
            raise CannotSample(
                "distance is marginalised, but with source-frame masses it changes the waveform"
            )
        self._constraints = Constraints(priors)
        own_priors, priors, self._distance = priors, stand_in.priors, stand_in.distance
        others = [*extrinsic.parameters, self._distance]
        keys = [key for key in priors.non_fixed_keys if key not in {one.name for one in others}]
        keys = [key for key in keys if is_given(priors, key)]
        if not 0 < len(keys) <= _MOST_INTRINSIC:
            raise CannotSample(
                f"{len(keys)} intrinsic parameters are free, and it takes 1 to {_MOST_INTRINSIC}"
            )

        medians = {one.name: float(one.prior.rescale(0.5)) for one in others}
        distance, merger = medians["luminosity_distance"], extrinsic.middle - request.origin
        face_on = {
            key: value for key, value in {**fixed_values(priors), **medians}.items() if key != "delta_phase"
        }
        face_on.update(
            {extrinsic.inclination.name: float(extrinsic.inclination.name != "theta_jn"), "phase": 0.0}
        )
        placed = Extrinsic(0.0, 0.0, 0.0, merger, merger, 0.0, distance)
        generator = analysis.templates.generator
        self._intrinsic = IntrinsicPrior(priors, keys, medians, generator, face_on, placed)
        self._check_constraints(others)

        half = (extrinsic.time.high - extrinsic.time.low) / 2
        if 2 * half > _LONGEST_TIME_PRIOR:
            raise CannotSample(f"the time prior is wider than {_LONGEST_TIME_PRIOR:g} s")
        delay = max(detector.response(request.epoch).largest_delay for detector in request.detectors)
        half += delay * (reference in names)
        unprojector = _unprojector(request, generator, priors, merger, half)
        # With time marginalised, bilby takes a frozen detector at the start of the data.
        network = Network(unprojector.antennas, merger, merger if request.times is None else 0.0)
        time = {extrinsic.time.name: extrinsic.middle, "geocent_time": extrinsic.middle}
        if request.times is not None:
            time["geocent_time"] = request.origin
        extrinsic.orient(lambda sky: likelihood.get_sky_frame_parameters({**sky, **time}), network.positions)
        self._completion = Completion(
            self._intrinsic, extrinsic, stand_in, self._distance_integral(), distance
        )
        self.problem = Problem(
            unprojector, network, self._intrinsic, extrinsic, half + delay, self._completion
        )
        probed = np.round(self._probe(distance), 6).tolist()
        described = repr(
            (__version__, _METHOD, sorted(map(repr, [*own_priors.items(), *sampled.items()])), probed)
        )
        self.fingerprint = hashlib.sha256(described.encode()).hexdigest()

    def exact_products(self, values: Columns, row: int) -> tuple[complex, float]:
        """Return the likelihood's own ⟨d|h⟩ and ⟨h|h⟩ at one row."""
        parameters = {**self._fixed, **{key: float(column[row]) for key, column in values.items()}}
        templates, time = self._analysis.templates, parameters.get("geocent_time")
        held = templates.held_time({"time_jitter": 0.0})
        parameters.update(self._likelihood.get_sky_frame_parameters({**parameters, **held}))
        template = templates.make({**parameters, **({"geocent_time": time} if held else {})}, False)
        if held:
            template = template._replace(extrinsic=template.extrinsic._replace(frozen_time=0.0))
        overlaps, powers = post_processing.detector_products(self._analysis.evaluator, template, None)
        return complex(overlaps.sum().conjugate()), float(powers.sum())

    def check_rows(self, values: Columns) -> None:
        """Raise if the user's own test of constraints refuses one of the first rows."""
        if not self._constraints({key: column[:_CHECKED_ROWS] for key, column in values.items()}).all():
            raise CannotSample("its samples break a constraint")

    def jitters(self, values: Columns) -> Columns:
        """Return the ``time_jitter`` that puts one of the marginalised times on each row's own."""
        request = self._analysis.evaluator.request
        if request.times is None:
            return {}
        step = request.times.step
        return {"time_jitter": (values["geocent_time"] - request.origin + step / 2) % step - step / 2}

    def _distance_integral(self) -> DistanceMarginalisation | None:
        known = self._analysis.evaluator.request.distance
        if isinstance(known, DistanceMarginalisation) and known.phase:
            return known
        try:
            return distance_marginalisation(self._distance.prior, True) if self._distance.free else None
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
        turns = rng.uniform(0, math.tau, _PROBES)
        distances = self._distance.draw(_PROBES, rng)
        values = self._completion.own(points, placed, turns, distances, rng)
        waveforms = problem.waveforms(points)
        made = {row: one for row, one in enumerate(waveforms) if one and one.power.any()}
        if len(made) < _PROBES / 2:
            raise CannotSample("the SFTs do not hold most of the priors' templates")
        basis = Basis.of(problem, made[min(made)], _PROBE_SNR, list(made.values()))
        for row, waveform in made.items():
            series = Series(problem.network, basis, [waveform])
            point = placed[[row]]
            (overlap,), (power,) = series.products(point, point[:, TIME]).at(point[:, PSI], point[:, COSINE])
            scale = distance / distances[row]
            overlap, power = overlap * scale * np.exp(1j * turns[row]), power * scale**2
            exact, exact_power = self.exact_products(values, row)
            allowed = _PROBE_TOLERANCE * (abs(exact) + math.sqrt(exact_power))
            if abs(overlap - exact) > allowed or abs(power - exact_power) > _PROBE_TOLERANCE * exact_power:
                raise CannotSample(
                    "the signal is not one waveform that is only turned, shifted and scaled, as a (2, 2) "
                    "mode with aligned spins is"
                )
            found.append(exact)
        return found


def _check_analysis(likelihood: Any, analysis: Analysis, priors: PriorDict) -> None:
    request = analysis.evaluator.request
    if analysis.evaluator.plan.longest_lag is not None:
        raise CannotSample("the model has higher modes")
    if request.curves is not None or analysis.evaluator.calibration_names:
        raise CannotSample("the detectors have calibration errors")
    if not all(instrument_named(detector.name).on_earth for detector in request.detectors):
        raise CannotSample("a detector is not on the Earth")
    if request.times is not None and not likelihood.jitter_time:
        raise CannotSample("time is marginalised on a fixed grid, with jitter_time=False")
    stock = [PriorDict.rescale, ConditionalPriorDict.rescale]
    if type(priors).rescale not in stock or not all(map(is_bilbys, [priors.ln_prob, priors.prob])):
        raise CannotSample(f"{type(priors).__name__} draws or weights its points in its own way")


def _unprojector(
    request: Request, generator: Any, priors: PriorDict, merger: float, half: float
) -> Unprojector:
    """Make SFTs whose windows hold a template at any time within ``half`` s of ``merger``."""
    low, _ = shared_band(request.detectors, request.waveform)
    try:
        sources = sources_in_prior(generator, priors, low, request.waveform.precessing)
        plain = replace(request, sums=(), distance=None, phase=False, may_decline=False)
        return Unprojector(replace(plain, sources=sources, mergers=(merger, merger), timing_margin=half))
    except FullGridOnly as error:
        raise CannotSample(str(error)) from error
