"""What an appendix says about one part, apart from how a medium renders it."""

import re
from dataclasses import dataclass

from qbias.output import csv, fit_plot, plot
from qbias.output.tables import Table, tables
from qbias.records import Record
from qsym.errors import InputError

_MODEL = (
    "The model is linear, its rows are independent, and the error is centred so that the "
    "estimator's target is zero. The expansion needs a nonsingular Jacobian, finite moments, and a "
    "density that is twice differentiable wherever the score breaks."
)
_CAPTIONS = {
    "fit": "Estimates and corrected estimates with their intervals, over the estimated bias.",
    "derive": "The derived coefficient b of the bias.",
}
_SIMULATED = "n times the bias. Markers are true values, with bars of two standard errors."

# What could read or write a file, or define or spell another command. qbias writes none of it.
_UNSAFE = re.compile(
    r"\^\^|[%#@]|\\(?:begin|end)(?!\{(?:align\*|cases|matrix|array)\})"
    r"|\\[A-Za-z]*(?:input|include|open|read|write|def|let|command|csname|catcode|special|pdf"
    r"|expand|token|case(?!s)|[Ii]nput|[Uu]se|Expl|Document|verb|font|file|File|makeat)"
)


@dataclass(frozen=True)
class Content:
    name: str
    title: str
    design: dict[str, str]
    conditions: list[str]
    steps: list[Record]
    proposition: list[Record]
    tables: list[Table]
    notes: list[str]
    caption: str | None
    reproduction: str
    command: str | None
    files: dict[str, bytes]


def _reproduction(result: Record) -> str:
    reps = [
        each["reps"] for each in (*result["rows"], *result.get("verdicts", ())) if each.get("reps")
    ]
    text = f"Computed with qbias {result['version']}."
    if reps:
        counts = " to ".join(f"{count:,}" for count in sorted({min(reps), max(reps)}))
        text += f" The simulations use seed {result['seed']} and {counts} replications at each n."
    return text


def _spreadsheet(records: list[Record]) -> bytes:
    import pandas as pd

    frame = pd.json_normalize(records, sep="_")
    return csv.table(frame.map(_cell)).encode()


def _cell(value: object) -> object:
    return "; ".join(map(str, value)) if isinstance(value, list) else value


def content(part: Record) -> Content:
    result, stem = part["result"], f"appendix-{part['name']}"
    for step in (*part["steps"], *part["proposition"]):
        if _UNSAFE.search(step["latex"] or ""):
            raise InputError(
                f"the saved formulas of {part['name']} hold LaTeX that is not a formula"
            )
    is_fit = result["command"] == "fit"
    files = (
        plot.pictures(fit_plot.figure(result), f"{stem}-figure")
        if is_fit
        else plot.bias_figure(result, part["curves"], f"{stem}-figure")
    )
    caption = _CAPTIONS.get(result["command"], _SIMULATED) if files else None
    for key in (key for key in ("rows", "comparisons", "verdicts") if result.get(key)):
        files[f"{stem}.{key}.csv"] = _spreadsheet(result[key])
    return Content(
        name=part["name"],
        title=result["title"] or part["name"],
        design=result["design"],
        conditions=[_MODEL] * (not is_fit and not result.get("two_stage")) + part["conditions"],
        steps=part["steps"],
        proposition=part["proposition"],
        tables=tables(result),
        notes=result["notes"],
        caption=caption,
        reproduction=_reproduction(result),
        command=part["command"],
        files=files,
    )
