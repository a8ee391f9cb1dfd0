import json
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_bilevel import write_instance
from pyomo_bilevel.cli import main
from tests import cases
from tests.formats.samples import BY_INDEX, INTERDICTION, KNAPSACK, MPS, write


@pytest.mark.parametrize("name", ["sample.aux", "sample.mps", "reference.csv"])
def test_an_output_never_replaces_an_input(name, tmp_path, capsys):
    path, out = str(write(tmp_path)), str(tmp_path / name)
    (tmp_path / "reference.csv").write_text("instance,optimum,sense\nsample,22,-1\n")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    commands = [["bench", str(tmp_path), "--csv", out], ["solve", path, "--json", out]]
    for command in commands[: 1 if name == "reference.csv" else 2]:
        assert main(command) == 2 and "belongs to the input" in capsys.readouterr().err
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_a_proof_of_infeasibility_counts_as_solved_and_leaves_nothing_to_check(tmp_path, capsys):
    m, path, out = cases.moore_bard_1(), str(tmp_path / "a.mps"), str(tmp_path / "a.json")
    m.x.setlb(9)
    write_instance(m, path)
    assert main(["bench", str(tmp_path)]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split("|")[3].strip() == "1"
    assert main(["solve", path, "--json", out]) == 0
    assert main(["check", path, out]) == 2 and "holds no point" in capsys.readouterr().err


def test_solve_writes_the_solution(tmp_path, capsys):
    out = tmp_path / "out.json"
    assert (
        main(["solve", str(write(tmp_path)), "--json", str(out), "--method", "branch_and_cut"]) == 0
    )
    found = json.loads(out.read_text())
    assert found.pop("seconds") >= 0
    assert found == {
        "name": "sample",
        "bilevel_type": "optimistic",
        "status": "optimal",
        "objective_value": 22,
        "bound": 22,
        "upper_level_decisions": {"x": 2},
        "lower_level_decisions": {"y": 2},
    }
    assert "branch_and_cut" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("matrix", "flags", "status"),
    [(MPS.replace("cap 9", "cap 0"), [], "infeasible"), (MPS, ["--time-limit", "0"], "unknown")],
)
def test_a_solve_without_a_point_still_ran(matrix, flags, status, tmp_path):
    out = tmp_path / "out.json"
    assert main(["solve", str(write(tmp_path, matrix=matrix)), "--json", str(out), *flags]) == 0
    found = json.loads(out.read_text())
    assert (found["status"], found["objective_value"], found["bound"]) == (status, None, None)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "missing.mps"], "missing.mps: no such file"),
        (["solve", "broken.aux"], "broken.aux, line 8: LO takes one value"),
        (["solve", "sample.aux", "--method", "valu_function"], "did you mean 'value_function'"),
        (["solve", "sample.aux", "--threads", "many"], "--threads"),
        (["solve", "sample.aux", "--json", "nowhere/out.json"], "cannot be written"),
        (["bench", "nowhere"], "no such folder"),
        ([], "required"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path)
    write(tmp_path, BY_INDEX.replace("LO -1", "LO 1 4"), name="broken.mps")
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_the_command_does_not_load_pyomo(tmp_path):
    code = (
        "import atexit, sys, _pyomo_bilevel_command as command;"
        "atexit.register(lambda: print('pyomo' in sys.modules)); command.main()"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code, "solve", write(tmp_path)], text=True
    )
    assert "optimal" in printed and printed.endswith("False\n")


@pytest.mark.parametrize(("claimed", "code", "wrong"), [(22, 0, "0"), (23, 1, "1"), (21, 1, "1")])
def test_bench_checks_against_the_reference(claimed, code, wrong, tmp_path, capsys):
    for family in ("small", "knapsack"):
        (tmp_path / family).mkdir()
    write(tmp_path / "small")
    write(tmp_path / "knapsack", INTERDICTION, KNAPSACK, "three.mps")
    (tmp_path / "reference.csv").write_text(
        "family,instance,optimum,sense,mibs_status,mibs_seconds\n"
        f"small,sample,{claimed},-1,optimal,2\nknapsack,three,8,1,limit,30\n"
    )
    assert main(["bench", str(tmp_path), "--csv", str(tmp_path / "runs.csv")]) == code
    total = [cell.strip() for cell in capsys.readouterr().out.splitlines()[-1].split("|")[1:-1]]
    assert (total[:3], total[4]) == (["all", "2", str(2 - code)], wrong)
    assert total[7:9] == ["1", f"{(3 * 31) ** 0.5 - 1:.2f}"]
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 3


