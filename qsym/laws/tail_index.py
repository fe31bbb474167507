"""Reads a tail's index off its numbers, for laws that state none."""

import numpy as np
import sympy as sp

from qsym.core.symbols import Floats
from qsym.laws.shape import Shape

_HEAVIEST_LIGHT_TAIL = 100.0


def steady_slope(x: Floats, y: Floats) -> float:
    """Minus the slope of log y on log x over three points, or infinity if it still steepens."""
    with np.errstate(all="ignore"):
        inner, outer = -np.diff(np.log(y)) / np.diff(np.log(x))
    return float(outer) if outer <= min(1.05 * inner, _HEAVIEST_LIGHT_TAIL) else np.inf


def index(value: float) -> sp.Expr:
    """Rounded, so that a tail like t(2)'s lacks its second moment exactly."""
    return sp.oo if np.isinf(value) else sp.Rational(round(value * 100), 100)


def tails_from_quantiles(shape: Shape, probabilities: Floats) -> tuple[sp.Expr, sp.Expr]:
    median = shape.ppf(np.array([0.5]))

    def of_side(end: sp.Expr, far: Floats) -> sp.Expr:
        return sp.oo if end.is_finite else index(steady_slope(np.abs(far - median), probabilities))

    low, high = shape.support
    return of_side(low, shape.ppf(probabilities)), of_side(high, shape.isf(probabilities))
