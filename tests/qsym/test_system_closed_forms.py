"""Closed forms of systems, against published formulas and the linear designs' own."""

from functools import cache

import pytest
import sympy as sp

from qsym import derive, read_design
from qsym.core.display import latex, text
from qsym.core.reader import read
from qsym.core.symbols import TAU, E, named
from qsym.equations.closed.likelihoods import ExponentialFamily
from qsym.equations.derivation import SystemDerivation
from qsym.equations.reading import read_system

SHORTFALL = ("step(q - y) - tau", "q + max(y - q, 0)/(1 - tau) - s")
LINDLEY = "pdf: (1 + u)*exp(-theta*u) on (0, inf)"
INVERSE_GAUSSIAN = "pdf: sqrt(lam/u^3)*exp(-lam*(u - mu)^2/(2*mu^2*u)) on (0, inf)"


@cache
def mle(law, estimate):
    return SystemDerivation(read_system(estimator="mle", error=law, estimate=estimate))


@cache
def typed(equation, estimate, error, **more):
    return SystemDerivation(read_system(equation, estimate, error=error, **more))


def is_same(formula, expected):
    return sp.cancel(formula - read(expected, "the formula", {"tau": TAU})) == 0


# Lindley's is as printed by Mazucheli, Menezes and Nadarajah (2017), The R Journal. The others are
# the textbook results of Cox and Snell's formula.
@pytest.mark.parametrize(
    ("law", "estimate", "term", "b"),
    [
        (
            LINDLEY,
            "theta=0.1866",
            "theta",
            "(theta^3 + 6*theta^2 + 6*theta + 2)*(theta + 1)*theta/(theta^2 + 4*theta + 2)^2",
        ),
        ("rayleigh(s)", "s", "s", "-s/8"),
        (INVERSE_GAUSSIAN, "mu,lam", "lam", "3*lam"),
        (
            "gamma(a, c)",
            "a=2,c=3",
            "a",
            "(a*trigamma(a) - a^2*polygamma(2, a) - 2)/(2*(a*trigamma(a) - 1)^2)",
        ),
    ],
)
def test_known_biases(law, estimate, term, b):
    formula = mle(law, estimate).formulas.results[term, "b"]
    assert is_same(formula, b)
    assert sp.count_ops(formula) <= 20


def test_laws_that_reduce_to_the_gamma_or_the_beta_function():
    pareto = mle("pdf: (1 + xi*u/s)^(-1 - 1/xi)/s on (0, inf)", "xi=0.5,s=1").formulas.results
    assert is_same(pareto["xi", "b"], "-(1 + xi)*(3 + xi)/(1 + 3*xi)")
    assert is_same(pareto["s", "b"], "s*(3 + 5*xi + 4*xi^2)/(1 + 3*xi)")
    weibull = mle("weibull(a, c)", "a=2,c=1").formulas.results
    assert float(weibull["a", "b"] / named("a")) == pytest.approx(1.3795, abs=5e-5)
    assert float(weibull["a", "m2"].subs(named("a"), 2)) == pytest.approx(22.9714, rel=1e-5)


@pytest.mark.parametrize(
    ("derivation", "expected"),
    [
        (lambda: mle("exponential(r)", "r"), ("r", "r^2", "5*r^2")),
        (lambda: typed("1/l - y", "l", "exponential(r)"), ("r", "r^2", "5*r^2")),
        (lambda: mle("normal(m, s)", "m=-1,s=2"), ("-3*s/4", "s^2/2", "7*s^2/16")),
        (
            lambda: typed(("y - a", "(y - a)^2 - c^2"), "a,c", "normal(m, s)"),
            ("-3*s/4", "s^2/2", "7*s^2/16"),
        ),
        (lambda: mle("poisson(m)", "m"), ("0", "m", "0")),
    ],
)
def test_exact_moments_expanded(derivation, expected):
    formulas = derivation().formulas
    found = [each.right for each in formulas.equations(derivation().design.terms[-1])]
    assert all(map(is_same, found, expected))
    assert len(found) == 3
    assert len(formulas.assumes) == 1


def test_an_even_power_has_two_branches():
    formulas = mle("pdf: exp(-((u - m)/s)^4)", "m=0,s=2").formulas
    assert formulas.results["m", "b"] == 0
    assert is_same(formulas.results["s", "b"], "-7*s/8")


def test_an_unstated_law_leaves_its_moments():
    derivation = typed(("y - m", "(y - m)^2 - v"), "m,v", "any")
    assert text(derivation.formulas.results["v", "b"]) == "E(u)**2 - E(u**2)"
    assert derivation.root(None)[1] == -derivation.formulas.results["v", "b"]


