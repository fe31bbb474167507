"""Blocks in the terminal, and a progress bar."""

import re
import sys
import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import zip_longest
from time import monotonic
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from qbias.output import equations
from qbias.output.blocks import (
    Block,
    Column,
    Command,
    Equations,
    Heading,
    Items,
    Notes,
    Paragraph,
    Steps,
    Table,
    Tabulated,
)

_SECONDS_BETWEEN_LINES = 30
_SECONDS_BETWEEN_BEATS = 15.0
_WIDTH_IN_A_FILE = 100
_GAP = "  "
_MARKS = ("*", "?")
_STYLES = {"confirmed": "green", "refuted": "bold red", "inconclusive": "yellow"}


def _plain(words: str) -> Text:
    """A user's text is never markup, and carries no control characters."""
    return Text("".join(c if c.isprintable() else " " for c in words))


def show(blocks: Sequence[Block], console: Console | None = None) -> None:
    """Pictures, and equations that are only LaTeX, are left to the files."""
    console = console or Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_FILE)
    # Formulas are laid out for the console's width, and then the notes keep to it too.
    has_formulas = any(isinstance(block, Steps) for block in blocks)
    for block in blocks:
        match block:
            case Heading() | Command():
                console.print(_plain(block.text), style="bold", soft_wrap=True)
            case Paragraph(introduces=False):
                words = _plain(f"{block.lead}. {block.text}".strip() if block.lead else block.text)
                words.stylize("bold", 0, len(block.lead))
                console.print(Text("\n" if block.spaced else "") + words)
            case Equations():
                for line in block.lines:
                    console.print(Text(_wrapped(_plain(line).plain, console.width)), soft_wrap=True)
            case Items():
                if block.spaced:
                    console.print()
                width = max(map(len, block.pairs), default=0)
                for label, value in block.pairs.items():
                    console.print(_plain(f"{label:{width}}  {value}"))
            case Steps():
                _show_steps(block, console)
            case Tabulated():
                _show_table(block.table, console)
            case Notes():
                console.print()
                for note in block.notes:
                    console.print(_plain(f"Note: {note}"), soft_wrap=not has_formulas)


def _wrapped(equation: str, width: int) -> str:
    """Between its terms where it can be."""
    lines = [" "]
    for term in re.split(r" (?=[+−] )", equation):
        if lines[-1].strip() and len(lines[-1]) + len(term) >= width:
            lines.append(" " * 5)
        lines[-1] += f" {term}"
    return "\n".join(lines)


def _show_steps(block: Steps, console: Console) -> None:
    drawn = equations.drawn(block.steps, console.width, console.options.ascii_only, block.worked)
    for step, lines in zip(block.steps, drawn, strict=True):
        console.print()
        console.print(_plain(step.title), style="bold")
        if step.text:
            console.print(_plain(step.text))
        for line in lines:
            console.print(Text(line), soft_wrap=True)


def _show_table(table: Table, console: Console) -> None:
    """A number is never cut short: a table wider than the terminal is left to wrap."""
    table = _with_wrapped_text(table, console.width)
    cells = [_aligned_marks(column) for column in table.columns]
    headers = [[column.header] for column in table.columns]
    widths = _widths(table, headers, cells)
    if _span(widths) > console.width:
        headers = [_in_two_lines(column.header) for column in table.columns]
        widths = _widths(table, headers, cells)

    def line(texts: Sequence[str], style: str = "") -> Text:
        parts = [Text(_plain(text).plain, style or _STYLES.get(text, "")) for text in texts]
        for part, column, width in zip(parts, table.columns, widths, strict=True):
            part.align("right" if column.numeric else "left", width)
        return Text(_GAP).join(parts)

    rule, depth = "-" if console.options.ascii_only else "─", max(map(len, headers))
    lines = [Text(), Text(_plain(table.caption).plain, "bold")]
    if any(column.group for column in table.columns):
        spans = [
            f" {group} ".center(_span(widths[i:j]), rule) if group else " " * _span(widths[i:j])
            for group, i, j in table.groups
        ]
        lines.append(Text(_GAP.join(spans)))
    headers = [[""] * (depth - len(header)) + header for header in headers]
    lines += [line(texts, "bold") for texts in zip(*headers, strict=True)]
    lines += [Text(rule * _span(widths)), *map(line, zip(*cells, strict=True))]
    for each in lines:
        each.rstrip()
        console.print(each, soft_wrap=True)
    for note in table.notes:
        for text in textwrap.wrap(_plain(note).plain, console.width, break_on_hyphens=False):
            console.print(Text(text), soft_wrap=True)


def _with_wrapped_text(table: Table, width: int) -> Table:
    """Each line of a wrapped cell gets a row of its own."""
    if not any(column.share for column in table.columns):
        return table
    rows: list[tuple[str, ...]] = []
    for row in table.rows:
        lines = [
            textwrap.wrap(cell, max(int(column.share * width) - 1, 8)) if column.share else [cell]
            for cell, column in zip(row, table.columns, strict=True)
        ]
        rows += zip_longest(*lines, fillvalue="")
    columns = [replace(c, cells=[row[j] for row in rows]) for j, c in enumerate(table.columns)]
    return replace(table, columns=columns)


def _aligned_marks(column: Column) -> list[str]:
    """A mark hangs to the right of its number, so that the decimals stay aligned."""
    if not (column.numeric and any(cell.endswith(_MARKS) for cell in column.cells)):
        return column.cells
    return [cell if cell.endswith(_MARKS) else f"{cell} " for cell in column.cells]


def _in_two_lines(header: str) -> list[str]:
    words = header.split(" ")
    splits = [[" ".join(words[:i]), " ".join(words[i:])] for i in range(len(words))]
    return min(splits, key=lambda lines: max(map(len, lines)))


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _widths(table: Table, headers: list[list[str]], cells: list[list[str]]) -> list[int]:
    widths = [max(map(cell_len, [*h, *c])) for h, c in zip(headers, cells, strict=True)]
    for group, start, stop in table.groups:
        if group:
            widths[start] += max(len(group) + 2 - _span(widths[start:stop]), 0)
    return widths


@contextmanager
def heartbeat(is_wanted: bool = True) -> Iterator[Any]:
    """A progress callback for a log: standard error hears of the step in hand, however long."""
    step, is_over, start = ["Reading the data"], threading.Event(), monotonic()

    def beat() -> None:
        while not is_over.wait(_SECONDS_BETWEEN_BEATS):
            print(f"{step[0]}; {monotonic() - start:.0f} s so far", file=sys.stderr)

    def update(label: str, done: int, total: int) -> None:
        step[0] = f"{label} ({done + 1} of {total})"

    if is_wanted:
        threading.Thread(target=beat, daemon=True).start()
    try:
        yield update
    finally:
        is_over.set()


@contextmanager
def progress_bar(unit: str = "replications", logged: bool = False) -> Iterator[Any]:
    """A callback that draws a bar on standard error, if that is a terminal.

    If it is not, a `logged` one writes a line now and then.
    """
    console = Console(stderr=True)
    if not console.is_terminal:
        last = [monotonic()]

        def write(label: str, done: int, total: int) -> None:
            if monotonic() > last[0] + _SECONDS_BETWEEN_LINES:
                console.print(_plain(f"{done:,} of {total:,} {unit}: {label}"), soft_wrap=True)
                last[0] = monotonic()

        yield write if logged else None
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Preparing", total=None)

        def update(label: str, done: int, total: int) -> None:
            label += f", {total:,} {unit}" if total > 1 else ""
            bar.update(task, description=label, completed=min(done, total - 1), total=total)

        yield update
