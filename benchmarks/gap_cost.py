"""What a gap and the whitening filter cost: squared SNR, CPU time, and the error of ⟨h|h⟩."""

import sys
import time
from pathlib import Path

import bilby
import numpy as np
from measure import print_table
from scipy.ndimage import median_filter

from bilby_sft._bilby.detectors import data_of
from bilby_sft._data.whitening import NoiseCurve, Whitening, default_duration
from bilby_sft._evaluator.periods import GappedPeriod, Period

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from recordings import Scene, open_data, products

# For each chirp mass and model, each gate's start before the merger and its length (s). The data goes on for
# 6 s. The two edges at 89 and 94 s get no correction, and the first is where two bands meet.
CASES = {
    (1.2, "XAS"): [(1.1, 0.2), (0.1, 0.2), (2.0, 1.0), (4.0, 3.0), (15.0, 5.0), (94.0, 5.0), (10.0, 16.0)],
    (9.7, "XAS"): [(0.5, 0.2), (0.02, 0.01), (3.5, 3.0), (26.0, 24.0)],
    (26.0, "XAS"): [(0.35, 0.2), (0.005, 0.01), (3.15, 3.0)],
    (26.0, "XHM"): [(0.0, 6.0)],
}
ROUNDS, CALLS = 7, 30

bilby.core.utils.logger.setLevel("ERROR")
real = open_data("H1").psd(4, 2, method="median")
PSD = bilby.gw.detector.PowerSpectralDensity(real.frequencies.value, real.value)


def slowdown(likelihoods, priors):
    seconds = np.zeros((ROUNDS, len(likelihoods)))
    for turn in range(ROUNDS):
        points = [{key: float(value) for key, value in priors.sample().items()} for _ in range(CALLS)]
        for n, likelihood in enumerate(likelihoods):
            start = time.thread_time()
            for point in points:
                likelihood.log_likelihood_ratio(point)
            seconds[turn, n] = time.thread_time() - start
    return np.median(seconds[:, 0] / seconds[:, 1])


def direct_power(ifo, signal):
    """Return ⟨h|h⟩ as a sum over every sample."""
    rate, zero = ifo.sampling_frequency, np.zeros(1)
    padded = np.pad(signal, round(16 * rate))
    data, spectrum = GappedPeriod(data_of(ifo), Period(-16.0, len(padded), rate)), np.fft.rfft(padded) / rate
    return data.power(spectrum, zero, False)[1][0] - data.hidden(spectrum, zero, None)[0, 0]


def rows(chirp_mass, model):
    duration = 256.0 if chirp_mass < 2 else 32.0
    options = dict(high=1000.0, before_end=6.0, approximant=f"IMRPhenom{model}", bridging=True)
    options.update(mass_ratio=0.3 if model == "XHM" else 0.8)
    scenes = [Scene(chirp_mass, duration, 2048.0, name=name, **options) for name in ("H1", "L1", "V1")]
    scene, scene.psd = scenes[0], PSD
    signal, strain, priors = scene.signal(), scene.signal() + scene.noise(0), scene.priors(0.04)
    others = [other.build(other.noise(1)) for other in scenes[1:]]
    plain = scene.likelihood(scene.build(strain), *others, priors=priors)
    whole = products(plain, scene.truth)[1]
    print(f"No gate keeps {whole / scene.exact(signal):.3f} of bilby's squared SNR.", file=sys.stderr)
    for before, length in CASES[chirp_mass, model]:
        gap = (
            np.round((scene.merger - scene.start - before + np.array([0, length])) * scene.rate) / scene.rate
        )
        start = time.process_time()
        gated = scene.likelihood(scene.build(strain, gates=scene.gates([gap])), *others, priors=priors)
        seconds = time.process_time() - start
        power, ifo = products(gated, scene.truth)[1], gated.interferometers[0]
        kept, exact = power / whole, scene.exact(signal, gap) / scene.exact(signal)
        shares = (f"{100 * share:.1f} %" for share in (kept, exact, kept / exact))
        speed = f"{slowdown([gated, plain], priors):.1f}×"
        source = f"{chirp_mass:g}" + ", higher modes" * (model == "XHM")
        gate = f"{length:g} s" + ", masked" * (not data_of(ifo).bridges)
        error = abs(power - direct_power(ifo, signal)) / whole
        yield [source, gate, f"{before:g} s", *shares, speed, f"{seconds:.0f} s", f"{error:.0e}"]


def filter_rows():
    """Yield what the filter keeps of an inspiral's squared SNR, at three lengths."""
    smooth = median_filter(real.value, 33)
    lined = NoiseCurve(real.frequencies.value, np.where(real.value > 3 * smooth, real.value, smooth))
    h1, et = (Scene(name=name).psd for name in ("H1", "ET1"))
    for name, low, curve in (
        ("bilby's H1", 20, NoiseCurve(h1.frequency_array, h1.psd_array)),
        ("bilby's ET", 5, NoiseCurve(et.frequency_array, et.psd_array)),
        ("H1's lines in 2015, on a smooth floor", 20, lined),
    ):
        frequencies = np.arange(low * 128, 1000 * 128) / 128
        power, shares = frequencies ** (-7 / 3), []
        for duration in default_duration(low) * np.array([1, 2, 4]):
            gain = np.fft.rfft(Whitening.lasting(duration, 2048.0, low, 1000).taps(curve), 2048 * 128)
            kept = power @ abs(gain[low * 128 : 1000 * 128]) ** 2
            shares.append(f"{100 * kept / (power @ (4 / np.interp(frequencies, *curve))):.1f} %")
        yield [name, f"{low} Hz", *shares]


print_table(["Noise curve", "From", "Default", "Twice as long", "Four times"], filter_rows())
header = [
    "Chirp mass",
    "Gate",
    "From before the merger",
    "ρ² kept",
    "Exact",
    "Ratio",
    "Call",
    "Set-up",
    "Error",
]
print_table(header, (row for case in CASES for row in rows(*case)))
