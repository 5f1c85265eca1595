"""What a second worker adds on large batches of calls: `python benchmarks/workers.py [workload]`.

It needs two idle cores. Pools are forked, and get the likelihood once, as bilby's do.
"""

import multiprocessing
import sys
import time

import bilby
import numpy as np
from measure import multiband, print_table
from workloads import WORKLOADS

from bilby_sft import SFTLikelihood

ROUNDS = 9
BATCH_SECONDS = 0.8  # of work for one worker; each likelihood gets as many points as fill it
LIKELIHOODS = {}


def run_batch(name, points):
    return sum(map(LIKELIHOODS[name].log_likelihood_ratio, points))


def calls_per_second(pool, workers, name, points):
    start = time.perf_counter()
    pool.starmap(run_batch, [(name, points[n::workers]) for n in range(workers)], chunksize=1)
    return len(points) / (time.perf_counter() - start)


def main(workload):
    bilby.core.utils.logger.setLevel("ERROR")
    peer = workload.but(approximant="IMRPhenomXAS")
    interferometers, priors, _ = peer.make()
    for model in (workload, peer):
        LIKELIHOODS[f"SFT, {model.approximant}"] = SFTLikelihood(
            interferometers, model.generator(), priors=priors.copy(), earth_rotation=False
        )
    LIKELIHOODS["multiband, IMRPhenomXAS"] = multiband(peer, interferometers, priors.copy())

    def draw(count):
        return [
            dict(zip(priors, row, strict=True))
            for row in np.transpose([*priors.sample(count).values()]).tolist()
        ]

    fork = multiprocessing.get_context("fork")
    with fork.Pool(1) as one, fork.Pool(2) as two:
        pools, batches = {1: one, 2: two}, {}
        for name in LIKELIHOODS:
            for workers, pool in pools.items():  # the first calls in a worker are slow
                calls_per_second(pool, workers, name, draw(40))
            batches[name] = draw(max(int(BATCH_SECONDS * calls_per_second(one, 1, name, draw(40))), 2))
        rates = [
            [
                [calls_per_second(pool, workers, name, points) for workers, pool in pools.items()]
                for name, points in batches.items()
            ]
            for _ in range(ROUNDS)
        ]
    rows = [
        (name, len(batches[name]), f"{single:.0f}", f"{double:.0f}", f"{double / single:.2f}")
        for name, (single, double) in zip(batches, np.median(rates, axis=0), strict=True)
    ]
    print_table(("likelihood", "batch", "calls/s, one worker", "calls/s, two", "gain"), rows)


if __name__ == "__main__":
    main(WORKLOADS[sys.argv[1] if len(sys.argv) > 1 else "lvk"])
