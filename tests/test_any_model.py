"""Models with no track, on data with gaps or drift, and on moving detectors with time marginalised.

The reference makes each signal with bilby on a far longer segment, cuts the data's span out of it, and sums
over every sample.
"""

import copy
import functools
import multiprocessing
import pickle

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Gaussian, PowerLaw, PriorDict, Uniform
from bilby.gw import GravitationalWaveTransient, WaveformGenerator, source
from bilby.gw.detector.calibration import CubicSpline
from bilby.gw.waveform_generator import GWSignalWaveformGenerator
from direct import TurningLikelihood
from gwpy.spectrogram import Spectrogram
from recordings import Scene, products
from scipy.signal import hilbert
from scipy.special import i0e, logsumexp

import bilby_sft
from bilby_sft import SFTInterferometer, SFTLikelihood
from bilby_sft._bilby.without_data import without_data
from bilby_sft._data.whitening import NoiseCurve

SCENE = Scene(duration=32.0)
START, RATE, SIZE = SCENE.start, SCENE.rate, round(SCENE.duration * SCENE.rate)
GAPS = [(17.0, 17.5)]
SKY = dict(ra=1.2, dec=0.4, psi=0.3, geocent_time=SCENE.merger)
BINARY = dict(SKY, mass_1=9.0, mass_2=7.0, chi_1=0.0, chi_2=0.0, theta_jn=0.7, phase=1.0)
BINARY.update(luminosity_distance=250.0)
BURST = dict(SKY, hrss=2e-22, Q=9.0, frequency=120.0)
ARGUMENTS = dict(minimum_frequency=20.0, reference_frequency=20.0)


def unchanged(parameters):
    return parameters, []


def lal(approximant, model=source.lal_binary_black_hole, **arguments):
    arguments = dict(ARGUMENTS, waveform_approximant=approximant, **arguments)
    return dict(frequency_domain_source_model=model, waveform_arguments=arguments)


def own(model, domain="frequency", **arguments):
    named = {f"{domain}_domain_source_model": model}
    return dict(named, parameter_conversion=unchanged, waveform_arguments=arguments)


def generator(model, duration=SCENE.duration, start=START):
    model = copy.deepcopy(model)
    kind = model.pop("kind", WaveformGenerator)
    return kind(duration=duration, sampling_frequency=RATE, start_time=start, **model)


def echoed(frequencies, hrss, Q, frequency, delay, **_):
    burst = source.sinegaussian(frequencies, hrss, Q, frequency)
    return {mode: values * (1 + np.exp(-2j * np.pi * frequencies * delay)) for mode, values in burst.items()}


def with_breathing(frequencies, hrss, Q, frequency, **_):
    burst = source.sinegaussian(frequencies, hrss, Q, frequency)
    return dict(plus=burst["plus"], breathing=burst["cross"])


def sweep(lags, length):
    """A chirp from 30 to 150 Hz that ends at lag zero."""
    share = np.clip(1 + lags / length, 0, 1)
    wave = (
        4e-22
        / length**0.5
        * np.sin(np.pi * share) ** 2
        * np.exp(2j * np.pi * length * (30 + 60 * share) * share)
    )
    return dict(plus=wave.real, cross=wave.imag)


def sweep_at_the_end(times, length, **_):
    return sweep(times - times[-1] - 1 / RATE, length)


def sweep_at_a_gps_time(times, length, end, **_):
    return sweep(times - end, length)


