"""A chain opens shops. Each town then goes to the nearest one, which may be a rival's."""

import pyomo.environ as pyo

from pyomo_bilevel import Follower

# Kilometre along a road; and a shop's rent, or what a town spends.
SITES = {"west": (1, 9), "bridge": (8, 14), "mill": (14, 11), "east": (23, 12)}
TOWNS = {"A": (0, 8), "B": (6, 12), "C": (10, 9), "D": (16, 10), "E": (20, 7), "F": (26, 6)}
RIVAL = 18.5

m = pyo.ConcreteModel()
m.open = pyo.Var(SITES, within=pyo.Binary)


def choice(f, town):
    here = TOWNS[town][0]
    f.goes = pyo.Var(SITES, within=pyo.Binary)
    f.to_rival = pyo.Var(within=pyo.Binary)
    f.one = pyo.Constraint(expr=sum(f.goes.values()) + f.to_rival == 1)
    f.if_open = pyo.Constraint(SITES, rule=lambda f, s: f.goes[s] <= m.open[s])
    f.distance = pyo.Objective(
        expr=sum(abs(SITES[s][0] - here) * f.goes[s] for s in SITES)
        + abs(RIVAL - here) * f.to_rival
    )


m.town = Follower(TOWNS, rule=choice)
m.profit = pyo.Objective(
    expr=sum(spends * (1 - m.town[t].to_rival) for t, (_, spends) in TOWNS.items())
    - sum(rent * m.open[s] for s, (_, rent) in SITES.items()),
    sense=pyo.maximize,
)

pyo.assert_optimal_termination(pyo.SolverFactory("bilevel_bc").solve(m))
print("open", *(s for s in SITES if m.open[s].value))
print(f"profit = {pyo.value(m.profit):g}")
