"""The Fourier transform of a signal's last cycles, merger and ringdown, from samples.

Two overlapping parts add up to the signal: a long one sampled coarsely, and a short one sampled finely.
Each is transformed onto a grid and interpolated from it (a non-uniform FFT). The sum is right above the
frequency at which the inspiral ends, and nothing folds back into it from higher frequencies.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import i0

from .._xla.arithmetic import apart, gather, horner, stored
from .._xla.fourier import FourierTransform
from .._xla.pairs import Pair, phasor
from .chirp import Chirp
from .stationary import Inspiral

# Distances in units of 1/√ḟ: from the inspiral's end back to the middle of the opening taper, and the
# taper's half width. They keep its ripple near 1e-5, and longer ones need more samples.
_LEAD = 2.4
_OPENING = 1.6
# The share of the fine part over which the two cross-fade.
_FADE = 0.5
# The fine part ends at this share of its sampling rate.
_FINE_TOP = 2 / 3
NEGATIVE_REACH = 1 / _FINE_TOP - 1  # the rest lies below zero, to this share of the highest frequency
# The tapers are integrals of (1 − x²)⁶. One of half width w (s) broadens a line by this over w (Hz).
_STEP_TERMS = np.array([(-1) ** n * math.comb(6, n) / (2 * n + 1) for n in range(7)])
_STEP_TERMS /= 2 * _STEP_TERMS.sum()
_STEP_BANDWIDTH = 2.2
# The Kaiser–Bessel kernel's width on the twice oversampled grid. Six gives 1e-5.
TAPS = 6
_LONG = 512  # from this many samples on, a radix of 32 is faster than one of 16


class Merger(NamedTuple):
    """Both parts on their grids."""

    grid: Pair  # (part, harmonic, point)
    interval: Float[Array, "part"]  # between samples, s
    centre: Float[Array, "part"]  # s
    top: Float[Array, "part harmonic"]  # Hz; the part's band ends here, and is 1 / interval wide
    load: Float[Array, ""]  # the share of the coarse part's band that the signal fills; above 1 it aliases

    def at(self, frequencies: Float[Array, "bin"], negative: bool = False) -> Pair:
        """Return the transform, with one row per harmonic. The frequencies are all ``negative``, or none."""
        parts, harmonics, size = self.grid.real.shape
        position = frequencies * (self.interval[:, None] * size)
        below = jnp.floor(position)
        between = 2 * (position - below) - 1
        # All harmonics share a place, so each tap reads one row. The grid is periodic, and repeats its start.
        rows = jnp.concatenate([self.grid.real, self.grid.imag], axis=1).swapaxes(1, 2)
        rows = stored(jnp.concatenate([rows, rows[:, :TAPS]], axis=1).reshape(-1, 2 * harmonics))
        first = below + (1 - TAPS // 2)
        first = jnp.clip(stored(first - size * jnp.floor(first / size)).astype(jnp.int32), 0, size)
        first += np.arange(parts, dtype=np.int32)[:, None] * (size + TAPS)
        taps = [
            gather(rows, first + tap) * stored(horner(terms, between))[..., None]
            for tap, terms in enumerate(kernel_polynomials())
        ]
        total = Pair(*jnp.split(apart(functools.reduce(jnp.add, taps)).swapaxes(1, 2), 2, axis=1))
        shift = stored(phasor(-frequencies * self.centre[:, None]))
        top = self.top[..., None]
        inside = frequencies > top - 1 / self.interval[:, None, None] if negative else frequencies < top
        total *= shift[:, None] * inside
        return total[0] + total[1]


class _Parts(NamedTuple):
    """Where the parts lie, in seconds. The coarse one runs from `start` to `fade_end`."""

    start: Array
    opened: Array
    fade_start: Array
    fade_end: Array
    coarse: Array  # between samples
    fine: Array

    @classmethod
    def of(cls, chirp: Chirp, inspiral: Inspiral, samples: int | np.ndarray) -> "_Parts":
        # With τ to go and ḟ ∝ τ^(−11/8), a chirp has ∫ √ḟ dt = 3.2 τ √ḟ ∝ τ^(5/16) units of 1/√ḟ left.
        left = 3.2 * -inspiral.end_time * jnp.sqrt(inspiral.end_rate.min())
        opened, start = inspiral.end_time * (1 + np.array([_LEAD - _OPENING, _LEAD + _OPENING]) / left) ** 3.2
        fine = jnp.minimum(_FINE_TOP / chirp.highest_frequency, (chirp.end - opened) / samples)
        fade_start = jnp.asarray(chirp.end) - samples * fine
        fade_end = fade_start + _FADE * samples * fine
        return cls(start, opened, fade_start, fade_end, (fade_end - start) / samples, fine)

    def bands(self, inspiral: Inspiral, steps: Float[Array, "harmonic 2 ..."]) -> tuple[Array, Array]:
        """Return both parts' tops and each harmonic's load, from phase steps at the fade's middle and end."""
        middle, late = steps.swapaxes(0, 1) / (math.tau * self.fine)
        widening = 2 * _STEP_BANDWIDTH / (self.fade_end - self.fade_start)
        ends = inspiral.end_frequency[: len(steps)].reshape(-1, *[1] * (middle.ndim - 1))
        bottom = jnp.minimum(middle - widening, ends / 3)
        top = jnp.maximum(middle + widening, late)
        # The coarse part ends halfway between its own content and that content's first image.
        tops = (top + bottom + 1 / self.coarse) / 2, jnp.broadcast_to(_FINE_TOP / self.fine, top.shape)
        return jnp.stack(tops), (top - bottom) * self.coarse


