"""Spherical harmonics of spin weight −2, in LAL's convention: h₊ − i h× = Σ Y_lm h_lm."""

import math
from typing import Any


def harmonic(ell: int, m: int, cosine: Any, sine: Any) -> Any:
    """Return Y_lm(ι, 0) from cos(ι / 2) and sin(ι / 2), in NumPy or JAX."""
    factorials = math.factorial(ell + m) * math.factorial(ell - m)
    norm = (2 * ell + 1) / (4 * math.pi) * factorials / (math.factorial(ell + 2) * math.factorial(ell - 2))
    return sum(
        (-1) ** (ell + m + n)
        * math.sqrt(norm)
        * math.comb(ell + 2, n)
        * math.comb(ell - 2, n - 2 - m)
        * cosine ** (2 * n - 2 - m)
        * sine ** (2 * ell + 2 + m - 2 * n)
        for n in range(max(0, m + 2), min(ell + 2, ell + m) + 1)
    )
