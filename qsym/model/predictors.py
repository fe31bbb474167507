"""Persistent predictors: the variables that follow a Gaussian AR(1) from one row to the next."""

from dataclasses import dataclass
from math import sqrt

import sympy as sp

from qsym.core.errors import InputError
from qsym.core.symbols import U
from qsym.laws.shape import Law

# For a persistent variable, a correlation is that of its innovation. With u, it may be a symbol.
Correlations = dict[frozenset[sp.Symbol], float | sp.Expr]


@dataclass(frozen=True)
class Predictor:
    """The next row's value is mean + rho (x − mean) + v, where v has the standard deviation `sd`.

    Attributes:
        with_error: The correlation of v with the probit of this row's error.
    """

    rho: sp.Expr
    mean: sp.Expr
    sd: sp.Expr
    with_error: sp.Expr

    @property
    def parameters(self) -> set[sp.Symbol]:
        return sp.Tuple(self.rho, self.mean, self.sd, self.with_error).free_symbols


def predictors_in(laws: dict[sp.Symbol, Law], stated: Correlations) -> dict[sp.Symbol, Predictor]:
    return {
        v: Predictor(
            law.rho,
            law.loc,
            law.scale * sp.sqrt(1 - law.rho**2),
            sp.sympify(stated.get(frozenset((v, U)), 0), strict=True),
        )
        for v, law in laws.items()
        if law.rho is not None
    }


def within_a_row(
    stated: Correlations, predictors: dict[sp.Symbol, Predictor]
) -> dict[frozenset[sp.Symbol], float]:
    """The correlations of one row's variables.

    A predictor is last period's value, so it is independent of this period's error. Two whose
    innovations have the correlation r have r √((1 − a²)(1 − b²))/(1 − ab), for rho = a and b.
    """
    found = {}
    for pair, r in stated.items():
        persistent = [predictors[v].rho for v in pair if v in predictors]
        names = " and ".join(sorted(map(str, pair)))
        if not persistent:
            found[pair] = float(r)
        elif len(persistent) == 2:
            if not all(rho.is_number for rho in persistent):
                raise InputError(f"to correlate {names}, each needs a number for its rho")
            a, b = map(float, persistent)
            found[pair] = float(r) * sqrt((1 - a * a) * (1 - b * b)) / (1 - a * b)
        elif U not in pair:
            raise InputError(
                f"{names} cannot be correlated: an ar1 is joined only to u or to another ar1"
            )
    return found


def correlation_matrix(variables: list[sp.Symbol], stated: Correlations) -> sp.Matrix:
    """As they were stated."""
    return sp.Matrix(
        [[stated.get(frozenset((a, b)), int(a == b)) for b in variables] for a in variables]
    )
