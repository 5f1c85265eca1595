"""The one record of a detector: its data, its response and its calibration. The core knows no other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._data.protocol import Data
from .calibration import CalibrationModel
from .instruments import instrument_named
from .protocol import Response, Site


@dataclass(frozen=True)
class Detector:
    site: Site
    duration: float  # of the data, s
    sampling_frequency: float  # Hz
    minimum_frequency: float  # Hz
    data: Callable[[], Data]  # makes its large arrays anew each time, so that they are not kept
    gapped: bool  # whether the noise weights change with time. If not, the data is periodic.
    complete: bool  # whether all of the data is there, and not only what some prior needs
    calibration: CalibrationModel | None
    # Where the detector is frozen as in bilby: from ra, dec, psi, a GPS time and the names of polarisations,
    # to the pattern of each and the delay (s).
    frozen: Callable[[float, float, float, float, Sequence[str]], tuple[dict[str, float], float]] | None

    @property
    def name(self) -> str:
        return self.site.name

    @property
    def start_time(self) -> float:
        return self.site.start_time

    @property
    def maximum_frequency(self) -> float:
        return self.site.maximum_frequency

    @property
    def moving(self) -> bool:
        """Whether the response changes along the signal."""
        return self.frozen is None

    @property
    def in_space(self) -> bool:
        return not instrument_named(self.name).on_earth

    def response(self, epoch: float) -> Response:
        """Return the response, with times counted from a GPS ``epoch`` near the merger."""
        return instrument_named(self.name).response(self.site, epoch)
