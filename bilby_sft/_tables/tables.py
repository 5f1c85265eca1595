"""All that a call reads about the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .bridges import Bridges
from .edge_correction import EdgeCorrection, EdgeCurves
from .table import Table


class GapEdges(NamedTuple):
    """What makes ⟨h|h⟩ right where a gap cuts a signal near its merger."""

    softened: Table  # the weights in time, with those edges made soft
    corrections: tuple[EdgeCorrection, ...]
    frequencies: Float[np.ndarray, "frequency"]  # the SFTs' bins and then each correction's, Hz
    curves: tuple[EdgeCurves, ...] | None = None  # by detector, if calibration is marginalised


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tables:
    """Every detector's SFTs and noise weights, on shared bins. Strain is times `scale`, to fit 32 bits."""

    frequencies: Float[np.ndarray, "bin"]  # Hz
    scale: Float[np.ndarray, ""]
    strain: Table  # of 4 d / S: each detector's real and imaginary part
    weights: Float[np.ndarray, "detector bin"]  # of |h|², for stationary noise
    varying: Table | None  # the weights in time, where there are gaps or the noise drifts
    shift_nodes: Float[np.ndarray, "node"]  # time shifts at which ⟨h|h⟩ is computed, s
    lags: Table | None  # SFTs of 4 / S, for the overlap of two harmonics at one frequency
    largest_step: Float[np.ndarray, "bin-1"]  # in a track's time from one bin to the next, s
    gap_edges: GapEdges | None
    avoided: Float[np.ndarray, "gap 2 bin"] | None  # the times between which no track may pass
    bridges: Bridges | None = None  # short gaps that the prior's templates reach

    @property
    def template_frequencies(self) -> Float[np.ndarray, "frequency"]:
        """Where a template is evaluated. The bins come first."""
        return self.frequencies if self.gap_edges is None else self.gap_edges.frequencies
