"""The detectors' responses to many directions at once, at a few points of a track."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._detectors.protocol import Pointing, Response
from .._kernel.call import Antenna
from .._xla.arithmetic import stored
from .._xla.pairs import Pair, phasor
from .._xla.runtime import Compiled, aligned_zeros

_CHUNK = 1024  # directions in one compiled call
_GROUP = 3  # points of the track in one call, if a detector moves
_SAME_SITE = 3e-4  # detectors less than this many light seconds apart see a signal at one time


class _Constants(NamedTuple):
    responses: list[Response]
    times: list[np.ndarray]  # at which each is taken, in s after its epoch


class Network:
    def __init__(self, antennas: Sequence[Antenna], merger: float, frozen_time: float) -> None:
        """The two times are in seconds after the start of the data, as in `Extrinsic`."""
        self.moving = any(antenna.moving for antenna in antennas)
        self.group = _GROUP if self.moving else 1
        times = [np.array((merger if one.moving else frozen_time) - one.epoch) for one in antennas]
        constants = _Constants([antenna.response for antenna in antennas], times)
        self._call = Compiled(_respond, constants, (2 + 2 * self.group) * _CHUNK)
        self._detectors = len(antennas)
        axes = np.array([[0, 0], [math.pi / 2, 0], [0, math.pi / 2]])
        # In light seconds and equatorial axes: a signal from the direction n is delayed by −position · n.
        self.positions = -self(axes, np.zeros((1, self.group)), np.ones((1, self.group)))[1]
        near = np.linalg.norm(self.positions[:, None] - self.positions, axis=2) < _SAME_SITE
        first = near.argmax(axis=1)
        self.sites = [np.flatnonzero(first == n) for n in np.unique(first)]

    def __call__(
        self, sky: Float[np.ndarray, "point 2"], times: np.ndarray, frequencies: np.ndarray
    ) -> tuple[Complex[np.ndarray, "detector 2 node point"], Float[np.ndarray, "detector point"]]:
        """Return R₊ and R₋, and the delays at the merger, whose phase those two leave out.

        R± = F₊ ∓ i F× at ψ = 0. ``sky`` is ra and dec. ``times`` are in s after the merger. They and the
        ``frequencies`` are on (point, node), where one row serves all points, and nodes come in whole groups.
        """
        count, group = len(sky), self.group
        values, delays = aligned_zeros((2 + 2 * group, _CHUNK)), np.empty((self._detectors, count))
        track = np.broadcast_to(
            [times.T, frequencies.T], (2, *np.broadcast_shapes(times.T.shape, (1, count)))
        )
        responses = np.empty((self._detectors, 2, track.shape[1], count), complex)
        for start, first in itertools.product(range(0, count, _CHUNK), range(0, track.shape[1], group)):
            run, nodes, size = (
                slice(start, start + _CHUNK),
                slice(first, first + group),
                min(count - start, _CHUNK),
            )
            values[:2, :size], values[2:, :size] = sky[run, :2].T, track[:, nodes, run].reshape(-1, size)
            rows, own = np.asarray(self._call(values.ravel()))[..., :size], responses[:, :, nodes, run]
            own.real, own.imag = rows[:, :-1].reshape(-1, 2, 2, group, size).swapaxes(0, 1)
            delays[:, run] = rows[:, -1]
        return responses, delays


def directions(ra: np.ndarray, dec: np.ndarray) -> Float[np.ndarray, "point 3"]:
    across = np.cos(dec)
    return np.stack([across * np.cos(ra), across * np.sin(ra), np.sin(dec)], axis=-1)


def angles_of(vectors: Float[np.ndarray, "point 3"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude, from 0 to 2π, and the latitude."""
    x, y, z = vectors.T
    return np.arctan2(-y, -x) + math.pi, np.arcsin(np.clip(z, -1, 1))


def _respond(constants: _Constants, values: Array) -> Float[Array, "detector 4*group+1 point"]:
    ra, dec = values[: 2 * _CHUNK].reshape(2, 1, _CHUNK)
    times, frequencies = values[2 * _CHUNK :].reshape(2, -1, _CHUNK)
    rows = []
    for response, time in zip(*constants, strict=True):
        pointing = Pointing(ra, dec, 0 * ra, jnp.asarray(time))
        delay = stored(response.project(pointing, jnp.zeros((1, 1)), frequencies[:1]).delay)
        seen = stored(response.project(pointing, times, frequencies))
        turn = stored(phasor(frequencies * (delay - seen.delay)))
        right, left = (turn * seen.plus + turn * Pair(0.0, sign) * seen.cross for sign in (-1.0, 1.0))
        rows.append(jnp.concatenate([right.real, left.real, right.imag, left.imag, delay]))
    return jnp.stack(rows)
