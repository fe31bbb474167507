"""The evidence on one statement or table, as the blocks of a document."""

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from math import ceil
from statistics import median

from qbias.audits import wording
from qbias.audits.algebra import of_algebra
from qbias.audits.paper import FORMULAS
from qbias.audits.result import (
    COMPUTED,
    INHERITED,
    STATED,
    AnyEntry,
    Cell,
    Check,
    MeantTable,
    StatementEntry,
    TableEntry,
)
from qbias.audits.wording import assumption, settings_text, spelt
from qbias.files import slug
from qbias.output import markdown
from qbias.output.blocks import (
    Block,
    Column,
    Command,
    Equations,
    Heading,
    Paragraph,
    Picture,
    Table,
    Tabulated,
)
from qbias.output.numbers import MISSING, decimals, error_text, fixed, short
from qsym.claims.typeset import typeset
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.errors import InputError

_MOST_PAIRS = 6
_WILD = 100
_ZERO = 1e-6  # limits that are all below this are zeros, with the error of integration
_LONG, _CASE_SHARE = 28, 0.22  # a longer design is wrapped, to that share of the line
_METHODS = {
    "exact": "exact moments",
    "simulation": "simulation",
    "derivation": "the derivation",
    "formula": "the formulas",
    "data": "the data",
}
_QUANTITIES = {"b": "bias (b)", "m1": "MSE (m1)", "m2": "MSE (m2)", "limit": "bias"}
_OUR_READING = "That is our reading of the paper, and is not computed."
_CLOSE = "some differences are smaller than their errors"


def stem(entry: AnyEntry) -> str:
    return f"{slug(entry.paper)}-{entry.id}"


def study_name(entry: StatementEntry) -> str:
    return f"counterexamples/{stem(entry)}.toml"


def link(entry: AnyEntry) -> str:
    return f"{entry.paper}.md#{markdown.anchor(entry.claim)}"


def sentence(words: str) -> str:
    """A first word of one letter is a symbol, unless it is the article."""
    is_word = words[:2] == "a " or words[:2].isalpha()
    return f"{words[:1].upper() if is_word else words[:1]}{words[1:].rstrip('.')}."


def _cell_counts(counted: TableEntry | MeantTable, total: int) -> str:
    others = {"differ": counted.differ, "undecided": counted.undecided}
    listed = "".join(f", {number} {name}" for name, number in others.items() if number)
    return f"{counted.agree} of {total} agree{listed}"


def _fails_outside(entry: StatementEntry) -> bool:
    return any(check.unmet and check.verdict == REFUTED for check in entry.checks)


def outcome(entry: AnyEntry) -> str:
    """A few words for a summary."""
    words = [entry.finding] if entry.finding else []
    parts = entry.cells if isinstance(entry, TableEntry) else entry.checks
    is_partial = any(part.is_left_out for part in parts)
    if isinstance(entry, TableEntry) and (run := entry.agree + entry.differ + entry.undecided):
        words.append(_cell_counts(entry, run if is_partial else entry.printed))
    if isinstance(entry, StatementEntry) and entry.verdict == CONFIRMED and _fails_outside(entry):
        words.append("fails outside its assumptions")
    if entry.doubt or (isinstance(entry, TableEntry) and any(c.doubt for c in entry.columns)):
        words.append("in doubt" if entry.doubt else "partly in doubt")
    if is_partial:
        words.append("not all run")
    return "; ".join(words)


def _tally(checks: list[Check]) -> str:
    verdicts = Counter(check.verdict for check in checks if check.verdict)
    return ", ".join(f"{number} {verdict}" for verdict, number in sorted(verdicts.items()))


def _reservations(entry: StatementEntry) -> Iterator[str]:
    """Which cases do not count, and why those that do have not decided."""
    if entry.outside:
        yield f"Outside the assumptions: {wording.readable(entry.outside)}"
    if entry.doubt or entry.outside:
        yield f"Taken at face value, its cases are: {_tally(entry.checks)}."
    elif tally := _tally([check for check in entry.checks if check.unmet]):
        yield f"The cases that break an assumption do not count. They are: {tally}."
    if entry.verdict == INCONCLUSIVE:
        undecided = [c for c in entry.checks if c.verdict == INCONCLUSIVE and not c.is_left_out]
        reasons = dict.fromkeys(check.reason or _CLOSE for check in undecided)
        yield from (f"Reason: {reason.rstrip('.')}." for reason in reasons)


