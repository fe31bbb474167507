"""Exact IV quantile regression on one sample, with a description of the optimum."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnum.sample_moments import mean_of
from qnum.solvers import arrays
from qnum.solvers.iv.batch import minimise_within
from qnum.solvers.iv.inputs import iv_single, read_box
from qsym.core.errors import ConditionError, InputError, QbiasWarning, choice
from qsym.core.symbols import Floats
from qsym.model.iv import read_corner, read_norm

_SOLVERS = ("search", "milp")


@dataclass(frozen=True)
class IVFit:
    """The minimiser of ‖ĝ(θ)‖, where ĝ(θ) is the mean of z (1{y ≤ w′θ} − tau).

    Attributes:
        coef: The estimate under the corner rule.
        objective: The least norm.
        moments: (ĝ − ĝ*)/2 at `coef`: the moments with rows on the fit counted as one half.
        corner: A corner of the optimal cell: the rule's own, or for "centre" the lowest.
        zero_rows: The rows whose residual is zero at `corner`.
        below: Which rows lie under the fit inside that cell; their moments have the least norm.
        extent: The least and greatest value of each coefficient in that cell, k by 2.
        cells: How many cells reach the least norm.
        proven: False if the time limit ended the search.
        gap: How far `objective` may be above the least norm.
        unbounded, touches_box: Whether the cell goes on for ever, or reaches the box.
    """

    coef: Floats
    objective: float
    moments: Floats
    corner: Floats
    zero_rows: NDArray[np.int64]
    below: NDArray[np.bool_]
    extent: Floats
    cells: int
    proven: bool
    gap: float
    unbounded: bool
    touches_box: bool


def fit_ivqr(
    y: ArrayLike,
    W: ArrayLike,
    Z: ArrayLike,
    tau: float,
    norm: float | str = 1,
    *,
    corner: str = "centre",
    box: ArrayLike | None = None,
    time_limit: float | None = None,
    solver: str = "search",
) -> IVFit:
    """Minimise the ℓ1, ℓ2 or ℓ∞ norm of mean z (1{y ≤ w′θ} − tau) exactly.

    W is n by k and Z is n by L ≥ k; each brings its own intercept. The moments are constant on
    the cells between the hyperplanes yᵢ = wᵢ′θ, so the optimum is a whole cell, or several.

    Args:
        corner: "centre" is the mean of the corners of the widest optimal cell, and is unchanged by
            (y, tau) → (−y, 1 − tau). "lower" and "upper" are the corners with the least and
            greatest mean fit; "left" and "right", with the least and greatest last coefficient.
        box: (low, high), or such a pair for each coefficient. By default θ is free.
        time_limit: Seconds, after which the best cell so far is returned with its `gap`.
        solver: "milp" is the papers' program in HiGHS, for norms 1 and inf in a finite box. It is
            a cross-check: its `coef` is the point that HiGHS returns, under no corner rule.

    >>> ones = np.ones((4, 1))
    >>> fit = fit_ivqr([1, 2, 4, 8], ones, ones, 0.5)
    >>> fit.coef.round(9).tolist(), round(fit.objective, 9), fit.zero_rows.tolist()
    ([3.0], 0.0, [1])
    """
    from qnum.solvers.iv import milp
    from qnum.solvers.iv.cell import Cell

    choice(solver, _SOLVERS, "solver")
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be a positive number of seconds, not {time_limit}")
    tau, order, rule = arrays.level(tau), read_norm(norm), read_corner(corner)
    y, W, Z = iv_single(y, W, Z)
    ends = read_box(box, W.shape[1])
    if solver == "milp":
        coef, bound, proven = milp.solve(y, W, Z, tau, order, ends, time_limit)
        below, cells = y <= W @ coef, 1
        moments = mean_of(Z, below - tau)
        objective, cell = float(np.linalg.norm(moments, order)), Cell(y, W, below, coef, ends)
        lowest, gap = cell.lowest_corner(), max(objective - bound, 0.0)
        vertex = coef if lowest is None else lowest
        proven = proven and gap <= 1e-7 * np.abs(Z).mean(axis=0).max()
    else:
        found = minimise_within(time_limit, y[None], W[None], Z[None], tau, order, rule, ends)
        if found.failed[0]:
            raise ConditionError("the data are too ill-conditioned for the exact search")
        coef, vertex, moments = found.coef[0], found.corner[0], found.moments[0]
        objective, gap = float(found.objective[0]), float(found.gap[0])
        proven, cells = bool(found.proven[0]), int(found.cells[0])
        below = np.where(_on_fit(y, W, vertex), W @ found.inward[0] >= 0, y < W @ vertex)
        cell = Cell(y, W, below, vertex, ends)
    extent = cell.extent()
    unbounded = not np.isfinite(extent).all()
    touches = ends is not None and bool(
        np.isclose(extent, ends, rtol=1e-9, atol=0)[np.isfinite(ends)].any()
    )
    warn = partial(warnings.warn, category=QbiasWarning, stacklevel=2)
    if unbounded:
        warn("the optimal cell is unbounded, so the data do not pin the estimate down")
    if touches:
        warn("the optimal cell touches the box, so a wider box may hold a better one")
    if not proven:
        warn(f"the optimum is not proven: the least norm may be lower by up to {gap:.3g}")
    return IVFit(
        coef=coef, objective=objective, moments=moments, corner=vertex,
        zero_rows=np.flatnonzero(_on_fit(y, W, vertex)), below=below, extent=extent, cells=cells,
        proven=bool(proven), gap=0.0 if proven else gap, unbounded=unbounded, touches_box=touches,
    )  # fmt: skip


def _on_fit(y: Floats, W: Floats, vertex: Floats) -> NDArray[np.bool_]:
    """The search's own test for a tie, in the data's units."""
    sizes, terms = np.abs(y - W @ vertex), np.abs(y) + np.abs(W) @ np.abs(vertex)
    unit = max(np.quantile(sizes, 0.75), 1e-3 * sizes.mean())
    floor = terms.mean() if unit < 1e-9 * terms.mean() else 0.0
    return sizes <= 1e-10 * unit + 1e-14 * (terms + np.median(terms) + floor)
