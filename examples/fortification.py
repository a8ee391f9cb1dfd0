"""Guard two depots. An attacker then destroys two others, and the rest supply the towns."""

import pyomo.environ as pyo

from pyomo_bilevel import Follower

# Kilometre along a road; and a depot's stock, or a town's demand.
DEPOTS = {"west": (2, 30), "bridge": (9, 25), "mill": (15, 40), "port": (22, 20), "east": (28, 25)}
TOWNS = {"A": (0, 15), "B": (8, 20), "C": (17, 25), "D": (26, 15)}
PENALTY = 40

m = pyo.ConcreteModel()
m.guard = pyo.Var(DEPOTS, within=pyo.Binary)
m.guards = pyo.Constraint(expr=sum(m.guard.values()) <= 2)

m.attacker = a = Follower()
a.hit = pyo.Var(DEPOTS, within=pyo.Binary)
a.teams = pyo.Constraint(expr=sum(a.hit.values()) <= 2)
a.unguarded = pyo.Constraint(DEPOTS, rule=lambda a, d: a.hit[d] <= 1 - m.guard[d])

a.operator = o = Follower()
o.ship = pyo.Var(DEPOTS, TOWNS, within=pyo.NonNegativeReals)
o.short = pyo.Var(TOWNS, within=pyo.NonNegativeReals)
o.stock = pyo.Constraint(
    DEPOTS, rule=lambda o, d: sum(o.ship[d, :]) <= DEPOTS[d][1] * (1 - a.hit[d])
)
o.demand = pyo.Constraint(TOWNS, rule=lambda o, t: sum(o.ship[:, t]) + o.short[t] == TOWNS[t][1])
cost = sum(abs(DEPOTS[d][0] - TOWNS[t][0]) * o.ship[d, t] for d, t in o.ship)
cost += PENALTY * sum(o.short.values())

o.cost = pyo.Objective(expr=cost)
a.damage = pyo.Objective(expr=cost, sense=pyo.maximize)
m.cost = pyo.Objective(expr=cost)

pyo.assert_optimal_termination(pyo.SolverFactory("bilevel_bc").solve(m))
print("guard", *(d for d in DEPOTS if m.guard[d].value))
print("worst attack", *(d for d in DEPOTS if a.hit[d].value))
print(f"cost = {pyo.value(m.cost):g}")
