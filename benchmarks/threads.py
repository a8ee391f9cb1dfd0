"""Time solves on one thread and on two, or simulate many workers from recorded part times.

python benchmarks/threads.py [--simulate] CASE ...

A case is an instance file, or SIZE:SEED:INTEGER_SHARE for `generators.xu_wang`.
"""

import concurrent.futures
import heapq
import math
import statistics
import sys
import time
from pathlib import Path

import pyomo.environ as pyo

from pyomo_bilevel import generators, read_instance
from pyomo_bilevel.solving.parallel import crew, job

SHORTEST, LONGEST = 3, 60
# For the simulation: how often a part is split, and what starting and passing on cost.
SECONDS_PER_SLICE, SECONDS_TO_START, SECONDS_TO_PASS_ON = 0.05, 0.7, 0.05


def solve(case, threads):
    if Path(case).exists():
        model = read_instance(case)
    else:
        size, seed, share = case.split(":")
        model = generators.xu_wang(int(size), int(seed), integer_share=float(share))
    found = pyo.SolverFactory("bilevel_bc").solve(model, threads=threads, time_limit=LONGEST)
    return (
        found.bilevel.status,
        found.bilevel.objective,
        found.bilevel.seconds,
        found.bilevel.method,
    )


def record(case):
    """Solve in one process, splitting all the time. Gives each part's seconds and its gifts."""
    seconds, gifts, clock = [], [], {}
    real_parts, real_give = job.Job.parts, job.Job.give

    def parts(own):
        if clock.setdefault("job", own) is not own:
            yield from real_parts(own)
            return
        for part in real_parts(own):
            clock["start"] = clock["split"] = time.perf_counter()
            gifts.append((id(part.nodes), []))
            yield part
            seconds.append(time.perf_counter() - clock["start"])

    def give(own, part):
        clock["split"] = time.perf_counter()
        gifts[-1][1].append((clock["split"] - clock["start"], part.nodes))
        real_give(own, part)

    def is_wanted(own):
        return own is clock.get("job") and time.perf_counter() > clock["split"] + SECONDS_PER_SLICE

    job.Job.parts, job.Job.give, job.Job.is_wanted = parts, give, property(is_wanted)
    crew._HEAD_START_SECONDS = 1e6
    status, _, total, _ = solve(case, threads=2)
    assert status == "optimal"
    places = {key: place for place, (key, _) in enumerate(gifts[: len(seconds)])}
    children = [
        [(after, places[id(nodes)]) for after, nodes in own if id(nodes) in places]
        for _, own in gifts
    ]
    return total - sum(seconds), seconds, children


def simulate(serial, seconds, children, workers):
    """Each part goes to the first free worker once it has been split off."""
    free, ready, end = [0.0, *[max(SECONDS_TO_START - serial, 0)] * (workers - 1)], [(0.0, 0)], 0.0
    while ready:
        since, part = heapq.heappop(ready)
        start = max(heapq.heappop(free), since)
        heapq.heappush(free, start + seconds[part])
        end = max(end, start + seconds[part])
        for after, child in children[part]:
            heapq.heappush(ready, (start + after + SECONDS_TO_PASS_ON, child))
    return serial + end


def compare(pool, cases):
    print("| problem | method | one thread (s) | two (s) | gain |\n|---|---|--:|--:|--:|")
    gains = []
    for case in cases:
        status, objective, alone, method = pool.submit(solve, case, 1).result()
        if status not in ("optimal", "infeasible") or alone < SHORTEST:
            continue
        other, value, together, _ = pool.submit(solve, case, 2).result()
        assert other != status or math.isclose(value or 0, objective or 0, rel_tol=1e-6), case
        gains.append(alone / together)
        cells = (
            f"{alone:.1f} | {together:.1f}{'' if other == status else ', open'} | {gains[-1]:.2f}"
        )
        print(f"| `{Path(case).name.removesuffix('.aux')}` | `{method}` | {cells} |", flush=True)
    print(f"| geometric mean of {len(gains)} | | | | {statistics.geometric_mean(gains):.2f} |")


def project(pool, cases):
    print("| problem | one thread (s) | parts | gain with 2 | 16 | 64 |\n|---|--:|--:|--:|--:|--:|")
    for case in cases:
        alone, recorded = (
            pool.submit(solve, case, 1).result()[2],
            pool.submit(record, case).result(),
        )
        gains = " | ".join(f"{alone / simulate(*recorded, count):.1f}" for count in (2, 16, 64))
        name = Path(case).name.removesuffix(".aux")
        print(f"| `{name}` | {alone:.1f} | {len(recorded[1])} | {gains} |", flush=True)


if __name__ == "__main__":
    with concurrent.futures.ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        given = [word for word in sys.argv[1:] if word != "--simulate"]
        (project if "--simulate" in sys.argv else compare)(fresh, given)
