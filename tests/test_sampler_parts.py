"""The sampler's short cuts, each against the long way."""

from types import SimpleNamespace

import numpy as np
import pytest
from bilby.gw import conversion, cosmology
from scipy.special import logsumexp

from bilby_sft._bilby.redshift import redshift_at
from bilby_sft._evaluator.unprojected import pairs_of
from bilby_sft._posterior.calibration import Spline
from bilby_sft._posterior.orientation import Polarised, orient, polarise
from bilby_sft._posterior.phase import ByPhase, turn
from bilby_sft._posterior.surrogate import Surrogate, Thinning
from bilby_sft._posterior.weights import effective_number

ISOTROPIC = SimpleNamespace(
    free_orientation=True,
    free_psi=True,
    psi_density=lambda psi: np.full(len(psi), 2 / np.pi),
    orientations=lambda count, rng: (rng.uniform(0, np.pi / 2, count), rng.uniform(-1, 1, count)),
    orientation_density=lambda psi, cosine: np.full(len(psi), 1 / np.pi),
)


@pytest.mark.parametrize("detectors", [1, 2, 3])
@pytest.mark.parametrize(("snr", "cosine"), [(3, 0.2), (15, 0.97), (15, -0.6), (60, 0.05), (60, -0.99)])
def test_the_draws_of_orientation_integrate_as_a_grid_does(detectors, snr, cosine):
    rng = np.random.default_rng([detectors, snr])
    plus, cross = rng.normal(size=(2, detectors, 1))

    def signal(psi, cosine):
        turned = (plus + 1j * cross) * np.exp(-2j * psi)
        return turned.real * (1 + cosine**2) / 2 - 1j * turned.imag * cosine

    def log_likelihood(overlap, power):  # roughly, over phase and a distance that is uniform in volume
        return abs(overlap) ** 2 / power / 2 + 1.5 * np.log(power)

    data = snr * signal(0.4, cosine) / np.linalg.norm(signal(0.4, cosine))
    data += rng.normal(size=(detectors, 2)).view(complex)
    steps = (np.arange(600) + 0.5) / 600
    grid = signal(*(axis.ravel() for axis in np.meshgrid(steps * np.pi / 2, 2 * steps - 1)))
    logs = log_likelihood((grid * data.conj()).sum(0), (abs(grid) ** 2).sum(0))

    circular, count = np.array([signal(0, 1), signal(0, -1)]), 20_000
    products = (
        (circular * data.conj()).sum(1),
        (abs(circular) ** 2).sum(1),
        (circular[0] * circular[1].conj()).sum(0),
    )
    drawn = orient(Polarised(*(np.repeat(part, count, axis=-1) for part in products)), ISOTROPIC, rng)
    weights = np.log(drawn.weights) + log_likelihood(drawn.overlap, drawn.power)
    assert effective_number(weights) > 0.1 * count
    assert logsumexp(weights) - np.log(count) == pytest.approx(logsumexp(logs) - np.log(len(logs)), abs=0.05)


@pytest.mark.parametrize(
    "model", ["Planck15", "Planck15_LAL", dict(H0=55, Om0=0.45), dict(H0=70, Om0=0.3, Ode0=0.6)]
)
def test_the_quick_redshift_is_astropys(model):
    before, redshifts = cosmology.get_cosmology(), np.geomspace(1e-5, 30, 37)
    cosmology.set_cosmology(model)
    try:
        distances = conversion.redshift_to_luminosity_distance(redshifts)
        assert redshift_at(distances) == pytest.approx(redshifts, rel=1e-8)
        assert redshift_at(1e-7 * distances[0]) == pytest.approx(1e-12, rel=1e-4, abs=0)
    finally:
        cosmology.set_cosmology(before)


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


def at_best_distance(overlap, power):
    return np.maximum(overlap, 0) ** 2 / power / 2


def assert_integrates(drawn, weights, grid):
    """Compare the mean likelihood over weighted draws with that over a grid."""
    logs = drawn + np.log(weights)
    size = effective_number(logs)
    assert size > 0.05 * len(logs)
    assert logsumexp(logs) - np.log(len(logs)) == pytest.approx(
        logsumexp(grid) - np.log(grid.size), abs=4 / np.sqrt(size)
    )


@pytest.mark.parametrize("phase_free", [True, False])
@pytest.mark.parametrize(("snr", "ratio"), [(2, 0.5), (15, 0.02), (15, 0.8), (100, 0.3)])
def test_the_draws_of_psi_integrate_as_a_grid_does(snr, ratio, phase_free):
    rng, count = np.random.default_rng(snr), 20_000
    circular = complex_normal(rng, 2, 3) * [[1], [ratio]]
    signal = np.exp([0.8j, -0.8j]) @ circular
    data = snr * signal / np.linalg.norm(signal) + complex_normal(rng, 3)

    def log_likelihood(psi):
        signals = np.exp(np.outer(psi, [2j, -2j])) @ circular
        overlaps = signals @ data.conj()
        return at_best_distance(abs(overlaps if phase_free else overlaps.real), (abs(signals) ** 2).sum(1))

    one = circular @ data.conj(), (abs(circular) ** 2).sum(1), circular[0] @ circular[1].conj()
    products = Polarised(*(np.repeat(np.asarray(part)[..., None], count, -1) for part in one))
    psi, weights = polarise(products, phase_free, ISOTROPIC, rng)
    assert_integrates(log_likelihood(psi), weights, log_likelihood(np.arange(4000) * np.pi / 8000))


