"""Check the middle one of three levels, by solving its own bilevel problem."""

from __future__ import annotations

import time
from dataclasses import replace

from pyomo_bilevel.backends.base import Backend
from pyomo_bilevel.followers.verification import FollowerCheck, Verification
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.problem.structure.three_levels import own_problem
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.solving.pipeline import solve_problem


def with_middle_checked(
    verdict: Verification, problem: Problem, point: Floats, options: Options, backend: Backend
) -> Verification:
    point, reasons, checks = problem.program.rounded(point), [*verdict.reasons], {}
    options = replace(options, policy="optimistic", follower_gap=0.0)
    for level in (level for level in problem.followers if level.inner):
        own, value = own_problem(problem, level, point), level.reported_value(point)
        found = solve_problem(own, options, backend, time.perf_counter())
        checks[level.name] = FollowerCheck(value, found.objective)
        if found.objective is None or found.point is None:
            reasons.append(f"follower '{level.name}' has no optimal reply: {found.message}")
            continue
        scaled = scale_problem(own)
        allowed = 10 * scaled.program.value_tolerance(found.point) * abs(scaled.units.scale)
        if level.units.scale * (value - found.objective) > allowed + (found.epsilon or 0.0):
            gets = f"gets {value:.10g}, but could get {found.objective:.10g}"
            reasons.append(f"follower '{level.name}' {gets}")
        elif found.status != "optimal":
            reasons.append(f"follower '{level.name}' is not proved optimal: {found.message}")
    return replace(verdict, reasons=tuple(reasons), followers=checks | verdict.followers)
