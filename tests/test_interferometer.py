"""Building an SFTInterferometer, its refusals, and its moving response on the full grid."""

import copy
import pickle
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.gw.detector import PowerSpectralDensity, get_empty_interferometer
from gwpy.frequencyseries import FrequencySeries
from gwpy.spectrogram import Spectrogram
from gwpy.timeseries import TimeSeries
from recordings import Scene, open_data, open_data_file
from scipy.signal import czt

from bilby_sft import SFTInterferometer, SFTLikelihood
from bilby_sft._bilby.detectors import data_of, detector_of, noise_log_likelihood
from bilby_sft._bilby.watch import data_state

SCENE = Scene()
NOISE = SCENE.series(SCENE.noise(0))
CURVE = SCENE.psd.frequency_array, SCENE.psd.psd_array


def build(strain=NOISE, **kwargs):
    return SCENE.build(strain, **{"periodic": None, **kwargs})


def test_clean_strain_becomes_what_bilby_makes_of_it():
    plain = copy.deepcopy(SCENE.detector)
    plain.strain_data.set_from_gwpy_timeseries(NOISE)
    ifo = build([NOISE[:1000], NOISE[1000:]])
    np.testing.assert_allclose(ifo.frequency_domain_strain, plain.frequency_domain_strain, rtol=1e-9)
    expected = -plain.inner_product(plain.frequency_domain_strain).real / 2
    assert noise_log_likelihood(ifo) == ifo._noise_log_likelihood() == pytest.approx(expected, rel=1e-12)


def test_every_form_of_a_noise_curve_gives_the_same_weights():
    np.savetxt("asd.txt", np.transpose([CURVE[0], CURVE[1] ** 0.5]))
    expected = noise_log_likelihood(build())
    falling = np.repeat(CURVE, 2, axis=1)[:, ::-1]
    rows = (f"{f:.17e};{psd:.17e}".replace(".", ",").replace("e", "D") for f, psd in falling.T)
    Path("psd.csv").write_text("\r\n\r\n".join(["Détecteur H1", "f;PSD", "% O4", *rows]), "utf-16")
    for noise in (
        dict(psd=FrequencySeries(CURVE[1], frequencies=CURVE[0])),
        dict(psd=FrequencySeries(falling[1], frequencies=falling[0])),
        dict(psd=PowerSpectralDensity(*falling[:, ::2])),
        dict(psd=Path("psd.csv")),
        dict(psd=None, asd="asd.txt"),
    ):
        assert noise_log_likelihood(build(**noise)) == pytest.approx(expected, rel=1e-12)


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
    assert noise_log_likelihood(ifo) == pytest.approx(-expected / 2, rel=1e-5)
    for others in files[::-1], f"*.{suffix}":
        same = SFTInterferometer.from_files(SCENE.detector, others, "H1:STRAIN", psd=SCENE.psd)
        assert noise_log_likelihood(same) == noise_log_likelihood(ifo)


def test_open_data_files_need_no_format():
    ifo = SFTInterferometer.from_files("L1", open_data_file("L1"))
    expected = SFTInterferometer.from_timeseries("L1", open_data("L1"), psd_duration=512)
    assert noise_log_likelihood(ifo) == pytest.approx(noise_log_likelihood(expected))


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
        (dict(psd=None, asd=changed(0, CURVE[1][0])), "looks like a PSD"),
        (dict(psd=PowerSpectralDensity(CURVE[0], asd_array=CURVE[1])), "read as an ASD and squared"),
        (dict(psd=PowerSpectralDensity(CURVE[0][:900], CURVE[1][:900])), "does not cover the band"),
        (dict(psd=FrequencySeries(CURVE[1].astype(np.float32), frequencies=CURVE[0])), "32-bit"),
        (dict(psd=FrequencySeries([1e-46, 2e-46, 1e-46], frequencies=[1, 1, 999])), "drop repeats"),
        (dict(strain=TimeSeries(NOISE.value[1:], times=np.delete(NOISE.copy().times, 99))), "rise evenly"),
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
        data_of(ifo)


@pytest.mark.parametrize("periodic", [None, False])
def test_an_infinite_psd_is_a_notch(periodic):
    psd = changed((CURVE[0] > 59) & (CURVE[0] < 61), np.inf)
    line = SCENE.series(
        1e-23 * np.hanning(len(NOISE)) * np.sin(2 * np.pi * 60 * np.arange(len(NOISE)) / 1024)
    )
    with_notch, without = (build(line, psd=curve, periodic=periodic) for curve in (psd, SCENE.psd))
    assert noise_log_likelihood(with_notch) / noise_log_likelihood(without) < 1e-8


