"""A printed table beside its recomputation."""

import re
from typing import Any

from qbias.audits.checks import LEFT_OUT, value_question
from qbias.audits.job_queue import Desk, Ticket
from qbias.audits.paper import Case, Paper, PrintedTable
from qbias.audits.statements import MISPRINT
from qbias.files import slug
from qbias.results.records import Record, finite
from qbias.study.settings import Study
from qnum.figures import Figure
from qnum.verdicts.figures import allowed_gap, overall
from qnum.verdicts.sequential import critical_value
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.errors import InputError, quoted

DIFFERS = "not reproduced"

_NUMBER = re.compile(r"-?(\d{1,15}\.?\d{0,15}|\.\d{1,15})")
_NO_FIGURE = "?"


def _key_value(text: str) -> Any:
    return text if not _NUMBER.fullmatch(text) else float(text) if "." in text else int(text)


def _row_case(keys: list[str], values: list[str]) -> Case:
    """A key that is no study's key is a parameter."""
    pairs = dict(zip(keys, map(_key_value, values), strict=False))
    own = {k: v for k, v in pairs.items() if k in (*Study.model_fields, "design", "term")}
    return own | {"set": {key: value for key, value in pairs.items() if key not in own}}


class TableAudit:
    """Asks its questions when it is made; `record` needs their answers."""

    def __init__(self, paper: Paper, table: PrintedTable, desk: Desk) -> None:
        self._paper, self._table, self._desk = paper, table, desk
        self._columns, width = paper.columns_of(table), len(table.keys)
        self._lines = [line.split() for line in table.rows.splitlines() if line.strip()]
        if not (self._lines and self._columns and width):
            raise InputError("a table needs keys, columns and rows")
        self._is_printed = len(self._lines[0]) > width
        for line in self._lines:
            if len(line) != width + self._is_printed * len(self._columns):
                raise InputError(
                    f"the row {quoted(' '.join(line))} needs {width} keys, and then either "
                    f"{len(self._columns)} figures or, in every row, none"
                )
            for text in (t for t in line[width:] if t != _NO_FIGURE and not _NUMBER.fullmatch(t)):
                raise InputError(f"{quoted(text)} is no number; write {_NO_FIGURE} for a lost one")
        self._stated = self._ask({})
        self._meant = table.meant and self._ask(table.meant)

    def _ask(self, change: Case) -> list[list[tuple[Case, Ticket]]]:
        """A quick audit takes the first row, or all rows of a figure."""
        table, found = self._table, []
        for i, line in enumerate(self._lines):
            row, own = _row_case(table.keys, line), []
            for column in self._columns:
                case = self._paper.settings(table.case, row, column.case, change)
                question = value_question(column.value, table.where, case)
                is_wanted = not change and (i == 0 or table.plot is not None)
                own.append((case, self._desk.ask("values", case, question, is_wanted)))
            found.append(own)
        return found

    def _cells(self, asked: list[list[tuple[Case, Ticket]]]) -> list[list[Record]]:
        table, z = self._table, critical_value(len(self._lines) * len(self._columns))
        found = []
        for line, row in zip(self._lines, asked, strict=True):
            printed = line[len(table.keys) :] or [_NO_FIGURE] * len(row)
            found.append(
                [self._cell(*each, text, z) for each, text in zip(row, printed, strict=True)]
            )
        return found

    def _cell(self, case: Case, ticket: Ticket, printed: str, z: float) -> Record:
        answer = self._desk.answer(ticket)
        figure = Figure(*answer["figure"]) if answer else Figure()
        cell: Record = {"printed": None if printed == _NO_FIGURE else printed}
        cell |= {"found": finite(figure.value), "se": finite(figure.se), "agrees": None}
        cell["reps"] = case.get("reps") if answer and answer["method"] == "simulation" else None
        if cell["printed"] and cell["found"] is not None:
            gap = allowed_gap(figure, printed, self._table.reps, z)
            cell["agrees"] = bool(abs(figure.value - float(printed)) <= gap)
        return cell | ({} if answer else {"reason": LEFT_OUT})

    def _verdict(self, cells: list[list[Record]]) -> str:
        def of(cell: Record, doubt: str | None) -> str:
            if cell["agrees"] is False and not (doubt or self._table.doubt):
                return REFUTED
            return CONFIRMED if cell["agrees"] else INCONCLUSIVE

        pairs = (pair for row in cells for pair in zip(row, self._columns, strict=True))
        return overall([of(cell, column.doubt) for cell, column in pairs if cell["printed"]])

    def record(self) -> Record:
        table, cells = self._table, self._cells(self._stated)
        verdict = self._verdict(cells) if self._is_printed else None
        other = self._meant and self._cells(self._meant)
        finding = DIFFERS if verdict == REFUTED else None
        if finding and other and self._verdict(other) != REFUTED:
            is_whole = not any("reason" in cell for row in other for cell in row)
            finding = MISPRINT if is_whole else None
        return {
            "paper": self._paper.paper,
            "claim": table.place,
            "id": slug(table.place),
            "quantity": "table",
            "tau": None,
            "term": "all",
            "verdict": verdict,
            "finding": finding,
            **table.model_dump(include={"says", "doubt", "keys", "plot"}),
            "papers_reps": table.reps,
            "columns": [c.model_dump(include={"name", "value", "doubt"}) for c in self._columns],
            "rows": [
                {"keys": line[: len(table.keys)], "cells": row}
                for line, row in zip(self._lines, cells, strict=True)
            ],
            **counted(cells),
            "meant": other and {"case": table.meant, **counted(other)},
        }


def counted(cells: list[list[Record]]) -> Record:
    outcomes = [cell["agrees"] for row in cells for cell in row if cell["printed"]]
    return {
        "printed": len(outcomes),
        "agree": outcomes.count(True),
        "differ": outcomes.count(False),
    }
