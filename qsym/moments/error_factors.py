"""The error's factor in each moment, E[product of g's derivatives | x], in named atoms.

The atoms are f, f1, ... (the density and its derivatives at the target), f(c), f1(c), ... (at
another point) and expectations such as E(psi**2). `Target` gives them their values.
"""

from functools import lru_cache

import numpy as np
import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.core.errors import ConditionError
from qsym.core.symbols import E, U, density_symbol, vectorised
from qsym.expansion.delta import RATIOS, Functional, regular_pieces
from qsym.laws.shape import Law
from qsym.model.scores import Score


def density_atom(at: sp.Expr, order: int) -> sp.Expr:
    symbol = density_symbol(order)
    return symbol if at == 0 else sp.Function(symbol.name, real=True)(at)


@lru_cache(maxsize=512)
def regular_terms(
    score: Score, functional: Functional
) -> tuple[tuple[sp.Expr, Pieces | None], ...]:
    """The regular part as a sum of terms; each comes with its integrand unless it is known."""
    terms: list[tuple[sp.Expr, Pieces | None]] = []
    for term in sp.Add.make_args(functional.regular):
        sign, product = term.as_coeff_Mul()
        pieces = regular_pieces(score, product)
        if len(set(pieces.parts)) == 1 and not pieces.parts[0].has(U):
            terms.append((sign * pieces.parts[0], None))
        elif score.level is not None and not product.has(U):
            # The target is where P(u < 0) equals the level.
            below, above = pieces.parts
            mean = score.level * below + (1 - score.level) * above
            terms.append((sp.factor(sign * mean), None))
        else:
            terms.append((sign * E(product), pieces))
    return tuple(terms)


@lru_cache(maxsize=512)
def error_factor(score: Score, functional: Functional) -> sp.Expr:
    """The finite part of a functional, in atoms."""
    points = (weight * density_atom(*key) for key, weight in functional.points.items())
    return sp.Add(*points, *(term for term, _ in regular_terms(score, functional)))


def growth(function: Pieces, sign: int) -> float:
    """The power of |u| at which a function grows in one tail."""
    part = function.parts[-1 if sign > 0 else 0]
    # In a tail like a power, the density's j-th derivative over the density falls as u^(−j).
    part = part.xreplace({ratio: U**-j for j, ratio in enumerate(RATIOS) if j})
    near, far = np.abs(vectorised(function.typical(part), U)(sign * np.array([1e12, 1e15])))
    if np.isinf(far):
        return np.inf
    return round(float(np.log10(far / near)) / 3, 2) if far > 0 and near > 0 else 0.0


def has_free_growth(function: Pieces) -> bool:
    """Whether a parameter stands in an exponent, so that no one power describes the tails."""
    outer = sp.Tuple(function.parts[0], function.parts[-1])
    return any(p.base.has(U) and p.exp.free_symbols - {U} for p in outer.atoms(sp.Pow))


def require_error_moments(law: Law, integrand: Pieces) -> list[sp.Basic]:
    """Raise if the integrand has no mean; return what symbolic parameters must satisfy."""
    assumes: list[sp.Basic] = []
    if has_free_growth(integrand):
        return assumes
    for sign, index in zip((-1, 1), law.shape.tails or (), strict=False):
        if index == sp.oo or (power := growth(integrand, sign)) <= 0:
            continue
        exists = index > sp.nsimplify(power)
        if exists == sp.false:
            raise ConditionError(
                f"the error's moment E|u|^{power:g} is infinite ({law.text} has moments only "
                f"below order {float(index):g})"
            )
        if exists != sp.true:
            assumes.append(exists)
    return assumes
