"""The figure of a result, that of an audit's table, and their files."""

import io
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qbias.output import fit_plot, study_plot
from qbias.output.study_plot import literal
from qbias.results.base import Result
from qbias.results.fit import FitResult
from qbias.results.study import Curve, StudyResult


def result_figure(
    result: Result, curves: list[Curve], new_figure: Callable[..., Figure] = Figure
) -> Figure | None:
    """None if there is nothing to draw."""
    if isinstance(result, FitResult):
        return fit_plot.figure(result, new_figure)
    if not isinstance(result, StudyResult) or result.two_stage or not result.rows:
        return None
    return study_plot.figure(result, curves, new_figure)


def table_figure(
    key: str, across: Sequence[Any], label: str, columns: list[tuple[str, list[float | None]]]
) -> Figure:
    """Each named column of a table against its first key, whose values are `across`."""
    figure = Figure(figsize=(6.0, 3.6), layout="constrained")
    axes = figure.add_subplot()
    with suppress(ValueError):
        across = list(map(float, across))
    styles = cycle([("o", "black"), ("-", "0.55"), ("--", "black"), (":", "black"), ("s", "0.4")])
    for (name, values), (style, colour) in zip(columns, styles, strict=False):
        heights = np.array(values, dtype=float)
        axes.plot(across, heights, style, color=colour, mfc="none", label=literal(name))
    axes.set(xlabel=r"$\tau$" if key == "tau" else literal(key), ylabel=literal(label))
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def pictures(figure: Figure | None, name: str) -> dict[str, bytes]:
    """PDF and PNG, with no time stamp."""
    if figure is None:
        return {}
    files = {}
    for kind, stamp in (("pdf", "CreationDate"), ("png", "Software")):
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            figure.savefig(buffer, format=kind, dpi=150, metadata={stamp: None})
        files[f"{name}.{kind}"] = buffer.getvalue()
    return files
