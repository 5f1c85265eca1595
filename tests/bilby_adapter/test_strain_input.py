"""The arguments of the constructors, and the settings that they take from a user's interferometer."""

import copy
import datetime
from pathlib import Path

import bilby
import numpy as np
import pytest
from astropy import units
from astropy.time import Time
from bilby.gw.detector import PowerSpectralDensity, calibration
from recordings import Scene

from bilby_sft import SFTInterferometer
from bilby_sft._bilby.detectors import noise_log_likelihood
from bilby_sft._bilby.watch import data_state

SCENE = Scene(12.0, 32.0, 512.0, 20.0, 200.0, distance=500.0, bridging=True)
NOISE = SCENE.series(SCENE.noise(0))
TIMES = np.arange(len(NOISE)) / SCENE.rate
# A line at 60 Hz. It is tapered, so that it does not leak out of the notch.
LINE = 2e-22 * np.hanning(len(TIMES)) * np.sin(2 * np.pi * 60 * TIMES)


def power(strain=NOISE, **keywords):
    return noise_log_likelihood(SCENE.build(strain, **keywords))


def customised():
    ifo = copy.deepcopy(SCENE.detector)
    ifo.strain_data.notch_list, ifo.strain_data.roll_off = [(55, 65), (119.5, 120.5)], 1.0
    ifo.reference_time, ifo.latitude, ifo.xarm_tilt, ifo.minimum_frequency = SCENE.merger, 10.0, 0.01, 24.0
    ifo.calibration_model = calibration.CubicSpline("recalib_H1_", 20.0, 200.0, 5)
    return ifo


def settings(ifo):
    strain = ifo.strain_data
    band = ifo.minimum_frequency, ifo.maximum_frequency, [vars(notch) for notch in strain.notch_list]
    return band, strain.roll_off, ifo.reference_time, repr(ifo.geometry), repr(ifo.calibration_model)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("way", ["wrapped", "periodic", "gaps", "files"])
def test_an_interferometers_settings_survive_building_and_saving(way, cut):
    given = customised()
    given.meta_data.update(run="O1")

    def build(strain):
        if way == "wrapped":
            ifo = SFTInterferometer(copy.deepcopy(given))
            ifo.strain_data.set_from_gwpy_timeseries(strain)
            return ifo
        if way == "files":
            strain.write("strain.hdf5", path="strain", overwrite=True)
            return SFTInterferometer.from_files(given, "strain.hdf5", psd=SCENE.psd)
        return SFTInterferometer.from_timeseries(given, strain, SCENE.psd, periodic=way == "periodic")

    ifo = build(NOISE + LINE)
    ifo.save("file.h5", SCENE.priors() if cut else None)
    loaded = SFTInterferometer.load("file.h5")
    assert settings(loaded) == settings(ifo) == settings(given) == settings(customised())
    assert ifo.meta_data["run"] == "O1"
    assert power(NOISE + LINE) < power() - 1000
    for one in ifo, loaded:
        assert noise_log_likelihood(one) == pytest.approx(noise_log_likelihood(build(NOISE)), abs=0.01)
    if way in ("periodic", "wrapped"):
        given.strain_data.set_from_gwpy_timeseries(NOISE + LINE)
        expected = -given.inner_product(given.frequency_domain_strain).real / 2
        assert noise_log_likelihood(loaded) == pytest.approx(expected, rel=1e-12)


def test_notches_hold_for_estimated_noise_and_for_appended_strain():
    def grown(strain):
        ifo = SFTInterferometer.from_timeseries(customised(), strain[:9000], periodic=False)
        ifo.append(strain[9000:], psd=SCENE.psd)
        return noise_log_likelihood(ifo)

    assert grown(NOISE + LINE) == pytest.approx(grown(NOISE), abs=0.05)


def test_a_notch_that_is_moved_after_whitening_is_noticed():
    ifo = SFTInterferometer.from_timeseries(customised(), NOISE, SCENE.psd, periodic=False)
    before = data_state(ifo)
    ifo.strain_data.notch_list = [(45, 55), (119.5, 120.5)]
    assert data_state(ifo) != before
    with pytest.raises(ValueError, match="changed after"):
        noise_log_likelihood(ifo)


def test_a_notch_may_reach_beyond_the_band():
    def notched(notches):
        ifo = copy.deepcopy(SCENE.detector)
        ifo.strain_data.notch_list = notches
        return noise_log_likelihood(SFTInterferometer.from_timeseries(ifo, NOISE, SCENE.psd, periodic=False))

    assert notched([(0.1, 30), (150, 1e4)]) == notched([(10, 30), (150, 250)]) > 0.8 * power(periodic=False)
    with pytest.raises(ValueError, match="leave nothing of the band"):
        notched([(1, 300)])


def test_an_iterator_out_of_order_gives_the_same_data_as_a_list():
    paths = [f"{n}.hdf5" for n in range(4)]
    for n, path in enumerate(paths):
        NOISE[4096 * n : 4096 * (n + 1)].write(path, path="strain")
    for files in iter(paths), (paths[n] for n in (2, 3, 0, 1)), Path().glob("*.hdf5"):
        ifo = SFTInterferometer.from_files("H1", files, psd=SCENE.psd, maximum_frequency=200)
        assert (ifo.start_time, ifo.duration) == (SCENE.start, SCENE.duration)
        assert noise_log_likelihood(ifo) == pytest.approx(power(periodic=False), rel=1e-6)


