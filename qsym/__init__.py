"""Symbolic side of qbias: laws, designs, scores and the second-order expansion.

`tau`, `n` and `u` (the residual) are the symbols that results are written in:

>>> derive(read_design("uniform(0, 1)")).at().m1[0].subs(tau, 0.25)
0.1875/f**2
"""

from qsym.claims.claim import Claim
from qsym.core.errors import ConditionError, InputError, QbiasError, QbiasWarning
from qsym.core.symbols import TAU as tau
from qsym.core.symbols import N as n
from qsym.core.symbols import U as u
from qsym.model.design import Design
from qsym.model.reading import read_design
from qsym.results.derivation import Coefficients, Derivation, derive

__all__ = [
    "Claim",
    "Coefficients",
    "ConditionError",
    "Derivation",
    "Design",
    "InputError",
    "QbiasError",
    "QbiasWarning",
    "derive",
    "n",
    "read_design",
    "tau",
    "u",
]
