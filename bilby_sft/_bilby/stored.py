"""An interferometer as a description and arrays, and back. See ``docs/file-format.md``."""

from __future__ import annotations

import copy
import functools
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from bilby.gw.detector import Interferometer, PowerSpectralDensity, calibration

from .._data import archive
from .._data.bridges import Bridge, Gaps, can_bridge
from .._data.decimated import DecimatedStream
from .._data.gapped import Filter, GappedData
from .._data.octaves import CHUNK
from .._data.time_series import true_runs
from .._data.trimmed import Piece, TrimmedData, trim
from .._data.whitening import OVERSAMPLING, NoiseCurve, Whitening
from .._planning.retention import Retention
from .._version import __version__
from . import private
from .notches import notches_of
from .strain import PreparedStrain, periodic_data, periodic_power
from .survey import retention_for

Description = dict[str, Any]
Arrays = dict[str, Any]

_GEOMETRY = ("length", "latitude", "longitude", "elevation", "xarm_azimuth", "yarm_azimuth")
_GEOMETRY_TILTS = ("xarm_tilt", "yarm_tilt")
_BAND = ("minimum_frequency", "maximum_frequency")
_SPAN = ("start_time", "duration", "sampling_frequency")
# Limits that a sound file is far below. They bound what a damaged one can make the reader allocate.
_MOST_BINS_PER_SAMPLE = 1000
_MOST_SPLINE_POINTS = 1000


def save(
    interferometer: Interferometer,
    switches: tuple[bool, ...],
    path: str | os.PathLike[str],
    priors: Mapping[str, Any] | None,
) -> None:
    """Write an interferometer, without the data that ``priors`` cannot need."""
    strain = interferometer.strain_data
    prepared = isinstance(strain, PreparedStrain)
    data = strain.data(interferometer) if prepared else periodic_data(interferometer)
    retention = retention_for(priors, strain.start_time)
    reference_time = interferometer.reference_time
    description: Description = {
        "software": f"bilby_sft {__version__}",
        "name": interferometer.name,
        "switches": switches,
        "reference_time": None if reference_time is None else float(reference_time),
        "notches": notches_of(strain),
        "roll_off": float(strain.roll_off),
        **{key: float(getattr(interferometer, key)) for key in _GEOMETRY + _GEOMETRY_TILTS + _BAND + _SPAN},
    }
    arrays: Arrays = {"psd": _psd_table(interferometer)}
    _put_calibration(interferometer, description, arrays)
    if isinstance(data, GappedData):
        _put_masked(data.cut(retention), description, arrays)
    elif isinstance(data, TrimmedData):
        if retention is not None:
            raise ValueError(
                f"{interferometer.name} was already cut to a prior when it was stored. Leave priors out, or "
                "save the original interferometer."
            )
        _put_trimmed(data, description, arrays)
    elif retention is not None:
        arrays["psd"][1] *= private.window_power(interferometer)
        used = true_runs(data.inverse_psd.values[0] > 0) + data.inverse_psd.first_bin
        pieces = trim(data.overwhitened, retention)
        trimmed = TrimmedData(
            pieces, retention, _finite(arrays["psd"]), used, description["duration"], periodic_power(data)
        )
        _put_trimmed(trimmed, description, arrays)
    else:
        description.update(kind="periodic", window_factor=float(strain.window_factor))
        arrays.update(strain=private.stored_spectrum(strain), used=true_runs(strain.frequency_mask))
    archive.write(path, description, arrays)


def load(path: str | os.PathLike[str]) -> tuple[Interferometer, list[bool]]:
    """Return a stored interferometer, and its response's switches."""
    description, arrays = archive.read(path)
    try:
        return _interferometer(description, arrays), [bool(description["switches"][n]) for n in range(3)]
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise ValueError(
            f"{path} is damaged: its contents do not fit the format ({error!r}). Save it again."
        ) from error


def _interferometer(description: Description, arrays: Arrays) -> Interferometer:
    interferometer = Interferometer(
        name=str(description["name"]),
        power_spectral_density=PowerSpectralDensity(*arrays["psd"]),
        calibration_model=_get_calibration(description["calibration"], arrays),
        **{key: float(description[key]) for key in _GEOMETRY + _GEOMETRY_TILTS + _BAND},
    )
    interferometer.reference_time = description["reference_time"]
    # The earliest files have no roll_off, and have notches only with periodic data.
    strain = interferometer.strain_data
    strain.notch_list = list(map(tuple, description.get("notches", [])))
    strain.roll_off = float(description.get("roll_off", strain.roll_off))
    start_time, duration, rate = (float(description[key]) for key in _SPAN)
    _require(math.isfinite(start_time) and 0 < duration < math.inf and 0 < rate < math.inf, "span")
    if description["kind"] != "periodic":
        readers: dict[str, Callable] = {"masked": _get_masked, "trimmed": _get_trimmed}
        data = readers[description["kind"]](description, arrays)
        # Each reader gets a copy, so that the large arrays that it makes are freed after use.
        source = functools.partial(copy.copy, data)
        interferometer.strain_data = PreparedStrain(interferometer, source, start_time, duration, rate)
        return interferometer
    _require(abs(len(arrays["strain"]) - duration * rate / 2) < 2, "strain")
    strain.set_from_frequency_domain_strain(arrays["strain"], rate, duration, start_time)
    strain.window_factor = description["window_factor"]
    mask = np.zeros(len(arrays["strain"]), bool)
    for start, stop in arrays["used"]:
        mask[start:stop] = True
    strain.frequency_mask = mask
    return interferometer


