"""The figure of a fit: raw and corrected coefficients across tau, over the parts of the bias."""

from itertools import cycle
from typing import Any

import numpy as np
from scipy.special import ndtri

from qbias.results.records import Record

_MOST_TERMS = 12
_PARTS = {"moment": "sample moments", "kappa": r"$\kappa$", "hessian": "Hessian"}


def figure(data: Record) -> Any:
    from matplotlib.figure import Figure

    terms = list(dict.fromkeys(row["term"] for row in data["rows"]))[:_MOST_TERMS]
    layers = 2 if any(row["parts"] for row in data["rows"]) else 1
    across = min(len(terms), 3)
    down = -(-len(terms) // across)
    picture = Figure(figsize=(max(3.8 * across, 5.0), 2.9 * layers * down), layout="constrained")
    for i, term in enumerate(terms):
        rows = sorted(
            (row for row in data["rows"] if row["term"] == term), key=lambda row: row["tau"]
        )
        place = i // across * across * layers + i % across + 1
        for layer, draw in enumerate([_coefficients, _parts][:layers]):
            axes = picture.add_subplot(down * layers, across, place + layer * across)
            draw(axes, rows, data)
            axes.set_title(term[:40], parse_math=False) if layer == 0 else None
            axes.set(xlabel=r"$\tau$", xlim=(0, 1))
            axes.spines[["top", "right"]].set_visible(False)
            if i == 0:
                axes.legend(frameon=False, fontsize="small")
    return picture


def _values(rows: list[Record], key: str) -> np.ndarray:
    return np.array([row.get(key) for row in rows], dtype=float)


def _gap(rows: list[Record]) -> float:
    return float(np.diff(_values(rows, "tau")).min(initial=0.15))


def _coefficients(axes: Any, rows: list[Record], data: Record) -> None:
    reach = np.nan_to_num(ndtri((1 + data["level"]) / 2) * _values(rows, "se"))
    shown = [("estimate", "o", "C0"), ("corrected", "s", "C1")][
        : 1 + (data["correction"] != "none")
    ]
    for i, (key, marker, colour) in enumerate(shown):
        taus = _values(rows, "tau") + (i - (len(shown) - 1) / 2) * _gap(rows) / 5
        face = colour if i == 0 else "white"
        axes.errorbar(
            taus,
            _values(rows, key),
            reach,
            fmt=marker,
            color=colour,
            markerfacecolor=face,
            markersize=4,
            linewidth=1,
            label=key,
        )
    axes.set_ylabel(f"with {data['level']:.0%} intervals")


def _parts(axes: Any, rows: list[Record], data: Record) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row["parts"]))
    taus, width = _values(rows, "tau"), 0.7 * _gap(rows) / len(names)
    for i, (name, shade) in enumerate(zip(names, cycle(["0.85", "0.55", "0.2"]))):
        heights = np.nan_to_num(_values([row["parts"] for row in rows], name))
        places = taus + (i - (len(names) - 1) / 2) * width
        axes.bar(
            places,
            heights,
            width,
            color=shade,
            edgecolor="black",
            linewidth=0.4,
            label=_PARTS.get(name, name),
        )
    axes.plot(taus, _values(rows, "bias"), "D", color="C1", markersize=4, label="total")
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set_ylabel("estimated bias")
