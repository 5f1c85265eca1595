"""The likelihood of one waveform, averaged over sky, orientation, time, phase and distance.

Phase and distance are integrated exactly. The other five are summed by importance sampling, with fresh
points for each waveform, so the estimate has no bias whatever the proposal. For sky and time that is a
mixture of two parts: one follows the waveform's own arrival times, and one is trained on the posterior.
The orientation is then drawn given those. Unless the signal is plain, so is the phase.

The coordinates are the cosine of the angle from the baseline of the two loudest sites, the azimuth about
it, and the time at the first site less that of the waveform's peak there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from .._evaluator.unprojected import Unprojected
from .arrivals import Arrivals, Sites
from .harmonics import HarmonicSeries, Placed
from .mixture import Mixture, Points
from .network import angles_of, directions
from .orientation import Polarised, orient, orientation_of, polarise
from .phase import turn
from .problem import COSINE, DEC, PSI, RA, TIME, Extrinsics, Problem, Samples
from .series import Basis, Series
from .weights import Vector, effective_number, pick, resample, tempering

_FROM_PRIOR = 0.25  # share of the untrained part's directions that ignores the second site's times
_BATCH_POINTS, _BATCH = 4096, 32  # of all waveforms together, and those. More would leave the cache.
_BATCH_BINS = 2**16  # likewise
# Training: points in a round, the effective number that a fit is given, and the most rounds.
_TRAINING_POINTS, _FITTED_POINTS, _MOST_ROUNDS = 20_000, 1500, 40
_FAINT_EFFORT = 0.25  # the first two are multiplied by this for each faint mode of the sky
_TRAINING_SHARE, _EFFICIENT = 0.6, 0.15  # the trained part's, and an efficiency that ends the training
FLATTENING = 0.25  # the fit is to a likelihood with this much less than the power one, to keep faint modes
_NEAR_PEAK = 0.4  # over the signal's bandwidth. Later and earlier times are left to the untrained part.
# A waveform costs as much as c points. If a share e of its n points is effective, a sample costs
# (c + n)(1 + 1/(n e)), which is least at n = √(c / e).
_WAVEFORM_COST, _POINTS = 350, (48, 1024)
_HARMONICS_COST, _HARMONICS_POINTS = 3000, 4096  # that cost and the most points, unless the signal is plain
_LOUD_HARMONICS = 100.0**2  # above this score, the other harmonics move the loudest one's best angles
_CANDIDATES = 16  # whole samples for each waveform, if they have weights
_CURVES, _MOST_CURVES = 8, 24  # calibrated samples for each unit of variance that calibration adds


class Following(Protocol):
    """A law like a `Mixture`, which moves with each waveform's intrinsic point."""

    def at(self, points: Points) -> Following: ...

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    def density(self, coordinates: np.ndarray) -> Vector: ...


@dataclass(frozen=True)
class Proposal:
    basis: Basis
    sites: Sites
    trained: Mixture | Following | None = None  # in the coordinates that are free
    share: float = 0.0  # of the trained part
    count: int = _POINTS[0]  # points for each waveform
    softening: float = 1.0  # the power of the likelihood that is integrated, as in `Calibration`

    @property
    def curves(self) -> int:
        """How many samples of each waveform get a calibration curve."""
        return min(1 + round(_CURVES * (1 / self.softening - 1)), _MOST_CURVES)

    def at(self, points: Points) -> Proposal:
        """Return the proposal for a batch of waveforms at these intrinsic points."""
        if self.trained is None or isinstance(self.trained, Mixture):
            return self
        return replace(self, trained=self.trained.at(points))


class Integral(NamedTuple):
    """For each waveform: the ln of its average likelihood, and one draw from its extrinsic posterior."""

    log_likelihood: Vector  # −∞ if there is no waveform
    score: Vector  # as in `Arrivals`. It is NaN if there is no waveform.
    point: Extrinsics
    row: Float[np.ndarray, "point name"]  # the whole sample there, as in `Samples`
    row_log_likelihood: Vector


class _Draws(NamedTuple):
    """Each field is on (waveform, point)."""

    coordinates: np.ndarray
    points: np.ndarray
    logs: np.ndarray  # of the weights
    log_likelihood: np.ndarray
    trained: np.ndarray  # the trained part's share of the proposal's density
    overlap: np.ndarray
    power: np.ndarray
    phase: np.ndarray  # zero for a plain signal


class Batch:
    """Some waveforms, ready for any extrinsic point."""

    def __init__(self, problem: Problem, proposal: Proposal, waveforms: Sequence[Unprojected]) -> None:
        self.series = Series(problem.network, proposal.basis, waveforms)
        self.arrivals, self.harmonics = Arrivals(self.series, proposal.sites), None
        if problem.form is not None:
            mean = problem.calibration.mean if problem.calibration else None
            self.harmonics = HarmonicSeries(problem, proposal.basis, waveforms, mean, proposal.softening)


