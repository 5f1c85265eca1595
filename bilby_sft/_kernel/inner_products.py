"""⟨d|h⟩ and ⟨h|h⟩ along a template's track, bin by bin. They are valid where `holds` is true.

With h_a the harmonics in one detector, and D_a its SFTs read along the track of each,

    ⟨d|h⟩ = Re Σ_bins Σ_a h_a conj(D_a),        ⟨h|h⟩ = Σ_bins Σ_ab h_a conj(h_b) w_ab.

w_aa is the bin's share of ∫ 4 df / S, and w_ab is the SFT of 4 / S at the lag between the two tracks.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._marginalise.protocol import Integrands
from .._tables.tables import Tables
from .._xla.arithmetic import stored
from .._xla.pairs import Pair, cycles_of, phasor
from .bridges import Hidden, hidden
from .gap_edges import correction, lost_by_curve


class Weights(NamedTuple):
    """One detector's w_ab, at each time-shift node."""

    own: Any  # w_aa, as (harmonic, node, bin) or, for stationary noise, as (bin)
    pairs: dict[tuple[int, int], Pair]  # w_ab for a < b

    def power(self, signal: Pair) -> Float[Array, "node bin"]:
        """Return what each bin adds to ⟨h|h⟩."""
        total = (signal.power()[:, None] * self.own).sum(0)
        for (a, b), weight in self.pairs.items():
            total += 2 * (signal[a] * signal[b].conj() * weight).real
        return total


class Reading(NamedTuple):
    """What the tables hold along the tracks of one template, in one detector."""

    signal: Pair  # (harmonic, bin), in the tables' units
    strain: Pair  # conj(D), likewise
    weights: Weights
    power: Float[Array, "node bin"]  # each bin's share of ⟨h|h⟩, with the gap edges' corrections
    hidden: Hidden | None = None  # what short gaps take from that


def holds(tables: Tables, times: Float[Array, "harmonic frequency"]) -> Bool[Array, ""]:
    """Return whether the windows allow for a track's slope, and the SFTs along it were made."""
    times = times[:, : len(tables.frequencies)]
    placed = tables.strain.holds(times)
    if tables.avoided is not None:
        placed &= ((times < tables.avoided[:, :1]) | (times > tables.avoided[:, 1:])).all(0)
    return jnp.all(placed[:, 1:] & placed[:, :-1] & (jnp.abs(jnp.diff(times)) <= tables.largest_step))


def integrands(readings: Sequence[Reading]) -> Integrands:
    """Return each detector's products, summed over the harmonics."""
    data = [(reading.signal * reading.strain).sum(0) for reading in readings]
    power = jnp.stack([reading.power for reading in readings], axis=1)
    return Integrands(jax.tree.map(lambda *parts: jnp.stack(parts), *data), power, _hidden(readings))


def totals(readings: Sequence[Reading]) -> Integrands:
    """Return `integrands` summed into one bin. One loop makes all the sums, so it reads each SFT once."""
    terms, structure = jax.tree.flatten([integrands([reading._replace(hidden=None)]) for reading in readings])
    sums = jax.lax.reduce(
        [term.ravel() for term in terms], [0.0] * len(terms), lambda a, b: list(map(jnp.add, a, b)), (0,)
    )
    sums = [total.reshape((1,) * term.ndim) for total, term in zip(sums, terms, strict=True)]
    joined = jax.tree.map(
        lambda *parts: jnp.concatenate(parts, axis=-2), *jax.tree.unflatten(structure, sums)
    )
    return joined._replace(hidden=_hidden(readings))


def _hidden(readings: Sequence[Reading]) -> Float[Array, "curve shift detector"] | None:
    totals = [reading.hidden.totals for reading in readings if reading.hidden is not None]
    return jnp.stack(totals, axis=-1) if totals else None


