"""⟨d|h⟩ and ⟨h|h⟩ at any extrinsic point, from one waveform with several harmonics or with precession.

This is `series`, with a term for each harmonic, each of its two parts (see `form`) and each Bⱼ.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from .._evaluator.unprojected import Unprojected, pairs_of
from .orientation import Polarised
from .phase import ByPhase
from .problem import TIME, Extrinsics, Problem
from .series import Basis, Splines
from .weights import Vector


class HarmonicSeries:
    """``factor`` is a calibration curve for each detector. ``softening`` multiplies both inner products."""

    def __init__(
        self,
        problem: Problem,
        basis: Basis,
        waveforms: Sequence[Unprojected],
        factor: Complex[np.ndarray, "detector bin"] | None = None,
        softening: float = 1.0,
    ) -> None:
        assert problem.form is not None
        self.problem, self.form, self.basis, self.count = problem, problem.form, basis, len(waveforms)
        wholes, kind = [one.whole for one in waveforms if one.whole], basis.kind
        polarisations = np.array([one.polarisations for one in wholes], kind)
        self.strain = np.array([one.strain for one in wholes], kind)
        self.weights = np.array([one.weights for one in wholes], kind)
        # Each harmonic's terms, on (waveform, term, bin), and where they lie among all.
        self.terms = list(polarisations.swapaxes(0, 1))
        for a, own in enumerate(basis.harmonics):
            terms = self.terms[a][:, :, None] * own.functions.astype(kind)
            self.terms[a] = terms.reshape(self.count, -1, terms.shape[-1])
        ends = np.cumsum([0, *(terms.shape[1] for terms in self.terms)])
        self.blocks = list(itertools.starmap(slice, itertools.pairwise(ends)))

        factor = np.ones((1, 1)) if factor is None else factor
        on_data, on_power = (softening * factor).astype(kind), (softening * abs(factor) ** 2).astype(kind)
        data = [
            terms[:, None] * (self.strain[:, :, a] * on_data)[:, :, None]
            for a, terms in enumerate(self.terms)
        ]
        self.splines = Splines(basis, np.concatenate(data, axis=2), waveforms)
        # G for each pair of harmonics, on (detector, waveform, term of the second, term of the first).
        mirrored, self.grams = [terms.conj() for terms in self.terms], []
        for n, (a, b) in enumerate(pairs_of(len(self.terms))):
            weighted = mirrored[b][:, None] * (self.weights[:, :, n] * on_power)[:, :, None]
            gram = weighted.reshape(self.count, -1, weighted.shape[-1]) @ self.terms[a].swapaxes(1, 2)
            self.grams.append(gram.reshape(*weighted.shape[:3], -1).swapaxes(0, 1))


class Placed:
    """Such a series at some places in sky and time. Each waveform takes an equal run of the points."""

    def __init__(self, series: HarmonicSeries, points: Extrinsics) -> None:
        self._series, basis, network = series, series.basis, series.problem.network
        responses = [own.responses(network, points, series.count) for own in basis.harmonics or [basis]]
        # R₊ and R₋ for each harmonic, on (detector, 2, waveform, term, point).
        self._responses = [factors.astype(basis.kind) for factors, _ in responses]
        self._responses *= len(series.terms) // len(responses)
        self._times = points[:, TIME] + responses[0][1]
        values, self._gains = series.splines(self._times)
        self._values = np.ascontiguousarray(values)

    def loudest(self, less: np.ndarray | None = None) -> Polarised:
        """Return the products of the loudest harmonic alone, with h± or else with Aᵐ for both.

        ``less`` is a `cross_talk` to take out of the data.
        """
        series, lead = self._series, self._series.form.lead
        right, left = self._responses[lead].swapaxes(0, 1)
        first = slice(right.shape[2])
        second = first if series.form.aligned else slice(right.shape[2], None)
        values, gram = self._values[:, :, series.blocks[lead]], series.grams[lead]
        values = values if less is None else values - less
        overlaps = [(right * values[:, :, first]).sum((0, 2)), (left * values[:, :, second]).sum((0, 2))]
        powers = (
            self._power(gram[..., first, first], right, right),
            self._power(gram[..., second, second], left, left),
        )
        mixed = self._power(gram[..., second, first], right, left)
        return Polarised(
            np.array(overlaps, complex).reshape(2, -1), np.real(powers).astype(float), mixed.astype(complex)
        )

    def cross_talk(
        self, psi: Vector, cosine: Vector, phase: Vector, amplitude: Vector
    ) -> Complex[np.ndarray, "detector waveform term point"]:
        """Return what the rest of such a signal adds to the data's products with the loudest harmonic."""
        series, amounts = self._series, self._amounts(psi, cosine)
        lead, kind = series.form.lead, series.basis.kind
        for m, own in zip(series.form.orders or (0,) * len(amounts), amounts, strict=True):
            own *= (amplitude * np.exp(1j * m * phase)).astype(kind).reshape(series.count, 1, -1)
        amounts[lead][:, :, : self._responses[lead].shape[3] if series.form.aligned else None] = 0
        total = np.zeros_like(amounts[lead])
        for gram, (a, b) in zip(series.grams, pairs_of(len(amounts)), strict=True):
            if b == lead:
                total += (gram @ amounts[a]).conj()
            elif a == lead:
                total += gram.swapaxes(2, 3) @ amounts[b].conj()
        return total if self._gains is None else total * self._gains[:, :, None]

    def by_phase(self, psi: Vector, cosine: Vector) -> ByPhase:
        series, amounts = self._series, self._amounts(psi, cosine)
        overlaps = [
            (own * self._values[:, :, block]).sum((0, 2)).ravel()
            for own, block in zip(amounts, series.blocks, strict=True)
        ]
        powers = [
            self._power(gram, amounts[a], amounts[b])
            for gram, (a, b) in zip(series.grams, pairs_of(len(amounts)), strict=True)
        ]
        return ByPhase(series.form.orders or (0,) * len(amounts), np.array(overlaps), np.array(powers))

    def by_bin(
        self, psi: Vector, cosine: Vector, phase: Vector
    ) -> tuple[Complex[np.ndarray, "detector point bin"], Float[np.ndarray, "detector point bin"]]:
        """Return what each bin adds to ⟨d|h⟩ and to ⟨h|h⟩, with no calibration and no softening."""
        series, amounts = self._series, self._amounts(psi, cosine)
        kind, signals = series.basis.kind, []
        for m, own, terms in zip(
            series.form.orders or (0,) * len(amounts), amounts, series.terms, strict=True
        ):
            turned = own * np.exp(1j * m * phase).astype(kind).reshape(series.count, 1, -1)
            signals.append(turned.swapaxes(2, 3) @ terms)
        strain, weights = (
            part.transpose(2, 1, 0, 3)[:, :, :, None] for part in (series.strain, series.weights)
        )
        data = np.sum([signal * own for signal, own in zip(signals, strain, strict=True)], axis=0)
        power, mirrored = np.zeros(data.shape, data.real.dtype), [signal.conj() for signal in signals]
        for (a, b), own in zip(pairs_of(len(signals)), weights, strict=True):
            power += (signals[a] * mirrored[b] * (own if a == b else 2 * own)).real
        if self._gains is not None:
            power *= self._gains[..., None]
        cycles = self._times[..., None] * series.problem.unprojector.frequencies
        angles = (math.tau * (np.rint(cycles) - cycles)).astype(power.dtype)
        return data.reshape(angles.shape) * (np.cos(angles) + 1j * np.sin(angles)), power.reshape(
            angles.shape
        )

    def _amounts(
        self, psi: Vector, cosine: Vector
    ) -> list[Complex[np.ndarray, "detector waveform term point"]]:
        """Return how much of each harmonic's terms the signal holds, at zero phase."""
        series, kind = self._series, self._series.basis.kind
        turn = np.exp(2j * psi).astype(kind).reshape(series.count, 1, -1)
        inclined = series.form.inclined(cosine.astype(turn.real.dtype)) if series.form.aligned else None
        amounts: list[np.ndarray] = []
        for a, responses in enumerate(self._responses):
            if not a or responses is not self._responses[a - 1]:
                right, left = responses[:, 0] * turn, responses[:, 1] * turn.conj()
            parts = [right, left]
            if inclined is not None:
                parts = [right * up + left * down for up, down in inclined[a].reshape(2, 2, *turn.shape)]
            amounts.append(np.concatenate(parts, axis=2))
        return amounts

    def _power(self, gram: np.ndarray, first: np.ndarray, second: np.ndarray) -> Complex[np.ndarray, "point"]:
        terms = (gram * first if gram.shape[-1] == 1 else gram @ first) * second.conj()
        return (terms if self._gains is None else terms * self._gains[:, :, None]).sum((0, 2)).ravel()
