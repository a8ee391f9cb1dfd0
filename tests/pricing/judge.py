"""Markets by brute force on the max-operator definition. It imports nothing from the package."""

import functools
import itertools

import numpy as np

EPS = 1e-8


def demands(supply, groups):
    """Every total that the buyers can take."""
    count = len(supply)
    totals = {(0,) * count}
    baskets = np.array(list(itertools.product((0, 1), repeat=count)))
    for A, b, size in groups:
        own = baskets[(baskets @ np.transpose(A) <= np.add(b, EPS)).all(axis=1)]
        for _ in range(size):
            sums = (np.reshape(list(totals), (-1, 1, count)) + own).reshape(-1, count)
            totals = set(map(tuple, sums[(sums <= supply).all(axis=1)].tolist()))
    return np.reshape(sorted(totals), (-1, count))


def best_profit(cost, supply, budget, max_tax, groups):
    """For each stock, the best taxes lie at a vertex of the planes where replies tie."""
    cost, options, best = np.array(cost, float), demands(supply, groups), 0.0
    if not len(options):
        return None
    for stock in map(np.array, itertools.product(*(range(s + 1) for s in supply))):
        if stock @ cost > budget + EPS or not stock.any():
            continue
        sold = np.maximum(options - supply + stock, 0)[:, stock > 0]
        order = np.argsort(options @ cost)
        sold, first = np.unique(sold[order], axis=0, return_index=True)
        base, count = (options @ cost)[order][first], sold.shape[1]
        for own, own_base in zip(sold, base, strict=True):
            loss = stock @ cost - own @ cost[stock > 0]
            if own.sum() * max_tax - loss > best + EPS:
                left = np.vstack([own - sold, np.eye(count), -np.eye(count)])
                right = np.concatenate([base - own_base, [max_tax] * count, [0] * count])
                best = max(best, (_vertices(left, right) @ own).max(initial=-np.inf) - loss)
    return best


def _vertices(left, right):
    chosen = _subsets(*left.shape)
    chosen = chosen[np.abs(np.linalg.det(left[chosen])) > EPS]
    points = np.linalg.solve(left[chosen], right[chosen][..., None])[..., 0]
    return points[(points @ left.T <= right + EPS).all(axis=1)]


@functools.cache
def _subsets(rows, count):
    return np.array(list(itertools.combinations(range(rows), count)))


def profit_of(data, bought, tax, baskets):
    """Fails unless the plan is allowed and the baskets are a cheapest reply."""
    cost, supply, budget, max_tax, groups = data
    people = [(A, b) for A, b, size in groups for _ in range(size)]
    assert all(
        (np.dot(A, y) <= np.add(b, EPS)).all() for (A, b), y in zip(people, baskets, strict=True)
    )
    assert bought @ cost <= budget + EPS and (bought <= supply).all()
    assert (tax >= 0).all() and (tax <= max_tax * (bought > 0) + EPS).all()
    options, demand = demands(supply, groups), baskets.sum(axis=0)
    assert (demand <= supply).all()
    sold = np.maximum(demand - supply + bought, 0)
    cheapest = (options @ cost + np.maximum(options - supply + bought, 0) @ tax).min()
    assert demand @ cost + sold @ tax <= cheapest + 1e-4
    return sold @ (tax + cost) - bought @ cost


@functools.cache
def market(seed, most_supply, goods=5):
    """The data of a market that can be served, and its best profit."""
    rng = np.random.default_rng([seed, most_supply])
    while True:
        cost = (rng.uniform(1, 12, goods)).round(seed % 2)
        rating, groups = rng.integers(1, 6, goods), []
        for size in ([1], [2], [1, 1], [3] if most_supply > 1 else [1])[seed % 4]:
            count = rng.integers(1, 3)
            rows = [-np.ones(goods), -rating, 1.0 * (rng.random(goods) < 0.5)]
            groups.append((np.array(rows), [-count, -count * rng.integers(1, 4), 1], size))
        budget = np.sort(cost)[: rng.integers(2, 4)].sum() + rng.integers(3)
        data = (
            cost,
            rng.integers(1, most_supply + 1, goods),
            budget,
            int(rng.integers(3, 15)),
            groups,
        )
        if (best := best_profit(*data)) is not None:
            return data, best
