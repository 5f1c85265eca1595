"""⟨h|h⟩ where an edge of the mask cuts a signal late, against a direct sum over every sample."""

import multiprocessing

import bilby
import jax
import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw.detector import calibration
from gwpy.spectrogram import Spectrogram
from quick_model import JAX_MODELS
from recordings import Scene, products, ramps
from scipy.special import logsumexp

from bilby_sft import plot
from bilby_sft._data.whitening import NoiseCurve
from bilby_sft._validation.comparison import comparison_for
from bilby_sft.likelihood import route_of, template_of

BOUND = 2e-5  # of ⟨h|h⟩


def scene_of(chirp_mass=26.0, approximant="IMRPhenomXAS", **options):
    """A source in a PSD with a strong line, at which the filter rings."""
    scene = Scene(chirp_mass, 48.0, before_end=8.0, approximant=approximant, **options)
    frequencies = np.arange(10, 512, 1 / 16)
    psd = scene.psd.power_spectral_density_interpolated(frequencies)
    line = 1 + 1e3 * np.exp(-(((frequencies - 60) / 0.1) ** 2))
    scene.psd = bilby.gw.detector.PowerSpectralDensity(frequencies, psd * line)
    return scene


def gap(scene, before, on=False):
    """Return a gap by which the mask goes off, or comes on, some seconds before the merger."""
    edge, tail = scene.merger - scene.start - before, ramps(4.0, scene.low)[1][0]
    times = (0.0, edge - tail) if on else (edge + tail, edge + 0.7)
    return [tuple(round(time * scene.rate) / scene.rate for time in times)]


def gated(scene, gaps):
    return scene.build(scene.signal(), gates=scene.gates(gaps))


def assert_power_is_direct(scene, likelihood, product, point=None, index=0):
    point = point or scene.truth
    signal = scene.signal(point)
    assert products(likelihood, point, index)[1] == pytest.approx(product(signal, signal), rel=BOUND)


@pytest.mark.parametrize(
    ("chirp_mass", "before", "on", "approximant"),
    [
        (26.0, 0.0, False, "IMRPhenomXAS"),
        (26.0, 0.03, True, "IMRPhenomXAS"),
        (4.0, 1.5, True, "IMRPhenomXAS"),
        (9.7, 0.6, False, "IMRPhenomXAS"),
        (12.0, 0.0, False, "IMRPhenomXHM"),
    ],
)
def test_power_is_the_direct_sum_across_the_prior(chirp_mass, before, on, approximant):
    scene = scene_of(chirp_mass, approximant, mass_ratio=0.3, rotation=True)
    scene.truth["theta_jn"] = 1.2
    gaps = gap(scene, before, on)
    likelihood, product = scene.likelihood(gated(scene, gaps)), scene.direct(gaps)
    # The merger moves towards the side that is kept, so that a tenth of the power or more is left.
    for factor, delay in (1, 0.0), (0.98, 0.1), (1.02, 0.04):
        moved = dict(chirp_mass=chirp_mass * factor, geocent_time=scene.merger + (delay if on else -delay))
        assert_power_is_direct(scene, likelihood, product, scene.truth | moved)


def test_a_slow_ramp_of_a_low_band_cuts_a_merger_rightly():
    scene = Scene(15.0, 64.0, 1024.0, 2.0, 500.0, before_end=4.0, approximant="IMRPhenomXAS")
    scene.psd = bilby.gw.detector.PowerSpectralDensity(psd_file="ET_D_psd.txt")
    gaps = [(60.4375, 64.0)]  # the ramp's middle is at the merger
    likelihood = scene.likelihood(scene.build(np.zeros(2**16), gates=scene.gates(gaps)))
    direct = comparison_for(likelihood).direct
    for delay in -0.09, 0.0, 0.09:
        point = {**scene.truth, "geocent_time": scene.merger + delay}
        assert likelihood.log_likelihood_ratio(point) == pytest.approx(direct(point), rel=BOUND)


