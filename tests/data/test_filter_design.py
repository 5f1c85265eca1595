"""The whitening filter's gain, against the PSD that it was made for."""

import numpy as np
import pytest
from recordings import Scene

from bilby_sft._data.whitening import NoiseCurve, Whitening

WHITENING = Whitening.lasting(4.0, 1024.0, 20.0, 400.0)
FREQUENCIES = np.arange(512 * 64 + 1) / 64
BAND = (FREQUENCIES >= 20) & (FREQUENCIES <= 400)
PSD = Scene().psd.power_spectral_density_interpolated(FREQUENCIES.clip(15))


def gain_for(psd, notches=()):
    return abs(np.fft.rfft(WHITENING.taps(NoiseCurve(FREQUENCIES, psd), notches), 1024 * 64))


def kept_and_variance(gain, psd):
    """Return an inspiral's squared SNR over bilby's, and the variance of its SNR in noise."""
    power, squares, psd = FREQUENCIES[BAND] ** (-7 / 3), gain[BAND] ** 2, psd[BAND]
    return power @ squares / (power @ (4 / psd)), power @ (squares**2 * psd / 4) / (power @ squares)


@pytest.mark.parametrize(("height", "least"), [(0.0, 0.99), (1e2, 0.98), (1e5, 0.975)])
def test_lines_and_the_bands_edges_cost_little_and_leave_unit_variance(height, least):
    lines = sum(np.exp(-(((FREQUENCIES - centre) / 0.1) ** 2)) for centre in (36.3, 60.0, 120.0))
    psd = PSD * (1 + height * lines)
    gain = gain_for(psd)
    kept, variance = kept_and_variance(gain, psd)
    assert least < kept < 1
    assert variance == pytest.approx(1, abs=0.01)
    assert gain[FREQUENCIES < 20].max() < 5e-6 * gain.max()


def test_an_estimates_scatter_does_not_inflate_the_snr_of_noise():
    coarse = np.arange(0, 512.1, 0.25)
    scatter = np.interp(FREQUENCIES, coarse, np.random.default_rng(0).gamma(8, 1 / 8, len(coarse)))
    assert kept_and_variance(2 / np.sqrt(PSD * scatter), PSD)[1] > 1.15
    assert kept_and_variance(gain_for(PSD * scatter), PSD)[1] == pytest.approx(1, abs=0.06)


def test_nothing_passes_a_notch_and_all_passes_beside_it():
    ratio = gain_for(PSD, ((100.0, 100.1), (150.0, 155.0))) * np.sqrt(PSD) / 2
    notched = ((FREQUENCIES >= 100) & (FREQUENCIES <= 100.1)) | (abs(FREQUENCIES - 152.5) <= 2.5)
    assert ratio[notched].max() < 1e-4
    beside = (FREQUENCIES > 103) & (FREQUENCIES < 147)
    np.testing.assert_allclose(ratio[beside], 1, atol=0.05)
