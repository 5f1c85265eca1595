"""Gaps, drifting noise and blocks, through the likelihood."""

import itertools
import pickle
from unittest import mock

import numpy as np
import pytest
from bilby.core.prior import PowerLaw, Uniform
from gwpy.spectrogram import Spectrogram
from recordings import Scene, products
from scipy.optimize import minimize
from scipy.special import logsumexp

from bilby_sft._bilby.detectors import data_of, noise_log_likelihood
from bilby_sft._data.whitening import NoiseCurve

GAPS = [(45.0, 46.5), (53.0, 53.25)]


@pytest.fixture(scope="module")
def scene():
    return Scene(distance=250.0, approximant="IMRPhenomXAS")


@pytest.fixture(scope="module")
def strain(scene):
    return scene.signal() + scene.noise(0)


@pytest.fixture(scope="module")
def gated(scene, strain):
    return scene.likelihood(scene.build(strain, gates=scene.gates(GAPS)))


def with_gaps(scene, strain, value=np.nan, gaps=GAPS):
    strain = strain.copy()
    for first, last in gaps:
        strain[round(first * scene.rate) : round(last * scene.rate)] = value
    return strain


def assert_follows_direct_sum(scene, likelihood, strain, product):
    """The accuracy rule, on points near the peak."""
    rng = np.random.default_rng(0)
    signal, errors = scene.signal(), []
    snr = product(signal, signal) ** 0.5
    for _ in range(5):
        point = dict(scene.truth)
        for key, width in ("phase", 1.0), ("geocent_time", 2e-3), ("luminosity_distance", scene.distance):
            point[key] += width / snr * rng.normal()
        template = scene.signal(point)
        expected = product(strain, template) - product(template, template) / 2
        errors.append(likelihood.log_likelihood_ratio(point) - expected)
    assert abs(np.mean(errors)) < 0.1 + 2e-5 * snr**2
    assert np.std(errors) < 0.05
    assert likelihood.noise_log_likelihood() == pytest.approx(-product(strain, strain) / 2, rel=1e-5)


def test_likelihood_with_gaps_is_the_direct_sum(scene, strain, gated):
    assert_follows_direct_sum(scene, gated, strain, scene.direct(GAPS))


def test_likelihood_with_a_spectrogram_is_the_direct_sum(scene, strain):
    frequencies, psd = scene.psd.frequency_array, scene.psd.psd_array
    rows = [psd * (1 + n * frequencies / (frequencies + 50)) for n in range(4)]
    spectrogram = Spectrogram(rows, t0=scene.start, dt=18, frequencies=frequencies)
    likelihood = scene.likelihood(scene.build(strain, psd=spectrogram, gates=scene.gates(GAPS[:1])))
    epochs = [(NoiseCurve(frequencies, row), 18 * (n + 1)) for n, row in enumerate(rows)]
    assert_follows_direct_sum(scene, likelihood, strain, scene.direct(GAPS[:1], epochs))


def test_gap_contents_do_not_change_the_likelihood(scene, strain, gated):
    glitched = with_gaps(scene, strain, 1e6 * strain.std())
    likelihood = scene.likelihood(scene.build(glitched, gates=scene.gates(GAPS)))
    assert likelihood.log_likelihood(scene.truth) == gated.log_likelihood(scene.truth)


def test_every_way_to_mark_a_gap_gives_the_same_data(scene, strain, gated):
    segments = scene.gates([(0, 45), (46.5, 53), (53.25, 64)])
    np.savetxt("segments.txt", segments, fmt="%.3f")
    series = scene.series(strain)
    for ifo in (
        scene.build(with_gaps(scene, strain), periodic=None),
        scene.build([series.crop(*segment) for segment in reversed(segments)], periodic=None),
        scene.build(strain, segments=segments, periodic=None),
        scene.build(strain, segments="segments.txt", periodic=None),
    ):
        assert noise_log_likelihood(ifo) == pytest.approx(gated.noise_log_likelihood(), abs=1e-6)


