"""A P–P study of the bilby_sft sampler and the likelihood, on LAL's injections, with no cut in SNR.

``python benchmarks/pp_study.py bns`` takes that analysis's priors and detectors. ``et-bns`` adds gaps and
drifting noise, and ``short`` has black holes with IMRPhenomXHM in 4 s. It analyses the injections that the
folder lacks, then draws the plot and prints the p-values.
"""

import argparse
import copy
import json
import os
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import bilby
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from bilby.core.prior import PowerLaw, Uniform
from gwpy.frequencyseries import FrequencySeries
from lal_injections import Simulation
from measure import print_table
from scipy import stats
from workloads import MERGER, Workload, analysis_of, workload_of

import bilby_sft

INJECTIONS = {"bns": 100, "et-bns": 30, "short": 30}
SHORT = Workload(duration=4.0, chirp_mass=30.0, approximant="IMRPhenomXHM")
MODELS = {
    "true": "rotation, and the true drifting PSD",
    "estimated": "rotation, and an estimated PSD",
    "steady": "rotation, and the true PSD's mean over time",
    "frozen": "no rotation, and the true drifting PSD",
}
# A credible level is then known to 0.016, which is finer than a hundred injections can tell.
EFFECTIVE_SAMPLES = 1000


@dataclass(frozen=True)
class Study:
    name: str
    model: str = "true"  # for `et-bns`

    @cached_property
    def priors(self):
        if self.name != "short":
            return analysis_of(self.name)[2]
        priors = SHORT.make_priors(dict(luminosity_distance=1.0, geocent_time=MERGER))
        priors.update(chirp_mass=Uniform(20, 45), mass_ratio=Uniform(0.125, 1))
        priors.update(chi_1=Uniform(-0.99, 0.99), chi_2=Uniform(-0.99, 0.99))
        priors["luminosity_distance"] = PowerLaw(2, 10, 2500)
        return priors

    def truth(self, index):
        rng = np.random.default_rng([len(self.name), index])
        return {key: float(prior.rescale(rng.uniform())) for key, prior in self.priors.items()}

    def likelihood(self, index, noise=True):
        """Return the likelihood of one injection. Its data depends on ``index`` alone."""
        workload = SHORT if self.name == "short" else workload_of(self.name)
        truth, options = self.truth(index), {}
        if self.name == "short":
            bilby.core.utils.random.seed(index)
            interferometers = injected_by_bilby(workload, truth, noise)
        elif self.name == "bns":
            bilby.core.utils.random.seed(index)
            interferometers = Simulation(workload).stationary(truth, noise)
        else:
            recordings = Simulation(workload).record(truth, np.random.default_rng(index), noise)
            interferometers = [self._detector(workload, name, *recording) for name, recording in recordings]
            options = dict(earth_rotation=self.model != "frozen", finite_arm_length=True)
        priors = copy.deepcopy(self.priors)
        return bilby_sft.SFTLikelihood(interferometers, workload.generator(), priors=priors, **options)

    def _detector(self, workload, name, strain, psd, gates):
        noise = {
            "estimated": dict(psd_duration=512),
            "steady": dict(psd=FrequencySeries(psd.value.mean(axis=0), frequencies=psd.frequencies)),
        }.get(self.model, dict(psd=psd))
        band = dict(zip(("minimum_frequency", "maximum_frequency"), workload.band, strict=True))
        return bilby_sft.SFTInterferometer.from_timeseries(
            name, strain, gates=gates, priors=self.priors, **band, **noise
        )

    def analyse(self, index, npool):
        """Return one injection's credible levels, and how the run went. The sampler is not told the truth."""
        likelihood, truth, started = self.likelihood(index), self.truth(index), sum(os.times()[:4])
        with tempfile.TemporaryDirectory() as outdir:
            settings = dict(outdir=outdir, seed=index, npool=npool, n_effective=EFFECTIVE_SAMPLES, save=False)
            settings["maxcall"] = 1000  # a run that is left to dynesty counts as failed, so cut it short
            result = bilby.run_sampler(
                likelihood, copy.deepcopy(self.priors), sampler="bilby_sft", **settings
            )
        seconds, snrs, own = sum(os.times()[:4]) - started, dict(truth), result.meta_data["bilby_sft_sampler"]
        bilby.gw.conversion.compute_snrs(snrs, likelihood)
        truth["log_likelihood"] = likelihood.log_likelihood_ratio(dict(truth))
        return dict(
            levels={key: float(np.mean(result.posterior[key] < value)) for key, value in truth.items()},
            snr=float(
                np.linalg.norm([snrs[f"{ifo.name}_optimal_snr"] for ifo in likelihood.interferometers])
            ),
            log_bayes_factor=result.log_bayes_factor,
            seconds=seconds,  # of CPU
            waveforms=result.num_likelihood_evaluations,
            **{"passed": False, "failures": [own.get("reason")], **own},
        )


