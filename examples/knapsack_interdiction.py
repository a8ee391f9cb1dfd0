"""A defender locks some items away, and a thief then fills a knapsack with the best of the rest."""

import pyomo.environ as pyo

from pyomo_bilevel import Follower

# Value, weight, and the cost of locking it.
ITEMS = {
    "laptop": (9, 4, 3),
    "camera": (7, 3, 2),
    "watch": (6, 1, 4),
    "vase": (8, 6, 2),
    "ring": (5, 1, 3),
    "radio": (3, 3, 1),
}
value, weight, effort = ({i: row[k] for i, row in ITEMS.items()} for k in range(3))

m = pyo.ConcreteModel()
m.lock = pyo.Var(ITEMS, within=pyo.Binary)
m.budget = pyo.Constraint(expr=sum(effort[i] * m.lock[i] for i in ITEMS) <= 6)

m.thief = f = Follower()
f.take = pyo.Var(ITEMS, within=pyo.Binary)
f.room = pyo.Constraint(expr=sum(weight[i] * f.take[i] for i in ITEMS) <= 9)
f.locked = pyo.Constraint(ITEMS, rule=lambda f, i: f.take[i] <= 1 - m.lock[i])
f.loot = pyo.Objective(expr=sum(value[i] * f.take[i] for i in ITEMS), sense=pyo.maximize)

m.loss = pyo.Objective(expr=f.loot.expr)

pyo.assert_optimal_termination(pyo.SolverFactory("bilevel_bc").solve(m))
print("lock", *(i for i in ITEMS if m.lock[i].value))
print(f"loss = {pyo.value(m.loss):g}")
