"""LISA's two low-frequency channels, in the long-wavelength limit.

The spacecraft follow equal-arm orbits to first order in their eccentricity (Rubbo, Cornish and
Poujade 2004). From the three Michelson strains, A = (Z − X)/√3 and E = (X − 2Y + Z)/3 have independent
noise, and each responds like one interferometer with arms 60° apart.

``geocent_time`` is the merger's arrival at the constellation's centre. The data measure that time
directly, whereas the arrival at the barycentre moves by up to 500 s with the sky position.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.constants import astronomical_unit, speed_of_light

from .._log import warn_once
from .._xla.arithmetic import stored
from .._xla.pairs import Pair, phasor
from .protocol import Design, Instrument, Pointing, Projection, Site

# Hz. The response's rms error over the sky is 2 % here, and grows in proportion to frequency.
LISA_MAXIMUM_FREQUENCY = 2e-3

ARM_LENGTH = 2.5e9  # m
ORBIT_RADIUS = astronomical_unit / speed_of_light  # light seconds
SIDEREAL_YEAR = 365.256363 * 86400  # s
OBLIQUITY = math.radians(23.4392794)  # of the J2000 ecliptic
J2000 = 630763148.816  # GPS time
EARTH_LONGITUDE_AT_J2000 = math.radians(100.46457)
LAG_BEHIND_EARTH = math.radians(20)

# Twice the angle from the first spacecraft to the axis along which each channel's tensor stretches.
_CHANNEL_ANGLES = {"A": math.radians(60), "E": math.radians(-30)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LISAResponse:
    """One LISA channel's response. Make it with `lisa_response`."""

    longitude: Float[np.ndarray, ""]  # of the constellation's centre at the epoch, in turns
    tensor: Float[np.ndarray, "2"]  # the components pp = −qq and pq, on axes p and q in the arms' plane

    @property
    def largest_delay(self) -> float:
        """Zero, because ``geocent_time`` is the arrival at the constellation."""
        return 0.0

    def project(self, pointing: Pointing, times: Array, frequencies: Array) -> Projection:
        """Return the response at ``times`` (s after the merger, at the detector), for all ``frequencies``."""
        towards, polarisation = _ecliptic_axes(pointing)
        at_merger = phasor(self.longitude + pointing.time / SIDEREAL_YEAR)
        # Half the angle travelled gives the chord from the merger without cancellation.
        half = phasor(times / (2 * SIDEREAL_YEAR))
        midway = at_merger * half
        delay = 2 * ORBIT_RADIUS * half.imag * (towards[0] * midway.imag - towards[1] * midway.real)

        # The arms' plane is the ecliptic, tipped by 60° about the direction of travel.
        centre = midway * half
        x, y, z = polarisation
        outward = x * centre.real + y * centre.imag
        forward = y * centre.real + x * -centre.imag
        tipped = outward * 0.5 + z * (math.sqrt(3) / 2)
        p = tipped * centre.real + forward * -centre.imag
        q = tipped * centre.imag + forward * centre.real
        patterns = p * p * self.tensor[0] + q * q * -self.tensor[0] + p * q * (2 * self.tensor[1])
        return Projection(patterns.real, patterns.imag, delay)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _BySourceTime:
    """The same response against the waveform's own time u, at which a track is given.

    The detector reads F(t) h(t − d(t)). With t = u + d, its transform is ∫ (1 + ḋ) F(t) h(u) e^(−2πi f t) du.
    ḋ reaches 1e-4 here, against 2e-6 on the Earth, where u serves for t.
    """

    at_detector: LISAResponse
    largest_delay = 0.0

    def project(self, pointing: Pointing, times: Array, frequencies: Array) -> Projection:
        def delay_at(times: Array) -> Array:
            return self.at_detector.project(pointing, times, frequencies).delay

        delay, rate = stored(jax.jvp(delay_at, (times,), (jnp.ones_like(times),)))
        seen = self.at_detector.project(pointing, times + delay, frequencies)
        return Projection(seen.plus * (1 + rate), seen.cross * (1 + rate), seen.delay)


