"""Switch off one technique at a time, on some families where it acts.

python benchmarks/ablation.py FOLDER [TECHNIQUE ...]
"""

import contextlib
import functools
import os
import sys
from pathlib import Path

from pyomo_bilevel import bench, techniques
from pyomo_bilevel.bench.tables import score

# technique: (families, seconds). Heuristics matter when time runs out, so theirs is short.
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
    "heuristics": ("firefighter|^knapsack|zhang|xu-wang", 0.5),
}


@functools.cache
def run(case, limit, without):
    os.environ[techniques.VARIABLE] = without
    with contextlib.redirect_stdout(sys.stderr):
        (found,) = bench.run_all([case], [f"--time-limit={limit}"], limit)
    assert not found.fault, found
    return found


if __name__ == "__main__":
    print("| technique | instances | limit (s) | optimal | within 1% | shifted mean (s) |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in sys.argv[2:] or TRIALS:
        families, limit = TRIALS[name]
        cases, sides = bench.find_cases(Path(sys.argv[1]), None, families), []
        for without in ("", name):
            runs = [run(case, limit, without) for case in cases]
            # Start-up is no part of the limit, so a proof just inside it still counts.
            solved, mean = score([(r.proved, min(r.seconds, limit)) for r in runs], limit)
            sides.append((solved, sum(r.near for r in runs), f"{mean:.2f}"))
        cells = " | ".join(f"{on} → {off}" for on, off in zip(*sides, strict=True))
        print(f"| `{name}` | {len(cases)} | {limit} | {cells} |", flush=True)
