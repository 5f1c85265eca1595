"""Saving and loading. Run this file as a script to remake the fixture, which only a new version should."""

import copy
import itertools
import os
import pickle
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from bilby.gw.detector import calibration
from recordings import Scene

from bilby_sft import SFTInterferometer
from bilby_sft._bilby.detectors import data_of
from bilby_sft._data import archive
from bilby_sft._sft.band import Band

FIXTURE = Path(__file__).parents[1] / "data" / "version_1.h5"
SMALL = Scene(20.0, 16.0, 256.0, 20.0, 100.0, distance=1000.0)
SMALL_GAPS = [(5.0, 5.5)]


def small_strain():
    """A signal and two lines, with no random numbers that a later NumPy could change."""
    times = np.arange(round(SMALL.duration * SMALL.rate)) / SMALL.rate
    return SMALL.signal() + 1e-22 * (np.sin(200 * times) + np.cos(431 * times))


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_loaded_interferometer_gives_the_same_likelihood(periodic, cut):
    scene = Scene(duration=256.0, distance=20.0, approximant="IMRPhenomXAS")
    ifo = scene.build(scene.signal() + scene.noise(0), periodic=periodic)
    if periodic:
        ifo.strain_data.notch_list = [(59.0, 61.0)]
    ifo.save("whole.h5")
    ifo.save("file.h5", scene.priors(0.1) if cut else None)
    loaded = SFTInterferometer.load("file.h5")
    expected = scene.likelihood(ifo).log_likelihood(scene.truth)
    assert scene.likelihood(loaded).log_likelihood(scene.truth) == pytest.approx(expected, abs=0.01)
    if cut:
        assert os.path.getsize("file.h5") < 0.7 * os.path.getsize("whole.h5")
        priors = scene.priors()
        priors["geocent_time"].minimum -= 100
        with pytest.raises(ValueError, match="stored coverage"):
            scene.likelihood(loaded, priors=priors)


def test_the_version_1_fixture_still_gives_the_direct_sum():
    strain, signal, product = small_strain(), SMALL.signal(), SMALL.direct(SMALL_GAPS, first_release=True)
    likelihood = SMALL.likelihood(SFTInterferometer.load(FIXTURE))
    expected = product(strain, signal) - product(signal, signal) / 2
    assert expected > 30
    assert likelihood.log_likelihood_ratio(SMALL.truth) == pytest.approx(expected, abs=0.02)
    assert likelihood.noise_log_likelihood() == pytest.approx(-product(strain, strain) / 2, rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        calibration.CubicSpline("recalib_H1_", 20, 100, 5),
        calibration.Precomputed("H1", np.full((2, 3), 1 + 0.1j), np.array([20.0, 50.0, 100.0])),
    ],
)
def test_geometry_switches_and_calibration_are_kept(model):
    ifo = SFTInterferometer(SFTInterferometer.load(FIXTURE), False, True, True)
    ifo.calibration_model, ifo.reference_time = model, 1e9
    ifo.save("file.h5")
    loaded = SFTInterferometer.load("file.h5")
    assert (loaded.earth_rotation, loaded.earth_orbit, loaded.finite_arm_length) == (False, True, True)
    assert loaded.reference_time == 1e9
    np.testing.assert_allclose(loaded.detector_tensor, SMALL.detector.detector_tensor, atol=1e-15)
    np.testing.assert_equal(vars(loaded.calibration_model), vars(model))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-1], "truncated"),
        (lambda data: data[:30], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: data + b"\0", "altered"),
        (lambda data: data.replace(b"version 1", b"version 5", 1), "Upgrade"),
        (lambda data: data[archive.HEADER_SIZE :], "not written by"),
    ],
)
def test_a_damaged_file_is_refused_by_its_cause(damage, message):
    Path("file.h5").write_bytes(damage(FIXTURE.read_bytes()))
    with pytest.raises(ValueError, match=message):
        SFTInterferometer.load("file.h5")


