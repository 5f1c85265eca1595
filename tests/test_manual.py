"""The manual's snippets run, on a small analysis that supplies the names they take for granted."""

import functools
import multiprocessing
import re
import shlex
from pathlib import Path

import bilby
import jax
import lal
import matplotlib
import numpy as np
import own_time_domain_model
import pandas as pd
import pytest
from bilby.core.prior import PriorDict, Uniform
from gwpy.timeseries import TimeSeries
from workloads import MERGER, Workload

import bilby_sft

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The band and the rate are those that the snippets name.
SMALL = Workload(("H1",), (20.0, 1000.0), 256.0, 2048.0, snr=20.0, chirp_mass=8.0, approximant="IMRPhenomXAS")
ROUGH = dict(nlive=25, sample="acceptance-walk", naccept=2, maxmcmc=10, check_point=False, dlogz=1.0)


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if not languages or language in languages]


def after_change(diff):
    return "".join(line[1:] or "\n" for line in diff.splitlines(keepends=True) if not line.startswith("-"))


def is_python(diff):
    return "likelihood-type" not in diff


@functools.cache
def analysis():
    return SMALL.make()


@pytest.fixture
def run(monkeypatch):
    """Return a function that runs one page's snippets in order, and returns their names."""
    matplotlib.use("Agg")
    monkeypatch.setattr(bilby, "run_sampler", functools.partial(bilby.run_sampler, **ROUGH))

    def run_page(name, **more):
        detectors, priors, injection = analysis()
        priors = PriorDict({**injection, "phase": priors["phase"], "chirp_mass": Uniform(7.98, 8.02)})
        generator = SMALL.generator()
        names = dict(
            bilby=bilby, bilby_sft=bilby_sft, np=np, jax=jax, lal=lal, multiprocessing=multiprocessing
        )
        names.update(
            interferometers=detectors, generator=generator, waveform_generator=generator, priors=priors
        )
        names.update(
            parameters=injection, waveform_arguments=generator.waveform_arguments, __name__="__main__"
        )
        names.update(duration=SMALL.duration, sampling_frequency=SMALL.sampling_frequency)
        names["likelihood"] = bilby_sft.SFTLikelihood(
            detectors, generator, priors=priors, earth_rotation=False
        )
        names.update(more)
        page = next(page for page in PAGES if page.stem == name)
        diffs = blocks(page, "diff")
        for text in blocks(page, "python", "diff"):
            if text not in diffs or is_python(text):
                exec(compile(after_change(text) if text in diffs else text, page.name, "exec"), names)
        return names

    return run_page


def finds_the_injection(likelihood, parameters):
    return likelihood.log_likelihood_ratio(parameters) == pytest.approx(SMALL.snr**2 / 2, abs=4 * SMALL.snr)


def test_every_page_with_python_in_it_has_a_test():
    names = {
        f"test_{page.stem.lower().replace('-', '_')}" for page in PAGES if blocks(page, "python", "diff")
    }
    assert names - set(globals()) == set()


def test_readme(run):
    names = run("README", likelihood=None)
    assert finds_the_injection(names["likelihood"], names["parameters"])


def test_moving_from_bilby(run):
    names = run("moving-from-bilby")
    assert names["result"].posterior["chirp_mass"].median() == pytest.approx(8, abs=0.01)
    assert names["waveform_generator"].frequency_domain_strain(names["parameters"])["plus"].any()


def test_sampler(run):
    _, wide, injection = analysis()
    free = dict(phase=wide["phase"], geocent_time=wide["geocent_time"], chirp_mass=Uniform(7.98, 8.02))
    result = run("sampler", priors=PriorDict({**injection, **free}))["result"]
    assert result.meta_data["bilby_sft_sampler"]["passed"]
    assert result.posterior.chirp_mass.min() < 8 < result.posterior.chirp_mass.max()


def test_accuracy(run):
    injection = analysis()[2]
    samples = pd.DataFrame([{**injection, "chirp_mass": mass} for mass in (7.999, 8.0, 8.001)])
    assert run("accuracy", result=samples)["report"].passed


def test_api(run):
    detectors, generator, priors, injection = own_time_domain_model.set_up()  # it compiles sooner
    likelihood = bilby_sft.SFTLikelihood(detectors, generator, priors=priors)
    batch = {key: np.full(3, value) for key, value in injection.items()}
    names = run("api", likelihood=likelihood, parameters=injection, batch=batch)
    np.testing.assert_allclose(names["values"], likelihood.log_likelihood_ratio(injection), atol=1e-3)
    assert np.isfinite(names["gradient"]["mass_1"]) and names["gradient"]["mass_1"] != 0


def test_clusters(run, monkeypatch):
    started = []
    monkeypatch.setattr(multiprocessing, "set_start_method", started.append)  # test_workers.py does spawn
    assert run("clusters")["result"].log_bayes_factor > 100 and started == ["spawn"]


def test_examples(run):
    run("examples")
    assert Path("spectrogram.png").exists() and Path("snr.png").exists()


def test_file_format(run):
    names = run("file-format", ifo=bilby_sft.SFTInterferometer(analysis()[0][0]))
    loaded = bilby_sft.SFTLikelihood([names["ifo"]], names["generator"], priors=names["priors"])
    assert finds_the_injection(loaded, names["parameters"])


def test_long_signals(run):
    (detector,) = analysis()[0]
    start, rate = detector.start_time, SMALL.sampling_frequency
    strain = TimeSeries(detector.time_domain_strain, t0=start, sample_rate=rate, name="H1:STRAIN")
    paths = ["first.hdf5", "second.hdf5"]
    for path, first in zip(paths, (0, 100), strict=True):
        strain[int(first * rate) : int((first + 100) * rate)].write(path)
    given = dict(strain=strain, paths=paths, next_block=strain[int(200 * rate) :], start_time=start)
    given.update(psd=detector.power_spectral_density, glitch=MERGER - 100, gates=[(MERGER - 99, MERGER - 98)])
    names = run("long-signals", **given)
    appended = bilby_sft.SFTLikelihood([names["ifo"]], names["generator"], priors=names["priors"])
    assert all(finds_the_injection(one, names["parameters"]) for one in (names["likelihood"], appended))


def test_models(run):
    assert run("models")["generator"].waveform_arguments["PhenomXHMThresholdMband"] == 0


def test_own_models(run):
    names, workload = run("own-models"), SMALL.but(duration=16.0, band=(25.0, 400.0))
    detectors, _, injection = workload.make()
    priors = PriorDict({**injection, "chirp_mass": Uniform(7.9, 8.1)})
    for name in ("face_on_chirp", "fading_chirp", "sparse_chirp"):
        ours = bilby_sft.SFTLikelihood(detectors, workload.generator(names[name]), priors=priors)
        theirs = bilby.gw.GravitationalWaveTransient(detectors, workload.generator(names[name]))
        assert ours.meta_data["bilby_sft"]["route"] == "sft"
        expected = theirs.log_likelihood_ratio(injection)
        assert expected < -50 and ours.log_likelihood_ratio(injection) == pytest.approx(expected, abs=0.05)


def test_paper(run):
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
    assert [edge.time for edge in ifo.strain_data.data(ifo).edges] == pytest.approx([2.2, 13.8], abs=1e-3)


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
