"""Sky positions given about the line between two detectors, as in bilby's ``reference_frame``."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from scipy.spatial.transform import Rotation

from .._xla.pairs import phasor
from .sidereal import SiderealClock, sidereal_clock


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BaselineFrame:
    """The frame whose zenith points from the second detector to the first. Make it with `baseline_frame`."""

    clock: SiderealClock
    rotation: Float[np.ndarray, "3 3"]  # from this frame to Earth-fixed axes

    def ra_dec(self, zenith: ArrayLike, azimuth: ArrayLike, time: ArrayLike) -> tuple[Array, Array]:
        """Return the right ascension and declination at ``time`` seconds after the epoch."""
        polar = phasor(zenith / math.tau)
        across = phasor(azimuth / math.tau) * polar.imag
        x, y, z = (row[0] * across.real + row[1] * across.imag + row[2] * polar.real for row in self.rotation)
        ra = jnp.arctan2(y, x) + math.tau * self.clock.turns(time)
        return ra % math.tau, jnp.arctan2(z, jnp.sqrt(x * x + y * y))


def baseline_frame(
    first_vertex: Float[np.ndarray, "3"], second_vertex: Float[np.ndarray, "3"], epoch: float
) -> BaselineFrame:
    """Build the frame of two detectors from their vertices (m), for times after the GPS time ``epoch``."""
    baseline = np.subtract(first_vertex, second_vertex, dtype=float)
    if not np.linalg.norm(baseline) > 0:
        raise ValueError(
            "The two detectors of reference_frame are at the same place, so they define no zenith. "
            "Name two separate sites, or use reference_frame='sky'."
        )
    x, y, z = baseline / np.linalg.norm(baseline)
    # The last Euler angle sets the azimuth's origin where bilby has it.
    angles = math.atan2(y, x), math.acos(z), math.atan2(-y * z, x)
    return BaselineFrame(sidereal_clock(epoch), Rotation.from_euler("ZYZ", angles).as_matrix())
