"""Blocks as LaTeX, through the templates."""

import re
from collections.abc import Sequence
from functools import cache

import jinja2

from qbias.output.blocks import Block, Column, ProofBlock, Table
from qbias.output.escaping import escape, prose
from qbias.output.numbers import MISSING
from qbias.results.base import qbias_version
from qsym.core.display import aligned


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qbias.output"),
        block_start_string="<%",
        block_end_string="%>",
        variable_start_string="<<",
        variable_end_string=">>",
        comment_start_string="<#",
        comment_end_string="#>",
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(tex=escape, prose=prose, aligned=aligned)
    environment.filters.update(header=_header, cells=_cells, size=_size, widest=_widest)
    environment.filters.update(kind=lambda block: type(block).__name__)
    return environment


def _header(column: Column) -> str:
    if column.latex:
        return f"${column.latex}$"
    if column.as_typed:
        return escape(column.header)
    # A lone letter is a symbol, and keeps its case.
    return escape(re.sub(r"^[a-z](?=[a-z])", lambda first: first[0].upper(), column.header))


def _cells(row: Sequence[str], columns: Sequence[Column]) -> str:
    return " & ".join(
        _number(c) if column.numeric else escape(c) for c, column in zip(row, columns, strict=True)
    )


def _number(cell: str) -> str:
    if cell == MISSING:
        return "--"
    if cell.endswith(("*", "?")):  # the mark hangs in the margin, so that the decimals stay aligned
        return _number(cell[:-1]) + rf"\rlap{{$^{cell[-1]}$}}"
    if not re.fullmatch(r"[-+0-9.,e]+", cell):
        return escape(cell)
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"{\\times}10^{\1\2}", cell) + "$"


def _size(table: Table) -> str:
    width = sum(2 + max(map(len, [column.header, *column.cells])) for column in table.columns)
    size = r"\small" if width <= 105 else r"\footnotesize" if width <= 118 else r"\scriptsize"
    gap = 4.5 if len(table.columns) <= 11 else 3
    return rf"{size}\setlength{{\tabcolsep}}{{{gap}pt}}"


def _widest(table: Table) -> list[str]:
    """An unprinted row of these gives the header its widths on LaTeX's first run."""
    return [max(column.cells, key=len, default="") for column in table.columns]


def _render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(**values)


def standalone(blocks: Sequence[Block]) -> str:
    """A file that compiles alone, and can also be input into a paper."""
    return _render("standalone.tex", blocks=blocks, version=qbias_version())


def fragment(blocks: Sequence[Block | ProofBlock]) -> str:
    """A part of a document."""
    return _render("fragment.tex", blocks=blocks)


def document(stems: Sequence[str], is_appendix: bool) -> str:
    """A file that inputs the fragments."""
    return _render("document.tex", stems=stems, is_appendix=is_appendix)
