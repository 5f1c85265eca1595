import bilby
import jax
import numpy as np
import pytest

from bilby_sft._detectors.frame import baseline_frame


@pytest.mark.parametrize("names", [("H1", "L1"), ("L1", "H1"), ("V1", "K1")])
@pytest.mark.parametrize("epoch", [1126259462.4, 1167264000.0])  # the second is just before a leap second
def test_zenith_and_azimuth_give_bilbys_ra_and_dec(names, epoch):
    pair = bilby.gw.detector.InterferometerList(names)
    frame = baseline_frame(pair[0].vertex, pair[1].vertex, epoch)
    points = np.random.default_rng(0).uniform([0, 0, -86400], [np.pi, 2 * np.pi, 86400], (50, 3))
    found = jax.jit(lambda frame: frame.ra_dec(*points.T))(frame)
    expected = [bilby.gw.utils.zenith_azimuth_to_ra_dec(z, a, epoch + t, pair) for z, a, t in points]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=0, atol=2e-8)


def test_detectors_at_one_place_define_no_frame():
    with pytest.raises(ValueError, match="same place"):
        baseline_frame(np.ones(3), np.ones(3), 1e9)
