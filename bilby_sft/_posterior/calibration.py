"""Calibration errors, drawn for a whole sample once its other parameters are known.

The extrinsic integral takes the prior's mean curve. Each of a few samples from it then gets a curve and a
weight, and the mean weight corrects the integral. That has no bias. For a loud signal it would be noisy,
since calibration errors widen the posterior, so the integral takes a likelihood that is softened to match.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float
from scipy.special import logsumexp

from .._detectors.calibration import Curves
from .weights import Vector, pick

Data = Complex[np.ndarray, "detector point bin"]  # what each bin adds to ⟨d|h⟩, with no calibration
Power = Float[np.ndarray, "detector point bin"]  # and to ⟨h|h⟩

_EXAMPLES = 128  # curves from the prior, which give its mean and how much it widens the posterior
_TOLERANCE = 1e-5  # of a list of curves in its principal components
_LOUD = 30.0  # in Σ (ρσ)² of a detector's nodes. Above this, one Newton step does not find the best curve.


class Calibrated(NamedTuple):
    values: Float[np.ndarray, "point name"]
    log_likelihood: Vector  # with those values
    log_average: Vector  # its exponential estimates the likelihood's average over the prior, without bias


class CalibrationPrior(Protocol):
    @property
    def names(self) -> list[str]: ...

    def examples(self, count: int) -> Complex[np.ndarray, "detector curve bin"]: ...

    def draw(self, data: Data, power: Power, rng: np.random.Generator) -> Calibrated: ...


class Calibration:
    def __init__(self, prior: CalibrationPrior, frequencies: Float[np.ndarray, "bin"]) -> None:
        self.prior, self._frequencies = prior, frequencies
        self.mean = prior.examples(_EXAMPLES).mean(1)

    def softening(self, power: Float[np.ndarray, "detector bin"]) -> float:
        """Return the power of the likelihood whose extrinsic posterior is as wide as that with calibration.

        ``power`` sums to the squared SNR. Calibration adds to the variance of each detector's amplitude,
        phase and time, and the extrinsic parameters act through those.
        """
        added = []
        for own, curves, mean in zip(power, self.prior.examples(_EXAMPLES), self.mean, strict=True):
            errors, total = np.log(curves / mean), own.sum() + 1e-100
            offsets = self._frequencies - own @ self._frequencies / total
            shift, slope = errors @ own / math.sqrt(total), errors.imag @ (own * offsets)
            added += [shift.real.var(), shift.imag.var(), slope.var() / (own @ offsets**2 + 1e-100)]
        # Weights have a finite variance only if the proposal has over half of the widest one.
        return 1 / (1 + max(np.mean(added), 0.6 * max(added)))


@dataclass(frozen=True)
class Spline:
    """One detector's. Each parameter is a function of a standard normal variable, and nearly linear in it."""

    basis: Float[np.ndarray, "node bin"]
    values: Callable[[Float[np.ndarray, "point 2 node"]], np.ndarray]  # amplitudes, then phases

    def factors(self, values: Float[np.ndarray, "point 2 node"]) -> tuple[np.ndarray, ...]:
        """Return bilby's (1 + δA)(2 + iδφ) / (2 − iδφ), its size, and the derivative of its angle by δφ."""
        amplitude, phase = (values[:, n].astype(self.basis.dtype) @ self.basis for n in (0, 1))
        size, rate = 1 + amplitude, 1 / (1 + phase * phase / 4)
        return size * (2 * rate - 1 + 1j * phase * rate), size, rate

    def draw(self, data: np.ndarray, power: np.ndarray, rng: np.random.Generator) -> Calibrated:
        """Draw from the Gaussian about the best curve, which Gauss–Newton steps find."""
        shape, basis = (len(data), 2, len(self.basis)), self.basis
        ends = self.values(np.array([-1.0, 0.0, 1.0])[:, None, None] * np.ones(shape[1:]))
        scales, values, best = (ends[2] - ends[0]) / 2, ends[[1]], np.zeros(shape)
        fisher = (power[:, None] * basis).reshape(-1, basis.shape[1]) @ basis.T
        fisher = fisher.reshape(len(data), 1, len(basis), -1) * scales[:, :, None] * scales[:, None]
        loud = np.trace(fisher, axis1=2, axis2=3).max() > _LOUD
        # Bins at a band's edge have weights below zero, which a very faint signal can leave uncancelled.
        curvatures, axes = np.linalg.eigh(fisher)
        roots = axes / np.sqrt(1 + curvatures.clip(0))[:, :, None]
        for number in range(3 if loud else 1):
            factor, size, rate = self.factors(self.values(best) if number else values)
            terms = data * factor
            slopes = np.stack([terms.real / size - power * size, -terms.imag * rate], axis=1) @ basis.T
            best = best + (roots @ (roots.swapaxes(2, 3) @ (slopes * scales - best)[..., None]))[..., 0]
        steps = rng.standard_normal(shape)
        drawn = best + (roots @ steps[..., None])[..., 0]
        factor, size, _ = self.factors(values := self.values(drawn))
        log_likelihood = ((data * factor).real - power * size * size / 2).sum(1, float)
        logs = (steps**2 - drawn**2 - np.log1p(curvatures.clip(0))).sum((1, 2)) / 2
        return Calibrated(values.reshape(len(data), -1), log_likelihood, log_likelihood + logs)


