"""Checking and tidying what a user gives to the likelihood."""

from __future__ import annotations

import inspect
import math
from collections.abc import Collection, Sequence

import numpy as np
from bilby.core.prior import Prior
from bilby.core.utils import logger
from bilby.gw import WaveformGenerator, likelihood
from bilby.gw.detector import Interferometer, InterferometerList

from .._data.curve_checks import check_noise_curve, in_rising_order
from .._data.time_series import LOST_RATE, is_rounded_step
from .._detectors.protocol import Switches
from .._errors import FullGridOnly
from .._planning.plan import Plan
from . import private
from .detectors import data_of, is_moving, is_periodic
from .overrides import INTERFEROMETER_STEPS, PATTERN_STEPS, replaced
from .priors import limits

# The speed of the Earth's surface over that of light, and the phase (rad) from it that earns a warning.
_DOPPLER = 1.5e-6
_NOTICEABLE_PHASE = 0.05
# The Earth's rotation in degrees per second, and the error in right ascension that earns a warning.
_ROTATION = 360 / 86164.1
_NOTICEABLE_ANGLE = 0.5


def check_ignored(names: Collection[str]) -> None:
    """Let through the arguments that tune bilby's other fast likelihoods, and no misspelt one."""
    others = (
        likelihood.MBGravitationalWaveTransient,
        likelihood.RelativeBinningGravitationalWaveTransient,
        likelihood.ROQGravitationalWaveTransient,
    )
    known = {name for other in others for name in inspect.signature(other).parameters}
    if unknown := [name for name in names if name not in known]:
        raise TypeError(f"SFTLikelihood got an unexpected keyword argument {unknown[0]!r}.")
    if names:
        logger.info(f"SFTLikelihood needs no {', '.join(names)}. Its own setting is accuracy.")


def check_switches(switches: Switches) -> None:
    for name, value in switches._asdict().items():
        if value not in (None, True, False):
            raise ValueError(f"{name} is {value!r}, but it must be True, False or None.")


def check_can_wrap(interferometer: Interferometer) -> None:
    """Raise where an `SFTInterferometer` would drop the methods of a user's subclass."""
    if dropped := [
        name for name in replaced(interferometer, INTERFEROMETER_STEPS) if name not in vars(interferometer)
    ]:
        raise TypeError(
            f"{interferometer.name} has its own {', '.join(dropped)}, which a moving detector would not use. "
            "Give it to SFTLikelihood as it is, with the response's switches off, or make its class a "
            "subclass of SFTInterferometer."
        )


def lined_up(interferometers: Sequence[Interferometer]) -> InterferometerList:
    """Return the detectors as a list, if they share one grid and their data is fit for it."""
    try:
        network = InterferometerList(interferometers)
    except ValueError as error:
        if "not the same" not in str(error):
            raise
        raise ValueError(
            f"{error}. Resample the strain to one rate, and crop it to one span or give each detector the "
            "same start_time= and duration= in SFTInterferometer.from_timeseries."
        ) from None
    for interferometer in network:
        strain = interferometer.strain_data
        if strain.duration is None or not is_periodic(interferometer):
            continue
        _check_sampling(interferometer)
        _warn_of_doubtful_psd(interferometer)
        # In 32 bits, bilby's ⟨d|d⟩ underflows. Widening changes no value.
        spectrum = private.stored_spectrum(strain)
        if spectrum is not None and spectrum.dtype == np.complex64:
            private.store_spectrum(strain, spectrum.astype(complex))
    return network


def _check_sampling(interferometer: Interferometer) -> None:
    """Raise where bilby's grid of frequencies is not that of the strain's transform."""
    name, rate = interferometer.name, float(interferometer.sampling_frequency)
    count = rate * interferometer.duration
    if not abs(math.remainder(count, 2)) < 0.01:
        raise ValueError(
            f"{name}'s duration and sampling frequency make {count:.10g} samples, but bilby's grid needs an "
            "even number. Crop the strain, or pass it to SFTInterferometer.from_timeseries."
        )
    # Only strain that came as a time series can have had its rate from gwpy.
    from_series = private.stored_series(interferometer.strain_data) is not None
    if from_series and is_rounded_step(1 / rate, float(interferometer.start_time), count):
        raise ValueError(f"{name}'s strain, at {rate:.10g} Hz, {LOST_RATE}")


def _warn_of_doubtful_psd(interferometer: Interferometer) -> None:
    """Check a PSD that was set as bilby sets it. bilby accepts any, so this only warns."""
    psd = interferometer.power_spectral_density
    curve = in_rising_order(psd.frequency_array, psd.psd_array)
    # A curve may stop at the first and the last bin that count.
    low = math.ceil(interferometer.minimum_frequency * interferometer.duration) / interferometer.duration
    high = math.floor(interferometer.maximum_frequency * interferometer.duration) / interferometer.duration
    try:
        check_noise_curve(*curve, "psd", low, high)
    except ValueError as error:
        logger.warning(f"Check {interferometer.name}'s power_spectral_density. {error}")


