"""A moving detector's response to any polarisations on bilby's full grid.

No track is known, so the signal is cut into short triangular windows that sum to one. Each gets the
response at its centre, which interpolates the response linearly in time.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.interpolate import BarycentricInterpolator
from scipy.special import ndtr

from .._xla.pairs import Pair
from .._xla.runtime import Compiled, aligned_zeros
from .protocol import Pointing, Response

# Radians that the response may turn from one window to the next. The error is an eighth of its square.
_DELAY_TURN = 0.03  # at the top of the band
_PATTERN_TURN = 0.002
# A sharp cut would ring at all times, so the signal fades outside the band: above it, over this share.
_FADE = 0.05
_APART = 1.5  # times the band's lower edge, up to which the signal is moved by itself
# The segment is periodic but the response is not, and one window goes to joining its ends.
_FEWEST_WINDOWS = 256
# Samples per hop at the least, and the samples added to each side of a window for the response's ringing.
_SHORTEST_HOP = 64
_PADDING = 32
# The least share of the sampling rate left empty on each side of the band, where the response jumps.
_GUARD = 0.04
# Frequencies at which the patterns are found. These hold 40 km arms up to 8 kHz.
_NODES = 32
# Points per call of the compiled response, and samples transformed at once.
_POINTS = 4096
_BATCH = 1 << 17
_MODES = "plus", "cross"


class Projector:
    """One response, compiled once for all sources."""

    def __init__(self, response: Response) -> None:
        self._call = Compiled(_project, response, len(Pointing._fields) + 2 * _POINTS)

    def compile(self) -> None:
        """Compile now, because a forked worker cannot."""
        self._call.compile()

    def __call__(
        self,
        polarisations: Mapping[str, np.ndarray],
        band: slice,
        duration: float,
        pointing: Pointing,
        merger: float,
        periodic: bool = True,
    ) -> Complex[np.ndarray, "bin"]:
        """Return the strain on the bins ``band`` of a periodic segment, given h₊ and h× on its whole grid.

        They must merge at time zero, which is moved to ``merger`` seconds after the segment's start. Unless
        the data is ``periodic``, the segment must hold all of the signal.
        """
        if others := sorted(polarisations.keys() - set(_MODES)):
            raise ValueError(
                f"A moving detector responds to 'plus' and 'cross' alone, but the model gives {others}. "
                "Turn the response's switches off."
            )
        stop = round((1 + _FADE) * band.stop)
        absent = np.zeros_like(next(iter(polarisations.values()))[:stop])
        values = np.array([polarisations.get(mode, absent)[:stop] for mode in _MODES], complex)
        for outside in values[:, : band.start], values[:, band.stop :]:
            outside[~np.isfinite(outside)] = 0
        lowest = int(values.any(0).argmax())
        for outside in values[:, lowest : band.start], values[:, band.stop :][:, ::-1]:
            outside *= ndtr(np.linspace(-4.5, 4.5, outside.shape[1]))
        after = _time_after(values[:, band], duration, merger) if periodic else duration - merger
        # A model may be cut at the band's lower edge, where it is largest. The motion would spread that cut
        # over the whole band, so the lowest frequencies are moved by themselves.
        edge = values[:, : round(_APART * band.start)].copy()
        edge[:, band.start :] *= ndtr(np.linspace(4.5, -7.0, edge.shape[1] - band.start))
        values[:, : edge.shape[1]] -= edge
        moved = self._moved(values, duration, pointing, after)
        if edge.any():
            moved[: edge.shape[1]] += self._moved(edge, duration, pointing, after)
        return moved[band] * np.exp(-2j * math.pi * merger * (np.arange(band.start, band.stop) / duration))

    def _moved(
        self,
        polarisations: Complex[np.ndarray, "2 bin"],
        duration: float,
        pointing: Pointing,
        after: float,
    ) -> Complex[np.ndarray, "bin"]:
        """Return the strain for h₊ and h× from zero frequency upwards, with the merger at time zero.

        ``after`` seconds of the period come after the merger, and the rest before it.
        """
        bins = polarisations.shape[1]
        count = self._windows(pointing, duration, after, bins / duration)
        step = fft.next_fast_len(max(math.ceil(bins / (1 - 2 * _GUARD) / count), _SHORTEST_HOP))
        hop, size, rate = duration / count, count * step, count * step / duration
        # Window j is centred on sample j·step of the period.
        times = np.arange(count) * hop
        times[times > after + hop] -= duration

        width = fft.next_fast_len(2 * step + 2 * _PADDING)
        guard = (1 - bins / size) / 2  # a short window spreads the lowest frequencies far below zero
        frequencies = ((np.arange(width) / width + guard) % 1 - guard) * rate
        nodes = (np.polynomial.chebyshev.chebpts1(_NODES) / 2 + 0.5 - guard) * rate
        *patterns, delay = self._sample(pointing, times[:, None], nodes)
        basis = None
        if all((pattern == pattern[:, :1]).all() for pattern in patterns):
            patterns = [pattern[:, :1] for pattern in patterns]
        else:
            basis = BarycentricInterpolator(nodes, np.eye(_NODES), rng=0)(frequencies).T.astype(complex)
        whole = np.rint(delay[:, 0].real * rate).astype(int)
        fraction = delay[:, 0].real - whole / rate

        lead = step + _PADDING
        triangle = np.maximum(1 - abs(np.arange(width) - lead) / step, 0)
        frames = []
        for values in polarisations:
            series = np.pad(fft.ifft(values, size), (lead, width), mode="wrap")
            frames.append(sliding_window_view(series, width)[::step][:count])
        strain = np.zeros(size, complex)
        for first in range(0, count, max(_BATCH // width, 1)):
            rows = slice(first, first + max(_BATCH // width, 1))
            parts = [(frame[rows], pattern[rows]) for frame, pattern in zip(frames, patterns, strict=True)]
            if basis is None:
                spectra = fft.fft(sum(frame * pattern for frame, pattern in parts) * triangle)
            else:
                spectra = sum(fft.fft(frame * triangle) * (pattern @ basis) for frame, pattern in parts)
            spectra *= np.exp(-2j * math.pi * np.outer(fraction[rows], frequencies))
            for index, frame in enumerate(fft.ifft(spectra, overwrite_x=True), first):
                start = (index * step - lead + whole[index]) % size
                strain[start : start + width] += frame[: size - start]
                strain[: max(start + width - size, 0)] += frame[size - start :]
        return fft.fft(strain, overwrite_x=True)[:bins]

    def _windows(self, pointing: Pointing, duration: float, after: float, top: float) -> int:
        """Return how many windows follow the response closely enough."""
        times = np.linspace(after - duration, after, _FEWEST_WINDOWS + 1)
        plus, cross, delay = self._sample(pointing, times, np.array(top))
        pattern = np.hypot(abs(np.diff(plus)), abs(np.diff(cross))).max() / _PATTERN_TURN
        phase = 2 * math.pi * top * abs(np.diff(delay)).max() / _DELAY_TURN
        return fft.next_fast_len(math.ceil(_FEWEST_WINDOWS * max(1, pattern, phase)))

    def _sample(self, pointing: Pointing, times: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return F₊, F× and the delay, as complex arrays."""
        points = np.array(np.broadcast_arrays(times, frequencies))
        flat = points.reshape(2, -1)
        results = []
        for first in range(0, flat.shape[1], _POINTS):
            batch = flat[:, first : first + _POINTS]
            values = aligned_zeros((len(pointing) + 2 * _POINTS,))
            values[:] = np.append(pointing, np.pad(batch, ((0, 0), (0, _POINTS - batch.shape[1])), "edge"))
            results.append(np.array(self._call(values))[..., : batch.shape[1]])
        real, imag = np.concatenate(results, axis=-1)
        if not np.isfinite(real).all():
            raise ValueError(
                f"The detector's response is not finite for {pointing}. Check ra, dec, psi and geocent_time."
            )
        return (real + 1j * imag).reshape(3, *points.shape[1:])


def _time_after(polarisations: Complex[np.ndarray, "2 bin"], duration: float, merger: float) -> float:
    """Return how much of a periodic signal comes after its time zero, in s.

    That is little for a chirp. But a user's model may peak long after its zero, and still inside the segment.
    """
    remaining, most = duration - merger, duration / 16
    if remaining > most:
        power = (abs(fft.ifft(polarisations, fft.next_fast_len(polarisations.shape[1]))) ** 2).sum(0)
        peak = duration * power.argmax() / len(power)
        if most / 2 < peak < min(remaining, duration - most) and merger >= 0:
            return remaining
    return float(np.clip(remaining, duration / 4096, most))


def _project(response: Response, values: Float[jax.Array, "value"]) -> Float[jax.Array, "2 3 point"]:
    head = len(Pointing._fields)
    times, frequencies = values[head:].reshape(2, -1)
    fields = response.project(Pointing(*values[:head]), times, frequencies)
    pairs = [field if isinstance(field, Pair) else Pair(field, 0.0) for field in fields]
    return jnp.array([[getattr(pair, part) + 0 * times for pair in pairs] for part in ("real", "imag")])
