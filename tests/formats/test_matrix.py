"""Forms of MPS and LP: what each means, and for each refusal a repair that follows its advice."""

import math

import pytest

from pyomo_bilevel import FormatError, read_instance
from pyomo_bilevel.formats.instance import read_problem
from tests.formats.samples import BY_INDEX, BY_NAME, INTERDICTION, KNAPSACK, LP, MPS, write
from tests.support import solve

INF = math.inf
X, Y = " UP bnd x 20\n", " UP bnd y 20\n"
RHS, BOUNDS = MPS[MPS.index("RHS") : MPS.index("BOUNDS")], "BOUNDS\n" + X + Y


def saved(folder, text, aux=BY_INDEX):
    return write(folder, aux, text, "sample.mps" if "ROWS" in text else "sample.lp")


def optimum(path):
    return solve(read_instance(path)).bilevel.objective


def bounded(lines):
    return LP.replace("general", f"bounds\n{lines}\ngeneral")


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        (MPS.replace(X, ""), 0, 1),
        (MPS.replace(X, " UI bnd x 1e+30\n"), 0, INF),
        (MPS.replace(X, " LI bnd x -1e20\n UP bnd x 1e20\n"), -INF, INF),
        (MPS.replace(X, " UI bnd x 9e19\n"), 0, 9e19),
        (MPS.replace(X, " UI bnd x 2.5\n"), 0, 2.5),
        (MPS.replace(X, " LO bnd x 0\n"), 0, INF),
        (MPS.replace(X, " MI bnd x\n UP bnd x -2\n"), -INF, -2),
        (MPS.replace(X, " LO bnd x 0\n UP bnd x -2 $ none\n"), 0, -2),
        (MPS.replace(X, " UP bnd x 7\n").replace("bnd ", ""), 0, 7),
        (LP, 0, INF),
        (bounded(" x <= -2"), 0, -2),
        (bounded(" x <= 3\n x <= 4"), 0, 4),
        (bounded(" x free\n x<=3"), -INF, 3),
        (bounded(" -1e30 <= x <= 1e20"), -INF, INF),
        (bounded(" x = 1").replace("end", "binary\n x"), 1, 1),
    ],
    ids=lambda value: "" if isinstance(value, str) else None,
)
def test_the_bounds_of_an_integer(text, low, high, tmp_path):
    p = read_problem(saved(tmp_path, text)).program
    assert (p.lower[0], p.upper[0], p.integer[0]) == (low, high, True)


@pytest.mark.parametrize(
    ("kind", "width", "sides"),
    [
        ("L", -2, (7, 9)),
        ("G", -2, (9, 11)),
        ("E", -2, (7, 9)),
        ("E", 2, (9, 11)),
        ("E", 1e30, (9, INF)),
    ],
)
def test_a_range_has_a_sign_only_on_an_equation(kind, width, sides, tmp_path):
    text = MPS.replace("L cap", f"{kind} cap").replace("BOUNDS", f"RANGES\n r cap {width}\nBOUNDS")
    p = read_problem(saved(tmp_path, text)).program
    assert (p.row_lower[0], p.row_upper[0]) == sides


def fixed(text):
    """In the columns of the fixed format, with a blank in some names and no vector names."""
    lines, names = [], {"x": "my x", "cap": "the cap", "rhs": "", "bnd": ""}
    for line in text.splitlines():
        words = [names.get(word, word) for word in line.split()]
        words = words if words[0].isupper() and words[0] != "MAX" else ["", *words]
        layout = " {:2} {:8}  {:8}  {:>12}   {:8}  {:>12}"
        lines.append(layout.format(*words, *[""] * 4) if line[0] == " " else line)
    return "\n".join(lines)


READ = {
    "1e30 on integers": (MPS.replace("UP", "UI").replace("x 20", "x 1e+30"), 22),
    **{
        f"a column called {name}": (MPS.replace(" x ", f" {name} "), 22)
        for name in ("name", "OBJSENSE", "RHS", "ENDATA")
    },
    "a row called NAME": (MPS.replace(" cap", " NAME"), 22),
    "a vector called as a row": (MPS.replace("rhs", "cap").replace("bnd", "x"), 22),
    "OBJNAME": (MPS.replace("ROWS", "OBJNAME\n profit\nROWS"), 22),
    "a last N row": (MPS.replace(" G d", " G d\n N z").replace("y d 10", "y d 10 z 5"), 22),
    "a side on the objective": (MPS.replace("rhs d 15", "rhs d 15 profit 5"), 17),
    "fixed format": (fixed(MPS), 22),
    "a constant": (LP.replace("10 y\n", "10 y - 2.5e-1\n"), 21.75),
    "a repeated term": (LP.replace("x + 10 y\n", "x + 4 y + 6 y\n").replace("2 y", "y + y"), 22),
    "two signs": (LP.replace("- y", "+ -1 y").replace("+ 20", "- -20"), 22),
    "rows called as keywords": (LP.replace("cap:", "end:").replace(" a:", "bounds :"), 22),
    "rows without names": (LP.replace("cap:", "").replace(" a:", ""), 22),
}


