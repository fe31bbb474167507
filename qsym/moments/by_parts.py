"""∫ G f⁽ʲ⁾ for a function G whose own derivatives are infinite at a break, such as |u|^(1/2).

It is (−1)ʲ ∫ G⁽ʲ⁾ f, with both read as distributions. That form serves away from the breaks, so
that the density may have kinks, edges and poles there. In a window (−w, w) about each break, r
derivatives go back onto the density, as many as it has there:

    ∫ G⁽ʲ⁾ f = Σ_{i<r} (−1)ⁱ [G⁽ʲ⁻¹⁻ⁱ⁾ f⁽ⁱ⁾] + (−1)ʳ ∫ G⁽ʲ⁻ʳ⁾ f⁽ʳ⁾

If the last integral diverges, or G⁽ʲ⁻ʳ⁾ holds a delta, the mean of G has no j-th derivative.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats, vectorised
from qsym.laws.quadrature import panels
from qsym.laws.shape import Shape
from qsym.model.scores import DISTANCE, beside

# A derivative of some order at offsets from the break, which all have one sign.
Local = Callable[[int, Floats], Floats]

_GRADED = 3.0 ** -np.arange(210)  # down to 1e-100 of the window
_NEGLIGIBLE = 1e-8


@cache
def local(function: Pieces, point: sp.Expr) -> Local:
    """v ↦ function(point + v), in a form that keeps its digits as v vanishes."""

    @cache
    def one_side(order: int, sign: int) -> Callable[[Floats], Floats]:
        inside = (
            part
            for low, high, part in function.spans()
            if (low <= point < high if sign > 0 else low < point <= high)
        )
        part = beside(next(inside, sp.S.Zero), point, sign)
        return vectorised(sign**order * part.diff(DISTANCE, order), DISTANCE)

    def derivative(order: int, offsets: Floats) -> Floats:
        sign = 1 if offsets.flat[0] > 0 else -1
        return one_side(order, sign)(np.abs(offsets))

    return derivative


def stretched(function: Local, stretch: float) -> Local:
    return lambda order, offsets: stretch**order * function(order, stretch * offsets)


def local_density(shape: Shape, point: sp.Expr, width: float) -> tuple[Local, float]:
    """The density about a point, and a half-width, at most `width`, within which that holds."""
    if shape.density is not None:
        return local(shape.density, point), width
    for half in width / 2.0 ** np.arange(12):
        across = _fit(shape, float(point), -half, half)
        left = across or _fit(shape, float(point), -half, 0.0)
        right = across or _fit(shape, float(point), 0.0, half)
        if left and right:
            break
    else:
        raise ConditionError(
            "the error's density is too rough at a break of the score to be fitted there; "
            "give its formula"
        )
    return lambda order, v: (right if v.flat[0] > 0 else left).deriv(order)(v), half


def _fit(shape: Shape, point: float, low: float, high: float) -> np.polynomial.Chebyshev | None:
    fit = np.polynomial.Chebyshev.interpolate(lambda v: shape.pdf(point + v), 15, [low, high])
    return fit if np.abs(fit.coef[-3:]).max() <= 1e-13 * np.abs(fit.coef).max() else None


def over_window(
    function: Local, density: Local, order: int, moved: int, width: float, cuts: Floats
) -> Floats | None:
    """The terms of the equation above, with j = order and r = moved. None if it has no value."""
    if not _exists(function, density, order - moved, moved, width):
        return None
    terms = []
    for sign in (-1, 1):
        end = np.array([sign * width])
        for i in range(moved):
            terms.append(sign * (-1) ** i * function(order - 1 - i, end) * density(i, end))
        edges = np.union1d(width * _GRADED, sign * cuts[(sign * cuts > 0) & (sign * cuts < width)])
        nodes, weights = panels(edges[:-1], edges[1:])
        integrand = function(order - moved, sign * nodes) * density(moved, sign * nodes)
        terms.append((-1) ** moved * (weights * integrand).ravel())
    return np.concatenate(terms)


def _exists(function: Local, density: Local, kept: int, moved: int, width: float) -> bool:
    distances = width * np.array([1.0, 0.3, _GRADED[-1]])

    def size(factor: Local, order: int) -> Floats:
        """Over both sides, since a shift brings either side of G against either side of f."""
        return np.abs(factor(order, distances)) + np.abs(factor(order, -distances))

    for order in range(kept):
        jump = function(order, distances[-1:]) - function(order, -distances[-1:])
        near = size(function, order)
        if not (abs(jump[0]) <= _NEGLIGIBLE * near[:2].max() and near[-1] < 1e3 * near[:2].max()):
            return not near.any()
    mass = distances * size(function, kept) * size(density, moved)
    return bool(mass[-1] <= _NEGLIGIBLE * mass[:2].max())
