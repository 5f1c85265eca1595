"""The paper's inner product and statistics, against sums over samples and the χ² distribution."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bilby_sft import paper

RATE, DURATION, ROWS, DELTA_K = 64.0, 4.0, 24, 100
TIMES = np.arange(int(RATE * DURATION * ROWS)) / RATE
STARTS = DURATION * np.arange(ROWS)
PROJECTOR = np.cos(STARTS / 30) - 0.7j * np.sin(STARTS / 20)
A, B = np.cos(STARTS / 25), 0.4 + np.sin(STARTS / 25)


def chirp(times, frequency=3.0, slope=0.1):
    phase = 2 * np.pi * (frequency * times + slope * times**2 / 2)
    return paper.Track(1.0 + 0 * times, phase, frequency + slope * times, slope + 0 * times)


def held(values):
    return np.repeat(values, int(RATE * DURATION))


def strain(projector=PROJECTOR, **shape):
    return (held(projector) * np.exp(1j * chirp(TIMES, **shape).phase)).real


def transform(series):
    return paper.make_sfts(series, RATE, DURATION)


def smooth_noise(seed):
    """Noise that vanishes at the ends of each SFT and above 8 Hz, so that truncation loses nothing."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=len(TIMES)))
    spectrum[np.fft.rfftfreq(len(TIMES), 1 / RATE) > 6] = 0
    return np.fft.irfft(spectrum) * np.sin(np.pi * TIMES / DURATION) ** 6


@pytest.mark.parametrize(("frequency", "slope"), [(1.0, 0.04), (5.0, -0.04), (2.3, 0.0), (0.02, 0.001)])
def test_product_is_the_sum_over_samples(frequency, slope):
    data = smooth_noise(0)
    product = paper.inner_product(transform(data), chirp(STARTS, frequency, slope), DELTA_K, PROJECTOR)
    assert product == pytest.approx(data @ strain(frequency=frequency, slope=slope) / RATE, abs=1e-7)


def test_each_sft_has_its_own_psd():
    data, sfts = smooth_noise(1), transform(smooth_noise(1))
    level = np.linspace(1, 5, ROWS)
    track, template = chirp(STARTS, 1.0, 0.04), strain(frequency=1.0, slope=0.04)
    product = paper.inner_product(sfts, track, DELTA_K, PROJECTOR, level[:, None])
    assert product == pytest.approx(2 * (data / held(level)) @ template / RATE, abs=1e-7)

    psd = level[:, None] / (1.5 + np.cos(sfts.frequencies / 2))
    overwhitened = np.fft.irfft(2 * np.fft.rfft(data.reshape(ROWS, -1)) / psd).ravel()
    product = paper.inner_product(sfts, track, DELTA_K, PROJECTOR, psd)
    assert product == pytest.approx(overwhitened @ template / RATE, abs=1e-7)


def test_missing_sfts_add_nothing():
    data = smooth_noise(2)
    data[[300, 301, 2000]] = np.nan
    sfts = transform(data)
    kept = ~np.isin(np.arange(ROWS), [1, 7])
    np.testing.assert_array_equal(sfts.times, STARTS[kept])
    product = paper.inner_product(sfts, chirp(sfts.times, 1.0, 0.04), DELTA_K, PROJECTOR[kept])
    assert product == pytest.approx(
        (data * strain(frequency=1.0, slope=0.04))[held(kept)].sum() / RATE, abs=1e-7
    )


def test_truncation_keeps_the_nearest_bins_of_a_narrow_band():
    sfts = transform(strain(np.ones(ROWS), frequency=16.1, slope=0.0))
    narrow = paper.SFTs(sfts.values[:, 62:67], sfts.times, DURATION, 62)
    product = paper.inner_product(narrow, chirp(STARTS, 16.1, 0.0), 4)
    share = (np.sinc(64.4 - np.arange(62, 67)) ** 2).sum()
    assert paper.relative_error(product, ROWS * DURATION / 2) == pytest.approx(1 - share**0.5, abs=2e-4)


def test_product_works_under_jit_vmap_and_grad():
    data = smooth_noise(3)

    def product(frequency, series):
        return paper.inner_product(transform(series), chirp(STARTS, frequency, 0.0), DELTA_K, PROJECTOR)

    frequencies = jnp.array([0.1, 2.0, 4.4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(product), (0, None)))(frequencies, data)
    waves = held(PROJECTOR) * np.exp(2j * np.pi * np.outer(frequencies, TIMES))
    np.testing.assert_allclose(values, waves.real @ data / RATE, atol=1e-7)
    np.testing.assert_allclose(slopes, (2j * np.pi * TIMES * waves).real @ data / RATE, atol=1e-4)
    batch = chirp(STARTS, frequencies[:, None], 0.0)
    np.testing.assert_allclose(paper.inner_product(transform(data), batch, DELTA_K, PROJECTOR), values)


