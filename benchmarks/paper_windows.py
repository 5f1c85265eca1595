"""Measure what SFTLikelihood's windows reach on the two binaries of Tenorio & Gerosa (arXiv:2502.11823).

The noise is white, as in the paper, but the detectors are real ones that move. The reference is a direct
sum over every frequency, projected with no track. So the errors are the windows', and not the waveform's.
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
SETTINGS = (BNS, "ET1", 2**19, 2**12, 32), (MBHB, "LISA_A", 2**24, 2**17, 2**-6)


def interferometer(name):
    if name == "LISA_A":
        return SFTInterferometer.lisa("A")
    return SFTInterferometer(bilby.gw.detector.get_empty_interferometer("ET")[0])


def measure(case, name, duration, after, rate):
    low, high = case.band
    start_time = MERGER + after - duration
    parameters = FIXED | dict(mass_1=case.mass, mass_2=case.mass)
    generator = bilby.gw.WaveformGenerator(
        duration,
        rate,
        start_time,
        source.phenomt_binary_black_hole,
        waveform_arguments=dict(minimum_frequency=0.9 * low, reference_frequency=low),
    )
    detector = interferometer(name)
    detector.minimum_frequency, detector.maximum_frequency = low, high
    detector.set_strain_data_from_zero_noise(rate, duration, start_time)
    signal = detector.get_detector_response(generator.frequency_domain_strain(parameters), parameters)
    psd = 4 / duration * np.vdot(signal, signal).real / SNR**2
    noise = np.random.default_rng(0).normal(size=(len(signal), 2)) @ [1, 1j] * np.sqrt(psd * duration / 4)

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
