"""Time-domain models in the frequency domain: stationary phase for the inspiral, samples for the rest.

The result is valid where the inspiral is a smooth chirp and the samples do not alias, and each call checks
both. The inspiral's track is exact. After it the track is a guess, which `LeakageCheck` tests.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float

from .._errors import FullGridOnly, OffTrack, UnphysicalError
from .._log import logger
from .._xla.arithmetic import apart, log, stored
from .._xla.pairs import Pair
from .._xla.runtime import Compiled, aligned_zeros
from .chirp import Chirp
from .harmonics import Harmonics, Track
from .leakage import LeakageCheck, Windows
from .protocol import OnGrid, Source
from .sampled import Merger, fit_merger, loads
from .stationary import Inspiral, fit_inspiral

# The numbers of samples that a `Merger` may have. A likelihood takes the fewest that serve its prior.
_SAMPLES = np.array([192, 256, 320, 384, 512, 640, 768, 1024, 2048])
# Frequencies per call when a source model fills a grid. One size means one compilation.
_CHUNK = 8192
# The transform is fitted down to this fraction of the lowest frequency that is asked for.
_BELOW = 0.99

_INVALID = (
    "the reference frequency is above its ringdown, its inspiral is not a smooth chirp that reaches the "
    "lowest frequency, or it has too many cycles after the inspiral to be sampled, as below a mass ratio of "
    "about 0.01."
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Model:
    """A JAX function from named numbers to a `Chirp`."""

    function: Callable[..., Chirp]
    names: tuple[str, ...]
    settings: tuple[tuple[str, Any], ...]  # further keywords, the same at every call
    tails: int | None = None  # the harmonic that carries the tails (see `tails.py`), unless they are dropped

    def chirp(self, values: Float[Array, "name"]) -> Chirp:
        return self.function(**dict(zip(self.names, values, strict=True)), **dict(self.settings))


class _Transform(NamedTuple):
    inspiral: Inspiral
    merger: Merger
    plus: Pair
    cross: Pair
    width: Float[Array, ""]  # s

    @property
    def valid(self) -> Bool[Array, ""]:
        finite = jnp.isfinite(self.plus.power() + self.cross.power()).all()
        return self.inspiral.valid & (self.merger.load <= 1) & finite

    @property
    def size(self) -> Float[Array, "harmonic"]:
        """Each harmonic's factor, for both polarisations together."""
        return jnp.sqrt(self.plus.power() + self.cross.power())

    def at(self, frequencies: Array, log_frequencies: Array, first_late: int) -> tuple[Pair, Track]:
        """Return each harmonic and its track. Bins before ``first_late`` must belong to the inspiral."""
        strain, time = self.inspiral.at(log_frequencies)
        late = frequencies[first_late:]
        sampled = self.merger.at(late).map(apart)
        region = np.s_[: len(sampled.real), first_late:]
        use = late > self.inspiral.end_frequency[region[0], None]
        strain = jax.tree.map(
            lambda early, other: early.at[region].set(jnp.where(use, other, early[region])), strain, sampled
        )
        # The signal is zero above `top`. There the width falls as 1/f, so that it is smooth in the masses.
        width = self.width * jnp.minimum(self.merger.top[1, 0] / frequencies, 1.0)
        return strain, Track(time, jnp.broadcast_to(width, time.shape))

    def polarised(
        self, strain: Pair, frequencies: Array, first_late: int, tails: int | None
    ) -> tuple[Pair, Pair]:
        """Return h₊ and h× by harmonic. The one in row ``tails`` also gets the tails of them all."""
        plus, cross = strain * self.plus[:, None], strain * self.cross[:, None]
        if tails is None:
            return plus, cross
        late = frequencies[first_late:]
        # At lower frequencies the tails lie far from every track, and so overlap no harmonic.
        kept = late > self.inspiral.end_frequency[tails]
        mirrored = stored(self.merger.at(-late, negative=True).map(apart) * kept)

        def with_tails(rows: Pair, factors: Pair) -> Pair:
            total = stored((mirrored * factors[: len(mirrored.real), None]).sum(0).conj())
            # XLA vectorises this product, and not an update of one row.
            chosen = np.arange(len(rows.real))[:, None] == tails
            return rows + stored(total.map(lambda part: jnp.pad(part, (first_late, 0)))) * chosen

        return with_tails(plus, self.plus), with_tails(cross, self.cross)


