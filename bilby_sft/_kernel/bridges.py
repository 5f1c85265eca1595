"""What bridged gaps hide of ⟨h|h⟩: Σ |⟨u_k|h⟩|². `_data.bridges` gives the method."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tables.bridges import Bridges, BridgeTable, CurveBasis
from .._xla.arithmetic import contract, stored
from .._xla.pairs import Pair

# For each block, the real parts of its combinations and then their imaginary parts.
Rows = list[Float[Array, "... bin column"]]


class Hidden(NamedTuple):
    """One detector's. The first curve is no calibration error, and the middle shift is none."""

    totals: Float[Array, "curve shift"]
    by_bin: Float[Array, "bin"]  # its change with each bin's power, for that curve and that shift


def hidden(bridges: Bridges, detector: int, signal: Pair, times: Float[Array, "harmonic bin"]) -> Hidden:
    """Return it from a detector's harmonics, in the tables' units, and their track."""
    curves = bridges.curves[detector] if bridges.curves else None
    count = 1 if curves is None else len(curves.amounts.real)
    totals = jnp.zeros((count, 1 if bridges.turns is None else len(bridges.turns.real)))
    by_bin = jnp.zeros(times.shape[1])
    for table in bridges.tables:
        if table.detector == detector:
            rows = [block.table.read_rows(times[:, block.bins]) for block in table.blocks]
            # A call with no shifts and no curves needs no terms, so XLA drops them.
            shapes, terms = _shapes(table, rows, signal), _terms(table, rows, signal)
            if bridges.turns is not None:
                totals += _shifted(table, terms, bridges.turns, curves)
            else:
                totals += shapes.power().sum() if curves is None else _by_curve(table, terms, curves)[:, None]
            by_bin += _by_bin(table, terms, shapes, len(by_bin))
    return Hidden(totals if bridges.from_nodes is None else contract(totals, bridges.from_nodes.T), by_bin)


def _terms(table: BridgeTable, rows: Rows, signal: Pair) -> Rows:
    """Return the rows times the signal, summed over the harmonics. Every shift and curve shares them."""
    terms = []
    for block, part in zip(table.blocks, rows, strict=True):
        summed = (signal[:, block.bins, None] * _pair(part)).sum(0)
        terms.append(jnp.concatenate([summed.real, summed.imag], axis=-1))
    return stored(terms)


def _shapes(table: BridgeTable, rows: Rows, factor: Pair) -> Pair:
    """Return the ⟨u_k|h⟩ from the tables' rows and the signal, or from terms and a factor on each bin."""
    sums = []
    for block, part in zip(table.blocks, rows, strict=True):
        own, matrix = factor[..., block.bins], part.reshape(-1, part.shape[-1])
        real, imag = _pair(own.real.ravel() @ matrix), _pair(own.imag.ravel() @ matrix)
        sums.append(Pair(real.real - imag.imag, real.imag + imag.real))
    return _product(table.mixing, jax.tree.map(lambda *parts: jnp.concatenate(parts), *sums))


def _shifted(table: BridgeTable, terms: Rows, turns: Pair, curves: CurveBasis | None) -> Array:
    def at(turn: Pair) -> Array:
        if curves is None:
            return _shapes(table, terms, turn).power().sum()[None]
        return _by_curve(table, terms, CurveBasis(curves.functions * turn, curves.amounts))

    return jax.lax.map(at, turns).T


def _by_curve(table: BridgeTable, terms: Rows, curves: CurveBasis) -> Float[Array, "curve"]:
    shapes = jax.lax.map(lambda function: _shapes(table, terms, function), curves.functions)
    gram = jax.lax.map(lambda row: _product(shapes, row.conj()), shapes)
    mixed = jax.lax.map(lambda row: _product(curves.amounts, row), gram)
    return (mixed * curves.amounts.conj().map(jnp.transpose)).real.sum(0)


def _by_bin(table: BridgeTable, terms: Rows, shapes: Pair, bins: int) -> Float[Array, "bin"]:
    back, total, first = _product(shapes.conj(), table.mixing), jnp.zeros(bins), 0
    for block, part in zip(table.blocks, map(_pair, terms), strict=True):
        own = slice(first, first + part.real.shape[1])
        total += jnp.pad(_product(part, back[own]).real, (block.first, bins - block.bins.stop))
        first = own.stop
    return total


def _pair(columns: Array) -> Pair:
    return Pair(*jnp.split(columns, 2, axis=-1))


def _product(a: Pair, b: Pair) -> Pair:
    """Return ``a @ b``, where one of them is a vector."""
    parts: Any = [[x @ y for y in (b.real, b.imag)] for x in (a.real, a.imag)]
    return Pair(parts[0][0] - parts[1][1], parts[0][1] + parts[1][0])
