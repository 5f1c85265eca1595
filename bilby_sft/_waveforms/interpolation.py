"""A smooth model on the bins, from its values at far fewer nodes. No reference waveform is needed.

With the post-Newtonian phase and the Newtonian amplitude taken out, a harmonic varies slowly, and a
polynomial through the nearest nodes carries it to a bin. A plain model is carried as an amplitude and a
phase. Any other has sidebands, and is carried as real and imaginary parts.

The nodes' high differences bound the error, at a jump or a kink too, so each call checks itself. Above some
frequency the bins are about as sparse as the nodes, and the merger is rough. There the model is asked for
every bin.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._xla.arithmetic import gather, namespace, stored
from .._xla.pairs import Pair, phasor
from . import post_newtonian

_TAPS = 8
_WARP = -0.2  # nodes are evenly spaced in this power of the frequency, since precession is fastest early on
# The error over the nodes' eighth difference, at a jump or a kink. Elsewhere it is up to nine times smaller.
_ERROR = 0.007
# Set-up tries steps of so many times the finest, and the finest gives this many nodes for each bin.
_STRIDES, _FINEST = (1, 2, 3, 4, 6, 8, 12, 16, 24), 0.5
_MOST_NODES = 1200
_REACH = 2.5  # times the last bin. The nodes past it can meet a join in the model, so they are tried too.
# In frequencies of the model: what interpolation costs for each bin, and what a second try adds to a call.
_COST_PER_BIN, _COST_OF_RETRY = 0.1, 0.4
# A whole cycle that is lost between each pair of nodes looks smooth. A probe this share of a step above one
# node tells. The phase must meet it, and have no eighth difference, to this many cycles.
_PROBE, _LARGEST_MISS = 0.381966, 0.01
_SPARE = _TAPS // 2 - 1  # nodes beyond each end of the bins, so that each polynomial is centred


class Trial(NamedTuple):
    """A source, with its model at the frequencies of `Nodes.finest`."""

    binary: Sequence[float]
    strain: Complex[np.ndarray, "harmonic polarisation node"]


@dataclass(frozen=True)
class Nodes:
    """Frequencies that are evenly spaced in f^`_WARP`, and serve the bins from ``lowest`` Hz on."""

    lowest: float
    step: float
    count: int

    @classmethod
    def finest(cls, bins: Float[np.ndarray, "bin"]) -> Nodes:
        steps = math.ceil(min(_FINEST * len(bins), _MOST_NODES))
        return cls(bins.min(), ((_REACH * bins.max()) ** _WARP - bins.min() ** _WARP) / steps, steps + 1)

    def at(self, places: Any) -> Any:
        """Return the frequencies at some numbers of steps from the first node."""
        return (self.lowest**_WARP + self.step * places) ** (1 / _WARP)

    def places(self, frequencies: np.ndarray) -> np.ndarray:
        return (frequencies**_WARP - self.lowest**_WARP) / self.step

    @property
    def frequencies(self) -> Float[np.ndarray, "node"]:
        return self.at(np.arange(self.count))

    @property
    def highest(self) -> float:
        """The highest frequency that they serve."""
        return self.at(self.count - 1.0 - _SPARE)


def choose_nodes(
    trials: Sequence[Trial], bins: np.ndarray, weights: np.ndarray, multipoles: np.ndarray, tolerance: float
) -> Nodes | None:
    """Return the nodes with which these sources' calls are quickest, or None if the bins themselves are."""
    finest, best = Nodes.finest(bins), (float(len(bins)), None)
    for stride in _STRIDES:
        tried = Nodes(finest.lowest, stride * finest.step, (finest.count - 1) // stride + 1)
        if tried.count < 3 * _TAPS or not trials:
            break
        flattening, passed = _Flattening.of(tried, bins, weights, multipoles, False), np.zeros(tried.count)
        for binary, strain in trials:
            at_nodes = Pair(strain.real, strain.imag)[..., ::stride]
            with np.errstate(all="ignore"):
                _, errors, powers, bends = flattening(np.array(binary), at_nodes)
                passed += (errors.cumsum() < tolerance**2 * powers.cumsum()) & np.logical_and.accumulate(
                    bends
                )
        # The nodes up to each one serve the bins up to it, and a few more follow.
        above = len(bins) - np.sort(bins).searchsorted(tried.frequencies)
        costs = np.arange(tried.count) + 2 * _SPARE + above + _COST_PER_BIN * len(bins)
        costs += (1 - passed / len(trials)) * (1 + _COST_OF_RETRY) * len(bins)
        last = max(int(costs.argmin()), _TAPS)
        if costs[last] < best[0]:
            best = costs[last], Nodes(tried.at(-_SPARE), tried.step, last + 1 + 2 * _SPARE)  # type: ignore[assignment]
    return best[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Flattening:
    """Takes the fast parts out of the values at the nodes, in NumPy or in JAX, and judges what is left."""

    roots: Float[np.ndarray, "harmonic node"]
    orders: Float[np.ndarray, "harmonic 1"]
    sizes: Float[np.ndarray, "node"]  # the inverse of the Newtonian amplitude
    weights: Float[np.ndarray, "node"]  # of the flattened |h|² in ⟨h|h⟩

    @classmethod
    def of(
        cls, nodes: Nodes, bins: np.ndarray, weights: np.ndarray, multipoles: np.ndarray, trimmed: bool
    ) -> _Flattening:
        """If ``trimmed``, the bins that the nodes do not serve count for nothing."""
        nearest = np.rint(nodes.places(bins)).astype(int).clip(0, nodes.count - 1)
        weights = np.abs(weights) * bins ** (-7 / 3) * ((bins <= nodes.highest) | (not trimmed))
        summed = np.bincount(nearest, weights / max(weights.max(), 1e-300), nodes.count)
        frequencies = nodes.frequencies
        roots = post_newtonian.orbital_roots(frequencies, multipoles)
        return cls(roots, multipoles[:, 1:], frequencies ** (7 / 6), summed)

    def __call__(self, binary: Any, strain: Pair) -> tuple[Any, Any, Any, Any]:
        """Return rows to interpolate, each node's squared error and power, and where the phase is smooth."""
        xp, fast = namespace(strain.real), post_newtonian.cycles(binary, self.roots, self.orders)
        strain = strain * self.sizes
        powers = strain.power().sum((0, 1))
        if strain.real.shape[1] > 1:
            turn = phasor(-fast) if xp is jnp else Pair(np.cos(math.tau * fast), -np.sin(math.tau * fast))
            slow = strain * turn[:, None]
            rows = xp.stack([slow.real, slow.imag]).reshape(-1, len(self.sizes))
            rows = stored(rows) if xp is jnp else rows
            errors = (_differences(rows) ** 2).sum(0)
            return rows, _ERROR**2 * errors * self.weights, powers * self.weights, powers >= 0
        cycles = xp.arctan2(strain.imag[0, 0], strain.real[0, 0]) / math.tau - fast[0]
        # Unwrap the first step, and then the second differences.
        jumps = xp.round(xp.diff(xp.concatenate([xp.zeros(1), xp.diff(cycles)])))
        ramps = np.subtract.outer(np.arange(len(cycles)), np.arange(len(jumps))).clip(0).astype(float)
        rows = xp.stack([xp.sqrt(powers), cycles - ramps @ jumps])
        rows = stored(rows) if xp is jnp else rows
        of_size, of_phase = _differences(rows)
        errors = of_size**2 + powers * (math.tau * of_phase) ** 2
        return rows, _ERROR**2 * errors * self.weights, powers * self.weights, abs(of_phase) < _LARGEST_MISS


def _differences(rows: Any) -> Any:
    """Return the eighth difference that is centred nearest to each node."""
    count = rows.shape[1] - _TAPS
    found = sum((-1) ** n * math.comb(_TAPS, n) * rows[:, n : n + count] for n in range(_TAPS + 1))
    return namespace(rows).pad(found, [(0, 0), (_TAPS // 2, _TAPS // 2)], "edge")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interpolation:
    flattening: _Flattening
    first: Int[np.ndarray, "target"]  # of the nodes that each target is made from
    taps: Float[np.ndarray, "target tap"]
    sizes: Float[np.ndarray, "target"]  # the Newtonian amplitude
    served: Bool[np.ndarray, "target"]
    probe_roots: Float[np.ndarray, "harmonic 1"]
    tolerance: float = field(metadata={"static": True})

    @classmethod
    def of(
        cls, nodes: Nodes, targets: np.ndarray, weights: np.ndarray, multipoles: np.ndarray, tolerance: float
    ) -> Interpolation:
        """The first ``targets`` are the bins, and ``weights`` are those of their |h|² in ⟨h|h⟩."""
        places = nodes.places(np.minimum(targets, nodes.highest))
        first = (np.floor(places).astype(np.int32) - _SPARE).clip(0, nodes.count - _TAPS)
        return cls(
            _Flattening.of(nodes, targets[: len(weights)], weights, multipoles, True),
            first,
            _lagrange(places - first).T.copy(),
            targets ** (-7 / 6),
            targets <= nodes.highest,
            post_newtonian.orbital_roots(probe_of(nodes), multipoles),
            tolerance,
        )

    def __call__(
        self, binary: Array, roots: np.ndarray, strain: Pair, probe: Pair
    ) -> tuple[Pair, Bool[Array, ""]]:
        """Return the strain at the targets, which have these ``roots``, and whether it is accurate.

        ``strain`` is on (harmonic, polarisation, node). ``probe`` is the first row's value at `probe_of`.
        """
        rows, errors, powers, smooth = self.flattening(binary, strain)
        accurate = (errors.sum() < self.tolerance**2 * powers.sum()) & smooth.all()
        first, orders = jnp.asarray(self.first), self.flattening.orders
        # Each run of nodes is laid out once, so that a target reads its own as one vector.
        runs = stored(jnp.stack([rows[:, n : n + rows.shape[1] - _TAPS + 1] for n in range(_TAPS)], axis=-1))
        slow = (gather(runs, first, axis=1) * self.taps).sum(-1)
        fast = post_newtonian.cycles(binary, roots, orders)
        if strain.real.shape[1] > 1:
            turn = stored(phasor(stored(fast)) * self.sizes)
            return Pair(*slow.reshape(2, *strain.real.shape[:2], -1)) * turn[:, None], accurate
        miss = (
            _lagrange(np.array(_SPARE + _PROBE)) @ rows[1, :_TAPS]
            - jnp.arctan2(probe.imag, probe.real) / math.tau
        )
        miss += post_newtonian.cycles(binary, self.probe_roots, orders)[0, 0]
        accurate &= abs(miss - jnp.round(miss)) < _LARGEST_MISS
        return (phasor(stored(slow[1] + fast)) * (slow[0] * self.sizes))[None], accurate


def probe_of(nodes: Nodes) -> Float[np.ndarray, "1"]:
    return nodes.at(np.array([_SPARE + _PROBE]))


def _lagrange(places: np.ndarray) -> Float[np.ndarray, "tap ..."]:
    """Return the weights of the values at 0, 1, … in their polynomial's value at ``places``."""
    return np.array([math.prod((places - k) / (n - k) for k in range(_TAPS) if k != n) for n in range(_TAPS)])
