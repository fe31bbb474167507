"""The evidence on one statement or table, as the blocks of a document."""

import shlex
from collections.abc import Iterator
from itertools import chain
from math import ceil
from statistics import median

from qbias.audits.paper import FORMULAS
from qbias.audits.wording import headline
from qbias.files import slug
from qbias.output.blocks import (
    Block,
    Column,
    Command,
    Equations,
    Paragraph,
    Picture,
    Table,
    Tabulated,
)
from qbias.output.numbers import MISSING, decimals, error_text, fixed, short
from qbias.results.records import Record
from qsym.claims.comparison import DIFFERENT, SAME, SAME_BUT_LATTICE

_MOST_PAIRS = 6
_WILD = 100
_ALGEBRA = {
    SAME: "It is the derived formula.",
    SAME_BUT_LATTICE: "It is the derived formula less the lattice term, which depends on n.",
    DIFFERENT: "It is not the derived formula. The first coefficient that differs does so by:",
}
_MOMENTS = "Lj and Rj are the means of u^j over u < 0 and over u > 0, each times its probability."


def stem(entry: Record) -> str:
    return f"{slug(entry['paper'])}-{slug(entry['id'])}"


def study_name(entry: Record) -> str:
    return f"counterexamples/{stem(entry)}.toml"


def settings_text(case: Record) -> str:
    def text(key: str, value: object) -> str:
        if isinstance(value, dict):
            return settings_text(value) if key == "set" else f"{key} ({settings_text(value)})"
        shown = " and ".join(map(str, value)) if isinstance(value, list) else value
        return str(value) if key == "design" else f"{key} = {shown}"

    return ", ".join(text(*pair) for pair in sorted(case.items(), key=lambda p: p[0] != "design"))


def _checks(entry: Record, checks: list[Record]) -> Table:
    """What all the cases share goes into the note."""
    cases = [check["case"] for check in checks]
    shared = {k: v for k, v in cases[0].items() if all(case.get(k) == v for case in cases)}
    own = [settings_text({k: v for k, v in case.items() if k not in shared}) for case in cases]
    columns = [
        Column("case", own, numeric=False),
        Column("tau", [str(check["tau"] or MISSING) for check in checks], latex=r"\tau"),
        Column("n", [str(check["n"] or MISSING) for check in checks], latex="n"),
    ]
    if entry["term"] == "all" and entry["kind"] != "rate":
        columns.append(Column("term", [check["term"] or MISSING for check in checks], False))
    if entry["quantity"] == "inequality":
        names = ("smaller side", "larger side") if entry["kind"] == "holds" else ("value",)
        values = [check.get("values", (None, None)) for check in checks]
        figures = {name: [each[j] for each in values] for j, name in enumerate(names)}
    else:
        columns.append(Column("of", [c.get("coefficient") or MISSING for c in checks], False))
        keys = {"printed": "claimed", "derived": "derived", "limit": "estimate"}
        figures = {name: [check.get(key) for check in checks] for name, key in keys.items()}
    widths = [check.get("half_width") for check in checks]
    everything, widest = [*chain(*figures.values())], max(width or 0 for width in widths)
    places = max(min(decimals(everything) - 2, decimals(everything, [widest])), 2)
    columns += [Column(name, [fixed(v, places) for v in each]) for name, each in figures.items()]
    if widest:
        columns.append(Column("+/-", [error_text(w, places) for w in widths], latex=r"\pm"))
    columns.append(Column("verdict", [check["verdict"] or "" for check in checks], False))
    note = f"Design: {settings_text(shared)}. " * bool(shared) + _source(entry, checks)
    return Table("", [each for each in columns if set(each.cells) - {"", MISSING}], (note,))


def _span(values: list[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(pick(values), form) for pick in (min, max)))


