"""A method's view of a search that is divided among processes.

The search falls into *parts* that together hold every wanted point. A method works on one part at a
time, and gives some of it away when another process is idle. The least of the parts' bounds is a
bound on the whole. Parts may overlap, which only costs time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from pyomo_bilevel.backends.base import Forest, Handover


class Part(NamedTuple):
    bound: float = -math.inf
    nodes: Sequence[Any] = ()
    """Where to search, in the method's own terms. With none, it is everywhere."""


class Share:
    """This one is that of a method that works alone."""

    is_divided = False

    def parts(self) -> Iterator[Part]:
        """To ask for the next part is to say that the last one holds no more wanted points."""
        yield Part()

    def overall(self, bound: float) -> float:
        """Take a bound on the present part, and give one on the whole."""
        return bound

    def show(self, bound: float) -> None:
        """Take a bound on the present part that has had no second opinion yet."""

    def withdraw(self) -> None:
        """Forget the bounds that were only shown."""

    @property
    def is_wanted(self) -> bool:
        """Whether another process is waiting for some of the present part."""
        return False

    def give(self, part: Part) -> None:
        """Call it before any bound that leaves `part` out."""
        raise NotImplementedError

    def handover(
        self,
        start: Forest | None,
        as_node: Callable[[Forest], Any] = lambda forest: forest,
    ) -> Handover | None:
        """For a solver's tree that searches the present part."""

        def give(forest: Forest) -> None:
            self.give(Part(min(subtree.bound for subtree in forest.subtrees), [as_node(forest)]))

        return Handover(start, lambda: self.is_wanted, give) if self.is_divided else None

    def tell(self, lesson: object) -> None:
        """Pass on something that may help the others. It need not arrive."""

    def heard(self) -> Sequence[Any]:
        """The others' lessons since the last call."""
        return ()
