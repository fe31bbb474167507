"""The audit's documents, built from its result alone."""

from collections.abc import Iterator

import tomli_w

from qbias.audits import evidence, first_page, summary
from qbias.audits.result import (
    GARBLED,
    MISPRINT,
    NOT_REPRODUCED,
    ONE_READING,
    OUTSIDE,
    RULES,
    WRONG,
    AnyEntry,
    AuditedPaper,
    AuditResult,
    TableEntry,
)
from qbias.audits.wording import readable, settings_text
from qbias.output import csv, latex, markdown, plot
from qbias.output.blocks import Block, Column, Command, Heading, Items, Paragraph, Table, Tabulated
from qbias.output.escaping import escape
from qbias.results.base import Json

_METHOD = (
    "A formula is judged by its limit as n grows, against exact moments where there are any, and "
    "otherwise against a simulation of the exact estimator. It is confirmed if it equals the "
    "derived formula and lies within 1% of an exact limit, or within 10% of a simulated one that "
    "does not exclude it. A power of n is judged to within 0.1. Any other tolerance is shown with "
    "its case. Only a case that meets the statement's assumptions counts. Where the paper leaves "
    "its design open, nothing is confirmed and nothing refuted.",
    "A printed figure differs if it lies beyond its rounding and the joint error of the two "
    "simulations. Otherwise it agrees if that error is at most 10% of the figure, or for a figure "
    "near zero, of its column's median size; if the error is larger, the cell is undecided. The "
    "intervals of one case, and those of one table, hold together with 99% confidence.",
)
_FINDINGS = {
    WRONG: "The statement fails in a design that meets its stated assumptions.",
    MISPRINT: "It fails as printed, and holds after one small change, which is shown. In a table, "
    "no figure then differs.",
    OUTSIDE: "It fails, but only in a design that its assumptions rule out. That is no refutation.",
    ONE_READING: "The text allows two readings, and only one is refuted. That is no refutation.",
    GARBLED: "The text that was read is damaged; its likely reading is judged.",
    NOT_REPRODUCED: "A table has figures that its stated design does not give.",
}
_WORDS = {
    "b, m1, m2": "The coefficients in bias = b/n and MSE = m1/n + m2/n², to that order.",
    "printed, derived, true": "A coefficient by the paper's formula, by this program's own "
    "expansion, and as the limit of exact or simulated moments as n grows.",
    "margin": "The true value lies within this of the figure shown. For an inequality it is the "
    "error of the gap between the two sides.",
    "tolerance": "How far from the true value the printed one may be, and still be confirmed.",
    "design": "The laws of the error u, the regressors x and the instruments z. The error is "
    "shifted so that the estimator's target is zero, and multiplied by the scale. There is an "
    "intercept, and the estimator is quantile regression, unless the design says otherwise.",
    "f, f′, f′′": "The error's density and its derivatives at the target.",
    "{n τ}": "The fractional part of n τ.",
    "lattice term": "A part of the bias or MSE that arises where the sum of the scores moves in "
    "whole steps. For a sample quantile it depends on the fractional part of n τ.",
    "optimal cell, corner": "With instruments, a whole polygon of coefficients minimises the "
    "sample moments. That is the optimal cell, and its vertices are its corners.",
    "symmetric step": "Franguridi, Gafarov and Wüthrich's Newton step, which removes what is left "
    "of the sample moments at the estimate.",
    "in doubt": "The paper leaves part of its design open, so the result counts neither for nor "
    "against it.",
}
_DOCUMENT = r"""%% Written by qbias. Each file that this inputs can also go into your own paper.
\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,booktabs,graphicx,longtable,multicol}
\usepackage[hidelinks,bookmarks=false,hypertexnames=false]{hyperref}
\makeatletter\renewcommand*\l@subsection{\@dottedtocline{2}{0em}{2.8em}}\makeatother
\begin{document}
\pagenumbering{roman}
\begin{center}\Large\bfseries %(title)s\end{center}
\input{audit-summary}
\clearpage
\begin{multicols}{2}\footnotesize\raggedright\tableofcontents\end{multicols}
\clearpage
\pagenumbering{arabic}
%(papers)s\end{document}
"""
_SUMMARY_KEYS = {"paper", "claim", "quantity", "tau", "term", "verdict", "finding", "says"}


