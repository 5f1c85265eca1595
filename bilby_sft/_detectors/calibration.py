"""Calibration errors: a complex factor on each bin, set by sampled parameters."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.interpolate import CubicSpline

from .._xla.pairs import Pair

# The largest difference between a tabulated curve and the smooth one through its values on the bins.
_ROUGHEST = 2e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplineCalibration:
    """bilby's cubic splines in amplitude and phase."""

    basis: Float[np.ndarray, "knot bin"]
    names: tuple[str, ...] = field(metadata={"static": True})  # amplitudes, then phases

    def factor(self, values: Float[Array, "name"]) -> Pair:
        amplitude, phase = (
            sum(value * row for value, row in zip(knots, self.basis, strict=True))
            for knots in values.reshape(2, -1)
        )
        # (1 + δA)(2 + iδφ) / (2 − iδφ)
        return Pair(4 - phase**2, 4 * phase) * ((1 + amplitude) / (4 + phase**2))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TabulatedCalibration:
    """One of a list of curves, picked by its index."""

    curves: Pair  # (curve, bin)
    names: tuple[str] = field(metadata={"static": True})

    def factor(self, values: Float[Array, "1"]) -> Pair:
        index = values[0].astype(jnp.int32)
        return self.curves.map(lambda part: jnp.asarray(part).at[index].get(mode="fill", fill_value=np.nan))


Calibration = SplineCalibration | TabulatedCalibration


def curves_on_bins(
    name: str,
    curves: Complex[np.ndarray, "curve frequency"],
    frequencies: Float[np.ndarray, "frequency"],
    bins: Float[np.ndarray, "bin"],
    carriers: int | None = None,
) -> Pair:
    """Resample tabulated curves. Beyond their ends, where there is no data, they go on along a tangent.

    The first ``carriers`` bins, or all, must be enough to follow them.
    """
    # 1000 points in ln f follow any curve that is smooth enough for the bins.
    logs = np.log(frequencies)
    kept = np.unique(np.searchsorted(logs, np.linspace(logs[0], logs[-1], 1000)))
    spline = CubicSpline(logs[kept], curves[:, kept], axis=1)
    inside = np.clip(np.log(bins), logs[0], logs[-1])
    values = spline(inside) + spline(inside, 1) * (np.log(bins) - inside)

    rising, first = np.unique(bins[:carriers], return_index=True)
    checked = (frequencies >= rising[0]) & (frequencies <= rising[-1])
    smooth = CubicSpline(rising, values[:4, first], axis=1)(frequencies[checked])
    roughness = np.abs(smooth - curves[:4, checked]).max(initial=0.0)
    if not roughness <= _ROUGHEST:
        raise ValueError(
            f"The calibration curves of {name} change by {roughness:.2g} between neighbouring SFT bins, and "
            f"at most {_ROUGHEST} can be left out. Smooth them, or use GravitationalWaveTransient."
        )
    return Pair(np.ascontiguousarray(values.real), np.ascontiguousarray(values.imag))
