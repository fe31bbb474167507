"""The exact minimiser of a norm of the sample moments, for a batch of samples."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from functools import cache
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnum.parallel.workers import ordered_map, slices, worker_count
from qnum.sample_moments import times, transposed
from qnum.solvers import arrays
from qnum.solvers.iv import search, vertices
from qnum.solvers.iv.arrangement import Arrangement, arrange
from qnum.solvers.iv.inputs import iv_batch, read_box
from qsym.core.errors import InputError
from qsym.core.symbols import Floats
from qsym.model.iv import read_corner, read_norm

MAX_K = 8

_CAPACITY = 256


@dataclass(frozen=True)
class IVBatch:
    """Exact IV quantile regressions, one row for each sample; see `IVFit` for the fields.

    `inward` points from `corner` into its optimal cell, and `cells` counts the optimal cells.
    `failed` marks the samples that are collinear or not finite; their numbers are NaN.
    """

    coef: Floats
    objective: Floats
    moments: Floats
    corner: Floats
    basis: NDArray[np.int64]
    inward: Floats
    cells: NDArray[np.int64]
    proven: NDArray[np.bool_]
    gap: Floats
    failed: NDArray[np.bool_]


def fit_ivqr_batch(
    y: ArrayLike,
    W: ArrayLike,
    Z: ArrayLike,
    tau: float,
    norm: float | str = 1,
    workers: int | None = 1,
    *,
    corner: str = "centre",
    box: ArrayLike | None = None,
) -> IVBatch:
    """`fit_ivqr` for each row of y (reps by n), W (reps by n by k) and Z (reps by n by L).

    >>> ones = np.ones((2, 4, 1))
    >>> fit_ivqr_batch([[1, 2, 4, 8], [0, 1, 2, 3]], ones, ones, 0.5).coef.round(9).tolist()
    [[3.0], [1.5]]
    """
    y, W, Z = iv_batch(y, W, Z)
    options = arrays.level(tau), read_norm(norm), read_corner(corner), read_box(box, W.shape[2])
    threads = worker_count(workers)

    def solve(part: slice) -> IVBatch:
        return minimise(y[part], W[part], Z[part], *options, stop=np.zeros(1, np.int64))

    parts = list(ordered_map(solve, slices(len(y), threads) or [slice(0)], threads))
    return IVBatch(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(IVBatch)))


def minimise_within(seconds: float | None, *problem: object) -> IVBatch:
    """`minimise` in a thread of its own, so that a time limit or Ctrl-C can stop it."""
    stop = np.zeros(1, np.int64)
    timer = threading.Timer(min(seconds or 0, threading.TIMEOUT_MAX), stop.fill, [1])
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(minimise, *problem, stop, timer if seconds else None).result()  # type: ignore[call-arg,arg-type]
        finally:
            timer.cancel()
            stop.fill(1)


@cache
def _orders(k: int) -> NDArray[np.int64]:
    if k > MAX_K:
        raise InputError(
            f"the exact search takes at most {MAX_K} coefficients; use inverse quantile regression"
        )
    return np.array(list(permutations(range(k))), dtype=np.int64)


def _goals(laid: Arrangement, corner: str) -> Floats:
    """What a rule minimises, in turn: the mean fit and each coefficient, or the reverse."""
    goals = np.concatenate([laid.mean_row[:, None], laid.frame], axis=1)
    sizes = np.abs(goals).max(axis=2, keepdims=True)
    sizes[:, 0] = np.maximum(sizes[:, 0], 1e-5)  # the mean row may be zero but for rounding
    goals /= sizes
    ordered = goals[:, ::-1] if corner in ("left", "right") else goals
    return np.ascontiguousarray(-ordered if corner in ("upper", "right") else ordered)


def minimise(
    y: Floats, W: Floats, Z: Floats, tau: float, norm: float, corner: str, box: Floats | None,
    stop: NDArray[np.int64], timer: threading.Timer | None = None,
) -> IVBatch:  # fmt: skip
    (reps, n, k), width = W.shape, Z.shape[2]
    orders, laid = _orders(k), arrange(y, W, Z, tau, box)
    keys = np.random.default_rng(0).integers(-(2**62), 2**62, size=laid.rows.shape[1:2])
    typical_row = np.linalg.norm(np.linalg.norm(laid.root, axis=1), ord=norm, axis=1)
    dual, goals = transposed(np.linalg.inv(laid.root)).copy(), _goals(laid, corner)
    inputs = laid.rows, laid.start, laid.root, dual, laid.steer, goals, 0.4 * typical_row
    settings = search.Settings(
        n, norm, keys, orders, (0,) * k, (0,) * width, corner == "centre", stop
    )
    answers, bases = np.zeros((reps, 6, width)), np.full((reps, k), -1, dtype=np.int64)
    outcomes = np.zeros((reps, 4))

    def solve(part: slice, capacity: int) -> None:
        samples = search.Samples(*(each[part] for each in inputs))
        outputs = search.Answers(answers[part], bases[part], outcomes[part])
        search.solve(samples, settings, outputs, capacity)

    if timer is not None:
        solve(slice(0), 1)  # compile before the clock starts
        timer.start()
    capacity = _CAPACITY if reps > 1 else 64 * _CAPACITY
    solve(slice(reps), capacity)
    while (full := np.flatnonzero(outcomes[:, search.STATUS] == search.FULL)).size:
        capacity *= 16
        for r in full:
            solve(slice(r, r + 1), capacity)

    failed = outcomes[:, search.STATUS] == search.EMPTY
    answers[failed], outcomes[failed, : search.CELLS] = np.nan, np.nan
    point, moments = vertices.CORNER, vertices.HALF
    if corner == "centre":
        point, moments = search.CENTRE, search.CELL_MOMENTS
    return IVBatch(
        coef=laid.origin + times(laid.frame, answers[:, point, :k]),
        objective=outcomes[:, search.LEAST] / n,
        moments=times(transposed(laid.root), answers[:, moments]) / n,
        corner=laid.origin + times(laid.frame, answers[:, vertices.CORNER, :k]),
        basis=np.sort(np.where(bases < n, bases, -1), axis=1),
        inward=times(laid.frame, answers[:, vertices.INWARD, :k]),
        cells=outcomes[:, search.CELLS].astype(np.int64),
        proven=outcomes[:, search.STATUS] == search.PROVEN,
        gap=np.maximum(outcomes[:, search.LEAST] - outcomes[:, search.BOUND], 0) / n,
        failed=failed,
    )
