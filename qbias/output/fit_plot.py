"""The figure of a fit: raw and corrected coefficients across tau, over the parts of the bias."""

from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qbias.results.fit import FitResult, FitRow

_MOST_TERMS = 12
_PARTS = {"moment": "sample moments", "kappa": r"$\kappa$", "hessian": "Hessian"}


def figure(result: FitResult, new_figure: Callable[..., Figure]) -> Figure:
    terms = list(result.by_term().items())[:_MOST_TERMS]
    layers = [_coefficients, _parts] if any(row.parts for row in result.rows) else [_coefficients]
    across = min(len(terms), 3)
    down = -(-len(terms) // across) * len(layers)
    picture = new_figure(figsize=(max(3.8 * across, 5.0), 2.9 * down), layout="constrained")
    for i, (term, rows) in enumerate(terms):
        place = i // across * across * len(layers) + i % across + 1
        for layer, draw in enumerate(layers):
            axes = picture.add_subplot(down, across, place + layer * across)
            draw(axes, sorted(rows, key=_position), result)
            if layer == 0:
                axes.set_title(term[:40], parse_math=False)
            axes.set(xlabel=r"$\tau$", xlim=(0, 1))
            if rows[0].tau is None:
                axes.set(xlabel="", xticks=[])
            axes.spines[["top", "right"]].set_visible(False)
            if i == 0:
                is_long = len(axes.get_legend_handles_labels()[1]) > 4
                axes.legend(frameon=False, fontsize="small", ncols=2 if is_long else 1)
    return picture


def _position(row: FitRow) -> float:
    return 0.5 if row.tau is None else row.tau


def _values(rows: list[FitRow], name: str) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows], dtype=float)


def _positions(rows: list[FitRow]) -> tuple[np.ndarray, float]:
    """Where the rows stand on the axis, and the room that each has."""
    taus = np.array([_position(row) for row in rows])
    return taus, float(np.diff(taus).min(initial=0.15))


def _coefficients(axes: Any, rows: list[FitRow], result: FitResult) -> None:
    taus, gap = _positions(rows)
    reach = np.nan_to_num((_values(rows, "high") - _values(rows, "low")) / 2)
    shown = [("estimate", "o", "C0", "C0")]
    if result.is_corrected:
        shown.append(("corrected", "s", "C1", "white"))
    for i, (name, marker, colour, face) in enumerate(shown):
        style = {"fmt": marker, "color": colour, "markerfacecolor": face, "markersize": 4}
        places = taus + (i - (len(shown) - 1) / 2) * gap / 5
        axes.errorbar(places, _values(rows, name), reach, linewidth=1, label=name, **style)
    axes.set_ylabel(f"with {result.level:.0%} intervals")


def _parts(axes: Any, rows: list[FitRow], result: FitResult) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row.parts))
    taus, gap = _positions(rows)
    width = 0.7 * gap / len(names)
    for i, (name, shade) in enumerate(zip(names, cycle(["0.85", "0.55", "0.2", "C0"]))):
        heights = [row.parts.get(name) or 0.0 for row in rows]
        places = taus + (i - (len(names) - 1) / 2) * width
        style = {"color": shade, "edgecolor": "black", "linewidth": 0.4}
        axes.bar(places, heights, width, label=_PARTS.get(name, name), **style)
    axes.plot(taus, _values(rows, "bias"), "D", color="C1", markersize=4, label="total")
    axes.axhline(0, color="black", linewidth=0.5)
    if len(names) > 3:  # tall bars of one sign would leave the legend no room
        axes.margins(y=0.6)
    axes.set_ylabel("estimated bias")
