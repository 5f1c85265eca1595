"""The likelihood's own inner products at the sampler's whole samples, with nothing marginalised."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from . import post_processing
from .analysis import Analysis
from .extrinsic_prior import Columns


@dataclass(frozen=True)
class ExactProducts:
    likelihood: Any
    analysis: Analysis
    fixed: Mapping[str, float]

    def __call__(self, values: Columns, row: int) -> tuple[complex, float]:
        """Return the complex ⟨d|h⟩ and ⟨h|h⟩ at one row."""
        parameters = {**self.fixed, **{key: float(column[row]) for key, column in values.items()}}
        templates = self.analysis.templates
        held = templates.held_time({"time_jitter": 0.0})
        parameters.update(self.likelihood.get_sky_frame_parameters({**parameters, **held}))
        parameters.update({"geocent_time": float(values["geocent_time"][row])} if held else {})
        template = templates.make(parameters, False, self.analysis.source(parameters))
        if held:
            template = template._replace(extrinsic=template.extrinsic._replace(frozen_time=0.0))
        curve = post_processing.curve_in(parameters)
        overlaps, powers = post_processing.detector_products(self.analysis.evaluator, template, curve)
        return complex(overlaps.sum().conjugate()), float(powers.sum())
