"""A model that can only be made on a whole grid of frequencies, and so has no track."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Float

from .._errors import FullGridOnly
from .harmonics import Track
from .protocol import OnGrid, Source

# The bins follow any factor whose impulse response lasts this many cycles, such as a calibration curve.
_CYCLES = 40.0


@dataclass(frozen=True)
class Untracked:
    """A `Waveform` for the direct sum alone. Its ``source`` is all of a call's parameters."""

    on_grid: OnGrid
    # Whether it can only be made on the data's own grid, as with an array of times. None if that is unknown.
    tied: bool | None
    # For one unbroken signal that ends near time zero: the shortest period, in s, that it may be made on.
    shortest: Callable[[Source], float] | None = None
    band: tuple[float, float] = 0.0, math.inf
    precessing: bool = True

    def tracks(self, sources: Sequence[Source], frequencies: Float[np.ndarray, "frequency"]) -> Track:
        """Return that of an impulse. Its bins carry shifts in time and calibration, and never the model."""
        widths: Any = _CYCLES / frequencies[None, None]
        return Track(0 * widths, widths)

    def shift(self, source: Source) -> float:
        return 0.0

    def on(self, *_: Any, **__: Any) -> NoReturn:
        raise FullGridOnly("the model has no track")
