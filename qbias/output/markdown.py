"""Blocks as Markdown with mathematics, for Jupyter or a file."""

import re
from collections import Counter
from collections.abc import Sequence

from qbias.output import blocks
from qsym.core.display import Step, aligned

_Any = blocks.Block | blocks.ProofBlock

_DOUBTFUL_SIGN = re.compile(r"""[^A-Za-z0-9 .,:;?'"()/%^=+@\-\x80-\U0010ffff]""")
_LIST_OR_RULE = re.compile(r"^(\d*)([-+.)])(?= |--|$)")


def escape(text: str) -> str:
    """Every ASCII sign gets a backslash, but for those that mean nothing within a line."""
    return _DOUBTFUL_SIGN.sub(r"\\\g<0>", _one_line(text))


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _paragraph(text: str) -> str:
    """A list would take in the command below it, which is safe only as a block of code."""
    return _LIST_OR_RULE.sub(r"\1\\\2", escape(text))


def anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", " ".join(heading.lower().split())).replace(" ", "-")


def _table(table: blocks.Table, links: Sequence[str]) -> str:
    rule = ["--:" if column.numeric else ":--" for column in table.columns]
    rows = [list(map(escape, row)) for row in table.rows]
    for row, link in zip(rows, links, strict=False):
        row[0] = f"[{row[0]}]({link})"
    headers = [f"{c.group}: {c.header}" if c.group else c.header for c in table.columns]
    lines = [list(map(escape, headers)), rule, *rows]
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    caption = [f"**{escape(table.caption)}**"] if table.caption else []
    return "\n\n".join([*caption, body, *map(_paragraph, table.notes)])


def _step(step: Step) -> str:
    words = _block(blocks.Paragraph(step.text, step.title))
    return f"{words}\n\n$${aligned(step.equations)}$$" if step.equations else words


def _block(block: blocks.Block) -> str:
    match block:
        case blocks.Heading():
            return f"{'#' * block.level} {escape(block.text)}"
        case blocks.Paragraph():
            if block.lead:
                return f"**{escape(block.lead)}.** {escape(block.text)}".rstrip()
            return _paragraph(block.text)
        case blocks.Items():
            return "\n".join(f"- {escape(k)}: {escape(v)}" for k, v in block.pairs.items())
        case blocks.Steps():
            return "\n\n".join(map(_step, block.steps))
        case blocks.Equations():
            bodies = re.findall(r"\\begin\{align\*\}(.*?)\\end\{align\*\}", block.latex, re.S)
            return "\n\n".join(f"$$\n\\begin{{aligned}}{b}\\end{{aligned}}\n$$" for b in bodies)
        case blocks.Tabulated():
            return _table(block.table, block.links)
        case blocks.Picture():
            return f"![{escape(block.caption)}]({block.stem}.png)"
        case blocks.Command():
            return f"    {_one_line(block.text)}"
        case blocks.Notes():
            return "\n\n".join(f"Note: {escape(note)}" for note in block.notes)


def _without_repeats(content: Sequence[_Any]) -> list[blocks.Block | blocks.Prose]:
    found: list[blocks.Block | blocks.Prose] = []
    seen = set()
    for block in content:
        if isinstance(block, blocks.Once):
            found.append(block.again if block.label in seen else block.first)
            seen.add(block.label)
        else:
            found.append(block)
    return found


def _numbers(proofs: Sequence[blocks.Prose]) -> dict[str, str]:
    """Of each equation and each statement, by its label."""
    labels = [each.label for each in proofs if each.rows]
    found = {label: f"({number})" for number, label in enumerate(labels, 1)}
    counts = Counter[str]()
    for word, label in (each.statement for each in proofs if each.statement):
        counts[word] += 1
        found[label] = str(counts[word])
    return found


def _run(run: blocks.Run, numbers: dict[str, str]) -> str:
    if run.kind == "formula":
        return f"${_one_line(run.text)}$"
    if run.kind in ("equation", "statement"):
        return numbers.get(run.text, "?")
    return escape(f".{run.text}.")[1:-1]  # with the spaces at its ends


def _prose(prose: blocks.Prose, numbers: dict[str, str]) -> str:
    lead = f"{prose.statement[0]} {numbers[prose.statement[1]]}" if prose.statement else prose.lead
    text = "".join(_run(run, numbers) for run in prose.runs).strip() + " ∎" * prose.ends_proof
    text = f"**{escape(lead)}.** {text}" if lead else _LIST_OR_RULE.sub(r"\1\\\2", text)
    if not prose.rows:
        return text
    rows = f"\\begin{{aligned}}{prose.rows}\\end{{aligned}} \\qquad {numbers[prose.label]}"
    return f"{text}\n\n$$\n{rows}\n$$"


def page(content: Sequence[_Any]) -> str:
    shown = _without_repeats(content)
    numbers = _numbers([block for block in shown if isinstance(block, blocks.Prose)])
    texts = (_prose(b, numbers) if isinstance(b, blocks.Prose) else _block(b) for b in shown)
    return "\n\n".join(texts) + "\n"
