"""Read a Pyomo model into a `Problem`. The model is not changed."""

from __future__ import annotations

import enum
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Piecewise, SOSConstraint, Var, maximize
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.core.expr.visitor import identify_variables

from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.modeling.blocks import ANY_BLOCK, unconditional_types
from pyomo_bilevel.modeling.expressions import (
    Call,
    NotPolynomial,
    Reader,
    domain,
    has_variable_side,
    is_empty,
)
from pyomo_bilevel.modeling.follower import FollowerData, duals_of, is_released
from pyomo_bilevel.modeling.ownership import Ownership
from pyomo_bilevel.problem.names import Names
from pyomo_bilevel.problem.polynomial import Monomial, Polynomial, value_at
from pyomo_bilevel.problem.problem import Dual, Level, Problem, Units
from pyomo_bilevel.problem.program import Product, Program
from pyomo_bilevel.problem.sparse import Floats, Matrix, Vector, union
from pyomo_bilevel.problem.structure.interaction import foreign_columns
from pyomo_bilevel.problem.structure.three_levels import innermost


class Purpose(enum.Enum):
    SOLVE = enum.auto()
    VERIFY = enum.auto()
    """The model as it was before any bilevel transformation."""
    REWRITE = enum.auto()
    """Every expression exactly as it stands."""
    EXTEND = enum.auto()
    """As REWRITE, but what cannot be read on the leader's side is left out, since it will stay."""


@dataclass(frozen=True, eq=False)
class Extraction:
    """A problem, and the Pyomo component behind each of its parts, or None if there is none."""

    problem: Problem
    owners: Ownership
    variables: list[Any]
    constraints: list[Any]
    objectives: list[Any]
    """Each follower's, then the leader's."""
    halves: dict[int, str]
    """"lower" or "upper", for the two rows of each two-sided constraint with a variable side."""
    members: dict[int, Polynomial]
    """The expression behind each column that stands for a member of a set, or an argument."""

    def completed(self, point: Floats) -> Floats:
        """With the values that follow for `members`."""
        point, functions = point.copy(), {f.argument: f for f in self.problem.program.functions}
        for column, body in sorted(self.members.items()):
            point[column] = value_at(body, point)
            if column in functions:
                point[functions[column].column] = functions[column].at(point[column])
        return point

    def current_point(self) -> Floats:
        """NaN where a variable has no value."""
        values = [0.0 if v is None else v.value for v in self.variables]
        return np.array([math.nan if value is None else value for value in values], float)

    def assignment(self, point: Floats) -> Iterator[tuple[Any, float]]:
        """Each variable with its value, and a value for those whose terms all cancelled."""
        pairs = zip(self.variables, point.tolist(), strict=True)
        yield from ((variable, value) for variable, value in pairs if variable is not None)
        known = {id(variable) for variable in self.variables}
        declared = self.owners.model.component_data_objects(Var, descend_into=ANY_BLOCK)
        if all(v.value is not None or id(v) in known for v in declared):
            return
        replaced = [c for block in self.owners.generated for c in block.record.replaced]
        for component in (*self.objectives, *self.constraints, *replaced):
            for variable in identify_variables(getattr(component, "expr", 0), include_fixed=False):
                if variable.value is None and id(variable) not in known:
                    known.add(id(variable))
                    low, high, whole = domain(variable)
                    if whole:
                        low, high = np.ceil(low), np.floor(high)
                    yield variable, float(min(max(0.0, low), high))


def extract(model: Any, purpose: Purpose = Purpose.SOLVE) -> Extraction:
    owners = Ownership(model, as_written=purpose is Purpose.VERIFY)
    owners.check_component_types(leaders_too=purpose is not Purpose.EXTEND)
    if purpose in (Purpose.REWRITE, Purpose.EXTEND):
        owners.check_two_levels()
    if purpose is not Purpose.VERIFY:
        for block in owners.generated:
            block.check_premises()
    extraction = _Extractor(owners, purpose).run()
    _check_duals_stay_with_leader(innermost(extraction.problem))
    return extraction


_Terms = tuple[list[int], list[float]]


