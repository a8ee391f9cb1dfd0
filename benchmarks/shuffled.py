"""Run the benchmark on copies of the instances with rows and columns in random order.

python benchmarks/shuffled.py FOLDER [--pyomo]

With --pyomo, each copy is built as a Pyomo model and solved through SolverFactory.
"""

import dataclasses
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_bilevel import read_instance
from pyomo_bilevel.batch import bench
from pyomo_bilevel.formats.instance import read_problem
from pyomo_bilevel.formats.writing import write_problem
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.sparse import positions

LIMIT = 30


def shuffled(case, folder, rng):
    problem = read_problem(case.path)
    program, (level,), units = problem.program, problem.followers, problem.units
    columns, rows = rng.permutation(program.width), rng.permutation(program.height)
    level = Level(
        level.name,
        np.sort(positions(columns, program.width)[level.columns]),
        np.sort(positions(rows, program.height)[level.rows]),
        level.cost[columns],
    )
    program = program.take_rows(rows).take_columns(columns, np.zeros(program.width))
    path = folder / f"{case.name}.mps"
    names = [f"C{j}" for j in range(program.width)], [f"R{i}" for i in range(program.height)]
    write_problem(Problem("shuffled", program, (level,), *names), path)
    optimum = (case.reference.optimum - units.offset) / units.scale
    reference = dataclasses.replace(case.reference, optimum=optimum, sense=1)
    return dataclasses.replace(case, path=path, reference=reference)


def solve_as_model(path, out):
    found = pyo.SolverFactory("bilevel_bc").solve(read_instance(path), time_limit=LIMIT).bilevel
    answer = {"status": found.status, "objective_value": found.objective, "bound": found.bound}
    Path(out).write_text(json.dumps(answer))


if __name__ == "__main__" and sys.argv[1] == "solve":
    solve_as_model(sys.argv[-4], sys.argv[-2].removeprefix("--json="))
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rng = np.random.default_rng(0)
        cases = [
            shuffled(case, Path(scratch), rng)
            for case in bench.find_cases(Path(sys.argv[1]), None, "")
        ]
        this_script = f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')"
        way = {"command": this_script} if "--pyomo" in sys.argv else {}
        runs = bench.run_all(cases, [f"--time-limit={LIMIT}"], LIMIT, **way)
        print("\n" + bench.family_table(runs, LIMIT))
