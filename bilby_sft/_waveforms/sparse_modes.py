"""Time-domain models that run outside JAX, and give their modes on their own sparse times.

The modes are splined, turned towards the observer and transformed by `segments.Transform`. The likelihood
then takes them as it does any frequency-domain model, with one harmonic for each |m|.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from lal import MTSUN_SI
from scipy.interpolate import BSpline, make_interp_spline
from scipy.spatial.transform import Rotation

from .._errors import UnphysicalError
from .._log import logger
from . import post_newtonian, segments
from .arguments import Multipoles
from .frequency_domain import FrequencyDomainWaveform, is_physical
from .harmonics import Track
from .on_bins import Evaluate, Polarisations
from .protocol import Source
from .spherical import harmonic

_DEGREE = 5  # of the splines
_FAINTEST_END = 1e-3  # the largest amplitude at the last time, over its peak
# A model's start is worked out for a Newtonian chirp. Spins and higher orders change the u of a frequency
# by at most a share and a number, and that of a late time by a factor.
_SPARE_SHARE, _SPARE_PLACES, _SPARE_LATE = 0.03, 2.0, 1.25
# A heavy binary with retrograde spins has fewer cycles still, and is made again from these shares of it.
_LOWER_STARTS = 0.7, 0.5, 0.35
_WIDER = 1.5  # than the post-Newtonian estimate of a track's width, since no model is measured
_RINGDOWN = 100.0  # total masses added to that width


class SparseModes(NamedTuple):
    """One signal in the time domain, on the model's own times.

    With h_lm = amplitudes[l, m]·exp(−i m orbital_phase), the strain is h₊ − i h× = Σ h_lm Y_lm(ι, φ) e^(2iψ),
    where Y has spin weight −2 and ``orientation`` is ``Rotation.from_euler("ZYZ", [φ, ι, ψ])``.

    Attributes
    ----------
    times
        Rising times in s, with the merger at zero, until the ringdown has died away. They must be close
        enough for a quintic spline through each of the other fields.
    orbital_phase
        In rad at those times, rising and unwrapped.
    amplitudes
        Each mode's complex amplitude at those times, as a strain, by (l, m). If the binary precesses they
        are in the frame that follows its orbit. Where (l, −m) is missing it is (−1)^l times the conjugate of
        (l, m), and where both are missing they are zero.
    orientation
        A ``scipy.spatial.transform.Rotation``, or one for each time if the binary precesses. It turns the
        modes' z axis into the direction of the observer, and their x axis into that of h₊.
    """

    times: Float[np.ndarray, "time"]
    orbital_phase: Float[np.ndarray, "time"]
    amplitudes: Mapping[tuple[int, int], Complex[np.ndarray, "time"]]
    orientation: Rotation


class _Harmonic:
    """The modes of one |m|."""

    def __init__(self, modes: SparseModes, ells: Sequence[int], m: int) -> None:
        def amplitude(ell: int, order: int) -> np.ndarray:
            if (ell, order) in modes.amplitudes:
                return modes.amplitudes[ell, order]
            return (-1) ** ell * np.conj(modes.amplitudes.get((ell, -order), 0 * modes.times))

        self._modes = [(ell, sign * m) for sign in (1, -1) for ell in ells]
        self.cycles, self._single = m / math.tau * modes.orbital_phase, modes.orientation.single
        x, y, z, w = _continuous(modes.orientation.as_quat()).T
        rows, rotor = [amplitude(*mode) for mode in self._modes], [w + 1j * z, y - 1j * x]
        rows = self._polarised(rows, rotor) if self._single else [*rows, *rotor]
        self.columns = np.column_stack([self.cycles, np.column_stack(rows).astype(complex).view(float)])

    def sample(self, spline: BSpline, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With a spline through `columns`, this is a `segments.Sampler`."""
        columns = spline(times)
        rows = np.ascontiguousarray(columns[:, 1:]).view(complex).T
        return columns[:, 0], rows if self._single else np.array(self._polarised(rows[:-2], rows[-2:]))

    def _polarised(self, amplitudes: Any, rotor: Any) -> list[np.ndarray]:
        terms = [row * harmonic(*mode, *rotor) for row, mode in zip(amplitudes, self._modes, strict=True)]
        # The modes with m > 0 turn as exp(−i m orbital_phase), so their conjugates are at positive frequency.
        up, down = np.conj(sum(terms[: len(terms) // 2])), sum(terms[len(terms) // 2 :])
        return [down + up, 1j * (down - up)]


def _samplers(times: np.ndarray, harmonics: Sequence[_Harmonic]) -> list[segments.Sampler]:
    """All harmonics share their times, so one banded system gives all their splines."""
    columns = [one.columns for one in harmonics]
    whole = make_interp_spline(times, np.hstack(columns), _DEGREE, check_finite=False)
    parts = np.split(whole.c, np.cumsum([own.shape[1] for own in columns[:-1]], dtype=int), axis=1)
    return [
        functools.partial(one.sample, BSpline.construct_fast(whole.t, np.ascontiguousarray(part), _DEGREE))
        for one, part in zip(harmonics, parts, strict=True)
    ]


def _continuous(quaternions: np.ndarray) -> np.ndarray:
    """Undo jumps between q and −q, which are the same rotation."""
    if quaternions.ndim == 1:
        return quaternions
    flips = np.where((quaternions[1:] * quaternions[:-1]).sum(1) < 0, -1, 1)
    return quaternions * np.r_[1, np.cumprod(flips)][:, None]


@dataclass(frozen=True)
class SparseModel:
    """A function from a start frequency and a source to `SparseModes`."""

    function: Callable[..., SparseModes]
    settings: Mapping[str, Any]
    modes: Multipoles  # of either sign
    band: tuple[float, float]
    precessing: bool
    catch_waveform_errors: bool = False
    check: Callable[[Source], None] | None = None  # raises for a source that the model cannot make

    def __post_init__(self) -> None:
        if not self.modes or not all(ell >= 2 and 0 < abs(m) <= ell for ell, m in self.modes):
            raise ValueError(
                f"The modes are {list(self.modes)}, but each (l, m) needs 0 < |m| ≤ l and l ≥ 2."
            )
        if not self.band[0] > 0:
            raise ValueError(f"minimum_frequency is {self.band[0]}, but this model needs one to start from.")

    @property
    def groups(self) -> dict[int, list[int]]:
        """The values of l for each |m|, with m = 2 first."""
        orders = sorted({abs(m) for _, m in self.modes}, key=lambda m: (m != 2, m))
        return {m: sorted({ell for ell, order in self.modes if abs(order) == m}) for m in orders}

    def waveform(self, falls_with_distance: bool = False) -> SparseWaveform:
        multipoles = tuple((max(ells), m) for m, ells in self.groups.items())
        return SparseWaveform(
            *(self.prepare, self.on_grid, multipoles, self.band, self.precessing),
            falls_with_distance=falls_with_distance,
        )

    def prepare(self, frequencies: Float[np.ndarray, "bin"]) -> Evaluate:
        return functools.partial(self._evaluate, frequencies)

    def on_grid(self, source: Source, frequencies: np.ndarray) -> dict[str, np.ndarray] | None:
        """Return what a bilby source model returns."""
        (inside,) = np.nonzero((frequencies >= self.band[0]) & (frequencies <= self.band[1]))
        inside, transforms = inside[np.argsort(frequencies[inside])], self._transforms(source)
        if transforms is None:
            return None
        strain = np.zeros((2, len(frequencies)), complex)
        for chunk in np.array_split(inside, 1 + len(inside) // 2**16):  # to bound the memory
            strain[:, chunk] = sum(transform.at(frequencies[chunk]) for transform in transforms)
        return {"plus": strain[0], "cross": strain[1]}

    def start_frequency(self, source: Source) -> float:
        """Return twice the orbital frequency, in Hz, from which every harmonic can be transformed."""
        total = source["mass_1"] + source["mass_2"]
        eta, unit, starts = source["mass_1"] * source["mass_2"] / total**2, total * MTSUN_SI, []
        for m in self.groups:
            # A Newtonian chirp has m / (64π η v⁵) cycles left at the speed v, and 5 / (256 η v⁸) in time.
            speeds = np.array(
                [math.tau * self.band[0] * unit / m, (5 / (256 * eta * segments.LATE)) ** 0.375]
            )
            lowest, late = segments.place_of(m / (64 * math.pi * eta) * speeds ** (-5 / 3))
            needed = segments.earliest_place((1 + _SPARE_SHARE) * lowest + _SPARE_PLACES, _SPARE_LATE * late)
            needed += _SPARE_PLACES
            starts.append((needed / segments.place_of(np.array(m / (64 * math.pi * eta)))) ** -1.2)
        return float(min(starts)) / (math.pi * unit)

    def made(self, source: Source, share: float = 1.0) -> SparseModes:
        """Run the model from a share of `start_frequency`, and check what it returns."""
        if self.check is not None:
            self.check(source)
        modes = self.function(share * self.start_frequency(source), **{**source, **self.settings})
        times, declared = modes.times, {(ell, abs(m)) for ell, m in self.modes}
        if extra := [(ell, m) for ell, m in modes.amplitudes if (ell, abs(m)) not in declared]:
            raise ValueError(f"The model returned the modes {extra}, which it did not declare.")
        if not (modes.orientation.single or self.precessing):
            raise ValueError("The model's orientation changes with time. Declare it with precessing=True.")
        rows = [modes.orbital_phase, *modes.amplitudes.values()]
        if any(np.shape(row) != np.shape(times) for row in rows) or not modes.amplitudes:
            raise ValueError("The model must return a phase and amplitudes with one value for each time.")
        if not all(np.isfinite(row).all() for row in (times, *rows)):
            raise UnphysicalError(f"The model's modes at {dict(source)} are not finite.")
        if not (len(times) > _DEGREE and (np.diff(times) > 0).all() and times[0] < 0 < times[-1]):
            raise ValueError("The model's times must rise, from before the merger at zero to after it.")
        if not (np.diff(modes.orbital_phase[times < 0]) > 0).all():
            raise ValueError("The model's orbital_phase must rise until the merger. Unwrap it, or negate it.")
        size = np.abs(rows[1:]).max(0)
        if size[-1] > _FAINTEST_END * size.max():
            raise ValueError(
                f"The model ends at {size[-1] / size.max():.1e} of its largest amplitude, and that step "
                f"would ring. Carry on, or taper it, until it is under {_FAINTEST_END:g}."
            )
        return modes

    def _transforms(self, source: Source) -> list[segments.Transform] | None:
        unit = (source["mass_1"] + source["mass_2"]) * MTSUN_SI

        def attempt(share: float) -> list[segments.Transform]:
            modes = self.made(source, share)
            harmonics = [_Harmonic(modes, ells, m) for m, ells in self.groups.items()]
            return [
                segments.Transform(sampler, modes.times, one.cycles, unit, self.band[0])
                for one, sampler in zip(harmonics, _samplers(modes.times, harmonics), strict=True)
            ]

        try:
            for share in (1.0, *_LOWER_STARTS[:-1]):
                with contextlib.suppress(segments.StartsLate):
                    return attempt(share)
            return attempt(_LOWER_STARTS[-1])
        except UnphysicalError as error:
            if not self.catch_waveform_errors:
                raise
            logger.warning(f"{error} Likelihood will be set to -inf.")
            return None

    def _evaluate(self, frequencies: np.ndarray, source: Source) -> Polarisations | None:
        transforms = self._transforms(source)
        return None if transforms is None else [tuple(one.at(frequencies)) for one in transforms]


@dataclass(frozen=True)
class SparseWaveform(FrequencyDomainWaveform):
    """Such a model can take a second a source, so its windows come from estimates. Each call checks them."""

    def tracks(self, sources: Sequence[Source], frequencies: Float[np.ndarray, "frequency"]) -> Track:
        binaries = np.array([post_newtonian.binary_of(one) for one in sources if is_physical(one)])
        if not len(binaries):
            raise ValueError("No point of the prior has positive masses and spins of at most 1.")
        binaries, multipoles = binaries.T[..., None, None], np.array(self.multipoles, float)
        roots, orders = post_newtonian.orbital_roots(frequencies, multipoles), multipoles[:, 1:]
        time, width = map(np.asarray, post_newtonian.track(binaries, roots, multipoles))
        mass_1, mass_2, *_, tilted, _, _ = binaries
        unit, eta = (mass_1 + mass_2) * MTSUN_SI, mass_1 * mass_2 / (mass_1 + mass_2) ** 2
        speed = roots * unit ** (1 / 3)
        # The lighter body's spin precesses faster, at (2 + 3 m₁ / 2 m₂) η v² times the orbital frequency.
        rate = (2 + 1.5 * mass_1 / mass_2) * eta * np.minimum(speed, 0.4) ** 2 * (tilted > 0)
        width = _WIDER * width + (8 / 3 * rate / orders * -time) + _RINGDOWN * unit
        # Where the tails of the merger are kept, the window reaches to it. u goes as f^(−5/6).
        place = segments.place_of(orders / (64 * math.pi * eta * speed**5))
        late = segments.place_of(orders / (64 * math.pi * eta) * (256 / 5 * eta * segments.LATE) ** (5 / 8))
        kept = np.maximum(late + 2.1, segments.LEAST_LATE) * np.mean(segments.TAIL) ** (-5 / 6) * 1.1
        return Track._make([time, width - time * np.minimum(kept / place, 1) ** 8])
