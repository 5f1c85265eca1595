"""Reproduce both tables and both plots of r in Tenorio & Gerosa (arXiv:2502.11823).

The data are the paper's two noise-free signals, and the reference is a direct sum over their samples.
docs/paper.md discusses the results.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

from bilby_sft import paper

DELTAS = (3, 2, 1)
DELTA_KS = (4, 10, 20, 30, 50, 100, 200)


class Case(NamedTuple):
    name: str
    title: str
    mass: float  # of each body, in solar masses
    band: tuple[float, float]  # Hz
    sampling_frequency: float  # Hz
    period: float  # of the antenna patterns, in s

    def span(self):
        return np.asarray(paper.phenomt_time(self.band, self.mass, self.mass))

    def track(self, times):
        return paper.phenomt_track(times, self.mass, self.mass)

    def projector(self, times):
        """Return (a + b)(Re + Im)."""
        angle = 2 * np.pi * (times - self.span()[0]) / self.period
        return (np.cos(angle) + np.sin(angle)) * (1 - 1j)

    def duration(self, delta):
        """Return T_SFT in whole seconds. Like the paper, take the largest f̈ to be the last one."""
        return int(paper.sft_duration(self.track(self.span()[1]).frequency_second_derivative, delta))

    def series(self):
        start, end = self.span()
        times = np.arange(start, end, 1 / self.sampling_frequency)
        # In blocks, to save memory.
        blocks = np.resize(times, (-(-len(times) // 2**17), 2**17))
        wave = jax.jit(lambda times: self.track(times)[:2])
        series = []
        for block in blocks:
            amplitude, phase = map(np.asarray, wave(block))
            series.append((self.projector(block) * amplitude * np.exp(1j * phase)).real)
        return np.concatenate(series)[: len(times)]

    def sfts(self, series, delta):
        duration = self.duration(delta)
        highest = self.band[1] + max(DELTA_KS) / duration
        return paper.make_sfts(series, self.sampling_frequency, duration, self.span()[0], highest)


BNS = Case("bns", "1.4 + 1.4 $M_\\odot$", 1.4, (1.0, 10.0), 40.0, 86400.0)
MBHB = Case("mbhb", "$10^6 + 10^6\\ M_\\odot$", 1e6, (1e-4, 1.9e-3), 2.0, 365.25 * 86400)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |")


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def print_table(case):
    start, end = case.span()
    largest = case.track(-np.geomspace(-start, -end, 4000)).frequency_second_derivative
    header(f"{case.name}: δ", "T_SFT / s", "N_SFT", "T_SFT / s from the largest f̈")
    for delta in DELTAS:
        duration = case.duration(delta)
        row(delta, duration, int((end - start) // duration), int(paper.sft_duration(largest, delta)))


def errors(case, deltas, delta_ks):
    """Return r by δ and Δk, against the samples that the SFTs cover and against all samples."""
    series = case.series()
    covered, whole = {}, {}
    for delta in deltas:
        sfts = case.sfts(series, delta)
        track, projector = case.track(sfts.times), case.projector(sfts.times)
        products = np.array([paper.inner_product(sfts, track, delta_k, projector) for delta_k in delta_ks])
        samples = round(len(sfts.times) * sfts.duration * case.sampling_frequency)
        for result, part in (covered, series[:samples]), (whole, series):
            result[delta] = np.asarray(paper.relative_error(products, part @ part / case.sampling_frequency))
    return covered, whole


def plot(case, delta_ks, covered, whole, path):
    figure, axes = plt.subplots(figsize=(5.6, 3.9), layout="constrained")
    for colour, delta in enumerate(covered):
        label = f"δ = {delta}, $T_\\mathrm{{SFT}}$ = {case.duration(delta)} s"
        axes.loglog(delta_ks, abs(covered[delta]), f"C{colour}o-", label=label)
        axes.loglog(delta_ks, abs(whole[delta]), f"C{colour}--")
    axes.plot([], [], "k--", label="with the samples after the last SFT")
    axes.axhline(0.01, color="grey", linestyle=":", label="1 %")
    axes.set_xticks(delta_ks, labels=delta_ks)
    axes.set_xticks([], minor=True)
    low, high = case.band
    axes.set(xlabel="Δk (bins)", ylabel="relative error |r|", title=f"{case.title}, {low:g} to {high:g} Hz")
    axes.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="measure r at a few settings, on shorter signals"
    )
    parser.add_argument("--outdir", type=Path, default=Path("outdir"), help="where the plots go")
    arguments = parser.parse_args()
    arguments.outdir.mkdir(parents=True, exist_ok=True)

    deltas, delta_ks = ((3,), (4, 200)) if arguments.quick else (DELTAS, DELTA_KS)
    for case in BNS, MBHB:
        print_table(case)
        if arguments.quick:
            case = case._replace(band=(2 * case.band[0], case.band[1]))
        covered, whole = errors(case, deltas, delta_ks)
        header(f"{case.name}: r / %", *(f"Δk = {delta_k}" for delta_k in delta_ks))
        for label, result in ("covered samples", covered), ("all samples", whole):
            for delta in deltas:
                row(f"δ = {delta}, {label}", *(f"{100 * r:.2f}" for r in result[delta]))
        plot(case, delta_ks, covered, whole, arguments.outdir / f"paper_{case.name}.png")


if __name__ == "__main__":
    main()
