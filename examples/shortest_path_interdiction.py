"""Place two checkpoints so that a smuggler's fastest route is as slow as can be."""

import pyomo.environ as pyo

from pyomo_bilevel import Follower

# Hours on each road, and the delay that a checkpoint adds.
ROADS = {
    ("port", "a"): (2, 4),
    ("port", "b"): (3, 2),
    ("a", "b"): (1, 3),
    ("a", "c"): (4, 5),
    ("b", "c"): (2, 6),
    ("b", "city"): (9, 2),
    ("c", "city"): (2, 3),
}
SUPPLY = {"port": 1, "a": 0, "b": 0, "c": 0, "city": -1}

m = pyo.ConcreteModel()
m.check = pyo.Var(ROADS, within=pyo.Binary)
m.staff = pyo.Constraint(expr=sum(m.check.values()) <= 2)

m.smuggler = f = Follower()
f.use = pyo.Var(ROADS, bounds=(0, 1))
f.time = pyo.Objective(
    expr=sum((hours + delay * m.check[r]) * f.use[r] for r, (hours, delay) in ROADS.items())
)


@f.Constraint(SUPPLY)
def flow(f, place):
    leaving = sum(f.use[r] for r in ROADS if r[0] == place)
    return leaving - sum(f.use[r] for r in ROADS if r[1] == place) == SUPPLY[place]


m.delay = pyo.Objective(expr=f.time.expr, sense=pyo.maximize)

pyo.assert_optimal_termination(pyo.SolverFactory("bilevel_bc").solve(m))
print("checkpoints:", *(r for r in ROADS if m.check[r].value))
print(f"hours = {pyo.value(m.delay):g}")
