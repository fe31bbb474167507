"""Symbolic side of qbias: laws, designs, scores and the second-order expansion."""

from qsym.claims.claim import Claim
from qsym.core.errors import ConditionError, InputError, QbiasError, QbiasWarning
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
    "read_design",
]
