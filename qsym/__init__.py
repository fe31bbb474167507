"""Symbolic side of qbias: laws, designs, scores and the second-order expansion."""

from qsym.claims import Claim
from qsym.derivation import Coefficients, Derivation, derive
from qsym.design import Design
from qsym.design_reading import read_design
from qsym.errors import ConditionError, InputError, QbiasError, QbiasWarning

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
    "read_design",
]
