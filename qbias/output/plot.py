"""The figure of n × bias against tau, and that of an audit's table."""

import io
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qbias.output import fit_plot
from qbias.results.base import Result
from qbias.results.fit import FitResult
from qbias.results.study import Curve, Row, StudyResult


def result_figure(
    result: Result, curves: list[Curve], new_figure: Callable[..., Figure] = Figure
) -> Figure | None:
    """None if no bias of order 1/n is known at any tau."""
    if isinstance(result, FitResult):
        return fit_plot.figure(result, new_figure)
    if not isinstance(result, StudyResult) or result.two_stage or not result.rows:
        return None
    rows = [row for row in result.rows if row.tau is not None]
    if not curves and all((row.b, row.bias, row.true_bias) == (None,) * 3 for row in rows):
        return None
    terms = list(dict.fromkeys(row.term for row in result.rows))
    across = min(len(terms), 3)
    down = -(-len(terms) // across)
    figure = new_figure(figsize=(max(3.4 * across, 5.0), 3.3 * down), layout="constrained")
    for i, term in enumerate(terms, 1):
        axes = figure.add_subplot(down, across, i)
        own = [curve for curve in curves if curve.term == term]
        _panel(axes, result, [row for row in rows if row.term == term], own)
        axes.set(title=term, xlabel=r"$\tau$", ylabel=r"$n \times$ bias")
    return figure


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
        axes.plot(across, heights, style, color=colour, mfc="none", label=_literal(name))
    axes.set(xlabel=r"$\tau$" if key == "tau" else _literal(key), ylabel=_literal(label))
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _literal(text: str) -> str:
    return text.replace("$", r"\$").lstrip("_")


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


def _panel(axes: Any, result: StudyResult, rows: list[Row], curves: list[Curve]) -> None:
    axes.axhline(0, color="0.85", linewidth=0.8)
    for curve, style in zip(curves, cycle(["-", "--", ":", "-."])):
        colour, label = "0.5" if style == "-" else "black", _literal(curve.label[:30])
        axes.plot(curve.tau, np.array(curve.b, dtype=float), style, color=colour, label=label)
    derived = [(row.tau, row.b) for row in rows if row.b is not None]
    if derived and all(curve.label != "derived" for curve in curves):
        axes.plot(*zip(*derived, strict=True), "_", markersize=14, color="0.4", label="derived")
    points: dict[int, list[tuple[float | None, float, float]]] = {}
    for row in rows:
        bias, error = result.found(row, "bias")
        if bias is not None and row.n:
            points.setdefault(row.n, []).append((row.tau, row.n * bias, 2 * row.n * (error or 0)))
    for (n, own), marker in zip(points.items(), cycle("os^Dv")):
        marks = {"fmt": marker, "markerfacecolor": "none", "capsize": 2}
        axes.errorbar(*zip(*own, strict=True), **marks, label=f"true, n = {n}")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")
    axes.spines[["top", "right"]].set_visible(False)
