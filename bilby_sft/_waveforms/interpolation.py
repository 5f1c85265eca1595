"""One harmonic with no precession, from its values at a few frequencies.

Once the post-Newtonian phase is taken out, amplitude and phase are smooth in ln f, and a spline carries them
to the bins. Each call estimates its own error, and asks the model for every bin where that is too large.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline, make_interp_spline

from .._errors import OffTrack
from . import post_newtonian
from .frequency_domain import Evaluate, Polarisations, binary_of
from .protocol import Source

_STEP = 0.04  # between nodes, in ln f
_DEGREE = 5
# The spline's error over the nodes' sixth difference, at a jump or a kink. Elsewhere it is far smaller.
_ERROR = 0.03
# A whole cycle that is lost between each pair of nodes looks smooth. A probe this far above the first tells.
_PROBE = 0.381966
_LARGEST_MISS = 0.01  # cycles, at that probe
_LEAST_SAVING = 4  # bins for each node, below which the model is as quick


class Interpolation:
    def __init__(
        self,
        prepare: Callable[[np.ndarray], Evaluate],
        frequencies: Float[np.ndarray, "bin"],
        weights: Float[np.ndarray, "bin"],
    ) -> None:
        """``frequencies`` rise, and ``weights`` are those of |h|² in ⟨h|h⟩."""
        places, logs = _places(frequencies), np.log(frequencies)
        nodes = np.exp(np.insert(places, 1, places[0] + _PROBE * (places[1] - places[0])))
        nodes[[0, -1]] = frequencies[[0, -1]]
        self._sparse, self._whole = prepare(nodes), prepare(frequencies)
        spline = make_interp_spline(places, np.eye(len(places)), _DEGREE)
        self._solve, self._spread = spline.c, BSpline.design_matrix(logs, spline.t, _DEGREE, extrapolate=True)
        self._at_probe, self._regular = spline(math.log(nodes[1])), np.delete(np.arange(len(nodes)), 1)
        self._terms = post_newtonian.phase_terms(nodes), post_newtonian.phase_terms(frequencies)
        self._flatten, self._restore = nodes[self._regular] ** (7 / 6), frequencies ** (-7 / 6)
        nearest = np.rint((logs - places[0]) / (places[1] - places[0])).astype(int)
        self._weights = np.bincount(nearest, weights * self._restore**2, len(places))
        # Each node takes the difference that is centred nearest to it.
        differences = np.diff(np.eye(len(places)), _DEGREE + 1, axis=0)
        self._errors = _ERROR * np.pad(differences, [((_DEGREE + 1) // 2,) * 2, (0, 0)], "edge")

    @staticmethod
    def pays(frequencies: Float[np.ndarray, "bin"]) -> bool:
        return len(frequencies) > _LEAST_SAVING * len(_places(frequencies))

    def __call__(self, tolerance: float, source: Source) -> Polarisations | None:
        """``tolerance`` bounds the norm of the error over that of the waveform."""
        try:
            harmonics = self._sparse(source)
        except OffTrack:
            harmonics = None
        return (harmonics and self._interpolate(source, harmonics, tolerance)) or self._whole(source)

    def _interpolate(
        self, source: Source, harmonics: Polarisations, tolerance: float
    ) -> Polarisations | None:
        ((plus, cross),) = harmonics
        coefficients, count = post_newtonian.phase_coefficients(binary_of(source)), self._terms[0].shape[1]
        cycles = np.arctan2(plus.imag, plus.real)[:count] / math.tau - coefficients @ self._terms[0]
        sizes, regular = np.abs(plus[self._regular]) * self._flatten, cycles[self._regular]
        # Unwrap the second differences. Where the signal has ended, the phase goes straight on.
        bends = np.zeros(len(regular))
        bends[1:] = regular[1:] - regular[:-1]
        bends[2:] = bends[2:] - bends[1:-1]
        regular = regular[0] % 1 + ((bends - np.rint(bends)) * (sizes > 0)).cumsum().cumsum()
        errors = (self._errors @ sizes) ** 2 + (math.tau * sizes * (self._errors @ regular)) ** 2
        if not (
            self._weights @ errors < tolerance**2 * (self._weights @ sizes**2)
            and abs(math.remainder(self._at_probe @ regular - cycles[1], 1)) < _LARGEST_MISS
            and sizes[0]
        ):
            return None
        cycles = self._spread @ (self._solve @ regular) + coefficients @ self._terms[1]
        # Single precision rounds the phase by 1e-7 rad, and its sines are many times as quick.
        angles, strain = (
            ((cycles - np.rint(cycles)) * math.tau).astype(np.float32),
            np.empty(len(cycles), complex),
        )
        sizes = self._spread @ (self._solve @ sizes) * self._restore
        strain.real, strain.imag = sizes * np.cos(angles), sizes * np.sin(angles)
        return [(strain, strain * (cross[0] / plus[0]))]


def _places(frequencies: Float[np.ndarray, "bin"]) -> Float[np.ndarray, "node"]:
    low, high = np.log(frequencies[[0, -1]])
    return np.linspace(low, high, max(math.ceil((high - low) / _STEP), 2 * _DEGREE) + 1)
