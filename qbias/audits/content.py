"""The audit's documents, built from its JSON alone."""

from collections import Counter
from collections.abc import Iterator

import tomli_w

from qbias.audits import evidence
from qbias.audits.paper import FORMULAS
from qbias.audits.wording import headline, outcome
from qbias.output import csv, latex, markdown, plot
from qbias.output.blocks import Block, Column, Command, Heading, Items, Paragraph, Table, Tabulated
from qbias.results.records import Record

_VERDICTS = ("confirmed", "refuted", "inconclusive")
_METHOD = (
    "A formula is judged by its limit as n grows, against exact moments where there are any, and "
    "otherwise against a simulation of the exact estimator. It is confirmed if it equals the "
    "derived formula and lies within 1% of an exact limit, or within 10% of a simulated one that "
    "does not exclude it; a case may state a tolerance of its own. A printed figure agrees if it "
    "lies within its rounding and the joint error of the two simulations. The intervals of one "
    "case, and those of one table, hold together with 99% confidence."
)
_FINDINGS = {
    "wrong": "The statement fails in a design that meets its stated assumptions.",
    "outside its assumptions": "It fails, but only in a design that its assumptions rule out.",
    "misprint": "It fails as printed, and holds after one small change, which is shown.",
    "garbled in our copy": "The text that was read is damaged; its likely reading is judged.",
    "not reproduced": "A table has figures that its stated design does not give.",
}
_SUMMARY_KEYS = ("paper", "claim", "quantity", "tau", "term", "verdict", "finding", "says")


def entries_of(data: Record, paper: Record) -> list[Record]:
    return [e for e in (*data["verdicts"], *data["illustrations"]) if e["paper"] == paper["paper"]]


def summary(data: Record) -> Table:
    groups = {"formulas": (*FORMULAS, "rate"), "remarks": ("inequality",), "tables": ("table",)}
    counts = Counter(
        (entry["paper"], name, entry["verdict"])
        for name, kinds in groups.items()
        for entry in data["verdicts"]
        if entry["quantity"] in kinds
    )
    order = [paper["paper"] for paper in data["papers"]]
    rows = sorted(dict.fromkeys(key[:2] for key in counts), key=lambda row: order.index(row[0]))
    columns = [Column(h, [row[j] for row in rows], False) for j, h in enumerate(("paper", "kind"))]
    columns += [Column(v, [str(counts[*row, v]) for row in rows]) for v in _VERDICTS]
    return Table("Verdicts by paper", columns)


def verdict_table(entries: list[Record], caption: str) -> Table:
    columns = {
        "place": [entry["claim"] for entry in entries],
        "verdict": [entry["verdict"] for entry in entries],
        "finding": list(map(outcome, entries)),
    }
    return Table(caption, [Column(name, cells, numeric=False) for name, cells in columns.items()])


def _opening(data: Record) -> Iterator[Block]:
    yield Heading("Audit: method and summary", 1, "audit:summary")
    if data["quick"]:
        yield Paragraph("It leaves out the slow cases and most of each table.", "A quick audit")
    yield Paragraph(_METHOD)
    yield Items(_FINDINGS)
    table = summary(data)
    yield Tabulated(table, "audit:verdicts", tuple(f"{name}.md" for name in table.columns[0].cells))
    yield Paragraph(f"Computed with qbias {data['version']} and seed {data['seed']}, by:")
    yield Command(data["command_line"])
    yield Paragraph("Each counterexample's command is run in the folder of this report.")


def overview(data: Record) -> Iterator[Block]:
    for paper in data["papers"]:
        judged = [entry for entry in entries_of(data, paper) if entry["verdict"]]
        yield Tabulated(verdict_table(judged, paper["title"]))
    yield Tabulated(summary(data))


def entry_blocks(entry: Record, paper: Record) -> Iterator[Block]:
    yield Heading(entry["claim"], label=f"audit:{paper['paper']}:on:{entry['id']}")
    yield from [Paragraph(entry["says"])] * bool(entry["says"])
    if entry["quantity"] == "table":
        yield from [headline(entry)] if entry["verdict"] else []
        yield from evidence.of_table(entry)
    else:
        yield from evidence.of_statement(entry, paper["source"])


def _paper(data: Record, paper: Record) -> Iterator[Block]:
    entries, name = entries_of(data, paper), paper["paper"]
    yield Heading(paper["title"], 1, f"audit:{name}")
    yield Paragraph(paper["version"], "Version read")
    yield from map(Paragraph, paper["notes"])
    if judged := [entry for entry in entries if entry["verdict"]]:
        links = tuple(f"#{markdown.anchor(entry['claim'])}" for entry in judged)
        yield Tabulated(verdict_table(judged, "Verdicts"), f"audit:{name}:verdicts", links)
    if paper["designs"]:
        yield Heading("Designs")
        yield Items({key: evidence.settings_text(case) for key, case in paper["designs"].items()})
    for entry in entries:
        yield from entry_blocks(entry, paper)
    if paper["unchecked"]:
        yield Heading("What is not checked")
        yield from (Paragraph(each["reason"], each["place"]) for each in paper["unchecked"])


def _cells(entry: Record) -> Iterator[Record]:
    for row in entry["rows"]:
        place = {"paper": entry["paper"], "table": entry["claim"]}
        keys = ", ".join(f"{k} = {v}" for k, v in zip(entry["keys"], row["keys"], strict=True))
        for column, cell in zip(entry["columns"], row["cells"], strict=True):
            printed = {"printed": cell["printed"] and float(cell["printed"])}
            yield place | {"row": keys, "column": column["name"]} | cell | printed


def files(data: Record) -> dict[str, bytes]:
    parts = {"audit-summary": list(_opening(data))}
    parts |= {f"audit-{paper['paper']}": list(_paper(data, paper)) for paper in data["papers"]}
    texts = {"audit.tex": latex.document(list(parts), is_appendix=False)}
    for stem, blocks in parts.items():
        page = "audit" if stem == "audit-summary" else stem.removeprefix("audit-")
        texts |= {f"{stem}.tex": latex.fragment(blocks), f"{page}.md": markdown.page(blocks)}
    entries = [*data["verdicts"], *data["illustrations"]]
    pictures: dict[str, bytes] = {}
    texts["verdicts.csv"] = csv.records(
        [{k: v[k] for k in _SUMMARY_KEYS} for v in data["verdicts"]]
    )
    texts["cells.csv"] = csv.records([c for e in entries if "columns" in e for c in _cells(e)])
    for entry in entries:
        if study := (entry.get("counterexample") or {}).get("study"):
            texts[evidence.study_name(entry)] = tomli_w.dumps(study, multiline_strings=True)
        if entry.get("plot"):
            pictures |= plot.pictures(plot.table_figure(entry), evidence.stem(entry))
    return {name: text.encode() for name, text in texts.items()} | pictures
