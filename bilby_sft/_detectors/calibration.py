"""Calibration errors: a complex factor on each bin, set by sampled parameters.

It is valid where the factor is smooth from one bin to the next, which is checked for tabulated curves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.interpolate import CubicSpline

from .._errors import FullGridOnly
from .._xla.arithmetic import namespace
from .._xla.pairs import Pair

# The largest difference between a tabulated curve and the smooth one through its values on the bins.
_ROUGHEST = 2e-3
_CHECKED_TOGETHER = 32  # curves, which bounds the memory of that check
# So many points in ln f follow any curve that is smooth enough for the bins.
CURVE_POINTS = 1000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplineCalibration:
    """bilby's cubic splines in amplitude and phase."""

    basis: Float[np.ndarray, "spline_point bin"]
    names: tuple[str, ...] = field(metadata={"static": True})  # amplitudes, then phases

    def factor(self, values: Float[Array, "name"]) -> Pair:
        amplitude, phase = (
            sum(value * row for value, row in zip(points, self.basis, strict=True))
            for points in values.reshape(2, -1)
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
        if namespace(values) is np:
            return self.curves[int(values[0])]
        index = values[0].astype(jnp.int32)
        return self.curves.map(lambda part: jnp.asarray(part).at[index].get(mode="fill", fill_value=np.nan))


Calibration = SplineCalibration | TabulatedCalibration


class CalibrationModel(Protocol):
    """A `Calibration` before the frequencies are known."""

    @property
    def names(self) -> tuple[str, ...]:
        """Its parameters."""

    def on(self, frequencies: Float[np.ndarray, "frequency"], bins: int) -> Calibration:
        """Return it on these frequencies, of which the first ``bins`` are the SFTs'."""

    def factor(
        self, frequencies: Float[np.ndarray, "n"], values: Sequence[float]
    ) -> Complex[np.ndarray, "n"]:
        """Return the factor on any frequencies, for one set of its parameters."""


@dataclass(frozen=True)
class Curves:
    """One detector's tabulated curves. As a `CalibrationModel`, the parameter ``index_name`` picks one."""

    detector: str
    frequencies: Float[np.ndarray, "frequency"]  # Hz
    values: Complex[np.ndarray, "curve frequency"]
    index_name: str = "recalib_index"

    def on(self, frequencies: Float[np.ndarray, "frequency"], bins: int) -> TabulatedCalibration:
        return TabulatedCalibration(self.on_bins(frequencies, bins), self.names)

    @property
    def names(self) -> tuple[str]:
        return (self.index_name,)

    def factor(
        self, frequencies: Float[np.ndarray, "n"], values: Sequence[float]
    ) -> Complex[np.ndarray, "n"]:
        return self.at(frequencies, int(values[0]))

    def at(
        self, frequencies: Float[np.ndarray, "n"], rows: Any = slice(None)
    ) -> Complex[np.ndarray, "... n"]:
        """Resample the curves. Beyond their ends, where there is no data, they go on along a tangent."""
        logs = np.log(self.frequencies)
        kept = np.unique(np.searchsorted(logs, np.linspace(logs[0], logs[-1], CURVE_POINTS)))
        spline = CubicSpline(logs[kept], self.values[rows][..., kept], axis=-1)
        inside = np.clip(np.log(frequencies), logs[0], logs[-1])
        return spline(inside) + spline(inside, 1) * (np.log(frequencies) - inside)

    def principal(self, tolerance: float) -> tuple[Complex[np.ndarray, "curve function"], Curves]:
        """Return a curve of ones and then these, as amounts of a few functions, to an rms ``tolerance``."""
        frequencies = np.geomspace(self.frequencies[0], self.frequencies[-1], CURVE_POINTS)
        values = np.vstack([np.ones(CURVE_POINTS), self.at(frequencies)])
        left, sizes, right = np.linalg.svd(values, full_matrices=False)
        count = int(np.sum(np.cumsum(sizes[::-1] ** 2) > tolerance**2 * values.size))
        return (left * sizes)[:, :count], replace(self, frequencies=frequencies, values=right[:count])

    def on_bins(self, frequencies: Float[np.ndarray, "n"], bins: int | None = None) -> Pair:
        """Resample them, and raise unless the first ``bins`` frequencies, or all, can follow them."""
        values = self.at(frequencies)
        rising, first = np.unique(frequencies[:bins], return_index=True)
        checked = (self.frequencies >= rising[0]) & (self.frequencies <= rising[-1])
        roughness = 0.0
        for start in range(0, len(values), _CHECKED_TOGETHER):
            rows = slice(start, start + _CHECKED_TOGETHER)
            smooth = CubicSpline(rising, values[rows, first], axis=1)(self.frequencies[checked])
            roughness = np.abs(smooth - self.values[rows, checked]).max(initial=roughness)
        if not roughness <= _ROUGHEST:
            raise FullGridOnly(
                f"the calibration curves of {self.detector} change by {roughness:.2g} between neighbouring "
                f"SFT bins, where at most {_ROUGHEST} can be left out"
            )
        return Pair(np.ascontiguousarray(values.real), np.ascontiguousarray(values.imag))
