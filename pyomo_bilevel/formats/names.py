"""Names that every reader takes for names, and not for a keyword, a comment or two words."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

_MOST_BYTES = 80
_KEYWORDS = frozenset(
    re.split(
        " ",
        "name objsense objsence rows columns rhs ranges bounds bound endata sos sets qmatrix "
        "quadobj qsection qcmatrix csection delayedrows modelcuts usercuts indicators gencons "
        "pwlobj pwlnam pwlcon min max minimize maximize minimise maximise minimum maximum st s.t. "
        "st. subject such to that free inf infinity gen general generals bin binary binaries "
        "integer integers semi semis end bins gens int ints pwl scenario",
    )
)
_NOT_IN_LP = re.compile(r"[^A-Za-z0-9_.,()]")
_LP_START = re.compile(r"(?![eE][0-9]|[eE]$|inf|nan)[A-Za-z_]", re.I)


def safe_names(names: Iterable[str], for_lp: bool, taken: Iterable[str] = ()) -> list[str]:
    """Distinct ones. A name that is safe already is kept."""
    given = list(names)
    result = [_safe(name, for_lp) for name in given]
    used, numbers = set(taken), itertools.count(2)
    for place in sorted(range(len(given)), key=lambda place: result[place] != given[place]):
        name = result[place]
        while name in used:
            name = f"{result[place]}_{next(numbers)}"
        used.add(name)
        result[place] = name
    return result


def _safe(name: str, for_lp: bool) -> str:
    if for_lp:
        name = _NOT_IN_LP.sub("_", name.replace("[", "(").replace("]", ")"))
        starts_well = _LP_START.match(name) is not None
    else:
        name = "".join(c if c.isprintable() and c != " " else "_" for c in name)
        starts_well = name[:1].isalnum() or name[:1] == "_"
    if not starts_well or name.lower() in _KEYWORDS:
        name = f"_{name}"
    return name.encode()[:_MOST_BYTES].decode(errors="ignore")
