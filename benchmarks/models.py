"""Print the table of docs/models.md: each LAL model's error in lnL, and its speed beside bilby's own ways.

taskset -c 0 python benchmarks/models.py [--models IMRPhenomXAS IMRPhenomXP/320 ...] [--workloads lvk 32s ...]
"""

import argparse
import contextlib
import copy
import itertools
import time
from unittest import mock

import bilby
import numpy as np
from bilby.core.prior import DeltaFunction, Sine, Uniform
from measure import multiband, print_table, relative_binning
from workloads import WORKLOADS, Errors, Workload, trial_points, values_at

from bilby_sft import SFTLikelihood
from bilby_sft._bilby.generator import source_of
from bilby_sft._bilby.lal_models import (
    NO_INTERPOLATION,
    higher_modes,
    is_precessing,
    lal_waveform,
    tabulates_angles,
)
from bilby_sft._bilby.lal_sequence import Sequence

SNR = 300.0
# After a slash comes PhenomXPrecVersion: NNLO angles in the 100s, MSA in the 200s and SpinTaylor in the 300s.
MODELS = [
    *("TaylorF2", "IMRPhenomD", "IMRPhenomXAS", "IMRPhenomD_NRTidal", "IMRPhenomD_NRTidalv2"),
    *("IMRPhenomXAS_NRTidalv2", "IMRPhenomXAS_NRTidalv3", "IMRPhenomNSBH", "IMRPhenomPv2", "IMRPhenomXP"),
    *("IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2", "IMRPhenomXP_NRTidalv2", "IMRPhenomXP_NRTidalv3"),
    *("IMRPhenomHM", "IMRPhenomXHM", "IMRPhenomXPHM"),
    *("IMRPhenomXP/320", "IMRPhenomXPHM/320", "IMRPhenomXO4a", "IMRPhenomXPNR"),
]
PRODUCTION = [("IMRPhenomD_NRTidalv2", "lvk"), ("IMRPhenomPv2_NRTidal", "lvk"), ("IMRPhenomXPHM", "8s")]
BASES = {
    "4s": Workload(duration=4.0, chirp_mass=16.0),
    "8s": Workload(duration=8.0, chirp_mass=10.0),
    "32s": Workload(duration=32.0, chirp_mass=4.5),
    "nsbh": Workload(duration=64.0, chirp_mass=3.0),
    "lvk": WORKLOADS["lvk"],
    "et": WORKLOADS["et"],
}


def is_tidal(model):
    return "NRTidal" in model or model in ("TaylorF2", "IMRPhenomNSBH")


def with_model(workload, model):
    approximant, _, version = model.partition("/")
    arguments = {"PhenomXPrecVersion": int(version)} if version else {}
    if version == "320":  # as in the catalogues
        arguments.update(PhenomXPFinalSpinMod=2, PhenomXHMReleaseVersion=122022)
    return workload.but(approximant=approximant, arguments={**workload.arguments, **arguments})


def hard_case(model, name):
    """Return a workload with an edge-on source near the edge of the priors that users set for ``model``."""
    base = with_model(BASES[name].but(snr=SNR), model)
    if not is_tidal(model) and name in ("lvk", "et"):
        return base
    source, priors = dict(theta_jn=1.55, mass_ratio=0.12), dict(mass_ratio=Uniform(0.1, 1))
    largest = 0.99, 0.99
    if name == "nsbh":
        largest = 0.99, 0.4
        source.update(mass_ratio=0.14, lambda_1=0.0, lambda_2=4900.0)
        priors = dict(mass_ratio=Uniform(0.1, 0.3), lambda_1=DeltaFunction(0.0), lambda_2=Uniform(0, 5000))
    elif is_tidal(model):
        largest = 0.4, 0.4
        source.update(mass_ratio=0.5, lambda_1=3000.0, lambda_2=4900.0)
        priors = dict(lambda_1=Uniform(0, 5000), lambda_2=Uniform(0, 5000))
    if is_precessing(base.approximant):
        source.update(chi_1=None, chi_2=None, a_1=0.97 * largest[0], a_2=0.8 * largest[1])
        source.update(tilt_1=1.7, tilt_2=1.0, phi_12=2.0, phi_jl=0.5)
        priors.update(chi_1=None, chi_2=None, a_1=Uniform(0, largest[0]), a_2=Uniform(0, largest[1]))
        priors.update(
            tilt_1=Sine(), tilt_2=Sine(), phi_12=Uniform(0, 2 * np.pi), phi_jl=Uniform(0, 2 * np.pi)
        )
    else:
        source.update(chi_1=0.9 * largest[0], chi_2=-0.8 * largest[1])
        priors.update(chi_1=Uniform(-largest[0], largest[0]), chi_2=Uniform(-largest[1], largest[1]))
    if model == "IMRPhenomNSBH":  # LAL allows the black hole no tides, and the star no spin
        source.update(lambda_1=0.0, chi_2=0.0)
        priors.update(lambda_1=DeltaFunction(0.0), chi_2=DeltaFunction(0.0))
    return base.but(source=source, priors=priors)


def standard(workload, interferometers, **arguments):
    generator = workload.but(arguments={**workload.arguments, **arguments}).generator()
    return bilby.gw.GravitationalWaveTransient(interferometers, generator)


def lal_alone(workload):
    """Return one call of LAL on 20 frequencies, with all modes."""
    generator = workload.generator()
    settings = lal_waveform(generator.waveform_arguments, workload.duration, 1024.0, True).prepare.settings
    settings = {**settings, "waveform_approximant": workload.approximant}  # we may ask for another
    evaluate = Sequence(settings, [None], np.geomspace(*workload.band, 20))

    def call(point):
        with contextlib.suppress(RuntimeError):  # on so few frequencies, LAL fails for a rare source
            evaluate(source_of(generator, point))

    return call


