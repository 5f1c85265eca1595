"""⟨d|h⟩ and ⟨h|h⟩ along a template's track, bin by bin."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._waveforms.harmonics import Track
from .._xla.arithmetic import stored
from .._xla.pairs import Pair, cycles_of, phasor
from .table import Table


class Integrands(NamedTuple):
    """What each bin adds to the inner products."""

    data: Pair  # (detector, bin): h·conj(d), so that the real part sums to ⟨d|h⟩
    power: Float[Array, "knot detector bin"]  # sums to ⟨h|h⟩, with the template shifted to each knot


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """Every detector's SFTs on shared bins. Strain is in units of 1/scale, to fit 32 bits."""

    frequencies: Float[np.ndarray, "bin"]  # Hz
    scale: Float[np.ndarray, ""]
    strain: Table  # of overwhitened data: each detector's real and imaginary part
    weights: Float[np.ndarray, "detector bin"]  # of |h|²
    varying: Table | None  # the weights in time, where there are gaps or the noise drifts
    knots: Float[np.ndarray, "knot"]  # shifts in time at which ⟨h|h⟩ is wanted, s
    lags: Table | None  # of 1/S, for the overlap of two harmonics at one frequency
    largest_step: Float[np.ndarray, "bin-1"]  # in time from one bin to the next, s
    largest_spread: Float[np.ndarray, "bin"]  # s

    def holds(self, track: Track) -> Bool[Array, ""]:
        """Return whether the windows are wide enough for a track, and the SFTs along it are here."""
        placed = self.strain.holds(track.time) & (track.spread <= self.largest_spread)
        return jnp.all(placed[:, 1:] & placed[:, :-1] & (jnp.abs(jnp.diff(track.time)) <= self.largest_step))

    def integrands(self, signals: Sequence[Pair], times: Float[Array, "harmonic bin"]) -> Integrands:
        """Multiply each detector's harmonics with its SFTs at the given times."""
        # The sum does not depend on where the windows sit, so their motion needs no gradient.
        placed = jax.lax.stop_gradient(times)
        columns = self.strain.read(placed)
        pairs = list(itertools.combinations(range(len(times)), 2))
        lags = [self.lags.read(placed[a] - placed[b]) for a, b in pairs] if self.lags is not None else []
        data, power = [], []
        for n, signal in enumerate(signals):
            signal = stored(signal * self.scale)
            data.append((signal * Pair(columns[2 * n], -columns[2 * n + 1])).sum(0))
            typical = self.weights[n]
            weights = typical
            if self.varying is not None:
                weights = self.varying.read(self._arrivals(signal, placed)[:, None] + self.knots[:, None])[n]
            total = (signal.power()[:, None] * weights).sum(0)
            # Two harmonics overlap only where they pass a frequency together, so each takes its own level.
            levels = jnp.ones(len(times)) if self.varying is None else _level(weights, typical)
            for (a, b), lag in zip(pairs, lags, strict=True):
                overlap = signal[a] * signal[b].conj() * Pair(lag[2 * n], -lag[2 * n + 1])
                total += 2 * overlap.real * levels[a] * levels[b]
            power.append(total)
        return Integrands(jax.tree.map(lambda *parts: jnp.stack(parts), *data), jnp.stack(power, axis=1))

    def _arrivals(self, signal: Pair, times: Float[Array, "harmonic bin"]) -> Float[Array, "harmonic bin"]:
        """Return when a signal reaches its detector at each bin: its group delay, found near ``times``.

        A track is only close enough for a window. The edge of a gap needs the true time.
        """
        spacing = jnp.diff(self.frequencies)
        turn = stored(
            signal[:, 1:] * signal[:, :-1].conj() * phasor(spacing * (times[:, 1:] + times[:, :-1]) / 2)
        )
        # Where two bands meet there is no neighbour, and no weight either.
        late = jnp.where(self.largest_step < np.inf, -cycles_of(turn) / spacing, 0.0)
        late = jnp.pad(stored(late), ((0, 0), (1, 1)))
        return stored(times + (late[:, 1:] + late[:, :-1]) / 2)


def _level(weights: Array, typical: Float[np.ndarray, "bin"]) -> Array:
    """Return √(weights / typical), kept finite on the bins at a band's edge where both vanish."""
    ratio = weights * typical / (typical**2 + (1e-6 * jnp.abs(typical).max()) ** 2)
    return jnp.sqrt(jnp.maximum(ratio, 1e-30))
