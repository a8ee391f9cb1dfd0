"""Write a `Program` into a SCIP model.

Products and functions are written out where they are used, so that SCIP can see what is convex.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from pyomo_bilevel.backends.work_model import load_work
from pyomo_bilevel.problem.functions import Function
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.tasks import work

_WORK_TO_START = 4e-3

WITHOUT_DUAL_REDUCTIONS = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
}
WHERE_PRESENT = {"presolving/implint/maxrounds": 0, "presolving/milp/maxrounds": 0}
# Counted among the dual reductions, but they rest on the cutoff alone.
_FROM_CUTOFF = {
    "propagating/redcost/force": True,
    "propagating/rootredcost/force": True,
    "propagating/pseudoobj/force": True,
}


def forbid_dual_reductions(model: pyscipopt.Model) -> None:
    """They assume that SCIP sees every constraint."""
    model.setParams({**WITHOUT_DUAL_REDUCTIONS, **_FROM_CUTOFF})
    for name, value in WHERE_PRESENT.items():
        with contextlib.suppress(KeyError):
            model.getParam(name)
            model.setParam(name, value)


def load(model: pyscipopt.Model, program: Program) -> list[Any]:
    """Add the program to an empty model, and return its variables."""
    work.spend(_WORK_TO_START + load_work(program) + 5e-6 * program.width)
    columns = (program.integer, program.lower, program.upper, program.cost)
    products = {column: factors for column, factors, _ in program.open_products}
    grouped = {j for group in (*products.values(), *program.sos1) for j in group}
    written_out = {*products, *(f.column for f in program.functions if f.column not in grouped)}
    variables = [
        model.addVar(f"z{j}", "C", 0, 0)
        if j in written_out
        else model.addVar(f"z{j}", "I" if whole else "C", finite(low), finite(high), cost)
        for j, (whole, low, high, cost) in enumerate(
            zip(*(a.tolist() for a in columns), strict=True)
        )
    ]
    terms, curves = [Term(variable) for variable in variables], dict[int, Any]()
    for column, factors in products.items():
        terms[column] = Term(*(v for factor in factors for v in terms[factor].vartuple))
    for function in program.functions:
        curve = _curve(function, variables[function.argument])
        if function.column in written_out:
            curves[function.column] = curve
        else:
            model.addCons(curve - variables[function.column] == 0)
    for row in (*program.each_row(), *program.product_bounds()):
        work.spend(1e-5 + 1e-6 * len(row.columns))
        model.addCons(constraint(terms, row, curves))
    costly = np.array([j for j in sorted(written_out) if program.cost[j]], dtype=np.intp)
    if len(costly):
        terms.append(Term(model.addVar("products", "C", None, None, 1.0)))
        row = Row(np.append(costly, program.width), np.append(program.cost[costly], -1), upper=0)
        model.addCons(constraint(terms, row, curves))
    for members in program.sos1:
        model.addConsSOS1([variables[j] for j in members])
    return variables


def _curve(function: Function, argument: Any) -> Any:
    if function.kind == "power":
        return pyscipopt.scip.buildGenExprObj(argument) ** function.exponent
    return abs(argument) if function.kind == "abs" else getattr(pyscipopt, function.kind)(argument)


def constraint(terms: list[Any], row: Row, curves: Mapping[int, Any] | None = None) -> ExprCons:
    body: dict[Any, float] = {}
    others = []
    for j, value in zip(row.columns.tolist(), row.values.tolist(), strict=True):
        if curves and j in curves:
            others.append(value * curves[j])
        else:
            body[terms[j]] = body.get(terms[j], 0.0) + value
    return ExprCons(sum(others, Expr(body)), finite(row.lower), finite(row.upper))


def narrow(model: pyscipopt.Model, child: Any, variable: Any, low: float, high: float) -> None:
    """For bounds that cross by no more than the tolerance."""
    if model.isGT(low, variable.getLbLocal()):
        model.chgVarLbNode(child, variable, min(low, variable.getUbLocal()))
    if model.isLT(high, variable.getUbLocal()):
        model.chgVarUbNode(child, variable, max(high, low))


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
