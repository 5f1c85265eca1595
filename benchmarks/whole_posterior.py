"""What a whole posterior costs with the bilby_sft sampler, and whether it keeps the posterior rule.

python benchmarks/whole_posterior.py bns precessing [--seeds 1 2] [--dynesty 500] [--scan]

The cost is all that follows once the data exists, with no compiled code at hand. Results that are already in
the folder are read back.
"""

import argparse
import os
import time
from pathlib import Path

import bilby
import dynesty_reference
import numpy as np
from bilby.gw import conversion
from measure import forget_compiled_code, multiband, print_table, time_in_turns
from posteriors import divergence
from refined_evidence import refined_evidence
from sky_scan import scan
from spin_balance import DIVIDE
from workloads import ANALYSES, analysis_of, workload_of

from bilby_sft import SFTLikelihood


def stored(path, make, *arguments):
    if not path.exists():
        make(*arguments).save_to_file(str(path), extension="hdf5")
    return bilby.read_in_result(str(path))


def run(name, seed, outdir, npool):
    interferometers, generator, priors, _ = analysis_of(name)
    convert = getattr(conversion, f"generate_all_{'bns' if 'lambda_1' in priors else 'bbh'}_parameters")
    settings = dict(npool=npool, seed=seed, save=False, resume=False, conversion_function=convert)
    forget_compiled_code()
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    likelihood = SFTLikelihood(interferometers, generator, priors=priors)
    result = bilby.run_sampler(likelihood, priors, f"{name}_{seed}", str(outdir), "bilby_sft", **settings)
    result.meta_data["cost"] = dict(wall=time.perf_counter() - wall, cpu=sum(os.times()[:4]) - cpu)
    return result


def multiband_seconds(name, path):
    """Return the time of one call of bilby's multiband likelihood. Its detectors are frozen."""
    if not path.exists():
        workload = workload_of(name)
        interferometers, priors, _ = workload.make()
        call = multiband(workload, interferometers, priors).log_likelihood_ratio
        path.write_text(str(time_in_turns({name: (call, priors)})[name]))
    return float(path.read_text())


def row(name, result, unit):
    cost, own = result.meta_data["cost"], result.meta_data.get("bilby_sft_sampler")
    return [
        f"`{name}`, {result.sampler}",
        f"{cost['wall']:.0f} / {cost['cpu']:.0f}",
        f"{result.num_likelihood_evaluations:,}",
        f"{cost['cpu'] / unit:,.0f}",
        f"{1e3 * unit:.3g}",
        f"{own['effective_samples'] if own else len(result.posterior):.0f}",
        f"{result.log_bayes_factor:.2f} ± {result.log_evidence_err:.2f}",
        own["attempts"] if own else "–",
        "–" if not own else "passed" if own["passed"] else "FAILED",
    ]


def compare(name, result, reference):
    """Print each marginal's divergence from dynesty's, and that between two halves of dynesty's samples."""
    ours, rows = dynesty_reference.covered(name, result.posterior), []
    theirs, share = reference.posterior.sample(frac=1, random_state=0), len(ours) / len(result.posterior)
    for key in result.search_parameter_keys:
        pairs = (ours[key], theirs[key]), np.array_split(theirs[key].to_numpy(), 2)
        between, within = (1e3 * divergence(*pair) for pair in pairs)
        rows.append([f"`{key}`", f"{between:.1f}", f"{within:.1f}", "yes" if between <= within + 3 else "NO"])
    print_table([f"`{name}`: divergence (10⁻³ nat)", "From dynesty", "Between its halves", "Holds"], rows)
    if name == "precessing":
        shares = (f"{second_peak(one).mean():.1%}" for one in (ours, theirs))
        print("q < 0.3 with a₁ > 0.5 holds {} of our samples, and {} of dynesty's.".format(*shares))
        print(f"a₁ > {DIVIDE} holds {(ours.a_1 > DIVIDE).mean():.0%} and {(theirs.a_1 > DIVIDE).mean():.0%}.")
    apart = result.log_bayes_factor + np.log(share) - reference.log_bayes_factor
    allowed = 0.3 + 2 * reference.log_evidence_err
    print(f"ln B differs by {apart:+.2f}, where {allowed:.2f} is allowed.")
    if (wall := reference.meta_data["nearest_wall"]) < 0.5:
        print(f"The box holds {share:.1%} of our samples. dynesty's stay {wall:.0%} of its width inside.\n")


def second_peak(samples):
    """Return which samples lie in GW151226's peak at unequal masses (Chia et al., arXiv:2105.06486)."""
    return (samples.mass_ratio < 0.3) & (samples.a_1 > 0.5)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=ANALYSES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--dynesty", type=int, metavar="NLIVE", help="also run dynesty, which takes hours")
    parser.add_argument("--naccept", type=int, default=20, help="the length of dynesty's walks")
    parser.add_argument("--dlogz", type=float, default=0.1, help="where dynesty stops")
    parser.add_argument("--refine", type=int, metavar="CALLS", help="then refine dynesty's evidence")
    parser.add_argument("--scan", action="store_true", help="also scan the sky for missed modes")
    parser.add_argument("--npool", type=int, default=2)
    parser.add_argument("--outdir", type=Path, default=Path("outdir/whole_posterior"))
    given = parser.parse_args()
    bilby.core.utils.logger.setLevel("WARNING")
    rows, outdir = [], given.outdir
    outdir.mkdir(parents=True, exist_ok=True)
    for name in given.names:
        results = [
            stored(outdir / f"{name}_bilby_sft_{seed}.hdf5", run, name, seed, outdir, given.npool)
            for seed in given.seeds
        ]
        unit, first = multiband_seconds(name, outdir / f"{name}_multiband.txt"), results[0]
        if given.dynesty:
            arguments = name, first.posterior, outdir, given.dynesty, given.naccept, given.dlogz, given.npool
            results.append(stored(outdir / f"{name}_dynesty_1.hdf5", dynesty_reference.run, *arguments))
            compare(name, first, results[-1])
        if given.refine:
            value, error = refined_evidence(name, first.posterior, outdir, given.refine)
            print(f"Importance sampling from dynesty's samples gives ln B = {value:.2f} ± {error:.2f}.\n")
        if given.scan:
            interferometers, generator, priors, _ = analysis_of(name)
            scan(SFTLikelihood(interferometers, generator, priors=priors), priors, first.posterior)
        rows += [row(name, result, unit) for result in results]
    header = [
        "Run",
        "Wall / CPU (s)",
        "Waveforms",
        "CPU in multiband calls",
        "A multiband call (ms)",
        "Effective samples",
        "ln B",
        "Attempts",
        "Checks",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
