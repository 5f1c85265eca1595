"""What the first release stored. It made the fixtures by running this file as a script; never remake them."""

import lzma
import pickle
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from gwpy.timeseries import TimeSeries

from bilby_sft import SFTInterferometer, SFTLikelihood

PICKLE = Path(__file__).parents[1] / "data" / "version_1.pickle"
TRIMMED = PICKLE.with_name("version_1_trimmed.h5")
LIKELIHOOD = PICKLE.with_name("version_1_likelihood.pickle.xz")
START, RATE, DURATION = 1.2e9, 128, 256
SOURCE = dict(chirp_mass=30.0, mass_ratio=0.8, chi_1=0.0, chi_2=0.0, luminosity_distance=300.0, phase=1.0)
SOURCE.update(theta_jn=0.5, ra=1.3, dec=-1.2, psi=0.6, geocent_time=START + 200)
# Nearly white, with no random numbers that a later NumPy could change.
STRAIN = TimeSeries(1e-22 * np.sin(np.arange(RATE * DURATION) ** 2 * 0.37), t0=START, sample_rate=RATE)


def priors():
    return bilby.gw.prior.BBHPriorDict({**SOURCE, "chirp_mass": Uniform(29, 31)})


def periodic():
    psd = bilby.gw.detector.PowerSpectralDensity(np.array([10.0, 64.0]), np.array([4e-46, 1e-46]))
    return SFTInterferometer.from_timeseries("H1", STRAIN, psd, None, 14, 60, earth_rotation=False)


def growing():
    options = dict(filter_duration=1, psd_duration=8, gates=[(START + 5, START + 6)])
    return SFTInterferometer.from_timeseries("H1", STRAIN[: 16 * RATE], None, None, 20, 60, **options)


def test_pickled_data_with_gaps_goes_on_growing():
    """It keeps the first release's running median and its gaps, so these values never change."""
    old = pickle.loads(pickle.dumps(pickle.loads(PICKLE.read_bytes())["growing"]))
    assert old.strain_data.data(old).power == pytest.approx(822.6208154856546, rel=1e-9)
    old.append(STRAIN[16 * RATE : 24 * RATE])
    found = old.strain_data.data(old)
    assert found.power == pytest.approx(1350.9710833023237, rel=1e-9)
    expected = [-6.1616816e23 - 2.0913940e24j, 9.8491742e22 + 2.1830690e24j]
    np.testing.assert_allclose(found.streams[0].samples(0, 24)[1][[1000, 1400]], expected, rtol=1e-5)


def test_trimmed_data_gives_bilbys_likelihood_from_an_old_file_an_old_pickle_and_a_new_file():
    arguments = dict(waveform_approximant="IMRPhenomXAS", reference_frequency=20.0, minimum_frequency=14.0)
    model = bilby.gw.source.lal_binary_black_hole
    generator = bilby.gw.WaveformGenerator(DURATION, RATE, START, model, waveform_arguments=arguments)
    network = bilby.gw.detector.InterferometerList([periodic()])
    expected = bilby.gw.GravitationalWaveTransient(network, generator).log_likelihood(dict(SOURCE))
    periodic().save("new.h5", priors())
    old = pickle.loads(PICKLE.read_bytes())["trimmed"]
    for ifo in old, SFTInterferometer.load(TRIMMED), SFTInterferometer.load("new.h5"):
        assert any(np.ptp(piece.kept) < DURATION for piece in ifo.strain_data.data(ifo).pieces)
        found = SFTLikelihood([ifo], generator, priors=priors()).log_likelihood(dict(SOURCE))
        assert found == pytest.approx(expected, abs=0.01)


def likelihood():
    ifo = bilby.gw.detector.get_empty_interferometer("H1")
    ifo.maximum_frequency, ifo.power_spectral_density = 60, periodic().power_spectral_density
    ifo.strain_data.set_from_gwpy_timeseries(STRAIN[192 * RATE : 208 * RATE])
    arguments = dict(waveform_approximant="IMRPhenomXAS", reference_frequency=20.0)
    model = bilby.gw.source.lal_binary_black_hole
    generator = bilby.gw.WaveformGenerator(16, RATE, START + 192, model, waveform_arguments=arguments)
    return SFTLikelihood([ifo], generator, priors=priors(), earth_rotation=True, accuracy=1e-4)


def test_a_pickled_likelihood_keeps_its_settings_and_its_value():
    old, new = pickle.loads(lzma.decompress(LIKELIHOOD.read_bytes())), likelihood()
    assert old.meta_data["bilby_sft"] == new.meta_data["bilby_sft"]
    assert old.log_likelihood(dict(SOURCE)) == pytest.approx(new.log_likelihood(dict(SOURCE)), rel=1e-12)


if __name__ == "__main__":
    periodic().save(TRIMMED, priors())
    PICKLE.write_bytes(pickle.dumps(dict(growing=growing(), trimmed=SFTInterferometer.load(TRIMMED))))
    LIKELIHOOD.write_bytes(lzma.compress(pickle.dumps(likelihood())))
