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
    def __init__(
        self, antennas: Sequence[Antenna], merger: float, frozen_time: float, in_space: bool = False
    ) -> None:
        """The two times are in seconds after the start of the data, as in `Extrinsic`.

        The Earth hardly turns within a time prior. ``in_space`` that prior is long, so each point's response
        is taken at its own time.
        """
        self.moving, self.in_space = any(antenna.moving for antenna in antennas), in_space
        self.group = _GROUP if self.moving else 1
        times = [np.array((merger if one.moving else frozen_time) - one.epoch) for one in antennas]
        constants = _Constants([antenna.response for antenna in antennas], times)
        self._rows = 2 + 2 * self.group + in_space
        self._call = Compiled(_respond, constants, self._rows * _CHUNK)
        self._detectors = len(antennas)
        axes = np.array([[0, 0, 0], [math.pi / 2, 0, 0], [0, math.pi / 2, 0]])
        # In light seconds and equatorial axes: a signal from the direction n is delayed by −position · n.
        self.positions = -self(axes, np.zeros((1, self.group)), np.ones((1, self.group)))[1]
        near = np.linalg.norm(self.positions[:, None] - self.positions, axis=2) < _SAME_SITE
        first = near.argmax(axis=1)
        self.sites = [np.flatnonzero(first == n) for n in np.unique(first)]

    def __call__(
        self, sky: Float[np.ndarray, "point column"], times: np.ndarray, frequencies: np.ndarray
    ) -> tuple[Complex[np.ndarray, "detector 2 node point"], Float[np.ndarray, "detector point"]]:
        """Return R₊ and R₋, and the delays at the merger, whose phase those two leave out.

        R± = F₊ ∓ i F× at ψ = 0. ``sky`` starts with ra and dec, and ends with the merger's shift in time.
        ``times`` are in s after the merger. They and the ``frequencies`` are on (point, node), where one row
        serves all points, and nodes come in whole groups.
        """
        count, group = len(sky), self.group
        values, delays = aligned_zeros((self._rows, _CHUNK)), np.empty((self._detectors, count))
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
            values[:2, :size] = sky[run, :2].T
            values[2 : 2 + 2 * group, :size] = track[:, nodes, run].reshape(-1, size)
            values[2 + 2 * group :, :size] = sky[run, -1]
            rows, own = np.asarray(self._call(values.ravel()))[..., :size], responses[:, :, nodes, run]
            own.real, own.imag = rows[:, :-1].reshape(-1, 2, 2, group, size).swapaxes(0, 1)
            delays[:, run] = rows[:, -1]
        return responses, delays

    def along(
        self, sky: Float[np.ndarray, "point column"], times: np.ndarray, frequencies: np.ndarray
    ) -> Complex[np.ndarray, "detector 2 point node"]:
        """Return R₊ and R₋ at every node of one long track."""
        groups = np.resize(np.arange(len(times)), (-(-len(times) // self.group), self.group))
        nodes = np.tile(groups, (len(sky), 1))
        responses = self(np.repeat(sky, len(groups), axis=0), times[nodes], frequencies[nodes])[0]
        return responses.swapaxes(2, 3).reshape(-1, 2, len(sky), groups.size)[..., : len(times)]


def directions(ra: np.ndarray, dec: np.ndarray) -> Float[np.ndarray, "point 3"]:
    across = np.cos(dec)
    return np.stack([across * np.cos(ra), across * np.sin(ra), np.sin(dec)], axis=-1)


def angles_of(vectors: Float[np.ndarray, "point 3"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude, from 0 to 2π, and the latitude."""
    x, y, z = vectors.T
    return np.arctan2(-y, -x) + math.pi, np.arcsin(np.clip(z, -1, 1))


def _respond(constants: _Constants, values: Array) -> Float[Array, "detector 4*group+1 point"]:
    ra, dec = values[: 2 * _CHUNK].reshape(2, 1, _CHUNK)
    rest = values[2 * _CHUNK :].reshape(-1, _CHUNK)
    shifted = len(rest) % 2  # an odd row holds each point's time
    times, frequencies = rest[: len(rest) - shifted].reshape(2, -1, _CHUNK)
    rows = []
    for response, time in zip(*constants, strict=True):
        pointing = Pointing(ra, dec, 0 * ra, time + rest[-1:] if shifted else jnp.asarray(time))
        delay = stored(response.project(pointing, jnp.zeros((1, 1)), frequencies[:1]).delay)
        seen = stored(response.project(pointing, times, frequencies))
        turn = stored(phasor(frequencies * (delay - seen.delay)))
        right, left = (turn * seen.plus + turn * Pair(0.0, sign) * seen.cross for sign in (-1.0, 1.0))
        rows.append(jnp.concatenate([right.real, left.real, right.imag, left.imag, delay]))
    return jnp.stack(rows)
