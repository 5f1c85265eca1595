"""What the sampler is given.

The plain signal in a detector is h(f) e^{2iφ} [F₊ (1 + cos²ι) / 2 − i F× cos ι] / D, where h depends on the
intrinsic parameters alone. Any other has a `Form`, and ι or φ may then be among the intrinsic parameters.
It draws from independent priors on those, the sky, ψ, ι, the time, φ, D and the calibration.
Priors that differ from these give each whole sample a weight.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .._evaluator.template import Template
from .._evaluator.unprojected import ByHarmonic, Unprojected, Unprojector
from .._evaluator.unprojected_grid import GridUnprojector
from .calibration import Calibration
from .form import Form, Maker
from .mixture import Points
from .network import Network
from .weights import Vector

# An extrinsic point, in the columns of an array. The sky is equatorial, and ψ is folded into [0, π/2)
# because the rest only changes the signal's sign. The time is geocent_time, from the middle of its prior.
RA, DEC, PSI, COSINE, TIME = range(5)
Extrinsics = Float[np.ndarray, "point 5"]


class IntrinsicPrior(Protocol):
    """Its parameters are scaled to a mean near zero and a standard deviation near one."""

    size: int

    def draw(self, count: int, rng: np.random.Generator) -> Points: ...

    def density(self, points: Points) -> Vector:
        """Return the density, which is zero where a constraint fails."""

    def templates(
        self, points: Points, phase: float | None = 0.0, cosine: float | None = 1.0
    ) -> list[Template]:
        """Return templates amid the time prior and all at one distance. None takes the points' own angle."""

    def angles(self, points: Points) -> Points:
        """Return those parameters that are periodic, in rad."""


class ExtrinsicPrior(Protocol):
    free_sky: bool
    free_psi: bool
    free_orientation: bool  # both ψ and ι

    def draw(self, count: int, rng: np.random.Generator) -> Extrinsics: ...

    def sky_density(self, points: Extrinsics) -> Vector:
        """Return the density per steradian, or one for a fixed sky."""

    def orientations(self, count: int, rng: np.random.Generator) -> tuple[Vector, Vector]:
        """Draw ψ and cos ι alone."""

    def psi_density(self, psi: Vector) -> Vector:
        """Return the density of the folded ψ, if that is free."""

    def flip_chance(self, psi: Vector) -> Vector:
        """Return the chance that ψ is an odd number of quarter turns from the folded one."""

    def orientation_density(self, psi: Vector, cosine: Vector) -> Vector:
        """Return the density in ψ and cos ι, if both are free."""

    def time_density(self, points: Extrinsics) -> Vector:
        """Return the density per second. The prior may be on the time at a detector."""


class Samples(NamedTuple):
    rows: Float[np.ndarray, "point name"]  # every free parameter, as the user's priors name them
    log_likelihood: Vector  # there, with nothing marginalised
    weights: Vector  # the user's prior over the one that was drawn from
    scales: Vector  # the templates' distance over the sample's


class Completion(Protocol):
    """Distance, and a plain signal's phase. Both methods take inner products at the templates' distance.

    For a plain signal, ⟨d|h⟩ is complex and at zero phase. For any other it is real, and at a given phase.
    """

    weighted: bool  # whether the weights differ much from one
    names: list[str]

    def marginalise(self, overlap: np.ndarray, power: Vector) -> Vector:
        """Return lnL averaged over them."""

    def draw(
        self,
        points: Points,
        placed: Extrinsics,
        overlap: np.ndarray,
        power: Vector,
        rng: np.random.Generator,
        phases: Vector | None = None,
    ) -> Samples:
        """Draw them from their posterior. With ``phases``, ψ is folded only into [0, π)."""


@dataclass(frozen=True)
class Problem:
    unprojector: Unprojector | GridUnprojector  # its timing margin holds the time prior
    network: Network
    intrinsic: IntrinsicPrior
    extrinsic: ExtrinsicPrior
    largest_shift: float  # of a signal in any detector from the middle of the time prior, s
    completion: Completion
    form: Form | None = None  # None for a plain signal on the SFTs, with no calibration errors
    calibration: Calibration | None = None
    # Where a gap or LISA's turning leaves the waveforms' own products approximate: the true ones at a row.
    exact: Callable[[dict[str, np.ndarray], int], tuple[complex, float]] | None = None

    @property
    def calls(self) -> int:
        """How often the model is called for one waveform."""
        return (self.form.calls if self.form else 1) + (self.exact is not None)

    @property
    def names(self) -> list[str]:
        """The columns of a whole sample."""
        return self.completion.names + (self.calibration.prior.names if self.calibration else [])

    def inside(self, points: Points) -> Points:
        """Return those that the prior allows."""
        return points[self.intrinsic.density(points) > 0]

    def waveforms(self, points: Points) -> list[Unprojected | None]:
        """Return None for a template that the model cannot make, or that the SFTs do not hold."""
        if self.form is None:
            assert isinstance(self.unprojector, Unprojector)
            return [self.unprojector(template) for template in self.intrinsic.templates(points)]
        wholes = map(self.form.make, makers(self.unprojector, self.intrinsic, points))
        return [None if whole is None else self.form.part(whole) for whole in wholes]


def makers(unprojector: Unprojector | GridUnprojector, prior: IntrinsicPrior, points: Points) -> list[Maker]:
    templates = functools.cache(functools.partial(prior.templates, points))

    def make(row: int, phase: float | None, cosine: float | None) -> ByHarmonic | None:
        return unprojector.by_harmonic(templates(phase, cosine)[row])

    return [functools.partial(make, row) for row in range(len(points))]
