"""Each refusal, and the solve that following its advice leads to.

A row holds words of the message, a value, and an attempt. `attempt(False)` is refused with the
words, and `attempt(True)` has followed them and gives the value.
"""

# ruff: noqa: E501
import functools
import math
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from pyomo_bilevel import (
    Follower,
    ModelError,
    OptionError,
    read_instance,
    solve_many,
    write_instance,
)
from pyomo_bilevel.batch import bench
from pyomo_bilevel.pricing import BuyerGroup, Market, market_model, solve_market
from pyomo_bilevel.pricing.thesis import known_solutions as known
from pyomo_bilevel.settings import techniques
from tests import cases
from tests.support import solve, transform

Z, R, FREE = pyo.Integers, pyo.Reals, (None, None)


def model(*changes, x=Z, y=R, xs=(0, 4), ys=(0, 3), lead=None, cost=None, rows=None):
    """By default the follower plays y = min(x, 3), and the leader gets x - 2 y = -3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=x, bounds=xs)
    m.f = f = Follower()
    f.y, f.z = pyo.Var(within=y, bounds=ys), pyo.Var(bounds=(0, 20))
    f.row = pyo.Constraint(expr=rows(m.x, f.y, f.z) if rows else f.y <= m.x)
    f.cost = pyo.Objective(expr=cost(m.x, f.y, f.z) if cost else -f.y)
    m.cost = pyo.Objective(expr=lead(m.x, f.y, f.z) if lead else m.x - 2 * f.y)
    for change in changes:
        if change:
            change(m)
    return m


def value(m, **options):
    found = solve(m, **options).bilevel
    if found.status != "optimal":
        raise ModelError(found.message)
    return found.objective


def of(*changes, options=None, **shape):
    return value(model(*changes, **shape), **options or {})


def by(method, *changes, **shape):
    return of(*changes, options={"method": method}, **shape)


def wary(followed, *changes, **shape):
    return of(*changes, options={"policy": "optimistic" if followed else "pessimistic"}, **shape)


def after(name, m=None, **options):
    return value(transform(name, m or model(), **options))


def put(path, make):
    def change(m):
        block, _, name = path.rpartition(".")
        (m.find_component(block) if block else m).add_component(name, make(m))

    return change


def row(path, rule):
    return put(path, lambda m: pyo.Constraint(expr=rule(m)))


def var(path, *index, **options):
    return put(path, lambda m: pyo.Var(*index, **options))


def off(path):
    return lambda m: m.find_component(path).deactivate()


def apply(*names, **options):
    return lambda m: [pyo.TransformationFactory(name).apply_to(m, **options) for name in names]


def follower(path, **options):
    def change(m):
        put(path, lambda m: Follower(**{k: v(m) for k, v in options.items()}))(m)
        g = m.find_component(path)
        g.w = pyo.Var(bounds=(0, 1))
        g.cost = pyo.Objective(expr=g.w)

    return change


def opposed(m):
    """The leader sides with the last mover, against the follower between them."""
    m.f.g.w.setlb(1)
    m.f.cost.expr = -m.f.y - m.f.g.w
    m.cost.expr = m.f.y + m.f.g.w - 3


def priced(m):
    m.price = pyo.Constraint(expr=m.f.dual(m.f.row) <= 0)


def param(**given):
    def change(m):
        m.p = pyo.Param(mutable=True, **given)
        m.cap = pyo.Constraint(expr=m.x <= 2 / m.p)

    return change


def pair(path, first=lambda m: m.f.y >= 0, second=lambda m: m.f.z >= 0):
    return put(path, lambda m: Complementarity(expr=complements(first(m), second(m))))


def sos(path, level=1):
    return put(path, lambda m: pyo.SOSConstraint(rule=lambda _: [m.f.y, m.f.z], sos=level))


def one_of_two(path):
    """y and z are not both positive."""

    def change(m):
        var(f"{path}b", within=pyo.Binary)(m)
        b = m.find_component(f"{path}b")
        row(f"{path}on", lambda m: m.f.y <= 3 * b)(m)
        row(f"{path}off", lambda m: m.f.z <= 20 * (1 - b))(m)

    return change


def piecewise(form):
    points = {"pw_pts": [0, 1, 4], "f_rule": [0, 2, 3], "pw_constr_type": "EQ"}
    return put("pw", lambda m: pyo.Piecewise(m.u, m.x, pw_repn=form, **points))


def logic(m):
    m.order, m.f.obeys = pyo.BooleanVar(), pyo.BooleanVar()
    m.f.rule = pyo.LogicalConstraint(expr=m.order.implies(m.f.obeys))


def obedience(m):
    """The leader gains 1 by an order, which the follower would not give itself."""
    for level, sign in ((m, -1), (m.f, 1)):
        level.cost.expr += sign * m.f.obeys.get_associated_binary()


def curve(m):
    m.square = PiecewiseLinearFunction(points=[0, 1, 4], function=lambda v: v * v)
    m.cap = pyo.Constraint(expr=m.square(m.x) <= 6)


def arc(m):
    m.u = pyo.Var(bounds=(0, 2))
    m.here, m.there = Port(initialize={"v": m.x}), Port(initialize={"v": m.u})
    m.arc = Arc(ports=(m.here, m.there))


def dynamics(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t)
    m.du = DerivativeVar(m.u)


def with_dual_of(pick):
    return lambda m: m.f.dual(pick(m))


def abstract():
    m = pyo.AbstractModel()
    m.x = pyo.Var(bounds=(-3, 0))
    m.cost = pyo.Objective(rule=lambda m: m.x)
    return m


def written(m):
    write_instance(m, "one.mps")
    return "one.mps"


def batch(items, *executor, **options):
    table = solve_many(items, *executor, progress=False, **options)
    if table.status.iloc[0] == "error":
        raise OptionError(table.message.iloc[0])
    return table.objective.iloc[0]


@functools.cache
def timed(limit=10, match="", **options):
    written(model())
    return bench.run_all(bench.find_cases(Path(), None, match), [], limit, **options)[0].objective


def on_cluster(has_dask):
    """A real cluster is slow to start, and tests/batch has one."""
    with pytest.MonkeyPatch.context() as patch:
        dask = pytest.importorskip("distributed") if has_dask else None
        patch.setitem(sys.modules, "distributed", dask)
        return timed(scheduler="no-such-protocol://")


def lacking(technique):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(techniques.VARIABLE, technique)
        return of()


def drawn(name, given):
    """How many of the pictures were drawn."""
    pytest.importorskip("matplotlib").use("Agg")
    from pyomo_bilevel import plots

    figure = getattr(plots, name)(given).figure
    plots.plt.close(figure)
    return len(figure.axes)


EACH = BuyerGroup([[-1, -1, -1]], [-2], size=2)
GOODS = {"cost": [2, 3, 7], "supply": [2, 1, 2]}


def market(**changes):
    return Market(**GOODS | {"budget": 7, "max_tax": 10, "groups": [EACH]} | changes)


def profit(*arguments, options=None, **changes):
    return solve_market(market(**changes), *arguments, **options or {}).profit


def group(A=((-1, -1, -1),), b=(-2,), size=2):
    return profit(groups=[BuyerGroup(A, b, size)])


def squad(*categories):
    return profit(groups=[BuyerGroup.squad(2, [1, 1, 1], 0, *categories, size=2)])


def table(columns, **keywords):
    goods = pd.DataFrame(columns)
    return solve_market(Market.from_dataframe(goods, budget=7, groups=[EACH], **keywords)).profit


def knowing(replies, most=1000):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(known, "_MOST_REPLIES", most)
        return profit("known_solutions", options={"known": replies})


# fmt: off
OTHER = model()
DISC = {"rows": lambda x, y, z: y**2 <= x}
RING = {"rows": lambda x, y, z: y**2 >= x}
SQUARE = {"rows": lambda x, y, z: y >= 0, "cost": lambda x, y, z: (y - x) ** 2}
CONCAVE = {"cost": lambda x, y, z: -(y**2)}
TOLL = {"lead": lambda x, y, z: -x * y, "cost": lambda x, y, z: (x - 2) * y}
TIED = {"lead": lambda x, y, z: x - 2 * y + z}
MIXED = {"x": R, "lead": lambda x, y, z: x * y - 4 * y}
SERIES = pd.Series([2, 1, 2], index=["a", "b", "c"])[::-1]
COSTS = pd.Series([2, 3, 7], index=["a", "b", "c"])

MODELS = [
    ("expected a Pyomo model", -3, lambda ok: value(model() if ok else "model")),
    ("call create_instance()", -3, lambda ok: value(abstract().create_instance() if ok else abstract())),
    ("solve the model that holds it", -3, lambda ok: value(model() if ok else OTHER.f)),
    ("are not opposed; give them the same terms", -2, lambda ok: of(follower("f.g"), ok and opposed)),
    ("move it to a plain Block", -3, lambda ok: of(put("d", lambda m: pyo.Block() if ok else Disjunct()), follower("d.g"))),
    ("give it to one of them", -3, lambda ok: of(follower("g", variables=lambda m: [] if ok else [m.f.y]))),
    ("is not part of its model", -3, lambda ok: of(follower("g", variables=lambda m: [] if ok else [OTHER.x]))),
    ("which is not a Var", -3, lambda ok: of(var("u"), follower("g", variables=lambda m: [m.u if ok else "u"]))),
    ("deactivate all but one", -3, lambda ok: of(put("more", lambda m: pyo.Objective(expr=m.x)), ok and off("more"))),
    ("declare one inside it", -3, lambda ok: of(off("f.cost"), ok and put("f.aim", lambda m: pyo.Objective(expr=-m.f.y)))),
    ("the worst equilibrium cannot be searched for; use policy='optimistic'", -3, lambda ok: wary(ok, follower("g"), row("g.link", lambda m: m.g.w >= m.f.y - 3))),
    ("use SolverFactory('bilevel_bc')", -3, lambda ok: of() if ok else pyo.SolverFactory("highs").solve(model())),
    ("has a value", -2, lambda ok: of(param(**{"initialize": 1} if ok else {}))),
    ("check the values of the Params", -2, lambda ok: of(param(initialize=int(ok)))),
    ("not finite; check its data", -3, lambda ok: of(lead=lambda x, y, z: x - (2 if ok else math.inf) * y)),
    ("use larger units", -3, lambda ok: of(var("u"), row("big", lambda m: m.u >= (1e3 if ok else 1e21)))),
    ("choose among its values with binary", -3, lambda ok: of(var("u", within=pyo.Binary if ok else pyo.Set(initialize=[0, 3])), row("pick", lambda m: m.x == m.u * (3 if ok else 1)))),
    ("holds sin", 0, lambda ok: of(ok and (lambda m: m.x.fix(0)), lead=lambda x, y, z: pyo.sin(x) - y)),
    ("only SOS1 is supported; write it with binary", -3, lambda ok: of(one_of_two("") if ok else sos("s", 2))),
    ("pw_repn='INC'", -3, lambda ok: of(var("u"), piecewise("INC" if ok else "SOS2"))),
    ("in a follower; write it with binary", -3, lambda ok: of(one_of_two("f.") if ok else sos("f.s"))),
    ("or apply 'mpec.simple_disjunction'", -3, lambda ok: of(pair("k", lambda m: pyo.inequality(0, m.x, 4), lambda m: m.f.z), ok and apply("mpec.simple_disjunction", "gdp.bigm"))),
    ("in a follower; apply the 'mpec", -3, lambda ok: of(pair("f.k"), ok and apply("mpec.simple_disjunction", "gdp.bigm"))),
    ("in place of its standard form", -3, lambda ok: of(pair("f.k"), apply("mpec.simple_disjunction", "gdp.bigm") if ok else apply("mpec.standard_form"))),
    ("'gdp.bigm' or", -1, lambda ok: of(put("f.d", lambda m: Disjunction(expr=[[m.f.y <= 1], [m.f.y <= 0]])), ok and apply("gdp.bigm"))),
    ("'contrib.logical_to_disjunctive' and", -4, lambda ok: of(logic, ok and apply("contrib.logical_to_disjunctive", "gdp.bigm"), ok and obedience)),
    ("'contrib.piecewise.multiple_choice'", -2, lambda ok: of(curve, ok and apply("contrib.piecewise.multiple_choice"))),
    ("'network.expand_arcs'", -2, lambda ok: of(arc, ok and apply("network.expand_arcs"))),
    ("discretise the model", -3, lambda ok: of(dynamics, ok and apply("dae.finite_difference", nfe=2))),
    ("on a plain Block", -2, lambda ok: of(put("b", lambda m: pyo.Block(**{} if ok else {"ctype": type("Unit", (pyo.Block,), {})})), row("b.cap", lambda m: m.x <= 2))),
]

MULTIPLIERS = [
    ("index an indexed constraint first", -3, lambda ok: of(put("f.rows", lambda m: pyo.Constraint([0], rule=lambda f, _: f.y <= 5)), with_dual_of(lambda m: m.f.rows[0] if ok else m.f.rows))),
    ("call dual() before that", -3, lambda ok: of(*[priced, apply("bilevel.kkt")][:: 1 if ok else -1])),
    ("unfix it", -3, lambda ok: of(priced if ok else lambda m: m.f.dual(m.f.row).fix(0))),
    ("constraint that is not active; undo that", -3, lambda ok: of(priced, not ok and off("f.row"))),
    ("activate the follower", -3, lambda ok: of(priced, not ok and off("f"))),
    ("dual() is for the leader only", -3, lambda ok: of(row("cap" if ok else "f.cap", lambda m: m.f.y + m.f.dual(m.f.row) <= 9))),
    ("Do not call dual() on it, or make 'f.y' continuous", -3, lambda ok: of(priced, y=R if ok else Z, ys=(0, 2), rows=lambda x, y, z: 2 * y + z <= 4 * x)),
    ("only in its favour; use policy='optimistic'", -3, lambda ok: wary(ok, priced)),
    ("would leave the multiplier", -3, lambda ok: after("kkt" if ok else "high_point", model(priced))),
    ("would change its follower's multipliers", -1, lambda ok: after("mccormick", model(priced, ok and apply("bilevel.kkt"), **TOLL | {"lead": lambda x, y, z: x - 2 * y}, xs=(0, 1)))),
]

FOLLOWERS = [
    ("replace 'f.row' by constraints that are linear", -3, lambda ok: of(x=R, **{} if ok else RING)),
    ("Make those bounded integers", -6, lambda ok: of(x=Z if ok else R, **RING)),
    ("give it an objective that is linear or convex", -3, lambda ok: of(x=R, **{} if ok else CONCAVE)),
    ("Solve the model as it is", -1, lambda ok: by("auto" if ok else "kkt", **DISC, y=Z)),
    ("assume_integral=True", -3, lambda ok: after("kkt", model(var("f.w", within=Z, bounds=(0, 1)), row("f.cap", lambda m: 2 * m.f.w + m.f.y <= 9), y=Z), assume_integral=ok)),
    ("use method='kkt'", -3, lambda ok: by("kkt" if ok else "branch_and_cut", **SQUARE)),
    ("Use method='auto'", -3, lambda ok: by("auto" if ok else "value_function", follower("g"), lambda m: setattr(m.g.w, "domain", Z), row("g.cap", lambda m: m.g.w <= m.x), x=R, **SQUARE)),
    ("Use policy='optimistic'", -3, lambda ok: wary(ok, row("f.cap", lambda m: m.f.z <= 9), **SQUARE, **TIED)),
    ("cannot be searched for the worst; use policy='optimistic'", -1, lambda ok: wary(ok, **TIED, **DISC)),
    ("branch_and_cut cannot be used", -3, lambda ok: by("auto" if ok else "branch_and_cut", x=R, y=Z)),
    ("needs a linear relaxation", -3, lambda ok: by("auto" if ok else "branch_and_cut", sos("s"))),
    ("no_good cannot solve follower", -3, lambda ok: by("auto" if ok else "no_good")),
    ("hocking cannot solve this model", -3, lambda ok: by("auto" if ok else "hocking", follower("g"))),
    ("use method='moore_bard' or", -3, lambda ok: by("moore_bard" if ok else "hocking")),
    ("bounded high-point relaxation; bound", -3, lambda ok: by("moore_bard", ys=(-9 if ok else None, 3), lead=lambda x, y, z: y - 2 * x + 2)),
    ("Bring the two closer", -3, lambda ok: by("value_function", row("f.cap", lambda m: m.f.z + m.f.y <= 9), cost=lambda x, y, z: -y - (1e-3 if ok else 1e-11) * z)),
    ("give it finite bounds", 0, lambda ok: by("value_function", ys=(0, 3 if ok else None), rows=lambda x, y, z: y + z >= 1, cost=TOLL["cost"], lead=lambda x, y, z: y)),
    ("has no proved bounds; give it some", -5, lambda ok: of(y=Z, ys=(0, 3 if ok else None), xs=(1, 4), rows=lambda x, y, z: x * y >= 2, lead=lambda x, y, z: x - 2 * y)),
    ("give the leader a variable equal to it", -3, lambda ok: of(var("u", bounds=(0, 1)), var("v"), row("same", lambda m: m.v == m.u * m.u), row("f.cap", lambda m: (m.v if ok else m.u * m.u) <= 1), y=Z)),
    ("not a global nonlinear solver; leave it unset", -3, lambda ok: of(var("u", bounds=(0, 1)), row("c", lambda m: m.u * m.f.y <= 1), options={"mip_solver": None if ok else "highs"})),
    ("write the condition with binary variables", -3, lambda ok: wary(False, row("f.cap", lambda m: m.f.z <= 0), one_of_two("") if ok else sos("s"))),
    ("raise epsilon", 22.49, lambda ok: value(cases.moore_bard_1(cases.REAL, cases.WHOLE), epsilon=0.1 if ok else 1e-9)),
    ("finite bounds on 'x'; add them", -5, lambda ok: of(y=Z, xs=(0, 9 if ok else None), ys=(0, None), rows=lambda x, y, z: 2 * y <= x, lead=lambda x, y, z: y - x)),
    ("finite bounds on 'u' would settle it", -5, lambda ok: by("moore_bard", var("u", bounds=(0, 5 if ok else None)), lambda m: m.cost.set_value(m.x - m.u))),
]

def reply(given, m=None, **options):
    return after("value_function", m, responses=given, **options)


def envelopes(m, **options):
    return after("mccormick", m, **options)


def wide(count, most):
    return model(var("u", range(count), within=Z, bounds=(0, most)), row("sum", lambda m: sum(m.u.values()) >= 0))


OPEN = {"ys": (None, 3), "xs": (0, None), "rows": lambda x, y, z: y <= x}
EQUATION = {"xs": (0, 1), "rows": lambda x, y, z: x * y == z, "cost": lambda x, y, z: y / 2 - z}
TRANSFORMATIONS = [
    ("did you mean 'big_m'", -3, lambda ok: after("kkt", **{"big_m" if ok else "bigm": None})),
    ("must be True or False", -3, lambda ok: after("kkt", assume_integral=False if ok else "no")),
    ("is not a component of", -3, lambda ok: after("kkt", m := model(), targets=[m.f if ok else "f"])),
    ("remove it from targets=", -3, lambda ok: after("kkt", m := model(), targets=[m.f, m.x][: 2 - ok])),
    ("no active Follower left", -3, lambda ok: after("kkt", model(not ok and apply("bilevel.kkt")))),
    ("a ComponentMap or a list of pairs", -3, lambda ok: after("kkt", m := model(), big_m=[(m.f, 1e5)] if ok else [1e5])),
    ("bounded variables; remove it", -3, lambda ok: after("kkt", m := model(), big_m=[(m.f, 1e5), (m.x, 1)][: 2 - ok])),
    ("must be a positive number", -3, lambda ok: after("kkt", big_m=1e5 if ok else -1)),
    ("leave one out", -3, lambda ok: after("kkt", complementarity="sos1", big_m=None if ok else 9)),
    ("bound its variables, give big_m=", -3, lambda ok: after("kkt", model(**{} if ok else OPEN), complementarity="big_m")),
    ("use complementarity='sos1'", -3, lambda ok: after("kkt", model(priced), complementarity="sos1" if ok else "big_m")),
    ("big-M that was given, not proved", -3, lambda ok: after("kkt", model(**OPEN), big_m=None if ok else 50)),
    ("write the model before transforming it", -3, lambda ok: value(read_instance(written(model(not ok and apply("bilevel.kkt", big_m=0.5)))))),
    ("call create_using() after each change", -2, lambda ok: value(pyo.TransformationFactory("bilevel.kkt").create_using(model(ys=(0, 2)))) if ok else of(apply("bilevel.kkt"), lambda m: m.f.y.setub(2))),
    ("solve the untransformed model", -3, lambda ok: wary(False, row("f.cap", lambda m: m.f.z <= 0), not ok and apply("bilevel.kkt"), **TIED)),
    ("pass relax=True to accept", -12, lambda ok: envelopes(model(**MIXED, rows=lambda x, y, z: y <= 3), relax=ok)),
    ("apply bilevel.kkt first and pass relax=True", -3, lambda ok: envelopes(model(ok and apply("bilevel.kkt"), x=R, cost=lambda x, y, z: (x - 9) * y), relax=ok)),
    ("made by bilevel.strong_duality", -5, lambda ok: solve(transform("mccormick", model(apply("bilevel.strong_duality", big_m=50 if ok else None), **EQUATION))).bilevel.objective),
    ("set it equal to the product in a constraint", -3, lambda ok: envelopes(model(var("u"), ok and row("same", lambda m: m.u == m.x * m.f.y), pair("k", lambda m: (m.u if ok else m.x * m.f.y) >= 0)))),
    ("cannot be binarized; give it finite bounds", -3, lambda ok: after("binarize", model(xs=(0, 4 if ok else None)))),
    ("or use scheme='log'", -3, lambda ok: after("binarize", wide(1, 200_000), scheme="log" if ok else "unary")),
    ("tighten the bounds of", -3, lambda ok: after("binarize", wide(11, 3 if ok else 100_000), scheme="unary")),
    ("must be a list of replies", -3, lambda ok: reply([{"f.y": 0}] if ok else {"f.y": 0})),
    ("which is not a variable", -3, lambda ok: reply([{"f.y" if ok else "y": 0}])),
    ("which no targeted follower owns", -3, lambda ok: reply([{"f.y": 0} | ({} if ok else {"x": 1})])),
    ("gives no follower's variable a value", -3, lambda ok: reply([{"f.y": 0} if ok else {}])),
    ("lacks a value for 'f.z'", -3, lambda ok: reply([{"f.y": 0} | ({"f.z": 0} if ok else {})], model(**TIED))),
    ("give replies that the follower can play", -3, lambda ok: reply([{"f.y": 3 if ok else 4}])),
    ("cut needs finite bounds on", -3, lambda ok: reply([{"f.y": 1}], model(ys=(0 if ok else None, 3)))),
    ("these cuts take only", -1, lambda ok: of(**DISC, y=Z) if ok else reply([{"f.y": 0}], model(**DISC, y=Z))),
]

OPTIONS = [
    ("options must be a dict", -3, lambda ok: value(model(), options={"seed": 1} if ok else "seed=1")),
    ("did you mean 'time_limit'", -3, lambda ok: value(model(), **{"time_limit" if ok else "time_limt": 9})),
    ("did you mean 'kkt'", -3, lambda ok: by("kkt" if ok else "ktt")),
    ("must be a whole number", -3, lambda ok: value(model(), seed=1 if ok else 1.5)),
    ("must be True or False", -3, lambda ok: value(model(), tee=False if ok else "no")),
    ("dict of names and values", -3, lambda ok: value(model(), mip_options={} if ok else [])),
    ("give only one of them", -3, lambda ok: value(model(), time_limit=9, timelimit=None if ok else 8)),
    ("only to method='moore_bard'", -3, lambda ok: value(model(), variant=1, method="moore_bard" if ok else "auto")),
    ("use time_limit", -3, lambda ok: value(model(), **{"time_limit" if ok else "node_limit": 9})),
    ("takes no threads or warmstart", -3, lambda ok: value(model(), method="moore_bard", warmstart=not ok)),
    ("executor cannot be used with threads", -3, lambda ok: value(model(), executor=ThreadPoolExecutor(1), threads=2 - ok)),
    ("executor cannot be used with mip_solver", -3, lambda ok: value(model(), executor=ThreadPoolExecutor(1), mip_solver=None if ok else "highs")),
    ("executor must be a concurrent.futures", -3, lambda ok: value(model(), executor=ThreadPoolExecutor(1) if ok else 2)),
    ("did you mean 'dominance'", -3, lambda ok: lacking("dominance" if ok else "dominanse")),
    ("even for one", -3, lambda ok: batch([model()] if ok else model())),
    ("solve one model to see it", -3, lambda ok: value(model(), tee=True) if ok else batch([model()], tee=True)),
    ("must be a name here", -3, lambda ok: batch([model()], mip_solver="highs" if ok else pyo.SolverFactory("highs"))),
    ("use read_instance", -3, lambda ok: batch([(read_instance if ok else str)(written(model()))], warmstart=True)),
    ("concurrent.futures executor", -3, lambda ok: batch([model()], ThreadPoolExecutor(1) if ok else 1)),
    ("finite --time-limit", -3, lambda ok: timed() if ok else timed(math.inf)),
    ("not a regular expression", -3, lambda ok: timed() if ok else timed(match="*")),
    ("not a program that can be run", -3, lambda ok: timed() if ok else timed(mibs="./none")),
    ("--scheduler needs Dask", -3, lambda ok: timed() if ok else on_cluster(False)),
    ("no Dask scheduler answers", -3, lambda ok: timed() if ok else on_cluster(True)),
    ("fix the others", 1, lambda ok: drawn("regions", model(ok and (lambda m: m.f.z.fix(0)), **TIED))),
    ("draw a model with one of each", 1, lambda ok: drawn("regions", model(not ok and off("f")))),
    ("draw one without products", 1, lambda ok: drawn("regions", model(**{} if ok else TOLL))),
    ("tighten bounds", 1, lambda ok: drawn("regions", model(xs=(0, 4 if ok else 5000)))),
    ("bound both variables", 1, lambda ok: drawn("regions", model(**{} if ok else OPEN))),
    ("no region to draw", 1, lambda ok: drawn("regions", model(ys=(0 if ok else 5, 6)))),
    ("solve with method='moore_bard'", 1, lambda ok: drawn("search_tree", solve(model(), method="moore_bard" if ok else "auto"))),
    ("the results of bilevel_bc", 1, lambda ok: drawn("bounds", solve(model()) if ok else 1)),
    ("the columns status and seconds", 1, lambda ok: drawn("comparison", {"a": pd.DataFrame({"status": ["optimal"], "seconds" if ok else "time": [1.0]})})),
]

MARKETS = [
    ("needs a Market", 17, lambda ok: solve_market(market() if ok else GOODS).profit),
    ("budget must be a number", 17, lambda ok: profit(budget=7 if ok else "much")),
    ("cost must be a list of numbers", 17, lambda ok: profit(cost=[2, 3, 7] if ok else 2)),
    ("give at least one cost", 17, lambda ok: profit(cost=[2, 3, 7] if ok else [])),
    ("must not be negative", 17, lambda ok: profit(budget=7 if ok else -7)),
    ("must be finite and not negative", 17, lambda ok: profit(max_tax=10 if ok else math.inf)),
    ("but supply has 2 entries", 17, lambda ok: profit(supply=[2, 1, 2][: 2 + ok])),
    ("must be a whole number", 17, lambda ok: profit(supply=[2, 1 if ok else 1.5, 2])),
    ("3 different names", 17, lambda ok: profit(names=list("abc" if ok else "aab"))),
    ("reindex it", 17, lambda ok: profit(cost=COSTS, supply=SERIES.reindex(COSTS.index) if ok else SERIES)),
    ("one or more BuyerGroup", 17, lambda ok: profit(groups=[EACH] if ok else EACH)),
    ("not a BuyerGroup", 17, lambda ok: profit(groups=[EACH if ok else [1]])),
    ("has 2 columns", 17, lambda ok: group([[-1] * (2 + ok)])),
    ("but b has 2 entries", 17, lambda ok: group(b=[-2] * (2 - ok))),
    ("leave out a row that limits nothing", 17, lambda ok: group([[-1] * 3] * (2 - ok), [-2, math.inf][: 2 - ok])),
    ("size must be a whole number", 17, lambda ok: group(size=2 if ok else 0)),
    ("relax its rows", 17, lambda ok: group(b=[-2 if ok else -4])),
    ("give both category and", 17, lambda ok: squad("abc", 1 if ok else None)),
    ("but 2 categories", 17, lambda ok: squad("abc"[: 2 + ok], 1)),
    ("did you mean 'costs'", 17, lambda ok: table({"cost" if ok else "costs": [2, 3, 7], "supply": [2, 1, 2]}, max_tax=10)),
    ("give only one of them", 17, lambda ok: table(GOODS | {"max_tax": 10}, max_tax=None if ok else 9)),
    ("give max_tax", 17, lambda ok: table(GOODS, max_tax=10 if ok else None)),
    ("presolve must be", 17, lambda ok: profit(options={"presolve": False if ok else "no"})),
    ("makes no use of known=", 17, lambda ok: profit("known_solutions" if ok else "auto", options={"known": 1})),
    ("a 0 or 1 for each", 17, lambda ok: knowing([[[1, 1, 0], [1, 0, 1]][: 1 + ok]])),
    ("is not feasible", 17, lambda ok: knowing([[[1, 1, 0], [1, 0, int(ok)]]])),
    ("give a count", 17, lambda ok: knowing(1 if ok else "all", most=1)),
    ("give one", 17, lambda ok: value(market_model(market(), linearization="direct" if ok else None, binarization="unary"))),
    ("at most 1; use 'marginal'$", 17, lambda ok: profit("cutting_plane", "marginal" if ok else "unit")),
    ("marginal (unit only where", 17, lambda ok: profit("cutting_plane", "marginal" if ok else "dichotomic")),
    ("use linearization='direct'$", 17, lambda ok: profit("cutting_plane", "auto", "direct" if ok else "summation")),
    ("or formulation 'dichotomic'$", 17, lambda ok: profit("auto", "dichotomic" if ok else "max_value", "summation")),
    ("or binarization", 0, lambda ok: profit(max_tax=1e9, supply=[3, 3, 3], budget=4, groups=[BuyerGroup([[-1, -1, -1]], [0], 3)], options={} if ok else {"binarization": "unary", "presolve": False})),
    ("set its max_tax to 0", 0, lambda ok: profit(supply=[2e6, 9e9, 9e9], budget=5e6, max_tax=0 if ok else 10)),
    ("round tiny amounts to 0", 0, lambda ok: profit(cost=[0 if ok else 1e-12, 3, 7], budget=0, max_tax=0)),
]
# fmt: on
TABLE = [*MODELS, *MULTIPLIERS, *FOLLOWERS, *TRANSFORMATIONS, *OPTIONS, *MARKETS]


@pytest.mark.parametrize(("words", "expected", "attempt"), TABLE, ids=[row[0] for row in TABLE])
def test_the_advice_leads_to_a_solve(words, expected, attempt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ModelError, OptionError), match=re.escape(words).replace(r"\$", "$")):
        attempt(False)
    assert attempt(True) == pytest.approx(expected, abs=1e-3)
