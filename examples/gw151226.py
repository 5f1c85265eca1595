"""GW151226 from the open data of the Gravitational Wave Open Science Center (gwosc.org).

The likelihood is then checked against bilby's standard one, on every sample of the posterior.
"""

import argparse
from pathlib import Path

import bilby
import numpy as np
from bilby.core.prior import PowerLaw, Sine, Uniform
from gwpy.timeseries import TimeSeries

import bilby_sft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "folder", nargs="?", type=Path, help="holds GWOSC's 32 s HDF5 files; else they are fetched"
)
parser.add_argument("--outdir", default="outdir")
parser.add_argument("--quick", action="store_true", help="sample roughly, as a smoke test")
arguments = parser.parse_args()
bilby.core.utils.random.seed(151226)

merger, duration = 1135136350.65, 8
end = round(merger) + 2


def read_strain(name):
    if arguments.folder is None:
        return TimeSeries.fetch_open_data(name, 1135136334, 1135136366)
    paths = sorted(arguments.folder.glob(f"*{name}*.hdf5"))
    if len(paths) != 1:
        parser.error(f"{arguments.folder} holds {len(paths)} files named *{name}*.hdf5, and must hold one")
    return TimeSeries.read(paths[0], format="hdf5.gwosc")


interferometers = []
for name in ("H1", "L1"):
    strain = read_strain(name)
    psd = strain.psd(4, 2, window=("tukey", 0.1), method="median")
    interferometers.append(
        bilby_sft.SFTInterferometer.from_timeseries(  # changed
            name,
            strain.crop(end - duration, end),
            psd=psd,
            minimum_frequency=20,
            maximum_frequency=1000,
            earth_rotation=False,  # as in the standard likelihood; it changes nothing in two seconds
        )
    )
generator = bilby.gw.WaveformGenerator(
    duration=duration,
    sampling_frequency=4096,
    frequency_domain_source_model=bilby_sft.source.phenomt_binary_black_hole,  # changed
    waveform_arguments=dict(minimum_frequency=20, reference_frequency=20),
)

priors = bilby.core.prior.PriorDict(
    dict(
        chirp_mass=Uniform(9.2, 10.2, latex_label=r"$\mathcal{M}$", unit=r"$M_\odot$"),
        mass_ratio=Uniform(0.125, 1, latex_label="$q$"),
        chi_1=Uniform(-0.9, 0.9),
        chi_2=Uniform(-0.9, 0.9),
        luminosity_distance=PowerLaw(2, 50, 1500, latex_label="$d_L$", unit="Mpc"),
        theta_jn=Sine(latex_label=r"$\theta_{JN}$"),
        zenith=Sine(),
        azimuth=Uniform(0, 2 * np.pi, boundary="periodic"),
        psi=Uniform(0, np.pi, boundary="periodic"),
        phase=Uniform(0, 2 * np.pi, boundary="periodic"),
        H1_time=Uniform(merger - 0.05, merger + 0.05),
    )
)
if arguments.quick:
    priors.update(
        mass_ratio=0.6, chi_1=0.2, chi_2=0.2, luminosity_distance=450.0, theta_jn=0.5, psi=1.0, azimuth=2.0
    )

likelihood = bilby_sft.SFTLikelihood(  # changed
    interferometers,
    generator,
    priors=priors,
    phase_marginalization=True,
    distance_marginalization=not arguments.quick,
    distance_marginalization_lookup_table="gw151226_distance_table.npz",
    reference_frame="H1L1",
    time_reference="H1",
)
result = bilby.run_sampler(
    likelihood,
    priors,
    sampler="dynesty",
    sample="acceptance-walk",
    naccept=2 if arguments.quick else 10,
    nlive=25 if arguments.quick else 300,
    npool=1 if arguments.quick else 2,
    conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
    outdir=arguments.outdir,
    label="gw151226",
)

posterior = result.posterior
posterior["network_snr"] = np.hypot(*(abs(posterior[f"{name}_matched_filter_snr"]) for name in ("H1", "L1")))
shown = ["chirp_mass", "network_snr"] + (
    [] if arguments.quick else ["mass_ratio", "chi_eff", "luminosity_distance"]
)
result.plot_corner(shown)
print()
for name in shown:
    low, median, high = posterior[name].quantile([0.05, 0.5, 0.95])
    print(f"{name:20} {median:.3f}, 90 % in [{low:.3f}, {high:.3f}]")

report = bilby_sft.check_accuracy(likelihood, result, n_samples=len(posterior))
print(
    f"Reweighting {len(posterior)} samples to the standard likelihood keeps {100 * report.efficiency:.4f} %"
)