def _headline(entry: AnyEntry) -> Paragraph:
    """The verdict, and whatever limits it."""
    words = outcome(entry)
    sentences = [f"{words[0].upper()}{words[1:]}."] if words else []
    if entry.doubt:
        sentences.append(f"The doubt: {wording.readable(entry.doubt)}")
    if isinstance(entry, StatementEntry):
        sentences += _reservations(entry)
    return Paragraph(" ".join(sentences), (entry.verdict or "").capitalize())


def of_entry(entry: AnyEntry, source: str) -> Iterator[Block]:
    """`source` is the name of the paper's file."""
    yield Heading(entry.claim, label=f"audit:{entry.paper}:on:{entry.id}")
    if entry.says:
        yield Paragraph(wording.readable(entry.says))
    yield from _of_table(entry) if isinstance(entry, TableEntry) else _of_statement(entry, source)


def _checks(entry: StatementEntry, checks: list[Check]) -> Tabulated:
    """What all the cases share goes into the note."""
    cases = [check.case for check in checks]
    shared = {k: v for k, v in cases[0].items() if all(case.get(k) == v for case in cases)}
    own = [settings_text({k: v for k, v in case.items() if k not in shared}) for case in cases]
    columns = [
        Column("design", own, False, share=_CASE_SHARE if max(map(len, own)) > _LONG else None),
        Column("tau", [str(check.tau or MISSING) for check in checks], latex=r"\tau"),
        Column("n", [str(check.n or MISSING) for check in checks], latex="n"),
    ]
    if entry.term == "all" and entry.kind != "rate":
        columns.append(Column("term", [check.term or MISSING for check in checks], False))
    if entry.quantity == "inequality":
        names = ("left side", "right side") if entry.kind == "holds" else ("value",)
        figures = {name: [check.values[j] for check in checks] for j, name in enumerate(names)}
        group = ""
    else:
        group = "Power of n" if entry.kind == "rate" else "Limit as n grows"
        if entry.kind != "rate":
            limits = [
                _QUANTITIES.get(c.coefficient or "", c.coefficient) or MISSING for c in checks
            ]
            columns.append(Column("quantity", limits, False))
        keys = {"printed": "claimed", "derived": "derived", "true": "estimate"}
        figures = {name: [getattr(check, key) for check in checks] for name, key in keys.items()}
    widths = [check.half_width for check in checks]
    everything, widest = [*chain(*figures.values())], max(width or 0 for width in widths)
    places = max(min(decimals(everything) - 2, decimals(everything, [widest])), 2)
    if all(abs(value or 0) < _ZERO for value in (*everything, widest)) and group:
        places = 4
    columns += [
        Column(name, [fixed(v, places) for v in each], group=group)
        for name, each in figures.items()
    ]
    if widest:
        columns.append(Column("margin", [error_text(w, places) for w in widths], group=group))
    columns.append(Column("verdict", [check.verdict or "" for check in checks], False))
    if any(check.unmet for check in checks):
        met = ["broken" if check.unmet else "met" for check in checks]
        columns.append(Column("assumptions", met, False))
    design = f"Design: {settings_text(shared)}. " if shared else ""
    filled = [each for each in columns if set(each.cells) - {"", MISSING}]
    return Tabulated(Table("", filled, (design + _source(entry, checks),)), numbered=False)


def _span(values: Sequence[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(pick(values), form) for pick in (min, max)))


def _source(entry: StatementEntry, checks: list[Check]) -> str:
    methods = dict.fromkeys(check.method for check in checks if check.method)
    sentences = (
        [f"From {' and '.join(_METHODS.get(each, each) for each in methods)}."] if methods else []
    )
    if any(check.coefficient == "m1" for check in checks):
        sentences.append("The limit for m1 is the asymptotic variance.")
    if sizes := [n for check in checks for n in check.ladder]:
        sentences.append(f"The limit is found from samples of n = {_span(sizes, ',')}.")
    if reps := [check.reps for check in checks if check.reps and check.method == "simulation"]:
        sentences.append(f"Replications: {_span(reps, ',')}.")
    if tolerances := [check.tolerance for check in checks if check.tolerance]:
        sentences.append(f"Tolerance: {_span(tolerances, '.2g')}.")
    if unmet := dict.fromkeys(each for check in checks for each in check.unmet):
        sentences.append(f"Broken: {'; '.join(map(assumption, unmet))}.")
    elif entry.assumes:
        sentences.append("Every row meets the assumptions.")
    if entry.kind == "rises":
        sentences.append(
            "A verdict says whether the value has risen since the row before it in its series."
        )
    if entry.share is not None:
        sentences.append(f"It must hold in more than {entry.share:.0%} of the rows.")
    return " ".join(sentences)


