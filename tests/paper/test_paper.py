"""The tracks and patterns that `bilby_sft.paper` hands out, and the example that reproduces the paper."""

import runpy
import sys
from pathlib import Path

import bilby
import jax
import lal
import lalsimulation
import numpy as np
import pytest

from bilby_sft import paper

SOURCE = 12.0, 7.0, 0.3, -0.2


def test_track_is_lals_inspiral_up_to_a_constant_phase():
    mass_1, mass_2, chi_1, chi_2 = SOURCE
    plus, cross = lalsimulation.SimInspiralChooseTDWaveform(
        *(mass_1 * lal.MSUN_SI, mass_2 * lal.MSUN_SI, 0, 0, chi_1, 0, 0, chi_2, 1e8 * lal.PC_SI),
        *(0, 0, 0, 0, 0, 1 / 4096, 30, 30, None, lalsimulation.IMRPhenomT),
    )
    times = float(plus.epoch) + np.arange(plus.data.length) / 4096
    early = times < -0.02
    track = paper.phenomt_track(times, *SOURCE, luminosity_distance=100)
    ratio = (track.amplitude * np.exp(1j * track.phase))[early] / (plus.data.data + 1j * cross.data.data)[
        early
    ]
    np.testing.assert_allclose(ratio, ratio[0] / abs(ratio[0]), atol=1e-3)
    assert not track.amplitude[times > -0.009].any()

    inner = np.flatnonzero(times < -0.1)[1:]
    for lower, higher in zip((track.phase / (2 * np.pi), *track[2:4]), track[2:], strict=True):
        np.testing.assert_allclose(np.gradient(lower, times)[inner], higher[inner], rtol=1e-4)


def test_batch_of_tracks_meets_each_frequency_at_its_time_and_stops_at_the_highest():
    masses, frequencies = np.array([12.0, 20.0]), np.array([5.0, 40.0, 120.0])
    times = paper.phenomt_time(frequencies, masses[:, None], *SOURCE[1:])
    track = paper.phenomt_track(times, masses, *SOURCE[1:], maximum_frequency=100)
    np.testing.assert_allclose(track.frequency, [frequencies] * 2, rtol=1e-10)
    np.testing.assert_array_equal(track.amplitude > 0, [[True, True, False]] * 2)


def test_product_has_the_gradient_in_mass_that_differences_give():
    times = np.arange(-64, -4, 1 / 128)
    track = paper.phenomt_track(times, *SOURCE)
    sfts = paper.make_sfts(np.cos(track.phase), 128, 0.5, times[0])

    def product(mass):
        return 1e20 * paper.inner_product(sfts, paper.phenomt_track(sfts.times, mass, *SOURCE[1:]), 10)

    value = jax.jit(lambda mass: jax.jvp(product, (mass,), (1.0,)))
    difference = (value(12.001 + 1e-5)[0] - value(12.001 - 1e-5)[0]) / 2e-5
    assert value(12.001)[1] == pytest.approx(float(difference), rel=1e-4)


def test_sources_outside_the_model_are_refused():
    for source in (-1.0, 1.0), (100.0, 1.0), (1.0, 1.0, 1.2):
        with pytest.raises(ValueError, match="IMRPhenomT needs"):
            paper.phenomt_track(-10.0, *source)
    with pytest.raises(ValueError, match="does not pass through"):
        paper.phenomt_time([10.0, 400.0], *SOURCE)
    with pytest.raises(ValueError, match="delta is -1"):
        paper.sft_duration(1e-6, -1)


def test_patterns_and_delay_are_bilbys_at_each_time():
    detector, gps = bilby.gw.detector.get_empty_interferometer("V1"), 1.3e9
    times, ras = np.linspace(-4e5, 0, 7), np.array([0.4, 5.0])
    results = np.stack(paper.antenna_patterns("V1", times, ras, -0.6, 1.1, gps), axis=-1)
    for ra, rows in zip(ras, results, strict=True):
        for time, (*patterns, delay) in zip(gps + times, rows, strict=True):
            expected = [detector.antenna_response(ra, -0.6, time, 1.1, mode) for mode in ("plus", "cross")]
            np.testing.assert_allclose(patterns, expected, atol=1e-6)
            assert delay == pytest.approx(detector.time_delay_from_geocenter(ra, -0.6, time), abs=1e-8)


def test_lisas_patterns_change_and_repeat_in_a_year():
    times = np.array([0, -0.3, -1]) * lal.YRSID_SI
    plus, _, delay = paper.antenna_patterns("LISA_A", times, 1.0, 0.2, 0.5, 1.8e9)
    assert plus[2] == pytest.approx(float(plus[0]), abs=1e-6)
    assert abs(plus[1] - plus[0]) > 0.01
    assert 10 < abs(delay[1]) < 1000
    channel = bilby.gw.detector.get_empty_interferometer("H1")
    channel.name = "LISA_A"
    np.testing.assert_array_equal(paper.antenna_patterns(channel, times, 1.0, 0.2, 0.5, 1.8e9)[0], plus)


def test_example_reproduces_the_papers_tables_and_errors(tmp_path, monkeypatch, capsys):
    script = str(Path(__file__).parents[2] / "examples" / "paper_results.py")
    monkeypatch.setattr(sys, "argv", [script, "--quick", "--outdir", str(tmp_path)])
    runpy.run_path(script, run_name="__main__")
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    table = [(int(row[1]), int(row[2])) for row in rows if row[0].isdigit()]
    published = [(106, 4396), (92, 5066), (73, 6384), (2502, 1540), (2185, 1764), (1735, 2222)]
    assert table[:5] == published[:5]
    # The last duration lies within 0.1 s of a whole second, so it can round either way.
    np.testing.assert_allclose(table[5], published[5], rtol=0, atol=1)
    errors = np.array([row[1:] for row in rows if row[0].endswith("covered samples")], dtype=float)
    assert errors.shape == (2, 2)
    assert (errors[:, 0] > 2).all() and (abs(errors[:, -1]) < 1).all()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["paper_bns.png", "paper_mbhb.png"]
