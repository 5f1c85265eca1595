"""pyseobnr's SEOBNRv5HM, with the arguments of bilby's ``lal_binary_black_hole``.

pyseobnr has no sparse output. So its run is stopped just before it fills a dense series, and its own
functions then make the modes on the times of its dynamics, and the merger and ringdown on a short grid.
"""

import contextlib
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from lal import MRSUN_SI, MTSUN_SI, PC_SI
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from .._errors import UnphysicalError
from .arguments import Arguments, Multipoles, check_aligned, check_mass_ratio, optional
from .protocol import Source
from .sparse_modes import SparseModel, SparseModes

_MODES = {"SEOBNRv5HM": ((2, 2), (2, 1), (3, 3), (3, 2), (4, 4), (4, 3), (5, 5))}
_DEFAULT_MODES = _MODES["SEOBNRv5HM"][:-1]
_AT_ATTACHMENT = "convention_t0_set_to_0_at_coprecessing_amplitude22_peak"
_OPTIONS = _AT_ATTACHMENT, "postadiabatic", "postadiabatic_type", "tol_PA", "rtol_ode", "atol_ode"
_LOWEST_MASS_RATIO = 0.01  # pyseobnr's limit, which it checks only in its own generator
# In total masses: how long before its attachment the merger is put on a grid, and the grid's step.
_GRID, _STEP = 120.0, 0.25
_FAINTEST = 1e-7  # of the peak, at which the ringdown is cut
_LOG_STEP = 0.01  # before it, of the logarithm of the time to the grid


def seobnr_model(arguments: Mapping[str, Any]) -> SparseModel:
    """Return the model for bilby's waveform arguments."""
    _import("generate_waveform")
    given = Arguments.of(arguments, _MODES, _OPTIONS)
    # As in pyseobnr, a mode comes with both signs of m.
    modes = tuple(sorted({(ell, abs(m)) for ell, m in given.modes or _DEFAULT_MODES}))
    settings = dict(reference_frequency=given.reference_frequency, modes=modes, options=given.options)
    return SparseModel(_modes, settings, modes, given.band, False, given.catch_waveform_errors, _check)


def _check(source: Source) -> None:
    check_aligned(source)
    check_mass_ratio(source, "SEOBNRv5HM", _LOWEST_MASS_RATIO)


def _import(module: str) -> Any:
    return optional(f"pyseobnr.{module}", "seobnr")


class _Stopped(BaseException):
    """It is no `Exception`, which pyseobnr would log as a failure."""


@functools.cache
def _dynamics_only() -> type:
    class DynamicsOnly(_import("models.SEOBNRv5HM").SEOBNRv5HM_opt):  # type: ignore[misc]
        def __setattr__(self, name: str, value: Any) -> None:
            super().__setattr__(name, value)
            if name == "nqc_coeffs" and value is not None:  # the last thing that the modes depend on
                raise _Stopped

    return DynamicsOnly


def _modes(
    start_frequency: float, reference_frequency: float, modes: Multipoles, options: Mapping, **source: float
) -> SparseModes:
    bodies = [
        (source[f"mass_{n}"], source[f"a_{n}"] * math.cos(np.nan_to_num(source[f"tilt_{n}"]))) for n in "12"
    ]
    swapped = bodies[0][0] < bodies[1][0]
    (mass_1, chi_1), (mass_2, chi_2) = bodies[::-1] if swapped else bodies
    total, api = mass_1 + mass_2, _import("generate_waveform")
    made = sorted({(2, 2), *modes})  # pyseobnr needs (2, 2) to attach the ringdown
    settings = dict(M=total, f_ref=reference_frequency, return_modes=made, postadiabatic=True)
    omega = math.pi * min(start_frequency, reference_frequency) * total * MTSUN_SI
    try:
        model = _dynamics_only()(
            mass_1 / mass_2,
            chi_1,
            chi_2,
            omega,
            api.Ham_aligned_opt,
            api.SEOBNRv5RRForce(),
            {**settings, **options},
        )
        with contextlib.suppress(_Stopped):
            model()
    except ValueError as error:
        raise UnphysicalError(f"pyseobnr cannot make SEOBNRv5HM at {source}: {error}") from error
    times, phase, amplitudes = _sparse_output(model)
    size = -total * MRSUN_SI / (source["luminosity_distance"] * 1e6 * PC_SI)  # the sign is LAL's convention
    # Renaming the bodies turns the axes by π.
    azimuth = math.pi / 2 - source["phase"] + math.pi * swapped
    return SparseModes(
        times * total * MTSUN_SI,
        phase,
        {mode: size * amplitudes[mode] for mode in modes},
        Rotation.from_euler("ZYZ", [azimuth, source["theta_jn"], 0.0]),
    )


def _sparse_output(model: Any) -> tuple[np.ndarray, np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """Return the times from the peak in total masses, the orbital phase, and the modes' amplitudes."""
    tools, dynamics = _import("eob.waveform.compute_hlms"), model.dynamics
    times, phase = dynamics[:, 0], dynamics[:, 2]
    hlms = _import("eob.waveform.waveform").compute_hlms(dynamics[:, 1:], model.eob_pars)
    tools.apply_nqc_corrections(hlms, model.nqc_coeffs, (dynamics[:, 1], dynamics[:, 3], dynamics[:, -2]))
    # The odd modes of twins are zero and get no correction, which leaves them as memory views.
    hlms = {mode: np.asarray(row) for mode, row in hlms.items()}

    grid = model.t_attach + np.arange(-_GRID, 0, _STEP) + _STEP / 2
    fine = times >= times[-1] - model.step_back
    steps, late = tools.compute_IMR_modes(
        *(grid, tools.interpolate_modes_fast(times, grid, hlms, phase, m_max=model.max_ell_returned)),
        *(times[fine], {mode: row[fine] for mode, row in hlms.items()}),
        *(model.m_1, model.m_2, model.chi_1, model.chi_2, model.t_attach, math.pi / _STEP, 1),
        mixed_modes=model.mixed_modes,
        align=False,
    )
    api = _import("models.SEOBNRv5HM")
    size = api.frame_inv_amp(late, ell_max=model.max_ell_returned)
    peak = api.estimate_time_max_amplitude(time=steps, amplitude=size, delta_t=_STEP, precision=1e-4)
    if model.settings.get(_AT_ATTACHMENT):
        peak = model.t_attach - grid[0]

    kept = slice(np.flatnonzero(size > _FAINTEST * size.max())[-1] + 1)
    steps, late = steps[kept], {mode: row[kept] for mode, row in late.items()}

    # pyseobnr's inspiral is a natural cubic spline through its dynamics. It is read on a smoother grid.
    orbit = CubicSpline(times, phase, bc_type="natural")
    span = math.log1p((grid[0] - times[0]) * _LOG_STEP / _STEP)
    early = grid[0] - _STEP / _LOG_STEP * np.expm1(np.linspace(span, 0, round(span / _LOG_STEP))[:-1])
    rows = [row * np.exp(1j * m * phase) for (_, m), row in hlms.items()]
    slow = CubicSpline(times, rows, axis=1, bc_type="natural")(early)
    # The orbit ends at the merger, and the phase goes on at its last rate.
    before = np.minimum(grid[0] + steps, grid[-1])
    turned = orbit(before) + orbit(grid[-1], 1) * (grid[0] + steps - before)
    amplitudes = {
        mode: np.r_[row, late[mode] * np.exp(1j * mode[1] * turned)]
        for mode, row in zip(hlms, slow, strict=True)
    }
    return np.r_[early - grid[0], steps] - peak, np.r_[orbit(early), turned], amplitudes
