"""Redo the tables of Moore and Bard, Wen and Yang, and Hocking on freshly generated problems.

python benchmarks/classics.py [SHARE]

SHARE scales the number of problems; 1 is as in the papers. Each cell reads "ours (theirs)".
"""

import itertools
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo

from pyomo_bilevel import generators

AUTO_SECONDS = 5
# By class, then variant.
MOORE_BARD = {
    "III: CPU seconds": (
        "5 1 3 1 3 1 3 1/210 1 1 1 1 1 1 1/186 27 105 17 49 12 35 9/73 5 5 4 6 5 5 4/"
        "678 77 837 70 683 57 730 50/244 46 113 41 99 36 97 32/170 42 33 28 41 38 28 24/"
        "634 178 422 175 89 72 84 66/366 103 235 81 118 78 107 59/730 272 454 311 123 123 118 118"
    ),
    "IV: nodes": (
        "86 21 56 18 51 21 49 18/250 12 10 8 14 12 10 8/541 60 313 54 169 32 166 26/"
        "243 11 11 8 12 10 10 7/483 49 415 42 343 26 362 20/380 40 239 35 225 27 223 24/"
        "90 15 15 11 13 11 9 6/366 115 249 117 51 40 47 37/136 30 84 25 41 20 38 15/"
        "128 42 70 40 30 30 27 27"
    ),
    "V: node of the best point": (
        "60 19 56 18 49 19 48 18/44 10 10 8 12 10 10 8/212 33 201 28 148 27 146 23/"
        "10 7 6 6 7 7 6 6/78 26 60 22 62 20 57 16/216 23 216 21 209 22 208 21/59 8 8 5 10 8 8 5/"
        "94 90 36 96 46 34 44 34/107 26 74 23 38 17 37 14/36 20 27 20 20 20 20 20"
    ),
}
FAILURES = (4, 5, 6, 8, 4, 5, 6, 8)
# Enumerated and accuracy, in percent.
WEN_YANG = dict(
    zip(
        itertools.product((5, 8, 10, 12, 15), (5, 10, 15)),
        zip(
            "59.3 58.4 95.0 35.2 47.6 84.1 34.3 38.1 60.7 18.5 34.7 60.8 14.8 34.7 45.5".split(),  # noqa: SIM905
            "99.2 97.9 99.3 96.8 99.5 97.2 99.5 98.3 95.8 98.7 98.0 93.5 92.0 96.4 98.4".split(),  # noqa: SIM905
            strict=True,
        ),
        strict=True,
    )
)
# Nodes, leaves and the best node, in percent.
HOCKING = {
    (5, 5): (51, 36, 30),
    (5, 8): (69, 57, 35),
    (5, 10): (71, 64, 33),
    (8, 5): (23, 14, 12),
    (8, 8): (49, 37, 17),
    (8, 10): (57, 45, 20),
    (10, 5): (13, 8, 7),
    (10, 10): (52, 42, 21),
}


def run(model, method, **options):
    started = time.process_time()
    found = pyo.SolverFactory("bilevel_bc").solve(model, method=method, **options).bilevel
    figures = {"seconds": time.process_time() - started, "status": found.status, **found.counts}
    best = found.tree and found.tree.best_node
    return figures | {"value": found.objective, "bound": found.bound, "best": best or 0}


def moore_bard(problem_class, seed):
    model = generators.moore_bard(problem_class, seed)
    runs = [run(model, "moore_bard", variant=v, node_limit=995) for v in range(1, 9)]
    auto = run(model, "auto", time_limit=AUTO_SECONDS)
    assert all(r["value"] is None or r["value"] <= auto["bound"] + 1e-3 for r in runs)
    return [*runs, auto]


def exactly(method, sizes, seed):
    model = getattr(generators, method)(*sizes, seed)
    exact, auto = run(model, method), run(model, "auto")
    assert exact["status"] == auto["status"]
    assert exact["value"] is None or abs(exact["value"] - auto["value"]) < 1e-3
    return exact, auto, run(model, "wen_yang_heuristic") if method == "wen_yang" else None


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    print("\n".join(f"| {' | '.join(map(str, row))} |" for row in rows), flush=True)


