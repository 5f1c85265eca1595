"""The strain just after a long gap or the data's start: against inverse covariances, and then on the SFTs."""

import itertools
from pathlib import Path

import bilby
import numpy as np
import pytest
from gwpy.spectrogram import Spectrogram
from recordings import Scene, open_data, products, ramps
from scipy import linalg, signal

from bilby_sft import SFTInterferometer
from bilby_sft._bilby.detectors import data_of
from bilby_sft._bilby.lal_models import lal_waveform
from bilby_sft._data.openings import weighted_start
from bilby_sft._data.whitening import NoiseCurve, Whitening
from bilby_sft._evaluator.periods import GappedPeriod, Period

SCENE = Scene(6.0, 32.0, 512.0, high=200.0, approximant="IMRPhenomXAS", distance=20.0, bridging=True)
SIGNAL, NOISE = SCENE.signal(), SCENE.noise(0)
GAPS = [(3.5, 8.0), (21.0, 28.5)]  # the first and the last run are shorter than the filter


def gated(strain, gaps=GAPS, **options):
    return SCENE.build(strain, gates=SCENE.gates(gaps), **options)


def on_grid(ifo, template):
    data = GappedPeriod(data_of(ifo), Period(-16.0, 2 * len(template), ifo.sampling_frequency))
    return data, np.fft.rfft(np.pad(template, len(template) // 2)) / ifo.sampling_frequency


def summed(ifo, template=SIGNAL):
    """Return ⟨d|h⟩, ⟨h|h⟩ and ⟨d|d⟩."""
    data, spectrum = on_grid(ifo, template)
    overlap = np.vdot(data.strain, spectrum).real / data.period.duration
    return np.array([overlap, data.power(spectrum, np.zeros(1), False)[1][0], data.data.power])


@pytest.mark.parametrize("sharp", [False, True])
def test_the_weights_are_the_inverse_covariance_of_the_samples_that_there_are(sharp):
    rng, order = np.random.default_rng(0), 80
    roots = 0.97 * np.exp(1j * rng.uniform(0, np.pi, 3))
    taps = np.pad(np.poly([*roots, *roots.conj()]).real, (0, order - 6))
    impulse = signal.lfilter([1.0], taps, np.arange(4000) == 0)
    covariance = linalg.toeplitz(np.correlate(impulse, impulse, "full")[3999:][:120])
    # The mask's ramps, which are eight samples long here, average over the run's first and last sample.
    expected, samples = np.zeros((120, 120)), rng.normal(size=120)
    shares = np.diff(ramps(order, 0.1)[sharp][1](np.arange(9) - 4.0))
    for first, last in itertools.product(range(8), repeat=2):
        run = slice(1 + first, 107 + last)
        expected[run, run] += shares[first] * shares[last] * np.linalg.inv(covariance[run, run])
    whitening = Whitening(1.0, 0.1, 0.4, order)
    ramp = whitening.sharp if sharp else whitening.soft
    weighted, power = weighted_start(samples, taps, whitening, 110.0, (ramp, ramp))
    np.testing.assert_allclose(weighted, expected @ samples, atol=1e-6)
    assert power == pytest.approx(samples @ expected @ samples / 2)


@pytest.mark.parametrize("seed", range(4))
def test_random_long_gaps_give_the_direct_sum_whatever_the_template_holds_in_them(seed):
    rng = np.random.default_rng(seed)
    ends = np.cumsum(rng.uniform([1, 4.1, 2, 4.1, 2, 4.1], [5, 5, 7, 5, 5, 5]))
    gaps, strain = ends.reshape(3, 2).tolist(), SIGNAL + NOISE
    ifo, product, altered = gated(strain, gaps), SCENE.direct(gaps), SIGNAL.copy()
    for first, stop in np.ceil(np.array(gaps) * SCENE.rate).astype(int):
        altered[first:stop] = 3 * abs(SIGNAL).max() * rng.normal(size=stop - first)
    expected = product(strain, SIGNAL), product(SIGNAL, SIGNAL), product(strain, strain)
    assert summed(ifo) == pytest.approx(expected, rel=2e-6)
    assert summed(ifo, altered) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("gap", [(0.0, 20.0), (16.0, 22.0), (19.0, 25.0)])
def test_a_long_gap_in_the_inspiral_keeps_what_exact_marginalisation_does(gap):
    kept = summed(gated(SIGNAL, [gap]))[1] / summed(SCENE.build(SIGNAL))[1]
    assert kept == pytest.approx(SCENE.exact(SIGNAL, gap) / SCENE.exact(SIGNAL), rel=0.015)


@pytest.mark.parametrize("gap", [(25.0, 29.4), (29.5, 32.0)])
def test_a_long_gap_half_a_second_from_the_merger_keeps_nearly_as_much(gap):
    kept = summed(gated(SIGNAL, [gap]))[1] / summed(SCENE.build(SIGNAL))[1]
    assert 0.96 < kept / (SCENE.exact(SIGNAL, gap) / SCENE.exact(SIGNAL)) < 1


@pytest.mark.parametrize("gap", [(29.9, 32.0), (24.0, 29.6)])
def test_the_power_at_a_sharp_ramp_does_not_depend_on_the_phase(gap):
    scene = Scene(60.0, 32.0, 512.0, high=200.0, approximant="IMRPhenomXAS")  # it merges at the band's foot
    ifo, spectrum = gated(SIGNAL, [gap]), np.fft.rfft(scene.signal())
    powers = [summed(ifo, np.fft.irfft(spectrum * np.exp(1j * phase)))[1] for phase in (0, 0.8, 1.6)]
    assert np.ptp(powers) < 1e-5 * scene.exact(scene.signal())


def test_the_snr_of_noise_has_unit_variance():
    # The product is symmetric, so ⟨n|h⟩ is the plain sum of n times what the data h becomes.
    ifo = gated(SIGNAL)
    data = on_grid(ifo, SIGNAL)[0]
    psd = SCENE.psd.power_spectral_density_interpolated(data.period.frequencies)
    variance = np.sum(abs(data.strain) ** 2 * np.nan_to_num(psd, posinf=0) / 4) / data.period.duration
    assert variance == pytest.approx(summed(ifo)[1], rel=0.02)


def test_the_snr_has_unit_variance_in_short_runs_of_real_strain():
    variances = []
    for name in "H1", "L1":
        strain = open_data(name)
        scene = Scene(26.0, 32.0, 4096.0, 20.0, 300.0, strain.t0.value, name, approximant="IMRPhenomXAS")
        psd, steps = strain.psd(4, 2, method="median"), -96 * np.arange(1195)
        # Every run is shorter than the filter. One gate hides GW151226.
        gates = scene.gates([(start, start + 0.6) for start in np.arange(2.2, 32, 3.5)])
        data, spectrum = on_grid(scene.build(strain, psd=psd, gates=gates), scene.signal())
        overlaps = np.fft.fft(spectrum * data.strain.conj(), 64 * 4096)[steps] / 64
        powers = data.power(spectrum, np.linspace(-3.5, 0, 14, endpoint=False), False)[
            1
        ]  # one period of the gates
        variances.append(np.mean(abs(overlaps) ** 2 / 2) / powers.mean())
    assert np.mean(variances) == pytest.approx(1, abs=0.08)


def test_a_wall_below_the_band_does_not_leak_through_an_opening():
    times = np.arange(len(SIGNAL)) / SCENE.rate
    wall = sum(size * np.sin(rate * times) for size, rate in [(3e-16, 7.0), (1e-17, 19.0), (1e-19, 60.0)])
    overlap, power, whole = summed(gated(wall))
    assert abs(overlap) < 1e-4 * power**0.5
    assert 0 < whole < 2  # the stop band lets this much through; noise gives 7000


@pytest.mark.parametrize("noise", [{}, dict(psd=None, psd_duration=32)])
def test_blocks_and_a_stored_file_give_the_same_products(noise):
    scene = Scene(6.0, 64.0, 512.0, high=200.0, bridging=True)
    series, gates = scene.series(scene.noise(0)), scene.gates([(3.5, 8), (50, 55), (58, 62.5)])
    cuts = [round(time * scene.rate) for time in (0, 3.0, 9.0, 12.3, 12.5, 45, 57.5, 58, 63, 64)]
    ifo = scene.build(series[: cuts[1]], gates=gates, **noise)
    for first, stop in itertools.pairwise(cuts[1:]):
        ifo.append(series[first:stop])
        if stop > 40 * scene.rate:
            data_of(ifo)  # a look at the data so far must leave no trace
    ifo.save("file.h5")
    whole = scene.build(series, gates=gates, **noise)
    assert data_of(whole).openings == pytest.approx(np.add([0, 8, 55], ramps(4.0, 20.0)[1][0]))
    for other in ifo, SFTInterferometer.load("file.h5"):
        assert summed(other, np.tile(SIGNAL, 2)) == pytest.approx(summed(whole, np.tile(SIGNAL, 2)), rel=1e-5)


def test_a_new_psd_within_a_short_run_counts_no_sample_twice():
    series = SCENE.series(SIGNAL + NOISE)
    ifo = SCENE.build(series[20 * 512 : 23 * 512], start_time=SCENE.start)
    ifo.append(series[23 * 512 :], psd=SCENE.psd)
    terms = SCENE.direct([(0, 20), (23, 32)]), SCENE.direct([(0, 20)], opened=False)
    assert summed(ifo)[0] == pytest.approx(sum(one(SIGNAL + NOISE, SIGNAL) for one in terms), rel=1e-5)


@pytest.mark.parametrize(("version", "expected"), [(2, -470.98279), (3, -340.77205)])
def test_an_older_file_gives_the_likelihood_that_it_gave(version, expected):
    scene = Scene(12.0, 16.0, 128.0, 20.0, 60.0, approximant="IMRPhenomXAS")
    likelihood = scene.likelihood(SFTInterferometer.load(Path(__file__).with_name(f"version_{version}.h5")))
    assert likelihood.log_likelihood(scene.truth) == pytest.approx(expected, abs=1e-3)


def test_harmonics_overlap_through_the_psd_at_the_merger_and_not_the_last_one():
    scene = Scene(9.7, 48.0, before_end=8.0, approximant="IMRPhenomXHM", mass_ratio=0.4)
    scene.truth["theta_jn"] = 1.2
    rows = [scene.series(scene.noise(seed)).psd(4, 2, method="median") for seed in (1, 2)]
    frequencies, template = rows[0].frequencies.value, scene.signal()
    stepping = Spectrogram([row.value for row in rows], t0=scene.start, dt=44.0, frequencies=frequencies)
    likelihood = scene.likelihood(scene.build(template, psd=stepping))
    product = scene.direct(epochs=[(NoiseCurve(frequencies, rows[0].value), np.inf)])
    assert products(likelihood, scene.truth)[1] == pytest.approx(product(template, template), rel=2e-5)


def test_a_direct_sum_survives_a_period_on_which_lals_interpolation_crashes():
    arguments = dict(waveform_approximant="IMRPhenomXHM", minimum_frequency=20.0, reference_frequency=40.0)
    source = dict(mass_1=17.96, mass_2=7.18, luminosity_distance=100.0, theta_jn=1.2, phase=1.0)
    source.update(a_1=0.02, a_2=0.01, tilt_1=0.0, tilt_2=0.0, phi_12=0.0, phi_jl=0.0)
    found = lal_waveform(arguments, 24.0, 512.0).on_grid(source, np.arange(512 * 52.5 + 1) / 52.5)
    plain = bilby.gw.source.lal_binary_black_hole(
        np.arange(0.0, 513, 2), **source, **arguments, PhenomXHMThresholdMband=0
    )
    np.testing.assert_allclose(found["plus"][::105][11:-1], plain["plus"][11:-1], rtol=1e-6)
