"""Signals projected by LAL, or delayed with astropy's barycentring, are recovered without bias.

The data hold no noise, so the best fit should be the truth. If a fit gains g in lnL over the truth, no
parameter is off by more than √(2g) standard deviations, and some combination is off by that much.
"""

import functools

import astropy.coordinates
import astropy.time
import astropy.utils.iers
import bilby
import lal
import lalsimulation
import numpy as np
import pytest
from bilby.core.prior import PriorDict, Uniform
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import ndtr

from bilby_sft import SFTLikelihood, source

MERGER, SNR = 1187008882.0, 200.0
TRUTH = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, luminosity_distance=100.0)
TRUTH.update(theta_jn=1.0, ra=3.4, dec=-0.4, psi=0.9, phase=1.3, geocent_time=MERGER)
MODELS = dict(IMRPhenomT=source.phenomt_binary_black_hole, IMRPhenomXAS=bilby.gw.source.lal_binary_black_hole)
LIKE_LAL = dict(earth_rotation=True, finite_arm_length=True)
ARM_LENGTH = 300.0  # km: long enough to matter in a band that is cheap to simulate


class Injection:
    """A signal without noise in H1 and L1, which have a flat PSD. ``project`` gives a detector's strain."""

    def __init__(self, approximant, band, duration, rate, project):
        self.start = MERGER + 8 - duration
        arguments = dict(waveform_approximant=approximant, minimum_frequency=0.96 * band[0])
        self.generator = bilby.gw.WaveformGenerator(
            duration, rate, self.start, MODELS[approximant], waveform_arguments=arguments
        )
        # The signal fades in and out beyond the band, so that it does not ring in time.
        f = self.generator.frequency_array
        factor = ndtr((f / band[0] - 0.98) / 0.004) * ndtr((1.25 - f / band[1]) / 0.04)
        factor = factor * np.exp(-2j * np.pi * f * (MERGER - self.start)) * rate
        waves = self.generator.frequency_domain_strain(TRUTH)
        plus, cross = (np.fft.irfft(waves[mode] * factor) for mode in ("plus", "cross"))

        self.interferometers = bilby.gw.detector.InterferometerList(["H1", "L1"])
        power = 0
        for ifo in self.interferometers:
            ifo.minimum_frequency, ifo.maximum_frequency = band
            ifo.length = ARM_LENGTH
            strain = np.fft.rfft(project(ifo, plus, cross, self.start, rate)) / rate
            ifo.set_strain_data_from_frequency_domain_strain(strain, rate, duration, self.start)
            power += 4 / duration * np.linalg.norm(ifo.frequency_domain_strain) ** 2
        for ifo in self.interferometers:
            psd = np.full(2, power / SNR**2)
            ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(np.array([0, rate]), psd)

    def likelihood(self, **options):
        priors = PriorDict(dict(TRUTH))
        priors["chirp_mass"], priors["phase"] = Uniform(1.199, 1.201), Uniform(0, 2 * np.pi)
        priors["geocent_time"] = Uniform(MERGER - 0.1, MERGER + 0.1)
        return SFTLikelihood(self.interferometers, self.generator, priors=priors, **options)


def project_with_lal(ifo, plus, cross, start, rate):
    site = lal.Detector(lal.cached_detector_by_prefix[ifo.name])
    site.frDetector.xArmMidpoint = site.frDetector.yArmMidpoint = 500 * ARM_LENGTH
    series = []
    for values in plus, cross:
        series.append(lal.CreateREAL8TimeSeries("h", start, 0, 1 / rate, lal.StrainUnit, len(values)))
        series[-1].data.data = values
    strain = lalsimulation.SimDetectorStrainREAL8TimeSeries(
        *series, TRUTH["ra"], TRUTH["dec"], TRUTH["psi"], site
    )
    first = float(start - strain.epoch) * rate
    assert first == pytest.approx(round(first), abs=1e-5)
    return np.pad(strain.data.data, 100)[100 + round(first) :][: len(plus)]


