"""What a response that changes within a merger adds to a template. It matters in space.

A track gives one time t₀ for each frequency, but a merger lingers there for many cycles, and its track is
only an estimate. With G the pattern times the delay's phase factor, Taylor's series about t₀ gives

    s̃ = G h̃ + Ġ FT[(t − t₀) h] + ½ G̈ FT[(t − t₀)² h]

(Marsat & Baker, arXiv:1806.10734). The first transform is (i/2π) d/df of h̃ with the track's phase taken out,
which the bins resolve because the windows hold the signal. The second counts only in the inspiral, where it
is (i/2π) (dt/df) h̃.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._detectors.protocol import Pointing, Response
from .._waveforms.harmonics import Harmonics
from .._xla.arithmetic import stored
from .._xla.pairs import Pair, phasor

_STEP = 3000.0  # s, of the differences in time. LISA turns by 6e-4 rad in it.
_CENTRAL = np.array([45, -9, 1]) / 60  # the weights of a first derivative, for neighbours 1, 2 and 3 away


class Turning(NamedTuple):
    per_step: Float[np.ndarray, "frequency"]  # 1/Δf, or zero where the neighbours are not evenly spaced

    @classmethod
    def on(cls, frequencies: Float[np.ndarray, "frequency"]) -> Turning:
        """Those frequencies without neighbours lie beyond a band's edge, and carry no weight."""
        steps = np.pad(np.diff(frequencies), len(_CENTRAL), constant_values=np.nan)
        around = np.lib.stride_tricks.sliding_window_view(steps, 2 * len(_CENTRAL))
        even = np.ptp(around, axis=1) < 1e-6 * around[:, 0]
        return cls(1 / np.where(even, around[:, 0], np.inf))

    def project(
        self, response: Response, pointing: Pointing, waveform: Harmonics, frequencies: Array
    ) -> tuple[Pair, Pair, Array]:
        """Return what h₊ and h× give in the detector, without the phase of the delay, and that delay."""
        times = waveform.track.time
        seen = stored(
            response.project(pointing, times + _STEP * np.arange(-1, 2)[:, None, None], frequencies)
        )
        moved = stored(phasor(frequencies * (seen.delay[1] - seen.delay)))
        earlier, later = jnp.roll(times, 1, -1), jnp.roll(times, -1, -1)
        onwards = stored(phasor((jnp.roll(frequencies, -1) - frequencies) * (times + later) / 2))
        # That step in phase is the trapezium rule's, for a track that is later by t″ Δf² / 12.
        late = (earlier + later - 2 * times) * (self.per_step > 0) / 12
        spread = Pair(0.0, (later - earlier) * self.per_step / (2 * math.tau))

        def projected(strain: Pair, pattern: Pair | Array) -> Pair:
            around = moved * pattern
            before, now, after = around[0], around[1], around[2]
            rate = (after + before * -1) * (1 / (2 * _STEP))
            bend = (after + before + now * -2) * (1 / (2 * _STEP**2))
            moment = _slope(strain, onwards) * Pair(0.0, self.per_step / math.tau)
            return strain * (now + rate * late + bend * spread) + rate * moment

        return projected(waveform.plus, seen.plus), projected(waveform.cross, seen.cross), seen.delay[1]


def _slope(strain: Pair, onwards: Pair) -> Pair:
    """Return the change in one step, where ``onwards`` takes the track's phase out of the next value."""
    above, below, total = strain, strain, Pair(0.0, 0.0)
    for weight in _CENTRAL:
        above = stored(above.map(lambda part: jnp.roll(part, -1, -1)) * onwards)
        below = stored((below * onwards.conj()).map(lambda part: jnp.roll(part, 1, -1)))
        total += above * weight + below * -weight
    return total
