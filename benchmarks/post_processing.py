"""Time bilby's post-processing of 5000 samples on `et`, with time, phase and distance marginalised."""

import contextlib
import io
import tempfile
import time

import bilby
import pandas as pd
from workloads import WORKLOADS, near_peak

from bilby_sft import SFTInterferometer, SFTLikelihood

SAMPLES = 5000

bilby.core.utils.logger.setLevel("ERROR")
workload = WORKLOADS["et"]
interferometers, priors, injection = workload.make(wrap=SFTInterferometer)
with tempfile.TemporaryDirectory() as folder:
    likelihood = SFTLikelihood(
        interferometers,
        workload.generator(),
        time_marginalization=True,
        distance_marginalization=True,
        phase_marginalization=True,
        priors=priors,
        distance_marginalization_lookup_table=f"{folder}/distances.npz",
    )
priors.convert_floats_to_delta_functions()
points = pd.DataFrame(near_peak(likelihood, priors, injection, 50))
samples = points.sample(SAMPLES, replace=True, random_state=0, ignore_index=True)
samples["ra"] += 1e-9 * samples.index  # so that no result can be reused

start = time.perf_counter()
with contextlib.redirect_stdout(io.StringIO()):
    posterior = bilby.gw.conversion.generate_all_bbh_parameters(samples, likelihood, priors)
print(f"{len(posterior)} samples in {time.perf_counter() - start:.0f} s")
