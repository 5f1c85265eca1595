"""A waveform's products with the data before any response, for a sampler that moves the source itself.

They are valid for one harmonic, and for shifts in time within the request's timing margin.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.interpolate import CubicSpline

from .._errors import OffTrack
from .._kernel.call import VALID, WAVEFORM_FAILED, Extrinsic, Kernel, resolve
from .._kernel.inner_products import integrands, with_sum
from .._planning.planner import make_plan
from .._planning.request import Request
from .._xla.runtime import Compiled, scratch
from .build import build
from .template import Template


class Unprojected(NamedTuple):
    """h₊ at the geocentre, and what each bin adds to its ⟨d|h⟩ and ⟨h|h⟩."""

    strain: Complex[np.ndarray, "bin"]  # in any unit
    times: Float[np.ndarray, "bin"]  # of the track, in s after the merger
    data: Complex[np.ndarray, "detector bin"]
    power: Float[np.ndarray, "detector bin"]  # its mean over the time shifts
    totals: Float[np.ndarray, "detector node"]  # its sum at each of `Unprojector.shifts`


class Unprojector:
    """It keeps the SFTs and not the data, so it is small enough to send to a worker."""

    def __init__(self, request: Request) -> None:
        plan = make_plan(request)
        self._input, kernel = build(request, plan)
        self.frequencies, self.antennas = plan.frequencies, kernel.antennas
        # Near a gap's edge, ⟨h|h⟩ depends on the time. It is then given at these shifts, in s.
        self.shifts = self._nodes = kernel.tables.shift_nodes
        self._bridged: list[np.ndarray] = []  # what interpolates ⟨h|h⟩ and what short gaps hide of it
        if kernel.tables.bridges is not None:
            self.shifts = max(self._nodes, plan.bridge_shifts, key=len)
            self._bridged = [
                _interpolation(nodes, self.shifts) for nodes in (self._nodes, plan.bridge_shifts)
            ]
        self._size = len(Extrinsic._fields) + self._input.size
        self._call = Compiled(_unprojected, kernel, self._size)
        self._call.compile()

    def __call__(self, template: Template) -> Unprojected | None:
        """Return None for a waveform error that is caught, or a template that the SFTs do not hold."""
        values, head = scratch(self._size), len(Extrinsic._fields)
        values[:head], count = template.extrinsic, len(self.antennas)
        try:
            if not self._input.pack(template.source, values[head:]):
                return None
            flat, split = (
                np.asarray(self._call(values)),
                count * (sum(map(len, self._bridged)) or len(self._nodes)),
            )
            if flat[split] == WAVEFORM_FAILED and self._input.refine(template.source, values[head:]):
                flat = np.asarray(self._call(values))
        except OffTrack:
            return None
        totals, rows = flat[:split], flat[split:].reshape(-1, len(self.frequencies))
        if rows[0, 0] != VALID:
            return None
        waves = np.empty((count + 1, rows.shape[1]), complex)
        waves.real, waves.imag = rows[2 : count + 3], rows[count + 3 : -count]
        totals, power = totals.reshape(count, -1), rows[-count:]
        if self._bridged:
            totals = totals @ np.vstack([self._bridged[0], -self._bridged[1]])
            power = with_sum(power, totals.mean(1))
        return Unprojected(waves[0], rows[1] - template.extrinsic.time, waves[1:], power, totals)


def _interpolation(nodes: np.ndarray, shifts: np.ndarray) -> Float[np.ndarray, "node shift"]:
    return CubicSpline(nodes, np.eye(len(nodes)))(shifts).T if len(nodes) > 1 else np.ones((1, len(shifts)))


def _unprojected(kernel: Kernel, values: Array) -> Float[Array, "value"]:
    """Return all in one array, since each further one costs a call some microseconds."""
    verdict, times, _, readings = resolve(kernel, values, False)
    (data, power, hidden), strain = integrands(readings), readings[0].signal
    head = [jnp.full(power.shape[-1], verdict, float), times[0, : power.shape[-1]]]
    totals, mean = power.sum(2), power.mean(0)
    if hidden is not None:
        totals = jnp.vstack([totals, hidden[0]])
        mean -= jnp.stack([reading.hidden.by_bin for reading in readings if reading.hidden is not None])
    rows = jnp.vstack([*head, strain.real, data.real, strain.imag, data.imag, mean])
    return jnp.concatenate([totals.T.ravel(), rows.ravel()])
