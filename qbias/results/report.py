"""The result of a command, in every form that it can take."""

import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbias.files import write_all
from qbias.output.blocks import Block
from qbias.output.report_page import report_blocks, tables_of
from qbias.results.appendix import typed_result
from qbias.results.base import Json, Result
from qbias.results.study import Curve, DensityCurve
from qsym.claims.claim import ReadClaim
from qsym.claims.verdict import INCONCLUSIVE, REFUTED
from qsym.core.display import Step
from qsym.core.errors import ConditionError, InputError
from qsym.equations.derivation import AnyDerivation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class NotSaved(InputError):
    """The work is done, and `data` holds its result, but the files could not be written."""

    def __init__(self, cause: object, data: Json | None = None) -> None:
        super().__init__(str(cause))
        self.data = data or {}


def save_result(folder: str | Path, files: dict[str, bytes], data: Json) -> list[Path]:
    try:
        return write_all(Path(folder), files)
    except InputError as error:
        raise NotSaved(error, data) from None


class Report:
    """What `derive`, `simulate` or `verify` found. Printing it gives the terminal's tables.

    Attributes:
        data: The object that `--json` prints.
        derivation: The `qsym.Derivation` behind `derive` or `verify`, whose formulas are SymPy
            expressions; None where there is none.

    >>> import qbias, qsym
    >>> report = qbias.derive(error="uniform(0, 1)", x="uniform(0, 1)", intercept=False, tau=0.25)
    >>> report.tidy()[["term", "b"]].to_dict("records")
    [{'term': 'x1', 'b': 0.5625}]
    >>> report.derivation.formulas.results["x1", "b"].subs(qsym.tau, 0.25)
    0.562500000000000
    """

    def __init__(
        self,
        data: Json | Result,
        derivation: AnyDerivation | None = None,
        sections: tuple[Step, ...] = (),
        claims: tuple[ReadClaim, ...] = (),
        densities: tuple[DensityCurve, ...] = (),
    ) -> None:
        result = typed_result(data)
        in_rows = [note for row in result.rows for note in row.notes]
        self._result = result.having(notes=in_rows).noting(*result.notes)
        self.data, self.derivation = self._result.to_json(), derivation
        self._sections, self._claims, self._densities = sections, claims, densities

    @property
    def rows(self) -> list[Json]:
        return self.data["rows"]

    @property
    def verdicts(self) -> list[Json]:
        return self.data.get("verdicts", [])

    @property
    def notes(self) -> list[str]:
        return self.data["notes"]

    @property
    def exit_status(self) -> int:
        """1 if a claim is refuted, else 3 if one is inconclusive, else 0."""
        found = {verdict["verdict"] for verdict in self.verdicts}
        return 1 if REFUTED in found else 3 if INCONCLUSIVE in found else 0

    def tidy(self) -> "pd.DataFrame":
        """One row for each tau, n and term. Nested figures get columns such as `raw_bias`."""
        import pandas as pd

        frame = pd.json_normalize(self.rows, sep="_")
        frame = frame.drop(columns=["notes", "assumes"], errors="ignore")
        return frame.astype({name: float for name in frame if frame[name].isna().all()})

    def plot(self) -> "Figure":
        """A pyplot figure: the bias against tau or n, or a fit's coefficients over its parts."""
        from matplotlib import pyplot

        from qbias.output.plot import result_figure

        figure = result_figure(self._result, self._curves(), pyplot.figure)
        if figure is None:
            raise ConditionError("there is nothing to plot: no b and no bias is known as a number")
        return figure

    def plot_density(self) -> "Figure":
        """A pyplot figure: each coefficient's exact density beside its normal approximation."""
        from matplotlib import pyplot

        from qbias.output.density_plot import density_figure

        figure = density_figure(self._densities, pyplot.figure)
        if figure is None:
            raise ConditionError("there is nothing to plot: verify found no exact density")
        return figure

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
        worked = "steps" in self._result.model_fields_set
        return report_blocks(self._result, sections, tables_of(self._result), worked=worked)

    def _curves(self) -> list[Curve]:
        from qbias.results.curves import bias_curves

        if self.derivation is None:
            return []
        return bias_curves(self.derivation, self._claims, [row.tau for row in self._result.rows])

    def _files(self) -> dict[str, bytes]:
        import tomli_w

        from qbias.output import density_plot, latex, plot

        files = plot.pictures(plot.result_figure(self._result, self._curves()), "bias")
        files |= plot.pictures(density_plot.density_figure(self._densities), "density")
        for finding in getattr(self._result, "claims", ()):
            example = finding.general.counterexample if finding.general else None
            if example and example.file:
                files[example.file] = tomli_w.dumps(example.study, multiline_strings=True).encode()
        if self._sections:
            blocks = report_blocks(self._result, self._sections, ())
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
