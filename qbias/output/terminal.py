"""A report in the terminal."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any

import sympy as sp
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text
from sympy.printing.pretty.pretty import PrettyPrinter
from sympy.printing.pretty.pretty_symbology import pretty_symbol, pretty_use_unicode
from sympy.printing.pretty.stringpict import prettyForm

from qbias.output import blocks
from qbias.output.tables import Table, tables
from qbias.records import Record
from qsym.display import Equation, Step, rounded, terms, text

_SECONDS_BETWEEN_LINES = 30
_STYLES = {"confirmed": "green", "refuted": "bold red", "inconclusive": "yellow"}
_PRIMES = {
    "f1": "f′",
    "f2": "f″",
    "psi1": "ψ′",
    "psi2": "ψ″",
    "psi3": "ψ‴",
    "delta'": "δ′",
    "delta''": "δ″",
}
_RAISED = str.maketrans("abcdeghijk", "ᵃᵇᶜᵈᵉᵍʰⁱʲᵏ")


class _Pretty(PrettyPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, bold_name: bool = False) -> prettyForm:
        name = symbol.name
        if name.endswith("_tau"):
            return prettyForm(f"{pretty_symbol(name.removesuffix('_tau'))}_τ")
        if name in _PRIMES or re.fullmatch(r"\w+\^\w+|[xzG]_[a-k]+", name):
            base, _, upper = _PRIMES.get(name, name).partition("^")
            return prettyForm(pretty_symbol(base) + upper.translate(_RAISED) if upper else base)
        return super()._print_Symbol(symbol)

    def _print_Phi_inv(self, call: sp.Expr) -> prettyForm:
        return self._helper_print_function(call.func, call.args, func_name="Φ⁻¹")


@contextmanager
def _unicode() -> Iterator[None]:
    """SymPy keeps its own switch, set from whatever standard output was when it was imported."""
    before = pretty_use_unicode(True)
    try:
        yield
    finally:
        pretty_use_unicode(before)


def _plain(words: str) -> Text:
    """A user's text is never markup, and carries no control characters."""
    return Text("".join(c if c.isprintable() else " " for c in words))


def show(data: Record, sections: Sequence[Step], console: Console | None) -> None:
    console = console or Console()
    if data["title"]:
        console.print(_plain(data["title"]), style="bold")
    width = max(map(len, data["design"]))
    for label, value in data["design"].items():
        console.print(_plain(f"{label:{width}}  {value}"))
    for section in sections:
        console.print()
        console.print(_plain(section.title), style="bold")
        if section.text:
            console.print(_plain(section.text))
        with _unicode():
            for equation in section.equations:
                console.print(Text(_equation(equation, console)), soft_wrap=True)
    for table in tables(data):
        _show_table(table, console)
    for i, note in enumerate(data["notes"]):
        console.print(Text("\n" * (i == 0) + "Note: ") + _plain(note), soft_wrap=True)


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
        rich.add_column(Text(column.header), justify="right" if column.numeric else "left")
    for row in table.rows:
        rich.add_row(*(Text(_plain(cell).plain, _STYLES.get(cell, "")) for cell in row))
    console.print()
    console.print(_plain(table.caption), style="bold")
    # Never cut a number short: a table wider than the terminal is left to wrap.
    rich.width = sum(2 + max(map(len, [c.header, *c.cells])) for c in table.columns) - 2
    console.print(rich, crop=False)
    for note in table.notes:
        console.print(_plain(note), style="dim", soft_wrap=True)


def _equation(equation: Equation, console: Console) -> str:
    """In two dimensions where the terminal can, with a long sum broken between its terms."""
    words = f"   ({equation.words})" if equation.words else ""
    if equation.right is None:
        return f"  {text(equation.left, 6)}: {equation.words}"
    if console.options.ascii_only:
        return f"  {text(equation.left, 6)} = {text(equation.right, 6)}{words}"
    printer = _Pretty({"use_unicode": True, "wrap_line": False, "full_prec": False})
    left = printer._print(rounded(equation.left))
    lines = [prettyForm(*prettyForm(*left.left("  ")).right(" = "))]
    for i, term in enumerate(terms(rounded(equation.right))):
        negative = term.could_extract_minus_sign()
        sign = ("-" if negative else "") if i == 0 else (" - " if negative else " + ")
        size = -term if negative else term
        block = printer._print(size)
        if size.is_Add:
            block = prettyForm(*block.parens())
        if block.height() > 1 and block.width() + left.width() + 8 > console.width:
            block = prettyForm(f"({text(size, 6)})" if size.is_Add else text(size, 6))
        block = prettyForm(*block.left(sign))
        if i and lines[-1].width() + block.width() > console.width:
            lines.append(prettyForm(" " * (left.width() + 2)))
        lines[-1] = prettyForm(*lines[-1].right(block))
    lines[-1] = prettyForm(*lines[-1].right(words))
    gap = "\n" if any(line.height() > 1 for line in lines) else ""
    drawn = ("\n".join(row.rstrip() for row in line.picture) for line in lines)
    return gap + f"\n{gap}".join(drawn)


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