def _failure(check: Check, kind: str) -> str:
    text = f"In the design {settings_text(check.case)}"
    if place := [f"{key} = {value}" for key, value in (("τ", check.tau), ("n", check.n)) if value]:
        text += f", at {', '.join(place)}"
    if at_n := check.at_n:
        places = decimals([at_n.truth, at_n.formula]) - 2
        places = min(places, decimals([at_n.truth], [at_n.truth_se]))
        truth, error = fixed(at_n.truth, places), error_text(at_n.truth_se, places)
        text += f", the printed formula gives {fixed(at_n.formula, places)}"
        if at_n.derived_at_n is not None:
            text += f" and the derived one {fixed(at_n.derived_at_n, places)}"
        if at_n.truth_method == "exact":
            return f"{text}. The exact value is {truth}."
        return f"{text}. Simulation gives {truth} (s.e. {error})."
    if kind == "holds" and not check.is_left_out:
        low, high = (short(value and float(f"{value:.4g}")) for value in check.values)
        text += f", the left side is {low} and the right side is {high}"
    elif check.estimate is not None:
        what = "power" if kind == "rate" else "limit"
        text += f", the {what} is {check.estimate:.3g} and not {check.claimed or 0:.3g}"
    return f"{text}.".replace(" -", " −")


def _cause(entry: StatementEntry) -> Iterator[Block]:
    if entry.cause is None:
        return
    how = {
        COMPUTED: "That is computed.",
        INHERITED: f"It is derived from {entry.follows}, and may have faults of its own too. "
        f"{_OUR_READING}",
        STATED: _OUR_READING,
    }
    if entry.cause.source in how:
        text = f"{sentence(wording.readable(entry.cause.name))} {how[entry.cause.source]}"
        yield Paragraph(text, "Root cause")
    if entry.correction:
        yield Paragraph(entry.correction, "Correction")


def _stated(entry: StatementEntry, text: str, latex: str | None) -> list[Block]:
    """One version of a statement. `latex` has its formula, or else the definitions that it uses."""
    saved = [Equations(latex)] if latex else []
    try:
        return list(_as_mathematics(entry, text, saved))
    except InputError:  # a saved audit may have been edited, and is shown as it stands
        return [Paragraph(text, "Checked"), *saved]


def _as_mathematics(entry: StatementEntry, text: str, saved: list[Equations]) -> Iterator[Block]:
    if entry.kind == "rate":
        yield Paragraph(f"{wording.rate(text)}.", "Checked")
    elif entry.kind in FORMULAS:
        yield from saved or [Equations(typeset([(entry.kind, text)], {}).latex)]
    else:
        lead = "Checked" if entry.kind == "holds" else "Checked to rise"
        on_data = any(check.method == "data" for check in entry.checks)
        yield from wording.checked(text, entry.kind, lead, on_data)
        if saved:
            yield Paragraph("where", introduces=True)
            yield from saved


def _of_statement(entry: StatementEntry, source: str) -> Iterator[Block]:
    yield from _stated(entry, entry.text, entry.latex)
    if entry.assumes:
        yield Paragraph(sentence("; ".join(map(assumption, entry.assumes))), "Assumes")
    yield _headline(entry)
    if entry.readings:
        yield Paragraph(sentence(entry.readings[0]), "First reading")
    yield _checks(entry, entry.checks)
    if entry.algebra:
        yield from of_algebra(entry.algebra, entry.general, entry.verdict == REFUTED)
    if meant := entry.meant:
        words = f"{sentence(entry.readings[1])} " if entry.readings else ""
        lead = "Second reading" if entry.readings else "Perhaps meant"
        yield Paragraph(f"{words}This version is {meant.verdict}.", lead)
        yield from _stated(entry, meant.text, meant.latex)
        yield _checks(entry, meant.checks)
        if meant.algebra:
            yield from of_algebra(meant.algebra, entry.general, meant.verdict == REFUTED)
    yield from _cause(entry)
    if example := entry.counterexample:
        yield Paragraph(_failure(entry.checks[example.check], entry.kind), "Counterexample")
        if example.study:
            yield Command(shlex.join(["qbias", "verify", study_name(entry)]))
        else:
            yield Command(shlex.join(["qbias", "audit", source, "--only", entry.id]))


