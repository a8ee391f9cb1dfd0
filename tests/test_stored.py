"""The files in stored/ stand for those that users keep. Add to them, but never change one."""

import shutil
from pathlib import Path

from pyomo_bilevel import read_instance, solve_many
from pyomo_bilevel.cli import main
from tests.batch.test_many import Counting
from tests.support import solve

STORED = Path(__file__).parent / "stored"


def test_an_instance_and_its_solution_of_version_1():
    found = solve(read_instance(STORED / "one.aux")).bilevel
    assert (found.objective, found.follower_values) == (29, {"follower": 9})
    assert main(["check", str(STORED / "one.aux"), str(STORED / "one.json")]) == 0


def test_batches_of_version_1(tmp_path, capsys):
    out = shutil.copytree(STORED / "batch", tmp_path / "out")
    with Counting(1) as pool:
        table = solve_many([STORED / "one.aux", read_instance(STORED / "one.aux")], pool, out=out)
    assert (pool.calls, table.objective.tolist()) == (0, [29, 29])
    assert main(["bench", str(STORED), "--out", str(out)]) == 0
    assert len(list(out.glob("*.json"))) == 3 and " 29 " in capsys.readouterr().out
