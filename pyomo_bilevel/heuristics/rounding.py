"""Turn any point, such as a relaxation's, into a leader's choice that its rows allow."""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.heuristics.base import Trials
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.problem.structure.choices import Choices
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work

_ROUND_AWAY_FROM = 0.3


def rounded_choice(choices: Choices, wanted: Floats) -> Floats:
    """Round toward doing nothing, and then away from it while there is room, the nearest first."""
    way, rows = choices.way, choices.rows
    whole = way * np.floor(way * wanted + tolerances.INTEGRALITY)
    choice = np.clip(np.where(choices.integer, whole, wanted), choices.lower, choices.upper)
    spare, home = choices.spare(choice), np.where(choices.integer, choice, choices.base)
    if (spare < 0).any() and ((at_home := choices.spare(home) - choices.slack) >= 0).all():
        # Continuous values are drawn back along a line.
        used = at_home - spare + choices.slack
        choice = home + (choice - home) * (at_home[spare < 0] / used[spare < 0]).min()
    eagerness, spare, by_column = (
        way * (wanted - choice) * choices.integer,
        choices.spare(choice),
        rows.transposed(),
    )
    for j in np.argsort(-eagerness, kind="stable").tolist():
        at, use = by_column.row(j)
        repairs = (way[j] * use[spare[at] < 0] < 0).any()
        if eagerness[j] < _ROUND_AWAY_FROM and (spare >= 0).all():
            break
        work.spend(2e-5)
        is_inside = (
            choices.integer[j] and choices.lower[j] <= choice[j] + way[j] <= choices.upper[j]
        )
        is_wanted = repairs or eagerness[j] >= _ROUND_AWAY_FROM
        if is_inside and is_wanted and (way[j] * use <= np.maximum(spare[at], 0)).all():
            choice[j] += way[j]
            spare[at] -= way[j] * use
    return choice


def follow_up(search: Search, point: Floats) -> None:
    """Try the choice that is nearest to a point of the scaled problem."""
    trials = Trials.of(search)
    point = trials.search.reduced.project(point)
    choice = rounded_choice(trials.choices, point[trials.choices.columns])
    if trials.is_new(choice) or trials.responder.has_own_variables:
        trials.run(choice, trials.search.value, point)
