"""What the heuristics and enumeration's rules bring, on generated models that are hard for 2 s.

python benchmarks/heuristics.py
"""

import os

import pyomo.environ as pyo

from pyomo_bilevel import generators
from pyomo_bilevel.settings import techniques

SECONDS = 2


def relaxed(model, *levels):
    for variables in levels:
        for variable in variables(model).values():
            variable.domain, variable.bounds = pyo.Reals, variable.bounds
    return model


def models():
    for seed in range(2):
        yield relaxed(generators.wen_yang(60, 60, seed, rows=40), lambda m: m.x)
        yield relaxed(generators.wen_yang(150, 150, seed, rows=80), lambda m: m.x)
        yield generators.wen_yang(60, 60, seed, rows=30)
        yield generators.hocking(40, 40, seed, rows=8)
        yield generators.moore_bard(9, seed)


def gains(without):
    """All these leaders maximise."""
    os.environ[techniques.VARIABLE] = without
    solver = pyo.SolverFactory("bilevel_bc", time_limit=SECONDS)
    return [solver.solve(model).bilevel.objective for model in models()]


def follower_solves(without):
    os.environ[techniques.VARIABLE] = f"heuristics,{without}"
    found = []
    for seed in range(3):
        game = generators.wen_yang(11, 4, seed)
        game.objective.expr = -game.follower.objective.expr + sum(game.x.values())
        for model in (generators.wen_yang(11, 8, seed), game):
            found.append(pyo.SolverFactory("bilevel_bc").solve(model, method="enumeration").bilevel)
    return sum(each.counts["follower_solves"] for each in found)


if __name__ == "__main__":
    names = ("", "heuristics", "simple_choices", "rounding", "local_search", "alternating")
    runs = {name: gains(name) for name in names}
    best = [
        max(gain for gain in each if gain is not None) for each in zip(*runs.values(), strict=True)
    ]
    print(
        "| without | with a point | within 1% of the best run | mean shortfall |\n|---|--:|--:|--:|"
    )
    for name, found in runs.items():
        pairs = zip(found, best, strict=True)
        short = [min((top - gain) / abs(top), 1) if gain is not None else 1 for gain, top in pairs]
        cells = (
            len(found) - found.count(None),
            sum(s <= 0.01 for s in short),
            sum(short) / len(short),
        )
        print(
            f"| {f'`{name}`' if name else 'nothing'} | {cells[0]} | {cells[1]} | {cells[2]:.1%} |"
        )
    for name in ("", "settled_choices", "benders_cuts"):
        print(f"enumeration without {name or 'nothing'}: {follower_solves(name)} follower solves")
