"""IMRPhenomT and IMRPhenomTHM in physical units, with the conventions of bilby's ``lal_binary_black_hole``.

They are for black holes with aligned spins, and are tested for mass ratios from 0.05 to 1.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from lal import MRSUN_SI, MTSUN_SI, PC_SI

from .._xla.arithmetic import stack
from .._xla.pairs import Pair, phasor
from . import phenomt
from .arguments import LARGEST_IN_PLANE_SPIN, Arguments, Multipoles, check_aligned, with_both_signs
from .chirp import Chirp, Modes
from .phenomt import higher
from .spherical import harmonic
from .time_domain import Model, TimeDomainWaveform

APPROXIMANTS: dict[str, Multipoles] = {"IMRPhenomT": ((2, 2),), "IMRPhenomTHM": tuple(higher.FACTORS)}

# Stationary phase is used until this many total masses, over η, before the peak. Later is cheaper, but
# misses the tails of the joins between the model's regions.
_INSPIRAL_END = 200.0
_RETROGRADE = 1.5  # it ends earlier for negative spins, whose joins are sharper
_LEAST_SAMPLED = 1600.0  # with higher modes, which are held to a plain FFT at any mass ratio
# Damping times kept of the ringdown, and the highest angular frequency kept, in 1/M.
_DAMPING_TIMES = 11.0
_HIGHEST_OMEGA = 2.0
_OMEGA_PER_ORDER = 0.5  # each m above 2 adds this much

_NAMES = ("mass_1", "mass_2", "luminosity_distance", "a_1", "tilt_1", "a_2", "tilt_2", "theta_jn", "phase")


def phenomt_waveform(arguments: Mapping[str, Any]) -> TimeDomainWaveform:
    """Return the model for bilby's waveform arguments."""
    given = Arguments.of(arguments, APPROXIMANTS)
    # As in LAL, IMRPhenomT always has both signs of m, and IMRPhenomTHM only those that are listed.
    modes = with_both_signs(APPROXIMANTS[given.approximant])
    if given.modes and given.approximant != "IMRPhenomT":
        modes = given.modes
    multipoles = _multipoles(modes)
    # The (2, 2) mode alone drops its tails, so that its phase can be marginalised. Otherwise they go with the
    # lowest m, whose track is the nearest to the merger at each frequency.
    tails = None if multipoles == ((2, 2),) else int(np.argmin([m for _, m in multipoles]))
    settings = ("reference_frequency", given.reference_frequency), ("modes", modes)
    model = Model(_chirp, _NAMES, settings, tails)
    return TimeDomainWaveform(
        model, given.band, given.catch_waveform_errors, check_aligned, multipoles=multipoles
    )


def _multipoles(modes: Multipoles) -> Multipoles:
    """Return one harmonic for each pair of modes ±m, with (2, 2) first."""
    return tuple((ell, m) for ell, m in higher.FACTORS if (ell, m) in modes or (ell, -m) in modes)


_coefficients = jax.jit(phenomt.coefficients)  # traced once; XLA then merges the three calls


def _forward_mode(
    model: Callable[[Any, Array], tuple[Array, ...]], solve: Callable[..., Any] = _coefficients
) -> Callable:
    """Make a function of (η, δ, χ₁, χ₂) and of times from one of the coefficients and of each time alone.

    Its derivatives are taken forwards even under ``grad``. Backwards, the coefficients' scalar algebra
    becomes over a thousand small kernels.
    """

    def plain(binary: Array, times: Array) -> tuple[Array, ...]:
        return model(solve(*binary), times)

    def jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
        def along(direction: Array) -> Any:
            return jax.jvp(plain, primals, (direction[:4], jnp.full_like(primals[1], direction[4])))

        values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(5))
        return values, tuple(
            jnp.tensordot(tangents[0], slope[:4], 1) + slope[4] * tangents[1] for slope in slopes
        )

    function = jax.custom_jvp(plain)
    function.defjvp(jvp)
    return function


_whole = _forward_mode(lambda solved, times: phenomt.evaluate(solved, times)[:2])
_inspiral = _forward_mode(lambda solved, times: phenomt.inspiral(solved, times)[:2])
_constants = _forward_mode(
    lambda solved, omega: (
        phenomt.evaluate(solved, phenomt.reference_time(solved, omega)).phase,
        solved.damping_rate,
    )
)


