"""⟨d|h⟩ and ⟨h|h⟩ at any extrinsic point, from one waveform.

A detector's response is a short sum Σⱼ cⱼ Bⱼ(f) times a delay τ, with one term if it is frozen. So

    ⟨d|h⟩ = Σ_detectors Σⱼ cⱼ zⱼ(τ),   zⱼ(τ) = Σ_bins Bⱼ h conj(D) exp(−2πi f τ),   ⟨h|h⟩ = Σ c G c†.

A non-uniform FFT gives each zⱼ as a cubic spline in τ. It is valid for shifts within the time prior, and
for waveforms whose track is near the one that the Bⱼ were made for.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from jaxtyping import Complex, Float
from scipy.interpolate import BSpline, CubicSpline

from .._evaluator.unprojected import Unprojected
from .network import Network
from .orientation import Polarised
from .problem import Extrinsics, Problem

_ERROR = 0.02  # in lnL, allowed to each approximation here
_ORDER = 8  # of the B-spline that spreads each bin over the FFT's frequencies
_TRIAL_POINTS, _MOST_TERMS = 16, 20  # directions whose responses the basis must span, and its size
_LEADING = 0.15  # a term that is weaker than this, beside the first, adds only noise to a search
_LOUDEST_IN_32_BITS = 300.0  # SNR. Single precision rounds lnL by about 1e-7 ρ².
_BROAD = 20.0  # up to this SNR, a posterior may hold templates unlike its typical one
_PADDING = 4  # samples on each side, for the spline and for a peak's neighbours


@dataclass(frozen=True)
class Basis:
    """The constants of the time series, for signals up to some SNR."""

    functions: Complex[np.ndarray, "term bin"]  # the Bⱼ
    leading: int  # how many of them a search uses
    node_times: Float[np.ndarray, "node"]
    node_frequencies: Float[np.ndarray, "node"]
    from_nodes: Complex[np.ndarray, "node term"]  # gives the cⱼ from the response at the nodes
    spreading: scipy.sparse.csr_array  # (frequency, bin)
    rate: float  # of the time series, Hz
    corrections: Float[np.ndarray, "time"]  # undo the spreading
    from_shifts: Float[np.ndarray, "shift time"] | None  # interpolates ⟨h|h⟩, if that depends on the time
    bandwidth: float  # the standard deviation of the signal's frequencies, Hz
    harmonics: tuple[Basis, ...] = ()  # with the Bⱼ along each harmonic's own track, if a detector moves

    @classmethod
    def of(cls, problem: Problem, typical: Unprojected, snr: float, others: Sequence[Unprojected]) -> Basis:
        """``others`` are from the prior, and may reach frequencies at which ``typical`` has ended."""
        frequencies, form, waveforms = problem.unprojector.frequencies, problem.form, [typical, *others]
        parts = [[one] for one in waveforms]
        if form is not None:
            wholes = [one.whole for one in waveforms if one.whole]
            parts = [[form.part(one, a) for a in range(len(one.times))] for one in wholes]
        by_harmonic = np.abs([[part.power for part in own] for own in parts]).sum(2)
        by_harmonic /= by_harmonic.sum((1, 2), keepdims=True)
        spectra = by_harmonic.sum(1)
        by_harmonic = np.maximum(by_harmonic[0], min(_BROAD / snr, 1) ** 2 * by_harmonic.max(0))
        weights = by_harmonic.sum(0)
        # A cubic spline at the rate r aliases a frequency f with the amplitude (f / (r − f))⁴.
        rate = 1.5 * frequencies.max()
        while snr**2 * weights @ (frequencies / (rate - frequencies)) ** 4 > _ERROR:
            rate *= 1.1
        half = math.ceil(problem.largest_shift * rate) + _PADDING
        # Likewise, spreading with the period P aliases a time τ with the amplitude (τ / (P − τ))^order.
        size = scipy.fft.next_fast_len(math.ceil(half * (1 + (snr**2 / _ERROR / 10) ** (1 / _ORDER))))
        places = frequencies * size / rate
        rows = np.floor(places).astype(int) + np.arange(1 - _ORDER // 2, 1 + _ORDER // 2)[:, None]
        spline = BSpline.basis_element(np.arange(_ORDER + 1) - _ORDER / 2)
        taps = spline(rows - places) / np.sinc(frequencies / rate) ** 4
        columns = np.broadcast_to(np.arange(len(places)), rows.shape)
        real = np.float32 if snr < _LOUDEST_IN_32_BITS else np.float64
        spreading = scipy.sparse.csr_array(
            (taps.ravel().astype(real), (rows.ravel() % size, columns.ravel())), shape=(size, len(places))
        )
        corrections = (np.sinc(np.arange(-half, half + 1) / size) ** -_ORDER).astype(real)
        shifts, from_shifts = problem.unprojector.shifts, None
        if len(shifts) > 1:
            from_shifts = CubicSpline(shifts, np.eye(len(shifts)))(np.arange(-half, half + 1) / rate).T
        bandwidth = math.sqrt(spectra[0] @ (frequencies - spectra[0] @ frequencies) ** 2)

        def along(part: Unprojected, weights: np.ndarray) -> Basis:
            share = max(weights.sum(), 1e-6)
            functions, leading, nodes = _response_basis(
                problem, part, weights, _ERROR / snr / min(share, 1) ** 0.5
            )
            # The Bⱼ are poor where the signal is weak, so the fit at the nodes has the same weights.
            roots = np.sqrt(weights[nodes]) if problem.network.moving else np.ones(1)
            from_nodes = roots[:, None] * np.linalg.pinv(functions[:, nodes] * roots)
            response = functions, leading, part.times[nodes], frequencies[nodes], from_nodes
            return cls(*response, spreading, rate, corrections, from_shifts, bandwidth)

        if form is None or not problem.network.moving:
            return along(typical, weights)
        harmonics = tuple(map(along, parts[0], by_harmonic + 1e-12 * weights))
        return replace(harmonics[form.lead], harmonics=harmonics)

    def responses(
        self, network: Network, sky: Extrinsics, count: int
    ) -> tuple[Complex[np.ndarray, "detector 2 waveform term point"], Float[np.ndarray, "detector point"]]:
        """Return the cⱼ of R₊ and R₋, and the delays. Each of ``count`` waveforms takes an equal run."""
        factors, delays = network(sky, self.node_times[None], self.node_frequencies[None])
        factors = self.from_nodes.T @ factors if network.moving else factors * self.from_nodes[0, 0]
        return factors.reshape(*factors.shape[:3], count, -1).swapaxes(2, 3), delays

    @property
    def kind(self) -> np.dtype:
        """The type of its complex numbers."""
        return np.result_type(self.corrections, np.complex64)

    def above(self, kept: Float[np.ndarray, "bin"]) -> Basis:
        """Return a basis for `Series.snr_squared` alone, with each bin's amplitude times ``kept``."""
        return replace(self, functions=self.functions[: self.leading] * kept, harmonics=())

    @property
    def times(self) -> Float[np.ndarray, "time"]:
        """The samples' times, in s from the middle of the time prior."""
        return (np.arange(len(self.corrections)) - len(self.corrections) // 2) / self.rate


def _response_basis(
    problem: Problem, typical: Unprojected, weights: np.ndarray, tolerance: float
) -> tuple[np.ndarray, int, np.ndarray]:
    """Return the Bⱼ, which are orthonormal under ``weights``, how many lead, and the bins of the nodes."""
    network, frequencies = problem.network, problem.unprojector.frequencies
    if not network.moving:
        return np.ones((1, len(frequencies)), complex), 1, np.zeros(1, int)
    sky = problem.extrinsic.draw(_TRIAL_POINTS, np.random.default_rng(0))
    responses = network.along(sky, typical.times, frequencies).reshape(-1, len(frequencies))
    left, sizes, right = np.linalg.svd(responses * np.sqrt(weights), full_matrices=False)
    count = int(np.clip((sizes > tolerance * sizes[0]).sum(), 1, _MOST_TERMS))
    functions = (left[:, :count] / sizes[:count]).conj().T @ responses
    # Pivoting picks the bins at which the functions differ most, among those that carry some weight.
    wanted = network.group * (count // network.group + 1)
    nodes = scipy.linalg.qr(right[:wanted], mode="r", pivoting=True)[1][:wanted]
    return functions, int((sizes > _LEADING * sizes[0]).sum()), nodes


class Splines:
    """Σ_bins term · exp(−2πi f τ) as a cubic spline in τ, for each waveform, detector and term."""

    def __init__(
        self,
        basis: Basis,
        terms: Complex[np.ndarray, "waveform detector term bin"],
        waveforms: Sequence[Unprojected],
    ) -> None:
        self._basis, half = basis, len(basis.corrections) // 2
        # Each waveform's factor is one loop over the bins, and the sparse product wants the bins first.
        terms = np.ascontiguousarray(terms.transpose(3, 0, 1, 2))
        spread = (basis.spreading @ terms.reshape(len(terms), -1).view(terms.real.dtype)).view(terms.dtype)
        whole = scipy.fft.fft(spread, axis=0, overwrite_x=True)
        kept = np.concatenate([whole[-half:], whole[: half + 1]]) * basis.corrections[:, None]
        # On (waveform, detector, time, term).
        self.values = np.ascontiguousarray(kept.reshape(-1, *terms.shape[1:]).transpose(1, 2, 0, 3))
        self._gains = None  # ⟨h|h⟩ at each time over its mean, on (waveform, detector, time)
        if basis.from_shifts is not None:
            totals = np.array([one.totals for one in waveforms])
            self._gains = totals / np.maximum(totals.mean(2, keepdims=True), 1e-300) @ basis.from_shifts

    def __call__(
        self, times: Float[np.ndarray, "detector point"]
    ) -> tuple[Complex[np.ndarray, "detector waveform term point"], np.ndarray | None]:
        """Return the sums, and any gains on (detector, waveform, point). Each waveform takes an equal run."""
        count, detectors, length, terms = self.values.shape
        places = np.clip(times * self._basis.rate + length // 2, 1, length - 3)
        index = places.astype(int)
        after = (places - index).astype(self._basis.corrections.dtype)[..., None]
        before = 1 - after
        taps = [part * part * part / 6 for part in (before, after)]
        taps[1:1] = 2 / 3 - after * after + 3 * taps[1], 2 / 3 - before * before + 3 * taps[0]
        owners = np.repeat(np.arange(count), times.shape[1] // count)
        index += (owners * detectors + np.arange(detectors)[:, None]) * length - 1
        flat, gains = self.values.reshape(-1, terms), None
        series = functools.reduce(np.add, (tap * flat.take(index + n, axis=0) for n, tap in enumerate(taps)))
        if self._gains is not None:
            gains = self._gains.take(index + 1) * before[..., 0] + self._gains.take(index + 2) * after[..., 0]
            gains = gains.clip(0).reshape(detectors, count, -1)
        return series.reshape(detectors, count, -1, terms).swapaxes(2, 3), gains


class Series:
    """The zⱼ and G of some waveforms, or of their loudest parts."""

    def __init__(self, network: Network, basis: Basis, waveforms: Sequence[Unprojected]) -> None:
        self.network, self.basis, self.waveforms, self.count = network, basis, waveforms, len(waveforms)
        functions, kind = basis.functions, basis.kind
        data, power = (
            np.array([one.data for one in waveforms], kind),
            np.array([one.power for one in waveforms]),
        )
        self._splines = Splines(basis, data[:, :, None] * functions.astype(kind), waveforms)
        pairs = (functions.T[:, :, None] * functions.T.conj()[:, None]).reshape(functions.shape[1], -1)
        gram = (power.reshape(-1, len(pairs)) @ np.ascontiguousarray(pairs).view(float)).view(complex)
        self._gram = gram.reshape(*power.shape[:2], len(functions), len(functions))

    def snr_squared(self) -> Float[np.ndarray, "site waveform time"]:
        """Return each site's squared matched-filter SNR, with each detector's amplitude and phase free."""
        leading = self.basis.leading
        splines = self._splines.values[..., :leading]
        norms = np.diagonal(self._gram, 0, 2, 3).real[..., :leading]
        values = 4 * splines
        values[:, :, 1:-1] += splines[:, :, 2:] + splines[:, :, :-2]
        # A detector that is off for the whole signal has no norm.
        scales = 1 / (36 * np.maximum(norms, 1e-6 * norms.max(axis=(1, 2), keepdims=True) + 1e-30))
        squares = (values.real**2 + values.imag**2) * scales[:, :, None].astype(self.basis.corrections.dtype)
        squares = functools.reduce(np.add, np.moveaxis(squares, 3, 0))
        return np.array([squares[:, site].sum(1) for site in self.network.sites])

    def products(self, sky: Extrinsics, times: Float[np.ndarray, "point"]) -> Polarised:
        """``times`` are at the geocentre. Each waveform takes an equal run of the points."""
        factors, delays = self.basis.responses(self.network, sky, self.count)
        gram = self._gram.transpose(1, 0, 3, 2)[:, None]
        weighted, mirrored = gram * factors if gram.shape[-1] == 1 else gram @ factors, factors.conj()
        series, gains = self._splines(times + delays)
        if gains is not None:
            weighted *= gains[:, None, :, None]
        powers, mixed = (weighted * mirrored).real.sum((0, 3)), (weighted[:, 0] * mirrored[:, 1]).sum((0, 2))
        overlaps = (factors * series[:, None]).sum((0, 3))
        return Polarised(overlaps.reshape(2, -1), powers.reshape(2, -1), mixed.ravel())
