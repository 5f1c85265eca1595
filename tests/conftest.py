import functools
import gc
import os

import bilby
import jax
import numpy as np
import pytest
from bilby.core.prior import PowerLaw
from scipy.special import i0e, logsumexp

from bilby_sft._xla import runtime

bilby.core.utils.logger.setLevel("INFO")

# Most tests compile a kernel to call it a few times. Unoptimised, it compiles in a third of the time and
# runs three times slower.
UNOPTIMISED = "JAX_DISABLE_MOST_OPTIMIZATIONS"
ALWAYS_OPTIMISE = os.environ.get(UNOPTIMISED) == "0"
# These files start first, so that neither worker is left alone with one at the end.
SLOWEST = ["sampler", "examples", "workers", "sampler_forms", "manual", "pipe", "check", "gap_edges"]


def pytest_configure():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # source lines in the compiled code cost time
    # At each run_sampler, bilby starts pip to list the packages.
    bilby.core.sampler.env_package_list = functools.cache(bilby.core.utils.env_package_list)


def pytest_collection_modifyitems(items):
    ranks = {f"test_{name}": rank for rank, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def pytest_collection_finish():
    """JAX's tracing makes many small objects. Collect garbage less often, and not among the imports."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Set how XLA compiles for this test, its fixtures and its subprocesses."""
    optimised = ALWAYS_OPTIMISE or item.get_closest_marker("optimised") is not None
    if optimised and os.environ.get(UNOPTIMISED) == "1":
        runtime._executable.cache_clear()
    os.environ[UNOPTIMISED] = "0" if optimised else "1"
    jax.config.update(UNOPTIMISED.lower(), not optimised)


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