def test_the_stated_start_picks_the_root():
    derivation = typed("a^2 - y", "a=-1", "exponential(r)")
    assert is_same(derivation.root(None)[0], "-1/sqrt(r)")
    assert any("other roots" in note for note in derivation.formulas.notes)


def test_expected_shortfall():
    derivation = typed(SHORTFALL, "q,s", "exponential(1)")
    assert text(derivation.formulas.results["s", "b"]) == "-tau/(2*f)"
    assert derivation.at(0.95, 2000).b[1] == sp.Rational(-19, 2)
    assert float(derivation.root(sp.Rational(19, 20))[1]) == pytest.approx(1 + float(sp.log(20)))
    defined = {str(each.left) for each in derivation.formulas.definitions}
    used = sp.Tuple(*derivation.formulas.results.values()).free_symbols
    assert {symbol.name for symbol in used} - defined == {"tau"}


@pytest.mark.parametrize("n", [100, 102])
def test_the_quantile_s_lattice_term_is_the_linear_design_s(n):
    mine = typed(SHORTFALL, "q,s", "exponential(1)").at(0.3, n)
    theirs = derive(read_design("exponential(1)")).at(0.3, n)
    for quantity in ("b", "m1", "m2"):
        exact = getattr(mine, quantity)[0]
        assert exact.is_Rational
        assert float(exact) == pytest.approx(float(getattr(theirs, quantity)[0]), rel=1e-12)


def test_quantile_regression_has_the_linear_design_s_formula():
    equations = ("tau - step(a + c*x1 - y)", "x1*(tau - step(a + c*x1 - y))")
    mine = typed(equations, "a,c", "any", x="exponential(1)", response="1 + 2*x1 + u").formulas
    theirs = derive(read_design("any", "exponential(1)")).formulas
    for quantity in ("b", "m1", "m2"):
        assert sp.cancel(mine.results["c", quantity] - theirs.results["x1", quantity]) == 0


def test_assumptions_and_conditions():
    assert typed("y^2 - v", "v", "t(d)").formulas.assumes == (named("d") > 6,)
    # The density's kink lies at the median, so only the first order has a formula.
    median = typed("sign(y - m)", "m", "laplace(0, s)").formulas
    assert set(median.results) == {("m", "m1")}
    assert "kink" in median.notes[0]


def test_a_formula_that_disagrees_with_quadrature_is_withheld(monkeypatch):
    right = ExponentialFamily._new_cumulant

    def wrong(self, *statistics):
        return right(self, *statistics) * (sp.Rational(101, 100) if statistics[2:] else 1)

    monkeypatch.setattr(ExponentialFamily, "_new_cumulant", wrong)
    derivation = mle.__wrapped__("exponential(r)", "r=2")
    assert set(derivation.formulas.results) == {("r", "b"), ("r", "m1")}
    assert "withheld" in derivation.formulas.notes[0]
    assert float(derivation.at(None, 100).m2[0]) == pytest.approx(20)


def test_numbers_remain_where_nothing_closes():
    derivation = mle("mixture(w, normal(0, 1), 1 - w, normal(3, 1))", "w=0.3")
    assert not derivation.formulas.results
    assert derivation.at(None, 100).m1[0] > 0.21


def test_a_printed_formula_can_be_read_back():
    for derivation in (mle("gamma(a, c)", "a=2,c=3"), mle("weibull(a, c)", "a=2,c=1")):
        for formula in derivation.formulas.results.values():
            point = {named("a"): 1.7, named("c"): 0.6}
            again = read(text(formula), "the claim").subs(point)
            assert float(again) == pytest.approx(float(formula.subs(point)), rel=1e-12)
    assert latex(read("trigamma(a)^2", "the claim")) == r"{\psi'}(a)^{2}"


def test_each_step_s_terms_add_up():
    derivation = typed(SHORTFALL, "q,s", "exponential(1)")
    steps = {step.title: step for step in derivation.steps}
    *terms, total = (e.right for e in steps["Terms of b for s"].equations if not e.right.has(E))
    assert sp.cancel(sum(terms) - total) == 0
    *terms, total = derivation.numeric_steps(sp.Rational(19, 20))[-1].equations
    assert float(sum(e.right for e in terms)) == pytest.approx(float(total.right), rel=1e-6)


def test_a_formula_says_that_its_steps_must_turn_inside_the_support():
    system = read_system("max(-c, min(c, y - m))", "m", error="uniform(-1, 1)")
    formulas = SystemDerivation(system).formulas
    (note,) = (note for note in formulas.notes if "inside the support" in note)
    assert "q1_tau < 1" in note and "-2*c + q1_tau > -1" in note
    assert not any("- -" in each.words for each in formulas.definitions)
