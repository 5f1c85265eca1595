"""The manual's snippets run, on a small analysis that supplies the names they take for granted."""

import ast
import functools
import inspect
import multiprocessing
import re
import runpy
import shlex
import subprocess
from pathlib import Path
from unittest import mock

import bilby
import jax
import lal
import matplotlib
import numpy as np
import pytest
from bilby.core.prior import PriorDict, Uniform
from gwpy.timeseries import TimeSeries
from matplotlib.collections import QuadMesh
from quick_model import newtonian_chirp
from recordings import open_data_file
from short_rounds import short_rounds
from workloads import MERGER, Workload

import bilby_sft
from bilby_sft._validation.check import _caveat

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
# The band and the rate are those that the snippets name.
SMALL = Workload(("H1",), (20.0, 1000.0), 16.0, 2048.0, snr=20.0, chirp_mass=8.0, approximant="IMRPhenomXAS")
LONG = SMALL.but(duration=256.0)
ROUGH = dict(nlive=25, sample="acceptance-walk", naccept=2, maxmcmc=10, check_point=False, dlogz=1.0)


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if not languages or language in languages]


def after_change(diff):
    return "".join(line[1:] or "\n" for line in diff.splitlines(keepends=True) if not line.startswith("-"))


def is_python(diff):
    return "likelihood-type" not in diff


@functools.cache
def analysis(duration=SMALL.duration, snr=SMALL.snr):
    return SMALL.but(duration=duration, snr=snr).make()


def roughly(**changes):
    """Return a context in which ``bilby.run_sampler`` draws few samples."""
    run_sampler = bilby.run_sampler

    def rough(*arguments, **settings):
        few = dict(n_effective=200) if settings.get("sampler") == "bilby_sft" else ROUGH
        return run_sampler(*arguments, **{**settings, **few, **changes})

    return mock.patch.object(bilby, "run_sampler", rough)


def run(name, workload=SMALL, **more):
    """Run one page's snippets in order, and return their names."""
    matplotlib.use("Agg")
    detectors, wide, injection = analysis(workload.duration, workload.snr)
    # Neither of the ranges is centred on the truth.
    free = dict(chirp_mass=Uniform(7.97, 8.13), geocent_time=Uniform(MERGER - 0.003, MERGER + 0.017))
    priors, generator = PriorDict({**injection, **free, "phase": wide["phase"]}), workload.generator()
    names = dict(bilby=bilby, bilby_sft=bilby_sft, np=np, jax=jax, lal=lal, multiprocessing=multiprocessing)
    names.update(interferometers=detectors, generator=generator, waveform_generator=generator, priors=priors)
    names.update(parameters=injection, waveform_arguments=generator.waveform_arguments, __name__="__main__")
    names.update(duration=workload.duration, sampling_frequency=workload.sampling_frequency)
    names.update(more)
    page = next(page for page in PAGES if page.stem == name)
    diffs = blocks(page, "diff")
    texts = [text for text in blocks(page, "python", "diff") if text not in diffs or is_python(text)]
    script = "".join(after_change(text) if text in diffs else text for text in texts)
    if "likelihood" not in names and re.search(r"\blikelihood\b", script.partition("likelihood = ")[0]):
        names["likelihood"] = bilby_sft.SFTLikelihood(detectors, names["generator"], priors=names["priors"])
    with roughly(), short_rounds():
        exec(compile(script, page.name, "exec"), names)
    return names


@functools.cache
def sampled():
    return run("sampler")


def finds_the_injection(likelihood, parameters):
    return likelihood.log_likelihood_ratio(parameters) == pytest.approx(SMALL.snr**2 / 2, abs=4 * SMALL.snr)


def assert_measures_the_injection(result):
    masses = result.posterior.chirp_mass
    assert masses.median() == pytest.approx(8, abs=0.01) and masses.std() < 0.01  # the prior's is 0.046
    assert result.log_bayes_factor == pytest.approx(SMALL.snr**2 / 2, abs=4 * SMALL.snr)