def test_any_flipped_bit_is_caught():
    data, rng = FIXTURE.read_bytes(), np.random.default_rng(0)
    for position in [*range(0, archive.HEADER_SIZE, 3), *rng.integers(len(data), size=100)]:
        damaged = bytearray(data)
        damaged[position] ^= 1 << rng.integers(8)
        Path("file.h5").write_bytes(damaged)
        with pytest.raises(ValueError, match=r"file\.h5"):
            SFTInterferometer.load("file.h5")


@pytest.mark.parametrize("shape", [(10**12,), None])
def test_a_good_checksum_does_not_excuse_bad_contents(shape):
    Path("file.h5").write_bytes(FIXTURE.read_bytes())
    with h5py.File("file.h5", "r+") as file:
        del file["filters"]
        if shape:
            file.create_dataset("filters", shape, "c8")
    body = Path("file.h5").read_bytes()[archive.HEADER_SIZE :]
    Path("file.h5").write_bytes(archive.header(body) + body)
    with pytest.raises(ValueError, match="damaged"):
        SFTInterferometer.load("file.h5")


def test_no_stored_number_can_cause_a_large_allocation():
    scene = Scene(20.0, 64.0, 256.0, 20.0, 100.0)
    scene.build(scene.noise(0), periodic=True).save("trimmed.h5", scene.priors())
    band, refused = Band(30.0, 50.0, 0.2, 0.2, 2.0, 0.1, 30, 56, 50), 0
    for path, end in (FIXTURE, 14), ("trimmed.h5", 62):
        description, arrays = archive.read(path)
        arrays["psd"] = np.array([[1, 200], [1e-46, 1e-46]])
        places = [(key, None) for key in ("duration", "sampling_frequency", "maximum_frequency")]
        tables = {"levels", "pieces", "used", "filter_sizes"} & arrays.keys()
        places += [(key, n) for key in sorted(tables) for n in range(arrays[key].shape[1])]
        for (key, index), value in itertools.product(places, [-1, 1e-9, 1e7, 1e15]):
            changed = copy.deepcopy((description, arrays))
            if index is None:
                changed[0][key] = value
            else:
                changed[1][key][0, index] = value
            archive.write("file.h5", *changed)
            tracemalloc.start()
            try:
                data = data_of(SFTInterferometer.load("file.h5"))
                data.weights(band), data.strain(band, end - 1, end)
            except ValueError:
                refused += 1
            finally:
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
            assert peak < 2e7, (key, index, value)
    assert refused > 30


@pytest.mark.parametrize("position", [0, 136, 680, 1000, 5272])
def test_a_broken_structure_behind_a_good_checksum_is_named(position):
    body = bytearray(FIXTURE.read_bytes()[archive.HEADER_SIZE :])
    body[position : position + 4] = b"\xff" * 4
    Path("file.h5").write_bytes(archive.header(body) + body)
    with pytest.raises(ValueError, match=r"file\.h5 is damaged"):
        SFTInterferometer.load("file.h5")


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize("kind", ["pickle", "link", "external", "compressed"])
def test_a_file_holds_plain_numbers_and_nothing_in_it_is_run(kind):
    Path("file.h5").write_bytes(FIXTURE.read_bytes())
    Path("other.bin").write_bytes(bytes(32))
    with h5py.File("file.h5", "r+") as file:
        psd = file.pop("psd")[()]
        if kind == "pickle":
            file["psd"] = np.void(pickle.dumps(MakesAFolder()))
        elif kind == "link":
            file["psd"] = h5py.ExternalLink(str(FIXTURE), "psd")
        elif kind == "external":
            file.create_dataset("psd", (2, 2), "f8", external=[("other.bin", 0, 32)])
        else:
            file.create_dataset("psd", data=psd, compression="gzip")
    body = Path("file.h5").read_bytes()[archive.HEADER_SIZE :]
    Path("file.h5").write_bytes(archive.header(body) + body)
    with pytest.raises(ValueError, match="not a plain array"):
        SFTInterferometer.load("file.h5")
    assert not Path("ran").exists()


if __name__ == "__main__":
    SMALL.build(small_strain(), gates=SMALL.gates(SMALL_GAPS)).save(FIXTURE, SMALL.priors())
