import concurrent.futures
import csv
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import pyomo.environ as pyo
import pytest

from pyomo_bilevel import FormatError, OptionError, solve_many, write_instance
from pyomo_bilevel.batch import dispatch, process, worker
from pyomo_bilevel.cli import main
from tests import cases
from tests.formats.samples import BY_INDEX, INTERDICTION, KNAPSACK, write
from tests.generators import case, interdiction
from tests.support import build, transform


class Counting(concurrent.futures.ThreadPoolExecutor):
    calls = 0

    def submit(self, call):
        self.calls += 1
        return super().submit(call)


def sweep(m, limits):
    m.most = pyo.Param(mutable=True, initialize=0)
    m.cap = pyo.Constraint(expr=m.x <= m.most)
    for limit in limits:
        m.most = limit
        yield m


def test_models_files_and_bad_input_each_get_a_row(tmp_path, capsys):
    broken = write(tmp_path, BY_INDEX.replace("LC 1", "LC 5"), name="broken.mps")
    m, aimless = cases.moore_bard_1(), cases.moore_bard_1()
    aimless.follower.del_component(next(aimless.follower.component_objects(pyo.Objective)))
    table = solve_many([m, write(tmp_path), broken, aimless, "missing.mps"])
    assert table.status.tolist() == ["optimal", "optimal", "error", "error", "error"]
    assert table.objective.tolist()[:2] == [22, 22] and m.x.value == 2
    assert table.variables.tolist()[:2] == [{"x": 2, "follower.y": 2}, {"x": 2, "y": 2}]
    assert table.message[str(broken)].startswith("broken.aux, line 3")
    assert "no active objective" in table.message[3]
    assert "5/5" in capsys.readouterr().err


def test_a_sweep_resumes_and_solves_only_what_changed(tmp_path):
    with Counting(2) as pool:
        first = solve_many(sweep(cases.moore_bard_1(), [0, 1]), pool, out=tmp_path)
        m = cases.moore_bard_1()
        second = solve_many(sweep(m, [2, 0, 1]), pool, out=tmp_path)
        assert pool.calls == 3 and m.x.value == 1
        solve_many(sweep(cases.moore_bard_1(), [1]), pool, out=tmp_path, seed=1)
        assert pool.calls == 4
    assert second.status.tolist() == ["optimal", "infeasible", "optimal"]
    assert second.objective[0] == 22 and second.seconds[2] == first.seconds[1]


def test_a_sweep_that_fixes_a_variable_judges_and_loads_each_item_as_it_was():
    m = transform("kkt", cases.moore_bard_1(y=cases.REAL))

    def items():
        yield m
        m.rows.add(m.x <= 1)
        yield m
        m.rows.add(m.x >= 2)
        yield m

    assert solve_many(items()).status.tolist() == ["optimal", "optimal", "infeasible"]
    assert m.x.value is None
    m = cases.moore_bard_1()
    solve_many(m.x.fix(3) or m if again else m for again in (False, True))
    assert (m.x.value, m.follower.y.value) == (3, 1)


def test_a_crash_loses_no_other_result_and_is_tried_again(tmp_path, monkeypatch):
    files = {"=sound": write(tmp_path), "bad": write(tmp_path, INTERDICTION, KNAPSACK, "k.mps")}
    is_bad = "b'knapsack' in open(sys.argv[1], 'rb').read()"
    crash = f"import os, sys; {is_bad} and os.kill(os.getpid(), 9);"
    with monkeypatch.context() as patch:
        patch.setattr(worker, "_CODE", crash + worker._CODE)
        table = solve_many(files, out=tmp_path / "out")
    assert table.status.tolist() == ["optimal", "error"] and "signal 9" in table.message["bad"]
    assert solve_many(files, out=tmp_path / "out").objective.tolist() == [22, 8]
    with open(tmp_path / "out" / "results.csv") as file:
        assert [row[0] for row in csv.reader(file)] == ["label", "'=sound", "bad"]


