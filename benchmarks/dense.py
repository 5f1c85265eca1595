"""Time-domain models by a plain FFT of every sample, as bilby source models.

Each series starts well below the band in every mode, and is wrapped round the data's duration. For
timings, two waveform arguments make it cheaper and less right: `dense_rate` sets the sampling rate, and
`dense_from_the_band` starts every mode just before (2, 2) enters the band, as LAL does.
"""

import functools
import inspect

import bilby
import jax
import lal
import numpy as np
from scipy.special import ndtr

from bilby_sft._waveforms.black_holes import phenomt_waveform
from bilby_sft._waveforms.seobnr import seobnr_model

_NAMES = list(inspect.signature(bilby.gw.source.lal_binary_black_hole).parameters)[1:-1]
_CHUNK = 2**16
# The sampling rate is at least this far above the band, in 1/M. The ringdown of (5, 5) is under 2.5, but
# kinks send tails beyond it. So a short series is sampled faster, up to so many samples.
_OMEGA, _ENOUGH = 5.0, 2**19


def chirp_time(source, frequency):
    """Return the Newtonian seconds to the merger from a frequency of the (2, 2) mode."""
    chirp_mass = bilby.gw.conversion.component_masses_to_chirp_mass(source["mass_1"], source["mass_2"])
    return 5 / 256 * (chirp_mass * lal.MTSUN_SI) ** (-5 / 3) * (np.pi * frequency) ** (-8 / 3)


def layout(source, lowest, highest):
    """Return a start frequency for the (2, 2) mode, the seconds to fade in from it, and a sampling rate.

    The signal is then whole from the (2, 2) mode's frequency ``lowest`` on.
    """
    unit, duration = (source["mass_1"] + source["mass_2"]) * lal.MTSUN_SI, chirp_time(source, lowest)
    fade = 0.1 * duration + 4 * np.sqrt(duration / lowest) + 10 / lowest
    total = 1.1 * duration + 2 * fade
    rate = max(highest + max(highest, _OMEGA / (2 * np.pi * unit)), _ENOUGH / 2 / total)
    return lowest * (duration / total) ** (3 / 8), fade, 2.0 ** np.ceil(np.log2(rate))


def transform(frequencies, times, plus, cross, fade, band):
    """FFT evenly spaced samples, which fade in over their first ``fade`` seconds."""
    rate, duration = round((len(times) - 1) / (times[-1] - times[0])), 1 / frequencies[1]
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
    start, fade, rate = layout(source, waveform.band[0] * 2 / 5, frequencies[-1])
    count = int(np.ceil(chirp_time(source, start) * rate / _CHUNK)) * _CHUNK
    times = 400 * (source["mass_1"] + source["mass_2"]) * lal.MTSUN_SI + np.arange(-count, 0) / rate
    values = np.array([source[name] for name in waveform.model.names], float)
    series = np.hstack([_phenomt_series(waveform.model, values, part) for part in times.reshape(-1, _CHUNK)])
    return transform(frequencies, times, *(series.real if real else series / 2), fade, waveform.band)


phenomt = source_model(functools.partial(_phenomt, real=True))
# The modes' half at positive frequencies. The other half has faint tails there, from the model's joins.
phenomt_positive = source_model(functools.partial(_phenomt, real=False))


def _in_lal_terms(source, arguments, highest_order, frequencies):
    """Return the band, the reference frequency, `layout`, the inclination and the six spin components."""
    band = arguments["minimum_frequency"], arguments.get("maximum_frequency", np.inf)
    names = "theta_jn", "phi_jl", "tilt_1", "tilt_2", "phi_12", "a_1", "a_2"
    masses, reference = (source[f"mass_{n}"] * lal.MSUN_SI for n in "12"), arguments["reference_frequency"]
    inclination, *spins = bilby.gw.conversion.bilby_to_lalsimulation_spins(
        *(source[name] for name in names), *masses, reference, source["phase"]
    )
    highest_order = 2 if "dense_from_the_band" in arguments else highest_order
    return band, reference, layout(source, band[0] * 2 / highest_order, frequencies[-1]), inclination, spins


@source_model
def phenomtphm(frequencies, source, arguments):
    import phenomxpy

    band, reference, (start, fade, rate), inclination, spins = _in_lal_terms(
        source, arguments, 5, frequencies
    )
    total = source["mass_1"] + source["mass_2"]
    # Its units are kept geometric, since its solar mass depends on which other packages are installed.
    unit, size = (
        total * lal.MTSUN_SI,
        total * lal.MRSUN_SI / (source["luminosity_distance"] * 1e6 * lal.PC_SI),
    )
    plus, cross, times = phenomxpy.IMRPhenomTPHM(
        eta=min(source["mass_1"] * source["mass_2"] / total**2, 0.25),
        s1=spins[:3],
        s2=spins[3:],
        inclination=inclination,
        phi_ref=source["phase"],
        f_min=start * unit,
        f_ref=reference * unit,
        delta_t=1 / (arguments.get("dense_rate", rate) * unit),
    ).compute_polarizations()
    return transform(frequencies, times * unit, size * plus, size * cross, fade, band)


@source_model
def seobnr(frequencies, source, arguments):
    from pyseobnr.generate_waveform import GenerateWaveform

    band, reference, (start, fade, rate), inclination, spins = _in_lal_terms(
        source, arguments, 4, frequencies
    )
    rate = arguments.get("dense_rate", rate)
    if (
        "dense_from_the_band" not in arguments
    ):  # its dynamics depend on their start, so take the sparse form's
        start = seobnr_model(dict(minimum_frequency=band[0])).start_frequency(source)
        fade = (chirp_time(source, start) - chirp_time(source, band[0] / 2)) / 2
    parameters = dict(mass1=source["mass_1"], mass2=source["mass_2"], spin1z=spins[2], spin2z=spins[5])
    parameters.update(
        distance=source["luminosity_distance"], inclination=inclination, phi_ref=source["phase"]
    )
    parameters.update(f22_start=start, f_ref=reference, deltaT=1 / rate, lmax_nyquist=1)
    parameters.update({key: value for key, value in arguments.items() if key.startswith("convention")})
    plus, cross = GenerateWaveform({**parameters, "approximant": "SEOBNRv5HM"}).generate_td_polarizations()
    times = float(plus.epoch) + np.arange(plus.data.length) / rate
    return transform(frequencies, times, plus.data.data, cross.data.data, fade, band)
