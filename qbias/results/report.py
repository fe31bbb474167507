"""The result of a command, in every form that it can take."""

import io
import json
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from qbias.files import write_all
from qbias.output.blocks import Block
from qbias.output.report_page import report_blocks
from qbias.output.tables import tables
from qbias.results.base import Result
from qbias.results.records import Record
from qbias.study.settings import Study
from qsym import Derivation
from qsym.claims.claim import ReadClaim
from qsym.core.display import Step
from qsym.core.errors import InputError

FORMAT = 1


class NotSaved(InputError):
    """The work is done, and `data` holds its result, but the files could not be written."""

    def __init__(self, cause: object, data: Record | None = None) -> None:
        super().__init__(str(cause))
        self.data = data or {}


def save_result(folder: str | Path, files: dict[str, bytes], data: Record) -> list[Path]:
    try:
        return write_all(Path(folder), files)
    except InputError as error:
        raise NotSaved(error, data) from None


def qbias_version() -> str:
    try:
        return version("qbias")
    except PackageNotFoundError:
        return "unknown"


def new_data(command: str, study: Study, derivation: Derivation) -> Record:
    design = derivation.design
    summary, notes = dict(design.summary), list(design.notes)
    if derivation.method.convention == "wang" and command != "simulate":
        summary["Convention"] = "wang"
        notes.append("Wang's convention reproduces his formulas; its m2 is not the true one.")
    return envelope(command, study.title, summary, notes) | {"matrices": []}


def envelope(command: str, title: str | None, summary: dict[str, Any], notes: list[str]) -> Record:
    fields = {"format": FORMAT, "command": command, "version": qbias_version(), "title": title}
    return {**fields, "design": summary, "rows": [], "notes": notes}


class Report:
    """What `derive`, `simulate` or `verify` found. Printing it gives the terminal's tables.

    Attributes:
        data: The object that `--json` prints.
    """

    def __init__(
        self,
        data: Record,
        derivation: Derivation | None = None,
        sections: tuple[Step, ...] = (),
        claims: tuple[ReadClaim, ...] = (),
    ) -> None:
        in_rows = [note for row in data["rows"] for note in row["notes"]]
        self.data = data | {"notes": list(dict.fromkeys([*in_rows, *data["notes"]]))}
        self._derivation, self._sections, self._claims = derivation, sections, claims

    @property
    def rows(self) -> list[Record]:
        return self.data["rows"]

    @property
    def verdicts(self) -> list[Record]:
        return self.data.get("verdicts", [])

    @property
    def notes(self) -> list[str]:
        return self.data["notes"]

    @property
    def exit_status(self) -> int:
        """1 if a claim is refuted, else 3 if one is inconclusive, else 0."""
        found = {verdict["verdict"] for verdict in self.verdicts}
        return 1 if "refuted" in found else 3 if "inconclusive" in found else 0

    def to_json(self) -> str:
        return json.dumps(self.data, indent=2, allow_nan=False)

    def to_latex(self) -> str:
        """The tables, as a file that compiles alone and can also be `\\input` into a paper."""
        from qbias.output import latex

        return latex.standalone(self._blocks(sections=()))

    def save(self, folder: str | Path) -> list[Path]:
        """Write result.json, table.tex and the command's other files, and return their paths."""
        texts = {"result.json": self.to_json() + "\n", "table.tex": self.to_latex()}
        return write_all(
            Path(folder), {name: text.encode() for name, text in texts.items()} | self._files()
        )

    def _blocks(self, sections: tuple[Step, ...]) -> list[Block]:
        result = Result.model_validate(self.data)
        return report_blocks(result, sections, tables(self.data), worked="steps" in self.data)

    def _curves(self) -> list[Record]:
        from qbias.output import plot

        return plot.bias_curves(self.data, self._derivation, self._claims)

    def _files(self) -> dict[str, bytes]:
        from qbias.output import latex, plot

        files = plot.bias_figure(self.data, self._curves())
        if self._sections:
            blocks = report_blocks(Result.model_validate(self.data), self._sections, ())
            files["formulas.tex"] = latex.standalone(blocks).encode()
        return files

    def show(self, console: Any = None) -> None:
        """Print to the terminal, or to a Rich console."""
        from qbias.output import terminal

        terminal.show(self._blocks(self._sections), console)

    def __repr__(self) -> str:
        from rich.console import Console

        buffer = io.StringIO()
        self.show(Console(file=buffer, width=100, force_jupyter=False))
        return buffer.getvalue()

    def _repr_markdown_(self) -> str:
        from qbias.output import markdown

        return markdown.page(self._blocks(self._sections))
