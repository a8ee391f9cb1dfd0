"""Where the leader can block pairs of items: sort the items into few groups, and block within each.

The follower can then take one item of each group. For cliques this is Turán's construction.
"""

from __future__ import annotations

import itertools

import numpy as np

from pyomo_bilevel.heuristics.base import Heuristic, Trials
from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.sparse import Floats, Ints, marked
from pyomo_bilevel.problem.structure.zero_sum import zero_sum_rate
from pyomo_bilevel.search.state import Boost, Search
from pyomo_bilevel.tasks import work

_SHORT_ROW, _MOST_ITEMS, _MOST_ROWS = 4, 300, 50_000
_STEPS_PER_ITEM, _TABU = 30, 7
_FREE, _NO_BLOCKER = -1, -2


class ConflictGroups(Heuristic):
    name = "conflict_groups"
    share = 0.1

    def applies(self, search: Search) -> bool:
        program = search.problem.program
        is_plain = bool(program.binary.all()) and program.height <= _MOST_ROWS
        return super().applies(search) and is_plain and zero_sum_rate(search.problem) is not None

    def run(self, search: Search) -> None:
        trials = Trials.of(search)
        search.boosts[self.name] = Boost(1.0)
        if (blockers := _blockers(trials)) is None:
            return
        choices = trials.choices
        shares = np.abs(choices.rows.values) / choices.spare(choices.base)[choices.rows.rows]
        use = np.bincount(choices.rows.columns, shares, len(choices.columns))
        costs = np.append(use, [1 + use.sum(), 0.0])[blockers]
        for count in range(1, len(blockers)):
            groups = _grouped(costs, count, trials.random)
            chosen = blockers[groups[:, None] == groups]
            choice = choices.base + choices.way * marked(chosen[chosen >= 0], len(use))
            if _NO_BLOCKER not in chosen and choices.admits(choice):
                trials.run(choice, trials.search.value)
                return


def _blockers(trials: Trials) -> Ints | None:
    """For each pair of gainful items, a linking variable that keeps them apart, by probing."""
    choices, (level,) = trials.choices, trials.problem.followers
    rows = trials.problem.program.take_rows(level.rows)
    items = level.columns[level.cost[level.columns] != 0]
    if not 2 < len(items) <= _MOST_ITEMS:
        return None
    held = rows.matrix.take_columns(items)
    short = np.flatnonzero((held.lengths > 1) & (rows.matrix.lengths <= _SHORT_ROW))
    pairs = {p for i in short for p in itertools.combinations(sorted(held.row(i)[0].tolist()), 2)}
    # With fewer, no group could be larger than a pair or two.
    if len(pairs) < len(items) ** 2 / 8:
        return None
    taken = np.where(level.cost < 0, rows.upper, rows.lower)
    rows = rows.take_rows(np.flatnonzero(rows.matrix.lengths <= _SHORT_ROW))
    blockers = np.where(np.eye(len(items), dtype=bool), _FREE, _NO_BLOCKER)
    for a, b in sorted(pairs):
        box = propagate(rows.fixing(items[[a, b]], taken[items[[a, b]]]))
        if box is None:
            blockers[a, b] = blockers[b, a] = _FREE
            continue
        furthest = np.where(choices.way > 0, box.upper[choices.columns], box.lower[choices.columns])
        if len(found := np.flatnonzero(furthest == choices.base)):
            blockers[a, b] = blockers[b, a] = found[0]
    return blockers if blockers.max() >= 0 else None


def _grouped(costs: Floats, count: int, random: np.random.Generator) -> Ints:
    """A tabu search for groups whose inner pairs cost little."""
    size = len(costs)
    groups, everyone = random.permutation(size) % count, np.arange(size)
    inner, free_at = costs @ np.eye(count)[groups], np.zeros((size, count))
    best, least = groups.copy(), inner[everyone, groups].sum()
    for step in range(_STEPS_PER_ITEM * size):
        work.spend(3e-5 + 1e-8 * inner.size)
        change = np.where(free_at <= step, inner - inner[everyone, groups, None], np.inf)
        change[everyone, groups] = np.inf
        if np.isinf(change.min()):
            break
        item, group = divmod(int(change.argmin()), count)
        free_at[item, groups[item]] = step + _TABU + random.integers(_TABU)
        inner[:, groups[item]] -= costs[item]
        inner[:, group] += costs[item]
        groups[item] = group
        if (total := inner[everyone, groups].sum()) < least:
            best, least = groups.copy(), total
    return best
