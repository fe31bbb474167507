"""The symbols through which a lattice term depends on n and on the denominator of tau."""

from dataclasses import dataclass

import sympy as sp

from qsym.core.errors import ConditionError
from qsym.core.symbols import TAU, N, named
from qsym.lattice.order_statistics import OFFSET
from qsym.model.columns import MAX_K
from qsym.model.sample_quantiles import OF_TIE_RULE, SampleQuantile

DENOMINATOR = named("d_tau")


class NeedsSize(ConditionError):
    """A lattice term has no short formula in tau and n, but has a value at each."""

    def __init__(self) -> None:
        super().__init__(
            "its lattice term is a sum over the regressors' values, which is a number once both "
            "tau and n are given"
        )


@dataclass(frozen=True)
class Position:
    """Where share × n tau lies between whole numbers: its fractional part a; tie = 1 if a = 0."""

    label: str = ""
    share: sp.Expr = sp.S.One

    @property
    def a(self) -> sp.Symbol:
        return named(f"a{self.label}_tau")

    @property
    def tie(self) -> sp.Symbol:
        return named(f"I{self.label}_tau")

    def definitions(
        self, level: sp.Expr, rule: SampleQuantile = OF_TIE_RULE["midpoint"]
    ) -> dict[sp.Symbol, sp.Expr]:
        """A sample quantile's rule may shift the position, and have a tie at even ones only."""
        position = N * self.share * level + rule.shift.subs(TAU, level)
        return {
            self.a: sp.frac(position),
            self.tie: 1 - sp.ceiling(sp.frac(position / rule.tie_period)),
        }


def denominator(level: sp.Expr) -> sp.Expr:
    return sp.Integer(level.q) if level.is_Rational else DENOMINATOR


_POSITIONS = [Position(), *(Position(str(group)) for group in range(1, MAX_K + 1))]
TIES = [at.tie for at in _POSITIONS]
LATTICE_SYMBOLS = [OFFSET, DENOMINATOR, *TIES, *(at.a for at in _POSITIONS)]
