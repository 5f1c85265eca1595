"""Where the time of an IMRPhenomT call goes. Each stage is compiled with those before it, and timed."""

import bilby
import numpy as np
from measure import print_table, time_in_turns
from workloads import WORKLOADS

from bilby_sft import SFTLikelihood
from bilby_sft._kernel.call import Extrinsic, evaluate
from bilby_sft._waveforms.stationary import fit_inspiral
from bilby_sft._xla.runtime import Compiled
from bilby_sft.likelihood import route_of, template_of

HEAD = len(Extrinsic._fields)


def chirp(kernel, values):
    return kernel.waveform.model.chirp(values[HEAD:])


def inspiral(kernel, values):
    signal = chirp(kernel, values)
    return fit_inspiral(signal, 0.99 * kernel.waveform.lowest).at(
        kernel.waveform.log_frequencies
    ), signal.plus


STAGES = {
    "dispatch": lambda kernel, values: values * 2,
    "coefficients and reference phase": lambda kernel, values: chirp(kernel, values).plus,
    "inspiral and track": inspiral,
    "merger": lambda kernel, values: kernel.waveform.harmonics(values[HEAD:]),
    # XLA fuses these, so that a part of them alone can take longer than all.
    "response, inner products and checks": evaluate,
}


def microseconds(name):
    # The bins depend on the band and the prior, not on the length of the data.
    workload = WORKLOADS[name].but(duration=64.0)
    interferometers, priors, injection = workload.make()
    likelihood = SFTLikelihood(
        interferometers, workload.generator(), priors=priors, earth_rotation=name == "et"
    )
    evaluator = route_of(likelihood).analysis.evaluator
    values = evaluator.pack(template_of(likelihood, injection, True))
    calls = {}
    for label, stage in STAGES.items():
        call = Compiled(stage, evaluator.kernel, len(values))
        call(values)
        calls[label] = lambda _, call=call: call(values), priors
    calls["Python, with bilby's parameter conversion"] = likelihood.log_likelihood_ratio, priors
    seconds = time_in_turns(calls)
    return dict(zip(seconds, np.diff([0, *seconds.values()]) * 1e6, strict=True))


bilby.core.utils.logger.setLevel("ERROR")
lvk, et = map(microseconds, ["lvk", "et"])
print_table(
    ["stage", "`lvk` (µs)", "`et`, rotation (µs)"],
    [[key, f"{lvk[key]:.0f}", f"{et[key]:.0f}"] for key in lvk],
)
