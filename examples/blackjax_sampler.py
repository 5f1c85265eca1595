"""All 11 parameters of a neutron-star merger, with BlackJAX's vectorised nested sampler.

No Python runs between likelihood calls. It needs the extra ``blackjax``, and returns a bilby ``Result``.
"""

import argparse

import bilby
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform
from blackjax.ns import adaptive, base, from_mcmc, utils
from scipy.special import logsumexp

import bilby_sft


def run_blackjax(likelihood, priors, nlive, steps, outdir, label="blackjax", seed=0):
    """Sample independent, bounded bilby priors, with ``steps`` differential-evolution moves per new point."""
    priors.convert_floats_to_delta_functions()
    names = [name for name in priors if not priors[name].is_fixed]
    periodic = np.array([priors[name].boundary == "periodic" for name in names])
    # The sampler works in the unit cube, and bilby's own rescaling is tabulated for JAX.
    units = (1 - np.cos(np.linspace(0, np.pi, 2001))) / 2
    tables = [priors[name].rescale(units) for name in names]
    function = likelihood.as_jax_function()

    def parameters(unit):
        return {name: jnp.interp(unit[..., n], units, tables[n]) for n, name in enumerate(names)}

    def place(unit, loglikelihood_birth=jnp.nan):
        return base.init_state_strategy(
            unit, lambda _: 0.0, lambda u: function(parameters(u)), loglikelihood_birth
        )

    def move(key, state, loglikelihood_0, live):
        pair, size = jax.random.split(key)
        first, second = live[jax.random.randint(pair, (2,), 0, nlive)]
        # A whole difference jumps between modes; a share of one explores within a mode.
        trial = state.position + (first - second) * jnp.minimum(
            10 ** jax.random.uniform(size, minval=-1.3, maxval=0.2), 1
        )
        trial = jnp.where(periodic, trial % 1, trial)
        new = place(trial, loglikelihood_0)
        accepted = (new.loglikelihood > loglikelihood_0) & jnp.all((trial > 0) & (trial < 1))
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, state), accepted

    def live_points(key, state, info, previous):
        return {"live": state.particles.position}

    key = jax.random.key(seed)
    step = jax.jit(from_mcmc.build_kernel(move, steps, live_points, num_delete=nlive // 4))
    start = jax.jit(
        lambda cube: adaptive.init(cube, jax.vmap(place), update_inner_kernel_params_fn=live_points)
    )
    state, dead = start(jax.random.uniform(key, (nlive, len(names)))), []
    while state.integrator.logZ_live > state.integrator.logZ - 3:
        state, info = step(jax.random.fold_in(key, len(dead)), state)
        dead.append(info)

    run = utils.finalise(state, dead, update_info=False)
    log_weights = np.asarray(utils.log_weights(key, run))  # one column per draw of the prior volumes
    evidences = logsumexp(log_weights, axis=0)
    weights = np.exp(log_weights.mean(axis=1) - log_weights.mean(axis=1).max())
    samples = pd.DataFrame(jax.tree.map(np.asarray, parameters(run.particles.position)))[names]
    samples["log_likelihood"] = np.asarray(run.particles.loglikelihood)
    posterior = bilby.core.result.rejection_sample(samples, weights).reset_index(drop=True)
    return bilby.gw.result.CBCResult(
        label=label,
        outdir=outdir,
        sampler="blackjax",
        priors=priors,
        search_parameter_keys=names,
        parameter_labels_with_unit=[priors[name].latex_label_with_unit for name in names],
        posterior=bilby.gw.conversion.generate_all_bbh_parameters(posterior, likelihood, priors),
        log_bayes_factor=evidences.mean(),
        log_evidence=evidences.mean() + likelihood.noise_log_likelihood(),
        log_evidence_err=evidences.std(),
        log_noise_evidence=likelihood.noise_log_likelihood(),
        num_likelihood_evaluations=nlive + len(dead) * steps * (nlive // 4),
        meta_data={"likelihood": likelihood.meta_data},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outdir", default="outdir")
    parser.add_argument("--quick", action="store_true", help="fix most parameters, as a smoke test")
    arguments = parser.parse_args()
    bilby.core.utils.random.seed(1)

    merger = 1187008882.4
    injection = dict(chirp_mass=1.2, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, theta_jn=0.7, phase=1.3)
    injection.update(luminosity_distance=100.0, ra=3.4, dec=-0.4, psi=0.9, geocent_time=merger)
    generator = bilby.gw.WaveformGenerator(
        duration=256,
        sampling_frequency=2048,
        frequency_domain_source_model=bilby_sft.source.phenomt_binary_black_hole,
        waveform_arguments=dict(minimum_frequency=20, reference_frequency=20),
    )
    interferometers = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
    for interferometer in interferometers:
        interferometer.minimum_frequency, interferometer.maximum_frequency = 20, 1000
    interferometers.set_strain_data_from_power_spectral_densities(2048, 256, merger - 254)
    interferometers.inject_signal(waveform_generator=generator, parameters=dict(injection))

    priors = bilby.core.prior.PriorDict(
        dict(
            chirp_mass=Uniform(1.152, 1.248),
            mass_ratio=Uniform(0.25, 1),
            chi_1=Uniform(-0.05, 0.05),
            chi_2=Uniform(-0.05, 0.05),
            luminosity_distance=PowerLaw(2, 20, 400),
            theta_jn=Sine(),
            ra=Uniform(0, 2 * np.pi, boundary="periodic"),
            dec=Cosine(),
            psi=Uniform(0, np.pi, boundary="periodic"),
            phase=Uniform(0, 2 * np.pi, boundary="periodic"),
            geocent_time=Uniform(merger - 0.1, merger + 0.1),
        )
    )
    shown = ["chirp_mass", "mass_ratio", "luminosity_distance", "ra", "dec"]
    if arguments.quick:
        shown = ["chirp_mass", "luminosity_distance"]
        priors.update({key: value for key, value in injection.items() if key not in (*shown, "phase")})
        priors["chirp_mass"] = Uniform(1.1995, 1.2015)
    likelihood = bilby_sft.SFTLikelihood(
        interferometers,
        generator,
        priors=priors,
        phase_marginalization=True,
        distance_marginalization=True,
    )
    nlive, steps = (40, 10) if arguments.quick else (200, 120)
    result = run_blackjax(likelihood, priors, nlive, steps, arguments.outdir)
    result.save_to_file()
    result.plot_corner({name: injection[name] for name in shown})
    print(f"\nln Bayes factor {result.log_bayes_factor:.1f}, after {result.num_likelihood_evaluations} calls")
    print(result.posterior[shown].quantile([0.05, 0.5, 0.95]).to_string())


if __name__ == "__main__":
    main()