def test_a_strongly_precessing_signal_is_cut_rightly():
    scene = Scene(7.5, 40.0, 512.0, high=200.0, before_end=8.0, approximant="IMRPhenomXP", mass_ratio=0.15)
    del scene.truth["chi_1"], scene.truth["chi_2"]
    scene.truth.update(a_1=0.95, a_2=0.5, tilt_1=1.6, tilt_2=2.0, phi_12=1.0, phi_jl=0.5, theta_jn=1.3)
    gaps = [(28.0, 40.0)]
    signal, found = scene.signal(), products(scene.likelihood(gated(scene, gaps)), scene.truth)[1]
    assert abs(found - scene.direct(gaps)(signal, signal)) < BOUND * scene.direct()(signal, signal)


def test_harmonics_overlap_rightly_when_only_the_merger_is_kept():
    scene = scene_of(7.5, "IMRPhenomXHM", mass_ratio=0.3)
    scene.truth.update(chi_1=0.9, chi_2=-0.9, theta_jn=1.2)
    gaps = gap(scene, 0.3, on=True) + gap(scene, -2.5)  # that run has a short filter of its own
    generator = scene.generator()
    generator.waveform_arguments["PhenomXHMThresholdMband"] = 0  # LAL's interpolation errs by 1e-5
    scene.generator = lambda: generator
    assert_power_is_direct(scene, scene.likelihood(gated(scene, gaps)), scene.direct(gaps))


def test_each_detector_has_its_own_edges():
    scenes = [scene_of(name=name) for name in ("H1", "L1", "V1")]
    scenes[2].psd = scenes[2].detector.power_spectral_density
    gaps = [[], gap(scenes[0], 0.0), gap(scenes[0], 0.0)]
    likelihood = scenes[0].likelihood(*map(gated, scenes, gaps))
    for index, scene in enumerate(scenes):
        assert_power_is_direct(scene, likelihood, scene.direct(gaps[index]), index=index)


def test_a_step_in_the_psd_at_the_merger_is_the_direct_sum():
    scene = scene_of()
    frequencies, rows = scene.psd.frequency_array, [scene.psd.psd_array, 4 * scene.psd.psd_array]
    stepping = Spectrogram(rows, t0=scene.start, dt=40.0, frequencies=frequencies)
    likelihood = scene.likelihood(scene.build(scene.signal(), psd=stepping))
    epochs = [(NoiseCurve(frequencies, row), end) for row, end in zip(rows, (40.0, np.inf), strict=True)]
    assert_power_is_direct(scene, likelihood, scene.direct(epochs=epochs))


@pytest.mark.parametrize("after", [0.004, 0.18])
def test_marginalised_time_is_the_sum_of_direct_sums(after):
    scene = scene_of(distance=40.0, rotation=True)
    gaps, signal, priors = gap(scene, 0.0), scene.signal(), scene.priors()
    priors["geocent_time"] = Uniform(scene.merger - 0.01, scene.merger + after)
    likelihood = scene.likelihood(gated(scene, gaps), priors=priors.copy(), time_marginalization=True)
    product, step = scene.direct(gaps), 2 / scene.rate
    templates = [scene.signal({**scene.truth, "geocent_time": scene.merger + step * n}) for n in (-1, 0, 1)]
    values = [product(signal, template) - product(template, template) / 2 for template in templates]
    assert max(values) > 5000
    expected = logsumexp(values, b=step / priors["geocent_time"].width)
    found = likelihood.log_likelihood_ratio({**scene.truth, "time_jitter": 0.0})
    assert found == pytest.approx(expected, rel=BOUND)


def with_calibration(scene, gaps):
    ifo, priors = gated(scene, gaps), scene.priors()
    ifo.calibration_model = calibration.CubicSpline("recalib_H1_", scene.low, scene.high, 5)
    splines = bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline
    priors.update(splines(0.1, 0.1, scene.low, scene.high, 5, "H1"))
    return ifo, priors


