"""Print the sweep's table in docs/models.md: each fast model against bilby, with every point injected itself.

python benchmarks/sweep.py [--models IMRPhenomXP/102 ...] [--points 500] [--outdir outdir/sweep]

A window that misses part of a template shows only in data that holds that very template. Points that are
already in the folder are not repeated, so empty it when the code changes.
"""

import argparse
import copy
import json
from dataclasses import replace
from pathlib import Path
from unittest import mock

import bilby
import numpy as np
from bilby.core.prior import DeltaFunction, LogUniform, Sine, Uniform
from measure import print_table
from models import MODELS as LAL_MODELS
from models import is_tidal, with_model
from workloads import Workload

from bilby_sft import SFTLikelihood
from bilby_sft._bilby.detectors import detector_of
from bilby_sft._bilby.generator import source_of
from bilby_sft._bilby.lal_models import NO_INTERPOLATION, interpolates, is_precessing
from bilby_sft._bilby.nrtidal import merges_below
from bilby_sft._evaluator.direct import DirectSum
from bilby_sft._evaluator.evaluator import _flat
from bilby_sft._tables.build import build_tables
from bilby_sft._xla.runtime import Compiled
from bilby_sft.likelihood import route_of, template_of

_OTHER_ANGLES = "IMRPhenomXP/102", "IMRPhenomXP_NRTidalv3/102", "IMRPhenomXPHM/102"
MODELS = ["IMRPhenomT", *LAL_MODELS, *_OTHER_ANGLES]

LOUDEST = 2000.0
SNRS = np.geomspace(1, LOUDEST, 200)
NEIGHBOURS = 3
_ONE_DETECTOR = Workload(("H1",), duration=16.0)  # a network would average its errors
_STAR = Uniform(0, 5000)
# Each model is swept over two priors: those of black holes, or those with tides.
BLACK_HOLES = {
    "light": _ONE_DETECTOR.but(chirp_mass=6.0),
    "heavy": _ONE_DETECTOR.but(chirp_mass=20.0, duration=8.0, priors=dict(chirp_mass=LogUniform(12, 40))),
}
STARS = {
    "nsbh": _ONE_DETECTOR.but(
        chirp_mass=3.0, band=(30.0, 1000.0), priors=dict(lambda_1=DeltaFunction(0.0), lambda_2=_STAR)
    ),
    "bns": _ONE_DETECTOR.but(
        chirp_mass=1.4,
        band=(50.0, 1000.0),
        priors=dict(mass_ratio=Uniform(0.25, 1), lambda_1=_STAR, lambda_2=_STAR),
    ),
}
# Where an edge draw may put a parameter, beside the ends of its prior.
_MIDDLES = dict(theta_jn=np.pi / 2, tilt_1=np.pi / 2, tilt_2=np.pi / 2, chi_1=0.0, chi_2=0.0)
_EDGED = ("mass_ratio", "a_1", "a_2", "lambda_1", "lambda_2", *_MIDDLES)


def workloads_of(model):
    approximant = model.partition("/")[0]
    arguments = NO_INTERPOLATION if interpolates({"waveform_approximant": approximant}) else {}
    spins = dict(chi_1=Uniform(-0.99, 0.99), chi_2=Uniform(-0.99, 0.99))
    if is_precessing(approximant):
        spins = dict(chi_1=None, chi_2=None, a_1=Uniform(0, 0.99), a_2=Uniform(0, 0.99), tilt_1=Sine())
        spins.update(tilt_2=Sine(), phi_12=Uniform(0, 2 * np.pi), phi_jl=Uniform(0, 2 * np.pi))
    tidal, fixed = is_tidal(model), {}
    if approximant == "IMRPhenomNSBH":  # LAL allows the black hole no tides, and the star no spin
        fixed = dict(lambda_1=DeltaFunction(0.0), chi_2=DeltaFunction(0.0))
    bases = {
        name: base.but(
            arguments={"reference_frequency": base.band[0], **arguments},
            source=dict(lambda_1=0.0, lambda_2=0.0, chi_2=0.0, mass_ratio=0.3) if tidal else {},
            priors={"mass_ratio": Uniform(0.05, 1), **spins, **base.priors, **fixed},
        )
        for name, base in (STARS if tidal else BLACK_HOLES).items()
    }
    return {name: with_model(base, model) for name, base in bases.items()}


def draw(priors, rng, at_edges):
    """Draw from the priors. ``at_edges`` favours small q, and puts a third of the values on an edge."""
    point = {key: float(prior.rescale(rng.uniform())) for key, prior in priors.items()}
    if at_edges:
        point["mass_ratio"] = priors["mass_ratio"].minimum ** rng.uniform()
        for key in (key for key in _EDGED if key in priors and rng.uniform() < 1 / 3):
            edges = [priors[key].minimum, priors[key].maximum, *([_MIDDLES[key]] if key in _MIDDLES else [])]
            point[key] = float(rng.choice(edges))
    return point


