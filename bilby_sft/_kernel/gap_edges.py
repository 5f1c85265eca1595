"""A gap edge's correction to ⟨h|h⟩: ½ ∫ δg |W h|² dt. `_planning.gap_edges` gives the method."""

from __future__ import annotations

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, Float

from .._tables.edge_correction import EdgeCorrection
from .._tables.tables import GapEdges
from .._xla.arithmetic import contract, stored
from .._xla.pairs import Pair


def correction(
    edges: GapEdges, detector: int, signal: Pair, times: Float[Array, "harmonic frequency"]
) -> Float[Array, "node"] | float:
    """Return it at each time-shift node, from a detector's harmonics and their track on the edges' bins."""
    return sum(
        edge.remainder @ edge.to_time.on_grid(white).power().ravel()
        for edge, _, white in _whitened(edges, detector, signal, times)
    )


def lost_by_curve(
    edges: GapEdges,
    detector: int,
    signal: Pair,
    times: Float[Array, "harmonic frequency"],
    powers: tuple[Float[Array, "node bin"], ...],
) -> Float[Array, "curve shift"]:
    """Return by how much Σ |c|² power exceeds ⟨ch|ch⟩, for each marginalised calibration curve c.

    ``powers`` are each bin's: with the corrections, with the soft edges alone, and those a step later.
    """
    assert edges.curves is not None
    (corrected, soft, later), curves = powers, edges.curves[detector]
    gram = 0.0
    for edge, bins, white in _whitened(edges, detector, signal, times):
        samples = jax.lax.map(edge.to_time.on_grid, curves.functions[:, bins] * white)
        rows = jnp.concatenate([samples.real, samples.imag]).reshape(2 * len(samples.real), -1)
        gram += jax.lax.map(lambda weights, rows=rows: contract(rows * weights, rows), edge.remainder)
    amounts = curves.amounts.reshape(-1, curves.amounts.shape[-1])
    exact = jax.lax.map(
        lambda one: (contract(one, amounts).T * amounts).reshape(len(curves.gains), -1).sum(1), gram
    )
    # A curve also delays the signal. The soft edges are so smooth that the first order serves.
    lost = contract(jnp.hstack([corrected - soft, soft - later]), curves.gains) - exact
    return contract(curves.from_nodes, lost.T).T


def _whitened(
    edges: GapEdges, detector: int, signal: Pair, times: Float[Array, "harmonic frequency"]
) -> Iterator[tuple[EdgeCorrection, slice, Pair]]:
    """Yield each of a detector's edges, its bins, and W h on them."""
    first = 0
    for edge in edges.corrections:
        bins, first = slice(first, first + edge.bins), first + edge.bins
        if detector in edge.detectors:
            # The samples are periodic, so what passes long before or after the edge is faded out.
            # XLA's erf is vectorised only in single precision. It is exactly one where the template counts.
            rising, falling = (
                erf(((times[:, bins] - mid) / (width * math.sqrt(2))).astype(jnp.float32)).astype(float)
                for mid, width in edge.taper
            )
            kept, response = stored((rising - falling) / 2), edge.responses[edge.detectors.index(detector)]
            yield edge, bins, stored((signal[:, bins] * kept).sum(0) * response)