def test_sampled_calibration_is_the_direct_sum():
    scene = scene_of()
    gaps = gap(scene, 0.0)
    ifo, priors = with_calibration(scene, gaps)
    names = [f"recalib_H1_{kind}_{n}" for kind in ("amplitude", "phase") for n in range(5)]
    errors = dict(zip(names, np.random.default_rng(0).normal(0, 0.1, 10), strict=True))
    spectrum, frequencies = np.fft.rfft(scene.signal()), scene.periodic().frequency_array
    spectrum[1:] *= ifo.calibration_model.get_calibration_factor(frequencies[1:], **errors)
    signal = np.fft.irfft(spectrum)
    found = products(scene.likelihood(ifo, priors=priors), scene.truth | errors)[1]
    assert found == pytest.approx(scene.direct(gaps)(signal, signal), rel=BOUND)


def test_a_patch_does_not_hide_that_a_tabulated_curve_is_too_rough_for_the_bins():
    scene, frequencies = scene_of(), np.arange(20, 400, 0.025)
    ifo, priors = gated(scene, gap(scene, 0.0)), scene.priors()
    curve = 1 + 0.1 * np.exp(-(((frequencies - 71.3) / 0.6) ** 2)) + 0j
    ifo.calibration_model = calibration.Precomputed("H1", curve[None], frequencies)
    priors["recalib_index_H1"] = 0
    with pytest.raises(ValueError, match="between neighbouring SFT bins"):
        scene.likelihood(ifo, priors=priors)


