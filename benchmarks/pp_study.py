"""A P–P study on LAL's injections in the ET triangle, with the Earth's rotation, gaps and drifting noise.

``python benchmarks/pp_study.py`` analyses the injections that the output folder lacks, then draws the plot
and prints the p-values. ``--model`` analyses the same data under other assumptions, as a control.
``--zero-noise`` checks the injections against the likelihood instead.
"""

import argparse
import copy
import json
import tempfile
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import bilby
import lal
import lal_injections
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform
from gwpy.frequencyseries import FrequencySeries
from lal_injections import MERGER, RATE, REFERENCE_FREQUENCY, Simulation
from measure import print_table
from scipy import stats

import bilby_sft

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "pp_study.png"
MODELS = {
    "true": "rotation, and the true drifting PSD",
    "estimated": "rotation, and a running median PSD",
    "steady": "rotation, and the true PSD's mean over time",
    "frozen": "no rotation, and the true drifting PSD",
}
INJECTIONS = 60
SAMPLES = 500  # kept for each injection
# Independent draws from ellipsoids round the live points. A larger volume is safer, and costs more calls.
# The last live points join the posterior with their weights, so an early stop costs only samples.
DYNESTY = dict(
    sample="unif", bound="multi", enlarge=2.0, bootstrap=0, first_update=dict(min_eff=50), dlogz=1.0
)


@dataclass(frozen=True)
class Study:
    """The priors are a few times as wide as the posteriors: cheap to sample, but the data decide."""

    simulation: Simulation
    sampled: tuple  # phase and distance come on top; the rest is fixed at the middle of its range
    nlive: int
    model: str = "true"
    seed: int = 1

    def priors(self):
        priors = {
            "chirp_mass": Uniform(1.2 - 1e-5, 1.2 + 1e-5),
            "mass_ratio": Uniform(0.62, 0.68),
            # bilby's ET stands at Virgo's site. The time there makes the posterior nearly an ellipsoid.
            "V1_time": Uniform(MERGER - 0.005, MERGER + 0.005),
            "ra": Uniform(3.1, 3.7),
            "dec": Cosine(minimum=0.1, maximum=0.7),
            "theta_jn": Sine(0.9, 1.4),
            "psi": Uniform(0.5, 1.1),
        }
        priors = {key: prior if key in self.sampled else prior.rescale(0.5) for key, prior in priors.items()}
        priors.update(chi_1=0.02, chi_2=-0.01, luminosity_distance=PowerLaw(2, 350, 600))
        priors["phase"] = Uniform(0, 2 * np.pi, boundary="periodic")
        priors = bilby.core.prior.PriorDict(priors)
        for key, prior in priors.items():
            prior.latex_label = key
        return priors

    def settings(self):
        """Return what a record depends on, as JSON gives it back."""
        constants = {name: value for name, value in vars(lal_injections).items() if name.isupper()}
        rest = dict(priors=repr(dict(self.priors())), dynesty=DYNESTY, samples=SAMPLES)
        return json.loads(json.dumps({**asdict(self), **constants, **rest}))

    def inject(self, index, noise=True):
        """Return a draw from the prior and its data. Both depend on ``seed`` and ``index`` alone."""
        rng = np.random.default_rng([self.seed, index])
        truth = {key: float(prior.rescale(rng.uniform())) for key, prior in self.priors().items()}
        virgo = lal.cached_detector_by_prefix["V1"].location
        delay = lal.TimeDelayFromEarthCenter(virgo, truth["ra"], truth["dec"], truth["V1_time"])
        truth["geocent_time"] = truth["V1_time"] - delay
        return truth, self.simulation.record(truth, rng, noise)

    def likelihood(self, recordings, priors, model, **options):
        band = self.simulation.band
        interferometers = []
        for name, (strain, psd, gates) in recordings.items():
            noise = {
                "estimated": dict(psd_duration=self.simulation.duration / 8),
                "steady": dict(psd=FrequencySeries(psd.value.mean(axis=0), frequencies=psd.frequencies)),
            }.get(model, dict(psd=psd))
            interferometers.append(
                bilby_sft.SFTInterferometer.from_timeseries(
                    name, strain, minimum_frequency=band[0], maximum_frequency=band[1], gates=gates, **noise
                )
            )
        generator = bilby.gw.WaveformGenerator(
            duration=self.simulation.duration,
            sampling_frequency=RATE,
            frequency_domain_source_model=bilby_sft.source.phenomt_binary_black_hole,
            parameter_conversion=bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters,
            waveform_arguments=dict(minimum_frequency=band[0], reference_frequency=REFERENCE_FREQUENCY),
        )
        options.update(earth_rotation=model != "frozen", finite_arm_length=True, time_reference="V1")
        return bilby_sft.SFTLikelihood(interferometers, generator, priors=priors, **options)


