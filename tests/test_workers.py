"""Pools of workers and restarts. Each case is a user's script, run apart so that a hang is a timeout."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import bilby
import dill
import numpy as np
import pytest

pytestmark = pytest.mark.optimised

TIMEOUT = 600  # s, far above what a script needs
MODELS = ["IMRPhenomT", "IMRPhenomXAS"]

HEAD = """
import json, multiprocessing, os, sys, time
import bilby, numpy as np, pandas as pd
from bilby.core.prior import Uniform
from bilby_sft import SFTLikelihood
from workloads import Workload

SMALL = Workload(("H1", "L1"), (30.0, 400.0), 8.0, 1024.0, snr=10.0, chirp_mass=6.0)
SAMPLER = dict(nlive=30, sample="acceptance-walk", naccept=2, maxmcmc=10, check_point_plot=False)

def make(approximant, kind=SFTLikelihood, workload=SMALL, **options):
    workload = workload.but(approximant=approximant)
    detectors, priors, injection = workload.make()
    priors.update({key: injection[key] for key in priors if key not in ("phase", "geocent_time")})
    priors["chirp_mass"] = Uniform(0.999 * workload.chirp_mass, 1.001 * workload.chirp_mass)
    likelihood = kind(detectors, workload.generator(), priors=priors, phase_marginalization=True, **options)
    priors.convert_floats_to_delta_functions()
    return likelihood, priors, injection

def report(**found):
    with open("found.json", "w") as file:
        json.dump(found, file)
"""

FORKED = """
def sample(label, likelihood, priors):
    likelihood.log_likelihood_ratio(priors.sample())
    convert = bilby.gw.conversion.generate_all_bbh_parameters
    result = bilby.run_sampler(
        likelihood, priors, label=label, npool=2, dlogz=1, conversion_function=convert, save=False, **SAMPLER
    )
    rows = result.posterior.to_dict("records")[-8:]
    snrs = [convert(dict(row), likelihood)["H1_optimal_snr"] for row in rows]
    return dict(
        workers=[[row["log_likelihood"], row["H1_optimal_snr"]] for row in rows],
        parent=list(zip(map(likelihood.log_likelihood_ratio, rows), snrs)),
    )

def in_worker(function):
    with multiprocessing.Pool(1) as pool:
        return pool.apply(function)

def other_threads():
    \"\"\"Return the share of the process's CPU time that other threads than this one use.\"\"\"
    def work():
        for point in points:
            likelihood.log_likelihood_ratio(point)
            likelihood.compute_per_detector_log_likelihood(dict(point))
            likelihood.generate_posterior_sample_from_marginalized_likelihood(dict(point))
    work()
    time.sleep(1)  # BLAS's threads spin for a moment when they start
    process, thread = time.process_time(), time.thread_time()
    work()
    return 1 - (time.thread_time() - thread) / (time.process_time() - process)

def values():
    return [likelihood.log_likelihood_ratio(point) for point in points]

def build():
    try:
        make(name, workload=SMALL.but(duration=16.0, chirp_mass=4.0))
    except RuntimeError as error:
        return str(error)

found = dict(sampled={}, threads={}, built={})
for name in ("IMRPhenomT", "IMRPhenomXAS"):
    likelihood, priors, _ = make(name, time_marginalization=True)
    assert likelihood.meta_data["bilby_sft"]["route"] == "sft"
    points = [priors.sample() for _ in range(15)]
    found["threads"][name] = in_worker(other_threads)  # before any call in the parent
    found["sampled"][name] = sample(name, likelihood, priors)
    found["built"][name] = in_worker(build)
likelihood, priors, _ = make("IMRPhenomT", bilby.gw.GravitationalWaveTransient)
found["sampled"]["standard"] = sample("standard", likelihood, priors)

large = Workload(("H1",), (20.0, 500.0), 128.0, 1024.0, snr=10.0, chirp_mass=3.0)
likelihood, priors, _ = make("IMRPhenomXHM", workload=large)
points = [priors.sample() for _ in range(3)]
size = 8 * likelihood._route.analysis.evaluator.size
found["large"] = dict(parent=values(), worker=in_worker(values), size=size)
report(**found)
"""

FRESH = """
import jax

def call(likelihood, point):
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
    value = likelihood.log_likelihood_ratio(point)
    return value, events.count("compile_requests_use_cache"), events.count("cache_hits")

