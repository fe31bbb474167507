"""The replications of a system of equations."""

import sympy as sp

from qnum.simulation.run import Run
from qsym.core.errors import ConditionError
from qsym.equations.system import System


def new_run(system: System, tau: sp.Rational | None, n: int, seed: int) -> Run:
    raise ConditionError("equations have no solver")
