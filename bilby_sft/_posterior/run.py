"""Two independent starts, a last draw from their frozen proposals, and the checks of that draw."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._errors import OffTrack
from .extrinsic import Integral, integrate
from .intrinsic import Draws, Start
from .learning import LearningStart
from .mixture import Points
from .network import directions
from .problem import COSINE, DEC, RA, Problem
from .search import LOUD, Search
from .weights import Vector, effective_number, largest_gap, pareto_shape, pick, resample
from .workers import Workers

_ATTEMPTS = 3  # each works twice as hard as the one before
_BETTER = 6.0  # in squared SNR. A later search that gains this much replaces a start.
_FEW_DIMENSIONS = 6  # with more intrinsic parameters, a surrogate guides the draws
_HEAVIEST_TAIL = 0.7
# Two starts may differ in ln Z by this much plus three standard errors.
_EVIDENCE_GAP = 0.1
# Their marginal distributions may differ by this much plus `_CHANCE` / √n, which two samples of one
# distribution exceed once in 10⁴ tries.
_MARGINAL_GAP, _CHANCE = 0.01, 2.2
_CORRECTED_TRIES = 4  # samples from which a repeat is renewed, if each gets a last weight of its own
_UNSERVED = 0.02  # the largest share of the last draw for which the SFTs may hold no template


@dataclass(frozen=True)
class Posterior:
    rows: np.ndarray  # of equal weight, as in `Samples`
    log_likelihood: Vector
    log_evidence: float
    log_evidence_error: float
    figures: dict[str, Any]
    failures: list[str]  # the checks that it did not pass
    lost: bool  # whether those suggest that a search missed a peak


def sample(
    problem: Problem, wanted: int, workers: Workers, rng: np.random.Generator, has_grid_left: bool = False
) -> Posterior:
    """Return at least ``wanted`` effective samples, or the last attempt with its failures.

    If the caller ``has_grid_left`` to try, raise `OffTrack` as soon as the SFTs miss too many templates.
    """
    streams, searches = rng.spawn(2), []
    starts: list[Start] = []
    kind, lost = Start if problem.intrinsic.size <= _FEW_DIMENSIONS else LearningStart, True
    for attempt in range(_ATTEMPTS):
        effort = 2.0**attempt
        for n, stream in enumerate(streams):
            workers.stage(f"start {n + 1}, searching")
            if not attempt:
                searches.append(Search(problem, workers, stream))
            found = searches[n].run(effort) if lost else starts[n].found
            workers.stage(f"start {n + 1}, adapting")
            if not attempt:
                starts.append(kind(problem, found, workers, stream))
            elif found.scores[0] > starts[n].found.scores[0] + _BETTER:
                starts[n] = kind(problem, found, workers, stream)
            start = starts[n]
            start.found = start.found._replace(coverage=max(found.coverage, start.found.coverage))
            start.adapt(math.sqrt(effort), wanted)
            if has_grid_left and start.unserved > _UNSERVED:
                raise OffTrack(f"The SFTs miss {start.unserved:.0%} of the templates near the posterior.")
        workers.stage("sampling")
        posterior, draws = _last_draw(problem, starts, wanted, effort, workers, rng)
        if has_grid_left and (share := posterior.figures["unserved"]) > _UNSERVED:
            raise OffTrack(f"The SFTs miss {share:.0%} of the templates near the posterior.")
        if not posterior.failures:
            break
        lost = posterior.lost
        for start, own in zip(starts, draws, strict=True):
            start.keep(own)
    return replace(posterior, figures={**posterior.figures, "attempts": attempt + 1})


def _last_draw(
    problem: Problem,
    starts: list[Start],
    wanted: int,
    effort: float,
    workers: Workers,
    rng: np.random.Generator,
) -> tuple[Posterior, list[Draws]]:
    count, most = max(wanted, 1000), effort * starts[0].most_draws * max(wanted, 1000)
    draws = [start.draw(count) for start in starts]
    while True:
        both = draws[0] + draws[1]
        densities = [start.density(both.points) for start in starts]
        logs = both.target - np.log(draws[0].total * densities[0] + draws[1].total * densities[1])
        rows, reached = _equal_weights(logs, wanted, rng)
        needed = len(logs) * wanted / reached
        if reached >= wanted or len(logs) >= most or (needed > 2 * most and effort < 2 ** (_ATTEMPTS - 1)):
            break
        more = int(np.clip(1.05 * needed - len(logs), count / 4, min(len(logs), most - len(logs) + 2)) / 2)
        draws = [own + start.draw(max(more, 1)) for own, start in zip(draws, starts, strict=True)]

    split = len(draws[0].points)
    alone = [
        own.target - np.log(own.total * density)
        for own, density in zip(draws, (densities[0][:split], densities[1][split:]), strict=True)
    ]
    figures, failures, lost = _checks(starts, draws, alone, logs)
    if reached < wanted:
        failures.append(f"it has {reached:.0f} effective samples, where {wanted} were wanted")
    # The scatter of a sum over draws, of which those outside the prior add zero.
    error = math.sqrt(max(1 / effective_number(logs) - 1 / both.total, 0))
    integral = Integral._make(column[rows] for column in both.integral)
    tries = 1 if problem.exact is None else _CORRECTED_TRIES
    _renew_repeats(both.points[rows], integral, rows, starts[0], tries, workers, rng)
    order = rng.permutation(len(rows))
    figures["effective_samples"] = reached
    samples = integral.row[order], integral.row_log_likelihood[order]
    return Posterior(*samples, float(logsumexp(logs)), error, figures, failures, lost), draws


def _equal_weights(logs: Vector, wanted: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Resample. Return the rows, and their effective number when a repeated one counts as one."""
    best: tuple[np.ndarray, float] = np.zeros(0, int), 0.0
    for factor in (1.0, 1.1, 1.2, 1.35, 1.5):
        rows = resample(logs, math.ceil(factor * wanted), rng)
        reached = len(rows) ** 2 / float((np.bincount(rows) ** 2).sum())
        best = max(best, (rows, reached), key=lambda pair: pair[1])
        if reached >= wanted:
            break
    return best


