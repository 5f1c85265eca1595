"""How a time-domain model describes one signal."""

from collections.abc import Callable
from typing import NamedTuple

from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

Modes = Callable[
    [Float[Array, "time"]], tuple[Inexact[Array, "harmonic time"], Float[Array, "harmonic time"]]
]


class Chirp(NamedTuple):
    """One signal in the time domain, as a sum of harmonics. Time zero is the merger, at ``geocent_time``.

    h₊(t) = Re Σ plus·amplitude(t)·exp(i phase(t)), and h× is the same with ``cross``.

    Attributes
    ----------
    harmonics
        A JAX function from times (s) to amplitudes and phases (rad), each with one row per harmonic.
        Phases rise. Amplitudes may be complex, if they change little in one cycle.
    plus, cross
        One complex factor per harmonic.
    inspiral_end
        A negative time (s). Before it the harmonics are smooth chirps of rising frequency, with some
        ten cycles or more still to come. Later times are sampled, and may have any shape.
    end
        The time (s) by which the amplitudes have died away.
    highest_frequency
        The frequency (Hz) above which the signal has no power that matters.
    inspiral
        A cheaper form of ``harmonics`` that holds before ``inspiral_end``, if there is one.
    """

    harmonics: Modes
    plus: ArrayLike
    cross: ArrayLike
    inspiral_end: ArrayLike
    end: ArrayLike
    highest_frequency: ArrayLike
    inspiral: Modes | None = None
