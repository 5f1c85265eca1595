"""A long dynesty run on a whole analysis, as the reference for the bilby_sft sampler.

dynesty walks in coordinates in which the posterior is nearly straight, which spares it most of its calls.
They are fitted to a guide, such as our own posterior. The change has a constant Jacobian, so a wrong guide
would make the run slow and not wrong. Only a box leaves a part of the prior out.
"""

import itertools
import math
import os
import pickle
import time

import bilby
import lal
import numpy as np
import pandas as pd
from scipy.special import logsumexp
from workloads import analysis_of

from bilby_sft import SFTLikelihood
from bilby_sft._posterior.network import directions
from bilby_sft._posterior.weights import effective_number, resample

SETTINGS = dict(sample="acceptance-walk", check_point_plot=False, check_point_delta_t=120)
BOX = 10  # standard deviations of the guide on each side, in each coordinate
BOXED = {
    "et-bns": ("zenith", "azimuth", "geocent_time", "chirp_mass", "chi_1", "lambda_1"),
    "higher-modes": ("zenith", "azimuth", "geocent_time", "chirp_mass", "chi_1"),
    "tilted-bns": ("zenith", "azimuth", "chirp_mass"),
    "precessing": ("geocent_time",),
}
CURVES = 10  # calibration curves for each sample
# Each of these is measured from its best value at the rest. Later ones are set first.
SHEARED = "phase", "time_jitter", "geocent_time", "chirp_mass", "chi_1", "lambda_1"
PERIODIC = "azimuth", "psi", "time_jitter", "phase", "phi_12", "phi_jl"


class Chart:
    """A map from the unit cube to the priors. The sky's pole is the baseline of the first two detectors."""

    def __init__(self, priors, interferometers, merger, guide, boxed):
        self.priors = {key: priors[key] for key in priors.non_fixed_keys if key not in ("ra", "dec")}
        if "phase" not in self.priors:  # it is marginalised, so the likelihood has the period π/2 in ψ
            self.priors["psi"] = bilby.core.prior.Uniform(0, math.pi / 2)
        self.sheared = [key for key in reversed(SHEARED) if key in self.priors]
        if "phi_jl" in self.priors and "phase" in self.sheared:  # no fit follows it, so take delta_phase
            self.sheared.remove("phase")
        self.keys = [
            "zenith",
            "azimuth",
            *(key for key in self.priors if key not in self.sheared),
            *self.sheared,
        ]
        axes = (0, 0), (math.pi / 2, 0), (0, math.pi / 2)
        first, second = (
            np.array([ifo.time_delay_from_geocenter(*sky, merger) for sky in axes])
            for ifo in interferometers[:2]
        )
        self.axes = np.linalg.svd((first - second)[None])[2]

        values = {key: guide[key].to_numpy() for key in (*self.priors, "ra", "dec")}
        values["psi"] = values["psi"] % self.priors["psi"].maximum
        pole, x, y = self.axes @ directions(values["ra"], values["dec"]).T
        units = {key: prior.cdf(values[key]) for key, prior in self.priors.items()}
        units.update(zenith=(1 + pole) / 2, azimuth=np.arctan2(y, x) / math.tau % 1)
        if "time_jitter" in units:  # counted on through the marginalised times, of which it moves one
            step = self.priors["time_jitter"].width
            units["time_jitter"] = (guide.geocent_time.to_numpy() - interferometers.start_time) / step + 0.5
        self.fits, self.widths = {}, dict.fromkeys(self.keys, 1.0)
        for key in [*self.sheared, *(key for key in ("zenith", "azimuth") if key in boxed)]:
            features = np.transpose(np.broadcast_arrays(units[key], *_features(key, values))[1:])
            if key == "phase":
                units[key] = _unwrapped(units[key], features)
            self.fits[key] = np.linalg.lstsq(features, units[key], rcond=None)[0].tolist()
            if key in boxed:
                self.widths[key] = min(2 * BOX * np.std(units[key] - features @ self.fits[key]), 1.0)

    def __call__(self, cube):
        values, units = {}, {}
        for key in self.keys:
            units[key] = cube[key]
            if key in self.fits:
                best = sum(a * b for a, b in zip(self.fits[key], _features(key, values), strict=True))
                units[key] = (best + self.widths[key] * (cube[key] - 0.5)) % 1
            if key == "azimuth":
                turned = directions(math.tau * units[key], math.asin(2 * units["zenith"] - 1))
                x, y, z = turned[[2, 0, 1]] @ self.axes
                values.update(ra=math.atan2(y, x) % math.tau, dec=math.asin(z))
            elif key != "zenith":
                values[key] = float(self.priors[key].rescale(units[key]))
        if "phase" in self.priors and "phase" not in self.sheared:
            shift = math.copysign(values["psi"], math.cos(values["theta_jn"]))
            values["phase"] = (values["phase"] - shift) % math.tau
        return values


