"""What exact moments, simulation and verification all start from."""

from collections.abc import Sequence
from functools import lru_cache
from typing import overload

import sympy as sp

from qsym.core.errors import InputError, option
from qsym.equations.derivation import AnyDerivation, SystemDerivation
from qsym.equations.system import System
from qsym.model.design import Design
from qsym.results.derivation import Derivation, derive, read_tau


@overload
def derivation_of(design: Design) -> Derivation: ...
@overload
def derivation_of(design: System) -> SystemDerivation: ...
def derivation_of(design: Design | System) -> AnyDerivation:
    return _derivation_of(design)


@lru_cache(maxsize=16)
def _derivation_of(design: Design | System) -> AnyDerivation:
    return SystemDerivation(design) if isinstance(design, System) else derive(design)


def checked_tau(
    design: Design | System, tau: object, job: str, sizes: Sequence[int] = ()
) -> sp.Rational | None:
    """tau as a fraction, once it is sure that the design has a number for everything."""
    for n in sizes:
        design.check_n(n)
    tau = None if tau is None else read_tau(tau)
    design.require_numbers(job)
    if tau is None and design.uses_tau:
        raise InputError(f"{job} needs tau, as in {option('tau', 0.5)}")
    return tau


def label(tau: sp.Rational | None, n: int) -> str:
    return ("" if tau is None else f"tau = {float(tau):g}, ") + f"n = {n}"
