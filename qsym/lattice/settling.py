"""How soon random rows of whole numbers come to the limit that their lattice terms describe."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError
from qsym.lattice.cells import cells_of
from qsym.lattice.flats import chances, lines
from qsym.lattice.kinds import Lattice, lattice_of
from qsym.model.design import Design

_NOTABLE = 0.01  # the chance that just one fitted row moves along a line
_CLEAR = 3.0  # standard errors between a sample mean and zero


@dataclass(frozen=True)
class Settling:
    """What holds the limit back.

    Attributes:
        least_share: The least chance that a whole combination j is off its commonest value,
            or 1/2. It sets the pace at which tau Σ j spreads evenly over its fractions.
        size: The n from which the sign of Σ j, which orients a tie, is that of E j.
        is_slow: Some E j is zero. Then Σ j = 0 with a chance that falls only like n^(−1/2).
    """

    least_share: float = 0.5
    size: float = 0.0
    is_slow: bool = False


@cache
def settling_of(design: Design) -> Settling:
    if design.regressors.rows or lattice_of(design) is not Lattice.WHOLE:
        return Settling()
    try:
        cells = cells_of(design)
        every, shares, rates = lines(cells), chances(cells), cells.numbers(cells.rates)
    except ConditionError:
        return Settling()
    least, size, is_slow = 0.5, 0.0, False
    for line in every:
        j = line.values[:, 0]
        if np.ptp(j):
            least = min(least, 1 - float(np.bincount(j - j.min(), shares).max()))
        if j.min() < 0 < j.max() and float(line.weight) * (rates @ j**2) > _NOTABLE:
            if line.rise == sp.S.Zero:
                is_slow = True
            else:
                size = max(size, _CLEAR**2 * float(shares @ j**2 / (shares @ j) ** 2 - 1))
    return Settling(float(least), float(size), is_slow)