@pytest.mark.parametrize("flip_chance", [0.5, 1.0])
@pytest.mark.parametrize(("snr", "others"), [(2, 0.3), (15, 0.3), (200, 0.3), (1000, 0.7)])
@pytest.mark.parametrize(("orders", "lead"), [((2,), 0), ((1, 2, 3, 4), 1), ((3, 4), 0), ((0,), 0)])
def test_the_draws_of_phase_integrate_as_a_grid_does(orders, lead, snr, others, flip_chance):
    rng, count = np.random.default_rng([snr, len(orders)]), 20_000
    harmonics = (
        complex_normal(rng, len(orders), 30) * np.where(np.arange(len(orders)) == lead, 1, others)[:, None]
    )
    if loud := snr > 200:  # as in a merger of few cycles, the others then overlap the loudest
        harmonics += 0.3j * harmonics[lead] * (np.arange(len(orders)) != lead)[:, None]

    def signals(phase):
        return np.exp(1j * np.outer(phase, orders)) @ harmonics

    data = -snr * signals([2.0])[0] / np.linalg.norm(signals([2.0])) + complex_normal(rng, 30)
    grid = signals(np.arange(20_000) * np.pi / 10_000)
    overlaps = np.outer([-1, 1] if flip_chance < 1 else [-1], (grid @ data.conj()).real)

    powers = [harmonics[a] @ harmonics[b].conj() for a, b in pairs_of(len(orders))]
    products = ByPhase(
        orders, *(np.outer(part, np.ones(count)) for part in (harmonics @ data.conj(), powers))
    )
    drawn = turn(products, lead, np.full(count, flip_chance), rng, loud=loud)
    own = signals(drawn.phase) * np.where(drawn.flipped, -1, 1)[:, None]
    assert drawn.overlap == pytest.approx((own @ data.conj()).real)
    assert drawn.power == pytest.approx((abs(own) ** 2).sum(1))
    expected = at_best_distance(overlaps, (abs(grid) ** 2).sum(1))
    assert_integrates(at_best_distance(drawn.overlap, drawn.power), drawn.weights, expected)


@pytest.mark.parametrize("snr", [5, 50, 500])
def test_the_draws_of_a_calibration_curve_integrate_as_a_grid_does(snr):
    """With one node, a curve has two parameters."""
    rng, count, shape = np.random.default_rng(snr), 2000, np.linspace(0.2, 1, 20)
    signal = np.full(20, snr / np.sqrt(20))

    def factors(amplitude, phase):
        amplitude, phase = np.outer(amplitude, shape), np.outer(phase, shape)
        return (1 + amplitude) * (2 + 1j * phase) / (2 - 1j * phase)

    data = signal * factors([0.08], [-0.06])[0] + complex_normal(rng, 20)
    spline = Spline(shape[None], lambda normal: 0.01 + 0.05 * normal)
    drawn = spline.draw(np.tile(signal * data.conj(), (count, 1)), np.tile(signal**2, (count, 1)), rng)

    def log_likelihood(amplitude, phase):
        strain = signal * factors(amplitude, phase)
        return (strain @ data.conj()).real - (abs(strain) ** 2).sum(1) / 2

    assert drawn.log_likelihood == pytest.approx(log_likelihood(*drawn.values.T))
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-5, 5, 300, endpoint=False)] * 2))
    grid = log_likelihood(0.01 + 0.05 * x, 0.01 + 0.05 * y) - (x * x + y * y) / 2 + np.log(100 / (2 * np.pi))
    assert_integrates(drawn.log_average, 1.0, grid)


def test_thinning_by_a_surrogate_spares_draws_and_keeps_the_integral():
    rng, count = np.random.default_rng(0), 100_000

    def log_likelihood(points):  # a ring, whose mean over the square is 2π · √(2π) · 0.05 / 16
        return -(((np.linalg.norm(points, axis=1) - 1) / 0.05) ** 2) / 2

    known, trials, points = (rng.uniform(-2, 2, (size, 2)) for size in (1000, 10_000, count))
    surrogate = Surrogate(lambda points: points, known, log_likelihood(known), rng)
    thinning = Thinning.of(surrogate, surrogate(trials), len(trials))
    chances = thinning(points, np.ones(count))
    kept = rng.uniform(size=count) < chances
    logs = log_likelihood(points[kept]) - np.log(chances[kept])
    assert kept.mean() == pytest.approx(thinning.share, rel=0.1)
    assert effective_number(logs) / len(logs) > 4 * effective_number(log_likelihood(points)) / count
    assert np.exp(logs).sum() / count == pytest.approx((2 * np.pi) ** 1.5 * 0.05 / 16, rel=0.05)
