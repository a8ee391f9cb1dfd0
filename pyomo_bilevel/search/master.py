"""The high-point relaxation as the engines see it, with a column for each follower's value."""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program, Row, is_integral
from pyomo_bilevel.problem.rounding import ceil
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reformulation.disjunction import Form, Forms
from pyomo_bilevel.settings import tolerances


class Master:
    def __init__(self, problem: Problem, subsolver: Subsolver) -> None:
        self.problem, self._subsolver = problem, subsolver
        self.views = [FollowerView(problem, level) for level in problem.followers]
        self.linking = problem.linking
        self.whole_linking = self.linking[problem.program.integer[self.linking]]
        """The others are prices, which do not change what is feasible for a follower."""
        count, width = len(self.views), problem.program.width
        self.value_columns = np.arange(width, width + count)
        # Solvers crawl through the range of an integer column whose steps are tiny beside its row.
        integral = [
            is_integral(view.cost, problem.program.integer)
            and np.abs(view.cost).max(initial=0) <= tolerances.LARGE_COEFFICIENT
            for view in self.views
        ]
        program = problem.program.with_columns(
            np.full(count, -np.inf), np.full(count, np.inf), integral
        ).with_rows(
            [
                Row(np.append(view.costly, column), np.append(view.cost[view.costly], -1), 0, 0)
                for view, column in zip(self.views, self.value_columns, strict=True)
            ]
        )
        # If propagation finds no point, neither will the first solve.
        self.program: Program = propagate(program) or program
        self.form = Forms(program.integer).get
        self._least: dict[Form, float] = {}
        self.is_projected = False
        self._bit_columns, self._bit_levels = np.empty(0, np.intp), np.empty(0)

    def extend(self, program: Program, bits: list[tuple[int, float]]) -> None:
        """Take a program with more columns, each of which is 1 if a column reaches a level."""
        self.program, self.form = program, Forms(program.integer).get
        self._bit_columns = np.array([column for column, _ in bits], np.intp)
        self._bit_levels = np.array([level for _, level in bits])

    def project(self, rate: float, ceiling: float, rows: list[Row]) -> None:
        """Keep only the leader's rows, and its cost on the one follower's value."""
        (view,), problem, value = self.views, self.problem, self.value_columns
        cost = self.program.cost.copy()
        cost[view.columns], cost[value] = 0, -rate
        program = self.program.take_rows(np.flatnonzero(problem.leader_rows)).with_rows(rows)
        program = program.with_cost(cost).fixing(view.columns, np.zeros(len(view.columns)))
        self.program = program.with_bounds(value, program.lower[value], ceiling)
        self.is_projected = True

    def completed(self, point: Floats) -> Floats:
        """A point of the master, rounded, and with the other columns that then result."""
        whole = self.problem.program.rounded(point[: self.problem.program.width])
        if self.is_projected:
            return np.append(whole, point[self.value_columns])
        values = [view.cost @ whole for view in self.views]
        return np.concatenate([whole, values, whole[self._bit_columns] >= self._bit_levels])

    def variable(self, column: int, sign: float = 1.0) -> Form:
        return self.form(np.array([column], dtype=np.intp), np.array([float(sign)]))

    def least(self, form: Form) -> float:
        """A lower bound on a form: from bounds where they suffice, else from an LP."""
        if form not in self._least:
            program = self.program
            least = form.least_in(program.lower, program.upper)
            if least == -np.inf or form.columns[-1] >= self.problem.program.width:
                found = self._subsolver.least(program, form.columns, form.values)
                least = max(least, float(ceil(found)) if form.integral else found)
            self._least[form] = least
        return self._least[form]
