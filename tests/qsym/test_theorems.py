"""Claims beside the derived formula, by algebra alone."""

import mutants
import pytest
import sympy as sp

from qsym import Claim
from qsym.theorems.comparison import DIFFERENT, SAME, SAME_BUT_LATTICE, compare
from qsym.theorems.scope import scope_of
from qsym.theorems.search import Search

ALONE = {"x": "any", "intercept": False}
NO_SLOPE = "(1/2 - tau)/f*E(x1^3)/E(x1^2)^2/n"


def compared(formula, assumes=(), **design):
    return compare(scope_of(Claim("bias", formula, assumes=assumes), design))


@pytest.mark.parametrize(
    ("formula", "outcome"),
    [
        ("(1 - tau - frac(n*tau))/n", SAME),
        ("(1 - tau - frac(n*tau))/(n + 1)", SAME),
        ("(1/2 - tau)/n", SAME_BUT_LATTICE),
        ("(1 - tau)/n", DIFFERENT),
    ],
)
def test_a_missing_lattice_term_is_told_from_an_error(formula, outcome):
    assert compared(formula, error="uniform(0, 1)", ties="upper").outcome == outcome


def test_a_claim_is_judged_within_its_assumptions():
    assert compared(NO_SLOPE, ["f1 = 0"], **ALONE).outcome == SAME
    assert compared("0", ["E(x1^3) = 0"], **ALONE).outcome == SAME
    assert compared("0", ["symmetric error", "tau = 1/2"], **ALONE).outcome == SAME
    assert compared("0", ["symmetric error"], **ALONE).outcome == DIFFERENT


def test_the_search_stays_inside_the_assumptions():
    scope = scope_of(Claim("bias", "0", assumes=["symmetric error", "odd n", "tau > 1/2"]), ALONE)
    case = next(Search(scope).counterexamples({*scope.layouts}))
    assert case.point.error.startswith(("normal", "uniform", "logistic"))
    assert case.n % 2 == 1 and case.tau > sp.Rational(1, 2)


def test_a_marginal_density_is_named_and_holds_with_equal_scales():
    formula = "((1/2 - tau)/f - tau*(1 - tau)*f1/(2*f^3))*E(x1^3)/E(x1^2)^2/n"
    found = compared(formula, scale="any", **ALONE)
    assert (found.slip.name, found.slip_explains_all) == ("the marginal density", True)
    assert "with equal scales" in found.holds


def test_a_transpose_matters_only_with_instruments():
    where = {"G": "Ef(z*x')", "V": "tau*(1 - tau)*inv(G)*E(z*z')*inv(G)"}
    formula = "inv(G)*((1/2 - tau)*Ef(z*(x'*inv(G)*z)) - Ef1(z*(x'*V*x))/2)/n"
    claim = Claim("bias", formula, where=tuple(where.items()))
    assert compare(scope_of(claim, {"x": "any", "scale": "any"})).outcome == SAME
    found = compare(scope_of(claim, {"estimator": "ivqr", "x": "any", "z": "any"}))
    assert found.outcome == DIFFERENT and found.correction.wrong


@pytest.mark.slow
@pytest.mark.long
def test_algebra_agrees_with_numpy_on_which_mutants_differ():
    theorem = mutants.WANG
    for mutant in list(mutants.mutants(theorem))[::7]:
        claim = Claim("bias", mutant.texts["bias"], where=(("Q", mutant.texts["Q"]),))
        differs = compare(scope_of(claim, theorem.design)).differs
        assert differs == (mutants.right_verdict(mutant, theorem) == "refuted")


SMOOTH = "(1/2 - tau)/f - tau*(1 - tau)*f1/(2*f^3)"


@pytest.mark.parametrize(
    "formula",
    [
        f"({SMOOTH} + (floor(n*tau) - n*tau + 1/2)/f)/n",
        f"({SMOOTH})/n + (floor(n*tau) + 1/2)/(n*f) - tau/f",
    ],
)
def test_parts_that_grow_with_n_cancel_exactly(formula):
    assert compared(formula, ties="upper").outcome == SAME


def test_symmetric_laws_do_not_stand_for_all_with_mean_zero():
    # The density 2 + u − 20u³/3 + 7u⁵ on (−1, 1) has mean and median zero, and b = −1/4.
    assert compared("0", ["tau = 1/2", "E(u) = 0"]).outcome != SAME


def test_a_claim_in_pieces_is_not_taken_for_an_identity():
    formula = "((1/2 - min(tau, 0.96))/f - tau*(1 - tau)*f1/(2*f^3))*E(x1^3)/E(x1^2)^2/n"
    assert "pieces" in compared(formula, **ALONE).reason
    found = compare(scope_of(Claim("bias", formula), ALONE, [sp.Rational(99, 100)]))
    assert (found.outcome, found.holds) == (DIFFERENT, ())
