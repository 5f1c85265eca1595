"""Any bilby waveform generator, as a model that the direct sum can make on grids of its own choice."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from types import SimpleNamespace

import bilby.gw.source
import lalsimulation
import numpy as np
from bilby.gw import WaveformGenerator, waveform_generator
from lal import MTSUN_SI

from .._waveforms.protocol import GridPolarisations, Source
from .._waveforms.untracked import Untracked
from .private import on_other_grid

_BINARIES = (
    bilby.gw.source.lal_binary_black_hole,
    bilby.gw.source.lal_binary_neutron_star,
    bilby.gw.source.lal_eccentric_binary_black_hole_no_spins,
    bilby.gw.source.gwsignal_binary_black_hole,
)
# LAL starts a time-domain model early, to taper it, and cuts off what the period does not hold. This many
# Newtonian chirp times and cycles of the first frequency cover that, with spins.
_CHIRP_TIMES, _CYCLES = 1.6, 20.0
_DEFAULT_START = 20.0  # Hz; bilby's minimum_frequency
_HIGHEST_ORDER = 6  # what pn_amplitude_order=-1 stands for


def untracked_waveform(generator: WaveformGenerator) -> Untracked:
    """Return the generator's model, which is made by the generator's own ``frequency_domain_strain``."""
    model, made = generator.frequency_domain_source_model, _OnGrid(generator)
    if model is None and generator.time_domain_source_model is not None:
        return Untracked(made, tied=True)
    stock = waveform_generator.WaveformGenerator, waveform_generator.LALCBCWaveformGenerator
    binary = type(generator) is waveform_generator.GWSignalWaveformGenerator or (
        type(generator) in stock and model in _BINARIES and "frequency_domain_strain" not in vars(generator)
    )
    if not binary:
        return Untracked(made, tied=None)
    if "NRTidalv3" in generator.waveform_arguments.get("waveform_approximant", ""):
        return Untracked(made, tied=False)  # its pole can move a signal far from time zero
    return Untracked(made, tied=False, shortest=functools.partial(_shortest, generator))


@dataclass(frozen=True)
class _OnGrid:
    generator: WaveformGenerator

    def __call__(self, source: Source, frequencies: np.ndarray) -> GridPolarisations | None:
        rate, start = self.generator.sampling_frequency, self.generator.start_time
        samples = 2 * (len(frequencies) - 1)
        grid = SimpleNamespace(
            duration=samples / rate,
            sampling_frequency=rate,
            start_time=start,
            frequency_array=frequencies,
            time_array=np.linspace(start, start + (samples - 1) / rate, samples),
        )
        return on_other_grid(self.generator, grid).frequency_domain_strain(dict(source))


def _shortest(generator: WaveformGenerator, parameters: Source) -> float:
    """Return the seconds that a binary's model needs, if it is made in the time domain, and else zero."""
    arguments = generator.waveform_arguments
    if _is_made_in_frequency(arguments.get("waveform_approximant")):
        return 0.0
    order = arguments.get("pn_amplitude_order", 0)
    low = arguments.get("minimum_frequency", _DEFAULT_START) / (
        1 + (_HIGHEST_ORDER if order < 0 else order) / 2
    )
    converted = {**generator.parameter_conversion(dict(parameters))[0], **arguments}
    first, second = converted["mass_1"], converted["mass_2"]
    if not (low > 0 and 0 < first < math.inf and 0 < second < math.inf):
        return 0.0  # the model has its own error for these
    chirp_time = (first * second) ** 0.6 / (first + second) ** 0.2 * MTSUN_SI
    return _CHIRP_TIMES * 5 / 256 * chirp_time ** (-5 / 3) * (math.pi * low) ** (-8 / 3) + _CYCLES / low


@functools.cache
def _is_made_in_frequency(approximant: str | None) -> bool:
    # LAL prints an error when it is asked for a name that it lacks, such as one of gwsignal's.
    number = getattr(lalsimulation, str(approximant), None)
    return isinstance(number, int) and bool(lalsimulation.SimInspiralImplementedFDApproximants(number))
