"""Judges inequalities between figures, and figures that a paper printed."""

from collections.abc import Mapping, Sequence
from math import hypot, isfinite, nan, sqrt

import sympy as sp

from qnum.figures import Figure
from qnum.verdicts.questions import COARSE
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.symbols import real_number


def combined(expression: sp.Expr, figures: Mapping[str, Figure]) -> Figure:
    """The errors' effects are added, which bounds the error however the figures are related."""
    used = {symbol: figures.get(symbol.name, Figure()) for symbol in expression.free_symbols}
    if not all(isfinite(each.value + each.se + each.spread) for each in used.values()):
        return Figure()

    def at(moved: sp.Symbol | None = None, step: float = 0.0) -> float:
        values = {s: sp.Float(f.value + step * (s == moved)) for s, f in used.items()}
        value = real_number(expression.xreplace(values))
        return nan if value is None else value

    value, se, spread = at(), 0.0, 0.0
    for symbol, figure in sorted(used.items(), key=str):
        if step := figure.se or figure.spread / 1000:
            slope = max(abs(at(symbol, sign * step) - value) for sign in (-1, 1)) / step
            se, spread = se + slope * figure.se, spread + slope * figure.spread
    return Figure(value, se, spread)


def sign_verdict(margin: Figure, z: float) -> str:
    """Is the margin at least zero?"""
    if margin.value - z * margin.se >= 0:
        return CONFIRMED
    return REFUTED if margin.value + z * margin.se < 0 else INCONCLUSIVE


def overall(verdicts: Sequence[str], share: float | None = None) -> str:
    """Whether all of them stand; or, with a share, more than that share of them."""
    needed = len(verdicts) if share is None else int(share * len(verdicts)) + 1
    if verdicts.count(CONFIRMED) >= max(needed, 1):
        return CONFIRMED
    return REFUTED if len(verdicts) - verdicts.count(REFUTED) < needed else INCONCLUSIVE


def cell_verdict(
    found: Figure, printed: str, papers_reps: int | None, z: float, column_size: float = 0.0
) -> str:
    """Whether a printed figure agrees with its recomputation, differs, or cannot be told from it.

    The gap may be its rounding plus z joint standard errors of the two simulations. To agree, those
    errors must also be at most 10% of the larger figure, as for any simulated verdict. Where
    neither figure can be told from zero they have no size, and `column_size` stands in.

    >>> cell_verdict(Figure(0.181, se=0.02), "0.129", None, 3.0)
    'inconclusive'
    """
    rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2]) * (1 + 1e-9)
    theirs = found.spread / sqrt(papers_reps) if papers_reps else 0.0
    noise = z * hypot(found.se, theirs)
    if abs(found.value - float(printed)) > rounding + noise:
        return REFUTED
    size = max(abs(found.value), abs(float(printed)))
    if size <= rounding + noise:
        size = max(column_size, rounding)
    return CONFIRMED if noise <= COARSE * size else INCONCLUSIVE
