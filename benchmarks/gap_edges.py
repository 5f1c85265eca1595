"""The error of ⟨h|h⟩ where a gap's edge cuts a signal, against a direct sum over every sample."""

import sys
from pathlib import Path

import bilby
from measure import print_table
from workloads import GWOSC

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from recordings import Scene, open_data, products

# The chirp mass, the data's duration, and the times before the merger at which the mask changes (s).
# Without a correction the error peaks where two bands meet, as at 7.7, 26, 49 and 89 s.
CASES = {
    "89 s before the merger, with no correction": (1.2, 256.0, (89,)),
    "26 and 49 s before": (1.2, 256.0, (26, 49)),
    "0.3 to 15 s before": (1.2, 256.0, (0.3, 3, 7.7, 15)),
    "0.3 to 5 s before": (4.0, 64.0, (0.3, 1.5, 5)),
    "0.5 s before": (9.7, 32.0, (0.5,)),
    "In the merger": (26.0, 32.0, (0.0, 0.03)),
    "In the merger, IMRPhenomXHM": (
        26.0,
        32.0,
        (0.0, 0.03),
        dict(approximant="IMRPhenomXHM", mass_ratio=0.3),
    ),
}


def largest_error(psd, chirp_mass, duration, edges, model=None):
    scene = Scene(chirp_mass, duration, before_end=8.0, **model or {})
    scene.psd = psd or scene.psd
    signal = scene.signal()
    whole, errors = scene.direct()(signal, signal), []
    for edge in (duration - scene.before_end - before for before in edges):
        # The mask goes off 0.2 s before a gap, and comes on 0.2 s after it.
        for gap in (edge + 0.2, duration), (max(edge - 100, 0), edge - 0.2):
            gaps = [tuple(round(time * scene.rate) / scene.rate for time in gap)]
            likelihood = scene.likelihood(scene.build(signal, gates=scene.gates(gaps)))
            errors.append(abs(products(likelihood, scene.truth)[1] - scene.direct(gaps)(signal, signal)))
    return f"{max(errors) / whole:.0e}"


bilby.core.utils.logger.setLevel("ERROR")
curves = {"bilby's H1 curve": None}
if GWOSC.is_dir():
    real = open_data("H1").psd(4, 2, method="median")
    curves["Real H1 PSD, with lines"] = bilby.gw.detector.PowerSpectralDensity(
        real.frequencies.value, real.value
    )
rows = [
    [name, case[0], *(largest_error(psd, *case) for psd in curves.values())] for name, case in CASES.items()
]
print_table(["Edge of the mask", "Chirp mass", *curves], rows)
