"""A regulator sets one emission cap before demand is known. A utility answers in each scenario."""

import pyomo.environ as pyo

from pyomo_bilevel import Follower

DEMANDS = [40 + 37 * k % 50 for k in range(60)]
# Capacity, and for each unit made: cost to the utility, emission, and cost to society.
PLANTS = {"coal": (60, 2, 3, 8), "gas": (40, 4, 1, 5), "import": (90, 9, 0, 11)}
capacity, cost, emission, harm = ({p: row[k] for p, row in PLANTS.items()} for k in range(4))

m = pyo.ConcreteModel()
m.cap = pyo.Var(within=pyo.Integers, bounds=(0, 20), doc="in tens")


def dispatch(f, k):
    f.make = pyo.Var(PLANTS, bounds=lambda _, p: (0, capacity[p]))
    f.demand = pyo.Constraint(expr=sum(f.make.values()) == DEMANDS[k])
    f.clean = pyo.Constraint(expr=sum(emission[p] * f.make[p] for p in PLANTS) <= 10 * m.cap)
    f.cost = pyo.Objective(expr=sum(cost[p] * f.make[p] for p in PLANTS))


m.utility = Follower(range(len(DEMANDS)), rule=dispatch)
m.harm = pyo.Objective(
    expr=sum(harm[p] * f.make[p] for f in m.utility.values() for p in PLANTS) / len(DEMANDS)
)

pyo.assert_optimal_termination(pyo.SolverFactory("bilevel_bc").solve(m))
print(f"cap = {10 * m.cap.value:g}, mean harm = {pyo.value(m.harm):.2f}")
