"""One search in many parts, and on workers that lag, lie and die."""

import contextlib
import math
import os
import pickle
import random
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyomo_bilevel import write_instance
from pyomo_bilevel.backends.base import Effort, TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.cli import main
from pyomo_bilevel.search.subsearch import Round
from pyomo_bilevel.solving import parts as independent
from pyomo_bilevel.solving.parallel import crew, job, worker
from pyomo_bilevel.tasks import processes, work
from tests import cases
from tests.enumeration import optimum
from tests.generators import case, general, interdiction, tied_case
from tests.parallel import give_at_once, leave_it_to_the_workers
from tests.structured import side_by_side, structured
from tests.support import assert_agrees, build, close_to, seeds, solve, without

DIVIDED = {
    "branch_and_cut": [(case, "integer"), (case, "packing"), (case, "mixed"), (case, "contagion")],
    "value_function": [(case, "integer"), (case, "knapsack_interdiction"), (case, "switches")],
    "follower_optimality": [(case, "packing")],
    "enumeration": [(case, "integer"), (structured, "outages"), (structured, "rival_sites")],
    "kkt": [(case, "linear"), (structured, "outages")],
    "dualize": [(structured, "cut_flows")],
}


def assert_valid_throughout(results, spec, best):
    bounds = [spec.sense * entry.bound for entry in results.bilevel.progress]
    assert best is None or max(bounds) <= spec.sense * best + 1e-5


@pytest.fixture
def gifts(monkeypatch):
    """The caller is alone, but splits its part whenever it can."""
    given, real = [], job.Job.give
    give_at_once(monkeypatch)
    monkeypatch.setattr(crew, "_HEAD_START_SECONDS", 1e6)
    monkeypatch.setattr(job.Job, "is_wanted", True)
    monkeypatch.setattr(job.Job, "give", lambda *both: given.append(real(*both)))
    return given


@pytest.mark.parametrize("method", DIVIDED)
def test_the_parts_of_a_search_hold_its_optimum(method, gifts):
    for make, kind in DIVIDED[method]:
        for seed in seeds(12 // len(DIVIDED[method])):
            print(kind, seed)
            spec, best = make(kind, seed)
            assert_valid_throughout(assert_agrees(spec, best, method=method, threads=2), spec, best)
    assert gifts


def test_so_do_those_of_a_pessimist(gifts):
    for seed in seeds(4):
        spec, best = tied_case("tied_packing", seed, "pessimistic")
        assert_agrees(spec, best, method="branch_and_cut", policy="pessimistic", threads=2)
    assert gifts


def bushy(seed):
    """Its tree has a few hundred nodes."""
    spec = interdiction(seed, items=7, knapsacks=2, zero_sum=False)
    return spec, optimum(spec)


class Unreliable(ThreadPoolExecutor):
    """It runs some calls twice or late, and loses some answers."""

    def submit(self, call, message, dice=random.Random(0)):  # noqa: B008
        def run(luck):
            time.sleep(0.02 * (luck < 0.2))
            answer = call(message)
            return call(message) if luck > 0.8 else pickle.dumps(None) if luck > 0.6 else answer

        return super().submit(run, dice.random())


@pytest.mark.parametrize("method", DIVIDED)
def test_workers_find_the_optimum_over_a_bad_line(method, monkeypatch):
    leave_it_to_the_workers(monkeypatch)
    give_at_once(monkeypatch)
    monkeypatch.setattr(worker._Job, "is_wanted", property(lambda own: own._given < 1))
    make, kind = DIVIDED[method][-1]
    with Unreliable(3) as pool:
        for seed in seeds(1):
            spec, best = make(kind, seed + 1)
            results = assert_agrees(spec, best, method=method, executor=pool, time_limit=60)
            assert_valid_throughout(results, spec, best)
            assert best is None or results.bilevel.progress[-1].parts != (0, 0)


def test_a_false_point_is_not_believed_and_closes_nothing(monkeypatch):
    spec, best = case("packing", 1)
    leave_it_to_the_workers(monkeypatch)
    lies = []

    def lie(own, search):
        for _ in worker._Job.parts(own):
            lies.append(search.subsolver.solve(search.problem.program).point)
            search.accept(lies[-1])

    real = worker._Job.__init__

    def start(own, brief, *others):
        real(own, brief._replace(on_parts=lambda search: lie(own, search)), *others)

    monkeypatch.setattr(worker._Job, "__init__", start)
    with ThreadPoolExecutor(1) as pool:
        assert_agrees(spec, best, method="branch_and_cut", executor=pool, time_limit=60)
    assert len(lies) == 1


def test_a_bound_that_a_second_opinion_refutes_is_forgotten(gifts, monkeypatch):
    spec, best = case("knapsack_interdiction", 1)
    real, rounds = Subsolver.solve, []

    def solve_round(self, program, cutoff=math.inf, effort=Effort.SMALL, watcher=None):
        if isinstance(watcher, Round):
            rounds.append(watcher.show_bound(-math.inf if rounds else 1e6))
            if len(rounds) == 2:
                raise TimeUp
        return real(self, program, cutoff, effort, watcher)

    monkeypatch.setattr(Subsolver, "solve", solve_round)
    found = solve(build(spec), method="value_function", threads=2).bilevel
    assert len(rounds) == 2 and found.status != "optimal"
    assert spec.sense * found.bound <= spec.sense * best


def test_a_bound_that_is_not_attained_is_left_to_the_caller(monkeypatch):
    offered, real = [], crew.Crew.__exit__
    monkeypatch.setattr(
        crew.Crew, "__exit__", lambda own, *_: (offered.append(own.spare_work), real(own))[1]
    )
    assert solve(cases.moore_bard_1(cases.REAL, cases.WHOLE), threads=2).bilevel.epsilon
    assert solve(cases.moore_bard_1(), threads=2).bilevel.epsilon is None
    assert offered[0] is None and offered[1] is not None


def test_independent_parts_are_lent(monkeypatch):
    specs = [general(seed, ties=True) for seed in (1, 2, 4)]
    real, parts, turns = independent._take_turn, set(), []

    def take_turn(search, part, lend):
        work.wait_until(lambda: bool(search.crew.idle_workers or turns))
        turns.append(part)
        real(search, part, lend)

    begun = independent._Part.begun
    monkeypatch.setattr(independent._Part, "begun", lambda part: parts.add(part) or begun(part))
    monkeypatch.setattr(independent, "_take_turn", take_turn)
    monkeypatch.setattr(crew, "_HEAD_START_SECONDS", 0)
    with ThreadPoolExecutor(1) as pool:
        found = solve(build(side_by_side(specs, False)), executor=pool, time_limit=60).bilevel
    assert found.objective == close_to(sum(spec.sense * optimum(spec) for spec in specs))
    assert found.status == "optimal" and any(part.job and not part.task.work for part in parts)


def test_a_worker_without_a_part_runs_the_other_methods(monkeypatch):
    def stuck(*_):
        work.wait_until(lambda: False)

    monkeypatch.setattr("pyomo_bilevel.methods.knapsack.Knapsack.run", stuck)
    monkeypatch.setattr("pyomo_bilevel.methods.base.Method.head_start", lambda *_: math.inf)
    monkeypatch.setattr(crew, "_SECONDS_TO_STARVE", 0)
    spec = interdiction(3, items=6)
    with without("heuristics"), monkeypatch.context() as patch:
        patch.setattr("pyomo_bilevel.methods.enumeration.Enumeration.run", stuck)
        found = assert_agrees(spec, optimum(spec), threads=2, time_limit=60).bilevel
    assert "beside knapsack" in found.reason


@pytest.fixture
def children(monkeypatch):
    started, real = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(real(*a, **k)) or started[-1]
    )
    return started