def _transform(
    chirp: Chirp, lowest_frequency: ArrayLike, samples: int, sampled: int | None = None
) -> _Transform:
    inspiral = fit_inspiral(chirp, _BELOW * lowest_frequency)
    merger = fit_merger(chirp, inspiral, samples, sampled)
    # A real signal is half of each harmonic, plus half of its conjugate.
    plus, cross = (Pair.of(jnp.atleast_1d(jnp.asarray(factor))) * 0.5 for factor in (chirp.plus, chirp.cross))
    # Past the inspiral the track is a guess, and the ringdown lingers.
    width = jnp.maximum(chirp.end / 2, -0.1 * inspiral.end_time)
    return _Transform(inspiral, merger, plus, cross, width)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Binned:
    frequencies: Float[np.ndarray, "bin"]
    log_frequencies: Float[np.ndarray, "bin"]
    lowest: Float[np.ndarray, ""]
    highest_early: Float[np.ndarray, "harmonic"]  # the highest frequency that must be in the inspiral
    first_late: int = field(metadata={"static": True})
    samples: int = field(metadata={"static": True})
    sampled: int = field(metadata={"static": True})  # the harmonics after so many end above the bins
    tails: int | None = field(metadata={"static": True})
    model: Model
    check: LeakageCheck  # its probes end `frequencies`

    def harmonics(self, values: Float[Array, "value"]) -> Harmonics:
        transform = _transform(self.model.chirp(values), self.lowest, self.samples, self.sampled)
        strain, track = transform.at(
            jnp.asarray(self.frequencies), jnp.asarray(self.log_frequencies), self.first_late
        )
        early = (transform.inspiral.end_frequency >= self.highest_early).all()
        strain, track = stored((strain, track))
        bins = len(self.frequencies) - len(self.check.probes.frequencies)
        sized = (strain * transform.size[:, None])[None]  # one polarisation stands for both
        held = self.check.passes(sized[..., :bins], sized[..., bins:], track.time)
        plus, cross = transform.polarised(
            strain[:, :bins], jnp.asarray(self.frequencies[:bins]), self.first_late, self.tails
        )
        valid = transform.valid & early & held
        return Harmonics(plus, cross, Track(*(part[:, :bins] for part in track)), valid)


