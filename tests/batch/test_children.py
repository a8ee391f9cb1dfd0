import os
import pickle
import select
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_bilevel
from pyomo_bilevel import solve_many, write_instance
from pyomo_bilevel.batch import dispatch, worker
from pyomo_bilevel.batch.bench import runner
from pyomo_bilevel.cli import main
from pyomo_bilevel.formats.instance import read_problem
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.tasks import children, processes
from tests import cases
from tests.formats.samples import write
from tests.generators import interdiction
from tests.parallel import leave_it_to_the_workers
from tests.support import build, solve

ROOT = Path(pyomo_bilevel.__file__).parents[1]
KINDS = ["batch", "bench", "worker"]


def run_in_a_child(kind, folder, monkeypatch):
    if kind == "batch":
        table = solve_many([cases.moore_bard_1()], progress=False, method="branch_and_cut")
        assert table.objective[0] == 22
    elif kind == "bench":
        write(folder)
        assert main(["bench", str(folder), "--method=branch_and_cut"]) == 0
    else:
        leave_it_to_the_workers(monkeypatch)
        found = solve(cases.moore_bard_1(), threads=2, time_limit=20, method="branch_and_cut")
        assert found.bilevel.objective == 22


@pytest.mark.parametrize("kind", KINDS)
def test_a_users_scripts_do_not_shadow_modules(kind, tmp_path, monkeypatch):
    for name in ("random", "numpy", "re", "pyscipopt", "pyomo_bilevel", "_pyomo_bilevel_command"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a script of the user')")
    __import__("pyscipopt")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ".")
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    run_in_a_child(kind, tmp_path, monkeypatch)


@pytest.mark.parametrize("entry", ["''", "os.getcwd()"])
def test_a_child_finds_the_checkout_that_its_parent_found(entry, tmp_path):
    checkout = tmp_path / "checkout"
    shutil.copytree(ROOT / "pyomo_bilevel", checkout / "pyomo_bilevel")
    shutil.copy(ROOT / "_pyomo_bilevel_command.py", checkout)
    child = "import _pyomo_bilevel_command as c, pyomo_bilevel as p; print(c.__file__, p.__file__)"
    parent = (
        f"import os, subprocess, sys; sys.path.insert(0, {entry});"
        "from pyomo_bilevel.tasks import children; os.chdir('..'); del sys.path[0];"
        f"subprocess.run(children.python({child!r}))"
    )
    printed = subprocess.check_output([sys.executable, "-I", "-c", parent], cwd=checkout, text=True)
    assert printed.count(str(checkout)) == 2


@pytest.mark.parametrize("kind", KINDS)
def test_standard_input_is_not_the_pipe_when_scip_is_loaded(kind, tmp_path, monkeypatch):
    seen = tmp_path / "seen"
    spy = (
        "import os, stat, sys\n"
        "def spy(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'pyscipopt':\n"
        f"        with open({str(seen)!r}, 'w') as file:\n"
        "            file.write(str(stat.S_ISFIFO(os.fstat(0).st_mode)))\n"
        "sys.addaudithook(spy)\n"
    )
    python = children.python
    monkeypatch.setattr(children, "python", lambda code, *rest: python(spy + code, *rest))
    run_in_a_child(kind, tmp_path, monkeypatch)
    assert seen.read_text() == "False"


@pytest.mark.skipif(os.name != "posix", reason="needs select on a pipe")
@pytest.mark.parametrize("kind", KINDS)
def test_a_child_in_a_long_solve_ends_when_its_parents_pipe_closes(kind, tmp_path):
    write_instance(build(interdiction(1, items=150, knapsacks=25)), hard := tmp_path / "hard.mps")
    question = read_problem(hard), Options(method="branch_and_cut", time_limit=60)
    (tmp_path / "question").write_bytes(pickle.dumps((*question, None)))
    command = {
        "batch": (worker._CODE, str(tmp_path / "question"), str(tmp_path / "answer")),
        "bench": (runner._COMMAND, "solve", str(hard), "--time-limit=60", "--quiet"),
        "worker": (processes._CODE,),
    }[kind]
    with children.start(children.python(*command), subprocess.DEVNULL, subprocess.PIPE) as child:
        try:
            assert not select.select([child.stderr], [], [], 1.5)[0]
            child.stdin.close()
            child.wait(10)
        finally:
            child.kill()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_pool_has_a_process_for_each_usable_core(monkeypatch):
    sizes, pool, cores = [], dispatch.local_processes, os.sched_getaffinity(0)
    monkeypatch.setattr(dispatch, "local_processes", lambda size: sizes.append(size) or pool(size))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    os.sched_setaffinity(0, [min(cores)])
    try:
        solve_many([], progress=False)
    finally:
        os.sched_setaffinity(0, cores)
    solve_many([], progress=False)
    assert sizes == [1, len(cores)]
