"""A waveform that is carried from a few nodes is the model's own, or the call says that it is not."""

import jax
import numpy as np
import pytest

from bilby_sft._bilby.lal_models import lal_waveform
from bilby_sft._waveforms import post_newtonian
from bilby_sft._waveforms.interpolation import Interpolation, Nodes, probe_of
from bilby_sft._xla.pairs import Pair

TOLERANCE = 1e-4


def draw(rng, approximant):
    source = dict(mass_1=rng.uniform(1.2, 4), mass_2=rng.uniform(1, 1.2), luminosity_distance=100.0)
    source.update(a_1=rng.uniform(0, 0.7), a_2=rng.uniform(0, 0.1), tilt_1=np.pi * rng.integers(2), tilt_2=0)
    source.update(theta_jn=rng.uniform(0, 3), phase=rng.uniform(0, 6), phi_12=0.0, phi_jl=0.0)
    if "NRTidal" in approximant:
        source.update(lambda_1=rng.uniform(0, 500), lambda_2=rng.uniform(0, 5000))
    if "XP" in approximant:
        source.update(mass_1=10 * source["mass_1"], mass_2=5.0, tilt_1=rng.uniform(0, np.pi), tilt_2=1.0)
    return source


class Case:
    def __init__(self, approximant, band, count):
        self.bins = np.geomspace(*band, 1000)
        self.weights = self.bins / (1 + (30 / self.bins) ** 4 + (self.bins / 200) ** 2)
        arguments = dict(waveform_approximant=approximant, minimum_frequency=band[0])
        self.waveform = lal_waveform(arguments, 1024.0, 1024.0)
        step = (band[1] ** -0.2 - band[0] ** -0.2) / (count - 8)
        self.nodes = Nodes(Nodes(band[0], step, count).at(-3.0), step, count)
        multipoles = np.array(self.waveform.multipoles, float)
        interpolation = Interpolation.of(self.nodes, self.bins, self.weights, multipoles, TOLERANCE)
        roots = post_newtonian.orbital_roots(self.bins, multipoles)
        self.carry = jax.jit(lambda binary, strain, probe: interpolation(binary, roots, strain, probe))

    def error(self, source, factor=np.ones_like):
        """Return the relative error of the model times a ``factor`` of frequency, and the call's verdict."""
        asked = self.nodes.frequencies, np.r_[probe_of(self.nodes), self.bins[-1]], self.bins
        strain, probe, exact = (
            np.array(self.waveform.prepare(f)(source))[:, : 2 - self.waveform.plain, : len(f)] * factor(f)
            for f in asked
        )
        pairs = (Pair(values.real, values.imag) for values in (strain, probe[0, 0, 0]))
        carried, accurate = self.carry(np.array(post_newtonian.binary_of(source)), *pairs)
        missed = np.asarray(carried.real) + 1j * np.asarray(carried.imag) - exact
        powers = [(abs(values) ** 2 @ self.weights).sum() for values in (missed, exact)]
        return np.sqrt(powers[0] / powers[1]), bool(accurate)


@pytest.mark.parametrize(
    ("approximant", "band", "count"),
    [
        ("IMRPhenomD_NRTidalv2", (2.0, 600.0), 80),
        ("IMRPhenomXAS", (20.0, 1000.0), 50),
        ("IMRPhenomXPHM", (20.0, 150.0), 160),
    ],
)
def test_a_waveform_that_passes_its_check_is_within_the_tolerance(approximant, band, count):
    case, rng = Case(approximant, band, count), np.random.default_rng(0)
    errors, passed = np.transpose([case.error(draw(rng, approximant)) for _ in range(60)])
    assert 0 < errors[passed == 1].max() < TOLERANCE
    assert 5 < passed.sum() < 60


def test_a_jump_a_kink_or_a_whole_cycle_between_nodes_is_found():
    case, rng = Case("IMRPhenomXAS", (20.0, 300.0), 60), np.random.default_rng(1)
    source = draw(rng, "IMRPhenomXAS")
    assert case.error(source)[1]
    assert not case.error(source, lambda f: np.exp(2j * np.pi * case.nodes.places(f)))[1]
    verdicts = []
    for size, at in zip(np.geomspace(1e-5, 1, 80), rng.uniform(21, 290, 80), strict=True):
        for shape in np.sign, abs:
            error, passed = case.error(source, lambda f: np.exp(1j * size * shape(np.log(f / at))))  # noqa: B023
            assert error < 1.5 * TOLERANCE or not passed
            verdicts.append(passed)
    assert 0.2 < np.mean(verdicts) < 0.8
