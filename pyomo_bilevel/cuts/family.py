"""What a family of cuts offers to the engines."""

from __future__ import annotations

from pyomo_bilevel.followers.oracle import Oracle, Reply
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reformulation.disjunction import Cut
from pyomo_bilevel.search.master import Master


class Family:
    """Cuts for one follower. Each holds at every bilevel-feasible point of the master."""

    def __init__(self, master: Master, oracle: Oracle) -> None:
        self.master, self.oracle, self.view = master, oracle, oracle.view
        self.value_column = int(master.value_columns[master.views.index(oracle.view)])

    @property
    def is_fractional(self) -> bool:
        """Whether `fractional` can find anything."""
        return False

    def initial(self) -> list[Cut]:
        """Cuts worth adding before the first solve."""
        return []

    def separate(self, point: Floats, reply: Reply) -> list[Cut]:
        """Cuts against a point whose follower would rather play `reply`."""
        raise NotImplementedError

    def fractional(self, point: Floats) -> list[Cut]:
        """Cuts that are likely to exclude an LP point."""
        return []
