"""One likelihood call as a pure function: waveform, response, inner products, marginalisation.

Nothing can raise in compiled code, so each call returns a verdict on whether its value is valid.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._detectors.calibration import Calibration
from .._detectors.protocol import Pointing, Response
from .._marginalise.combined import Marginalisation
from .._marginalise.protocol import Integrands
from .._tables.tables import Tables
from .._waveforms.harmonics import Harmonics
from .._waveforms.protocol import BinnedWaveform
from .._xla.arithmetic import stored
from .._xla.pairs import Pair, phasor
from .inner_products import Reading, holds, integrands, read, totals
from .turning import Turning

# Verdicts on a call.
VALID, WAVEFORM_FAILED, OUTSIDE_SFTS = 0, 1, 2


class Extrinsic(NamedTuple):
    """The head of a call's vector. Calibration parameters follow it, then the waveform's input."""

    ra: Any
    dec: Any
    psi: Any
    time: Any  # of the merger, in s after the start of the data
    frozen_time: Any  # at which a detector that does not move is taken, likewise
    jitter: Any  # of the marginalised times, s
    distance: Any  # Mpc


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Antenna:
    """A `Detector`'s response and calibration, as the constants of a call."""

    response: Response
    calibration: Calibration | None
    epoch: Float[np.ndarray, ""]  # of the response, in s after the start of the first detector's data
    start: Float[np.ndarray, ""]  # of its own data, likewise. bilby lets starts differ by a second.
    turning: Turning | None  # None on the Earth, which turns too little within a merger
    moving: bool = field(metadata={"static": True})

    @property
    def calibration_names(self) -> tuple[str, ...]:
        return () if self.calibration is None else self.calibration.names

    def project(
        self, waveform: Harmonics, at: Extrinsic, calibration: Array, frequencies: Array
    ) -> tuple[Pair, Pair, Pair]:
        """Return F₊h₊, F×h×, and the factor of delay and calibration that multiplies both."""
        time = (at.time if self.moving else at.frozen_time) - self.epoch
        pointing = Pointing(at.ra, at.dec, at.psi, time)
        if self.turning is None:
            seen = stored(self.response.project(pointing, waveform.track.time, frequencies))
            plus, cross, delay = waveform.plus * seen.plus, waveform.cross * seen.cross, seen.delay
        else:
            plus, cross, delay = self.turning.project(self.response, pointing, waveform, frequencies)
        factor = stored(phasor(-frequencies * (at.time - self.start + delay)))
        if self.calibration is not None:
            factor = factor * self.calibration.factor(calibration)
        return plus, cross, factor


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernel:
    """Everything that a call needs but its parameters."""

    waveform: BinnedWaveform
    antennas: tuple[Antenna, ...]
    tables: Tables
    marginalisation: Marginalisation


def unpack(kernel: Kernel, values: Float[Array, "value"]) -> tuple[Extrinsic, list[Array], Harmonics]:
    """Split a call's vector into its head, each detector's calibration parameters, and the waveform."""
    sizes = [len(Extrinsic._fields), *(len(antenna.calibration_names) for antenna in kernel.antennas)]
    head, *calibrations, intrinsic = jnp.split(values, np.cumsum(sizes))
    waveform = kernel.waveform.harmonics(intrinsic)
    plus, cross, track = stored((waveform.plus, waveform.cross, waveform.track))
    return Extrinsic(*head), calibrations, waveform._replace(plus=plus, cross=cross, track=track)


def evaluate(
    kernel: Kernel, values: Float[Array, "value"], by_bin: bool = False
) -> tuple[Float[Array, "2"], Integrands]:
    """Return the log likelihood ratio beside a verdict on it, and the integrands that it came from.

    Their bins are summed, unless a marginalisation needs them or ``by_bin`` is set, which suits gradients.
    """
    at, calibrations, waveform = unpack(kernel, values)
    frequencies, signals = jnp.asarray(kernel.tables.template_frequencies), []
    for antenna, calibration in zip(kernel.antennas, calibrations, strict=True):
        plus, cross, factor = antenna.project(waveform, at, calibration, frequencies)
        signals.append((plus + cross) * factor)
    readings = read(kernel.tables, signals, waveform.track.time + at.time)
    products = integrands(readings) if by_bin or kernel.marginalisation.sums else totals(readings)
    log_likelihood = kernel.marginalisation(products, at.distance, at.jitter)
    return jnp.stack([log_likelihood, _verdict(kernel, waveform, at)]), products


class Resolved(NamedTuple):
    """A call before its harmonics and polarisations are summed."""

    verdict: Array
    times: Float[Array, "harmonic frequency"]  # of the track, in s after the start of the data
    polarisations: list[tuple[Pair, Pair]]  # by detector
    readings: list[Reading]


def resolve(kernel: Kernel, values: Float[Array, "value"], projected: bool) -> Resolved:
    """Return each detector's F₊h₊ and F×h× if ``projected``, and else h₊ and h× at the geocentre."""
    at, calibrations, waveform = unpack(kernel, values)
    frequencies, parts = jnp.asarray(kernel.tables.template_frequencies), []
    for antenna, calibration in zip(kernel.antennas, calibrations, strict=True):
        if projected:
            plus, cross, factor = antenna.project(waveform, at, calibration, frequencies)
        else:
            plus, cross, factor = (
                waveform.plus,
                waveform.cross,
                phasor(-frequencies * (at.time - antenna.start)),
            )
        parts.append((plus * factor, cross * factor))
    # Weights that change with time are read where the signal is. With no response, h₊ stands for it.
    signals = [plus + cross if projected else plus for plus, cross in parts]
    times = waveform.track.time + at.time
    return Resolved(_verdict(kernel, waveform, at), times, parts, read(kernel.tables, signals, times))


def _verdict(kernel: Kernel, waveform: Harmonics, at: Extrinsic) -> Array:
    held = holds(kernel.tables, waveform.track.time + at.time)
    return jnp.where(waveform.valid, jnp.where(held, VALID, OUTSIDE_SFTS), WAVEFORM_FAILED)