def test_best_fit_is_unbiased_with_a_fifth_of_the_power_in_gaps(scene):
    signal, gaps = scene.signal(), [(45.0, 46.0), (52.0, 60.0)]
    likelihood = scene.likelihood(scene.build(with_gaps(scene, signal, gaps=gaps)))
    power = products(likelihood, scene.truth)[1]
    assert power < 0.8 * scene.direct()(signal, signal)
    widths = dict(chirp_mass=0.02, geocent_time=0.01, phase=1.0, luminosity_distance=scene.distance)

    def cost(steps):
        moved = {
            key: scene.truth[key] + step * widths[key] / power**0.5
            for key, step in zip(widths, steps, strict=True)
        }
        return -likelihood.log_likelihood_ratio({**scene.truth, **moved})

    simplex = np.vstack([np.zeros(4), np.eye(4)]) - 0.3
    best = minimize(cost, np.zeros(4), method="Nelder-Mead", options=dict(initial_simplex=simplex))
    # A best fit that is x σ from the truth, in any direction, gains x²/2.
    assert -1e-3 < cost(np.zeros(4)) - best.fun < 0.2**2 / 2


def snr_variance(scene, interferometer, first, last):
    """Return the variance of ⟨n|h⟩/√⟨h|h⟩ over mergers that are far enough apart to be independent."""
    priors = scene.priors()
    priors["geocent_time"].minimum, priors["geocent_time"].maximum = scene.start + first, scene.start + last
    # So many edges would have templates summed directly. Their corrections are too small to matter here.
    with mock.patch("bilby_sft._planning.planner.plan_gap_edges", return_value=((), ())):
        likelihood = scene.likelihood(interferometer, priors=priors, accuracy=1e-2)
    values = []
    for time in np.arange(first, last, (last - first) / 3000):
        overlap, power = products(likelihood, {**scene.truth, "geocent_time": scene.start + time})
        values.append((abs(overlap) ** 2 / 2, power))
    squares, powers = np.transpose(values)
    heard = powers > 0.1 * np.median(powers)
    return np.mean(squares[heard] / powers[heard])


@pytest.mark.parametrize("estimated", [False, True])
def test_snr_has_unit_variance_with_gaps_and_noise_that_drifts_fourfold(estimated):
    scene = Scene(duration=1024.0, rate=512.0, high=200.0, approximant="IMRPhenomXAS")
    level = 4 ** np.linspace(0, 1, round(scene.duration * scene.rate))
    gaps = [(start, start + 5) for start in range(60, 1000, 47)]
    strain = with_gaps(scene, scene.noise(1) * level**0.5, gaps=gaps)
    rows = np.outer(level.reshape(32, -1).mean(axis=1), scene.psd.psd_array)
    given = Spectrogram(rows, t0=scene.start, dt=32, frequencies=scene.psd.frequency_array)
    ifo = scene.build(strain, **(dict(psd=None, psd_duration=256) if estimated else dict(psd=given)))
    assert snr_variance(scene, ifo, 30, 1020) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("noise", [{}, dict(psd=None, psd_duration=32)])
def test_blocks_give_the_same_likelihood_as_all_at_once(scene, strain, noise):
    series = scene.series(with_gaps(scene, strain))
    cuts = [0, 20_001, 20_002, 21_000, 46_100, 47_000, 60_000, 63_400, len(series)]
    ifo = scene.build(series[: cuts[1]], priors=scene.priors(), **noise)
    for first, stop in itertools.pairwise(cuts[1:]):
        ifo.append(series[first:stop])
        data_of(ifo)  # a look at the data so far must leave no trace
    in_blocks, at_once = scene.likelihood(ifo), scene.likelihood(scene.build(series, **noise))
    assert in_blocks.log_likelihood(scene.truth) == pytest.approx(
        at_once.log_likelihood(scene.truth), abs=0.01
    )


def test_likelihood_follows_data_that_ends_before_the_merger(scene, strain):
    series = scene.series(strain)
    ifo = scene.build(series[: 56 * 1024])
    likelihood = scene.likelihood(ifo)
    assert_follows_direct_sum(scene, likelihood, strain, scene.direct([(56, 64)]))
    ifo.append(series[56 * 1024 :])
    assert ifo.duration == 64
    assert_follows_direct_sum(scene, likelihood, strain, scene.direct())


def test_a_detector_that_is_off_throughout_the_signal_adds_nothing():
    scene, other = Scene(distance=250.0), Scene(name="L1")
    gated = scene.likelihood(scene.build(scene.signal() + scene.noise(0), gates=scene.gates(GAPS)))
    off = other.build(other.series(other.noise(2))[: 20 * 1024], duration=64)
    both = scene.likelihood(gated.interferometers[0], off)
    expected = gated.log_likelihood_ratio(scene.truth)
    assert both.log_likelihood_ratio(scene.truth) == pytest.approx(expected, abs=1e-3)


