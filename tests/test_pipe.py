"""bilby_pipe builds, runs and schedules SFTLikelihood from an .ini file."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import bilby
import numpy as np
import pytest
from workloads import GWOSC, MERGER

from bilby_sft import SFTInterferometer, SFTLikelihood

pytest.importorskip("bilby_pipe")

from bilby_pipe import main
from bilby_pipe.data_analysis import create_analysis_parser
from bilby_pipe.data_generation import DataGenerationInput, create_generation_parser
from bilby_pipe.utils import parse_args

EXAMPLES = Path(__file__).parents[1] / "examples" / "pipe"
INJECTION = dict(chirp_mass=6.0, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, luminosity_distance=900.0)
INJECTION.update(theta_jn=0.7, ra=3.4, dec=-0.4, psi=0.9, phase=1.3, geocent_time=MERGER)
OUR_SOURCE = "bilby_sft.source.phenomt_binary_black_hole"
SMALL = dict(
    label="small",
    outdir="outdir",
    accounting="a.test.tag",
    detectors="[H1, L1]",
    duration=8,
    sampling_frequency=1024,
    minimum_frequency=30,
    maximum_frequency=400,
    trigger_time=MERGER,
    gaussian_noise=True,
    generation_seed=1,
    n_simulation=1,
    injection=True,
    injection_dict=INJECTION,
    likelihood_type="bilby_sft.SFTLikelihood",
    waveform_approximant="IMRPhenomXAS",
    prior_file="small.prior",
    phase_marginalization=True,
    enforce_signal_duration=False,  # a slow check of the prior
)


@pytest.fixture(autouse=True)
def programs_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]]))


def write_ini(**changes):
    priors = {**INJECTION, "chirp_mass": "Uniform(5.99, 6.01)", "phase": "Uniform(0, 2 * np.pi)"}
    del priors["geocent_time"]
    Path("small.prior").write_text("".join(f"{key} = {value}\n" for key, value in priors.items()))
    lines = (f"{key.replace('_', '-')} = {value}\n" for key, value in {**SMALL, **changes}.items())
    Path("small.ini").write_text("".join(lines))
    return "small.ini"


def generation(**changes):
    """Return what bilby_pipe's first job makes of the file."""
    return DataGenerationInput(*parse_args([write_ini(**changes), "--idx", "0"], create_generation_parser()))


def assert_matches_bilby(job, likelihood, **changes):
    assert isinstance(likelihood, SFTLikelihood)
    assert likelihood.meta_data["bilby_sft"]["route"] == "sft"
    point = {**job.search_priors.sample(), "chirp_mass": 6.0}
    if not likelihood.time_marginalization:
        point["geocent_time"] = MERGER
    expected = generation(likelihood_type="GravitationalWaveTransient", **changes).likelihood
    assert expected.log_likelihood_ratio(point) > 20
    assert likelihood.log_likelihood_ratio(point) == pytest.approx(
        expected.log_likelihood_ratio(point), abs=0.02
    )


@pytest.mark.parametrize(
    "changes",
    [
        dict(time_marginalization=True),
        dict(waveform_approximant="IMRPhenomT", frequency_domain_source_model=OUR_SOURCE),
    ],
    ids=["LAL", "our source"],
)
def test_the_likelihood_matches_the_one_that_bilby_pipe_builds_by_default(changes):
    job = generation(**changes)
    assert_matches_bilby(job, job.likelihood, **changes)


def test_the_approximant_alone_selects_our_imrphenomt():
    ours = dict(waveform_approximant="IMRPhenomT", injection_frequency_domain_source_model=OUR_SOURCE)
    job = generation(**ours)
    assert_matches_bilby(job, job.likelihood, frequency_domain_source_model=OUR_SOURCE, **ours)


def test_calibration_is_marginalised_over_the_curves_that_bilby_pipe_draws():
    envelopes = {name: str(EXAMPLES / f"illustrative_envelope_{name}.txt") for name in ("H1", "L1")}
    changes = dict(calibration_model="CubicSpline", spline_calibration_envelope_dict=envelopes)
    changes.update(calibration_marginalization=True, number_of_response_curves=10)
    job = generation(**changes)
    job.build_calibration_lookups_if_needed()
    assert_matches_bilby(job, job.likelihood, **changes)


