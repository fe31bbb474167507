"""Evaluates networks of moment tensors, exactly where the entries allow it."""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement, product
from string import ascii_letters
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from qsym.algebra.ratios import Algebra, Ratio, ring_of
from qsym.core.bounded import written_length
from qsym.core.errors import ConditionError
from qsym.core.symbols import DIGITS, E
from qsym.expansion.delta import Orders
from qsym.expansion.labelled import LabelledNetwork, labelled_networks
from qsym.expansion.networks import JACOBIAN, Moment, Network, slots

Indices = tuple[int, ...]
Entries = dict[tuple[Indices, Indices], sp.Expr]

_JOBS = 3  # how many times the bound of one contraction all of a quantity's networks share
_SHORT = 300  # symbols and operations
_REALS = sp.RealField(dps=DIGITS)


def symmetric_entries(
    k: int, moment: Moment, entry: Callable[[Indices, Indices], sp.Expr]
) -> Entries:
    """A moment's distinct entries: it is symmetric in its z indices and in its x indices."""
    choices = (combinations_with_replacement(range(k), count) for count in slots(moment))
    return {(z, x): entry(z, x) for z, x in product(*choices)}


def _is_symbolic(entry: sp.Expr) -> bool:
    return bool(entry.free_symbols or entry.has(E))


def _has_short_constants(entries: list[sp.Expr]) -> bool:
    """With one coefficient, a few constants such as pi are cheap enough to keep exact."""
    is_exact = not any(entry.has(sp.Float) for entry in entries)
    is_rational = all(entry.is_Rational for entry in entries)
    return is_exact and not is_rational and written_length(*entries) <= _SHORT


def _filled(k: int, moment: Moment, entries: Entries, converted: dict[sp.Expr, Any]) -> np.ndarray:
    z_count, x_count = slots(moment)
    array = np.empty((k,) * (z_count + x_count), dtype=object)
    for index in np.ndindex(array.shape):
        z, x = tuple(sorted(index[:z_count])), tuple(sorted(index[z_count:]))
        array[index] = converted[entries[z, x]]
    return array


class _Numbers:
    """Entries that are rationals, or else high-precision reals."""

    def __init__(self, entries: list[sp.Expr]) -> None:
        self.field = sp.QQ if all(entry.is_Rational for entry in entries) else _REALS

    def read(self, entry: sp.Expr) -> Any:
        return self.field.from_sympy(entry if self.field == sp.QQ else entry.evalf(DIGITS))

    def written(self, entry: Any) -> sp.Expr:
        return self.field.to_sympy(entry)

    def inverse(self, jacobian: np.ndarray) -> list[list[Any]]:
        matrix = DomainMatrix(jacobian.tolist(), jacobian.shape, self.field)
        if self.field.is_zero(matrix.det()):
            raise singular_jacobian()
        return matrix.inv().to_list()

    def contract(self, inputs: list[str], operands: list[np.ndarray], output: str) -> np.ndarray:
        return _einsum(inputs, operands, output, np.dot)


class _Ratios:
    """Entries that hold symbols. Each inverse and each contraction has its own bound."""

    def __init__(self, entries: list[sp.Expr]) -> None:
        self.ring = ring_of(entries)
        self.inexact = any(entry.has(sp.Float) for entry in entries)
        self.read = Algebra(self.ring).read

    def written(self, entry: Ratio) -> sp.Expr:
        return entry.expression().evalf(15) if self.inexact else entry.expression()

    def inverse(self, jacobian: np.ndarray) -> list[list[Ratio]]:
        """Gauss-Jordan elimination, always on the shortest pivot."""
        algebra, k = Algebra(self.ring), len(jacobian)
        rows = [
            [*jacobian[i], *(Ratio(self.ring(int(i == j))) for j in range(k))] for i in range(k)
        ]
        for j in range(k):
            usable = [i for i in range(j, k) if rows[i][j].numerator]
            if not usable:
                raise singular_jacobian()
            best = min(usable, key=lambda i: len(rows[i][j].numerator))
            rows[j], rows[best] = rows[best], rows[j]
            factor = algebra.inverse(rows[j][j])
            rows[j] = [algebra.sum([algebra.product(entry, factor)]) for entry in rows[j]]
            for i in (i for i in range(k) if i != j and rows[i][j].numerator):
                rows[i] = [
                    algebra.sum([entry, -algebra.product(rows[i][j], pivot_entry)])
                    for entry, pivot_entry in zip(rows[i], rows[j], strict=True)
                ]
        return [row[k:] for row in rows]

    def contract(
        self,
        inputs: list[str],
        operands: list[np.ndarray],
        output: str,
        shared: Algebra | None = None,
    ) -> np.ndarray:
        algebra = shared or Algebra(self.ring)

        def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            # Not NumPy's loop, which cannot pass on the exception that the bound raises.
            result = np.empty((len(left), right.shape[1]), dtype=object)
            for i, j in np.ndindex(result.shape):
                pairs = zip(left[i], right[:, j], strict=True)
                result[i, j] = algebra.sum(
                    algebra.product(a, b) for a, b in pairs if a.numerator and b.numerator
                )
            return result

        return _einsum(inputs, operands, output, dot)