def injected_by_bilby(workload, truth, noise):
    interferometers = bilby.gw.detector.InterferometerList(workload.detectors)
    span = workload.sampling_frequency, workload.duration, MERGER + 1 - workload.duration
    for ifo in interferometers:
        ifo.minimum_frequency, ifo.maximum_frequency = workload.band
        (ifo.set_strain_data_from_power_spectral_density if noise else ifo.set_strain_data_from_zero_noise)(
            *span
        )
    interferometers.inject_signal(dict(truth), waveform_generator=workload.generator(), raise_error=False)
    return interferometers


def report(table, image):
    """Draw the plot and print the tables. Runs that failed their own checks count like the rest."""
    levels, count = pd.DataFrame(list(table.levels)), len(table)
    values = {key: stats.kstest(levels[key], "uniform").pvalue for key in levels}
    combined = stats.combine_pvalues([values[key] for key in levels if key != "log_likelihood"]).pvalue
    rows = [[f"`{key}`", f"{values[key]:.2g}", (abs(levels[key] - 0.5) < 0.45).sum()] for key in levels]
    print_table(["Parameter", "p-value", f"In the 90 % interval, of {count}"], rows)
    print(f"Combined p-value of the parameters: {combined:.2g}.")
    for index, run in table[~table.passed].iterrows():
        print(f"Injection {index}, of SNR {run.snr:.1f}, failed its checks: {'; '.join(run.failures)}.")
    print(
        f"{(~table.passed).sum()} failed their own checks, and {(table.snr > 8).sum()} have an SNR above 8."
    )
    for key in "snr", "seconds", "waveforms":
        print("{}: {:.1f} to {:.1f}, median {:.1f}.".format(key, *table[key].quantile([0, 1, 0.5])))

    plt.style.use("default")  # gwpy changes it
    figure, axes = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
    grid = np.linspace(0, 1, 201)
    for share in 0.68, 0.95, 0.997:
        bounds = np.array(stats.binom.interval(share, count, grid)) / count
        axes.fill_between(grid, *bounds, color="black", alpha=0.08, linewidth=0)
    for n, key in enumerate(levels):
        below = (levels[key].to_numpy() <= grid[:, None]).mean(axis=1)
        axes.plot(grid, below, "-" if n < 10 else "--", linewidth=1, label=f"{key} ({values[key]:.2f})")
    axes.set(xlabel="Credible level", ylabel=f"Share of {count} injections", xlim=(0, 1), ylim=(0, 1))
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(image, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=INJECTIONS)
    parser.add_argument("--count", type=int, help="the number of injections")
    parser.add_argument("--backwards", action="store_true", help="for a second process on the same folder")
    parser.add_argument(
        "--model", choices=MODELS, default="true", help="analyse et-bns otherwise, as a control"
    )
    parser.add_argument(
        "--zero-noise", action="store_true", help="compare the injections with the likelihood"
    )
    parser.add_argument("--npool", type=int, default=1)
    parser.add_argument("--outdir", type=Path, default=Path("outdir/pp_study"))
    given = parser.parse_args()
    bilby.core.utils.logger.setLevel("WARNING")
    study, indices = Study(given.name, given.model), range(given.count or INJECTIONS[given.name])
    if given.zero_noise:
        for index in indices:
            likelihood = study.likelihood(index, noise=False)
            best, found = (
                -likelihood.noise_log_likelihood(),
                likelihood.log_likelihood_ratio(study.truth(index)),
            )
            print(f"SNR {np.sqrt(2 * best):.1f}: lnL at the truth is {best - found:.3f} below ⟨d|d⟩/2")
        return
    given.outdir.mkdir(parents=True, exist_ok=True)
    paths = {index: given.outdir / f"{given.name}_{given.model}_{index:03}.json" for index in indices}
    for index in reversed(indices) if given.backwards else indices:
        if not paths[index].exists():
            record, partial = study.analyse(index, given.npool), paths[index].with_suffix(".partial")
            partial.write_text(json.dumps(record))
            partial.replace(paths[index])
    table = pd.DataFrame([json.loads(path.read_text()) for path in paths.values()])
    report(table, given.outdir / f"pp_{given.name}.png")


if __name__ == "__main__":
    main()
