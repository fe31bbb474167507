"""The symbols of a proof. Each has one meaning, and none can be mistaken for a user's parameter."""

from typing import Any

import sympy as sp

from qsym.core.symbols import TAU, N
from qsym.expansion.delta import DELTAS, STEP


class Letter(sp.Symbol):
    """A symbol whose name is its LaTeX."""

    def _latex(self, printer: Any) -> str:
        return self.name


class Mean(sp.Function):
    """An expectation over one row, or over two independent rows."""

    nargs = 1


class SymmetricMean(sp.Function):
    """(M + M′)/2, where M is the expectation of a matrix."""

    nargs = 1


RESULTS = {"b": Letter("b"), "m1": Letter("m_1"), "m2": Letter("m_2")}
B, M1 = RESULTS["b"], RESULTS["m1"]
SMOOTH_BIAS = Letter("b_0")  # without a lattice term that it has
LATTICE = {"b": Letter("L_b"), "m2": Letter("L_m")}
LAG = Letter(r"\Lambda")  # what a persistent predictor adds to b

V, S = Letter("v"), Letter("s")
SHORTHANDS = {V: TAU * (1 - TAU), S: 1 - 2 * TAU}

X, Z, ARGUMENT = Letter("x"), Letter("z"), Letter("r")

# The means of g's first three derivatives, and the centred sample means of g and its first two.
MEANS = {1: Letter("G"), 2: Letter("G_2"), 3: Letter("G_3")}
SAMPLE_MEANS = {order: Letter(f"D_{order}") for order in range(3)}
ERROR = Letter(r"\Delta")
ERROR_TERMS = {order: Letter(f"a_{order}") for order in (1, 2, 3)}

# The inner products of one row's vectors, and of a row's with those of a second row (a tilde).
LEVERAGE, OTHER_LEVERAGE = Letter(r"\ell"), Letter(r"\tilde\ell")  # x′w
SPREAD, OTHER_SPREAD = Letter("q"), Letter(r"\tilde q")  # x′ m1 x
CROSS, OTHER_CROSS = Letter(r"\gamma"), Letter(r"\tilde\gamma")  # x′w̃ and x̃′w
COVARIANCE = Letter(r"\kappa")  # x′ m1 x̃
FITTED_BIAS = Letter(r"x^\top b")

W = Letter("w")
BIAS_SQUARED = Letter(r"bb^\top")
JACOBIAN_OUTER = {X: Letter(r"xx^\top"), Z: Letter(r"zx^\top")}
OUTER = {  # by the second vector: whose it is, and whether it is w or m1 x
    ("own", "w"): Letter(r"ww^\top"),
    ("own", "x"): Letter(r"wx^\top m_1"),
    ("other", "w"): Letter(r"w\tilde w^\top"),
    ("other", "x"): Letter(r"w\tilde x^\top m_1"),
}

# A sample quantile's rank less n tau + 1/2, and the weight of the upper of its two ranks.
POSITION, WEIGHT = Letter(r"\eta"), Letter(r"\lambda")
FRACTION = Letter(r"\rho")  # the fractional part of n tau
TIE = Letter("I")  # 1 if that part is zero
DENOMINATOR = Letter("d")  # of tau

# The error in its law's standard form, and the value of that which is shifted to zero.
STANDARD, ROOT = Letter(r"\zeta"), Letter(r"\xi")

# In a system: a count's position less 1/2, the jump of w at its step, and two matrices.
MIDDLE, JUMP, ONE_ROW, TWO_ROWS = Letter(r"\eta"), Letter(r"\gamma"), Letter("X"), Letter("P")
_MOST_SWITCHES = 12


def switch(number: int | None) -> tuple[sp.Symbol, ...]:
    """A system's step H and its three derivatives, with a number if there are several steps."""
    if number is None:
        return STEP, *DELTAS
    primed = (rf"\delta{primes}_{{{number}}}" for primes in ("", "'", "''"))
    return Letter(f"H_{{{number}}}"), *map(Letter, primed)


FIRST = [N, V, S, TAU, ROOT]
LAST = [
    *(LEVERAGE, OTHER_LEVERAGE, SPREAD, OTHER_SPREAD, CROSS, OTHER_CROSS, COVARIANCE, FITTED_BIAS),
    *(Z, X, *ERROR_TERMS.values(), ERROR, W, *OUTER.values(), *JACOBIAN_OUTER.values()),
    *(ARGUMENT, STEP, *DELTAS),
    *(switch(number + 1)[j] for j in range(4) for number in range(_MOST_SWITCHES)),
]

_TAKEN = {
    *"abdfghjkpqrstvwxyzDGHIJKLR",
    *("beta", "gamma", "delta", "eta", "kappa", "lambda", "mu", "xi", "rho", "phi", "psi"),
    *("Delta", "Phi", "epsilon", "zeta"),
}


def design_moment(order: int) -> sp.Expr:
    return Letter(rf"\mu_{order}")


def set_apart(parameter: sp.Symbol) -> sp.Symbol:
    """A user's parameter, in another typeface if the proof has a use for its letter."""
    stem = parameter.name.split("_")[0].rstrip("0123456789")
    if stem not in _TAKEN:
        return parameter
    return sans_serif(parameter.name)


def sans_serif(name: str) -> Letter:
    return Letter(r"\mathsf{" + name.replace("_", r"\_") + "}")