def _unwrapped(turns, features):
    """Add whole turns, so that the phase follows a fit that grows outwards from the guide's middle."""
    order = np.argsort((np.linalg.qr(features)[0] ** 2).sum(axis=1))
    fitted = np.full(len(turns), turns[order[0]])
    for count in np.geomspace(6 * features.shape[1], len(turns), 30).astype(int):
        turns, near = turns + np.rint(fitted - turns), order[:count]
        fitted = features @ np.linalg.lstsq(features[near], turns[near], rcond=None)[0]
    return turns + np.rint(fitted - turns)


def _features(key, values):
    """Return what a parameter's best value is linear in: roughly, post-Newtonian coefficients."""
    if key not in SHEARED:
        return [1.0]
    if "a_1" in values:
        values = {**values, **{f"chi_{n}": values[f"a_{n}"] * np.cos(values[f"tilt_{n}"]) for n in (1, 2)}}
    q, chi_2, lambda_2 = values["mass_ratio"], values["chi_2"], values.get("lambda_2", 0.0) / 1e3
    if key == "lambda_1":
        return [term * q**n for term in (1.0, lambda_2) for n in range(4)]
    tides = ((1 + 12 * q) * values.get("lambda_1", 0.0) / 1e3 + (q + 12) * q**4 * lambda_2) / (1 + q) ** 5
    if key == "chi_1":
        return [term * q**n for term in (1.0, chi_2, tides) for n in range(4)]
    eta = q / (1 + q) ** 2
    spin = ((113 + 75 * q) * values["chi_1"] + (113 * q + 75) * q * chi_2) / (1 + q) ** 2 / 100
    terms = [1.0, eta**-0.4, spin * eta**-0.6]
    terms = [a * b for a, b in itertools.combinations_with_replacement(terms, 2)] + [tides]
    if key == "chirp_mass":
        return terms
    terms += [values["chirp_mass"], *directions(values["ra"], values["dec"]).T]
    return [*terms, values["chi_1"], chi_2, values["psi"], values["theta_jn"]] if key == "phase" else terms


class OnChart(bilby.Likelihood):
    """``turn`` undoes, in rad, bilby's taking the detectors at the data's start if time is marginalised."""

    def __init__(self, likelihood, chart, fixed, turn):
        super().__init__()
        self.likelihood, self.chart, self.fixed, self.turn = likelihood, chart, fixed, turn

    def physical(self, cube):
        values = self.chart(cube)
        return {**self.fixed, **values, "ra": values["ra"] - self.turn}

    def log_likelihood(self, parameters):
        return self.likelihood.log_likelihood_ratio(self.physical(parameters))

    def completed(self, cube):
        """Return a sample with all of its parameters."""
        sample = self.physical(cube)
        if self.likelihood.phase_marginalization:
            sample["psi"] += math.pi / 2 * bilby.core.utils.random.rng.integers(2)
        sample = self.likelihood.generate_posterior_sample_from_marginalized_likelihood(sample)
        if self.turn:  # the recovery of phase and distance takes the detectors at the recovered time
            draw = {**sample, "ra": (sample["ra"] + self.turn) % math.tau, **self.held}
            sample = self._redrawn(draw)
        return sample

    @property
    def held(self):
        return {key: self.fixed[key] for key in ("phase", "luminosity_distance")}

    def _redrawn(self, sample):
        likelihood = self.likelihood
        distance = likelihood.generate_distance_sample_from_marginalized_likelihood(parameters=dict(sample))
        sample["luminosity_distance"] = distance
        sample["phase"] = likelihood.generate_phase_sample_from_marginalized_likelihood(
            parameters=dict(sample)
        )
        return sample


