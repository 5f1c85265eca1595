"""Frequency-domain models that are written in JAX, and so run inside the compiled call.

Set-up treats one like any other frequency-domain model: it measures its distance from a post-Newtonian
track, and each call checks its template against the windows.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._errors import OffTrack, UnphysicalError
from .._log import logger
from .._xla.arithmetic import gather, stack, stored
from .._xla.pairs import Pair
from .._xla.runtime import Compiled, aligned_zeros
from . import post_newtonian
from .frequency_domain import FrequencyDomainWaveform
from .harmonics import Harmonics
from .leakage import LeakageCheck, Windows
from .on_bins import Evaluate, Polarisations
from .protocol import Source

# Frequencies per call outside the likelihood's own. One size means one compilation.
_CHUNK = 2048
_DOMINANT = np.array([[2.0, 2.0]])


@jax.tree_util.register_static
@dataclass(frozen=True)
class TracedModel:
    """A JAX function from rising frequencies and named numbers to ``plus`` and ``cross``."""

    function: Callable[..., Mapping[str, Array]]
    jax_names: tuple[str, ...]
    settings: tuple[tuple[str, Any], ...]  # further keywords, the same at every call
    band: tuple[float, float]
    catch_waveform_errors: bool = False
    check: Callable[[Source], None] | None = None  # raises for a source that the model cannot make

    def waveform(self, precessing: bool) -> TracedWaveform:
        return TracedWaveform(self.prepare, self.on_grid, ((2, 2),), self.band, precessing, model=self)

    def strain(self, frequencies: Array, values: Float[Array, "name"]) -> Complex[Array, "2 frequency"]:
        source = dict(zip(self.jax_names, values, strict=True))
        strain = self.function(frequencies, **source, **dict(self.settings))
        if strain.keys() != {"plus", "cross"}:
            raise ValueError(f"A JAX model must return 'plus' and 'cross' alone, not {sorted(strain)}.")
        return jnp.stack([strain["plus"], strain["cross"]])

    def prepare(self, frequencies: Float[np.ndarray, "bin"]) -> Evaluate:
        return functools.partial(self._evaluate, frequencies)

    def on_grid(self, source: Source, frequencies: np.ndarray) -> dict[str, np.ndarray] | None:
        """Return what a bilby source model returns."""
        inside = (frequencies >= self.band[0]) & (frequencies <= self.band[1]) & (frequencies > 0)
        harmonics = self._evaluate(frequencies[inside], source)
        if harmonics is None:
            return None
        plus, cross = np.zeros((2, len(frequencies)), complex)
        plus[inside], cross[inside] = harmonics[0]
        return {"plus": plus, "cross": cross}

    def _evaluate(self, frequencies: np.ndarray, source: Source) -> Polarisations | None:
        values, strain = aligned_zeros((self.size + _CHUNK,)), np.empty((2, len(frequencies)), complex)
        if not self.pack(source, values[: self.size]):
            return None
        for start in range(0, len(frequencies), _CHUNK):
            chunk = frequencies[start : start + _CHUNK]
            values[self.size :] = np.r_[chunk, chunk[-1] * (1 + 1e-6 * np.arange(1, _CHUNK - len(chunk) + 1))]
            strain[:, start : start + _CHUNK] = np.asarray(_compiled(self)(values))[:, : len(chunk)]
        return [tuple(strain)]

    # It is its own `WaveformInput`.

    @property
    def size(self) -> int:
        return len(self.jax_names)

    def pack(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        try:
            if self.check is not None:
                self.check(source)
        except UnphysicalError as error:
            if not self.catch_waveform_errors:
                raise
            logger.warning(f"{error} Likelihood will be set to -inf.")
            return False
        values[:] = [source[name] for name in self.jax_names]
        return True

    def refine(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        return False

    def fail(self, source: Source) -> None:
        raise OffTrack(f"The waveform at {dict(source)} is not finite, or partly outside the SFTs' windows.")


def _on_chunk(model: TracedModel, values: Array) -> Array:
    return model.strain(values[model.size :], values[: model.size])


@functools.lru_cache(maxsize=16)
def _compiled(model: TracedModel) -> Compiled:
    return Compiled(_on_chunk, model, model.size + _CHUNK)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Binned:
    rising: Float[np.ndarray, "frequency"]
    places: Int[np.ndarray, "target"]  # among them, of the template's frequencies and then of the probes
    roots: Float[np.ndarray, "1 bin"]
    model: TracedModel
    check: LeakageCheck

    def harmonics(self, values: Float[Array, "value"]) -> Harmonics:
        rows = stored(Pair.of(self.model.strain(jnp.asarray(self.rising), values)))
        strain = stored(rows.map(lambda part: gather(part, jnp.asarray(self.places), axis=1)[:, None]))
        source = dict(zip(self.model.jax_names, jax.lax.stop_gradient(values), strict=True))
        track = post_newtonian.track(_binary_of(source), self.roots, _DOMINANT)
        track, count = track._replace(time=stored(track.time)), self.roots.shape[1]
        held = self.check.passes(strain[..., :count], strain[..., count:], track.time)
        return Harmonics(strain[0, :, :count], strain[1, :, :count], track, held)


def _binary_of(source: Mapping[str, Array]) -> Array:
    """Return what a track's time needs of `post_newtonian.binary_of`. The bodies' order does not matter."""
    spins = [source.get(f"a_{n}", 0.0) * jnp.cos(jnp.nan_to_num(source.get(f"tilt_{n}", 0.0))) for n in "12"]
    return stack([source["mass_1"], source["mass_2"], *spins, *[0.0] * (post_newtonian.BINARY_SIZE - 4)])


@dataclass(frozen=True)
class TracedWaveform(FrequencyDomainWaveform):
    model: TracedModel = field(kw_only=True)

    @property
    def jax_names(self) -> tuple[str, ...]:
        return self.model.jax_names

    def on(  # type: ignore[override]
        self, frequencies: Float[np.ndarray, "bin"], sources: Sequence[Source], windows: Windows
    ) -> tuple[TracedModel, _Binned]:
        check = LeakageCheck.of(windows, sidebands=self.precessing)
        rising, places = np.unique(np.r_[frequencies, check.probes.frequencies], return_inverse=True)
        roots = post_newtonian.orbital_roots(frequencies, self.multipoles)
        return self.model, _Binned(rising, places.astype(np.int32), roots, self.model, check)
