"""The sky's modes in a detector in space, each with the intrinsic point that suits it.

A flat detector at rest cannot tell eight directions apart: a source's mirror image in the detector's plane,
and the quarter turns of both about its normal (Marsat, Baker & Dal Canton, arXiv:2003.00357). Only the motion
before the merger does. A loud signal's higher modes decide where these modes lie and which of them count, so
`sky_modes`, which follows the loudest harmonic, would lose them.

Here the whole signal climbs in all parameters, by Gauss–Newton steps, from each image of the best direction.
The peaks only tell the sampler where to look.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.spatial.transform import Rotation

from .._evaluator.unprojected import ByHarmonic, Unprojected, pairs_of
from .extrinsic import Batch, Proposal, draw_angles
from .network import Network, angles_of, directions
from .problem import COSINE, DEC, PSI, RA, TIME, Extrinsics, Problem
from .search import Found
from .sky_modes import SAME_MODE, Modes
from .weights import Vector
from .workers import Workers

# A climber's coordinates are an extrinsic point with ι for its cosine, these two, and the intrinsic point.
_PHASE, _LOG_AMPLITUDE, _INTRINSIC = 5, 6, 7
_DIRECTIONS, _FIRST_CLIMBERS = 2000, 3  # of the first scan, and how many of its best climb
_ORIENTATIONS = 64  # tried at each image
_MOST_SCANS, _MOST_STEPS = 3, 30
_SETTLED = 0.04  # a climb ends once a step stands to gain this share of 10 + its distance from the best lnL
_WIDER, _ACROSS = (
    1.2,
    0.25,
)  # the bound's variance over the Fisher matrix's, and its least width over its length
_SEEDS = 400
_STEP = 1e-5  # of finite differences in the angles, rad

_Responses = Complex[np.ndarray, "2 detector harmonic bin"]  # R₊ and R₋


class _Peak(NamedTuple):
    log_likelihood: float
    coordinates: Vector
    waveform: Unprojected
    responses: _Responses
    residual: Complex[np.ndarray, "term"]  # r, for which a change δs of the signal changes lnL by Re Σ δs r

    @property
    def direction(self) -> Float[np.ndarray, "3"]:
        return directions(self.coordinates[RA], self.coordinates[DEC])


class SpaceModes(NamedTuple):
    modes: Modes
    seeds: Float[np.ndarray, "mode point 5"]  # skies and times about each peak, for that mode's waveform
    covariances: Float[np.ndarray, "mode parameter parameter"]  # of the intrinsic parameters
    # A precision that ends the intrinsic ridge. The other harmonics do so far sooner than the loudest one.
    bound: Float[np.ndarray, "parameter parameter"]


def space_modes(
    problem: Problem,
    found: Found,
    proposal: Proposal,
    faintest: float,
    workers: Workers,
    rng: np.random.Generator,
) -> SpaceModes:
    """Return the modes that lose less than ``faintest`` of the best one's squared SNR."""
    climber, point = _Climber(problem, found.steps, workers), found.points[0]
    waveform = climber.waveform(point)
    assert waveform is not None  # the search has made it
    batch, scanned = Batch(problem, proposal, [waveform]), problem.extrinsic.draw(_DIRECTIONS, rng)
    scanned[:, TIME] = batch.arrivals.peak[0]
    peaks: list[_Peak] = []
    normal = _normal(problem.network)
    for start in _oriented(problem, batch, scanned, point, rng)[:_FIRST_CLIMBERS]:
        peaks = _distinct([*peaks, climber.climb(start, waveform, peaks)], normal)

    for _ in range(_MOST_SCANS):
        best = peaks[0]
        batch, placed = Batch(problem, proposal, [best.waveform]), np.tile(best.coordinates[:_PHASE], (8, 1))
        if problem.extrinsic.free_sky:
            placed[:, RA], placed[:, DEC] = angles_of(_images(best.direction, normal))
        placed = np.unique(placed, axis=0)
        for image in placed[problem.extrinsic.sky_density(placed) > 0]:
            tried = np.tile(image, (_ORIENTATIONS, 1))
            start = _oriented(problem, batch, tried, best.coordinates[_INTRINSIC:], rng)[0]
            peaks = _distinct([*peaks, climber.climb(start, best.waveform, peaks)], normal)
        # Another scan is needed only if the best peak is not where an image of the last one was.
        if (directions(placed[:, RA], placed[:, DEC]) @ peaks[0].direction).max() > math.cos(SAME_MODE):
            break
    peaks = [peak for peak in peaks if peak.log_likelihood > peaks[0].log_likelihood - faintest / 2]
    values = np.array([peak.log_likelihood for peak in peaks])
    points = np.array([peak.coordinates[_INTRINSIC:] for peak in peaks])
    modes = Modes(points, 2 * (values[0] - values), np.array([peak.direction for peak in peaks]))
    covariances, identity = list(map(climber.covariance, peaks)), np.eye(len(point))
    seeds = np.array([_seeds(*pair, rng) for pair in zip(peaks, covariances, strict=True)])
    # The ridge bends, so the bound is kept wide across it, where the metric at each point is the better.
    intrinsic = np.array(covariances)[:, _INTRINSIC:, _INTRINSIC:]
    widened = _WIDER * (intrinsic[0] + _ACROSS**2 * np.linalg.eigvalsh(intrinsic[0])[-1] * identity)
    return SpaceModes(modes, seeds, intrinsic, identity + np.linalg.inv(widened))


