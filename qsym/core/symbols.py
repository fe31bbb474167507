"""The symbols and special functions that every formula shares."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]

DIGITS = 40

TAU = sp.Symbol("tau", positive=True)
N = sp.Symbol("n", positive=True)
U = sp.Symbol("u", real=True)
P = sp.Symbol("p", positive=True)
HALF = sp.Rational(1, 2)


def named(name: str) -> sp.Symbol:
    """The one symbol of this name: a parameter, a variable or a named sub-expression."""
    return sp.Symbol(name, real=True)


def density_symbol(order: int) -> sp.Symbol:
    """f, f1, f2, ...: the error's density and its derivatives at the target."""
    return named(f"f{order or ''}")


DENSITY_ORDERS = {density_symbol(order).name: order for order in range(4)}


def normal_pdf(x: sp.Expr) -> sp.Expr:
    return sp.exp(-(x**2) / 2) / sp.sqrt(2 * sp.pi)


def normal_cdf(x: sp.Expr) -> sp.Expr:
    return sp.erfc(-x / sp.sqrt(2)) / 2


def _normal_quantile(p: mpmath.mpf) -> mpmath.mpf:
    if not 0 < p < 1:
        return mpmath.nan
    with mpmath.extraprec(max(0, -mpmath.mag(min(p, 1 - p)))):
        return mpmath.sqrt(2) * mpmath.erfinv(2 * p - 1)


class Phi_inv(sp.Function):
    """The standard normal quantile function."""

    nargs = 1
    is_extended_real = True

    @classmethod
    def eval(cls, p: sp.Expr) -> sp.Expr | None:
        return {HALF: sp.S.Zero, sp.S.Zero: -sp.oo, sp.S.One: sp.oo}.get(p)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / normal_pdf(self)

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        p = self.args[0]
        if not p.is_number:
            return None
        if not (p.is_extended_real and 0 < p < 1):
            return sp.nan
        with mpmath.workprec(prec + 60):
            return sp.Float(_normal_quantile(p._to_mpmath(prec + 60)), precision=prec)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\Phi^{{-1}}({printer._print(self.args[0])})"
        return f"{text}^{{{exp}}}" if exp else text


class Phi(sp.Function):
    """The standard normal distribution function, kept whole.

    SymPy turns `normal_cdf` into 1 − erfc/2 on one side, which a float cannot tell from zero.
    """

    nargs = 1
    is_extended_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return normal_pdf(self.args[0])

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return normal_cdf(self.args[0])._eval_evalf(prec) if self.args[0].is_number else None

    @staticmethod
    def _imp_(x: Floats) -> Floats:  # what `lambdify` calls
        from scipy.special import ndtr

        return ndtr(x)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\Phi({printer._print(self.args[0])})"
        return f"{text}^{{{exp}}}" if exp else text


class E(sp.Function):
    """An expectation that is left as a symbol, such as E(x1**3)."""

    nargs = 1
    is_real = True

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\mathrm{{E}}\!\left[{printer._print(self.args[0])}\right]"
        return f"{text}^{{{exp}}}" if exp else text


def vectorised(expression: sp.Expr, *variables: sp.Symbol) -> Callable[..., Floats]:
    """A NumPy function of the variables. Its code is printed from the tree, never from text."""
    from scipy.special import ndtri

    modules = [{"Phi_inv": ndtri}, "scipy", "numpy"]
    function = sp.lambdify(variables, expression, modules, dummify=True)

    def evaluate(*values: Floats) -> Floats:
        arrays = [np.asarray(value, dtype=float) for value in values]
        with np.errstate(all="ignore"):
            result = np.asarray(function(*arrays), dtype=float)
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        return result if result.shape == shape else np.full(shape, result)

    return evaluate


def _with_left_tails(expression: sp.Expr) -> sp.Expr:
    """SymPy writes Φ(x) with 2 − erfc(x/√2), which has no digits left in the left tail."""

    def restored(*terms: sp.Expr) -> sp.Expr:
        total = sp.Add(*terms)
        constant, rest = total.as_coeff_Add()
        weight, function = rest.as_coeff_Mul()
        if isinstance(function, sp.erfc) and constant == -2 * weight:
            return -weight * sp.Function("plain_erfc")(-function.args[0])
        return total

    return expression.replace(sp.Add, restored) if sp.S(expression).has(sp.erfc) else expression


def vectorised_list(
    expressions: Sequence[sp.Expr], variables: Sequence[sp.Symbol]
) -> Callable[..., Floats]:
    """As `vectorised`, with a first axis for the expressions. What they share is computed once."""
    from scipy.special import erfc, ndtri

    modules = [{"Phi_inv": ndtri, "plain_erfc": erfc}, "scipy", "numpy"]
    # A Piecewise's condition cannot be taken out as a number.
    is_plain = not sp.Tuple(*expressions).has(sp.Piecewise)
    accurate = list(map(_with_left_tails, expressions))
    function = sp.lambdify(variables, accurate, modules, dummify=True, cse=is_plain)

    def evaluate(*values: Floats) -> Floats:
        arrays = [np.asarray(value, dtype=float) for value in values]
        result = np.empty((len(expressions), *np.broadcast_shapes(*(a.shape for a in arrays))))
        with np.errstate(all="ignore"):
            for i, value in enumerate(function(*arrays)):
                result[i] = value
        return result

    return evaluate


@lru_cache(maxsize=256)
def precise(expression: sp.Expr, variable: sp.Symbol) -> Callable[[Any], Any]:
    """An mpmath function of the variable, at the working precision."""
    return sp.lambdify(
        variable, expression, [{"Phi_inv": _normal_quantile}, "mpmath"], dummify=True
    )


def real_number(expression: sp.Expr) -> float | None:
    """The value of an expression, or None if it is symbolic, complex or not finite."""
    value = sp.sympify(expression, strict=True)
    if value.free_symbols:
        return None
    value = value.evalf(20)
    if not (value.is_Number and value.is_finite):
        return None
    return float(value) if np.isfinite(float(value)) else None