def _source(entry: Record, checks: list[Record]) -> str:
    methods = [m for m in dict.fromkeys(check.get("method") for check in checks) if m]
    sentences = [f"Source: {' and '.join(methods)}."] if methods else []
    if any(check.get("coefficient") == "m1" for check in checks):
        sentences.append("The limit for m1 is the asymptotic variance.")
    if sizes := [n for check in checks for n in check.get("ladder", ())]:
        sentences.append(f"The ladders span n = {_span(sizes, ',')}.")
    if reps := [c["reps"] for c in checks if c.get("reps") and c.get("method") == "simulation"]:
        sentences.append(f"Replications: {_span(reps, ',')}.")
    if tolerances := [check["tolerance"] for check in checks if check.get("tolerance")]:
        sentences.append(f"Tolerance: {_span(tolerances, '.2g')}.")
    if entry["kind"] == "rises":
        sentences.append(
            "A verdict says whether the value has risen since the row before it in its series."
        )
    if entry["share"] is not None:
        sentences.append(f"It must hold in more than {entry['share']:.0%} of the rows.")
    return " ".join(sentences)


def _counterexample(entry: Record, source: str) -> Iterator[Block]:
    example = entry["counterexample"]
    check = entry["checks"][example["check"]]
    place = ", ".join(f"{key} = {check[key]}" for key in ("tau", "n") if check[key])
    text = f"In the design {settings_text(check['case'])}" + f", at {place}" * bool(place)
    if at_n := check.get("at_n"):
        places = decimals([at_n["truth"], at_n["formula"]]) - 2
        places = min(places, decimals([at_n["truth"]], [at_n["truth_se"]]))
        truth, error = fixed(at_n["truth"], places), error_text(at_n["truth_se"], places)
        text += f", the printed formula gives {fixed(at_n['formula'], places)}"
        if at_n["derived_at_n"] is not None:
            text += f" and the derived one {fixed(at_n['derived_at_n'], places)}"
        is_exact = at_n["truth_method"] == "exact"
        text += (
            f". The exact value is {truth}"
            if is_exact
            else f". Simulation gives {truth} (s.e. {error})"
        )
    elif "values" in check:
        low, high = (short(value and float(f"{value:.4g}")) for value in (check["values"] * 2)[:2])
        text += f", {low} would have to be below {high}" * (entry["kind"] == "holds")
    elif check.get("estimate") is not None:
        text += f", the limit is {check['estimate']:.3g} and not {check['claimed'] or 0:.3g}"
    yield Paragraph(f"{text}.", "Counterexample")
    words = (
        ["verify", study_name(entry)]
        if example["study"]
        else ["audit", source, "--only", entry["id"]]
    )
    yield Command(shlex.join(["qbias", *words]))


def of_statement(entry: Record, source: str) -> Iterator[Block]:
    if entry["kind"] not in FORMULAS:
        lead = {"rate": "Power of n", "holds": "Checked as", "rises": "Checked to rise"}
        yield Paragraph(entry["text"], lead[entry["kind"]])
    yield from [Equations(entry["latex"])] if entry["latex"] else []
    yield headline(entry)
    yield Tabulated(_checks(entry, entry["checks"]), numbered=False)
    if algebra := entry["algebra"]:
        yield Paragraph(
            _ALGEBRA.get(algebra["outcome"], algebra["outcome"]),
            "Algebra",
            introduces=algebra["outcome"] == DIFFERENT,
        )
        if algebra["outcome"] == DIFFERENT or (
            entry["verdict"] == "refuted" and "difference" in algebra
        ):
            yield Equations(algebra["difference"])
            yield from [Paragraph(_MOMENTS, small=True)] * ("L_{" in algebra["difference"])
            yield Paragraph(
                "With bias = b/n and MSE = m1/n + m2/n^2:",
                "Corrected",
                symbols=True,
                introduces=True,
            )
            yield Equations(algebra["corrected"])
    if meant := entry["meant"]:
        yield Paragraph(f"{meant['text']}. That is {meant['verdict']}.", "Perhaps meant")
        yield Tabulated(_checks(entry, meant["checks"]), numbered=False)
    if entry["counterexample"]:
        yield from _counterexample(entry, source)


