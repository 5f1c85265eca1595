"""A template that the SFTs do not hold gets the right answer, one warning, and a count."""

import copy
import functools
import pickle

import bilby
import numpy as np
import pytest
from bilby.core.prior import Gaussian, PowerLaw, Uniform
from bilby.gw import GravitationalWaveTransient
from recordings import Scene
from workloads import MERGER, Workload

from bilby_sft import SFTInterferometer, SFTLikelihood

SMALL = Workload(("H1", "L1"), (25.0, 400.0), 8.0, 1024.0, 20.0, 6.0, "IMRPhenomXAS")


@functools.cache
def _data(approximant, moving):
    return SMALL.but(approximant=approximant).make(wrap=SFTInterferometer if moving else None)


def data(approximant="IMRPhenomXAS", moving=False):
    return *copy.deepcopy(_data(approximant, moving)), SMALL.but(approximant=approximant).generator


def count(likelihood):
    return likelihood.meta_data["bilby_sft"]["slow_calls"]["count"]


def elsewhere(priors):
    """Return priors that leave out the injection, so that the peak itself takes the slow way."""
    return bilby.core.prior.PriorDict({**priors, "chirp_mass": Uniform(8.0, 8.1)})


@pytest.mark.parametrize(
    ("approximant", "moving"),
    [
        ("IMRPhenomXAS", False),
        ("IMRPhenomXAS", True),
        ("IMRPhenomT", False),
        pytest.param("IMRPhenomT", True, marks=pytest.mark.long),
    ],
)
def test_templates_outside_the_priors_get_bilby_s_answer(approximant, moving, bilby_log):
    detectors, priors, injection, generator = data(approximant, moving)
    ours = SFTLikelihood(detectors, generator(), priors=elsewhere(priors))
    theirs = GravitationalWaveTransient(detectors, generator())
    changes = [{}, dict(chirp_mass=4.5), dict(chirp_mass=30.0), dict(geocent_time=MERGER - 1)]
    for point in ({**injection, **change} for change in changes):
        assert ours.log_likelihood_ratio(point) == pytest.approx(theirs.log_likelihood_ratio(point), abs=2e-3)
    assert ours.log_likelihood_ratio(injection) > 100
    ours.log_likelihood_ratio({**injection, "chirp_mass": 8.05})
    assert count(ours) == len(changes) + 1
    assert bilby_log.text.count("outside the SFTs") == 1


@pytest.mark.parametrize("periods", [-3, 1, 1000])
@pytest.mark.parametrize("in_prior", [False, True])
def test_a_time_that_bilby_wraps_round_gets_bilby_s_answer(periods, in_prior):
    detectors, priors, injection, generator = data()
    time = MERGER + periods * SMALL.duration
    if in_prior:
        priors["geocent_time"] = Uniform(time - 0.1, time + 0.1)
    ours = SFTLikelihood(detectors, generator(), priors=priors)
    # The sky turns with the time, so that the detectors see the injection.
    point = {**injection, "geocent_time": time, "ra": injection["ra"] + 7.292115e-5 * (time - MERGER)}
    expected = GravitationalWaveTransient(detectors, generator()).log_likelihood_ratio(point)
    assert expected > 100
    assert ours.log_likelihood_ratio(point) == pytest.approx(expected, abs=0.01)
    assert count(ours) == (0 if in_prior else 1)


@pytest.mark.parametrize("names", [("time",), ("time", "phase", "distance")], ids=str)
def test_marginalisations_hold_outside_the_priors(names):
    detectors, priors, injection, generator = data()
    priors["luminosity_distance"] = PowerLaw(2, 100, 3000)
    values = []
    for given in (priors, elsewhere(priors)):
        switches = {f"{name}_marginalization": True for name in names}
        likelihood = SFTLikelihood(detectors, generator(), priors=given.copy(), **switches)
        point = {**injection, "geocent_time": detectors.start_time, "time_jitter": 3e-4}
        values.append((likelihood.log_likelihood_ratio(point), count(likelihood)))
    assert values[0][0] > 100
    assert values[1][0] == pytest.approx(values[0][0], abs=0.01)
    assert [calls for _, calls in values] == [0, 1]


