import jax
import numpy as np

from bilby_sft._xla.arithmetic import log


def test_vector_logarithm_matches_numpy():
    x = np.r_[np.geomspace(1e-300, 1e300, 1001), np.linspace(0.5, 2, 1001), np.nan]
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=5e-15)
