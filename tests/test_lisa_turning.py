"""LISA's motion within a merger, against F(t) h(t − delay(t)) taken sample by sample."""

import bilby
import jax
import numpy as np
import pytest
from bilby.core.prior import Uniform
from scipy.interpolate import CubicSpline
from scipy.special import ndtr
from workloads import Workload

from bilby_sft import SFTInterferometer, SFTLikelihood
from bilby_sft._detectors.lisa import lisa_response
from bilby_sft._detectors.protocol import Pointing

DURATION, RATE, MERGER, BAND = 2.0**22, 2.0**-7, 1.8e9, (2e-4, 1.9e-3)
START = MERGER + 2e5 - DURATION
TIMES = np.arange(0, DURATION, 16.0)
HEAVY = Workload(
    band=BAND,
    duration=DURATION,
    sampling_frequency=RATE,
    chirp_mass=2.2e6,
    approximant="IMRPhenomXHM",
    arguments=dict(reference_frequency=BAND[0], PhenomXHMThresholdMband=0),
    priors=dict(chi_1=Uniform(-0.8, 0.8), geocent_time=Uniform(MERGER - 900, MERGER + 900)),
)

project = jax.jit(lambda response, *arguments: response.project(*arguments))


def products(channels, generator, point):
    """Return ⟨d|h⟩ and ⟨h|h⟩. The waveform fades outside the band, so that it does not ring."""
    f, merger = generator.frequency_array, point["geocent_time"] - START
    turn = ndtr(f / BAND[0] * 40 - 34) * ndtr(20 - f / 1.5e-4) * np.exp(-2j * np.pi * f * merger)
    waves = generator.frequency_domain_strain(dict(point))
    plus, cross = (
        CubicSpline(TIMES, np.fft.irfft(waves[mode] * turn, len(TIMES))) for mode in ("plus", "cross")
    )
    pointing, total = Pointing(point["ra"], point["dec"], point["psi"], 0.0), np.zeros(2)
    for channel in channels:
        response = lisa_response(channel.name[-1], point["geocent_time"])
        seen = jax.tree.map(np.asarray, project(response, pointing, TIMES - merger, 0.0))
        emitted = (TIMES - seen.delay).clip(0, TIMES[-1])
        signal = np.fft.rfft(seen.plus * plus(emitted) + seen.cross * cross(emitted))[: len(f)]
        both = channel.frequency_domain_strain, signal
        total += [channel.template_template_inner_product(signal, one).real for one in both]
    return total


def test_a_heavy_merger_is_right_in_any_direction_at_an_snr_of_2000():
    """The sky's modes have one signal but other errors, so the whole error in ⟨n|h⟩ must be small."""
    bilby.core.utils.random.seed(1)
    generator = HEAVY.generator()
    generator.waveform_arguments.update(minimum_frequency=0.7 * BAND[0], maximum_frequency=RATE / 2)
    channels = [SFTInterferometer.lisa(name, *BAND) for name in "AE"]
    for channel in channels:
        channel.set_strain_data_from_power_spectral_density(RATE, DURATION, START)
    priors = HEAVY.make_priors(dict(chirp_mass=2.2e6, luminosity_distance=4e4, geocent_time=MERGER))
    ours = SFTLikelihood(channels, generator, priors=priors)
    grid = bilby.gw.GravitationalWaveTransient(channels, generator)
    for point in (priors.sample() for _ in range(4)):
        overlap, power = products(channels, generator, point)
        distance = point["luminosity_distance"] * power**0.5
        for likelihood in ours, grid:
            one, two = (
                likelihood.log_likelihood_ratio(point | dict(luminosity_distance=distance / n))
                for n in (1, 2)
            )
            assert 2000 * (2 * one - two / 2) == pytest.approx(2000 * overlap / power**0.5, abs=0.05)
            assert 2 * one - two == pytest.approx(1, abs=2e-5)


def test_a_waveforms_cut_at_the_lower_edge_does_not_ring_through_the_band():
    channel, signals = SFTInterferometer.lisa("A", *BAND), []
    channel.set_strain_data_from_zero_noise(RATE, DURATION, START)
    point = dict(chirp_mass=2.2e6, mass_ratio=0.3, chi_1=0.5, chi_2=0.2, luminosity_distance=4e4)
    point.update(theta_jn=1.05, ra=2.3, dec=0.45, psi=0.7, phase=0.3, geocent_time=MERGER)
    for lowest in 0.7 * BAND[0], BAND[0]:
        generator = HEAVY.generator()
        generator.waveform_arguments.update(minimum_frequency=lowest, maximum_frequency=RATE / 2)
        signals.append(channel.get_detector_response(generator.frequency_domain_strain(point), point))
    difference = (signals[1] - signals[0]) * (channel.frequency_array > 2 * BAND[0])
    assert abs(channel.optimal_snr_squared(difference) / channel.optimal_snr_squared(signals[0])) < 1e-10
