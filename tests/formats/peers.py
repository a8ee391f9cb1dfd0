"""What SCIP, Gurobi and CPLEX make of a matrix file, in one form that can be compared."""

import math
from typing import NamedTuple

import numpy as np


class Reading(NamedTuple):
    maximises: bool
    constant: float
    columns: dict
    """By name: cost, lower bound, upper bound and whether it is integer."""
    rows: dict
    """By name: lower side, upper side and coefficients."""


def _side(value):
    return math.copysign(math.inf, value) if abs(value) >= 1e20 else value


def _column(cost, low, high, whole):
    low, high = _side(low), _side(high)
    # Gurobi rounds an integer's bounds as it reads them.
    return (cost, np.ceil(low), np.floor(high), True) if whole else (cost, low, high, False)


def reading(maximises, constant, columns, rows):
    """Rows without a side say nothing, and solvers differ in whether they keep them."""
    return Reading(
        maximises,
        constant,
        {name: _column(*rest) for name, *rest in columns},
        {
            name: (_side(low), _side(high), {column: a for column, a in terms if a})
            for name, low, high, terms in rows
            if low > -1e20 or high < 1e20
        },
    )


def scip():
    import pyscipopt

    m = pyscipopt.Model()
    m.hideOutput()

    def read(path):
        m.readProblem(str(path))
        columns = [
            (v.name, v.getObj(), v.getLbOriginal(), v.getUbOriginal(), v.vtype() != "CONTINUOUS")
            for v in m.getVars()
        ]
        rows = []
        for c in m.getConss():
            terms = {}
            for v, a in zip(m.getConsVars(c), m.getConsVals(c), strict=True):
                terms[v.name] = terms.get(v.name, 0) + a
            rows.append((c.name, m.getLhs(c), m.getRhs(c), terms.items()))
        return reading(m.getObjectiveSense() == "maximize", m.getObjoffset(), columns, rows)

    return read


def gurobi():
    import gurobipy

    env = gurobipy.Env(params={"OutputFlag": 0})

    def read(path):
        with gurobipy.read(str(path), env) as m:
            columns = {v.VarName: (v.Obj, v.LB, v.UB, v.VType != "C") for v in m.getVars()}
            rows = []
            for c in m.getConstrs():
                row = m.getRow(c)
                terms = {row.getVar(k).VarName: row.getCoeff(k) for k in range(row.size())}
                low = -math.inf if c.Sense == "<" else c.RHS
                high = math.inf if c.Sense == ">" else c.RHS
                # A range is kept as an equation with a slack column.
                if a := terms.pop(slack := f"MPS_Rg{c.ConstrName}", 0):
                    low, high = sorted(c.RHS - a * end for end in columns.pop(slack)[1:3])
                rows.append((c.ConstrName, low, high, terms.items()))
            named = [(name, *rest) for name, rest in columns.items()]
            return reading(m.ModelSense < 0, m.ObjCon, named, rows)

    return read


def cplex():
    import cplex

    m = cplex.Cplex()
    for mute in (m.set_log_stream, m.set_results_stream, m.set_warning_stream, m.set_error_stream):
        mute(None)

    def read(path):
        m.read(str(path))
        v, c = m.variables, m.linear_constraints
        names = v.get_names()
        is_lp = m.get_problem_type() == m.problem_type.LP
        whole = [kind != "C" for kind in ("C" * len(names) if is_lp else v.get_types())]
        limits = v.get_lower_bounds(), v.get_upper_bounds()
        columns = zip(names, m.objective.get_linear(), *limits, whole, strict=True)
        rows = []
        for i in range(c.get_num()):
            side, row = c.get_rhs(i), c.get_rows(i)
            other = {"L": -math.inf, "G": math.inf, "E": side, "R": side + c.get_range_values(i)}
            terms = zip((names[j] for j in row.ind), row.val, strict=True)
            rows.append((c.get_names(i), *sorted([side, other[c.get_senses(i)]]), terms))
        maximises = m.objective.get_sense() == m.objective.sense.maximize
        return reading(maximises, m.objective.get_offset(), columns, rows)

    return read
