"""The first seconds of strain after a long gap, where the causal filter W would still see that gap.

The time-reversed filter Wᵀ looks only ahead, so it can start at once. For a filter of minimum phase, the
inverse covariance of the samples from a time s to a time e is (Gohberg & Semencul 1972)

    K = Wᵀ [t < e] W − W [t < s] Wᵀ,

if they last as long as the filter. Whatever lies outside cancels. The mask's edges average this over s and e,
so the start of a run is the mirror image of its end, and costs as little.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._sft.band import TAIL, smooth_step
from .ramps import Ramp
from .whitening import Whitening

# A run that is shorter than the filter gets a filter of its own, in steps of this share of that one.
_STEP = 1 / 16
# Its least length, in cycles of the lowest frequency. Shorter ones let seismic noise into the band.
_FEWEST_CYCLES = 32


def shortest_order(whitening: Whitening) -> int:
    """Return the fewest samples that any run's filter may look back."""
    low, high = whitening.minimum_frequency, whitening.maximum_frequency
    seconds, step = _FEWEST_CYCLES / min(low, high - low), _step(whitening)
    return min(step * math.ceil(seconds * whitening.sampling_frequency / step), whitening.order)


def order_for(samples: int, whitening: Whitening) -> int | None:
    """Return how far the filter of a run of so many samples looks back, or None if the run is too short."""
    room = samples - 1 - 2 * whitening.soft.tail * whitening.sampling_frequency
    if room > whitening.order:
        return whitening.order
    order = _step(whitening) * math.floor(room / _step(whitening))
    return order if order >= shortest_order(whitening) else None


def weighted_start(
    samples: Float[np.ndarray, "sample"],
    taps: Float[np.ndarray, "tap"],
    whitening: Whitening,
    until: float,
    ramps: tuple[Ramp, Ramp],
) -> tuple[Float[np.ndarray, "sample"], float]:
    """Return K d and ⟨d|d⟩ for a run's first samples, if the mask goes off ``until`` s after the first.

    It comes on along the first ramp, and goes off along the second.
    """
    rate, order = whitening.sampling_frequency, whitening.order
    # Anything may stand before the run. A smooth continuation keeps the two terms, and their rounding, small.
    before = np.pad(samples, (order, 0), "reflect", reflect_type="odd")[:order]
    before *= smooth_step(np.linspace(-TAIL, TAIL, order))
    size = fft.next_fast_len(3 * order + len(samples), real=True)
    strain, gain = fft.rfft(np.concatenate([np.zeros(order), before, samples]), size), fft.rfft(taps, size)
    times = (np.arange(size) - 2 * order) / rate
    spectrum, power = np.zeros_like(strain), 0.0
    for sign, response, edge, ramp in (1, gain, until, ramps[1]), (-1, gain.conj(), ramps[0].tail, ramps[0]):
        white, mask = fft.irfft(strain * response, size), sign * ramp.step(edge - times)
        spectrum += fft.rfft(mask * white) * response.conj()
        power += float(mask @ white**2) / (2 * rate)
    return fft.irfft(spectrum, size)[2 * order :][: len(samples)], power


def _step(whitening: Whitening) -> int:
    return 2 * math.ceil(_STEP * whitening.order / 2)
