"""What one gate costs: squared SNR against exact marginalisation, and CPU time against data without it."""

import sys
import time
from pathlib import Path

import bilby
import numpy as np
from measure import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from recordings import Scene, open_data, products

# The chirp mass, and the gate's start before the merger and its length (s).
CASES = [
    *((1.2, 1.1, 0.2), (1.2, 0.1, 0.2), (1.2, 2.0, 1.0), (1.2, 15.0, 5.0)),
    *((9.7, 0.5, 0.2), (9.7, 0.02, 0.01), (26.0, 0.35, 0.2), (26.0, 0.005, 0.01)),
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
    scenes = [
        Scene(chirp_mass, duration, 2048.0, high=1000.0, name=name, approximant="IMRPhenomXAS", bridging=True)
        for name in ("H1", "L1", "V1")
    ]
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
        yield [chirp_mass, f"{length:g} s", f"{before:g} s", *shares, speed, f"{seconds:.0f} s"]


header = ["Chirp mass", "Gate", "From before the merger", "ρ² kept", "Exact", "Ratio", "Call", "Set-up"]
print_table(header, [row for mass in dict.fromkeys(case[0] for case in CASES) for row in rows(mass)])
