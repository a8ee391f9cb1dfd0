"""Compare cuts and policies on Xu-Wang problems with sparse follower costs.

python benchmarks/policies.py [SEEDS [SECONDS]]
"""

import statistics
import sys

import pyomo.environ as pyo

from pyomo_bilevel.generators import xu_wang

# (share of the follower's variables that are integer, sizes, methods)
TRIALS = [
    (0.5, (100, 300, 500), ("auto", "follower_optimality")),
    (1.0, (20, 100, 500), ("follower_optimality", "no_good")),
]

if __name__ == "__main__":
    seeds, limit = (int(word) for word in (*sys.argv[1:3], *["3", "30"][len(sys.argv) - 1 :]))
    print("| follower | size | method | optimistic (s) | pessimistic (s) | ratio | proved | cuts |")
    print("|---|--:|---|--:|--:|--:|--:|--:|")
    for share, sizes, methods in TRIALS:
        for size in sizes:
            models = [xu_wang(size, seed, integer_share=share) for seed in range(seeds)]
            optima = {}
            for method in methods:
                solver = pyo.SolverFactory("bilevel_bc", method=method, time_limit=limit)
                runs = {
                    (policy, seed): solver.solve(model, policy=policy).bilevel
                    for policy in ("optimistic", "pessimistic")
                    for seed, model in enumerate(models)
                }
                proved = {key: run for key, run in runs.items() if run.status == "optimal"}
                for key, run in proved.items():
                    assert abs(optima.setdefault(key, run.objective) - run.objective) < 1e-3
                hope, fear = (
                    statistics.mean(min(runs[policy, seed].seconds, limit) for seed in range(seeds))
                    for policy in ("optimistic", "pessimistic")
                )
                cuts = statistics.mean(run.counts["cuts"] for run in runs.values())
                kind, share_proved = (
                    "integer" if share == 1 else "mixed",
                    f"{len(proved)} of {len(runs)}",
                )
                times = f"{hope:.1f} | {fear:.1f} | {fear / hope:.2f}"
                print(
                    f"| {kind} | {size} | `{method}` | {times} | {share_proved} | {cuts:.0f} |",
                    flush=True,
                )
