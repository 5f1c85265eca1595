"""Sample over MPI: `mpiexec -n 3 python mpi_pool.py`. It needs mpi4py and schwimmbad.

Rank 0 builds the likelihood, sends it to the others, and runs the sampler. The others evaluate it.
To keep the run short, only the chirp mass, the time and the phase are free.
"""

import argparse

import bilby
import numpy as np
from bilby.core.prior import Uniform
from bilby.core.sampler.base_sampler import _initialize_global_variables
from mpi4py import MPI
from schwimmbad import MPIPool

import bilby_sft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="sample roughly, as a smoke test")
arguments = parser.parse_args()

MERGER, DURATION, SAMPLING_FREQUENCY = 1187008882.4, 64, 2048
INJECTION = dict(chirp_mass=3.0, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, luminosity_distance=400.0)
INJECTION.update(theta_jn=0.7, ra=3.4, dec=-0.4, psi=0.9, phase=1.3, geocent_time=MERGER)


class Pool(MPIPool):
    def join(self):
        """bilby calls this after `close`, and schwimmbad's pool lacks it."""


def make_analysis():
    bilby.core.utils.random.seed(1)
    generator = bilby.gw.WaveformGenerator(
        duration=DURATION,
        sampling_frequency=SAMPLING_FREQUENCY,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments=dict(
            waveform_approximant="IMRPhenomXAS", minimum_frequency=20.0, reference_frequency=20.0
        ),
    )
    interferometers = bilby.gw.detector.InterferometerList(["H1", "L1"])
    interferometers.set_strain_data_from_power_spectral_densities(
        SAMPLING_FREQUENCY, DURATION, MERGER + 2 - DURATION
    )
    interferometers.inject_signal(waveform_generator=generator, parameters=INJECTION)

    priors = bilby.core.prior.PriorDict(dict(INJECTION))
    priors["chirp_mass"] = Uniform(2.995, 3.015, "chirp_mass")
    priors["geocent_time"] = Uniform(MERGER - 0.01, MERGER + 0.01, "geocent_time")
    priors["phase"] = Uniform(0, 2 * np.pi, "phase", boundary="periodic")
    likelihood = bilby_sft.SFTLikelihood(
        interferometers, generator, priors=priors, phase_marginalization=True
    )
    priors.convert_floats_to_delta_functions()
    return likelihood, priors


world = MPI.COMM_WORLD
likelihood, priors = world.bcast(make_analysis() if world.rank == 0 else None)

# bilby does this in the workers of its own pools, but not in those of a pool that it is given.
_initialize_global_variables(
    likelihood=likelihood,
    priors=priors,
    search_parameter_keys=priors.non_fixed_keys,
    use_ratio=True,
    parameters=priors.sample_subset(priors.fixed_keys),
)

pool = Pool()  # only rank 0 gets past this line
result = bilby.run_sampler(
    likelihood,
    priors,
    label="mpi_pool",
    pool=pool,
    queue_size=pool.size,  # not npool, with which post-processing would fork
    use_ratio=True,
    nlive=25 if arguments.quick else 500,
    sample="acceptance-walk",
    naccept=2 if arguments.quick else 10,
    check_point_plot=False,
    injection_parameters=INJECTION,
    conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
)
low, median, high = result.posterior["chirp_mass"].quantile([0.05, 0.5, 0.95])
print(f"\nchirp_mass {median:.5f}, 90 % in [{low:.5f}, {high:.5f}], injected {INJECTION['chirp_mass']}")
