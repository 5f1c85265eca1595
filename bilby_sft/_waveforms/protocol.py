"""What the likelihood asks of a waveform model.

``source`` is a dict of the source model's own arguments, after bilby's parameter conversion.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array, Complex, Float

from .harmonics import Harmonics, Track
from .leakage import Windows

Source = Mapping[str, Any]
GridPolarisations = Mapping[str, Complex[np.ndarray, "frequency"]]  # what a bilby source model returns
# A model on a whole grid of frequencies. It returns None for a waveform error that is caught.
OnGrid = Callable[[Source, np.ndarray], GridPolarisations | None]


@dataclass(frozen=True)
class SourceOnGrid:
    """A bilby source model with its waveform arguments, as an `OnGrid`."""

    model: Callable[..., Any]
    arguments: Mapping[str, Any]

    def __call__(self, source: Source, frequencies: np.ndarray) -> GridPolarisations | None:
        return self.model(frequencies, **{**source, **self.arguments})


class BinnedWaveform(Protocol):
    """A model on fixed frequencies. It is a pytree, so that it can be an argument of compiled code."""

    def harmonics(self, values: Float[Array, "value"]) -> Harmonics:
        """Turn what `WaveformInput.pack` wrote into polarisations. This half is JAX."""


class WaveformInput(Protocol):
    """The half of a model that runs in Python."""

    @property
    def size(self) -> int:
        """How many numbers it hands to the compiled half."""

    def pack(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        """Check ``source`` and write into ``values``. Return False for a waveform error that is caught.

        Raise `OffTrack` if the model can make ``source`` only on the full grid.
        """

    def refine(self, source: Source, values: Float[np.ndarray, "value"]) -> bool:
        """Write ``source`` again with no interpolation, and return whether that changed ``values``."""

    def fail(self, source: Source) -> None:
        """Say why the compiled half found ``source`` not valid.

        Raise `OffTrack` if the full grid can still answer. Otherwise raise the model's own error, or warn
        and return if such errors are caught.
        """


class Waveform(Protocol):
    """A model with its waveform arguments.

    One that is wholly JAX also has ``jax_names``, the arguments that its `WaveformInput` packs in order.
    """

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies outside which its source model is zero, in Hz."""

    @property
    def precessing(self) -> bool:
        """Whether it takes tilted spins."""

    @property
    def on_grid(self) -> OnGrid:
        """The same model on the full grid, for templates that the SFTs do not hold."""

    def tracks(self, sources: Sequence[Source], frequencies: Float[np.ndarray, "frequency"]) -> Track:
        """Return the tracks of all sources that are physical, along a new first axis."""

    def shift(self, source: Source) -> float:
        """Return the seconds by which a rare source comes after its track, where `tracks` leaves that out."""

    def on(
        self, frequencies: Float[np.ndarray, "bin"], sources: Sequence[Source], windows: Windows
    ) -> tuple[WaveformInput, BinnedWaveform]:
        """Prepare for calls on these frequencies, for sources like those given.

        The bins of ``windows`` must come first. A template that the windows do not hold is not valid.
        """