@pytest.mark.parametrize("on", [False, True])
def test_each_marginalised_curve_and_time_has_the_power_of_the_direct_sum(on):
    scene, other = scene_of(rotation=True), scene_of(name="L1", rotation=True)
    gaps = gap(scene, 0.0, on)
    (ifo, priors), plain = with_calibration(scene, gaps), gated(other, [])
    plain.calibration_model = calibration.CubicSpline("recalib_L1_", scene.low, scene.high, 5)
    priors.update({key.replace("H1", "L1"): priors[key] for key in priors if "H1" in key})
    priors["geocent_time"] = Uniform(scene.merger - 0.04, scene.merger + 0.04)
    options = dict(time_marginalization=True, calibration_marginalization=True, number_of_response_curves=3)
    likelihood = scene.likelihood(ifo, plain, priors=priors, **options)
    evaluator = route_of(likelihood).analysis.evaluator
    template = template_of(likelihood, {**scene.truth, "time_jitter": 0.0}, False)

    frequencies, shifts = scene.periodic().frequency_array, evaluator.request.times.shifts
    shifts = shifts + template.extrinsic.time - (scene.merger - scene.start)
    expected, picked = np.zeros((3, 3)), [0, len(shifts) // 2 + 3, -1]
    for one, product in (scene, scene.direct(gaps)), (other, other.direct()):
        curves, spectrum = (
            evaluator.request.curves.curves[one.name].at(frequencies.clip(1)),
            np.fft.rfft(one.signal()),
        )
        for curve, n in np.ndindex(3, 3):
            h = np.fft.irfft(spectrum * curves[curve] * np.exp(-2j * np.pi * frequencies * shifts[picked[n]]))
            expected[curve, n] += product(h, h)
    for integrands in evaluator.integrands(template), evaluator.direct.integrands(template):
        for grid in evaluator.kernel.marginalisation.sums:
            integrands = grid.expand(integrands)
        np.testing.assert_allclose(integrands.totals()[1][:, picked], expected, rtol=BOUND)
    assert not evaluator.slow_calls.summary["count"]


def test_templates_near_too_many_edges_are_summed_directly(monkeypatch, bilby_log):
    monkeypatch.setattr("bilby_sft._planning.gap_edges._MOST_EDGES", 1)
    scene = scene_of()
    gaps, priors = [(20.0, 21.0), *gap(scene, 0.0)], scene.priors()
    priors["geocent_time"].minimum -= 25
    likelihood, product = scene.likelihood(gated(scene, gaps), priors=priors), scene.direct(gaps)
    assert "summed directly, which is slow" in bilby_log.text
    slow = []
    for before in 0.0, 0.3, 8.0, 18.6, 20.2:
        assert_power_is_direct(
            scene, likelihood, product, {**scene.truth, "geocent_time": scene.merger - before}
        )
        slow.append(route_of(likelihood).analysis.evaluator.slow_calls.summary["count"])
    assert (np.diff(slow, prepend=0) > 0).tolist() == [True, True, False, True, True]


def test_only_late_edges_cost_more_frequencies():
    def extra(scene, gaps):
        plan = route_of(scene.likelihood(gated(scene, gaps))).analysis.evaluator.plan
        return len(plan.template_frequencies) - len(plan.frequencies)

    scene = scene_of()
    assert extra(scene, gap(scene, 0.0)) > 2 * extra(scene, gap(scene, 0.8)) > 0
    assert extra(scene, gap(scene, -1.8)) == 0
    assert extra(scene, gap(scene, 3.0, on=True)) == 0
    light = Scene(1.2, 256.0, approximant="IMRPhenomXAS")
    assert extra(light, gap(light, 100.0)) == 0


@pytest.mark.parametrize("accuracy", [1e-3, 1e-2])
def test_a_coarse_accuracy_bounds_the_error_at_an_edge_in_the_merger(accuracy):
    scene = scene_of()
    gaps, whole = gap(scene, 0.0), scene.direct()(scene.signal(), scene.signal())
    likelihood, product = scene.likelihood(gated(scene, gaps), accuracy=accuracy), scene.direct(gaps)
    for delay in np.linspace(-0.1, 0.1, 9):
        point = {**scene.truth, "geocent_time": scene.merger + delay}
        signal = scene.signal(point)
        assert abs(products(likelihood, point)[1] - product(signal, signal)) / 2 < accuracy * whole


def test_a_hidden_template_gains_nothing_on_silent_data():
    scene = scene_of(distance=10.0)
    priors = scene.priors()
    priors["geocent_time"] = Uniform(scene.merger, scene.merger + 1)
    ifo = scene.build(0 * scene.signal(), gates=scene.gates(gap(scene, 0.0)))
    likelihood = scene.likelihood(ifo, priors=priors, accuracy=1e-2)
    points = ({**scene.truth, "geocent_time": scene.merger + delay} for delay in np.linspace(0, 1, 50))
    assert max(map(likelihood.log_likelihood_ratio, points)) <= 0


def in_worker(queue, likelihood, point):
    queue.put(likelihood.log_likelihood_ratio(point))


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.parametrize("model", JAX_MODELS)
def test_gradient_plot_and_forked_worker_follow_the_likelihood(model):
    scene = scene_of(approximant="IMRPhenomT", distance=300.0, bridging=True, model=model)
    gaps, point = [(39.8, 39.83), (40.25, 48.0)], {**scene.truth, "phase": 1.1}  # one is bridged, one masked
    likelihood = scene.likelihood(gated(scene, gaps))
    plan = route_of(likelihood).analysis.evaluator.plan
    assert plan.bridges and plan.gap_edges

    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    worker = context.Process(target=in_worker, args=(queue, likelihood, point), daemon=True)
    worker.start()
    assert queue.get(timeout=120) == likelihood.log_likelihood_ratio(point)
    worker.join()

    function, step = likelihood.as_jax_function(), 2.0**-16
    slope = jax.jit(jax.grad(lambda time: function({**point, "geocent_time": time})))(scene.merger)
    ends = [
        likelihood.log_likelihood_ratio({**point, "geocent_time": scene.merger + s}) for s in (-step, step)
    ]
    assert slope == pytest.approx(np.diff(ends)[0] / (2 * step), rel=1e-3)

    signal = scene.signal()
    _, optimal = plot.snr_growth(likelihood, scene.truth).axes[0].lines
    assert optimal.get_ydata()[-1] ** 2 == pytest.approx(
        scene.dense(gaps[:1], end=40.25)(signal, signal), rel=BOUND
    )


def test_data_that_ends_two_seconds_after_a_long_signal_needs_no_patch():
    scene = Scene(1.2, 256.0, approximant="IMRPhenomXAS")
    signal = scene.signal()
    likelihood = scene.likelihood(scene.build(signal, filter_duration=20.0))
    assert not route_of(likelihood).analysis.evaluator.plan.gap_edges
    expected = scene.direct(filter_duration=20.0)(signal, signal)
    assert products(likelihood, scene.truth)[1] == pytest.approx(expected, rel=2e-5)
