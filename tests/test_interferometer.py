"""Building an SFTInterferometer, its refusals, and its moving response on the full grid."""

import copy
import pickle

import bilby
import numpy as np
import pytest
from bilby.gw.detector import InterferometerList, PowerSpectralDensity, get_empty_interferometer
from gwpy.frequencyseries import FrequencySeries
from gwpy.spectrogram import Spectrogram
from gwpy.timeseries import TimeSeries
from recordings import Scene, open_data, open_data_file

from bilby_sft import SFTInterferometer
from bilby_sft._strain import data_state

SCENE = Scene()
NOISE = SCENE.series(SCENE.noise(0))
CURVE = SCENE.psd.frequency_array, SCENE.psd.psd_array


def build(strain=NOISE, **kwargs):
    return SCENE.build(strain, **{"periodic": None, **kwargs})


def test_clean_strain_becomes_what_bilby_makes_of_it():
    plain = copy.deepcopy(SCENE.detector)
    plain.set_strain_data_from_gwpy_timeseries(NOISE)
    ifo = build([NOISE[:1000], NOISE[1000:]])
    np.testing.assert_allclose(ifo.frequency_domain_strain, plain.frequency_domain_strain, rtol=1e-9)
    expected = -plain.inner_product(plain.frequency_domain_strain).real / 2
    assert ifo._noise_log_likelihood() == pytest.approx(expected, rel=1e-12)


def test_every_form_of_a_noise_curve_gives_the_same_weights():
    np.savetxt("asd.txt", np.transpose([CURVE[0], CURVE[1] ** 0.5]))
    expected = build()._noise_log_likelihood()
    for noise in dict(psd=FrequencySeries(CURVE[1], frequencies=CURVE[0])), dict(psd=None, asd="asd.txt"):
        assert build(**noise)._noise_log_likelihood() == pytest.approx(expected, rel=1e-12)


def test_an_estimated_psd_is_the_median_welch_estimate():
    window = np.sin(np.linspace(0, np.pi, round(4 * NOISE.sample_rate.value), endpoint=False)) ** 4
    psd, expected = build(psd=None).power_spectral_density, NOISE.psd(4, 2, window=window, method="median")
    np.testing.assert_allclose(psd.psd_array[80:1600], expected.value[80:1600], rtol=1e-6)


@pytest.mark.parametrize(("rate", "count"), [(1000.0, 8000), (1111.1, 9001), (16384.0, 131072)])
def test_any_rate_and_a_start_between_samples_keep_the_phase(rate, count):
    times = (np.arange(count) + 0.4) / rate
    pulse = 1e-21 * np.exp(-(((times - 4) / 0.004) ** 2) / 2)
    series = TimeSeries(pulse.astype(np.float32), t0=100 + times[0], sample_rate=rate)
    ifo = build(series, start_time=100, maximum_frequency=100)
    f = ifo.frequency_array[ifo.frequency_mask]
    expected = 1e-21 * 0.004 * np.sqrt(2 * np.pi) * np.exp(-2 * (np.pi * f * 0.004) ** 2 - 8j * np.pi * f)
    assert ifo.start_time == 100
    np.testing.assert_allclose(ifo.frequency_domain_strain[ifo.frequency_mask], expected, rtol=1e-5)


@pytest.mark.parametrize("suffix", ["hdf5", "gwf"])
def test_files_give_the_same_data_as_their_strain(suffix):
    files = [f"{n}.{suffix}" for n in range(3)]
    for path, first in zip(files, (0, 16, 40), strict=True):
        part = TimeSeries(NOISE[first * 1024 :][: 16 * 1024], name="H1:STRAIN", channel="H1:STRAIN")
        part.write(path)
    ifo = SFTInterferometer.from_files(SCENE.detector, files, "H1:STRAIN", psd=SCENE.psd)
    expected = SCENE.direct([(32, 40), (56, 64)])(NOISE.value, NOISE.value)
    assert ifo._noise_log_likelihood() == pytest.approx(-expected / 2, rel=1e-5)
    with pytest.raises(ValueError, match="in order of time"):
        SFTInterferometer.from_files(SCENE.detector, files[::-1], "H1:STRAIN", psd=SCENE.psd)


def test_open_data_files_need_no_format():
    ifo = SFTInterferometer.from_files("L1", open_data_file("L1"))
    expected = SFTInterferometer.from_timeseries("L1", open_data("L1"), periodic=False)
    assert ifo._noise_log_likelihood() == pytest.approx(expected._noise_log_likelihood())


