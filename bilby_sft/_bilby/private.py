"""Every private name of bilby's that this package reads, sets or overrides.

A new version of bilby can break this module, and should break no other.
"""

from __future__ import annotations

import atexit
import functools
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from bilby.core import likelihood as core_likelihood
from bilby.core.prior import Prior
from bilby.core.result import Result
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer, InterferometerStrainData, calibration
from bilby.gw.likelihood import GravitationalWaveTransient

from .._marginalise.distance import DistanceMarginalisation
from .deferred import is_unmade
from .distance import distance_marginalisation
from .priors import copy_of, limits

Parameters = dict[str, Any]

# The private steps of bilby's own sum. `overrides` lists the public ones.
GENERATOR_STEPS = "_calculate_strain", "_strain_from_model", "_format_parameters"
CALIBRATION_STEPS = ("_evaluate_spline",)
LIKELIHOOD_STEPS = "_compute_full_waveform", "_calculate_inner_products", "_rescale_signal", "_setup_rho"


def stored_spectrum(strain: InterferometerStrainData) -> np.ndarray | None:
    """Return the strain's transform without its mask. The public property makes a copy."""
    return strain._frequency_domain_strain


def store_spectrum(strain: InterferometerStrainData, values: np.ndarray) -> None:
    """Replace the transform and keep the time series, which the public setter drops."""
    strain._frequency_domain_strain = values


def stored_series(strain: InterferometerStrainData) -> np.ndarray | None:
    """Return the time series, if there is one. The public property would make it."""
    return strain._time_domain_strain


def grid_of(owner: InterferometerStrainData | WaveformGenerator) -> Any:
    """Return the object that holds the start time, the duration and the sampling frequency."""
    return owner._times_and_frequencies


def window_power(interferometer: Interferometer) -> float:
    """Return the factor on the PSD, which is 1 unless BILBY_INCORRECT_PSD_NORMALIZATION is set."""
    return interferometer._window_power_correction


def forget_waveform(generator: WaveformGenerator) -> None:
    """Give a copy of a generator a cache of its own."""
    generator._cache = dict(parameters=None, waveform=None, model=None)


def on_other_grid(generator: WaveformGenerator, grid: Any) -> WaveformGenerator:
    """Return a generator that shares all but its grid and its cache. A copy would set gwsignal up again."""
    twin = object.__new__(type(generator))
    vars(twin).update(vars(generator), _times_and_frequencies=grid)
    forget_waveform(twin)
    return twin


def renew_pickled(thing: Interferometer | WaveformGenerator) -> None:
    """Give an object that bilby 2.8 pickled the attributes that bilby 3 looks for."""
    if isinstance(thing, WaveformGenerator):
        vars(thing).setdefault("use_cache", True)
    elif hasattr(psd := thing.power_spectral_density, "_interpolate_power_spectral_density"):
        state, prefix = vars(psd), "_PowerSpectralDensity_"
        state.update({key.removeprefix(prefix): state.pop(key) for key in [*state] if key.startswith(prefix)})


def priors_of(result: Result | Any) -> Mapping[str, Any] | None:
    """Return a result's priors. The public property raises where there are none."""
    return getattr(result, "_priors", None)


class SNRs(GravitationalWaveTransient._CalculatedSNRs):
    """One detector's inner products. Arrays over all times or curves are made only if someone reads them."""

    def __init__(self, overlap: complex, power: float, in_full: Callable[[], Any] | None) -> None:
        super().__init__(overlap, power, overlap / power**0.5 if power else 0j)
        self.in_full = in_full and functools.cache(in_full)
        if in_full is not None:
            del self.d_inner_h_array, self.optimal_snr_squared_array

    def __getattr__(self, name: str) -> Any:
        if name not in ("d_inner_h_array", "optimal_snr_squared_array"):
            raise AttributeError(name)
        return getattr(self.in_full(), name)  # type: ignore[misc]