def test_missing_or_unusable_strain_is_refused():
    with pytest.raises(ValueError, match="holds no strain"):
        data_of(SFTInterferometer(get_empty_interferometer("H1")))
    ifo = build()
    ifo.strain_data.frequency_domain_strain *= np.nan
    with pytest.raises(ValueError, match="not finite"):
        data_of(ifo)
    with pytest.raises(ValueError, match="no stretch of strain"):
        data_of(build(NOISE * np.nan))


def test_data_with_gaps_refuses_what_would_be_wrong():
    ifo = build(gates=SCENE.gates([(20, 21)]))
    with pytest.raises(ValueError, match="not periodic"):
        network = bilby.gw.detector.InterferometerList([ifo])
        bilby.gw.GravitationalWaveTransient(network, SCENE.generator()).log_likelihood_ratio(SCENE.truth)
    with pytest.raises(ValueError, match="zero noise"):
        ifo.inject_signal(SCENE.truth, waveform_generator=SCENE.generator())
    with pytest.raises(ValueError, match="periodic=False"):
        build().append(NOISE)
    ifo.minimum_frequency = 30
    with pytest.raises(ValueError, match="changed after"):
        data_of(ifo)


PAIR = [
    Scene(6.0, 32.0, 1024.0, 25.0, 300.0, name=name, before_end=3.0, approximant="IMRPhenomXAS")
    for name in ("H1", "L1")
]


def sampled(scene, kind, rate=1024.0, late=0.0, length=32.0, dtype=float, by_times=False, **span):
    """Return a detector with one and the same band-limited strain, however it is sampled."""
    spectrum = np.fft.rfft(scene.signal() + scene.noise(0), norm="forward")
    f = np.arange(len(spectrum)) / scene.duration
    spectrum *= 2 * (f > 15) * (f < 330) * np.exp(2j * np.pi * f * late)
    values = czt(spectrum, round(length * rate), np.exp(2j * np.pi * f[1] / rate)).real.astype(dtype)
    series = TimeSeries(values, t0=scene.start + late, sample_rate=rate)
    if by_times:
        series = TimeSeries(values, times=series.t0.value + np.arange(len(values)) / rate)
    if kind == "plain":
        ifo = copy.deepcopy(scene.detector)
        ifo.strain_data.set_from_gwpy_timeseries(series)
        return ifo
    gates = scene.gates([(19.0, 19.5)]) if kind == "gated" else None
    return scene.build(series, periodic=None, gates=gates, **span)


def log_likelihood_ratio(kind, first, second):
    ifos = [sampled(scene, kind, **how) for scene, how in zip(PAIR, (first, second), strict=True)]
    generator = PAIR[0].generator()
    generator.duration = ifos[0].duration
    return SFTLikelihood(ifos, generator, priors=PAIR[0].priors()).log_likelihood_ratio(PAIR[0].truth)


@pytest.mark.parametrize("kind", ["plain", "periodic", "gated"])
def test_the_likelihood_does_not_depend_on_how_the_strain_was_sampled(kind):
    expected = log_likelihood_ratio(kind, {}, {})
    assert expected > 1900
    pairs = [(how, how) for how in (dict(dtype=np.float32), dict(rate=1000.0), dict(rate=777.75))]
    pairs += [({}, dict(late=0.4 / 1024)), ({}, dict(late=-1.0)), (dict(late=1.0), {})]
    if kind != "plain":
        span = dict(start_time=PAIR[0].start, duration=32.0)
        pairs += [(dict(rate=1000.0, by_times=True),) * 2, (dict(rate=1001.0, length=31.0),) * 2]
        pairs += [(span, dict(span, late=0.4 / 1024))]
    if kind == "gated":
        pairs += [(dict(rate=777.7),) * 2, (span, dict(span, late=2.0))]
    for first, second in pairs:
        # The whitening filter's length is rounded, which moves the band's edges a little.
        tolerance = 2 if kind == "gated" and "rate" in first else 0.2
        assert log_likelihood_ratio(kind, first, second) == pytest.approx(expected, abs=tolerance), second


@pytest.mark.parametrize("kind", ["plain", "periodic", "gated"])
@pytest.mark.parametrize(
    ("how", "name"),
    [(dict(late=2.0), "start_time"), (dict(length=31.0), "duration"), (dict(rate=2048.0), "sampling_fre")],
)
def test_detectors_that_do_not_line_up_are_refused_by_name(kind, how, name):
    with pytest.raises(ValueError, match=rf"H1\[{name}.*L1\[{name}.*Resample.*same start_time="):
        log_likelihood_ratio(kind, {}, how)


