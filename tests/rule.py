"""The accuracy rule as an assertion."""

from bilby.gw import GravitationalWaveTransient
from workloads import errors

from bilby_sft import SFTLikelihood


def assert_rule(workload, interferometers, priors, injection, reference=None, **options):
    ours = SFTLikelihood(interferometers, workload.generator(), priors=priors, **options)
    reference = reference or GravitationalWaveTransient(interferometers, workload.generator())
    found = errors(ours, reference, priors, injection, workload.snr, near=8, far=4, steps=25)
    assert ours.meta_data["bilby_sft"]["route"] == "sft"
    assert found.hold, found
    return ours