@dataclass(frozen=True)
class Splines:
    """A `CalibrationPrior` of independent parameters. A detector with no errors has None."""

    splines: Sequence[Spline | None]
    names: list[str]
    bins: int

    def examples(self, count: int) -> Complex[np.ndarray, "detector curve bin"]:
        rng, curves = np.random.default_rng(0), np.ones((len(self.splines), count, self.bins), complex)
        for row, spline in zip(curves, self.splines, strict=True):
            if spline is not None:
                half = rng.standard_normal((count // 2, 2, len(spline.basis)))
                row[:] = spline.factors(spline.values(np.concatenate([half, -half])))[0]
        return curves

    def draw(self, data: Data, power: Power, rng: np.random.Generator) -> Calibrated:
        parts = []
        for spline, own_data, own_power in zip(self.splines, data, power, strict=True):
            if spline is None:
                plain = (own_data.real - own_power / 2).sum(1, float)
                parts.append(Calibrated(np.zeros((len(plain), 0)), plain, plain))
            else:
                parts.append(
                    replace(spline, basis=spline.basis.astype(power.dtype)).draw(own_data, own_power, rng)
                )
        values, *logs = zip(*parts, strict=True)
        return Calibrated(np.hstack(values), *np.sum(logs, axis=1))


class ListedCurves:
    """A `CalibrationPrior` of equally likely curves. Curve n of one detector goes with the others' n."""

    def __init__(self, curves: Sequence[Curves], frequencies: Float[np.ndarray, "bin"]) -> None:
        self.names = [curves[0].index_name]

        def principal(own: Curves) -> tuple[np.ndarray, np.ndarray]:
            amounts, functions = own.principal(_TOLERANCE)
            return amounts[1:], functions.at(frequencies)

        self._factors = [principal(own) for own in curves]
        self._squares = [principal(replace(own, values=abs(own.values) ** 2)) for own in curves]

    def examples(self, count: int) -> Complex[np.ndarray, "detector curve bin"]:
        return np.array([amounts[:count] @ functions for amounts, functions in self._factors])

    def draw(self, data: Data, power: Power, rng: np.random.Generator) -> Calibrated:
        """Sum over every curve, and pick one by its likelihood."""
        overlaps, powers = (
            np.sum(
                [
                    (own @ functions.T @ amounts.T).real
                    for own, (amounts, functions) in zip(*pair, strict=True)
                ],
                0,
            )
            for pair in ((data, self._factors), (power, self._squares))
        )
        logs = overlaps - powers / 2
        picked = pick(logs, 1, rng)
        return Calibrated(
            picked[1].astype(float), logs[picked][:, 0], logsumexp(logs, axis=1) - math.log(logs.shape[1])
        )
