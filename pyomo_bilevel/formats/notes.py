"""What MPS and AUX cannot say to every reader, kept in comments of the matrix file.

MibS ignores a maximised objective, and AUX has no place for the part of a follower's objective
that it cannot change. So files are written minimised and without that part. The notes restore the
values that are reported; no note changes which points are optimal. Both files also carry one tag,
so that neither is paired by accident with a file left over from another problem.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_bilevel.errors import FormatError
from pyomo_bilevel.problem.digest import key_of, number_parts
from pyomo_bilevel.problem.problem import Problem, Units

_MARK = "pyomo-bilevel:"
_VERSION = "version 1"
_NOTE = re.compile(rf"\n[*\\][ \t]*{_MARK}(.*)", re.I)
Notes = list[tuple[int, list[str]]]


def tag_of(problem: Problem) -> str:
    """The note that both files carry."""
    return f"{_MARK} pair {key_of(number_parts(problem))[:12]}"


def notes_on(problem: Problem) -> list[str]:
    (level,) = problem.followers
    theirs = np.flatnonzero(problem.leader_columns & (level.cost != 0)).tolist()
    lines = [
        *["negate leader"] * (problem.units.scale < 0),
        *["negate follower"] * (level.units.scale < 0),
        *[f"constant {float(level.units.offset)!r}"] * (level.units.offset != 0),
        *(f"term {problem.column_names[j]} {float(level.cost[j])!r}" for j in theirs),
    ]
    return [f"{_MARK} {_VERSION}", tag_of(problem), *(f"{_MARK} {line}" for line in lines)]


def find_notes(text: str) -> Notes:
    found, line, at, text = [], 1, 0, "\n" + text
    for note in _NOTE.finditer(text):
        line, at = line + text.count("\n", at, note.start()), note.start()
        found.append((line, note[1].split()))
    return found


def check_pair(notes: Notes, in_aux: Notes, path: Path) -> None:
    theirs = [words[1] for _, words in in_aux if len(words) == 2]
    for line, words in notes:
        if len(words) == 2 and words[0] == "pair" and theirs and words[1] not in theirs:
            cause = "its AUX file was written for another problem; write both again"
            raise FormatError(
                path, f"{cause}, or delete this line if they do belong together", line
            )


def with_notes(problem: Problem, notes: Notes, path: Path) -> Problem:
    if not notes:
        return problem
    if " ".join(notes[0][1]).lower() != _VERSION:
        way = "upgrade if a later release wrote the file, or else put that comment first"
        cause = f"expected '{_MARK} {_VERSION}'; {way}"
        raise FormatError(path, cause, notes[0][0])
    (level,), units = problem.followers, problem.units
    leaders = {problem.column_names[j]: j for j in np.flatnonzero(problem.leader_columns).tolist()}
    cost, scale, offset = level.cost.copy(), level.units.scale, 0.0
    for line, words in notes[1:]:
        match [word.lower() for word in words]:
            case ["pair", _]:
                pass
            case ["negate", "leader"]:
                units = Units(-problem.units.scale, 0.0 - problem.units.offset)
            case ["negate", "follower"]:
                scale = -level.units.scale
            case ["constant", number]:
                offset = _finite(number, path, line)
            case ["term", _, number] if words[1] in leaders:
                cost[leaders[words[1]]] = _finite(number, path, line)
            case _:
                cause = f"the note '{' '.join(words)[:60]}' does not fit this instance; delete it"
                raise FormatError(path, cause, line)
    follower = replace(level, objective=cost, units=Units(scale, offset))
    return replace(problem, units=units, followers=(follower,))


def _finite(word: str, path: Path, line: int) -> float:
    try:
        if math.isfinite(float(word)):
            return float(word)
    except ValueError:
        pass
    raise FormatError(path, f"'{word[:40]}' is not a finite number", line)