def test_every_page_with_python_in_it_has_a_test():
    names = {
        f"test_{page.stem.lower().replace('-', '_')}" for page in PAGES if blocks(page, "python", "diff")
    }
    assert names - set(globals()) == set()


def test_readme():
    with mock.patch.object(bilby, "run_sampler") as run_sampler:  # test_sampler makes the same call
        names = run("README")
    assert run_sampler.call_args.kwargs["sampler"] == "bilby_sft"
    (likelihood, _) = run_sampler.call_args.args
    assert isinstance(likelihood, bilby_sft.SFTLikelihood)
    assert finds_the_injection(likelihood, names["parameters"])


@pytest.mark.optimised
def test_tutorial(monkeypatch, no_dynesty):
    """The page's own command makes the script. One detector's file is there, and the other is "fetched"."""
    hanford, livingston = open_data_file("H1"), open_data_file("L1")
    Path(hanford.name).symlink_to(hanford)

    def fetch(name, start, end):
        assert name == "L1"
        return TimeSeries.read(livingston, format="hdf5.gwosc", start=start, end=end)

    monkeypatch.setattr(TimeSeries, "fetch_open_data", fetch)
    matplotlib.use("Agg")
    Path("docs").symlink_to(ROOT / "docs")
    (command,) = re.findall(r"^sed .*", Path("docs/tutorial.md").read_text(), re.MULTILINE)
    subprocess.run(command, shell=True, check=True)
    with roughly(npool=1):
        names = runpy.run_path("gw151226.py", run_name="__main__")

    # Abbott et al., PRL 116, 241103: masses of 14.2 and 7.5, at 250 to 620 Mpc, with an SNR of 13.
    posterior = names["result"].posterior
    published = bilby.gw.conversion.component_masses_to_chirp_mass(14.2, 7.5)
    assert posterior.chirp_mass_source.median() == pytest.approx(published, abs=0.3)
    assert posterior.chirp_mass.std() < 0.15 and 250 < posterior.luminosity_distance.median() < 620
    assert np.sqrt(2 * posterior.log_likelihood.max()) == pytest.approx(13, abs=1.5)
    # Two detectors put the sky on a ring of one delay, where the prior allows ±10 ms.
    sky = posterior[["ra", "dec", "geocent_time"]].to_numpy()
    delays = [[ifo.time_delay_from_geocenter(*row) for row in sky] for ifo in names["interferometers"]]
    assert np.subtract(*delays).std() < 1e-3
    (points,) = names["sky"].lines
    np.testing.assert_array_equal(points.get_ydata(), posterior.dec)
    shell = "".join(blocks(ROOT / "docs" / "tutorial.md", "sh"))
    assert all(Path(path).exists() for path in re.findall(r"outdir/gw151226_\S+", shell))


def test_moving_from_bilby():
    names = run("moving-from-bilby")
    assert_measures_the_injection(names["result"])
    assert names["result"].posterior.H1_optimal_snr.median() == pytest.approx(SMALL.snr, rel=0.01)
    ours, lals = (
        names[key].frequency_domain_strain(names["parameters"])["plus"]
        for key in ("waveform_generator", "generator")
    )
    assert np.linalg.norm(ours) / np.linalg.norm(lals) == pytest.approx(1, abs=0.03)


@pytest.mark.optimised
def test_sampler():
    result = sampled()["result"]
    assert result.meta_data["bilby_sft_sampler"]["passed"]
    assert_measures_the_injection(result)


def test_checking(capsys):
    likelihood, result = sampled()["likelihood"], sampled()["result"]
    report = run("checking", likelihood=likelihood, result=result)["report"]
    assert report.passed and 0 < report.spread < 0.01 and report.log_likelihood.min() > SMALL.snr**2 / 4
    assert "'route': 'sft'" in capsys.readouterr().out


