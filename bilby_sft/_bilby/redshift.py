"""Quick conversions between redshift and distances, for source-frame masses.

bilby's conversions take 3 ms to solve for z at each distance, but use a redshift that they are given.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from bilby.gw import conversion
from bilby.gw.cosmology import get_cosmology
from scipy.interpolate import CubicSpline

# A user's conversion is called with and without the redshift at this many points, to see that it agrees.
_CHECKS = 4


def log_spline(given: str, wanted: str) -> CubicSpline:
    """Return one of ``redshift``, ``luminosity_distance`` and ``comoving_distance`` against another.

    Both are logarithms, with distances in Mpc, in bilby's present cosmology. It gives z to about 1e-10.
    """
    return _log_spline(given, wanted, repr(get_cosmology()))


def redshift_at(distance: Any) -> Any:
    return np.exp(log_spline("luminosity_distance", "redshift")(np.log(distance)))[()]


@functools.lru_cache(8)
def _log_spline(given: str, wanted: str, cosmology: str) -> CubicSpline:
    # astropy's closed forms lose their digits at smaller redshifts, where distance is proportional to z.
    redshifts = np.r_[np.geomspace(1e-6, 1e-4, 40, endpoint=False), np.geomspace(1e-4, 1e3, 1000)]
    columns = []
    for name in given, wanted:
        logs = np.log(
            redshifts if name == "redshift" else getattr(conversion, f"redshift_to_{name}")(redshifts)
        )
        columns.append(np.r_[logs[0] - np.arange(30.0, 0, -0.25), logs])
    return CubicSpline(*columns)


def solves_for_redshift(names: Collection[str]) -> bool:
    """Return whether bilby's conversions would solve for z, given these parameters."""
    in_source_frame = any(name.endswith("_source") for name in names)
    return in_source_frame and "luminosity_distance" in names and "redshift" not in names


class WithRedshift:
    """A conversion that is given the redshift, unless that changes its result, as another cosmology would."""

    def __init__(self, function: Callable[[dict], Any], trusted: bool) -> None:
        self._function, self._checks_left, self._agrees = function, 0 if trusted else _CHECKS, True

    def __call__(self, sample: dict) -> Any:
        distance = sample["luminosity_distance"]
        if not self._agrees or (self._checks_left and np.ndim(distance)):
            return self._function(sample)
        result = self._function({**sample, "redshift": redshift_at(distance)})
        if self._checks_left:
            quick, result = result, self._function(sample)
            self._agrees, self._checks_left = _same(quick, result), self._checks_left - 1
        return result


def _same(quick: Any, exact: Any) -> bool:
    if isinstance(exact, tuple):  # a generator's conversion also lists the keys that it added
        quick, exact = quick[0], exact[0]
    numbers = (key for key, value in exact.items() if isinstance(value, float))
    return all(np.isclose(quick.get(key, np.inf), exact[key], 1e-5, 1e-7, equal_nan=True) for key in numbers)