def check_duration(interferometers: InterferometerList, generator: WaveformGenerator) -> None:
    """Raise where a generator was made for other data. Data that is not periodic has no grid to match."""
    if interferometers.duration is None:
        raise ValueError("The interferometers hold no strain. Set their data before making the likelihood.")
    if generator.duration is None or not all(map(is_periodic, interferometers)):
        return
    if not math.isclose(generator.duration, interferometers.duration, rel_tol=1e-9):
        raise ValueError(
            f"The waveform generator's duration is {generator.duration} s, but the data's is "
            f"{interferometers.duration} s. Give the generator the data's duration."
        )


def has_full_grid(interferometers: Sequence[Interferometer], time_marginalization: bool) -> bool:
    """Return whether bilby's sum over the full grid is right for these detectors."""
    moving = any(map(is_moving, interferometers))
    return all(map(is_periodic, interferometers)) and not (moving and time_marginalization)


def no_fallback(interferometers: Sequence[Interferometer], reason: FullGridOnly) -> ValueError:
    """Return the error for an analysis that only bilby's own sum could do, where that would be wrong."""
    if all(map(is_periodic, interferometers)):
        advice = (
            "In bilby's own sum, time cannot be marginalised for a moving detector. Sample geocent_time, or "
            "set earth_rotation=False."
        )
    else:
        advice = (
            "Data that is stored, not periodic, or has gaps or drifting noise cannot fall back on bilby's "
            "own sum. Use the stock classes for the likelihood and detectors, and smooth calibration curves."
        )
    return ValueError(f"The SFTs cannot be used, because {reason}. {advice}")


def check_all_kept(interferometers: Sequence[Interferometer], reason: FullGridOnly) -> None:
    """Raise where data was cut to the tracks of a prior, which a model with no track need not keep to."""
    for ifo in interferometers:
        if (kept := getattr(data_of(ifo), "retention", None)) is not None:
            raise ValueError(
                f"The SFTs cannot be used, because {reason}. The sum on the full grid needs all the data, "
                f"but {ifo.name}'s was kept only for quasi-circular inspirals with {kept}. Prepare or save "
                "it again without priors=."
            ) from None


def check_full_grid(interferometers: Sequence[Interferometer]) -> None:
    """Raise where bilby's sum over the full grid would be wrong, though `has_full_grid`."""
    for ifo in filter(is_moving, interferometers):
        if unused := replaced(ifo, PATTERN_STEPS):
            raise ValueError(
                f"{ifo.name} has its own {', '.join(unused)}, which a moving detector does not use. Override "
                "get_detector_response, or turn the response's switches off."
            ) from None
    for ifo in interferometers:
        if not replaced(ifo, INTERFEROMETER_STEPS):
            data_of(ifo)  # the same checks on the strain and the PSD


def warn_if_rotation_matters(frozen: Sequence[str], plan: Plan, data_duration: float) -> None:
    """Warn where detectors that are frozen by default meet signals long enough for the Earth to turn."""
    low, envelope = plan.limits[0], plan.envelope
    # At leading order the time to the merger is (3/8) f dt/df.
    duration = min(float(np.interp(low, envelope.frequencies, 3 / 8 * envelope.slope) * low), data_duration)
    if frozen and 2 * math.pi * low * duration * _DOPPLER > _NOTICEABLE_PHASE:
        logger.warning(
            f"Signals in the prior last up to {duration:.0f} s, so the Earth's rotation matters, but "
            f"{', '.join(frozen)} are frozen as in bilby. For real data pass earth_rotation=True. For "
            "bilby's own injections pass earth_rotation=False to silence this."
        )


def warn_if_sky_is_turned(interferometers: Sequence[Interferometer], prior: Prior) -> None:
    """Warn where marginalising time takes frozen detectors long before the merger, as bilby does."""
    frozen = [ifo.name for ifo in interferometers if not is_moving(ifo)]
    wait = sum(limits(prior)) / 2 - interferometers[0].start_time
    if frozen and wait * _ROTATION > _NOTICEABLE_ANGLE:
        logger.warning(
            f"With time marginalised, {', '.join(frozen)} are taken at the start of the data, as in bilby. "
            f"That is {wait:.0f} s before the merger, so the right ascension is off by "
            f"{wait * _ROTATION:.1f} degrees and recovered parameters can be biased. Sample geocent_time, or "
            "for real data pass earth_rotation=True."
        )
