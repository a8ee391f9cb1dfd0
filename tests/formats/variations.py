"""Random small MPS and LP files, in spellings that are plain, rare or doubtful."""

MPS_NAMES = ["x", "y", "z1", "name", "NAME", "RHS", "BOUNDS", "OBJSENSE", "ENDATA", "MAX", "a", "7"]
LP_NAMES = ["x", "y", "z1", "free", "subject", "to", "x(1,2)", "inflow", "_u", "v.1"]
VALUES = ["1", "-2", "+3.", "0.5", "4e0", "-1.5E+1", "7", "0"]


def _chance(rng):
    return lambda share: rng.random() < share


def mps(rng):
    maybe = _chance(rng)
    columns, rows = rng.sample(MPS_NAMES, 3), rng.sample(MPS_NAMES, 3)
    kinds = [(rng.choice("LGE"), row) for row in rows]
    for free in ["cost"] + ["spare"] * maybe(0.3):
        kinds.insert(rng.randint(0, len(kinds)), ("N", free))
    rows = [row for _, row in kinds]

    def pairs(name, chosen):
        entries = [(row, rng.choice(VALUES)) for row in chosen]
        entries += [(chosen[0], "9")] * maybe(0.02)
        while entries:
            step = rng.choice([1, 2])
            yield ("", name, *(word for entry in entries[:step] for word in entry))
            entries = entries[step:]

    def vector(usual):
        return "other" if maybe(0.02) else usual

    sections = {"NAME          t": []}
    if maybe(0.5):
        sections["OBJSENSE"] = [("", rng.choice(["MAX", "MIN", "MAXIMIZE", "max", "MINIMIZE"]))]
    if maybe(0.2):
        sections["OBJNAME"] = [("", rng.choice([row for kind, row in kinds if kind == "N"]))]
    sections |= {"ROWS": kinds, "COLUMNS": []}
    for column in columns:
        entries = list(pairs(column, rng.sample(rows, rng.randint(1, 4))))
        if maybe(0.5):
            first, last = (("", "m", "'MARKER'", "", f"'{end}'") for end in ("INTORG", "INTEND"))
            entries = [first, *entries, last]
        sections["COLUMNS"] += entries
    for key, usual in (("RHS", rng.choice(["RHS", "b", rows[0]])), ("RANGES", "r")):
        chosen = rng.sample(rows, rng.randint(0, 3))
        sections[key] = [line for row in chosen for line in pairs(vector(usual), [row])]
    sections["BOUNDS"], usual = [], rng.choice(["BOUND", "d", columns[0]])
    for column in columns:
        lower, upper = rng.choice(["LO", "LI", "MI"]), rng.choice(["UP", "UI", "PL"])
        both = rng.choice(["FX", "FR", "BV"])
        types = rng.choice([[], [lower], [upper], [both], [lower, upper], [upper, lower]])
        for kind in types + [rng.choice([lower, upper, both])] * maybe(0.04):
            endless = {"LO": "-1e30", "LI": "-1e+20", "UP": "1e20", "UI": "1e+30"}.get(kind, "2")
            value = "" if kind in ("MI", "PL", "FR", "BV") else rng.choice([*VALUES, endless])
            sections["BOUNDS"].append((kind, vector(usual), column, value))
    order = list(sections)
    if maybe(0.05):
        order.append(order.pop(rng.randrange(1, len(order))))
    gap, is_fixed = rng.choice([" ", "\t", "\t "]), maybe(0.4)

    def laid_out(fields):
        if is_fixed:
            return " {:2} {:8}  {:8}  {:>12}   {:8}  {:>12}".format(*fields, *[""] * 5).rstrip()
        return gap + gap.join(filter(None, fields))

    lines = [line for key in order for line in (key, *map(laid_out, sections[key]))]
    lines.insert(rng.randint(0, len(lines)), "* BOUNDS" if maybe(0.5) else "*")
    return "\n".join([*lines, "ENDATA", ""])


def lp(rng):
    maybe = _chance(rng)
    columns = rng.sample(LP_NAMES, 3)
    if maybe(0.04):
        columns[0] = rng.choice(["st", "end", "bin", "max", "bounds", "gen", "bins"])

    def terms(names):
        for name in names:
            number = rng.choice(["", "2", "0.5", "3e1", "0", "1.25"])
            gap = " " if number and not maybe(0.01) else ""
            yield f" {rng.choice('+-')}{rng.choice([' ', ' ', ''])}{number}{gap}{name}"
            yield "\n" * maybe(0.1)

    def expression(names):
        return "".join(terms(names + names[:1] * maybe(0.1))).removeprefix(" +" * maybe(0.5))

    lines = [rng.choice(["minimize", "Maximize", "MAX", "min", "maximum"])]
    lines += [rng.choice([" cost: ", " ", "obj:"]) + expression(columns)]
    lines += [rng.choice(["subject to", "st", "s.t.", "Such That", "ST."])]
    for row in rng.sample(["a", "st", "end", "bounds", "c.1", "x"], 2):
        sense, side = rng.choice(["<=", ">=", "=", "<", ">", "=<"]), rng.choice(VALUES)
        body = expression(rng.sample(columns, 2)) + " + 2" * maybe(0.02)
        lines.append(f" {row}: {body} {sense} {side}" + " \\ bounds" * maybe(0.1))
    bounds = [rng.choice(["bounds", "Bound"])]
    forms = ["{} <= 1", "{} <= 4", "{} <= -2", "{} >= 1", "{} >= -3", "{} = 1", "{} free"]
    forms += ["0 <= {} <= 1", "-inf <= {} <= +inf", "-1 <= {}", "5 >= {}", "{} <= 1e30", "{} >= 0"]
    for name in rng.choices(columns, k=rng.randint(0, 4)):
        bounds.append(" " + rng.choice(forms).format("typo" if maybe(0.02) else name))
    wholes = []
    for key in rng.choices(["general", "Generals", "gen", "binary", "bin", "integer"], k=2):
        wholes += [key, " " + " ".join(rng.sample(columns, rng.randint(0, 1)))]
    lines += wholes + bounds if maybe(0.03) else bounds + wholes
    return "\n".join(lines + ["end"] * maybe(0.9)) + "\n"
