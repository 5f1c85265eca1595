"""A fast bilby likelihood for long signals, built on short Fourier transforms (SFTs)."""

from . import _runtime  # noqa: F401  (sets JAX up before anything uses it)
from ._version import __version__

__all__ = ["__version__"]
