"""The bridge between bilby's strain data and what the likelihood reads."""

from __future__ import annotations

import numpy as np
from bilby.gw.detector import Interferometer

from ._sft.container import SFTs
from ._sft.data import PeriodicData


def periodic_data(interferometer: Interferometer) -> PeriodicData:
    """Return the arrays of bilby's own inner product, over the band alone."""
    name, strain = interferometer.name, interferometer.strain_data
    if strain._frequency_domain_strain is None:
        if strain._time_domain_strain is None:
            raise ValueError(
                f"{name} holds no strain. Call one of its set_strain_data methods, or build it with "
                "SFTInterferometer.from_timeseries."
            )
        _ = strain.frequency_domain_strain  # bilby windows and transforms on first use
    mask = np.asarray(strain.frequency_mask, dtype=bool)
    band = f"{strain.minimum_frequency:.10g} to {strain.maximum_frequency:.10g} Hz"
    if not mask.any():
        raise ValueError(
            f"{name} has no frequency in its band, {band}. Set minimum_frequency below maximum_frequency "
            f"and below the Nyquist frequency, {strain.sampling_frequency / 2:.10g} Hz."
        )
    inside = slice(int(mask.argmax()), len(mask) - int(mask[::-1].argmax()))
    frequencies = strain.frequency_array[inside]
    # bilby's power_spectral_density_array would keep two more arrays of the full length.
    psd = interferometer.power_spectral_density.power_spectral_density_interpolated(frequencies)
    psd[~mask[inside]] = np.inf
    for index in np.flatnonzero(~(psd > 0))[:1]:
        raise ValueError(
            f"{name}'s PSD is {psd[index]:g} at {frequencies[index]:.10g} Hz, but must be positive over the "
            f"band, {band}. Narrow the band, or set the value to inf to leave that frequency out."
        )
    weights = np.divide(4 / interferometer._window_power_correction, psd, out=psd)
    used = weights > 0
    if not used.any():
        raise ValueError(f"{name}'s PSD is infinite over the whole band, {band}. Change the PSD or the band.")
    overwhitened = np.zeros(len(weights), complex)
    np.multiply(strain._frequency_domain_strain[inside], weights, out=overwhitened, where=used)
    if not np.isfinite(overwhitened).all():
        raise ValueError(
            f"{name}'s strain is not finite in the band, {band}. If NaN marks missing data, pass the time "
            "series to SFTInterferometer.from_timeseries, which treats it as a gap."
        )
    start, duration = np.zeros(1), float(strain.duration)
    return PeriodicData(
        SFTs(overwhitened[None], start, duration, inside.start),
        SFTs(weights[None], start, duration, inside.start),
    )


def data_state(interferometer: Interferometer) -> tuple:
    """Return a value that compares unequal once the strain, PSD, band or calibration model has changed.

    Writing into an array in place is not seen. Take the state after reading the data, because bilby
    transforms a time series on first use.
    """
    strain = interferometer.strain_data
    grid = strain._times_and_frequencies
    values, mask = strain._frequency_domain_strain, strain._frequency_mask
    psd = interferometer.power_spectral_density.power_spectral_density_interpolated
    calibration = interferometer.calibration_model
    # Holding each object stops its id from being reused. The ids come first, so that a comparison
    # ends before it meets two different arrays.
    return (
        id(values),
        id(mask),
        id(psd),
        id(calibration),
        strain._frequency_mask_updated,
        grid._start_time,
        grid._duration,
        interferometer.reference_time,
        values,
        mask,
        psd,
        calibration,
    )