def test_a_short_solve_starts_no_process(children, monkeypatch):
    monkeypatch.setattr(crew, "_HEAD_START_SECONDS", 60)
    assert_agrees(*case("packing", 1), threads=4)
    assert not children


@pytest.mark.parametrize("code", ["print('nonsense')", "import time; time.sleep(60)"])
def test_workers_that_fail_or_lag_do_no_harm_and_are_stopped(code, children, monkeypatch):
    real = job.Job.parts
    monkeypatch.setattr(job.Job, "parts", lambda own: time.sleep(0.2) or real(own))
    monkeypatch.setattr(crew, "_HEAD_START_SECONDS", 0)
    monkeypatch.setattr(processes, "_CODE", code)
    assert_agrees(*case("packing", 1), threads=3, method="branch_and_cut")
    assert children and all(child.poll() is not None for child in children)


@pytest.mark.parametrize("ending", ["interrupted", "the time limit was reached"])
def test_the_limit_and_ctrl_c_stop_the_workers(ending, monkeypatch, capsys):
    real, once = job.Job.take_news, [ending == "interrupted"]

    def take_news(own):
        real(own)
        if own.search.value < math.inf and once and once.pop():
            signal.raise_signal(signal.SIGINT)

    leave_it_to_the_workers(monkeypatch)
    monkeypatch.setattr(job.Job, "take_news", take_news)
    hard, limit = build(interdiction(1, items=50, knapsacks=4)), 60 if once[0] else 1.5
    with ThreadPoolExecutor(1) as pool:
        results = solve(hard, executor=pool, method="value_function", time_limit=limit, tee=True)
    assert results.bilevel.message == ending and "open parts" in capsys.readouterr().out
    assert results.problem.lower_bound < results.problem.upper_bound
    assert all(each.is_over for each in worker._workers)


def test_a_real_dask_cluster_that_loses_a_worker(tmp_path, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    leave_it_to_the_workers(monkeypatch)
    monkeypatch.setattr(crew, "_LEASE_SECONDS", 1.0)
    spec, best = bushy(2)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, local_directory=str(tmp_path), **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        write_instance(build(spec), tmp_path / "one.mps")
        flags = ["--scheduler", cluster.scheduler_address, "--method", "branch_and_cut", "--quiet"]
        assert main(["solve", str(tmp_path / "one.mps"), *flags]) == 0
        assert f"objective  {best:g}\n" in capsys.readouterr().out

        # The worker that is handed the whole search dies before it can answer.
        client.run(die_with_the_first_part, str(tmp_path / "died"))
        real, redone = job.Job.dismiss, []

        def dismiss(own, name):
            redone.append(name in own.holders)
            real(own, name)

        monkeypatch.setattr(job.Job, "dismiss", dismiss)
        results = assert_agrees(spec, best, method="branch_and_cut", executor=client, time_limit=90)
        assert_valid_throughout(results, spec, best)
        assert (tmp_path / "died").exists() and any(redone)


def die_with_the_first_part(mark):
    real = worker._Job.parts

    def parts(own):
        for part in real(own):
            with contextlib.suppress(FileExistsError):
                os.close(os.open(mark, os.O_CREAT | os.O_EXCL))
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            yield part

    worker._Job.parts = parts