FULL = Study(
    Simulation(4096, (6.0, 80.0)),
    ("chirp_mass", "mass_ratio", "V1_time", "ra", "dec", "theta_jn", "psi"),
    nlive=200,
)
QUICK = Study(Simulation(256, (18.0, 80.0)), ("chirp_mass", "V1_time", "ra", "dec"), nlive=50)


def inner_products(likelihood, truth):
    """Return the network's complex ⟨d|h⟩ and its ⟨h|h⟩."""
    signal = likelihood.waveform_generator.frequency_domain_strain(dict(truth))
    parts = [
        likelihood.calculate_snrs(signal, ifo, parameters=dict(truth)) for ifo in likelihood.interferometers
    ]
    return sum(part.d_inner_h for part in parts), sum(part.optimal_snr_squared for part in parts)


def analyse(study, index, outdir):
    """Return one injection's record. The sampler starts from the prior, and is not told the truth."""
    started = time.process_time()
    truth, recordings = study.inject(index)
    priors = study.priors()
    keys = priors.non_fixed_keys
    likelihood = study.likelihood(
        recordings,
        priors,
        study.model,
        phase_marginalization=True,
        distance_marginalization=True,
        distance_marginalization_lookup_table=str(outdir / "distances.npz"),
    )
    bilby.core.utils.random.seed([study.seed, index, 1])
    settings = dict(copy.deepcopy(DYNESTY), nlive=study.nlive, rstate=bilby.core.utils.random.rng)
    quiet = dict(save=False, check_point=False, check_point_plot=False, resume=False, print_progress=False)
    with tempfile.TemporaryDirectory() as scratch:
        result = bilby.run_sampler(likelihood, priors, "dynesty", outdir=scratch, **settings, **quiet)
    rows = result.posterior.sample(min(SAMPLES, len(result.posterior)), random_state=index)
    draw = likelihood.generate_posterior_sample_from_marginalized_likelihood
    posterior = pd.DataFrame([draw(row) for row in rows.to_dict("records")])
    overlap, power = inner_products(likelihood, truth)
    truth["log_likelihood"] = likelihood.log_likelihood_ratio(dict(truth))
    return dict(
        truth=truth,
        posterior=posterior[[*keys, "log_likelihood"]].to_dict("list"),
        optimal_snr=np.sqrt(power),
        matched_snr=abs(overlap) / np.sqrt(power),
        calls=int(result.num_likelihood_evaluations),
        seconds=time.process_time() - started,
    )


def run(study, count, outdir):
    """Return the first ``count`` injections' records, making those that ``outdir`` lacks."""
    outdir.mkdir(parents=True, exist_ok=True)
    settings = study.settings()
    for path in outdir.glob("injection_*.json"):
        if json.loads(path.read_text())["settings"] != settings:
            raise ValueError(
                f"{path} was made with other settings. Give another --outdir, or empty this one."
            )
    paths = [outdir / f"injection_{index:03}.json" for index in range(count)]
    for index, path in enumerate(paths):
        if not path.exists():
            record = analyse(study, index, outdir)
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps({"settings": settings, **record}))
            partial.replace(path)
            print(f"{path.name}: {record['calls']} calls, {record['seconds']:.0f} s", flush=True)
    return [json.loads(path.read_text()) for path in paths]


