"""The likelihood of one waveform, averaged over sky, orientation, time, phase and distance.

Phase and distance are integrated exactly. The other five are summed by importance sampling, with fresh
points for each waveform, so the estimate has no bias whatever the proposal. For sky and time that is a
mixture of two parts: one follows the waveform's own arrival times, and one is trained on the posterior.
The orientation is then drawn given those.

The coordinates are the cosine of the angle from the baseline of the two loudest sites, the azimuth about
it, and the time at the first site less that of the waveform's peak there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from .arrivals import Arrivals, Sites
from .mixture import Mixture, Points
from .network import angles_of, directions
from .orientation import orient
from .problem import COSINE, DEC, PSI, RA, TIME, Extrinsics, Problem, Samples
from .series import Basis, Series
from .weights import Vector, effective_number, pick, resample, tempering

_FROM_PRIOR = 0.25  # share of the untrained part's directions that ignores the second site's times
_BATCH_POINTS, _BATCH = 4096, 32  # of all waveforms together, and those. More would leave the cache.
# Training: points in a round, the effective number that a fit is given, and the most rounds.
_TRAINING_POINTS, _FITTED_POINTS, _MOST_ROUNDS = 20_000, 1500, 40
_FAINT_EFFORT = 0.25  # the first two are multiplied by this for each faint mode of the sky
_TRAINING_SHARE, _EFFICIENT = 0.6, 0.15  # the trained part's, and an efficiency that ends the training
_FLATTENING = 0.25  # the fit is to a likelihood with this much less than the power one, to keep faint modes
_NEAR_PEAK = 0.4  # over the signal's bandwidth. Later and earlier times are left to the untrained part.
# A waveform costs as much as c points. If a share e of its n points is effective, a sample costs
# (c + n)(1 + 1/(n e)), which is least at n = √(c / e).
_WAVEFORM_COST, _POINTS = 350, (48, 1024)
_CANDIDATES = 16  # whole samples for each waveform, if they have weights


@dataclass(frozen=True)
class Proposal:
    basis: Basis
    sites: Sites
    trained: Mixture | None = None  # in the coordinates that are free
    share: float = 0.0  # of the trained part
    count: int = _POINTS[0]  # points for each waveform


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


def integrate(problem: Problem, points: Points, seed: int, proposal: Proposal) -> Integral:
    """Make each intrinsic point's waveform, and integrate over the rest."""
    rng, count, size = np.random.default_rng(seed), len(points), min(_BATCH_POINTS // proposal.count, _BATCH)
    found = Integral(
        np.full(count, -np.inf), np.full(count, np.nan), np.zeros((count, 5)), *np.zeros((2, count))
    )
    tries = _CANDIDATES if problem.completion.weighted else 1
    placed, products = np.zeros((count, tries, 5)), np.zeros((2, count, tries), complex)
    for start in range(0, count, size):
        waveforms = problem.waveforms(points[start : start + size])
        made = {start + n: one for n, one in enumerate(waveforms) if one}
        if not made:
            continue
        series, rows = Series(problem.network, proposal.basis, list(made.values())), list(made)
        arrivals = Arrivals(series, proposal.sites)
        draws = draw(problem, proposal, series, arrivals, proposal.count, rng)
        found.log_likelihood[rows] = logsumexp(draws.logs, axis=1) - math.log(proposal.count)
        found.score[rows], picked = arrivals.score, pick(draws.logs, tries, rng)
        placed[rows], products[:, rows] = draws.points[picked], (draws.overlap[picked], draws.power[picked])
    return _completed(problem, points, found, placed, products, rng)


def _completed(
    problem: Problem,
    points: Points,
    found: Integral,
    placed: Float[np.ndarray, "point try 5"],
    products: np.ndarray,
    rng: np.random.Generator,
) -> Integral:
    """Make whole samples of the tries, and keep one by its weight. The mean weight corrects the average."""
    served, tries = np.isfinite(found.log_likelihood), placed.shape[1]
    found = found._replace(row=np.zeros((len(points), len(problem.completion.names))))
    if served.any():
        placed, (overlap, power) = placed[served], products[:, served].reshape(2, -1)
        repeated = np.repeat(points[served], tries, axis=0)
        drawn = problem.completion.draw(repeated, placed.reshape(-1, 5), overlap, power.real, rng)
        samples = Samples._make(column.reshape(-1, tries, *column.shape[1:]) for column in drawn)
        with np.errstate(divide="ignore"):
            kept = pick(np.log(samples.weights), 1, rng)
            found.log_likelihood[served] += np.log(samples.weights.mean(axis=1))
        for column, values in zip(found[2:], (placed, *samples[:2]), strict=True):
            column[served] = values[kept][:, 0]
    return found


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
    parts = {n: fit.trained for n, fit in enumerate(fits) if fit.trained}
    if len(groups) == 1 or not parts:
        return fits[main]
    return replace(
        fits[main],
        trained=Mixture.joined(list(parts.values()), shares[list(parts)]),
        share=max(fit.share for fit in fits),
        count=min(round(fits[main].count / math.sqrt(shares[main])), _POINTS[1]),
    )


def _train(problem: Problem, points: Points, seed: int, proposal: Proposal, effort: float) -> Proposal:
    """Fit the proposal to these waveforms' posteriors on sky and time, each with the same weight.

    Each round fits draws whose weights are raised to a power β, until β = 1 leaves enough of them.
    """
    rng, free = np.random.default_rng(seed), free_coordinates(problem)
    waveforms = problem.waveforms(points)
    series = Series(problem.network, proposal.basis, [one for one in waveforms if one])
    arrivals, best = Arrivals(series, proposal.sites), 0.0
    count, fitted = int(effort * _TRAINING_POINTS) // series.count, int(effort * _FITTED_POINTS)
    for number in range(_MOST_ROUNDS):
        proposal = replace(proposal, share=_TRAINING_SHARE * (proposal.trained is not None))
        draws = draw(problem, proposal, series, arrivals, count, rng)
        logs, flattened = (
            _by_waveform(draws.logs),
            _by_waveform(draws.logs - _FLATTENING * draws.log_likelihood),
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
    count = int(np.clip(math.sqrt(_WAVEFORM_COST / max(efficiency, 1e-9)), *_POINTS))
    return replace(proposal, count=count, trained=proposal.trained if proposal.share else None)


def _by_waveform(logs: np.ndarray) -> Vector:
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


def draw(
    problem: Problem,
    proposal: Proposal,
    series: Series,
    arrivals: Arrivals,
    count: int,
    rng: np.random.Generator,
) -> _Draws:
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
    oriented = orient(series.products(points, points[:, TIME]), prior, rng)
    points[:, PSI], points[:, COSINE], overlap, power, weights = oriented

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
    values[kept] = problem.completion.marginalise(np.abs(overlap[kept]), power[kept])
    logs[kept] = np.log(target[kept] / density[kept]) + values[kept]
    columns = logs, values, of_trained / count / density, overlap, power
    return _Draws(coordinates, points.reshape(*shape, 5), *(column.reshape(shape) for column in columns))
