"""Each argument for a multiplier bound, alone, against an LP solved outside the package."""

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel.reformulation import multipliers
from tests import enumeration
from tests.generators import CONVEX_KINDS
from tests.structured import cut_flows, outages
from tests.support import build, seeds

ARGUMENTS = {
    "a Slater point": "_from_slater_point",
    "total unimodularity": "_from_unimodularity",
    "the vertices of the dual": "_from_bases",
    "the cycles of a network": "_from_cycles",
    "a reduced cost": "_from_reduced_costs",
    "an LP": "_from_dual_rows",
}


def is_certified(spec, point, limits):
    """Whether multipliers within the limits prove the follower's part of the point optimal."""
    own = [j for j in range(spec.size) if spec.owner[j] == 0]
    sides = spec.follower_rows[0] + [
        (np.eye(spec.size)[j], spec.lower[j], spec.upper[j]) for j in own
    ]
    lp = highspy.Highs()
    lp.silent()
    slope = spec.follower_sense * np.asarray(spec.follower_costs[0], float)[own]
    lp.addRows(len(own), slope, slope, 0, [], [], [])
    for (a, low, high), limit in zip(sides, limits, strict=True):
        rise = limit.get("equal", limit.get("lower", 0)) if a @ point < low + 1e-7 else 0
        fall = limit.get("equal", limit.get("upper", 0)) if a @ point > high - 1e-7 else 0
        lp.addCol(0, -fall, rise, len(own), np.arange(len(own)), np.asarray(a, float)[own])
    lp.run()
    return lp.getModelStatus() == highspy.HighsModelStatus.kOptimal


@pytest.mark.parametrize("reason", ARGUMENTS)
def test_the_bounds_leave_a_certificate_for_every_feasible_point(reason, monkeypatch):
    for other in ARGUMENTS.keys() - {reason}:
        monkeypatch.setattr(multipliers, ARGUMENTS[other], lambda *_: ())
    used, kkt = 0, pyo.TransformationFactory("bilevel.kkt")
    for kind, make in (CONVEX_KINDS | {"flows": cut_flows, "outages": outages}).items():
        for seed in seeds(2):
            spec = make(seed)
            m = kkt.create_using(build(spec), complementarity="sos1")
            own = [m.z[j] for j in range(spec.size) if spec.owner[j] == 0]
            found = [kkt.get_big_m(item) for item in (*m.followers[0].rows.values(), *own)]
            used += sum(entry.multiplier.reason == reason for entries in found for entry in entries)
            limits = [
                {entry.side: entry.multiplier.value for entry in entries} for entries in found
            ]
            for point in enumeration.feasible_points(spec)[:15]:
                assert is_certified(spec, point, limits), (kind, seed)
    assert used > 5
