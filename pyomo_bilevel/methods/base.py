"""The interface of a method."""

from __future__ import annotations

from pyomo_bilevel.search.state import Choice, Search


class Method:
    """One object serves every solve, so it holds no state."""

    name: str
    share = 0.0
    """Of the work that the leading method gets, when `auto` runs this one beside it."""
    lead_time = 2.5
    """If it leads: the work that is done before most others join in."""
    has_long_solves = True
    """A `mip_solver` cannot wait for its turn, so under one such a method runs only if it leads."""
    wants_heuristics = True
    has_good_points = False
    """Whether it finds better ones than a search among the leader's choices would."""

    def choose(self, search: Search) -> Choice | None:
        """Why it should lead, if it should. The first method in the list to say so does."""
        if search.options.method == "auto":
            return self.preferred(search)
        return Choice(self.name, "it was asked for") if search.options.method == self.name else None

    def preferred(self, search: Search) -> Choice | None:
        """Set if the problem's structure points to this method."""
        return None

    def head_start(self, search: Search) -> float:
        """The work that is done before it joins in, so that an easy problem does not pay for it."""
        return search.lead_time

    def check(self, search: Search) -> None:
        """Raises a `ModelError` that says why, if it cannot solve the problem."""

    def run(self, search: Search) -> None:
        """Feed the search until it is closed, or raise `Undecided`.

        Its turn may end, and it may be stopped, wherever it spends work.
        """
        raise NotImplementedError
