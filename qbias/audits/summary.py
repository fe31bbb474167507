"""The audit in a few tables: causes first, then the main results, the statements and the tables."""

from collections.abc import Iterator, Sequence

from qbias.audits import evidence, first_page
from qbias.audits.causes import by_cause
from qbias.audits.evidence import link
from qbias.audits.result import (
    RULES,
    AnyEntry,
    AuditResult,
    StatementEntry,
    TableEntry,
)
from qbias.audits.wording import readable
from qbias.output.blocks import Block, Column, Paragraph, Table, Tabulated
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED

_LONG = 40  # a column with a longer text is wrapped, to its share of the line
_WRAPPED = {"place": 0.3, "paper": 0.3, "finding": 0.24, "cause": 0.36, "places": 0.6}
_VERDICTS = (CONFIRMED, REFUTED, INCONCLUSIVE)
_EARLIER = (
    "This audit was saved by an earlier release, and its verdicts are shown as they stand. It did "
    "not check assumptions, look for causes or set undecided cells apart, and a doubt did not "
    "stop it from confirming. Run it again for verdicts under today's rules."
)
_UNVERIFIED = "Unverified means neither confirmed nor refuted."
_KINDS = "A remark is a statement in words, which is checked as an inequality."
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
            Column(
                header,
                list(map(str, cells)),
                numeric=isinstance(cells[0], int),
                share=_WRAPPED.get(header) if max(len(str(c)) for c in cells) > _LONG else None,
            )
            for header, cells in zip(headers, others, strict=True)
        ]
        yield Tabulated(Table(caption, columns, notes), f"audit:{name}", links)


def _names(audit: AuditResult) -> dict[str, str]:
    return {entry.paper: entry.paper for entry in audit.verdicts} | {
        paper.paper: paper.name for paper in audit.papers
    }


def _main_results(audit: AuditResult) -> Iterator[Block]:
    rows: list[Row] = []
    for paper in audit.papers:
        name = paper.name
        for entry in audit.verdicts:
            if entry.paper == paper.paper and isinstance(entry, StatementEntry) and entry.main:
                verdict = "unverified" if entry.verdict == INCONCLUSIVE else entry.verdict or ""
                rows.append((link(entry), entry.claim, name, verdict, evidence.outcome(entry)))
        target = f"{paper.paper}.md#what-is-not-checked"
        unchecked = (each.place for each in paper.unchecked if each.main)
        rows += [(target, place, name, "unverified", "not checked") for place in unchecked]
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
    rows: list[Row] = [
        (f"{paper}.md", _names(audit)[paper], kind, *_verdict_counts(group))
        for (paper, kind), group in groups.items()
        if group
    ]
    return _tabulated(
        "verdicts", "Statements by paper", ("paper", "kind", *_VERDICTS), rows, _KINDS
    )


def _tables(audit: AuditResult) -> Iterator[Block]:
    groups: dict[str, list[TableEntry]] = {}
    for entry in audit.verdicts:
        if isinstance(entry, TableEntry):
            groups.setdefault(entry.paper, []).append(entry)
    cells = ("agree", "differ", "undecided")
    rows: list[Row] = []
    for paper, group in groups.items():
        counts = (sum(getattr(entry, name) for entry in group) for name in cells)
        rows.append((f"{paper}.md", _names(audit)[paper], *_verdict_counts(group), *counts))
    headers = ("paper", "reproduced", "not reproduced", INCONCLUSIVE, *cells)
    return _tabulated("tables", "Tables by paper", headers, rows, _CELLS)


def counts(audit: AuditResult) -> Iterator[Block]:
    yield from (
        first_page.causes(audit) if audit.rules >= RULES else [Paragraph(_EARLIER, "Earlier rules")]
    )
    yield from _main_results(audit)
    yield from _statements(audit)
    yield from _tables(audit)


def refuted_statements(audit: AuditResult) -> Iterator[Block]:
    groups = by_cause(audit.verdicts) if audit.rules >= RULES else {}
    rows: list[Row] = [
        (
            link(group[0]),
            f"{_names(audit)[paper]}: {readable(name)}",
            "; ".join(e.claim for e in group),
        )
        for (paper, name), group in groups.items()
        if len(group) > 1
    ]
    return _tabulated("refuted", "Refuted statements that share a cause", ("cause", "places"), rows)
