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
        What to change if the check failed, and any limit of the model that matters at this SNR.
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
        """Plot each sample's error, less the offset, against its likelihood."""
        figure = Figure(figsize=(6.4, 3.8), layout="constrained")
        axes = figure.subplots()
        axes.axhspan(-SPREAD_LIMIT, SPREAD_LIMIT, color="C2", alpha=0.2, linewidth=0, label="Allowed spread")
        below = self.log_likelihood - self.log_likelihood.max()
        axes.plot(below, self.errors - self.offset, "o", color="C0" if self.passed else "C3", markersize=4)
        figures = (
            f"Spread {self.spread:.2g}, offset {self.offset:+.2g} of an allowed {self._offset_limit:.2g}, "
            f"reweighting efficiency {self.efficiency:.4f}"
        )
        axes.set_title(f"{self._verdict}\n{figures}", fontsize=11)
        axes.set_xlabel("lnL, from that of the best sample", fontsize=12)
        axes.set_ylabel("Error in lnL, less the offset", fontsize=12)
        axes.grid(False)
        axes.legend(fontsize=10)
        return figure