def _wild(entry: Record, j: int) -> list[bool]:
    """Which of a column's simulated figures have a far larger error than the others."""
    errors = [cell["se"] or 0 if (cell := row["cells"][j])["reps"] else 0 for row in entry["rows"]]
    return [error > _WILD * median(errors) > 0 for error in errors]


def _pair(entry: Record, j: int) -> list[Column]:
    """The printed column and the recomputed one; or the recomputed one alone."""
    cells, name = [row["cells"][j] for row in entry["rows"]], entry["columns"][j]["name"]
    values, errors = ([cell[key] for cell in cells] for key in ("found", "se"))
    printed = [cell["printed"] for cell in cells]
    if not any(printed):
        largest = median(abs(value or 0) for value in values)
        places = decimals(values, [max(largest / 1000, median(error or 0 for error in errors))])
        marks = ["*" * is_wild for is_wild in _wild(entry, j)]
        texts = [
            fixed(value, 0 if mark else places) + mark
            for value, mark in zip(values, marks, strict=True)
        ]
        has_room = len(entry["columns"]) <= _MOST_PAIRS and any(cell["reps"] for cell in cells)
        spreads = Column("s.e.", [error_text(error, places) for error in errors])
        return [Column(name, texts, as_typed=True)] + [spreads] * has_room
    places = max(len(text.partition(".")[2]) for text in printed if text)
    found = [fixed(cell["found"], places) + "*" * (cell["agrees"] is False) for cell in cells]
    return [
        Column(name, [fixed(t and float(t), places) for t in printed], as_typed=True),
        Column("here", found),
    ]


def _table_notes(entry: Record) -> Iterator[str]:
    cells = [cell for row in entry["rows"] for cell in row["cells"]]
    if entry["printed"]:
        yield "After each printed column comes its recomputation, with a star where it differs."
    elif any(any(_wild(entry, j)) for j in range(len(entry["columns"]))):
        yield "A star marks a figure that a few wild replications have made meaningless."
    if reps := [cell["reps"] for cell in cells if cell["reps"]]:
        theirs = entry["papers_reps"]
        fewer = "fewer than" if theirs and min(reps) < theirs else "against"
        yield f"Replications: {_span(reps, ',')}" + (
            f", {fewer} the paper's {theirs:,}." if theirs else "."
        )
    doubts: dict[str, list[str]] = {}
    for j, each in enumerate(entry["columns"]):
        if each["doubt"] and any(row["cells"][j]["agrees"] is False for row in entry["rows"]):
            doubts.setdefault(each["doubt"], []).append(each["name"])
    yield from (f"Not held against the paper in {'; '.join(v)}: {k}" for k, v in doubts.items())
    if (meant := entry["meant"]) and meant["agree"] + meant["differ"]:
        yield f"With {settings_text(meant['case'])}, {meant['agree']} of {meant['printed']} agree."


def of_table(entry: Record) -> Iterator[Block]:
    keys = [
        Column(
            key,
            texts,
            all(t[-1].isdigit() and t[0] in "-.0123456789" for t in texts),
            r"\tau" * (key == "tau"),
            as_typed=True,
        )
        for j, key in enumerate(entry["keys"])
        for texts in [[row["keys"][j] for row in entry["rows"]]]
    ]
    count = len(entry["columns"])
    most = _MOST_PAIRS * (1 if entry["printed"] else 2) - (len(keys) > 2)
    size = ceil(count / ceil(count / most))
    for start in range(0, count, size):
        columns = [c for j in range(start, min(start + size, count)) for c in _pair(entry, j)]
        notes = tuple(_table_notes(entry)) if start + size >= count else ()
        yield Tabulated(
            Table(entry["claim"] + ", continued" * bool(start), keys + columns, notes),
            numbered=False,
        )
    if entry["plot"]:
        yield Picture(stem(entry), entry["claim"], f"audit:{stem(entry)}:figure")