def fit_merger(chirp: Chirp, inspiral: Inspiral, samples: int, harmonics: int | None = None) -> Merger:
    """Transform what follows the inspiral of the first ``harmonics``, with ``samples`` in each part.

    ``samples`` is a multiple of 32.
    """
    at = _Parts.of(chirp, inspiral, samples)
    first, interval = jnp.stack([at.start, at.fade_start]), jnp.stack([at.coarse, at.fine])
    times = first[:, None] + interval[:, None] * np.arange(samples)
    size, phase = (rows[:harmonics] for rows in chirp.harmonics(times.ravel()))
    amplitude, phase = jax.tree.map(
        lambda values: values.reshape(-1, 2, samples),
        stored((Pair.of(size) if jnp.iscomplexobj(size) else size, phase)),
    )

    fade = _step(times, at.fade_start, at.fade_end)
    taper = jnp.where(np.array([[True], [False]]), _step(times, at.start, at.opened) * (1 - fade), fade)
    weight = stored(amplitude * taper * (interval[:, None] / kernel_transform(samples)))
    signal = phasor(phase / math.tau) * weight
    transform = FourierTransform.of(
        2 * samples, 16 if samples < _LONG else 32, inputs=samples, origin=samples / 2
    )
    grid = transform(signal.map(lambda values: values.swapaxes(0, 1)))
    stride = int(_FADE * samples / 2)
    top, load = at.bands(inspiral, jnp.diff(phase[:, 1])[:, stride : 2 * stride + 1 : stride])
    return Merger(grid, interval, first + interval * (samples / 2), top, load.max())


def loads(chirp: Chirp, inspiral: Inspiral, samples: np.ndarray) -> Float[Array, "harmonic samples"]:
    """Return the `Merger.load` that each harmonic and number of samples would have."""
    at = _Parts.of(chirp, inspiral, samples)
    times = jnp.stack([(at.fade_start + at.fade_end) / 2, at.fade_end])
    _, phase = chirp.harmonics(jnp.stack([times, times + at.fine]).ravel())
    phase = phase.reshape(-1, 2, *times.shape)
    return at.bands(inspiral, phase[:, 1] - phase[:, 0])[1]


def _step(times: Array, start: Array, end: Array) -> Array:
    x = jnp.clip((2 * times - start - end) / (end - start), -1.0, 1.0)
    return 0.5 + x * horner(_STEP_TERMS, x * x)


def _kernel(offset: np.ndarray) -> np.ndarray:
    return i0(2.3 * TAPS * np.sqrt(np.maximum(1 - (2 * offset / TAPS) ** 2, 0))) / i0(2.3 * TAPS)


@functools.cache
def kernel_polynomials() -> Float[np.ndarray, "tap term"]:
    """Each tap's weight as a polynomial in the position between two grid points, from −1 to 1."""
    x = np.cos(np.linspace(0, np.pi, 64))
    offsets = np.arange(TAPS) + 1 - TAPS // 2 - (x[:, None] + 1) / 2
    return np.polynomial.polynomial.polyfit(x, _kernel(offsets), 7).T


@functools.cache
def kernel_transform(samples: int) -> Float[np.ndarray, "sample"]:
    x, weights = np.polynomial.legendre.leggauss(64)
    offsets = x * TAPS / 2
    cycles = np.outer(np.arange(samples) - samples / 2, offsets) / (2 * samples)
    return np.cos(2 * np.pi * cycles) @ (weights * _kernel(offsets)) * TAPS / 2
