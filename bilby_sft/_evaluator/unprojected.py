"""A waveform's products with the data before any response, for a sampler that moves the source itself.

They are valid for shifts in time within the request's timing margin.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.interpolate import CubicSpline

from .._errors import OffTrack
from .._kernel.call import VALID, WAVEFORM_FAILED, Extrinsic, Kernel, Resolved, resolve
from .._kernel.inner_products import integrands, with_sum
from .._planning.planner import make_plan
from .._planning.request import Request
from .._xla.pairs import phasor
from .._xla.runtime import Compiled, scratch
from .build import build
from .template import Template


class ByHarmonic(NamedTuple):
    """A signal Σ_a s_a has ⟨d|h⟩ = Re Σ s_a · strain_a and ⟨h|h⟩ = Σ s_a conj(s_b) w_ab, summed over bins."""

    polarisations: Complex[np.ndarray, "harmonic 2 bin"]  # the circular ones, (h₊ ± i h×) / 2
    times: Float[np.ndarray, "harmonic bin"]  # of the track, in s after the merger
    strain: Complex[np.ndarray, "detector harmonic bin"]
    weights: Complex[np.ndarray, "detector pair bin"]  # w_ab, in the order of `pairs_of`
    totals: Float[np.ndarray, "detector node"]  # as in `Unprojected`

    def own_weights(self) -> Float[np.ndarray, "detector harmonic bin"]:
        """Return the w_aa, which come first among the pairs."""
        return self.weights[:, : len(self.polarisations)].real


def pairs_of(harmonics: int) -> list[tuple[int, int]]:
    return [(a, a) for a in range(harmonics)] + list(itertools.combinations(range(harmonics), 2))


class Unprojected(NamedTuple):
    """h₊ at the geocentre, and what each bin adds to its ⟨d|h⟩ and ⟨h|h⟩."""

    strain: Complex[np.ndarray, "bin"]  # in any unit
    times: Float[np.ndarray, "bin"]  # of the track, in s after the merger
    data: Complex[np.ndarray, "detector bin"]
    power: Float[np.ndarray, "detector bin"]  # its mean over the time shifts
    totals: Float[np.ndarray, "detector node"]  # its sum at each of `Unprojector.shifts`
    whole: ByHarmonic | None = None  # the signal, if the rest is only its loudest part


class Unprojector:
    """It keeps the SFTs and not the data, so it is small enough to send to a worker.

    Its methods return None for a waveform error that is caught, or a template that the SFTs do not hold.
    Each compiles at its first call, so make that before any fork.
    """

    def __init__(self, request: Request) -> None:
        plan = make_plan(request)
        self._input, kernel = build(request, plan)
        self.frequencies, self.antennas = plan.frequencies, kernel.antennas
        self.several = plan.longest_lag is not None  # whether the model has more than one harmonic
        self.precessing = request.waveform.precessing
        self.cut = bool(plan.bridges or plan.gap_edges)  # whether `by_harmonic` is then only near ⟨h|h⟩
        # Near a gap's edge, ⟨h|h⟩ depends on the time. It is then given at these shifts, in s.
        self.shifts = self._nodes = kernel.tables.shift_nodes
        self._bridged: list[np.ndarray] = []  # what interpolates ⟨h|h⟩ and what short gaps hide of it
        if kernel.tables.bridges is not None:
            self.shifts = max(self._nodes, plan.bridge_shifts, key=len)
            self._bridged = [
                _interpolation(nodes, self.shifts) for nodes in (self._nodes, plan.bridge_shifts)
            ]
        self._steady = kernel.tables.varying is None
        self._size = len(Extrinsic._fields) + self._input.size
        self._plain, self._by_harmonic = (Compiled(one, kernel, self._size) for one in (_plain, _by_harmonic))

    def __call__(self, template: Template) -> Unprojected | None:
        """Return the products of a model with one harmonic."""
        if (found := self._run(self._plain, template)) is None:
            return None
        totals, power, rows = found
        waves = _complex(rows[1:])
        return Unprojected(waves[0], rows[0] - template.extrinsic.time, waves[1:], power, totals)

    def by_harmonic(self, template: Template) -> ByHarmonic | None:
        """What gaps take from ⟨h|h⟩ is known for h₊ alone, so all parts of a bin lose the same share."""
        if (found := self._run(self._by_harmonic, template)) is None:
            return None
        (totals, power, rows), detectors = found, len(self.antennas)
        count = next(n for n in itertools.count(1) if len(rows) <= _rows_for(n, detectors))
        uncorrected, times, waves = np.split(rows, [detectors, detectors + count])
        polarisations, strain, weights = np.split(_complex(waves), [2 * count, (2 + detectors) * count])
        weights = weights.reshape(detectors, -1, rows.shape[1])
        if not self._steady:
            floor = 1e-6 * np.abs(uncorrected).max() + 1e-100
            weights *= (1 + (power - uncorrected) * uncorrected / (uncorrected**2 + floor**2))[:, None]
        return ByHarmonic(
            polarisations.reshape(count, 2, -1),
            times - template.extrinsic.time,
            strain.reshape(detectors, count, -1),
            weights,
            totals,
        )

    def _run(self, call: Compiled, template: Template) -> tuple[np.ndarray, ...] | None:
        """Return ⟨h₊|h₊⟩ at each shift, its share on each bin, and the call's other rows."""
        values, head = scratch(self._size), len(Extrinsic._fields)
        values[:head], count = template.extrinsic, len(self.antennas)
        try:
            if not self._input.pack(template.source, values[head:]):
                return None
            flat = np.asarray(call(values))
            if flat[0] == WAVEFORM_FAILED and self._input.refine(template.source, values[head:]):
                flat = np.asarray(call(values))
        except OffTrack:
            return None
        if flat[0] != VALID:
            return None
        split = 1 + count * (sum(map(len, self._bridged)) or len(self._nodes))
        totals, rows = flat[1:split].reshape(count, -1), flat[split:].reshape(-1, len(self.frequencies))
        power = rows[:count]
        if self._bridged:
            totals = totals @ np.vstack([self._bridged[0], -self._bridged[1]])
            power = with_sum(power, totals.mean(1))
        return totals, power, rows[count:]