def cpu_seconds(calls, priors, rounds=8, count=25, budget=0.2):
    """Return each call's median CPU time. They take turns on the same new points."""
    seconds = [[] for _ in calls]
    for _ in range(rounds):
        points = [{key: float(value) for key, value in priors.sample().items()} for _ in range(count)]
        for call, record in list(zip(calls, seconds, strict=True))[::-1]:  # the slowest is last
            deadline = time.thread_time() + budget
            for number, point in enumerate(map(dict, points)):
                start = time.thread_time()
                call(point)
                record.append(time.thread_time() - start)
                if number > 1 and start > deadline:
                    points = points[: number + 1]
                    break
    return [np.median(record) for record in seconds]


def error(ours, workload, interferometers, priors, injection):
    near, far = (3, 1) if workload.duration > 1000 else (12, 4)  # on `et` the reference takes seconds a point
    points = trial_points(ours, priors, injection, near=near, far=far, steps=4)
    reference = standard(workload, interferometers, **NO_INTERPOLATION)
    found = Errors.of(values_at(ours, points), values_at(reference, points), SNR)
    return f"{found.mean:+.3f} ± {found.spread:.4f}" + ("" if found.hold else " FAILS")


def row(model, name, with_error=True, with_multiband=True):
    workload = hard_case(model, name)
    interferometers, priors, injection = workload.make()
    ours = SFTLikelihood(interferometers, workload.generator(), priors=priors, earth_rotation=False)
    highest = max((m for _, m in higher_modes(workload.approximant)), default=2)
    peers = {}
    if with_multiband:
        peers["multiband"] = multiband(workload, interferometers, copy.copy(priors), highest_mode=highest)
    if name in ("lvk", "et") and not is_precessing(workload.approximant):
        peers["binning"] = relative_binning(workload, interferometers, copy.copy(priors), injection)
    if name in ("4s", "8s", "32s"):
        peers["standard"] = standard(workload, interferometers)
    calls = {key: peer.log_likelihood_ratio for key, peer in peers.items()}
    if tabulates_angles(workload.generator().waveform_arguments):
        calls = {"lal": lal_alone(workload), **calls}
    bilby.core.utils.random.seed(3)
    seconds, *others = cpu_seconds([ours.log_likelihood_ratio, *calls.values()], priors)
    ratios = {
        key: f"{seconds / other if key == 'lal' else other / seconds:.2f}"[:4].rstrip(".")
        for key, other in zip(calls, others, strict=True)
    }
    route = ours.meta_data["bilby_sft"]
    return (
        model,
        f"`{name}`",
        route["bins"] if route["route"] == "sft" else route["route"],
        error(ours, workload, interferometers, priors, injection) if with_error else "–",
        f"{1e3 * seconds:.2f}",
        *(ratios.get(key, "–") for key in ("multiband", "binning", "standard", "lal")),
    )


def production_row(model, name):
    """Time a call as production runs make it: in a detector frame, with splines and two marginalisations."""
    workload = hard_case(model, name)
    interferometers, priors, _ = workload.make()
    for ifo in interferometers:
        band = workload.band
        ifo.calibration_model = bilby.gw.calibration.CubicSpline(f"recalib_{ifo.name}_", *band, n_points=10)
        priors.update(
            bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline(0.05, 0.05, *band, 10, ifo.name)
        )
    del priors["ra"], priors["dec"]
    priors.update(zenith=Sine(), azimuth=Uniform(0, 2 * np.pi))
    options = dict(time_marginalization=True, distance_marginalization=True, reference_frame="H1L1")
    sampled, highest = copy.copy(priors), max((m for _, m in higher_modes(workload.approximant)), default=2)
    ours = SFTLikelihood(interferometers, workload.generator(), priors=sampled, **options)
    # bilby takes many minutes to fill its table of distances. Its values do not change the time of a call.
    empty = {"lookup_table": np.zeros((400, 800))}
    kind = bilby.gw.GravitationalWaveTransient
    with mock.patch.object(kind, "load_lookup_table", lambda *_: empty):
        peer = multiband(workload, interferometers, copy.copy(priors), highest_mode=highest, **options)
    seconds, other = cpu_seconds([ours.log_likelihood_ratio, peer.log_likelihood_ratio], sampled)
    bins = ours.meta_data["bilby_sft"]["bins"]
    return model, f"`{name}`, production", bins, "–", f"{1e3 * seconds:.2f}", f"{other / seconds:.2f}", *"–––"


def usual_workloads(model):
    if model == "IMRPhenomXPHM":
        return ["4s", "8s", "32s"]
    if is_precessing(approximant := model.partition("/")[0]) or higher_modes(approximant):
        return ["lvk"] if is_tidal(model) else ["8s", "32s"]
    return {"IMRPhenomNSBH": ["nsbh", "lvk"], "IMRPhenomD_NRTidalv2": ["lvk", "et"]}.get(model, ["lvk"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", default=MODELS, metavar="MODEL")
    parser.add_argument(
        "--workloads", nargs="+", choices=BASES, help="by default, those that suit each model"
    )
    parser.add_argument("--speed-only", action="store_true")
    parser.add_argument("--no-multiband", action="store_true", help="its turns slow the others' on `et`")
    given = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    peers = "× multiband", "× relative binning", "× standard", "Cost in calls of LAL"
    header = "Model", "Workload", "Bins", "Δ", "ms a call", *peers
    cases = [(model, name) for model in given.models for name in given.workloads or usual_workloads(model)]
    rows = (row(*case, not given.speed_only, not given.no_multiband) for case in cases)
    print_table(
        header, itertools.chain(rows, (production_row(*case) for case in PRODUCTION if case in cases))
    )


if __name__ == "__main__":
    main()