def test_api():
    injection = analysis()[2]
    masses = injection["chirp_mass"] + np.array([-1e-4, 0, 1e-4])
    batch = {**{key: np.full(3, value) for key, value in injection.items()}, "chirp_mass": masses}
    names = run("api", generator=SMALL.generator(newtonian_chirp), batch=batch)
    expected = [names["likelihood"].log_likelihood_ratio({**injection, "chirp_mass": one}) for one in masses]
    np.testing.assert_allclose(names["values"], expected, atol=1e-3)
    slope = (expected[2] - expected[0]) / 2e-4
    assert abs(slope) > 1 and names["gradient"]["chirp_mass"] == pytest.approx(slope, rel=0.01)


def test_clusters(monkeypatch):
    started = []
    monkeypatch.setattr(multiprocessing, "set_start_method", started.append)  # test_workers.py does spawn
    _, wide, injection = analysis()
    priors = PriorDict({**injection, "phase": wide["phase"], "chirp_mass": Uniform(7.99, 8.05)})
    assert_measures_the_injection(run("clusters", priors=priors)["result"])
    assert started == ["spawn"]


def test_examples(monkeypatch):
    figures = {}
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda one, path: figures.update({path: one}))
    run("examples", SMALL.but(snr=100.0))
    matched, optimal = (line.get_ydata()[-1] for line in figures["snr.png"].axes[0].lines)
    assert optimal == pytest.approx(100, rel=0.01) and matched == pytest.approx(100, abs=3)
    meshes = [one for one in figures["spectrogram.png"].axes[0].collections if isinstance(one, QuadMesh)]
    # Noise alone passes 15 times its mean power in one bin of 3 million.
    assert max(np.nanmax(mesh.get_array()) for mesh in meshes) > 15


def test_file_format():
    names = run("file-format", ifo=bilby_sft.SFTInterferometer(analysis()[0][0]))
    loaded = bilby_sft.SFTLikelihood([names["ifo"]], names["generator"], priors=names["priors"])
    assert finds_the_injection(loaded, names["parameters"])


def test_long_signals():
    (detector,) = analysis(LONG.duration, LONG.snr)[0]
    start, rate = detector.start_time, SMALL.sampling_frequency
    strain = TimeSeries(detector.time_domain_strain, t0=start, sample_rate=rate, name="H1:STRAIN")
    paths = ["first.hdf5", "second.hdf5"]
    for path, first in zip(paths, (0, 100), strict=True):
        strain[int(first * rate) : int((first + 100) * rate)].write(path)
    given = dict(strain=strain, paths=paths, next_block=strain[int(200 * rate) :], start_time=start)
    given.update(psd=detector.power_spectral_density, glitch=MERGER - 100, gates=[(MERGER - 99, MERGER - 98)])
    names = run("long-signals", LONG, **given)
    appended = bilby_sft.SFTLikelihood([names["ifo"]], names["generator"], priors=names["priors"])
    assert all(finds_the_injection(one, names["parameters"]) for one in (names["likelihood"], appended))


def test_models():
    """With the page's line, LAL's grid is the model itself, which it gives on a sequence."""
    workload, source = SMALL.but(approximant="IMRPhenomXHM"), {**analysis()[2], "mass_ratio": 0.3}
    sequence = workload.generator(bilby.gw.source.binary_black_hole_frequency_sequence)
    inside = (sequence.frequency_array > 21) & (sequence.frequency_array < 500)
    sequence.waveform_arguments["frequencies"] = sequence.frequency_array[inside]
    del sequence.waveform_arguments["minimum_frequency"]
    exact = sequence.frequency_domain_strain(source)["plus"]
    changed, default = (
        np.linalg.norm(one.frequency_domain_strain(source)["plus"][inside] - exact) / np.linalg.norm(exact)
        for one in (run("models", workload)["generator"], workload.generator())
    )
    assert changed < 1e-9 and default > 1e-7


