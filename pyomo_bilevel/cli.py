"""The `pyomo-bilevel` command."""

from __future__ import annotations

import argparse
import dataclasses
import math
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from pyomo_bilevel import __version__, solving
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import BilevelError, FormatError, ModelError, OptionError, SubsolverError
from pyomo_bilevel.followers.policy import pessimistic
from pyomo_bilevel.followers.verification import check_point
from pyomo_bilevel.formats.instance import locate, read_problem
from pyomo_bilevel.formats.output import file_behind
from pyomo_bilevel.formats.solution import read_solution, write_solution
from pyomo_bilevel.formats.table import write_table
from pyomo_bilevel.formats.writing import paths_for, write_problem
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.settings.options import METHODS, POLICIES, Options
from pyomo_bilevel.solving.description import Description, describe_problem

_SOLVER_FLAGS = (
    "time_limit",
    "threads",
    "method",
    "policy",
    "variant",
    "node_limit",
    "epsilon",
    "mip_solver",
    "seed",
    "follower_gap",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message}; see '{self.prog} --help'")


def main(arguments: Sequence[str] | None = None) -> int:
    """0 if it ran, 1 for a wrong result or a failed subsolver, 2 for bad input."""
    try:
        given = _parser().parse_args(arguments)
        options = Options().updated({name: getattr(given, name, None) for name in _SOLVER_FLAGS})
        options.check_together()
        return given.run(given, options)
    except BilevelError as error:
        print("pyomo-bilevel: " + " ".join(str(error).splitlines()), file=sys.stderr)
        return 1 if isinstance(error, SubsolverError) else 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader of our output has gone; keep Python from complaining about it at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pyomo-bilevel", description="Solve bilevel optimisation problems.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def on_instance(name: str, run: object, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument("file", type=Path, help="its .aux, .mps, .lp or .gz file")
        command.add_argument("--aux", type=Path, help="the AUX file, if it has another name")
        command.set_defaults(run=run)
        return command

    solve = on_instance("solve", _solve, "solve one instance")
    solve.add_argument("--json", type=Path, metavar="OUT", help="write the solution here")
    solve.add_argument("--quiet", action="store_true", help="print no progress table")
    solve.add_argument("--scheduler", metavar="ADDRESS", help="spread it over this Dask cluster")

    check = on_instance("check", _check, "check an instance, or a solution of it")
    check.add_argument("solution", type=Path, nargs="?", help="a JSON file, as `solve` writes")
    check.add_argument("--policy", metavar="P", help="default: the solution's own")
    on_instance("info", _info, "describe an instance")
    convert = on_instance("convert", _convert, "write an instance in another format")
    convert.add_argument("out", type=Path, help="a .mps or .lp file, with .gz if wished")

    bench = commands.add_parser(
        "bench", help="solve every instance in a folder and check the results"
    )
    bench.set_defaults(run=_bench)
    bench.add_argument("folder", type=Path)
    bench.add_argument("--out", type=Path, metavar="FOLDER", help="keep results here, and resume")
    bench.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    bench.add_argument(
        "--reference", type=Path, help="known optima (default: FOLDER/reference.csv)"
    )
    bench.add_argument("--match", default="", metavar="REGEX", help="only family/name that match")
    bench.add_argument("--csv", type=Path, metavar="OUT", help="write a row for each instance here")
    bench.add_argument(
        "--mibs", metavar="PROGRAM", help="time this MibS binary on each instance too"
    )

    for command, limit in ((solve, None), (bench, 30.0)):
        command.add_argument("--time-limit", type=float, default=limit, metavar="S", help="seconds")
        command.add_argument("--threads", type=int, metavar="N", help="default 1")
        command.add_argument("--method", metavar="M", help=", ".join(METHODS))
        command.add_argument("--variant", type=int, metavar="V", help="of moore_bard, 1 to 8")
        command.add_argument("--node-limit", type=int, metavar="N", help="for the classic methods")
        command.add_argument("--policy", metavar="P", help=" or ".join(POLICIES))
        command.add_argument(
            "--epsilon", type=float, metavar="E", help="distance from a bound that is not attained"
        )
        command.add_argument(
            "--mip-solver", metavar="NAME", help="a Pyomo solver for every subsolve"
        )
        command.add_argument("--seed", type=int, metavar="N", help="default 0")
    for command in (solve, bench, check):
        command.add_argument(
            "--follower-gap",
            type=float,
            metavar="G",
            help="a reply counts within this relative gap",
        )
    return parser


def _check_writable(path: Path | None, inputs: Iterable[Path] = ()) -> None:
    """Fail before the work, not after it."""
    if path is None:
        return
    file_behind(path)
    if path.exists() and any(map(path.samefile, inputs)):
        raise FormatError(path, "belongs to the input; choose another name or folder")


def _files_of(path: Path, aux: Path | None = None) -> Iterator[Path]:
    matrix, marks = locate(path, aux)
    yield from (matrix, marks.path)


def _solve(given: argparse.Namespace, options: Options) -> int:
    started = time.perf_counter()
    _check_writable(given.json, _files_of(given.file, given.aux))
    problem = read_problem(given.file, given.aux)
    options = options.updated({"tee": not given.quiet})
    if given.scheduler is None:
        result = solving.solve(problem, options, started)
    else:
        from pyomo_bilevel.tasks.executors import dask_cluster  # Loads subprocess.

        options.check_together(has_executor=True)
        with dask_cluster(given.scheduler) as client:
            result = solving.solve(problem, options, started, executor=client)
    if given.json is not None:
        write_solution(given.json, problem, result)
    if given.quiet:
        print(result, flush=True)
    return 0


def _described(problem: Problem, options: Options) -> Description:
    with solving.open_backend(options) as backend:
        return describe_problem(problem, Subsolver(backend))


def _info(given: argparse.Namespace, options: Options) -> int:
    problem = read_problem(given.file, given.aux)
    print(f"{problem.name}: {len(problem.program.matrix.values)} nonzeros")
    print(_described(problem, options))
    return 0


def _check(given: argparse.Namespace, options: Options) -> int:
    problem = read_problem(given.file, given.aux)
    claim = None if given.solution is None else read_solution(given.solution, problem)
    if (given.policy or (claim and claim.policy)) == "pessimistic":
        options.updated({"policy": "pessimistic"}).check_together()
        problem = pessimistic(problem)
    if claim is None:
        found = _described(problem, options)
        if found.method is None:
            raise ModelError(found.reason)
        print(f"{problem.name}: well formed, and within the solver's reach")
        return 0
    with solving.open_backend(options) as backend:
        verdict = check_point(
            problem,
            claim.point,
            Subsolver(backend),
            both_ends=True,
            follower_gap=options.follower_gap,
        )
    print(verdict)
    is_adverse = any(level.adverse for level in problem.followers)
    value = verdict.worst_objective if is_adverse else verdict.objective
    if not verdict or value is None:
        return 1
    # Some solvers print only six digits.
    forms = (value, float(f"{value:.6g}"))
    if claim.objective is None or any(
        math.isclose(claim.objective, v, rel_tol=1e-7, abs_tol=1e-6) for v in forms
    ):
        return 0
    print(f"but the file claims the objective {claim.objective:.10g}")
    return 1


def _convert(given: argparse.Namespace, _: Options) -> int:
    written = paths_for(given.out)
    for path in written:
        _check_writable(path, _files_of(given.file, given.aux))
    write_problem(read_problem(given.file, given.aux), given.out)
    print("wrote {} and {}".format(*written))
    return 0


def _bench(given: argparse.Namespace, options: Options) -> int:
    from pyomo_bilevel.batch import bench  # Kept off the start-up of a plain solve.

    flags = [
        f"--{name.replace('_', '-')}={getattr(given, name)}"
        for name in _SOLVER_FLAGS
        if getattr(given, name) is not None
    ]
    cases = bench.find_cases(given.folder, given.reference, given.match)
    _check_writable(given.csv, bench.input_files(given.folder, given.reference))
    # A file is rewritten after each instance, but a pipe or device takes the table only once.
    is_stream = given.csv is not None and file_behind(given.csv) is None
    csv = None if is_stream else given.csv
    runs = bench.run_all(
        cases, flags, options.time_limit, csv, given.mibs, given.out, given.scheduler
    )
    if is_stream:
        rows = [dataclasses.asdict(run) for run in runs]
        write_table(given.csv, [*rows[:1], *(row.values() for row in rows)])
    print("\n" + bench.family_table(runs, options.time_limit))
    return 1 if any(run.fault for run in runs) else 0
