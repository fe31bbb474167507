"""Lays a batch of problems out for the search, in coordinates free of the data's units."""

from dataclasses import dataclass

import numpy as np

from qnum.sample_moments import times, transposed
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats


def whitened(X: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """X = Q R with Q′Q = n I, and which samples have full rank. R is I for the others."""
    n, k = X.shape[1:]
    R = np.linalg.qr(X, mode="r") / np.sqrt(n)
    diagonal = np.abs(np.diagonal(R, axis1=1, axis2=2))
    usable = (diagonal > 1e-12 * np.linalg.norm(R, axis=1)).all(axis=1)
    R[~usable] = np.eye(k)
    return X @ np.linalg.inv(R), R, usable


@dataclass(frozen=True)
class Arrangement:
    """θ = origin + frame × (the search's coordinates), and the moments' sum = root′ × (its sums).

    `start` is the sum with every row that has a hyperplane counted as one half.
    """

    rows: Floats
    start: Floats
    origin: Floats
    frame: Floats
    root: Floats
    steer: Floats
    mean_row: Floats
    usable: np.ndarray


def arrange(y: Floats, W: Floats, Z: Floats, tau: float, box: Floats | None) -> Arrangement:
    """`box` is k by 2. Samples that are collinear or not finite get no rows."""
    reps, n, k = W.shape
    finite = np.isfinite(y.sum(axis=1) + W.sum(axis=(1, 2)) + Z.sum(axis=(1, 2)))
    if not finite.all():
        y, W, Z = y.copy(), W.copy(), Z.copy()
        y[~finite], W[~finite], Z[~finite] = 0, 0, 0
    (white, R, spans), (instruments, root, varies) = whitened(W), whitened(Z)
    origin = np.nan_to_num(fit_quantile_batch(y, W, tau).coef)
    residuals = y - times(W, origin)
    sizes = np.abs(residuals)
    # Residuals that are only rounding must not set the unit, or ties would stop being ties.
    typical = np.abs(y).mean(axis=1)
    quartile = np.partition(sizes, 3 * n // 4, axis=1)[:, 3 * n // 4]
    unit = np.maximum(quartile, 1e-3 * typical.clip(max=1e3 * sizes.mean(axis=1)))
    unit = np.where(unit > 1e-9 * typical, unit, np.where(unit == 0, typical + 1, typical))
    frame = np.linalg.inv(R) * unit[:, None, None]
    rows = np.zeros((reps, n + (0 if box is None else 2 * k), k + 1 + Z.shape[2]))
    rows[:, :n, :k], rows[:, :n, k + 1 :] = white, instruments
    rows[:, :n, k] = -residuals / unit[:, None]
    if box is not None:
        rows[:, n:, :k] = np.concatenate([-frame, frame], axis=1)
        rows[:, n:, k] = np.concatenate([box[:, 0] - origin, origin - box[:, 1]], axis=1)
        rows[~np.isfinite(rows[:, :, k])] = 0.0
    lengths = np.sqrt(np.einsum("ria,ria->ri", rows[:, :, :k], rows[:, :, :k]))
    rows[:, :, : k + 1] /= np.where(lengths > 0, lengths, 1.0)[..., None]
    shares = np.where(lengths[:, :n] > 0, 0.5, y <= 0) - tau
    usable = finite & spans & varies
    rows[~usable] = 0.0
    heights = np.sort(np.abs(rows[:, :n, k]), axis=1)[:, k:]
    for r in np.flatnonzero(usable & (np.diff(heights, axis=1) < 1e-12).any(axis=1)):
        _merge_coinciding(rows[r, :n], k)
    return Arrangement(
        rows=rows,
        start=(shares[:, None, :] @ instruments)[:, 0],
        origin=origin,
        frame=frame,
        root=root,
        steer=transposed(white) @ instruments,
        mean_row=white.mean(axis=1),
        usable=usable,
    )


def _merge_coinciding(rows: Floats, k: int) -> None:
    """One row stands for all that share a hyperplane. This only saves time: ties are handled."""
    sides = np.sign(rows[:, :k] @ np.sqrt(np.arange(2.0, k + 2) + np.pi))
    planes = np.round(rows[:, : k + 1] * sides[:, None], 12) + 0.0
    _, first, group = np.unique(planes, axis=0, return_index=True, return_inverse=True)
    totals = np.zeros((first.size, rows.shape[1] - k - 1))
    np.add.at(totals, group.ravel(), rows[:, k + 1 :] * sides[:, None])
    kept = np.column_stack([rows[first, : k + 1], totals * sides[first, None]])
    rows[:] = 0.0
    rows[first] = kept
