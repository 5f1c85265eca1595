"""Whole runs on `lvk`, over all 11 parameters with phase and distance marginalised, on one core each.

``python benchmarks/sampling.py dynesty blackjax multiband`` makes the runs named, and tabulates all that the
output folder holds.
"""

import argparse
import sys
import time
from pathlib import Path

import bilby
from measure import multiband, print_table
from workloads import WORKLOADS

from bilby_sft import SFTLikelihood

sys.path.append(str(Path(__file__).parents[1] / "examples"))

RUNS = {"dynesty": "SFT, dynesty", "blackjax": "SFT, BlackJAX", "multiband": "multiband, dynesty"}
SHOWN = {"chirp_mass": 5, "mass_ratio": 2, "luminosity_distance": 0, "ra": 3, "dec": 3}


def run(name, outdir, nlive):
    workload = WORKLOADS["lvk"].but(approximant="IMRPhenomXAS" if name == "multiband" else "IMRPhenomT")
    interferometers, priors, _ = workload.make()
    options = dict(phase_marginalization=True, distance_marginalization=True)
    options["distance_marginalization_lookup_table"] = str(outdir / f"{workload.approximant}_distances.npz")
    # The table is built beforehand, so that neither run pays for it.
    SFTLikelihood(interferometers, workload.generator(), priors=priors.copy(), **options)
    wall, processor = time.perf_counter(), time.process_time()
    if name == "multiband":
        likelihood = multiband(workload, interferometers, priors, **options)
    else:
        likelihood = SFTLikelihood(interferometers, workload.generator(), priors=priors, **options)
    if name == "blackjax":
        from blackjax_sampler import run_blackjax

        result = run_blackjax(likelihood, priors, nlive, 120, str(outdir))
    else:
        settings = dict(sample="acceptance-walk", naccept=5, nlive=nlive, check_point_plot=False, save=False)
        result = bilby.run_sampler(
            likelihood, priors, sampler="dynesty", outdir=str(outdir), label=name, **settings
        )
    result.meta_data = {"seconds": [time.perf_counter() - wall, time.process_time() - processor]}
    if name != "blackjax":
        result.posterior = bilby.gw.conversion.generate_posterior_samples_from_marginalized_likelihood(
            result.posterior, likelihood
        )
    result.save_to_file(str(outdir / f"{name}.json"), overwrite=True)


def row(name, outdir):
    result = bilby.read_in_result(str(outdir / f"{name}.json"))
    intervals = [result.posterior[key].quantile([0.05, 0.95]).round(digits) for key, digits in SHOWN.items()]
    return [
        RUNS[name],
        "{:.0f} / {:.0f}".format(*result.meta_data["seconds"]),
        f"{result.num_likelihood_evaluations:,}",
        f"{result.log_bayes_factor:.1f} ± {result.log_evidence_err:.1f}",
        *(f"{low:g} to {high:g}" for low, high in intervals),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="run", help=", ".join(RUNS))
    parser.add_argument("--outdir", type=Path, default=Path("outdir_sampling"))
    parser.add_argument("--nlive", type=int, default=100)
    arguments = parser.parse_args()
    if set(arguments.runs) - set(RUNS):
        parser.error(f"the runs are {', '.join(RUNS)}")
    arguments.outdir.mkdir(exist_ok=True)
    for name in arguments.runs:
        run(name, arguments.outdir, arguments.nlive)
    done = [name for name in RUNS if (arguments.outdir / f"{name}.json").exists()]
    print_table(
        ["run", "wall / CPU (s)", "calls", "ln B", *SHOWN], [row(name, arguments.outdir) for name in done]
    )
