import copy
import itertools
import pickle

import astropy.coordinates
import astropy.time
import astropy.units as u
import astropy.utils.iers
import bilby
import jax
import jax.numpy as jnp
import lal
import lalsimulation
import numpy as np
import pytest
from bilby_cython.geometry import get_polarization_tensor, time_delay_geocentric

from bilby_sft._detectors.ground import ground_response
from bilby_sft._detectors.orbit import ORBIT_SPAN
from bilby_sft._detectors.protocol import Pointing
from bilby_sft._xla.pairs import Pair

EPOCH = 1400000000.25
LEAP = 1167264017.0  # the end of 2016
DAY = 86400.0
C = lal.C_SI

project = jax.jit(lambda response, *arguments: response.project(*arguments))


def detector(name):
    found = bilby.gw.detector.get_empty_interferometer(name)
    return found[1] if name == "ET" else found


def respond(ifo, epoch=EPOCH, rotation=False, orbit=False, arms=False, **extra):
    return ground_response(
        ifo.geometry, epoch, earth_rotation=rotation, earth_orbit=orbit, finite_arm_length=arms, **extra
    )


def pointings(count, seed=0):
    low, high = [0, -np.pi / 2, 0, -DAY], [2 * np.pi, np.pi / 2, np.pi, DAY]
    return [Pointing(*row) for row in np.random.default_rng(seed).uniform(low, high, (count, 4))]


def assert_is_bilbys(found, ifo, pointing, pattern_time, delay_time):
    ra, dec, psi, _ = pointing
    for value, mode in zip(found[:2], ["plus", "cross"], strict=True):
        assert value == pytest.approx(ifo.antenna_response(ra, dec, pattern_time, psi, mode), abs=2e-8)
    assert found[2] == pytest.approx(ifo.time_delay_from_geocenter(ra, dec, delay_time), abs=2e-10)


@pytest.mark.parametrize("name", ["H1", "V1", "ET", "GEO600"])
@pytest.mark.parametrize("epoch", [0.0, EPOCH, LEAP - 100, LEAP + 100])
def test_frozen_response_is_bilbys_at_the_merger(name, epoch):
    ifo = detector(name)
    response = respond(ifo, epoch)
    for pointing in pointings(20):
        if epoch == 0:
            pointing = pointing._replace(time=abs(pointing.time))
        found = project(response, pointing, np.array([-5000.0, 0.0]), np.array([10.0, 100.0]))
        assert all(value.shape == () for value in found)
        assert_is_bilbys(found, ifo, pointing, epoch + pointing.time, epoch + pointing.time)
        assert abs(found.delay) <= response.largest_delay < 0.0213


def test_pattern_time_moves_the_frozen_patterns_but_not_the_delay():
    ifo = detector("L1")
    response = respond(ifo, pattern_time=EPOCH - 4000)
    for pointing in pointings(10):
        found = project(response, pointing, 0.0, 10.0)
        assert_is_bilbys(found, ifo, pointing, EPOCH - 4000, EPOCH + pointing.time)


@pytest.mark.parametrize("name", ["H1", "ET"])
@pytest.mark.parametrize("epoch", [EPOCH, LEAP - 100, LEAP + 100])
def test_rotating_response_is_bilbys_at_each_time(name, epoch):
    ifo = detector(name)
    response = respond(ifo, epoch, rotation=True, pattern_time=epoch - 4000)
    times = np.linspace(-2 * DAY, 2, 15)
    for pointing in pointings(8):
        found = np.transpose(project(response, pointing, times, 10.0))
        for row, time in zip(found, epoch + pointing.time + times, strict=True):
            assert_is_bilbys(row, ifo, pointing, time, time)


@pytest.mark.parametrize("offset", [-1.5, -0.5, 0.5, 1.5])
def test_the_leap_second_falls_where_bilby_has_it(offset):
    ifo, pointing = detector("H1"), Pointing(1.0, 0.3, 0.2, 50 + offset)
    found = project(respond(ifo, LEAP - 50), pointing, 0.0, 10.0)
    assert_is_bilbys(found, ifo, pointing, LEAP + offset, LEAP + offset)


def test_orbit_delay_is_astropys_barycentring_less_its_tangent():
    ifo = detector("H1")
    times = np.linspace(-8 * DAY, 0, 17)
    for pointing in pointings(4):
        with astropy.utils.iers.conf.set_temp("auto_download", False):
            when = astropy.time.Time(EPOCH + pointing.time + times, format="gps")
            position, velocity = astropy.coordinates.get_body_barycentric_posvel("earth", when, "builtin")
            source = astropy.coordinates.SkyCoord(
                pointing.ra,
                pointing.dec,
                unit="rad",
                frame="fk5",
                equinox=astropy.time.Time(EPOCH, format="gps"),
            )
            towards = source.icrs.cartesian.xyz.value
        distance = towards @ position.xyz.to_value(u.m)
        expected = -(distance - distance[-1] - times * (towards @ velocity.xyz.to_value(u.m / u.s))[-1]) / C
        found = (
            project(respond(ifo, orbit=True), pointing, times, 2.0).delay
            - project(respond(ifo), pointing, times, 2.0).delay
        )
        assert abs(expected).max() > 0.1
        # astropy's axes of date and its time scale each differ from ours by parts in 1e7 or less.
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=5e-8)


