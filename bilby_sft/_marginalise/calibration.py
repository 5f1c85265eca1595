"""The mean of the likelihood over a list of calibration curves, which must be smooth across the bins."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._detectors.calibration import Curves
from .._sft.band import Band
from .._xla.pairs import Pair
from .protocol import Integrands


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CurveSum:
    """A `GridSum` over equally likely curves. Curve n of one detector goes with curve n of the others."""

    factors: Pair  # (curve, detector, bin)

    def expand(self, integrands: Integrands) -> Integrands:
        data = (self.factors * integrands.data[..., None, :, :]).sum(-2)
        power = (self.factors.power()[:, None] * integrands.power[..., None, :, :, :]).sum((-2, -1))
        hidden = (
            None if integrands.hidden is None else integrands.hidden[..., 1:, None, :, :].sum(-1)[..., None]
        )
        return Integrands(data[..., None, :], power[..., None, None], hidden)

    def log_weights(self, jitter: Any) -> float:
        return -math.log(len(self.factors.real))

    def pick(self, integrands: Integrands, index: int) -> Integrands:
        """Return the integrands with one of the curves applied."""
        factor = self.factors[index]
        hidden = None if integrands.hidden is None else integrands.hidden[1:][index][None]
        return Integrands(integrands.data * factor, integrands.power * factor.power(), hidden)


@dataclass(frozen=True)
class DrawnCurves:
    """The `GridSumPlan` of a `CurveSum`."""

    curves: Mapping[str, Curves]  # by detector, in the network's order

    def on(self, bands: Sequence[Band], shift_nodes: Float[np.ndarray, "node"] | None) -> CurveSum:
        bins = np.concatenate([band.frequencies for band in bands])
        rows = [curves.on_bins(bins) for curves in self.curves.values()]
        return CurveSum(jax.tree.map(lambda *parts: np.stack(parts, axis=1), *rows))
