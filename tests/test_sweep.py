"""A short part of benchmarks/sweep.py: each point is injected itself, and held to the accuracy rule."""

import json

import numpy as np
import pytest
import sweep


@pytest.mark.parametrize(
    ("model", "prior", "indices"),
    [
        # Among these are equal masses, tilts of π, edge-on sources, and J = L + S near zero.
        ("IMRPhenomPv2", "heavy", [0, 1, 37, 41, 47, 51, 72]),
        ("IMRPhenomXP/223", "light", [0, 1, 5, 9, 47, 59, 1012]),
        ("IMRPhenomXPHM/223", "heavy", [0, 1, 9, 35, 67]),
        ("IMRPhenomHM", "heavy", [0, 2, 51, 77]),  # the last two have a spike in the (2, 1) mode
        ("IMRPhenomXHM", "heavy", [0, 1, 37, 59]),
        ("IMRPhenomXP_NRTidalv3/223", "bns", [0, 1, 14]),
    ],
)
def test_hard_points_meet_the_accuracy_rule_at_any_snr(model, prior, indices):
    case = sweep.Sweep(sweep.workloads_of(model)[prior])
    records = [case.measure(index) for index in indices]
    assert np.max([[record["mean"], record["spread"]] for record in records]) < 1
    assert not any(record["slow"] for record in records[:2])


def test_a_sweep_that_was_killed_carries_on(tmp_path):
    whole = sweep.run("IMRPhenomD", 4, tmp_path)
    path = tmp_path / "IMRPhenomD_light.jsonl"
    path.write_text(path.read_text()[:-20])
    assert json.dumps(sweep.run("IMRPhenomD", 4, tmp_path)) == json.dumps(whole)