@dataclass(frozen=True)
class TimeDomainWaveform:
    """A time-domain model, as a `Waveform` and as its own `WaveformInput`."""

    model: Model
    band: tuple[float, float]
    catch_waveform_errors: bool
    check: Callable[[Source], None] | None = None  # raises for a source that the model cannot make
    fallback: OnGrid | None = None  # another code's form of the model, for sources that ours cannot make
    multipoles: tuple[tuple[int, int], ...] = ()  # each harmonic's ℓ and m, if they are known
    tails_on_bins: bool = True  # without them, each harmonic turns exactly as exp(i m phase)
    precessing = False

    @property
    def jax_names(self) -> tuple[str, ...]:
        return self.model.names

    @property
    def size(self) -> int:
        return len(self.model.names)

    def pack(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        try:
            values[:] = self._numbers(source)
        except UnphysicalError as error:
            self._report(error)
            return False
        return True

    def refine(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        return False

    def fail(self, source: Source) -> None:
        # `on_grid` starts at the band's edge, and takes the most samples.
        lowest = self.band[0]
        if (
            self.fallback
            or lowest <= 0
            or self._survey(self._numbers(source), np.array([lowest]), lowest).valid
        ):
            raise OffTrack(
                f"The last cycles of the waveform at {dict(source)} start lower, last longer or lie further "
                "from their track than those of the sources that set-up drew from the priors."
            )
        self._refuse(source)

    def _refuse(self, source: Source) -> None:
        given = {name: float(source[name]) for name in self.model.names}
        self._report(UnphysicalError(f"The waveform at {given} cannot be made: {_INVALID}"))

    def _report(self, error: UnphysicalError) -> None:
        if not self.catch_waveform_errors:
            raise error
        logger.warning(f"{error} Likelihood will be set to -inf.")

    def on_grid(self, source: Source, frequencies: np.ndarray) -> dict[str, np.ndarray] | None:
        """Return what a bilby source model returns."""
        numbers = np.empty(self.size)
        if not self.pack(source, numbers):
            return None
        plus, cross = np.zeros((2, len(frequencies)), complex)
        (inside,) = np.nonzero(
            (frequencies >= self.band[0]) & (frequencies <= self.band[1]) & (frequencies > 0)
        )
        lowest = frequencies[inside].min(initial=math.inf)
        for start in range(0, len(inside), _CHUNK):
            chunk = inside[start : start + _CHUNK]
            survey = self._survey(numbers, frequencies[chunk], lowest)
            if not survey.valid and self.fallback:
                strain = self.fallback(source, frequencies)
                return None if strain is None else dict(strain)
            if not survey.valid:
                self._refuse(source)
                return None
            plus[chunk], cross[chunk] = survey.strain[:, : len(chunk)]
        return {"plus": plus, "cross": cross}

    def tracks(self, sources: Sequence[Source], frequencies: Float[np.ndarray, "frequency"]) -> Track:
        tracks = [
            [part[:, : len(frequencies)].copy() for part in survey.track]
            for survey in self._surveys(sources, frequencies)
        ]
        return Track._make(np.swapaxes(tracks, 0, 1))

    def shift(self, source: Source) -> float:
        return 0.0

    def on(
        self, frequencies: Float[np.ndarray, "bin"], sources: Sequence[Source], windows: Windows
    ) -> tuple[TimeDomainWaveform, _Binned]:
        lowest = frequencies.min(keepdims=True)
        switches, needs = zip(*((s.switch, s.loads) for s in self._surveys(sources, lowest)), strict=True)
        # Both margins let through the sources between those given, and a little beyond.
        switch = 0.9 * np.min(switches, axis=0)
        sampled = 1 + int(np.flatnonzero(switch <= frequencies.max()).max(initial=0))
        samples = min(_SAMPLES[np.max(needs, axis=0)[:sampled].max(0) < 0.95], default=_SAMPLES[-1])
        first_late = int(np.sum(np.maximum.accumulate(frequencies[:-1]) < switch.min()))
        check = LeakageCheck.of(windows, sidebands=False, first_bin=first_late)
        asked = np.r_[frequencies, check.probes.frequencies]
        highest_early = np.where(
            np.arange(len(switch)) < sampled, asked[:first_late].max(initial=0), asked.max()
        )
        return self, _Binned(
            asked,
            np.log(asked),
            lowest[0],
            highest_early,
            first_late,
            int(samples),
            sampled,
            self.model.tails if self.tails_on_bins else None,
            self.model,
            check,
        )

    def _numbers(self, source: Source) -> list[float]:
        if self.check is not None:
            self.check(source)
        return [source[name] for name in self.model.names]

    def _surveys(self, sources: Sequence[Source], frequencies: np.ndarray) -> Iterator[_Survey]:
        found, failure = False, _INVALID
        for source in sources:
            try:
                survey = self._survey(self._numbers(source), frequencies, frequencies.min())
            except UnphysicalError as error:  # a prior's corner may be one that a sampler never draws
                failure = str(error)
                continue
            found |= bool(survey.valid)
            if survey.tracked:  # a source that fails for another reason still bounds its neighbours
                yield survey
        if not found:
            if self.fallback:
                raise FullGridOnly(
                    f"the JAX form of this model fails over the whole prior: {failure.rstrip('.')}"
                )
            raise ValueError(f"The waveform fails at every point of the prior: {failure}")

    def _survey(
        self, numbers: Sequence[float] | np.ndarray, frequencies: np.ndarray, lowest: float
    ) -> _Survey:
        values = aligned_zeros((1 + self.size + _CHUNK,))
        values[:] = lowest
        values[1 : 1 + self.size + len(frequencies)] = np.concatenate([numbers, frequencies])
        return jax.tree.map(np.asarray, _compiled_survey(self.model)(values))


class _Survey(NamedTuple):
    """A transform with the most samples, on any frequencies, and what a leaner one would need."""

    strain: Complex[Array, "2 frequency"]
    track: Track
    valid: Bool[Array, ""]
    tracked: Bool[Array, ""]  # whether the track is right, even if the strain is not
    switch: Float[Array, "harmonic"]  # the lowest frequency past the inspiral, Hz
    loads: Float[Array, "harmonic samples"]


def _run_survey(model: Model, values: Array) -> _Survey:
    lowest, numbers, frequencies = jnp.split(values, [1, 1 + len(model.names)])
    chirp = model.chirp(numbers)
    transform = _transform(chirp, lowest[0], int(_SAMPLES[-1]))
    rows, track = transform.at(frequencies, log(frequencies), 0)
    plus, cross = transform.polarised(rows, frequencies, 0, model.tails)
    strain = jnp.stack([part.complex() for part in stored((plus.sum(0), cross.sum(0)))])
    inspiral = transform.inspiral
    return _Survey(
        strain,
        track,
        transform.valid,
        inspiral.valid,
        inspiral.end_frequency,
        loads(chirp, inspiral, _SAMPLES),
    )


@functools.lru_cache(maxsize=16)
def _compiled_survey(model: Model) -> Compiled:
    return Compiled(_run_survey, model, 1 + len(model.names) + _CHUNK)
