"""Finding the steps of bilby's sum that a user has replaced, in a subclass or on an object.

The SFTs do those steps in their own way, so only bilby's sum can honour a replacement.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

import bilby
from bilby.core.utils import PropertyAccessor
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer, InterferometerStrainData, PowerSpectralDensity, calibration
from bilby.gw.likelihood import GravitationalWaveTransient

from . import private

PATTERN_STEPS = "antenna_response", "time_delay_from_geocenter"
INTERFEROMETER_STEPS = (
    *(*PATTERN_STEPS, "get_detector_response", "inner_product", "optimal_snr_squared"),
    *("frequency_array", "frequency_mask", "frequency_domain_strain", "power_spectral_density_array"),
)
_STRAIN_STEPS = "frequency_domain_strain", "frequency_mask"
_PSD_STEPS = ("get_power_spectral_density_array",)
_CALIBRATION_STEPS = "get_calibration_factor", "set_calibration_parameters", *private.CALIBRATION_STEPS
_GENERATOR_STEPS = "frequency_domain_strain", "frequency_array", *private.GENERATOR_STEPS
_LIKELIHOOD_STEPS = (
    *("calculate_snrs", "compute_log_likelihood_from_snrs", *private.LIKELIHOOD_STEPS),
    *(f"{name}_marginalized_likelihood" for name in ("time", "phase", "distance", "calibration")),
)
_BILBY_CLASSES = (
    *(Interferometer, InterferometerStrainData, PowerSpectralDensity, WaveformGenerator),
    *(calibration.Recalibrate, calibration.CubicSpline, calibration.Precomputed),
    *(GravitationalWaveTransient, bilby.Likelihood),
)
_BILBY = os.path.dirname(bilby.__file__) + os.sep
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep


def replaced(thing: Any, names: Sequence[str]) -> list[str]:
    """Return those of an object's methods and properties that are neither bilby's own nor ours."""
    classes = type(thing).__mro__
    return [
        name
        for name in names
        if name in vars(thing) or any(name in vars(cls) and not _is_stock(cls, name) for cls in classes)
    ]


def all_replaced(likelihood: GravitationalWaveTransient, generator: WaveformGenerator) -> Iterator[str]:
    """Yield a phrase for each replaced step, such as "H1 has its own antenna_response"."""
    for label, thing, names in all_steps(likelihood, generator):
        if found := replaced(thing, names):
            yield f"{label} has its own {', '.join(found)}"


def replaced_beside_generator(likelihood: GravitationalWaveTransient, generator: WaveformGenerator) -> bool:
    """Return whether any step is replaced but the generator's, which the direct sum calls too."""
    parts = all_steps(likelihood, generator)
    return any(replaced(thing, names) for _, thing, names in parts if thing is not generator)


def all_steps(
    likelihood: GravitationalWaveTransient, generator: WaveformGenerator
) -> list[tuple[str, Any, tuple[str, ...]]]:
    """Return each object in bilby's sum, between a label and the names of its steps."""
    parts: list[tuple[str, Any, tuple[str, ...]]] = [
        (type(likelihood).__name__, likelihood, _LIKELIHOOD_STEPS),
        (type(generator).__name__, generator, _GENERATOR_STEPS),
    ]
    for ifo in likelihood.interferometers:
        model = ifo.calibration_model
        parts += [
            (ifo.name, ifo, INTERFEROMETER_STEPS),
            (f"{ifo.name}'s strain_data", ifo.strain_data, _STRAIN_STEPS),
            (f"{ifo.name}'s power_spectral_density", ifo.power_spectral_density, _PSD_STEPS),
            (f"{ifo.name}'s calibration model {type(model).__name__}", model, _CALIBRATION_STEPS),
        ]
    return parts


def _is_stock(cls: type, name: str) -> bool:
    member = vars(cls)[name]
    code = getattr(getattr(member, "fget", member), "__code__", None)
    if code is None:
        return cls in _BILBY_CLASSES and isinstance(member, PropertyAccessor)
    return code.co_filename.startswith(_OURS) or (
        cls in _BILBY_CLASSES and code.co_filename.startswith(_BILBY)
    )
