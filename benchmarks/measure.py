"""Timers, memory gauges and bilby's fast likelihoods, for the benchmarks."""

import ctypes
import gc
import itertools
import re
import time
from pathlib import Path

import bilby
import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from bilby_sft._waveforms import time_domain
from bilby_sft._xla import runtime


def forget_compiled_code():
    """Make the next set-up pay for all of its compilation."""
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()  # JAX reads that setting only once
    jax.clear_caches()
    runtime._executable.cache_clear()
    time_domain._compiled_survey.cache_clear()


def _megabytes(field):
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # glibc: hands freed memory back, so that it does not count as kept
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text()).group(1)) / 1e3


def set_up(make, first_point):
    """Return a likelihood, the seconds to its first value, and the MB that it added at most and for good."""
    before = _megabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # Linux: resets the high-water mark
    start = time.perf_counter()
    likelihood = make()
    likelihood.log_likelihood_ratio(dict(first_point))
    seconds = time.perf_counter() - start
    return likelihood, seconds, _megabytes("VmHWM") - before, _megabytes("VmRSS") - before


def time_in_turns(calls, rounds=5, budget=0.4):
    """Return each call's median seconds. ``calls`` maps a name to a function and a prior to draw from."""
    seconds = {name: [] for name in calls}
    for _ in range(rounds):
        for name, (call, priors) in calls.items():
            points = [{key: float(value) for key, value in priors.sample().items()} for _ in range(100)]
            deadline = time.perf_counter() + budget
            for point in points:
                start = time.perf_counter()
                call(point)
                seconds[name].append(time.perf_counter() - start)
                if time.perf_counter() > deadline:
                    break
    return {name: float(np.median(values)) for name, values in seconds.items()}


def _generator(workload, pattern):
    kind = "neutron_star" if "lambda_1" in workload.source else "black_hole"
    return workload.generator(getattr(bilby.gw.source, pattern.format(kind)))


def multiband(workload, interferometers, priors, **options):
    generator = _generator(workload, "binary_{}_frequency_sequence")
    del generator.waveform_arguments["minimum_frequency"]
    return bilby.gw.likelihood.MBGravitationalWaveTransient(
        interferometers,
        generator,
        reference_chirp_mass=priors["chirp_mass"].minimum,
        priors=priors,
        **options,
    )


def relative_binning(workload, interferometers, priors, fiducial, epsilon=0.1, **options):
    generator = _generator(workload, "lal_binary_{}_relative_binning")
    return bilby.gw.likelihood.RelativeBinningGravitationalWaveTransient(
        interferometers,
        generator,
        fiducial_parameters=dict(fiducial),
        priors=priors,
        epsilon=epsilon,
        **options,
    )


def print_table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