class _Extractor:
    def __init__(self, owners: Ownership, purpose: Purpose) -> None:
        self.owners, self.purpose, self.reader = owners, purpose, Reader()
        self.reader.takes_functions = purpose in (Purpose.SOLVE, Purpose.VERIFY)
        self.products: dict[Monomial, int] = {}
        self._factors: dict[int, Monomial] = {}
        self.extras: dict[int, tuple[str, float]] = {}
        """The name and lower bound of each column that no variable or product is behind."""
        self.sources: list[Any] = []
        self.rows: list[_Terms] = []
        self.sides: list[tuple[float, float]] = []
        self.sets: list[tuple[int, ...]] = []
        self.halves: dict[int, str] = {}
        self.members: dict[int, Polynomial] = {}

    def run(self) -> Extraction:
        owners, reader = self.owners, self.reader
        objectives = objectives_of(owners)
        costs = [self.objective(objective) for objective in objectives]
        self.read_constraints()
        if self.purpose is not Purpose.EXTEND:
            self.read_sets()
        calls = self.read_calls()
        duals = [
            self.duals(f, units) for f, (_, units) in zip(owners.followers, costs, strict=False)
        ]
        self.check_stray_duals()
        inside = unconditional_types()
        for variable in owners.model.component_data_objects(Var, active=True, descend_into=inside):
            # An unused variable matters only if it can take no value at all.
            if id(variable) not in reader.places and not variable.fixed and is_empty(variable):
                reader.column(variable)

        variables, width = reader.variables, len(reader.variables)
        terms = [Vector.of(columns, values, width) for (columns, values), _ in costs]
        number = {id(follower): k for k, follower in enumerate(owners.followers)}
        column_owner, row_owner = (
            np.array(
                [-1 if c is None else number.get(id(owners.of(c)), -1) for c in items], np.intp
            )
            for items in (variables, self.sources)
        )
        column_owner[[dual.column for own in duals for dual in own]] = -1
        for call, row in calls:
            # A convex follower stays so if a function of the others' variables is the leader's.
            k, inputs = row_owner[row], [j for key in call.body for j in key]
            is_whole = any(
                v is not None and v.is_integer() for v in compress(variables, column_owner == k)
            )
            row_owner[row] = k = k if is_whole or k in column_owner[inputs] else -1
            column_owner[list(call.function[:2])] = k
        levels = tuple(
            Level(
                follower.name,
                np.flatnonzero(column_owner == k),
                np.flatnonzero(row_owner == k),
                terms[k],
                costs[k][1],
                duals[k],
            )
            for k, follower in enumerate(owners.followers)
        )
        problem = Problem(
            owners.model.name,
            self.program(terms[-1].dense()),
            self.nested(levels),
            Names(width, self.column_name),
            Names(len(self.sources), lambda row: self.sources[row].name),
            costs[-1][1],
        )
        return Extraction(
            problem, owners, variables, self.sources, objectives, self.halves, self.members
        )

    def nested(self, levels: tuple[Level, ...]) -> tuple[Level, ...]:
        """The outer followers, each holding its own."""
        owners, inside = self.owners, defaultdict[int, list[Level]](list)
        for follower, level in zip(owners.followers, levels, strict=True):
            inside[id(owners.outer(follower))].append(level)
        return tuple(
            replace(
                level,
                columns=union(level.columns, *(f.columns for f in inner)),
                rows=union(level.rows, *(f.rows for f in inner)),
                inner=tuple(inner),
            )
            if (inner := inside[id(follower)])
            else level
            for follower, level in zip(owners.followers, levels, strict=True)
            if owners.outer(follower) is None
        )

    def read_calls(self) -> list[tuple[Call, int]]:
        """Each call of a function, with the row that defines its argument."""
        found = []
        for call in self.reader.calls.values():
            function = call.function
            self.extras[function.column] = call.text, function.range(*function.domain)[0]
            self.extras[function.argument] = f"the argument of {call.text}", function.domain[0]
            self.members[function.argument] = call.body
            found.append((call, len(self.rows)))
            self.add_row(
                call.source, {(): 0.0} | call.body | {(function.argument,): -1.0}, 0.0, 0.0
            )
        return found

    def program(self, cost: Floats) -> Program:
        unknown = (-math.inf, math.inf, False)
        domains = np.reshape(
            [unknown if v is None else domain(v) for v in self.reader.variables], (-1, 3)
        )
        lower, upper, integer = domains[:, 0].copy(), domains[:, 1].copy(), domains[:, 2] == 1
        for factors, column in self.products.items():
            integer[column] = integer[list(factors)].all()
        for column, (_, least) in self.extras.items():
            lower[column] = least
        for call in self.reader.calls.values():
            lower[call.function.argument], upper[call.function.argument] = call.span
        row_lower, row_upper = np.array(self.sides, float).reshape(-1, 2).T.copy()
        matrix = Matrix.of_rows(self.rows, len(cost))
        products = tuple(Product(column, factors) for factors, column in self.products.items())
        functions = tuple(call.function for call in self.reader.calls.values())
        curved = products, tuple(self.sets), functions
        return Program(cost, lower, upper, integer, matrix, row_lower, row_upper, *curved)

    def column_name(self, column: int) -> str:
        if column in self.extras:
            return self.extras[column][0]
        if self.reader.variables[column] is not None:
            return self.reader.variables[column].name
        if len(self._factors) < len(self.products):
            self._factors = {place: factors for factors, place in self.products.items()}
        return "*".join(map(self.column_name, self._factors[column]))

    def terms(self, body: Polynomial) -> _Terms:
        keys = [key for key, value in body.items() if key and value]
        for key in keys:
            if len(key) > 1 and key not in self.products:
                self.products[key] = self.reader.extra_column()
        columns = [key[0] if len(key) == 1 else self.products[key] for key in keys]
        return columns, [body[key] for key in keys]

    def may_leave_out(self, component: Any) -> bool:
        return self.purpose is Purpose.EXTEND and self.owners.of(component) is None

    def objective(self, objective: Any) -> tuple[_Terms, Units]:
        try:
            body = {} if objective is None else self.reader.polynomial(objective.expr, objective)
        except NotPolynomial:
            if not self.may_leave_out(objective):
                raise
            body = {}
        sign = -1.0 if objective is not None and objective.sense == maximize else 1.0
        columns, values = self.terms(body)
        return (columns, [sign * value for value in values]), Units(sign, body.get((), 0.0))

    def add_row(self, source: Any, body: Polynomial, low: float, high: float) -> None:
        self.sources.append(source)
        self.rows.append(self.terms(body))
        self.sides.append((low - body[()], high - body[()]))

    def read_constraints(self) -> None:
        records = [block.record for block in self.owners.generated if self.purpose is Purpose.SOLVE]
        pairs = {id(row): found for record in records for row, found in record.equivalents}
        for constraint in self.owners.components(Constraint):
            if id(constraint) in pairs:
                for pair in pairs[id(constraint)]:
                    self.add_set(constraint, pair)
                continue
            try:
                rows = self.reader.rows(constraint, self.owners.of(constraint) is not None)
            except NotPolynomial:
                if self.may_leave_out(constraint):
                    continue
                raise
            if len(rows) == 2:
                self.halves.update(enumerate(("lower", "upper"), start=len(self.rows)))
            for row in rows:
                self.add_row(constraint, *row)

    def read_sets(self) -> None:
        for sos in self.owners.components(SOSConstraint):
            if sos.level != 1:
                is_piecewise = isinstance(sos.parent_block().parent_component(), Piecewise)
                how = ", by giving its Piecewise pw_repn='INC'" * is_piecewise
                raise ModelError(
                    f"'{sos.name}' is an SOS{sos.level} constraint, and only SOS1 is supported; "
                    f"write it with binary variables{how}"
                )
            self.add_set(sos, list(sos.get_variables()))
        for pair in self.owners.pairs():
            sides = getattr(pair, "_args", ())
            if not sides or not all(isinstance(side, InequalityExpression) for side in sides):
                raise ModelError(
                    f"'{pair.name}' does not pair two one-sided inequalities; write it as "
                    "complements(a >= 0, b >= 0), or apply 'mpec.simple_disjunction' and "
                    "'gdp.bigm' to the model as it was written"
                )
            self.add_set(pair, [side.args[1] - side.args[0] for side in sides], 0.0)

    def add_set(self, source: Any, members: Any, least: float = -math.inf) -> None:
        """At most one of the expressions is nonzero, and none is below `least`."""
        columns = []
        for member in members:
            body = self.reader.polynomial(member, source)
            used, values = self.terms(body)
            variable = self.reader.variables[used[0]] if values == [1] and not body[()] else None
            if variable is not None and domain(variable)[0] >= least:
                columns += used
            else:
                columns.append(self.reader.extra_column())
                self.extras[columns[-1]] = (f"{member} in {source.name}"[-80:], least)
                self.members[columns[-1]] = body
                self.add_row(source, body | {(columns[-1],): -1.0}, 0.0, 0.0)
        self.sets.append(tuple(columns))

    def duals(self, follower: FollowerData, units: Units) -> tuple[Dual, ...]:
        rows: dict[int, list[int]] = {}
        for row, source in enumerate(self.sources if duals_of(follower) else ()):
            rows.setdefault(id(source), []).append(row)
        found = []
        for constraint, variable in duals_of(follower):
            used = id(variable) in self.reader.places
            if variable.fixed:
                raise ModelError(
                    f"the multiplier '{variable.name}' is fixed; unfix it, and give the leader a "
                    "constraint on it if you need one"
                )
            if used and id(constraint) not in rows:
                raise ModelError(
                    f"the multiplier '{variable.name}' belongs to a constraint that is not active; "
                    "undo that, or do not use it"
                )
            idle = self.purpose is Purpose.VERIFY and not used and variable.value is None
            if id(constraint) in rows and not idle:
                factor = units.scale * self.orientation(constraint, follower)
                column = self.reader.column(variable)
                found += [Dual(column, row, factor) for row in rows[id(constraint)]]
        return tuple(found)

    def orientation(self, constraint: Any, follower: FollowerData) -> float:
        """Pyomo turns `y >= x` into `x - y <= 0`. The right-hand side is still x, not 0."""
        sides = constraint.expr.args
        if has_variable_side(constraint):
            left = sides[1]
        elif len(sides) == 2 and all(map(is_potentially_variable, sides)):
            left = sides[0]
        else:
            return 1.0
        return 1.0 if any(self.owners.of(v) is follower for v in identify_variables(left)) else -1.0

    def check_stray_duals(self) -> None:
        live = set(map(id, self.owners.followers))
        for block in self.owners.model.block_data_objects(descend_into=ANY_BLOCK):
            if isinstance(block, FollowerData) and id(block) not in live and not is_released(block):
                for _, variable in duals_of(block):
                    if id(variable) in self.reader.places:
                        raise ModelError(
                            f"'{variable.name}' is a multiplier of a follower that is not active; "
                            "activate the follower, or do not use it"
                        )


def objectives_of(owners: Ownership) -> list[Any]:
    """Each follower's, then the leader's, which may be None."""
    found: dict[int, list[Any]] = {id(owner): [] for owner in (*owners.followers, None)}
    for objective in owners.components(Objective):
        found[id(owners.of(objective))].append(objective)
    for owner in (*owners.followers, None):
        own, who = found[id(owner)], "the leader" if owner is None else f"follower '{owner.name}'"
        if len(own) > 1:
            names = listing(objective.name for objective in own)
            raise ModelError(
                f"{who} has several active objectives ({names}); deactivate all but one"
            )
        if not own and owner is not None:
            raise ModelError(f"{who} has no active objective; declare one inside it")
    return [own[0] if own else None for own in found.values()]


def _check_duals_stay_with_leader(problem: Problem) -> None:
    duals = [dual.column for level in problem.followers for dual in level.duals]
    for level in problem.followers if duals else ():
        if len(used := (foreign := foreign_columns(problem, level))[np.isin(foreign, duals)]):
            names = listing(problem.names_of(used))
            raise ModelError(f"follower '{level.name}' uses {names}; dual() is for the leader only")
