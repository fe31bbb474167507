"""The stochastic expansion for any k: inverts the Taylor series and pairs its sample means.

With the score scaled so that its mean gradient is the identity, the error D of the estimator
solves 0 = d + D + V D + (H2 + W)[D, D]/2 + H3[D, D, D]/6 + ..., where d, V and W are centred
sample means and H2, H3 are means. Each term of D is a tree, and its expectation is a sum of
networks of one-row moments. Nothing here depends on the score, the design or k.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product
from math import factorial
from typing import NamedTuple

import sympy as sp
from sympy.utilities.iterables import multiset_partitions

from qsym.core.display import Equation, latex
from qsym.core.symbols import E, named
from qsym.expansion.delta import Method, Orders, expectation, g_product
from qsym.model.scores import Score

Edges = tuple[tuple[int, int], ...]

# For each result: how many free indices it has, and its power of 1/n.
QUANTITIES = {"m1": (2, 1), "b": (1, 1), "m2": (2, 2)}

FREE, SUMMED = "ab", "cdeghijk"  # indices


class _Printed:
    def expression(self) -> sp.Expr:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.expression())

    def _repr_latex_(self) -> str:
        return f"${latex(self.expression())}$"


class Moment(_Printed, tuple[Orders, ...]):
    """One row's moment: a product of g's derivatives, with a z for each g and an x for each prime.

    In a fixed design it may hold several products, each in its own expectation over the error.

    >>> Moment([(0, 1)])
    E(g*g'*x_c*z_a*z_b)
    """

    def integrand(self) -> sp.Expr:
        return g_product(self[0]) if len(self) == 1 else sp.prod(E(g_product(o)) for o in self)

    def expression(self) -> sp.Expr:
        z_count, x_count = slots(self)
        columns = zip("z" * z_count + "x" * x_count, FREE + SUMMED, strict=False)
        return E(self.integrand() * sp.prod(named(f"{name}_{index}") for name, index in columns))


JACOBIAN = Moment([(1,)])


class Tree(NamedTuple):
    """A derivative of the score, as a centred sample mean or as a mean, applied to its children."""

    sampled: bool
    children: tuple["Tree", ...]


@dataclass(frozen=True, order=True, repr=False)
class Network(_Printed):
    """A product of moments. Edge (i, j) contracts a z of moment i with an x of moment j.

    j = -1 and j = -2 are the result's free indices. In print, w = G⁻¹z, with G the Jacobian.
    """

    moments: tuple[Moment, ...]
    edges: Edges

    def expression(self) -> sp.Expr:
        return contracted([moment.integrand() for moment in self.moments], self.edges)

    def symmetrised(self, labels: list) -> tuple[tuple, Edges]:
        """`canonical`, with these labels for the moments, and the same for a matrix's transpose."""
        edges = list(self.edges)
        if all(destination != -2 for _, destination in edges):
            return canonical(labels, edges)
        transposed = [(i, j if j >= 0 else -3 - j) for i, j in edges]
        return min(canonical(labels, edges), canonical(labels, transposed))


def contracted(integrands: list[sp.Expr], edges: Edges) -> sp.Expr:
    """A product of expectations, with an index on every edge."""
    summed, factors = iter(SUMMED), list(integrands)
    for source, destination in edges:
        index = FREE[-1 - destination] if destination < 0 else next(summed)
        factors[source] *= named(f"w^{index}")
        if destination >= 0:
            factors[destination] *= named(f"x_{index}")
    return sp.prod(map(E, factors))


def with_indices(quantity: str) -> sp.Symbol:
    return named(f"{quantity}^{FREE[: QUANTITIES[quantity][0]]}")


def in_index_notation(quantity: str, fixed_rows: bool) -> Equation:
    terms = (weight * net.expression() for net, weight in networks(quantity, fixed_rows).items())
    return Equation(with_indices(quantity), sp.Add(*terms))


def slots(moment: Sequence[Orders]) -> tuple[int, int]:
    """How many z and how many x a moment has."""
    return sum(map(len, moment)), sum(map(sum, moment))


@cache
def error_term(order: int) -> dict[Tree, sp.Rational]:
    """The term of order n^(-order/2) in the estimator's error."""
    terms: dict[Tree, sp.Rational] = defaultdict(int)
    for sampled, count in product((True, False), range(order + 1)):
        if not sampled and count < 2:
            continue  # the mean score is zero, and its gradient is the D being solved for
        for orders in product(range(1, order), repeat=count):
            if sum(orders) + sampled == order:
                for children in product(*(error_term(j).items() for j in orders)):
                    tree = Tree(sampled, tuple(sorted(child for child, _ in children)))
                    terms[tree] -= sp.prod(c for _, c in children) / sp.Integer(factorial(count))
    return dict(terms)


@cache
def networks(quantity: str, fixed_rows: bool = False) -> dict[Network, sp.Rational]:
    """b, m1 or m2 as a sum of networks.

    >>> networks("b")
    {E(g**2*w^c*w^d)*E(g''*w^a*x_c*x_d): -1/2, E(g*g'*w^a*w^c*x_c): 1}
    """
    total: dict[Network, sp.Rational] = defaultdict(int)
    for pairing, weight in pairings(quantity, fixed_rows):
        total[_network(*pairing)] += weight
    return {network: total[network] for network in sorted(total) if total[network]}


class Pairing(NamedTuple):
    """The vertices of some trees, each a derivative of the score, gathered into moments.

    Attributes:
        moments: For each moment its blocks, and for each block its vertices.
        orders: Each vertex's order of derivative.
        parents: The vertex that each one feeds; -1 and -2 are the result's free indices.
    """

    moments: list[list[list[int]]]
    orders: list[int]
    parents: list[int]


def pairings(quantity: str, fixed_rows: bool = False) -> Iterator[tuple[Pairing, sp.Rational]]:
    """Every term of b, m1 or m2 with its weight, before like terms are gathered."""
    indices, power = QUANTITIES[quantity]
    for orders in product(range(1, 2 * power + 1), repeat=indices):
        if sum(orders) <= 2 * power:
            for forest in product(*(error_term(j).items() for j in orders)):
                weight = sp.prod(c for _, c in forest)
                for pairing, count in _pairings([tree for tree, _ in forest], power, fixed_rows):
                    yield pairing, weight * count


def _pairings(forest: list[Tree], power: int, fixed_rows: bool) -> Iterator[tuple[Pairing, int]]:
    """The part of order n^(−power) in the mean of a product of trees, as pairings with weights.

    The mean of a product of centred sample means is a sum over their partitions into groups, and
    a group's joint cumulant κ, for one row, is a sum over its partitions π into blocks:

        E Π means = Σ Π_groups κ(group) / n^(|group| − 1)
        κ(group) = Σ_π (−1)^(|π| − 1) (|π| − 1)! Π_blocks E Π block

    A group of one gives zero, and so does a block that is the score alone. Each block is a moment;
    but with fixed rows κ is averaged over the rows, so all the blocks of a group are one moment.
    """
    vertices: list[Tree] = []
    parents: list[int] = []
    waiting = [(tree, -1 - i) for i, tree in enumerate(forest)]
    while waiting:
        tree, parent = waiting.pop()
        waiting += [(child, len(vertices)) for child in tree.children]
        vertices.append(tree)
        parents.append(parent)
    orders = [len(vertex.children) for vertex in vertices]
    means = [[[v]] for v, vertex in enumerate(vertices) if not vertex.sampled]
    for groups in multiset_partitions([v for v, vertex in enumerate(vertices) if vertex.sampled]):
        if min(map(len, groups)) < 2 or sum(len(group) - 1 for group in groups) != power:
            continue
        for cumulants in product(*(list(multiset_partitions(group)) for group in groups)):
            blocks = [block for cumulant in cumulants for block in cumulant]
            if any(len(block) == 1 and orders[block[0]] == 0 for block in blocks):
                continue
            count = sp.prod((-1) ** (len(c) - 1) * factorial(len(c) - 1) for c in cumulants)
            nodes = list(cumulants) if fixed_rows else [[block] for block in blocks]
            yield Pairing(nodes + means, orders, parents), count


def _network(nodes: list[list[list[int]]], orders: list[int], parents: list[int]) -> Network:
    def moment(node: list[list[int]]) -> Moment:
        return Moment(sorted(tuple(sorted(orders[v] for v in block)) for block in node))

    kept = [node for node in nodes if moment(node) != JACOBIAN]  # G⁻¹G is the identity
    home = {v: i for i, node in enumerate(kept) for block in node for v in block}

    def destination(vertex: int) -> int:
        parent = parents[vertex]
        if parent < 0:
            return parent
        return home[parent] if parent in home else destination(parent)

    return Network(*canonical([moment(n) for n in kept], [(home[v], destination(v)) for v in home]))


def canonical(labels: list, edges: list[tuple[int, int]]) -> tuple[tuple, tuple]:
    """The least numbering of a labelled graph, so that equal networks compare equal."""
    forms = []
    for order in permutations(range(len(labels))):
        new = {old: i for i, old in enumerate(order)}
        renumbered = sorted((new[a], new.get(b, b)) for a, b in edges)
        forms.append((tuple(labels[i] for i in order), tuple(renumbered)))
    return min(forms)


def divergent_terms(score: Score, method: Method) -> dict[tuple, list[sp.Expr]]:
    """The weights of E δ² in m2, gathered by the tensor contraction that they multiply.

    Each list must sum to zero; the contractions are general, so that holds for every k.
    """
    gathered: dict[tuple, list[sp.Expr]] = defaultdict(list)
    for network, weight in networks("m2").items():
        for i, (orders,) in enumerate(network.moments):
            for at, size in expectation(score, orders, method).divergent.items():
                labels = [((-1,),) if j == i else m for j, m in enumerate(network.moments)]
                gathered[at, *canonical(labels, list(network.edges))].append(weight * size)
    return dict(gathered)
