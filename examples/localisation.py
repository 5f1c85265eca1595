"""A rough credible area and a figure, for the localisation examples. ligo.skymap makes a proper map."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

NEIGHBOURS = 20


def sky_area(posterior, level=0.9):
    """Return the area in deg². Each sample stands for its share of the disc that holds its neighbours."""
    ra, dec = posterior.ra.to_numpy(), posterior.dec.to_numpy()
    directions = np.transpose([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    chords = KDTree(directions).query(directions, NEIGHBOURS + 1)[0][:, -1]
    areas = np.sort(np.pi * np.degrees(chords) ** 2 / NEIGHBOURS)
    return areas[: round(level * len(areas))].sum()


def plot_posteriors(posteriors, source, unit, unit_label, path):
    """Draw the sky and the chirp mass of each labelled posterior. ``unit`` is the mass axis's, in M☉."""
    plt.style.use("default")  # gwpy changes it
    figure, (sky, mass) = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=(3, 2), layout="constrained")
    for label, posterior in posteriors.items():
        sky.plot(*np.degrees([posterior.ra, posterior.dec]), ".", markersize=1.5, label=label)
        mass.hist((posterior.chirp_mass - source["chirp_mass"]) / unit, 40, density=True, histtype="step")
    sky.plot(*np.degrees([source["ra"], source["dec"]]), "k+", markersize=12)
    sky.set(xlabel="Right ascension / deg", ylabel="Declination / deg", xlim=(0, 360), ylim=(-90, 90))
    sky.legend(markerscale=6)
    mass.axvline(0, color="black", linewidth=1)
    mass.set(xlabel=f"Chirp mass less the injected / {unit_label}", yticks=[])
    figure.savefig(path, dpi=85)
