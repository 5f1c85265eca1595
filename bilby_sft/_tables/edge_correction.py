"""The constants of one gap edge's correction to ⟨h|h⟩. `_planning.gap_edges` gives the method."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from .._data import wigner
from .._detectors.calibration import Curves
from .._planning.gap_edges import EdgePlan
from .._planning.plan import Plan
from .._sft.band import smooth_step
from .._xla.fourier import FourierTransform
from .._xla.pairs import Pair

# The steps of finite differences: in time, as a share of the soft edge's width, and in ln f.
_TIME_STEP, _LOG_STEP = 0.02, 1e-4


class EdgeCurves(NamedTuple):
    """One detector's marginalised calibration curves c, at the gap edges. The first curve is no error."""

    functions: Pair  # (function, frequency) of `Curves.principal`, on the corrections' bins
    amounts: Float[np.ndarray, "curve 2 2*function"]  # from their real and imaginary parts to c's
    gains: Float[np.ndarray, "curve 2*bin"]  # |c|², and then |c|² times c's group delay over ``step``
    step: Float[np.ndarray, ""]  # s
    from_nodes: Float[np.ndarray, "shift node"]

    @classmethod
    def of(
        cls, curves: Curves, plan: Plan, shifts: Float[np.ndarray, "shift"], accuracy: float
    ) -> EdgeCurves:
        (amounts, functions), bins, nodes = curves.principal(accuracy), plan.frequencies, plan.shift_nodes
        assert nodes is not None
        own = functions.at(plan.template_frequencies[len(bins) :])
        values, above = (
            np.vstack([np.ones(len(bins)), curves.at(bins * ratio)]) for ratio in (1, 1 + _LOG_STEP)
        )
        step = _TIME_STEP * min(edge.soft for edge in plan.gap_edges)
        delays = -(above * values.conj()).imag / (math.tau * _LOG_STEP * bins)
        parts = np.hstack([amounts.real, -amounts.imag]), np.hstack([amounts.imag, amounts.real])
        return cls(
            Pair(own.real.copy(), own.imag.copy()),
            np.stack(parts, axis=1),
            np.hstack([abs(values) ** 2, delays / step]),
            np.array(step),
            CubicSpline(nodes, np.eye(len(nodes)))(shifts) if len(nodes) > 1 else np.ones((len(shifts), 1)),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EdgeCorrection:
    """What takes a template from the edge's frequency bins to its whitened samples, and weights them."""

    taper: Float[np.ndarray, "2 2"]  # the middle and the width (s) of the template's fade in, and out
    responses: Pair  # W on (detector, bin), with phases counted from the first sample
    to_time: FourierTransform  # it gives only the samples under δg
    remainder: Float[np.ndarray, "node sample"]  # δg dt at each time-shift node
    detectors: tuple[int, ...] = field(metadata={"static": True})  # those that have this edge

    @property
    def bins(self) -> int:
        return self.responses.real.shape[1]

    @classmethod
    def of(cls, plan: EdgePlan, nodes: Float[np.ndarray, "node"]) -> EdgeCorrection:
        time, sign, whitening, ramp, reverse = plan.edge
        start, end = plan.span[0] - nodes[-1], plan.span[1] + nodes[-1]
        share = min((end - start) / plan.period, 1.0)
        rows = math.ceil(math.sqrt(share / len(plan.bins)) * plan.samples)  # for the fewest products
        radix = math.ceil(plan.samples / rows)
        size, samples = rows * radix, rows * math.ceil(share * radix)
        order = np.arange(samples).reshape(-1, rows).T.ravel()  # that of `FourierTransform.on_grid`
        times = start + order * (plan.period / size) + nodes[:, None]
        remainder = sign * (ramp.step(times - time) - smooth_step((times - plan.middle) / plan.soft))
        remainder[:, order > share * size] = 0
        responses = [
            wigner.response_at(plan.faded_response(n), whitening, plan.frequencies) for n in plan.responses
        ]
        shifted = (np.conj(responses) if reverse else np.array(responses)) * np.exp(
            1j * math.tau * plan.frequencies * start
        )
        return cls(
            np.array(plan.taper),
            Pair(shifted.real.copy(), shifted.imag.copy()),
            FourierTransform.of(size, radix, inputs=len(plan.frequencies), outputs=samples, sign=1),
            remainder / (plan.period * size),
            tuple(plan.responses),
        )
