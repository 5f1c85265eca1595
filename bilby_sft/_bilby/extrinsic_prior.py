"""bilby's priors on sky, orientation, time, phase and distance, as the sampler takes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.core.prior import JointPrior, Prior, Uniform
from jaxtyping import Float

from .._errors import CannotSample
from .._posterior.form import Form
from .._posterior.network import angles_of, directions
from .._posterior.problem import COSINE, DEC, PSI, RA, TIME, Extrinsics
from .._posterior.weights import Vector
from .prior_mass import total_mass
from .priors import is_given, limits

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Parameter:
    """One prior that depends on no other."""

    name: str
    prior: Prior
    low: float
    high: float
    mass: float  # the integral of the prior's own density

    @classmethod
    def among(cls, priors: Mapping[str, Any], *names: str) -> Parameter:
        name = next((name for name in names if is_given(priors, name)), None)
        if name is None:
            raise CannotSample(f"the priors have no {' or '.join(names)}")
        prior = priors[name]
        if isinstance(prior, JointPrior) or hasattr(prior, "condition_func"):
            raise CannotSample(f"the prior on {name} is joint or conditional")
        return cls(name, prior, *limits(prior), 1.0 if prior.is_fixed else total_mass(prior, name))

    @property
    def free(self) -> bool:
        return not self.prior.is_fixed

    def draw(self, count: int, rng: np.random.Generator) -> Vector:
        return self.prior.rescale(rng.uniform(size=count)) if self.free else np.full(count, self.low)

    def density(self, values: np.ndarray) -> np.ndarray:
        return self.prior.prob(values) / self.mass if self.free else np.ones(values.shape)

    def images(self, values: Vector, period: float) -> Float[np.ndarray, "image point"]:
        """Return the values moved by whole periods, so as to cover the prior's range."""
        count = max(math.ceil((self.high - self.low) / period - 1e-9), 1)
        return self.low + (values - self.low) % period + period * np.arange(count)[:, None]

    def unfold(self, values: Vector, period: float, rng: np.random.Generator) -> Vector:
        """Draw one of each value's images, by its density."""
        if not self.free:
            return np.full(len(values), self.low)
        images = self.images(values, period)
        below = np.cumsum(self.density(images), axis=0)
        return images[(below < rng.uniform(size=len(values)) * below[-1]).sum(0), np.arange(len(values))]


