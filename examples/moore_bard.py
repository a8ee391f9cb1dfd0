"""Example 1 of Moore and Bard (1990). The leader would like y = 4, but the follower plays 2."""

import pyomo.environ as pyo

from pyomo_bilevel import Follower

m = pyo.ConcreteModel()
m.x = pyo.Var(within=pyo.NonNegativeIntegers)

m.follower = f = Follower()
f.y = pyo.Var(within=pyo.NonNegativeIntegers)
f.cost = pyo.Objective(expr=f.y)
f.rows = pyo.ConstraintList()
f.rows.add(-25 * m.x + 20 * f.y <= 30)
f.rows.add(m.x + 2 * f.y <= 10)
f.rows.add(2 * m.x - f.y <= 15)
f.rows.add(2 * m.x + 10 * f.y >= 15)

m.profit = pyo.Objective(expr=m.x + 10 * f.y, sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("bilevel_bc").solve(m)
    pyo.assert_optimal_termination(results)
    print(f"x = {m.x.value:g}, y = {f.y.value:g}, profit = {pyo.value(m.profit):g}")
