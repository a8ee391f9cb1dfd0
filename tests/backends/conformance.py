"""What every Pyomo interface must get right. benchmarks/conformance.py runs it at length."""

import functools
import logging

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, ModelError
from tests import enumeration
from tests.generators import CONVEX_KINDS, KINDS, TIED_KINDS, case, general, tied_case
from tests.nonlinear import game
from tests.support import assert_agrees, build, close_to, value_by

INTERFACES = {
    "HiGHS": ["highs", "appsi_highs"],
    "SCIP": ["scip_direct", "scip_persistent", "scip"],
    "Cbc": ["cbc", "appsi_cbc"],
    "GLPK": ["glpk"],
    "Gurobi": [
        "gurobi_direct",
        "gurobi",
        "gurobi_persistent",
        "gurobi_direct_v2",
        "gurobi_persistent_v2",
        "gurobi_direct_minlp",
        "appsi_gurobi",
    ],
    "CPLEX": ["cplex_direct", "cplex_persistent", "appsi_cplex", "cplex"],
    "Xpress": ["xpress", "xpress_persistent", "xpress_direct_v2", "xpress_persistent_v2"],
}
ALL = [name for names in INTERFACES.values() for name in names]
USUAL = [names[0] for names in INTERFACES.values()]


@functools.cache
def is_usable(name):
    """Installed, and licensed for a small model."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Binary)
    m.cost, m.row = pyo.Objective(expr=m.x), pyo.Constraint(expr=2 * m.x >= 1)
    logging.disable(logging.CRITICAL)
    try:
        solver = pyo.SolverFactory(name)
        if name.endswith("_persistent") and not hasattr(solver, "config"):
            solver.set_instance(m)
        solver.solve(m)
    except Exception:
        return False
    finally:
        logging.disable(logging.NOTSET)
    return m.x.value == pytest.approx(1)


def usable(name):
    if not is_usable(name):
        pytest.skip(f"{name} is absent or unlicensed")
    return name


def takes_products(name):
    return name in INTERFACES["SCIP"] + INTERFACES["Gurobi"] and name != "gurobi_direct_v2"


def bounded(kind, seed, name):
    assert_agrees(*case(kind, seed), mip_solver=name)


def pessimistic(kind, seed, name):
    assert_agrees(*tied_case(kind, seed, "pessimistic"), policy="pessimistic", mip_solver=name)


def free_integers(seed, name):
    """No variable has a bound; rows in two variables hold them in place."""
    spec = general(seed, real=seed % 4 == 3, equalities=0.3 * (seed % 2), coupling=seed % 3)
    unit = np.eye(spec.size)
    for j, owner in enumerate(spec.owner):
        # Only the box is enumerated, so these rows must keep within it.
        low, high = spec.lower[j], spec.upper[j]
        rows = spec.leader_rows if owner is None else spec.follower_rows[owner]
        tilt = 0.1 * unit[0] * (j > 0 and spec.integer[j])
        shift, slack = tilt @ spec.lower, 0.5 * spec.integer[j]
        rows += [
            (unit[j] - tilt, low - shift - slack, np.inf),
            (unit[j] + tilt, -np.inf, high + shift + slack),
        ]
    m = build(spec)
    for variable in m.z.values():
        variable.bounds = None, None
    assert value_by("bilevel_bc", m, mip_solver=name) == close_to(enumeration.optimum(spec))


def with_sos1(seed, name):
    """At most one of two or three variables is nonzero: the best of that many plain problems."""
    spec = general(seed, real=seed % 3, loose=2, coupling=1)
    members = [2, 3, 0][: 2 + seed % 2]
    for j in members:
        spec.lower[j], spec.upper[j] = -(seed % 4 == 0), 2
    m, rows, values = build(spec), spec.leader_rows, []
    m.sets = pyo.SOSConstraint(rule=lambda m: [m.z[j] for j in members], sos=1)
    for kept in members:
        spec.leader_rows = rows + [(np.eye(spec.size)[j], 0, 0) for j in members if j != kept]
        values.append(enumeration.optimum(spec))
    values = [spec.sense * value for value in values if value is not None]
    best = spec.sense * min(values) if values else None
    assert value_by("bilevel_bc", m, mip_solver=name) == close_to(best)


def with_products(kind, seed, name):
    problem, expected = game(kind, seed)
    try:
        assert value_by("bilevel_bc", problem.model(), mip_solver=name) == close_to(expected)
    except ModelError as error:
        # Some of these leave a product with a multiplier that has no proved bound.
        assert not takes_products(name) and "leave it unset" in str(error)


def open_product(seed, name):
    """A product of two or three shares of a budget is greatest where they are equal."""
    spec, best = case("linear", seed)
    m, count, budget = build(spec), 2 + seed % 2, 3 + seed % 4
    m.share = pyo.Var(range(count), bounds=(0, 5))
    m.budget = pyo.Constraint(expr=sum(m.share.values()) <= budget)
    m.cost.expr -= int(spec.sense) * pyo.prod(m.share.values())
    best = None if best is None else best - spec.sense * (budget / count) ** count
    try:
        assert value_by("bilevel_bc", m, mip_solver=name) == close_to(best)
    except ModelError as error:
        assert not takes_products(name) and "leave it unset" in str(error)
    else:
        # The linear rows alone may show that there is no point.
        assert takes_products(name) or best is None


_GAMES = ("chains", "linear_follower", "priced_integers", "quadratic", "tolls")
CHECKS = {
    **{kind: functools.partial(bounded, kind) for kind in KINDS | CONVEX_KINDS},
    **{kind: functools.partial(pessimistic, kind) for kind in list(TIED_KINDS)[::3]},
    **{kind: functools.partial(with_products, kind) for kind in _GAMES},
    "free_integers": free_integers,
    "sos1": with_sos1,
    "open_product": open_product,
}


def market_split(rows=6, columns=50):
    """No solver finishes it, yet each soon has a point. Its optimum is -1 or more."""
    weights = np.random.default_rng(0).integers(0, 100, (rows, columns)).tolist()
    m = pyo.ConcreteModel()
    m.pick = pyo.Var(range(columns), within=pyo.Binary)
    m.miss = pyo.Var(range(rows), (1, -1), within=pyo.Integers, bounds=(0, 3000))
    m.halves = pyo.ConstraintList()
    for i, row in enumerate(weights):
        taken = sum(weight * m.pick[j] for j, weight in enumerate(row))
        m.halves.add(taken + m.miss[i, 1] - m.miss[i, -1] == sum(row) // 2)
    m.follower = f = Follower()
    f.level = pyo.Var(within=pyo.Integers, bounds=(0, 2))
    f.cover = pyo.Constraint(expr=2 * f.level >= m.pick[0] + m.pick[1])
    f.cost = pyo.Objective(expr=f.level)
    m.cost = pyo.Objective(expr=sum(m.miss.values()) - f.level)
    return m