def test_our_settings_arrive_through_extra_likelihood_kwargs():
    job = generation(extra_likelihood_kwargs="{earth-rotation: True, earth_orbit: False, accuracy: 1e-3}")
    settings = job.likelihood.meta_data["bilby_sft"]
    assert settings["accuracy"] == 1e-3
    assert (settings["earth_rotation"]["L1"], settings["earth_orbit"]["L1"]) == (True, False)


def test_time_is_jittered_and_sampled_even_if_the_file_says_not_to():
    job = generation(time_marginalization=True, jitter_time=False)
    assert job.likelihood.jitter_time
    assert "time_jitter" in job.search_priors


def test_stored_sfts_replace_the_data_that_bilby_pipe_makes():
    original = generation()
    for ifo in original.interferometers:
        SFTInterferometer(ifo, earth_rotation=False).save(f"{ifo.name}.h5", original.priors)
    job = generation(generation_seed=2, extra_likelihood_kwargs="{sft_files: {H1: H1.h5, L1: L1.h5}}")
    assert_matches_bilby(job, job.likelihood)


@pytest.mark.parametrize("sampler", [pytest.param("dynesty", marks=pytest.mark.long), "bilby_sft"])
def test_a_local_run_ends_in_a_result_file(sampler):
    settings = dict(nlive=30, sample="acceptance-walk", naccept=2, maxmcmc=10, check_point_plot=False)
    changes = dict(sampler=sampler, sampler_kwargs={**settings, "n_effective": 300}, request_cpus=2)
    if sampler == "dynesty":
        changes["sampler_kwargs"] = settings
    ini = write_ini(time_marginalization=True, final_result=False, **changes)
    done = subprocess.run(["bilby_pipe", ini, "--local"], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-3000:]
    (path,) = Path("outdir/result").glob("*_result.hdf5")
    result = bilby.read_in_result(str(path))
    assert result.meta_data["likelihood"]["bilby_sft"]["route"] == "sft"
    assert result.sampler == sampler
    assert result.log_bayes_factor > 10
    assert np.median(result.posterior["geocent_time"]) == pytest.approx(MERGER, abs=0.005, rel=0)
    assert np.median(result.posterior["H1_optimal_snr"]) == pytest.approx(
        result.injection_parameters["H1_optimal_snr"], rel=0.01
    )


@pytest.mark.parametrize(
    ("example", "scheduler"), [("injection", "slurm"), ("injection", "condor"), ("gw151226", "slurm")]
)
def test_the_examples_give_jobs_that_ask_for_our_likelihood(example, scheduler, monkeypatch):
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    for name in re.findall(r"[\w-]+\.hdf5", Path(f"{example}.ini").read_text()):
        if not (GWOSC / name).exists():  # bilby_pipe would ask a server for it
            pytest.skip(f"{GWOSC / name} is absent")
        Path(name).symlink_to(GWOSC / name)
    # The overview page is slow to make.
    monkeypatch.setattr("bilby_pipe.job_creation.bilby_pipe_dag_creator.create_overview", lambda *_: None)
    monkeypatch.setattr(sys, "argv", ["bilby_pipe", f"{example}.ini", "--scheduler", scheduler])
    main.main()

    folder = Path(f"outdir_{example}/submit")
    if scheduler == "slurm":
        master = folder / f"slurm_{example}_master.sh"
        submissions = [line.split() for line in re.findall(r"\(sbatch (.*)\)\)", master.read_text())]
        assert all(re.fullmatch(r"--[\w-]+=\S+", option) for words in submissions for option in words[:-1])
        scripts = [words[-1] for words in submissions]
        for script in (master, *scripts):
            subprocess.run(["bash", "-n", script], check=True)
        commands = [Path(script).read_text().strip().splitlines()[-1] for script in scripts]
    else:
        dag = (folder / f"dag_{example}.submit").read_text()
        commands = [
            re.search(r"^executable = (.*)", Path(file).read_text(), re.MULTILINE)[1] + " " + arguments
            for file, arguments in re.findall(r'JOB \S+ (\S+)\nVARS \S+ ARGS="(.*)"', dag)
        ]
    jobs = {Path(words[0]).name: words for words in map(shlex.split, commands)}
    assert all(os.access(words[0], os.X_OK) for words in jobs.values())
    for name, parser in (("generation", create_generation_parser), ("analysis", create_analysis_parser)):
        arguments, _ = parse_args(jobs[f"bilby_pipe_{name}"][1:], parser())
        assert arguments.likelihood_type == "bilby_sft.SFTLikelihood"
