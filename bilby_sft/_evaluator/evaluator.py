"""The one way into the core: a template in, its likelihood or its inner products out.

A template that the SFTs hold takes the compiled kernel. Any other is summed directly, so the prior that the
SFTs were made for decides the speed, and never the answer.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from .._errors import OffTrack, Unavailable
from .._kernel.call import (
    OUTSIDE_SFTS,
    VALID,
    WAVEFORM_FAILED,
    Extrinsic,
    Kernel,
    Resolved,
    evaluate,
    resolve,
)
from .._marginalise.calibration import CurveSum
from .._marginalise.protocol import Integrands
from .._marginalise.time import TimeSum
from .._planning.planner import make_plan
from .._planning.request import Request
from .._xla.pairs import Pair
from .._xla.runtime import Compiled, Flat, scratch
from .build import build
from .direct import DirectSum
from .products import Products, products_of
from .slow_calls import SlowCalls
from .template import Template
from .traced import traced

# bilby recovers a marginalised time on a grid of this rate, in Hz.
_RECOVERY_RATE = 16384


class Evaluator:
    """Raises `FullGridOnly` if the SFTs cannot speed the request up."""

    def __init__(self, request: Request, slow_calls: SlowCalls) -> None:
        self.request, self.slow_calls, self.plan = request, slow_calls, make_plan(request)
        self.waveform_input, self.kernel = build(request, self.plan)
        self.calibration_names = [name for one in self.kernel.antennas for name in one.calibration_names]
        self._head = len(Extrinsic._fields) + len(self.calibration_names)
        self.size = self._head + self.waveform_input.size  # of a call's vector
        self._call = Compiled(_flat, self.kernel, self.size)
        self._call.compile()
        self._resolvers = [Compiled(function, self.kernel, self.size) for function in (_bare, _projected)]
        self.direct = DirectSum(request, self.plan)
        self._last: tuple[Template | None, float, Integrands | None] = None, math.nan, None

    def pack(self, template: Template) -> Float[np.ndarray, "value"] | None:
        """Return the kernel's vector, or None for a waveform error that is caught. May raise `OffTrack`."""
        values = scratch(self.size)
        values[: self._head] = (*template.extrinsic, *template.calibration)
        return values if self.waveform_input.pack(template.source, values[self._head :]) else None

    def log_likelihood_ratio(self, template: Template) -> float | None:
        """Return lnL, or None for a waveform error that is caught."""
        result = self._evaluate(template)
        if result is not None and math.isnan(result[0]):
            raise _not_a_number(template)
        return result and result[0]

    def integrands(self, template: Template, curve: int | None = None) -> Integrands:
        """Return what `evaluate` does, in NumPy, with one of the marginalised calibration curves or none."""
        curves, integrands = self._grid_sum(CurveSum), self.remembered(template)[1]
        return integrands if curves is None or curve is None else curves.pick(integrands, curve)

    def remembered(self, template: Template) -> tuple[float, Integrands]:
        """Return lnL and its integrands. The last are kept, since post-processing asks once per detector."""
        known, value, integrands = self._last
        if integrands is None or template != known:
            result = self._evaluate(template)
            if result is None:
                raise _failed(template)
            value, sums = result
            integrands = sums.tree()[1] if isinstance(sums, Flat) else jax.tree.map(np.asarray, sums)
            self._last = template, value, integrands
        return value, integrands

    def products(self, template: Template, projected: bool = True, curve: int | None = None) -> Products:
        """Return the products of each harmonic and polarisation. It raises `OffTrack` outside the SFTs.

        Unless ``projected``, they are those of h₊ and h× at the geocentre, with no response or calibration.
        ``curve`` picks a marginalised calibration curve. The first call compiles, so make it before any fork.
        """
        values = self.pack(template)
        if values is not None:
            resolved = jax.tree.map(np.asarray, self._resolvers[projected](values))
            if self._refined(resolved.verdict, template, values):
                resolved = jax.tree.map(np.asarray, self._resolvers[projected](values))
            if resolved.verdict == VALID:
                curves = self._grid_sum(CurveSum)
                factors = None if curves is None or curve is None else curves.factors[curve]
                return products_of(resolved, float(self.kernel.tables.scale), factors)
            if resolved.verdict == OUTSIDE_SFTS:
                raise _outside(template)
            self.waveform_input.fail(template.source)
        raise _failed(template)

    def fine_times(self, integrands: Integrands, at: Extrinsic) -> tuple[Float[np.ndarray, "time"], ...]:
        """Return bilby's fine grid across the marginalised times, and lnL on it."""
        grid, times = self._grid_sum(TimeSum), self.request.times
        assert grid is not None and times is not None
        offsets, turned = self._fine_steps
        shifted = grid.expand(integrands._replace(data=turned * integrands.data.sum(0)))
        overlap, power = shifted.totals()
        if len(power) > 1:  # at a gap's edge, ⟨h|h⟩ changes within one step
            power = CubicSpline(times.shifts, power)(times.shifts + offsets[:, None])
        log_likelihood = self.kernel.marginalisation.from_products(overlap, power, at.distance)
        return (at.time + times.shifts[:, None] + offsets).ravel(), log_likelihood.T.ravel()

    def jax_function(self) -> Callable[[Template], Array] | None:
        """Return lnL as a pure JAX function of a template, or None if the waveform is not written in JAX."""
        names = getattr(self.request.waveform, "jax_names", None)
        if names is None:
            return None
        function = traced(self.kernel)

        def of_template(template: Template) -> Array:
            intrinsic = [template.source[name] for name in names]
            return function(jnp.array([*template.extrinsic, *template.calibration, *intrinsic], float))

        return of_template

    def _grid_sum(self, kind: type) -> Any:
        return next((grid for grid in self.kernel.marginalisation.sums if isinstance(grid, kind)), None)

    @functools.cached_property
    def _fine_steps(self) -> tuple[Float[np.ndarray, "part"], Pair]:
        """The fine grid's offsets within one step of the marginalised times, and their phase factors."""
        assert self.request.times is not None
        step = self.request.times.step
        parts = math.ceil(step * _RECOVERY_RATE)
        offsets = np.arange(parts) * (step / parts)
        angles = -2 * np.pi * offsets[:, None, None] * self.plan.frequencies
        return offsets, Pair(np.cos(angles), np.sin(angles))

    def _evaluate(self, template: Template) -> tuple[float, Integrands | Flat] | None:
        try:
            values = self.pack(template)
            if values is None:
                return None
            result = self._call(values)
            log_likelihood, verdict = np.asarray(result.values)[:2].tolist()
            if self._refined(verdict, template, values):
                result = self._call(values)
                log_likelihood, verdict = np.asarray(result.values)[:2].tolist()
            if verdict == VALID:
                return log_likelihood, result
            if not np.isfinite(values[: self._head]).all():
                raise _not_a_number(template)
            if verdict == OUTSIDE_SFTS:
                raise _outside(template)
            self.waveform_input.fail(template.source)
            return None
        except OffTrack as error:
            reason = str(error)
        return self._directly(template, reason)

    def _refined(self, verdict: Any, template: Template, values: Float[np.ndarray, "value"]) -> bool:
        return verdict == WAVEFORM_FAILED and self.waveform_input.refine(
            template.source, values[self._head :]
        )

    def _directly(self, template: Template, reason: str) -> tuple[float, Integrands] | None:
        try:
            integrands = self.direct.integrands(template)
        except (MemoryError, Unavailable) as error:
            raise Unavailable(f"{reason} It cannot be summed directly either. {error}") from error
        if integrands is None:
            return None
        if not np.isfinite(integrands.power).all():
            raise ValueError(f"The waveform at {dict(template.source)} is not finite.")
        self.slow_calls.record(reason)
        at = template.extrinsic
        return float(self.kernel.marginalisation(integrands, at.distance, at.jitter)), integrands


def _flat(kernel: Kernel, values: Array) -> Flat:
    return Flat.of(evaluate(kernel, values))


def _bare(kernel: Kernel, values: Array) -> Resolved:
    return resolve(kernel, values, False)


def _projected(kernel: Kernel, values: Array) -> Resolved:
    return resolve(kernel, values, True)


def _outside(template: Template) -> OffTrack:
    return OffTrack(
        f"The template at {dict(template.source)}, merging {template.extrinsic.time:.6g} s after the start "
        "of the data, lies outside the SFTs, which were made for the priors given to SFTLikelihood."
    )


def _failed(template: Template) -> ValueError:
    return ValueError(f"The waveform failed at {dict(template.source)}, so it has no inner products.")


def _not_a_number(template: Template) -> ValueError:
    values = {**template.source, **template.extrinsic._asdict(), "calibration": template.calibration}
    return ValueError(f"The likelihood is NaN at {values}. Look for a NaN among these.")