@pytest.mark.parametrize("form", READ)
def test_a_form_with_one_meaning_is_solved(form, tmp_path):
    text, value = READ[form]
    assert optimum(saved(tmp_path, text)) == value


LAZY = {
    "mps": MPS.replace(" G d", "LAZYCONS\n G d"),
    "lp": LP.replace(" d:", "lazy constraints\n d:"),
    "extra N": MPS.replace(" G d", " N z\n G d"),
}


@pytest.mark.parametrize("form", LAZY)
def test_a_row_that_programs_number_differently_needs_its_name(form, tmp_path):
    with pytest.raises(FormatError, match=r"line 7: row 4 is ambiguous.*name"):
        read_problem(saved(tmp_path, LAZY[form]))
    for aux in (BY_NAME, BY_INDEX.replace("LR 4", "LR d")):
        assert read_problem(path := saved(tmp_path, LAZY[form], aux)).row_names == ["cap", *"abcd"]
        assert optimum(path) == 22


def test_a_last_n_row_puts_the_rows_of_an_interdiction_in_doubt(tmp_path):
    text, aux = KNAPSACK.replace("COLUMNS", " N z\nCOLUMNS"), INTERDICTION
    with pytest.raises(FormatError, match="row 2 is ambiguous"):
        read_problem(saved(tmp_path, text, aux))
    for index, name in enumerate("pqr", start=2):
        aux = aux.replace(f"LR {index}", f"LR block_{name}")
    assert optimum(saved(tmp_path, text, aux)) == 8


def mps(old, wrong, line, cause, repaired=None):
    return MPS.replace(old, wrong), line, cause, MPS.replace(old, repaired or old)


def lp(old, wrong, line, cause, repaired=None):
    return LP.replace(old, wrong), line, cause, LP.replace(old, repaired or old)


def lp_bounds(wrong, line, cause, repaired):
    return bounded(wrong), line, cause, bounded(repaired)


def third(bounds):
    """The end of a file with one more column, which changes nothing."""
    return f" z profit 0\n{RHS}{BOUNDS}{bounds}"


