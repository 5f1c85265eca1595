"""The Fourier transform of an inspiral, by stationary phase with its first correction.

The model is evaluated at a few times, and the transform is held as polynomials in ln f. It is valid where
the signal is a smooth chirp, and `Inspiral.valid` says whether it was.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from .._xla.arithmetic import horner, stored
from .._xla.pairs import Pair, phasor
from .chirp import Chirp

# Times at which the model is evaluated, and terms kept. 24 terms hold 1e7 rad to 1e-4 over a factor of
# 1000 in frequency; every term costs time at every bin.
_NODES = 32
_TERMS = 24
# The nodes start this many times further back than a Newtonian chirp would need.
_SPARE_DURATION = 4.0
# The largest phase, in rad, that the dropped terms may hold, and that the first correction may have.
_LARGEST_REMAINDER = 1e-3
_LARGEST_CORRECTION = 1e-2

_POINTS = np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))  # from 1 down to -1
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, _NODES - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row[: n + 1]), (0, _TERMS - n - 1)) for n, row in enumerate(np.eye(_TERMS))]
).T
_DERIVATIVES = np.array(
    [chebyshev.chebval(_POINTS, chebyshev.chebder(np.eye(_NODES), n)).T for n in range(1, 5)]
)


class Inspiral(NamedTuple):
    """Polynomials in x = (ln f − centre)·scale, one set per harmonic."""

    # Of amplitude (1/Hz), phase (cycles), time (s), and the amplitude's imaginary part if it has one.
    powers: Float[Array, "part harmonic term"]
    centre: Float[Array, "harmonic"]
    scale: Float[Array, "harmonic"]
    end_time: Float[Array, ""]  # s
    end_frequency: Float[Array, "harmonic"]  # Hz
    end_rate: Float[Array, "harmonic"]  # df/dt, Hz/s
    valid: Bool[Array, ""]

    def at(self, log_frequencies: Float[Array, "bin"]) -> tuple[Pair, Float[Array, "harmonic bin"]]:
        """Return the transform and the time t(f). Above `end_frequency`, the time glides on to zero."""
        x = (log_frequencies - self.centre[:, None]) * self.scale[:, None]
        amplitude, cycles, time, *imaginary = (
            horner([terms[:, n, None] for n in range(_TERMS)], jnp.minimum(x, 1.0)) for terms in self.powers
        )
        size, cycles = stored((Pair(amplitude, *imaginary) if imaginary else amplitude, cycles))
        steepness = self.end_frequency / (self.end_rate * -self.end_time * self.scale)
        beyond = jnp.maximum(x - 1, 0.0) * steepness[:, None]
        return stored(phasor(cycles) * size), time / horner([1, 1, 1 / 2, 1 / 6], beyond)


def fit_inspiral(chirp: Chirp, lowest_frequency: ArrayLike) -> Inspiral:
    """Transform ``chirp`` from ``lowest_frequency`` (Hz) up to the end of its inspiral."""
    model = chirp.inspiral or chirp.harmonics
    end_time = jnp.asarray(chirp.inspiral_end, float)
    _, rough = model(end_time * np.array([1.01, 1.0]))
    highest = jnp.max(rough[:, 1] - rough[:, 0]) / (-0.01 * math.tau * end_time)
    # The nodes are Chebyshev points in y = ln(-t), latest first.
    half = (8 / 3 * jnp.log(jnp.maximum(highest / lowest_frequency, 1.0)) + math.log(_SPARE_DURATION)) / 2
    times = end_time * jnp.exp(half * (1 - _POINTS))
    amplitude, phase = model(times)

    parts = [amplitude.real, amplitude.imag] if jnp.iscomplexobj(amplitude) else [amplitude]
    d1, d2, d3, d4 = _time_derivatives(jnp.stack([*parts, phase]) @ _TO_CHEBYSHEV.T, times, half)
    p1, p2, p3, p4 = d1[-1], d2[-1], d3[-1], d4[-1]
    # One order beyond the Gaussian, the amplitude gains i·bend and the phase a correction.
    bend = (d2[:-1] - d1[:-1] * p3 / p2) / (2 * p2)
    correction = (5 / 24 * (p3 / p2) ** 2 - p4 / (8 * p2)) / p2
    if len(parts) == 1:  # the bend then only turns the phase
        correction += bend[0] / jnp.where(amplitude == 0, 1.0, amplitude)
        largest = jnp.abs(correction[:, 0]).max()
    else:  # such an amplitude may pass through zero, so it is compared with the loudest harmonic's
        loudest = (parts[0] ** 2 + parts[1] ** 2)[:, 0].max() + 1e-300
        largest = jnp.maximum(jnp.abs(correction[:, 0]).max(), jnp.sqrt((bend[..., 0] ** 2).max() / loudest))
        parts = [parts[0] - bend[1], parts[1] + bend[0]]
    real, *imaginary = (part * jnp.sqrt(math.tau / p2) for part in parts)
    cycles = (phase - p1 * times + math.pi / 4 + correction) / math.tau
    values = jnp.stack([real, cycles, jnp.broadcast_to(times, phase.shape), *imaginary])

    logs = jnp.log(p1 / math.tau)
    centre, scale = (logs[:, 0] + logs[:, -1]) / 2, 2 / (logs[:, 0] - logs[:, -1])
    terms = _regrid((logs - centre[:, None]) * scale[:, None], values) @ _TO_CHEBYSHEV.T
    valid = (
        (math.tau * jnp.abs(terms[1, :, _TERMS:]).max() < _LARGEST_REMAINDER)
        & (largest < _LARGEST_CORRECTION)
        & (p1[:, -1].max() < math.tau * lowest_frequency)
    )
    powers = terms[..., :_TERMS] @ _TO_POWERS.T
    return Inspiral(powers, centre, scale, end_time, p1[:, 0] / math.tau, p2[:, 0] / math.tau, valid)


def _time_derivatives(series: Float[Array, "... term"], times: Array, half: Array) -> tuple[Array, ...]:
    """Return the first four derivatives in t of Chebyshev series in y, at the nodes."""
    in_x = jnp.einsum("...t,knt->k...n", series, _DERIVATIVES)
    d1, d2, d3, d4 = (in_x[n] * (-1 / half) ** (n + 1) for n in range(4))
    return (
        d1 / times,
        (d2 - d1) / times**2,
        (d3 - 3 * d2 + 2 * d1) / times**3,
        (d4 - 6 * d3 + 11 * d2 - 6 * d1) / times**4,
    )


def _regrid(nodes: Float[Array, "harmonic node"], values: Float[Array, "part harmonic node"]) -> Array:
    """Interpolate from nearly Chebyshev nodes to the true ones, by the barycentric formula."""
    weights = 1 / jnp.prod(2 * (nodes[:, None, :] - nodes[:, :, None]) + np.eye(_NODES), axis=1)
    # The two ends coincide by construction, so only the inner points are interpolated.
    kernel = weights[:, :, None] / (_POINTS[1:-1] - nodes[:, :, None])
    inner = (values[..., None] * kernel).sum(axis=2) / kernel.sum(axis=1)
    return jnp.concatenate([values[..., :1], inner, values[..., -1:]], axis=-1)
