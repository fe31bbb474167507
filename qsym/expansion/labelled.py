"""b, m1 and m2 for any system of equations, as networks whose every slot has a label.

A linear score's moments are symmetric in their z and in their x, so its networks only say which
moments are joined. In a general system E[∂ⱼsₐ s_b] is not symmetric in a and b, so a network must
say which factor of a moment each index belongs to. The terms are the same `pairings`.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import sympy as sp

from qsym.core.display import latex
from qsym.core.symbols import E, named
from qsym.expansion.delta import Orders
from qsym.expansion.networks import FREE, SUMMED, Pairing, pairings

# A factor is a derivative of w = G⁻¹s: the index of its equation, then those of its derivatives.
Factor = str


@dataclass(frozen=True, order=True, repr=False)
class LabelledNetwork:
    """A product of moments, summed over each index that stands twice. a and b are free.

    >>> LabelledNetwork((("c", "ac"),))
    E(w^a_c*w^c)
    """

    moments: tuple[tuple[Factor, ...], ...]

    @property
    def orders(self) -> list[Orders]:
        """Of each moment: how often each of its factors is differentiated."""
        return [tuple(len(factor) - 1 for factor in moment) for moment in self.moments]

    @property
    def subscripts(self) -> str:
        """For `numpy.einsum`. A moment's axes are those of its factors, one after another."""
        inputs = ",".join(map("".join, self.moments))
        return f"{inputs}->{''.join(index for index in FREE if index in inputs)}"

    def expression(self) -> sp.Expr:
        def symbol(factor: Factor) -> sp.Symbol:
            return named(f"w^{factor[0]}_{factor[1:]}".removesuffix("_"))

        return sp.prod(E(sp.prod(map(symbol, moment))) for moment in self.moments)

    def __repr__(self) -> str:
        return str(self.expression())

    def _repr_latex_(self) -> str:
        return f"${latex(self.expression())}$"


@cache
def labelled_networks(quantity: str) -> dict[LabelledNetwork, sp.Rational]:
    """b, m1 or m2 as a sum of networks.

    >>> labelled_networks("b")
    {E(w^a_cd)*E(w^c*w^d): -1/2, E(w^a_c*w^c): 1}
    """
    total: dict[LabelledNetwork, sp.Rational] = defaultdict(int)
    for pairing, weight in pairings(quantity):
        total[_labelled(pairing)] += weight
    return {network: total[network] for network in sorted(total) if total[network]}


def moments_in(quantity: str) -> list[Orders]:
    """The moments that a quantity is made of.

    >>> moments_in("b")
    [(0, 0), (0, 1), (2,)]
    """
    return sorted({orders for network in labelled_networks(quantity) for orders in network.orders})


def _labelled(pairing: Pairing) -> LabelledNetwork:
    """The least of the ways to write it, so that equal networks compare equal."""
    orders, parents = pairing.orders, pairing.parents
    # A Jacobian that stands alone is the identity.
    blocks = [block for (block,) in pairing.moments if [orders[v] for v in block] != [1]]
    kept = {vertex for block in blocks for vertex in block}

    def parent(vertex: int) -> int:
        above = parents[vertex]
        return above if above < 0 or above in kept else parent(above)

    def written(moments: tuple[tuple[int, ...], ...]) -> LabelledNetwork:
        summed, vertices = iter(SUMMED), [vertex for moment in moments for vertex in moment]
        index = {v: FREE[-1 - parent(v)] if parent(v) < 0 else next(summed) for v in vertices}
        factors = {
            v: index[v] + "".join(index[c] for c in vertices if parent(c) == v) for v in kept
        }
        return LabelledNetwork(tuple(tuple(factors[v] for v in moment) for moment in moments))

    def rising(block: list[int]) -> list[tuple[int, ...]]:
        wanted = sorted(orders[v] for v in block)
        return [each for each in permutations(block) if [orders[v] for v in each] == wanted]

    return min(written(way) for each in permutations(blocks) for way in product(*map(rising, each)))
