"""How much of a template falls outside the SFTs' windows, judged from the template's own values.

Take the track's phase out of a harmonic: g(f) = h(f) exp(2πi ∫ t(f) df). A part of the signal that arrives τ
after the track is then a term exp(−2πi f τ) in g, and a window of duration L holds it if |τ| is well under
L/2. Three short filters along the bins, which are 1/L apart, look for any other part:

- **At the edges.** A band-pass around τ = L/2 runs over every bin. It finds a sideband of precession that
  crosses a window's edge, and the ringing of any jump or kink in h(f).
- **Beyond them.** On the bins, τ and τ − L look alike. So the model is also evaluated at a few probes between
  bins, and compared with what the bins predict there.
- **In |h|².** Two sidebands beat at the difference of their τ, and ⟨h|h⟩ needs that inside the window too.

The power found is weighted as in ⟨h|h⟩. A feature narrower than a bin's spacing that touches no bin and no
probe, such as a sharp resonance, cannot be seen.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._sft.band import Band
from .._xla.arithmetic import gather, stored
from .._xla.pairs import Pair, phasor

# The filters pass all within `_INSET` edge widths of a window's edge, and fall off as a Gaussian of
# `_SOFTNESS` edge widths. They then find a sideband well before the window loses it.
_INSET = 0.5
_SOFTNESS = 1.1
# The filters may find the share 3·accuracy^(3/2) of ⟨h|h⟩, which is what they see of a template at the limit
# that the windows were made for. At the default that is 10⁻⁷. A lost share p moves lnL by ρ²p through the
# signal and by ρ√(2p) through the noise. If a jump holds it, lnL also varies by about ρ√p / 10 near the peak.
_TOLERANCE_FACTOR, _TOLERANCE_POWER = 3.0, 1.5
# Below this share they would find the joins inside LAL's models.
_LEAST_TOLERANCE = 1e-8
# A beat counts for less, since it reaches ⟨h|h⟩ only through the PSD's fine structure. But bilby's
# grid takes a beat at a multiple of the data's duration for a constant. So in a window that is longer than
# the data, a beat moves ⟨h|h⟩ at first order, and counts for more.
_BEAT_WEIGHT, _ALIASED_BEAT_WEIGHT = 0.01, 1.0
# Each probe costs one more frequency of the model. It stands for many bins, so it is trusted less.
_PROBE_WEIGHT = 0.25
# Each band's probes lie these fractions of a step above a bin. No small multiple of either is whole,
# so no alias of τ hides from both.
_PROBE_OFFSETS = (0.381966, 0.585786)
# Each polarisation is judged by itself, as if it had this share of the other's power as well.
_FAINTEST = 1e-2
_SHORT_FILTER = 8  # bands share a loop if their filters are at most this long, or twice as long, and so on
_PHASE_NODES = np.arange(-2, 4)  # the bins from which the track's phase is interpolated to a probe


@dataclass(frozen=True)
class Windows:
    """The windows that a template must fit."""

    bands: Sequence[Band]
    edges: Sequence[float]  # the width of each band's edges, as its steepest chirp sees them, s
    weights: Float[np.ndarray, "bin"]  # of |h|² in ⟨h|h⟩, in any unit, band by band
    timing_margin: float  # s by which delays and marginalised times move a signal inside its window
    period: float  # the duration of the data, s
    accuracy: float  # the share of ⟨h|h⟩ that the windows may lose


class _Probes(NamedTuple):
    frequencies: Float[np.ndarray, "probe"]  # Hz
    neighbours: Int[np.ndarray, "probe tap"]  # the bins around each
    to_value: Float[np.ndarray, "probe tap"]  # interpolates g from them
    to_phase: Float[np.ndarray, "probe tap"]  # interpolates the track's phase
    weights: Float[np.ndarray, "probe"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeakageCheck:
    """The constants of the three filters."""

    allowed: Float[np.ndarray, "bin"]  # the weights of |h|² in ⟨h|h⟩, times the tolerance
    half_steps: Float[np.ndarray, "checked-1"]  # half the distance to the next bin of the same band, Hz
    taps: tuple[Float[np.ndarray, "distance some"], ...]  # of the symmetric band-pass, for runs of bands
    weights: Float[np.ndarray, "checked"]  # of what the band-pass finds
    beat_weights: Float[np.ndarray, "checked"]
    probes: _Probes
    sidebands: bool = field(metadata={"static": True})  # whether a harmonic can have any

    @classmethod
    def of(cls, windows: Windows, sidebands: bool, first_bin: int = 0) -> LeakageCheck:
        """Plan the check of the last band, and of all others that have bins from ``first_bin`` on."""
        tolerance = max(_TOLERANCE_FACTOR * windows.accuracy**_TOLERANCE_POWER, _LEAST_TOLERANCE)
        weights = np.abs(windows.weights) / max(np.abs(windows.weights).max(), np.finfo(float).tiny)
        stops = np.cumsum([band.bins for band in windows.bands])
        filters = [
            _Filter(band, weights[stop - band.bins : stop], edge, windows.timing_margin, tolerance)
            for band, edge, stop in zip(windows.bands, windows.edges, stops, strict=True)
            if stop > min(first_bin, stops[-1] - 1) and not band.periodic
        ]
        taps = []
        for _, group in itertools.groupby(
            filters, lambda one: ((one.length - 1) // _SHORT_FILTER).bit_length()
        ):
            run = list(group)
            length = max(one.length for one in run)
            columns = np.transpose([one.band_pass(length) for one in run])
            taps.append(np.repeat(columns, [one.band.bins for one in run], axis=1))
        longest = max(one.length for one in filters)
        starts = np.cumsum([0, *(one.band.bins for one in filters[:-1])])
        probes = [
            row for one, start in zip(filters, starts, strict=True) for row in one.probes(start, longest)
        ]
        half_steps = [np.r_[np.full(one.band.bins - 1, 0.5 / one.band.duration), 0.0] for one in filters]
        aliased = np.concatenate(
            [np.full(one.band.bins, one.band.duration > windows.period) for one in filters]
        )
        return cls(
            tolerance * weights,
            np.concatenate(half_steps)[:-1],
            tuple(taps),
            np.concatenate([one.weights for one in filters]),
            np.where(aliased, _ALIASED_BEAT_WEIGHT, _BEAT_WEIGHT),
            _Probes._make(map(np.array, zip(*probes, strict=True))),
            sidebands,
        )

    def passes(self, strain: Pair, at_probes: Pair, times: Float[Array, "harmonic bin"]) -> Bool[Array, ""]:
        """Return whether the windows hold a template. They do not if it has a NaN.

        ``strain`` is on (polarisation, harmonic, bin), and may go on past the bins. ``at_probes`` is likewise
        on the probes.
        """
        strain, at_probes, times = jax.lax.stop_gradient((strain, at_probes, times))
        bins, probes = len(self.allowed), self.probes
        allowed = (strain[..., :bins].power() * self.allowed).sum((1, 2))
        checked = np.s_[..., bins - len(self.weights) : bins]
        strain, times = strain[checked], times[checked]

        cycles = _running_sum((times[:, 1:] + times[:, :-1]) * self.half_steps)
        slow = stored(strain * phasor(cycles))  # g(f)
        found = slow.map(self._band_pass).power()
        if self.sidebands:
            power = stored(strain.power())
            # A beat of relative size b counts as b²|h|². Where the signal has ended, b counts as 1.
            beat = stored(jnp.abs(self._band_pass(power)))
            found += self.beat_weights * beat * (beat / (power.sum((0, 1)) + beat + 1e-200))

        def interpolate(values: Array, weights: np.ndarray) -> Array:
            return (gather(values, jnp.asarray(probes.neighbours), axis=-1) * weights).sum(-1)

        predicted = slow.map(lambda part: interpolate(part, probes.to_value))
        missed = at_probes * phasor(interpolate(cycles, probes.to_phase)) + predicted * -1.0
        total = (found * self.weights).sum((1, 2)) + (missed.power() * probes.weights).sum((1, 2))
        # This is a difference, so that an infinite strain gives NaN.
        return jnp.all(total - allowed - _FAINTEST * allowed.sum() <= 0)

    def _band_pass(self, values: Float[Array, "... checked"]) -> Float[Array, "... checked"]:
        longest = max(map(len, self.taps)) - 1
        padded = stored(jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(longest, longest)]))

        def run(taps: np.ndarray, start: int) -> Array:
            def shifted(by: int) -> Array:
                return padded[..., start + by :][..., : taps.shape[1]]

            terms = (taps[d] * (shifted(d) + shifted(-d)) for d in range(1, len(taps)))
            return functools.reduce(jnp.add, terms, taps[0] * shifted(0))

        starts = itertools.accumulate((taps.shape[1] for taps in self.taps), initial=longest)
        return jnp.concatenate(list(map(run, self.taps, starts)), axis=-1)


def _running_sum(steps: Float[Array, "harmonic bin-1"]) -> Float[Array, "harmonic bin"]:
    """Return 0 and the cumulative sums. One plain loop is faster than XLA's parallel form."""
    rows = jnp.pad(steps, ((0, 0), (0, 1))).T
    return jax.lax.scan(lambda total, step: (total + step, total), jnp.zeros(len(steps)), rows, unroll=8)[1].T


