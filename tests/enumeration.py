"""The judge: bilevel optima by brute force. It imports nothing from the package.

Every integer assignment is tried, and for each one every vertex of what remains. An optimistic
optimum is such a point, because the follower's optimal replies form faces of its polytope.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

EPS = 1e-8


@dataclass
class Spec:
    """Rows are (coefficients, lower, upper). A sense is 1 to minimise, -1 to maximise."""

    lower: list
    upper: list
    integer: list
    owner: list  # None for the leader, else the number of a follower
    cost: list
    follower_costs: list
    follower_rows: list
    leader_rows: list = field(default_factory=list)
    sense: int = 1
    follower_sense: int = 1

    @property
    def size(self):
        return len(self.lower)

    @property
    def all_rows(self):
        return self.leader_rows + [row for rows in self.follower_rows for row in rows]


def corners(spec, rows, free, base):
    """All points that vary `base` in the `free` columns: whole there if integer, else a vertex."""
    whole = [j for j in free if spec.integer[j]]
    real = [j for j in free if not spec.integer[j]]
    ranges = [range(int(np.ceil(spec.lower[j])), int(np.floor(spec.upper[j])) + 1) for j in whole]
    grid = list(itertools.product(*ranges))
    points = np.tile(np.asarray(base, float), (len(grid), 1))
    points[:, whole] = np.reshape(grid, (len(grid), len(whole)))
    points[:, real] = 0

    rows = list(rows) + [(np.eye(spec.size)[j], spec.lower[j], spec.upper[j]) for j in real]
    planes = [(np.asarray(a, float), high) for a, _, high in rows if np.isfinite(high)]
    planes += [(-np.asarray(a, float), -low) for a, low, _ in rows if np.isfinite(low)]
    left = np.array([a for a, _ in planes]).reshape(len(planes), spec.size)
    right = np.array([b for _, b in planes])
    found = [points[:0]] if real else [points]
    for chosen in map(list, itertools.combinations(range(len(planes)), len(real)) if real else ()):
        square = left[chosen][:, real]
        if abs(np.linalg.det(square)) > EPS:
            vertices = points.copy()
            room = right[chosen] - points @ left[chosen].T
            vertices[:, real] = np.linalg.solve(square, room.T).T
            found.append(vertices)
    points = np.concatenate(found)
    points = points[(points @ left.T <= right + EPS).all(axis=1)]
    return points[np.unique(points.round(8) + 0.0, axis=0, return_index=True)[1]]


def follower_values(spec, k, points):
    return spec.follower_sense * (points @ np.asarray(spec.follower_costs[k], float))


def best_replies(spec, k, point):
    own = [j for j in range(spec.size) if spec.owner[j] == k]
    replies = corners(spec, spec.follower_rows[k], own, point)
    values = follower_values(spec, k, replies)
    return replies[values <= values.min(initial=np.inf) + EPS]


def high_points(spec):
    return corners(spec, spec.all_rows, range(spec.size), np.zeros(spec.size))


def feasible_points(spec):
    """Every bilevel-feasible corner."""
    points = high_points(spec)
    leader = [j for j in range(spec.size) if spec.owner[j] is None]
    for k in range(len(spec.follower_rows)):
        best, keep = {}, []
        for point, value in zip(points, follower_values(spec, k, points), strict=True):
            key = tuple(point[leader].round(8))
            if key not in best:
                best[key] = follower_values(spec, k, best_replies(spec, k, point))[0]
            keep.append(value <= best[key] + EPS)
        points = points[np.array(keep, bool)]
    return points


def best_of(spec, points):
    """The leader's best value among the points, in its own sense; None if there are none."""
    values = spec.sense * (points @ np.asarray(spec.cost, float))
    return spec.sense * values.min() if len(points) else None


def optimum(spec):
    return best_of(spec, feasible_points(spec))


def tie_range(spec, point, form):
    """The least and greatest of a linear form over all optimal replies; None without a reply."""
    low = high = np.dot(form, point)
    for k in range(len(spec.follower_rows)):
        changes = (best_replies(spec, k, point) - point) @ np.asarray(form, float)
        if not len(changes):
            return None
        low, high = low + changes.min(), high + changes.max()
    return low, high


def pessimistic_value(spec, point, free=()):
    """What the leader can be sure of with its part of `point`, if it may still set `free`."""
    base = np.array(point, float)
    base[list(free)] = 0
    ends = tie_range(spec, base, spec.cost)
    if ends is None:
        return None
    rows = []
    for a, low, high in spec.leader_rows:
        least, most = np.subtract(tie_range(spec, base, a), np.dot(a, base))
        rows.append((a, low - least, high - most))
    best = best_of(spec, corners(spec, rows, list(free), base))
    return None if best is None else best - np.dot(spec.cost, base) + ends[int(spec.sense > 0)]


def optimistic_value(spec, point):
    """The best that the leader can hope for with its part of `point`."""
    point, theirs = (
        np.array(point, float),
        [j for j in range(spec.size) if spec.owner[j] is not None],
    )
    rows = list(spec.all_rows)
    for k, cost in enumerate(spec.follower_costs):
        replies = best_replies(spec, k, point)
        if not len(replies):
            return None
        best = follower_values(spec, k, replies).min()
        rows.append((spec.follower_sense * np.asarray(cost, float), -np.inf, best))
    return best_of(spec, corners(spec, rows, theirs, point))


def optimum_by_choice(spec, policy):
    """The leader's continuous variables are in no follower's rows; an optimist has no rows."""
    leader = [j for j in range(spec.size) if spec.owner[j] is None]
    real = [j for j in leader if not spec.integer[j]]
    choices = corners(spec, [], [j for j in leader if spec.integer[j]], np.zeros(spec.size))
    if policy == "pessimistic":
        values = [pessimistic_value(spec, choice, real) for choice in choices]
    else:
        assert not real and not spec.leader_rows
        ranges = (tie_range(spec, choice, spec.cost) for choice in choices)
        values = [ends[int(spec.sense < 0)] for ends in ranges if ends]
    values = [spec.sense * value for value in values if value is not None]
    return spec.sense * min(values) if values else None


def is_feasible(spec, point, tolerance=1e-5):
    point = np.asarray(point, float)
    inside = all(
        low - tolerance <= np.dot(a, point) <= high + tolerance for a, low, high in spec.all_rows
    )
    inside &= (point >= np.array(spec.lower) - tolerance).all()
    inside &= (point <= np.array(spec.upper) + tolerance).all()
    inside &= all(point[j] == round(point[j]) for j in range(spec.size) if spec.integer[j])
    # A choice on the edge of what a follower can answer may be outside by a solver's rounding.
    widened = [
        [(a, min(low, np.dot(a, point)), max(high, np.dot(a, point))) for a, low, high in rows]
        for rows in spec.follower_rows
    ]
    spec = replace(spec, follower_rows=widened)
    return inside and all(
        follower_values(spec, k, point)
        <= follower_values(spec, k, best_replies(spec, k, point))[0] + tolerance
        for k in range(len(spec.follower_rows))
    )