def project_with_astropy(ifo, plus, cross, start, rate):
    """Delay every sample by the Earth's place in its orbit, less the orbit's tangent at the merger."""
    times = start - MERGER + np.arange(len(plus)) / rate
    knots = np.linspace(times[0], 0, 100)
    with astropy.utils.iers.conf.set_temp("auto_download", False):
        when = astropy.time.Time(MERGER + knots, format="gps")
        position, velocity = astropy.coordinates.get_body_barycentric_posvel("earth", when, "builtin")
        sky = astropy.coordinates.SkyCoord(
            TRUTH["ra"], TRUTH["dec"], unit="rad", frame="fk5", equinox=when[-1]
        )
        towards = sky.icrs.cartesian.xyz.value / lal.C_SI
    lead = towards @ position.xyz.to_value("m")
    lead -= lead[-1] + knots * (towards @ velocity.xyz.to_value("m/s"))[-1]
    angles = TRUTH["ra"], TRUTH["dec"]
    delay = [ifo.time_delay_from_geocenter(*angles, MERGER + t) for t in knots] - lead
    samples = np.arange(len(plus)) - rate * CubicSpline(knots, delay)(times)
    return sum(
        CubicSpline(knots, [ifo.antenna_response(*angles, MERGER + t, TRUTH["psi"], mode) for t in knots])(
            times
        )
        * ndimage.map_coordinates(values, [samples], order=5)
        for mode, values in (("plus", plus), ("cross", cross))
    )


@functools.cache
def lal_injection(approximant):
    """1000 s of signal in the band. LAL rounds delays to a fraction of a sample, hence the high rate."""
    return Injection(approximant, (10.0, 60.0), 1280.0, 512.0, project_with_lal)


def bias(likelihood):
    """Return how many standard deviations the best fit lies from the truth."""
    start = dict(TRUTH)
    steps = dict(chirp_mass=1e-8, luminosity_distance=0.5, theta_jn=5e-3, ra=2e-3, dec=2e-3, psi=2e-3)
    if likelihood.time_marginalization:
        start["time_jitter"], steps["time_jitter"] = 0.0, 5e-5  # the merger is on the grid of times
    else:
        steps.update(phase=2e-3, geocent_time=5e-5)

    def loss(x):
        moved = {
            name: start[name] + step * value for (name, step), value in zip(steps.items(), x, strict=True)
        }
        return -likelihood.log_likelihood_ratio(start | moved)

    def gradient(x):  # with wide steps, because GPS times resolve only 2e-7 s
        return np.array([loss(x + dx) - loss(x - dx) for dx in 0.2 * np.eye(len(x))]) / 0.4

    origin = np.zeros(len(steps))
    fit = minimize(
        loss,
        origin,
        jac=gradient,
        method="L-BFGS-B",
        bounds=[(-70, 70)] * len(steps),
        options=dict(maxfun=60, ftol=1e-13),
    )
    return np.sqrt(2 * (loss(origin) - fit.fun))


@pytest.mark.parametrize("approximant", MODELS)
def test_a_signal_projected_by_lal_is_recovered_without_bias(approximant):
    likelihood = lal_injection(approximant).likelihood(**LIKE_LAL)
    assert likelihood.log_likelihood_ratio(TRUTH) == pytest.approx(SNR**2 / 2, abs=0.1 + 2e-5 * SNR**2)
    assert bias(likelihood) < 0.2


@pytest.mark.parametrize("approximant", [pytest.param("IMRPhenomT", marks=pytest.mark.long), "IMRPhenomXAS"])
def test_it_is_recovered_with_time_and_phase_marginalised(approximant):
    options = dict(time_marginalization=True, phase_marginalization=True)
    likelihood = lal_injection(approximant).likelihood(**options, **LIKE_LAL)
    assert bias(likelihood) < 0.2
    bilby.core.utils.random.seed(0)
    point = TRUTH | dict(time_jitter=0.0, phase=0.0, geocent_time=likelihood.interferometers.start_time)
    sample = likelihood.generate_posterior_sample_from_marginalized_likelihood(point)
    assert sample["geocent_time"] == pytest.approx(MERGER, abs=4e-4)
    assert sample["phase"] % np.pi == pytest.approx(TRUTH["phase"], abs=0.05)


@pytest.mark.parametrize("switch", LIKE_LAL)
def test_it_is_biased_with_either_switch_off(switch):
    assert bias(lal_injection("IMRPhenomXAS").likelihood(**LIKE_LAL | {switch: False})) > 2


def test_a_signal_delayed_by_the_orbit_needs_earth_orbit():
    injection = Injection("IMRPhenomXAS", (3.0, 6.0), 32768.0, 32.0, project_with_astropy)
    likelihood = injection.likelihood(earth_rotation=True, earth_orbit=True)
    assert likelihood.log_likelihood_ratio(TRUTH) == pytest.approx(SNR**2 / 2, abs=0.1 + 2e-5 * SNR**2)
    assert bias(likelihood) < 0.2
    assert bias(injection.likelihood(earth_rotation=True)) > 2
