import pytest
import sympy as sp

from qsym import derive, read_design
from qsym.core.display import text
from qsym.core.reader import read
from qsym.core.symbols import TAU, E, N, Phi_inv, density_symbol, named, normal_cdf, normal_pdf
from qsym.expansion.delta import Method
from qsym.lattice.positions import DENOMINATOR
from qsym.results.closed_forms import ROOT
from qsym.results.theorem import general_terms

NAMES = {"tau": TAU, "n": N}


def evaluated(derivation, expression, tau, n, values):
    """A printed formula, read back with its printed definitions."""
    known = {e.left: e.right for e in derivation.formulas.definitions if e.right is not None}
    known = {left: right for left, right in known.items() if left.is_Symbol}
    for _ in range(3):
        expression = expression.xreplace(known)
    numbers = {named(name): sp.Rational(str(value)) for name, value in values.items()}
    return read(text(expression), "it", NAMES).subs(numbers | {TAU: tau, N: n, DENOMINATOR: tau.q})


@pytest.mark.parametrize(
    ("design", "values"),
    [
        ({"error": "normal(0, sigma)", "x": "exponential(lambda)"}, {"sigma": 0.5, "lambda": 2}),
        ({"error": "logistic(N, S)", "x": "uniform(0, gamma)"}, {"N": 1, "S": 2, "gamma": 3}),
        ({"error": "weibull(beta, 2)"}, {"beta": 1.5}),
        ({"error": "gumbel(0, s)", "x": "bernoulli(p)"}, {"s": 2, "p": 0.3}),
        ({"error": "cauchy(0, s)", "x": "gamma(k, 1)", "intercept": False}, {"s": 2, "k": 3}),
        ({"error": "lognormal(0, s)", "x": ["normal(m, 1)", "exponential(1)"]}, {"s": 0.5, "m": 2}),
        ({"error": "quantile: p^a", "x": "uniform", "scale": "1 + x1"}, {"a": 2}),
    ],
    ids=str,
)
@pytest.mark.parametrize("n", [40, 41])
def test_a_symbolic_formula_takes_the_numeric_value(design, values, n):
    tau, derivation = sp.Rational(1, 4), derive(read_design(**design))
    numbers = derive(read_design(**design, values=values)).at(tau, n)
    assert len(derivation.formulas.results) == 3 * derivation.design.k
    for (term, quantity), formula in derivation.formulas.results.items():
        j = derivation.design.terms.index(term)
        expected = getattr(numbers, quantity)[j, 0 if quantity == "b" else j]
        found = evaluated(derivation, formula, tau, n, values)
        assert float(found) == pytest.approx(float(expected), rel=1e-9, abs=1e-10)


def test_the_normal_formula_is_short():
    formulas = derive(read_design("normal(0, sigma)", "exponential(1)", intercept=False)).formulas
    assert text(formulas.results["x1", "b"]) == (
        "3*sigma*(1 - 2*tau)/(4*phi_tau) + 3*sigma*tau*z_tau*(1 - tau)/(4*phi_tau**2)"
    )
    assert formulas.definitions[1].right == Phi_inv(TAU)


def test_a_quantile_with_no_closed_form_is_a_named_root():
    formulas = derive(read_design("gamma(k, 1)", "normal")).formulas
    assert formulas.results["x1", "m2"].has(ROOT)
    assert any(e.left.has(ROOT) and e.right == TAU for e in formulas.definitions)


def test_closed_forms_of_an_expectiles_moments_equal_quadrature():
    derivation = derive(read_design("normal(0, 2)", estimator="expectile"))
    tau, population = sp.Rational(1, 5), derivation.population(sp.Rational(1, 5))

    def value(left):
        right = next(e.right for e in derivation.formulas.definitions if e.left == left)
        right = right.replace(sp.Function("Phi"), normal_cdf).replace(
            sp.Function("phi"), normal_pdf
        )
        return float(right.subs({TAU: tau, ROOT: population.target.centre}))

    assert value(0) == pytest.approx(0, abs=1e-12)
    assert value(E(named("psi") ** 3)) == pytest.approx(-float(population.error_factor((0, 0, 0))))


def test_the_general_theorem_reduces_to_the_formula_for_one_regressor():
    derivation = derive(read_design(None, "any", intercept=False))
    x, f = named("x1"), density_symbol(0)

    def one_dimension(integrand):
        names = {
            s: x / (f * E(x**2)) if "^" in s.name else x
            for s in integrand.free_symbols
            if s.name[0] in "wx"
        }
        outside, inside = (
            integrand.xreplace(names).xreplace({E(x**2): named("m")}).as_independent(x)
        )
        return outside * (named("m") if inside == x**2 else E(inside))

    for quantity in ("b", "m1", "m2"):
        general = general_terms(derivation.design.score, Method(), quantity)
        general = general.xreplace({e: one_dimension(e.args[0]) for e in general.atoms(E)})
        scalar = derivation.formulas.results["x1", quantity].xreplace({E(x**2): named("m")})
        assert sp.expand(general - scalar) == 0


def test_the_normal_median_has_its_known_second_order_term():
    m2 = derive(read_design("normal")).at(0.5, 101).m2[0]
    assert float(m2) == pytest.approx(float(sp.pi**2 / 4 - sp.pi))


def test_steps_come_from_the_computation():
    def rules(**method):
        steps = derive(read_design("normal"), **method).steps
        return {
            text(e.left): text(e.right)
            for step in steps
            if step.title == "Rules"
            for e in step.equations
        }

    assert rules()["H**2*delta"] == "delta/3"
    assert rules(convention="wang")["H**2*delta"] == "delta/2"
    assert rules(route="smooth") == {}


@pytest.mark.slow
@pytest.mark.parametrize(("ties", "mean_rank"), [("lower", 6), ("upper", 7), ("midpoint", 6.5)])
def test_the_uniform_series_is_that_of_rank_over_n_plus_one(ties, mean_rank):
    bias, _ = derive(read_design("uniform", ties=ties)).series(0.1, 60, 5)
    assert [float(term) for term in bias] == pytest.approx(
        [(mean_rank - 6.1) * (-1) ** j for j in range(5)]
    )


@pytest.mark.parametrize("error", ["exponential(1)", "logistic(0, 1)", "pareto(3)"])
def test_a_law_with_exact_parameters_gives_formulas_without_decimals(error):
    results = derive(read_design(error)).formulas.results
    assert results
    assert not sp.Tuple(*results.values()).has(sp.Float)
