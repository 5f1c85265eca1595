"""The layout of the tables. It is cheap to make, so that their size can be checked first."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from .._sft.band import Band
from .bridges import BridgePlan
from .envelope import Avoided, Envelope
from .gap_edges import EdgePlan


@dataclass(frozen=True)
class Plan:
    envelope: Envelope
    bands: tuple[Band, ...]
    limits: tuple[float, float]  # Hz; the template is zero outside
    longest_lag: Float[np.ndarray, "frequency"] | None  # between harmonics, s; None for one harmonic
    # Time shifts at which ⟨h|h⟩ is computed, in s. None for stationary noise, where it is the same at all.
    shift_nodes: Float[np.ndarray, "node"] | None = None
    gap_edges: tuple[EdgePlan, ...] = ()  # those near the merger, where ⟨h|h⟩ needs a correction
    bridges: tuple[BridgePlan, ...] = ()
    avoided: tuple[Avoided, ...] = ()  # around bridges that have no tables, and edges that have no correction
    # The time shifts at which what they hide is wanted, and those from which it is interpolated, in s.
    bridge_shifts: Float[np.ndarray, "shift"] = field(default_factory=lambda: np.zeros(1))
    bridge_nodes: Float[np.ndarray, "node"] = field(default_factory=lambda: np.zeros(1))

    @property
    def frequencies(self) -> Float[np.ndarray, "bin"]:
        """The SFTs' bins, band by band. Neighbouring bands overlap."""
        return np.concatenate([band.frequencies for band in self.bands])

    @property
    def template_frequencies(self) -> Float[np.ndarray, "frequency"]:
        """Where a template is evaluated: on the bins, and then on those of each gap edge."""
        return np.concatenate([self.frequencies, *(edge.frequencies for edge in self.gap_edges)])

    @property
    def span(self) -> tuple[float, float]:
        """The times within which every template of the prior lies, in s after the start of the data."""
        band = np.geomspace(*self.limits, 100)
        earliest, latest, width = (self.envelope.bound(key, band) for key in ("earliest", "latest", "width"))
        return float((earliest - width).min()), float((latest + width).max())
