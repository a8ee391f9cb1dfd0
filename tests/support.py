"""From the judge's problems to Pyomo models, and shared checks."""

import os
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower
from pyomo_bilevel.modeling.extraction import extract
from pyomo_bilevel.settings import techniques
from tests import enumeration

ENGINES = ["value_function", "branch_and_cut"]
Condition = pyo.TerminationCondition


def seeds(count):
    """BILEVEL_TEST_EFFORT=20 runs twenty times as many."""
    return range(count * int(os.environ.get("BILEVEL_TEST_EFFORT", "1")))


def solve(model, **options):
    with on_its_own(options):
        return pyo.SolverFactory("bilevel_bc").solve(model, **options)


def without(*names):
    known = os.environ.get(techniques.VARIABLE, "")
    return mock.patch.dict(os.environ, {techniques.VARIABLE: ",".join([known, *names])})


def on_its_own(options):
    """A heuristic that finds the optimum would hide a named method's invalid cut."""
    return without(*["heuristics"] * (options.get("method", "auto") != "auto"))


def installed(name):
    if not pyo.SolverFactory(name).available(exception_flag=False):
        pytest.skip(f"{name} is not installed")
    return name


def build(spec, row_scale=1.0, cost_scale=1.0):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(
        range(spec.size), bounds=lambda _, j: (float(spec.lower[j]), float(spec.upper[j]))
    )
    for j in np.flatnonzero(spec.integer):
        m.z[j].domain = pyo.Integers

    def linear(coefficients, scale):
        return sum(float(a) * scale * m.z[j] for j, a in enumerate(coefficients))

    def fill(block, cost, sense, rows):
        block.cost = pyo.Objective(expr=linear(cost, cost_scale), sense=int(sense))
        block.rows = pyo.ConstraintList()
        for a, low, high in rows:
            sides = [float(side) * row_scale if np.isfinite(side) else None for side in (low, high)]
            block.rows.add((sides[0], linear(a, row_scale), sides[1]))

    fill(m, spec.cost, spec.sense, spec.leader_rows)
    owned = {
        k: [m.z[j] for j in range(spec.size) if spec.owner[j] == k]
        for k in range(len(spec.follower_rows))
    }
    m.followers = Follower(list(owned), variables=owned)
    for k in owned:
        fill(m.followers[k], spec.follower_costs[k], spec.follower_sense, spec.follower_rows[k])
    return m


def problem_of(spec):
    """The matrix problem, and the column of the spec behind each of its columns."""
    extraction = extract(build(spec))
    return extraction.problem, [variable.index() for variable in extraction.variables]


def values_of(model, spec):
    return [spec.lower[j] if z.value is None else z.value for j, z in model.z.items()]


def assert_agrees(spec, expected, row_scale=1.0, cost_scale=1.0, **options):
    model = build(spec, row_scale, cost_scale)
    results = solve(model, **options)
    if expected is None:
        assert results.solver.termination_condition == Condition.infeasible
        return results
    assert results.solver.termination_condition == Condition.optimal
    close = pytest.approx(expected * cost_scale, abs=1e-5 * cost_scale, rel=1e-6)
    assert pyo.value(model.cost) == close
    assert results.problem.lower_bound == close
    assert results.problem.upper_bound == close
    assert enumeration.is_feasible(spec, values_of(model, spec))
    if options.get("policy") == "pessimistic":
        worst = enumeration.tie_range(spec, values_of(model, spec), spec.cost)[int(spec.sense > 0)]
        assert worst * cost_scale == close
    return results


def transform(name, model, **options):
    pyo.TransformationFactory(f"bilevel.{name}").apply_to(model, **options)
    return model


def has_sos(model):
    return any(True for _ in model.component_data_objects(pyo.SOSConstraint, active=True))


def value_by(solver, model, **options):
    """The original objective at a solver's optimum, or None if it finds the model infeasible."""
    if solver == "highs":
        options["options"] = {"mip_rel_gap": 0}
    with on_its_own(options):
        results = pyo.SolverFactory(solver).solve(model, load_solutions=False, **options)
    if results.solver.termination_condition in (
        Condition.infeasible,
        Condition.infeasibleOrUnbounded,
    ):
        return None
    assert results.solver.termination_condition == Condition.optimal
    model.solutions.load_from(results)
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is None:
            variable.value = variable.lb
    return pyo.value(model.cost)


def close_to(expected):
    return None if expected is None else pytest.approx(expected, abs=1e-4, rel=1e-5)