def _renew_repeats(
    points: Points,
    integral: Integral,
    rows: np.ndarray,
    start: Start,
    tries: int,
    workers: Workers,
    rng: np.random.Generator,
) -> None:
    """Give each repeat of an intrinsic point its own extrinsic one, from many more than it first had."""
    repeats = np.flatnonzero(np.diff(rows) == 0) + 1
    if len(repeats):
        proposal = replace(start.extrinsic, count=4 * start.extrinsic.count)
        found = workers.map(integrate, np.repeat(points[repeats], tries, axis=0), rng, proposal)
        if tries > 1:
            picked = pick(found[0].reshape(-1, tries), 1, rng)
            found = tuple(column[(picked[0] * tries + picked[1]).ravel()] for column in found)
        fresh = Integral._make(found)
        served = np.isfinite(fresh.log_likelihood)
        for column, values in zip(integral, fresh, strict=True):
            column[repeats[served]] = values[served]


def _checks(
    starts: list[Start], draws: list[Draws], alone: list[Vector], logs: Vector
) -> tuple[dict[str, Any], list[str], bool]:
    """``alone`` holds each start's weights under its own proposal, and ``logs`` those under both."""
    evidences, sizes = [float(logsumexp(own)) for own in alone], [effective_number(own) for own in alone]
    noise, apart = math.sqrt(sum(1 / max(size, 1) for size in sizes)), abs(evidences[0] - evidences[1])
    gap = max(
        largest_gap(first, alone[0], second, alone[1])
        for first, second in zip(*map(_compared, draws), strict=True)
    )
    shape = pareto_shape(logs)
    unserved = float(np.mean(np.isnan(np.r_[draws[0].integral.score, draws[1].integral.score])))
    coverage = min(start.found.coverage for start in starts)
    loud = min(start.found.scores[0] for start in starts) > LOUD
    of_search = {
        f"two starts differ by {apart:.2f} in ln Z": apart <= _EVIDENCE_GAP + min(3 * noise, 0.2),
        f"two starts differ by {gap:.2f} in a cumulative distribution": gap
        <= _MARGINAL_GAP + _CHANCE * noise,
        f"the search saw no loud signal, and covered only {coverage:.0%} of the prior": loud or coverage >= 1,
    }
    tests = {
        f"the weights have a heavy tail, with a Pareto k of {shape:.2f}": shape <= _HEAVIEST_TAIL,
        **of_search,
        f"{unserved:.0%} of its templates failed or lay outside the SFTs": unserved <= _UNSERVED,
    }
    figures = dict(pareto_k=shape, start_log_evidences=evidences, largest_cdf_gap=gap, unserved=unserved)
    return figures, [failure for failure, passed in tests.items() if not passed], not all(of_search.values())


def _compared(draws: Draws) -> list[Vector]:
    """Return the parameters in which two starts must agree."""
    point = draws.integral.point
    sky = directions(point[:, RA], point[:, DEC])
    columns = [*draws.points.T, *sky.T, *point[:, DEC + 1 : COSINE + 2].T]
    return [column for column in columns if np.ptp(column[np.isfinite(draws.target)]) > 1e-9]
