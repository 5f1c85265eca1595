import itertools
import subprocess
import sys
from pathlib import Path

import lalframe
import numpy as np
import pytest

from bilby_sft import paper

START, SPAN, DURATION, RATE, NOISE = 1_000_000_000, 512, 8, 128, 1e-23


def run(program, directory, **options):
    command = [Path(sys.executable).with_name(f"lalpulsar_{program}")]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    subprocess.run(command, cwd=directory, check=True, capture_output=True)


def fake_data(directory, **options):
    """Run Makefakedata_v5. It wants ephemerides, which pip's lalsuite lacks and noise does not use."""
    directory.mkdir(exist_ok=True)
    for body, radius, rate in ("earth", 499, 2e-7), ("sun", 2.7, 1.7e-8):  # circular orbits, in light seconds
        rows = []
        for time in range(-14400, 14401, 7200):
            state = radius * np.exp(1j * rate * time) * (1j * rate) ** np.arange(3)
            rows.append(f"{START + time} " + " ".join(f"{z.real} {z.imag} 0" for z in state))
        (directory / f"{body}-DE405.dat").write_text("\n".join([f"{START} 7200 {len(rows)}", *rows, ""]))
    defaults = dict(
        IFOs="H1", sqrtSX=NOISE, startTime=START, duration=SPAN, Tsft=DURATION, fmin=0, Band=RATE / 2
    )
    files = dict(ephemEarth="./earth-DE405.dat", ephemSun="./sun-DE405.dat", outSFTdir=".", randSeed=1)
    run("Makefakedata_v5", directory, **defaults | files | options)
    return directory / "*.sft"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A directory with SFTs and a frame file of the same noise, and that noise."""
    directory = tmp_path_factory.mktemp("made")
    fake_data(directory, outFrameDir=".", outFrChannels="H1:NOISE", SFTWindowType="rectangular")
    (frame,) = directory.glob("*.gwf")
    (directory / "cache").write_text(f"H H1_mfdv5 {START} {SPAN} file://localhost{frame}\n")
    series = lalframe.FrFileReadREAL8TimeSeries(lalframe.FrFileOpenURL(str(frame)), "H1:NOISE", 0)
    return directory, series.data.data.copy()


def from_frames(made, directory, window, parameter=0):
    options = dict(frame_cache=made[0] / "cache", channel_name="H1:NOISE", gps_start_time=START)
    options |= dict(
        gps_end_time=START + 4 * DURATION, sft_duration=DURATION, high_pass_freq=0, observing_run=0
    )
    options |= dict(window_param=parameter) if parameter else {}
    run("MakeSFTs", directory, **options, start_freq=10, band=20, window_type=window)
    return list(directory.rglob("*.sft"))


@pytest.fixture
def ours():
    values = np.random.default_rng(0).normal(size=(3, 50, 2)) @ [1e-22, 1e-22j]
    return paper.SFTs(values, START + np.array([0.25, 49.25, 500.5]), 49.0, 490)


def test_makefakedata_files_hold_the_papers_transform(made):
    sfts = paper.read_sfts(made[0] / "*.sft", 5, 60)
    expected = paper.make_sfts(made[1], RATE, DURATION, START)
    assert (sfts.duration, sfts.frequencies[0], sfts.frequencies[-1]) == (DURATION, 5, 60)
    np.testing.assert_array_equal(sfts.times, expected.times)
    np.testing.assert_allclose(sfts.values, expected.values[:, 40:481], rtol=0, atol=1e-5 * NOISE)


def test_statistic_on_makefakedata_noise_has_two_degrees_of_freedom(made):
    sfts = paper.read_sfts(made[0] / "*.sft")
    frequencies = np.linspace(5, 55, 4000)[:, None]
    track = paper.Track(
        1.0, 2 * np.pi * frequencies * (sfts.times - START), frequencies + 0 * sfts.times, 0.0
    )
    assert 2 * paper.maximised_log_likelihood(sfts, track, 8, NOISE**2).mean() == pytest.approx(2, abs=0.1)


def test_makesfts_files_hold_the_papers_transform(made, tmp_path):
    sfts = paper.read_sfts(from_frames(made, tmp_path, "rectangular"))
    expected = paper.make_sfts(made[1], RATE, DURATION, START).values[:4, 80:240]
    assert sfts.frequencies[0] == 10
    np.testing.assert_allclose(sfts.values, expected, rtol=0, atol=1e-5 * NOISE)


def test_narrowest_tukey_window_is_read_as_rectangular(made, tmp_path):
    values = paper.read_sfts(from_frames(made, tmp_path, "tukey", 0.001)).values
    expected = paper.make_sfts(made[1], RATE, DURATION, START).values[:4, 80:240]
    assert np.vdot(expected, values) / np.vdot(expected, expected) == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(("window", "parameter", "name"), [("hann", 0, "hann"), ("tukey", 0.5, "tukey.*0.5")])
def test_other_windows_are_refused_by_name(made, tmp_path, window, parameter, name):
    with pytest.raises(ValueError, match=name):
        paper.read_sfts(from_frames(made, tmp_path, window, parameter), assume_rectangular=True)


def test_written_file_is_valid_and_reads_back(ours, tmp_path):
    path = tmp_path / "ours.sft"
    paper.write_sfts(path, ours, "L1", "a comment")
    subprocess.run([Path(sys.executable).with_name("lalpulsar_SFTvalidate"), path], check=True)
    read = paper.read_sfts(path)
    assert (read.duration, read.first_bin) == (49.0, 490)
    np.testing.assert_array_equal(read.times, ours.times)
    np.testing.assert_allclose(read.values, ours.values, rtol=1e-7)


def test_undeclared_window_needs_the_users_word(ours, tmp_path):
    import lalpulsar

    path = str(tmp_path / "old.sft")
    paper.write_sfts(path, ours, "H1")
    vector = lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(path, None), -1, -1)
    lalpulsar.WriteSFTVector2NamedFile(vector, path, "unknown", 0, None)
    with pytest.raises(ValueError, match="declare no window"):
        paper.read_sfts(path)
    np.testing.assert_allclose(paper.read_sfts(path, assume_rectangular=True).values, ours.values, rtol=1e-7)


def test_damaged_files_are_named(ours, tmp_path):
    path = tmp_path / "ours.sft"
    paper.write_sfts(path, ours, "H1")
    content = bytearray(path.read_bytes())
    content[-20] ^= 1
    for damaged, message in (content, "checksum"), (content[:-100], "damaged"), (b"", "damaged"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=rf"ours\.sft.*{message}"):
            paper.read_sfts(path)


def test_damage_to_any_byte_of_a_header_is_named(ours, tmp_path):
    path = tmp_path / "ours.sft"
    paper.write_sfts(path, ours, "H1", "a comment")
    content = path.read_bytes()
    for start, place, flip in itertools.product([0, len(content) // 3], range(56), [0x01, 0x7F, 0x80]):
        damaged = bytearray(content)
        damaged[start + place] ^= flip
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"ours\.sft is damaged"):
            paper.read_sfts(path)


def test_files_whose_bands_lie_far_apart_are_refused_before_lal_allocates(ours, tmp_path, monkeypatch):
    paper.write_sfts(tmp_path / "a.sft", ours, "H1")
    paper.write_sfts(tmp_path / "b.sft", paper.SFTs(ours.values, ours.times, 49.0, 2 * 10**9), "H1")
    monkeypatch.delattr("lalpulsar.LoadSFTs")
    with pytest.raises(ValueError, match="exactly once"):
        paper.read_sfts(tmp_path / "*.sft")


def test_files_that_do_not_form_one_disjoint_set_are_refused(ours, tmp_path):
    with pytest.raises(ValueError, match="must not overlap"):
        paper.read_sfts(fake_data(tmp_path / "overlap", SFToverlap=4, SFTWindowType="rectangular"))
    for name, detector in ("a", "H1"), ("b", "L1"), ("c", "H1"):
        paper.write_sfts(tmp_path / f"{name}.sft", ours, detector)
    with pytest.raises(ValueError, match="H1, L1"):
        paper.read_sfts(tmp_path / "[ab].sft")
    with pytest.raises(ValueError, match="duplicates"):
        paper.read_sfts(tmp_path / "[ac].sft")
    with pytest.raises(ValueError, match="stored 10 to 11 Hz"):
        paper.read_sfts(tmp_path / "a.sft", 9, 11)
    with pytest.raises(FileNotFoundError):
        paper.read_sfts(tmp_path / "d.sft")


def test_what_the_format_cannot_hold_is_not_written(ours, tmp_path):
    for sfts, detector, message in [
        (ours, "Hanford", "prefix"),
        (paper.SFTs(ours.values * 1e-30, ours.times, 49.0), "H1", "single precision"),
        (paper.SFTs(ours.values, ours.times - 2 * START, 49.0), "H1", "GPS times"),
    ]:
        with pytest.raises(ValueError, match=message):
            paper.write_sfts(tmp_path / "bad.sft", sfts, detector)
    assert not (tmp_path / "bad.sft").exists()