def _psd_table(interferometer: Interferometer) -> np.ndarray:
    """Return frequencies and a PSD that interpolate to the values that the likelihood uses."""
    psd = interferometer.power_spectral_density
    table = np.array([psd.frequency_array, psd.psd_array], float)
    if isinstance(interferometer.strain_data, PreparedStrain):
        return table
    # They differ where psd_array was changed in place, or a subclass interpolates in its own way.
    grid = interferometer.frequency_array
    used, rebuilt = (
        one.power_spectral_density_interpolated(grid) for one in (psd, PowerSpectralDensity(*table))
    )
    return table if np.allclose(used, rebuilt, rtol=1e-12, atol=0, equal_nan=True) else np.array([grid, used])


def _put_masked(data: GappedData, description: Description, arrays: Arrays) -> None:
    retention = data.retention and vars(data.retention)
    description.update(kind="masked", power=data.power, retention=retention)
    # The format calls a decimated stream a level.
    arrays["levels"] = np.array([[one.rate, one.top, *one.kept, one.fade] for one in data.streams])
    for n, stream in enumerate(data.streams):
        arrays[f"level_{n}_chunks"] = np.array(list(stream.chunks), np.int64)
        arrays[f"level_{n}_samples"] = np.array(list(stream.chunks.values()), np.complex64).reshape(-1, CHUNK)
    arrays["typical_filter"] = data.typical
    arrays["filters"] = np.concatenate([known.response for known in data.filters])
    arrays["intervals"] = np.concatenate([known.intervals for known in data.filters])
    arrays["filter_sizes"] = np.array([[len(part) for part in known] for known in data.filters])
    arrays["openings"], arrays["sharp_edges"] = np.array(data.openings, float), np.array(data.sharp, float)
    arrays["bridges"] = np.reshape([[one.start, one.closes, rank] for one, rank in data.bridges], (-1, 3))
    for n, (gaps, _) in enumerate(data.bridges):
        arrays[f"bridge_{n}_gaps"], arrays[f"bridge_{n}_filter"] = np.array(gaps.holes, np.int64), gaps.taps


def _get_masked(description: Description, arrays: Arrays) -> GappedData:
    order = 2 * (len(arrays["typical_filter"]) - 1) // OVERSAMPLING
    low, high = (float(description[key]) for key in _BAND)
    whitening = Whitening(float(description["sampling_frequency"]), low, high, order)
    _require(0 < low < high <= whitening.sampling_frequency / 2, "band")
    streams = []
    for n, (rate, top, earliest, latest, fade) in enumerate(arrays["levels"].tolist()):
        _require(0 < rate <= 2 * whitening.maximum_frequency and 0 < fade <= 9 * whitening.duration, "levels")
        _require(arrays[f"level_{n}_samples"].shape[1:] == (CHUNK,), "levels")
        chunks = dict(zip(arrays[f"level_{n}_chunks"].tolist(), arrays[f"level_{n}_samples"], strict=True))
        streams.append(DecimatedStream(rate, (earliest, latest), fade, chunks, top))
    sizes, stops = arrays["filter_sizes"], np.cumsum(arrays["filter_sizes"], axis=0)
    _require(
        (sizes > 0).all() and (*stops[-1],) == (len(arrays["filters"]), len(arrays["intervals"])), "filters"
    )
    responses, intervals = (
        np.split(arrays["filters"], stops[:-1, 0]),
        np.split(arrays["intervals"], stops[:-1, 1]),
    )
    filters = [
        Filter(response, tuple((start, end) for start, end in part.tolist()))
        for response, part in zip(responses, intervals, strict=True)
    ]
    retention = description["retention"] and Retention(**description["retention"])
    power = float(description["power"])
    typical, bridges = arrays["typical_filter"], _get_bridges(whitening, arrays)
    openings = tuple(arrays.get("openings", np.zeros(0)).tolist())  # versions 1 and 2 have none
    _require(np.isin(openings, arrays["intervals"][:, 0]).all(), "openings")
    sharp = tuple(arrays.get("sharp_edges", np.zeros(0)).tolist())  # nor has version 3
    _require(np.isin(sharp, arrays["intervals"]).all(), "sharp_edges")
    return GappedData(
        whitening, retention, tuple(streams), tuple(filters), typical, power, bridges, openings, sharp
    )


