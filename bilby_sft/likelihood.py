"""bilby's likelihood contract, served from the SFTs. The numerics are elsewhere."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from bilby.core.utils import logger, random
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer

from ._bilby import checks, old_pickles, post_processing
from ._bilby.analysis import Analysis
from ._bilby.deferred import is_unmade
from ._bilby.detectors import is_moving, is_periodic, noise_log_likelihood, switches_of
from ._bilby.generator import for_full_grid, mark_as_binned, same_model
from ._bilby.jax_function import jax_function
from ._bilby.private import Parameters, SNRs, Transient, distance_integral, renew_pickled
from ._bilby.templates import plain_numbers
from ._detectors.protocol import Switches
from ._errors import Unavailable
from ._evaluator.template import Template
from ._network import network
from ._route import Route
from ._version import __version__

__all__ = ["SFTLikelihood"]

_FAILED = float(np.nan_to_num(-np.inf))  # what bilby returns for a waveform error that is caught


class SFTLikelihood(Transient):
    """``GravitationalWaveTransient``, evaluated on short Fourier transforms (SFTs).

    The arguments up to ``time_reference`` are those of the parent class, with their meaning. ``priors``
    also sets which SFTs are made. A template outside it gets the right answer, but slowly. Distance is
    marginalised without a lookup table, so no such file is read or written.

    Parameters
    ----------
    earth_rotation: bool, optional
        Take antenna patterns and delays at each time, not at the merger. By default plain interferometers
        are frozen, and each `SFTInterferometer` keeps its own setting. The same goes for the next two.
    earth_orbit: bool, optional
        Include the Doppler shift from the acceleration of the Earth's orbit.
    finite_arm_length: bool, optional
        Include the time that light spends in the arms.
    accuracy: float, optional
        The relative error allowed in the inner products, from 1e-7 to 1e-2. lnL is off by less than
        this times the squared SNR.
    memory_limit: float, optional
        Refuse an analysis that would need more than this many GB.
    sft_files: dict, optional
        Files written by `SFTInterferometer.save`, by detector name. They replace those interferometers.
    ignored
        The settings of bilby's multiband, relative-binning and ROQ likelihoods, which SFTs do not need.
    """

    waveform_generator: WaveformGenerator

    def __init__(
        self,
        interferometers: Sequence[Interferometer],
        waveform_generator: WaveformGenerator,
        time_marginalization: bool = False,
        distance_marginalization: bool = False,
        phase_marginalization: bool = False,
        calibration_marginalization: bool = False,
        priors: Any = None,
        distance_marginalization_lookup_table: Any = None,
        calibration_lookup_table: Mapping[str, str] | None = None,
        number_of_response_curves: int = 1000,
        starting_index: int = 0,
        jitter_time: bool = True,
        reference_frame: Any = "sky",
        time_reference: str = "geocenter",
        # Not keyword-only, because bilby_pipe would drop them.
        earth_rotation: bool | None = None,
        earth_orbit: bool | None = None,
        finite_arm_length: bool | None = None,
        accuracy: float = 1e-5,
        memory_limit: float = 8.0,
        sft_files: Mapping[str, str] | None = None,
        **ignored: Any,
    ) -> None:
        checks.check_ignored(ignored)
        if "fiducial_parameters" in ignored:
            mark_as_binned(waveform_generator)
        if not 1e-7 <= accuracy <= 1e-2:
            raise ValueError(f"accuracy is {accuracy}, but it must lie between 1e-7 and 1e-2.")
        switches = Switches(earth_rotation, earth_orbit, finite_arm_length)
        detectors = network(interferometers, switches, sft_files)
        checks.check_duration(detectors, waveform_generator)
        generator = for_full_grid(waveform_generator, detectors)
        self._route = Route(waveform_generator, generator, switches, float(accuracy), float(memory_limit))
        super().__init__(
            detectors,
            generator,
            time_marginalization=time_marginalization,
            phase_marginalization=phase_marginalization,
            priors=priors,
            jitter_time=jitter_time,
            reference_frame=reference_frame,
            time_reference=time_reference,
        )
        if distance_marginalization:
            self._begin_distance(priors)
        if calibration_marginalization:
            self.number_of_response_curves, self.starting_index = number_of_response_curves, starting_index
            stand_ins = self._route.grids_for_curves(
                detectors, number_of_response_curves, calibration_lookup_table
            )
            self._begin_calibration(stand_ins, calibration_lookup_table, priors)
        # In a detector frame, the sky and the frozen detectors are turned alike.
        if self.time_marginalization and (self.reference_frame == "sky" or any(map(is_moving, detectors))):
            checks.warn_if_sky_is_turned(detectors, self.priors["geocent_time"])
        self._route.refresh(self)

    def log_likelihood_ratio(self, parameters: Parameters | None = None) -> float:
        """Return the log likelihood ratio, with the marginalisations that were asked for."""
        analysis, parameters = self._route.current(self), plain_numbers(self._given(parameters))
        if analysis is None:
            return super().log_likelihood_ratio(parameters=parameters)
        try:
            value = analysis.evaluator.log_likelihood_ratio(_template(self, analysis, parameters, True))
        except Unavailable as error:
            if not self.waveform_generator.waveform_arguments.get("catch_waveform_errors"):
                raise
            logger.warning(f"{error} Likelihood will be set to -inf.")
            return _FAILED
        return _FAILED if value is None else value

    def as_jax_function(self) -> Callable[[Mapping[str, Any]], Any]:
        """Return the log likelihood ratio as a pure JAX function of a dict of bilby's parameters.

        It works under ``jit``, ``vmap`` and ``grad``, for IMRPhenomT, IMRPhenomTHM, ripple's model, and those
        made with `source.time_domain_model` or `source.jax_frequency_domain_model`. Parameters that the
        priors fix may be left out. It returns NaN for a template that the SFTs do not hold, and where
        `log_likelihood_ratio` would raise.
        """
        return jax_function(self, route_of(self).analysis)

    def noise_log_likelihood(self) -> float:
        """Return −⟨d|d⟩ / 2."""
        self._route.current(self)
        self._route.slow_calls.update()  # bilby asks for this between sampling and saving a result
        return super().noise_log_likelihood()

    def _noise_without_a_grid(self) -> float | None:
        if all(map(is_periodic, self.interferometers)):
            return None
        return sum(map(noise_log_likelihood, self.interferometers))

    @property
    def meta_data(self) -> dict[str, Any]:
        """bilby's metadata, with this package's settings and its count of slow calls under ``bilby_sft``."""
        route = route_of(self)
        analysis = route.analysis
        settings = {
            "version": __version__,
            "route": "full grid" if analysis is None else "sft",
            "accuracy": route.accuracy,
            "bins": 0 if analysis is None else len(analysis.evaluator.plan.frequencies),
            "slow_calls": route.slow_calls.update(),
            **{
                name: {ifo.name: getattr(switches_of(ifo), name) for ifo in self.interferometers}
                for name in Switches._fields
            },
        }
        return {**super().meta_data, "waveform_generator_class": type(route.generator), "bilby_sft": settings}

    def get_sky_frame_parameters(self, parameters: Parameters | None = None) -> Parameters:
        """Return ``ra``, ``dec`` and ``geocent_time``, whatever the reference frame and time."""
        parameters, analysis = self._given(parameters), self._route.serving
        time = analysis and analysis.templates.sky_time
        if time is None:
            return super().get_sky_frame_parameters(parameters=parameters)
        sky = super().get_sky_frame_parameters(parameters={**parameters, "geocent_time": time})
        return {**sky, "geocent_time": parameters["geocent_time"]}

    def calculate_snrs(
        self,
        waveform_polarizations: Any,
        interferometer: Interferometer,
        return_array: bool = True,
        parameters: Parameters | None = None,
    ) -> Any:
        """Return one detector's inner products. Polarisations that have been read take bilby's sum."""
        analysis, parameters, signal = (
            self._route.current(self),
            self._given(parameters),
            waveform_polarizations,
        )
        if analysis is None:
            return super().calculate_snrs(
                signal, interferometer, return_array=return_array, parameters=parameters
            )

        given = dict(parameters)

        def in_full() -> Any:
            return on_full_grid(self).calculate_snrs(signal, interferometer, return_array, given)

        known = [ifo.strain_data is interferometer.strain_data for ifo in self.interferometers]
        if not (self._is_own(signal) and any(known)):
            return in_full()
        # Until a marginalised time has been recovered, bilby holds it at the start of the data.
        unrecovered = (
            self.time_marginalization and parameters["geocent_time"] == self.interferometers.start_time
        )
        try:
            template = template_of(self, parameters, unrecovered, signal)
            curve, row = post_processing.curve_in(parameters), known.index(True)
            overlaps, powers = post_processing.detector_products(analysis.evaluator, template, curve)
        except ValueError as error:
            unknown = _unknown(f"{interferometer.name}'s SNRs", error)
            return SNRs(complex(unknown), unknown, None)
        has_arrays = return_array and (self.time_marginalization or self.calibration_marginalization)
        overlap, power = complex(signal.scale * overlaps[row]), float(signal.scale**2 * powers[row])
        return SNRs(overlap, power, in_full if has_arrays and is_periodic(interferometer) else None)

    def compute_per_detector_log_likelihood(self, parameters: Parameters | None = None) -> Parameters:
        """Add each detector's own log likelihood ratio to the parameters, and return a copy."""
        analysis, parameters = self._route.current(self), self._given(parameters)
        if analysis is None:
            return super().compute_per_detector_log_likelihood(parameters=parameters)
        names = [f"{ifo.name}_log_likelihood" for ifo in self.interferometers]
        try:
            values = post_processing.detector_log_likelihoods(
                analysis.evaluator, template_of(self, parameters, True)
            )
        except ValueError as error:
            values = [_unknown("The detectors' likelihoods", error)] * len(names)
        parameters.update(zip(names, values, strict=True))
        parameters.update(self.get_sky_frame_parameters(parameters))
        return parameters.copy()

    def get_calibration_log_likelihoods(
        self, signal_polarizations: Any = None, parameters: Parameters | None = None
    ) -> np.ndarray:
        """Return the log likelihood ratio with each of the marginalised calibration curves."""
        analysis, parameters = self._route.current(self), self._given(parameters)
        if analysis is None:
            return super().get_calibration_log_likelihoods(signal_polarizations, parameters=parameters)
        if self._needs_full_grid(signal_polarizations):
            return on_full_grid(self).get_calibration_log_likelihoods(signal_polarizations, parameters)
        template = template_of(self, parameters, True, signal_polarizations)
        return post_processing.curve_log_likelihoods(analysis.evaluator, template)

    def generate_time_sample_from_marginalized_likelihood(
        self, signal_polarizations: Any = None, parameters: Parameters | None = None
    ) -> float:
        """Draw ``geocent_time`` from its posterior at the other parameters."""
        analysis, parameters = self._route.current(self), self._given(parameters)
        if analysis is None:
            return super().generate_time_sample_from_marginalized_likelihood(
                signal_polarizations, parameters=parameters
            )
        if self._needs_full_grid(signal_polarizations):
            return on_full_grid(self).generate_time_sample_from_marginalized_likelihood(
                signal_polarizations, parameters
            )
        template = template_of(self, parameters, True, signal_polarizations)
        parameters.update(self.get_sky_frame_parameters(parameters))
        curve = post_processing.curve_in(parameters)
        return post_processing.draw_time(analysis.evaluator, template, curve, self.priors["geocent_time"])

    def generate_distance_sample_from_marginalized_likelihood(
        self, signal_polarizations: Any = None, parameters: Parameters | None = None
    ) -> float:
        """Draw ``luminosity_distance`` from its posterior at the other parameters, and rescale the signal."""
        self._route.current(self)
        parameters, signal = self._given(parameters), signal_polarizations
        parameters.update(self.get_sky_frame_parameters(parameters))
        if signal is None:
            signal = self.waveform_generator.frequency_domain_strain(parameters)
        overlap, power = self._network_products(signal, parameters)
        size = abs(overlap) if self.phase_marginalization else overlap.real
        share = random.rng.uniform()
        distance = float(distance_integral(self).draw(size, power, parameters["luminosity_distance"], share))
        if signal_polarizations is not None:
            self._move_signal(signal_polarizations, distance)
        return distance

    def _is_own(self, signal: Any) -> bool:
        """Return whether polarisations are unread, and from the model that the SFTs now follow."""
        return is_unmade(signal) and same_model(signal.generator, self.waveform_generator.frozen)

    def _needs_full_grid(self, signal: Any) -> bool:
        """Return whether the caller gave polarisations of their own, and bilby's sum can use them."""
        if signal is None or (self._is_own(signal) and signal.scale == 1):
            return False
        return checks.has_full_grid(self.interferometers, self.time_marginalization)

    def __getstate__(self) -> dict[str, Any]:
        self._route.refresh(self)
        return {**vars(self), "_route": self._route.unwatched()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = None if "_route" in state else old_pickles.likelihood_settings(state)
        self.__dict__.update(state)
        if old is None:
            self._route.watch(self)
            return
        generator, switches = old["generator"], Switches(None, None, None)
        for thing in generator, *self.interferometers:
            renew_pickled(thing)
        self._route = Route(generator, generator, switches, old["accuracy"], old["memory_limit"])
        self._route.curve_frequencies = old["curve_frequencies"]
        if self.distance_marginalization:
            self._replace_distance_table()
        self._route.refresh(self)


def route_of(likelihood: SFTLikelihood) -> Route:
    """Return a likelihood's route, up to date. The plots and the accuracy check go in this way."""
    likelihood._route.refresh(likelihood)
    return likelihood._route


def template_of(
    likelihood: SFTLikelihood,
    parameters: Mapping[str, Any],
    marginalised: bool,
    signal: Any = None,
    analysis: Analysis | None = None,
) -> Template:
    """Return the template of a sample or an injection. If ``marginalised``, place it as a call does."""
    analysis = analysis or cast(Analysis, likelihood._route.serving)
    template = _template(likelihood, analysis, analysis.templates.completed(parameters), marginalised)
    if not is_unmade(signal):
        return template
    return template._replace(source=analysis.source(plain_numbers(signal.parameters)))


def on_full_grid(likelihood: SFTLikelihood) -> SFTLikelihood:
    """Return a twin that runs bilby's own sums."""
    twin = _twin(likelihood)
    twin._route.use_full_grid(twin)
    return twin


def with_accuracy(likelihood: SFTLikelihood, accuracy: float) -> SFTLikelihood:
    """Return a twin with SFTs for another accuracy."""
    twin = _twin(likelihood)
    twin._route.accuracy = accuracy
    twin._route.refresh(twin)
    return twin


def _twin(likelihood: SFTLikelihood) -> SFTLikelihood:
    twin = object.__new__(type(likelihood))
    twin.__dict__.update(vars(likelihood), _route=likelihood._route.unwatched())
    return twin


def _template(
    likelihood: SFTLikelihood, analysis: Analysis, parameters: Parameters, marginalised: bool
) -> Template:
    """Turn a copy of bilby's parameters, which this changes, into a template."""
    templates = analysis.templates
    source = analysis.source(parameters)
    held = templates.held_time(parameters) if marginalised else {}
    parameters.update(held)
    if marginalised or not parameters.keys() >= {"ra", "dec", "geocent_time"}:
        parameters.update(likelihood.get_sky_frame_parameters(parameters))
    template = templates.make(parameters, marginalised, source)
    if held and (shift := parameters["geocent_time"] - held["geocent_time"]):  # a subclass has moved it
        at = template.extrinsic
        return template._replace(
            extrinsic=at._replace(time=at.time + shift, frozen_time=at.frozen_time + shift)
        )
    return template


def _unknown(what: str, error: ValueError) -> float:
    """Warn and return NaN. bilby asks these of the injection after sampling, where an error loses the run."""
    logger.warning(f"{what} are set to NaN. {error}")
    return math.nan
