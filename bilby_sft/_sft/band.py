"""One frequency band of SFTs: its share of the data, its window and its bins.

Neighbouring bands are parted by error functions of frequency, so their shares sum to one. The window is a
rectangle convolved with a Gaussian. SFTs overlap: their centres, called slots, are one hop apart.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import erfc

# SFTs between which each bin is interpolated in time, by a B-spline. More allow a longer hop, and cost time.
BLEND = 3
# Bins are read a little beyond each band, down to this fraction of its lower edge at the most.
LOWEST_BIN = 0.55
# Error-function edges are complete, to 3e-7, this many σ either side of their middle.
TAIL = 5.0


@dataclass(frozen=True)
class Band:
    """One band's SFTs."""

    low: float  # Hz
    high: float  # Hz
    low_split: float  # σ of the error function that parts it from the band below, Hz; 0 for none
    high_split: float
    duration: float  # s: the window's full width at half height, and the inverse of the bin spacing
    edge: float  # s: σ of the window's error-function edges
    hops: int  # SFTs per duration
    first_bin: int
    bins: int
    slope: float = 0.0  # the largest |dt/df| that the window is made for, s/Hz
    width: float = 0.0  # the largest track width: how far a signal may stray from t(f), s
    # Whether `duration` is the period of the data. The window's copies then sum to one, so each SFT is the
    # data's own transform, and holds any template.
    periodic: bool = False

    @property
    def hop(self) -> float:
        return self.duration / self.hops

    @property
    def frequencies(self) -> Float[np.ndarray, "bin"]:
        return (self.first_bin + np.arange(self.bins)) / self.duration

    @property
    def support(self) -> tuple[float, float]:
        """The frequencies outside which the band takes no share of the data."""
        return self.low - TAIL * self.low_split, self.high + TAIL * self.high_split

    @property
    def half_span(self) -> float:
        """How far from an SFT's centre data can still change it, in seconds."""
        # A split of σ in frequency is a Gaussian of 1 / (2π σ) in time.
        ringing = [1 / (2 * math.pi * split) for split in (self.low_split, self.high_split) if split]
        return self.duration / 2 + TAIL * math.hypot(self.edge, max(ringing, default=0.0))

    def share(self, frequencies: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
        """Return the band's share of the data at rising frequencies in its support. Shares sum to one."""
        share = np.ones_like(frequencies)
        for centre, split, side in (self.low, self.low_split, -1), (self.high, self.high_split, 1):
            if split:
                near = slice(*np.searchsorted(frequencies, [centre - TAIL * split, centre + TAIL * split]))
                share[near] -= smooth_step(side * (frequencies[near] - centre) / split)
        return share

    def window(self, times: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
        """Return the window at times from its centre."""
        half = self.duration / 2
        return smooth_step((times + half) / self.edge) - smooth_step((times - half) / self.edge)


def smooth_step(x: np.ndarray) -> np.ndarray:
    """Return the integral of a unit Gaussian up to x."""
    return erfc(-x / math.sqrt(2)) / 2
