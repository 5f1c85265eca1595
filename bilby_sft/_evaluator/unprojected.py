"""A waveform's products with the data before any response, for a sampler that moves the source itself.

They are valid for one harmonic, and for shifts in time within the request's timing margin.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._errors import OffTrack
from .._kernel.call import VALID, WAVEFORM_FAILED, Extrinsic, Kernel, resolve
from .._kernel.inner_products import integrands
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
        self.shifts = kernel.tables.shift_nodes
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
            flat, split = np.asarray(self._call(values)), count * len(self.shifts)
            if flat[split] == WAVEFORM_FAILED and self._input.refine(template.source, values[head:]):
                flat = np.asarray(self._call(values))
        except OffTrack:
            return None
        totals, rows = flat[:split], flat[split:].reshape(-1, len(self.frequencies))
        if rows[0, 0] != VALID:
            return None
        waves = np.empty((count + 1, rows.shape[1]), complex)
        waves.real, waves.imag = rows[2 : count + 3], rows[count + 3 : -count]
        return Unprojected(
            waves[0], rows[1] - template.extrinsic.time, waves[1:], rows[-count:], totals.reshape(count, -1)
        )


def _unprojected(kernel: Kernel, values: Array) -> Float[Array, "value"]:
    """Return all in one array, since each further one costs a call some microseconds."""
    verdict, times, _, readings = resolve(kernel, values, False)
    (data, power), strain = integrands(readings), readings[0].signal
    head = [jnp.full(power.shape[-1], verdict, float), times[0, : power.shape[-1]]]
    rows = jnp.vstack([*head, strain.real, data.real, strain.imag, data.imag, power.mean(0)])
    return jnp.concatenate([power.sum(2).T.ravel(), rows.ravel()])
