"""Blocks in the terminal, and a progress bar."""

import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from qbias.output import equations
from qbias.output.blocks import (
    Block,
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
                words = f"{block.lead}. {block.text}".strip() if block.lead else block.text
                console.print(Text("\n" if block.spaced else "") + _plain(words))
            case Equations():
                for line in block.lines:
                    console.print(Text(_wrapped(_plain(line).plain, console.width)), soft_wrap=True)
            case Items():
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
    rich = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for column in table.columns:
        rich.add_column(_plain(column.header), justify="right" if column.numeric else "left")
    for row in table.rows:
        rich.add_row(*(Text(_plain(cell).plain, _STYLES.get(cell, "")) for cell in row))
    console.print()
    console.print(_plain(table.caption), style="bold")
    # Never cut a number short: a table wider than the terminal is left to wrap.
    rich.width = sum(2 + max(map(len, [c.header, *c.cells])) for c in table.columns) - 2
    console.print(rich, crop=False)
    for note in table.notes:
        console.print(_plain(note), style="dim", soft_wrap=True)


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
