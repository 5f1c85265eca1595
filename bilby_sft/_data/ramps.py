"""The two shapes along which the mask g(t) rises from zero to one.

A ramp must be slow beside the sum of two frequencies in the band. Otherwise ⟨h|h⟩ would depend on the
template's phase, which the marginalisations and the sampler rule out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Chebyshev
from scipy import special

from .._sft.band import smooth_step

# An error function is cut at this many σ.
MASK_TAIL = 4.0
# A sharp ramp's slope is a Kaiser window, the shortest shape whose transform is small above some frequency.
# With this β it is under 1e-4 there.
_BETA = 11.0
_SLOPE = Chebyshev.interpolate(lambda x: special.i0(_BETA * np.sqrt(1 - x**2)) - 1, 32)
_RISE = _SLOPE.integ(lbnd=-1) / _SLOPE.integ(lbnd=-1)(1)
# Its σ over its half-length.
_SIGMA = math.sqrt((_RISE.deriv() * Chebyshev([0, 1]) ** 2).integ(lbnd=-1)(1))


class Ramp(NamedTuple):
    """A soft one hands over from one filter to the next. A sharp one stands at a gap, and loses less."""

    tail: float  # s from its middle to each of its ends
    sharp: bool

    @classmethod
    def sharpest(cls, frequency: float, shortest: float, longest: float) -> Ramp:
        """Return the sharp ramp for a band that starts at some frequency, with a tail between two bounds."""
        return cls(min(max(_BETA / (2 * math.tau * frequency), shortest), longest), True)

    @property
    def width(self) -> float:
        """The σ of its slope, in s."""
        return self.tail * _SIGMA if self.sharp else self.tail / MASK_TAIL

    def transform(self, frequencies: Float[np.ndarray, "frequency"]) -> Float[np.ndarray, "frequency"]:
        """Return the Fourier transform of its slope, which is one at 0 Hz."""
        if not self.sharp:
            return np.exp(-2 * (math.pi * self.width * frequencies) ** 2)
        cycles = 2 * self.tail * np.r_[0.0, frequencies]
        kaiser = np.sinc(np.sqrt(cycles**2 - (_BETA / math.pi) ** 2 + 0j)).real - np.sinc(cycles)
        return kaiser[1:] / kaiser[0]

    def step(self, times: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Return the mask at times from the middle. It is exactly 0 or 1 beyond the ends."""
        mask, inside = np.array(times > 0, float), abs(times) < self.tail
        if self.sharp:
            mask[inside] = np.clip(_RISE(times[inside] / self.tail), 0, 1)
        else:
            cut = smooth_step(np.array(-MASK_TAIL))
            mask[inside] = (smooth_step(times[inside] / self.width) - cut) / (1 - 2 * cut)
        return mask
