"""Print the tables of docs/optional-models.md and docs/phenomt.md, for models that are not LAL's.

python benchmarks/own_models.py sweep [--models IMRPhenomTHM ...] [--points 60] [--outdir outdir/own_sweep]
taskset -c 0 python benchmarks/own_models.py speed [--models ...]
python benchmarks/own_models.py ripple
python benchmarks/own_models.py aliasing

The sweep is that of sweep.py. Points that are already in the folder are not repeated.
"""

import argparse
import copy
import itertools
import json
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import bilby
import dense
import numpy as np
import sweep
from measure import multiband, print_table
from models import BASES, cpu_seconds, hard_case
from workloads import Workload

from bilby_sft import SFTLikelihood, source
from bilby_sft._bilby.generator import source_of
from bilby_sft._waveforms.phenomtphm import phenomtphm_model
from bilby_sft._waveforms.seobnr import seobnr_model

# Each model's source, its relative in LAL whose priors and speed it is given, and its reference.
MODELS = {
    "IMRPhenomT": (source.phenomt_binary_black_hole, "IMRPhenomXAS", dense.phenomt),
    "IMRPhenomTHM": (source.phenomt_binary_black_hole, "IMRPhenomXHM", dense.phenomt),
    "IMRPhenomTPHM": (source.phenomtphm_binary_black_hole, "IMRPhenomXPHM", dense.phenomtphm),
    "SEOBNRv5HM": (source.seobnr_binary_black_hole, "IMRPhenomXHM", dense.seobnr),
    "IMRPhenomD_NRTidalv2": (
        source.ripple_binary_neutron_star,
        "IMRPhenomD_NRTidalv2",
        source.ripple_binary_neutron_star,
    ),
}
SPARSE = {"IMRPhenomTPHM": phenomtphm_model, "SEOBNRv5HM": seobnr_model}
RATES = 1024, 2048, 4096, 8192  # Hz


@dataclass(frozen=True)
class OwnWorkload(Workload):
    @classmethod
    def of(cls, workload, model):
        kept = {key: value for key, value in workload.arguments.items() if not key.startswith("Phenom")}
        if model == "SEOBNRv5HM":  # by default, its time zero depends on the sampling rate
            kept["convention_t0_set_to_0_at_coprecessing_amplitude22_peak"] = True
        return cls(**{**vars(workload), "approximant": model, "arguments": kept})

    def generator(self, model=None):
        return super().generator(model or MODELS[self.approximant][0])


def sweep_rows(model, points, outdir):
    _, relative, reference = MODELS[model]
    for name, workload in sweep.workloads_of(relative).items():
        path, case = outdir / f"{model}_{name}.jsonl", None
        done = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
        while len(done) < points / 2:
            case = case or sweep.Sweep(OwnWorkload.of(workload, model))
            case.generator = case.workload.generator(reference)
            done.append(case.measure(len(done)))
            with path.open("a") as file:
                print(json.dumps(done[-1]), file=file)
        yield (model, name, *sweep.row(model, done)[1:])


def speed_rows(model):
    relative = MODELS[model][1]
    for name in ["64s"] if model in SPARSE else ["lvk"] if "NRTidal" in model else ["32s", "lvk"]:
        with mock.patch.dict(BASES, {"64s": Workload(duration=64.0, chirp_mass=3.0)}):
            workload = hard_case(relative, name)
        interferometers, priors, _ = workload.make()
        own = OwnWorkload.of(workload, model)
        ours = SFTLikelihood(interferometers, own.generator(), priors=priors)
        if model in SPARSE:
            peers = sparse_peers(own, interferometers)
        else:
            order = 4 if model == "IMRPhenomTHM" else 2
            peer = multiband(workload, interferometers, copy.copy(priors), highest_mode=order)
            peers = {f"multiband, {relative}": peer.log_likelihood_ratio}
        rounds = 2 if model in SPARSE else 8  # their dense forms take seconds
        seconds, *others = cpu_seconds([ours.log_likelihood_ratio, *peers.values()], priors, rounds)
        ratios = "; ".join(f"{other / seconds:.2f} × {key}" for key, other in zip(peers, others, strict=True))
        route = ours.meta_data["bilby_sft"]
        yield model, f"`{name}`", route["bins"], route["slow_calls"]["count"], f"{1e3 * seconds:.2f}", ratios