def _get_bridges(whitening: Whitening, arrays: Arrays) -> tuple[Bridge, ...]:
    bridges = []
    # Version 1 has none: all of its gaps are masked.
    for n, (start, closes, rank) in enumerate(arrays.get("bridges", np.zeros((0, 3))).tolist()):
        ends, taps = arrays[f"bridge_{n}_gaps"].astype(int), arrays[f"bridge_{n}_filter"].astype(float)
        holes = tuple((first, stop) for first, stop in ends.tolist())
        _require(holes[0][0] == 0 and (np.diff(ends.ravel()) > 0).all(), "bridges")
        _require(can_bridge(holes, whitening) and 0 < rank <= np.diff(ends).sum(), "bridges")
        _require(
            taps.shape == (whitening.order + 1,) and np.isfinite([start, closes, *taps]).all(), "bridges"
        )
        bridges.append(Bridge(Gaps(whitening, taps, start, holes, closes), int(rank)))
    return tuple(bridges)


def _put_trimmed(data: TrimmedData, description: Description, arrays: Arrays) -> None:
    description.update(kind="trimmed", power=data.power, retention=vars(data.retention))
    rows = []
    for n, piece in enumerate(data.pieces):
        first, samples = piece.within_one_period()
        rows.append([piece.low, piece.high, *piece.kept, piece.first_bin, piece.size, first])
        arrays[f"piece_{n}"] = samples.astype(np.complex64)
    arrays.update(used=data.used, pieces=np.array(rows, float))


def _get_trimmed(description: Description, arrays: Arrays) -> TrimmedData:
    rows, duration = arrays["pieces"].tolist(), float(description["duration"])
    most = _MOST_BINS_PER_SAMPLE * sum(len(arrays[f"piece_{n}"]) for n in range(len(rows)))
    # Nor may the arrays outgrow the band, from which the likelihood estimates its memory.
    most = min(most, math.ceil(2 * description["maximum_frequency"] * duration) + 16)
    pieces = []
    for n, (low, high, earliest, latest, first_bin, size, first) in enumerate(rows):
        samples, bins = arrays[f"piece_{n}"], range(int(first_bin), int(first_bin) + int(size))
        _require(0 < len(samples) <= size <= most, "pieces")
        pieces.append(Piece.holding(int(first), samples, (earliest, latest), (low, high), bins, duration))
    used = arrays["used"].astype(int)
    _require((np.diff(used.ravel(), prepend=-1, append=most) > 0).all(), "used")
    retention, curve = Retention(**description["retention"]), _finite(arrays["psd"])
    return TrimmedData(tuple(pieces), retention, curve, used, duration, float(description["power"]))


def _put_calibration(interferometer: Interferometer, description: Description, arrays: Arrays) -> None:
    model = interferometer.calibration_model
    settings: Description = {"model": model.name}
    if type(model) is calibration.CubicSpline:
        settings.update({key: float(getattr(model, key)) for key in _BAND})
        settings.update(prefix=model.prefix, n_points=int(model.n_points))
    elif type(model) is calibration.Precomputed:
        table = pd.DataFrame(model.parameters)
        settings.update(label=model.label, parameters=list(map(str, table.columns)))
        arrays.update(calibration_curves=model.curves, calibration_frequencies=model.frequency_array)
        arrays["calibration_parameters"] = table.to_numpy(float)
    elif type(model) is not calibration.Recalibrate:
        raise ValueError(
            f"{interferometer.name}'s calibration model is a {type(model).__name__}, but a file can hold "
            "only bilby's own. Save it with Recalibrate(), and set the model again after loading."
        )
    description["calibration"] = settings


def _get_calibration(settings: Description, arrays: Arrays) -> calibration.Recalibrate:
    if settings["model"] == calibration.CubicSpline.name:
        _require(settings["n_points"] <= _MOST_SPLINE_POINTS, "n_points")
        return calibration.CubicSpline(
            settings["prefix"], *(settings[key] for key in _BAND), settings["n_points"]
        )
    if settings["model"] == calibration.Precomputed.name:
        columns = settings["parameters"]
        table = pd.DataFrame(arrays["calibration_parameters"], columns=columns) if columns else None
        curves, frequencies = arrays["calibration_curves"], arrays["calibration_frequencies"]
        return calibration.Precomputed(settings["label"], curves, frequencies, table)
    _require(settings["model"] == calibration.Recalibrate.name, "calibration")
    return calibration.Recalibrate()


def _finite(curve: np.ndarray) -> NoiseCurve:
    points = curve[:, np.isfinite(curve[1])]
    return NoiseCurve(*points[:, np.argsort(points[0])])


def _require(condition: Any, field: str) -> None:
    if not condition:
        raise ValueError(f"bad {field}")
