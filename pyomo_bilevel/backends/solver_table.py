"""What we know of each solver that Pyomo can drive. docs/solvers.md gives the same in words.

A row describes a solver. What one of its Pyomo interfaces accepts is found by trying.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from pyomo_bilevel.backends import xpress_signals
from pyomo_bilevel.backends.base import Stop
from pyomo_bilevel.errors import OptionError
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import keyboard


def _nothing(solver: Any) -> None:
    return None


@dataclass(frozen=True)
class Traits:
    """The defaults are for a solver that we do not know."""

    kind: str = ""
    exact: Mapping[str, Any] = field(default_factory=dict)
    """Settings that make "optimal" mean optimal. They override the user's."""
    inexact: tuple[str, ...] = ()
    """Other names for a gap or cutoff, which must stay unset."""
    safe: Mapping[str, Any] = field(default_factory=dict)
    """Settings that avoid its known faults. The user's override them."""
    after_failure: Mapping[str, Any] | None = None
    """Settings for one more try."""
    products: Mapping[str, Any] | None = None
    """Settings for global optima with products, if it can find those."""
    sos1: bool = False
    time_limit: str | None = None
    threads: str | None = None
    is_parallel: bool = False
    """Whether it takes every core unless told otherwise."""
    seed: str | None = None
    precision: float = 1e-7
    is_doubted: bool = True
    """Whether all its answers need a second opinion, and not only those on delicate programs."""
    stop: Callable[[Any], Stop | None] = _nothing
    """Given Pyomo's solver object, an ending that Pyomo reports as something else."""
    bound: Callable[[Any], float | None] = _nothing
    """Likewise a bound at a limit."""
    interruptible: Callable[[Any], AbstractContextManager[None]] = lambda _: keyboard.raising()
    """Inside, Ctrl-C ends a solve."""

    def is_same(self, given: str, name: str | None) -> bool:
        """Whether a user's option is this one. Cbc takes the start of a name for the name."""
        given, name = (re.sub(r"[_ .]", "", word or "").lower() for word in (given, name))
        return given == name or (self.kind == "cbc" and len(given) > 2 and name.startswith(given))

    def is_gap(self, given: str) -> bool:
        return any(self.is_same(given, name) for name in (*self.exact, *self.inexact))

    def refuse_gaps(self, options: Mapping[str, Any]) -> None:
        """A follower solved only to within a gap would make wrong points look feasible."""
        for name, value in options.items():
            is_cutoff = "cutoff" in name.lower() or "objective" in name.lower()
            if self.is_gap(name) and (value or (is_cutoff and name.lower() not in self.exact)):
                raise OptionError(
                    f"mip_options: subsolves must be exact; remove {name}, and use rel_gap "
                    "or abs_gap to stop early"
                )


def _native(solver: Any) -> Any:
    return getattr(solver, "_solver_model", None) or getattr(solver, "_cplex_model", None)


def _log(solver: Any) -> str:
    return str(getattr(solver, "_log", ""))


def _cplex_stop(solver: Any) -> Stop | None:
    if (native := _native(solver)) is None:
        return Stop.TIME_LIMIT if "ime limit exceeded" in _log(solver) else None
    name = native.solution.status[native.solution.get_status()]
    if "time_limit" in name:
        return Stop.TIME_LIMIT
    is_aborted = name in ("abort_user", "MIP_abort_feasible", "MIP_abort_infeasible")
    return Stop.INTERRUPTED if is_aborted else None


def _xpress_stop(solver: Any) -> Stop | None:
    if (native := _native(solver)) is None:
        return None
    return {1: Stop.TIME_LIMIT, 2: Stop.INTERRUPTED}.get(int(native.attributes.stopstatus))


def _glpk_stop(solver: Any) -> Stop | None:
    if "TIME LIMIT EXCEEDED" in _log(solver):
        return Stop.TIME_LIMIT
    return Stop.INFEASIBLE if "NO PRIMAL FEASIBLE" in _log(solver) else None


def _glpk_bound(solver: Any) -> float | None:
    shown = re.findall(r"^\+.* >= +(-?\d\S*)", _log(solver), re.MULTILINE)
    return float(shown[-1]) if shown else None


