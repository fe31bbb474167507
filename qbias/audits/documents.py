"""The audit's documents, built from its result alone."""

from collections import Counter
from collections.abc import Iterator

import tomli_w

from qbias.audits import evidence
from qbias.audits.paper import FORMULAS
from qbias.audits.result import (
    GARBLED,
    MISPRINT,
    NOT_REPRODUCED,
    OUTSIDE,
    WRONG,
    AnyEntry,
    AuditedPaper,
    AuditResult,
    TableEntry,
)
from qbias.output import csv, latex, markdown, plot
from qbias.output.blocks import Block, Column, Command, Heading, Items, Paragraph, Table, Tabulated
from qbias.results.base import Json
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED

_VERDICTS = (CONFIRMED, REFUTED, INCONCLUSIVE)
_METHOD = (
    "A formula is judged by its limit as n grows, against exact moments where there are any, and "
    "otherwise against a simulation of the exact estimator. It is confirmed if it equals the "
    "derived formula and lies within 1% of an exact limit, or within 10% of a simulated one that "
    "does not exclude it; a case may state a tolerance of its own. A printed figure agrees if it "
    "lies within its rounding and the joint error of the two simulations. The intervals of one "
    "case, and those of one table, hold together with 99% confidence."
)
_FINDINGS = {
    WRONG: "The statement fails in a design that meets its stated assumptions.",
    OUTSIDE: "It fails, but only in a design that its assumptions rule out.",
    MISPRINT: "It fails as printed, and holds after one small change, which is shown.",
    GARBLED: "The text that was read is damaged; its likely reading is judged.",
    NOT_REPRODUCED: "A table has figures that its stated design does not give.",
}
_SUMMARY_KEYS = {"paper", "claim", "quantity", "tau", "term", "verdict", "finding", "says"}


def _summary(audit: AuditResult) -> Table:
    groups = {"formulas": (*FORMULAS, "rate"), "remarks": ("inequality",), "tables": ("table",)}
    counts = Counter(
        (entry.paper, name, entry.verdict)
        for name, kinds in groups.items()
        for entry in audit.verdicts
        if entry.quantity in kinds
    )
    order = [paper.paper for paper in audit.papers]
    rows = sorted(dict.fromkeys(key[:2] for key in counts), key=lambda row: order.index(row[0]))
    columns = [Column(h, [row[j] for row in rows], False) for j, h in enumerate(("paper", "kind"))]
    columns += [Column(v, [str(counts[*row, v]) for row in rows]) for v in _VERDICTS]
    return Table("Verdicts by paper", columns)


def _verdict_table(entries: list[AnyEntry], caption: str) -> Table:
    columns = {
        "place": [entry.claim for entry in entries],
        "verdict": [entry.verdict or "" for entry in entries],
        "finding": list(map(evidence.outcome, entries)),
    }
    return Table(caption, [Column(name, cells, numeric=False) for name, cells in columns.items()])


def _opening(audit: AuditResult) -> Iterator[Block]:
    yield Heading("Audit: method and summary", 1, "audit:summary")
    if audit.quick:
        yield Paragraph("It leaves out the slow cases and most of each table.", "A quick audit")
    yield Paragraph(_METHOD)
    yield Items(_FINDINGS)
    table = _summary(audit)
    yield Tabulated(table, "audit:verdicts", tuple(f"{name}.md" for name in table.columns[0].cells))
    yield Paragraph(f"Computed with qbias {audit.version} and seed {audit.seed}, by:")
    yield Command(audit.command_line)
    yield Paragraph("Each counterexample's command is run in the folder of this report.")


def overview(audit: AuditResult) -> Iterator[Block]:
    """Each paper's verdicts; or the evidence, if a single entry was asked for."""
    if len(audit.entries) == 1:
        yield from evidence.of_entry(audit.entries[0], audit.papers[0].source)
        return
    for paper in audit.papers:
        judged = [entry for entry in audit.verdicts if entry.paper == paper.paper]
        yield Tabulated(_verdict_table(judged, paper.title))
    yield Tabulated(_summary(audit))


def _paper(audit: AuditResult, paper: AuditedPaper) -> Iterator[Block]:
    entries = [entry for entry in audit.entries if entry.paper == paper.paper]
    yield Heading(paper.title, 1, f"audit:{paper.paper}")
    yield Paragraph(paper.version, "Version read")
    yield from map(Paragraph, paper.notes)
    if judged := [entry for entry in entries if entry.verdict]:
        links = tuple(f"#{markdown.anchor(entry.claim)}" for entry in judged)
        yield Tabulated(_verdict_table(judged, "Verdicts"), f"audit:{paper.paper}:verdicts", links)
    if paper.designs:
        yield Heading("Designs")
        yield Items({key: evidence.settings_text(case) for key, case in paper.designs.items()})
    for entry in entries:
        yield from evidence.of_entry(entry, paper.source)
    if paper.unchecked:
        yield Heading("What is not checked")
        yield from (Paragraph(each.reason, each.place) for each in paper.unchecked)


def _cell_lines(entry: TableEntry) -> Iterator[Json]:
    for row in entry.rows:
        keys = ", ".join(f"{k} = {v}" for k, v in zip(entry.keys, row.keys, strict=True))
        for column, cell in zip(entry.columns, row.cells, strict=True):
            place = {"paper": entry.paper, "table": entry.claim, "row": keys, "column": column.name}
            yield place | cell.to_json() | {"printed": cell.printed and float(cell.printed)}


def _picture(entry: TableEntry) -> dict[str, bytes]:
    across = [row.keys[0] for row in entry.rows]
    lines = [
        (c.name, [cell.found for cell in entry.column(j)]) for j, c in enumerate(entry.columns)
    ]
    figure = plot.table_figure(entry.keys[0], across, entry.plot or "", lines)
    return plot.pictures(figure, evidence.stem(entry))


def files(audit: AuditResult) -> dict[str, bytes]:
    # Each part of the document, by the names of its LaTeX file and its Markdown page.
    parts = {("audit-summary", "audit"): list(_opening(audit))}
    parts |= {(f"audit-{p.paper}", p.paper): list(_paper(audit, p)) for p in audit.papers}
    texts = {"audit.tex": latex.document([stem for stem, _ in parts], is_appendix=False)}
    for (stem, page), blocks in parts.items():
        texts |= {f"{stem}.tex": latex.fragment(blocks), f"{page}.md": markdown.page(blocks)}
    cells: list[Json] = []
    pictures: dict[str, bytes] = {}
    for entry in audit.entries:
        if isinstance(entry, TableEntry):
            cells += _cell_lines(entry)
            pictures |= _picture(entry) if entry.plot else {}
        elif entry.counterexample and (study := entry.counterexample.study):
            texts[evidence.study_name(entry)] = tomli_w.dumps(study, multiline_strings=True)
    verdicts = [entry.model_dump(include=_SUMMARY_KEYS) for entry in audit.verdicts]
    texts |= {"verdicts.csv": csv.records(verdicts), "cells.csv": csv.records(cells)}
    return {name: text.encode() for name, text in texts.items()} | pictures
