import functools

import bilby
import numpy as np
import pytest
from bilby.core.prior import PowerLaw
from scipy.special import i0e, logsumexp

bilby.core.utils.logger.setLevel("INFO")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    """bilby writes lookup tables and results into the working folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bilby_log(caplog, monkeypatch):
    monkeypatch.setattr(bilby.core.utils.logger, "propagate", True)
    return caplog


@functools.cache
def _distance_table(minimum, maximum, phase):
    """bilby's table on every 40th of its distances, because its own takes a minute to build."""
    prior = PowerLaw(2, minimum, maximum)
    distances = np.linspace(minimum, maximum, 10_000)
    scale, weights = prior.rescale(0.5) / distances[::40], prior.prob(distances[::40])
    overlaps = (
        np.logspace(-5, 10, 800) if phase else np.r_[-np.logspace(3, -3, 400), np.logspace(-3, 10, 400)]
    )
    terms = np.outer(overlaps, scale)
    terms = (terms + np.log(i0e(terms)) if phase else terms) + np.log(weights / weights.sum())
    table = np.array([logsumexp(terms - power * scale**2 / 2, axis=1) for power in np.logspace(-5, 10, 400)])
    return dict(
        distance_array=distances,
        prior_array=prior.prob(distances),
        reference_distance=prior.rescale(0.5),
        phase_marginalization=phase,
        lookup_table=table,
    )


@pytest.fixture(scope="session")
def distance_table():
    return lambda prior, phase: _distance_table(prior.minimum, prior.maximum, phase)


@pytest.fixture
def no_dynesty(monkeypatch, bilby_log):
    def refuse(name):
        raise AssertionError(bilby_log.records[-1].message)

    monkeypatch.setattr("bilby_sft._sampler.get_sampler_class", refuse)