def report(study, records, image):
    """Draw the plot, print the tables, and return bilby's p-values."""
    priors = study.priors()
    keys = priors.non_fixed_keys
    results = [
        bilby.core.result.Result(
            search_parameter_keys=keys,
            priors=priors,
            injection_parameters=record["truth"],
            posterior=pd.DataFrame(record["posterior"]),
        )
        for record in records
    ]
    figure, found = bilby.core.result.make_pp_plot(results, save=False)
    figure.savefig(image, dpi=100)
    plt.close(figure)

    def row(key):
        levels = np.array([result.get_injection_credible_level(key) for result in results])
        return [f"{stats.kstest(levels, 'uniform').pvalue:.3g}", np.sum(abs(levels - 0.5) < 0.45)]

    def shrinkage(key):
        widths = [np.ptp(result.posterior[key].quantile([0.05, 0.95])) for result in results]
        return f"{np.median(widths) / np.ptp(priors[key].rescale(np.array([0.05, 0.95]))):.2f}"

    print(f"{len(records)} injections, analysed with {MODELS[study.model]}.\n")
    print_table(
        ["parameter", "p-value", "truths in the 90 % interval", "its median width over the prior's"],
        [
            *([f"`{key}`", *row(key), shrinkage(key)] for key in keys),
            ["combined", f"{found.combined_pvalue:.3g}", "", ""],
            ["lnL", *row("log_likelihood"), ""],
        ],
    )
    table = pd.DataFrame(records)
    excess = table.matched_snr - table.optimal_snr
    print("Optimal SNR: {:.0f} to {:.0f}, median {:.0f}.".format(*table.optimal_snr.quantile([0, 1, 0.5])))
    print(f"Matched minus optimal SNR: mean {excess.mean():+.2f}, standard deviation {excess.std():.2f}.")
    print(f"Median calls: {table.calls.median():.0f}. CPU in all: {table.seconds.sum() / 60:.1f} minutes.")
    return found


def zero_noise(study, count):
    """Return how far lnL at the truth falls short of ⟨d|d⟩/2 without noise, for each injection.

    The phase is fitted and its offset listed, since LAL finds its reference time only to a relative 1e-4.
    """
    rows = []
    for index in range(count):
        truth, recordings = study.inject(index, noise=False)
        moving, frozen = (study.likelihood(recordings, study.priors(), model) for model in ("true", "frozen"))
        best, row = -moving.noise_log_likelihood(), {}
        for name, likelihood in {"with": moving, "without": frozen}.items():
            overlap, power = inner_products(likelihood, truth)
            row[f"lnL lost {name} rotation"] = best - abs(overlap) + power / 2
        row["offset in phase (rad)"] = abs(np.angle(inner_products(moving, truth)[0])) / 2
        rows.append({"SNR": np.sqrt(2 * best), **row})
    return pd.DataFrame(rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two short signals, to try the script")
    parser.add_argument("--count", type=int, help=f"the number of injections; {INJECTIONS} by default")
    parser.add_argument("--model", choices=MODELS, default="true")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--zero-noise", action="store_true")
    parser.add_argument("--outdir", type=Path, default=Path("outdir_pp"))
    parser.add_argument("--image", type=Path, help="by default in outdir, or docs/images for the whole study")
    arguments = parser.parse_args(arguments)
    count = arguments.count if arguments.count is not None else 2 if arguments.quick else INJECTIONS
    if count < 1:
        parser.error(f"--count is {count}, but it must be at least 1")
    study = replace(QUICK if arguments.quick else FULL, model=arguments.model, seed=arguments.seed)
    if arguments.zero_noise:
        spans = zero_noise(study, count).quantile([0, 0.5, 1]).round(4)
        print_table(["without noise", "least", "median", "most"], [[key, *spans[key]] for key in spans])
        return
    default = IMAGE if (study, count) == (FULL, INJECTIONS) else arguments.outdir / IMAGE.name
    report(study, run(study, count, arguments.outdir), arguments.image or default)


if __name__ == "__main__":
    bilby.core.utils.logger.setLevel("WARNING")
    main()
