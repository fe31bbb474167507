"""The general result for any k, in index notation."""

from collections import defaultdict

import sympy as sp

from qsym.algebra.tidying import tidy
from qsym.core.display import Equation
from qsym.core.symbols import E, named
from qsym.expansion.delta import Method, expectation
from qsym.expansion.networks import contracted, networks, slots, with_indices
from qsym.model.scores import Score
from qsym.moments.error_factors import error_factor
from qsym.results.closed_forms import error_atoms

LEGEND = (
    "Repeated indices are summed. w = G^-1 z, with z the instruments (x itself if there are none). "
    "Inside an expectation, f, f1, f2 and the score's moments are conditional on x and z. "
    "m2 is made symmetric in a and b, and lattice terms are left out."
)


def general_terms(score: Score, method: Method, quantity: str) -> sp.Expr:
    """One of b, m1, m2: networks that are alike, or transposes, are added together."""
    gathered: dict[tuple, sp.Expr] = defaultdict(int)
    integrands: dict[str, sp.Expr] = {}
    for network, weight in networks(quantity).items():
        labels = []
        for (orders,) in network.moments:
            value = sp.factor(error_factor(score, expectation(score, orders, method)))
            outside, inside = value.as_independent(*error_atoms(value), as_Add=False)
            weight *= outside
            integrands[str(inside)] = inside
            labels.append((slots((orders,)), str(inside)))
        gathered[network.symmetrised(labels)] += weight
    products = {
        contracted([integrands[name] for _, name in labels], edges): weight
        for (labels, edges), weight in gathered.items()
    }
    return sp.Add(*(tidy(weight, []) * product for product, weight in products.items()))


def theorem(score: Score, method: Method) -> list[Equation]:
    """G, b, m1, m2 and the bias-corrected estimator's m2, for any k."""
    gradient = error_factor(score, expectation(score, (1,), method))
    results = [
        Equation(with_indices(q), general_terms(score, method, q)) for q in ("b", "m1", "m2")
    ]
    corrected = named("m2^ab") - named("b^a") * named("b^b")
    return [
        Equation(named("G_ab"), E(gradient * named("z_a") * named("x_b"))),
        *results,
        Equation(named("c2^ab"), corrected, "m2 of the estimator less b/n"),
    ]
