"""The products of `unprojected` for a model with no track. Every frequency of the grid is then a bin.

They are valid for periodic data and frozen detectors.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from .._data.protocol import PeriodicData
from .._errors import CannotSample
from .._planning.request import Request, shared_band
from .build import antennas_of
from .periods import Period, StationaryPeriod
from .template import Template
from .unprojected import ByHarmonic


def has_grid(request: Request) -> bool:
    return all(one.complete and not (one.moving or one.gapped) for one in request.detectors)


class GridUnprojector:
    shifts = np.zeros(1)

    def __init__(self, request: Request) -> None:
        if not has_grid(request):
            raise CannotSample("the model has no fast path, and a detector moves or has gaps or drift")
        detectors, self._model = request.detectors, request.waveform.on_grid
        samples = 2 * round(detectors[0].duration * detectors[0].sampling_frequency / 2)
        self._period = period = Period(0.0, samples, detectors[0].sampling_frequency)
        limits = np.multiply(shared_band(detectors, request.waveform), [1 - 1e-12, 1 + 1e-12])
        self._band = slice(*period.frequencies.searchsorted(limits))
        self.frequencies = period.frequencies[self._band]
        self.antennas = antennas_of(request, self.frequencies, len(self.frequencies))
        strain, weights = [], []
        for detector, antenna in zip(detectors, self.antennas, strict=True):
            data = cast(PeriodicData, detector.data())
            own, merger = (
                StationaryPeriod(data, period),
                (request.mergers[0] - antenna.start) % period.duration,
            )
            strain.append(own.strain[self._band].conj() * np.exp(-1j * math.tau * merger * self.frequencies))
            weights.append(own.weights[self._band])
        self._scale = math.sqrt(np.max(weights) / period.duration)  # keeps single precision in range
        self._strain = np.array(strain)[:, None] / (period.duration * self._scale)
        self._weights = np.array(weights)[:, None] / (period.duration * self._scale**2)

    def by_harmonic(self, template: Template) -> ByHarmonic | None:
        """Return None for a waveform error that is caught. The template merges when the request's do."""
        made = self._model(template.source, self._period.frequencies)
        if made is None:
            return None
        if made.keys() != {"plus", "cross"}:
            raise CannotSample(f"the model has the polarisations {', '.join(made)}")
        plus, cross = made["plus"][self._band], 1j * made["cross"][self._band]
        polarisations = np.array([[plus + cross, plus - cross]]) * (self._scale / 2)
        if not np.isfinite(polarisations).all():
            return None
        totals = np.ones((len(self._strain), 1))
        return ByHarmonic(polarisations, np.zeros((1, len(plus))), self._strain, self._weights, totals)
