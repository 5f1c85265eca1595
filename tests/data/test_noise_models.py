import bilby
import numpy as np
import pytest
from lal import MTSUN_SI

from bilby_sft._data.noise_models import RunningFit, median_curve, periodograms
from bilby_sft._data.whitening import Whitening


def test_the_wall_below_the_band_does_not_leak_into_an_estimated_psd():
    bilby.core.utils.random.seed(0)
    ifo = bilby.gw.detector.get_empty_interferometer("ET")[0]
    ifo.minimum_frequency = 0
    ifo.set_strain_data_from_power_spectral_density(64, 8192)
    psd, strain = ifo.power_spectral_density, ifo.time_domain_strain
    whitening = Whitening.lasting(20.0, 64.0, 2.0, 30.0)
    frequencies, estimate = median_curve(periodograms(strain, whitening), whitening)
    ratio = estimate / psd.power_spectral_density_interpolated(frequencies)
    for low in (2.5, 4, 6, 9):
        assert abs(ratio[(frequencies >= low) & (frequencies < low + 1.5)].mean() - 1) < 0.06, low


RATE, DURATION, MERGER = 128, 2048, 2046
WHITENING = Whitening.lasting(8.0, RATE, 7.0, 60.0)


def true_psd(frequencies):
    return 1 + (12 / np.maximum(frequencies, 2)) ** 6 + 300 * np.exp(-(((frequencies - 33) / 0.5) ** 2))


def noise(seed):
    white = np.fft.rfft(np.random.default_rng(seed).normal(size=RATE * DURATION))
    return np.fft.irfft(white * np.sqrt(true_psd(np.arange(len(white)) / DURATION) * RATE / 2))


def chirp(snr):
    """Return a Newtonian inspiral of chirp mass 1.2, and when it passes each frequency."""
    mass, grid = 1.2 * MTSUN_SI, np.maximum(np.fft.rfftfreq(RATE * DURATION, 1 / RATE), 1)
    size = grid ** (-7 / 6) * np.sin(np.pi / 2 * np.interp(grid, [8, 8.5, 55, 60], [0, 1, 1, 0])) ** 2
    size *= snr / np.sqrt(4 * np.sum(size**2 / true_psd(grid)) / DURATION)
    phase = 2 * np.pi * grid * MERGER + 3 / 128 * (np.pi * mass * grid) ** (-5 / 3)
    frequencies = np.arange(9, 55, 1 / 32)
    times = MERGER - 5 / 256 * mass ** (-5 / 3) * (np.pi * frequencies) ** (-8 / 3)
    return np.fft.irfft(size * np.exp(-1j * phase)) * RATE, frequencies, times


LEVELS = {
    "steady": lambda times: 1 + 0 * times,
    "rising to the end": lambda times: 4 ** np.sin(2 * np.pi * (times - DURATION) / 2700),
    "turning at the end": lambda times: 4 ** np.cos(2 * np.pi * (times - DURATION) / 2700),
}


@pytest.mark.parametrize("snr", [0, 100, 1000])
@pytest.mark.parametrize("name", LEVELS)
def test_a_running_fit_gives_the_snr_of_the_true_psd(name, snr):
    signal, frequencies, times = chirp(snr)
    strain = noise(1) * np.sqrt(LEVELS[name](np.arange(RATE * DURATION) / RATE)) + signal
    model, found, time = RunningFit.lasting(512, WHITENING).seen(0, strain, False), 0 * times, times[0]
    while time < MERGER:
        epoch = model.at(time, True)
        found[times >= time], time = np.interp(frequencies[times >= time], *epoch.curve()), epoch.end
    true, power = true_psd(frequencies) * LEVELS[name](times), frequencies ** (-7 / 3)
    assert np.sqrt(np.sum(power / found) / np.sum(power / true)) == pytest.approx(1, abs=0.03)
    if not snr:
        assert np.sum(power * true / found**2) / np.sum(power / found) == pytest.approx(1, abs=0.05)


def test_a_running_fit_ignores_glitches_and_does_not_overshoot_a_step():
    times = np.arange(RATE * DURATION) / RATE
    strain = noise(2) * np.where(times < 1000, 1, 3)
    strain[:: 97 * RATE] += 1e4
    model = RunningFit.lasting(256, WHITENING).seen(0, strain, False)
    for time in range(10, DURATION, 60):
        frequencies, psd = model.at(time, True).curve()
        level = np.mean((psd / true_psd(frequencies))[abs(frequencies - 33) > 2])  # the window widens a line
        if abs(time - 1000) > 200:
            assert level == pytest.approx(1 if time < 1000 else 9, rel=0.07)
        assert 0.6 < level < 14


def test_a_running_fit_does_not_depend_on_what_it_has_let_go():
    strain, streamed = noise(3) + chirp(300)[0], RunningFit.lasting(128, WHITENING)
    whole = streamed.seen(0, strain, False)
    for start in range(0, DURATION, 256):
        streamed = streamed.since(start - 150).seen(start, strain[start * RATE :][: 256 * RATE], start > 0)
    assert len(streamed.recent) < 130 < len(streamed.older)
    np.testing.assert_array_equal(*(model.at(1700, True).curve().psd for model in (streamed, whole)))
