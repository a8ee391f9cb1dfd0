"""Switch off one technique at a time, on some instances or generated models where it acts.

python benchmarks/ablation.py FOLDER [TECHNIQUE ...]
"""

import contextlib
import dataclasses
import functools
import os
import sys
from pathlib import Path

import pyomo.environ as pyo
import scenarios

from pyomo_bilevel.batch import bench
from pyomo_bilevel.batch.bench.tables import score
from pyomo_bilevel.settings import techniques

# technique: (families, seconds, flags).
TRIALS = {
    "sign_fixing": ("denegre|xu-wang", 5),
    "dominance": ("zhang|tang|^knapsack", 5),
    "redundant_rows": ("xu-wang", 5),
    "hidden_products": ("critical", 5),
    "direction_clauses": ("denegre|zhang", 5),
    "interdiction_cuts": ("firefighter|tang", 5),
    "fractional_cuts": ("firefighter|^knapsack", 5),
    "projection": ("firefighter|^knapsack", 5),
    "reply_pool": ("generalized", 5),
    "decision_diagram": ("p0201", 20),
    "worst_first": ("zhang", 5, "--policy=pessimistic"),
    "rounded_choices": ("^knapsack", 5, "--method=follower_optimality"),
    "big_m_by_variable": ("^knapsack", 5, "--method=follower_optimality"),
}
# For the hard instances, by name only.
HARD = {
    "knapsack": ("^kp/.*KP-[12]00-100-[48]|OR5x100-0.75_[189].*100", 5),
    "subset_sums": ("KP-100-100-7-3|KP-300-100-6-3|new648", 5),
    "covering": ("bcpins.*(10_9|12_7|12_9_1)", 5),
    "relaxed_follower": ("OR(5x100-0.[25]|10x250)", 5),
    "conflict_groups": ("normalClique", 5),
    "learned_costs": ("air03|harp2", 20),
    "early_stop": ("OR(5x100-0.[25]|10x250|30x100-0.5)", 10),
}
# No instance has many followers. technique: (models, seconds).
SCENARIOS = [functools.partial(scenarios.build, kind, 50) for kind in scenarios.KINDS]
GENERATED = {
    "many_followers": (SCENARIOS, 10),
    "vertex_tables": (SCENARIOS, 10),
}


@functools.cache
def on_instances(without, families, limit, *flags):
    # The engines' techniques would not act where a special method leads.
    os.environ[techniques.VARIABLE] = without + ",knapsack" * (
        (families, limit, *flags) in TRIALS.values()
    )
    cases = bench.find_cases(Path(sys.argv[1]), None, families)
    is_checked = "--policy=pessimistic" not in flags  # The known optima are optimistic.
    cases = [case if is_checked else dataclasses.replace(case, reference=None) for case in cases]
    with contextlib.redirect_stdout(sys.stderr):
        runs = bench.run_all(cases, [f"--time-limit={limit}", *flags], limit)
    assert not any(run.fault for run in runs), runs
    return [(run.proved, run.seconds) for run in runs], sum(
        run.near for run in runs
    ) if is_checked else None


def on_models(without, makers, limit):
    os.environ[techniques.VARIABLE] = without
    solver = pyo.SolverFactory("bilevel_bc", time_limit=limit)
    runs = [solver.solve(make()).bilevel for make in makers]
    return [(run.status == "optimal", run.seconds) for run in runs], None


if __name__ == "__main__":
    print("| technique | instances | limit (s) | optimal | within 1% | shifted mean (s) |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in sys.argv[2:] or TRIALS | GENERATED:
        run, trial = (
            (on_models, GENERATED[name])
            if name in GENERATED
            else (on_instances, (TRIALS | HARD)[name])
        )
        limit, sides = trial[1], []
        for without in ("", name):
            ends, near = run(without, *trial)
            # Start-up is no part of the limit, so a proof just inside it still counts.
            solved, mean = score([(proved, min(took, limit)) for proved, took in ends], limit)
            sides.append((solved, near, f"{mean:.2f}"))
        pairs = zip(*sides, strict=True)
        cells = " | ".join("" if on is None else f"{on} → {off}" for on, off in pairs)
        print(f"| `{name}` | {len(ends)} | {limit} | {cells} |", flush=True)
