import jax
import numpy as np
import pytest

from bilby_sft._xla.arithmetic import log, prefetch

pytestmark = pytest.mark.optimised


def test_vector_logarithm_matches_numpy():
    x = np.r_[np.geomspace(1e-300, 1e300, 1001), np.linspace(0.5, 2, 1001), np.nan]
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=5e-15)


def test_a_prefetch_adds_nothing_to_its_reader():
    rows = np.random.default_rng(1).normal(size=(2**17, 6)).astype(np.float32)
    assert jax.jit(lambda rows, first: prefetch(rows, first, 3))(rows, np.array([0, 2**17 - 3])) == 0
