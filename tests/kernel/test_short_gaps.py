"""The likelihood across short gaps, against dense matrices."""

from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw.detector import calibration
from recordings import Scene, products
from scipy.interpolate import CubicSpline
from scipy.special import i0e, logsumexp
from workloads import errors

from bilby_sft._bilby.detectors import data_of
from bilby_sft._evaluator.unprojected import Unprojector
from bilby_sft.likelihood import route_of, template_of


def scene_of(chirp_mass, snr, approximant="IMRPhenomXAS", **options):
    """A source in a PSD with a strong line, at which the filter rings."""
    scene = Scene(chirp_mass, 24.0, approximant=approximant, bridging=True, **options)
    frequencies = np.arange(10, 512, 1 / 16)
    psd = scene.psd.power_spectral_density_interpolated(frequencies)
    line = 1 + 1e3 * np.exp(-(((frequencies - 60) / 0.1) ** 2))
    scene.psd = bilby.gw.detector.PowerSpectralDensity(frequencies, psd * line)
    scene.truth["luminosity_distance"] *= scene.exact(scene.signal()) ** 0.5 / snr
    return scene


def gap(scene, before, length):
    start = round((scene.merger - scene.start - before) * scene.rate) / scene.rate
    return start, start + round(length * scene.rate) / scene.rate


class Dense:
    def __init__(self, scene, strain, product):
        self.scene, self.strain, self.product = scene, strain, product

    def log_likelihood_ratio(self, point):
        template = self.scene.signal(point)
        return self.product(self.strain - template / 2, template)


@pytest.mark.parametrize(
    ("seed", "approximant"), [(1, "IMRPhenomXHM"), (2, "IMRPhenomXAS"), (3, "IMRPhenomXAS")]
)
def test_the_accuracy_rule_holds_with_random_gaps(seed, approximant):
    rng = np.random.default_rng(seed)
    scene = scene_of(rng.uniform(8, 25), 300, approximant, mass_ratio=0.4)
    if seed < 3:
        gaps = [
            gap(scene, rng.uniform(0.7, 2), rng.uniform(0.01, 0.3)),
            gap(scene, *rng.uniform(0.01, 0.1, 2)),
        ]
    else:  # too long for a bridge
        gaps = [gap(scene, 4.5 + rng.uniform(0.3, 0.6), 4.5)]
    strain, priors = scene.signal() + scene.noise(1), scene.priors()
    priors.update(phase=Uniform(0, 2 * np.pi), mass_ratio=Uniform(0.3, 0.6), theta_jn=Uniform(0, np.pi))
    priors.convert_floats_to_delta_functions()
    likelihood = scene.likelihood(scene.build(strain, gates=scene.gates(gaps)), priors=priors)
    ranks = [bridge.rank for bridge in data_of(likelihood.interferometers[0]).bridges]
    dense = Dense(scene, strain, scene.dense(gaps, ranks=ranks) if ranks else scene.direct(gaps))
    snr = dense.product(scene.signal(), scene.signal()) ** 0.5
    found = errors(likelihood, dense, priors, scene.truth, snr, near=8, far=4, steps=10)
    assert found.hold, found
    assert not route_of(likelihood).analysis.evaluator.slow_calls.summary["count"]


def test_time_phase_and_calibration_marginalised_are_the_sum_of_dense_products():
    scene, other = (scene_of(20.0, 100, name=name, rotation=True) for name in ("H1", "L1"))
    other.truth, gaps = scene.truth, [gap(scene, 0.03, 0.05)]
    ifos = [one.build(one.signal(), gates=one.gates(own)) for one, own in ((other, []), (scene, gaps))]
    priors, step = scene.priors(), 2 / scene.rate
    priors.update(geocent_time=Uniform(scene.merger - 0.01, scene.merger + 0.03), phase=Uniform(0, 2 * np.pi))
    for ifo in ifos:
        ifo.calibration_model = calibration.CubicSpline(f"recalib_{ifo.name}_", scene.low, scene.high, 5)
        splines = bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline
        priors.update(splines(0.05, 0.05, scene.low, scene.high, 5, ifo.name))
    bilby.core.utils.random.seed(0)
    options = dict(time_marginalization=True, phase_marginalization=True, calibration_marginalization=True)
    likelihood = scene.likelihood(*ifos, priors=priors.copy(), number_of_response_curves=3, **options)
    evaluator = route_of(likelihood).analysis.evaluator

    point, values = {**scene.truth, "time_jitter": 0.0, "phase": 0.0}, np.zeros((2, 3, 3), complex)
    for one, product in (other, other.direct()), (scene, scene.dense(gaps)):
        data, frequencies = one.signal(), one.periodic().frequency_array
        curves = evaluator.request.curves.curves[one.name].at(frequencies.clip(1))
        for curve, shift in np.ndindex(3, 3):
            turn = np.exp(-2j * np.pi * frequencies * step * (shift - 1))
            h, turned = (np.fft.irfft(np.fft.rfft(data) * curves[curve] * turn * unit) for unit in (1, 1j))
            values[:, curve, shift] += product(data, h) + 1j * product(data, turned), product(h, h)
    sizes = abs(values[0])
    logs = sizes + np.log(i0e(sizes)) - values[1].real / 2
    expected = logsumexp(logs, b=step / priors["geocent_time"].width / 3)
    assert likelihood.log_likelihood_ratio(point) == pytest.approx(expected, abs=0.1)
    template = template_of(likelihood, point, False)
    fast, direct = evaluator.integrands(template).hidden, evaluator.direct.integrands(template).hidden
    assert fast.max() > 1000 and not fast[..., 0].any()
    np.testing.assert_allclose(fast, direct, atol=2e-5 * 100**2)


def test_the_samplers_products_and_those_with_no_tables_are_the_dense_ones(monkeypatch, bilby_log):
    monkeypatch.setattr("bilby_sft._planning.bridges._MOST_VALUES", 0)
    scene = scene_of(12.0, 30)
    gaps, signal = [gap(scene, 0.04, 0.1)], scene.signal()
    likelihood, product = scene.likelihood(scene.build(signal, gates=scene.gates(gaps))), scene.dense(gaps)
    assert "summed directly, which is slow" in bilby_log.text
    assert products(likelihood, scene.truth)[1] == pytest.approx(product(signal, signal), rel=1e-6)

    template, shifts = template_of(likelihood, scene.truth, False), np.linspace(-0.1, 0.1, 81)
    merger, request = template.extrinsic.time, route_of(likelihood).analysis.evaluator.request
    unprojector = Unprojector(replace(request, mergers=(merger, merger), timing_margin=0.1))
    made, plus = unprojector(template), scene.generator().frequency_domain_strain(scene.truth)["plus"]
    turns = np.exp(-2j * np.pi * np.outer(merger + shifts, scene.periodic().frequency_array))
    expected = [product(h, h) for h in np.fft.irfft(plus * turns) * scene.rate]
    found = CubicSpline(unprojector.shifts, made.totals[0])(shifts)
    np.testing.assert_allclose(found, expected, rtol=2e-5)
    assert made.power.sum() == pytest.approx(made.totals.mean())
