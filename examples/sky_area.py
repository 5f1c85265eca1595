"""A rough credible area from samples, for the examples. ligo.skymap makes a proper map."""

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
