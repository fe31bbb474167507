"""The stochastic expansion for any k: inverts the Taylor series and pairs its sample means.

With the score scaled so that its mean gradient is the identity, the error D of the estimator
solves 0 = d + D + V D + (H2 + W)[D, D]/2 + H3[D, D, D]/6 + ..., where d, V and W are centred
sample means and H2, H3 are means. Each term of D is a tree, and its expectation is a sum of
networks of one-row moments. Nothing here depends on the score, the design or k.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product
from math import factorial
from typing import NamedTuple

import sympy as sp
from sympy.utilities.iterables import multiset_partitions

from qsym.expansion.delta import Method, Orders, expectation
from qsym.model.scores import Score

# One row's moment E[z..z x..x ΠK], where each K is the expectation, given the row's regressors,
# of a product of the score's derivatives. There are several K only for a fixed design.
Moment = tuple[Orders, ...]

# For each result: how many free indices it has, and its power of 1/n.
QUANTITIES = {"m1": (2, 1), "b": (1, 1), "m2": (2, 2)}

_IDENTITY: Moment = ((1,),)


class Tree(NamedTuple):
    """A derivative of the score, as a centred sample mean or as a mean, applied to its children."""

    sampled: bool
    children: tuple["Tree", ...]


@dataclass(frozen=True, order=True)
class Network:
    """A product of moments. Edge (i, j) contracts a z of moment i with an x of moment j.

    j = -1 and j = -2 are the result's free indices.
    """

    moments: tuple[Moment, ...]
    edges: tuple[tuple[int, int], ...]


def slots(moment: Moment) -> tuple[int, int]:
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

    >>> [(network.moments, weight) for network, weight in networks("b").items()]
    [((((0, 0),), ((2,),)), -1/2), ((((0, 1),),), 1)]
    """
    indices, power = QUANTITIES[quantity]
    total: dict[Network, sp.Rational] = defaultdict(int)
    for orders in product(range(1, 2 * power + 1), repeat=indices):
        if sum(orders) <= 2 * power:
            for forest in product(*(error_term(j).items() for j in orders)):
                weight = sp.prod(c for _, c in forest)
                for network, count in _pairings([tree for tree, _ in forest], power, fixed_rows):
                    total[network] += weight * count
    return {network: total[network] for network in sorted(total) if total[network]}


def _pairings(forest: list[Tree], power: int, fixed_rows: bool) -> Iterator[tuple[Network, int]]:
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
    # The joint cumulant of r sample means is one row's, divided by n^(r - 1).
    for groups in multiset_partitions([v for v, vertex in enumerate(vertices) if vertex.sampled]):
        if min(map(len, groups)) < 2 or sum(len(group) - 1 for group in groups) != power:
            continue
        for cumulants in product(*(list(multiset_partitions(group)) for group in groups)):
            blocks = [block for cumulant in cumulants for block in cumulant]
            if any(len(block) == 1 and orders[block[0]] == 0 for block in blocks):
                continue
            count = sp.prod((-1) ** (len(c) - 1) * factorial(len(c) - 1) for c in cumulants)
            nodes = list(cumulants) if fixed_rows else [[block] for block in blocks]
            yield _network(nodes + means, orders, parents), count


def _network(nodes: list[list[list[int]]], orders: list[int], parents: list[int]) -> Network:
    def moment(node: list[list[int]]) -> Moment:
        return tuple(sorted(tuple(sorted(orders[v] for v in block)) for block in node))

    kept = [node for node in nodes if moment(node) != _IDENTITY]
    home = {v: i for i, node in enumerate(kept) for block in node for v in block}

    def destination(vertex: int) -> int:
        parent = parents[vertex]
        return parent if parent < 0 else home[parent] if parent in home else destination(parent)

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
