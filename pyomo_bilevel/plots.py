"""Pictures of models and results. Each function draws on `ax`, or a new figure, and returns it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bilevel.errors import OptionError
from pyomo_bilevel.modeling.extraction import Purpose, extract
from pyomo_bilevel.problem.structure.plane import Plane
from pyomo_bilevel.reporting.result import Result
from pyomo_bilevel.reporting.search_tree import SearchTree

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("plots need matplotlib: pip install 'pyomo-bilevel[plot]'") from error

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["bounds", "comparison", "regions", "search_tree"]

_MOST_LABELLED_TIPS = 16


def regions(model: Any, ax: Axes | None = None) -> Axes:
    """The feasible and inducible regions of a linear model with one variable at each level."""
    extraction = extract(model, Purpose.VERIFY)
    plane, ax = Plane(extraction.problem), _axes(ax)
    ax.fill(*plane.corners.T, color="0.92", edgecolor="0.6", label="all constraints")
    x, low, high = plane.slices(optimal=False)
    if plane.is_whole.any():
        _draw_slices(ax, plane, (x, low, high), 1, color="0.55", label="feasible")
    _draw_slices(ax, plane, plane.slices(optimal=True), 2.5, color="C0", label="inducible")
    point = extraction.current_point()[plane.columns]
    if np.isfinite(point).all():
        ax.plot(*point, "*", color="C3", markersize=17, label="current values")
    names = extraction.problem.names_of(plane.columns)
    ax.set(xlabel=_plain(f"{names[0]} (leader)"), ylabel=_plain(f"{names[1]} (follower)"))
    ax.legend()
    return ax


def _draw_slices(ax: Axes, plane: Plane, slices: Any, width: float, **style: Any) -> None:
    x, low, high = slices
    if plane.is_whole[1]:
        counts = (high - low + 1).astype(int)
        y = np.concatenate([np.empty(0), *map(np.arange, low, high + 1)])
        x, low, high = np.repeat(x, counts), y, y
    if (high > low).any():
        ax.vlines(x, low, high, linewidth=width, color=style["color"])
    ax.plot(x, low, "o", markersize=width * (3 if plane.is_whole[0] else 1.3), **style)


def bounds(results: Any, ax: Axes | None = None) -> Axes:
    """The best objective and the bound over time."""
    history = _result(results).history.replace([math.inf, -math.inf], math.nan)
    ax = _axes(ax)
    for column, label in (("objective", "best objective"), ("bound", "bound")):
        ax.step(history.seconds, history[column], where="post", marker=".", label=label)
    ax.set(xlabel="seconds", ylabel="leader's objective", xlim=(0, None))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def search_tree(results: Any, ax: Axes | None = None) -> Axes:
    """The tree of a classic method. A large one is drawn without its figures."""
    tree = results if isinstance(results, SearchTree) else _result(results).tree
    if tree is None or not tree.nodes:
        raise OptionError("only the classic methods keep a tree; solve with method='moore_bard'")
    across, down = _places(tree), [-depth for depth in tree.depths()]
    tips, levels = max(across) + 1, 1 - min(down)
    is_small = tips <= _MOST_LABELLED_TIPS and levels <= _MOST_LABELLED_TIPS
    ax = _axes(ax, (max(1.45 * tips, 4), 1.05 * levels + 0.3) if is_small else (10, 5))
    for node, x, y in zip(tree.nodes, across, down, strict=True):
        if node.parent is not None:
            ends = [across[node.parent], x], [down[node.parent], y]
            ax.plot(*ends, color="0.6", linewidth=0.8, zorder=1)
        if is_small:
            head = f"{node.number}: {node.branch or 'root'}"
            text = _plain("\n".join(filter(None, [head, *node.figures(), node.outcome])))
            fill = "gold" if node.number == tree.best_node else "white"
            box = {"boxstyle": "round", "facecolor": fill, "edgecolor": "0.4"}
            ax.text(x, y, text, ha="center", va="center", fontsize=8, bbox=box)
    if not is_small:
        ax.plot(across, down, ".", markersize=3)
        if tree.best_node is not None:
            ax.plot(across[tree.best_node], down[tree.best_node], "*", color="C3", markersize=14)
    ax.set(xlim=(-0.6, tips - 0.4), ylim=(0.5 - levels, 0.5))
    ax.set_axis_off()
    return ax


def _places(tree: SearchTree) -> list[float]:
    """Tips stand side by side, and a parent stands in the middle of those below it."""
    tips = [0] * len(tree.nodes)
    for node in reversed(tree.nodes):
        tips[node.number] = max(tips[node.number], 1)
        if node.parent is not None:
            tips[node.parent] += tips[node.number]
    free, places = [0] * len(tips), []
    for node in tree.nodes:
        if node.parent is not None:
            free[node.number] = free[node.parent]
            free[node.parent] += tips[node.number]
        places.append(free[node.number] + (tips[node.number] - 1) / 2)
    return places


def comparison(tables: Mapping[str, pd.DataFrame], ax: Axes | None = None) -> Axes:
    """Instances proved optimal against time, from tables with `status` and `seconds`."""
    if not tables or not all({"status", "seconds"} <= set(table) for table in tables.values()):
        raise OptionError("comparison takes a dict of tables with the columns status and seconds")
    everyones = np.concatenate([table.seconds.dropna() for table in tables.values()])
    everyones = everyones[everyones > 0]
    first, last = (everyones.min() / 2, everyones.max() * 1.2) if len(everyones) else (0.1, 1)
    ax, lines, labels = _axes(ax), [], []
    for name, table in tables.items():
        times = np.sort(table.seconds[table.status == "optimal"]).clip(first)
        counts = [*range(len(times) + 1), len(times)]
        lines += ax.step([first, *times, last], counts, where="post")
        labels.append(_plain(f"{name}: {len(times)}"))
    count = max(map(len, tables.values()))
    ax.set(xscale="log", xlim=(first, last), ylim=(0, 1.03 * count + 0.1), xlabel="seconds")
    ax.set_ylabel(f"instances proved optimal, of {count}")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("{x:g}" if last < 10 * first else "")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend(lines, labels, loc="upper left")
    return ax


def _axes(ax: Axes | None, size: tuple[float, float] = (7, 4)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _plain(text: str) -> str:
    """Matplotlib would typeset what lies between two dollar signs."""
    return text.replace("$", r"\$")


def _result(results: Any) -> Result:
    for found in (results, *(vars(results).values() if hasattr(results, "__dict__") else ())):
        if isinstance(found, Result):
            return found
    raise OptionError(f"expected the results of bilevel_bc, not a {type(results).__name__}")