@pytest.mark.parametrize("rate", [1000.0, 777.7, 16384.0, 1 / 0.003])
def test_blocks_that_were_given_their_times_join_up(rate):
    values = np.random.default_rng(0).normal(size=round(12 * rate)) * 1e-22
    series = TimeSeries(values, t0=SCENE.start + 0.1, sample_rate=rate)
    expected = noise_log_likelihood(build(series, maximum_frequency=100, periodic=False))
    times = series.t0.value + np.arange(len(values)) / rate
    parts = zip(np.array_split(values, 5), np.array_split(times, 5), strict=True)
    ifo = build((TimeSeries(part, times=times) for part, times in parts), maximum_frequency=100)
    assert ifo.sampling_frequency == pytest.approx(rate, rel=1e-14)
    assert noise_log_likelihood(ifo) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("periodic", [None, False])
@pytest.mark.parametrize("rate", [1000, 2000, 4000, 10_000, 16_000, 500, 1536])
def test_a_rate_that_gwpy_has_rounded_is_refused(rate, periodic):
    series = TimeSeries(np.zeros(8 * rate), t0=SCENE.start, sample_rate=rate)
    assert series.times[-1].value != pytest.approx(SCENE.start + 8 - 1 / rate, abs=1e-5)
    ifo = build(series, maximum_frequency=100, periodic=periodic)
    assert (ifo.sampling_frequency, ifo.duration) == pytest.approx((rate, 8), rel=1e-12)
    with pytest.raises(ValueError, match="lost its sampling rate"):
        build(series[rate:], maximum_frequency=100, periodic=periodic)
    plain = copy.deepcopy(SCENE.detector)
    plain.strain_data.set_from_gwpy_timeseries(series[rate:])
    with pytest.raises(ValueError, match=r"H1's strain.*lost its sampling rate"):
        SCENE.likelihood(plain)


@pytest.mark.parametrize("factor", [3, 5, 10])
def test_strain_decimated_from_16384_hz_is_accepted(factor):
    series = TimeSeries(np.zeros(15 * 16384), t0=SCENE.start, sample_rate=16384)[::factor]
    ifo = build(series, maximum_frequency=100)
    assert (ifo.sampling_frequency, ifo.duration) == pytest.approx((16384 / factor, 15), rel=1e-12)


@pytest.mark.parametrize("rate", [1001.0, 1003.0])
def test_an_odd_number_of_samples_in_a_plain_interferometer_is_refused(rate):
    with pytest.raises(ValueError, match=r"H1's duration.*even number"):
        log_likelihood_ratio("plain", dict(rate=rate, length=31.0), dict(rate=rate, length=31.0))


def test_strain_that_no_template_meets_warns(bilby_log):
    scene = PAIR[0]
    for start, warnings in (scene.start, 0), (0, 1):  # gwpy's default start is zero
        scene.likelihood(scene.build(TimeSeries(scene.noise(0), t0=start, sample_rate=scene.rate)))
        assert bilby_log.text.count("the likelihood is flat") == warnings


def test_a_block_that_fails_leaves_the_data_as_it_was():
    ifo = build(NOISE[:20_000], periodic=False)
    before = noise_log_likelihood(ifo), ifo.duration
    with pytest.raises(ValueError, match="infinite"):
        ifo.append([NOISE[20_000:30_000], NOISE[30_000:] * np.inf])
    assert (noise_log_likelihood(ifo), ifo.duration) == before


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
        lambda ifo: setattr(ifo, "power_spectral_density", PowerSpectralDensity(CURVE[0], 1.001 * CURVE[1])),
        lambda ifo: setattr(ifo, "calibration_model", bilby.gw.detector.Recalibrate()),
    ],
)
def test_state_changes_with_the_data(change):
    ifo = build(earth_rotation=False)
    data_of(ifo)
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
    lisa = SFTInterferometer.lisa("A", maximum_frequency=0.0123)
    lisa.set_strain_data_from_zero_noise(0.1, 1000.0, 1e9)
    detector_of(lisa).response(1e9)
    assert "holds only to 0.002 Hz" in bilby_log.text
    with pytest.raises(ValueError, match="earth_orbit covers 10"):
        detector_of(build(earth_orbit=True)).response(SCENE.start + 1e6)
    plain = copy.deepcopy(SCENE.detector)
    plain.name = "frozen"
    plain.set_strain_data_from_zero_noise(SCENE.rate, SCENE.duration, SCENE.start)
    plain.inject_signal(SCENE.truth, waveform_generator=SCENE.generator())
    SFTInterferometer(plain), SFTInterferometer(plain)
    assert bilby_log.text.count("frozen holds an injection") == 1
