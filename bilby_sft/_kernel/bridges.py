"""What bridged gaps hide of ⟨h|h⟩: Σ |⟨u_k|h⟩|². `_data.bridges` gives the method."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tables.bridges import Bridges, BridgeTable, CurveBasis
from .._xla.arithmetic import contract, stored
from .._xla.pairs import Pair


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
            terms = _terms(table, signal, times)
            alone = bridges.turns is None and curves is None  # then XLA drops the terms from a call
            shapes = _shapes_alone(table, signal, times) if alone else _shapes(table, terms, None)
            if bridges.turns is not None:
                totals += _shifted(table, terms, bridges.turns, curves)
            else:
                totals += shapes.power().sum() if curves is None else _by_curve(table, terms, curves)[:, None]
            by_bin += _by_bin(table, terms, shapes, len(by_bin))
    return Hidden(totals if bridges.from_nodes is None else contract(totals, bridges.from_nodes.T), by_bin)


def _terms(table: BridgeTable, signal: Pair, times: Float[Array, "harmonic bin"]) -> list[Pair]:
    """Return what each bin adds to each combination, block by block."""
    terms = []
    for block in table.blocks:
        columns = Pair(*jnp.split(block.table.read_rows(times[:, block.bins]), 2, axis=-1))
        terms.append((signal[:, block.bins, None] * columns).sum(0))
    return stored(terms)


def _shapes(table: BridgeTable, terms: list[Pair], factor: Pair | None) -> Pair:
    """Return the ⟨u_k|h⟩ of the template times a factor on each bin."""
    sums = [
        part.sum(0) if factor is None else _product(factor[block.bins], part)
        for block, part in zip(table.blocks, terms, strict=True)
    ]
    return _mixed(table, sums)


def _shapes_alone(table: BridgeTable, signal: Pair, times: Float[Array, "harmonic bin"]) -> Pair:
    """Return the template's ⟨u_k|h⟩ by matrix products, which is twice as fast as summing its terms."""
    sums = []
    for block in table.blocks:
        rows, own = block.table.read_rows(times[:, block.bins]), signal[:, block.bins]
        (a, b), (c, d) = (
            jnp.split(part.ravel() @ rows.reshape(-1, rows.shape[-1]), 2) for part in (own.real, own.imag)
        )
        sums.append(Pair(a - d, b + c))
    return _mixed(table, sums)


def _mixed(table: BridgeTable, sums: list[Pair]) -> Pair:
    return _product(table.mixing, jax.tree.map(lambda *parts: jnp.concatenate(parts), *sums))


def _shifted(table: BridgeTable, terms: list[Pair], turns: Pair, curves: CurveBasis | None) -> Array:
    def at(turn: Pair) -> Array:
        if curves is None:
            return _shapes(table, terms, turn).power().sum()[None]
        return _by_curve(table, terms, CurveBasis(curves.functions * turn, curves.amounts))

    return jax.lax.map(at, turns).T


def _by_curve(table: BridgeTable, terms: list[Pair], curves: CurveBasis) -> Float[Array, "curve"]:
    shapes = jax.lax.map(lambda function: _shapes(table, terms, function), curves.functions)
    gram = jax.lax.map(lambda row: _product(shapes, row.conj()), shapes)
    mixed = jax.lax.map(lambda row: _product(curves.amounts, row), gram)
    return (mixed * curves.amounts.conj().map(jnp.transpose)).real.sum(0)


def _by_bin(table: BridgeTable, terms: list[Pair], shapes: Pair, bins: int) -> Float[Array, "bin"]:
    back, total, first = _product(shapes.conj(), table.mixing), jnp.zeros(bins), 0
    for block, part in zip(table.blocks, terms, strict=True):
        own = slice(first, first + part.real.shape[1])
        total += jnp.pad(_product(part, back[own]).real, (block.first, bins - block.bins.stop))
        first = own.stop
    return total


def _product(a: Pair, b: Pair) -> Pair:
    """Return ``a @ b``, where one of them is a vector."""
    parts: Any = [[x @ y for y in (b.real, b.imag)] for x in (a.real, a.imag)]
    return Pair(parts[0][0] - parts[1][1], parts[0][1] + parts[1][0])