def lisa_response(
    channel: str, epoch: float, *, longitude: float | None = None, orientation: float = 0.0
) -> LISAResponse:
    """Build the response of one LISA channel.

    Parameters
    ----------
    channel: str
        "A" or "E".
    epoch: float
        A GPS time near the merger. ``Pointing.time`` counts from it.
    longitude: float, optional
        The ecliptic longitude of the constellation's centre at ``epoch``, in rad. By default it trails
        the Earth's mean longitude by 20°.
    orientation: float
        The ecliptic longitude at which the first spacecraft is nearest the Sun, in rad.
    """
    if channel not in _CHANNEL_ANGLES:
        raise ValueError(f"LISA has no channel {channel!r} in the long-wavelength limit. Use 'A' or 'E'.")
    if longitude is None:
        longitude = EARTH_LONGITUDE_AT_J2000 - LAG_BEHIND_EARTH + math.tau * (epoch - J2000) / SIDEREAL_YEAR
    if not np.isfinite([epoch, longitude, orientation]).all():
        raise ValueError(
            f"LISA's epoch, longitude and orientation must be finite, but are {epoch}, {longitude} "
            f"and {orientation}."
        )
    angle = 2 * orientation + _CHANNEL_ANGLES[channel]
    tensor = math.sqrt(3) / 4 * np.array([math.cos(angle), math.sin(angle)])
    return LISAResponse(np.asarray(longitude / math.tau % 1), tensor)


def lisa_psd(frequencies: ArrayLike) -> Float[np.ndarray, "..."]:
    """Return the one-sided strain PSD of channel A or E, in 1/Hz. It is infinite at zero frequency.

    The single-link noise levels are those of Robson, Cornish and Liu (2019, arXiv:1803.01944). The
    Galaxy's foreground is not included.
    """
    given = np.asarray(frequencies, dtype=float)
    if not (given >= 0).all():
        raise ValueError(f"LISA's PSD needs frequencies of 0 Hz or more, but was given {given.min()}.")
    f = np.where(given > 0, given, 1.0)
    metrology = 1.5e-11**2 * (1 + (2e-3 / f) ** 4)  # m²/Hz
    test_mass = 3e-15**2 * (1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4) / (math.tau * f) ** 4  # m²/Hz
    cosine = np.cos(math.tau * f * ARM_LENGTH / speed_of_light)
    psd = ((2 + cosine) * metrology + 4 * (1 + cosine + cosine**2) * test_mass) / (3 * ARM_LENGTH**2)
    return np.where(given > 0, psd, np.inf)


def _response_of(site: Site, epoch: float) -> _BySourceTime:
    if site.maximum_frequency > LISA_MAXIMUM_FREQUENCY:
        warn_once(
            f"{site.name}'s band reaches {site.maximum_frequency:g} Hz, but its long-wavelength "
            f"response holds only to {LISA_MAXIMUM_FREQUENCY:g} Hz. Lower maximum_frequency, unless "
            "the data was simulated with this response."
        )
    return _BySourceTime(lisa_response(site.name.removeprefix("LISA_"), epoch))


def _noise_curve() -> tuple[np.ndarray, np.ndarray]:
    frequencies = np.geomspace(1e-6, 1.0, 8000)  # between these a straight line is off by 1e-5 at the most
    return frequencies, lisa_psd(frequencies)


_DESIGN = Design(_noise_curve, (1e-4, LISA_MAXIMUM_FREQUENCY), ARM_LENGTH / 1e3)
INSTRUMENTS = {
    f"LISA_{channel}": Instrument(_response_of, on_earth=False, has_arm_response=False, design=_DESIGN)
    for channel in _CHANNEL_ANGLES
}


def _ecliptic_axes(pointing: Pointing) -> tuple[list[Array], list[Pair]]:
    """Return the direction to the source, and bilby's wave axes as m + in, in ecliptic components."""
    ra, dec = phasor(pointing.ra / math.tau), phasor(pointing.dec / math.tau)
    turn = phasor(-pointing.psi / math.tau)
    x, y, z = dec.real * ra.real, dec.real * ra.imag, dec.imag
    # West, plus i times north.
    wave_x = Pair(ra.imag, -dec.imag * ra.real) * turn
    wave_y = Pair(-ra.real, -dec.imag * ra.imag) * turn
    wave_z = Pair(jnp.zeros_like(dec.real), dec.real) * turn
    cosine, sine = math.cos(OBLIQUITY), math.sin(OBLIQUITY)
    return (
        [x, y * cosine + z * sine, z * cosine - y * sine],
        [wave_x, wave_y * cosine + wave_z * sine, wave_z * cosine + wave_y * -sine],
    )
