"""Finds the weights that make a sum of products of moments equal to a given formula.

The formula is Σ cⱼ Tⱼ, where each Tⱼ is a product of moments, and cⱼ holds only tau and the error's
symbols. The regressors' moments are drawn several times, which makes that a linear system for the
cⱼ. Its sparsest solution is sought in floats, and then found exactly.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import combinations, islice
from random import Random
from typing import NamedTuple

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import DIGITS, TAU, E, Floats
from qsym.theorems.symbolic import SymbolicCase, partial_moments, tidied

Weights = dict[str, sp.Expr]

_SPARSE = 3  # terms; beyond this, the first that span the formula are taken
_RIVALS = 8  # equally sparse solutions, of which the shortest is taken
_NEW_TERM = 8  # what one costs, in operations of a weight
_EXACT = 1e-9


class _Column(NamedTuple):
    """A product of moments is `factor` times `ratios` in the equations."""

    factor: sp.Expr
    ratios: list[sp.Rational]
    floats: Floats


class Columns:
    """Each entry of the claim in each of the cases is one equation."""

    def __init__(self, cases: list[SymbolicCase], where: dict[str, str]) -> None:
        self._cases, self.where = cases, where
        self._column = cache(self._new_column)

    def _new_column(self, body: str) -> _Column | None:
        with suppress(ConditionError, InputError):
            entries = [e for case in self._cases for e in case.entries(body, self.where).values()]
            one, other = (_at_numbers(entries, seed) for seed in (0, 1))
            lead = int(np.argmax(np.abs(_floats(one))))
            if one[lead] and other[lead] and _spans([_floats(one)], [_floats(other)]):
                ratios = [sp.Rational(value / one[lead]) for value in one]
                return _Column(entries[lead], ratios, _floats(ratios))
        return None

    def solve(
        self, target: list[sp.Expr], bodies: Sequence[str], preferred: Sequence[str] = ()
    ) -> Weights | None:
        """None if there are no such weights, or if they would hold partial moments."""
        samples = [_floats(_at_numbers(target, seed)) for seed in (0, 1)]
        if not np.any(samples):
            return {}
        floats = {b: c.floats for b in (*preferred, *bodies) if (c := self._column(b)) is not None}

        def spanning(chosen: Sequence[str]) -> bool:
            return _spans([floats[body] for body in chosen], samples)

        def cost(weights: Weights) -> int:
            new = sum(body not in preferred for body in weights)
            return sp.count_ops([*weights.values()]) + _NEW_TERM * new

        for size in range(1, _SPARSE + 1):
            rivals = islice(filter(spanning, combinations(floats, size)), _RIVALS)
            if found := [each for chosen in rivals if (each := self._weights(target, chosen))]:
                return min(found, key=cost)
        basis: list[str] = []
        for body, column in floats.items():
            if not _spans([floats[each] for each in basis], [column]):
                basis.append(body)
        is_decided = len(basis) < len(target) - 1 and spanning(basis)
        return self._weights(target, basis) if is_decided else None

    def _weights(self, target: list[sp.Expr], chosen: Sequence[str]) -> Weights | None:
        columns = [column for body in chosen if (column := self._column(body))]
        equations, rows = np.column_stack([column.floats for column in columns]), list[int]()
        for i, equation in enumerate(equations):
            if equation.any() and not _spans([*equations[rows]], [equation]):
                rows.append(i)
        if len(rows) != len(columns):
            return None
        # SymPy's default method prints its numbers, and fails on those of thousands of digits.
        inverse = sp.Matrix([column.ratios for column in columns])[:, rows].T.inv(method="LU")
        solved = inverse * sp.Matrix([target[i] for i in rows])
        weights = [value / column.factor for value, column in zip(solved, columns, strict=True)]
        if partial_moments(sp.Tuple(*weights)):
            weights, others = (_at_numbers(weights, seed, keeping=TAU) for seed in (0, 1))
            gaps = [a - b for a, b in zip(weights, others, strict=True)]
            if any(_at_numbers(gaps, 2)):
                return None
        tidy = {body: tidied(sp.together(w)) for body, w in zip(chosen, weights, strict=True)}
        return {body: weight for body, weight in tidy.items() if weight != 0}


def _floats(numbers: Sequence[sp.Expr]) -> Floats:
    return np.array(numbers, dtype=float)


def _at_numbers(entries: list[sp.Expr], seed: int, keeping: sp.Expr = None) -> list[sp.Expr]:
    whole = sp.Tuple(*entries)
    atoms = {*whole.atoms(E), *whole.free_symbols} - {keeping}
    values = {a: sp.Rational(Random(f"{seed} {a}").randrange(10, 90), 97) for a in atoms}
    numbers = [entry.xreplace(values) for entry in entries]
    if keeping is not None:
        return numbers
    numbers = [value if value.is_Rational else value.evalf(DIGITS) for value in numbers]
    if not all(value.is_Number and value.is_finite for value in numbers):
        raise ConditionError("the design has no closed form")
    return numbers


def _spans(columns: list[Floats], targets: list[Floats]) -> bool:
    if not columns:
        return False
    matrix = np.column_stack([*columns, *targets])
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    matrix /= np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-300)
    left, right = np.split(matrix, [len(columns)], axis=1)
    return bool(np.abs(left @ np.linalg.lstsq(left, right)[0] - right).max() < _EXACT)
