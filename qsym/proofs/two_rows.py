"""b, m1 and m2 of a system without indices, as means over one row or two independent rows.

Each labelled network is one tree of derivatives of w = G⁻¹g, or the outer product of two. With W₂
the mean of w″, and a tilde for the second row, three shorthands gather m2's networks into one line:

    V = w′ − I        A = V − W₂[w, ·]        κ̃ = V w̃ + Ṽ w − W₂[w, w̃]

κ is κ̃ with one row taken twice, and its mean is 2b. Each shorthand is solved for the term that it
replaces, and what is left cancels.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import sympy as sp

from qsym.core.display import Equation
from qsym.expansion.labelled import LabelledNetwork, labelled_networks
from qsym.expansion.networks import FREE
from qsym.proofs.letters import Letter, Mean, SymmetricMean
from qsym.proofs.printing import formula

_OWN, _OTHER = 0, 1
_KAPPA, _ANY = r"\kappa", r"\cdot"
_CENTRED = ("w", "V", "A", _KAPPA)  # over any one of their rows


class Vector(NamedTuple):
    """An array of these rows, applied to its arguments. A mean has no row."""

    name: str
    rows: tuple[int, ...] = ()
    arguments: tuple["Vector", ...] = ()

    def parts(self) -> Iterator["Vector"]:
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    def latex(self) -> str:
        head = rf"\tilde {self.name}" if _OTHER in self.rows else self.name
        inner = [argument.latex() for argument in self.arguments]
        if len(inner) > 1:
            return f"{head}[{', '.join(inner)}]"
        return " ".join([head, *inner]).removesuffix(f" {_ANY}")


Combination = list[tuple[Vector, int]]
Term = tuple[Vector, ...]  # one vector, or the two of an outer product


def _w(row: int) -> Vector:
    return Vector("w", (row,))


def _vectors(network: LabelledNetwork) -> Term:
    """A moment of one factor is a mean; each of the others is a row."""
    rows = [moment for moment in network.moments if len(moment) > 1]
    owners = {factor[0]: (factor, moment) for moment in network.moments for factor in moment}

    def vector(index: str) -> Vector:
        factor, moment = owners[index]
        arguments = tuple(map(vector, factor[1:]))
        if moment in rows:
            return Vector("w" + "'" * len(arguments), (rows.index(moment),), arguments)
        return Vector(f"W_{len(arguments)}", (), arguments)

    return tuple(vector(index) for index in FREE if index in owners)


def _rewritten(vector: Vector, gather: bool) -> Iterator[tuple[Vector, int]]:
    """In V, and if `gather` in A and κ too. Every array is linear in each argument."""
    for chosen in product(*(list(_rewritten(each, gather)) for each in vector.arguments)):
        top = vector._replace(arguments=tuple(each for each, _ in chosen))
        for each, sign in _replaced(top) if gather or top.name == "w'" else [(top, 1)]:
            yield each, sign * sp.prod(weight for _, weight in chosen)


def _replaced(vector: Vector) -> Combination:
    if vector.name == "w'":
        return [(vector._replace(name="V"), 1), (vector.arguments[0], 1)]
    if vector.name != "W_2":
        return [(vector, 1)]
    w, other = sorted(vector.arguments, key=lambda each: each.name != "w")
    first = Vector("V", w.rows, (other,))
    if other.name != "w":
        return [(first, 1), (first._replace(name="A"), -1)]
    second = Vector("V", other.rows, (w,))
    return [(first, 1), (second, 1), (Vector(_KAPPA, w.rows + other.rows), -1)]


def _averaged(term: Term, bias: Vector) -> tuple[Term, int]:
    """With the mean over each row that stands in one array alone; and a factor."""
    parts = [part for vector in term for part in vector.parts()]
    factor = 1
    for row in (_OWN, _OTHER):
        holders = [part for part in parts if row in part.rows]
        if len(holders) == 1 and holders[0].rows == (row, row):
            term, factor = tuple(_with(each, holders[0], bias) for each in term), 2 * factor
        elif len(holders) == 1 and holders[0].name in _CENTRED:
            factor = 0
    return term, factor


def _with(vector: Vector, old: Vector, new: Vector) -> Vector:
    if vector == old:
        return new
    return vector._replace(arguments=tuple(_with(each, old, new) for each in vector.arguments))


def _least(term: Term) -> Term:
    """Among the term, its transpose and the same with the rows swapped. A lone w comes first."""

    def renamed(vector: Vector, swap: int) -> Vector:
        arguments = sorted(renamed(each, swap) for each in vector.arguments)
        return Vector(vector.name, tuple(sorted(r ^ swap for r in vector.rows)), tuple(arguments))

    forms = [tuple(renamed(v, swap) for v in way) for swap in (0, 1) for way in (term, term[::-1])]
    return min(forms, key=lambda form: (form[0].name != "w", form))


def _terms(quantity: str, bias: str) -> dict[Term, sp.Rational]:
    """An outer product stands for the average of itself and its transpose."""
    total: dict[Term, sp.Rational] = defaultdict(int)
    for network, weight in labelled_networks(quantity).items():
        sums = (list(_rewritten(vector, quantity == "m2")) for vector in _vectors(network))
        for chosen in product(*sums):
            term, factor = _averaged(tuple(vector for vector, _ in chosen), Vector(bias))
            total[_least(term)] += weight * factor * sp.prod(sign for _, sign in chosen)
    return {term: weight for term, weight in total.items() if weight}


def _sum(pairs: Combination) -> str:
    """From the smallest term to the largest."""
    ordered = sorted(pairs, key=lambda pair: (len(list(pair[0].parts())), pair[0].name))
    texts = (formula(weight * Letter(vector.latex()), small=True) for vector, weight in ordered)
    return " + ".join(texts).replace("+ -", "-")


@cache
def in_two_rows(quantity: str, bias: str = "b") -> sp.Expr:
    """b, m1 or m2, with one expectation for all the outer products that start with w.

    `bias` is what m2 calls the formula for b.

    >>> print(formula(in_two_rows("b"), small=True))
    \\mathrm{E}[V w] - \\tfrac{1}{2}\\, \\mathrm{E}[W_2[w, w]]
    """
    total, beside_w = sp.S.Zero, []
    for (left, *right), weight in _terms(quantity, bias).items():
        if right and right != [left]:
            assert left == _w(_OWN), "every other outer product is a square"
            beside_w.append((right[0], weight))
            continue
        letter = Letter(left.latex() + "".join(rf" {each.latex()}^\top" for each in right))
        total += weight * (Mean(letter) if any(part.rows for part in left.parts()) else letter)
    if beside_w:
        total += SymmetricMean(Letter(rf"w ({_sum(beside_w)})^\top"))
    return total


def shorthands() -> list[Equation]:
    """A and κ̃, each from the replacement that brought it in."""
    found = []
    for other in (Vector(_ANY), _w(_OTHER)):
        mean = Vector("W_2", (), (_w(_OWN), other))
        *kept, (named, _) = _replaced(mean)
        found.append(Equation(Letter(named.latex()), Letter(_sum([*kept, (mean, -1)]))))
    return found
