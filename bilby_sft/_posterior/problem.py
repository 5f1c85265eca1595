"""What the sampler is given.

The signal in a detector must be h(f) e^{2iφ} [F₊ (1 + cos²ι) / 2 − i F× cos ι] / D, where h depends on the
intrinsic parameters alone. It draws from independent priors on those, the sky, ψ, ι, the time, φ and D.
Priors that differ from these give each whole sample a weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .._evaluator.template import Template
from .._evaluator.unprojected import Unprojected, Unprojector
from .mixture import Points
from .network import Network
from .weights import Vector

# An extrinsic point, in the columns of an array. The sky is equatorial, and ψ is folded into [0, π/2)
# because a turn of the phase undoes the rest. The time is geocent_time, from the middle of its prior.
RA, DEC, PSI, COSINE, TIME = range(5)
Extrinsics = Float[np.ndarray, "point 5"]


class IntrinsicPrior(Protocol):
    """Its parameters are scaled to a mean near zero and a standard deviation near one."""

    size: int

    def draw(self, count: int, rng: np.random.Generator) -> Points: ...

    def density(self, points: Points) -> Vector:
        """Return the density, which is zero where a constraint fails."""

    def templates(self, points: Points) -> list[Template]:
        """Return face-on templates of zero phase, amid the time prior and all at one distance."""


class ExtrinsicPrior(Protocol):
    free_sky: bool
    free_orientation: bool  # both ψ and ι

    def draw(self, count: int, rng: np.random.Generator) -> Extrinsics: ...

    def sky_density(self, points: Extrinsics) -> Vector:
        """Return the density per steradian, or one for a fixed sky."""

    def orientations(self, count: int, rng: np.random.Generator) -> tuple[Vector, Vector]:
        """Draw ψ and cos ι alone."""

    def orientation_density(self, psi: Vector, cosine: Vector) -> Vector:
        """Return the density in ψ and cos ι, if both are free."""

    def time_density(self, points: Extrinsics) -> Vector:
        """Return the density per second. The prior may be on the time at a detector."""


class Samples(NamedTuple):
    rows: Float[np.ndarray, "point name"]  # every free parameter, as the user's priors name them
    log_likelihood: Vector  # there, with nothing marginalised
    weights: Vector  # the user's prior over the one that was drawn from


class Completion(Protocol):
    """Phase and distance. Both methods take inner products at zero phase and at the templates' distance."""

    weighted: bool  # whether the weights differ much from one
    names: list[str]

    def marginalise(self, size: Vector, power: Vector) -> Vector:
        """Return lnL averaged over both, from |⟨d|h⟩| and ⟨h|h⟩."""

    def draw(
        self, points: Points, placed: Extrinsics, overlap: np.ndarray, power: Vector, rng: np.random.Generator
    ) -> Samples:
        """Draw both from their posterior."""


@dataclass(frozen=True)
class Problem:
    unprojector: Unprojector  # its timing margin holds the time prior
    network: Network
    intrinsic: IntrinsicPrior
    extrinsic: ExtrinsicPrior
    largest_shift: float  # of a signal in any detector from the middle of the time prior, s
    completion: Completion

    def waveforms(self, points: Points) -> list[Unprojected | None]:
        """Return None for a template that the model cannot make, or that the SFTs do not hold."""
        return [self.unprojector(template) for template in self.intrinsic.templates(points)]