def _wild(cells: list[Cell]) -> list[bool]:
    """Which of a column's simulated figures have a far larger error than the others."""
    errors = [cell.se if cell.se and cell.reps else 0 for cell in cells]
    return [error > _WILD * median(errors) > 0 for error in errors]


def _starred(text: str, has_star: bool) -> str:
    return f"{text}*" if has_star else text


def _marked(cell: Cell, places: int) -> str:
    text = fixed(cell.found, places)
    return f"{text}?" if cell.undecided else _starred(text, cell.agrees is False)


def _pair(entry: TableEntry, j: int) -> list[Column]:
    """The printed column and the recomputed one; or the recomputed one alone."""
    cells, name = entry.column(j), entry.columns[j].name
    if any(cell.printed for cell in cells):
        places = max(len(cell.printed.partition(".")[2]) for cell in cells if cell.printed)
        printed = [fixed(float(cell.printed) if cell.printed else None, places) for cell in cells]
        found = [_marked(cell, places) for cell in cells]
        return [Column(name, printed, as_typed=True), Column("ours", found)]
    values, errors = [cell.found for cell in cells], [cell.se for cell in cells]
    typical = median(abs(value or 0) for value in values)
    places = decimals(values, [max(typical / 1000, median(error or 0 for error in errors))])
    found = [
        _starred(fixed(value, 0 if is_wild else places), is_wild)
        for value, is_wild in zip(values, _wild(cells), strict=True)
    ]
    columns = [Column(name, found, as_typed=True)]
    if len(entry.columns) <= _MOST_PAIRS and any(cell.reps for cell in cells):
        columns.append(Column("s.e.", [error_text(error, places) for error in errors]))
    return columns


def _table_notes(entry: TableEntry) -> Iterator[str]:
    if entry.printed:
        yield "After each printed column comes ours, recomputed, with a star where it differs."
        if entry.undecided:
            yield "A question mark means undecided: the errors are too large to tell."
    elif any(any(_wild(entry.column(j))) for j in range(len(entry.columns))):
        yield "A star marks a figure that a few wild replications have made meaningless."
    if reps := [cell.reps for cell in entry.cells if cell.reps]:
        text = f"Replications: {_span(reps, ',')}"
        if theirs := entry.papers_reps:
            text += f", {'fewer than' if min(reps) < theirs else 'against'} the paper's {theirs:,}"
        yield f"{text}."
    doubts: dict[str, list[str]] = {}
    for column in entry.columns:
        if column.doubt:
            doubts.setdefault(column.doubt, []).append(column.name)
    for doubt, names in doubts.items():
        yield f"Counted neither for nor against the paper, in {'; '.join(names)}: {doubt}"
    if (meant := entry.meant) and meant.agree + meant.differ + meant.undecided:
        yield f"With {settings_text(meant.case)}, {_cell_counts(meant, meant.printed)}."


def _key_column(key: str, texts: list[str]) -> Column:
    is_numeric = all(text[-1].isdigit() and text[0] in "-.0123456789" for text in texts)
    return Column(spelt(key), texts, is_numeric, r"\tau" if key == "tau" else None, as_typed=True)


def _of_table(entry: TableEntry) -> Iterator[Block]:
    """A wide table is cut into parts of about equal width, each with the keys."""
    if entry.verdict:
        yield _headline(entry)
    keys = [_key_column(k, [row.keys[j] for row in entry.rows]) for j, k in enumerate(entry.keys)]
    count, most = len(entry.columns), _MOST_PAIRS if entry.printed else 2 * _MOST_PAIRS
    if len(keys) > 2:
        most -= 1
    size = ceil(count / ceil(count / most))
    for start in range(0, count, size):
        columns = [c for j in range(start, min(start + size, count)) for c in _pair(entry, j)]
        notes = tuple(_table_notes(entry)) if start + size >= count else ()
        caption = f"{entry.claim}, continued" if start else entry.claim
        yield Tabulated(Table(caption, keys + columns, notes), numbered=False)
    if entry.plot:
        yield Picture(stem(entry), entry.claim, f"audit:{stem(entry)}:figure")
