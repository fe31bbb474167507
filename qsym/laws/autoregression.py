"""The law of one period's value of a stationary Gaussian AR(1)."""

from dataclasses import replace

import sympy as sp

from qsym.core.errors import InputError
from qsym.laws.families import normal
from qsym.laws.family_shape import named_law
from qsym.laws.shape import Law


def ar1(rho: sp.Expr, sd: sp.Expr = sp.S.One) -> Law:
    """x′ = rho x + v, where v is normal with that standard deviation.

    >>> ar1(sp.Rational(3, 5), sp.S(4)).moment_formula(2)
    25
    """
    if rho.is_number and not (rho.is_real and abs(rho) < 1):
        raise InputError(
            f"ar1's rho must lie strictly between -1 and 1, not {rho}: the series would not be "
            "stationary, and the expansion does not apply"
        )
    innovation = named_law("ar1", "", normal(sp.S.Zero, sd))
    stationary = [sp.Gt(1 + sign * rho, 0, evaluate=False) for sign in (-1, 1)]
    assumes = (*stationary, *innovation.assumes) if rho.free_symbols else innovation.assumes
    return replace(innovation, scale=sd / sp.sqrt(1 - rho**2), assumes=assumes, rho=rho)
