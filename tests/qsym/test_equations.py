"""The expansion of typed equations, against exact values, the linear engine and invariances."""

from random import Random

import calibration_equations as drawn
import known_limits as known
import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

from qsym import InputError, derive, read_design
from qsym.core.symbols import N
from qsym.equations.derivation import SystemDerivation
from qsym.equations.onset import cautions
from qsym.equations.population import SystemPopulation
from qsym.equations.reading import read_system
from qsym.expansion.labelled import labelled_networks
from qsym.expansion.networks import QUANTITIES, networks
from qsym.results.derivation import as_floats, read_tau

LINE = "y - a - c*x1"
QUANTILE = ["tau - step(a + c*x1 - y)", "x1*(tau - step(a + c*x1 - y))"]


def by_quadrature(equation, estimate, tau=None, n=101, **design):
    """The root, the values and the reasons for those that are missing; no closed form is used."""
    population = SystemPopulation(read_system(equation, estimate, **design), tau and read_tau(tau))
    found = population.expansion()
    known = {symbol: value.subs(N, n) for symbol, value in found.definitions.items()}
    values = {q: as_floats(value.xreplace(known)) for q, value in found.values.items()}
    return population.root, values, found.reasons


def assert_same(values, expected, rtol=1e-6):
    for quantity, wanted in zip(("b", "m1", "m2"), expected, strict=True):
        wanted = np.reshape(np.array(wanted, dtype=float), values[quantity].shape)
        np.testing.assert_allclose(
            values[quantity], wanted, rtol, rtol * np.abs(wanted).max() + 1e-9
        )


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_without_its_labels_a_network_is_the_linear_one(quantity):
    def weights(pairs):
        total = {}
        for moments, weight in pairs:
            total[tuple(sorted(moments))] = total.get(tuple(sorted(moments)), 0) + weight
        return {moments: weight for moments, weight in total.items() if weight}

    labelled = weights((net.orders, w) for net, w in labelled_networks(quantity).items())
    assert labelled == weights(
        ([m[0] for m in net.moments], w) for net, w in networks(quantity).items()
    )


def test_nonlinear_quantile_regression_matches_the_reference():
    # Computed apart from the project, by the route through the smooth moments.
    root, values, _ = by_quadrature(
        "x1*exp(a*x1)*(step(exp(a*x1) - y) - 1/4)",
        "a",
        error="normal(0, 1)",
        x="uniform(0, 2)",
        response="exp(x1/2) + u - Phi_inv(1/4)",
    )
    assert root == pytest.approx([0.5], abs=1e-11)
    assert_same(values, (-0.140334, 0.290617, 1.03981), rtol=3e-6)


@pytest.mark.parametrize(
    "kind", [drawn.nonlinear_least_squares, drawn.nonlinear_quantile, drawn.two_steps]
)
def test_the_last_unknown_has_the_limits_of_another_route(kind):
    case = kind(Random(1))
    values = by_quadrature(**case.design, tau=case.tau)[1]
    assert [values[q][-1, -1] for q in ("b", "m1", "m2")] == pytest.approx(case.limits, rel=1e-6)


@pytest.mark.parametrize("n", [2000, 2007])
@pytest.mark.parametrize("shortfall", ["q + max(y - q, 0)/(1 - tau)", "y*step(y - q)/(1 - tau)"])
def test_value_at_risk_and_expected_shortfall_have_the_exact_limits(shortfall, n):
    equations = ["step(q - y) - tau", f"{shortfall} - s"]
    root, values, _ = by_quadrature(equations, "q,s", 0.95, n, error="exponential(1)")
    assert root == pytest.approx([np.log(20), np.log(20) + 1], rel=1e-11)
    assert values["b"][1, 0] == pytest.approx(-9.5, rel=1e-9)
    assert_same(values, known.exponential_tail(0.95, n))


