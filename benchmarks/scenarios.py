"""Time scenario models with many small followers, under both policies.

python benchmarks/scenarios.py [FOLLOWERS [SECONDS [KIND ...]]]
"""

import sys

import numpy as np
import pyomo.environ as pyo

from pyomo_bilevel import Follower

ITEMS = range(8)


def interdiction(m, f, rng):
    """The leader blocks three of eight items, and each follower then packs a knapsack."""
    f.y = pyo.Var(ITEMS, within=pyo.Binary)
    weight, gain, harm = rng.integers(1, [[9], [5], [9]], (3, len(ITEMS))).tolist()
    f.room = pyo.Constraint(expr=sum(weight[j] * f.y[j] for j in ITEMS) <= sum(weight) // 2)
    f.open = pyo.Constraint(ITEMS, rule=lambda _, j: f.y[j] <= 1 - m.x[j])
    f.gain = pyo.Objective(expr=sum(gain[j] * f.y[j] for j in ITEMS), sense=pyo.maximize)
    f.harm = pyo.Expression(expr=sum(harm[j] * f.y[j] for j in ITEMS))


def capacity(domains):
    """The leader buys three kinds of capacity, which each follower uses for five activities."""

    def rule(m, f, rng):
        f.y = pyo.Var(range(5), bounds=(0, 3), within=lambda _, j: domains[j % len(domains)])
        f.rows = pyo.ConstraintList()
        for i, use in enumerate(rng.integers(0, 5, (3, 5)).tolist()):
            f.rows.add(sum(a * f.y[j] for j, a in enumerate(use)) + f.y[i] <= 2 + 2 * m.x[i])
        gain, harm = rng.integers([[0], [-8]], [[5], [4]], (2, 5)).tolist()
        f.gain = pyo.Objective(expr=sum(a * f.y[j] for j, a in enumerate(gain)), sense=pyo.maximize)
        f.harm = pyo.Expression(expr=sum(a * f.y[j] for j, a in enumerate(harm)))

    return rule


KINDS = {
    "interdiction": interdiction,
    "integer": capacity([pyo.Integers]),
    "mixed": capacity([pyo.Integers, pyo.Reals]),
    "linear": capacity([pyo.Reals]),
}


def build(kind, count):
    m = pyo.ConcreteModel()
    if kind == "interdiction":
        m.x = pyo.Var(ITEMS, within=pyo.Binary)
        m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 3)
    else:
        m.x = pyo.Var(range(3), within=pyo.Integers, bounds=(0, 5))
    m.f = Follower(range(count), rule=lambda f, k: KINDS[kind](m, f, np.random.default_rng(k)))
    m.cost = pyo.Objective(expr=0.6 * sum(m.x.values()) + sum(f.harm for f in m.f.values()) / count)
    return m


if __name__ == "__main__":
    count, limit = (int(word) for word in (*sys.argv[1:3], *["100", "120"][len(sys.argv) - 1 :]))
    print(
        "| followers | policy | status | objective | bound | seconds |\n|---|---|---|--:|--:|--:|"
    )
    for kind in sys.argv[3:] or KINDS:
        for policy in ("optimistic", "pessimistic"):
            solver = pyo.SolverFactory("bilevel_bc", policy=policy, time_limit=limit)
            found = solver.solve(build(kind, count)).bilevel
            numbers = (found.objective or np.nan, found.bound)
            cells = (
                kind,
                policy,
                found.status,
                *(f"{n:.4f}" for n in numbers),
                f"{found.seconds:.1f}",
            )
            print("|", " | ".join(cells), "|", flush=True)