if __name__ == "__main__":
    likelihood, priors, _ = make("IMRPhenomT", time_marginalization=True)
    point = priors.sample()
    found = dict(parent=likelihood.log_likelihood_ratio(point))
    for method in ("spawn", "forkserver"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            found[method] = pool.apply(call, (likelihood, point))
    report(**found)
"""

RESUMABLE = """
likelihood, priors, _ = make("IMRPhenomXAS")
bilby.core.utils.random.seed(os.getpid())  # so that a run that starts afresh finds other points
last = sys.argv[1] == "last"
if not last:  # slow enough to be killed midway
    fast = likelihood.log_likelihood_ratio
    likelihood.log_likelihood_ratio = lambda parameters: time.sleep(0.02) or fast(parameters)
often = dict(check_point_delta_t=0.1, n_check_point=20)
bilby.run_sampler(likelihood, priors, npool=2, dlogz=1 if last else 1e-6, **often, **SAMPLER)
"""


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Start scripts, with a compilation cache of their own and no limit on threads."""
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    paths = [str(Path(__file__).parents[1] / "benchmarks"), environment.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))

    @contextlib.contextmanager
    def started(folder, script, *arguments):
        (folder / "script.py").write_text(script)
        with open(folder / "log", "w") as log:
            command = [sys.executable, "script.py", *arguments]
            process = subprocess.Popen(
                command, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True
            )
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    return started


def findings(start, folder, script):
    with start(folder, HEAD + script) as process:
        assert process.wait(TIMEOUT) == 0, (folder / "log").read_text()[-3000:]
    return json.loads((folder / "found.json").read_text())


@pytest.fixture(scope="module")
def forked(start, tmp_path_factory):
    return findings(start, tmp_path_factory.mktemp("forked"), FORKED)


@pytest.fixture(scope="module")
def fresh(start, tmp_path_factory):
    return findings(start, tmp_path_factory.mktemp("fresh"), FRESH)


@pytest.mark.parametrize("model", [*MODELS, "standard"])
def test_two_workers_sample_and_post_process_without_a_main_guard(forked, model):
    found = forked["sampled"][model]
    np.testing.assert_allclose(found["workers"], found["parent"], atol=1e-6)
    assert np.max(found["workers"], axis=0)[0] > 20


def test_a_forked_worker_takes_large_waveforms(forked):
    assert forked["large"]["size"] > 102_400  # XLA copies more than this on another thread
    assert forked["large"]["worker"] == forked["large"]["parent"]


@pytest.mark.parametrize("model", MODELS)
def test_a_worker_uses_one_core(forked, model):
    assert forked["threads"][model] < 0.05


@pytest.mark.parametrize("model", MODELS)
def test_building_a_likelihood_in_a_forked_worker_is_refused(forked, model):
    assert "build the likelihood before the pool" in forked["built"][model]


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_fresh_workers_take_their_code_from_the_compilation_cache(fresh, method):
    value, requests, hits = fresh[method]
    assert value == pytest.approx(fresh["parent"], abs=1e-9)
    assert hits == requests > 0


def test_jax_used_before_the_import_is_reported_and_does_not_hang(start, tmp_path):
    script = "import jax.numpy\njax.numpy.ones(3).sum()\n" + HEAD
    script += "bilby.run_sampler(*make('IMRPhenomXAS')[:2], npool=2, **SAMPLER)"
    with start(tmp_path, script) as process:
        assert process.wait(TIMEOUT) == 1
    assert "RuntimeError: JAX had started before bilby_sft was imported" in (tmp_path / "log").read_text()


def test_a_killed_run_resumes_from_its_checkpoint(start, tmp_path):
    def dead_points():
        with contextlib.suppress(FileNotFoundError), open("outdir/label_resume.pickle", "rb") as file:
            sampler = dill.load(file)[0]
            return list(sampler.saved_run["logl"][: sampler.it - 1])
        return []

    kept = []
    for stop, code in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGTERM, 130)):
        with start(tmp_path, HEAD + RESUMABLE, "more") as process:
            deadline = time.monotonic() + TIMEOUT
            while len(dead_points()) < len(kept) + 5:
                assert process.poll() is None and time.monotonic() < deadline, Path("log").read_text()[-3000:]
                time.sleep(0.2)
            process.send_signal(stop)
            assert process.wait(TIMEOUT) == code
        assert dead_points()[: len(kept)] == kept
        kept = dead_points()
    with start(tmp_path, HEAD + RESUMABLE, "last") as process:
        assert process.wait(TIMEOUT) == 0
    result = bilby.read_in_result("outdir/label_result.json")
    assert len(result.nested_samples) > len(kept) + 30
    assert list(result.nested_samples["log_likelihood"][: len(kept)]) == kept