def test_the_tail_of_a_time_prior_is_summed_as_bilby_sums_it():
    detectors, priors, injection, generator = data()
    priors["geocent_time"] = Gaussian(MERGER - 0.05, 0.005)
    point = {**injection, "geocent_time": detectors.start_time, "time_jitter": 0.0}
    ours, theirs = (
        kind(detectors, generator(), priors=priors.copy(), time_marginalization=True).log_likelihood_ratio(
            point
        )
        for kind in (SFTLikelihood, GravitationalWaveTransient)
    )
    assert theirs > 50
    assert ours == pytest.approx(theirs, abs=0.05)


@pytest.mark.parametrize("rotation", [False, True])
def test_a_template_outside_the_priors_is_right_on_data_with_gaps(rotation):
    scene = Scene(duration=48.0, rotation=rotation, approximant="IMRPhenomT" if rotation else "IMRPhenomXAS")
    gaps, signal = [(30.0, 31.5)], scene.signal()
    strain = signal + scene.noise(1)
    product = scene.direct(gaps)
    priors = scene.priors()
    priors["chirp_mass"] = Uniform(8, 8.1)
    likelihood = scene.likelihood(scene.build(strain, gates=scene.gates(gaps)), priors=priors)
    expected = product(strain, signal) - product(signal, signal) / 2
    assert likelihood.log_likelihood_ratio(scene.truth) == pytest.approx(expected, abs=0.05)
    assert count(likelihood) == 1


def test_a_template_whose_data_was_not_kept_is_refused():
    scene = Scene(duration=256.0, approximant="IMRPhenomXAS")
    priors = scene.priors()
    likelihood = scene.likelihood(scene.build(scene.noise(1), priors=priors), priors=priors)
    with pytest.raises(ValueError, match="cannot be summed directly"):
        likelihood.log_likelihood_ratio({**scene.truth, "geocent_time": scene.merger - 100})


def test_a_template_that_nrtidalv3_s_pole_moves_is_followed_there():
    tides = dict(lambda_1=Uniform(0, 5000), lambda_2=Uniform(0, 5000))
    stars = Workload(
        ("L1",), (60.0, 2048.0), 32.0, 4096.0, approximant="IMRPhenomXAS_NRTidalv3", priors=tides
    )
    stars = stars.but(source=dict(lambda_1=0.0, lambda_2=0.0), arguments=dict(reference_frequency=60.0))
    (ifo,), priors, injection = stars.make()
    keys = "mass_ratio", "chi_1", "chi_2", "lambda_1", "lambda_2"
    by_13_s, by_60_s = (
        {**injection, **dict(zip(keys, values, strict=True))}
        for values in [
            (0.883716000179, 0.686546508358, 0.361395660083, 34.5456709436, 3923.42017735),
            (0.901030441680, 0.668776771248, 0.546482610420, 81.1384137652, 3872.71845637),
        ]
    )
    SFTInterferometer(ifo, False).save("L1.h5", priors)
    with pytest.raises(ValueError, match="cannot be summed directly"):
        SFTLikelihood([SFTInterferometer.load("L1.h5")], stars.generator(), priors=priors).log_likelihood(
            by_13_s
        )

    strain, options = ifo.strain_data.to_gwpy_timeseries(), dict(maximum_frequency=1000, periodic=False)
    gapped = SFTInterferometer.from_timeseries(ifo, strain, ifo.power_spectral_density, **options)
    ours = SFTLikelihood([gapped], stars.generator(), priors=priors, earth_rotation=False)
    assert ours.log_likelihood_ratio(by_13_s) < -100
    assert ours.log_likelihood_ratio(by_60_s) == pytest.approx(0, abs=0.01)  # it ends before the data starts


def test_a_result_counts_the_slow_calls_of_a_worker_s_copy():
    detectors, priors, injection, generator = data()
    likelihood = SFTLikelihood(detectors, generator(), priors=elsewhere(priors))
    meta_data = likelihood.meta_data  # bilby reads this before it samples
    worker = pickle.loads(pickle.dumps(likelihood))
    for _ in range(3):
        assert np.isfinite(worker.log_likelihood_ratio(injection))
    likelihood.noise_log_likelihood()  # and this afterwards
    assert meta_data["bilby_sft"]["slow_calls"] == {"count": 3}