def changed(index, value):
    values = CURVE[1].copy()
    values[index] = value
    return FrequencySeries(values, frequencies=CURVE[0])


@pytest.mark.parametrize("periodic", [None, False])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(maximum_frequency=600), "Nyquist"),
        (dict(minimum_frequency=0), "positive minimum_frequency"),
        (dict(psd=changed(CURVE[0].searchsorted(60), 0)), "must be positive"),
        (dict(psd=changed(CURVE[0].searchsorted(60), np.nan)), "must be positive"),
        (dict(psd=changed(slice(None), CURVE[1] ** 0.5)), "looks like an ASD"),
        (dict(asd="asd.txt"), "Both psd= and asd="),
        (dict(psd=CURVE[1]), "must be a bilby"),
        (dict(psd=Spectrogram([CURVE[1]] * 2, t0=SCENE.start, dt=8, frequencies=CURVE[0])), "covers 0 to 16"),
        (dict(psd_duration=64), "psd_duration"),
        (dict(psd=None, strain=NOISE[:8192]), "Give more strain"),
        (dict(psd=None, strain=NOISE * 0), "is zero"),
        (dict(strain=list(NOISE.value[:3])), "gwpy TimeSeries"),
        (dict(strain=[]), "empty"),
        (dict(strain=[NOISE, NOISE]), "overlap"),
        (dict(strain=NOISE * np.inf), "infinite"),
        (dict(gates=[(5, 3)]), "each start before its end"),
        (dict(filter_duration=0.1), "filter_duration"),
        (dict(start_time=SCENE.start + 100), "before start_time"),
    ],
)
def test_bad_input_is_refused_by_its_cause(arguments, message, periodic):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**arguments, periodic=periodic)


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_wrapped_psd_must_be_positive_in_the_band(value):
    ifo = build()
    ifo.power_spectral_density = PowerSpectralDensity(CURVE[0], changed(slice(900, 1000), value).value)
    with pytest.raises(ValueError, match="must be positive"):
        ifo._data()


@pytest.mark.parametrize("periodic", [None, False])
def test_an_infinite_psd_is_a_notch(periodic):
    psd = changed((CURVE[0] > 59) & (CURVE[0] < 61), np.inf)
    line = SCENE.series(
        1e-23 * np.hanning(len(NOISE)) * np.sin(2 * np.pi * 60 * np.arange(len(NOISE)) / 1024)
    )
    with_notch, without = (build(line, psd=curve, periodic=periodic) for curve in (psd, SCENE.psd))
    assert with_notch._noise_log_likelihood() / without._noise_log_likelihood() < 1e-8


def test_missing_or_unusable_strain_is_refused():
    with pytest.raises(ValueError, match="holds no strain"):
        SFTInterferometer(get_empty_interferometer("H1"))._data()
    ifo = build()
    ifo.strain_data.frequency_domain_strain *= np.nan
    with pytest.raises(ValueError, match="not finite"):
        ifo._data()
    with pytest.raises(ValueError, match="no stretch of strain"):
        build(NOISE * np.nan)._data()


def test_data_with_gaps_refuses_what_would_be_wrong():
    ifo = build(gates=SCENE.gates([(20, 21)]))
    with pytest.raises(ValueError, match="not periodic"):
        bilby.gw.GravitationalWaveTransient([ifo], SCENE.generator()).log_likelihood_ratio(SCENE.truth)
    with pytest.raises(ValueError, match="zero noise"):
        ifo.inject_signal(SCENE.truth, waveform_generator=SCENE.generator())
    with pytest.raises(ValueError, match="periodic=False"):
        build().append(NOISE)
    ifo.minimum_frequency = 30
    with pytest.raises(ValueError, match="changed after"):
        ifo._data()


def test_detectors_that_do_not_line_up_are_refused_by_name():
    late = SFTInterferometer.from_timeseries("L1", NOISE[4096:], SCENE.psd)
    with pytest.raises(ValueError, match="L1"):
        InterferometerList([build(), late])


def test_a_block_that_fails_leaves_the_data_as_it_was():
    ifo = build(NOISE[:20_000], periodic=False)
    before = ifo._noise_log_likelihood(), ifo.duration
    with pytest.raises(ValueError, match="infinite"):
        ifo.append([NOISE[20_000:30_000], NOISE[30_000:] * np.inf])
    assert (ifo._noise_log_likelihood(), ifo.duration) == before


