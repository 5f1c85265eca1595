"""The examples run, at a reduced size."""

import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import bilby
import lisa_posterior
import matplotlib
import numpy as np
import pytest
from quick_model import newtonian_chirp
from short_rounds import short_rounds
from workloads import GWOSC

from bilby_sft._posterior.network import directions

pytestmark = pytest.mark.optimised

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run_example(name, *arguments):
        matplotlib.use("Agg")
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--outdir", "out", *arguments])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run_example


def median(name, output):
    return float(re.search(rf"^{name} +([\d.]+),", output, re.MULTILINE).group(1))


def test_neutron_star_example_finds_the_chirp_mass(run):
    assert median("chirp_mass", run("neutron_star_injection")) == pytest.approx(1.2, abs=1e-4)
    assert list(Path("out").glob("*corner.png")) and list(Path("out").glob("*sky.png"))
    posterior = bilby.read_in_result("out/neutron_star_result.json").posterior
    assert posterior.chirp_mass.std() < 1e-4
    assert np.median(np.hypot(posterior.ra - 3.4, posterior.dec + 0.4)) < 0.1


@pytest.mark.parametrize(
    ("name", "width", "area"), [("early_warning", 1e-4, 1000), ("single_site", 1e-5, 1000)]
)
def test_localisation_example_finds_the_chirp_mass_and_shrinks_the_sky(run, name, width, area, no_dynesty):
    with short_rounds():
        output = run(name)
    assert median("chirp_mass", output) == pytest.approx(1.2, abs=width)
    assert float(re.search(r"the sky in (\d+) deg²", output).group(1)) < area
    assert Path(f"out/{name}.png").exists()


@pytest.mark.long
@pytest.mark.skipif(not GWOSC.is_dir(), reason="needs the open data of GW151226")
def test_glitch_example_is_biased_by_the_glitch_and_mended_by_the_gate(run, no_dynesty):
    with short_rounds():
        output = run("glitch_before_merger", str(GWOSC))
    clean, glitch, gated = map(float, re.findall(r"^luminosity_distance +([\d.]+),", output, re.MULTILINE))
    assert 150 < clean < 400  # 300 Mpc is injected, and the prior's median is 1590
    assert gated == pytest.approx(clean, rel=0.1) and glitch != pytest.approx(clean, rel=0.15)
    assert Path("out/glitch_before_merger.png").exists()


def test_accuracy_example_fails_and_then_passes(run):
    assert re.findall(r"^accuracy=\S+ (\w+)", run("accuracy_check"), re.MULTILINE) == ["fails", "passes"]
    assert Path("out/coarse_accuracy.png").exists()


@pytest.mark.parametrize("name", ["own_frequency_domain_model", "own_time_domain_model"])
def test_own_model_example_agrees_with_bilby(run, name):
    ours, theirs = map(float, re.findall(r"lnL = (\S+)", run(name)))
    assert theirs > 50 and ours == pytest.approx(theirs, abs=0.05)


def test_mpi_example_finds_the_chirp_mass():
    pytest.importorskip("schwimmbad")
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts"))
    if mpiexec is None:
        pytest.skip("needs the mpiexec of the mpich wheel")
    command = [mpiexec, "-n", "2", sys.executable, str(EXAMPLES / "mpi_pool.py"), "--quick"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-3000:]
    assert median("chirp_mass", done.stdout) == pytest.approx(3.0, abs=2e-3)  # the prior's is 3.005
    low, high = map(float, re.search(r"90 % in \[(\S+), (\S+)\]", done.stdout).groups())
    assert high - low < 2e-3


def test_blackjax_example_finds_the_chirp_mass(run, monkeypatch):
    # test_jax_function.py runs IMRPhenomT in a batch. Compiling it here would take most of a minute.
    monkeypatch.setattr("bilby_sft.source.phenomt_binary_black_hole", newtonian_chirp)
    run("blackjax_sampler")
    result = bilby.read_in_result("out/blackjax_result.json")
    masses = result.posterior.chirp_mass
    assert masses.median() == pytest.approx(1.2, abs=5e-5) and masses.std() < 5e-5  # the prior's is 6e-4
    assert result.log_bayes_factor > 300 and Path("out/blackjax_corner.png").exists()


def test_tidal_example_bounds_the_tides(run):
    line = re.search(r"^lambda_tilde +(\S+) +\S+ +(\S+) to (\S+)", run("tidal_injection"), re.MULTILINE)
    injected, low, high = map(float, line.groups())
    assert low < 1.5 * injected and injected < high < 1500  # the prior's median is about 1600
    assert Path("out/tidal_injection_corner.png").exists()


def test_lisa_example_reaches_the_injection_and_finds_the_eight_sky_modes(run, monkeypatch, no_dynesty):
    for name in "ROUND", "_SETTLED":
        monkeypatch.setattr(f"bilby_sft._posterior.intrinsic.{name}", 250)
    best, injected = map(
        float, re.search(r"best lnL (\S+), injected (\S+)", run("lisa_massive_binary")).groups()
    )
    assert injected > 1e5 and best == pytest.approx(injected + 3, abs=5)
    result = bilby.read_in_result("out/lisa_result.json")
    assert result.meta_data["bilby_sft_sampler"]["passed"]
    posterior, truth = result.posterior, result.injection_parameters
    for key, width in ("chirp_mass", 3000), ("mass_ratio", 0.02), ("geocent_time", 20):
        assert abs(posterior[key].median() - truth[key]) < 4 * posterior[key].std() < 4 * width, key
    cosines = directions(posterior.ra.to_numpy(), posterior.dec.to_numpy()) @ lisa_posterior.images(truth).T
    assert np.mean(cosines.max(axis=1) > np.cos(0.3)) > 0.95
    assert len(set(cosines.argmax(axis=1))) == 8
