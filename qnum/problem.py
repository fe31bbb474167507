"""What exact moments, simulation and verification all start from."""

from functools import lru_cache

import sympy as sp

from qsym.core.errors import InputError, option
from qsym.model.design import Design
from qsym.results.derivation import derive, read_tau

derivation_of = lru_cache(maxsize=16)(derive)


def checked_tau(design: Design, tau: object, job: str) -> sp.Rational | None:
    """tau as a fraction, once it is sure that the design has a number for everything."""
    tau = None if tau is None else read_tau(tau)
    design.require_numbers(job)
    if tau is None and design.score.uses_tau:
        raise InputError(f"{job} needs tau, as in {option('tau', 0.5)}")
    return tau


def label(tau: sp.Rational | None, n: int) -> str:
    return ("" if tau is None else f"tau = {float(tau):g}, ") + f"n = {n}"
