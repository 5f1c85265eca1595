"""What the likelihood asks of a network of detectors."""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Float

from .._xla.pairs import Pair


class Pointing(NamedTuple):
    """Where a source is, and when it merges."""

    ra: Float[Array, ""]  # rad
    dec: Float[Array, ""]  # rad
    psi: Float[Array, ""]  # rad
    time: Float[Array, ""]  # geocent_time, in s after the response's epoch


class Projection(NamedTuple):
    """A detector reads (plus·h₊ + cross·h×)·exp(−2πi f·delay). Fields broadcast against the times."""

    plus: Pair | Array  # a pair only where the arms' length makes it complex
    cross: Pair | Array
    delay: Array  # s


class Response(Protocol):
    """One detector's response. It is a pytree, so that it can be an argument of a compiled function."""

    @property
    def largest_delay(self) -> float:
        """A bound on the size of the delay at the merger, in s."""

    def project(self, pointing: Pointing, times: Array, frequencies: Array) -> Projection:
        """Return the response to a wave of ``frequencies`` (Hz) at ``times`` (s after the merger)."""