def _seeds(peak: _Peak, covariance: np.ndarray, rng: np.random.Generator) -> Extrinsics:
    """Draw the sky from its marginal, and the time more widely than it is known for a fixed waveform."""
    sky, intrinsic = [RA, DEC], slice(_INTRINSIC, None)
    seeds = np.tile(peak.coordinates[:_PHASE], (_SEEDS, 1))
    seeds[:, sky] = rng.multivariate_normal(seeds[0, sky], covariance[np.ix_(sky, sky)], _SEEDS)
    shared = covariance[TIME, intrinsic]
    variance = covariance[TIME, TIME] - shared @ np.linalg.solve(covariance[intrinsic, intrinsic], shared)
    seeds[:, TIME] += rng.normal(0, 2 * math.sqrt(variance), _SEEDS)
    return seeds


def _normal(network: Network) -> Float[np.ndarray, "3"]:
    """Return the normal of the detector's plane at the merger, as the axis along which it hears best."""
    number = np.arange(1024) + 0.5  # a Fibonacci lattice
    sky = np.column_stack([number * math.pi * (3 - math.sqrt(5)), np.arcsin(number / 512 - 1), 0 * number])
    power = (np.abs(network.along(sky, np.zeros(1), np.zeros(1))) ** 2).sum((0, 1, 3))
    vectors = directions(sky[:, 0], sky[:, 1])
    return np.linalg.eigh(vectors.T * power @ vectors)[1][:, -1]


def _images(direction: np.ndarray, normal: np.ndarray) -> Float[np.ndarray, "8 3"]:
    turned = Rotation.from_rotvec(np.outer(np.arange(4) * math.pi / 2, normal)).apply(direction)
    return np.vstack([turned, turned - 2 * (direction @ normal) * normal])


def _oriented(
    problem: Problem, batch: Batch, placed: Extrinsics, point: Vector, rng: np.random.Generator
) -> Float[np.ndarray, "climber coordinate"]:
    """Draw the angles at each sky and time, and return climbers' coordinates, the best first."""
    psi, cosine, overlap, power, _, phase = draw_angles(problem, batch, placed, rng)
    amplitude = np.maximum(overlap / (power + 1e-300), 1e-9)
    columns = placed[:, RA], placed[:, DEC], psi, np.arccos(cosine), placed[:, TIME], phase, np.log(amplitude)
    return np.column_stack([*columns, np.tile(point, (len(placed), 1))])[np.argsort(-amplitude * overlap)]


def _distinct(peaks: list[_Peak], normal: np.ndarray) -> list[_Peak]:
    kept: list[_Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.log_likelihood):
        # Near the detector's plane a mode is close to its mirror image, but lies on the other side.
        beside = [other for other in kept if (peak.direction @ normal) * (other.direction @ normal) >= 0]
        if all(peak.direction @ other.direction < math.cos(SAME_MODE) for other in beside):
            kept.append(peak)
    return kept


