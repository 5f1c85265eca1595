"""From a bilby waveform generator to a model that the SFTs take."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bilby.gw import WaveformGenerator, source

from .._errors import FullGridOnly, OffTrack, UnphysicalError
from .._log import logger
from .._waveforms import black_holes
from .._waveforms.protocol import Source, SourceOnGrid, Waveform
from . import lal_models, nrtidal

# bilby's sources that call LAL, each with its default model.
_LAL_SOURCES = {
    source.lal_binary_black_hole: "IMRPhenomPv2",
    source.lal_binary_neutron_star: "IMRPhenomPv2_NRTidal",
}
# The starts of the waveform arguments by which LAL's IMRPhenomT models can be changed.
_PHENOMT_FLAGS = "PhenomT", "ModeArray", "lal_waveform_dictionary"
# At set-up, LAL's values on a sequence are compared with bilby's source for this many corners of the prior
# and as many points inside it, on a grid of at least this many frequencies. They must agree this closely.
_VETTED_SOURCES = 3
_VETTED_FREQUENCIES = 1024
_AGREEMENT = 1e-5
# A table of angles depends on the frequencies asked for. LAL's own grids differ by nearly this much.
_AGREEMENT_OF_TABLES = 2e-3
_LONGEST_GRID = 16.0  # s; such a model is compared on the analysis's own grid, up to this duration
_ASKED, _BEYOND = 400, 1.2  # the sequence has this many frequencies, and one at this times the grid's last
_DECLARED: dict[Callable, Callable[[Mapping[str, Any]], Waveform]] = {}


def declare(model: Callable, waveform: Callable[[Mapping[str, Any]], Waveform]) -> None:
    """Record how to make a source model's sparse form from its waveform arguments."""
    _DECLARED[model] = waveform


def sparse_waveform(generator: WaveformGenerator, steady: bool = False) -> Waveform:
    """Return the generator's model in the form that the SFTs take, or raise `FullGridOnly`.

    ``steady`` says that no response and no noise changes with time, so harmonics need not be told apart.
    """
    model, arguments = generator.frequency_domain_source_model, generator.waveform_arguments
    if model is None:
        raise FullGridOnly("a time_domain_source_model has no track; see bilby_sft.source.time_domain_model")
    if model in _DECLARED:
        return _DECLARED[model](arguments)
    if model not in _LAL_SOURCES:
        raise FullGridOnly(
            f"the source model {getattr(model, '__name__', model)} is not known to be a smooth chirp; see "
            "bilby_sft.source.sparse_frequency_domain_model"
        )
    approximant = arguments.get("waveform_approximant", _LAL_SOURCES[model])
    if approximant in black_holes.APPROXIMANTS and model is source.lal_binary_black_hole:
        flags = [key for key in arguments if key.startswith(_PHENOMT_FLAGS) and arguments[key] is not None]
        if flags:
            raise FullGridOnly(f"the JAX form of {approximant} is LAL's default version, and lacks {flags}")
        lal_itself = SourceOnGrid(model, dict(arguments))
        return dataclasses.replace(black_holes.phenomt_waveform(arguments), fallback=lal_itself)
    arguments = {**arguments, "waveform_approximant": lal_models.proper_name(approximant)}
    lal_models.check_reference(arguments, generator.duration)
    nyquist, summed = generator.sampling_frequency / 2, steady and lal_models.tabulates_angles(arguments)
    waveform = lal_models.lal_waveform(arguments, generator.duration, nyquist, summed)
    return dataclasses.replace(
        waveform, vet=functools.partial(_vet, arguments, generator.duration, nyquist, summed)
    )


