"""Exact quantile regression: one sample, or a batch."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnum.parallel.workers import one_blas_thread, ordered_map, slices, worker_count
from qnum.solvers import arrays, large, simplex
from qsym.core.errors import ConditionError, choice
from qsym.core.symbols import Floats
from qsym.model.sample_quantiles import check_tie_rule

_SOLVERS = ("simplex", "highs")


@dataclass(frozen=True)
class QuantileFit:
    """One quantile regression.

    Attributes:
        coef: The estimate under the tie rule.
        objective: The minimum of the check loss.
        vertex: An optimal vertex: the highest under the rule "upper", else the lowest.
        basis: The k rows that `vertex` fits exactly, in increasing order.
        dual: The certificate d, with X'd = 0, tau - 1 <= d <= tau and y'd = objective.
        unique: False if other coefficients reach the same objective.
    """

    coef: Floats
    objective: float
    vertex: Floats
    basis: NDArray[np.int64]
    dual: Floats
    unique: bool


@dataclass(frozen=True)
class QuantileBatch:
    """Many quantile regressions: the fields of `QuantileFit`, with one row for each sample.

    `dual` is None unless it was asked for. `failed` marks the samples that are collinear or not
    finite; their coefficients are NaN and their basis is -1.
    """

    coef: Floats
    vertex: Floats
    basis: NDArray[np.int64]
    dual: Floats | None
    unique: NDArray[np.bool_]
    failed: NDArray[np.bool_]


def fit_quantile(
    y: ArrayLike, X: ArrayLike, tau: float, *, ties: str = "midpoint", solver: str = "simplex"
) -> QuantileFit:
    """Minimise Σ ρ(yᵢ − xᵢ′β) exactly, with ρ(u) = u (tau − 1{u < 0}).

    X is n by k and brings its own intercept. Where the optimum is not unique, `ties` chooses:
    "lower" and "upper" are the optima with the least and greatest mean fitted value (then the
    least and greatest coefficients, in order), and "midpoint" is their mean. `solver` is
    "simplex", which falls back to HiGHS if it cannot certify its answer, or "highs".

    >>> fit = fit_quantile([1, 2, 4, 8], [[1], [1], [1], [1]], 0.5)
    >>> fit.coef.tolist(), fit.vertex.tolist(), fit.unique
    ([3.0], [2.0], False)
    """
    choice(solver, _SOLVERS, "solver")
    y, X, products = arrays.single_with_products(y, X, "X")
    tau = arrays.level(tau)
    fits = _fit(
        y[None],
        X[None],
        tau,
        ties,
        workers=1,
        dual=True,
        compiled=solver == "simplex",
        products=products,
    )
    if fits.failed[0] or fits.dual is None:
        raise ConditionError("the quantile regression is too ill-conditioned to solve")
    residuals = y - X @ fits.coef[0]
    return QuantileFit(
        coef=fits.coef[0],
        objective=float(residuals @ (tau - (residuals < 0))),
        vertex=fits.vertex[0],
        basis=fits.basis[0],
        dual=fits.dual[0],
        unique=bool(fits.unique[0]),
    )


def fit_quantile_batch(
    y: ArrayLike,
    X: ArrayLike,
    tau: float,
    workers: int | None = 1,
    *,
    ties: str = "midpoint",
    dual: bool = False,
) -> QuantileBatch:
    """`fit_quantile` for each row of y (reps by n) and X (reps by n by k).

    `workers=None` uses every core. `dual=True` keeps the certificates, which are as large as y.

    >>> fit_quantile_batch([[1, 2, 9], [5, 7, 6]], np.ones((2, 3, 1)), 0.5).coef.tolist()
    [[2.0], [6.0]]
    """
    y, X = arrays.batch(y, X)
    return _fit(y, X, arrays.level(tau), ties, worker_count(workers), dual, compiled=True)


def _fit(
    y: Floats,
    X: Floats,
    tau: float,
    ties: str,
    workers: int,
    dual: bool,
    compiled: bool,
    products: Floats | None = None,
) -> QuantileBatch:
    """`products` is X′X, if the batch is one sample and that is known."""
    check_tie_rule(ties)
    reps, n, k = X.shape
    y, X = arrays.frozen(y), arrays.frozen(X)
    ends = np.empty((reps, 2, k))
    bases = np.empty((reps, k), dtype=np.int64)
    duals = np.empty((reps, n if dual else 0))
    status = np.full(reps, simplex.UNSOLVED, dtype=np.int64)
    first_end = -1.0 if ties == "upper" else 1.0

    def solve(part: slice) -> None:
        outputs = ends[part], bases[part], duals[part], status[part]
        simplex.solve(y[part], X[part], tau, first_end, *outputs, 0)
        bases[part].sort(axis=1)

    def solve_large(r: int) -> None:
        with np.errstate(all="ignore"):  # a guess may overflow; the answer is checked
            XX = X[r].T @ X[r] if products is None else products
            status[r] = large.solve(y[r], X[r], XX, tau, first_end, ends[r], bases[r], duals[r])
        bases[r].sort()
        if status[r] == simplex.UNSOLVED:
            solve(slice(r, r + 1))

    if compiled and large.pays(n, k, tau):
        with one_blas_thread():
            list(ordered_map(solve_large, range(reps), workers))
    elif compiled:
        list(ordered_map(solve, slices(reps, workers), workers))
    left = np.flatnonzero(status >= simplex.SINGULAR)
    left = left[np.isfinite(y[left]).all(axis=1) & np.isfinite(X[left]).all(axis=(1, 2))]
    for r in left[~arrays.spanned_columns(X[left]).any(axis=1)] if left.size else ():
        status[r] = _fall_back(y[r], X[r], tau, ties, ends[r], bases[r], duals[r])
    failed = status >= simplex.SINGULAR
    ends[failed], bases[failed], duals[failed] = np.nan, -1, np.nan
    vertex = ends[:, 1].copy()
    return QuantileBatch(
        coef=0.5 * ends[:, 0] + 0.5 * vertex if ties == "midpoint" else vertex,
        vertex=vertex,
        basis=bases,
        dual=duals if dual else None,
        unique=status == simplex.UNIQUE,
        failed=failed,
    )


def _fall_back(
    y: Floats,
    X: Floats,
    tau: float,
    ties: str,
    ends: Floats,
    basis: NDArray[np.int64],
    dual: Floats,
) -> int:
    """Fill one sample's outputs from HiGHS, and return its status."""
    from qnum.solvers import highs

    try:
        solution = highs.solve(y, X, tau)
    except ConditionError:
        return simplex.UNSOLVED
    both = [solution.lowest, solution.highest]
    ends[:] = both if ties == "upper" else both[::-1]
    basis[:] = sorted(_fitted_rows(y, X, ends[1]))
    dual[:] = solution.dual[: dual.size]
    return simplex.UNIQUE if solution.unique else simplex.TIED


def _fitted_rows(y: Floats, X: Floats, vertex: Floats) -> list[int]:
    """The k independent rows that lie nearest to the fit."""
    left = np.linalg.qr(X)[0]
    lengths = np.linalg.norm(left, axis=1)
    distances = np.abs(y - X @ vertex)
    rows = []
    for _ in vertex:
        independent = np.linalg.norm(left, axis=1) > 1e-9 * np.maximum(lengths, 1e-4)
        row = int(np.argmin(np.where(independent, distances, np.inf)))
        direction = left[row] / np.linalg.norm(left[row])
        left = left - np.outer(left @ direction, direction)
        rows.append(row)
    return rows
