"""dynesty as catalogues run it, as the reference for the bilby_sft sampler on `precessing`.

It samples in the detectors' frame, with time and distance marginalised, and with `delta_phase`. Calibration
is left out of the run, and its samples are then reweighted with curves from the prior (Payne et al.,
arXiv:2009.10193). It takes nothing from our sampler.
"""

import os
import time

import bilby
import numpy as np
import pandas as pd
from bilby.core.prior import Sine, Uniform
from dynesty_reference import SETTINGS
from scipy.special import logsumexp
from workloads import analysis_of

from bilby_sft import SFTLikelihood

CURVES = 20  # for each sample


def run(name, outdir, nlive, naccept, npool):
    """Return dynesty's result, with its cost in `meta_data`. A stopped run resumes."""
    interferometers, generator, priors, _ = analysis_of(name, calibrated=False)
    del priors["ra"], priors["dec"]
    priors.update(zenith=Sine(), azimuth=Uniform(0, 2 * np.pi, boundary="periodic"))
    priors["delta_phase"] = priors.pop("phase")
    likelihood = SFTLikelihood(
        interferometers,
        generator,
        priors=priors,
        time_marginalization=True,
        distance_marginalization=True,
        reference_frame="H1L1",
    )
    bilby.core.utils.random.seed(1)
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    settings = dict(SETTINGS, nlive=nlive, naccept=naccept, npool=npool, seed=1, save="hdf5")
    result = bilby.run_sampler(likelihood, priors, f"{name}_frame", str(outdir), "dynesty", **settings)
    result.meta_data["cost"] = dict(wall=time.perf_counter() - wall, cpu=sum(os.times()[:4]) - cpu)
    rows = [completed(likelihood, row) for row in result.posterior.to_dict("records")]
    result.posterior = pd.DataFrame(rows)
    return reweighted(name, result)


def completed(likelihood, row):
    """Return a sample with its marginalised parameters, its phase and its place on the sky."""
    row = likelihood.generate_posterior_sample_from_marginalized_likelihood(row)
    row.update(likelihood.get_sky_frame_parameters(row))
    row["phase"] = (row.pop("delta_phase") - np.sign(np.cos(row["theta_jn"])) * row["psi"]) % (2 * np.pi)
    return row


def reweighted(name, result):
    """Give each sample a calibration curve, and resample them all by the change in the likelihood."""
    interferometers, generator, priors, _ = analysis_of(name)
    call = SFTLikelihood(interferometers, generator, priors=priors).log_likelihood_ratio
    keys, rows, logs = [key for key in priors if key.startswith("recalib")], [], []
    for row in result.posterior.to_dict("records"):
        plain = call({**row, **{key: 0.0 for key in keys}})
        tried = [
            {**row, **own} for own in pd.DataFrame(priors.sample_subset(keys, CURVES)).to_dict("records")
        ]
        rows, logs = rows + tried, logs + [call(one) - plain for one in tried]
    weights = np.exp(logs - np.max(logs))
    result.log_bayes_factor += logsumexp(logs) - np.log(len(logs))
    result.posterior = pd.DataFrame(rows).sample(len(result.posterior), weights=weights, random_state=0)
    return result