@pytest.mark.parametrize(
    ("score", "estimator", "columns", "n"),
    [
        ("tau - step(-({}))", "qr", ["1"], 100),
        ("tau - step(-({}))", "qr", ["1"], 102),
        ("tau - ({} < 0)", "qr", ["1", "x1"], 102),
        ("tau - step(-({}))", "qr", ["1", "x1", "x2"], 102),
        ("({0})*abs(tau - step(-({0})))", "expectile", ["1", "x1"], 102),
        ("max(-1, min(1, {}))", "huber(1)", ["1", "x1"], 102),
    ],
)
def test_a_linear_estimator_typed_as_equations_gives_its_special_case(score, estimator, columns, n):
    x = ["exponential(1)", "uniform(0, 1)"][: len(columns) - 1]
    residual = " - ".join(["y", *(f"c{j}*{column}" for j, column in enumerate(columns))])
    equations = [f"{column}*({score.format(residual)})" for column in columns]
    unknowns, response = [f"c{j}" for j in range(len(columns))], " + ".join(["u", *columns])
    values = by_quadrature(equations, unknowns, 0.3, n, error="gumbel", x=x, response=response)[1]
    special = derive(read_design("gumbel", x, estimator=estimator)).at(0.3, n)
    assert_same(values, (special.b, special.m1, special.m2))


def test_a_scale_in_the_response_gives_the_special_case():
    design = {"error": "normal", "x": "uniform(0, 1)"}
    values = by_quadrature(QUANTILE, "a,c", 0.25, **design, response="(0.5 + x1)*u")[1]
    special = derive(read_design(**design, scale="0.5 + x1")).at(0.25, 101)
    assert_same(values, (special.b, special.m1, special.m2))


# Neither has symmetric moments. The first has a kink and a lattice term, and the second is smooth.
SYSTEMS = [
    (["step({0} - y) - 3/10", "{0} + max(y - {0}, 0)^2 - {1}"], {"error": "gamma(3)"}, [2, 6]),
    (["y - exp({0})", "y^2*{0} - {1}^3"], {"error": "gamma(3)"}, [1, 2]),
]
MATRICES = st.lists(st.integers(-3, 3), min_size=4, max_size=4).map(lambda e: sp.Matrix(2, 2, e))


@settings(max_examples=6)
@given(st.sampled_from(SYSTEMS), MATRICES, MATRICES, st.integers(-2, 2))
def test_mixing_changes_nothing_and_a_linear_change_carries_over(system, mixing, change, shift):
    assume(mixing.det() and change.det())
    texts, design, start = system
    root, values, _ = by_quadrature(
        [text.format("a", "c") for text in texts], f"a={start[0]},c={start[1]}", n=102, **design
    )
    # The new unknowns are change × (a, c) + shift.
    old = change.inv() * (sp.Matrix(sp.symbols("p r")) - sp.Matrix([shift, 0]))
    changed = [text.format(*(f"({each})" for each in old)) for text in texts]
    mixed = [f"{row[0]}*({changed[0]}) + {row[1]}*({changed[1]})" for row in mixing.tolist()]
    A = np.array(change, dtype=float)
    p, r = A @ start + [shift, 0]
    new_root, new, _ = by_quadrature(mixed, f"p={p},r={r}", n=102, **design)
    assert new_root == pytest.approx(A @ root + [shift, 0], rel=1e-9)
    assert_same(new, (A @ values["b"], A @ values["m1"] @ A.T, A @ values["m2"] @ A.T))


def test_a_jump_that_moves_with_the_unknown_changes_nothing():
    plain, scaled = (
        by_quadrature(equation, "a", 0.3, 102, error="exponential")[1]
        for equation in ("step(a - log(y)) - tau", "exp(a)*(step(exp(a) - y) - tau)")
    )
    assert_same(scaled, (plain["b"], plain["m1"], plain["m2"]))


def test_quantiles_of_two_linked_variables_are_each_their_own():
    equations, link = ["step(a - y) - tau", "step(c - x1) - tau"], {"x1,u": 0.5}
    values = by_quadrature(
        equations, "a,c", 0.5, error="exponential", x="gumbel", correlation=link
    )[1]
    for j, law in enumerate(["exponential", "gumbel"]):
        alone = derive(read_design(law)).at(0.5, 101)
        own = [values["b"][j, 0], values["m1"][j, j], values["m2"][j, j]]
        assert own == pytest.approx([float(m[0]) for m in (alone.b, alone.m1, alone.m2)], rel=1e-5)


