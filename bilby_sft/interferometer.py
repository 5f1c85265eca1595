"""A bilby interferometer that moves, and whose data may have gaps, drift or arrive in blocks."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from bilby.gw.detector import Interferometer

from ._bilby import checks, old_pickles, private, stored, strain_input
from ._bilby.detectors import is_moving, is_periodic, noise_log_likelihood, site_of, switches_of
from ._bilby.noise_input import NoiseInput
from ._bilby.without_data import without_data
from ._data import lazy_gwpy as gwpy
from ._data.strain_files import OutOfOrder, read_files
from ._data.units import hertz
from ._detectors.full_grid import Projector
from ._detectors.instruments import instrument_named
from ._detectors.lisa import LISA_MAXIMUM_FREQUENCY
from ._detectors.protocol import Pointing, Switches
from ._log import warn_once

__all__ = ["SFTInterferometer"]


class SFTInterferometer(Interferometer):
    """A bilby interferometer that turns with the Earth, and prepares its data for `SFTLikelihood`.

    It shares its strain with the interferometer that it wraps, so an injection into one shows in both.
    To start from a time series, use `from_timeseries`.

    Parameters
    ----------
    interferometer: bilby.gw.detector.Interferometer
        The detector, with or without data.
    earth_rotation: bool, optional
        Take antenna patterns and delays at each time, not at the merger. On by default.
    earth_orbit: bool, optional
        Include the Doppler shift from the acceleration of the Earth's orbit. Off by default.
    finite_arm_length: bool, optional
        Include the time that light spends in the arms. Off by default. For all three switches, the
        default on wrapping an `SFTInterferometer` is that one's setting.
    """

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
        checks.check_can_wrap(interferometer)
        self.__dict__.update(vars(interferometer))
        given, instrument = (
            Switches(earth_rotation, earth_orbit, finite_arm_length),
            instrument_named(self.name),
        )
        checks.check_switches(given)
        if finite_arm_length and not instrument.has_arm_response:
            raise ValueError(
                f"{self.name} has only its long-wavelength response. Turn finite_arm_length off."
            )
        wrapped = isinstance(interferometer, SFTInterferometer)
        defaults = switches_of(interferometer) if wrapped else (instrument.on_earth, False, False)
        self._switches: tuple[bool, ...] = tuple(
            bool(default if value is None else value) for value, default in zip(given, defaults, strict=True)
        )
        if is_moving(self) and "optimal_SNR" in self.meta_data and not self.meta_data.get("moving_injection"):
            warn_once(
                f"{self.name} holds an injection made with bilby's frozen response, but now has a moving "
                "one. Inject after wrapping it in SFTInterferometer, or turn the response's switches off."
            )

    def __setstate__(self, state: Any) -> None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})  # a subclass may have slots
        self.__dict__.update(attributes)
        for name, value in slots.items():
            setattr(self, name, value)
        private.renew_pickled(self)

    @classmethod
    def from_timeseries(
        cls,
        name: str | Interferometer,
        strain: gwpy.TimeSeries | Iterable[gwpy.TimeSeries],
        psd: Any = None,
        asd: Any = None,
        minimum_frequency: float | None = None,
        maximum_frequency: float | None = None,
        *,
        column: int | str | None = None,
        start_time: float | None = None,
        duration: float | None = None,
        segments: Any = None,
        gates: Any = None,
        psd_duration: float | None = None,
        filter_duration: float | None = None,
        priors: Mapping[str, Any] | None = None,
        periodic: bool | None = None,
        memory_limit: float = 8.0,
        earth_rotation: bool | None = None,
        earth_orbit: bool | None = None,
        finite_arm_length: bool | None = None,
    ) -> SFTInterferometer:
        """Build an interferometer from strain that may have gaps and drifting noise.

        Parameters
        ----------
        name: str or bilby.gw.detector.Interferometer
            One of bilby's detectors, "ET1" to "ET3", "LISA_A" or "LISA_E". An interferometer gives its
            name, geometry, band, notches and calibration model, and is left unchanged.
        strain: gwpy.timeseries.TimeSeries, or a list or an iterator of them
            NaN and the time between two series are gaps. An iterator is read one block at a time.
        psd, asd: optional
            A bilby ``PowerSpectralDensity``, a gwpy ``FrequencySeries``, a text file, the name of one of
            bilby's curves, or a gwpy ``Spectrogram`` for noise that drifts. By default the PSD is the median
            of all the strain's periodograms, or a running fit if ``strain`` is an iterator.
        minimum_frequency, maximum_frequency: float, optional
            The band, in Hz. By default it is the detector's, up to the Nyquist frequency.
        column: int or str, optional
            Which curve of a text file to use: its name in the header, or its column, counted from zero. By
            default it is the only curve, or the one that is named for this detector.
        start_time, duration: float, optional
            The GPS span to analyse; by default the strain's. Any of it without strain is a gap. Give
            every detector the same span. Times and frequencies may also be astropy quantities.
        segments, gates: optional
            The times to keep, and the times to leave out: (start, end) pairs of GPS times, a gwpy
            ``SegmentList`` or ``DataQualityFlag``, or a text or JSON file.
        psd_duration: float, optional
            Follow the noise with a running fit over this many seconds of strain.
        filter_duration: float, optional
            The length of the whitening filter and of the periodograms, in seconds. About 3 / filter_duration
            Hz is lost at each edge of the band. The default is 40 / minimum_frequency, and at least 4.
        priors: dict, optional
            Keep only what templates in these priors can need, so that long data takes little memory.
        periodic: bool, optional
            Whether to window and transform the strain as one segment, as bilby does. By default that is
            done on the ground for strain without gaps that has one PSD. Pass False to `append` later,
            or if the signal runs past either end of the data.
        memory_limit: float, optional
            Refuse to keep more than this many GB of data that is not periodic.
        earth_rotation, earth_orbit, finite_arm_length: bool, optional
            As for the class.
        """
        self = cls(without_data(name), earth_rotation, earth_orbit, finite_arm_length)
        curves = NoiseInput(psd, asd, column)
        if isinstance(name, Interferometer):
            curves.warn_if_replacing(name)
        # bilby's window rolls off over 0.2 s, which is no window at all in LISA's band.
        periodic = False if periodic is None and not instrument_named(self.name).on_earth else periodic
        strain_input.set_strain(
            self,
            strain,
            curves,
            (minimum_frequency, maximum_frequency),
            start_time=start_time,
            duration=duration,
            segments=segments,
            gates=gates,
            psd_duration=psd_duration,
            filter_duration=filter_duration,
            priors=priors,
            periodic=periodic,
            memory_limit=memory_limit,
        )
        return self

    @classmethod
    def from_files(
        cls,
        name: str | Interferometer,
        files: Iterable[str | os.PathLike[str]] | str | os.PathLike[str],
        channel: str | None = None,
        format: str | None = None,
        *,
        quality_flags: str | Collection[str] | None = None,
        **kwargs: Any,
    ) -> SFTInterferometer:
        """Build an interferometer from frame, HDF5 or text files, with one file in memory at a time.

        Parameters
        ----------
        name: str or bilby.gw.detector.Interferometer
            As for `from_timeseries`.
        files: path or pattern, or several
            In any order. A LAL cache stands for its files. The time between two files is a gap, and a file
            of another detector or channel is refused.
        channel, format: str, optional
            As for gwpy's ``TimeSeries.read``. Neither is needed if a file holds one strain of this detector.
        quality_flags: list of str, optional
            The flags that open data must pass, such as "CBC_CAT2". Seconds that fail one are gaps. The
            default is DATA and CBC_CAT1, and ``()`` ignores the flags.
        kwargs: dict
            The other arguments of `from_timeseries`. The data is never periodic.
        """
        detector, span = without_data(name).name, (kwargs.get("start_time"), kwargs.get("duration"))
        try:
            strain = read_files(files, channel, format, detector, quality_flags, *span)
            return cls.from_timeseries(name, strain, **kwargs)
        except OutOfOrder as error:
            paths = error.paths
        return cls.from_files(name, paths, channel, format, quality_flags=quality_flags, **kwargs)

    @classmethod
    def lisa(
        cls, channel: str, minimum_frequency: float = 1e-4, maximum_frequency: float = LISA_MAXIMUM_FREQUENCY
    ) -> SFTInterferometer:
        """Return LISA's channel "A" or "E" with its instrumental noise curve, and no data yet.

        The band is in Hz. The response is the long-wavelength limit, which holds to 2 mHz.
        """
        if instrument_named(f"LISA_{channel}").design is None:
            raise ValueError(f"LISA has no channel {channel!r} in the long-wavelength limit. Use 'A' or 'E'.")
        detector = without_data(f"LISA_{channel}")
        detector.minimum_frequency = hertz(minimum_frequency, "minimum_frequency")
        detector.maximum_frequency = hertz(maximum_frequency, "maximum_frequency")
        return cls(detector)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> SFTInterferometer:
        """Read a file written by `save`. One that is truncated, altered or too new raises a ValueError."""
        interferometer, switches = stored.load(path)
        return cls(interferometer, *switches)

    def save(self, path: str | os.PathLike[str], priors: Mapping[str, Any] | None = None) -> None:
        """Write the data, noise, geometry, switches and calibration model to an HDF5 file.

        With ``priors``, only what their templates can need is kept, and the file serves any priors inside
        them. An earlier file at ``path`` stays whole until the new one is.
        """
        stored.save(self, self._switches, path, priors)

    def append(
        self,
        strain: gwpy.TimeSeries | Iterable[gwpy.TimeSeries],
        psd: Any = None,
        asd: Any = None,
        *,
        column: int | str | None = None,
        segments: Any = None,
        gates: Any = None,
    ) -> None:
        """Add later strain to data that is not periodic. Likelihoods pick it up at their next call.

        Parameters
        ----------
        strain: gwpy.timeseries.TimeSeries, or a list or an iterator of them
            Any time between the earlier strain and this is a gap.
        psd, asd, column: optional
            The noise from here on, as for `from_timeseries`. By default the earlier choice goes on.
        segments: optional
            The times of this strain to keep. By default they are those given to `from_timeseries`.
        gates: optional
            More times to leave out, from here on.
        """
        strain_input.append_strain(self, strain, NoiseInput(psd, asd, column), segments, gates)

    def antenna_response(self, ra: float, dec: float, time: float, psi: float, mode: str) -> Any:
        """Return bilby's antenna pattern at one time, for a detector on the Earth."""
        if not instrument_named(self.name).on_earth:
            raise ValueError(f"{self.name} is not on the Earth. Use get_detector_response.")
        return super().antenna_response(ra, dec, time, psi, mode)

    def get_detector_response(
        self,
        waveform_polarizations: Mapping[str, np.ndarray],
        parameters: Mapping[str, Any],
        frequencies: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the strain of any ``plus`` and ``cross`` polarisations on the full grid, as bilby does.

        A moving detector takes the signal to merge at time zero, and to be no longer than the data.
        """
        if not is_moving(self):
            return super().get_detector_response(waveform_polarizations, parameters, frequencies)
        mask, grid = self.frequency_mask, self.frequency_array
        shapes = {mode: np.shape(values) for mode, values in waveform_polarizations.items()}
        if frequencies is not None or shapes != dict.fromkeys(["plus", "cross"], grid.shape):
            raise ValueError(
                f"{self.name} moves, so it needs 'plus' and 'cross' on its whole grid of {len(grid)} "
                f"frequencies, and no frequencies=, but was given {shapes}. Give the waveform generator the "
                "data's duration and sampling frequency, or turn the response's switches off."
            )
        band = slice(int(mask.argmax()), len(mask) - int(mask[::-1].argmax()))
        merger = float(parameters["geocent_time"] - self.start_time)
        # Times count from the end of the data, unless bilby's periodic data repeats far from the merger.
        late = merger - self.duration
        away = round(late) if abs(late) > 2 * self.duration else 0
        response = instrument_named(self.name).response(site_of(self), self.start_time + self.duration + away)
        pointing = Pointing._make([*(parameters[key] for key in ("ra", "dec", "psi")), late - away])
        signal = np.zeros(len(grid), complex)
        wrapped = merger % self.duration if away else merger
        signal[band] = Projector(response)(waveform_polarizations, band, self.duration, pointing, wrapped)
        signal[~mask] = 0
        signal[mask] *= self.calibration_model.get_calibration_factor(
            grid[mask], prefix=f"recalib_{self.name}_", **parameters
        )
        return signal

    def inject_signal_from_waveform_polarizations(
        self, parameters: Mapping[str, Any], injection_polarizations: Mapping[str, np.ndarray]
    ) -> None:
        """Add a signal to periodic data, with the response that `SFTLikelihood` uses."""
        if not is_periodic(self):
            raise ValueError(
                f"{self.name}'s data is not periodic, so it holds no raw strain to inject into. Inject into "
                "an SFTInterferometer with zero noise, add its time_domain_strain to your strain, and pass "
                "the sum to from_timeseries."
            )
        super().inject_signal_from_waveform_polarizations(parameters, injection_polarizations)
        self.meta_data["moving_injection"] = is_moving(self)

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

    def _noise_log_likelihood(self) -> float:
        """Return −⟨d|d⟩ / 2. Scripts call it, since data with gaps has no ``inner_product``."""
        return noise_log_likelihood(self)


old_pickles.register(SFTInterferometer)