def test_own_models():
    names, workload = run("own-models"), SMALL.but(band=(25.0, 400.0))
    detectors, _, injection = workload.make()
    priors = PriorDict({**injection, "chirp_mass": Uniform(7.9, 8.1)})
    for name in ("face_on_chirp", "fading_chirp", "sparse_chirp"):
        ours = bilby_sft.SFTLikelihood(detectors, workload.generator(names[name]), priors=priors)
        theirs = bilby.gw.GravitationalWaveTransient(detectors, workload.generator(names[name]))
        assert ours.meta_data["bilby_sft"]["route"] == "sft"
        expected = theirs.log_likelihood_ratio(injection)
        assert expected < -50 and ours.log_likelihood_ratio(injection) == pytest.approx(expected, abs=0.05)


def test_paper():
    names = run("paper")
    assert names["masses"][names["f"].argmax()] == pytest.approx(1.4, abs=2e-5)


def test_input_files():
    page, start = ROOT / "docs" / "input-files.md", 1187008840
    Path("GWTC1_GW170817_PSDs.dat").write_text(*blocks(page, "text"))
    Path("H1_DATA.json").write_text(f'{{"id": "H1_DATA", "segments": [[{start + 2}, {start + 14}]]}}')
    Path("data").mkdir()
    for first in start, start + 8:
        strain = TimeSeries(np.zeros(8 * 2048), t0=first, sample_rate=2048, name="H1:STRAIN")
        strain.write(f"data/H-H1_GWOSC_4KHZ_R1-{first}-8.hdf5")
    exec(*blocks(page, "python"), names := dict(bilby_sft=bilby_sft))
    ifo = names["ifo"]
    assert ifo.power_spectral_density.power_spectral_density_interpolated(60.0) == pytest.approx(
        9.8e-47, abs=0
    )
    assert [edge.time for edge in ifo.strain_data.data(ifo).edges] == pytest.approx([2.04, 13.96], abs=1e-3)


def test_bilby_pipe_reads_the_lines_and_commands():
    parser = pytest.importorskip("bilby_pipe.parser").create_parser(top_level=True)
    lines = [after_change(text) for page in PAGES for text in blocks(page, "diff") if not is_python(text)]
    Path("lines.ini").write_text("".join(lines + [text for page in PAGES for text in blocks(page, "ini")]))
    assert parser.parse_args(["lines.ini"]).likelihood_type == "bilby_sft.SFTLikelihood"
    shell = "".join(text for page in PAGES for text in blocks(page, "sh")).replace("\\\n", "")
    commands = [shlex.split(line)[1:] for line in shell.splitlines() if line.startswith("bilby_pipe ")]
    assert commands
    for ini, *options in commands:
        assert parser.parse_args([str(ROOT / "examples" / "pipe" / ini), *options]).outdir.startswith(
            "outdir_"
        )


def warnings_in_the_source():
    """Yield the text of each warning, with "…" for what is filled in."""
    for path in (ROOT / "bilby_sft").rglob("*.py"):
        for call in (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)):
            if re.search(r"(logger\.(warning|log)|warn_once|warnings\.warn)$", ast.unparse(call.func)):
                for text in call.args:
                    if isinstance(text, ast.JoinedStr):
                        yield "".join(
                            one.value if isinstance(one, ast.Constant) else "…" for one in text.values
                        )
                    elif isinstance(text, ast.Constant):
                        yield text.value


def test_the_page_of_warnings_lists_every_one_and_no_other():
    rows = re.findall(r"^\| (.+?) \|", (ROOT / "docs" / "warnings.md").read_text(), re.MULTILINE)
    failed = str(bilby_sft.AccuracyReport(np.zeros(2), np.arange(2.0), "the direct sum"))
    quoted, texts = set(rows) - {"It says"}, [*warnings_in_the_source(), failed, inspect.getsource(_caveat)]
    assert [text for text in texts if not any(words in text for words in quoted)] == []
    assert [words for words in quoted if not any(words in text for text in texts)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text()
    paths = re.findall(r"(?<![\w/.])((?:benchmarks|docs|examples|tests)/[\w/.-]*\w)", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", name.lower()).replace(" ", "-") for name in headings]
