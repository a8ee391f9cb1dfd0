"""Cuts of the shape "one of these escapes holds, or else this row does", and their MIP form.

An escape says that a linear form reaches a threshold. For the thresholds t_1 < t_2 < ... of a
form whose least value is t_0, binaries b_1 >= b_2 >= ... and the single row

    form >= t_0 + sum_k (t_k - t_{k-1}) b_k

make b_k = 1 imply form >= t_k. The binaries are shared by all cuts. A cut is then a clause over
them, or its row relaxed by (the row's range) x (their sum). Every constant comes from a proved
range; a cut that has none is left out, and the caller branches on it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.problem.program import Program, Row, is_integral
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, sum_by
from pyomo_bilevel.settings import tolerances


@dataclass(frozen=True, eq=False)
class Form:
    """values . z[columns], known not to exceed `greatest`. Compared by identity."""

    columns: Ints
    values: Floats
    integral: bool = False
    greatest: float = np.inf

    def at(self, point: Floats) -> float:
        return float(self.values @ point[self.columns])

    def least_in(self, lower: Floats, upper: Floats) -> float:
        ends = np.where(self.values > 0, lower[self.columns], upper[self.columns])
        return float(self.values @ ends)

    def greatest_in(self, lower: Floats, upper: Floats) -> float:
        ends = np.where(self.values > 0, upper[self.columns], lower[self.columns])
        return min(self.greatest, float(self.values @ ends))


class Forms:
    """One object for each linear form, so that cuts share its binaries."""

    def __init__(self, integer: Mask) -> None:
        self._integer = integer
        self._known: dict[bytes, Form] = {}

    def get(self, columns: Ints, values: Floats, greatest: float = np.inf) -> Form:
        key = columns.tobytes() + values.tobytes()
        if key not in self._known:
            integral = is_integral(values, self._integer[columns])
            self._known[key] = Form(columns, values, integral, greatest)
        return self._known[key]


class Literal(NamedTuple):
    """form >= threshold"""

    form: Form
    threshold: float

    def shortfall(self, point: Floats) -> float:
        return self.threshold - self.form.at(point)

    def row(self) -> Row:
        return Row(self.form.columns, self.form.values, lower=self.threshold)

    def negation(self) -> Row:
        """Exact for an integral form; otherwise it overlaps the literal at the threshold."""
        return Row(self.form.columns, self.form.values, upper=self.threshold - self.form.integral)


NEVER = Literal(Form(np.empty(0, np.intp), np.empty(0), integral=True), 1.0)


class Cut(NamedTuple):
    """At every bilevel-feasible point an escape holds, or `otherwise` does."""

    escapes: tuple[Literal, ...]
    otherwise: Literal | None = None

    @property
    def literals(self) -> tuple[Literal, ...]:
        return self.escapes if self.otherwise is None else (*self.escapes, self.otherwise)

    def cuts_off(self, point: Floats) -> bool:
        return all(literal.shortfall(point) > tolerances.FEASIBILITY for literal in self.literals)

    def branches(self) -> list[list[Row]]:
        """Cases that cover the cut: the k-th literal holds, and no earlier one does."""
        literals = self.literals
        negations = [literal.negation() for literal in literals]
        return [[*negations[:k], literal.row()] for k, literal in enumerate(literals)]


Least = Callable[[Form], float]


def simplify(cut: Cut, least: Least, program: Program) -> Cut | None:
    """The cut without escapes that cannot hold, or None if it always holds."""
    escapes = tuple(
        escape
        for escape in cut.escapes
        if escape.form.greatest_in(program.lower, program.upper)
        >= escape.threshold - tolerances.FEASIBILITY
    )
    cut = Cut(escapes, cut.otherwise)
    if not escapes:
        return cut
    return None if any(least(form) >= threshold for form, threshold in cut.literals) else cut


def largest_constant(cut: Cut, least: Least) -> float:
    """The largest big-M that the MIP form of a simplified cut needs."""
    if not cut.escapes:
        return 0.0
    return max(threshold - least(form) for form, threshold in cut.literals)


def as_one_row(cut: Cut, weight: float | Floats) -> Cut:
    """For escapes that are each one above their form's least value, with one big-M or one each."""
    assert cut.otherwise is not None
    signs = [Row(form.columns, form.values, threshold - 1) for form, threshold in cut.escapes]
    row = _relaxed(cut.otherwise.row(), signs, weight)
    columns, place = np.unique(row.columns, return_inverse=True)
    values = sum_by(place, row.values, len(columns))
    return Cut((), Literal(Form(columns[values != 0], values[values != 0]), row.lower))


def _relaxed(row: Row, signs: list[Row], weight: float | Floats) -> Row:
    pairs = list(zip(np.broadcast_to(weight, len(signs)).tolist(), signs, strict=True))
    return Row(
        np.concatenate([row.columns, *(sign.columns for sign in signs)]),
        np.concatenate([row.values, *(big_m * sign.values for big_m, sign in pairs)]),
        lower=row.lower + sum(big_m * sign.lower for big_m, sign in pairs),
    )


def encode(program: Program, cuts: Iterable[Cut], least: Least) -> Program:
    """`program` with binaries and rows that impose simplified cuts of finite range."""
    cuts = list(cuts)
    thresholds: dict[Form, set[float]] = defaultdict(set)
    for cut in cuts:
        for form, threshold in cut.escapes:
            thresholds[form].add(threshold)

    rows: list[Row] = []
    # For each escape, a row that is at least its `lower`, and 1 more only if the escape holds.
    signs: dict[Literal, Row] = {}
    width = program.width
    for form, used in thresholds.items():
        steps, start = sorted(used), least(form)
        if form.integral and steps == [start + 1] and len(form.columns) <= 2:
            signs[Literal(form, steps[0])] = Row(form.columns, form.values, start)
            continue
        binaries = np.arange(width, width + len(steps))
        width += len(steps)
        values = np.concatenate([form.values, -np.diff([start, *steps])])
        rows.append(Row(np.concatenate([form.columns, binaries]), values, lower=start))
        for k, threshold in enumerate(steps):
            signs[Literal(form, threshold)] = Row(binaries[k : k + 1], np.ones(1), 0.0)
            if k:
                rows.append(Row(binaries[k - 1 : k + 1], np.array([1.0, -1.0]), lower=0.0))

    for cut in cuts:
        parts = [signs[escape] for escape in cut.escapes]
        if cut.otherwise is None:
            rows.append(_relaxed(NEVER.row(), parts, 1.0))
        else:
            weight = cut.otherwise.threshold - least(cut.otherwise.form) if parts else 0.0
            rows.append(_relaxed(cut.otherwise.row(), parts, weight))
    added = width - program.width
    return program.with_columns(np.zeros(added), np.ones(added), True).with_rows(rows)
