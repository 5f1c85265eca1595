"""The SNR with a PSD that is estimated from the strain, against that with the true one, on the P–P data."""

import copy

import bilby
import numpy as np
from lal_injections import Simulation
from measure import print_table
from pp_study import Study
from workloads import MERGER, workload_of

import bilby_sft

# Each injection's index, and the factor by which it is brought nearer.
INJECTIONS = (0, 1), (1, 5), (2, 25)
# Templates in noise alone merge over so many seconds, which makes them independent.
TEMPLATES, SPAN = 4000, 80.0

study, workload = Study("et-bns"), workload_of("et-bns")


def snrs(index, source, points, priors, estimated):
    """Return the first detector's complex matched SNR and its optimal SNR at each point, for each PSD."""
    name, (strain, psd, gates) = next(Simulation(workload).record(source, np.random.default_rng(index)))
    band = dict(minimum_frequency=workload.band[0], maximum_frequency=workload.band[1])
    for noise in (dict(psd_duration=512) if one else dict(psd=psd) for one in estimated):
        ifo = bilby_sft.SFTInterferometer.from_timeseries(
            name, strain, gates=gates, priors=priors, finite_arm_length=True, **band, **noise
        )
        likelihood = bilby_sft.SFTLikelihood([ifo], workload.generator(), priors=copy.deepcopy(priors))
        rows = [dict(point) for point in points]
        for row in rows:
            bilby.gw.conversion.compute_snrs(row, likelihood)
        yield [
            np.array([row[f"{name}_{kind}_snr"] for row in rows]) for kind in ("matched_filter", "optimal")
        ]


def compare(index, nearer):
    source = study.truth(index)
    source["luminosity_distance"] /= nearer
    (matched, optimal), (true_matched, true_optimal) = snrs(
        index, source, [source], study.priors, (True, False)
    )
    times, priors = np.linspace(MERGER - SPAN, MERGER, TEMPLATES), copy.deepcopy(study.priors)
    priors["geocent_time"] = bilby.core.prior.Uniform(times[0], times[-1])
    points = [{**study.truth(1000 + n), "geocent_time": time} for n, time in enumerate(times)]
    ((noise, _),) = snrs(index, {**source, "luminosity_distance": 1e12}, points, priors, (True,))
    ratios = abs(matched[0] / true_matched[0]), optimal[0] / true_optimal[0], np.mean(abs(noise) ** 2) / 2
    return [f"{true_optimal[0]:.0f}", *(f"{ratio:.3f}" for ratio in ratios)]


bilby.core.utils.logger.setLevel("ERROR")
header = ["True SNR", "Matched SNR, over the true PSD's", "Optimal SNR, likewise", "Variance in noise"]
print_table(header, [compare(*injection) for injection in INJECTIONS])
