"""Check a run against the direct sum: first with an `accuracy` that is too coarse, then with the default.

A loud neutron-star binary is in one detector, which turns with the Earth and has a gap.
"""

import argparse

import bilby
import numpy as np
from bilby.core.prior import Uniform

import bilby_sft
from bilby_sft import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="sample and check roughly, as a smoke test")
arguments = parser.parse_args()
bilby.core.utils.random.seed(1)

duration, rate, merger = 256, 2048, 1187008882.4
injection = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, luminosity_distance=20.0)
injection.update(theta_jn=0.7, ra=1.0, dec=0.9, psi=0.9, phase=1.3, geocent_time=merger)
generator = bilby.gw.WaveformGenerator(
    duration,
    rate,
    frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
    waveform_arguments=dict(waveform_approximant="IMRPhenomXAS", minimum_frequency=20),
)
simulated = bilby_sft.SFTInterferometer(bilby.gw.detector.get_empty_interferometer("H1"))
simulated.minimum_frequency, simulated.maximum_frequency = 20, 1000
simulated.set_strain_data_from_power_spectral_density(rate, duration, merger + 16 - duration)
simulated.inject_signal(dict(injection), waveform_generator=generator)
hanford = bilby_sft.SFTInterferometer.from_timeseries(
    simulated,
    simulated.strain_data.to_gwpy_timeseries(),
    psd=simulated.power_spectral_density,
    gates=[(merger - 50, merger - 35)],
)

for label, accuracy in ("coarse", 1e-2), ("default", 1e-5):
    priors = bilby.core.prior.PriorDict(dict(injection))
    priors["chirp_mass"] = Uniform(1.1999, 1.2001, "chirp_mass")
    priors["geocent_time"] = Uniform(merger - 0.002, merger + 0.002, "geocent_time")
    priors["phase"] = Uniform(0, 2 * np.pi, "phase")
    if not arguments.quick:
        priors["mass_ratio"] = Uniform(0.8, 0.9, "mass_ratio")
        priors["luminosity_distance"] = Uniform(15, 25, "luminosity_distance")
    likelihood = bilby_sft.SFTLikelihood(
        [hanford], generator, priors=priors, phase_marginalization=True, accuracy=accuracy
    )
    settings = dict(sample="acceptance-walk", naccept=3, nlive=25 if arguments.quick else 100)
    result = bilby.run_sampler(
        likelihood, priors, outdir=arguments.outdir, label=label, check_point_plot=False, **settings
    )
    report = bilby_sft.check_accuracy(likelihood, result, n_samples=8 if arguments.quick else 50)
    print(f"accuracy={accuracy:g} {'passes' if report.passed else 'fails'}")

plot.spectrogram(likelihood, injection).savefig(f"{arguments.outdir}/spectrogram.png", dpi=100)