def sparse_peers(workload, interferometers):
    """Return the model's own run, and the standard likelihood on its dense output at the data's rate."""
    generator, reference = workload.generator(), MODELS[workload.approximant][2]
    model = SPARSE[workload.approximant](generator.waveform_arguments)

    def standard(**more):
        arguments = {**workload.arguments, "dense_rate": workload.sampling_frequency, **more}
        dense_generator = workload.but(arguments=arguments).generator(reference)
        return bilby.gw.GravitationalWaveTransient(interferometers, dense_generator).log_likelihood_ratio

    return {
        "the model alone": lambda point: model.made(source_of(generator, point)),
        "standard, from the band": standard(dense_from_the_band=True),
        "standard": standard(),
    }


def ripple_rows(points):
    """Yield the noise-weighted relative difference between ripple and LAL, with nothing maximised."""
    for spin in 0.0, 0.05, 0.4, 0.99:
        workload = sweep.workloads_of("IMRPhenomD_NRTidalv2")["bns"]
        (detector,), priors, _ = workload.make()
        generators, differences = (
            [workload.generator(), workload.generator(source.ripple_binary_neutron_star)],
            [],
        )
        for index in range(points):
            point = sweep.draw(priors, np.random.default_rng(index), at_edges=index % 2)
            point.update({name: point[name] * spin / 0.99 for name in ("chi_1", "chi_2")})
            theirs, ours = (one.frequency_domain_strain(point)["plus"] for one in generators)
            powers = [detector.optimal_snr_squared(strain).real for strain in (ours - theirs, theirs)]
            differences.append(np.sqrt(powers[0] / powers[1]))
        yield spin, points, *(f"{value:.0e}" for value in np.quantile(differences, [0.5, 0.9, 1]))


def aliasing_rows():
    """Yield the noise-weighted relative difference of LAL's own forms from themselves at 16384 Hz."""
    psd = bilby.gw.detector.get_empty_interferometer("H1").power_spectral_density
    band = np.arange(20 * 16, 500 * 16)  # of 16 s
    for model, total in itertools.product(("IMRPhenomT", "IMRPhenomTHM"), (15, 60)):
        point = dict(total_mass=total, mass_ratio=0.25, chi_1=0.5, chi_2=0.0, theta_jn=1.0, phase=0.3)
        strains = []
        for rate in (*RATES, 16384):
            workload = Workload(duration=16.0, sampling_frequency=rate, approximant=model)
            generator = workload.generator(bilby.gw.source.lal_binary_black_hole)
            plus = generator.frequency_domain_strain({**point, "luminosity_distance": 100.0})["plus"][band]
            strains.append(plus / np.sqrt(psd.power_spectral_density_interpolated(band / 16)))
        differences = np.linalg.norm(strains[:-1] - strains[-1], axis=1) / np.linalg.norm(strains[-1])
        yield model, total, *(f"{value:.0e}" for value in differences)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["sweep", "speed", "ripple", "aliasing"])
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--points", type=int, default=60)
    parser.add_argument("--outdir", type=Path, default=Path("outdir/own_sweep"))
    given = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    bilby.core.utils.random.seed(3)
    if given.table == "speed":
        header = "Model", "Workload", "Bins", "Slow calls", "ms a call", "Time of others"
        print_table(header, (row for model in given.models for row in speed_rows(model)))
        return
    if given.table == "ripple":
        print_table(("Largest spin", "Points", "Median", "90 %", "Largest"), ripple_rows(given.points))
        return
    if given.table == "aliasing":
        print_table(("Model", "Total mass", *(f"{rate} Hz" for rate in RATES)), aliasing_rows())
        return
    given.outdir.mkdir(parents=True, exist_ok=True)
    header = "Model", "Prior", "Bins", "Points", "No waveform", "Δ", "Spread", "Holds to SNR"
    rows = (row for model in given.models for row in sweep_rows(model, given.points, given.outdir))
    print_table((*header, "Slow: prior", "Slow: edges"), rows)


if __name__ == "__main__":
    main()
