"""Which way a likelihood sums, on SFTs or on the full grid, kept up to date with the user's objects."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bilby.core.utils import logger
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer

from ._bilby import checks, marginalisations
from ._bilby.analysis import Analysis, Settings, UntrackedAnalysis
from ._bilby.generator import DeferredGenerator, for_full_grid, undeferred
from ._bilby.models import sparse_waveform
from ._bilby.overrides import all_replaced, replaced_beside_generator
from ._bilby.private import Transient, distance_integral, held_parameters, start_afresh, time_step
from ._bilby.watch import Watch, generator_state, state_of
from ._detectors.calibration import Curves
from ._detectors.protocol import Switches
from ._errors import FullGridOnly
from ._evaluator.slow_calls import SlowCalls
from ._network import Switched, network
from .interferometer import SFTInterferometer


class Route:
    """It reads and sets a likelihood's attributes as bilby defines them, and never evaluates it."""

    # On the full grid, where bilby's own sum would be wrong. Older pickles lack it.
    untracked: Analysis | None = None

    def __init__(
        self,
        given: WaveformGenerator,
        generator: WaveformGenerator,
        switches: Switches,
        accuracy: float,
        memory_limit: float,
    ) -> None:
        self.generator = generator  # the user's, or its copy that fills a grid
        self.accuracy, self.memory_limit = accuracy, memory_limit
        self.analysis: Analysis | None = None  # None on the full grid
        self.slow_calls = SlowCalls()
        self._given, self._switches = undeferred(given), switches
        self.curve_frequencies: dict[str, np.ndarray] = {}
        self._reason = ""  # for the full grid
        self._warn_if_frozen = switches.earth_rotation is None
        self._watch: Watch | None = None
        self._state: list[Any] | None = None
        self._given_state: list[Any] | None = generator_state(self._given)

    @property
    def serving(self) -> Analysis | None:
        """The analysis that evaluates, with SFTs or without. None where bilby's own sum does."""
        return self.analysis or self.untracked

    def current(self, likelihood: Transient) -> Analysis | None:
        """Return `serving`, after a quick look for changes."""
        if self._watch is None or self._watch.untouched(likelihood):
            return self.serving
        return self.refresh(likelihood)

    def refresh(self, likelihood: Transient) -> Analysis | None:
        """Return `serving`, made again if the data, the priors or the settings have changed."""
        if self._state != self._state_of(likelihood):
            self._rebuild(likelihood)
            self.watch(likelihood)
        else:
            self._watch = Watch(likelihood, [self._given, self.generator])
        return self.serving

    def watch(self, likelihood: Transient) -> None:
        """Take the likelihood as it is now for the one that the analysis was made from."""
        if self.serving is not None:
            likelihood.waveform_generator = DeferredGenerator(self.generator, self.serving.fails)
        self._state, self._given_state = self._state_of(likelihood), generator_state(self._given)
        self._watch = Watch(likelihood, [self._given, self.generator])

    def unwatched(self) -> Route:
        """Return a copy that takes no notice of changes, and can be pickled."""
        twin = copy.copy(self)
        twin._watch = twin._state = twin._given_state = None
        return twin

    def _rebuild(self, likelihood: Transient) -> None:
        """Make the SFTs or, where they cannot serve, prepare a sum on the full grid and say why."""
        self._state = None  # so that a failure is met again at the next call
        if self._watch is not None:
            self._watch = self._watch.spent()
            self._adopt_detectors(likelihood)
        self._adopt_generator(likelihood)
        start_afresh(likelihood)
        detectors = likelihood.interferometers
        try:
            if overrides := list(all_replaced(likelihood, self.generator)):
                raise FullGridOnly(", and ".join(overrides))
            self.analysis = Analysis.of(
                detectors, self.generator, self._settings(likelihood), self.slow_calls
            )
        except FullGridOnly as reason:
            if checks.has_full_grid(detectors, likelihood.time_marginalization):
                checks.check_full_grid(detectors)
                self.use_full_grid(likelihood)
            else:
                self.analysis, self.untracked = None, self._untracked(likelihood, reason)
            if str(reason) != self._reason:
                logger.warning(f"SFTLikelihood sums on the full grid, because {reason}.")
            self._reason = str(reason)
            return
        self._reason, self.untracked = "", None
        if self._warn_if_frozen:
            frozen = [ifo.name for ifo in detectors if not isinstance(ifo, SFTInterferometer)]
            checks.warn_if_rotation_matters(frozen, self.analysis.evaluator.plan, detectors.duration)
            self._warn_if_frozen = False

    def _untracked(self, likelihood: Transient, reason: FullGridOnly) -> Analysis:
        detectors = likelihood.interferometers
        if replaced_beside_generator(likelihood, self.generator):
            raise checks.no_fallback(detectors, reason) from None
        checks.check_all_kept(detectors, reason)
        try:
            return UntrackedAnalysis.of(
                detectors, self.generator, self._settings(likelihood), self.slow_calls
            )
        except FullGridOnly as error:
            raise checks.no_fallback(detectors, error) from None

    def evaluating(self, likelihood: Transient) -> Analysis:
        """Return `serving` or, where bilby's own sum serves, an analysis that gives the same values."""
        return self.serving or UntrackedAnalysis.of(
            likelihood.interferometers, self.generator, self._settings(likelihood), self.slow_calls
        )

    def use_full_grid(self, likelihood: Transient) -> None:
        """Hand the likelihood what bilby's own sum needs."""
        self.analysis, self.untracked, likelihood.waveform_generator = None, None, self.generator
        if known := self._curves(likelihood):
            curves = marginalisations.on_full_grid(known, likelihood.interferometers, self.memory_limit)
            if any(curves[name] is not known[name] for name in curves):
                self.curve_frequencies = {name: one.frequencies for name, one in curves.items()}
                likelihood.calibration_draws = {name: one.values for name, one in curves.items()}
                likelihood.calibration_abs_draws = {
                    name: abs(one.values) ** 2 for name, one in curves.items()
                }

    def grids_for_curves(
        self, detectors: Sequence[Interferometer], count: int, files: Mapping[str, str] | None
    ) -> list[Any]:
        """Choose the frequencies of marginalised calibration curves. Return stand-ins for the detectors."""
        try:
            sparse = bool(sparse_waveform(self.generator))
        except FullGridOnly:
            sparse = False
        stand_ins = marginalisations.curve_stand_ins(detectors, count, files, sparse, self.memory_limit)
        self.curve_frequencies = {one.name: one.frequency_array for one in stand_ins}
        return stand_ins

    def _state_of(self, likelihood: Transient) -> list[Any]:
        originals = [type(ifo.original) for ifo in likelihood.interferometers if isinstance(ifo, Switched)]
        generator = undeferred(likelihood.waveform_generator)
        return [state_of(likelihood, generator), generator_state(self._given), originals]

    def _adopt_detectors(self, likelihood: Transient) -> None:
        """Check the detectors, and give the likelihood's switches to any that are new."""
        for ifo in likelihood.interferometers:
            if isinstance(ifo, Switched):
                checks.check_can_wrap(ifo.original)
        likelihood.interferometers[:] = network(likelihood.interferometers, self._switches)

    def _adopt_generator(self, likelihood: Transient) -> None:
        generator = undeferred(likelihood.waveform_generator)
        if generator is not self.generator:
            self._given = generator
        elif self._given_state not in (None, generator_state(self._given)):
            generator = self._given
        self.generator = likelihood.waveform_generator = for_full_grid(generator, likelihood.interferometers)

    def _curves(self, likelihood: Transient) -> dict[str, Curves] | None:
        if not likelihood.calibration_marginalization:
            return None
        names = [ifo.name for ifo in likelihood.interferometers]
        if missing := set(names) - set(self.curve_frequencies):
            raise ValueError(
                f"No calibration curves were drawn for {sorted(missing)}. Make a new SFTLikelihood with "
                "these interferometers and calibration_marginalization=True."
            )
        return {
            name: Curves(name, self.curve_frequencies[name], likelihood.calibration_draws[name])
            for name in names
        }

    def _settings(self, likelihood: Transient) -> Settings:
        return Settings(
            priors=likelihood.priors,
            time_reference=likelihood.time_reference,
            time_step=time_step(likelihood) if likelihood.time_marginalization else None,
            jitter_time=bool(likelihood.jitter_time),
            phase=bool(likelihood.phase_marginalization),
            distance=distance_integral(likelihood) if likelihood.distance_marginalization else None,
            curves=self._curves(likelihood),
            held=held_parameters(likelihood),
            accuracy=self.accuracy,
            memory_limit=self.memory_limit,
        )
