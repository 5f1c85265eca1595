"""The accuracy rule, on the fixed workloads and on hard cases."""

import bilby
import jax
import numpy as np
import pytest
from bilby.core.prior import LogUniform, Uniform
from bilby.gw import GravitationalWaveTransient
from direct import TurningLikelihood
from rule import assert_rule
from workloads import GWOSC, WORKLOADS, Workload

pytestmark = pytest.mark.optimised

CASES = {
    "lvk": WORKLOADS["lvk"].but(snr=300.0),
    "30 + 30, at 16384 Hz, for 5.5 s, to 972.8 Hz": WORKLOADS["heavy"].but(
        snr=300.0, sampling_frequency=16384.0, duration=5.5, band=(20.3, 972.8)
    ),
    "masses from 4 to 60 and any aligned spin": Workload(
        ("H1", "V1"),
        duration=16.0,
        snr=300.0,
        chirp_mass=12.0,
        source=dict(mass_ratio=0.11, chi_1=0.93, chi_2=-0.9),
        priors=dict(
            chirp_mass=LogUniform(4, 60),
            mass_ratio=Uniform(0.1, 1),
            chi_1=Uniform(-0.95, 0.95),
            chi_2=Uniform(-0.95, 0.95),
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_accuracy_rule_holds_and_the_whole_prior_is_served(name):
    interferometers, priors, injection = CASES[name].make()
    ours = assert_rule(CASES[name], interferometers, priors, injection)
    compilations = []
    listener = lambda event, *_, **__: compilations.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    assert all(np.isfinite(ours.log_likelihood_ratio(priors.sample())) for _ in range(500))
    jax.monitoring.unregister_event_duration_listener(listener)
    assert not compilations


@pytest.mark.skipif(not GWOSC.is_dir(), reason="needs the open data of GW151226")
def test_accuracy_rule_holds_on_gw151226():
    assert_rule(WORKLOADS["gw151226"], *WORKLOADS["gw151226"].make())


def test_accuracy_rule_holds_with_white_noise_and_a_narrow_prior():
    # The power is then at the bottom of the lowest band, where the windows are tightest.
    workload = Workload(("H1", "L1"), (20.0, 30.0), 256.0, 128.0, snr=300.0, approximant="IMRPhenomXAS")

    def whiten(ifo):
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            np.array([0, 64.0]), np.full(2, 1e-45)
        )
        return ifo

    workload = workload.but(priors=dict(chirp_mass=Uniform(1.1999, 1.2001)))
    assert_rule(workload, *workload.make(wrap=whiten))


def test_accuracy_rule_holds_on_the_turning_earth_and_fails_without_it():
    workload = Workload(("ET",), (5.0, 24.0), 8192.0, 64.0, snr=300.0, approximant="IMRPhenomXAS")
    interferometers, priors, _ = workload.but(snr=1e-9).make()
    _, priors, injection = workload.make()
    direct = TurningLikelihood(
        interferometers, workload.but(arguments={"minimum_frequency": 4.8}).generator()
    )
    for ifo, signal in zip(interferometers, direct.signals(injection), strict=True):
        ifo.strain_data.frequency_domain_strain += signal
    assert_rule(workload, interferometers, priors, injection, direct, earth_rotation=True)
    frozen = GravitationalWaveTransient(interferometers, workload.generator())
    assert direct.log_likelihood_ratio(injection) - frozen.log_likelihood_ratio(injection) > 100
