"""The two halves of a call of a frequency-domain model: Python asks the model, and JAX reads its values."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._errors import OffTrack
from .._xla.arithmetic import gather, stored
from .._xla.pairs import Pair
from . import post_newtonian
from .harmonics import Harmonics
from .interpolation import Interpolation, Nodes, probe_of
from .leakage import LeakageCheck
from .protocol import Source

Polarisations = Sequence[tuple[Complex[np.ndarray, "bin"], ...]]  # h₊ and h× of each harmonic
Evaluate = Callable[[Source], Polarisations | None]  # None for a waveform error that is caught

# The values start with the binary, a factor, whether the nodes were filled, and a plain model's h× / h₊.
_HEAD = post_newtonian.BINARY_SIZE + 4
_DISTANCE = 100.0  # Mpc, at which a model that only falls with distance is made


class Shape(NamedTuple):
    """Each row of the values holds the nodes and their probe, and then the rising frequencies."""

    harmonics: int
    polarisations: int  # a plain model gives h₊ alone
    nodes: int  # with the probe
    length: int


@dataclass(frozen=True)
class Layout:
    shape: Shape
    rising: Float[np.ndarray, "frequency"]  # bands overlap, and some models insist on strictly rising ones
    places: Int[np.ndarray, "target"]  # in a row
    quick: Float[np.ndarray, "asked"]  # the nodes, their probe and the frequencies above them, all rising
    quick_places: Int[np.ndarray, "asked"]

    @classmethod
    def of(cls, targets: np.ndarray, nodes: Nodes | None, harmonics: int, plain: bool) -> Layout:
        rising, places = np.unique(targets, return_inverse=True)
        extra = np.zeros(0) if nodes is None else np.r_[nodes.frequencies, probe_of(nodes)]
        row = np.r_[extra, rising]
        (asked,) = np.nonzero(
            (np.arange(len(row)) < len(extra)) | (row > (nodes.highest if nodes else math.inf))
        )
        asked = asked[np.argsort(row[asked])]
        quick = row[asked]
        quick[1:][np.diff(quick) == 0] *= 1 + 1e-15  # a node may fall on a bin
        shape = Shape(harmonics, 1 if plain else 2, len(extra), len(row))
        return cls(shape, rising, (places + len(extra)).astype(np.int32), quick, asked)


class _Made(NamedTuple):
    source: Any
    binary: tuple[float, ...]
    harmonics: Polarisations
    quick: bool


class FrequencyDomainInput:
    """It keeps the last waveform, so a call that moves only the sky, time, ψ or calibration makes none."""

    def __init__(
        self, layout: Layout, exact: Evaluate, quick: Evaluate | None, falls_with_distance: bool
    ) -> None:
        self._layout, self._exact, self._quick, self._scaled = layout, exact, quick, falls_with_distance
        self._last: _Made | None = None
        self.size = _HEAD + 2 * layout.shape.harmonics * layout.shape.polarisations * layout.shape.length

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}

    def pack(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        (source, factor), made = self._standardised(source), self._last
        try:
            known = made is not None and made.source == source
        except ValueError:  # it holds an array
            known = False
        if not known and self._quick is not None:
            try:
                return self._write(self._make(source, self._quick), factor, values)
            except OffTrack:
                pass
        return self._write(made if known else self._make(source, self._exact), factor, values)

    def refine(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        if not values[post_newtonian.BINARY_SIZE + 1]:
            return False
        source, factor = self._standardised(source)
        return self._write(self._make(source, self._exact), factor, values)

    def fail(self, source: Source) -> None:
        if not np.isfinite(self._exact(source) or np.nan).all():
            raise OffTrack(f"The waveform at {dict(source)} is not finite on the SFTs' bins.")
        raise OffTrack(
            f"Part of the waveform at {dict(source)} lies outside the SFTs' windows. It precesses faster, or "
            "is shifted in time further, than the sources that set-up drew from the priors, or it has a jump."
        )

    def _standardised(self, source: Source) -> tuple[Source, float]:
        """Return a copy of the source, at a fixed distance if that only divides it, and the factor."""
        if self._scaled and 0 < (distance := source["luminosity_distance"]) < math.inf:
            return {**source, "luminosity_distance": _DISTANCE}, _DISTANCE / distance
        return dict(source), 1.0

    def _make(self, source: Source, evaluate: Evaluate) -> _Made | None:
        harmonics = evaluate(source)
        if harmonics is None:
            return None
        made = self._last = _Made(
            source, post_newtonian.binary_of(source), harmonics, evaluate is self._quick
        )
        return made

    def _write(self, made: _Made | None, factor: float, values: Float[np.ndarray, "value"]) -> bool:
        if made is None:
            return False
        layout, shape, ratio = self._layout, self._layout.shape, 0j
        if shape.polarisations == 1 and (first := complex(made.harmonics[0][0][0])):
            ratio = complex(made.harmonics[0][1][0]) / first
        values[:_HEAD] = (*made.binary, factor, made.quick, ratio.real, ratio.imag)
        places = layout.quick_places if made.quick else slice(shape.nodes, None)
        count = len(layout.quick if made.quick else layout.rising)
        rows = values[_HEAD:].view(complex).reshape(shape.harmonics, shape.polarisations, -1)
        for n, harmonic in enumerate(made.harmonics):
            for polarisation in range(shape.polarisations):
                rows[n, polarisation][places] = harmonic[polarisation][:count]
        return True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Binned:
    """Its targets are the template's frequencies, and then the check's probes."""

    shape: Shape = field(metadata={"static": True})
    places: Int[np.ndarray, "target"]
    roots: Float[np.ndarray, "harmonic target"]
    multipoles: Float[np.ndarray, "harmonic 2"]
    check: LeakageCheck
    interpolation: Interpolation | None

    def harmonics(self, values: Float[Array, "value"]) -> Harmonics:
        binary, (factor, quick, *ratio) = jnp.split(values[:_HEAD], [post_newtonian.BINARY_SIZE])
        rows = values[_HEAD:].reshape(self.shape.harmonics, self.shape.polarisations, -1, 2)
        picked, accurate = gather(rows, jnp.asarray(self.places), axis=2), jnp.array(True)
        strain = Pair(picked[..., 0], picked[..., 1])
        if self.interpolation is not None:
            nodes = Pair(rows[..., 0], rows[..., 1])[..., : self.shape.nodes]
            carried, accurate = self.interpolation(binary, self.roots, nodes[..., :-1], nodes[0, 0, -1])
            served, accurate = (quick > 0) & self.interpolation.served, accurate | (quick == 0)
            strain = jax.tree.map(lambda new, given: jnp.where(served, new, given), carried, strain)
        strain = stored(strain.map(lambda part: factor * part.swapaxes(0, 1)))

        count = len(self.places) - len(self.check.probes.frequencies)
        track = post_newtonian.track(binary, self.roots[:, :count], self.multipoles)
        track, on_bins = track._replace(time=stored(track.time)), strain[..., :count]
        held = self.check.passes(on_bins, strain[..., count:], track.time)
        cross = on_bins[1] if self.shape.polarisations > 1 else on_bins[0] * Pair(*ratio)
        return Harmonics(on_bins[0], cross, track, held & accurate)
