"""Markdown with mathematics: a report for Jupyter, or a document."""

import re
from collections.abc import Sequence

from qbias.output import blocks
from qbias.output.tables import Table, tables
from qbias.records import Record
from qsym.display import Step, aligned


def escape(text: str) -> str:
    return re.sub(r"([\\`*_{}\[\]<>#|$~&!])", r"\\\1", " ".join(text.split()))


def anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", " ".join(heading.lower().split())).replace(" ", "-")


def table(table: Table, links: Sequence[str] = ()) -> str:
    rule = ["--:" if column.numeric else ":--" for column in table.columns]
    rows = [list(map(escape, row)) for row in table.rows]
    for row, link in zip(rows, links, strict=False):
        row[0] = f"[{row[0]}]({link})"
    lines = [[escape(c.header) for c in table.columns], rule, *rows]
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    caption = [f"**{escape(table.caption)}**"] * bool(table.caption)
    return "\n\n".join([*caption, body, *map(escape, table.notes)])


def document(data: Record, sections: Sequence[Step]) -> str:
    parts = [f"### {escape(data['title'])}"] if data["title"] else []
    parts.append(_block(blocks.Items(data["design"])))
    for section in sections:
        parts.append(f"**{escape(section.title)}.** {escape(section.text)}")
        parts += [f"$${aligned(section.equations)}$$"] * bool(section.equations)
    return "\n\n".join(
        [*parts, *map(table, tables(data)), *(f"Note: {escape(n)}" for n in data["notes"])]
    )


def _block(block: blocks.Block) -> str:
    match block:
        case blocks.Heading():
            return f"{'#' * block.level} {escape(block.text)}"
        case blocks.Paragraph():
            return (f"**{escape(block.lead)}.** " * bool(block.lead) + escape(block.text)).rstrip()
        case blocks.Items():
            return "\n".join(f"- {escape(k)}: {escape(v)}" for k, v in block.pairs.items())
        case blocks.Equations():
            bodies = re.findall(r"\\begin\{align\*\}(.*?)\\end\{align\*\}", block.latex, re.S)
            return "\n\n".join(f"$$\n\\begin{{aligned}}{b}\\end{{aligned}}\n$$" for b in bodies)
        case blocks.Tabulated():
            return table(block.table, block.links)
        case blocks.Picture():
            return f"![{escape(block.caption)}]({block.stem}.png)"
        case blocks.Command():
            return f"    {' '.join(block.text.split())}"


def page(content: Sequence[blocks.Block]) -> str:
    return "\n\n".join(map(_block, content)) + "\n"
