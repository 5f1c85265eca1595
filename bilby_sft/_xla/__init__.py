"""How JAX is called, and arithmetic in the forms that XLA runs fast."""

from . import runtime  # noqa: F401  (sets JAX up before anything uses it)
