"""Whether a posterior of `precessing` gives large spins their weight, judged by the likelihood alone.

python benchmarks/spin_balance.py outdir/whole_posterior/precessing_bilby_sft_1.hdf5

Each sample gets one Metropolis proposal for the first body's in-plane spin. If the samples follow the
posterior, as many cross a₁ = 0.7 upwards as downwards. An excess of large spins would show as a net fall.
"""

import sys

import bilby
import numpy as np
from workloads import analysis_of

from bilby_sft import SFTLikelihood

LARGEST, DIVIDE = 0.99, 0.7


def flows(samples, call, rng):
    """Return each sample's chance to cross, which is negative for a fall."""
    for row in samples:
        along, across = row["a_1"] * np.cos(row["tilt_1"]), row["a_1"] * np.sin(row["tilt_1"])
        new = rng.uniform(0, np.sqrt(LARGEST**2 - along**2))
        size = np.hypot(along, new)
        if sign := int(size > DIVIDE) - int(row["a_1"] > DIVIDE):
            prior = new / across * (row["a_1"] / size) ** 2  # isotropic, and uniform in a₁
            moved = {**row, "a_1": size, "tilt_1": np.arctan2(new, along)}
            yield sign * min(1, prior * np.exp(call(moved) - row["log_likelihood"]))


if __name__ == "__main__":
    interferometers, generator, priors, _ = analysis_of("precessing")
    call = SFTLikelihood(interferometers, generator, priors=priors).log_likelihood_ratio
    posterior = bilby.read_in_result(sys.argv[1]).posterior[[*priors, "log_likelihood"]]
    found = np.array(list(flows(posterior.to_dict("records"), call, np.random.default_rng(0))))
    up, down, error = found[found > 0].sum(), -found[found < 0].sum(), np.sqrt(found @ found)
    print(f"{up:.0f} rise and {down:.0f} fall, where chance gives a difference of {error:.0f}.")
