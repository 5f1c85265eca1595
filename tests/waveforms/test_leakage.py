"""Whatever a model does between the points of the prior, a call gives bilby's answer."""

from dataclasses import replace

import bilby
import numpy as np
import pytest
from workloads import Workload

from bilby_sft import SFTLikelihood
from bilby_sft._evaluator.unprojected import Unprojector
from bilby_sft._waveforms.track_width import Stencil
from bilby_sft.likelihood import route_of
from bilby_sft.source import sparse_frequency_domain_model

PLAIN = dict(echo=0.0, delay=0.0, jump_frequency=1e9)


@sparse_frequency_domain_model
def odd_chirp(frequency_array, mass_1, mass_2, luminosity_distance, echo, delay, jump_frequency, **kwargs):
    """A Newtonian chirp, with the share ``echo`` of it delayed, and a jump of 0.1 rad."""
    f, chirp_mass = np.maximum(frequency_array, 1.0), (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2
    phase = -3 / 128 * (np.pi * chirp_mass * 4.925e-6 * f) ** (-5 / 3) + 0.1 * (f > jump_frequency)
    plus = 2e-18 / luminosity_distance * f ** (-7 / 6) * np.exp(1j * phase)
    plus = plus * (1 - echo + echo * np.exp(-2j * np.pi * f * delay))
    return dict(plus=plus, cross=-1j * plus)


@pytest.fixture(scope="module")
def analysis():
    workload = Workload(("H1",), duration=16.0, chirp_mass=6.0, source=PLAIN, priors=PLAIN)
    workload = workload.but(approximant="IMRPhenomD")
    interferometers, priors, injection = workload.make()
    ours = SFTLikelihood(interferometers, workload.generator(odd_chirp), priors=priors)
    standard = bilby.gw.GravitationalWaveTransient(interferometers, workload.generator(odd_chirp))
    return ours, standard, injection


def slow_calls(likelihood):
    return likelihood.meta_data["bilby_sft"]["slow_calls"]["count"]


def assert_right(analysis, **changes):
    """In noise, a lost share p of a template of SNR ρ moves lnL by about ρ√(2p)."""
    ours, standard, injection = analysis
    point = {**injection, **changes}
    signal = standard.waveform_generator.frequency_domain_strain(point)
    detector = standard.interferometers[0]
    snr = np.sqrt(detector.optimal_snr_squared(detector.get_detector_response(signal, point)).real)
    point["luminosity_distance"] *= snr / 30
    assert ours.log_likelihood_ratio(dict(point)) == pytest.approx(
        standard.log_likelihood_ratio(point), abs=0.03
    )


def test_a_template_that_the_windows_hold_stays_fast(analysis):
    before = slow_calls(analysis[0])
    assert_right(analysis)
    assert_right(analysis, echo=0.3, delay=0.002)
    assert slow_calls(analysis[0]) == before


@pytest.mark.parametrize("echo", [0.01, 0.3, 1.0])
def test_a_part_that_arrives_at_any_other_time_is_not_lost(analysis, echo):
    for delay in np.geomspace(0.01, 7, 20) * np.resize([1, -1], 20):
        assert_right(analysis, echo=echo, delay=delay)


def test_a_delay_that_one_band_s_bins_cannot_see_is_not_lost(analysis):
    for band in route_of(analysis[0]).analysis.evaluator.plan.bands:
        assert_right(analysis, echo=0.05, delay=band.duration)


def test_a_jump_anywhere_in_the_band_is_summed_directly(analysis):
    before = slow_calls(analysis[0])
    for frequency in np.geomspace(22, 500, 30):
        assert_right(analysis, jump_frequency=frequency)
    assert slow_calls(analysis[0]) == before + 30


def test_leniency_lets_only_a_faint_part_go(analysis):
    ours, _, injection = analysis
    own, before = route_of(ours).analysis, slow_calls(ours)
    request = own.evaluator.request
    lenient = Unprojector(replace(request, waveform=replace(request.waveform, leniency=100.0)))
    faint, loud = ({**injection, "echo": echo, "delay": 3.0} for echo in (2e-3, 0.05))
    ours.log_likelihood_ratio(dict(faint))
    assert slow_calls(ours) == before + 1
    assert lenient(own.templates.make(faint, False)) is not None
    assert lenient(own.templates.make(loud, False)) is None


def test_set_up_measures_a_known_delay_and_known_sidebands():
    places = Stencil.places(np.array([50.0, 200.0]))
    stencil = Stencil.at(places, np.full(len(places), 0.5))
    f = stencil.frequencies
    strain = f ** (-7 / 6) * np.exp(-2j * np.pi * 0.3 * f) * (1 + 0.1 * np.cos(2 * np.pi * 0.8 * f))
    delay, sidebands = stencil.measure(np.array([[strain, 1j * strain]]), np.zeros((1, *f.shape)))
    assert ((delay >= 0.3) & (delay < 0.4)).all()
    assert 0.8 < sidebands.max() < 1.6