HIGHS = Traits(
    "highs",
    exact={"mip_rel_gap": 0.0, "mip_abs_gap": 0.0},
    inexact=("objective_bound", "objective_target"),
    time_limit="time_limit",
    threads="threads",
    is_parallel=True,
    seed="random_seed",
    precision=1e-11,
    is_doubted=False,
)
SCIP = Traits(
    "scip",
    exact={"limits/gap": 0.0, "limits/absgap": 0.0},
    # Spatial branching closes a gap only in the limit.
    products={
        "limits/gap": tolerances.RELATIVE_OPTIMALITY,
        "limits/absgap": tolerances.OPTIMALITY,
        "numerics/feastol": tolerances.NONLINEAR_FEASIBILITY,
        # Probing has cut off optima where products meet SOS1 sets.
        "propagating/probing/maxprerounds": 0,
    },
    sos1=True,
    time_limit="limits/time",
    seed="randomization/randomseedshift",
    precision=1e-11,
    is_doubted=False,
)
_TABLE = (
    HIGHS,
    SCIP,
    # It takes SOS1 sets too, but has given wrong answers with them.
    Traits(
        "cbc",
        exact={"ratioGap": 0.0, "allowableGap": 0.0},
        inexact=("cutoff",),
        # By default it skips points that gain less than 1e-5, and its preprocessing removes
        # optima where integers are unbounded.
        safe={"increment": 1e-9, "preprocess": "off"},
        # Without preprocessing it crashes on some programs that have no point.
        after_failure={"preprocess": "sos"},
        time_limit="seconds",
        threads="threads",
        seed="randomCbcSeed",
    ),
    Traits(
        "glpk",
        exact={"mipgap": 0.0},
        # Its presolvers return points that break a row by up to 1e-3.
        safe={"nopresol": "", "nointopt": ""},
        time_limit="tmlim",
        seed="seed",
        precision=1e-11,
        stop=_glpk_stop,
        bound=_glpk_bound,
    ),
    Traits(
        "gurobi",
        exact={"MIPGap": 0.0, "MIPGapAbs": 0.0},
        inexact=("Cutoff",),
        products={
            "NonConvex": 2,
            "MIPGap": tolerances.RELATIVE_OPTIMALITY,
            "MIPGapAbs": tolerances.OPTIMALITY,
            "FeasibilityTol": tolerances.NONLINEAR_FEASIBILITY,
        },
        sos1=True,
        time_limit="TimeLimit",
        threads="Threads",
        is_parallel=True,
        seed="Seed",
        precision=1e-11,
        is_doubted=False,
    ),
    Traits(
        "cplex",
        exact={"mip_tolerances_mipgap": 0.0, "mip_tolerances_absmipgap": 0.0},
        inexact=(
            "mipgap",
            "mip_tolerances_objdifference",
            "mip_tolerances_relobjdifference",
            "mip_tolerances_uppercutoff",
        ),
        # Otherwise it prints that it has no basis whenever it is stopped.
        safe={"advance": 0},
        sos1=True,
        time_limit="timelimit",
        threads="threads",
        is_parallel=True,
        seed="randomseed",
        precision=1e-11,
        is_doubted=False,
        stop=_cplex_stop,
    ),
    Traits(
        "xpress",
        # By default it skips points that gain less than 1e-4 of the value, whatever the gap.
        exact={"miprelstop": 0.0, "mipabsstop": 0.0, "miprelcutoff": 0.0, "mipaddcutoff": 0.0},
        inexact=("mipgap", "mipabscutoff"),
        sos1=True,
        time_limit="timelimit",
        threads="threads",
        is_parallel=True,
        seed="randomseed",
        precision=1e-11,
        is_doubted=False,
        stop=_xpress_stop,
        interruptible=xpress_signals.listening,
    ),
)
_GLOBAL_SOLVERS = ("baron", "couenne")


def traits_of(solver: Any, name: str) -> Traits:
    """By the class of Pyomo's interface, since that decides what the options are called."""
    classes = " ".join(f"{kind.__module__}.{kind.__name__}" for kind in type(solver).__mro__)
    for traits in _TABLE:
        if traits.kind in classes.lower() or traits.kind == name.lower():
            return traits
    return Traits(products={} if name in _GLOBAL_SOLVERS else None)
