"""The expansion of any estimating equation, in scalars or in matrices.

A row's score is g = z h(x′t − y), so its j-th derivative holds z, j factors x and h⁽ʲ⁾. The
networks of `qsym.expansion.networks` are rewritten here without indices.
"""

from collections import defaultdict
from functools import cache
from math import factorial

import sympy as sp

from qsym.expansion.delta import Orders
from qsym.expansion.networks import Moment, Network, networks
from qsym.moments.population import VARIANCE
from qsym.proofs import letters
from qsym.proofs.collecting import by_product, times
from qsym.proofs.letters import ERROR, ERROR_TERMS, MEANS, SAMPLE_MEANS, Letter, Mean

# Beside a step, h′² and h h″ have no means of their own. Only their sum is needed, under this key.
SUM, IN_SUM = (1, 1), (0, 2)
FACTORS: list[Orders] = [(0, 0), (1,), (0, 1), (2,), (0, 0, 0), (0, 0, 1), SUM, (3,)]

_A, _B = -1, -2  # the free indices of a network


def taylor_series() -> list[sp.Expr]:
    """The terms of the mean score at the estimate, to third order in its error."""
    derivatives = [MEANS.get(j, 0) + SAMPLE_MEANS.get(j, 0) for j in range(4)]
    return [each * ERROR**j / factorial(j) for j, each in enumerate(derivatives)]


@cache
def inversion() -> dict[int, sp.Expr]:
    """G times each term of the error, in the terms before it. A sample mean is of the first order.

    >>> inversion()[2]
    -D_1*a_1 - G_2*a_1**2/2
    """
    size = sp.Dummy()
    scaled = {mean: size * mean for mean in SAMPLE_MEANS.values()}
    scaled[ERROR] = sum(size**j * term for j, term in ERROR_TERMS.items())
    series = sp.expand(sp.Add(*taylor_series()).xreplace(scaled))
    return {j: MEANS[1] * term - series.coeff(size, j) for j, term in ERROR_TERMS.items()}


def as_multilinear(expression: sp.Expr) -> sp.Expr:
    """For several coefficients: G₂ a₁² is written G₂[a₁, a₁]."""
    found = []
    for term in sp.Add.make_args(sp.expand(expression)):
        number, product = term.as_coeff_Mul()
        array, vectors = product.as_independent(ERROR, *ERROR_TERMS.values(), as_Add=False)
        powers = sorted(vectors.as_powers_dict().items(), key=str) if vectors != 1 else []
        names = [vector.name for vector, power in powers for _ in range(power)]
        applied = f"[{', '.join(names)}]" if len(names) > 1 else " ".join(["", *names])
        found.append(number * Letter(array.name + applied))
    return sp.Add(*found)


def _spelt(orders: Orders, base: str) -> str:
    powers = {order: orders.count(order) for order in orders}
    return "".join(
        base + "'" * order + (f"^{power}" if power > 1 else "") for order, power in powers.items()
    )


def _name(orders: Orders, base: str) -> str:
    return (
        f"{_spelt(SUM, base)} + {_spelt(IN_SUM, base)}" if orders == SUM else _spelt(orders, base)
    )


def scalar_mean(orders: Orders) -> Letter:
    """The mean of a product of g's derivatives, for one coefficient."""
    if len(orders) == 1:
        return MEANS[orders[0]]
    return Letter(rf"\mathrm{{E}}[{_name(orders, 'g')}]")


def row_factor(orders: Orders, other_row: bool = False, given_row: bool = False) -> Letter:
    """A product of h's derivatives; with `given_row`, its mean over the error, under a bar."""
    text = _name(orders, r"\tilde h" if other_row else "h")
    if given_row:
        return Letter(rf"\overline{{{text}}}")
    return Letter(f"({text})" if orders == SUM else text)


def _with_sum(expression: sp.Expr, whole: sp.Expr, square: sp.Expr, rest: sp.Expr) -> sp.Expr:
    """With h h″ written as the sum less h′², so that h′² drops out."""
    found = sp.expand(expression.xreplace({rest: whole - square}))
    assert not found.has(square), "h′² and h h″ enter with the same weights"
    return found


