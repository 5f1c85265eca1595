"""What one gate costs: squared SNR against exact marginalisation, and CPU time against data without it."""

import sys
import time
from pathlib import Path

import bilby
import numpy as np
from measure import print_table
from scipy.ndimage import median_filter

from bilby_sft._bilby.detectors import data_of
from bilby_sft._data.whitening import NoiseCurve, Whitening

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from recordings import Scene, open_data, products

# The chirp mass, and the gate's start before the merger and its length (s). The data goes on for 6 s.
CASES = [
    *((1.2, 1.1, 0.2), (1.2, 0.1, 0.2), (1.2, 2.0, 1.0)),
    *((1.2, 4.0, 3.0), (1.2, 15.0, 5.0), (1.2, 10.0, 16.0)),
    *((9.7, 0.5, 0.2), (9.7, 0.02, 0.01), (9.7, 3.5, 3.0), (9.7, 26.0, 24.0)),
    *((26.0, 0.35, 0.2), (26.0, 0.005, 0.01), (26.0, 3.15, 3.0)),
]
ROUNDS, CALLS = 7, 60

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


def rows(chirp_mass):
    duration = 256.0 if chirp_mass < 2 else 32.0
    options = dict(high=1000.0, before_end=6.0, approximant="IMRPhenomXAS", bridging=True)
    scenes = [Scene(chirp_mass, duration, 2048.0, name=name, **options) for name in ("H1", "L1", "V1")]
    scene, scene.psd = scenes[0], PSD
    signal, strain, priors = scene.signal(), scene.signal() + scene.noise(0), scene.priors(0.04)
    others = [other.build(other.noise(1)) for other in scenes[1:]]
    plain = scene.likelihood(scene.build(strain), *others, priors=priors)
    whole = products(plain, scene.truth)[1]
    print(f"Chirp mass {chirp_mass}: no gate keeps {whole / scene.exact(signal):.3f} of bilby's squared SNR.")
    for _, before, length in (case for case in CASES if case[0] == chirp_mass):
        gap = (
            np.round((scene.merger - scene.start - before + np.array([0, length])) * scene.rate) / scene.rate
        )
        start = time.process_time()
        gated = scene.likelihood(scene.build(strain, gates=scene.gates([gap])), *others, priors=priors)
        seconds = time.process_time() - start
        kept, exact = products(gated, scene.truth)[1] / whole, scene.exact(signal, gap) / scene.exact(signal)
        shares = (f"{100 * share:.1f} %" for share in (kept, exact, kept / exact))
        speed = f"{slowdown([gated, plain], priors):.1f}×"
        masked = "" if data_of(gated.interferometers[0]).bridges else ", masked"
        yield [chirp_mass, f"{length:g} s{masked}", f"{before:g} s", *shares, speed, f"{seconds:.0f} s"]


def filter_shares():
    """Print what the filter keeps of an inspiral's squared SNR, in the PSD with its scatter taken out."""
    smooth = median_filter(real.value, 33)
    lined = NoiseCurve(real.frequencies.value, np.where(real.value > 3 * smooth, real.value, smooth))
    frequencies = np.arange(20 * 64, 1000 * 64) / 64
    power = frequencies ** (-7 / 3)
    for duration in 4.0, 8.0, 16.0:
        gain = np.fft.rfft(Whitening.lasting(duration, 2048.0, 20, 1000).taps(lined), 2048 * 64)
        share = power @ abs(gain[20 * 64 : 1000 * 64]) ** 2 / (power @ (4 / np.interp(frequencies, *lined)))
        print(f"A filter of {duration:g} s keeps {share:.3f} in H1's lines on a smooth PSD.")


filter_shares()
header = ["Chirp mass", "Gate", "From before the merger", "ρ² kept", "Exact", "Ratio", "Call", "Set-up"]
print_table(header, [row for mass in dict.fromkeys(case[0] for case in CASES) for row in rows(mass)])
