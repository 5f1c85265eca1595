import astropy.coordinates
import astropy.units as u
import erfa
import jax
import numpy as np
import pytest
from bilby_cython.geometry import get_polarization_tensor, greenwich_mean_sidereal_time
from scipy.constants import speed_of_light

from bilby_sft._detectors.lisa import LISA_MAXIMUM_FREQUENCY, lisa_psd, lisa_response
from bilby_sft._detectors.protocol import Pointing

EPOCH = 1.75e9
YEAR = 3.15581e7
LONGITUDE, ORIENTATION = 2.1, 0.7
ARM = 2.5e9 / speed_of_light
MIXING = np.array([[-1, 0, 1] / np.sqrt(3), np.array([1, -2, 1]) / 3])  # X, Y, Z to A, E
ARMS = [(1, 2, 3), (2, 3, 1), (3, 1, 2)]

project = jax.jit(lambda response, *arguments: response.project(*arguments))


def simulate(pointing, times, frequency, amplitudes):
    """Return A and E for a complex sinusoid, from the links of lisagwresponse on the orbits of lisaorbits."""
    lisagwresponse = pytest.importorskip("lisagwresponse")
    lisaorbits = pytest.importorskip("lisaorbits")
    orbits = lisaorbits.EqualArmlengthOrbits(lambda1=ORIENTATION, m_init1=LONGITUDE - ORIENTATION)
    axes = astropy.coordinates.SkyCoord(*np.eye(3), representation_type="cartesian", unit=u.m)
    to_ecliptic = axes.barycentricmeanecliptic.cartesian.xyz.value
    towards = to_ecliptic @ erfa.s2c(pointing.ra, pointing.dec)
    longitude, latitude = erfa.c2s(towards)
    # bilby's tensors are in Earth-fixed axes, which are the sky's once sidereal time is added to ra.
    ra = pointing.ra + greenwich_mean_sidereal_time(1e9) % (2 * np.pi)
    wave = sum(
        amplitude
        * to_ecliptic
        @ get_polarization_tensor(ra, pointing.dec, 1e9, pointing.psi, mode)
        @ to_ecliptic.T
        for amplitude, mode in zip(amplitudes, ["plus", "cross"], strict=True)
    )
    centre = orbits.compute_position(np.array([pointing.time]))[0].mean(axis=0)
    at_barycentre = pointing.time + towards @ centre / speed_of_light

    class Source(lisagwresponse.ResponseFromStrain):
        def strain(self, t, axis):
            return (
                self.part * (self.u @ wave @ axis) * np.exp(2j * np.pi * frequency * (t - at_barycentre))
            ).real

        def compute_hplus(self, t):
            return self.strain(t, self.u)

        def compute_hcross(self, t):
            return self.strain(t, self.v)

    x, y, z = (
        {craft: lambda t, c=craft, a=axis: orbits.compute_position(t, [c])[:, 0, a] for craft in (1, 2, 3)}
        for axis in range(3)
    )
    source = Source(latitude, longitude, x, y, z, dict.fromkeys([12, 23, 31, 13, 32, 21], ARM), orbits=None)

    def round_trip(near, far):
        # Timed from the reflection. A link's Doppler shift is minus the rate of change of its length.
        when = pointing.time + times[:, None] + [ARM, 0]
        shift = source.compute_gw_response(when, [10 * near + far, 10 * far + near]).sum(axis=1)
        return -shift / (2j * np.pi * frequency * 2 * ARM)

    strains = 0
    for source.part in (1, -1j):
        strains += np.array([round_trip(a, b) - round_trip(a, c) for a, b, c in ARMS]) / source.part
    return MIXING @ strains


