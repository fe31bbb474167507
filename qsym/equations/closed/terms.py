"""A row's functions as sums of weight × random factor, and the moments of their products."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cache
from itertools import product
from math import prod

import numpy as np
import sympy as sp

from qsym.algebra.ratios import Algebra, ring_of
from qsym.core.bounded import require_fit, written_length
from qsym.core.display import Equation
from qsym.core.errors import ConditionError
from qsym.equations.calculus import Entry, reduced
from qsym.equations.population import SystemPopulation
from qsym.equations.switches import States
from qsym.expansion.delta import Orders

# The weight of each random factor.
Terms = dict[sp.Expr, sp.Expr]

_LONGEST_ENTRY = 4000  # symbols and operations
_MOST_PRODUCTS = 6000  # of terms, in one moment


class NotClosed(ConditionError):
    """An expectation or the root has no closed form that this route finds."""

    def __init__(self, reason: str = "its expectations have no closed form") -> None:
        super().__init__(reason)


def terms_of(expression: sp.Expr, variables: Collection[sp.Symbol]) -> Terms:
    """Multiplied out in whatever holds a variable.

    >>> a, y = sp.symbols("a y", positive=True)
    >>> terms_of((y / a + sp.log(a * y)) / (1 + y), [y])
    {1/(y + 1): log(a), log(y)/(y + 1): 1, y/(y + 1): 1/a}
    """
    require_fit(written_length(expression), _LONGEST_ENTRY)
    expression = separated(expression)
    ring = ring_of([expression])
    ratio = Algebra(ring).read(expression)
    below = (factor.as_expr() ** -power for factor, power in ratio.denominator.items())
    fixed_below, random_below = sp.Mul(*below).as_independent(*variables, as_Add=False)
    is_random = [symbol.has(*variables) for symbol in ring.symbols]
    weights: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
    for powers, number in ratio.numerator.terms():
        factors = list(zip(map(sp.Pow, ring.symbols, powers), is_random, strict=True))
        random = sp.Mul(random_below, *(factor for factor, flag in factors if flag))
        weights[random].append(sp.Mul(number, *(factor for factor, flag in factors if not flag)))
    return {random: sp.Add(*weight) * fixed_below for random, weight in weights.items()}


def separated(expression: sp.Expr) -> sp.Expr:
    """With the powers and logarithms of products taken apart, as far as signs allow."""

    def apart(each: sp.Expr) -> sp.Expr:
        return each.expand(mul=False, multinomial=False, basic=False)

    expression = apart(expression).replace(sp.exp, lambda x: sp.exp(sp.expand_mul(x)))
    return apart(expression.replace(sp.log, lambda x: sp.log(sp.factor_terms(x))))


def as_positive(assumes: Iterable[sp.Basic]) -> dict[sp.Symbol, sp.Symbol]:
    """For each parameter that is assumed positive, a symbol of which SymPy knows it."""
    margins = (each.gts - each.lts for each in assumes)
    return {s: sp.Symbol(s.name, positive=True) for s in margins if s.is_Symbol}


class SymbolicRow(ABC):
    """A system at its root, with a way to take expectations in closed form.

    Attributes:
        root: θ with E s = 0.
        method: How the expectations are taken, in words.
        assumes: What the parameters must satisfy. It grows as expectations are taken.
        stand_ins: The symbols that the algebra uses for positive parameters and for each E(...).
    """

    root: list[sp.Expr]
    method: str
    assumes: list[sp.Basic]
    stand_ins: dict[sp.Expr, sp.Symbol]

    def __init__(self) -> None:
        self.moment = cache(self._moment)
        self._derivative, self._mean = cache(self.derivative), cache(self.mean)

    @abstractmethod
    def derivative(self, order: int) -> dict[States, dict[Entry, Terms]]:
        """As `calculus.derivative`, at the root."""

    @abstractmethod
    def mean(self, factor: sp.Expr, states: States) -> sp.Expr:
        """E of a random factor times a product of steps and deltas. Raises NotClosed."""

    def plain(self, expression: sp.Basic) -> sp.Basic:
        """In the user's symbols."""
        return expression.xreplace({new: old for old, new in self.stand_ins.items()})

    def definitions(self, used: sp.Basic) -> list[Equation]:
        """Of the symbols that the means have brought in."""
        return []

    def numbers_at(self, population: SystemPopulation) -> dict[sp.Symbol, sp.Expr]:
        """The values of those symbols that no formula defines."""
        return {}

    def cautions(self, used: sp.Basic) -> list[str]:
        """What these formulas assume beside inequalities."""
        return []

    def is_free(self, symbol: sp.Expr) -> bool:
        """Whether it is a parameter whose sign was assumed, though nothing needs it."""
        return False

    def _moment(self, orders: Orders) -> np.ndarray:
        """E of the product of these derivatives of s, with the axes of each one after another."""
        totals: dict[tuple[Entry, ...], list[sp.Expr]] = defaultdict(list)
        work = 0
        for parts in product(*(self._derivative(order).items() for order in orders)):
            # E δ² cancels in m2; the numeric route would show it if it did not.
            kept = [each for each in reduced([s for s, _ in parts]) if not each.divergent]
            for entries in product(*(own.items() for _, own in parts)):
                key = tuple(entry for entry, _ in entries)
                if key == _in_order(key):
                    work += len(kept) * prod(len(terms) for _, terms in entries)
                    require_fit(work, _MOST_PRODUCTS)
                    factors = _product([terms for _, terms in entries])
                    totals[key] += (
                        sp.Mul(share, self._mean(factor, states), *weights)
                        for share, states, _ in kept
                        for factor, weights in factors
                    )
        sums = {key: sp.Add(*terms) for key, terms in totals.items()}
        array = np.empty((len(self.root),) * (sum(orders) + len(orders)), dtype=object)
        for index in np.ndindex(array.shape):
            array[index] = sums.get(_in_order(entries_at(index, orders)), sp.S.Zero)
        return array


def entries_at(index: tuple[int, ...], orders: Orders) -> tuple[Entry, ...]:
    """The entry of each derivative at this index of a moment."""
    places = iter(index)
    return tuple((next(places), *sorted(next(places) for _ in range(j))) for j in orders)


def _in_order(entries: tuple[Entry, ...]) -> tuple[Entry, ...]:
    return tuple(sorted(entries, key=lambda entry: (len(entry), entry)))


def _product(sums: list[Terms]) -> list[tuple[sp.Expr, list[sp.Expr]]]:
    return [
        (sp.Mul(*(factor for factor, _ in chosen)), [weight for _, weight in chosen])
        for chosen in product(*(terms.items() for terms in sums))
    ]
