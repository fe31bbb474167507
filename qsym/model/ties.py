"""The rules for a non-unique optimum, shared by the formulas and the solvers."""

import sympy as sp

from qsym.core.errors import choice, naming, option

# Where n tau is a whole number r, each rule averages the order statistics of rank r + shift.
RANK_SHIFTS = {"lower": (0,), "midpoint": (0, 1), "upper": (1,)}


def check_tie_rule(ties: str) -> None:
    with naming(option("ties", ties)):
        choice(ties, RANK_SHIFTS, "tie rule")


def ranks(n: int, tau: sp.Rational, ties: str) -> tuple[int, ...]:
    """The ranks whose mean is the sample tau-quantile of n values."""
    whole, rest = divmod(n * tau.p, tau.q)
    return (whole + 1,) if rest else tuple(whole + shift for shift in RANK_SHIFTS[ties])