def test_priors_outside_what_was_kept_are_refused(scene, strain):
    ifo = scene.build(strain, priors=scene.priors())
    priors = scene.priors()
    priors["geocent_time"].minimum -= 55
    with pytest.raises(ValueError, match="stored coverage"):
        scene.likelihood(ifo, priors=priors)


def test_a_pickled_likelihood_gives_the_same_value(scene, gated):
    assert pickle.loads(pickle.dumps(gated)).log_likelihood(scene.truth) == gated.log_likelihood(scene.truth)


@pytest.mark.parametrize(
    ("approximant", "chirp_mass", "sky"),
    [("IMRPhenomT", 4.0, (4.3, -0.6)), ("IMRPhenomXAS", 4.0, (2.0, 0.8)), ("IMRPhenomXHM", 7.5, (2.0, 0.8))],
)
def test_power_lost_in_a_gap_follows_the_true_arrival_time(approximant, chirp_mass, sky):
    # High spins put the post-Newtonian track off, and these sky positions add the detector's delay.
    scene = Scene(chirp_mass, approximant=approximant, mass_ratio=0.3)
    scene.truth.update(ra=sky[0], dec=sky[1], chi_1=0.9, chi_2=-0.9, theta_jn=1.2)
    signal, gaps = scene.signal(), [(52.0, 55.0)]
    likelihood = scene.likelihood(scene.build(with_gaps(scene, signal, gaps=gaps)))
    expected = scene.direct(gaps)(signal, signal)
    overlap, power = products(likelihood, scene.truth)
    assert overlap.real == pytest.approx(expected, rel=2e-5)
    assert power == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("end", [64.0, 60.0], ids=["whole", "ending before the merger"])
def test_marginalised_time_with_a_gap_is_the_sum_over_times(end):
    scene = Scene(approximant="IMRPhenomXAS", distance=250.0, rotation=True)
    strain = with_gaps(scene, scene.signal() + scene.noise(0), gaps=[(53.0, 54.0)])
    ifo = scene.build(strain[: round(end * scene.rate)])
    priors = scene.priors()
    priors["geocent_time"] = Uniform(scene.merger - 0.01, scene.merger + 0.19)  # the peak is far off centre
    plain = scene.likelihood(ifo, priors=priors)
    marginalised = scene.likelihood(ifo, priors=priors.copy(), time_marginalization=True)
    step = 2 / scene.rate
    times = scene.merger + 2e-4 + step * np.arange(-5, 50)
    values = [plain.log_likelihood_ratio({**scene.truth, "geocent_time": time}) for time in times]
    found = marginalised.log_likelihood_ratio({**scene.truth, "time_jitter": 2e-4})
    assert found == pytest.approx(logsumexp(values, b=step / 0.2), abs=0.05)


def test_a_waveform_that_starts_inside_the_band_is_refused():
    scene = Scene(approximant="IMRPhenomXAS")
    ifo = scene.build(scene.noise(0))
    scene.low = 30.0
    with pytest.raises(ValueError, match="covers 30 to 400 Hz, but H1"):
        scene.likelihood(ifo)


@pytest.mark.parametrize("phase", [False, True])
def test_a_detector_that_is_off_for_the_whole_signal_has_a_likelihood_ratio_of_one(phase, distance_table):
    scene = Scene(9.0, 64.0, approximant="IMRPhenomXAS")
    priors = scene.priors()
    priors.update(phase=Uniform(0, 2 * np.pi), luminosity_distance=PowerLaw(2, 200, 4000))
    likelihood = scene.likelihood(
        scene.build(scene.noise(0), gates=scene.gates([(10, 64)])),
        priors=priors,
        phase_marginalization=phase,
        distance_marginalization=True,
        distance_marginalization_lookup_table=distance_table(priors["luminosity_distance"], phase),
    )
    assert likelihood.log_likelihood_ratio(scene.truth) == pytest.approx(0, abs=0.01)
    alone = likelihood.compute_per_detector_log_likelihood(dict(scene.truth))["H1_log_likelihood"]
    assert alone == pytest.approx(0, abs=0.01)
