"""The solvers inside a host program that has threads and uses them too."""

import os
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

from pyomo_bilevel.backends.chatter import without_chatter
from tests import cases
from tests.support import solve

MANY_THREADS = """
import sys, threading
import pyomo.environ as pyo
import pyomo_bilevel

def request(values):
    m = pyo.ConcreteModel()
    m.side = pyo.Var(range(3), bounds=(0, 4))
    m.fence = pyo.Constraint(expr=m.side[0] + m.side[1] + m.side[2] <= 3)
    m.volume = pyo.Objective(expr=-m.side[0] * m.side[1] - m.side[2] ** 2 / 9)
    solver = pyo.SolverFactory("bilevel_bc", mip_solver=sys.argv[1] or None)
    values.append(round(solver.solve(m).bilevel.objective, 3))

def serve(values):
    threading.main_thread().join()
    for _ in range(70):
        thread = threading.Thread(target=request, args=[values])
        thread.start()
        thread.join()
    print(values.count(-2.25))

request([])
threading.Thread(target=serve, args=[[]]).start()
"""


@pytest.mark.parametrize("name", ["", "scip_direct"])
def test_products_in_more_threads_than_scip_can_number(name):
    command, root = [sys.executable, "-c", MANY_THREADS, name], Path(__file__).parents[2]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=root)
    assert (ended.returncode, ended.stdout.strip()) == (0, "70"), ended.stderr


def test_highs_with_one_number_of_threads_after_another():
    plain = pyo.ConcreteModel()
    plain.x = pyo.Var(bounds=(1, 2))
    plain.cost = pyo.Objective(expr=plain.x)
    for options in (
        {"mip_solver": "highs", "threads": 3},
        {"mip_solver": "appsi_highs"},
        {"mip_options": {"threads": 2}},
    ):
        pyo.assert_optimal_termination(
            pyo.SolverFactory("highs").solve(plain, options={"threads": 4})
        )
        # A small mixed program gets a second opinion, on one thread.
        m = cases.high_point_trap(x=cases.REAL)
        assert solve(m, **options).bilevel.objective == pytest.approx(-12)


def test_only_scip_s_lines_are_kept_off_standard_error(capfd):
    with without_chatter(), without_chatter():
        os.write(2, b"Cannot set feasibility tolerance to small value 1e-11 without GMP\n")
        os.write(2, b"the host's own line\n[solve.c:4216] ERROR: (node 9) unresolved\n")
    os.write(2, b"later\n")
    assert sorted(capfd.readouterr().err.splitlines()) == ["later", "the host's own line"]
