"""Short gaps in the data itself, with no SFTs: against dense matrices and closed forms."""

import itertools

import numpy as np
import pytest
from recordings import Scene, open_data

from bilby_sft import SFTInterferometer
from bilby_sft._bilby.detectors import data_of
from bilby_sft._evaluator.periods import GappedPeriod, Period

SCENE = Scene(6.0, 32.0, 512.0, high=200.0, approximant="IMRPhenomXAS", distance=20.0, bridging=True)
SIGNAL, NOISE = SCENE.signal(), SCENE.noise(0)
GROUPS = [(12.0, 12.5)], [(27.0, 27.25), (29.9, 29.92)]
GAPS = [*GROUPS[0], *GROUPS[1]]


def gated(strain, gaps=GAPS, **options):
    return SCENE.build(strain, gates=SCENE.gates(gaps), **options)


def on_grid(ifo):
    return GappedPeriod(data_of(ifo), Period(-16.0, 2 * len(SIGNAL), SCENE.rate))


def summed(ifo, signal=SIGNAL):
    """Return ⟨d|h⟩, ⟨h|h⟩ and ⟨d|d⟩."""
    data, zero = on_grid(ifo), np.zeros(1)
    spectrum = np.fft.rfft(np.pad(signal, len(signal) // 2)) / SCENE.rate
    power = data.power(spectrum, zero, False)[1][0] - data.hidden(spectrum, zero, None)[0, 0]
    return np.array([np.vdot(data.strain, spectrum).real / data.period.duration, power, data.data.power])


@pytest.mark.parametrize("seed", range(6))
def test_random_gaps_give_the_products_of_dense_matrices(seed):
    rng = np.random.default_rng(seed)
    starts = np.array([rng.uniform(5, 20), rng.uniform(26, 28), rng.uniform(29, 31.4)])
    gaps = np.transpose([starts, starts + np.exp(rng.uniform(np.log(0.004), np.log(0.5), 3))]).tolist()
    joined = gaps[2][0] - gaps[1][1] < 4.4
    ifo = gated(strain := SIGNAL + NOISE, gaps)
    ranks = [bridge.rank for bridge in data_of(ifo).bridges]
    product = SCENE.dense(gaps[:1], *([gaps[1:]] if joined else [gaps[1:2], gaps[2:]]), ranks=ranks)
    expected = product(strain, SIGNAL), product(SIGNAL, SIGNAL), product(strain, strain)
    assert summed(ifo) == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("gap", [(28.9, 29.1), (29.0, 29.01), (26.0, 28.0)])
def test_a_gate_keeps_what_exact_marginalisation_does(gap):
    whole = summed(SCENE.build(SIGNAL))[1]
    exact = SCENE.exact(SIGNAL, gap) / SCENE.exact(SIGNAL)
    assert 0.97 < summed(gated(SIGNAL, [gap]))[1] / whole / exact < 1.005


def test_the_snr_of_noise_has_unit_variance():
    # The product is symmetric, so ⟨n|h⟩ is the plain sum of n times what the data h becomes.
    ifo = gated(SIGNAL, [(27.0, 27.25), (29.0, 29.95)])
    data = on_grid(ifo)
    frequencies = data.period.frequencies
    band = (frequencies > SCENE.low) & (frequencies < SCENE.high)
    psd = SCENE.psd.power_spectral_density_interpolated(frequencies[band])
    variance = np.sum(abs(data.strain[band]) ** 2 * psd / 4) / data.period.duration
    assert variance == pytest.approx(summed(ifo)[1], rel=0.02)


def test_the_snr_has_unit_variance_in_real_strain():
    variances = []
    for name in "H1", "L1":
        strain = open_data(name)
        scene = Scene(9.7, 32.0, 4096.0, 20.0, 300.0, strain.t0.value, name, before_end=11.0, bridging=True)
        scene.approximant = "IMRPhenomXAS"
        # The second gate hides GW151226.
        ifo = scene.build(strain, psd=None, gates=scene.gates([(11, 11.2), (16.2, 16.8)]))
        data = GappedPeriod(data_of(ifo), Period(-16.0, 64 * 4096, scene.rate))
        spectrum, steps = (
            np.fft.rfft(np.pad(scene.signal(), 16 * 4096)) / scene.rate,
            60 * np.arange(-680, 681),
        )
        overlaps = np.fft.fft(spectrum * data.strain.conj(), 64 * 4096)[steps] / 64
        whole = data.power(spectrum, np.zeros(1), False)[1]
        powers = whole - data.hidden(spectrum, steps / scene.rate, None)[0]
        assert powers.min() < 0.5 * whole
        variances.append(np.mean(abs(overlaps) ** 2 / 2 / powers))
    assert np.mean(variances) == pytest.approx(1, abs=0.05)


def test_what_a_gap_holds_is_never_read():
    glitched = SIGNAL + NOISE
    for (start, end), value in zip(GAPS, (1.0, np.nan, -1e-15), strict=True):
        glitched[int(np.ceil(start * SCENE.rate)) : int(np.ceil(end * SCENE.rate))] = value
    np.testing.assert_array_equal(summed(gated(glitched)), summed(gated(SIGNAL + NOISE)))


@pytest.mark.parametrize("length", [0.01, 0.2, 2.0])
def test_a_wall_below_the_band_does_not_leak_through_a_gap(length):
    times = np.arange(len(SIGNAL)) / SCENE.rate
    wall = sum(size * np.sin(rate * times) for size, rate in [(3e-15, 7.0), (1e-16, 19.0), (1e-18, 60.0)])
    overlap, power, _ = summed(gated(wall, [(27.0, 27.0 + length)]))
    assert abs(overlap) < 0.01 * power**0.5


def test_a_wall_that_rounding_would_let_through_is_refused():
    with pytest.raises(ValueError, match="around the gap 12 s after the start of the data is far too large"):
        gated(SIGNAL + 1e-8 * np.sin(3 * np.arange(len(SIGNAL)) / SCENE.rate))


def test_blocks_and_a_stored_file_give_the_same_products():
    series = SCENE.series(SIGNAL + NOISE)
    cuts = [round(time * SCENE.rate) for time in (0, 12.0, 12.2, 12.6, 16.7, 27.1, 28, 29.91, 31, 32)]
    ifo, expected = gated(series[: cuts[1]]), summed(gated(series))
    for first, stop in itertools.pairwise(cuts[1:]):
        ifo.append(series[first:stop])
        data_of(ifo)  # a look at the data so far must leave no trace
    assert summed(ifo) == pytest.approx(expected, rel=1e-6)
    ifo.save("file.h5")
    assert summed(SFTInterferometer.load("file.h5")) == pytest.approx(summed(ifo), rel=1e-12)


def test_a_new_psd_just_after_a_gap_masks_the_rest_of_its_ringing():
    series = SCENE.series(SIGNAL)
    ifo = gated(series[: 28 * 512], [(26.0, 26.5)])
    ifo.append(series[28 * 512 :], psd=SCENE.psd)
    overlap, power, whole = summed(ifo)
    assert (overlap, whole) == pytest.approx((power, power), rel=1e-5)


@pytest.mark.parametrize(
    ("gaps", "bridged"),
    [([(10, 14.5)], 0), ([(3, 3.1)], 0), ([(10, 15), (17, 17.1), (25, 25.1)], 1)],
    ids=["long", "while the filter settles", "after a long one"],
)
def test_other_gaps_are_masked(gaps, bridged):
    ifo = gated(SIGNAL, gaps)
    overlap, power, _ = summed(ifo)
    assert len(data_of(ifo).bridges) == bridged
    assert overlap == pytest.approx(power, rel=1e-5)
    if not bridged:
        assert power == pytest.approx(SCENE.direct(gaps)(SIGNAL, SIGNAL), rel=1e-5)


def test_a_gap_between_series_on_different_grids_is_masked():
    series = SCENE.series(NOISE)
    late = series[20 * 512 :].copy()
    late.t0 = SCENE.start + 20.1003
    assert not data_of(SCENE.build([series[: 20 * 512], late])).bridges


@pytest.mark.parametrize(("length", "after"), [(0.05, 0.01), (0.5, 0.3), (1.0, 1.5)])
def test_a_wall_does_not_leak_where_the_strain_ends_soon_after_a_gap(length, after):
    # GEO's noise is 10⁷ times higher at 5 Hz than in the band.
    scene = Scene(6.0, 16.0, 256.0, 45.0, 128.0, name="GEO600", bridging=True)
    gates = scene.gates([(16 - after - length, 16 - after)])
    noise = scene.noise(1)
    data = data_of(scene.build(noise, gates=gates))
    before = data_of(scene.build(noise, gates=[(gates[0][0], np.inf)]))
    assert len(data.bridges) == 1
    # The strain after the gap adds a χ² of 2 × bandwidth × duration, less what the last ramp takes.
    assert data.power - before.power == pytest.approx(2 * 83 * (after - 0.2), abs=70)


def test_a_gate_on_strain_that_was_given_earlier_gets_a_warning(bilby_log):
    series = SCENE.series(NOISE)
    ifo = gated(series[: 8 * 512], [(5.0, 5.1)])
    ifo.append(series[8 * 512 : 9 * 512], gates=SCENE.gates([(5.0, 5.1), (8.0, 8.1)]))
    assert "lies before" not in bilby_log.text
    ifo.append(series[9 * 512 : 10 * 512], gates=SCENE.gates([(8.9, 9.1)]))
    assert "gate from GPS 1200000008.900000 lies before the appended strain" in bilby_log.text


def test_a_first_block_may_be_too_short_for_a_running_fit():
    series, options = SCENE.series(NOISE), dict(gaps=[(29.0, 29.1)], psd=None, psd_duration=32)
    ifo = gated(series[: 8 * 512], **options)
    with pytest.raises(ValueError, match="gives 3 periodograms"):
        data_of(ifo)
    ifo.append(series[8 * 512 :])
    assert data_of(ifo).power == pytest.approx(data_of(gated(series, **options)).power, rel=1e-6)