class Tensors:
    """Moment tensors of one kind of entry, with the inverse Jacobian on every edge."""

    def __init__(self, k: int, moments: dict[Moment, Entries]) -> None:
        distinct = list(dict.fromkeys(e for entries in moments.values() for e in entries.values()))
        if any(map(_is_symbolic, distinct)) or (k == 1 and _has_short_constants(distinct)):
            self._kind: _Ratios | _Numbers = _Ratios(distinct)
        else:
            self._kind = _Numbers(distinct)
        self.k = k
        converted = {entry: self._kind.read(entry) for entry in distinct}
        self.arrays = {m: _filled(k, m, entries, converted) for m, entries in moments.items()}
        self.inverse = np.array(self._kind.inverse(self.arrays[JACOBIAN]), dtype=object)
        self.contract = cache(self._contract)

    def _contract(self, network: Network) -> sp.Matrix:
        inputs, output = subscripts(network)
        operands = [self.arrays[m] for m in network.moments] + [self.inverse] * len(network.edges)
        return self.to_matrix(self._kind.contract(inputs, operands, output).reshape(self.k, -1))

    def to_matrix(self, array: np.ndarray) -> sp.Matrix:
        return sp.Matrix([[self._kind.written(entry) for entry in row] for row in array])


class LabelledTensors:
    """A system's moments as formulas, with G⁻¹ on each factor's equation. (1,) is G."""

    def __init__(self, moments: dict[Orders, np.ndarray]) -> None:
        self._kind = _Ratios([entry for array in moments.values() for entry in array.flat])
        self._algebra, self.k = Algebra(self._kind.ring, _JOBS), len(moments[(1,)])
        self._arrays = {orders: _each(self._kind.read, array) for orders, array in moments.items()}
        self._inverse = np.array(self._kind.inverse(self._arrays[(1,)]), dtype=object)
        self._identity = _each(self._kind.read, np.array(sp.eye(self.k)))
        self._scaled, self._term = cache(self._new_scaled), cache(self._new_term)

    @property
    def inverse(self) -> np.ndarray:
        return _each(self._kind.written, self._inverse)

    def moment(self, orders: Orders) -> np.ndarray:
        """E of a product of derivatives of w = G⁻¹s."""
        return _each(self._kind.written, self._scaled(orders))

    def term(self, network: LabelledNetwork) -> sp.Matrix:
        return sp.Matrix(_each(self._kind.written, self._term(network)))

    def total(self, quantity: str) -> sp.Matrix:
        terms = [
            (self._kind.read(w), self._term(n)) for n, w in labelled_networks(quantity).items()
        ]

        def entry(i: int, j: int) -> sp.Expr:
            parts = (self._algebra.product(weight, term[i, j]) for weight, term in terms)
            return self._kind.written(self._algebra.sum(parts))

        return sp.Matrix(*terms[0][1].shape, entry)

    def _new_scaled(self, orders: Orders) -> np.ndarray:
        array = self._arrays[orders]
        names = ascii_letters[: array.ndim]
        for axis in np.cumsum([0, *(order + 1 for order in orders[:-1])]):
            inputs, output = [names, "Z" + names[axis]], names.replace(names[axis], "Z")
            array = self._kind.contract(inputs, [array, self._inverse], output, self._algebra)
        return array

    def _new_term(self, network: LabelledNetwork) -> np.ndarray:
        written, output = network.subscripts.split("->")
        inputs, operands = written.split(","), list(map(self._scaled, network.orders))
        for i, names in enumerate(written.split(",")):
            # A trace is a contraction with the identity.
            for index in sorted({index for index in names if names.count(index) > 1}):
                inputs[i] = inputs[i].replace(index, index.upper(), 1)
                inputs, operands = [*inputs, index + index.upper()], [*operands, self._identity]
        return self._kind.contract(inputs, operands, output, self._algebra).reshape(self.k, -1)


def _each(function: Callable[[Any], Any], array: np.ndarray) -> np.ndarray:
    return np.array([function(entry) for entry in array.flat], dtype=object).reshape(array.shape)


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


def _einsum(
    inputs: list[str], operands: list[np.ndarray], output: str, dot: Callable[..., np.ndarray]
) -> np.ndarray:
    """Contract two at a time, always the pair with the smallest result. No index is traced."""
    pending = list(zip(inputs, operands, strict=True))
    while len(pending) > 1:
        pairs = [(i, j) for j in range(len(pending)) for i in range(j)]
        i, j = min(pairs, key=lambda p: _cost(pending[p[0]][0], pending[p[1]][0]))
        (second, right), (first, left) = pending.pop(j), pending.pop(i)
        shared = [letter for letter in first if letter in second]
        kept = [[letter for letter in names if letter not in shared] for names in (first, second)]
        k = left.shape[0]
        rows = left.transpose([first.index(letter) for letter in kept[0] + shared])
        columns = right.transpose([second.index(letter) for letter in shared + kept[1]])
        inner, names = k ** len(shared), "".join(kept[0] + kept[1])
        result = dot(rows.reshape(-1, inner), columns.reshape(inner, -1))
        pending.append((names, result.reshape((k,) * len(names))))
    names, result = pending[0]
    return result.transpose([names.index(letter) for letter in output])


def _cost(first: str, second: str) -> tuple[bool, int]:
    return not set(first) & set(second), len(set(first) ^ set(second))
