"""The steps of a derivation, read from the objects that computed it."""

import sympy as sp

from qsym.algebra.tidying import tidy
from qsym.core.display import Equation, Step
from qsym.core.errors import ConditionError
from qsym.core.symbols import E, named
from qsym.expansion import delta
from qsym.expansion.delta import Method, Orders, expectation, g_product
from qsym.expansion.networks import Tree, divergent_terms, error_term, in_index_notation, networks
from qsym.lattice.kinds import Lattice, lattice_of
from qsym.model.design import Design
from qsym.model.scores import Score
from qsym.moments.error_factors import error_factor
from qsym.moments.population import Population
from qsym.results.closed_forms import error_atoms
from qsym.results.quantities import Expansion

_DIVERGENT = E(delta.DELTAS[0] ** 2)
_LAGS = Step(
    "Lags",
    "That pairs each row with itself. With an ar1 regressor the scores are martingale differences, "
    "so m1 stays as it is, and b gains the sum over l >= 1 of the mean of V in one row times d in "
    "the row l before it. That sum is the term called lag.",
    (),
)


def _tree(tree: Tree) -> sp.Expr:
    count = len(tree.children)
    name = ("d", "V", "W")[count] if tree.sampled else f"H{count}"
    return sp.Function(name)(*map(_tree, tree.children)) if count else named(name)


def _used_orders() -> list[Orders]:
    found = {orders for network in networks("m2") for (orders,) in network.moments} | {(1,)}
    return sorted(found, key=lambda orders: (sum(orders), len(orders)))


def steps(design: Design, method: Method) -> list[Step]:
    """The steps that hold at every tau."""
    score = design.score
    functionals = {orders: expectation(score, orders, method) for orders in _used_orders()}
    derivatives = [
        Equation(
            g_product((j,)),
            tidy(form, [delta.STEP, *delta.DELTAS]),
            f"near u = {at}" if len(score.psi.breaks) > 1 else "",
        )
        for at, forms in delta.local_forms(score).items()
        for j, form in enumerate(forms)
    ]
    rules = {term: reduced for f in functionals.values() for term, reduced in f.rules}
    factors = []
    for orders, functional in functionals.items():
        value = error_factor(score, functional) + sum(functional.divergent.values()) * _DIVERGENT
        factors.append(
            Equation(E(g_product(orders)), tidy(value, [*error_atoms(value), _DIVERGENT]))
        )
    fixed, is_persistent = bool(design.regressors.rows), bool(design.regressors.persistent)
    quantities = ("b", "m1") if is_persistent else ("b", "m1", "m2")
    return [
        Step(
            "Score",
            "The estimator solves sum z g(t) = 0, with t = x'(beta - beta0) - u and "
            "g(t) = -psi(-t).",
            (Equation(delta.psi_symbol(0), score.psi.expression()),),
        ),
        Step("Derivatives", _derivatives_text(score), tuple(derivatives)),
        Step("Rules", _rules_text(score, method), tuple(Equation(*rule) for rule in rules.items())),
        Step(
            "Expectations",
            "Over the error, given the regressors. By parts, the j-th derivative of delta gives "
            "the j-th derivative of the density.",
            tuple(factors),
        ),
        inversion(),
        Step(
            "Pairing",
            "Two sample means give a covariance, three a third cumulant, four their three "
            "pairings. Repeated indices are summed, and w is z times the inverse Jacobian.",
            tuple(in_index_notation(quantity, fixed) for quantity in quantities),
        ),
        *([_LAGS] if is_persistent else []),
        _checks(score, method),
    ]


def inversion() -> Step:
    return Step(
        "Inversion",
        "The estimator's error is a1 + a2 + a3 + ..., where d, V and W are the centred sample "
        "means of the scaled score and its first two derivatives, and H2, H3 the means of its "
        "second and third.",
        tuple(
            Equation(named(f"a{j}"), sp.Add(*(c * _tree(t) for t, c in error_term(j).items())))
            for j in (1, 2, 3)
        ),
    )


def _derivatives_text(score: Score) -> str:
    if score.cusps:
        return (
            "The score has a cusp, so the derivatives are put on the density: the j-th derivative "
            "of E g(t)^k is E[g^k Rj], where Rj is the density's j-th derivative over the density."
        )
    if score.psi.breaks:
        return "H is the step at a break, and delta its derivative."
    return "The score is smooth, so its derivatives are the ordinary ones."


def _rules_text(score: Score, method: Method) -> str:
    if method.route == "smooth" or score.cusps:
        return "No delta is used: each expectation is a derivative of M_j(t) = E g(t)^j."
    if method.convention == "wang":
        return "Wang's convention puts H for H^2 next to a delta, which the chain rule forbids."
    return "Each follows from the chain rule. H^2 = H is used only where no delta multiplies it."


def _checks(score: Score, method: Method) -> Step:
    if score.cusps:
        return Step("Checks", "With a cusp there is one route only, so none is compared.", ())
    gathered = divergent_terms(score, method).values()
    sums = {
        sp.Add(*(w * _DIVERGENT for w in weights), evaluate=False): sum(weights)
        for weights in gathered
    }
    text = "No delta is squared."
    if sums:
        text = (
            f"E delta^2 diverges. It multiplies {len(gathered)} contractions, and cancels in each."
        )
    agree = "agree" if delta.routes_agree(score, method.convention) else "do NOT agree"
    return Step(
        "Checks",
        f"{text} The delta rules {agree} with the route through M_j(t) = E g(t)^j, which uses no "
        "delta.",
        tuple(Equation(terms, sp.expand(total)) for terms, total in sums.items()),
    )


def numeric_steps(
    population: Population, expansion: Expansion, tau: sp.Rational | None
) -> list[Step]:
    """The steps that follow at one tau."""
    design = population.design
    where = "" if tau is None else f" at tau = {float(tau):g}"
    found = []
    if design.is_separable and population.target.has_numbers:
        values = []
        for orders in _used_orders():
            try:
                values.append(Equation(E(g_product(orders)), population.error_factor(orders)))
            except ConditionError as error:
                values.append(Equation(E(g_product(orders)), None, str(error)))
        found.append(Step(f"Values{where}", "The finite parts, at a scale of one.", tuple(values)))
    for quantity, smooth in expansion.smooth.items():
        weights, equations = networks(quantity, bool(design.regressors.rows)), []
        parts = population.terms(quantity)
        all_numbers = all(part[-1].is_number for part in parts.values())
        for j, (network, part) in enumerate(parts.items(), 1):
            term, value = weights[network] * network.expression(), sp.factor_terms(part[-1])
            if all_numbers:
                equations.append(Equation(term, value))
            else:
                equations += [Equation(named(f"T{j}"), side) for side in (term, value)]
        if quantity == "b" and expansion.lag is not None:
            equations.append(Equation(named("lag"), expansion.lag[-1], "the sum over earlier rows"))
        total = expansion.values.get(quantity)
        if total is not None:
            lattice = sp.expand(total[-1] - smooth[-1])
            if lattice != 0 and lattice_of(design) is not Lattice.NONE:
                equations.append(Equation(named("lattice"), lattice, lattice_of(design).value))
            equations.append(Equation(named(quantity), sp.expand(total[-1])))
        title = f"Terms of {quantity} for {design.terms[-1]}{where}"
        found.append(Step(title, expansion.reasons.get(quantity, ""), tuple(equations)))
    return found
