"""Linear programs in HiGHS."""

import highspy
import numpy as np
from scipy import sparse

from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats

_TOLERANCE = 1e-10  # the least that HiGHS accepts


def new_model(
    matrix: Floats | sparse.sparray, columns: tuple[Floats, Floats], rows: tuple[Floats, Floats]
) -> highspy.Highs:
    """Variables within `columns`, and matrix × variables within `rows`."""
    packed = sparse.csc_array(matrix)
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = np.zeros(matrix.shape[1])
    program.col_lower_, program.col_upper_ = columns
    program.row_lower_, program.row_upper_ = rows
    program.a_matrix_.start_ = packed.indptr
    program.a_matrix_.index_ = packed.indices
    program.a_matrix_.value_ = packed.data
    model = highspy.Highs()
    # The thread count is left alone: HiGHS fails if it changes within a process.
    for option, value in {
        "output_flag": False,
        "solver": "simplex",
        "presolve": "off",
        "small_matrix_value": 1e-12,
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": _TOLERANCE,
    }.items():
        model.setOptionValue(option, value)
    model.passModel(program)
    return model


def minimise(model: highspy.Highs, cost: Floats) -> highspy.HighsSolution:
    model.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost)
    model.run()
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        state = model.modelStatusToString(model.getModelStatus())
        raise ConditionError(f"HiGHS found no optimum of the program ({state})")
    return model.getSolution()
