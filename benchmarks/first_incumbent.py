"""Does Wen and Yang's heuristic pay as the start of `auto`? python benchmarks/first_incumbent.py"""

import pyomo.environ as pyo

from pyomo_bilevel.generators import wen_yang

solver, cold, warm = pyo.SolverFactory("bilevel_bc"), 0.0, 0.0
for seed in range(10):
    model = wen_yang(12, 10, seed)
    cold += solver.solve(model, load_solutions=False).bilevel.seconds
    warm += solver.solve(model, method="wen_yang_heuristic").bilevel.seconds
    warm += solver.solve(model, warmstart=True).bilevel.seconds
print(f"{cold:.1f} s without the heuristic, {warm:.1f} s with it")
