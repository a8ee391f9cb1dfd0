"""Our reading of generated files beside SCIP's, Gurobi's and CPLEX's."""

import contextlib
import os
import random

import pytest

from pyomo_bilevel import FormatError
from pyomo_bilevel.formats.instance import load_matrix
from tests.formats import peers, variations

COUNT = 300 * int(os.environ.get("BILEVEL_TEST_EFFORT", "1"))
# Solvers can agree on these by chance, as when the second of two values changes nothing.
DOUBTFUL = ["has the vectors", "two values", "as the objective", "binary", "undoes", "keyword"]


def ours(path):
    found, _ = load_matrix(path)
    p, names, sign = found.program, found.column_names, found.units.scale
    columns = zip(names, sign * p.cost, p.lower, p.upper, p.integer, strict=True)
    entries = [zip(names, row, strict=True) for row in p.matrix.dense()]
    rows = zip(found.row_names, p.row_lower, p.row_upper, entries, strict=True)
    return peers.reading(sign < 0, found.units.offset, columns, rows)


@pytest.fixture(scope="module")
def readers():
    found = []
    for start in (peers.scip, peers.gurobi, peers.cplex):
        # Absent or unlicensed; each solver has an exception of its own for that.
        with contextlib.suppress(Exception):
            found.append(start())
    return found


@pytest.mark.parametrize("ending", ["mps", "lp"])
def test_a_file_is_read_as_every_solver_reads_it_or_is_refused(ending, readers, tmp_path):
    path, unanimous, refused = tmp_path / f"varied.{ending}", 0, 0
    for seed in range(COUNT):
        path.write_text(text := getattr(variations, ending)(random.Random(seed)))
        theirs = []
        for read in readers:
            with contextlib.suppress(Exception):
                theirs.append(read(path))
        try:
            mine = ours(path)
        except FormatError as error:
            refused += 1
            assert error.line is not None and ";" in error.cause
            if theirs and theirs.count(theirs[0]) == 3:
                assert any(words in error.cause for words in DOUBTFUL), f"{error}\n{text}"
        else:
            assert all(mine == other for other in theirs), text
            unanimous += len(theirs) == len(readers)
    assert unanimous > COUNT / 4 and refused > COUNT / 10
