"""How cost grows with the signal's length and the prior's width, and how error trades against cost."""

import argparse
import copy
import functools

import bilby
import matplotlib.pyplot as plt
import numpy as np
from bilby.core.prior import Uniform
from measure import multiband, print_table, relative_binning, time_in_turns
from workloads import WORKLOADS, trial_points, values_at

from bilby_sft import SFTLikelihood
from bilby_sft.likelihood import route_of


def growth():
    lvk = WORKLOADS["lvk"]
    workloads = {
        "`lvk`": lvk,
        # A chirp's length goes as f^(-8/3), and V1's curve starts too high for this band.
        "10× longer: from 8.43 Hz": lvk.but(
            detectors=("ET",), band=(20 / 10**0.375, 1000.0), duration=2560.0
        ),
        "10× wider: chirp mass ±40 %": lvk.but(priors=dict(chirp_mass=Uniform(0.72, 1.68))),
    }
    calls, sizes = {}, {}
    for name, workload in workloads.items():
        interferometers, priors, _ = workload.make()
        likelihood = SFTLikelihood(interferometers, workload.generator(), priors=priors, earth_rotation=False)
        calls[name] = likelihood.log_likelihood_ratio, priors
        sizes[name] = (
            likelihood.meta_data["bilby_sft"]["bins"],
            f"{route_of(likelihood).analysis.evaluator.kernel.tables.strain.values.nbytes / 1e6:.1f}",
        )
    seconds = time_in_turns(calls)
    rows = [[name, f"{seconds[name] / seconds['`lvk`']:.3g}", *sizes[name]] for name in calls]
    print_table(["IMRPhenomT", "time of a call, over the first row's", "bins", "SFTs (MB)"], rows)


def error_against_cost(path):
    workload = WORKLOADS["lvk"].but(approximant="IMRPhenomXAS")
    ifos, priors, injection = workload.make()
    families = {
        "SFT (accuracy)": {
            value: functools.partial(SFTLikelihood, ifos, workload.generator(), priors=priors, accuracy=value)
            for value in (1e-2, 1e-3, 1e-5, 1e-7)
        },
        "multiband (accuracy_factor)": {
            value: functools.partial(
                multiband, workload, list(map(copy.copy, ifos)), priors, accuracy_factor=value
            )
            for value in (1, 2, 5)
        },
        "relative binning (epsilon)": {
            value: functools.partial(relative_binning, workload, ifos, priors, injection, value)
            for value in (0.5, 0.1, 0.02)
        },
    }
    made = {(family, value): make() for family, makers in families.items() for value, make in makers.items()}
    points = trial_points(made["SFT (accuracy)", 1e-5], priors, injection, far=0)
    expected = np.array(values_at(bilby.gw.GravitationalWaveTransient(ifos, workload.generator()), points)[0])
    seconds = time_in_turns(
        {key: (likelihood.log_likelihood_ratio, priors) for key, likelihood in made.items()}
    )
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for family, makers in families.items():
        costs = [seconds[family, value] * 1e3 for value in makers]
        errors = [
            np.sqrt(np.mean((values_at(made[family, value], points)[0] - expected) ** 2)) for value in makers
        ]
        axes.loglog(costs, errors, "o-", label=family)
        for value, *place in zip(makers, costs, errors, strict=True):
            axes.annotate(f"{value:g}", place, xytext=(5, 3), textcoords="offset points")
    axes.set(
        xlabel="time per call (ms)",
        ylabel="rms error in ln L near the peak",
        title="lvk, IMRPhenomXAS",
        xlim=(0.1, 4),
    )
    axes.legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="error_against_cost.png")
    bilby.core.utils.logger.setLevel("WARNING")
    plot = parser.parse_args().plot
    growth()
    error_against_cost(plot)
