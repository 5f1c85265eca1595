"""From a bilby interferometer to the core's record of a detector."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from bilby.gw.detector import Interferometer, calibration
from jaxtyping import Complex, Float

from .._data.gapped import GappedData
from .._data.protocol import Data
from .._detectors.calibration import CalibrationModel, Curves, SplineCalibration
from .._detectors.detector import Detector
from .._detectors.instruments import instrument_named
from .._detectors.protocol import Site, Switches
from .._errors import FullGridOnly
from .strain import PreparedStrain, periodic_data, periodic_power


def detector_of(ifo: Interferometer) -> Detector:
    prepared = None if is_periodic(ifo) else data_of(ifo)
    return Detector(
        site=site_of(ifo),
        duration=float(ifo.duration),
        sampling_frequency=float(ifo.sampling_frequency),
        minimum_frequency=float(ifo.minimum_frequency),
        data=functools.partial(data_of, ifo),
        gapped=isinstance(prepared, GappedData),
        complete=getattr(prepared, "retention", None) is None,
        calibration=_calibration_of(ifo),
        frozen=None if is_moving(ifo) else functools.partial(_frozen_response, ifo),
    )


def site_of(ifo: Interferometer) -> Site:
    return Site(
        ifo.name, ifo.geometry, switches_of(ifo), ifo.reference_time, ifo.start_time, ifo.maximum_frequency
    )


def switches_of(ifo: Interferometer) -> Switches:
    """Return the effects in a detector's response. A plain interferometer has none."""
    return Switches._make(getattr(ifo, name, False) for name in Switches._fields)


def is_moving(ifo: Interferometer) -> bool:
    """Return whether the response differs from bilby's."""
    return any(switches_of(ifo)) or not instrument_named(ifo.name).on_earth


def is_periodic(ifo: Interferometer) -> bool:
    """Return whether bilby's arrays on the full grid describe the data."""
    return not isinstance(ifo.strain_data, PreparedStrain)


def data_of(ifo: Interferometer) -> Data:
    """Return the overwhitened strain and the noise weights. Large arrays are made anew each time."""
    return periodic_data(ifo) if is_periodic(ifo) else ifo.strain_data.data(ifo)


def noise_log_likelihood(ifo: Interferometer) -> float:
    """Return −⟨d|d⟩ / 2."""
    return -(periodic_power(periodic_data(ifo)) if is_periodic(ifo) else ifo.strain_data.data(ifo).power) / 2


def _frozen_response(
    ifo: Interferometer, ra: float, dec: float, psi: float, time: float, modes: Sequence[str]
) -> tuple[dict[str, float], float]:
    pattern_time = time if ifo.reference_time is None else ifo.reference_time
    patterns = {mode: ifo.antenna_response(ra, dec, pattern_time, psi, mode) for mode in modes}
    return patterns, ifo.time_delay_from_geocenter(ra, dec, time)


def _calibration_of(ifo: Interferometer) -> CalibrationModel | None:
    model = ifo.calibration_model
    if isinstance(model, calibration.Precomputed):
        return Curves(ifo.name, np.asarray(model.frequency_array), np.asarray(model.curves), model.prefix)
    if isinstance(model, calibration.CubicSpline):
        return _Spline(copy.deepcopy(model))  # bilby's model keeps the last parameters that it was given
    if not isinstance(model, calibration.Recalibrate):
        raise FullGridOnly(f"{ifo.name} has the calibration model {type(model).__name__}")
    return None


@dataclass(frozen=True)
class _Spline:
    """bilby's cubic splines, as a `CalibrationModel`."""

    model: calibration.CubicSpline

    @property
    def names(self) -> tuple[str, ...]:
        prefix, count = self.model.prefix, self.model.n_points
        return tuple(f"{prefix}{kind}_{n}" for kind in ("amplitude", "phase") for n in range(count))

    def factor(
        self, frequencies: Float[np.ndarray, "n"], values: Sequence[float]
    ) -> Complex[np.ndarray, "n"]:
        return self.model.get_calibration_factor(frequencies, **dict(zip(self.names, values, strict=True)))

    def on(self, frequencies: Float[np.ndarray, "frequency"], bins: int) -> SplineCalibration:
        # The factor is linear in the amplitudes, so bilby's own code gives the basis.
        units = np.eye(len(self.names))[: self.model.n_points]
        return SplineCalibration(
            np.array([self.factor(frequencies, unit).real - 1 for unit in units]), self.names
        )
