"""The figure of n × bias against tau, and that of an audit's table."""

import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any

import numpy as np
import sympy as sp

from qbias.results.records import Record
from qsym import ConditionError, Derivation
from qsym.claims.claim import ReadClaim
from qsym.lattice.kinds import Lattice, lattice_of
from qsym.results.derivation import as_floats

_CURVE_POINTS = 25
_COSTLY_CURVE_POINTS = 9


def bias_curves(
    data: Record, derivation: Derivation | None, claims: Sequence[ReadClaim]
) -> list[Record]:
    """b between the given tau, as plain data: a `term`, a `label`, and lists `tau` and `b`."""
    if derivation is None:
        return []
    # Where the error's part does not factor out, each tau needs its own quadrature.
    points = _CURVE_POINTS if derivation.design.is_separable else _COSTLY_CURVE_POINTS
    grid = _grid([row["tau"] for row in data["rows"] if row["tau"] is not None], points)
    return [
        {"term": term, "label": label, "tau": list(map(float, grid))}
        | {"b": [float(b) if np.isfinite(b) else None for b in values]}
        for (term, label), values in _curves(derivation, claims, grid).items()
    ]


def bias_figure(data: Record, curves: list[Record], name: str = "bias") -> dict[str, bytes]:
    """A PDF and a PNG, or nothing if no bias is known at any tau."""
    rows = [row for row in data["rows"] if row["tau"] is not None]
    if not curves and all(
        row.get(key) is None for row in rows for key in ("b", "bias", "true_bias")
    ):
        return {}
    if not data["rows"] or data.get("two_stage"):
        return {}
    from matplotlib.figure import Figure

    terms = list(dict.fromkeys(row["term"] for row in data["rows"]))
    across = min(len(terms), 3)
    down = -(-len(terms) // across)
    figure = Figure(figsize=(max(3.4 * across, 5.0), 3.3 * down), layout="constrained")
    for i, term in enumerate(terms, 1):
        axes = figure.add_subplot(down, across, i)
        own = {curve["label"]: curve for curve in curves if curve["term"] == term}
        _panel(axes, data["command"], [row for row in rows if row["term"] == term], own)
        axes.set(title=term, xlabel=r"$\tau$", ylabel=r"$n \times$ bias")
    return pictures(figure, name)


def table_figure(
    key: str, across: Sequence[Any], label: str, columns: list[tuple[str, list[float | None]]]
) -> Any:
    """Each named column of a table against its first key, whose values are `across`."""
    from matplotlib.figure import Figure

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


def pictures(figure: Any, name: str) -> dict[str, bytes]:
    """PDF and PNG, with no time stamp."""
    files = {}
    for kind, stamp in (("pdf", "CreationDate"), ("png", "Software")):
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            figure.savefig(buffer, format=kind, dpi=150, metadata={stamp: None})
        files[f"{name}.{kind}"] = buffer.getvalue()
    return files


def _grid(taus: list[float], points: int) -> list[sp.Rational]:
    low, high = (
        (min(taus), max(taus)) if len(set(taus)) > 1 else (min([*taus, 0.1]), max([*taus, 0.9]))
    )
    return [sp.Rational(f"{tau:.6g}") for tau in np.linspace(low, high, points)]


def _curves(
    derivation: Derivation, claims: Sequence[ReadClaim], grid: list[sp.Rational]
) -> dict[tuple[str, str], list[float]]:
    """b between the given tau, where it is a smooth function of tau alone."""
    design = derivation.design
    if (
        not design.score.uses_tau
        or design.parameters
        or lattice_of(design) not in (Lattice.NONE, Lattice.LINE)
    ):
        return {}
    values = [as_floats(derivation.at(tau).b) for tau in grid]
    curves = {
        (term, "derived"): [np.nan if b is None else b[j, 0] for b in values]
        for j, term in enumerate(design.terms)
    }
    for i, claim in enumerate(
        c for c in claims if c.claim.quantity == "bias" and not c.depends_on_lattice
    ):
        label = claim.claim.name or f"claim {i + 1}"
        curves[design.terms[claim.index], label] = [_claimed(claim, tau) for tau in grid]
    return {key: curve for key, curve in curves.items() if np.isfinite(curve).any()}


def _claimed(claim: ReadClaim, tau: sp.Rational) -> float:
    try:
        return claim.coefficients(tau, 1)[0]
    except ConditionError:
        return np.nan


def _panel(axes: Any, command: str, rows: list[Record], curves: dict[str, Record]) -> None:
    axes.axhline(0, color="0.85", linewidth=0.8)
    for (label, curve), style in zip(curves.items(), cycle(["-", "--", ":", "-."])):
        shown = _literal(label[:30])
        axes.plot(
            curve["tau"],
            np.array(curve["b"], dtype=float),
            style,
            color="0.5" if style == "-" else "black",
            label=shown,
        )
    derived = [(row["tau"], row["b"]) for row in rows if row.get("b") is not None]
    if derived and "derived" not in curves:
        axes.plot(*zip(*derived, strict=True), "_", markersize=14, color="0.4", label="derived")
    key = {"verify": "true_bias", "simulate": "bias"}.get(command, "")
    known = [row for row in rows if key and row[key] is not None]
    for n, marker in zip(dict.fromkeys(row["n"] for row in known), cycle("os^Dv")):
        points = [
            (r["tau"], n * r[key], 2 * n * (r[f"{key}_se"] or 0)) for r in known if r["n"] == n
        ]
        axes.errorbar(
            *zip(*points, strict=True),
            fmt=marker,
            markerfacecolor="none",
            capsize=2,
            label=f"true, n = {n}",
        )
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")
    axes.spines[["top", "right"]].set_visible(False)
