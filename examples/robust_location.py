"""Open plants and size them. Demand then takes its worst value, and goods are shipped.

The data are those of Zeng and Zhao (2013), section 4.
"""

import pyomo.environ as pyo

from pyomo_bilevel import Follower

PLANTS = TOWNS = range(3)
FIXED, PER_UNIT = [400, 414, 326], [18, 25, 20]
FREIGHT = [[22, 33, 24], [33, 23, 30], [20, 25, 27]]
DEMAND, RISE = [206, 274, 220], 40

m = pyo.ConcreteModel()
m.open = pyo.Var(PLANTS, within=pyo.Binary)
m.size = pyo.Var(PLANTS, bounds=(0, 800))
m.if_open = pyo.Constraint(PLANTS, rule=lambda m, p: m.size[p] <= 800 * m.open[p])
# Every demand must be one that can be met. Shortage variables would do as well.
m.enough = pyo.Constraint(expr=sum(m.size.values()) >= sum(DEMAND) + 1.8 * RISE)

m.nature = n = Follower()
n.rise = pyo.Var(TOWNS, bounds=(0, 1))
n.in_all = pyo.Constraint(expr=sum(n.rise.values()) <= 1.8)
n.in_two = pyo.Constraint(expr=n.rise[0] + n.rise[1] <= 1.2)

n.shipper = s = Follower()
s.ship = pyo.Var(PLANTS, TOWNS, within=pyo.NonNegativeReals)
s.supply = pyo.Constraint(PLANTS, rule=lambda s, p: sum(s.ship[p, :]) <= m.size[p])
s.demand = pyo.Constraint(
    TOWNS, rule=lambda s, t: sum(s.ship[:, t]) >= DEMAND[t] + RISE * n.rise[t]
)
freight = sum(FREIGHT[p][t] * s.ship[p, t] for p, t in s.ship)

s.cost = pyo.Objective(expr=freight)
n.harm = pyo.Objective(expr=freight, sense=pyo.maximize)
m.cost = pyo.Objective(
    expr=sum(FIXED[p] * m.open[p] + PER_UNIT[p] * m.size[p] for p in PLANTS) + freight
)

pyo.assert_optimal_termination(pyo.SolverFactory("bilevel_bc").solve(m))
print("sizes", *(f"{m.size[p].value:.1f}" for p in PLANTS))
print(f"cost = {pyo.value(m.cost):.0f}")