def _vet(
    arguments: Mapping[str, Any], duration: float, nyquist: float, summed: bool, sources: Sequence[Source]
) -> None:
    """Raise `FullGridOnly` unless LAL gives the same waveforms on a sequence as bilby gets on a grid."""
    arguments = {**arguments, **lal_models.NO_INTERPOLATION, "catch_waveform_errors": False}
    low, _ = lal_models.lal_waveform(arguments, 1.0, nyquist).band
    count = 2 ** math.ceil(math.log2(max(_VETTED_FREQUENCIES, 8 * nyquist / low)))
    if tabulated := lal_models.tabulates_angles(arguments):  # these depend on the grid's spacing
        count = max(count, round(min(duration, _LONGEST_GRID) * nyquist))
    # Like the bins, these are sparse and run past both ends of the band. Some models depend on that.
    grid, start = np.linspace(0, nyquist, count + 1), (0.97 if tabulated else 0.75) * low
    asked = np.unique(np.geomspace(max(start / grid[1], 1), count, _ASKED).round().astype(int))
    waveform = lal_models.lal_waveform(arguments, count / nyquist, nyquist, summed)
    evaluate, weights = waveform.prepare(np.r_[grid[asked], _BEYOND * nyquist]), grid[asked] ** (2 / 3)
    shorter = waveform.prepare(grid[asked[: len(asked) * 2 // 3]])  # as for detectors with a narrow band
    inside = (grid[asked] >= low) & (grid[asked] <= waveform.band[1] * (1 + 1e-12))
    approximant = arguments["waveform_approximant"]
    name = f"{approximant} with these waveform arguments"

    refusals, failures, differences = [], [], []
    sources = [point for point in sources if not nrtidal.merges_below(approximant, point, low)]
    sources = [*sources[:_VETTED_SOURCES], *sources[_VETTED_SOURCES:][-_VETTED_SOURCES:]]
    for point in sources:
        try:
            with lal_models.quiet_lal():
                strain = waveform.on_grid(point, grid)
        except (RuntimeError, UnphysicalError) as error:
            refusals.append(error)
            continue
        try:
            with lal_models.quiet_lal():
                ours = np.sum(evaluate(point) or np.nan, axis=0)[:, : len(weights)] * weights * inside
                head = np.sum(shorter(point) or np.nan, axis=0)[:, : len(asked) // 2]
        except (OffTrack, RuntimeError) as error:  # such a call is summed directly
            failures.append(error)
            continue
        assert strain is not None  # errors are not caught here
        theirs = np.array([strain["plus"], strain["cross"]])[:, asked] * weights
        head *= (weights * inside)[: head.shape[1]]
        cut = np.linalg.norm(head - ours[:, : head.shape[1]])
        # The two may round a model's own cut-off to different frequencies.
        end = np.flatnonzero(theirs.any(axis=0)).max(initial=0)
        ours[:, end + 1 : end + 3] = 0
        if waveform.plain and (first := ours[:, np.argmax(ours[0] != 0)])[0]:
            ours[1] = ours[0] * (first[1] / first[0])
        differences.append((np.linalg.norm(ours - theirs) + cut) / (np.linalg.norm(theirs) + 1e-300))
    if refusals and 2 * len(refusals) >= len(sources):
        raise FullGridOnly(f"LAL refuses {name} over much of the prior ({refusals[0]})")
    if failures and not differences:
        raise FullGridOnly(
            f"LAL cannot make {name} on a sequence of frequencies. {str(failures[0]).rstrip('.')}"
        )
    # At a rare source a table is unstable, on the grid as well. That says nothing about the others.
    largest, typical = map(float, np.quantile(differences or [0.0], [1.0, 0.5]))
    if not (typical <= _AGREEMENT_OF_TABLES if tabulated else largest <= _AGREEMENT):
        raise FullGridOnly(
            f"LAL makes {name} differently on a sequence of frequencies and on a grid, by {largest:.0e}"
        )
    if tabulated:
        logger.warning(
            f"LAL's {approximant} depends on the frequencies asked for. At {len(differences)} sources of "
            f"the prior, it differs on the SFTs' bins from bilby's by up to {largest:.0e}. As a rule that "
            "matters above an SNR of 100, and sooner for mass ratios under 0.2 or on under 8 s of data. See "
            "docs/models.md."
        )
