"""The sample quantiles of Hyndman and Fan (1996), and those of a quantile regression's tie rules.

Each is (1 − w) X(j) + w X(j + 1), where j is the whole part of n tau + shift and a its fraction.
"""

from dataclasses import dataclass

import sympy as sp

from qsym.core.errors import choice, naming, option
from qsym.core.symbols import TAU


@dataclass(frozen=True)
class SampleQuantile:
    """One rule.

    Attributes:
        name: NumPy's name for it.
        interpolates: If so w = a, and else w = 1 but for a tie.
        at_tie: w where n tau + shift is a whole multiple of `tie_period`.
    """

    name: str
    shift: sp.Expr = sp.S.Zero
    interpolates: bool = True
    at_tie: sp.Rational = sp.S.Zero
    tie_period: int = 1

    def weight(self, a: sp.Expr) -> sp.Expr:
        """w, away from a tie."""
        return a if self.interpolates else sp.S.One

    def place(self, n: int, tau: sp.Rational) -> tuple[int, sp.Rational]:
        """A rank, and the weight in [0, 1) of the next. Beyond either end it is that end.

        >>> QUANTILE_TYPES[7].place(10, sp.Rational(1, 4))
        (3, 1/4)
        """
        position = n * tau + (self.shift.subs(TAU, tau) if self.shift else 0)
        whole, a = divmod(position, 1)
        weight = self.weight(a) if position % self.tie_period else self.at_tie
        rank, weight = divmod(sp.Rational(min(max(whole + weight, 1), n)), 1)
        return int(rank), weight


QUANTILE_TYPES = {
    1: SampleQuantile("inverted_cdf", interpolates=False),
    2: SampleQuantile("averaged_inverted_cdf", interpolates=False, at_tie=sp.S.Half),
    3: SampleQuantile("closest_observation", -sp.S.Half, interpolates=False, tie_period=2),
    4: SampleQuantile("interpolated_inverted_cdf"),
    5: SampleQuantile("hazen", sp.S.Half),
    6: SampleQuantile("weibull", TAU),
    7: SampleQuantile("linear", 1 - TAU),
    8: SampleQuantile("median_unbiased", (TAU + 1) / 3),
    9: SampleQuantile("normal_unbiased", TAU / 4 + sp.Rational(3, 8)),
}
OF_TIE_RULE = {
    "lower": QUANTILE_TYPES[1],
    "midpoint": QUANTILE_TYPES[2],
    "upper": SampleQuantile("upper", interpolates=False, at_tie=sp.S.One),
}


def check_tie_rule(ties: str) -> None:
    with naming(option("ties", ties)):
        choice(ties, OF_TIE_RULE, "tie rule")


def read_quantile_type(value: object) -> int:
    """A type's number, from that number or from NumPy's name.

    >>> read_quantile_type("median_unbiased"), read_quantile_type(7)
    (8, 7)
    """
    numbers = {str(number): number for number in QUANTILE_TYPES}
    numbers |= {rule.name: number for number, rule in QUANTILE_TYPES.items()}
    with naming(option("quantile_type", value)):
        return numbers[choice(str(value).strip(), numbers, "quantile type")]