@functools.cache
def _with_higher_modes(multipoles: Multipoles) -> tuple[Callable, Callable]:
    """Return the like of `_whole` and `_inspiral`, with complex amplitudes and a row for each multipole."""
    others = [mode for mode in multipoles if mode != (2, 2)]
    solve = jax.jit(lambda *binary: higher.coefficients(binary, others))

    def rows(dominant: phenomt.Mode, size: Pair, angle: Array) -> tuple[Array, ...]:
        # The half of the signal at positive frequencies is the conjugate of h_lm.
        first = dominant.amplitude, jnp.zeros_like(dominant.amplitude), dominant.phase
        parts = zip(first, (size.real, -size.imag, angle), strict=True)
        return tuple(jnp.vstack([one, rest]) if (2, 2) in multipoles else rest for one, rest in parts)

    def whole(solved: higher.Higher, times: Array) -> tuple[Array, ...]:
        dominant = phenomt.evaluate(solved.dominant, times)
        return rows(dominant, *higher.evaluate(solved, dominant, times))

    def inspiral(solved: higher.Higher, times: Array) -> tuple[Array, ...]:
        dominant = phenomt.inspiral(solved.dominant, times)
        return rows(dominant, *higher.inspiral(solved, dominant))

    return _forward_mode(whole, solve), _forward_mode(inspiral, solve)


def _chirp(reference_frequency: float, modes: Multipoles = ((2, -2), (2, 2)), **source: Array) -> Chirp:
    total = source["mass_1"] + source["mass_2"]
    eta, delta = source["mass_1"] * source["mass_2"] / total**2, (source["mass_1"] - source["mass_2"]) / total
    spins = [phasor(jnp.nan_to_num(source[f"tilt_{n}"]) / math.tau) * source[f"a_{n}"] for n in "12"]
    chi_1, chi_2 = (spin.real for spin in spins)
    chi_eff = (source["mass_1"] * chi_1 + source["mass_2"] * chi_2) / total
    unit, multipoles = total * MTSUN_SI, _multipoles(modes)
    binary, models = stack([eta, delta, chi_1, chi_2]), (_whole, _inspiral)
    sampled = _INSPIRAL_END * (1 + _RETROGRADE * jnp.minimum(chi_eff, 0) ** 2) / eta
    if multipoles != ((2, 2),):  # LAL puts the heavier body first, and does not turn the orbit for that
        binary = jnp.where(delta < 0, stack([eta, -delta, chi_2, chi_1]), binary)
        models, sampled = _with_higher_modes(multipoles), jnp.maximum(sampled, _LEAST_SAMPLED)

    def in_seconds(model: Callable) -> Modes:
        def harmonics(times: Array) -> tuple[Array, Array]:
            *size, angle = map(jnp.atleast_2d, model(binary, times / unit))
            return jax.lax.complex(*size) if len(size) > 1 else size[0], angle

        return harmonics

    reference, damping_rate = _constants(binary, math.tau * reference_frequency * unit)
    size = total * MRSUN_SI / (source["luminosity_distance"] * 1e6 * PC_SI)
    # Under `jit` nothing can raise, so what `check_aligned` refuses becomes NaN.
    physical = (source["mass_1"] > 0) & (source["mass_2"] > 0) & (source["luminosity_distance"] > 0)
    for spin in spins:
        physical &= (abs(spin.real) <= 1 + 1e-9) & (abs(spin.imag) <= 2 * LARGEST_IN_PLANE_SPIN)
    size = jnp.where(physical, size, jnp.nan)

    # LAL's observer is at the azimuth π/2 − phase, and h_l,−m is (−1)^l times the conjugate of h_lm.
    orders, half = np.array([m for _, m in multipoles]), phasor(source["theta_jn"] / (2 * math.tau))
    factor = phasor(orders * (source["phase"] - math.pi / 2 - reference / 2) / math.tau) * size
    factor *= Pair.of(np.conj([complex(higher.FACTORS[mode]) for mode in multipoles]))
    up, down = (
        stack(
            [
                s**ell * harmonic(ell, s * m, half.real, half.imag) * ((ell, s * m) in modes)
                for ell, m in multipoles
            ]
        )
        for s in (1, -1)
    )
    return Chirp(
        harmonics=in_seconds(models[0]),
        plus=(factor * (up + down)).complex(),
        cross=(factor * Pair(0.0, down - up)).complex(),
        inspiral_end=-sampled * unit,
        end=_DAMPING_TIMES / damping_rate * unit,
        highest_frequency=(_HIGHEST_OMEGA + _OMEGA_PER_ORDER * max(orders.max() - 2, 0)) / (math.tau * unit),
        inspiral=in_seconds(models[1]),
    )