@pytest.mark.parametrize(("quality", "solved"), [(-22, "1"), (-42, "0")])
def test_bench_times_a_mibs_binary_and_checks_its_answer(quality, solved, tmp_path, capsys):
    """The stand-in answers only if it is given a minimisation, as MibS needs."""
    mibs = tmp_path / "mibs"
    log = f"Starting search; Search completed; Best solution found had quality {quality}"
    mibs.write_text(f'#!/bin/sh\ngrep -q OBJSENSE "$2" || echo "{log}"\n')
    mibs.chmod(0o755)
    write(tmp_path)
    (tmp_path / "reference.csv").write_text("instance,optimum,sense\nsample,22,-1\n")
    assert main(["bench", str(tmp_path), "--mibs", str(mibs)]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split("|")[8].strip() == solved


def test_info_and_check_of_an_instance(tmp_path, capsys):
    assert main(["info", str(write(tmp_path))]) == main(["check", str(write(tmp_path))]) == 0
    printed = capsys.readouterr().out
    assert "leader: maximize; 0 binary, 1 integer" in printed and "well formed" in printed


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({}, 0, "bilevel feasible, objective 22"),
        ({"objective_value": 22.0001}, 1, "claims the objective 22.0001"),
        ({"lower_level_decisions": {"y": 4}}, 1, "could get -2"),
        ({"upper_level_decisions": {"x": 2.5}}, 1, "whole number"),
        ({"lower_level_decisions": {}}, 2, "no value for 'y'"),
        ({"lower_level_decisions": {"y": 2, "z": 0}}, 2, "lacks: 'z'"),
        ({"lower_level_decisions": {"y": "2"}}, 2, "no finite number for 'y'"),
        ({"lower_level_decisions": [2]}, 2, "needs values by name"),
        ({"bilevel_type": "hopeful"}, 2, "'hopeful'"),
    ],
)
def test_check_of_a_solution(change, code, words, tmp_path, capsys):
    out = tmp_path / "out.json"
    main(["solve", str(write(tmp_path)), "--json", str(out), "--quiet"])
    out.write_text(json.dumps(json.loads(out.read_text()) | change))
    assert main(["check", str(tmp_path / "sample.mps"), str(out)]) == code
    assert words in "".join(capsys.readouterr())


def test_check_holds_a_pessimistic_solution_to_its_worst_tie(tmp_path):
    aux, out = str(write(tmp_path, BY_INDEX.replace("LO -1", "LO 0"))), str(tmp_path / "out.json")
    main(["solve", aux, "--json", out])
    assert (main(["check", aux, out]), main(["check", aux, out, "--policy=pessimistic"])) == (0, 1)
    main(["solve", aux, "--json", out, "--policy=pessimistic"])
    assert main(["check", aux, out]) == 0


def test_convert_keeps_the_optimum_and_spares_its_input(tmp_path, capsys):
    aux = write(tmp_path, INTERDICTION, KNAPSACK)
    assert main(["convert", str(aux), str(tmp_path / "sample.lp")]) == 2
    assert aux.read_text() == INTERDICTION and not (tmp_path / "sample.lp").exists()
    assert main(["convert", str(aux), str(tmp_path / "whole.lp.gz")]) == 0
    assert main(["solve", str(tmp_path / "whole.aux"), "--quiet"]) == 0
    assert "objective  8\n" in capsys.readouterr().out


def test_pyomo_solve_takes_a_model_file(tmp_path):
    model = Path(__file__).parent.parent / "examples" / "moore_bard.py"
    flags = ["--solver=bilevel_bc", "--solver-options=method=moore_bard time_limit=60"]
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", model, *flags]
    subprocess.run([*command, "--results-format=json"], cwd=tmp_path, check=True)
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert (solution["Objective"]["profit"], solution["Variable"]["x"]) == (
        {"Value": 22},
        {"Value": 2},
    )
