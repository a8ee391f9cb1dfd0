import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_bilevel import FormatError, read_instance, write_instance
from pyomo_bilevel.cli import main
from pyomo_bilevel.formats.output import file_behind, write_files
from tests import cases
from tests.formats.samples import write
from tests.support import solve

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and devices")


@pytest.fixture
def pipe(tmp_path):
    """A named pipe, and a function that gives what was sent to it."""
    os.mkfifo(path := tmp_path / "pipe")
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    yield path, lambda: os.read(reader, 2**16).decode()
    os.close(reader)
    assert path.is_fifo()


def test_links_stay_and_their_files_are_written(tmp_path):
    (kept := tmp_path / "kept").mkdir()
    (kept / "b.mps").write_text("old")
    (kept / "b.mps").chmod(0o600)
    for ending in ("mps", "aux"):
        (tmp_path / f"a.{ending}").symlink_to(f"kept/b.{ending}")
    write_instance(cases.moore_bard_1(), tmp_path / "a.mps")
    assert (tmp_path / "a.mps").is_symlink() and (tmp_path / "a.aux").is_symlink()
    assert sorted(os.listdir(kept)) == ["b.aux", "b.mps"]
    assert (kept / "b.mps").stat().st_mode & 0o777 == 0o600
    assert solve(read_instance(kept / "b.aux")).bilevel.objective == 22


def test_a_full_disk_leaves_the_file_behind_a_link_as_it_was(tmp_path, monkeypatch):
    def fill_up(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "file").write_text("old")
    (tmp_path / "link").symlink_to("file")
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(FormatError, match="No space"):
        write_files({tmp_path / "link": b"new"})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


@pytest.mark.parametrize("target", ["a.aux", "a.mps", "nowhere/b.mps", "nowhere/../pipe"])
def test_a_link_that_leads_to_no_file_of_its_own_is_refused(target, pipe, tmp_path):
    (tmp_path / "a.mps").symlink_to(target)
    with pytest.raises(FormatError, match=r"same file|cannot be written"):
        write_instance(cases.moore_bard_1(), tmp_path / "a.mps")
    assert sorted(os.listdir(tmp_path)) == ["a.mps", "pipe"]


def test_a_solution_goes_through_a_pipe(pipe, tmp_path):
    assert main(["solve", str(write(tmp_path)), "--json", str(pipe[0])]) == 0
    assert json.loads(pipe[1]())["objective_value"] == 22


def test_a_pipe_gets_the_table_of_a_bench_once(pipe, tmp_path):
    for name in ("one.mps", "two.mps"):
        write(tmp_path, name=name)
    assert main(["bench", str(tmp_path), "--csv", str(pipe[0])]) == 0
    names = [line.split(",")[1] for line in pipe[1]().splitlines()]
    assert names == ['"instance"', '"one"', '"two"']


def test_a_device_is_not_taken_for_a_file():
    # Asked first, so that a fault cannot cost the machine its null device.
    null = Path(os.devnull)
    assert file_behind(null) is None
    write_files({null: b"gone"})
    assert null.is_char_device()


def test_standard_output_that_is_a_file_keeps_what_else_it_gets(tmp_path):
    (link := tmp_path / "out").symlink_to("/dev/fd/1")
    (log := tmp_path / "log").write_text("earlier\n")
    command = ["-m", "pyomo_bilevel", "solve", write(tmp_path), "--quiet", "--json", link]
    with log.open("a") as output:
        subprocess.run([sys.executable, *command], stdout=output, check=True)
    before, solution, after = log.read_text().partition('"objective_value": 22')
    assert before.startswith("earlier\n{") and solution and "objective  22" in after
