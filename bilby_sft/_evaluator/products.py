"""Inner products for each detector, harmonic, polarisation and bin, for a template that the SFTs hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._kernel.call import Resolved
from .._xla.pairs import Pair


class Products(NamedTuple):
    """⟨d|h⟩ is the real part of the sum of ``data``, and ⟨h|h⟩ is the sum of ``power``."""

    data: Complex[np.ndarray, "detector harmonic polarisation bin"]
    power: Complex[np.ndarray, "detector harmonic polarisation harmonic polarisation bin"]
    times: Float[np.ndarray, "harmonic bin"]  # of the track, in s after the start of the data


def products_of(resolved: Resolved, scale: float, factors: Pair | None) -> Products:
    """Multiply out what the kernel read. ``scale`` is the tables', and ``factors`` a calibration curve."""
    data, power = [], []
    for n, (polarisations, reading) in enumerate(zip(resolved.polarisations, resolved.readings, strict=True)):
        count, bins = reading.signal.real.shape
        parts = np.stack([_complex(part)[:, :bins] for part in polarisations], axis=1) * scale
        parts = parts if factors is None else parts * _complex(factors[n])
        nodes = len(reading.power)
        weights = np.zeros((count, count, nodes, bins), complex)
        weights[range(count), range(count)] = reading.weights.own
        for (a, b), weight in reading.weights.pairs.items():
            weights[a, b], weights[b, a] = _complex(weight), _complex(weight).conj()
        # A gap's correction is known for the whole signal alone, so all its parts take the same share.
        plain, corrected = reading.weights.power(reading.signal)[nodes // 2], reading.power[nodes // 2]
        if reading.hidden is not None:
            corrected = corrected - reading.hidden.by_bin
        share = np.divide(corrected, plain, out=np.ones(bins), where=abs(plain) > 1e-12 * abs(plain).max())
        data.append(parts * _complex(reading.strain)[:, None])
        power.append(np.einsum("apf,bqf,abf->apbqf", parts, parts.conj(), weights[:, :, nodes // 2] * share))
    return Products(np.array(data), np.array(power), np.asarray(resolved.times)[:, :bins])


def _complex(pair: Pair) -> np.ndarray:
    return pair.real + 1j * pair.imag
