"""Which templates an analysis must serve, and where their tracks run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from bilby.core.prior import Constraint, LogUniform, Uniform
from bilby.gw import WaveformGenerator
from jaxtyping import Float
from lal import MTSUN_SI

from .._priors import extreme_points
from .._sft.coverage import Coverage
from .._waveforms.harmonics import Track
from .._waveforms.protocol import Source
from .generator import source_in

# Tracks may start this much earlier or later than those found, as a share of the time to the merger.
_PADDING = 0.03
# And the merger may move by this many cycles at the top of the band.
_PADDING_CYCLES = 20.0
# The mass ratio, and the ringdown frequency in units of 1/(total mass), that bound a missing prior.
_LOWEST_MASS_RATIO = 0.05
_RINGDOWN_FREQUENCY = 0.1


def sources_in_prior(
    generator: WaveformGenerator, priors: Mapping[str, Any] | None, minimum_frequency: float, precessing: bool
) -> list[Source]:
    """Return distinct sources that mark out the prior. What it leaves open takes every value that fits."""
    known = dict(priors or {})
    defaults = _default_priors(generator.duration, minimum_frequency, precessing)
    while True:
        try:
            points = extreme_points(known, generator.parameter_conversion)
            sources = [source_in(generator, point) for point in points]
        except KeyError as error:
            (missing,) = error.args
            name = _stand_in(missing, known, precessing)
            if name not in defaults or _has(known, name):
                raise ValueError(
                    f"The source model takes {missing}, but the priors do not give it. SFTLikelihood needs "
                    "its range to choose the SFTs: pass priors that include it."
                ) from error
            known[name] = defaults[name]
            if name == "chirp_mass":
                known.setdefault("total_mass", defaults["total_mass"])
        else:
            return list({tuple(source.values()): source for source in sources}.values())


def _stand_in(missing: str, priors: Mapping[str, Any], precessing: bool) -> str:
    """Return the parameter whose prior would supply a missing argument of the source model."""
    if missing in ("mass_1", "mass_2"):
        return "chirp_mass" if _has(priors, "mass_ratio") else "mass_ratio"
    spin = f"a_{missing[-1]}", f"tilt_{missing[-1]}"
    if missing in spin and not precessing and not any(_has(priors, name) for name in spin):
        return f"chi_{missing[-1]}"
    return missing


def _has(priors: Mapping[str, Any], name: str) -> bool:
    return name in priors and not isinstance(priors[name], Constraint)


def _default_priors(duration: float, minimum_frequency: float, precessing: bool) -> dict[str, Any]:
    # A Newtonian chirp of this mass fills the data. Spins can shorten a signal, hence the allowance.
    filling = (5 / (256 * duration)) ** 0.6 * (math.pi * minimum_frequency) ** -1.6 / MTSUN_SI
    ringing = _RINGDOWN_FREQUENCY / (minimum_frequency * MTSUN_SI)
    priors: dict[str, Any] = {
        "chirp_mass": LogUniform(0.85 * filling, max(ringing, filling)),
        "total_mass": Constraint(0, max(ringing, 7 * filling)),
        "mass_ratio": Uniform(_LOWEST_MASS_RATIO, 1),
        **dict.fromkeys(["luminosity_distance", "theta_jn", "phase", "phi_12", "phi_jl"], 1.0),
    }
    for n in "12":
        priors.update(
            {f"chi_{n}": Uniform(-0.99, 0.99), f"a_{n}": Uniform(0, 0.99), f"lambda_{n}": Uniform(0, 5000)}
        )
        priors[f"tilt_{n}"] = Uniform(0, math.pi) if precessing else 0.0
    return priors


def coverage_of(
    tracks: Track, frequencies: np.ndarray, mergers: tuple[float, float], leeway: float
) -> Coverage:
    """Return the envelope of tracks that merge between two times.

    ``leeway`` is how far, in seconds, delays and marginalised times move a signal off its track.
    """
    time, spread = (np.reshape(part, (-1, len(frequencies))) for part in tracks)
    padding = _PADDING * np.abs(time) + _PADDING_CYCLES / frequencies[-1]
    return Coverage(
        frequencies,
        earliest=mergers[0] + (time - padding).min(axis=0),
        latest=mergers[1] + (time + padding).max(axis=0),
        slope=np.maximum(np.abs(np.gradient(time, frequencies, axis=1)).max(axis=0), 1e-30),
        spread=spread.max(axis=0) + leeway,
        leeway=leeway,
    )


def longest_lag(tracks: Track) -> Float[np.ndarray, "frequency"]:
    """Return the longest time between two harmonics at one frequency, in seconds."""
    return (1 + 2 * _PADDING) * np.ptp(tracks.time, axis=1).max(axis=0)
