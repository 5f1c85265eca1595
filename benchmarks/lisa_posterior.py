"""Run examples/lisa_massive_binary.py, and check it by importance sampling of the plain likelihood.

python benchmarks/lisa_posterior.py [the example's options]

The check shares none of the sampler's numerics. Its modes are the injection's eight images about the normal
of LISA's plane, which comes from the orbit. Each has a Student's t law in all 11 parameters, bent and sized
to the samples nearest to it. The weights, the evidence and the marginals then come from the likelihood alone.
"""

import itertools
import math
import runpy
from pathlib import Path

import numpy as np
from measure import print_table
from scipy import special, stats
from scipy.spatial.transform import Rotation

from bilby_sft._detectors import lisa
from bilby_sft._posterior.network import angles_of, directions
from bilby_sft._posterior.weights import effective_number, largest_gap, normalised, pareto_shape
from bilby_sft._validation.comparison import comparison_for

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "lisa_massive_binary.py"
# Each is fitted as a function of those before it, so the broad ones come first.
KEYS = "ra", "dec", "chi_2", "mass_ratio", "chi_1", "chirp_mass", "theta_jn", "phase", "geocent_time"
KEYS += "luminosity_distance", "psi"
PERIODS = dict(ra=math.tau, phase=math.tau, psi=math.pi)
CALLS, FEWEST = 8000, 60  # a mode needs twice as many samples as its fit has terms


def images(injection):
    """Return the source's quarter turns about the normal of LISA's plane, and then their mirror images."""
    longitude = math.tau * float(lisa.lisa_response("A", injection["geocent_time"]).longitude)
    normal = directions(longitude + math.pi, math.radians(30))  # the plane is tipped by 60°
    normal = Rotation.from_rotvec([lisa.OBLIQUITY, 0, 0]).apply(normal)
    source = directions(injection["ra"], injection["dec"])
    turned = Rotation.from_rotvec(np.outer(np.arange(4) * math.pi / 2, normal)).apply(source)
    return np.vstack([turned, turned - 2 * (source @ normal) * normal])


def nearest(skies, samples):
    return (directions(np.asarray(samples["ra"]), np.asarray(samples["dec"])) @ skies.T).argmax(axis=1)


def terms(columns):
    """Return a constant, the columns, the squares of the first five and the cubes of the first two."""
    products = [*itertools.combinations_with_replacement(columns[:5], 2)]
    products += itertools.combinations_with_replacement(columns[:2], 3)
    return np.transpose([np.ones(columns.shape[1]), *columns, *map(math.prod, products)])


def draw_like(samples, count, rng):
    """Return draws from a t law that is sheared to follow these samples, and the ln of its density."""
    known = np.array([samples[key] for key in KEYS])
    for row, key in zip(known, KEYS, strict=True):
        if period := PERIODS.get(key):
            row[:] = (row - stats.circmean(row, period) + period / 2) % period + stats.circmean(row, period)
            row -= period / 2
    centre, scale = known.mean(1, keepdims=True), known.std(1, keepdims=True)
    known, law = (known - centre) / scale, stats.multivariate_t(np.zeros(len(KEYS)), 1.1, 6, seed=rng)
    drawn = law.rvs(count).T
    logs = law.logpdf(drawn.T) - np.log(scale).sum()
    for n, row in enumerate(known):
        fit = np.linalg.lstsq(terms(known[:n]), row, rcond=None)[0]
        width = np.std(row - terms(known[:n]) @ fit, ddof=len(fit))
        drawn[n], logs = terms(drawn[:n]) @ fit + width * drawn[n], logs - math.log(width)
    columns = dict(zip(KEYS, centre + scale * drawn, strict=True))
    return {key: row % PERIODS[key] if key in PERIODS else row for key, row in columns.items()}, logs


def check(likelihood, priors, injection, result):
    samples = {key: result.samples[:, result.search_parameter_keys.index(key)] for key in KEYS}
    skies, rng, parts, logs = images(injection), np.random.default_rng(0), [], []
    owners = nearest(skies, samples)
    if (counts := np.bincount(owners, minlength=len(skies))).min() < FEWEST:
        raise ValueError(f"The modes have {counts} samples, and each needs {FEWEST} to be checked.")
    for mode in range(len(skies)):
        own = {key: column[owners == mode] for key, column in samples.items()}
        drawn, densities = draw_like(own, CALLS // len(skies), rng)
        with np.errstate(divide="ignore"):
            weights = sum(np.log(priors[key].prob(drawn[key])) for key in KEYS) - densities
        weights[nearest(skies, drawn) != mode] = -np.inf
        for row in np.flatnonzero(np.isfinite(weights)):
            weights[row] += likelihood.log_likelihood_ratio({key: float(drawn[key][row]) for key in KEYS})
        parts.append(drawn)
        logs.append(weights - math.log(len(weights)))
    evidences, sizes = special.logsumexp(logs, axis=1), list(map(effective_number, logs))
    columns = *angles_of(skies), counts / counts.sum(), normalised(evidences), sizes
    rows = ([f"{value:.3g}" for value in row] for row in zip(*columns, strict=True))
    print_table(("ra", "dec", "Sampler's weight", "Check's weight", "Check's effective samples"), rows)
    logs = np.concatenate(logs)
    size, flat = effective_number(logs), np.zeros(len(owners))
    print(f"ln B: sampler {result.log_bayes_factor:.2f} ± {result.log_evidence_err:.2f}, ", end="")
    print(f"check {special.logsumexp(logs):.2f} ± {math.sqrt(1 / size - 1 / len(logs)):.2f}")
    print(f"The check has {size:.0f} effective samples, and a Pareto k of {pareto_shape(logs):.2f}.")
    print(f"Chance gives gaps under {1.36 * math.sqrt(1 / size + 1 / len(flat)):.3f}, 19 times in 20.")
    whole = {key: np.concatenate([part[key] for part in parts]) for key in KEYS}
    gaps = ((key, f"{largest_gap(whole[key], logs, samples[key], flat):.3f}") for key in KEYS)
    print_table(("Parameter", "Largest gap between the cumulative distributions"), gaps)
    comparison = comparison_for(likelihood)
    rows = [{key: float(samples[key][row]) for key in KEYS} for row in range(16)]
    errors = np.array([likelihood.log_likelihood_ratio(row) - comparison.direct(row) for row in rows])
    print(f"Against {comparison.name}, lnL has a mean error of {errors.mean():.2f} ± {errors.std():.2f}.")


if __name__ == "__main__":
    example = runpy.run_path(str(EXAMPLE), run_name="__main__")
    check(*(example[name] for name in ("likelihood", "priors", "injection", "result")))
