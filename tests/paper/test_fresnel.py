import jax
import numpy as np
import pytest
from scipy.special import fresnel, roots_legendre

from bilby_sft import fresnel_kernel

DURATION = 73.0
SIZE = 4000


def quadrature(f0, f1):
    """Return the kernel and its derivatives with respect to f0, f1 and the duration."""
    nodes, weights = roots_legendre(600)
    tau, weights = (nodes + 1) * DURATION / 2, weights * DURATION / 2
    wave = np.exp(1j * np.pi * (2 * f0[:, None] * tau + f1[:, None] * tau**2))
    last = np.exp(1j * np.pi * (2 * f0 * DURATION + f1 * DURATION**2))
    return wave @ weights, wave @ (2j * np.pi * tau * weights), wave @ (1j * np.pi * tau**2 * weights), last


@pytest.fixture(scope="module")
def points():
    """Both signs over many decades, crowded about each end and the middle, and on every seam."""
    rng = np.random.default_rng(0)
    sweep = rng.choice([-1, 1], SIZE) * 10 ** rng.uniform(-4, 2, SIZE)
    sweep[:600] = rng.choice([0, 1e-300, -1e-300, 1e-12, -1e-12, 0.1, -0.1, 0.0162], 600)
    offset = rng.choice([-1, 1], SIZE) * 10 ** rng.uniform(-2, 1.7, SIZE)
    offset[::7] = rng.choice([0, 0.5, -0.5, 1, -3], len(offset[::7]))
    offset -= sweep * rng.choice([0, 0.5, 1], SIZE)
    return offset / DURATION, sweep / DURATION**2


def test_kernel_matches_quadrature(points):
    assert abs(fresnel_kernel(*points, DURATION) - quadrature(*points)[0]).max() < 2e-9 * DURATION


def test_reverse_mode_gradient_matches_quadrature(points):
    def parts(*arguments):
        kernel = fresnel_kernel(*arguments)
        return kernel.real, kernel.imag

    real, imag = jax.jit(jax.vmap(jax.jacrev(parts, (0, 1, 2))))(*points, np.full(SIZE, DURATION))
    scales = DURATION**2, DURATION**3, 1
    for re, im, expected, scale in zip(real, imag, quadrature(*points)[1:], scales, strict=True):
        assert abs(re + 1j * im - expected).max() < 3e-6 * scale


def test_kernel_is_dirichlets_without_a_chirp():
    bins = np.r_[np.linspace(-30, 30, SIZE - 2), 1e5 + 0.3, 0]
    expected = DURATION * np.exp(1j * np.pi * bins) * np.sinc(bins)
    assert abs(fresnel_kernel(bins / DURATION, np.zeros(SIZE), DURATION) - expected).max() < 1e-9 * DURATION


def test_fast_chirps_match_the_fresnel_integrals():
    rng = np.random.default_rng(1)
    f1 = 10 ** rng.uniform(2, 6, SIZE) / DURATION**2
    f0 = f1 * DURATION * rng.uniform(-2, 1, SIZE)
    (s0, c0), (s1, c1) = fresnel(np.sqrt(2 / f1) * f0), fresnel(np.sqrt(2 / f1) * (f0 + f1 * DURATION))
    expected = np.exp(-1j * np.pi * f0**2 / f1) * (c1 - c0 + 1j * (s1 - s0)) / np.sqrt(2 * f1)
    assert abs(fresnel_kernel(f0, f1, DURATION) - expected).max() < 1e-9 * DURATION


@pytest.mark.parametrize("duration", [0, -1.0, np.nan])
def test_duration_must_be_positive(duration):
    with pytest.raises(ValueError, match="must be positive"):
        fresnel_kernel(0.1, 0.1, duration)
    assert np.isnan(jax.jit(fresnel_kernel)(0.1, 0.1, float(duration)))
