"""A scan of the whole sky for modes that a posterior has missed, with the likelihood's own inner products.

At each direction, lnL is maximised over distance, phase and orientation in closed form (the F-statistic), and
over the time. Each local peak then climbs in sky, time, masses, spins and tides.
"""

import numpy as np
from measure import print_table
from scipy.optimize import minimize
from scipy.spatial import KDTree

from bilby_sft._posterior.network import directions

PIXELS, NEIGHBOURS, CLIMBS = 3000, 9, 16
SAME_MODE = 0.2  # rad


def scan(likelihood, priors, posterior):
    """Print each peak, how far it lies below the highest, and the share of the samples near it."""
    site, best = likelihood.interferometers[0], posterior.loc[posterior.log_likelihood.idxmax()]
    best = {key: float(best[key].real) for key in priors}
    keys = [
        key for key in ("chirp_mass", "mass_ratio", "chi_1", "chi_2", "lambda_1", "lambda_2") if key in best
    ]

    def delay(ra, dec):
        return site.time_delay_from_geocenter(ra, dec, best["geocent_time"])

    def products(point, psi):
        point = point | dict(psi=psi, theta_jn=np.pi / 2)  # edge-on, so plus at psi = 0 and cross at π/4
        wave = likelihood.waveform_generator.frequency_domain_strain(point)
        snrs = [likelihood.calculate_snrs(wave, ifo, parameters=point) for ifo in likelihood.interferometers]
        return sum(one.d_inner_h for one in snrs), sum(one.optimal_snr_squared for one in snrs)

    def statistic(ra, dec, shift=0.0, intrinsic=None):
        """``shift`` is that of the time at the site from the best sample's, in s."""
        time = best["geocent_time"] + delay(best["ra"], best["dec"]) - delay(ra, dec) + shift
        point = best | (intrinsic or {}) | dict(ra=ra, dec=dec, geocent_time=time)
        (x, plus), (y, cross), (_, both) = (products(point, psi) for psi in (0, np.pi / 4, np.pi / 8))
        mixed, overlaps = both - (plus + cross) / 2, np.array([x, y])
        return (overlaps.conj() @ np.linalg.solve([[plus, mixed], [mixed, cross]], overlaps)).real / 2

    # Pixels of equal area, on a Fibonacci spiral.
    order = np.arange(PIXELS)
    sky = np.transpose([np.pi * (1 + 5**0.5) * order % (2 * np.pi), np.arcsin((2 * order + 1) / PIXELS - 1)])
    values, vectors = np.array([statistic(*pixel) for pixel in sky]), directions(*sky.T)
    peaks = np.flatnonzero(values == values[KDTree(vectors).query(vectors, NEIGHBOURS)[1]].max(axis=1))

    # The climb's steps follow the posterior's correlations.
    shifts = posterior.geocent_time - best["geocent_time"] + list(map(delay, posterior.ra, posterior.dec))
    root = np.linalg.cholesky(np.cov([*posterior[keys].to_numpy().T, shifts]))

    def loss(steps, start):
        *moves, shift = root @ steps[2:]
        intrinsic = {key: best[key] + move for key, move in zip(keys, moves, strict=True)}
        inside = all(priors[key].is_in_prior_range(value) for key, value in intrinsic.items())
        return -statistic(*(start + 0.02 * steps[:2]), shift, intrinsic) if inside else np.inf

    modes, size = [], len(keys) + 3
    for start in sky[peaks[np.argsort(-values[peaks])][:CLIMBS]]:
        options = dict(initial_simplex=np.eye(size + 1, size), maxfev=500, adaptive=True)
        top = minimize(loss, np.zeros(size), (start,), "Nelder-Mead", options=options)
        modes.append((-top.fun, start + 0.02 * top.x[:2]))
    modes.sort(key=lambda mode: -mode[0])
    rows, seen, samples = [], [], directions(posterior.ra.to_numpy(), posterior.dec.to_numpy())
    for value, place in modes:
        if all(directions(*place) @ other < np.cos(SAME_MODE) for other in seen):
            seen.append(directions(*place))
            share = np.mean(samples @ seen[-1] > np.cos(SAME_MODE))
            rows.append([*np.round(place, 2), f"{modes[0][0] - value:.1f}", f"{share:.4f}"])
    print_table(["ra", "dec", "Below the highest lnL", "Share of the samples"], rows)
