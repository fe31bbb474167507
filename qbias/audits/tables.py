"""A printed table beside its recomputation."""

import re
from statistics import median
from typing import Any

from qbias.audits import jobs
from qbias.audits.job_queue import JobQueue, PendingAnswer
from qbias.audits.paper import Case, Paper, PrintedColumn, PrintedTable
from qbias.audits.result import (
    LEFT_OUT,
    MISPRINT,
    NOT_REPRODUCED,
    Cell,
    MeantTable,
    TableEntry,
    TableRow,
)
from qbias.files import slug
from qbias.results.records import finite
from qbias.study.settings import Study
from qnum.figures import Figure
from qnum.verdicts.figures import cell_verdict, overall
from qnum.verdicts.sequential import critical_value
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.errors import InputError, quoted

_NUMBER = re.compile(r"-?(\d{1,15}\.?\d{0,15}|\.\d{1,15})")
_NO_FIGURE = "?"

_PendingRows = list[list[tuple[Case, PendingAnswer[jobs.ValueAnswer]]]]


def _key_value(text: str) -> str | float:
    if not _NUMBER.fullmatch(text):
        return text
    return float(text) if "." in text else int(text)


def _row_case(keys: list[str], values: list[str]) -> Case:
    """A key that is no study's key is a parameter."""
    pairs = dict(zip(keys, map(_key_value, values), strict=False))
    own = {k: v for k, v in pairs.items() if k in (*Study.model_fields, "design", "term")}
    return own | {"set": {key: value for key, value in pairs.items() if key not in own}}


def _read_rows(table: PrintedTable, columns: int) -> list[list[str]]:
    lines = [line.split() for line in table.rows.splitlines() if line.strip()]
    keys = len(table.keys)
    if not (lines and columns and keys):
        raise InputError("a table needs keys, columns and rows")
    width = keys + columns if len(lines[0]) > keys else keys
    for line in lines:
        if len(line) != width:
            raise InputError(
                f"the row {quoted(' '.join(line))} needs {keys} keys, and then either "
                f"{columns} figures or, in every row, none"
            )
        for text in line[keys:]:
            if text != _NO_FIGURE and not _NUMBER.fullmatch(text):
                raise InputError(f"{quoted(text)} is no number; write {_NO_FIGURE} for a lost one")
    return lines


class TableAudit:
    """Asks its questions when it is made; `entry` needs their answers."""

    def __init__(self, paper: Paper, table: PrintedTable, queue: JobQueue) -> None:
        self._paper, self._table, self._columns = paper, table, paper.columns_of(table)
        self._lines = _read_rows(table, len(self._columns))
        self._stated = self._ask({}, queue)
        self._meant = self._ask(table.meant, queue) if table.meant else []

    def _ask(self, change: Case, queue: JobQueue) -> _PendingRows:
        """A quick audit takes the first row, or all rows of a figure."""
        table, found = self._table, []
        for i, line in enumerate(self._lines):
            row, own = _row_case(table.keys, line), []
            for column in self._columns:
                case = self._paper.settings(table.case, row, column.case, change)
                question = jobs.value_question(column.value, table.where, case)
                is_wanted = not change and (i == 0 or table.plot is not None)
                own.append((case, queue.ask(jobs.VALUES, case, question, is_wanted)))
            found.append(own)
        return found

    def _rows(self, pending: _PendingRows) -> list[TableRow]:
        keys, rows = len(self._table.keys), []
        texts = [line[keys:] or [_NO_FIGURE] * len(self._columns) for line in self._lines]
        sizes = list(map(_median_size, zip(*texts, strict=True)))
        for line, row, printed in zip(self._lines, pending, texts, strict=True):
            cells = [
                self._cell(*each, text, size)
                for each, text, size in zip(row, printed, sizes, strict=True)
            ]
            rows.append(TableRow(keys=line[:keys], cells=cells))
        return rows

    def _cell(
        self, case: Case, pending: PendingAnswer[jobs.ValueAnswer], text: str, column_size: float
    ) -> Cell:
        printed, answer = None if text == _NO_FIGURE else text, pending.get()
        if answer is None:
            return Cell(printed=printed, found=None, se=0, agrees=None, reps=None, reason=LEFT_OUT)
        figure, verdict = Figure(*answer.figure), ""
        found = finite(figure.value)
        if printed and found is not None:
            z = critical_value(len(self._lines) * len(self._columns))
            verdict = cell_verdict(figure, printed, self._table.reps, z, column_size)
        return Cell(
            printed=printed,
            found=found,
            se=finite(figure.se),
            agrees={CONFIRMED: True, REFUTED: False}.get(verdict),
            reps=case.get("reps") if answer.method == "simulation" else None,
            undecided=verdict == INCONCLUSIVE,
        )

    def _verdict(self, rows: list[TableRow]) -> str:
        def of(cell: Cell, doubt: str | None) -> str:
            if doubt or self._table.doubt or cell.agrees is None:
                return INCONCLUSIVE
            return CONFIRMED if cell.agrees else REFUTED

        pairs = (pair for row in rows for pair in zip(row.cells, self._columns, strict=True))
        return overall([of(cell, column.doubt) for cell, column in pairs if cell.printed])

    def entry(self) -> TableEntry:
        table, rows, meant = self._table, self._rows(self._stated), None
        verdict = self._verdict(rows) if len(self._lines[0]) > len(table.keys) else None
        finding = NOT_REPRODUCED if verdict == REFUTED else None
        if table.meant:
            others = self._rows(self._meant)
            meant = MeantTable(case=table.meant, **_counts(others))
            if finding and self._verdict(others) != REFUTED:
                is_partial = any(cell.is_left_out for row in others for cell in row.cells)
                finding = None if is_partial else MISPRINT
        return TableEntry(
            paper=self._paper.paper,
            claim=table.place,
            id=slug(table.place),
            quantity="table",
            tau=None,
            term="all",
            verdict=verdict,
            finding=finding,
            **table.model_dump(include={"says", "doubt", "keys", "plot"}),
            papers_reps=table.reps,
            columns=[
                PrintedColumn(name=c.name, value=c.value, doubt=c.doubt) for c in self._columns
            ],
            rows=rows,
            **_counts(rows),
            meant=meant,
        )


def _median_size(column: tuple[str, ...]) -> float:
    return median([abs(float(text)) for text in column if text != _NO_FIGURE] or [0.0])


def _counts(rows: list[TableRow]) -> dict[str, Any]:
    cells = [cell for row in rows for cell in row.cells if cell.printed]
    return {
        "printed": len(cells),
        "agree": sum(cell.agrees is True for cell in cells),
        "differ": sum(cell.agrees is False for cell in cells),
        "undecided": sum(cell.undecided for cell in cells),
    }