def test_a_mask_set_by_hand_is_kept_and_the_old_injection_is_not():
    given = copy.deepcopy(SCENE.detector)
    given.set_strain_data_from_zero_noise(SCENE.rate, SCENE.duration, SCENE.start)
    given.inject_signal(SCENE.truth, injection_polarizations=dict(plus=np.full(8193, 1e-24 + 0j)))
    given.frequency_mask = given.frequency_mask & (np.random.default_rng(0).random(8193) > 0.01)
    ifo = SFTInterferometer.from_timeseries(given, NOISE, SCENE.psd)
    np.testing.assert_array_equal(ifo.frequency_mask, given.frequency_mask)
    assert "optimal_SNR" in given.meta_data and "optimal_SNR" not in ifo.meta_data
    ifo.latitude = 0.0
    assert given.latitude == SCENE.detector.latitude


def test_a_users_own_psd_is_not_replaced_in_silence(bilby_log):
    given = copy.deepcopy(SCENE.detector)
    SFTInterferometer.from_timeseries(given, NOISE)
    given.power_spectral_density = PowerSpectralDensity(SCENE.psd.frequency_array, SCENE.psd.psd_array)
    SFTInterferometer.from_timeseries(given, NOISE, given.power_spectral_density)
    assert "has a PSD of its own" not in bilby_log.text
    SFTInterferometer.from_timeseries(given, NOISE)
    assert "has a PSD of its own" in bilby_log.text


def test_a_file_holds_the_psd_that_the_likelihood_used():
    ifo = SCENE.build(NOISE, psd=copy.deepcopy(SCENE.psd), periodic=True)
    ifo.power_spectral_density.psd_array[:] *= 2  # bilby goes on with its interpolant of the old values
    ifo.save("file.h5")
    expected = noise_log_likelihood(ifo)
    assert noise_log_likelihood(SFTInterferometer.load("file.h5")) == pytest.approx(expected, rel=1e-12)


def test_times_and_frequencies_may_be_quantities():
    plain = dict(start_time=SCENE.start + 1, duration=30, filter_duration=2, psd_duration=18)
    plain.update(minimum_frequency=25, maximum_frequency=125, gates=SCENE.gates([(9, 10)]))
    typed = dict(start_time=Time(SCENE.start + 1, format="gps"), duration=0.5 * units.min)
    typed.update(filter_duration=2000 * units.ms, psd_duration=datetime.timedelta(seconds=18))
    typed.update(minimum_frequency=25 * units.Hz, maximum_frequency=0.125 * units.kHz)
    typed.update(gates=np.array(plain["gates"]) * units.s)
    assert power(psd=None, **typed) == power(psd=None, **plain)
    NOISE.write("strain.hdf5", path="strain")
    assert noise_log_likelihood(SFTInterferometer.from_files("H1", "strain.hdf5", **typed)) == power(
        psd=None, **plain
    )
    assert power(start_time=NOISE.t0, duration=NOISE.duration) == power()
    assert SFTInterferometer.lisa("A", 0.5 * units.mHz).minimum_frequency == 5e-4
    with pytest.raises(ValueError, match=r"duration is .*3.* Hz.*must be one number in s"):
        power(duration=3 * units.Hz)


def test_bilbys_curves_are_found_by_name_unless_a_file_has_that_name():
    expected = power(psd=PowerSpectralDensity(psd_file="AdV_psd.txt"))
    assert power(psd="AdV_psd.txt") == power(psd="AdV_psd") == expected
    curve = bilby.gw.detector.PowerSpectralDensity(psd_file="AdV_psd.txt")
    np.savetxt("AdV_psd.txt", np.transpose([curve.frequency_array, 4 * curve.psd_array]))
    assert power(psd="AdV_psd.txt") == pytest.approx(expected / 4)
    with pytest.raises(FileNotFoundError, match=r"bilby has aLIGO_O4_high_asd.txt"):
        power(psd="aLIGO_O4_asd.txt")


def test_a_catalogues_file_serves_each_detector_and_any_column():
    Path("psds.dat").write_text("# f L1 H1\n10 1e-46 4e-46\n300 1e-46 4e-46\n")
    expected = power(psd=PowerSpectralDensity(np.array([10.0, 300.0]), np.full(2, 4e-46)))
    assert power(psd="psds.dat") == expected
    ifo = SCENE.build(NOISE[:100], psd=SCENE.psd)
    ifo.append(NOISE[100:], psd="psds.dat", column=1)
    for found in power(psd="psds.dat", column="L1"), noise_log_likelihood(ifo):
        assert found == pytest.approx(4 * expected, rel=1e-6)
    with pytest.raises(ValueError, match="picks a curve from a text file"):
        power(column=1)


def test_a_series_that_is_named_for_another_detector_warns(bilby_log):
    for name, count in ("H1:STRAIN", 0), ("L1:STRAIN", 1):
        series = NOISE.copy()
        series.name = name
        power(series)
        assert bilby_log.text.count("but is used as H1's") == count


def test_gates_that_are_not_gps_times_draw_a_warning(bilby_log):
    assert power(gates=[(13, 15)]) == power()
    assert "leave nothing out" in bilby_log.text
