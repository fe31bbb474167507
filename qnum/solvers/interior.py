"""A point near the quantile regression, by the interior-point method of Portnoy and Koenker (1997).

It only tells the simplex where to look, so nothing here has to be exact, or even to converge.

Split each residual as y − Xβ = up − down, and write the dual as d = a − (1 − tau), with
b = 1 − a. All of up, down, a and b stay positive, while Newton's method follows

    X′d = 0,    a · down = μ,    b · up = μ

towards μ = 0. With weights q = 1 / (down / a + up / b), and targets t in place of μ, a step is

    X′QX Δβ = X′(q ρ + d),    Δa = q (ρ − X Δβ),    ρ = up − down + t_down / a − t_up / b.

The targets are Mehrotra's (1992): a trial step with t = 0 shows how far μ can fall.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from qnum.solvers.products import Matrix, gram
from qsym.core.symbols import Floats

_MOST_STEPS = 60
_TO_THE_BOUND = 0.99


@dataclass(frozen=True)
class Point:
    """`weights` are the q of the last step, and `factor` is the Cholesky factor of its X′QX."""

    coef: Floats
    dual: Floats
    weights: Floats
    factor: Floats


def approach(y: Floats, X: Matrix, tau: float, coef: Floats, gap: float) -> Point | None:
    """Go from `coef` until the duality gap is `gap` typical residuals. None if X is singular."""
    residuals = y - X @ coef
    mu = 2.0 * _median(np.abs(residuals)) + 1e-3 * np.abs(residuals).mean() or 1.0
    larger = 0.5 * (np.hypot(residuals, 2.0 * mu) + np.abs(residuals))
    smaller = mu * (mu / larger)
    up = mu + np.where(residuals > 0.0, larger, smaller)
    down = mu + np.where(residuals > 0.0, smaller, larger)
    a, b = mu / down, mu / up
    # Where most rows tie with the fit, a typical residual shrinks with the gap.
    least_gap, infeasible, point = 1e-9 * mu, 1.0, None
    transposed = X.T  # slow to make if X is sparse
    for _ in range(_MOST_STEPS):
        down_rate, up_rate = down / a, up / b
        weights = 1.0 / (down_rate + up_rate)
        factor, singular = lapack.dpotrf(gram(X, weights), lower=True)
        if singular or not np.isfinite(factor.diagonal().sum()):
            break
        point = Point(coef, a - (1.0 - tau), weights, factor)
        now = a @ down + b @ up
        if now < max(gap * _median(up + down), least_gap) and infeasible < 1e-3:
            break

        _, da = _newton(X, transposed, point, up - down)
        d_down, d_up = -down - down_rate * da, up_rate * da - up
        primal, dual = _lengths(a, b, down, up, da, d_down, d_up)
        then = (a + dual * da) @ (down + primal * d_down) + (b - dual * da) @ (up + primal * d_up)
        mu = (then / now) ** 3 * now / (2 * y.size)

        to_down, to_up = (mu - da * d_down) / a - down, (mu + da * d_up) / b - up
        d_coef, da = _newton(X, transposed, point, to_down - to_up)
        d_down, d_up = to_down - down_rate * da, to_up + up_rate * da
        primal, dual = _lengths(a, b, down, up, da, d_down, d_up)
        coef, down, up = coef + primal * d_coef, down + primal * d_down, up + primal * d_up
        a, b = a + dual * da, b - dual * da
        infeasible *= 1.0 - dual
    return point


def _newton(X: Matrix, transposed: Matrix, point: Point, rho: Floats) -> tuple[Floats, Floats]:
    """Δβ and Δa."""
    pull = transposed @ (point.weights * rho + point.dual)
    d_coef = lapack.dpotrs(point.factor, pull, lower=True)[0]
    return d_coef, point.weights * (rho - X @ d_coef)


def _lengths(
    a: Floats, b: Floats, down: Floats, up: Floats, da: Floats, d_down: Floats, d_up: Floats
) -> tuple[float, float]:
    """The shares of the primal and of the dual step that keep everything positive."""
    primal = max(-(d_down / down).min(), -(d_up / up).min(), _TO_THE_BOUND)
    dual = max(-(da / a).min(), (da / b).max(), _TO_THE_BOUND)
    return _TO_THE_BOUND / primal, _TO_THE_BOUND / dual


def _median(values: Floats) -> float:
    some = np.sort(values[:: 1 + values.size // 500])
    return float(some[some.size // 2])