ROWS = "ROWS\n N profit\n"
REFUSED = [
    mps(RHS + BOUNDS, third(" UP bnd z -2\n"), 28, "MI or LO", third(" MI bnd z\n UP bnd z -2\n")),
    mps(ROWS, "OBJNAME\n profit\nROWS\n N z\n N profit\n", 4, "make 'profit' the first N"),
    mps("ROWS", "OBJNAME\n cap\nROWS", 4, "not an N row", "OBJNAME\n profit\nROWS"),
    mps("OBJSENSE", "OBJNAME\n profit\nOBJSENSE", 4, "OBJSENSE comes after OBJNAME"),
    mps(" G d", "USERCUTS\n G d", 10, "list them with the other rows"),
    mps("RHS", "RANGES\n r cap 9\nRHS", 22, "RHS comes after RANGES"),
    mps(RHS + BOUNDS, BOUNDS + RHS, 23, "RHS comes after BOUNDS"),
    mps(Y, "BOUNDS\n" + Y, 26, "already began on line 24"),
    mps(Y, Y[1:], 26, "indent it if it is data"),
    mps("NAME", "by hand\nNAME", 1, "start it with", "* by hand\nNAME"),
    mps("NAME", " NAME", 1, "before any section"),
    mps("OBJSENSE", " OBJSENSE", 2, "data follows NAME"),
    mps("OBJSENSE\n", " OBJSENSE", 2, "do not indent a keyword"),
    mps("'INTORG'\n", "'INTORG'", 12, "end the line"),
    mps("COLUMNS", " COLUMNS", 11, "COLUMNS is indented"),
    mps("BOUNDS", " BOUNDS", 24, "do not indent it"),
    mps("RHS\n", "RHS", 20, "move it to an indented line"),
    mps(Y, Y + " * note\n", 27, "first character", Y + "* note\n"),
    mps(" G d", " G d\n L d", 11, "declared twice"),
    mps(" cap", " $cap", 6, "for a comment"),
    mps(" x ", " $x ", 25, "for a comment"),
    mps(" G d", " G d\n N z 1 1 0 0", 11, "ranked objectives"),
    mps("'INTORG'", "INTORG", 12, "with quotes"),
    mps("'MARKER'", "MARKER", 12, "with quotes"),
    mps(" y d 10", " y d 10\n x cap 0", 19, "put its lines together"),
    mps("y d 10", "y d 1D1", 18, "write E for D", "y d 1E1"),
    mps("y d 10", "y d 1_0", 18, "not a number"),
    mps("y d 10", "y d nan", 18, "not a number"),
    mps("y d 10", "y d 10 cap 1e-13", 18, "make it 0", "y d 10 cap 0"),
    mps("y profit 10", "y profit 1e20", 16, "counts as infinite"),
    mps("rhs d 15", "rhs d 1e20", 23, "at least 1e.20"),
    mps("rhs d 15", "rhs d 15 profit inf", 23, "constant is infinite"),
    mps("rhs d 15", "rhs d 15 d 3", 23, "two values"),
    mps("rhs d 15", "other d 15", 23, "vectors 'rhs' and 'other'"),
    mps("bnd y", "other y", 26, "vectors 'bnd' and 'other'"),
    mps(RHS, RHS.replace("9", "1e30") + "RANGES\n r cap 1e30\n", 25, "from an infinite side"),
    mps(Y, Y + " FR bnd y\n", 27, "second upper bound"),
    mps(Y, " UP bnd y\n", 26, "has no value"),
    mps(Y, " UP bnd y 1\n LO bnd y 0\n", 27, "lower bound first", " LO bnd y 0\n" + Y),
    mps(Y, " SC bnd y 20\n", 26, "semi-continuous"),
    mps("ENDATA", "QUADOBJ\n x x 1\nENDATA", 27, "quadratic"),
    mps("ENDATA", "SOS\n S1 s\n x 1\nENDATA", 27, "SOS"),
    lp("maximize", "maximise", 1, "spell it with z"),
    lp("maximize", "title\nmaximize", 1, "backslash", "\\ title\nmaximize"),
    lp("maximize\n", "", 1, "expected 'minimize'"),
    lp("general", "minimize\n x\ngeneral", 9, "one objective"),
    lp("end", "bounds\n x <= 5\nend", 11, "'bounds' comes after 'general'"),
    lp("general", "bounds x <= 5\ngeneral", 9, "stand alone", "bounds\n x <= 5\ngeneral"),
    lp("general", "end\ngeneral", 9, "another 'end'"),
    lp("general", "integer", 10, "under 'general'"),
    lp("general", "ints", 9, "write 'general'"),
    lp(" x y", " x y z", 10, "'z' is in no row"),
    lp(" y", " st", 2, "rename the variable"),
    lp(" y", " bins", 10, "rename the variable"),
    lp(" y", " y[1]", 2, "round brackets", " y(1)"),
    lp("2 y", "2y", 6, "with blanks"),
    lp("+ 2 y", "--y + y", 6, "write each like"),
    lp("2 y", "2,5 y", 6, "like '. 2.5 x'"),
    lp("2 y", "1e-13 y", 6, "some solvers drop"),
    lp("profit: x", "profit: 0 + x", 2, "end of the objective"),
    lp("x <= 9", "x + 1 <= 10", 4, "right side"),
    lp("x <= 9", "0 <= x <= 9", 4, "two rows"),
    lp("x <= 9", "x <= y", 4, "variables to the left", "x - y <= 0"),
    lp("x <= 9", "x <= 9 + y", 4, "variables to the left", "x - y <= 9"),
    lp("x <= 9", "x", 5, "finish the row before"),
    lp("x <= 9", "x = 1 -> y <= 9", 4, "indicator"),
    lp("x <= 9", "x + [ x ^ 2 ] <= 9", 4, "quadratic"),
    lp("x <= 9", "x >= 1e30", 4, "counts as infinite"),
    lp(" b:", " a:", 6, "declared twice"),
    lp(" d:", "user cuts\n d:", 9, "list them with the other rows"),
    lp("end", "semi-continuous\n x\nend", 12, "semi-continuous"),
    lp_bounds(" x <= 5\n x free", 11, "undoes an earlier bound", " x <= 5"),
    lp_bounds(" x >= 1\n x >= 0", 11, "undoes an earlier bound", " x >= 0"),
    lp_bounds(" 5 >= x >= 1", 10, "one bound", " 1 <= x <= 5"),
    lp_bounds(" z <= 5", 10, "'z' is in no row", " x <= 5"),
    *(
        (bounded(wrong).replace("end", "binary\n x\nend"), 14, "is binary", bounded(wrong))
        for wrong in (" x <= 5", " x free", " x >= 1")
    ),
]


@pytest.mark.parametrize(
    ("text", "line", "cause", "repaired"), REFUSED, ids=[r[2] for r in REFUSED]
)
def test_a_refusal_gives_the_line_and_advice_that_works(text, line, cause, repaired, tmp_path):
    with pytest.raises(FormatError, match=cause) as caught:
        read_problem(saved(tmp_path, text))
    assert caught.value.line == line
    path = saved(tmp_path, repaired)
    assert repaired in (MPS, LP) or optimum(path) == 22