class Sweep:
    """One model and prior. The SFTs are planned once, and made again for each injection."""

    def __init__(self, workload):
        self.workload, self.generator = workload, workload.generator()
        (self.noise,), self.priors, _ = workload.but(snr=1e-9).make()
        self.injected = copy.deepcopy(self.noise)
        with mock.patch("bilby_sft._planning.planner.check_cost"):  # even if the full grid would be cheaper
            self.ours = SFTLikelihood([self.noise], workload.generator(), priors=self.priors)
        network = bilby.gw.detector.InterferometerList([self.noise])
        self.standard = bilby.gw.GravitationalWaveTransient(network, self.generator)
        self.evaluator = route_of(self.ours).analysis.evaluator

    def measure(self, index):
        """Return the errors at one point, as shares of what the accuracy rule allows."""
        rng = np.random.default_rng(index)
        point = draw(self.priors, rng, at_edges=index % 2)
        record = dict(index=index, point=point, bins=len(self.evaluator.plan.frequencies))
        polarisations = self._polarisations(point)
        if polarisations is None:
            return record
        signal = self.noise.get_detector_response(polarisations, point)
        snr = np.sqrt(self.noise.optimal_snr_squared(signal).real)
        if not snr > 0:
            return record

        def standard(detector, at):
            scale = point["luminosity_distance"] / at["luminosity_distance"]
            scaled = {key: scale * strain for key, strain in polarisations.items()}
            sums = self.standard.calculate_snrs(
                waveform_polarizations=scaled, interferometer=detector, parameters=at
            )
            return sums.d_inner_h.real - sums.optimal_snr_squared.real / 2

        # At the injection Δ = a ρ + b ρ² exactly. Noise alone gives a, and one injection then gives b.
        faint, loud = (
            {**point, "luminosity_distance": point["luminosity_distance"] * snr / to}
            for to in (1e-2, LOUDEST)
        )
        before = self.evaluator.slow_calls.summary["count"]
        a = (self.ours.log_likelihood_ratio(dict(faint)) - standard(self.noise, faint)) / 1e-2
        slow = self.evaluator.slow_calls.summary["count"] > before
        strain = self.noise.frequency_domain_strain + signal * (LOUDEST / snr)
        self.injected.strain_data.frequency_domain_strain = strain
        ours = self._on_injection()
        points = [loud, *self._neighbours(loud, signal, rng)]
        values = np.array([standard(self.injected, at) for at in points])
        errors = np.array([ours(at) for at in points]) - values
        b = (errors[0] - a * LOUDEST) / LOUDEST**2
        means = np.abs(a * SNRS + b * SNRS**2) / (0.1 + 2e-5 * SNRS**2)
        spread = np.std(errors[values > values[0] - 25]) / 0.05  # it grows as the SNR
        limit = SNRS[(means > 1) | (spread * SNRS > LOUDEST)].min(initial=LOUDEST)
        return {**record, "slow": slow, "a": a, "b": b, "mean": means.max(), "spread": spread, "snr": limit}

    def _polarisations(self, point):
        """Return bilby's waveform, or None where it has none."""
        if merges_below(self.workload.approximant, source_of(self.generator, point), self.workload.band[0]):
            return None
        try:
            polarisations = self.generator.frequency_domain_strain(point)
        except (RuntimeError, ValueError):
            return None
        return polarisations if np.isfinite(list(polarisations.values())).all() else None

    def _neighbours(self, peak, signal, rng):
        """Return points about two standard deviations from the peak, in what needs no new waveform."""
        noise = self.noise
        frequency = np.sqrt(
            noise.optimal_snr_squared(signal * noise.frequency_array).real
            / noise.optimal_snr_squared(signal).real
        )
        sizes = dict(luminosity_distance=peak["luminosity_distance"], geocent_time=0.16 / frequency, psi=0.5)
        return [
            {**peak, **{key: peak[key] + 2 * rng.normal() * size / LOUDEST for key, size in sizes.items()}}
            for _ in range(NEIGHBOURS)
        ]

    def _on_injection(self):
        """Return our lnL on the injected data. All of set-up that does not read the data is kept."""
        evaluator, detector = copy.copy(self.evaluator), detector_of(self.injected)
        kernel = replace(evaluator.kernel, tables=build_tables(evaluator.plan, [detector.data]))
        evaluator._call = Compiled(_flat, kernel, evaluator.size)
        evaluator.direct = DirectSum(replace(evaluator.request, detectors=[detector]), evaluator.plan)
        return lambda point: evaluator.log_likelihood_ratio(template_of(self.ours, point, True))


def run(model, points, outdir):
    """Return a model's records, half from each of its priors, and keep them in ``outdir``."""
    records = []
    for name, workload in workloads_of(model).items():
        path = outdir / f"{model.replace('/', '_')}_{name}.jsonl"
        # A line that a kill cut short has no line end, and is dropped.
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        path.write_text("".join(f"{line}\n" for line in lines))
        done, sweep = [json.loads(line) for line in lines], None
        while sum("mean" in record for record in done) < points / 2:
            sweep = sweep or Sweep(workload)
            done.append(sweep.measure(len(done)))
            with path.open("a") as file:
                print(json.dumps(done[-1]), file=file)
        records += done
    return records


def row(model, records):
    made = [record for record in records if "mean" in record]
    worst = [f"{np.max([record[key] for record in made]):.2f}" for key in ("mean", "spread")]
    slow = [np.mean([record["slow"] for record in made if record["index"] % 2 == edge]) for edge in (0, 1)]
    limits = [record["snr"] for record in made if not record["slow"]]
    bins = ", ".join(map(str, dict.fromkeys(record["bins"] for record in records)))
    return (
        model,
        bins,
        len(made),
        len(records) - len(made),
        *worst,
        " / ".join(f"{snr:.0f}" for snr in np.quantile(limits, [0, 0.1, 0.5])),
        *(f"{100 * share:.1f} %" for share in slow),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", default=MODELS, metavar="MODEL")
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--outdir", type=Path, default=Path("outdir/sweep"))
    arguments = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    arguments.outdir.mkdir(parents=True, exist_ok=True)
    header = (
        "Model",
        "Bins",
        "Points",
        "No waveform",
        "Δ",
        "Spread",
        "Holds to SNR",
        "Slow: prior",
        "Slow: edges",
    )
    print_table(
        header, [row(model, run(model, arguments.points, arguments.outdir)) for model in arguments.models]
    )


if __name__ == "__main__":
    main()
