"""A bilby interferometer that moves, and whose data may have gaps, drift or arrive in blocks."""

from __future__ import annotations

import functools

from bilby.core.utils import logger
from bilby.gw.detector import Interferometer

from ._detectors.ground import ground_response
from ._detectors.lisa import lisa_response
from ._detectors.protocol import Response
from ._sft.data import Data
from ._strain import data_state, periodic_data

__all__ = ["SFTInterferometer", "data_state"]

_LISA_CHANNELS = {"LISA_A": "A", "LISA_E": "E"}


class SFTInterferometer(Interferometer):
    """A bilby interferometer that turns with the Earth and prepares its data for `SFTLikelihood`."""

    def __init__(
        self,
        interferometer: Interferometer,
        earth_rotation: bool | None = None,
        earth_orbit: bool | None = None,
        finite_arm_length: bool | None = None,
    ) -> None:
        if not isinstance(interferometer, Interferometer):
            raise TypeError(
                f"SFTInterferometer wraps one bilby Interferometer, but was given a "
                f"{type(interferometer).__name__}. Wrap each detector of a list in turn."
            )
        vars(self).update(vars(interferometer))
        given = (earth_rotation, earth_orbit, finite_arm_length)
        defaults = getattr(interferometer, "_switches", (True, False, False))
        self._switches: tuple[bool, ...] = tuple(
            default if value is None else bool(value) for value, default in zip(given, defaults, strict=True)
        )
        if self._moving and "optimal_SNR" in self.meta_data and not self.meta_data.get("moving_injection"):
            _warn_of_frozen_injection(self.name)

    @property
    def earth_rotation(self) -> bool:
        """Whether the antenna patterns and the delay follow the Earth's rotation."""
        return self._switches[0]

    @property
    def earth_orbit(self) -> bool:
        """Whether the delay includes the acceleration of the Earth's orbit."""
        return self._switches[1]

    @property
    def finite_arm_length(self) -> bool:
        """Whether the response follows the wave over the light's round trip in each arm."""
        return self._switches[2]

    @property
    def _moving(self) -> bool:
        """Whether the response differs from bilby's."""
        return any(self._switches) or self.name in _LISA_CHANNELS

    @property
    def _periodic(self) -> bool:
        """Whether bilby's arrays on the full grid describe the data."""
        return True

    def _data(self) -> Data:
        """Return the overwhitened strain and the noise weights. Large arrays are made anew each time."""
        return periodic_data(self)

    def _response(self, epoch: float) -> Response:
        """Return the response, with times counted from a GPS ``epoch`` near the merger."""
        if self.name in _LISA_CHANNELS:
            return lisa_response(_LISA_CHANNELS[self.name], epoch)
        return ground_response(
            self.geometry,
            epoch,
            earth_rotation=self.earth_rotation,
            earth_orbit=self.earth_orbit,
            finite_arm_length=self.finite_arm_length,
            pattern_time=self.reference_time,
        )


@functools.cache
def _warn_of_frozen_injection(name: str) -> None:
    logger.warning(
        f"{name} holds an injection made with bilby's frozen response, but now has a moving one. Inject "
        "after wrapping it in SFTInterferometer, or turn the response's switches off."
    )
