"""The likelihood as a pure JAX function of bilby's parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from bilby.gw import conversion
from bilby.gw.likelihood import GravitationalWaveTransient
from jaxtyping import Array

from .._detectors.frame import baseline_frame
from .._detectors.ground import ground_response
from .._detectors.protocol import Pointing
from .analysis import Analysis
from .generator import source_in
from .overrides import replaced
from .priors import fixed_values

Parameters = Mapping[str, Any]


def jax_function(
    likelihood: GravitationalWaveTransient, analysis: Analysis | None
) -> Callable[[Parameters], Array]:
    of_template = None if analysis is None else analysis.evaluator.jax_function()
    if analysis is None or of_template is None:
        raise ValueError(
            "as_jax_function needs the SFTs, and a waveform that is written in JAX: IMRPhenomT, "
            "IMRPhenomTHM, ripple's, or one made with time_domain_model or jax_frequency_domain_model."
        )
    if replaced(likelihood, ["get_sky_frame_parameters"]):
        raise ValueError("as_jax_function cannot follow this likelihood's own get_sky_frame_parameters.")
    templates = analysis.templates
    convert = _conversion(templates.generator.parameter_conversion)
    fixed = {**fixed_values(likelihood.priors or {}), **templates.held}
    sky = _sky(likelihood, templates.origin)

    def log_likelihood_ratio(parameters: Parameters) -> Array:
        given = {**fixed, **parameters}
        try:
            given.update(templates.held_time(given))
            source = source_in(templates.generator, convert(given))
            given.update(sky({**given, "geocent_time": templates.sky_time} if templates.sky_time else given))
            template = templates.make(given, True, source)
        except KeyError as error:
            raise KeyError(
                f"The likelihood needs {error.args[0]}, which {sorted(given)} do not give."
            ) from None
        return of_template(template)

    return log_likelihood_ratio


def _sky(likelihood: GravitationalWaveTransient, start_time: float) -> Callable[[Parameters], Parameters]:
    """Return bilby's ``get_sky_frame_parameters`` in JAX."""
    frame = reference = None
    if likelihood.reference_frame != "sky":
        first, second = likelihood.reference_frame
        frame = baseline_frame(first.vertex, second.vertex, start_time)
    if likelihood.reference_ifo is not None:
        reference = ground_response(
            likelihood.reference_ifo.geometry,
            start_time,
            earth_rotation=False,
            earth_orbit=False,
            finite_arm_length=False,
        )

    def sky(given: Parameters) -> Parameters:
        time = given[f"{likelihood.time_reference}_time"]
        ra, dec = (
            frame.ra_dec(given["zenith"], given["azimuth"], time - start_time)
            if frame
            else (given["ra"], given["dec"])
        )
        if reference is not None:
            zero = jnp.zeros(())
            time = time - reference.project(Pointing(ra, dec, zero, time - start_time), zero, zero).delay
        return {"ra": ra, "dec": dec, "geocent_time": time}

    return sky


def _conversion(function: Callable) -> Callable[[Parameters], Parameters]:
    if function is conversion.convert_to_lal_binary_black_hole_parameters:
        return _convert_black_holes
    if function is conversion.convert_to_lal_binary_neutron_star_parameters:
        return _convert_neutron_stars
    return lambda given: function(dict(given))[0]  # a user's own, which must then be written for JAX


def _convert_black_holes(given: Parameters) -> Parameters:
    """Do what bilby's conversion does, for detector-frame masses and a luminosity distance."""
    unsupported = [name for name in given if name.endswith(("_source", "_in_plane"))]
    if unsupported:
        raise ValueError(
            f"as_jax_function cannot convert {unsupported}. Give detector-frame masses and aligned spins."
        )
    out = conversion.generate_component_masses({"phi_12": 0.0, "phi_jl": 0.0, **given}, require_add=False)
    for angle in ("tilt_1", "tilt_2", "theta_jn"):
        if f"cos_{angle}" in given:
            out[angle] = jnp.arccos(given[f"cos_{angle}"])
    for size, tilt, chi in ("a_1", "tilt_1", "chi_1"), ("a_2", "tilt_2", "chi_2"):
        if chi in given:
            out[size], out[tilt] = _spin(given[chi], given.get(size))
        if size in out and tilt in out:  # the models take a NaN tilt as that of a zero spin
            out[size] = jnp.where(jnp.isnan(out[tilt]) & (out[size] != 0), jnp.nan, out[size])
    if "delta_phase" in given:
        out["phase"] = given["delta_phase"] - jnp.sign(jnp.cos(out["theta_jn"])) * given["psi"]
    return out


def _spin(chi: Array, size: Array | None) -> tuple[Array, Array]:
    """Return a spin's size and tilt from its aligned part. As in bilby, it is tilted to fit a given size."""
    # Unlike abs and arccos, this leaves the gradient right for a zero or an aligned spin.
    length, tilt = jnp.where(chi >= 0, chi, -chi), jnp.where(chi >= 0, 0.0, math.pi)
    if size is None:
        return length, tilt
    tilted = (size != length) & (size != 0)
    cosine = jnp.where(tilted, chi, 0.0) / jnp.where(tilted, size, 1.0)
    return jnp.where(size == length, length, size), jnp.where(tilted, jnp.arccos(cosine), tilt)


def _convert_neutron_stars(given: Parameters) -> Parameters:
    """Add the deformabilities likewise, from themselves or from Λ̃ and δΛ̃ (arXiv:1402.5156, eqs. 5 and 6)."""
    if unsupported := [name for name in given if name.startswith("eos_") or name == "lambda_symmetric"]:
        raise ValueError(f"as_jax_function cannot convert {unsupported}. Give lambda_1 and lambda_2.")
    out = dict(_convert_black_holes(given))
    mass_1, mass_2 = out["mass_1"], out["mass_2"]
    if "lambda_tilde" in given:
        eta, delta = mass_1 * mass_2 / (mass_1 + mass_2) ** 2, abs(mass_1 - mass_2) / (mass_1 + mass_2)
        # Λ̃ and δΛ̃ are a Σ + b Δ and c Σ + d Δ, for the sum and the difference of the two Λ.
        a, b = 8 / 13 * (1 + 7 * eta - 31 * eta**2), 8 / 13 * delta * (1 + 9 * eta - 11 * eta**2)
        c = delta * (1 - 13272 / 1319 * eta + 8944 / 1319 * eta**2) / 2
        d = (1 - 15910 / 1319 * eta + 32850 / 1319 * eta**2 + 3380 / 1319 * eta**3) / 2
        tilde, other = given["lambda_tilde"], given.get("delta_lambda_tilde")
        if other is None:  # bilby then takes Λ ∝ m⁻⁵
            ratio = (mass_1 / mass_2) ** 5
            first = tilde / (a + b + (a - b) * ratio)
            return {**out, "lambda_1": first, "lambda_2": first * ratio}
        total, difference = (
            (d * tilde - b * other) / (a * d - b * c),
            (a * other - c * tilde) / (a * d - b * c),
        )
        return {**out, "lambda_1": (total + difference) / 2, "lambda_2": (total - difference) / 2}
    if "lambda_1" not in given and "lambda_2" not in given:
        return {**out, "lambda_1": 0.0, "lambda_2": 0.0}
    return {"lambda_2": given["lambda_1"] * (mass_1 / mass_2) ** 5, **out}
