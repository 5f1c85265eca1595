"""What the plots draw, against sums over the samples of the strain."""

import functools

import bilby
import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
from matplotlib.collections import QuadMesh
from recordings import Scene, ramps
from scipy.signal import hilbert
from scipy.special import ndtr

from bilby_sft import SFTLikelihood, plot

GAPS = [(47.0, 52.0)]
FILTER = 4.0
CASES = [("IMRPhenomT", True), ("IMRPhenomXAS", False)]


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@functools.cache
def analysed(approximant, gaps, **changes):
    scene = Scene(**dict(distance=100.0, approximant=approximant) | changes)
    strain = scene.signal() + scene.noise(0)
    ifo = scene.build(strain, gates=scene.gates(GAPS)) if gaps else scene.build(strain, periodic=True)
    return scene, strain, scene.likelihood(ifo)


def lines(axes, label):
    return [line.get_xydata().T for line in axes.lines if line.get_label() == label]


def pixels(axes):
    """Return the time, the frequency and the value of every pixel."""
    columns = []
    for mesh in (part for part in axes.collections if isinstance(part, QuadMesh)):
        corners = np.asarray(mesh.get_coordinates())
        centres = (corners[1:, 1:] + corners[:-1, :-1]).reshape(-1, 2) / 2
        columns.append([*centres.T, mesh.get_array().filled(np.nan).ravel()])
    return np.hstack(columns)


def times_of(scene):
    return np.arange(round(scene.duration * scene.rate)) / scene.rate + (scene.start - scene.merger)


def whitened(scene, strain):
    """Return the series whose squares sum to bilby's inner product."""
    f = np.fft.rfftfreq(len(strain), 1 / scene.rate)
    weights = ((f >= scene.low) & (f <= scene.high)) / scene.psd.power_spectral_density_interpolated(f)
    return np.fft.irfft(np.fft.rfft(strain) * np.sqrt(2 * weights / scene.rate))


@pytest.mark.parametrize(
    "approximant, gaps, changes",
    [*((*case, {}) for case in CASES), ("IMRPhenomXHM", False, dict(mass_ratio=0.1, distance=30.0))],
)
def test_snr_by_a_time_is_that_of_the_strain_up_to_it(approximant, gaps, changes):
    scene, strain, likelihood = analysed(approximant, gaps, **changes)
    (axes,) = plot.snr_growth(likelihood, scene.truth).axes
    (matched,), (optimal,) = lines(axes, "H1, matched"), lines(axes, "H1, optimal")
    signal = scene.signal()
    product = scene.direct(GAPS) if gaps else lambda a, b: whitened(scene, a) @ whitened(scene, b)
    for time in -8.0, -3.0, -1.0, 1.9:
        so_far = hilbert(signal) * ndtr((time - times_of(scene)) / 0.03)
        norm = product(signal, so_far.real) ** 0.5
        overlap = np.hypot(product(strain, so_far.real), product(strain, so_far.imag))
        # Before the merger, the bins place the cut only to within their spacing.
        assert np.interp(time, *optimal) == pytest.approx(norm, rel=0.02 if time < 0 else 1e-3)
        assert np.interp(time, *matched) == pytest.approx(overlap / norm, abs=0.4 if time < 0 else 0.02)


def test_the_network_adds_detectors_and_takes_a_posterior_row_when_marginalised():
    scenes = [Scene(approximant="IMRPhenomXAS", name=name) for name in ("H1", "L1")]
    scene, priors = scenes[0], scenes[0].priors()
    priors["phase"] = bilby.core.prior.Uniform(0, 2 * np.pi)
    ifos = [each.build(each.signal() + each.noise(n), periodic=True) for n, each in enumerate(scenes)]
    likelihood = scene.likelihood(*ifos, priors=priors, time_marginalization=True, phase_marginalization=True)
    row = pandas.Series(scene.truth | dict(H1_matched_filter_snr=1j))
    (axes,) = plot.snr_growth(likelihood, row).axes
    signals = [
        ifo.get_detector_response(scene.generator().frequency_domain_strain(scene.truth), scene.truth)
        for ifo in ifos
    ]
    powers = [ifo.optimal_snr_squared(h).real for ifo, h in zip(ifos, signals, strict=True)]
    overlap = sum(ifo.inner_product(h) for ifo, h in zip(ifos, signals, strict=True))
    expected = {"L1, optimal": powers[1] ** 0.5, "Network, optimal": sum(powers) ** 0.5}
    expected["Network, matched"] = abs(overlap) / sum(powers) ** 0.5
    assert {label: lines(axes, label)[0][1, -1] for label in expected} == pytest.approx(expected, rel=1e-3)
    assert [axes.get_title("left") for axes in plot.spectrogram(likelihood, row).axes[:2]] == ["H1", "L1"]