def test_a_killed_batch_resumes(tmp_path):
    easy, out = write(tmp_path), tmp_path / "out"
    write_instance(build(interdiction(1, items=150, knapsacks=25)), hard := tmp_path / "hard.mps")
    code = "import sys, pyomo_bilevel as p; p.solve_many(sys.argv[2:], out=sys.argv[1])"
    with subprocess.Popen([sys.executable, "-c", code, out, easy, hard]) as batch:
        while not list(out.glob("*.json")) and batch.poll() is None:
            time.sleep(0.05)
        batch.kill()
    with Counting(1) as pool:
        assert solve_many([easy], pool, out=out).objective.tolist() == [22] and pool.calls == 0


def test_ctrl_c_returns_what_has_arrived_and_stops_the_rest(tmp_path, monkeypatch):
    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    table = solve_many([cases.moore_bard_1(), build(interdiction(1, items=150, knapsacks=25))])
    assert table.status.tolist() == ["optimal", "unknown"]
    assert all(child.wait(30) != 0 for child in list(process._running))


def test_ctrl_c_also_stops_a_job_that_starts_its_process_late(monkeypatch):
    taken, missed, codes, kill_all = threading.Event(), threading.Event(), [], process.kill_all

    def late():
        taken.set()
        missed.wait(30)
        codes.append(process.measure([sys.executable, "-c", "input()"], 30).code)

    def interrupt():
        taken.wait(30)
        raise KeyboardInterrupt

    def kill():
        codes.extend(["killed"] * len(process._running))
        kill_all()
        missed.set()

    monkeypatch.setattr(process, "kill_all", kill)
    tasks = [dispatch.Task("late", lambda: dispatch.Job("", late)), dispatch.Task("", interrupt)]
    with concurrent.futures.ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        dispatch.run_tasks(tasks, pool, None, False, print)
    assert "killed" in codes and codes[-1] != 0


def test_a_process_pool_agrees_with_enumeration_and_keeps_doubts():
    known = [case("packing", seed) for seed in range(2)]
    doubtful = cases.moore_bard_1()
    doubtful.follower.y.domain = pyo.NonNegativeReals
    transform("kkt", doubtful, complementarity="big_m", big_m=0.5)
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
        table = solve_many([*(build(spec) for spec, _ in known), doubtful], pool, progress=False)
    assert table.objective[:2].tolist() == pytest.approx([best for _, best in known])
    assert table.status[2] != "optimal" and "big-M" in table.message[2]


@pytest.mark.parametrize(
    ("items", "options", "words"),
    [
        ("one.mps", {}, "list or dict"),
        ([], {"tee": True}, "tee"),
        ([], {"time_limt": 1}, "did you mean"),
        ([], {"executor": 4}, "concurrent.futures"),
        ([], {"mip_solver": object()}, "must be a name"),
    ],
)
def test_bad_arguments(items, options, words):
    with pytest.raises(OptionError, match=words):
        solve_many(items, **options)


def test_a_stored_result_that_cannot_be_read_is_named(tmp_path):
    solve_many([write(tmp_path)], out=tmp_path / "out")
    (path,) = (tmp_path / "out").glob("*.json")
    later = json.dumps(json.loads(path.read_text()) | {"version": 2})
    for text, words in ((later, "later release"), ("{", "delete it"), ("[]", "delete it")):
        path.write_text(text)
        with pytest.raises(FormatError, match=words):
            solve_many([tmp_path / "sample.aux"], out=tmp_path / "out")


def test_a_real_dask_cluster(tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    write(tmp_path)
    write(tmp_path, INTERDICTION, KNAPSACK, "three.mps")
    (tmp_path / "reference.csv").write_text("instance,optimum,sense\nsample,22,-1\nthree,8,1\n")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    with (
        distributed.LocalCluster(local_directory=os.fspath(tmp_path), **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert solve_many([cases.moore_bard_1()], client).objective.tolist() == [22]
        flags = ["--scheduler", cluster.scheduler_address, "--out", str(tmp_path / "out")]
        with distributed.get_task_stream(client) as stream:
            assert main(["bench", str(tmp_path), *flags]) == 0
            first = capsys.readouterr().out
            assert main(["bench", str(tmp_path), *flags]) == 0
        assert len(stream.data) == 2
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(first.splitlines())
    assert [cell.strip() for cell in first.splitlines()[-1].split("|")[1:4]] == ["all", "2", "2"]
