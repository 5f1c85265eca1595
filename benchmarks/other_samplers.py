"""General samplers on the intrinsic parameters of `precessing`, with all the rest marginalised as in ours.

python benchmarks/other_samplers.py nautilus dynesty blackjax mixture [--waveforms 60000]

Each stops at that many waveforms, unless it has finished. "mixture" is our sampler without its surrogate.
nautilus (`nautilus-sampler`) and BlackJAX must be installed.
"""

import argparse
import math
import tempfile
import time
from unittest.mock import Mock

import bilby
import numpy as np
from measure import print_table
from scipy.special import logsumexp
from workloads import analysis_of

from bilby_sft import SFTLikelihood
from bilby_sft._bilby.sampling import Sampling
from bilby_sft._posterior.extrinsic import integrate
from bilby_sft._posterior.intrinsic import Start
from bilby_sft._posterior.search import Search
from bilby_sft._posterior.weights import effective_number
from bilby_sft._posterior.workers import Checkpoint, Workers
from bilby_sft.likelihood import route_of

FLOOR = -100.0  # lnL of a template that fails


class Marginal:
    """lnL on the unit cube of the intrinsic prior. Our own first rounds train its extrinsic proposal."""

    def __init__(self, folder):
        interferometers, generator, priors, _ = analysis_of("precessing")
        likelihood = SFTLikelihood(interferometers, generator, priors=priors)
        self.problem = Sampling(likelihood, route_of(likelihood).analysis, priors).problem
        self.rng, self.size, self.waveforms = np.random.default_rng(1), self.problem.intrinsic.size, 0
        checkpoint = Checkpoint(f"{folder}/checkpoint.h5", "", False, math.inf)
        workers = Workers("", self.problem, None, False, checkpoint, Mock())
        self.start = Start(self.problem, Search(self.problem, workers, self.rng).run(1), workers, self.rng)
        self.start.adapt(1 / 7, 4000)
        keys = self.problem.intrinsic.keys
        self.periodic = [keys.index("phi_12"), keys.index("phi_jl")]

    def __call__(self, cubes):
        inside = (np.abs(np.asarray(cubes) - 0.5) < 0.5).all(axis=1)
        values, seed = np.full(len(inside), FLOOR), int(self.rng.integers(2**63))
        if inside.any():
            points = self.problem.intrinsic.from_cube(np.asarray(cubes)[inside])
            values[inside] = integrate(self.problem, points, seed, self.start.extrinsic).log_likelihood
        self.waveforms += int(inside.sum())
        return np.maximum(values, FLOOR)


# Each returns ln of its samples' weights, which sum to its evidence so far.


def nautilus(marginal, most):
    from nautilus import Sampler

    settings = dict(n_live=1000, vectorized=True, periodic=marginal.periodic, seed=1)
    sampler = Sampler(lambda cubes: cubes, marginal, marginal.size, **settings)
    sampler.run(n_eff=4000, n_like_max=most)
    return sampler.posterior()[1] + sampler.log_z


def dynesty(marginal, most):
    from dynesty import NestedSampler

    settings = dict(nlive=200, sample="rwalk", periodic=marginal.periodic, rstate=marginal.rng)
    sampler = NestedSampler(lambda cube: marginal([cube])[0], lambda cube: cube, marginal.size, **settings)
    sampler.run_nested(maxcall=most, dlogz=0.1, print_progress=False)
    return sampler.results.logwt


def blackjax(marginal, most):
    import blackjax
    import jax
    import jax.numpy as jnp
    from blackjax.ns.utils import finalise, log_weights

    def log_likelihood(cube):
        def call(cubes):
            return marginal(np.reshape(cubes, (-1, marginal.size))).reshape(cubes.shape[:-1])

        return jax.pure_callback(call, jax.ShapeDtypeStruct((), float), cube, vmap_method="expand_dims")

    def log_prior(cube):
        return jnp.where((abs(cube - 0.5) < 0.5).all(), 0.0, -jnp.inf)

    # One point at a time, since a batch would go on calling for the points that have finished.
    sampler = blackjax.nss(log_prior, log_likelihood, num_delete=1, num_inner_steps=2 * marginal.size)
    state, dead = sampler.init(marginal.rng.uniform(size=(200, marginal.size))), []
    step, key = jax.jit(sampler.step), jax.random.key(1)
    while marginal.waveforms < most and not state.integrator.logZ_live - state.integrator.logZ < -3:
        state, info = step(jax.random.fold_in(key, len(dead)), state)
        dead.append(info)
    return np.asarray(log_weights(key, finalise(state, dead, update_info=False)).mean(axis=1))


def mixture(marginal, most):
    start = marginal.start
    start.adapt(1, 4000)
    draws = start.draw(most - 14_000)  # those rounds take about so many
    marginal.waveforms = most
    return draws.target - np.log(draws.total * start.density(draws.points))


SAMPLERS = {one.__name__: one for one in (nautilus, dynesty, blackjax, mixture)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=SAMPLERS)
    parser.add_argument("--waveforms", type=int, default=60_000)
    given, rows = parser.parse_args(), []
    bilby.core.utils.logger.setLevel("WARNING")
    with tempfile.TemporaryDirectory() as folder:
        marginal = Marginal(folder)
        for name in given.names:
            marginal.waveforms, started = 0, time.process_time()
            logs = SAMPLERS[name](marginal, given.waveforms)
            cost = f"{marginal.waveforms:,}", f"{time.process_time() - started:.0f}"
            rows.append([name, *cost, f"{effective_number(logs):.0f}", f"{logsumexp(logs):.2f}"])
            print_table(["Sampler", "Waveforms", "CPU time (s)", "Effective samples", "ln B"], rows)


if __name__ == "__main__":
    main()
