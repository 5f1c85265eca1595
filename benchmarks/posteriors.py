"""GW151226's posterior from our likelihood and from bilby's, compared by Jensen–Shannon divergence.

Each run has its own seed, so two runs of one likelihood show what chance alone gives. Runs resume, and those
that are finished are read back. ``python benchmarks/posteriors.py standard`` makes that run alone.
"""

import argparse
import itertools
from pathlib import Path

import bilby
import matplotlib.pyplot as plt
import numpy as np
from bilby.core.prior import PowerLaw, Sine, Uniform
from measure import print_table
from scipy.spatial.distance import jensenshannon
from scipy.stats import gaussian_kde
from workloads import GW151226, WORKLOADS

from bilby_sft import SFTLikelihood, check_accuracy

RUNS = {
    "sft_1": (SFTLikelihood, 1),
    "sft_2": (SFTLikelihood, 2),
    "standard": (bilby.gw.GravitationalWaveTransient, 3),
}
# Wider than the workload's priors, which leave out this source's spins. The sky is in the detectors' frame.
PRIORS = dict(
    chirp_mass=Uniform(9.2, 10.2),
    mass_ratio=Uniform(0.125, 1),
    chi_1=Uniform(-0.9, 0.9),
    chi_2=Uniform(-0.9, 0.9),
    luminosity_distance=PowerLaw(2, 50, 1500),
    zenith=Sine(),
    azimuth=Uniform(0, 2 * np.pi, boundary="periodic"),
    H1_time=Uniform(GW151226 - 0.05, GW151226 + 0.05),
    **dict.fromkeys(["ra", "dec", "geocent_time"]),
)
COMPARED = [key for key, prior in PRIORS.items() if prior is not None] + ["theta_jn", "psi", "phase"]


def analysis(kind, outdir):
    workload = WORKLOADS["gw151226"].but(approximant="IMRPhenomXAS", priors=PRIORS)
    interferometers, priors, _ = workload.make()
    likelihood = kind(
        interferometers,
        workload.generator(),
        priors=priors,
        phase_marginalization=True,
        distance_marginalization=True,
        distance_marginalization_lookup_table=str(outdir / f"{kind.__name__}_distances.npz"),
        reference_frame="H1L1",
        time_reference="H1",
    )
    if kind is SFTLikelihood and likelihood.meta_data["bilby_sft"]["route"] != "sft":
        raise RuntimeError("SFTLikelihood chose the full grid, so there would be nothing to compare.")
    return likelihood, priors


def run(name, outdir, nlive):
    path = outdir / f"{name}_result.json"
    if path.exists():
        return bilby.read_in_result(str(path))
    kind, seed = RUNS[name]
    likelihood, priors = analysis(kind, outdir)
    bilby.core.utils.random.seed(seed)
    settings = dict(sample="acceptance-walk", naccept=10, nlive=nlive, dlogz=0.5, seed=seed)
    settings["check_point_plot"] = False
    result = bilby.run_sampler(
        likelihood, priors, sampler="dynesty", outdir=str(outdir), label=name, save=False, **settings
    )
    result.posterior = bilby.gw.conversion.generate_posterior_samples_from_marginalized_likelihood(
        result.posterior, likelihood
    )
    result.save_to_file(str(path))
    return result


def divergence(first, second):
    """Return the Jensen–Shannon divergence, in nat, between kernel estimates of two marginal posteriors."""
    offset = np.mean(first)  # GPS times are too large for the kernels
    first, second = first - offset, second - offset
    grid = np.linspace(min(first.min(), second.min()), max(first.max(), second.max()), 200)
    width = min(len(first), len(second)) ** -0.2  # Scott's rule. Unlike kernels would differ on narrow peaks.
    return jensenshannon(gaussian_kde(first, width)(grid), gaussian_kde(second, width)(grid)) ** 2


def plot(results, path):
    figure, panels = plt.subplots(2, 3, figsize=(8, 4.2), layout="constrained")
    shown = ["chirp_mass", "mass_ratio", "chi_1", "luminosity_distance", "theta_jn", "azimuth"]
    for axes, key in zip(panels.flat, shown, strict=True):
        edges = np.histogram_bin_edges(results["standard"].posterior[key], 20)
        for name, result in results.items():
            style = dict(color="0.8") if name == "standard" else dict(histtype="step")
            axes.hist(result.posterior[key], edges, density=True, label=name, **style)
        axes.set(xlabel=key, yticks=[])
        axes.grid(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(results))
    figure.savefig(path, dpi=90)


def report(results, likelihood):
    pairs = list(itertools.combinations(results, 2))
    rows = [
        [
            key,
            *(f"{1e3 * divergence(*(results[name].posterior[key] for name in pair)):.1f}" for pair in pairs),
        ]
        for key in COMPARED
    ]
    print_table(["Divergence (10⁻³ nat)", *(" and ".join(pair) for pair in pairs)], rows)
    checks = {name: check_accuracy(likelihood, one.posterior, 10**6) for name, one in results.items()}
    rows = [
        [
            name,
            len(result.posterior),
            f"{result.num_likelihood_evaluations:,}",
            f"{result.log_bayes_factor:.2f} ± {result.log_evidence_err:.2f}",
            f"{checks[name].offset:+.4f} ± {checks[name].spread:.4f}",
        ]
        for name, result in results.items()
    ]
    print_table(["Run", "Samples", "Calls", "ln B", "Δ on its samples"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=RUNS)
    parser.add_argument("--outdir", type=Path, default=Path("outdir_posteriors"))
    parser.add_argument("--nlive", type=int, default=300)
    arguments = parser.parse_args()
    arguments.outdir.mkdir(exist_ok=True)
    names = [arguments.only] if arguments.only else RUNS
    results = {name: run(name, arguments.outdir, arguments.nlive) for name in names}
    if not arguments.only:
        report(results, analysis(SFTLikelihood, arguments.outdir)[0])
        plot(results, arguments.outdir / "gw151226_posteriors.png")
