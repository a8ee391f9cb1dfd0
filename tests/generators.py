"""Seeded random problems, small enough to enumerate."""

import functools

import numpy as np

from tests.enumeration import Spec, optimum, optimum_by_choice

INF = np.inf


def general(seed, real=0, digits=0, equalities=0.0, coupling=0, ties=False, followers=1, loose=0):
    """`real` follower variables are continuous; `digits=None` gives incommensurable data."""
    rng = np.random.default_rng(seed)
    each = 3 if followers == 1 else 2
    owner = [None] * (2 + loose) + [k for k in range(followers) for _ in range(each)]
    size = len(owner)
    integer = np.ones(size, bool)
    integer[2 : 2 + loose] = False
    integer[size - real : size] = False
    lower = rng.integers(-2, 2, size)
    upper = lower + rng.integers(1, 4 if followers == 1 else 3, size)
    anchor = rng.integers(lower, upper + 1)

    def numbers(top, density=0.8):
        values = rng.uniform(-top, top, size) * (rng.random(size) < density)
        return values if digits is None else values.round(digits)

    def row(seen, equal):
        a = numbers(6) * seen
        middle, kind = a @ anchor, rng.random()
        room = rng.uniform(-1, 6, 2).round(digits or 0)
        if equal:
            a = np.sign(a)
            return a, a @ anchor, a @ anchor
        if kind < 0.15:
            return a, middle - abs(room[0]), middle + abs(room[1])
        return (a, -INF, middle + room[0]) if kind < 0.6 else (a, middle - room[0], INF)

    rows, costs = [], []
    for k in range(followers):
        seen = np.array([who == k or (who is None and j < 2) for j, who in enumerate(owner)])
        rows.append([row(seen, rng.random() < equalities) for _ in range(rng.integers(2, 4))])
        costs.append((rng.integers(-1, 2, size) if ties else numbers(9, 0.95)) * seen)
    leader_rows = [row(np.ones(size), False) for _ in range(coupling)]
    senses = rng.choice([1, -1], 2)
    return Spec(lower, upper, integer, owner, numbers(9), costs, rows, leader_rows, *senses)


def linear(seed, whole_leader=False, coupling=0, equalities=0.0):
    """A continuous follower, and a leader that is continuous unless asked otherwise."""
    spec = general(seed, 3, seed % 2, equalities, coupling, ties=seed % 5 == 0)
    spec.integer[:2] = whole_leader
    return spec


def unimodular(seed):
    """An integer follower with a network, bipartite or interval matrix, and an integer leader."""
    rng = np.random.default_rng(seed)
    own = np.zeros((3, 5))
    for j in range(5):
        if seed % 3 == 0:
            own[rng.choice(3, 2, replace=False), j] = 1, -1
        elif seed % 3 == 1:
            own[[0, rng.integers(1, 3)], j] = 1
    for i in range(3 * (seed % 3 == 2)):
        start = rng.integers(0, 4)
        own[i, start : rng.integers(start + 2, 6)] = 1
    matrix = np.hstack([rng.integers(-1, 2, (3, 2)), own[:, rng.permutation(5)]])
    anchor = rng.integers(0, 2, 7)
    rows = [(3 * a, 3 * (a @ anchor - 1), 3 * (a @ anchor + rng.integers(2))) for a in matrix]
    coupling = [(a := rng.integers(1, 6, 7), -INF, a @ anchor + 6.5)]
    costs = rng.integers(-4, 5, 7), [rng.integers(-2, 3, 7)]
    return Spec([0] * 7, [2] * 7, [True] * 7, [None] * 2 + [0] * 5, *costs, [rows], coupling)


def packing(seed):
    """Leader and follower draw on shared resources, and want different things."""
    rng = np.random.default_rng(seed)
    rows = [(rng.integers(0, 7, 7), -INF, rng.integers(8, 16)) for _ in range(3)]
    upper, owner = [1, 1, 2, 2, 2, 2, 3], [None] * 3 + [0] * 4
    costs = [-rng.integers(1, 10, 7)]
    return Spec([0] * 7, upper, [True] * 7, owner, rng.integers(-9, 6, 7), costs, [rows])