def test_a_misspecified_line_tends_to_the_best_linear_predictor():
    design = {"error": "normal", "x": "uniform(0, 2)", "response": "x1^2 + u"}
    assert by_quadrature([LINE, f"x1*({LINE})"], "a,c", **design)[0] == pytest.approx([-2 / 3, 2])


def test_a_root_far_from_any_usual_value_is_found():
    design = {"error": "normal", "x": "normal(100, 1)", "response": "5000 + 70*x1 + u"}
    assert by_quadrature(QUANTILE, "a,c", 0.5, **design)[0] == pytest.approx([5000, 70])


def test_censored_quantile_regression_has_powells_variance_and_no_m2():
    equations = [f"step(a + c*x1)*({each})" for each in QUANTILE]
    design = {"error": "normal", "x": "uniform(-1, 1)", "response": "max(0, 0.5 + x1 + u)"}
    root, values, reasons = by_quadrature(equations, "a=0.4,c=0.9", 0.5, **design)
    squares = np.array([[1.5, 0.375], [0.375, 0.375]]) / 2  # E x x′ where 0.5 + x1 > 0
    assert root == pytest.approx([0.5, 1])
    np.testing.assert_allclose(values["m1"], np.pi / 2 * np.linalg.inv(squares), rtol=1e-4)
    assert "b" in values and "several roots" in reasons["m2"]


@pytest.mark.parametrize(("response", "scale"), [("1 + x1 + u", None), ("(1 + x1)*u", "1 + x1")])
def test_a_dummy_gives_the_special_case(response, scale):
    design, equations = {"error": "gumbel", "x": "bernoulli(0.4)"}, QUANTILE[::-1]
    values = by_quadrature(equations, "a,c", 0.75, response=response, **design)[1]
    special = derive(read_design(**design, scale=scale)).at(0.75, 101)
    assert_same(values, (special.b, special.m1, special.m2))


def test_a_dummys_lattice_term_is_declared_missing_in_a_nonlinear_model():
    equations = [f"{z}*(tau - step(exp(a + c*x1) - y))" for z in ("1", "x1")]
    design = {"error": "lognormal", "x": "bernoulli(0.4)"}
    _, values, reasons = by_quadrature(equations, "a,c", 0.75, **design)
    in_logs = derive(read_design("normal", "bernoulli(0.4)")).at(0.75, 101)
    np.testing.assert_allclose(values["b"], as_floats(in_logs.b), rtol=1e-8)
    assert "lattice term" in reasons["m2"]


def test_a_probit_far_in_its_tails_has_the_information_matrix():
    weight = "phi(a*x1)*(y - Phi(a*x1))/(Phi(a*x1)*Phi(-a*x1))"
    design = {"error": "normal", "x": "uniform(-1, 1)", "response": "step(12*x1 + u)"}
    root, values, _ = by_quadrature(f"x1*{weight}", "a=10", **design)
    information = quad(lambda t: (t * norm.pdf(t)) ** 2 / (norm.cdf(t) * norm.sf(t)), 0, 12)[0]
    assert [*root, values["m1"][0, 0]] == pytest.approx([12, 12**3 / information])


@pytest.mark.parametrize(
    ("equation", "design", "first_missing", "cause"),
    [
        ("y - a", {"error": "t(2)"}, "m1", "E|s × s| is infinite"),
        ("y - exp(a)", {"error": "pareto(3)"}, "m2", "E|s × s × s| is infinite"),
        ("x1*sign(y - a*x1)", {"error": "normal", "x": "t(3)"}, "b", "is infinite"),
        ("sign(y - a)", {"error": "laplace"}, "b", "has a kink"),
        ("x1*sign(y - a^3*x1)", {"error": "gumbel", "x": "discrete(1, 2)"}, "b", "lattice term"),
    ],
)
def test_a_failed_condition_is_named(equation, design, first_missing, cause):
    _, values, reasons = by_quadrature(equation, "a", **design)
    assert list(values) == list(QUANTITIES)[: list(QUANTITIES).index(first_missing)]
    assert cause in reasons[first_missing]


