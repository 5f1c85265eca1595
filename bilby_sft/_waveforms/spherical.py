"""Spherical harmonics of spin weight −2, in LAL's convention: h₊ − i h× = Σ Y_lm h_lm."""

import math
from typing import Any


def harmonic(ell: int, m: int, cosine: Any, sine: Any) -> Any:
    """Return Y_lm(ι, φ) exp(2iψ), in NumPy or JAX.

    ``cosine`` is cos(ι / 2) exp(i (φ + ψ) / 2), and ``sine`` is sin(ι / 2) exp(i (φ − ψ) / 2). They are the
    two halves of a quaternion, and unlike the angles they are smooth at the poles.
    """
    factorials = math.factorial(ell + m) * math.factorial(ell - m)
    norm = (2 * ell + 1) / (4 * math.pi) * factorials / (math.factorial(ell + 2) * math.factorial(ell - 2))
    return sum(
        (-1) ** (ell + m + n)
        * math.sqrt(norm)
        * math.comb(ell + 2, n)
        * math.comb(ell - 2, n - 2 - m)
        * (cosine**n * cosine.conjugate() ** (n - 2 - m))
        * (sine ** (ell + m - n) * sine.conjugate() ** (ell + 2 - n))
        for n in range(max(0, m + 2), min(ell + 2, ell + m) + 1)
    )
