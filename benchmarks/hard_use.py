"""Time Ctrl-C in each kind of search, and watch memory over many solves. Linux only.

python benchmarks/hard_use.py
"""

import os
import signal
import subprocess
import threading
import time
from pathlib import Path

import pyomo.environ as pyo

from pyomo_bilevel import generators
from pyomo_bilevel.pricing import set_c, solve_market

SECONDS_TO_CTRL_C = 2
SOLVES = 1000


def solve(model, **options):
    return pyo.SolverFactory("bilevel_bc").solve(model, time_limit=20, **options).bilevel


def continuous(model, leader):
    for variable in (model.x if leader else model.follower.y).values():
        variable.domain, variable.bounds = pyo.Reals, variable.bounds
    return model


def searches():
    hard = generators.xu_wang(500, 0)
    for method in ("value_function", "branch_and_cut", "follower_optimality"):
        yield method, lambda method=method: solve(hard, method=method)
    yield "pessimistic", lambda: solve(hard, policy="pessimistic", method="follower_optimality")
    yield "two threads", lambda: solve(hard, threads=2)
    for name in ("highs", "cbc"):
        yield f"mip_solver={name}", lambda name=name: solve(hard, mip_solver=name)
    linear = continuous(generators.xu_wang(300, 0), leader=False)
    yield "kkt", lambda: solve(linear, method="kkt")
    sliding = continuous(generators.xu_wang(300, 0), leader=True)
    yield "infimum", lambda: solve(sliding)
    classic = generators.moore_bard(10, 0)
    yield "moore_bard", lambda: solve(classic, method="moore_bard")
    market = set_c(75, 25, 1)
    for method in ("auto", "improved_n_ary"):
        yield f"pricing, {method}", lambda m=method: solve_market(market, m, time_limit=20).result


def megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


if __name__ == "__main__":
    small = [generators.hocking(3, 3, seed) for seed in range(5)]
    methods = ("value_function", "branch_and_cut", "follower_optimality", "hocking")
    for count in range(SOLVES + 101):
        solve(small[count % 5], method=methods[count % 4])
        if count % 500 == 100:
            print(f"after {count} solves: {megabytes():.1f} MB", flush=True)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name, search in searches():
        # From outside, as a keyboard's is: a thread would have to wait for the interpreter.
        press = f"sleep {SECONDS_TO_CTRL_C}; kill -INT {os.getpid()}"
        with subprocess.Popen(press, shell=True) as keyboard:
            due, found = time.perf_counter() + SECONDS_TO_CTRL_C, search()
            late = time.perf_counter() - due
            keyboard.kill()
        figure = f"{late:5.2f} s" if found.message == "interrupted" else "ended before the press"
        print(f"{name:<24} {figure}  {found.status}", flush=True)
        while threading.active_count() > 1:
            time.sleep(0.1)
