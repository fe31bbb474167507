"""Evaluates networks of moment tensors, exactly where the entries allow it."""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement, product
from string import ascii_letters
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.fields import sfield
from sympy.polys.matrices import DomainMatrix

from qsym.errors import ConditionError
from qsym.expansion import Moment, Network, slots
from qsym.symbols import DIGITS, E

Indices = tuple[int, ...]
Entries = dict[tuple[Indices, Indices], sp.Expr]

JACOBIAN: Moment = ((1,),)

_REALS = sp.RealField(dps=DIGITS)


def symmetric_entries(
    k: int, moment: Moment, entry: Callable[[Indices, Indices], sp.Expr]
) -> Entries:
    """A moment's distinct entries: it is symmetric in its z indices and in its x indices."""
    choices = (combinations_with_replacement(range(k), count) for count in slots(moment))
    return {(z, x): entry(z, x) for z, x in product(*choices)}


def _is_symbolic(entry: sp.Expr) -> bool:
    return bool(entry.free_symbols or entry.has(E))


def _common_field(entries: list[sp.Expr], k: int) -> tuple[Any, list[Any]]:
    """The simplest field that holds the entries: rationals, high-precision reals or fractions."""
    if all(entry.is_Rational for entry in entries):
        field = sp.QQ
    elif any(map(_is_symbolic, entries)) or (k == 1 and not sp.Tuple(*entries).has(sp.Float)):
        exact = [
            e.xreplace({f: sp.Rational(str(f.evalf(15))) for f in e.atoms(sp.Float)})
            for e in entries
        ]
        fractions, elements = sfield(exact, domain=sp.QQ)
        return fractions.to_domain(), elements
    else:
        field, entries = _REALS, [entry.evalf(DIGITS) for entry in entries]
    return field, [field.from_sympy(entry) for entry in entries]


class Tensors:
    """Moment tensors over one field, with the inverse Jacobian on every edge."""

    def __init__(self, k: int, moments: dict[Moment, Entries]) -> None:
        distinct = list({entry for entries in moments.values() for entry in entries.values()})
        self.field, elements = _common_field(distinct, k)
        self.k = k
        converted = dict(zip(distinct, elements, strict=True))
        self.inexact = any(entry.has(sp.Float) for entry in distinct)
        self.arrays = {}
        for moment, entries in moments.items():
            z_count, x_count = slots(moment)
            array = np.empty((k,) * (z_count + x_count), dtype=object)
            for index in np.ndindex(array.shape):
                z, x = tuple(sorted(index[:z_count])), tuple(sorted(index[z_count:]))
                array[index] = converted[entries[z, x]]
            self.arrays[moment] = array
        self.inverse = self._invert(self.arrays[JACOBIAN])
        self.contract = cache(self._contract)

    def _invert(self, jacobian: np.ndarray) -> np.ndarray:
        matrix = DomainMatrix(jacobian.tolist(), jacobian.shape, self.field)
        if self.field.is_zero(matrix.det()):
            raise singular_jacobian()
        inverse = np.empty(jacobian.shape, dtype=object)
        for i, row in enumerate(matrix.inv().to_list()):
            for j, element in enumerate(row):
                inverse[i, j] = element
        return inverse

    def _contract(self, network: Network) -> sp.Matrix:
        inputs, output = subscripts(network)
        operands = [self.arrays[m] for m in network.moments] + [self.inverse] * len(network.edges)
        return self.to_matrix(_einsum(inputs, operands, output).reshape(self.k, -1))

    def to_matrix(self, array: np.ndarray) -> sp.Matrix:
        matrix = sp.Matrix([[self.field.to_sympy(entry) for entry in row] for row in array])
        return matrix.evalf(15) if self.inexact and self.field != _REALS else matrix


def subscripts(network: Network) -> tuple[list[str], str]:
    """Einstein indices of each moment, of the inverse Jacobian on each edge, and of the result."""
    letters = iter(ascii_letters)
    z: list[str] = [""] * len(network.moments)
    x: dict[int, str] = {}
    links = []
    for source, destination in network.edges:
        z_index, x_index = next(letters), next(letters)
        z[source] += z_index
        x[destination] = x.get(destination, "") + x_index
        links.append(x_index + z_index)
    return [z[i] + x.get(i, "") for i in range(len(z))] + links, x[-1] + x.get(-2, "")


def singular_jacobian() -> ConditionError:
    return ConditionError(
        "the Jacobian is singular, so the coefficients are not identified (an instrument is "
        "unrelated to the regressors, or the score is flat where the error lies)"
    )


def _einsum(inputs: list[str], operands: list[np.ndarray], output: str) -> np.ndarray:
    """Contract two at a time, always the pair with the smallest result. No index is traced."""
    pending = list(zip(inputs, operands, strict=True))
    while len(pending) > 1:
        pairs = [(i, j) for j in range(len(pending)) for i in range(j)]
        i, j = min(pairs, key=lambda p: _cost(pending[p[0]][0], pending[p[1]][0]))
        (second, right), (first, left) = pending.pop(j), pending.pop(i)
        shared = [letter for letter in first if letter in second]
        axes = [[names.index(letter) for letter in shared] for names in (first, second)]
        names = "".join(letter for letter in first + second if letter not in shared)
        pending.append((names, np.tensordot(left, right, axes=(axes[0], axes[1]))))
    names, result = pending[0]
    return result.transpose([names.index(letter) for letter in output])


def _cost(first: str, second: str) -> tuple[bool, int]:
    return not set(first) & set(second), len(set(first) ^ set(second))