@pytest.mark.parametrize("approximant, gaps", CASES)
def test_the_track_is_the_signals_frequency_and_the_power_lies_along_it(approximant, gaps):
    scene, _, likelihood = analysed(approximant, gaps, distance=10.0)
    axes = plot.spectrogram(likelihood, scene.truth).axes[0]
    (track,), (bins,) = lines(axes, "Track"), lines(axes, "Bins read")
    times = times_of(scene)
    phase, trials = np.unwrap(np.angle(hilbert(scene.signal()))), np.array([-8.0, -4.0, -2.0])
    expected = (np.interp(trials + 0.25, times, phase) - np.interp(trials - 0.25, times, phase)) / np.pi
    np.testing.assert_allclose(np.interp(trials, *track), expected, rtol=0.01)
    assert bins.shape[1] == likelihood.meta_data["bilby_sft"]["bins"]

    time, frequency, power = pixels(axes)
    loud = power > 20  # noise reaches this in two pixels of a billion
    windows = np.interp(frequency[loud], track[1], track[0])
    assert loud.sum() > 20
    assert np.median(abs(time[loud] - windows) / abs(windows)) < 0.5


@pytest.mark.parametrize("gaps", [False, True])
def test_noise_has_unit_power_and_gaps_have_none(gaps):
    scene, _, likelihood = analysed("IMRPhenomXAS", gaps, distance=1e6)
    axes = plot.spectrogram(likelihood, scene.truth).axes[0]
    time, _, power = pixels(axes)
    assert np.nanmean(power[(time > -5) & (time < 0)]) == pytest.approx(1, abs=0.1)

    drawn = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in axes.patches]
    merger = scene.merger - scene.start
    tail = ramps(FILTER, scene.low)[1][0]
    lost = GAPS[0][0] - tail - merger, GAPS[0][1] + tail - merger
    assert any(span == pytest.approx(lost, abs=0.01) for span in drawn) if gaps else not drawn
    middle = np.nanmean(power[abs(time - np.mean(lost)) < 0.5])
    assert middle < 0.5 if gaps else middle > 0.7


def test_data_kept_only_for_the_priors_draws_the_same():
    scene, strain, likelihood = analysed("IMRPhenomXAS", True, distance=1e6)
    trimmed = scene.likelihood(scene.build(strain, gates=scene.gates(GAPS), priors=scene.priors()))
    whole, kept = (pixels(plot.spectrogram(each, scene.truth).axes[0]) for each in (likelihood, trimmed))
    np.testing.assert_allclose(kept, whole, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("function", [plot.spectrogram, plot.snr_growth])
def test_what_cannot_be_drawn_is_refused(function):
    scene, _, likelihood = analysed("IMRPhenomXAS", False)
    with pytest.raises(ValueError, match="outside the SFTs"):
        function(likelihood, scene.truth | dict(chirp_mass=2.0))
    with pytest.raises(TypeError, match="need an SFTLikelihood"):
        function(
            bilby.gw.GravitationalWaveTransient(likelihood.interferometers, scene.generator()), scene.truth
        )
    unknown = bilby.gw.WaveformGenerator(
        scene.duration, scene.rate, scene.start, bilby.gw.source.sinegaussian
    )
    with pytest.raises(ValueError, match="no SFTs to plot"):
        function(SFTLikelihood(likelihood.interferometers, unknown), scene.truth)