def error_against_lisagwresponse(frequency, count=30):
    rng = np.random.default_rng(0)
    times = np.linspace(-YEAR, 0, 13)
    responses = [lisa_response(name, EPOCH, longitude=LONGITUDE, orientation=ORIENTATION) for name in "AE"]
    residual = power = 0
    for ra, sine, psi, time in rng.uniform([0, -1, 0, -1e6], [2 * np.pi, 1, np.pi, 1e6], (count, 4)):
        pointing, amplitudes = Pointing(ra, np.arcsin(sine), psi, time), [1, -0.6j]
        for response, expected in zip(
            responses, simulate(pointing, times, frequency, amplitudes), strict=True
        ):
            plus, cross, delay = map(np.asarray, project(response, pointing, times, frequency))
            found = (plus * amplitudes[0] + cross * amplitudes[1]) * np.exp(
                2j * np.pi * frequency * (times - delay)
            )
            residual += np.sum(abs(found - expected) ** 2)
            power += np.sum(abs(expected) ** 2)
    return np.sqrt(residual / power)


@pytest.mark.parametrize("frequency", [1e-4, LISA_MAXIMUM_FREQUENCY, 1e-2])
def test_response_matches_lisagwresponse_to_the_stated_error(frequency):
    error = error_against_lisagwresponse(frequency)
    assert error == pytest.approx(0.01 * frequency / 1e-3, rel=0.2)


def test_delay_is_zero_at_the_merger_and_follows_a_centre_that_trails_the_earth():
    pointing, times = Pointing(1.0, 0.3, 0.2, 5e4), np.linspace(-YEAR, 0, 25)
    response = lisa_response("A", EPOCH)
    delay = project(response, pointing, times, 1e-3).delay
    earth = erfa.epv00(2444244.5, (EPOCH + pointing.time + times - YEAR * 20 / 360) / 86400)[0]["p"]
    expected = -erfa.AULT * (earth - earth[-1]) @ erfa.s2c(pointing.ra, pointing.dec)
    assert delay[-1] == response.largest_delay == 0
    np.testing.assert_allclose(delay, expected, atol=17)  # the Earth's eccentricity moves it by up to 17 s


def test_psd_is_that_of_the_links_noise_and_the_channels_are_independent():
    for frequency in [1e-4, 1e-3, 5e-3, 3e-2]:
        lag = np.exp(-2j * np.pi * frequency * ARM)
        # Each Michelson's response to the readout and the test mass of each of the six benches.
        readout, mass = np.zeros((2, 3, 4, 4), dtype=complex)
        for row, (near, first, second) in enumerate(ARMS):
            for far, sign in [(first, 1), (second, -1)]:
                readout[row, near, far], readout[row, far, near] = sign, sign * lag
                mass[row, near, far], mass[row, far, near] = sign * (1 + lag**2), sign * 2 * lag
        acceleration = 9e-30 * (1 + (0.4e-3 / frequency) ** 2) * (1 + (frequency / 8e-3) ** 4)
        levels = 2.25e-22 * (1 + (2e-3 / frequency) ** 4), acceleration / (2 * np.pi * frequency) ** 4
        covariance = 0
        for transfer, level in zip([readout, mass], levels, strict=True):
            channels = MIXING @ transfer.reshape(3, -1) / (2 * 2.5e9)
            covariance += level * channels @ channels.conj().T
        np.testing.assert_allclose(covariance / lisa_psd(frequency), np.eye(2), atol=1e-12)
    assert lisa_psd([0.0, 1e-3])[0] == np.inf


def test_gradients_match_differences():
    response = lisa_response("E", EPOCH)
    total = jax.jit(lambda point: sum(response.project(Pointing(*point), np.array([-1e6, 0]), 1e-3)).sum())
    point = np.array([1.0, np.pi / 2, 0.2, 0.0])
    differences = [(total(point + step) - total(point - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(point), differences, rtol=1e-5, atol=1e-8)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="'A' or 'E'"):
        lisa_response("T", EPOCH)
    with pytest.raises(ValueError, match="finite"):
        lisa_response("A", np.nan)
    with pytest.raises(ValueError, match="0 Hz or more"):
        lisa_psd([-1.0])