def mean(runs, place, figure):
    return statistics.mean(own[place][figure] for own in runs)


def misses(runs, place, rivals):
    def value(found):
        return -1e9 if found["value"] is None else found["value"]

    return sum(value(own[place]) < max(map(value, own[rivals])) - 0.05 for own in runs)


def show_moore_bard(pool, seeds):
    runs = {c: pool.map(moore_bard, [c] * len(seeds), seeds) for c in range(1, 11)}
    runs = {c: list(found) for c, found in runs.items()}
    everyone, header = [*itertools.chain(*runs.values())], ["class", *map(str, range(1, 9))]
    for (title, text), figure in zip(MOORE_BARD.items(), ("seconds", "nodes", "best"), strict=True):
        rows, digits = [], int(figure == "seconds")
        for (c, own), theirs in zip(runs.items(), text.split("/"), strict=True):
            cells = [
                f"{mean(own, k, figure):.{digits}f} ({n})" for k, n in enumerate(theirs.split())
            ]
            rows.append([c, *cells, *[f"{mean(own, 8, figure):.1f}"] * digits])
        if figure == "best":
            cells = (f"{misses(everyone, k, slice(8))} ({n})" for k, n in enumerate(FAILURES))
            rows.append(["failures", *cells])
        table(f"Moore and Bard, table {title}", header + ["`auto`"] * digits, rows)
    proved = sum(own[8]["status"] == "optimal" for own in everyone)
    print(
        f"\nOf {len(everyone)}, `auto` proves {proved} in {AUTO_SECONDS} s, beats variant 1 on "
        f"{misses(everyone, 0, slice(8, 9))}, and is beaten on {misses(everyone, 8, slice(8))}. "
        f"Variant 1 hits the node limit on {sum(own[0]['nodes'] >= 995 for own in everyone)}."
    )


def gather(pool, method, groups, seeds):
    found = {g: pool.map(exactly, [method] * len(seeds), [g] * len(seeds), seeds) for g in groups}
    return {sizes: list(runs) for sizes, runs in found.items()}


def seconds(runs):
    return [f"{mean(runs, place, 'seconds'):.2f}" for place in (0, 1)]


def show_wen_yang(pool, seeds):
    rows, figures = [], []
    for (leader, follower), runs in gather(pool, "wen_yang", WEN_YANG, seeds).items():
        accuracy = statistics.mean(guess["value"] / exact["value"] for exact, _, guess in runs)
        figures.append((100 * mean(runs, 0, "leaves") / 2**leader, 100 * accuracy))
        pairs = zip(figures[-1], WEN_YANG[leader, follower], strict=True)
        rows.append(
            [f"{leader}, {follower}", *(f"{a:.1f} ({b})" for a, b in pairs), *seconds(runs)]
        )
    enumerated, accuracy = map(statistics.mean, zip(*figures, strict=True))
    rows.append(["all", f"{enumerated:.1f} (48.1)", f"{accuracy:.1f} (97.4)", "", ""])
    header = ["variables", "enumerated (%)", "heuristic's accuracy (%)", "seconds", "`auto`"]
    table("Wen and Yang, tables 2 and 3", header, rows)


def show_hocking(pool, seeds):
    rows = []
    for (leader, follower), runs in gather(pool, "hocking", HOCKING, seeds).items():
        nodes = 2 ** (leader + 1) - 2
        wholes = (("nodes", nodes), ("leaves", 2**leader), ("best", nodes))
        ours = [100 * mean(runs, 0, figure) / whole for figure, whole in wholes]
        cells = (f"{a:.0f} ({b})" for a, b in zip(ours, HOCKING[leader, follower], strict=True))
        rows.append([f"{leader}, {follower}", *cells, *seconds(runs)])
    header = ["variables", "nodes (%)", "leaves (%)", "best node (%)", "seconds", "`auto`"]
    table("Hocking, table 2", header, rows)


if __name__ == "__main__":
    share = float(sys.argv[1]) if sys.argv[1:] else 1.0
    with ProcessPoolExecutor() as pool:
        for show, count in ((show_hocking, 100), (show_wen_yang, 10), (show_moore_bard, 5)):
            show(pool, range(max(round(share * count), 1)))
