import gzip
import random

import pytest

from pyomo_bilevel import FormatError, read_instance
from tests.formats.samples import BY_INDEX, BY_NAME, INTERDICTION, KNAPSACK, LP, MPS, write
from tests.support import solve

SAME = {
    "by index": {},
    "by name": {"aux": BY_NAME},
    "names for indices": {"aux": BY_INDEX.replace("LC 1", "LC y").replace("LR 2", "LR b")},
    "other spelling": {"aux": BY_NAME.replace("CONSTRS", "CONSTR")},
    "maximising follower": {"aux": BY_NAME.replace("y 1", "y -1") + "@OBJSENSE\nMAX\n"},
    "lp": {"aux": BY_NAME, "matrix": LP, "name": "sample.lp"},
    "gzip": {"matrix": gzip.compress(MPS.encode()), "name": "sample.mps.gz"},
    "upper-case ending": {"name": "sample.MPS"},
    "sense on one line": {"matrix": MPS.replace("OBJSENSE\n MAX", "OBJSENSE MAXIMIZE")},
    "windows": {
        "aux": BY_NAME.lower().replace("\n", "\r\n").encode("utf-16"),
        "matrix": MPS.replace("\n", "\r\n").encode("utf-8-sig"),
    },
    "no byte-order mark": {"aux": BY_NAME.encode("utf-16-le"), "matrix": MPS.encode("utf-16-be")},
    "two encodings": {
        "aux": BY_NAME.replace("\nd\n", "\nœuvre\n").encode("cp1252"),
        "matrix": MPS.replace(" d", " œuvre"),
        "name": "données.mps",
    },
    "tabs": {"matrix": MPS.replace(" ", "\t").replace("ROWS\n", "* note\nROWS\n\n").rstrip()},
    "comments": {"aux": "# made by hand\n\n" + BY_INDEX.replace(" ", "\t").rstrip()},
}


@pytest.mark.parametrize("variant", SAME)
def test_every_spelling_reads_the_same(variant, tmp_path):
    aux = write(tmp_path, **SAME[variant])
    for path in (aux, tmp_path / SAME[variant].get("name", "sample.mps")):
        m = read_instance(path)
        assert solve(m).bilevel.objective == 22
        assert (m.x["x"].value, m.follower.y["y"].value) == (2, 2)
        assert list(m.rows) == ["cap"]


def test_the_partner_may_have_another_name(tmp_path):
    write(tmp_path, BY_NAME + "@MPS\nsample.mps\n@NAME\nmine\n").rename(tmp_path / "other.aux")
    assert read_instance(tmp_path / "other.aux").name == "mine"
    assert read_instance(tmp_path / "sample.mps", aux=tmp_path / "other.aux").name == "mine"
    with pytest.raises(FormatError, match=r"none of 'sample\.aux'"):
        read_instance(tmp_path / "sample.mps")


def test_interdiction(tmp_path):
    m = read_instance(write(tmp_path, INTERDICTION, KNAPSACK))
    assert solve(m).bilevel.objective == 8
    assert m.x["interdict_p"].value == 1


BROKEN = [
    ({"aux": BY_INDEX.replace("LO -1", "LO 1 4")}, "aux", 8, "LO takes one value"),
    ({"aux": BY_INDEX.replace("LO -1", "LO nan")}, "aux", 8, "not a finite number"),
    ({"aux": BY_INDEX.replace("LC 1", "LC 2")}, "aux", 3, "column 2 does not exist"),
    ({"aux": BY_INDEX.replace("LC 1", "LC -1")}, "aux", 3, "no column '-1'"),
    ({"aux": BY_INDEX.replace("LR 4", "LR 3")}, "aux", 7, "already listed on line 6"),
    ({"aux": BY_INDEX.replace("M 4", "M 99999999999")}, "aux", 2, "there are 4 LR lines"),
    ({"aux": BY_INDEX.replace("OS -1", "OS 0")}, "aux", 9, "OS must be"),
    ({"aux": BY_INDEX + "IC 1\nIB 1\n"}, "aux", 11, "1 IC lines for 2 columns"),
    ({"aux": BY_INDEX + "IC 1\n"}, "aux", 10, "without IB"),
    ({"aux": ""}, "aux", 1, "empty"),
    ({"aux": BY_NAME + "@OBJESENSE\nMAX\n"}, "aux", 14, "did you mean '@OBJSENSE'"),
    ({"aux": BY_NAME.replace("@CONSTRSEND\n", "")}, "aux", 8, "never closed"),
    ({"aux": BY_NAME.replace("y 1", "z 1")}, "aux", 6, "no column 'z'"),
    ({"matrix": MPS.replace(" L cap", " N free\n L cap")}, "aux", 4, "ambiguous"),
    ({"matrix": MPS.replace("a -25", "a -2,5")}, "mps", 14, "'-2,5' is not a number"),
    ({"matrix": MPS.replace("y d 10", "y e 10")}, "mps", 18, "row 'e' is not declared"),
    ({"matrix": MPS.replace("y d 10", "y c 10")}, "mps", 18, "two values"),
    ({"matrix": MPS.replace("bnd y", "bnd z")}, "mps", 26, "unknown column"),
    ({"matrix": MPS.replace(" MAX", " MAXX")}, "mps", 2, "MIN or MAX"),
    ({"matrix": MPS.replace("ENDATA\n", "")}, "mps", 26, "cut short"),
    ({"matrix": LP.replace("x + 2 y", "x + +"), "name": "sample.lp"}, "lp", 6, "expected a term"),
    ({"matrix": gzip.compress(MPS.encode())[:40]}, "mps", None, "damaged gzip"),
]


@pytest.mark.parametrize(("change", "ending", "line", "cause"), BROKEN, ids=[b[3] for b in BROKEN])
def test_a_fault_gets_one_line_with_its_place_and_cause(change, ending, line, cause, tmp_path):
    with pytest.raises(FormatError, match=cause) as caught:
        read_instance(write(tmp_path, **change))
    assert (caught.value.path, caught.value.line) == (str(tmp_path / f"sample.{ending}"), line)
    assert "\n" not in str(caught.value)


def test_a_mangled_aux_file_is_read_or_refused_cleanly(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        data = bytearray(rng.choice([BY_INDEX, BY_NAME]).encode())
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(3)] = rng.choice(
            [b"", b"\n", b"@", b" 7", b"\xb2", b"\0", b"-"]
        )
        try:
            read_instance(write(tmp_path, bytes(data)))
        except FormatError as error:
            refused += 1
            assert error.line is not None
    assert 100 < refused < 300


def test_a_file_over_the_size_limit_is_refused_while_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_bilevel.formats.text._MOST_BYTES", 5000)
    monkeypatch.setattr("pyomo_bilevel.formats.text._CHUNK", 1000)
    long = ("*\n" * 50_000 + MPS).encode()
    # The damage at the end would be met only by reading on.
    for matrix in (long, gzip.compress(long)[:-8]):
        with pytest.raises(FormatError, match="over 5,000 bytes"):
            read_instance(write(tmp_path, matrix=matrix))
