"""The tails of a time-domain model that cross zero frequency, where its transform drops them.

A real signal Re z(t) has the transform Z(f) / 2 + conj(Z(−f)) / 2. The second part comes from the merger, and
from the kinks where a model's regions join. It turns as exp(−i m phase), against the rest, so the phase of a
template that holds it cannot be marginalised. A model that keeps it does so as far as its samples reach.
"""

from __future__ import annotations

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.special import ndtr

from .._xla.pairs import phasor
from .._xla.runtime import Compiled
from .protocol import Source
from .sampled import NEGATIVE_REACH
from .time_domain import Model, TimeDomainWaveform

_SAMPLES = 2**16
_SPAN = 3.0  # they start this many times as early as the inspiral ends, and have faded in by then


def dropped_tails(
    waveform: TimeDomainWaveform, source: Source, frequencies: Float[np.ndarray, "frequency"]
) -> Complex[np.ndarray, "2 frequency"]:
    """Return what a plain FFT of h₊ and h× adds to the model's source function, to a few per cent."""
    values = np.array([source[name] for name in waveform.model.names], float)
    times, series, highest = map(np.asarray, _compiled_series(waveform.model)(values))
    series = series * ndtr(5 * _SPAN * (1 - times / times[0]) - 5)
    interval = (times[-1] - times[0]) / (_SAMPLES - 1)
    grid = np.fft.rfftfreq(_SAMPLES, interval)
    spectra = (
        np.fft.fft(series.conj())[:, : len(grid)] * (interval / 2) * np.exp(-1j * math.tau * grid * times[0])
    )
    inside = (frequencies >= waveform.band[0]) & (frequencies <= waveform.band[1])
    if waveform.model.tails is not None:
        inside &= frequencies > NEGATIVE_REACH * highest
    return np.array([np.interp(frequencies, grid, row, right=0) * inside for row in spectra])


def _series(model: Model, values: Array) -> tuple[Float[Array, "time"], Complex[Array, "2 time"], Array]:
    chirp = model.chirp(values)
    times = jnp.linspace(_SPAN * jnp.asarray(chirp.inspiral_end), chirp.end, _SAMPLES)
    amplitude, phase = chirp.harmonics(times)
    factors = [jnp.atleast_1d(jnp.asarray(factor)) for factor in (chirp.plus, chirp.cross)]
    rows = amplitude * phasor(phase / math.tau).complex()
    series = jnp.stack([(factor[:, None] * rows).sum(0) for factor in factors])
    return times, series, jnp.asarray(chirp.highest_frequency)


@functools.lru_cache(maxsize=16)
def _compiled_series(model: Model) -> Compiled:
    return Compiled(_series, model, len(model.names))
