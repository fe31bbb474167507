"""The exact minimiser as a mixed-integer program (Chen and Lee 2018; FGW 2024, appendix D).

HiGHS has no SOS constraints, so each row gets the big-M that the box implies.
"""

import highspy
import numpy as np
from scipy import sparse

from qnum.solvers.programs import new_model
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import Floats

# Each row is kept this far from the fit, as a share of its range over the box. That is a thousand
# times the integrality tolerance, so no big-M can leak and every answer lies inside a true cell.
_MARGIN = 1e-7
_INTEGRALITY = 1e-10


def solve(
    y: Floats,
    W: Floats,
    Z: Floats,
    tau: float,
    norm: float,
    box: Floats | None,
    seconds: float | None,
) -> tuple[Floats, float, bool]:
    """A point of the best cell found, a lower bound on the norm, and whether it is proven."""
    if norm == 2:
        raise InputError("HiGHS has no mixed-integer quadratic programs, so its norm is 1 or inf")
    if box is None or not np.isfinite(box).all():
        raise InputError(
            "the mixed-integer program needs a finite box, from which it takes each big-M"
        )
    (n, k), width = W.shape, Z.shape[1]
    centre, radius = box.mean(axis=1), np.ptp(box, axis=1) / 2
    offset, reach = W @ centre - y, np.abs(W) @ radius
    free = np.abs(offset) < reach
    count, unit = int(free.sum()), np.abs(Z).mean(axis=0).max()
    slopes, offsets = (W * radius)[free] / reach[free, None], offset[free] / reach[free]
    fixed = Z.T @ ((~free & (offset >= 0)) - tau) / unit
    sums, bounds = Z[free].T / unit, np.eye(width) if norm == 1 else np.ones((width, 1))
    # With gap = offset + slopes θ in [offset − 1, offset + 1]: e = 1 needs gap > 0, e = 0 gap < 0.
    matrix = sparse.block_array(
        [
            [slopes, sparse.diags_array(offsets - 1 - _MARGIN), None],
            [slopes, sparse.diags_array(-offsets - 1 - _MARGIN), None],
            [None, sums, bounds],
            [None, sums, -bounds],
        ]
    )
    sizes = [k, count, bounds.shape[1]]
    endless = np.full(count, np.inf), np.full(width, np.inf)
    model = new_model(
        matrix,
        (np.repeat([-1.0, 0.0, 0.0], sizes), np.repeat([1.0, 1.0, np.inf], sizes)),
        (
            np.concatenate([-np.ones(count), -endless[0], -fixed, -endless[1]]),
            np.concatenate([endless[0], -offsets - _MARGIN, endless[1], -fixed]),
        ),
    )
    every = np.arange(sum(sizes), dtype=np.int32)
    model.changeColsCost(every.size, every, np.repeat([0.0, 0.0, 1.0], sizes))
    model.changeColsIntegrality(every.size, every, np.repeat([0, 1, 0], sizes).astype(np.uint8))
    options = {"solver": "choose", "presolve": "choose", "mip_rel_gap": 0.0, "mip_abs_gap": 0.0}
    options |= {"mip_feasibility_tolerance": _INTEGRALITY, "time_limit": float(seconds or np.inf)}
    for option, value in options.items():
        model.setOptionValue(option, value)
    model.run()
    solution = model.getSolution()
    if not solution.value_valid:
        raise ConditionError(
            f"HiGHS found no point ({model.modelStatusToString(model.getModelStatus())})"
        )
    info = model.getInfo()
    bound = max(info.mip_dual_bound if count else info.objective_function_value, 0.0) * unit / n
    proven = model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return centre + radius * np.array(solution.col_value[:k]), bound, proven