class _Climber:
    """Levenberg–Marquardt steps, whose damping is the precision of a Gaussian about as wide as the prior."""

    def __init__(self, problem: Problem, steps: np.ndarray, workers: Workers) -> None:
        assert problem.form is not None
        self._problem, self._form, self._workers = problem, problem.form, workers
        self._frequencies = problem.unprojector.frequencies
        # The search's steps are for a phase from which time and a constant have been taken out.
        self._steps = np.r_[np.full(_INTRINSIC, _STEP), steps / 10]
        self._steps[TIME] /= self._frequencies.max()
        self._precisions = np.ones(len(self._steps))
        self._precisions[TIME] = problem.largest_shift**-2
        drawn = problem.extrinsic.draw(16, np.random.default_rng(0))
        self._free = np.r_[np.flatnonzero(np.ptp(drawn, axis=0) > 1e-9), _PHASE : len(self._steps)]

    def waveform(self, point: Vector) -> Unprojected | None:
        if not self._problem.intrinsic.density(point[None])[0] > 0:
            return None
        self._workers.count(1)
        return self._problem.waveforms(point[None])[0]

    def climb(self, start: Vector, waveform: Unprojected, known: list[_Peak]) -> _Peak:
        """Return the peak near ``start``. It is found roughly if it lies far below the ``known`` ones."""
        peak, damping, free = self._at(start, waveform), 10.0, self._free
        for _ in range(_MOST_STEPS):
            slopes, fisher = self._slopes(peak)
            gradient = (slopes @ peak.residual).real
            behind = max(one.log_likelihood for one in (peak, *known)) - peak.log_likelihood
            while True:
                inverse = np.linalg.inv(fisher + damping * np.diag(self._precisions[free]))
                if not gradient @ inverse @ gradient / 2 > _SETTLED * (10 + behind):
                    return peak
                # A long step leaves the ridge where that bends, and a second one leads back to it.
                first = self._moved(peak, inverse @ gradient)
                second = first and self._moved(first, inverse @ (slopes @ first.residual).real)
                best = max(filter(None, [peak, first, second]), key=lambda one: one.log_likelihood)
                if best is not peak:
                    peak, damping = best, max(damping / 5, 1.0)
                    break
                damping *= 5
        return peak

    def covariance(self, peak: _Peak) -> Float[np.ndarray, "coordinate coordinate"]:
        """Return it from the Fisher matrix and the prior. It is zero for a fixed coordinate."""
        covariance, free = np.zeros((len(self._steps),) * 2), self._free
        covariance[np.ix_(free, free)] = np.linalg.inv(
            self._slopes(peak)[1] + np.diag(self._precisions[free])
        )
        return covariance

    def _moved(self, peak: _Peak, step: Vector) -> _Peak | None:
        """Take a step in the free coordinates. Return None outside the prior."""
        coordinates, prior = peak.coordinates.copy(), self._problem.extrinsic
        coordinates[self._free] += step
        placed = coordinates[None, :_PHASE].copy()
        placed[:, RA], placed[:, DEC] = angles_of(directions(placed[:, RA], placed[:, DEC]))
        if not (prior.sky_density(placed) * prior.time_density(placed))[0] > 0:
            return None
        waveform = self.waveform(coordinates[_INTRINSIC:])
        return None if waveform is None else self._at(coordinates, waveform)

    def _at(self, coordinates: Vector, waveform: Unprojected) -> _Peak:
        whole = waveform.whole
        assert whole is not None
        responses = self._responses(coordinates, whole)
        signal, residual = self._signal(coordinates, whole, responses), whole.strain.copy()
        for (a, b), weight in zip(pairs_of(signal.shape[1]), whole.weights.swapaxes(0, 1), strict=True):
            residual[:, a] -= weight * signal[:, b].conj()
            residual[:, b] -= (a != b) * (weight * signal[:, a]).conj()
        value = (signal * (whole.strain + residual)).real.sum() / 2
        return _Peak(float(value), coordinates, waveform, responses, residual.ravel())

    def _slopes(self, peak: _Peak) -> tuple[Complex[np.ndarray, "free term"], Float[np.ndarray, "free free"]]:
        """Return the signal's derivatives, and their Fisher matrix without the harmonics' overlaps."""
        whole = peak.waveform.whole
        assert whole is not None
        signal = self._signal(peak.coordinates, whole, peak.responses).ravel()
        slopes = np.zeros((len(self._free), len(signal)), complex)
        for row, n in zip(slopes, self._free, strict=True):
            for step in self._steps[n] * np.array([1, -1]):  # backwards at the prior's edge
                moved = peak.coordinates + step * (np.arange(len(self._steps)) == n)
                made = self.waveform(moved[_INTRINSIC:]) if n >= _INTRINSIC else peak.waveform
                if made is not None and made.whole is not None:
                    responses = self._responses(moved, whole) if n in (RA, DEC) else peak.responses
                    other = self._signal(moved, made.whole, responses).ravel()
                    # A phase is far more nearly linear in the parameters than its phasor is.
                    sizes = np.abs(other) / (np.abs(signal) + 1e-300) - 1
                    row[:] = signal * (sizes + 1j * np.angle(other * signal.conj())) / step
                    break
        return slopes, (slopes * np.abs(whole.own_weights()).ravel() @ slopes.conj().T).real

    def _responses(self, coordinates: Vector, whole: ByHarmonic) -> _Responses:
        frequencies = np.broadcast_to(self._frequencies, whole.times.shape).ravel()
        responses = self._problem.network.along(coordinates[None, :_PHASE], whole.times.ravel(), frequencies)
        return responses.reshape(-1, 2, *whole.times.shape).swapaxes(0, 1)

    def _signal(
        self, coordinates: Vector, whole: ByHarmonic, responses: _Responses
    ) -> Complex[np.ndarray, "detector harmonic bin"]:
        circular, form = whole.polarisations, self._form
        if form.aligned:
            circular = form.inclined(np.cos(coordinates[[COSINE]]))[..., 0].swapaxes(1, 2) @ circular
        (right, left), turn = responses, np.exp(2j * coordinates[PSI])
        orders = np.array(form.orders or [0] * len(circular))[:, None]
        factor = np.exp(coordinates[_LOG_AMPLITUDE] + 1j * orders * coordinates[_PHASE])
        factor = factor * np.exp(-1j * math.tau * self._frequencies * coordinates[TIME])
        return (right * (turn * circular[:, 0]) + left * (circular[:, 1] / turn)) * factor
