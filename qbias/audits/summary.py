"""The audit in a few tables: causes first, then the main results, the statements and the tables."""

from collections.abc import Iterator, Sequence

from qbias.audits import evidence
from qbias.audits.causes import by_cause
from qbias.audits.result import (
    COMPUTED,
    OWN,
    RULES,
    AnyEntry,
    AuditResult,
    StatementEntry,
    TableEntry,
)
from qbias.output import markdown
from qbias.output.blocks import Block, Column, Paragraph, Table, Tabulated
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED

_VERDICTS = (CONFIRMED, REFUTED, INCONCLUSIVE)
_EARLIER = (
    "This audit was saved by an earlier release, and its verdicts are shown as they stand. It did "
    "not check assumptions, look for causes or set undecided cells apart, and a doubt did not "
    "stop it from confirming. Run it again for verdicts under today's rules."
)
_CAUSES = (
    "A cause is computed where deriving under that slip gives the printed term. Any other is the "
    "reading of whoever wrote the paper's file, and is not computed. A statement is counted under "
    "one cause, and may have further faults."
)
_UNVERIFIED = "Unverified means neither confirmed nor refuted."
_CELLS = (
    "The last three columns count cells. A table that is not reproduced is no error in a "
    "statement: its design may be described wrongly, or read wrongly here."
)

Row = tuple[str | int, ...]  # its link, and then its cells


def _tabulated(
    name: str, caption: str, headers: Sequence[str], rows: Sequence[Row], *notes: str
) -> Iterator[Block]:
    """A table with no row is left out."""
    if rows:
        links, *others = zip(*rows, strict=True)
        columns = [
            Column(header, list(map(str, cells)), numeric=isinstance(cells[0], int))
            for header, cells in zip(headers, others, strict=True)
        ]
        yield Tabulated(Table(caption, columns, notes), f"audit:{name}", links)


def _link(entry: AnyEntry) -> str:
    return f"{entry.paper}.md#{markdown.anchor(entry.claim)}"


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _known_by(group: list[StatementEntry]) -> str:
    sources = [entry.cause.source for entry in group if entry.cause]
    if computed := sources.count(COMPUTED):
        return "computed" if computed == len(group) else f"computed for {computed}"
    return "not named" if OWN in sources else "our reading"


def _causes(audit: AuditResult) -> Iterator[Block]:
    groups = by_cause(audit.verdicts)
    rows = [
        (_link(group[0]), name, paper, len(group), _known_by(group))
        for (paper, name), group in groups.items()
    ]
    total = _counted(sum(map(len, groups.values())), "refuted statement")
    caption = f"{_counted(len(groups), 'cause')} of {total}"
    return _tabulated("causes", caption, ("cause", "paper", "statements", "how"), rows, _CAUSES)


def _main_results(audit: AuditResult) -> Iterator[Block]:
    rows: list[Row] = []
    for paper in audit.papers:
        name = paper.paper
        for entry in audit.verdicts:
            if entry.paper == name and isinstance(entry, StatementEntry) and entry.main:
                verdict = "unverified" if entry.verdict == INCONCLUSIVE else entry.verdict or ""
                rows.append((_link(entry), entry.claim, name, verdict, evidence.outcome(entry)))
        link = f"{name}.md#what-is-not-checked"
        unchecked = (each.place for each in paper.unchecked if each.main)
        rows += [(link, place, name, "unverified", "not checked") for place in unchecked]
    headers = ("place", "paper", "verdict", "finding")
    return _tabulated("main", "Main results", headers, rows, _UNVERIFIED)


def _verdict_counts(entries: Sequence[AnyEntry]) -> list[int]:
    return [sum(entry.verdict == verdict for entry in entries) for verdict in _VERDICTS]


def _statements(audit: AuditResult) -> Iterator[Block]:
    groups: dict[tuple[str, str], list[StatementEntry]] = {
        (paper.paper, kind): [] for paper in audit.papers for kind in ("formulas", "remarks")
    }
    for entry in audit.verdicts:
        if isinstance(entry, StatementEntry):
            kind = "remarks" if entry.quantity == "inequality" else "formulas"
            groups.setdefault((entry.paper, kind), []).append(entry)
    rows = [
        (f"{paper}.md", paper, kind, *_verdict_counts(group))
        for (paper, kind), group in groups.items()
        if group
    ]
    return _tabulated("verdicts", "Statements by paper", ("paper", "kind", *_VERDICTS), rows)


def _tables(audit: AuditResult) -> Iterator[Block]:
    groups: dict[str, list[TableEntry]] = {}
    for entry in audit.verdicts:
        if isinstance(entry, TableEntry):
            groups.setdefault(entry.paper, []).append(entry)
    cells = ("agree", "differ", "undecided")
    rows: list[Row] = []
    for paper, group in groups.items():
        counts = (sum(getattr(entry, name) for entry in group) for name in cells)
        rows.append((f"{paper}.md", paper, *_verdict_counts(group), *counts))
    headers = ("paper", CONFIRMED, "not reproduced", INCONCLUSIVE, *cells)
    return _tabulated("tables", "Tables by paper", headers, rows, _CELLS)


def counts(audit: AuditResult) -> Iterator[Block]:
    yield from _causes(audit) if audit.rules >= RULES else [Paragraph(_EARLIER, "Earlier rules")]
    yield from _main_results(audit)
    yield from _statements(audit)
    yield from _tables(audit)


def refuted_statements(audit: AuditResult) -> Iterator[Block]:
    groups = by_cause(audit.verdicts) if audit.rules >= RULES else {}
    rows = [(_link(e), e.claim, *key) for key, group in groups.items() for e in group]
    return _tabulated("refuted", "Refuted statements by cause", ("place", "paper", "cause"), rows)
