"""An incumbent sets its output first. Three rivals then play a Cournot game for what is left."""

import pyomo.environ as pyo

from pyomo_bilevel import Follower

CHOKE_PRICE, OWN_COST = 100, 10
COSTS = {"north": 12, "south": 16, "island": 20}

m = pyo.ConcreteModel()
m.output = pyo.Var(bounds=(0, CHOKE_PRICE))
m.rival = Follower(COSTS)
for rival in m.rival.values():
    rival.output = pyo.Var(bounds=(0, CHOKE_PRICE))

# Each rival's profit depends on the others' outputs, so they play a Nash equilibrium.
price = CHOKE_PRICE - m.output - sum(rival.output for rival in m.rival.values())
for name, rival in m.rival.items():
    rival.profit = pyo.Objective(expr=(price - COSTS[name]) * rival.output, sense=pyo.maximize)
m.profit = pyo.Objective(expr=(price - OWN_COST) * m.output, sense=pyo.maximize)

pyo.assert_optimal_termination(pyo.SolverFactory("bilevel_bc").solve(m))
print(f"output {m.output.value:.1f}, price {pyo.value(price):.1f}")
print(f"profit = {pyo.value(m.profit):.1f}")
