"""Analyses that do not fit in memory, and writes that do not finish."""

import errno
import multiprocessing
import os
import re
import resource
import signal
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw.detector import InterferometerList, calibration
from bilby.gw.prior import CalibrationPriorDict
from gwpy.timeseries import TimeSeries
from recordings import Scene
from workloads import MERGER, WORKLOADS

from bilby_sft import SFTInterferometer, SFTLikelihood, paper
from bilby_sft._bilby.detectors import data_of
from bilby_sft._planning import cost

SCENE = Scene(approximant="IMRPhenomXAS", rotation=True)
NOISE = SCENE.series(SCENE.noise(0))
DAY = 86400.0


@pytest.fixture
def peak():
    """Return the most bytes that Python and NumPy have held since the last call."""

    def read():
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.clear_traces()
        return most

    tracemalloc.start()
    yield read
    tracemalloc.stop()


def priors_with(lightest=3.9, earliest=0.1):
    priors = SCENE.priors()
    priors["chirp_mass"] = Uniform(lightest, 4.1)
    priors["geocent_time"] = Uniform(SCENE.merger - earliest, SCENE.merger + 0.1)
    return priors


def estimate(make):
    """Return the bytes that a refusal states."""
    with pytest.raises(MemoryError) as refusal:
        make(memory_limit=0)
    return 1e9 * float(re.search(r"about (\S+) GB", str(refusal.value))[1])


@pytest.mark.parametrize(
    ("data", "priors", "options", "advice"),
    [
        (dict(periodic=True), dict(lightest=1e-3), {}, "chirp_mass"),
        (dict(periodic=True), dict(earliest=1e6), {}, "geocent_time"),
        ({}, dict(lightest=1e-5), {}, "chirp_mass"),
        ({}, dict(earliest=1e9), {}, "geocent_time"),
        ({}, dict(earliest=300), dict(time_marginalization=True), "geocent_time"),
        ({}, dict(earliest=1e9), dict(time_marginalization=True), "geocent_time"),
        (dict(duration=30 * DAY), None, {}, "geocent_time"),
        (dict(strain=[TimeSeries(NOISE.value, t0=0, dt=NOISE.dt), NOISE]), None, {}, "geocent_time"),
    ],
)
def test_a_huge_analysis_is_refused_before_it_allocates(data, priors, options, advice, peak):
    ifo = SCENE.build(**{"strain": NOISE, "earth_rotation": not options, **data})
    peak()
    with pytest.raises(MemoryError, match=rf"needs about \S+ GB, above memory_limit = 8 GB.*{advice}"):
        SCENE.likelihood(ifo, priors=priors and priors_with(**priors), **options)
    assert peak() < 3e7


@pytest.mark.parametrize(
    ("periodic", "priors", "options"),
    [
        (True, dict(lightest=0.05), {}),
        (False, dict(lightest=0.1), {}),
        (False, dict(earliest=100), {}),
        (False, dict(earliest=5), dict(time_marginalization=True)),
    ],
)
def test_the_estimate_is_near_the_peak(periodic, priors, options, peak):
    ifo = SCENE.build(NOISE, periodic=periodic, gates=None if periodic else SCENE.gates([(30, 31)]))

    def make(**limit):
        return SCENE.likelihood(
            ifo, priors=priors_with(**priors), earth_rotation=periodic, **options, **limit
        )

    stated = estimate(make) - cost._COMPILER_BYTES  # which tracemalloc does not see
    peak()
    make()
    # The transforms work in batches, whose 60 MB the compiler's share covers.
    assert 0.3 * stated < peak() < stated + 6e7


def test_too_many_calibration_curves_are_refused_before_they_are_drawn(peak):
    ifo, priors = SCENE.build(NOISE, periodic=True), priors_with()
    ifo.calibration_model = calibration.CubicSpline("recalib_H1_", SCENE.low, SCENE.high, 5)
    priors.update(CalibrationPriorDict.constant_uncertainty_spline(0.1, 0.1, SCENE.low, SCENE.high, 5, "H1"))
    peak()
    with pytest.raises(MemoryError, match="number_of_response_curves"):
        SCENE.likelihood(
            ifo, priors=priors, calibration_marginalization=True, number_of_response_curves=10**6
        )
    assert peak() < 3e7