class ExtrinsicPrior:
    def __init__(
        self, priors: Mapping[str, Any], in_frame: bool, time_name: str, time_detector: int | None
    ) -> None:
        """``in_frame`` takes zenith and azimuth for the sky. Call `orient` before the rest."""
        if is_given(priors, "delta_phase") and is_given(priors, "phase"):
            raise CannotSample("the priors have both phase and delta_phase")
        self.longitude = Parameter.among(priors, "azimuth" if in_frame else "ra")
        self.latitude = Parameter.among(priors, "zenith" if in_frame else "dec")
        self.inclination = Parameter.among(priors, "cos_theta_jn", "theta_jn")
        self.psi, self.time = Parameter.among(priors, "psi"), Parameter.among(priors, time_name)
        self.phase = Parameter.among(priors, "phase", "delta_phase")
        self.free_sky, self.free_orientation = self.longitude.free, self.psi.free and self.inclination.free
        self.free_psi = self.psi.free
        self._intrinsic: list[Parameter] = []  # those that need a new waveform
        self.middle = (self.time.low + self.time.high) / 2  # GPS
        self._in_frame, self._time_detector = in_frame, time_detector
        self._rotation, self._time_position = np.eye(3), np.zeros(3)

        if self.latitude.free != self.free_sky:
            raise CannotSample("one sky coordinate is fixed, and the other is not")
        for one in self.time, self.phase:
            if not one.free:
                raise CannotSample(f"{one.name} is fixed")
        self.flat_phase = self._is_flat(math.pi)
        polar = [self.inclination] if self.inclination.name == "theta_jn" else []
        ranges = [(one, 0.0 if one.name != "dec" else -math.pi / 2) for one in (*polar, self.latitude)]
        for one, start in ranges:
            ends = one.prior.rescale(np.array([1e-4, 1 - 1e-4]))
            if not (start - 1e-9 <= np.min(ends) and np.max(ends) <= start + math.pi + 1e-9):
                raise CannotSample(f"the prior on {one.name} runs past a pole")

    @property
    def parameters(self) -> list[Parameter]:
        return [one for one in self._all if one not in self._intrinsic]

    @property
    def _all(self) -> list[Parameter]:
        return [self.longitude, self.latitude, self.inclination, self.psi, self.phase, self.time]

    def adopt(self, form: Form) -> None:
        """Leave to the intrinsic prior the angles that this form cannot change."""
        self._intrinsic = [self.inclination] * (not form.aligned) + [self.phase] * (not form.orders)
        self.free_orientation &= form.aligned
        self.flat_phase = not form.orders or self._is_flat(math.tau)
        if not form.orders and self.phase.name == "delta_phase":
            raise CannotSample("each phase needs a new waveform, and delta_phase ties the phase to psi")

    def _is_flat(self, period: float) -> bool:
        turns = (self.phase.high - self.phase.low) / period
        return type(self.phase.prior) is Uniform and abs(turns / max(round(turns), 1) - 1) < 1e-3

    def orient(
        self, to_sky: Callable[[dict[str, float]], Mapping[str, float]], positions: np.ndarray
    ) -> None:
        """Learn the frame from the likelihood's own conversion, and where the detectors are."""
        if self._time_detector is not None:
            self._time_position = positions[self._time_detector]
        if self._in_frame:
            axes = (0.0, math.pi / 2), (math.pi / 2, math.pi / 2), (0.0, 0.0)
            skies = [to_sky({"azimuth": azimuth, "zenith": zenith}) for azimuth, zenith in axes]
            self._rotation = directions(*np.array([[sky["ra"], sky["dec"]] for sky in skies], float).T)

    def draw(self, count: int, rng: np.random.Generator) -> Extrinsics:
        longitude, latitude = self.longitude.draw(count, rng), self.latitude.draw(count, rng)
        vectors = directions(longitude, self._latitude(latitude)) @ self._rotation
        time = self.time.draw(count, rng) - self.middle + vectors @ self._time_position
        return np.column_stack([*angles_of(vectors), *self.orientations(count, rng), time])

    def sky_density(self, points: Extrinsics) -> Vector:
        if not self.free_sky:
            return np.ones(len(points))
        longitude, latitude = self._own_sky(points)
        across = self.longitude.density(self.longitude.images(longitude, math.tau)).sum(0)
        return across * self.latitude.density(self._latitude(latitude)) / np.cos(latitude)

    def orientations(self, count: int, rng: np.random.Generator) -> tuple[Vector, Vector]:
        psi, inclination = self.psi.draw(count, rng), self.inclination.draw(count, rng)
        return psi % (math.pi / 2), np.cos(
            inclination
        ) if self.inclination.name == "theta_jn" else inclination

    def psi_density(self, psi: Vector, period: float = math.pi / 2) -> Vector:
        return self.psi.density(self.psi.images(psi, period)).sum(0)

    def flip_chance(self, psi: Vector) -> Vector:
        if not self.psi.free:
            return np.full(len(psi), self.psi.low // (math.pi / 2) % 2)
        own, flipped = self.psi_density(psi, math.pi), self.psi_density(psi + math.pi / 2, math.pi)
        return flipped / (own + flipped + 1e-300)

    def orientation_density(self, psi: Vector, cosine: Vector) -> Vector:
        density = self.psi_density(psi)
        if self.inclination.name != "theta_jn":
            return density * self.inclination.density(cosine)
        return density * self.inclination.density(np.arccos(cosine)) / np.sqrt(1 - cosine**2 + 1e-30)

    def time_density(self, points: Extrinsics) -> Vector:
        return self.time.density(self._own_time(points))

    def values(
        self, points: Extrinsics, phase: Vector, period: float, given: Columns, rng: np.random.Generator
    ) -> tuple[Columns, Vector]:
        """Return bilby's parameters, and the prior on phase over a flat one.

        The signal has this ``period`` in the phase, and half of it in ψ. ``given`` is the intrinsic point.
        """
        longitude, latitude = self._own_sky(points)
        psi, cosine = self.psi.unfold(points[:, PSI], period / 2, rng), points[:, COSINE]
        if period < math.tau:  # each quarter turn of ψ changes the signal's sign
            phase = phase + psi - points[:, PSI]
        if self.phase.name == "delta_phase":
            if self.inclination in self._intrinsic:
                own = given.get(self.inclination.name, self.inclination.low)
                cosine = np.cos(own) if self.inclination.name == "theta_jn" else own + 0 * cosine
            phase = phase + np.where(cosine < 0, -psi, psi)
        columns = (
            self.longitude.unfold(longitude, math.tau, rng),
            self._latitude(latitude),
            np.arccos(cosine) if self.inclination.name == "theta_jn" else cosine,
            psi,
            self.phase.unfold(phase, period, rng),
            self._own_time(points),
        )
        weights = np.ones(len(phase))
        if self.phase not in self._intrinsic:
            weights = period * self.phase.density(self.phase.images(phase, period)).sum(0)
        pairs = zip(self._all, columns, strict=True)
        return {one.name: column for one, column in pairs if one.free and one not in self._intrinsic}, weights

    def _latitude(self, values: Vector) -> Vector:
        """Turn the prior's own angle into a latitude, or back."""
        return math.pi / 2 - values if self._in_frame else values

    def _own_sky(self, points: Extrinsics) -> tuple[Vector, Vector]:
        if not self._in_frame:
            return points[:, RA], points[:, DEC]
        return angles_of(directions(points[:, RA], points[:, DEC]) @ self._rotation.T)

    def _own_time(self, points: Extrinsics) -> Vector:
        if self._time_detector is None:
            return self.middle + points[:, TIME]
        return self.middle + (
            points[:, TIME] - directions(points[:, RA], points[:, DEC]) @ self._time_position
        )
