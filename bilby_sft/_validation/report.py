"""The outcome of an accuracy check: the rule, a summary and a picture."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

# The accuracy rule: the largest spread of the error in lnL, and its largest mean at SNR 0 and per SNR².
SPREAD_LIMIT = 0.05
_OFFSET_LIMIT, _OFFSET_PER_SNR_SQUARED = 0.1, 2e-5


@dataclass(frozen=True, eq=False, repr=False)
class AccuracyReport:
    """What `check_accuracy` found. Print it for a summary.

    Attributes
    ----------
    log_likelihood: array
        The direct log likelihood ratio of each sample that was checked.
    errors: array
        The likelihood's value minus that.
    reference: str
        What the likelihood was compared with.
    advice: str
        What to change if the check failed.
    """

    log_likelihood: Float[np.ndarray, "sample"]
    errors: Float[np.ndarray, "sample"]
    reference: str
    advice: str = ""

    @property
    def spread(self) -> float:
        """The errors' standard deviation. It is what changes a posterior."""
        return float(np.std(self.errors, ddof=1))

    @property
    def offset(self) -> float:
        """The errors' mean. It shifts the log evidence."""
        return float(np.mean(self.errors))

    @property
    def efficiency(self) -> float:
        """The share of effective samples that is left after reweighting to the direct sum."""
        weights = np.exp(self.errors.min() - self.errors)
        return float(weights.mean() ** 2 / (weights**2).mean())

    @property
    def passed(self) -> bool:
        """Whether the spread is at most 0.05, and the offset within 0.1 + 2e-5 × SNR²."""
        return self.spread <= SPREAD_LIMIT and abs(self.offset) <= self._offset_limit

    @property
    def _offset_limit(self) -> float:
        # Near the peak, lnL is about SNR² / 2.
        return _OFFSET_LIMIT + _OFFSET_PER_SNR_SQUARED * 2 * max(float(self.log_likelihood.max()), 0.0)

    def __repr__(self) -> str:
        lines = [
            self._verdict,
            f"  spread in lnL            {self.spread:8.4f}  (at most {SPREAD_LIMIT:g})",
            f"  offset in lnL            {self.offset:+8.4f}  (within ±{self._offset_limit:.3g})",
            f"  reweighting efficiency   {100 * self.efficiency:8.3f} %",
            self.advice,
        ]
        return "\n".join(lines).rstrip()

    @property
    def _verdict(self) -> str:
        outcome = "passed" if self.passed else "FAILED"
        return f"Accuracy check {outcome}, on {len(self.errors)} samples against {self.reference}"

    def plot(self) -> Figure:
        """Plot each sample's error against its likelihood, with the bounds that the rule sets."""
        figure = Figure(figsize=(6.4, 4.0), layout="constrained")
        axes, limit = figure.subplots(), self._offset_limit
        axes.axhspan(-limit, limit, color="C2", alpha=0.15, linewidth=0, label="Allowed offset")
        axes.axhline(self.offset, color="black", linewidth=1, label=f"Offset {self.offset:+.2g}")
        for side, label in (-1, "Allowed spread"), (1, None):
            level = self.offset + side * SPREAD_LIMIT
            axes.axhline(level, color="black", linewidth=1, linestyle="--", label=label)
        label = f"Spread {self.spread:.2g}, efficiency {100 * self.efficiency:.4g} percent"
        below = self.log_likelihood - self.log_likelihood.max()
        axes.plot(below, self.errors, "o", color="C0" if self.passed else "C3", markersize=4, label=label)
        axes.set(xlabel="lnL, from that of the best sample", ylabel="Error in lnL")
        axes.set_title(self._verdict, fontsize=11)
        axes.grid(False)
        figure.legend(loc="outside lower center", ncols=2, fontsize=10, numpoints=1, handlelength=2)
        return figure
