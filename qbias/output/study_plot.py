"""A study's figure: n × bias against tau, and how the truth nears each limit as n grows.

With no tau and no truth, it shows how much the second order matters at each n.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from qbias.output.verdict_table import claim_labels
from qbias.results.study import Curve, Row, StudyResult
from qsym.claims.verdict import DERIVED, REFUTED, Verdict
from qsym.core.symbols import Floats

_ACROSS = 3
_USUAL_N = 100
_LONGEST_LEGEND = 4  # within a panel
_MOST_SERIES = 3  # of the convergence, in one panel
_DASHES = ["--", ":", "-."]
_SCALED = {"bias": r"$n \times$ bias", "mse": r"$n^2\,(\mathrm{MSE} - m_1/n)$"}


@dataclass(frozen=True)
class _Approach:
    """A scaled moment of one term at several n, and each formula's limit for it.

    Those n share the fractional part of n tau with `like`, where that matters.
    """

    term: str
    tau: float | None
    like: int
    points: list[tuple[int, float, float]]
    limits: dict[str, float]
    is_refuted: bool


def literal(text: str) -> str:
    """A user's text, which Matplotlib is not to read as mathematics."""
    return text.replace("$", r"\$").lstrip("_")


def figure(
    result: StudyResult, curves: list[Curve], new_figure: Callable[..., Figure] = Figure
) -> Figure | None:
    """None if no bias is known."""
    panels: list[Callable[[Any], None]] = [*_over_tau(result, curves)]
    for quantity in _SCALED:
        if approaches := _chosen(_approaches(result, quantity)):
            panels.append(partial(_convergence_panel, quantity, approaches))
    panels = panels or _without_tau(result)
    if not panels:
        return None
    across = 2 if len(panels) == 4 else min(len(panels), _ACROSS)
    down = -(-len(panels) // across)
    drawn = new_figure(figsize=(7.8 if across > 1 else 5.0, 2.7 * down), layout="constrained")
    for i, panel in enumerate(panels, 1):
        axes = drawn.add_subplot(down, across, i)
        panel(axes)
        if axes.get_legend_handles_labels()[0] and not drawn.legends:
            axes.legend(frameon=False, fontsize="x-small")
        axes.title.set_fontsize("medium")
        axes.spines[["top", "right"]].set_visible(False)
    return drawn


def caption(result: StudyResult, curves: list[Curve]) -> str:
    """What `figure` shows, in the program's own words."""
    sentences = []
    if _over_tau(result, curves):
        sentences.append("The coefficient b of the bias, by each formula.")
        if result.command != "derive":
            sentences.append("Markers are n times the true bias.")
    if any(_approaches(result, quantity) for quantity in _SCALED):
        sentences.append("Against n, the truth as n grows, with each formula's limit as a line.")
    if not sentences and result.command == "derive":
        sentences.append("How much the terms of second order matter, by the formulas.")
        if any(row.m2_smooth not in (None, row.m2) for row in result.rows):
            sentences.append("The lattice terms are held at their values for the last n.")
    elif not sentences:
        sentences.append("Markers are n times the true bias.")
    if any(row.reps for row in result.rows):
        sentences.append("Bars are two standard errors.")
    return " ".join(sentences)


def _over_tau(result: StudyResult, curves: list[Curve]) -> list[Callable[[Any], None]]:
    rows = [row for row in result.rows if row.tau is not None]
    if not curves and all((row.b, row.bias, row.true_bias) == (None,) * 3 for row in rows):
        return []
    terms = list(dict.fromkeys(row.term for row in result.rows))
    if not curves and len(terms) > 1 and len({row.tau for row in rows}) == 1:
        return [partial(_term_panel, result, rows)]
    return [
        partial(
            _tau_panel,
            result,
            term,
            [row for row in rows if row.term == term],
            [curve for curve in curves if curve.term == term],
        )
        for term in terms
    ]


def _without_tau(result: StudyResult) -> list[Callable[[Any], None]]:
    rows = [row for row in result.rows if row.tau is None]
    if any(result.found(row, "bias")[0] is not None for row in rows):
        return [partial(_term_panel, result, rows)]
    # The last n of each term stands for all, although a lattice term may differ between them.
    known = list({row.term: row for row in rows if row.m1}.values())
    sizes = [row.n for row in rows if row.n] or [_USUAL_N]
    grid = np.geomspace(min(sizes) / 2, 4 * max(sizes))
    biases = {r.term: r.b / np.sqrt(grid * r.m1) for r in known if r.m1 and r.b is not None}
    changes = {r.term: r.m2 / (grid * r.m1) for r in known if r.m1 and r.m2 is not None}
    shares = {"bias, % of the first-order s.d.": biases, "change in the MSE, %": changes}
    return [partial(_share_panel, label, grid, own) for label, own in shares.items() if own]


def _share_panel(label: str, grid: Floats, shares: Mapping[str, Floats], axes: Any) -> None:
    axes.axhline(0, color="0.9", linewidth=0.8, zorder=0)
    for (term, share), dashes in zip(shares.items(), cycle(["-", *_DASHES])):
        axes.plot(grid, 100 * share, dashes, label=literal(term))
    if len(shares) > _LONGEST_LEGEND and not axes.figure.legends:
        axes.figure.legend(loc="outside right", frameon=False, fontsize="x-small")
    axes.set(ylabel=label)
    _over_n(axes)


def _tau_panel(
    result: StudyResult, term: str, rows: list[Row], curves: list[Curve], axes: Any
) -> None:
    dashes = cycle(_DASHES)
    for curve in curves:
        style = _line(curve.label.startswith(DERIVED), dashes)
        heights = np.array(curve.b, dtype=float)
        axes.plot(curve.tau, heights, **style, label=literal(curve.label[:30]))
    has_curve = any(curve.label == DERIVED for curve in curves)
    _marks(axes, result, rows, [row.tau for row in rows], with_derived=not has_curve)
    axes.set(title=literal(term), xlabel=r"$\tau$")


def _term_panel(result: StudyResult, rows: list[Row], axes: Any) -> None:
    """With one tau and no curves, as for the nine sample quantiles, the terms go side by side."""
    terms = list(dict.fromkeys(row.term for row in rows))
    _marks(axes, result, rows, [terms.index(row.term) for row in rows], with_derived=True)
    axes.set_xticks(range(len(terms)), map(literal, terms), rotation=90 if len(terms) > 3 else 0)
    title = "" if rows[0].tau is None else rf"$\tau$ = {rows[0].tau:g}"
    axes.set(title=title, xlim=(-0.5, len(terms) - 0.5))


def _line(is_derived: bool, dashes: "cycle[str]") -> dict[str, Any]:
    """The derived line is broad and pale, so that a claim which lies on it still shows."""
    if is_derived:
        return {"color": "0.7", "linewidth": 2.5}
    return {"color": "black", "linewidth": 1, "linestyle": next(dashes)}


def _marks(
    axes: Any, result: StudyResult, rows: list[Row], places: Sequence[Any], with_derived: bool
) -> None:
    axes.axhline(0, color="0.9", linewidth=0.8, zorder=0)
    derived = [(x, row.b) for x, row in zip(places, rows, strict=True) if row.b is not None]
    if derived and with_derived:
        axes.plot(*zip(*derived, strict=True), "_", markersize=12, color="0.3", label=DERIVED)
    points: dict[int, list[tuple[float, float, float]]] = {}
    for x, row in zip(places, rows, strict=True):
        bias, error = result.found(row, "bias")
        if bias is not None and row.n:
            points.setdefault(row.n, []).append((x, row.n * bias, 2 * row.n * (error or 0)))
    for (n, own), marker in zip(points.items(), cycle("os^Dv")):
        axes.errorbar(*zip(*own, strict=True), fmt=marker, mfc="none", label=f"true, n = {n}")
    axes.set(ylabel=_SCALED["bias"])


def _approaches(result: StudyResult, quantity: str) -> list[_Approach]:
    """One for each term, tau and set of n with the same limit, if the truth is known at two n."""
    cells: dict[tuple[str, float | None, tuple[int, ...]], list[Verdict]] = {}
    for verdict in result.verdicts:
        if verdict.quantity == quantity:
            cells.setdefault((verdict.term, verdict.tau, verdict.n), []).append(verdict)
    found, labels = [], claim_labels(result)
    name = "b" if quantity == "bias" else "m2"
    for (term, tau, sizes), verdicts in cells.items():
        rows = [r for r in result.rows if (r.term, r.tau) == (term, tau) and r.n in sizes]
        if not rows or (quantity == "mse" and rows[0].m1 is None):
            continue
        # A result saved by an older release has the truth only in its rows.
        truths = {row.n or 0: result.found(row, quantity) for row in rows}
        truths |= {n: (value, error) for v in verdicts for n, value, error in v.truths}
        m1 = rows[0].m1 or 0.0
        points = [
            (n, n * value, n * error) if name == "b" else (n, n * (n * value - m1), n * n * error)
            for n, (value, error) in sorted(truths.items())
            if value is not None and error is not None
        ]
        limits = {DERIVED: getattr(rows[0], name)}
        limits |= {labels[v.claim]: v.claimed for v in verdicts if v.coefficient == name}
        known = {label: limit for label, limit in limits.items() if limit is not None}
        if len(points) > 1:
            is_refuted = any(v.verdict == REFUTED for v in verdicts)
            found.append(_Approach(term, tau, sizes[0], points, known, is_refuted))
    return found


def _chosen(approaches: list[_Approach]) -> list[_Approach]:
    """Those of one tau: where a claim is refuted, or else where a limit is largest."""

    def interest(approach: _Approach) -> tuple[bool, float]:
        return approach.is_refuted, max(map(abs, approach.limits.values()), default=0.0)

    ranked = sorted(approaches, key=interest, reverse=True)
    if not ranked or set(ranked[0].limits) - {DERIVED}:
        return ranked[:1]  # with claims, a second series would hide whose line is whose
    at_tau = [each for each in ranked if each.tau == ranked[0].tau]
    of_term = [each for each in at_tau if each.term == ranked[0].term]
    shown = (of_term if len(of_term) > 1 else at_tau)[:_MOST_SERIES]
    return [each for each in approaches if each in shown]


def _convergence_panel(quantity: str, approaches: list[_Approach], axes: Any) -> None:
    dashes, terms = cycle(_DASHES), {each.term for each in approaches}
    for i, (approach, marker) in enumerate(zip(approaches, "os^", strict=False)):
        for label, limit in approach.limits.items():
            shown = None if i else literal(label)
            axes.axhline(limit, **_line(label == DERIVED, dashes), label=shown, zorder=1)
        n, values, errors = np.array(approach.points).T
        name = f"true, {literal(approach.term)}" if len(terms) > 1 else "true"
        if len(approaches) > len(terms):
            name += rf", $n\tau$ as at n = {approach.like}"
        axes.errorbar(n, values, 2 * errors, fmt=f"{marker}-", mfc="none", lw=0.8, label=name)
    first = approaches[0]
    title = [literal(first.term)] if len(terms) == 1 else []
    title += [] if first.tau is None else [rf"$\tau$ = {first.tau:g}"]
    axes.set(ylabel=_SCALED[quantity], title=", ".join(title))
    _over_n(axes)


def _over_n(axes: Any) -> None:
    axes.set(xscale="log", xlabel="$n$")
    low, high = axes.get_xlim()
    if high < 1e5:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 12 * low else (1, 3)))
        axes.xaxis.set_major_formatter("{x:.0f}")
    axes.xaxis.set_minor_formatter(NullFormatter())