def test_the_default_limit_is_well_above_a_day_of_the_einstein_telescope():
    workload = WORKLOADS["et"].but(band=(2.0, 1000.0), duration=DAY)
    priors = workload.make_priors(dict(luminosity_distance=100.0, geocent_time=MERGER))
    # The estimates depend on the span and the priors, not on how much of the span has strain.
    last = TimeSeries(np.zeros(32 * 2048), t0=MERGER - 30, sample_rate=2048)
    span = dict(start_time=MERGER + 2 - DAY, duration=DAY, priors=priors, memory_limit=0.2)
    ifos = [
        SFTInterferometer.from_timeseries(
            ifo, iter([last]), ifo.power_spectral_density, None, 2, 1000, **span
        )
        for ifo in InterferometerList(["ET"])
    ]
    assert estimate(lambda **limit: SFTLikelihood(ifos, workload.generator(), priors=priors, **limit)) < 1e9


def test_strain_that_would_not_fit_is_refused_before_it_is_read():
    def blocks(read):
        while True:
            read.append(TimeSeries(NOISE.value, t0=SCENE.start + len(read) * SCENE.duration, dt=NOISE.dt))
            yield read[-1]

    message = r"H1's strain needs about \S+ GB, above memory_limit.*Pass priors"
    for options, most in (dict(duration=365 * DAY), 1), (dict(memory_limit=2e-3), 4):
        read = []
        with pytest.raises(MemoryError, match=message):
            SCENE.build(blocks(read), **options)
        assert len(read) == most
    stated = estimate(lambda **limit: SCENE.build(read, **limit))
    SCENE.build(read).save("kept.h5")
    assert os.path.getsize("kept.h5") == pytest.approx(stated, rel=0.15)


def test_a_long_span_with_little_strain_takes_little_memory(peak):
    data_of(SCENE.build([TimeSeries(NOISE.value, t0=0, dt=NOISE.dt), NOISE], duration=1e12))
    assert peak() < 3e7


def save(path, seed):
    SCENE.build(SCENE.noise(seed)).save(path)


def write_sfts(path, seed):
    values = np.random.default_rng(seed).normal(size=(40, 250)) * (1e-22 + 0j)
    paper.write_sfts(path, paper.SFTs(values, 1e9 + 8.0 * np.arange(40), 8.0), "H1")


def write_on_a_small_disk(write, room, killed):
    """Run in a child, whose writes fail past ``room`` bytes. If ``killed``, it dies at that write."""
    signal.signal(
        signal.SIGXFSZ, (lambda *_: signal.raise_signal(signal.SIGKILL)) if killed else signal.SIG_IGN
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    try:
        write("file", 1)
    except OSError as error:
        sys.exit(7 if "nothing was saved to: 'file'" in str(error) else 1)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("write", [save, write_sfts])
def test_a_full_disk_or_a_kill_leaves_the_earlier_file_whole(write, killed):
    write("file", 0)
    earlier = Path("file").read_bytes()
    for room in len(earlier) // 2, len(earlier) - 1:
        child = multiprocessing.get_context("fork").Process(
            target=write_on_a_small_disk, args=(write, room, killed)
        )
        child.start()
        child.join()
        assert child.exitcode == (-signal.SIGKILL if killed else 7)
        assert Path("file").read_bytes() == earlier
    assert killed or os.listdir() == ["file"]
    write("file", 1)
    assert Path("file").read_bytes() != earlier


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("write", [save, write_sfts])
def test_a_write_that_fails_at_the_sync_leaves_the_earlier_file_whole(write, failure, monkeypatch):
    def fail(descriptor):
        raise failure

    Path("file").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        write("file", 0)
    assert os.listdir() == ["file"]
    assert Path("file").read_bytes() == b"earlier"
