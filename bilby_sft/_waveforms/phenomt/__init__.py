"""IMRPhenomT: the (2, 2) mode of an aligned-spin black-hole binary, in the time domain.

Estellés et al., arXiv:2004.08302 and arXiv:2012.11923, in the default version of LALSimulation.
Times are in total masses M, with the amplitude's peak at zero, and
h22 = (M / D) amplitude exp(-i phase). The callers check the parameters: nothing here can raise
under ``jit``. docs/phenomt.md has the conventions and the range of validity.
"""

from .model import Coefficients, Mode, coefficients, derivatives, evaluate, inspiral, reference_time, time_at

__all__ = [
    "Coefficients",
    "Mode",
    "coefficients",
    "derivatives",
    "evaluate",
    "inspiral",
    "reference_time",
    "time_at",
]
