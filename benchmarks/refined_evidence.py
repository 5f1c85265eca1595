"""The evidence by importance sampling of the likelihood itself, from a fit to dynesty's samples.

A short dynesty run gives ln Z to 0.5 at best. This gives it far better, with none of our sampler's numerics,
for a posterior with one peak. It cannot see a peak that dynesty missed.
"""

import math

import bilby
import numpy as np
from dynesty_reference import charted
from scipy import special, stats
from sklearn.mixture import GaussianMixture

ROUNDS = (0.25, 1), (0.25, 2), (0.5, 3)  # each one's share of the calls, and its number of t laws


def refined_evidence(name, guide, outdir, calls):
    """Return ln B and its error, from the last round. The chart's cube is mapped to normal variables."""
    on_chart, rng = charted(name, guide, outdir)[0], np.random.default_rng(0)
    keys = on_chart.chart.keys
    cubes = bilby.read_in_result(outdir=str(outdir), label=f"{name}_cube").posterior[keys].to_numpy()
    points, weights = special.ndtri(cubes), np.ones(len(cubes))
    for share, count in ROUNDS:
        chosen = points[rng.choice(len(points), 3000, p=weights / weights.sum())]
        centre, scale = chosen.mean(0), chosen.std(0)
        fit = GaussianMixture(count, reg_covar=1e-3, random_state=0).fit((chosen - centre) / scale)
        laws = [
            stats.multivariate_t(centre + scale * mean, 1.05 * shape * np.outer(scale, scale), 10, seed=rng)
            for mean, shape in zip(fit.means_, fit.covariances_, strict=True)
        ]
        sizes = rng.multinomial(round(share * calls), fit.weights_)
        points = np.vstack([law.rvs(size) for law, size in zip(laws, sizes, strict=True)]).clip(-7, 7)
        rows = (dict(zip(keys, row, strict=True)) for row in special.ndtr(points).tolist())
        logs = np.array([on_chart.log_likelihood(row) for row in rows]) + stats.norm.logpdf(points).sum(1)
        logs -= special.logsumexp([law.logpdf(points) for law in laws], b=fit.weights_[:, None], axis=0)
        weights = np.exp(logs - logs.max())
        effective = weights.sum() ** 2 / (weights @ weights)
        weights **= 1.0 if effective >= 200 else 0.6  # a fit to a few heavy points would be too narrow
    box = sum(map(math.log, on_chart.chart.widths.values()))
    return special.logsumexp(logs) - math.log(len(logs)) + box, math.sqrt(1 / effective - 1 / len(logs))