class _Filter:
    """One band's filters, as weights of the bins at given distances. Times are in window durations."""

    def __init__(
        self, band: Band, weights: np.ndarray, edge: float, timing_margin: float, tolerance: float
    ) -> None:
        self.band = band
        self._inset = (timing_margin + _INSET * edge) / band.duration
        self._sigma = band.duration / (math.tau * _SOFTNESS * edge)  # in bins
        # The Gaussian is followed until the square of what is left out is under the tolerance.
        self.length = max(
            math.ceil(0.85 * self._sigma * math.sqrt(-math.log(tolerance))), int(_PHASE_NODES[-1])
        )
        # A bin near the end of a band lacks neighbours. It has little weight, and the next band covers it.
        place = np.arange(band.bins)
        self.weights = weights * ((place >= self.length) & (place < band.bins - self.length))

    def band_pass(self, length: int) -> Float[np.ndarray, "distance"]:
        """Return the taps from the middle outwards. The response is one at τ = L/2, and zero on the track."""
        distances = np.arange(-length, length + 1)
        taps = self._smooth_box(distances, self._inset) * (-1.0) ** distances
        return (taps - taps.sum() * (distances == 0))[length:]

    def probes(self, start: int, length: int) -> Iterator[tuple]:
        """Yield the band's rows of `_Probes`, if its bins are counted from ``start``."""
        band, distances, total = self.band, np.arange(-length, length + 1), self.weights.sum()
        for n, offset in enumerate(_PROBE_OFFSETS):  # each stands for an equal share of the weights
            place = min(
                np.cumsum(self.weights).searchsorted((n + 0.5) / len(_PROBE_OFFSETS) * total), band.bins - 1
            )
            yield (
                (band.first_bin + place + offset) / band.duration,
                (np.clip(place + distances, 0, band.bins - 1) + start).astype(np.int32),
                self._smooth_box(distances - offset, 0.5 - self._inset),  # keeps what the band-pass leaves
                _lagrange_weights(distances, offset),
                _PROBE_WEIGHT * total / len(_PROBE_OFFSETS),
            )

    def _smooth_box(self, distances: np.ndarray, half_width: float) -> Float[np.ndarray, "tap"]:
        taps = np.sinc(2 * half_width * distances) * np.exp(-0.5 * (distances / self._sigma) ** 2)
        taps *= np.abs(distances) <= self.length
        return taps / taps.sum()


def _lagrange_weights(distances: Int[np.ndarray, "tap"], offset: float) -> Float[np.ndarray, "tap"]:
    weights = np.zeros(len(distances))
    powers = np.vander(_PHASE_NODES - offset, increasing=True)
    weights[distances.searchsorted(_PHASE_NODES)] = np.linalg.inv(powers)[0]
    return weights