def statistics(sfts, track, delta_k, psd):
    return (
        paper.maximised_log_likelihood(sfts, track, delta_k, psd),
        paper.f_statistic(sfts, track, delta_k, psd, A, B),
    )


@pytest.mark.parametrize(("frequency", "slope"), [(3.0, 0.1), (0.001, 0.0)], ids=["chirp", "wrapped"])
def test_twice_the_statistics_follow_chi_squared_in_changing_coloured_noise(frequency, slope):
    draws, size = 6000, 128
    psd = np.linspace(1, 9, ROWS)[:, None] * (1 + 50 / (1 + np.arange(size // 2 + 1)))
    white = np.random.default_rng(4).normal(size=(draws, ROWS, size)) * np.sqrt(size / DURATION / 2)
    values = np.fft.rfft(white) * np.sqrt(psd) * DURATION / size
    track = chirp(STARTS, frequency, slope)
    results = jax.jit(jax.vmap(lambda one: statistics(paper.SFTs(one, STARTS, DURATION), track, 4, psd)))(
        values
    )
    for result, freedom in zip(results, (2, 4), strict=True):
        assert stats.kstest(2 * result, stats.chi2(freedom).cdf).pvalue > 0.005
        assert 2 * result.mean() == pytest.approx(freedom, abs=3.5 * np.sqrt(2 * freedom / draws))


def test_statistics_of_a_batch_are_least_squares_fits_to_the_samples():
    data = strain(2 * A - 1j * B) + np.random.default_rng(5).normal(size=len(TIMES))
    frequencies = np.array([3.0, 3.002])
    results = statistics(transform(data), chirp(STARTS, frequencies[:, None]), 150, 2 / RATE)
    for result, patterns in zip(results, ([np.ones(ROWS)], [A, B]), strict=True):
        for value, frequency in zip(result, frequencies, strict=True):
            basis = np.array([strain(p * turn, frequency=frequency) for p in patterns for turn in (1, 1j)]).T
            fit = basis @ np.linalg.lstsq(basis, data, rcond=None)[0]
            assert value == pytest.approx(fit @ fit / 2, rel=5e-3)


def test_f_statistic_with_constant_patterns_is_the_phase_maximum():
    sfts, track = transform(1e-22 * smooth_noise(6)), chirp(STARTS)
    expected = paper.maximised_log_likelihood(sfts, track, 4, 1e-46)
    assert paper.f_statistic(sfts, track, 4, 1e-46, 0.3, -0.8) == pytest.approx(float(expected), rel=1e-9)


def test_gradient_of_the_f_statistic_matches_differences():
    sfts = transform(strain())
    value = jax.jit(jax.value_and_grad(lambda f: paper.f_statistic(sfts, chirp(STARTS, f), 4, 1.0, A, B)))
    difference = (value(3.002 + 1e-7)[0] - value(3.002 - 1e-7)[0]) / 2e-7
    assert value(3.002)[1] == pytest.approx(float(difference), rel=1e-5)


def test_track_outside_the_stored_bins_is_an_error_unless_it_is_silent_there():
    sfts, track = transform(smooth_noise(7)), chirp(STARTS, 1.0, 0.4)
    with pytest.raises(ValueError, match="SFTs hold 0 to 32 Hz"):
        paper.inner_product(sfts, track, DELTA_K)
    assert np.isnan(jax.jit(paper.inner_product, static_argnums=2)(sfts, track, DELTA_K))
    early = STARTS < 8
    product = paper.inner_product(sfts, track._replace(amplitude=1.0 * early), DELTA_K)
    assert product == pytest.approx(
        smooth_noise(7) @ strain(early, frequency=1.0, slope=0.4) / RATE, abs=1e-7
    )


def test_bad_input_is_explained():
    sfts, track = transform(strain()), chirp(STARTS)
    for change, message in [
        ({"psd": np.ones(ROWS)}, r"psd\[:, None\]"),
        ({"psd": -1.0}, "PSD positive"),
        ({"delta_k": 2.5}, "delta_k is 2.5"),
        ({"track": chirp(STARTS[1:])}, "at sfts.times"),
        ({"sfts": dataclasses.replace(sfts, times=STARTS / 2)}, "must not overlap"),
    ]:
        with pytest.raises(ValueError, match=message):
            paper.inner_product(**{"sfts": sfts, "track": track, "delta_k": DELTA_K} | change)
    with pytest.raises(ValueError, match="whole number"):
        paper.make_sfts(strain(), RATE, 1.01)
    with pytest.raises(ValueError, match="must be real"):
        transform(1j * strain())