@pytest.mark.parametrize(
    ("equation", "estimate", "error", "message"),
    [
        ("y - a - c", "a,c", "normal", "too few equations"),
        (["y - a", "y^2 - a"], "a", "normal", "too many equations"),
        ("y^2 + exp(a)", "a", "normal", "no population root"),
        ("step(a - y) - 1/2", "a", "poisson(3)", "discrete data"),
        ("y^2 - a^2", "a", "normal(0, 3)", "several population roots: a = -3; a = 3"),
        ("y^2 - a^2", "a=0", "normal(0, 3)", "several population roots"),
        ("(a - 1)*(a - 50)*(a + 7) - y", "a", "normal", "a = -7; a = 1; a = 50"),
        (["y - a - c", "2*(y - a - c)"], "a,c", "normal(1, 1)", "Jacobian is singular"),
        ("y - a^3", "a", "normal", "Jacobian is singular"),
        ("y - (a - 1)^2", "a=2", "normal", "Jacobian is singular"),
        (["y - a", "y^2 - a - 1"], "a,c", "normal", "no equation holds the unknown c"),
        ("sign(y - a)", "a", "mixture(0.5, uniform(-1, 0), 0.5, uniform(0, 3))", "jump"),
        ("y - a", "a", "cauchy", "infinite mean"),
        ("y - a", "a", "pareto(0.8)", "infinite mean"),
        ("u - a", "a", "normal", "write it in y"),
        ("x1*(y - a)", "a", "normal", "the design has no x1"),
        ("y - floor(a)", "a", "normal", "endlessly many steps"),
        ("y - a", "a,a", "normal", "named twice"),
        ("y - a", "", "normal", "name the unknowns"),
        ("sign(y - a)*sqrt(abs(y - a))", "a", "gumbel", "cusp"),
    ],
)
def test_a_system_that_defines_no_estimator_gets_one_message(equation, estimate, error, message):
    with pytest.raises(InputError, match=message):
        SystemDerivation(read_system(equation, estimate, error=error)).at(n=100)


def test_a_value_chooses_among_the_roots():
    for start in (-1, 10):
        root = by_quadrature("y^2 - a^2", f"a={start}", error="normal(0, 3)")[0]
        assert root == pytest.approx([3 * np.sign(start)])


def test_rounded_data_are_integrated_between_their_steps():
    root, values, _ = by_quadrature("floor(y) - a", "a", error="exponential")
    assert [*root, values["m1"][0, 0]] == pytest.approx([1 / (np.e - 1), np.e / (np.e - 1) ** 2])


def test_a_mean_that_cannot_be_integrated_is_not_called_rootless():
    with pytest.raises(InputError, match="cannot be integrated accurately"):
        by_quadrature("sin(40*y^2) - a", "a", error="normal")


@pytest.mark.parametrize(
    ("equation", "x", "n", "is_noisy"),
    [("x1*(y - a*x1)", "t(3)", 1000, False), ("max(-1, min(1, 500*(y - a)))", (), 100, True)],
)
def test_a_noisy_jacobian_is_noted_only_where_it_is_one(equation, x, n, is_noisy):
    population = SystemPopulation(read_system(equation, "a", error="normal", x=x), None)
    assert any("mostly noise" in each for each in cautions(population, n)) == is_noisy


@pytest.mark.parametrize("score", ["tanh(60*({}))", "0.3 - Phi(-({})/0.02)"])
def test_a_steep_smooth_score_gives_its_special_case(score):
    values = by_quadrature(score.format("y - a"), "a", error="gumbel")[1]
    special = derive(read_design("gumbel", score=score.format("u"))).at(None, 101)
    assert_same(values, (special.b, special.m1, special.m2))
