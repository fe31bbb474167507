"""A report in the terminal."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from qbias.output import blocks, equations
from qbias.output.tables import Table, tables
from qbias.results.records import Record
from qsym.core.display import Step

_SECONDS_BETWEEN_LINES = 30
_WIDTH_IN_A_FILE = 100
_STYLES = {"confirmed": "green", "refuted": "bold red", "inconclusive": "yellow"}


def _plain(words: str) -> Text:
    """A user's text is never markup, and carries no control characters."""
    return Text("".join(c if c.isprintable() else " " for c in words))


def show(data: Record, sections: Sequence[Step], console: Console | None) -> None:
    console = console or Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_FILE)
    if data["title"]:
        console.print(_plain(data["title"]), style="bold")
    width = max(map(len, data["design"]))
    for label, value in data["design"].items():
        console.print(_plain(f"{label:{width}}  {value}"))
    # A worked derivation is long in any case, so it keeps the clearer drawing.
    drawn = equations.drawn(sections, console.width, console.options.ascii_only, "steps" in data)
    for section, lines in zip(sections, drawn, strict=True):
        console.print()
        console.print(_plain(section.title), style="bold")
        if section.text:
            console.print(_plain(section.text))
        for line in lines:
            console.print(Text(line), soft_wrap=True)
    for table in tables(data):
        _show_table(table, console)
    for i, note in enumerate(data["notes"]):
        console.print(Text("\n" * (i == 0) + "Note: ") + _plain(note), soft_wrap=not sections)


def show_blocks(content: Iterable[blocks.Block]) -> None:
    """A document's words and tables; its equations and pictures are for the files."""
    console = Console()
    for block in content:
        if isinstance(block, blocks.Tabulated):
            _show_table(block.table, console)
        elif isinstance(block, blocks.Heading | blocks.Command):
            console.print(_plain(block.text), style="bold", soft_wrap=True)
        elif isinstance(block, blocks.Paragraph) and not block.text.endswith(":"):
            console.print(_plain(f"{block.lead}. " * bool(block.lead) + block.text))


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