def _verdict_table(entries: list[AnyEntry], caption: str) -> Table:
    columns = {
        "place": [entry.claim for entry in entries],
        "verdict": [entry.verdict or "" for entry in entries],
        "finding": list(map(evidence.outcome, entries)),
    }
    shares = {"finding": 0.42} if max(map(len, columns["finding"]), default=0) > 40 else {}
    return Table(caption, [Column(k, v, False, share=shares.get(k)) for k, v in columns.items()])


def _opening(audit: AuditResult) -> Iterator[Block]:
    yield Heading("Findings", 1, "audit:summary")
    if audit.quick:
        yield Paragraph("It leaves out the slow cases and most of each table.", "A quick audit")
    yield first_page.tally(audit)
    yield first_page.papers(audit)
    yield from summary.counts(audit)
    yield from summary.refuted_statements(audit)
    if audit.rules >= RULES:
        yield Heading("Method")
        yield from map(Paragraph, _METHOD)
        yield Items(_FINDINGS)
    yield Heading("Words and symbols")
    yield Items(_WORDS)
    yield Paragraph(f"Computed with qbias {audit.version} and seed {audit.seed}, by:")
    yield Command(audit.command_line)
    yield Paragraph("Each counterexample's command is run in the folder of this report.")


def overview(audit: AuditResult) -> Iterator[Block]:
    """Each paper's verdicts; or the evidence, if a single entry was asked for."""
    if len(audit.entries) == 1:
        yield from evidence.of_entry(audit.entries[0], audit.papers[0].source)
        return
    yield first_page.tally(audit)
    for paper in audit.papers:
        judged = [entry for entry in audit.verdicts if entry.paper == paper.paper]
        yield Tabulated(_verdict_table(judged, paper.title))
    yield from summary.counts(audit)


def _paper(audit: AuditResult, paper: AuditedPaper) -> Iterator[Block]:
    entries = [entry for entry in audit.entries if entry.paper == paper.paper]
    yield Heading(paper.title, 1, f"audit:{paper.paper}")
    yield Paragraph(paper.version, "Version read")
    yield from (Paragraph(readable(note)) for note in paper.notes)
    if judged := [entry for entry in entries if entry.verdict]:
        links = tuple(f"#{markdown.anchor(entry.claim)}" for entry in judged)
        yield Tabulated(_verdict_table(judged, "Verdicts"), f"audit:{paper.paper}:verdicts", links)
    if paper.designs:
        yield Heading("Designs")
        yield Items({key: settings_text(case) for key, case in paper.designs.items()})
    for entry in entries:
        yield from evidence.of_entry(entry, paper.source)
    if paper.unchecked:
        yield Heading("What is not checked")
        yield from (Paragraph(readable(each.reason), each.place) for each in paper.unchecked)


def _verdict_line(entry: AnyEntry) -> Json:
    cause = None if isinstance(entry, TableEntry) else entry.cause
    named = {"cause": cause and cause.name, "cause_source": cause and cause.source}
    return entry.model_dump(include=_SUMMARY_KEYS) | named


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
    title, opening = first_page.title(audit), list(_opening(audit))
    inputs = "".join(f"\\input{{audit-{paper.paper}}}\n\\clearpage\n" for paper in audit.papers)
    texts = {
        "audit.tex": _DOCUMENT % {"title": escape(title), "papers": inputs},
        "audit-summary.tex": latex.fragment(opening),
        "audit.md": markdown.page([Heading(title, 1), *opening[1:]]),
    }
    for paper in audit.papers:
        blocks = list(_paper(audit, paper))
        texts[f"audit-{paper.paper}.tex"] = latex.fragment(blocks)
        texts[f"{paper.paper}.md"] = markdown.page(blocks)
    cells: list[Json] = []
    pictures: dict[str, bytes] = {}
    for entry in audit.entries:
        if isinstance(entry, TableEntry):
            cells += _cell_lines(entry)
            pictures |= _picture(entry) if entry.plot else {}
        elif entry.counterexample and (study := entry.counterexample.study):
            texts[evidence.study_name(entry)] = tomli_w.dumps(study, multiline_strings=True)
    verdicts = list(map(_verdict_line, audit.verdicts))
    texts |= {"verdicts.csv": csv.records(verdicts), "cells.csv": csv.records(cells)}
    return {name: text.encode() for name, text in texts.items()} | pictures
