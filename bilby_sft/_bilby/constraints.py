"""The priors' constraints, applied to columns of samples."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from bilby.core.prior import PriorDict
from jaxtyping import Bool

from .extrinsic_prior import Columns
from .priors import UnitCube, copy_of, fixed_values


class Constraints:
    def __init__(self, priors: PriorDict) -> None:
        self._priors, self._fixed = copy_of(priors), fixed_values(priors)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_cube"}

    @functools.cached_property
    def _cube(self) -> UnitCube:
        return UnitCube(self._priors, cut_tails=False)

    def __call__(self, free: Columns) -> Bool[np.ndarray, "point"]:
        count = len(next(iter(free.values())))
        values = {**{key: np.full(count, value) for key, value in self._fixed.items()}, **free}
        with np.errstate(all="ignore"):
            passed = self._cube.screen(values, count) if count else np.zeros(0, bool)
            if passed is None:
                rows = np.transpose(list(values.values())).tolist()
                passed = np.array([self._cube.allows(dict(zip(values, row, strict=True))) for row in rows])
        return passed
