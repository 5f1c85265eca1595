"""Time-domain models by a plain FFT of every sample, as bilby source models.

Each series starts well below the band in every mode, and is wrapped round the data's duration.
"""

import functools
import inspect

import bilby
import jax
import lal
import numpy as np
from scipy.special import ndtr

from bilby_sft._waveforms.black_holes import phenomt_waveform

_NAMES = list(inspect.signature(bilby.gw.source.lal_binary_black_hole).parameters)[1:-1]
_CHUNK = 2**16
_OMEGA = 5.0  # the sampling rate is this much above the band, in 1/M. The ringdown of (5, 5) is under 2.5.


def chirp_time(source, frequency):
    """Return the Newtonian seconds to the merger from a frequency of the (2, 2) mode."""
    chirp_mass = bilby.gw.conversion.component_masses_to_chirp_mass(source["mass_1"], source["mass_2"])
    return 5 / 256 * (chirp_mass * lal.MTSUN_SI) ** (-5 / 3) * (np.pi * frequency) ** (-8 / 3)


def sampling_rate(source, highest):
    unit = (source["mass_1"] + source["mass_2"]) * lal.MTSUN_SI
    return 2.0 ** np.ceil(np.log2(highest + max(highest, _OMEGA / (2 * np.pi * unit))))


def transform(frequencies, times, plus, cross, fade, band):
    """FFT evenly spaced samples, which fade in over their first ``fade`` seconds."""
    rate, duration = (len(times) - 1) / (times[-1] - times[0]), 1 / frequencies[1]
    period, taper = round(rate * duration), ndtr(10 * (times - times[0]) / fade - 5)
    factor = np.exp(-2j * np.pi * frequencies * times[0]) / rate
    factor *= (frequencies >= band[0]) & (frequencies <= band[1])

    def one(series):
        wrapped = np.pad(series * taper, (0, -len(times) % period)).reshape(-1, period).sum(0)
        return np.fft.fft(wrapped)[: len(frequencies)] * factor

    return {"plus": one(plus), "cross": one(cross)}


def source_model(function):
    """Give ``function(frequencies, source, arguments)`` the signature of bilby's binary black holes."""

    def model(frequency_array, **given):
        return function(frequency_array, {name: given.pop(name) for name in _NAMES}, given)

    model.__signature__ = inspect.signature(bilby.gw.source.lal_binary_black_hole)
    return model


@functools.partial(jax.jit, static_argnums=0)
def _phenomt_series(model, values, times):
    chirp = model.chirp(values)
    amplitude, phase = chirp.harmonics(times)
    return jax.numpy.stack([chirp.plus, chirp.cross]) @ (amplitude * jax.numpy.exp(1j * phase))


def _phenomt(frequencies, source, arguments, real):
    waveform = phenomt_waveform(arguments)
    lowest = waveform.band[0] * 2 / max(m for _, m in waveform.multipoles)
    unit, rate = (source["mass_1"] + source["mass_2"]) * lal.MTSUN_SI, sampling_rate(source, frequencies[-1])
    fade = 0.4 * chirp_time(source, lowest) + 10 / lowest
    count = int(np.ceil((chirp_time(source, lowest) + 2 * fade) * rate / _CHUNK)) * _CHUNK
    times = 400 * unit + np.arange(-count, 0) / rate
    values = np.array([source[name] for name in waveform.model.names], float)
    series = np.hstack([_phenomt_series(waveform.model, values, part) for part in times.reshape(-1, _CHUNK)])
    return transform(frequencies, times, *(series.real if real else series / 2), fade, waveform.band)


phenomt = source_model(functools.partial(_phenomt, real=True))
# The modes' half at positive frequencies. The other half has faint tails there, from the model's joins.
phenomt_positive = source_model(functools.partial(_phenomt, real=False))
