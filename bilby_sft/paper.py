"""The method of Tenorio & Gerosa (arXiv:2502.11823) as written, on arrays and outside bilby.

It uses disjoint rectangular SFTs of one length, and the Fresnel kernel. It loses about 1 % of an inner
product, which suits a search; for parameter estimation use `bilby_sft.SFTLikelihood`.

All but the file functions work under ``jit``, ``vmap`` and ``grad``. JAX cannot raise an error on a value
under those, so input that a plain call refuses gives NaN. See docs/paper.md.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._detectors.ground import ground_response
from ._detectors.lisa import lisa_response
from ._detectors.protocol import Pointing, Response
from ._paper import rectangular
from ._paper.disjoint import check_disjoint, make_sfts
from ._paper.inspiral import RANGE, inspiral_time, inspiral_track
from ._paper.lvk_files import read_sfts, write_sfts
from ._paper.rectangular import Track
from ._sft.container import SFTs

__all__ = [
    "SFTs",
    "Track",
    "antenna_patterns",
    "f_statistic",
    "inner_product",
    "make_sfts",
    "maximised_log_likelihood",
    "phenomt_time",
    "phenomt_track",
    "read_sfts",
    "relative_error",
    "sft_duration",
    "write_sfts",
]


def phenomt_track(
    times: ArrayLike,
    mass_1: ArrayLike,
    mass_2: ArrayLike,
    chi_1: ArrayLike = 0.0,
    chi_2: ArrayLike = 0.0,
    luminosity_distance: ArrayLike = 1.0,
    maximum_frequency: ArrayLike = math.inf,
) -> Track:
    """Return the inspiral of IMRPhenomT's (2, 2) mode.

    At inclination ι, h₊ = A (1 + cos²ι) / 2 · cos φ and h× = A cos ι · sin φ. The phase is zero at the
    merger. The amplitude is zero once the inspiral has ended, 24.5 M / η before the merger.

    Parameters
    ----------
    times: array_like
        In s after the merger, along the last axis. Other axes broadcast with the parameters into a batch.
    mass_1, mass_2: array_like
        In solar masses, in the detector's frame. Their ratio must be 0.05 or more.
    chi_1, chi_2: array_like
        Aligned dimensionless spins.
    luminosity_distance: array_like
        In Mpc.
    maximum_frequency: array_like
        The amplitude is zero above it, in Hz.
    """
    source = _real(mass_1, mass_2, chi_1, chi_2, luminosity_distance, maximum_frequency)
    track = Track(*inspiral_track(jnp.array(times, dtype=float, ndmin=1), *source))
    if _failed(track.amplitude):
        raise ValueError(
            f"IMRPhenomT needs {RANGE}, finite times, and a positive distance and maximum_frequency. It was "
            f"given masses {mass_1} and {mass_2}, spins {chi_1} and {chi_2}, {luminosity_distance} Mpc and "
            f"{maximum_frequency} Hz."
        )
    return track


def phenomt_time(
    frequency: ArrayLike, mass_1: ArrayLike, mass_2: ArrayLike, chi_1: ArrayLike = 0.0, chi_2: ArrayLike = 0.0
) -> Array:
    """Return the time, in s after the merger, at which `phenomt_track` has ``frequency`` (Hz)."""
    time = inspiral_time(*_real(frequency, mass_1, mass_2, chi_1, chi_2))
    if _failed(time):
        raise ValueError(
            f"The inspiral of masses {mass_1} and {mass_2} with spins {chi_1} and {chi_2} "
            f"does not pass through {frequency} Hz. IMRPhenomT needs {RANGE}, "
            "and a positive frequency below the merger's."
        )
    return time


def antenna_patterns(
    detector: Any, times: ArrayLike, ra: ArrayLike, dec: ArrayLike, psi: ArrayLike, geocent_time: float
) -> tuple[Array, Array, Array]:
    """Return F₊, F× and the delay of a moving detector, in the long-wavelength limit.

    The detector reads F₊ h₊(t − delay) + F× h×(t − delay). On the ground the delay is from the Earth's
    centre, and follows the Earth's rotation but not its orbit. LISA's is zero at the merger.

    Parameters
    ----------
    detector: str or bilby.gw.detector.Interferometer
        An interferometer, the name of one in bilby, "LISA_A" or "LISA_E". The switches of an
        `SFTInterferometer` have no effect here.
    times: array_like
        In s after ``geocent_time``, along the last axis. Other axes broadcast with the angles into a batch.
    ra, dec, psi: array_like
        As in bilby, in rad.
    geocent_time: float
        A GPS time, usually the merger's. It is fixed under ``jit`` and ``grad``: vary ``times`` instead.

    Returns
    -------
    plus, cross, delay: jax.Array
        The delay is in s.
    """
    response = _response(detector, float(geocent_time))
    instants, *angles = _real(times, ra, dec, psi)
    right_ascension, declination, polarisation = (angle[..., None] for angle in angles)
    pointing = Pointing(right_ascension, declination, polarisation, jnp.zeros(()))
    projection: Any = response.project(pointing, instants, jnp.zeros(()))
    plus, cross, delay = jnp.broadcast_arrays(*projection)
    return plus, cross, delay


def sft_duration(frequency_second_derivative: ArrayLike, delta: ArrayLike) -> Array:
    """Return the longest SFT, in s, in which the frequency stays within ``delta`` bins of a straight line.

    That is ``(2δ / max |f̈|)^⅓``, with the maximum over all the values given, in Hz/s².
    """
    curvature, fraction = _real(frequency_second_derivative, delta)
    duration = jnp.where(fraction > 0, jnp.cbrt(2 * fraction / abs(curvature).max()), jnp.nan)
    if _failed(duration):
        raise ValueError(
            f"delta is {delta}. It must be positive, and the second derivatives must not be NaN."
        )
    return duration


def inner_product(
    sfts: SFTs, track: Track, delta_k: int, projector: ArrayLike = 1.0, psd: ArrayLike | None = None
) -> Array:
    """Return the inner product of the data with h = Re[projector · A exp(iφ)], for each template.

    Parameters
    ----------
    sfts: SFTs
        Disjoint rectangular SFTs of real data. Missing ones add nothing.
    track: Track
        The templates at ``sfts.times``.
    delta_k: int
        k_max − k_min: each SFT is read at the ``delta_k + 1`` bins nearest to the track's frequency. Bin −k
        is the conjugate of bin k. All must be stored. It is static under ``jit``.
    projector: array_like
        The paper's Λ = F₊A₊ Re + F×A× Im, as the complex number F₊A₊ − iF×A×. It may vary with the SFT.
    psd: array_like, optional
        The one-sided noise PSD, which broadcasts against ``sfts.values``: one number, one for each bin, or a
        row for each SFT. An infinite value leaves a bin out. Without it, the SFTs are those of the
        paper's whitened series d, and the result is ∫ d h dt.
    """
    noise = _checked_psd(sfts, 2.0 if psd is None else psd)
    track, (factor,) = _checked_templates(sfts, track, delta_k, projector)
    return _explained(rectangular.inner_product(sfts, noise, track, factor, delta_k), sfts, track, delta_k)


def maximised_log_likelihood(
    sfts: SFTs, track: Track, delta_k: int, psd: ArrayLike, projector: ArrayLike = 1.0
) -> Array:
    """Return the log likelihood ratio of each template, maximised over its phase and distance.

    In Gaussian noise, twice the result follows χ² with 2 degrees of freedom. For a loud signal it is ρ² / 2.
    The arguments are those of `inner_product`.
    """
    return _maximum(sfts, track, delta_k, psd, projector)


def f_statistic(sfts: SFTs, track: Track, delta_k: int, psd: ArrayLike, a: ArrayLike, b: ArrayLike) -> Array:
    """Return F: each template's log likelihood ratio, maximised over phase, distance, inclination and ψ.

    In Gaussian noise, 2F follows χ² with 4 degrees of freedom, or 2 if a and b keep one ratio throughout.

    Parameters
    ----------
    sfts, track, delta_k, psd
        As in `inner_product`.
    a, b: array_like
        The antenna patterns at each SFT, such as F₊ and F× at any one ψ. They broadcast against the track.
    """
    return _maximum(sfts, track, delta_k, psd, a, b)


def relative_error(approximate: ArrayLike, exact: ArrayLike) -> Array:
    """Return the paper's r = 1 − √(approximate / exact). It is NaN if their signs differ."""
    return 1 - jnp.sqrt(jnp.divide(approximate, exact))