class Transient(GravitationalWaveTransient):
    """bilby's likelihood, with its private steps given names that a subclass may use.

    Its set-up makes nothing of the data's length, and no table of distances.
    """

    _interferometers: Any
    _lookup_table_filename: str | None

    def _given(self, parameters: Parameters | None) -> Parameters:
        """Return a call's parameters. Before version 3, bilby falls back on ``self.parameters``."""
        if parameters is not None:
            return parameters
        if not hasattr(core_likelihood, "_fallback_to_parameters"):
            raise TypeError("This version of bilby keeps no parameters in a likelihood. Pass parameters=.")
        return core_likelihood._fallback_to_parameters(self, None)

    @property
    def priors(self) -> Any:
        return self._prior

    @priors.setter
    def priors(self, priors: Any) -> None:
        GravitationalWaveTransient.priors.fset(self, priors)
        if priors is not None:
            self._prior = copy_of(priors)

    def _calculate_noise_log_likelihood(self) -> float:
        value = self._noise_without_a_grid()
        return super()._calculate_noise_log_likelihood() if value is None else value

    def _noise_without_a_grid(self) -> float | None:
        """Return −⟨d|d⟩ / 2 where bilby's arrays cannot give it."""
        raise NotImplementedError

    def _network_products(self, signal: Any, parameters: Parameters) -> tuple:
        return self._calculate_inner_products(signal, parameters=parameters)

    def _move_signal(self, signal: Any, distance: float) -> None:
        """Rescale polarisations from the reference distance to another."""
        if is_unmade(signal):
            signal.scale *= self._ref_dist / distance
        else:
            self._rescale_signal(signal, distance)

    def _setup_time_marginalization(self) -> None:
        self._delta_tc = 2 / self.waveform_generator.sampling_frequency
        for name in ("_times", "time_prior_array"):
            self.__dict__.pop(name, None)

    @functools.cached_property
    def _times(self) -> np.ndarray:
        super()._setup_time_marginalization()
        return self._times

    @functools.cached_property
    def time_prior_array(self) -> np.ndarray:
        return self.priors["geocent_time"].prob(self._times) * self._delta_tc

    def _begin_distance(self, priors: Any) -> None:
        """Marginalise over distance as bilby's constructor does, but with our integral for its table."""
        self.distance_marginalization, self._lookup_table_filename = True, None
        if priors is None:
            raise ValueError("You can't use a marginalized likelihood without specifying a priors")
        self._check_marginalized_prior_is_set(key="luminosity_distance")
        self._distance_prior = self.priors["luminosity_distance"]
        self._integral = distance_marginalisation(self._distance_prior, self.phase_marginalization)
        self._ref_dist = float(self._distance_prior.rescale(0.5))
        if not self._ref_dist > 0:  # take the median of the prior's positive part
            self._ref_dist = float(self._integral.draw(0.0, 0.0, 1.0, 0.5))
        for key in ("redshift", "comoving_distance"):
            priors.pop(key, None)
        priors["luminosity_distance"] = self._ref_dist
        self._marginalized_parameters.append("luminosity_distance")

    def _replace_distance_table(self) -> None:
        """Take our integral in place of the table that bilby's constructor made."""
        del self._interp_dist_margd_loglikelihood
        self._marginalized_parameters.remove("luminosity_distance")
        self._begin_distance({})

    def _interp_dist_margd_loglikelihood(self, overlap: Any, power: Any, grid: bool = False) -> Any:
        if np.ndim(overlap) > np.ndim(power) > 0:  # curves by times, and one power for each curve
            power = power[:, None]
        return distance_integral(self)(np.asarray(overlap), np.maximum(power, 0.0), self._ref_dist)[()]

    @property
    def _distance_array(self) -> np.ndarray:
        return np.linspace(*limits(self._distance_prior), 10_000)

    @property
    def distance_prior_array(self) -> np.ndarray:
        """The prior's density on bilby's grid of distances."""
        return self._distance_prior.prob(self._distance_array)

    @property
    def cached_lookup_table_filename(self) -> str:
        """A file with the integral in the form of bilby's table. It is written when this is first read.

        bilby_pipe reads that file. It goes to a scratch folder, so that no other likelihood can find it.
        """
        if self._lookup_table_filename is None or not os.path.exists(self._lookup_table_filename):
            folder = tempfile.mkdtemp(prefix="bilby_sft_")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            self._lookup_table_filename = os.path.join(folder, "distance_marginalization_lookup.npz")
            self.cache_lookup_table()
        return self._lookup_table_filename

    @cached_lookup_table_filename.setter
    def cached_lookup_table_filename(self, filename: str) -> None:
        GravitationalWaveTransient.cached_lookup_table_filename.fset(self, filename)

    def cache_lookup_table(self) -> None:
        """Write the integral in the form of bilby's table, to `cached_lookup_table_filename`."""
        self._dist_margd_loglikelihood_array = np.empty((400, 800))  # bilby takes its axes from this shape
        overlaps, powers = self._d_inner_h_ref_array, self._optimal_snr_squared_ref_array
        np.savez(
            self._lookup_table_filename or self.cached_lookup_table_filename,
            distance_array=self._distance_array,
            prior_array=self.distance_prior_array,
            lookup_table=[self._interp_dist_margd_loglikelihood(overlaps, power) for power in powers],
            reference_distance=self._ref_dist,
            phase_marginalization=self.phase_marginalization,
        )

    def _begin_calibration(self, stand_ins: list[Any], tables: Any, priors: Any) -> None:
        """Marginalise over calibration as bilby's constructor does, with curves on the stand-ins' grids."""
        interferometers, self._interferometers = self._interferometers, stand_ins
        try:
            self._setup_calibration_marginalization(tables, priors)
        finally:
            self._interferometers = interferometers
        for interferometer in interferometers:
            interferometer.calibration_model = calibration.Recalibrate()
        self.calibration_marginalization = True
        self._marginalized_parameters.append("recalib_index")


def start_afresh(likelihood: Transient) -> None:
    """Drop what bilby has worked out from the data, and fit the generator's grid to it."""
    likelihood._check_set_duration_and_sampling_frequency_of_waveform_generator()
    likelihood._noise_log_likelihood_value = None
    likelihood._setup_time_marginalization()


def time_step(likelihood: Transient) -> float:
    """Return the spacing of the marginalised times, in s."""
    return likelihood._delta_tc


def distance_integral(likelihood: Transient) -> DistanceMarginalisation:
    """Return the integral over the likelihood's distance prior, made again if that prior was replaced."""
    if not hasattr(likelihood, "_integral"):
        raise ValueError(
            "To marginalise over distance, make the likelihood with distance_marginalization=True."
        )
    prior, phase = likelihood.priors.get("luminosity_distance"), bool(likelihood.phase_marginalization)
    # The priors that the sampler takes fix the distance, and may have been given back to the likelihood.
    if not isinstance(prior, Prior) or prior.is_fixed:
        prior = likelihood._distance_prior
    if prior is not likelihood._distance_prior or phase != likelihood._integral.phase:
        likelihood._integral, likelihood._distance_prior = distance_marginalisation(prior, phase), prior
        likelihood._lookup_table_filename = None
    return likelihood._integral


def held_parameters(likelihood: Transient) -> Parameters:
    """Return the values at which bilby holds the marginalised parameters while it samples."""
    held = {}
    if likelihood.time_marginalization:
        held["geocent_time"] = float(likelihood.interferometers.start_time)
    if likelihood.phase_marginalization:
        held["phase"] = 0.0
    if likelihood.distance_marginalization:
        held["luminosity_distance"] = likelihood._ref_dist
    return held