@cache
def in_scalars(quantity: str) -> sp.Expr:
    """b, m1 or m2 for one coefficient and random rows.

    >>> print(in_scalars("m1"))
    \\mathrm{E}[g^2]/G**2
    """
    apart: dict[Orders, sp.Expr] = {SUM: sp.Dummy(), IN_SUM: sp.Dummy()}
    total = sp.Add(
        *(
            weight
            * sp.prod(apart.get(orders) or scalar_mean(orders) for (orders,) in network.moments)
            / MEANS[1] ** len(network.edges)
            for network, weight in networks(quantity).items()
        )
    )
    total = _with_sum(total, scalar_mean(SUM), *apart.values())
    return total + in_scalars("m1") - letters.M1 if quantity == "m2" else total


def by_power_of_jacobian(expression: sp.Expr) -> sp.Expr:
    """With one fraction for each power of G."""
    return sp.Add(*(times(*pair) for pair in by_product(expression, [MEANS[1]]).items()))


def _links(network: Network) -> tuple[list[int], list[tuple[int, str, int]]]:
    """The moments other than variances, and the inner products that join them.

    (i, "w", j) is row i's w against row j's x. A variance joins two x through m1: (i, "x", j).
    """
    variances = [i for i, moment in enumerate(network.moments) if moment == VARIANCE]
    links = [(i, "w", j) for i, j in network.edges if i not in variances]
    for variance in variances:
        low, high = sorted(end for source, end in network.edges if source == variance)
        links.append((high, "x", low))
    return [i for i in range(len(network.moments)) if i not in variances], links


def _inner_product(link: tuple[int, str, int], own: int) -> sp.Expr:
    source, vector, end = link
    if source != end:
        by_w = letters.CROSS if end == own else letters.OTHER_CROSS
        return by_w if vector == "w" else letters.COVARIANCE
    if vector == "w":
        return letters.LEVERAGE if end == own else letters.OTHER_LEVERAGE
    return letters.SPREAD if end == own else letters.OTHER_SPREAD


def _integrand(network: Network, fixed: bool, apart: dict[Orders, sp.Expr]) -> sp.Expr:
    """A network, or its transpose, as what stands in an expectation over one row or two."""

    def factors(moment: Moment, other_row: bool = False) -> sp.Expr:
        return sp.prod(apart.get(o) or row_factor(o, other_row, fixed) for o in moment)

    rows, links = _links(network)
    if not rows:
        return letters.M1
    free = sorted((vector, i) for i, vector, end in links if end < 0)  # w comes first
    own, inner = free[0][1], [link for link in links if link[2] >= 0]
    product = factors(network.moments[own])
    if len(free) == 1:
        return product * sp.prod(_inner_product(link, own) for link in inner) * letters.W
    vector, second = free[1]
    outer = letters.OUTER["own" if second == own else "other", vector]
    other = next((i for i in rows if i != own), None)
    loops = [link for link in inner if link[0] == link[2] == other]
    if not loops:
        product *= 1 if other is None else factors(network.moments[other], other_row=True)
        return product * sp.prod(_inner_product(link, own) for link in inner) * outer

    def share_of_b(row: int) -> sp.Expr:
        """A row with a loop is one of b's terms. They all occur alike, and add up to b."""
        terms = networks("b", fixed)
        (weight,) = (w for term, w in terms.items() if network.moments[row] in term.moments)
        return 1 / (weight * len(terms))

    assert other is not None
    if second == own:
        return product * share_of_b(other) * letters.FITTED_BIAS * outer
    return share_of_b(own) * share_of_b(other) * letters.BIAS_SQUARED


@cache
def integrand(quantity: str, fixed: bool) -> sp.Expr:
    """b, m1 or m2 for any k, multiplied out and without the expectation that `in_matrices` adds."""
    if quantity == "m1":
        (weight,) = networks("m1", fixed).values()
        return weight * row_factor((0, 0), given_row=fixed) * letters.OUTER["own", "w"]
    apart: dict[Orders, sp.Expr] = {SUM: sp.Dummy(), IN_SUM: sp.Dummy()}
    terms = networks(quantity, fixed).items()
    total = sp.Add(*(weight * _integrand(network, fixed, apart) for network, weight in terms))
    return _with_sum(total, row_factor(SUM, given_row=fixed), *apart.values())


def in_matrices(terms: sp.Expr) -> sp.Expr:
    """An `integrand` with one expectation for each vector or outer product that it holds."""
    vectors = [letters.W, *letters.OUTER.values()]
    found: dict[sp.Expr, sp.Expr] = defaultdict(int, by_product(terms, vectors))
    total = found.pop(sp.S.One, sp.S.Zero)
    for vector, weight in found.items():
        is_symmetric = vector in (letters.W, letters.OUTER["own", "w"])
        total += (Mean if is_symmetric else letters.SymmetricMean)(weight * vector)
    return total
