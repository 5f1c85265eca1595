"""Time the two cases of Tenorio & Gerosa (arXiv:2502.11823), and our kernel against JAX's Fresnel integrals.

Run it on one core: `taskset -c 0 python benchmarks/paper.py`. It prints a Markdown table, and fails if
the inner product is not at least three times faster with our kernel.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import fresnel

from bilby_sft import paper
from bilby_sft._paper import rectangular
from bilby_sft._paper.fresnel import kernel_on_bins
from bilby_sft._xla.pairs import Pair

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from paper_results import BNS, MBHB, header, row

REQUIRED_SPEED_UP = 3
# The paper's δ, Δk and batch size on a CPU.
SETTINGS = (BNS, 1, 100, 100), (MBHB, 3, 30, 1000)


def library_kernel(offset, sweep, bins):
    """The paper's closed form, in units of the duration."""
    x, root = offset - bins, jnp.sqrt(2 * sweep)
    (sine_l, cosine_l), (sine_u, cosine_u) = fresnel(2 * x / root), fresnel(2 * (x + sweep) / root)
    return Pair.of(
        jnp.exp(-1j * jnp.pi * x**2 / sweep) * (cosine_u - cosine_l + 1j * (sine_u - sine_l)) / root
    )


def medians(calls, repeats):
    """Return each call's median CPU time in ms. They are timed in turns, after a call that compiles."""
    times = np.zeros((repeats + 1, len(calls)))
    for turn in times:
        for index, call in enumerate(calls):
            start = time.process_time()
            jax.block_until_ready(call())
            turn[index] = time.process_time() - start
    return 1e3 * np.median(times[1:], axis=0)


def measure(case, delta, delta_k, batch, repeats):
    sfts = jax.device_put(case.sfts(case.series(), delta))
    track, projector = case.track(sfts.times), jnp.asarray(case.projector(np.asarray(sfts.times)))

    @jax.jit
    def from_masses(sfts, projector, mass_1, mass_2):
        return paper.inner_product(sfts, paper.phenomt_track(sfts.times, mass_1, mass_2), delta_k, projector)

    masses = case.mass * np.random.default_rng(0).uniform(0.99, 1.01, (2, batch))
    single, batched = (partial(from_masses, sfts, projector, *chosen) for chosen in (masses[:, 0], masses))
    ours, library = (
        partial(rectangular.inner_product, sfts, jnp.asarray(2.0), track, projector, delta_k, kernel)
        for kernel in (kernel_on_bins, library_kernel)
    )
    np.testing.assert_allclose(ours(), library(), rtol=1e-6)
    if not np.isfinite(batched()).all():
        sys.exit("A template of the batch left the stored bins.")
    return *medians([single, ours, library], repeats), medians([batched], max(1, repeats // 7))[0] / batch


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=21)
    repeats = parser.parse_args().repeats

    header("Case", "Single", "Batched, each", "Sum alone", "Sum with `jax.scipy.special.fresnel`", "Ratio")
    ratios = []
    for case, delta, delta_k, batch in SETTINGS:
        single, ours, library, batched = measure(case, delta, delta_k, batch, repeats)
        ratios.append(library / ours)
        times = (f"{value:.3g} ms" for value in (single, batched, ours, library))
        row(f"{case.name}, δ = {delta}, Δk = {delta_k}, batch of {batch}", *times, f"{ratios[-1]:.1f}")
    if min(ratios) < REQUIRED_SPEED_UP:
        sys.exit(f"Our kernel is only {min(ratios):.1f} times faster; it must be {REQUIRED_SPEED_UP}.")


if __name__ == "__main__":
    main()