def _real(*values: ArrayLike) -> list[Array]:
    return [jnp.asarray(value, dtype=float) for value in values]


def _failed(result: Array) -> bool:
    return not isinstance(result, jax.core.Tracer) and bool(np.isnan(result).any())


def _response(detector: Any, epoch: float) -> Response:
    name = getattr(detector, "name", detector)
    if isinstance(name, str) and name.startswith("LISA_"):
        return lisa_response(name.removeprefix("LISA_"), epoch)
    if isinstance(detector, str):
        from bilby.gw.detector import get_empty_interferometer

        detector = get_empty_interferometer(detector)
    if not hasattr(detector, "geometry"):
        raise TypeError(
            f"detector is a {type(detector).__name__}, but must be one interferometer or its name."
        )
    return ground_response(
        detector.geometry, epoch, earth_rotation=True, earth_orbit=False, finite_arm_length=False
    )


def _maximum(sfts: SFTs, track: Track, delta_k: int, psd: ArrayLike, *patterns: ArrayLike) -> Array:
    noise = _checked_psd(sfts, psd)
    track, factors = _checked_templates(sfts, track, delta_k, *patterns)
    result = rectangular.maximum_log_likelihood(sfts, noise, track, jnp.stack(factors, axis=-2), delta_k)
    return _explained(result, sfts, track, delta_k)


