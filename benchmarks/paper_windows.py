"""Measure what SFTLikelihood's windows reach on the two binaries of Tenorio & Gerosa (arXiv:2502.11823).

The noise is white, as in the paper, but the detectors are real ones that move. The reference is a direct
sum over every frequency, so the errors are those of the windows, and not of the waveform.
"""

import sys
from pathlib import Path

import bilby
import numpy as np

from bilby_sft import SFTInterferometer, SFTLikelihood, paper, source

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from paper_results import BNS, MBHB, header, row

MERGER = 1.8e9  # GPS
SNR = 300
ACCURACIES = (1e-5,)  # the default
SKY = dict(ra=1.3, dec=-0.4, psi=0.7)
FIXED = dict(luminosity_distance=1e3, theta_jn=0.6, phase=0.3, geocent_time=MERGER)
FIXED |= dict.fromkeys(["a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"], 0.0) | SKY
# The detector, the data's duration and how much of it follows the merger (s), and the sampling rate (Hz).
SETTINGS = (BNS, "ET1", 2**19, 2**12, 32), (MBHB, "LISA_A", 2**22, 2**17, 2**-6)


def interferometer(name):
    if name == "LISA_A":
        return SFTInterferometer.lisa("A")
    return SFTInterferometer(bilby.gw.detector.get_empty_interferometer("ET")[0])


def template(case, name, generator, parameters, start_time):
    """Return the signal at every frequency, with the response at the time of each."""
    frequencies = generator.frequency_array
    inside = (frequencies >= case.band[0]) & (frequencies <= case.band[1])
    blocks = np.array_split(frequencies[inside], 1 + inside.sum() // 2**16)
    times = np.concatenate([paper.phenomt_time(block, case.mass, case.mass) for block in blocks])
    detector = interferometer(name)
    plus, cross, delay = map(np.asarray, paper.antenna_patterns(detector, times, **SKY, geocent_time=MERGER))
    wave = generator.frequency_domain_strain(parameters)
    signal = np.zeros(len(frequencies), complex)
    signal[inside] = plus * wave["plus"][inside] + cross * wave["cross"][inside]
    signal[inside] *= np.exp(-2j * np.pi * frequencies[inside] * (MERGER - start_time + delay))
    return signal


def measure(case, name, duration, after, rate):
    low, high = case.band
    start_time = MERGER + after - duration
    parameters = FIXED | dict(mass_1=case.mass, mass_2=case.mass)
    generator = bilby.gw.WaveformGenerator(
        duration,
        rate,
        start_time,
        source.phenomt_binary_black_hole,
        waveform_arguments=dict(minimum_frequency=low, maximum_frequency=high, reference_frequency=low),
    )
    signal = template(case, name, generator, parameters, start_time)
    psd = 4 / duration * np.vdot(signal, signal).real / SNR**2
    noise = np.random.default_rng(0).normal(size=(len(signal), 2)) @ [1, 1j] * np.sqrt(psd * duration / 4)

    detector = interferometer(name)
    detector.minimum_frequency, detector.maximum_frequency = low, high
    detector.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
        frequency_array=np.array([0.0, rate]), psd_array=np.full(2, psd)
    )
    priors = bilby.core.prior.PriorDict(dict(parameters))
    for mass in "mass_1", "mass_2":
        priors[mass] = bilby.core.prior.Uniform(0.99 * case.mass, 1.01 * case.mass)

    def analyse(data, accuracy):
        detector.set_strain_data_from_frequency_domain_strain(data, rate, duration, start_time)
        return SFTLikelihood([detector], generator, priors=priors, accuracy=accuracy)

    exact = 4 / (duration * psd) * np.vdot(signal / 2 + noise, signal).real
    for accuracy in ACCURACIES:
        quiet = analyse(signal, accuracy)
        wave = quiet.waveform_generator.frequency_domain_strain(parameters)
        product = quiet.calculate_snrs(wave, quiet.interferometers[0], parameters=parameters).d_inner_h
        loss = float(paper.relative_error(product.real, SNR**2))
        error = analyse(signal + noise, accuracy).log_likelihood_ratio(parameters) - exact
        yield f"{accuracy:.0e}", quiet.meta_data["bilby_sft"]["bins"], f"{loss:.1e}", f"{error:.2g}"


def main():
    bilby.core.utils.logger.setLevel("WARNING")
    header("Case", "`accuracy`", "Bins", "r without noise", f"Error in lnL with noise, ρ = {SNR}")
    for case, name, *data in SETTINGS:
        for cells in measure(case, name, *data):
            row(f"{case.name} in {name}", *cells)


if __name__ == "__main__":
    main()
