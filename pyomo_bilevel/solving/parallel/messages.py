"""What goes between the caller and its workers.

An executor runs a call wherever it likes, perhaps twice, and perhaps never answers. So the orders
are for all workers, and each side states where it stands instead of what has changed. A message
that is lost or repeated does no harm, and one that is overtaken is known by its serial number.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.search.share import Part
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.options import Options


class Brief(NamedTuple):
    """All that a worker needs for a job. It has one of the two bodies."""

    problem: Problem
    options: Options
    method: str
    on_parts: Callable[[Subsearch], None] | None = None
    on_whole: Callable[[Search], None] | None = None


class Lesson(NamedTuple):
    source: str
    content: object


class Assignment(NamedTuple):
    number: int
    part: Part | None
    """None once the worker is known to have it."""
    gifts: int
    """How many have arrived of those that the worker has split off this part."""
    is_wanted: bool


class JobOrders(NamedTuple):
    brief: bytes | None
    levels: tuple[float, float, float]
    point: Floats | None
    weight: float
    workers: frozenset[str] | None
    """Those that it is for, if not all."""
    assignments: Mapping[str, Assignment]
    first_lesson: int
    lessons: Sequence[Lesson]


class Orders(NamedTuple):
    solve: str
    serial: int
    jobs: Mapping[int, JobOrders] | None
    """None when the solve is over."""
    dismissed: frozenset[str]
    hold: float
    """Seconds for which a call waits for something to report."""
    lease: float
    """Seconds without a call, after which a worker gives up."""


class Status(NamedTuple):
    """Of one job on one worker. Its bounds hold only together with its gifts and its point."""

    number: int
    """That of the last part that it was given."""
    is_idle: bool
    has_failed: bool
    bound: float
    likely_bound: float
    gifts: Mapping[int, Part]
    point: Floats | None
    found_by: str
    proved_by: str
    lessons: Sequence[object]
    lessons_heard: int


class Report(NamedTuple):
    worker: str
    serial: int
    statuses: Mapping[int, Status]
    counts: Mapping[str, int]
