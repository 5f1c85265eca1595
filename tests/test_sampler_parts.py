"""The sampler's short cuts, each against the long way."""

from types import SimpleNamespace

import numpy as np
import pytest
from bilby.gw import conversion, cosmology
from scipy.special import logsumexp

from bilby_sft._bilby.redshift import redshift_at
from bilby_sft._posterior.orientation import Polarised, orient
from bilby_sft._posterior.weights import effective_number

ISOTROPIC = SimpleNamespace(
    free_orientation=True,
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