def integrate(problem: Problem, points: Points, seed: int, proposal: Proposal) -> Integral:
    """Make each intrinsic point's waveform, and integrate over the rest."""
    rng, count = np.random.default_rng(seed), len(points)
    tries = _CANDIDATES if problem.completion.weighted else 1
    if problem.calibration:
        tries = max(tries, proposal.curves)
    bins = len(problem.unprojector.frequencies) * (tries if problem.calibration else 1)
    size = max(min(_BATCH_POINTS // proposal.count, _BATCH, _BATCH_BINS // bins), 1)
    found = Integral(
        np.full(count, -np.inf),
        np.full(count, np.nan),
        np.zeros((count, 5)),
        np.zeros((count, len(problem.names))),
        np.zeros(count),
    )
    waiting: list[tuple[list[int], _Draws]] = []
    for start in range(0, count, size):
        waveforms = problem.waveforms(points[start : start + size])
        made = {start + n: one for n, one in enumerate(waveforms) if one}
        if not made:
            continue
        batch, rows = Batch(problem, proposal, list(made.values())), list(made)
        draws = draw(problem, proposal.at(points[rows]), batch, proposal.count, rng)
        found.log_likelihood[rows] = logsumexp(draws.logs, axis=1) - math.log(proposal.count)
        found.score[rows], picked = batch.arrivals.score, pick(draws.logs, tries, rng)
        waiting.append((rows, _Draws._make(column[picked] for column in draws)))
        if problem.calibration:  # it needs the waveforms, which are too large to keep
            _complete(problem, points, found, [waiting.pop()], rng, batch.harmonics)
    if waiting:
        _complete(problem, points, found, waiting, rng, None)
    if problem.exact is not None:  # one more weight, which keeps the average free of bias
        columns = dict(zip(problem.names, found.row.T, strict=True))
        for row in np.flatnonzero(np.isfinite(found.log_likelihood)).tolist():
            overlap, power = problem.exact(columns, row)
            error = overlap.real - power / 2 - found.row_log_likelihood[row]
            found.log_likelihood[row] += error
            found.row_log_likelihood[row] += error
    return found


def _complete(
    problem: Problem,
    points: Points,
    found: Integral,
    batches: list[tuple[list[int], _Draws]],
    rng: np.random.Generator,
    harmonics: HarmonicSeries | None,
) -> None:
    """Make whole samples of the tries, and keep one by its weight. The mean weight corrects the average."""
    rows = np.concatenate([own for own, _ in batches])
    tried = _Draws._make(map(np.concatenate, zip(*(own for _, own in batches), strict=True)))
    shape, placed, phases = tried.logs.shape, tried.points.reshape(-1, 5), tried.phase.ravel()
    served = np.isfinite(tried.logs).ravel()
    if not served.any():
        return
    drawn = problem.completion.draw(
        np.repeat(points[rows], shape[1], axis=0)[served],
        placed[served],
        tried.overlap.ravel()[served],
        tried.power.ravel()[served],
        rng,
        None if problem.form is None else phases[served],
    )
    samples = Samples._make(np.zeros((len(served), *column.shape[1:])) for column in drawn)
    for whole, column in zip(samples, drawn, strict=True):
        whole[served] = column
    with np.errstate(divide="ignore"):
        values, log_likelihood, logs = samples.rows, samples.log_likelihood, np.log(samples.weights)
    if problem.calibration and harmonics:
        data, power = Placed(harmonics, placed).by_bin(placed[:, PSI], placed[:, COSINE], phases)
        scales = samples.scales.astype(power.dtype)[:, None]
        curves = problem.calibration.prior.draw(data * scales, power * scales**2, rng)
        logs += curves.log_average - log_likelihood
        values, log_likelihood = np.hstack([values, curves.values]), curves.log_likelihood
    logs = logs.reshape(shape)
    found.log_likelihood[rows] += logsumexp(logs, axis=1) - math.log(shape[1])
    kept = pick(logs, 1, rng)
    for column, own in zip(found[2:], (placed, values, log_likelihood), strict=True):
        column[rows] = own.reshape(*shape, *own.shape[1:])[kept][:, 0]


def train(
    problem: Problem, groups: Sequence[Points], shares: Vector, rng: np.random.Generator, proposal: Proposal
) -> Proposal:
    """Fit the proposal to groups of waveforms, one for each mode of the sky, and give each its share.

    In one fit, a faint mode would get too few points, and then its waveforms would seem to be poor.
    """
    main = int(shares.argmax())
    fits = [
        _train(problem, points, int(rng.integers(2**63)), proposal, 1.0 if n == main else _FAINT_EFFORT)
        for n, points in enumerate(groups)
    ]
    parts = {n: fit.trained for n, fit in enumerate(fits) if isinstance(fit.trained, Mixture)}
    if len(groups) == 1 or not parts:
        return fits[main]
    return replace(
        fits[main],
        trained=Mixture.joined(list(parts.values()), shares[list(parts)]),
        share=max(fit.share for fit in fits),
        count=min(round(fits[main].count / math.sqrt(shares[main])), max(_POINTS[1], fits[main].count)),
    )


def _train(problem: Problem, points: Points, seed: int, proposal: Proposal, effort: float) -> Proposal:
    """Fit the proposal to these waveforms' posteriors on sky and time, each with the same weight.

    Each round fits draws whose weights are raised to a power β, until β = 1 leaves enough of them.
    """
    rng, free = np.random.default_rng(seed), free_coordinates(problem)
    batch, best = Batch(problem, proposal, [one for one in problem.waveforms(points) if one]), 0.0
    count, fitted = int(effort * _TRAINING_POINTS) // batch.series.count, int(effort * _FITTED_POINTS)
    for number in range(_MOST_ROUNDS):
        proposal = replace(proposal, share=_TRAINING_SHARE * (proposal.trained is not None))
        draws = draw(problem, proposal, batch, count, rng)
        logs, flattened = (
            by_waveform(draws.logs),
            by_waveform(draws.logs - FLATTENING * draws.log_likelihood),
        )
        efficiency, beta = effective_number(logs) / logs.size, tempering(flattened, fitted)
        # Stop after one fit at the least, once a round gains little. Early rounds are too noisy to tell.
        if number and beta > 0.7 and (efficiency < 1.3 * best or efficiency > _EFFICIENT):
            break
        best = max(best, efficiency)
        chosen = draws.coordinates.reshape(-1, 3)[np.unique(resample(beta * flattened, fitted, rng))]
        chosen = chosen[np.abs(chosen[:, -1]) < _NEAR_PEAK / proposal.basis.bandwidth][:, free]
        if len(chosen) < 50:
            break
        proposal = replace(proposal, trained=Mixture.fit(chosen, np.diag(chosen.std(0)), 1e-5, rng))
    if proposal.share:
        proposal = replace(proposal, share=_best_share(logs, draws.trained.ravel(), proposal.share))
    cost, most = (_HARMONICS_COST, _HARMONICS_POINTS) if problem.form else (_WAVEFORM_COST, _POINTS[1])
    count = int(np.clip(math.sqrt(cost / max(efficiency, 1e-9)), _POINTS[0], most))
    return replace(proposal, count=count, trained=proposal.trained if proposal.share else None)


def by_waveform(logs: np.ndarray) -> Vector:
    """Give each waveform's weights the same sum."""
    served = np.isfinite(logs).any(axis=1, keepdims=True)
    return (logs - np.where(served, logsumexp(logs, axis=1, keepdims=True), 0)).ravel()


def _best_share(logs: Vector, trained: Vector, share: float) -> float:
    """Return the trained part's share at which the weights would have had the least variance."""
    shares, squares = np.linspace(0.15, 0.85, 8)[:, None], np.exp(2 * (logs - logs.max()))
    ratios = shares * trained / share + (1 - shares) * (1 - trained) / (1 - share)
    return float(shares[np.argmin((squares / ratios).sum(1)), 0])


def free_coordinates(problem: Problem) -> np.ndarray:
    return np.array([problem.extrinsic.free_sky] * 2 + [True])


def place(coordinates: Float[np.ndarray, "waveform point 3"], peaks: Vector, sites: Sites) -> Extrinsics:
    """Return the sky and time at these coordinates, with no orientation."""
    flat = coordinates.reshape(-1, 3)
    vectors = directions(flat[:, 1], np.arcsin(np.clip(flat[:, 0], -1, 1))) @ sites.axes
    points = np.zeros((len(flat), 5))
    points[:, RA], points[:, DEC] = angles_of(vectors)
    points[:, TIME] = (coordinates[..., -1] + peaks[:, None]).ravel() + vectors @ sites.position
    return points


def draw(problem: Problem, proposal: Proposal, batch: Batch, count: int, rng: np.random.Generator) -> _Draws:
    series, arrivals = batch.series, batch.arrivals
    prior, sites, free, shape = (
        problem.extrinsic,
        proposal.sites,
        free_coordinates(problem),
        (series.count, count),
    )
    (first, second), baseline = arrivals.proposals(), sites.baseline
    second = second if prior.free_sky else None
    # Each row holds the trained points, then those from the second site's times, then the prior's sky.
    trained = round(proposal.share * count)
    timed = 0 if second is None else round((1 - _FROM_PRIOR) * (count - trained))
    peak, rest = arrivals.peak[:, None], count - trained

    drawn = prior.draw(series.count * rest, rng)
    x, y, z = (sites.axes @ directions(drawn[:, RA], drawn[:, DEC]).T).reshape(3, series.count, rest)
    times = first.quantile(rng.uniform(size=(series.count, rest)))
    untrained = np.stack([z, np.arctan2(y, x), times - peak], axis=2)
    if second is not None:
        low, high = (second.cumulative(times[:, :timed] + sign * baseline) for sign in (-1, 1))
        untrained[:, :timed, 0] = (second.quantile(rng.uniform(low, high)) - times[:, :timed]) / baseline
        untrained[:, :timed, 1] = rng.uniform(-math.pi, math.pi, (series.count, timed))
    coordinates = np.concatenate([np.repeat(untrained[:, :1], trained, axis=1), untrained], axis=1)
    if proposal.trained is not None:
        from_mixture = proposal.trained.draw(series.count * trained, rng)
        coordinates[:, :trained, free] = from_mixture.reshape(series.count, trained, -1)

    flat, points = coordinates.reshape(-1, 3), place(coordinates, arrivals.peak, sites)
    inside = (np.abs(flat[:, 0]) <= 1 + 1e-12) & (np.abs(flat[:, 1]) <= math.pi)
    times = coordinates[..., -1] + peak
    points[:, PSI], points[:, COSINE], overlap, power, weights, phase = draw_angles(
        problem, batch, points, rng
    )

    sky = prior.sky_density(points)
    density = (rest - timed) * sky.reshape(shape)
    if second is not None:
        within = second.cumulative(times + baseline) - second.cumulative(times - baseline)
        lagged = second.density(times + baseline * coordinates[..., 0])
        density = density + timed * baseline * lagged / (math.tau * np.maximum(within, 1e-300))
    density = (density * first.density(times)).ravel()
    of_trained = trained * proposal.trained.density(flat[:, free]) if proposal.trained else 0 * density
    density = (density + of_trained + 1e-300) / count

    target = inside * sky * weights * prior.time_density(points)
    logs, values, (kept,) = np.full(len(points), -np.inf), np.zeros(len(points)), np.nonzero(target > 0)
    values[kept] = problem.completion.marginalise(overlap[kept], power[kept])
    logs[kept] = np.log(target[kept] / density[kept]) + values[kept]
    columns = logs, values, of_trained / count / density, overlap, power, phase
    return _Draws(coordinates, points.reshape(*shape, 5), *(column.reshape(shape) for column in columns))


def draw_angles(
    problem: Problem, batch: Batch, points: Extrinsics, rng: np.random.Generator
) -> tuple[Vector, ...]:
    """Draw ψ and cos ι. Return them, ⟨d|h⟩, ⟨h|h⟩, the prior's density over the proposal's, and the phase."""
    prior, form = problem.extrinsic, problem.form
    if form is None or batch.harmonics is None:
        return *orient(batch.series.products(points, points[:, TIME]), prior, rng), np.zeros(len(points))
    placed = Placed(batch.harmonics, points)
    loudest, several = placed.loudest(), len(batch.harmonics.terms) > 1
    loud = several and bool(batch.arrivals.score.max() > _LOUD_HARMONICS)
    if (loud and form.aligned) or (several and problem.network.in_space):
        # In a loud signal of few cycles, the other harmonics move the loudest one's best angles by many
        # standard deviations. So a first fit's share of them is taken out of the data.
        psi, cosine, overlap, power, _, phase = _angles(problem, placed, loudest, rng, loud, best=True)
        amplitude = np.maximum(overlap, 0) / (power + 1e-300)
        loudest = placed.loudest(placed.cross_talk(psi, cosine, phase, amplitude))
    return _angles(problem, placed, loudest, rng, loud)


def _angles(
    problem: Problem,
    placed: Placed,
    loudest: Polarised,
    rng: np.random.Generator,
    loud: bool,
    best: bool = False,
) -> tuple[Vector, ...]:
    """With ``best``, the phase and a free orientation are fitted, not drawn. Ignore the weights then."""
    prior, form, count = problem.extrinsic, problem.form, len(loudest.mixed)
    assert form is not None
    cosine, weights = np.zeros(count), np.ones(count)
    if form.aligned and prior.free_orientation and best:
        psi, cosine = orientation_of(*loudest.softened().best()[0])
    elif form.aligned and prior.free_orientation:
        psi, cosine, *_, weights = orient(loudest, prior, rng)
    else:
        if form.aligned:
            loudest = loudest.inclined(cosine := prior.orientations(count, rng)[1])
        psi, weights = polarise(loudest, bool(form.orders), prior, rng)
    turned = turn(placed.by_phase(psi, cosine), form.lead, prior.flip_chance(psi), rng, best, loud)
    psi = psi + turned.flipped * math.pi / 2
    return psi, cosine, turned.overlap, turned.power, weights * turned.weights, turned.phase
