"""How a model's signal depends on the phase φ and on c = cos ι, and so which of them need no new waveform.

With R± = F₊ ∓ i F× and the circular polarisations h± = (h₊ ± i h×) / 2, a detector reads

    Σ_m e^{imφ} (R₊ h₊ᵐ + R₋ h₋ᵐ).

With precession, m is the order in the co-precessing frame. With aligned spins and at most two ℓ for each m,

    h±ᵐ = w_m(±c) (Aᵐ ± c Bᵐ),      w_m(c) = ((1 + c) / 2)^((m + 2) / 2) ((1 − c) / 2)^(|m − 2| / 2),

since that spans the spin-weighted harmonics. So the two polarisations at one inclination give all others.
Neither is assumed: `find_form` tries both on the model itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from .._errors import CannotSample
from .._evaluator.unprojected import ByHarmonic, Unprojected, pairs_of

# From the phase and cos ι to one source's waveform. None leaves either as the source has it.
Maker = Callable[[float | None, float | None], ByHarmonic | None]

_COSINE = 0.4  # at which aligned models are made. No w_m is small there, and Bᵐ still shows.
_TRIAL_PHASE, _TRIAL_COSINE = 0.9, -0.75
_HIGHEST_ORDER = 6
# The relative error that a form may have at the median source of the prior, and at any. The first spreads
# lnL by 0.03 at an SNR of 100. LAL's tables of angles come near the second at extreme sources.
_TYPICAL_ERROR, _LARGEST_ERROR = 3e-4, 1e-2


@dataclass(frozen=True)
class Form:
    orders: tuple[int, ...] = ()  # each harmonic's m. Without them, the phase needs a new waveform.
    aligned: bool = False  # whether the inclination needs none
    summed: bool = False  # whether the model gives the harmonics as one, so that each takes another call
    lead: int = 0  # the loudest harmonic
    plain: bool = False  # whether it is the (2, 2) mode alone, with aligned spins

    @property
    def calls(self) -> int:
        """How often the model is called for one waveform."""
        return len(self.orders) if self.summed else 1

    def make(self, maker: Maker) -> ByHarmonic | None:
        """Return the harmonics at zero phase, with Aᵐ and Bᵐ as the polarisations if it is `aligned`."""
        cosine = _COSINE if self.aligned else None
        phases = math.tau * np.arange(self.calls) / self.calls
        made = [one for phase in phases if (one := maker(float(phase) if self.orders else None, cosine))]
        if len(made) < self.calls:
            return None
        whole = made[0]
        if self.summed:  # consecutive orders, so a discrete Fourier transform parts them
            count, turns = self.calls, np.exp(-1j * np.outer(self.orders, phases)) / self.calls
            whole = ByHarmonic(
                np.tensordot(turns, [one.polarisations[0] for one in made], 1),
                _repeated(whole.times, count),
                _repeated(whole.strain, count),
                _repeated(whole.weights, len(pairs_of(count))),
                whole.totals,
            )
        if cosine is None:
            return whole
        inverses = np.linalg.inv(self.inclined(np.array([cosine]))[..., 0].swapaxes(1, 2))
        return whole._replace(polarisations=inverses @ whole.polarisations)

    def inclined(self, cosine: Float[np.ndarray, "point"]) -> Float[np.ndarray, "harmonic part 2 point"]:
        """Return the amounts of Aᵐ and Bᵐ in h₊ᵐ and h₋ᵐ."""
        signed = np.array([cosine, -cosine])
        roots = np.sqrt(np.maximum(1 + signed, 0) / 2)
        weights = np.array([roots ** (m + 2) * roots[::-1] ** abs(m - 2) for m in self.orders])
        return np.stack([weights, weights * signed], axis=1)

    def part(self, whole: ByHarmonic, harmonic: int | None = None) -> Unprojected:
        """Return the louder polarisation of one harmonic, by default the loudest, for the search."""
        a = self.lead if harmonic is None else harmonic
        weights, both = whole.own_weights()[:, a], whole.polarisations[a]
        squares = both.real**2 + both.imag**2
        s = 0 if self.aligned else int((squares @ weights.sum(0)).argmax())
        data, power = both[s] * whole.strain[:, a], squares[s] * weights
        return Unprojected(both[s], whole.times[a], data, power, whole.totals, whole)


def find_form(makers: Sequence[Maker]) -> Form:
    """Return the form that spares the most, and that holds for these sources of the prior."""
    made = {maker: maker(0.0, _COSINE) for maker in makers}
    first = {maker: one for maker, one in made.items() if one and one.polarisations.any()}
    if len(first) < len(makers) / 2:
        raise CannotSample("most of the priors' templates fail, or lie outside the SFTs")

    def holds(form: Form, cosine: float) -> bool:
        errors = [error for maker in first if (error := _error(form, maker, cosine)) is not None]
        return bool(errors and np.median(errors) <= _TYPICAL_ERROR and max(errors) <= _LARGEST_ERROR)

    turned = [(one, other) for maker, one in first.items() if (other := maker(_TRIAL_PHASE, _COSINE))]
    products = sum(_products(one, other.polarisations, one.polarisations).sum(1) for one, other in turned)
    trials = np.arange(1, _HIGHEST_ORDER + 1)
    orders = trials[np.outer(products, np.exp(-1j * trials * _TRIAL_PHASE)).real.argmax(axis=1)]
    forms = [Form(tuple(orders.tolist()))]
    if len(orders) == 1:
        forms += [Form(tuple(range(1, highest + 1)), summed=True) for highest in trials[2:]]
    form = next((form for form in forms if holds(form, _COSINE)), Form())
    if form.orders and holds(aligned := replace(form, aligned=True), _TRIAL_COSINE):
        form = aligned

    wholes = [one for maker in first if (one := form.make(maker))]
    powers = np.array([_products(one, one.polarisations, one.polarisations).real for one in wholes])
    plain = (
        form.aligned
        and form.orders == (2,)
        and (powers[:, 0, 1] <= _TYPICAL_ERROR**2 * powers.sum((1, 2))).all()
    )
    if form.aligned:  # w_m is small for a high m, so Aᵐ alone would make that harmonic seem loud
        powers *= (form.inclined(np.linspace(-1, 1, 21)) ** 2).mean((2, 3))
    powers /= powers.sum(axis=(1, 2), keepdims=True) + 1e-300
    return replace(form, lead=int(powers.sum(axis=(0, 2)).argmax()), plain=bool(plain))


def _error(form: Form, maker: Maker, cosine: float) -> float | None:
    """Return the form's relative error at another phase and this inclination."""
    whole, exact = form.make(lambda phase, _: maker(phase, _COSINE)), maker(_TRIAL_PHASE, cosine)
    if whole is None or exact is None:
        return None
    ours = whole.polarisations * np.exp(1j * _TRIAL_PHASE * np.array(form.orders))[:, None, None]
    if form.aligned:
        ours = form.inclined(np.array([cosine]))[..., 0].swapaxes(1, 2) @ ours
    miss = (ours.sum(0, keepdims=True) if form.summed else ours) - exact.polarisations
    norms = [_products(exact, one, one).real.sum() for one in (miss, exact.polarisations)]
    return math.sqrt(abs(norms[0] / norms[1]))


def _products(whole: ByHarmonic, first: np.ndarray, second: np.ndarray) -> Complex[np.ndarray, "harmonic 2"]:
    return np.einsum("asf,asf,af->as", first, second.conj(), np.abs(whole.own_weights()).sum(0))


def _repeated(rows: np.ndarray, count: int) -> np.ndarray:
    return np.broadcast_to(rows, (*rows.shape[:-2], count, rows.shape[-1]))
