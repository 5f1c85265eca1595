"""phenomxpy's IMRPhenomTPHM, with the arguments and conventions of bilby's ``lal_binary_black_hole``."""

import contextlib
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from lal import MRSUN_SI, MTSUN_SI, PC_SI
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from .._errors import UnphysicalError
from .._log import logger
from .arguments import (
    Arguments,
    Multipoles,
    cartesian_spins,
    check_mass_ratio,
    check_physical,
    optional,
    with_both_signs,
)
from .protocol import Source
from .sparse_modes import SparseModel, SparseModes

_MODES = {"IMRPhenomTPHM": ((2, 2), (2, 1), (3, 3), (4, 4), (5, 5))}
# phenomxpy's own options that are passed on.
_OPTIONS = "prec_version", "final_spin_version", "ode_solver", "rtol_prec", "atol_prec"
_LOWEST_MASS_RATIO = 0.005  # LAL's limit, which phenomxpy does not enforce
# In total masses, the times from the merger on. They crowd round zero, where the precession has a kink.
_CROWDED = np.geomspace(0.02, 2.0, 15)[:-1]
_LATE = np.r_[np.arange(-200, -1.9, 1.0), -_CROWDED[::-1], 0.0, _CROWDED, np.arange(2, 300, 1.0)]
# Before them, the most that ln(−t) and the angle of precession (rad) change from one time to the next.
_LOG_STEP, _ANGLE_STEP = 0.02, 0.25


def phenomtphm_model(arguments: Mapping[str, Any]) -> SparseModel:
    """Return the model for bilby's waveform arguments."""
    optional("phenomxpy", "phenomxpy")
    given = Arguments.of(arguments, _MODES, _OPTIONS)
    modes = given.modes or with_both_signs(_MODES[given.approximant])
    settings = dict(reference_frequency=given.reference_frequency, modes=modes, options=given.options)
    return SparseModel(_modes, settings, modes, given.band, True, given.catch_waveform_errors, _check)


def _check(source: Source) -> None:
    check_physical(source)
    check_mass_ratio(source, "IMRPhenomTPHM", _LOWEST_MASS_RATIO)


@functools.cache
def _phenomxpy() -> Any:
    """Return the package, with numba set to threads that survive the fork of bilby's workers."""
    numba = optional("numba", "phenomxpy")
    if numba.config.THREADING_LAYER == "default":  # which picks GNU OpenMP, and that kills a forked process
        numba.config.THREADING_LAYER = "forksafe"
    with contextlib.suppress(ValueError):  # no threads have started yet
        if numba.threading_layer() == "omp":
            logger.warning(
                "numba already runs on OpenMP, so IMRPhenomTPHM may kill forked workers and hang their pool. "
                "Set NUMBA_THREADING_LAYER=forksafe in the environment."
            )
    return optional("phenomxpy", "phenomxpy")


def _model(
    source: Source, start_frequency: float, reference_frequency: float, modes: Multipoles, options: Mapping
) -> Any:
    """Return phenomxpy's object for a source, in units of its total mass."""
    inclination, spin_1, spin_2 = cartesian_spins(source, reference_frequency)
    mass_1, mass_2, phase = source["mass_1"], source["mass_2"], source["phase"]
    if mass_1 < mass_2:  # the same binary with its bodies renamed, which turns the axes by π
        spin_1, spin_2, phase = spin_2 * [-1, -1, 1], spin_1 * [-1, -1, 1], phase + math.pi
    unit = (mass_1 + mass_2) * MTSUN_SI
    try:
        return _phenomxpy().IMRPhenomTPHM(
            eta=min(mass_1 * mass_2 / (mass_1 + mass_2) ** 2, 0.25),
            s1=spin_1,
            s2=spin_2,
            f_min=min(start_frequency, reference_frequency) * unit,
            f_ref=reference_frequency * unit,
            inclination=inclination,
            phi_ref=phase,
            mode_array=[list(mode) for mode in sorted({(ell, abs(m)) for ell, m in modes})],
            **options,
        )
    except ValueError as error:
        if type(error) is not ValueError:  # pydantic's, for a wrong option
            raise
        raise UnphysicalError(
            f"phenomxpy cannot make IMRPhenomTPHM at {dict(source)}: {str(error).rstrip('.')}. The "
            "reference_frequency must be below that of the merger."
        ) from error


def _modes(
    start_frequency: float, reference_frequency: float, modes: Multipoles, options: Mapping, **source: float
) -> SparseModes:
    model = _model(source, start_frequency, reference_frequency, modes, options)
    total = source["mass_1"] + source["mass_2"]
    times = _times(model.pWF.tmin, source["mass_1"] / source["mass_2"])
    phase = model.phenTHM.phenT_classes["22"].pPhase.imr_phase(times) / 2
    made, _ = model.compute_CPmodes(times)
    size, amplitudes = total * MRSUN_SI / (source["luminosity_distance"] * 1e6 * PC_SI), {}
    for ell, m in {(ell, abs(m)) for ell, m in modes}:  # twins have no odd modes
        amplitude = made.get(f"{ell}{m}", 0.0) * size * np.exp(1j * m * phase)
        amplitudes[ell, m] = amplitude * ((ell, m) in modes)
        amplitudes[ell, -m] = (-1) ** ell * amplitude.conj() * ((ell, -m) in modes)
    orientation = Rotation.from_quat(np.roll(model.compute_quaternions(times), -1, axis=1))
    return SparseModes(times * total * MTSUN_SI, phase, amplitudes, orientation)


def _times(start: float, ratio: float) -> np.ndarray:
    """Return times, in total masses, that follow the fastest precession that these masses allow."""
    ratio = min(ratio, 1 / ratio)
    eta, left = ratio / (1 + ratio) ** 2, np.geomspace(-_LATE[0], -start, 200)
    speed = (5 / (256 * eta * left)) ** (1 / 8)
    rate = (2 + 1.5 / ratio) * eta * speed**5 + 2 * speed**6
    # The step grows from that of `_LATE` without a jump, which a spline would feel.
    density = 1 / _LOG_STEP + rate * left / _ANGLE_STEP + _LATE[0] ** 2 / left
    counts = cumulative_trapezoid(density, np.log(left), initial=0)
    early = np.exp(np.interp(np.linspace(counts[-1], 0, math.ceil(counts[-1])), counts, np.log(left)))
    return np.r_[start, -early[1:-1], _LATE]