def test_memory_does_not_grow_with_strain_that_the_prior_cannot_reach():
    sizes = []
    for duration in 256.0, 1024.0:
        scene = Scene(12.0, duration)
        sizes.append(len(pickle.dumps(scene.build(scene.noise(0), priors=scene.priors()))))
    assert sizes[1] < 1.2 * sizes[0]  # for four times the strain


@pytest.mark.parametrize(
    "change",
    [
        lambda ifo: ifo.inject_signal(SCENE.truth, waveform_generator=SCENE.generator()),
        lambda ifo: setattr(ifo, "maximum_frequency", 300),
        lambda ifo: setattr(ifo, "power_spectral_density", PowerSpectralDensity(*CURVE)),
        lambda ifo: setattr(ifo, "calibration_model", bilby.gw.detector.Recalibrate()),
    ],
)
def test_state_changes_with_the_data(change):
    ifo = build(earth_rotation=False)
    ifo._data()
    state = data_state(ifo)
    assert state == data_state(SFTInterferometer(ifo))
    change(ifo)
    assert state != data_state(ifo)


def chirp(ifo, chirp_time):
    """Return polarisations that fade in above the band's edge, and their time at each frequency."""
    f = np.maximum(ifo.frequency_array / ifo.minimum_frequency, 1)
    phase = 2 * np.pi * 0.6 * chirp_time * ifo.minimum_frequency * f ** (-5 / 3)
    plus = f ** (-7 / 6) * np.exp(-1j * phase) * np.tanh(10 * (f - 1)) ** 4
    return dict(plus=plus, cross=-0.8j * plus), -chirp_time * f ** (-8 / 3)


def mismatch(signal, expected):
    return np.sum(abs(signal - expected) ** 2) / np.sum(abs(expected) ** 2)


def test_rotating_response_is_bilbys_at_the_time_of_each_frequency():
    scene = Scene(duration=2048.0, rate=128.0, low=5.0, high=60.0, name="ET1", rotation=True)
    ifo, (ra, dec, psi) = scene.periodic(), (scene.truth[key] for key in ("ra", "dec", "psi"))
    polarisations, times = chirp(ifo, 1900)
    bins = np.flatnonzero(ifo.frequency_mask)[::37]
    expected = []
    for n in bins:
        time = scene.merger + times[n]
        strain = sum(
            ifo.antenna_response(ra, dec, time, psi, mode) * h[n] for mode, h in polarisations.items()
        )
        delay = scene.merger - scene.start + ifo.time_delay_from_geocenter(ra, dec, time)
        expected.append(strain * np.exp(-2j * np.pi * ifo.frequency_array[n] * delay))
    assert mismatch(ifo.get_detector_response(polarisations, scene.truth)[bins], np.array(expected)) < 1e-9
    frozen = SFTInterferometer(ifo, earth_rotation=False).get_detector_response(polarisations, scene.truth)
    assert mismatch(frozen[bins], np.array(expected)) > 1e-4


@pytest.mark.parametrize(
    "scene",
    [
        Scene(1.2, 256.0, 2048.0, 20.0, 1000.0, name="CE", distance=300.0),
        Scene(9.5e5, 2.0**22, 2.0**-6, 1e-4, 2e-3, name="LISA_E", distance=1e5, before_end=1e5),
    ],
    ids=["ground", "space"],
)
def test_injections_and_the_likelihood_share_one_response(scene):
    ground = scene.name == "CE"
    ifo = SFTInterferometer(scene.periodic(), ground, ground, ground)
    ifo.inject_signal(scene.truth, waveform_generator=scene.generator())
    likelihood, power = scene.likelihood(ifo), ifo.meta_data["optimal_SNR"] ** 2
    assert likelihood.log_likelihood_ratio(scene.truth) == pytest.approx(power / 2, abs=0.1 + 2e-5 * power)
    assert power > 50**2


def test_limits_of_the_responses_are_reported(bilby_log):
    SFTInterferometer.lisa("A", maximum_frequency=0.0123)._response(1e9)
    assert "holds only to 0.002 Hz" in bilby_log.text
    with pytest.raises(ValueError, match="earth_orbit covers 10"):
        build(earth_orbit=True)._response(SCENE.start + 1e6)
    plain = copy.deepcopy(SCENE.detector)
    plain.name = "frozen"
    plain.set_strain_data_from_zero_noise(SCENE.rate, SCENE.duration, SCENE.start)
    plain.inject_signal(SCENE.truth, waveform_generator=SCENE.generator())
    SFTInterferometer(plain), SFTInterferometer(plain)
    assert bilby_log.text.count("frozen holds an injection") == 1