def read(tables: Tables, signals: Sequence[Pair], times: Float[Array, "harmonic frequency"]) -> list[Reading]:
    """Read the tables at the times of a track, for each detector's harmonics."""
    # The sum does not depend on where the windows sit, so their motion needs no gradient.
    times, bins = jax.lax.stop_gradient(times), len(tables.frequencies)
    placed = times[:, :bins]
    columns = tables.strain.read(placed)
    pairs = itertools.combinations(range(len(times)), 2)
    lags = {(a, b): tables.lags.read(placed[a] - placed[b]) for a, b in pairs if tables.lags is not None}
    readings = []
    for n, whole in enumerate(signals):
        signal = stored(whole[:, :bins] * tables.scale)
        weights = Weights(tables.weights[n], {pair: _conjugate(lag, n) for pair, lag in lags.items()})
        if tables.varying is None:
            readings.append(Reading(signal, _conjugate(columns, n), weights, weights.power(signal)))
            continue
        arrivals = _arrivals(tables, signal, placed)[:, None] + tables.shift_nodes[:, None]
        varying = _in_time(weights, tables.varying.read(arrivals)[n], tables.gap_edges is not None)
        power, edges = varying.power(signal), tables.gap_edges
        lost = None if tables.bridges is None else hidden(tables.bridges, n, signal, placed)
        if edges is not None and edges.curves is not None and lost is None:
            shape = len(edges.curves[n].gains), len(edges.curves[n].from_nodes)
            lost = Hidden(jnp.zeros(shape), jnp.zeros(bins))
        if edges is not None and any(n in edge.detectors for edge in edges.corrections):
            soft = _in_time(weights, edges.softened.read(arrivals)[n], True).power(signal)
            at_edges = edges, n, whole[:, bins:], times[:, bins:]
            power = with_sum(stored(power), soft.sum(1) + correction(*at_edges))
            if edges.curves is not None and lost is not None:
                later = _in_time(weights, edges.softened.read(arrivals + edges.curves[n].step)[n], True)
                by_curve = lost_by_curve(*at_edges, (power, soft, later.power(signal)))
                lost = lost._replace(totals=lost.totals + by_curve)
        readings.append(Reading(signal, _conjugate(columns, n), varying, power, lost))
    return readings


def with_sum(terms: Any, total: Any) -> Any:
    """Return the rows of terms with other sums. Each term takes a share of the change by its size."""
    sizes = abs(terms) + 1e-100
    sizes = jax.lax.stop_gradient(sizes) if isinstance(sizes, jax.Array) else sizes
    return terms + sizes * ((total - terms.sum(-1)) / sizes.sum(-1))[..., None]


def _conjugate(columns: Sequence[Array], detector: int) -> Pair:
    return Pair(columns[2 * detector], -columns[2 * detector + 1])


def _in_time(stationary: Weights, own: Float[Array, "harmonic node bin"], signed: bool) -> Weights:
    """Return the weights where w_aa changes with time, as w_ab √(g_a g_b) with g = w_aa / its typical value.

    Two harmonics overlap only where they pass a frequency together, so g_a ≈ g_b wherever w_ab matters. Soft
    edges that have passed each other leave g negative, and ``signed`` keeps that sign.
    """
    above, below = _root_of_ratio(own, stationary.own), _root_of_ratio(-own, stationary.own) * signed
    pairs = {
        (a, b): lag * (above[a] * above[b] - below[a] * below[b]) for (a, b), lag in stationary.pairs.items()
    }
    return Weights(own, pairs)


def _root_of_ratio(weights: Array, typical: Float[np.ndarray, "bin"]) -> Array:
    """Return √(weights / typical), kept finite on the bins at a band's edge where both vanish."""
    ratio = weights * typical / (typical**2 + (1e-6 * jnp.abs(typical).max()) ** 2)
    return jnp.sqrt(jnp.maximum(ratio, 1e-30))


def _arrivals(
    tables: Tables, signal: Pair, times: Float[Array, "harmonic bin"]
) -> Float[Array, "harmonic bin"]:
    """Return when a signal passes each bin in its detector: the group delay −(dφ/df) / 2π, near ``times``.

    A track is only close enough to place a window. The edge of a gap needs the true time.
    """
    spacing = jnp.diff(tables.frequencies)
    turn = stored(
        signal[:, 1:] * signal[:, :-1].conj() * phasor(spacing * (times[:, 1:] + times[:, :-1]) / 2)
    )
    # Where two bands meet there is no neighbour, and no weight either.
    offset = jnp.where(tables.largest_step < np.inf, -cycles_of(turn) / spacing, 0.0)
    offset = jnp.pad(stored(offset), ((0, 0), (1, 1)))
    if tables.gap_edges is not None:
        # A phase step gives the mean of t(f) between two bins, which differs from the mean of its ends by
        # t″ Δf² / 12. That matters only near the merger.
        times = times + jnp.pad(jnp.diff(times, 2), ((0, 0), (1, 1))) / 12
    return stored(times + (offset[:, 1:] + offset[:, :-1]) / 2)
