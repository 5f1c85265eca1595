"""What a marginalisation takes, and the two forms that one can have.

All of them run in JAX inside the compiled call, and in NumPy for post-processing.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .._sft.band import Band
from .._xla.pairs import Pair


class Integrands(NamedTuple):
    """What each bin adds to the inner products. Each `GridSum` puts one axis at the end of ``...``."""

    data: Pair  # (..., detector, bin): h·conj(4 d / S) df, whose real part sums to ⟨d|h⟩
    power: Any  # (..., node, detector, bin): sums to ⟨h|h⟩, with the merger at each time-shift node
    # (..., curve, shift, detector): what short gaps take from that sum, at each marginalised time. The first
    # curve is no calibration error, and any others are the marginalised ones.
    hidden: Any = None

    def totals(self) -> tuple[Pair, Any]:
        """Return the network's complex ⟨d|h⟩, and its ⟨h|h⟩ with no shift in time."""
        return self.data.sum((-2, -1)), self.powers().sum(-1)

    def powers(self) -> Any:
        """Return each detector's ⟨h|h⟩ with no shift in time."""
        power = self.power[..., self.power.shape[-3] // 2, :, :].sum(-1)
        return power if self.hidden is None else power - self.hidden[..., 0, self.hidden.shape[-2] // 2, :]


class GridSum(Protocol):
    """A parameter that is marginalised by a sum over a grid of its values. It is a pytree."""

    def expand(self, integrands: Integrands) -> Integrands:
        """Return the integrands at each value, along a new axis. Detectors and bins may be summed."""

    def log_weights(self, jitter: Any) -> Any:
        """Return the log of the prior's mass at each value."""


class GridSumPlan(Protocol):
    """A `GridSum` before the SFTs' bins are known."""

    def on(self, bands: Sequence[Band], shift_nodes: Float[np.ndarray, "node"] | None) -> GridSum:
        """Return it for these bands. ⟨h|h⟩ is given at ``shift_nodes`` (s), if it depends on the time."""


class Integral(Protocol):
    """lnL as a function of the network's two inner products, with distance integrated out. It is a pytree."""

    def __call__(self, overlap: Any, power: Any, distance: Any) -> Any:
        """``overlap`` is Re⟨d|h⟩, or |⟨d|h⟩| with phase marginalised, of a template at ``distance`` Mpc."""
