"""IMRPhenomT against LAL, phenomxpy and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import lal
import lalsimulation
import numpy as np
import pytest

from bilby_sft._waveforms import phenomt

coefficients = jax.jit(phenomt.coefficients)
evaluate = jax.jit(phenomt.evaluate)
time_at = jax.jit(phenomt.time_at)
reference_time = jax.jit(phenomt.reference_time)

# Mass ratio and spins. LAL refuses q < 0.05 at high spin, so the corner stays clear of rounding.
CORNERS = list(itertools.product([0.050001, 0.3, 1.0], [-0.95, 0.0, 0.95], [-0.95, 0.0, 0.95]))
DRAWS = np.random.default_rng(0).uniform([0.05, -0.95, -0.95], [1, 0.95, 0.95], (40, 3))
BINARIES = np.concatenate([CORNERS, DRAWS])
TOTAL_MASS = 50.0
SECONDS = TOTAL_MASS * lal.MTSUN_SI
DISTANCE = 1e8 * lal.PC_SI


def arguments(q, chi_1, chi_2):
    return q / (1 + q) ** 2, (1 - q) / (1 + q), chi_1, chi_2


def solve(binary):
    return coefficients(*map(float, arguments(*binary)))


def padded(function, solved, values):
    """Call on a power-of-two length, so that few shapes are compiled."""
    size = 4 ** int(np.ceil(np.log2(max(len(values), 2**14)) / 2))
    return [np.asarray(row)[: len(values)] for row in function(solved, np.resize(values, size))]


def compare_with_lal(binary, minimum_omega, reference_omega, inclination=0.7, phase=1.1, rate=8192):
    """Return mismatch, phase offset and largest residual, from the formula in docs/phenomt.md."""
    q, chi_1, chi_2 = binary
    mass_1 = TOTAL_MASS * lal.MSUN_SI / (1 + q)
    plus, cross = lalsimulation.SimInspiralChooseTDWaveform(
        *(mass_1, q * mass_1, 0, 0, chi_1, 0, 0, chi_2, DISTANCE, inclination, phase, 0, 0, 0, 1 / rate),
        *(omega / (2 * np.pi * SECONDS) for omega in (minimum_omega, reference_omega)),
        None,
        lalsimulation.IMRPhenomT,
    )
    times = (float(plus.epoch) + np.arange(plus.data.length) / rate) / SECONDS
    solved = solve(binary)
    amplitude, angle, _ = padded(evaluate, solved, times)
    reference = reference_time(solved, reference_omega or minimum_omega)
    if not reference_omega:
        # LAL's series starts at its reference time, which it finds to a relative 1e-4. That is up to
        # 0.04 rad here, so the time and the phase at that time are checked apart.
        assert times[0] == pytest.approx(float(reference), rel=1e-4)
        reference = times[0]
    angle = angle - float(evaluate(solved, reference).phase)
    strain = np.sqrt(5 / (4 * np.pi)) * TOTAL_MASS * lal.MRSUN_SI / DISTANCE * amplitude
    ours = -strain * np.exp(1j * (angle + 2 * phase))
    cosine = np.cos(inclination)
    theirs = plus.data.data / ((1 + cosine**2) / 2) + 1j * cross.data.data / cosine
    overlap, norms = np.vdot(ours, theirs), (np.linalg.norm(ours), np.linalg.norm(theirs))
    worst = np.abs(theirs * np.exp(-1j * np.angle(overlap)) - ours).max() / strain.max()
    return 1 - abs(overlap) / np.prod(norms), abs(np.angle(overlap)), worst


@pytest.mark.parametrize("reference_omega", [0.0, 0.08, 0.2], ids=["start", "inspiral", "merger"])
def test_polarisations_match_lal(reference_omega):
    # LAL's finite differences and root search are noisy: take the median of sources 1e-9 apart in q.
    for binary in BINARIES:
        neighbours = binary - np.outer(np.arange(5), [1e-9, 0, 0])
        mismatch, offset, worst = np.median(
            [compare_with_lal(n, 0.03, reference_omega) for n in neighbours], 0
        )
        assert mismatch < 1e-6, binary
        assert offset < 0.03, binary
        assert worst < 5e-3, binary


@pytest.mark.parametrize("binary", [(1, 0, 0), (1, 0.95, 0.95), (0.3, -0.95, 0.4), (0.06, 0.9, -0.5)])
def test_early_reference_frequency_sets_the_phase_as_in_lal(binary):
    mismatch, offset, _ = compare_with_lal(binary, 0.008, 0.0085, inclination=2.4, phase=-0.4, rate=512)
    assert mismatch < 1e-6
    assert offset < 0.03
    solved = solve(binary)
    assert abs(reference_time(solved, 0.0085) - time_at(solved, 0.0085)) * 0.0085 > 1


@pytest.mark.parametrize("binary", [(1, 0, 0), (0.2, -0.8, 0.3)])
def test_reference_frequency_after_the_peak_sets_the_phase_as_in_lal(binary):
    solved = solve(binary)
    omega = float(solved.peak_frequency + solved.ringdown_frequency) / 2
    assert time_at(solved, omega) > 0
    assert compare_with_lal(binary, 0.03, omega)[1] < 1e-3


def test_hours_of_signal_match_phenomxpy():
    phenomxpy = pytest.importorskip("phenomxpy")
    # 1e10 M is 38 hours for two neutron stars.
    times = np.r_[-np.geomspace(1e10, 0.1, 2000), np.linspace(0, 200, 200)]
    for binary in BINARIES:
        eta, _, chi_1, chi_2 = arguments(*binary)
        other = phenomxpy.IMRPhenomT(
            eta=eta, s1=[0, 0, chi_1], s2=[0, 0, chi_2], f_min=1e-4, delta_t=1.0, numba_ansatze=False
        )
        solved = solve(binary)
        amplitude, phase, omega = evaluate(solved, times)
        expected = other.pPhase.imr_phase(times)
        assert phase[0] < -1e6
        np.testing.assert_allclose(phase, expected - expected[2000], rtol=0, atol=1e-6)
        np.testing.assert_allclose(omega, other.pPhase.imr_omega(times), rtol=1e-8)
        np.testing.assert_allclose(amplitude, abs(other.pAmp.imr_amplitude(times)), rtol=1e-7)
        np.testing.assert_allclose(reference_time(solved, 2e-4 * np.pi), other.pWF.tref, rtol=1e-10)


def test_exchanging_the_bodies_changes_nothing():
    times = np.linspace(-5000, 100, 200)
    for q, chi_1, chi_2 in DRAWS:
        np.testing.assert_allclose(
            evaluate(solve((1 / q, chi_2, chi_1)), times),
            evaluate(solve((q, chi_1, chi_2)), times),
            rtol=1e-8,
        )


def test_inspiral_equals_the_whole_model_before_its_end():
    inspiral = jax.jit(phenomt.inspiral)
    for binary in BINARIES:
        solved = solve(binary)
        times = float(solved.inspiral_end) * np.geomspace(1 + 1e-9, 1e6, 200)
        np.testing.assert_allclose(inspiral(solved, times), evaluate(solved, times), rtol=1e-11)


def test_time_at_inverts_omega():
    extremal = list(itertools.product([0.05, 0.1, 1], [-1, 1], [-1, 1]))
    for binary in [*BINARIES, *extremal]:
        solved = solve(binary)
        top = 0.9999 * float(solved.ringdown_frequency)
        omega = np.r_[np.geomspace(1e-6, 0.03, 200), np.linspace(0.03, top, 2000)]
        np.testing.assert_allclose(evaluate(solved, time_at(solved, omega)).omega, omega, rtol=1e-10)


def test_frequencies_that_are_never_reached_have_no_time():
    solved = solve((0.5, 0.2, 0.1))
    for omega in (-0.1, 0.0, float(solved.ringdown_frequency), 2.0, np.nan):
        assert np.isnan(time_at(solved, omega))
        assert np.isnan(reference_time(solved, omega))


def test_time_derivatives_match_finite_differences():
    solved = solve((0.15, 0.6, -0.4))
    times = np.array([-1e7, -3000, -400, -180, -100, -10, 5, 60])
    step = 1e-5 * abs(times)
    derivatives = jax.jit(lambda t: phenomt.derivatives(solved, t, order=2))
    # Repeating the times takes them through the vector form of the logarithm.
    at, above, below = (np.array(derivatives(np.tile(times + k * step, 4)))[..., :8] for k in (0, 1, -1))
    np.testing.assert_allclose(at[1:], ((above - below) / (2 * step))[:-1], rtol=1e-5)
    np.testing.assert_allclose(at[1, 1], at[0, 2], rtol=1e-10)


def test_parameter_gradients_match_finite_differences():
    times = jnp.tile(jnp.array([-1e6, -3000, -200, -130, -30, 0, 20, 1e5]), 3)
    weights = np.random.default_rng(1).uniform(1, 2, (3, 24))

    def summary(point):
        solved = phenomt.coefficients((1 - point[0] ** 2) / 4, *point)
        mode = jnp.stack(phenomt.evaluate(solved, times)) * weights
        reference = phenomt.reference_time(solved, jnp.array([0.005, 0.03, 0.19, 0.5]))
        return jnp.concatenate([mode.sum(axis=1), reference])

    # Reverse mode, as that is where an unused branch would give NaN. The first has delta = spins = 0.
    points = np.array([[0, 0, 0], [0.4, 0.5, -0.3], [-0.8, -0.2, 0.9]])
    # Fusing the reverse pass would take XLA longer than all the other tests.
    gradient = jax.jit(
        jax.grad(lambda point, row: summary(point) @ row),
        compiler_options={"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "fusion"},
    )
    gradients = np.array([[gradient(point, row) for row in np.eye(7)] for point in points])
    step = 1e-4
    shifted = points[:, None, None] + step * np.stack([np.eye(3), -np.eye(3)])
    values = jax.jit(jax.vmap(summary))(shifted.reshape(-1, 3)).reshape(3, 2, 3, -1)
    expected = (values[:, 0] - values[:, 1]).transpose(0, 2, 1) / (2 * step)
    scale = np.abs(expected).max(axis=-1, keepdims=True)
    np.testing.assert_allclose(gradients / scale, expected / scale, atol=1e-5, equal_nan=False)