def covered(name, posterior):
    """Return the samples that dynesty's run covers. A box holds the main sky mode alone."""
    vectors = directions(posterior.ra.to_numpy(), posterior.dec.to_numpy())
    return (
        posterior[vectors @ np.median(vectors, axis=0) > 0.8]
        if "zenith" in BOXED.get(name, ())
        else posterior
    )


def charted(name, guide, outdir):
    """Return the likelihood on its chart, and the names of the free parameters."""
    interferometers, generator, priors, injection = analysis_of(name, calibrated=False)
    keys, merger, timed = priors.non_fixed_keys, injection["geocent_time"], name in ("bns", "tilted-bns")
    marginalised = dict(distance_marginalization=True, time_marginalization=timed)
    marginalised["phase_marginalization"] = name not in ("higher-modes", "precessing")
    likelihood = SFTLikelihood(interferometers, generator, priors=priors, **marginalised)
    priors.convert_floats_to_delta_functions()
    guide = covered(name, guide)
    if timed:
        guide = guide.assign(time_jitter=0.0)
    if not (path := outdir / f"{name}_chart.pickle").exists():
        path.write_bytes(pickle.dumps(Chart(priors, interferometers, merger, guide, BOXED.get(name, ()))))
    chart = pickle.loads(path.read_bytes())
    angles = [lal.GreenwichMeanSiderealTime(float(time)) for time in (merger, interferometers.start_time)]
    fixed = {key: priors[key].peak for key in priors.fixed_keys}
    return OnChart(likelihood, chart, fixed, timed * (angles[0] - angles[1])), keys


def run(name, guide, outdir, nlive, naccept, dlogz, npool):
    """Return dynesty's result, with its cost in `meta_data`. A stopped run resumes."""
    on_chart, keys = charted(name, guide, outdir)
    chart = on_chart.chart
    periodic = [key for key in PERIODIC if chart.widths.get(key) == 1]
    cube = {
        key: bilby.core.prior.Uniform(0, 1, key, boundary="periodic" if key in periodic else None)
        for key in chart.keys
    }
    bilby.core.utils.random.seed(1)
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    settings = dict(SETTINGS, nlive=nlive, naccept=naccept, dlogz=dlogz, npool=npool, seed=1, use_ratio=False)
    result = bilby.run_sampler(on_chart, cube, f"{name}_cube", str(outdir), "dynesty", **settings)
    cost = dict(wall=time.perf_counter() - wall, cpu=sum(os.times()[:4]) - cpu, keys=keys)
    result.log_bayes_factor = result.log_evidence + sum(map(math.log, chart.widths.values()))
    # bilby keeps samples by rejection, which leaves far fewer than their effective number after a short run.
    nested = result.nested_samples
    logs = np.log(nested.weights.to_numpy() + 1e-300)
    cubes = nested[chart.keys].iloc[resample(logs, round(effective_number(logs)), np.random.default_rng(0))]
    boxed = [key for key in chart.keys if chart.widths[key] < 1]
    result.meta_data.update(cost=cost, nearest_wall=float(min([0.5, *(0.5 - abs(cubes[boxed] - 0.5)).min()])))
    result.posterior = pd.DataFrame(map(on_chart.completed, cubes.to_dict("records")))[keys]
    return reweighted(name, result) if name == "precessing" else result


def reweighted(name, result):
    """Give each sample calibration curves, and resample them (Payne et al., arXiv:2009.10193)."""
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
    count = len(result.posterior)
    result.posterior = pd.DataFrame(rows).sample(count, replace=True, weights=weights, random_state=0)
    return result