def _checked_psd(sfts: SFTs, psd: ArrayLike) -> Array:
    check_disjoint(sfts)
    (noise,) = _real(psd)
    shape = sfts.values.shape
    if noise.ndim > 2 or any(n not in (1, m) for n, m in zip(noise.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"psd has shape {noise.shape}, but must broadcast against the SFTs' {shape}. "
            "For one number in each SFT, pass psd[:, None]."
        )
    return noise


def _checked_templates(
    sfts: SFTs, track: Track, delta_k: int, *factors: ArrayLike
) -> tuple[Track, list[Array]]:
    if not isinstance(delta_k, int | np.integer) or delta_k < 0:
        raise ValueError(f"delta_k is {delta_k}, but must be an integer of 0 or more, and static under jit.")
    rows = len(sfts.values)
    parts = _real(*track[:4])
    patterns = [jnp.asarray(factor, dtype=complex) for factor in factors]
    for array in (*parts, *patterns):
        if array.ndim and array.shape[-1] != rows:
            raise ValueError(
                f"A track or pattern has shape {array.shape}, but its last axis must match the {rows} SFTs. "
                "Evaluate it at sfts.times."
            )
    parts = [part if part.ndim else jnp.full(rows, part) for part in parts]
    return Track(*parts), jnp.broadcast_arrays(*patterns, jnp.zeros(rows, complex))[:-1]


def _explained(result: Array, sfts: SFTs, track: Track, delta_k: int) -> Array:
    """Return the result, or say why it is NaN."""
    if not _failed(result):
        return result
    _, stored = rectangular.bin_range(sfts, track.frequency, delta_k)
    outside = ~stored & (track.amplitude != 0) & jnp.isfinite(track.frequency)
    if outside.any():
        needed = jnp.broadcast_to(track.frequency, outside.shape)[outside]
        raise ValueError(
            f"The track reads {delta_k / 2 / sfts.duration:g} Hz either side of frequencies from "
            f"{needed.min():g} to {needed.max():g} Hz, but the SFTs hold "
            f"{sfts.frequencies[0]:g} to {sfts.frequencies[-1]:g} Hz. "
            "Keep more bins, lower delta_k, or set the amplitude to zero there."
        )
    raise ValueError(
        "The SFTs, track and patterns must be finite, and the PSD positive, wherever they are read."
    )
