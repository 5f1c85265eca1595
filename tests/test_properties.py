"""What must hold for any source, duration, band and gaps. PROPERTY_SEEDS=100:200 runs other seeds."""

import itertools
import os

import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw import GravitationalWaveTransient
from bilby.gw.detector import InterferometerList
from bilby.gw.utils import calculate_time_to_merger
from recordings import Scene, products
from workloads import errors

from bilby_sft import SFTInterferometer

SEEDS = [0, 2, 3, *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 4, 5))]
if "PROPERTY_SEEDS" in os.environ:
    SEEDS = range(*map(int, os.environ["PROPERTY_SEEDS"].split(":")))
# Seeds take these in turn, so each meets both periodic data and gaps. IMRPhenomT compiles slowly.
MODELS = ["IMRPhenomXAS", "IMRPhenomT", "IMRPhenomXHM", "IMRPhenomD", "IMRPhenomXAS"]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class ExactScene(Scene):
    def generator(self):
        generator = super().generator()
        if self.approximant == "IMRPhenomXHM":  # LAL interpolates on a grid; see docs/models.md
            generator.waveform_arguments["PhenomXHMThresholdMband"] = 0
        return generator


class Case:
    """A random source in the noise of two detectors. Odd seeds have gaps, which may fall anywhere."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.periodic, self.snr = seed % 2 == 0, min(log_uniform(rng, 20, 600), 300.0)
        low, mass_ratio = rng.uniform(15, 40), rng.uniform(0.2, 1)
        high = max(low * log_uniform(rng, 1.4, 12), low + 12)
        chirp_mass = log_uniform(rng, 1.5, 30) if self.periodic else log_uniform(rng, 1.5, 12)
        approximant = MODELS[seed % len(MODELS)]
        # The direct sum's template wraps round, so with gaps all of it must fit. Harmonic 4 starts earliest.
        start = low / 2 if approximant == "IMRPhenomXHM" else low
        while not self.periodic and 1.2 * self._lasts(start, chirp_mass) > 100:
            chirp_mass *= 1.2
        shortest = 30 if self.periodic else max(40, 1.2 * self._lasts(start, chirp_mass) + 4)
        duration = float(np.ceil(shortest * rng.uniform(1, 2)))
        rate = float(2 * np.ceil(high * rng.uniform(1.1, 2)))
        source = dict(chi_1=rng.uniform(-0.9, 0.9), chi_2=rng.uniform(-0.9, 0.9), ra=rng.uniform(0.1, 6.1))
        source.update(dec=np.arcsin(rng.uniform(-1, 1)), theta_jn=np.arccos(rng.uniform(-1, 1)))

        self.scenes, self.gaps = [], []
        for name in rng.choice(["H1", "L1", "V1"], 2, replace=False):
            scene = ExactScene(chirp_mass, duration, rate, low, high, name=str(name), approximant=approximant)
            scene.truth.update(source, mass_ratio=mass_ratio)
            self.scenes.append(scene)
            # The whitening filter starts again 4.4 s after a gap.
            edges = np.sort(rng.uniform(5, duration - 4.4, 2 * rng.integers(1, 4)))
            self.gaps.append([] if self.periodic else edges.reshape(-1, 2).tolist())
        self.scene, self.truth = self.scenes[0], self.scenes[0].truth
        power = sum(
            s.periodic().optimal_snr_squared(np.fft.rfft(s.signal()) / rate).real for s in self.scenes
        )
        for scene in self.scenes:
            scene.truth["luminosity_distance"] *= power**0.5 / self.snr
        self.strains = [scene.signal() + scene.noise([seed, n]) for n, scene in enumerate(self.scenes)]

        self.priors = self.scene.priors(log_uniform(rng, 0.005, 0.05))
        distance = self.truth["luminosity_distance"]
        self.priors["luminosity_distance"] = Uniform(distance / 4, 3 * distance)
        self.priors.update(mass_ratio=Uniform(0.15, 1), phase=Uniform(0, 2 * np.pi), ra=Uniform(0, 2 * np.pi))
        self.priors.update(chi_1=Uniform(-0.95, 0.95), chi_2=Uniform(-0.95, 0.95), theta_jn=Uniform(0, np.pi))
        self.priors.convert_floats_to_delta_functions()
        self.detectors = self.build(self.strains)
        self.likelihood = self.on(self.detectors)
        corner = {key: self.priors[key].rescale(rng.uniform()) for key in self.priors}
        self.points = [self.truth, {key: float(value) for key, value in corner.items()}]

    @staticmethod
    def _lasts(frequency, chirp_mass):
        return calculate_time_to_merger(frequency, 1.08 * chirp_mass, 1.08 * chirp_mass, 0.95)

    def build(self, strains):
        return [
            scene.build(strain, periodic=self.periodic, gates=scene.gates(gaps))
            for scene, strain, gaps in zip(self.scenes, strains, self.gaps, strict=True)
        ]

    def on(self, detectors):
        return self.scene.likelihood(*detectors, priors=self.priors)

    def values(self, likelihood):
        return [likelihood.log_likelihood_ratio(point) for point in self.points]

    def errors(self):
        if self.periodic:
            network = InterferometerList(self.detectors)
            reference = GravitationalWaveTransient(network, self.scene.generator())
        else:
            reference = DirectSum(self)
        return errors(self.likelihood, reference, self.priors, self.truth, self.snr, near=8, far=4, steps=25)


class DirectSum:
    """The likelihood with gaps, summed over every sample."""

    def __init__(self, case):
        products = [scene.direct(gaps) for scene, gaps in zip(case.scenes, case.gaps, strict=True)]
        self.terms = list(zip(case.scenes, case.strains, products, strict=True))

    def log_likelihood_ratio(self, point):
        templates = ((scene.signal(point), strain, product) for scene, strain, product in self.terms)
        return sum(product(strain - h / 2, h) for h, strain, product in templates)


@pytest.fixture(scope="module", params=SEEDS)
def case(request):
    return Case(request.param)


def test_the_accuracy_rule_holds_in_noise(case):
    assert case.likelihood.meta_data["bilby_sft"]["route"] == "sft"
    found = case.errors()
    assert found.hold, found


def test_the_overlap_is_linear_in_the_data_and_the_norm_does_not_depend_on_it(case):
    others = [scene.noise(99) for scene in case.scenes]
    mixed = [0.3 * other - 1.7 * strain for other, strain in zip(others, case.strains, strict=True)]
    likelihoods = case.likelihood, case.on(case.build(others)), case.on(case.build(mixed))
    for point, index in itertools.product(case.points, range(2)):
        (strain, other, both), norms = zip(*(products(one, point, index) for one in likelihoods), strict=True)
        assert both == pytest.approx(0.3 * other - 1.7 * strain, abs=1e-6 * case.snr * (1 + norms[0] ** 0.5))
        assert norms == pytest.approx([norms[0]] * 3, rel=1e-9)


def test_the_overlap_falls_with_distance_and_the_norm_with_its_square(case):
    for point in case.points:
        overlap, norm = np.sum([products(case.likelihood, point, index) for index in range(2)], axis=0).real
        for scale in 0.37, 2.9:
            moved = {**point, "luminosity_distance": scale * point["luminosity_distance"]}
            expected = overlap / scale - norm / scale**2 / 2
            assert case.likelihood.log_likelihood_ratio(moved) == pytest.approx(expected, abs=1e-8 * norm)


def test_the_order_of_detectors_does_not_matter(case):
    swapped = case.on(case.detectors[::-1])
    assert case.values(swapped) == pytest.approx(case.values(case.likelihood), abs=1e-7 * case.snr**2)


@pytest.mark.parametrize("cut", [False, True], ids=["whole", "cut to the priors"])
def test_saving_and_loading_keep_the_likelihood(case, cut):
    for detector in case.detectors:
        detector.save(f"{detector.name}.h5", case.priors if cut else None)
    loaded = case.on([SFTInterferometer.load(f"{detector.name}.h5") for detector in case.detectors])
    tolerance = 1e-6 * case.snr**2 if cut else 0
    assert case.values(loaded) == pytest.approx(case.values(case.likelihood), abs=tolerance, rel=1e-12)
    assert loaded.noise_log_likelihood() == pytest.approx(case.likelihood.noise_log_likelihood(), rel=1e-12)