def interdiction(seed, items=5, knapsacks=1, zero_sum=True, real=0, top=1):
    rng = np.random.default_rng(seed)
    size, none = 2 * items, np.zeros(items)
    profit = np.concatenate([none, rng.integers(-2 * (seed % 3 == 0) + 1, 12, items)])
    rows = []
    for _ in range(knapsacks):
        weight = rng.integers(1, 9, items)
        rows.append((np.concatenate([none, weight]), -INF, top * weight.sum() // 2))
    rows += [(top * np.eye(size)[j] + np.eye(size)[items + j], -INF, top) for j in range(items)]
    price = rng.integers(1, 6, items)
    budget = [(np.concatenate([price, none]), -INF, price.sum() // 3 + seed % 3)]
    cost = profit if zero_sum else rng.integers(-6, 10, size)
    integer = [True] * (size - real) + [False] * real
    upper, owner = [1] * items + [top] * items, [None] * items + [0] * items
    return Spec([0] * size, upper, integer, owner, cost, [-profit], [rows], budget)


def cardinality(spec):
    """Every block costs the same, so many items dominate others."""
    spec.leader_rows = [(np.array([who is None for who in spec.owner], float), -INF, 2)]
    return spec


def switches(seed):
    """The leader switches items off, but the follower's rows have both signs: no item is spare."""
    spec, rng = interdiction(seed, zero_sum=False, real=seed % 2), np.random.default_rng(seed)
    spec.follower_rows[0][:1] = [
        (np.append(np.zeros(5), rng.integers(-6, 8, 5)), -INF, 3) for _ in range(3)
    ]
    return spec


def unbounded_packing(seed):
    """The rows alone limit the follower, so one variable can always stand in for another."""
    rng = np.random.default_rng(seed)
    use = rng.integers(2, 5, (2, 7)) * (rng.random((2, 7)) < 0.7)
    use[0] += 2 * ~use.any(axis=0)
    rows = [(a, -INF, 7) for a in use]
    costs = rng.integers(-9, 3, 7), [-rng.integers(1, 9, 7)]
    return Spec([0] * 7, [1, 1] + [3] * 5, [True] * 7, [None] * 2 + [0] * 5, *costs, [rows])


def many_rows(seed):
    """Dense rows at both levels, most of them implied by the tighter ones."""
    spec, rng = packing(seed), np.random.default_rng(seed)
    rows = [(rng.integers(1, 10, 7), -INF, rng.integers(18, 60)) for _ in range(45)]
    spec.follower_rows, spec.leader_rows = (
        [rows[:35]],
        [(a, low, high + 4) for a, low, high in rows[35:]],
    )
    return spec


def spelt_out_products(seed):
    """Two products x b, written as envelopes among the follower's rows, and used by both levels."""
    rng = np.random.default_rng(seed)
    x, b, z = np.eye(6).reshape(3, 2, 6)
    top, rows = 1 + seed % 2, [(b.sum(axis=0), -INF, 1 + seed % 3 // 2)]
    for j in range(2):
        rows += [
            (z[j] - top * b[j], -INF, 0),
            (z[j] - x[j], -INF, 0),
            (x[j] + top * b[j] - z[j], -INF, top),
        ]
    # One time in four a row is missing, and z is not a product after all.
    rows = rows[: len(rows) - (seed % 4 == 3)]
    costs = rng.integers(-6, 7, 6), [rng.integers(-6, 7, 6)]
    integer = [True] * 4 + [seed % 3 == 0] * 2
    return Spec([0] * 6, [top, top, 1, 1, top, top], integer, [None] * 2 + [0] * 4, *costs, [rows])


def contagion(seed, nodes=4):
    """The leader infects nodes; the follower shields one and saves those that nothing reaches."""
    rng = np.random.default_rng(seed)
    size = 3 * nodes
    attack, saved, shield = np.eye(size).reshape(3, nodes, size)
    rows = [(attack[i] + saved[i], -INF, 1) for i in range(nodes)]
    rows += [
        (saved[i] - saved[j] - shield[i], -INF, 0)
        for i in range(nodes)
        for j in range(nodes)
        if i != j and rng.random() < 0.45
    ]
    rows.append((shield.sum(axis=0), -INF, 1))
    worth = rng.integers(1, 6, nodes) @ saved
    cost = worth if seed % 2 else worth + rng.integers(0, 4, nodes) @ attack
    owner = [None] * nodes + [0] * 2 * nodes
    budget = [(attack.sum(axis=0), -INF, 1 + seed % 2)]
    return Spec([0] * size, [1] * size, [True] * size, owner, cost, [-worth], [rows], budget)


def disguised(spec, seed):
    """The same problem with variables complemented and shuffled, and rows scaled and shuffled.

    Complementing adds a constant to the leader's objective.
    """
    rng = np.random.default_rng(seed + 1000)
    order, flip = rng.permutation(spec.size), rng.choice([1, -1], spec.size)
    origin = np.where(flip < 0, np.add(spec.lower, spec.upper), 0)

    def rows(given):
        result = []
        for k in rng.permutation(len(given)):
            a, low, high = given[k]
            factor, moved = rng.choice([-3, -1, 0.25, 1, 7]), np.dot(a, origin)
            sides = sorted([(low - moved) * factor, (high - moved) * factor])
            result.append(((factor * flip * a)[order], *sides))
        return result

    return Spec(
        *(np.asarray(values)[order] for values in (spec.lower, spec.upper, spec.integer)),
        [spec.owner[j] for j in order],
        (flip * spec.cost)[order],
        [(flip * cost)[order] for cost in spec.follower_costs],
        [rows(own) for own in spec.follower_rows],
        rows(spec.leader_rows),
        spec.sense,
        spec.follower_sense,
    )


KINDS = {
    "integer": general,
    "decimal": lambda seed: general(seed, digits=2),
    "incommensurable": lambda seed: general(seed, digits=None),
    "equalities": lambda seed: general(seed, equalities=0.5, real=seed % 2),
    "coupling": lambda seed: general(seed, coupling=2),
    "ties": lambda seed: general(seed, ties=True, coupling=seed % 2),
    "mixed": lambda seed: general(seed, real=1, digits=seed % 3, coupling=seed % 2),
    "continuous": lambda seed: general(seed, real=3, digits=1, ties=seed % 2, coupling=seed % 2),
    "continuous_leader": lambda seed: general(seed, loose=1, coupling=2),
    "two_followers": lambda seed: general(seed, followers=2, real=seed % 2, coupling=1),
    "packing": packing,
    "knapsack_interdiction": interdiction,
    "general_interdiction": lambda seed: interdiction(
        seed, 4, 1 + seed % 2, zero_sum=seed % 4 < 2, real=seed % 3 == 0, top=2
    ),
    "disguised_interdiction": lambda seed: disguised(interdiction(seed), seed),
    "switches": switches,
    "unbounded_packing": unbounded_packing,
    "many_rows": many_rows,
    "spelt_out_products": spelt_out_products,
    "cardinality_interdiction": lambda seed: cardinality(interdiction(seed, items=6)),
    "contagion": contagion,
    "disguised_contagion": lambda seed: disguised(contagion(seed), seed),
}


CONVEX_KINDS = {
    "linear": linear,
    "linear_coupled": lambda seed: linear(seed, coupling=1, equalities=0.3),
    "linear_whole_leader": lambda seed: linear(seed, whole_leader=True, coupling=seed % 2),
    "unimodular": unimodular,
}


def indifferent(spec, seed, share=0.5):
    """The followers' costs become -1, 0 or 1, and many are 0."""
    rng = np.random.default_rng(seed + 2000)
    spec.follower_costs = [
        np.sign(c) * (rng.random(spec.size) > share) for c in spec.follower_costs
    ]
    return spec


def coupled(spec, seed, count=2):
    """With coupling rows that most points meet."""
    rng = np.random.default_rng(seed + 3000)
    for a in rng.integers(-1, 5, (count, spec.size)):
        ends = np.sort([a * spec.lower, a * spec.upper], axis=0).sum(axis=1)
        spec.leader_rows = [*spec.leader_rows, (a, -INF, round(ends @ [0.35, 0.65]))]
    return spec


def scenarios(seed, count=14, real=0, coupling=0):
    """Many followers with two variables each; in each, the last `real` are continuous."""
    rng, size = np.random.default_rng(seed), 2 + 2 * count
    rows, costs = [], []
    for k in range(count):
        seen = np.eye(size)[[0, 1, 2 + 2 * k, 3 + 2 * k]]
        use = rng.integers([-2, -2, 1, 0], [2, 2, 4, 4], (2, 4))
        rows.append([(a @ seen, -INF, rng.integers(3, 7)) for a in use])
        costs.append(rng.integers(-2, [0, 1]) @ seen[2:])
    integer, owner = (
        [True] * 2 + [real < 2, real < 1] * count,
        [None] * 2 + sorted([*range(count)] * 2),
    )
    joint = [(np.append([1, 1], rng.integers(0, 2, size - 2)), -INF, 1.4 * count)] * coupling
    return Spec(
        [0] * size, [2] * size, integer, owner, rng.integers(-5, 6, size), costs, rows, joint
    )


def _tied(kind, count=0, share=0.5):
    def make(seed):
        spec = coupled(indifferent(kind(seed), seed, share), seed, count)
        for cost in spec.follower_costs:
            cost[-2] = 0
        return spec

    return make


TIED_KINDS = {
    "tied_integer": _tied(general),
    "tied_coupled": _tied(general, 2),
    "tied_incommensurable": _tied(KINDS["incommensurable"], 1),
    "tied_packing": _tied(packing, 3),
    "tied_no_cost": _tied(general, 1, share=1),
    "tied_continuous_leader": _tied(lambda seed: general(seed, loose=1), 2),
    "tied_two_followers": _tied(lambda seed: general(seed, followers=2), 1),
    "tied_interdiction": _tied(lambda seed: interdiction(seed, zero_sum=False), share=0.1),
    "tied_many_rows": _tied(many_rows),
    "tied_mixed": _tied(lambda seed: general(seed, real=1, digits=seed % 2), 1),
    "tied_mixed_followers": _tied(lambda seed: general(seed, followers=2, real=2), 1),
    "tied_linear": _tied(lambda seed: general(seed, real=3, equalities=0.2), 1),
}


@functools.cache
def tied_case(kind, seed, policy):
    if kind == "scenarios":
        spec = scenarios(seed, real=seed % 3, coupling=policy == "pessimistic" and seed % 2)
        return spec, optimum_by_choice(spec, policy)
    spec = (TIED_KINDS | KINDS)[kind](seed)
    return spec, optimum(spec) if policy == "optimistic" else optimum_by_choice(spec, policy)


@functools.cache
def case(kind, seed):
    """A problem and its optimum, which is None if it is infeasible."""
    spec = (KINDS | CONVEX_KINDS)[kind](seed)
    return spec, optimum(spec)