def test_orbit_delay_is_nan_outside_its_span():
    times = np.array([-1.01, -0.99]) * ORBIT_SPAN
    delay = project(respond(detector("H1"), orbit=True), Pointing(1.0, 0.3, 0.2, 0.0), times, 2.0).delay
    assert np.isnan(delay).tolist() == [True, False]


@pytest.mark.parametrize("name, prefix", [("H1", "H1"), ("ET", "E2")])
def test_finite_arms_match_a_sinusoid_projected_by_lal(name, prefix):
    site = lal.cached_detector_by_prefix[prefix]
    ifo = copy.deepcopy(detector(name))
    frame = site.frDetector  # bilby and LAL place ET differently
    ifo.latitude, ifo.longitude = np.degrees([frame.vertexLatitudeRadians, frame.vertexLongitudeRadians])
    ifo.xarm_azimuth, ifo.yarm_azimuth = 90 - np.degrees([frame.xArmAzimuthRadians, frame.yArmAzimuthRadians])
    ifo.elevation, ifo.length = frame.vertexElevation, 2e-3 * frame.xArmMidpoint
    rate, frequency = 65536, 1500.0  # LAL rounds the delay to a fraction of a sample, so sample finely
    wave = np.exp(2j * np.pi * frequency * np.arange(rate) / rate)
    errors = {True: [], False: []}
    for pointing in pointings(4, seed=1):
        start = lal.LIGOTimeGPS(EPOCH + pointing.time)
        series = []
        for values in (wave.real, 0.6 * wave.imag):
            series.append(lal.CreateREAL8TimeSeries("h", start, 0, 1 / rate, lal.StrainUnit, rate))
            series[-1].data.data = values
        strain = lalsimulation.SimDetectorStrainREAL8TimeSeries(*series, *pointing[:3], site)
        times = float(strain.epoch - start) + np.arange(strain.data.length) / rate
        middle = abs(times - 0.5) < 0.25
        for arms in errors:
            found = project(respond(ifo, rotation=True, arms=arms), pointing, times[middle], frequency)
            plus, cross = (value.complex() if arms else value for value in found[:2])
            ours = (plus - 0.6j * cross) * np.exp(2j * np.pi * frequency * (times[middle] - found.delay))
            errors[arms].append(abs(ours.real - strain.data.data[middle]).max())
    assert max(errors[True]) < 1e-3
    assert max(errors[False]) > 10 * max(errors[True])


def test_finite_arms_match_the_integral_along_the_light_path():
    ifo = detector("CE")
    length = 1e3 * ifo.length / C
    frequencies = np.array([0.0, 1e-3, 3.0, 500.0, 3750.0, 9000.0])
    nodes, weights = np.polynomial.legendre.leggauss(30)
    along = length * (nodes + 1) / 2
    for pointing in pointings(5):
        ra, dec, psi, _ = pointing
        time = EPOCH + pointing.time
        found = project(respond(ifo, arms=True), pointing, 0.0, frequencies)
        for value, mode in zip(found[:2], ["plus", "cross"], strict=True):
            tensor = get_polarization_tensor(ra, dec, time, psi, mode)
            expected = 0
            for sign, arm in [(1, ifo.x), (-1, ifo.y)]:
                lag = along * time_delay_geocentric(C * arm, np.zeros(3), ra, dec, time)
                for passage in (along - length, length - along):
                    wave = np.exp(2j * np.pi * frequencies[:, None] * (passage - lag))
                    expected = expected + sign * (arm @ tensor @ arm) * (wave @ weights) / 8
            np.testing.assert_allclose(value.complex(), expected, rtol=0, atol=2e-8)


@pytest.mark.parametrize("switches", [(False, False, False), (True, True, False), (True, True, True)])
def test_gradients_are_finite_and_match_differences(switches):
    response = respond(detector("CE"), LEAP + 100, *switches)

    @jax.jit
    def total(point):
        found = response.project(Pointing(*point), jnp.array([-DAY, 0.0]), jnp.array([0.0, 800.0]))
        parts = [part.real + part.imag if isinstance(part, Pair) else part for part in found]
        return sum(jnp.sum(part) for part in parts)

    gradient = jax.jit(jax.grad(total))
    for point in np.array([[1.0, 0.3, 0.2, 5.0], [0.0, np.pi / 2, 0.0, 0.0]]):
        differences = [(total(point + step) - total(point - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
        np.testing.assert_allclose(gradient(point), differences, rtol=1e-5, atol=1e-6)


def test_a_response_holds_only_numpy_arrays_and_survives_pickling():
    for switches in itertools.product([False, True], repeat=3):
        response = respond(detector("H1"), LEAP, *switches, pattern_time=LEAP)
        leaves, structure = jax.tree.flatten(response)
        assert all(type(leaf) is np.ndarray for leaf in leaves)
        restored, restored_structure = jax.tree.flatten(pickle.loads(pickle.dumps(response)))
        assert restored_structure == structure
        np.testing.assert_equal(restored, leaves)


@pytest.mark.parametrize("epoch", [np.nan, 1e12, -1e9])
def test_an_epoch_that_is_no_gps_time_is_refused(epoch):
    with pytest.raises(ValueError, match="GPS"):
        respond(detector("H1"), epoch)


def test_finite_arms_need_a_length():
    ifo = detector("H1")
    ifo.length = 0
    with pytest.raises(ValueError, match="arm length"):
        respond(ifo, arms=True)