def sweep_in_the_middle(frequencies, length, **_):
    """A frequency-domain model that is no function of frequency alone."""
    count = 2 * (len(frequencies) - 1)
    lags = (np.arange(count) - count // 2) / RATE
    return {mode: np.fft.rfft(values) / RATE for mode, values in sweep(lags, length).items()}


def tabulated(frequencies, scale, **arguments):
    return {mode: scale * values * (frequencies > 0) for mode, values in arguments["table"].items()}


class Doubled(WaveformGenerator):
    def frequency_domain_strain(self, parameters=None):
        return {mode: 2 * values for mode, values in super().frequency_domain_strain(parameters).items()}


def seen(model, point, ifo=None, turning=False):
    """Return the strain during the data, from a segment that starts 192 s earlier and ends 32 s later."""
    ifo = without_data(ifo or SCENE.detector)
    ifo.minimum_frequency = 10.0
    ifo.set_strain_data_from_zero_noise(RATE, 256, START - 192)
    maker = generator(model, 256, START - 192)
    if turning:
        (spectrum,) = TurningLikelihood([ifo], maker).signals(point)
    else:
        spectrum = ifo.get_detector_response(maker.frequency_domain_strain(point), point)
    return (np.fft.irfft(spectrum) * RATE)[round(192 * RATE) :][:SIZE]


def gated(strain, gaps=GAPS, **options):
    return SCENE.build(strain, gates=SCENE.gates(gaps), **options)


def expected(strain, signal, product=None):
    product = product or SCENE.direct(GAPS)
    return product(strain, signal) - product(signal, signal) / 2


CASES = {
    "time domain": (lal("IMRPhenomTPHM"), {**BINARY, "mass_1": 14.0, "luminosity_distance": 300.0}),
    "longer than the data": (
        lal("TaylorT4"),
        {**BINARY, "mass_1": 2.6, "mass_2": 2.2, "luminosity_distance": 90.0},
    ),
    "merging after the data": (
        lal("TaylorT4"),
        {**BINARY, "geocent_time": START + 33, "luminosity_distance": 90.0},
    ),
    "eccentric": (
        lal("EccentricFD", source.lal_eccentric_binary_black_hole_no_spins),
        {**BINARY, "eccentricity": 0.1},
    ),
    "gwsignal": (
        dict(
            kind=GWSignalWaveformGenerator,
            waveform_arguments=dict(ARGUMENTS, waveform_approximant="IMRPhenomT"),
        ),
        BINARY,
    ),
    "own generator": (dict(own(source.sinegaussian), kind=Doubled), BURST),
    "at a gap's edge": (own(source.sinegaussian), {**BURST, "geocent_time": START + 16.8}),
    "an echo after the data": (own(echoed), {**BURST, "delay": 12.0}),
    "other polarisations": (own(with_breathing), BURST),
}


@pytest.mark.parametrize(("model", "point"), CASES.values(), ids=list(CASES))
def test_any_model_is_right_on_data_with_gaps(model, point, bilby_log):
    signal = seen(model, point)
    strain = signal + SCENE.noise(1)
    likelihood = SFTLikelihood([gated(strain)], generator(model))
    assert expected(strain, signal) > 30
    for other in point, {**point, "geocent_time": point["geocent_time"] + 0.002, "psi": 0.5}:
        found, wanted = likelihood.log_likelihood_ratio(other), expected(strain, seen(model, other))
        assert found == pytest.approx(wanted, abs=0.01)
    assert likelihood.noise_log_likelihood() == pytest.approx(
        -SCENE.direct(GAPS)(strain, strain) / 2, abs=0.1
    )
    summary = likelihood.meta_data["bilby_sft"]
    assert (summary["route"], summary["slow_calls"]["count"]) == ("full grid", 0)
    assert bilby_log.text.count("sums on the full grid, because") == 1


SWEEP_TABLE = {mode: np.fft.rfft(one) / RATE for mode, one in sweep(np.arange(-SIZE, 0) / RATE, 20.0).items()}
TIED = {  # the model, its parameters, and when in the data its sweep ends
    "inside": (own(sweep_at_the_end, "time"), dict(geocent_time=START + 30), 30),
    "before the start": (own(sweep_at_the_end, "time"), dict(geocent_time=START + 14), 14),
    "after the end": (own(sweep_at_the_end, "time"), dict(geocent_time=START + 42), 42),
    "at a GPS time": (own(sweep_at_a_gps_time, "time"), dict(geocent_time=START, end=START + 38), 38),
    "moved": (own(sweep_at_a_gps_time, "time"), dict(geocent_time=START + 9, end=START + 27), 36),
    "by its grid": (own(sweep_in_the_middle), dict(geocent_time=START + 14, length=8.0), 30),
    "by a table": (own(tabulated, table=SWEEP_TABLE), dict(geocent_time=START + 14, scale=1.0), 14),
}


@pytest.mark.parametrize(("model", "parameters", "end"), TIED.values(), ids=list(TIED))
def test_a_model_that_is_tied_to_the_data_s_times_does_not_wrap_round(model, parameters, end):
    point, ifo = {**SKY, "length": 20.0, **parameters}, SCENE.detector
    sky = point["ra"], point["dec"], point["geocent_time"]
    waves = sweep(np.arange(SIZE) / RATE - end - ifo.time_delay_from_geocenter(*sky), point["length"])
    signal = sum(ifo.antenna_response(*sky, point["psi"], mode) * waves[mode] for mode in waves)
    strain = signal + SCENE.noise(2)
    found = SFTLikelihood([gated(strain)], generator(model)).log_likelihood_ratio(point)
    assert 30 < found == pytest.approx(expected(strain, signal), abs=0.01)


def test_drifting_noise_and_a_periodic_detector_with_calibration_splines():
    model, point = CASES["time domain"]
    frequencies, epochs = np.arange(0, 513.0), [(1.0, 28.0), (2.0, np.inf)]
    psd = SCENE.psd.power_spectral_density_interpolated(np.maximum(frequencies, 10))
    drift = Spectrogram([psd, 2 * psd], t0=START, dt=28.0, frequencies=frequencies)
    periodic = Scene(duration=32.0, name="L1").periodic()
    periodic.strain_data.frequency_domain_strain = np.fft.rfft(SCENE.noise(4)) / RATE
    periodic.inject_signal(parameters=point, waveform_generator=generator(model), raise_error=False)
    strain = seen(model, point) + SCENE.noise(3)
    drifting, rng = SCENE.build(strain, psd=drift), np.random.default_rng(0)
    for ifo in drifting, periodic:
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", 10, 512, 5)
        names = [f"recalib_{ifo.name}_{kind}_{n}" for kind in ("amplitude", "phase") for n in range(5)]
        point = {**point, **dict(zip(names, rng.normal(0, 0.1, 10), strict=True))}
    product = SCENE.direct(epochs=[(NoiseCurve(frequencies, scale * psd), until) for scale, until in epochs])
    wanted = expected(strain, seen(model, point, drifting), product)
    wanted += GravitationalWaveTransient([periodic], generator(model)).log_likelihood_ratio(point)
    found = SFTLikelihood([drifting, periodic], generator(model)).log_likelihood_ratio(point)
    assert 100 < found == pytest.approx(wanted, abs=0.01)


def shifted(signal, seconds):
    return np.fft.irfft(np.fft.rfft(signal) * np.exp(-2j * np.pi * np.fft.rfftfreq(SIZE, 1 / RATE) * seconds))


def marginalised(detectors, model, point, names, **options):
    """Return a likelihood, and the point as a sampler would give it."""
    time, distance = point["geocent_time"], point.get("luminosity_distance", 1.0)
    priors = PriorDict(dict(point))
    priors["geocent_time"], priors["phase"] = Uniform(time - 0.02, time + 0.02), Uniform(0, 2 * np.pi)
    priors["luminosity_distance"] = PowerLaw(2, distance / 3, 3 * distance)
    priors.update(options.pop("priors", {}))
    options.update({f"{name}_marginalization": True for name in names})
    likelihood = SFTLikelihood(detectors, generator(model), priors=priors, **options)
    held = {key: priors[key] for key in likelihood.marginalized_parameters if key in point}
    return likelihood, {**point, **held, "time_jitter": 0.0}


def by_quadrature(product, strain, signal, distance):
    """Return lnL with phase, distance and the time within 20 ms marginalised."""
    distances, step = np.linspace(distance / 3, 3 * distance, 4000), 2 / RATE
    weights, scales, logs = distances**2 / np.sum(distances**2), distance / distances, []
    for shift in np.arange(-9, 10) * step:
        moved = shifted(signal, shift)
        size = np.hypot(product(strain, moved), product(strain, hilbert(moved).imag)) * scales
        logs.append(logsumexp(size + np.log(i0e(size)) - product(moved, moved) * scales**2 / 2, b=weights))
    return logsumexp(logs, b=step / 0.04)


@functools.cache
def turning(periodic):
    """Return a moving detector with an inspiral of 20 s, its likelihood with all marginalised, and lnL."""
    model, point = lal("TaylorT4"), {**BINARY, "mass_1": 5.2, "mass_2": 4.5, "luminosity_distance": 100.0}
    point["phase"] = 0.0  # where bilby holds it. This model's abrupt end does not simply turn with it.
    if periodic:
        ifo = Scene(duration=32.0, rotation=True).periodic()
        signal = np.fft.irfft(next(TurningLikelihood([ifo], generator(model)).signals(point))) * RATE
        strain = signal + SCENE.noise(5)
        ifo.strain_data.frequency_domain_strain = np.fft.rfft(strain) / RATE
        weights = 4 * ifo.frequency_mask / ifo.power_spectral_density_array / (32 * RATE**2)

        def product(a, b):
            return (np.fft.rfft(a).conj() * np.fft.rfft(b)).real @ weights
    else:
        signal, gaps = seen(model, point, turning=True), [(29.9, 30.5)]  # the mask falls in the last cycles
        strain = signal + SCENE.noise(5)
        ifo, product = gated(strain, gaps, earth_rotation=True), SCENE.direct(gaps)
    likelihood, sample = marginalised([ifo], model, point, ["time", "phase", "distance"])
    return likelihood, sample, point, product(strain, signal), by_quadrature(product, strain, signal, 100.0)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_moving_detector_with_time_phase_and_distance_marginalised(periodic):
    likelihood, sample, point, overlap, wanted = turning(periodic)
    assert 100 < likelihood.log_likelihood_ratio(sample) == pytest.approx(wanted, abs=0.02)
    each = likelihood.compute_per_detector_log_likelihood(dict(sample))
    assert each["H1_log_likelihood"] == pytest.approx(wanted, abs=0.02)
    assert products(likelihood, point)[0].real == pytest.approx(overlap, abs=0.02)


def test_bilby_s_post_processing_recovers_the_marginalised_parameters():
    likelihood, sample, point, *_ = turning(False)
    bilby.core.utils.random.seed(1)
    table = pd.DataFrame([sample] * 4)
    rows = bilby.gw.conversion.generate_posterior_samples_from_marginalized_likelihood(table, likelihood)
    bilby.gw.conversion.compute_snrs(rows, likelihood)
    assert np.allclose(rows["geocent_time"], point["geocent_time"], rtol=0, atol=0.005)
    assert np.allclose(rows["luminosity_distance"], 100, rtol=0.25)
    # The time, the phase and the distance must fit together for the template to match the data.
    assert np.allclose(np.real(rows["H1_matched_filter_snr"]), rows["H1_optimal_snr"], atol=3)
    assert rows["H1_optimal_snr"].min() > 12
    assert bilby_sft.check_accuracy(likelihood, rows, 2).passed


@pytest.mark.parametrize("at_edge", [False, True])
def test_calibration_is_marginalised_also_where_a_gap_cuts_the_signal(at_edge):
    model, point = own(source.sinegaussian), {**BURST, "geocent_time": START + (16.8 if at_edge else 30)}
    signal = seen(model, point)
    strain = signal + SCENE.noise(6)
    ifo = gated(strain)
    ifo.calibration_model = CubicSpline("recalib_H1_", 20, 400, 5)
    priors = {
        f"recalib_H1_{kind}_{n}": Gaussian(0, 0.05) for kind in ("amplitude", "phase") for n in range(5)
    }
    bilby.core.utils.random.seed(2)
    likelihood, sample = marginalised(
        [ifo], model, point, ["calibration"], priors=priors, number_of_response_curves=6
    )
    frequencies, spline, logs = (
        np.fft.rfftfreq(SIZE, 1 / RATE).clip(20, 400),
        CubicSpline("recalib_H1_", 20, 400, 5),
        [],
    )
    for draw in likelihood.calibration_parameter_draws["H1"].to_dict("records"):
        factor = spline.get_calibration_factor(frequencies, **draw)
        logs.append(expected(strain, np.fft.irfft(np.fft.rfft(signal) * factor)))
    assert np.ptp(logs) > 2
    bound = 0.01
    assert likelihood.get_calibration_log_likelihoods(parameters=sample) == pytest.approx(logs, abs=bound)
    assert likelihood.log_likelihood_ratio(sample) == pytest.approx(logsumexp(logs, b=1 / 6), abs=bound)


def value_in_worker(change):
    likelihood, sample, *_ = turning(False)
    return likelihood.log_likelihood_ratio({**sample, "mass_1": sample["mass_1"] + change})


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pickle_and_a_forked_worker_give_the_same():
    likelihood, sample, *_ = turning(False)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        forked = pool.apply_async(value_in_worker, [1e-3]).get(60)
    assert forked == pytest.approx(value_in_worker(1e-3), abs=1e-6)
    twin = pickle.loads(pickle.dumps(likelihood))
    assert twin.log_likelihood_ratio(sample) == pytest.approx(value_in_worker(0.0), abs=1e-6)


def test_what_needs_the_sfts_says_so(no_dynesty):
    likelihood = SFTLikelihood([gated(SCENE.noise(1))], generator(own(source.sinegaussian)))
    free = {key: Uniform(0, 1) for key in ("ra", "dec", "theta_jn", "phase")}
    free.update(luminosity_distance=1.0, geocent_time=Uniform(START + 9, START + 10))
    with pytest.raises(AssertionError, match="the model has no fast path, and a detector moves or has gaps"):
        bilby.run_sampler(likelihood, PriorDict({**BURST, **free}), sampler="bilby_sft")
    with pytest.raises(ValueError, match="as_jax_function needs the SFTs"):
        likelihood.as_jax_function()


def test_a_call_makes_one_waveform_and_does_not_depend_on_earlier_ones():
    sizes = []

    def ringing(frequencies, decay, **_):
        sizes.append(len(frequencies))
        return dict(plus=1e-22 / decay**0.5 / (1 / decay + 2j * np.pi * (frequencies - 100)))

    likelihood = SFTLikelihood([gated(SCENE.noise(1))], generator(own(ringing)))
    short, long = ({**SKY, "geocent_time": START + 10, "decay": decay} for decay in (0.1, 8.0))
    before = likelihood.log_likelihood_ratio(short)
    first = max(sizes)
    likelihood.log_likelihood_ratio(long)
    assert max(sizes) > first
    sizes.clear()
    assert likelihood.log_likelihood_ratio(short) == pytest.approx(before, abs=1e-9)
    likelihood.log_likelihood_ratio({**long, "decay": 7.9})
    assert len(sizes) == 2


def test_a_model_that_is_replaced_after_set_up_is_used():
    def louder(times, length, **_):
        return {mode: 2 * values for mode, values in sweep_at_the_end(times, length).items()}

    maker, point = generator(own(sweep_at_the_end, "time")), {**SKY, "length": 2.0}
    likelihood = SFTLikelihood([gated(SCENE.noise(1))], maker)
    overlap, power = products(likelihood, point)
    maker.time_domain_source_model = louder
    assert likelihood.log_likelihood_ratio(point) == pytest.approx(2 * overlap.real - 2 * power)


def test_a_waveform_error_that_is_caught_gives_minus_infinity():
    likelihood = SFTLikelihood(
        [gated(SCENE.noise(1))], generator(lal("SEOBNRv4", catch_waveform_errors=True))
    )
    assert likelihood.log_likelihood_ratio(BINARY) < -1e300  # its ringdown is above the Nyquist frequency
    assert likelihood.waveform_generator.frequency_domain_strain(BINARY) is None


def test_data_that_was_kept_for_a_prior_is_refused():
    SCENE.periodic().save("H1.h5", SCENE.priors())
    for ifo in SFTInterferometer.load("H1.h5"), gated(SCENE.noise(1), priors=SCENE.priors()):
        with pytest.raises(ValueError, match=r"H1's was kept only for .* without priors="):
            SFTLikelihood([ifo], generator(lal("TaylorT4")), priors=SCENE.priors())


REFUSED = {
    "fills its whole array": (own(sweep_at_the_end, "time"), dict(length=60.0), {}),
    "could be before or after": (
        own(sweep_at_a_gps_time, "time"),
        dict(length=4.0, end=START + 16, geocent_time=START - 3),
        {},
    ),
    "is not finite": (own(sweep_at_the_end, "time"), dict(length=np.nan), {}),
    "must return a dict": (own(lambda frequencies, **_: dict(plus=np.ones(9))), {}, {}),
    "responds to 'plus' and 'cross' alone": (own(with_breathing), BURST, dict(earth_rotation=True)),
    "is too long": (lal("TaylorT4"), {**BINARY, "mass_1": 0.1, "mass_2": 0.1}, dict(memory_limit=1.0)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_summed_rightly_is_refused(message):
    model, parameters, options = REFUSED[message]
    likelihood = SFTLikelihood([gated(SCENE.noise(1))], generator(model), **options)
    with pytest.raises(ValueError, match=message):
        likelihood.log_likelihood_ratio({**SKY, **parameters})


def test_a_replaced_step_of_the_sum_is_still_refused():
    ifo = gated(SCENE.noise(1))
    ifo.antenna_response = lambda *_: 1.0
    with pytest.raises(ValueError, match="H1 has its own antenna_response"):
        SFTLikelihood([ifo], generator(own(source.sinegaussian)))


def test_a_moving_detector_sees_a_late_signal_of_a_periodic_model_at_its_own_time():
    ifo, model = Scene(duration=32.0, rotation=True).periodic(), own(sweep_at_a_gps_time, "time")
    point = {**SKY, "geocent_time": START, "end": START + 20, "length": 0.5}
    found = ifo.get_detector_response(generator(model).frequency_domain_strain(point), point)
    frozen = {**point, "geocent_time": START + 19.75, "end": START + 10.25}
    wanted = SCENE.periodic().get_detector_response(generator(model).frequency_domain_strain(frozen), frozen)
    wanted *= np.exp(2j * np.pi * ifo.frequency_array * 10)
    assert np.linalg.norm(found - wanted) < 1e-3 * np.linalg.norm(wanted)
