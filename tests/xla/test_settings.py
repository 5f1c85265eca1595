"""A JAX that lacks a private part, or the CPU. Import-time cases are scripts, each in a new process."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bilby_sft._xla import settings
from bilby_sft._xla.runtime import Compiled

pytestmark = pytest.mark.optimised

# Several large, independent loops and matrix products, which XLA would share among its threads.
CALL = """
import multiprocessing
import bilby_sft, jax.numpy as jnp, numpy as np
from bilby_sft._xla.arithmetic import contract
from bilby_sft._xla.runtime import Compiled
print("imported", flush=True)

def function(matrix, x, xp=jnp):
    loops = sum(xp.sin(k * matrix * x).sum(k % 2) for k in range(1, 13))
    return loops + sum(contract(matrix[:n, :n] * x[:n], matrix[:n, :n]).sum() for n in (32, 40, 500))

matrix, x = np.random.default_rng(1).normal(size=(500, 500)), np.linspace(0, 1, 500)
compiled = Compiled(function, matrix, 500)

def check():
    np.testing.assert_allclose(compiled(x), function(matrix, x, np), atol=1e-9)

check()
print("parent agrees", flush=True)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply(check)
print("worker agrees")
"""

WITHOUT_PRIVATE_PARTS = """
import sys, jax
from jax._src import xla_bridge

def update(name, value, known=jax.config.update):
    if name == "jax_cpu_enable_async_dispatch":
        raise AttributeError(f"Unrecognized config option: {name}")
    known(name, value)

jax.config.update = update
sys.modules["jax.experimental.xla_metadata"] = None
hidden = vars(xla_bridge).pop("backends_are_initialized")
import bilby_sft
xla_bridge.backends_are_initialized = hidden  # JAX needs it itself
"""


def output(script, **environment):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=300)
    return done.stdout, done.stderr


def test_the_cpu_is_added_to_platforms_without_it_and_serves_a_forked_worker():
    printed, log = output(CALL, JAX_PLATFORMS="cuda")
    assert "worker agrees" in printed, log


def test_a_jax_that_cannot_start_is_reported_at_the_first_use_and_not_at_import():
    printed, log = output(CALL, JAX_PLATFORMS="abacus")
    assert printed == "imported\n"
    assert "bilby_sft computes on the CPU" in log and "Unset JAX_PLATFORMS" in log


def test_without_private_parts_values_are_right_and_a_forked_worker_says_what_to_do():
    printed, log = output(WITHOUT_PRIVATE_PARTS + CALL)
    assert printed == "imported\nparent agrees\n", log
    warning = next(line for line in log.splitlines() if "WARNING" in line and "lacks" in line)
    for name in ("backends_are_initialized", "set_xla_metadata", "jax_cpu_enable_async_dispatch"):
        assert name in warning
    assert "would hang" in log and "set_start_method('spawn')" in log


def test_an_option_that_xla_does_not_know_is_dropped_and_named(monkeypatch, bilby_log):
    monkeypatch.setattr(settings, "_compiler_options", settings._compiler_options | {"xla_no_such": True})
    monkeypatch.setattr(settings, "missing", [])
    assert Compiled(lambda a, x: jnp.dot(a, x), np.arange(3.0), 3)(np.ones(3)) == 3
    assert "xla_no_such" in bilby_log.text
    assert "xla_disable_hlo_passes" in settings._compiler_options


def test_single_precision_is_refused():
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.raises(RuntimeError, match="single precision"):
            Compiled(lambda a, x: a * x, np.ones(3), 3).compile()
    finally:
        jax.config.update("jax_enable_x64", True)
