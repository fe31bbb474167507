"""What a typed density must be divided by, as a function of the parameters that are estimated."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
import sympy as sp

from qsym.algebra.assumptions import Values, holds, meeting, rounded
from qsym.algebra.integrals import closed_integral
from qsym.algebra.pieces import Pieces
from qsym.core.errors import InputError, option
from qsym.core.symbols import U
from qsym.laws.cdf_table import DensityTable

_STEP = 0.05  # of each parameter's value
_SAME = 1e-9  # in the logarithm of the integral
_LONGEST_DENOMINATOR = 12


def nearby(values: Values, moved: Sequence[sp.Symbol], step: float) -> list[Values]:
    """Two points on opposite sides of the values, in a direction with no simple ratios."""
    shares = {s: step * (0.4 + float(sp.prime(j)) ** 0.5 % 0.6) for j, s in enumerate(moved, 1)}
    return [
        values | {s: _moved(values[s], side * share) for s, share in shares.items()}
        for side in (1, -1)
    ]


def _moved(value: sp.Expr, share: float) -> sp.Expr:
    size = float(abs(value)) or 1.0
    return value + rounded(share * size, abs(share) * size)


def normaliser(
    density: Pieces, estimated: list[sp.Symbol], free: Collection[sp.Symbol]
) -> tuple[sp.Expr, list[sp.Basic], Values]:
    """The integral but for a constant factor, its conditions, and values that meet them.

    `free` are the parameters that have no value, and may be moved to where the integral exists.
    """
    moved = list(dict.fromkeys([*estimated, *sp.ordered(free)]))
    larger = density.example | {s: 10 * density.example[s] for s in free}
    for example in (density.example, larger) if free else (density.example,):
        with suppress(InputError):  # it is no density at those values
            if found := _product_of_powers(density, moved, example):
                return found, [], example
    if closed := closed_integral(density):
        total, needs = closed
        given = {s: value for s, value in density.example.items() if s not in free}
        open_ones = [each for each in (c.xreplace(given) for c in needs) if each.free_symbols]
        example = meeting(open_ones, {s: density.example[s] for s in sp.ordered(free)}) | given
        if all(holds(each, example) for each in needs):
            return total, needs, example
    _log_total(density, density.example)  # that it is no density would be the better reason
    others = [symbol for symbol in moved if symbol not in estimated]
    hint = f", or give a value with {option('set', f'{others[0]}=1')}" if others else ""
    raise InputError(
        "its integral depends on the parameters and has no closed form that qbias finds, so the "
        f"likelihood is not known; type the density with its normalising constant{hint}"
    )


def _product_of_powers(density: Pieces, moved: list[sp.Symbol], values: Values) -> sp.Expr | None:
    """The integral of a normalised density is constant, and that of a scale family is Π θᵏ.

    Each power is read from one more integral, and the product must hold at two further points.
    """
    start = _log_total(density, values)
    changes = [(v, _log_total(density, v) - start) for v in nearby(values, moved, _STEP)]
    if all(abs(change) < _SAME for _, change in changes):
        return sp.S.One
    product = sp.S.One
    for symbol in (symbol for symbol in moved if values[symbol]):
        change = _log_total(density, values | {symbol: values[symbol] * (1 + _STEP)}) - start
        power = sp.Rational(change / np.log1p(_STEP)).limit_denominator(_LONGEST_DENOMINATOR)
        product *= (sp.sign(values[symbol]) * symbol) ** power
    ratios = [(product.xreplace(v) / product.xreplace(values), change) for v, change in changes]
    return product if all(abs(sp.log(r) - change) < _SAME for r, change in ratios) else None


def _log_total(density: Pieces, values: Values) -> float:
    numbers = {symbol: sp.Float(value, 30) for symbol, value in values.items()}
    edges, parts = (sp.Tuple(*each).xreplace(numbers) for each in (density.edges, density.parts))
    return float(np.log(DensityTable(Pieces(U, edges.args, parts.args)).total))
