"""Time per call, set-up time, memory and error in lnL, beside bilby's own likelihoods.

Run it on one core of a quiet Linux machine: ``taskset -c 0 python benchmarks/likelihoods.py``.
"""

import argparse
import copy

import bilby
import jax
import numpy as np
from direct import TurningLikelihood
from measure import forget_compiled_code, multiband, print_table, relative_binning, set_up, time_in_turns
from workloads import GWOSC, WORKLOADS, Errors, trial_points, values_at

from bilby_sft import SFTLikelihood

Standard = bilby.gw.GravitationalWaveTransient
BATCH = 256


def contenders(workload, with_errors):
    """Yield groups that share their data: a reference, the priors, the injection, and how to set each up.

    Times do not depend on the signal in the data, so without errors all groups share the first one's.
    """
    xas = workload.but(approximant="IMRPhenomXAS")
    ifos, priors, injection = xas.make()
    if workload.real:
        injection = trial_points(SFTLikelihood(ifos, xas.generator(), priors=priors), priors, injection)[0][0]
    yield (
        Standard(ifos, xas.generator()),
        priors,
        injection,
        {
            "SFT, IMRPhenomXAS": lambda: SFTLikelihood(
                ifos, xas.generator(), priors=priors, earth_rotation=False
            ),
            "standard": lambda: Standard(ifos, xas.generator()),
            # Multiband sets the patterns' time on its detectors, so it gets shallow copies.
            "multiband": lambda: multiband(xas, list(map(copy.copy, ifos)), priors.copy()),
            "relative binning": lambda: relative_binning(xas, ifos, priors.copy(), injection),
        },
    )

    def ours(ifos, priors, **options):
        return lambda: SFTLikelihood(ifos, workload.generator(), priors=priors.copy(), **options)

    frozen, frozen_priors, source = workload.make() if with_errors else (ifos, priors, injection)
    source = injection if workload.real else source
    yield (
        Standard(frozen, workload.generator()),
        frozen_priors,
        source,
        {"SFT, IMRPhenomT": ours(frozen, frozen_priors, earth_rotation=False)},
    )
    if workload.duration < 1000:
        return
    turning, direct = frozen, None
    if with_errors:
        turning, _, _ = workload.but(snr=1e-9).make()
        direct = TurningLikelihood(turning, workload.but(arguments={"minimum_frequency": 4.8}).generator())
        for ifo, signal in zip(turning, direct.signals(source), strict=True):
            ifo.strain_data.frequency_domain_strain += signal
    yield (
        direct,
        frozen_priors,
        source,
        {"SFT, IMRPhenomT, rotation": ours(turning, frozen_priors, earth_rotation=True)},
    )


def compare(name, near, far, plain_only):
    workload = WORKLOADS[name]
    rows, calls, likelihoods = {}, {}, {}
    for reference, priors, injection, makers in contenders(workload, bool(near)):
        points = expected = None
        for label, make in makers.items():
            forget_compiled_code()
            likelihood, seconds, peak, kept = set_up(make, injection)
            error = ["–"] * 3
            if near and label != "standard":
                points = points or trial_points(likelihood, priors, injection, near, far)
                expected = expected or values_at(reference, points)
                found = Errors.of(values_at(likelihood, points), expected, workload.snr)
                error = [f"{found.mean:+.3f}", f"{found.spread:.4f}", f"{found.far:.3f}"]
            rows[label] = [f"{seconds:.1f}", f"{peak:.0f} / {max(kept, 0):.0f}", *error]
            calls[label], likelihoods[label] = (likelihood.log_likelihood_ratio, priors), likelihood

    plain = likelihoods["SFT, IMRPhenomT"]
    further = name in ("lvk", "et") and not plain_only
    extras = further_calls(workload, plain, calls["SFT, IMRPhenomT"][1]) if further else {}
    seconds = time_in_turns({**calls, **extras})
    print(f"`{name}`, where the mean may reach {0.1 + 2e-5 * workload.snr**2:.2f}:\n")
    print_table(
        [
            "likelihood",
            "per call (ms)",
            "× multiband",
            "× rel. binning",
            "set-up (s)",
            "peak / kept (MB)",
            "mean Δ",
            "spread",
            "far",
        ],
        [
            [
                label,
                f"{seconds[label] * 1e3:.3g}",
                *(f"{seconds[peer] / seconds[label]:.3g}" for peer in ("multiband", "relative binning")),
                *row,
            ]
            for label, row in rows.items()
        ],
    )
    if not extras:
        return
    seconds[f"JAX function, each of {BATCH}"] /= BATCH
    print_table(
        ["IMRPhenomT", "per template (ms)", "over a plain call"],
        [
            [label, f"{seconds[label] * 1e3:.3g}", f"{seconds[label] / seconds['SFT, IMRPhenomT']:.2f}"]
            for label in extras
        ],
    )


def further_calls(workload, plain, priors):
    """Return other ways to call the IMRPhenomT likelihood."""
    sampled = priors.copy()
    marginalised = SFTLikelihood(
        plain.interferometers,
        workload.generator(),
        time_marginalization=True,
        priors=sampled,
        earth_rotation=False,
    )
    function = plain.as_jax_function()
    single, gradient, batched = (
        jax.jit(function),
        jax.jit(jax.value_and_grad(function)),
        jax.jit(jax.vmap(function)),
    )
    batch = {key: np.asarray(values) for key, values in priors.sample(BATCH).items()}
    calls = {
        "time marginalised": (marginalised.log_likelihood_ratio, sampled),
        "JAX function": (lambda point: float(single(point)), priors),
        f"JAX function, each of {BATCH}": (lambda _: np.asarray(batched(batch)), priors),
        "JAX function with its gradient": (lambda point: float(gradient(point)[0]), priors),
    }
    for call, prior in calls.values():  # compiles
        call({key: float(value) for key, value in prior.sample().items()})
    return calls


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", default=["gw151226", "heavy", "lvk", "et"], metavar="workload"
    )
    parser.add_argument("--near", type=int, default=12, help="points near the peak; 0 skips the errors")
    parser.add_argument("--far", type=int, default=3, help="points drawn from the prior")
    parser.add_argument("--plain-only", action="store_true", help="skip the other ways to call IMRPhenomT")
    arguments = parser.parse_args()
    bilby.core.utils.logger.setLevel("WARNING")
    for name in arguments.workloads:
        if WORKLOADS[name].real and not GWOSC.is_dir():
            print(f"Skipping {name}: set GWOSC_FOLDER to a folder with its open data.\n")
        else:
            compare(name, arguments.near, arguments.far, arguments.plain_only)
