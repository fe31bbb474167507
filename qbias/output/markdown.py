"""A report as Markdown with mathematics, for Jupyter."""

import re
from collections.abc import Sequence

from qbias.output.tables import Table, tables
from qbias.records import Record
from qsym.display import Step, aligned


def escape(text: str) -> str:
    return re.sub(r"([\\`*_{}\[\]<>#|$~&!])", r"\\\1", " ".join(text.split()))


def table(table: Table) -> str:
    rule = ["--:" if column.numeric else ":--" for column in table.columns]
    lines = [
        [escape(c.header) for c in table.columns],
        rule,
        *(map(escape, row) for row in table.rows),
    ]
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join([f"**{escape(table.caption)}**", body, *map(escape, table.notes)])


def document(data: Record, sections: Sequence[Step]) -> str:
    parts = [f"### {escape(data['title'])}"] if data["title"] else []
    parts.append("\n".join(f"- {escape(k)}: {escape(v)}" for k, v in data["design"].items()))
    for section in sections:
        parts.append(f"**{escape(section.title)}.** {escape(section.text)}")
        parts += [f"$${aligned(section.equations)}$$"] * bool(section.equations)
    return "\n\n".join(
        [*parts, *map(table, tables(data)), *(f"Note: {escape(n)}" for n in data["notes"])]
    )