def _interpolation(nodes: np.ndarray, shifts: np.ndarray) -> Float[np.ndarray, "node shift"]:
    return CubicSpline(nodes, np.eye(len(nodes)))(shifts).T if len(nodes) > 1 else np.ones((1, len(shifts)))


def _complex(rows: np.ndarray) -> np.ndarray:
    """Join real parts to the imaginary parts that follow them."""
    waves = np.empty((len(rows) // 2, rows.shape[1]), complex)
    waves.real, waves.imag = rows[: len(waves)], rows[len(waves) :]
    return waves


def _plain(kernel: Kernel, values: Array) -> Float[Array, "value"]:
    resolved = resolve(kernel, values, False)
    data, strain = integrands(resolved.readings).data, resolved.readings[0].signal
    times = resolved.times[0, : strain.real.shape[-1]]
    return _joined(resolved, [times, strain.real, data.real, strain.imag, data.imag])


def _rows_for(harmonics: int, detectors: int) -> int:
    """Return how many rows `_by_harmonic` hands to `_joined`."""
    return detectors + harmonics + 2 * ((2 + detectors) * harmonics + detectors * len(pairs_of(harmonics)))


def _by_harmonic(kernel: Kernel, values: Array) -> Float[Array, "value"]:
    resolved, frequencies = resolve(kernel, values, False), kernel.tables.frequencies
    count, bins = len(resolved.times), len(frequencies)
    plus, cross = (part[:, :bins] * (kernel.tables.scale / 2) for part in resolved.polarisations[0])
    real = [jnp.stack([plus.real - cross.imag, plus.real + cross.imag], axis=1).reshape(-1, bins)]
    imag = [jnp.stack([plus.imag + cross.real, plus.imag - cross.real], axis=1).reshape(-1, bins)]
    for antenna, reading in zip(kernel.antennas, resolved.readings, strict=True):
        strain = reading.strain * phasor(frequencies * antenna.start)
        real, imag = [*real, strain.real], [*imag, strain.imag]

    def mean(weights: Array, *shape: int) -> Array:
        """Average over the time shifts, if they change it."""
        return jnp.broadcast_to(weights if weights.ndim == 1 else weights.mean(-2), (*shape, bins))

    for reading in resolved.readings:
        pairs = [reading.weights.pairs[pair] for pair in pairs_of(count)[count:]]
        real += [mean(reading.weights.own, count), *(mean(pair.real) for pair in pairs)]
        imag += [jnp.zeros((count, bins)), *(mean(pair.imag) for pair in pairs)]
    readings = resolved.readings
    if kernel.tables.varying is None:  # then nothing reads ⟨h₊|h₊⟩, which would be a good part of the call
        resolved = resolved._replace(
            readings=[one._replace(power=jnp.ones_like(one.power)) for one in readings]
        )
        uncorrected = [jnp.ones(bins)] * len(readings)
    else:
        uncorrected = [reading.weights.power(reading.signal).mean(0) for reading in readings]
    return _joined(resolved, [*uncorrected, resolved.times[:, :bins], *real, *imag])


def _joined(resolved: Resolved, rows: list[Array]) -> Float[Array, "value"]:
    """Return all in one array, since each further one costs a call some microseconds."""
    readings = resolved.readings
    _, power, hidden = integrands(readings)
    totals, mean = power.sum(2), power.mean(0)
    if hidden is not None:
        totals = jnp.vstack([totals, hidden[0]])
        mean -= jnp.stack([reading.hidden.by_bin for reading in readings if reading.hidden is not None])
    verdict = jnp.full(1, resolved.verdict, float)
    return jnp.concatenate([verdict, totals.T.ravel(), jnp.vstack([mean, *rows]).ravel()])
