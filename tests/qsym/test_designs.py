import numpy as np
import pytest
import sympy as sp
from scipy import stats
from sympy import stats as symbolic

from qsym import InputError, derive, read_design
from qsym.core.errors import ConditionError
from qsym.results.derivation import as_floats


def coefficients(tau=0.3, n=51, **design):
    found = derive(read_design(**design)).at(tau, n)
    return as_floats(found.b), as_floats(found.m1), as_floats(found.m2)


@pytest.mark.parametrize("estimator", ["qr", "expectile"])
def test_results_follow_a_linear_change_of_regressors(estimator):
    common = {"error": "gumbel", "estimator": estimator}
    b, m1, m2 = coefficients(x=["exponential(1)", "uniform(0, 1)"], **common)
    moved = coefficients(x=["3 + 2*exponential(1)", "x1 + uniform(0, 1)"], **common)
    back = np.linalg.inv(np.array([[1, 0, 0], [3, 2, 0], [3, 2, 1]]).T)
    for found, expected in zip(
        moved, (back @ b, back @ m1 @ back.T, back @ m2 @ back.T), strict=True
    ):
        assert found == pytest.approx(expected)


def test_a_far_origin_costs_no_digits():
    near = coefficients(error="gumbel", x="normal(0, 1)", scale="1 + abs(x1)")
    far = coefficients(error="gumbel", x="normal(1e6, 1)", scale="1 + abs(x1 - 1e6)")
    assert far[2][1, 1] == pytest.approx(near[2][1, 1], rel=1e-7)


def test_a_copula_of_normals_equals_their_linear_combination():
    copula = coefficients(
        error="t(4)", x=["normal(1, 1)", "normal(0, 1)"], correlation={"x1,x2": 0.6}
    )
    linear = coefficients(error="t(4)", x=["normal(1, 1)", "0.6*(x1 - 1) + normal(0, 0.8)"])
    assert copula[2] == pytest.approx(linear[2], rel=1e-8)


@pytest.mark.parametrize("estimator", ["ivqr", "expectile"])
def test_a_copula_with_the_error_equals_a_shared_error(estimator):
    """With normal margins they are one model, up to the shift of u that the intercept takes."""
    common = {"error": "normal", "z": "normal", "estimator": estimator}
    shared = coefficients(x="0.6*z1 + 0.48*u + normal(0, 0.64)", **common)
    copula = coefficients(x="normal", correlation={"x1,z1": 0.6, "x1,u": 0.48}, **common)
    assert copula[0][1] == pytest.approx(shared[0][1], rel=1e-7)
    if estimator == "expectile":
        assert copula[2][1, 1] == pytest.approx(shared[2][1, 1], rel=1e-7)


def test_wangs_endogenous_median_is_biased():
    b, _, _ = coefficients(
        0.5, error="normal(0, 0.5)", x="0.5*z1 + normal(0, 0.5) + 0.5*u", z="exponential(1)",
        intercept=False, estimator="ivqr",
    )  # fmt: skip
    assert b[0, 0] == pytest.approx(-np.pi / 8)


@pytest.mark.parametrize(
    "law",
    [
        "pdf: u^2*exp(-u/2) on (0, inf)",
        "cdf: 1 - exp(-u/2)*(1 + u/2 + u^2/8) on (0, inf)",
        stats.gamma(3, scale=2),
        symbolic.Gamma("G", 3, 2),
    ],
    ids=["pdf", "cdf", "scipy", "sympy"],
)
def test_one_law_in_any_form_gives_one_answer(law):
    expected = coefficients(error="gamma(3, 2)", x="gamma(3, 2)")
    for found, value in zip(coefficients(error=law, x=law), expected, strict=True):
        assert found == pytest.approx(value, rel=1e-6)


def test_a_quantile_function_gives_the_named_laws_answer():
    typed = coefficients(error="quantile: log(p/(1 - p))", x="quantile: p")
    assert typed[2] == pytest.approx(coefficients(error="logistic", x="uniform")[2], rel=1e-9)


@pytest.mark.parametrize(
    ("design", "tau", "kept", "cause"),
    [
        ({"error": "laplace(0, 1)"}, 0.5, "m1", "kink"),
        ({"error": "laplace(0, 1)", "x": "normal", "intercept": False}, 0.5, "m1", "kink"),
        ({"error": stats.laplace()}, 0.5, "m1", "kink"),
        ({"error": "triangular(0, 1, 4)"}, 0.25, "m1", "kink"),
        ({"error": "quantile: log(2*p) if p < 1/2 else -log(2 - 2*p)"}, 0.5, "m1", "kink"),
        ({"error": "gennormal(1.5)"}, 0.5, "b m1", "no second derivative"),
        ({"error": "mixture(0.5, uniform(0, 1), 0.5, uniform(1, 3))"}, 0.5, "", "jumps"),
        ({"error": "mixture(0.5, uniform(0, 1), 0.5, uniform(2, 3))"}, 0.5, "", "edge"),
        ({"error": "pdf: u^2 on (-1, 1)"}, 0.5, "", "zero at the target"),
        ({"error": "pdf: abs(u)^(-1/2) on (-1, 1)"}, 0.5, "", "infinite"),
        ({"error": "cauchy(0, 1)", "estimator": "expectile"}, 0.3, "", "E|u|^1 is infinite"),
        ({"error": "t(2)", "estimator": "expectile"}, 0.3, "", "E|u|^2 is infinite"),
        ({"error": "t(3)", "estimator": "expectile"}, 0.3, "b m1", "E|u|^3 is infinite"),
        ({"error": "t(5)", "score": "exp(u) - 1"}, None, "", "infinite"),
        ({"error": "normal", "x": "t(2)"}, 0.3, "", "E|x1|^2 is infinite"),
        ({"error": "normal", "x": "t(4)"}, 0.3, "b m1", "E|x1|^4 is infinite"),
        ({"error": "normal", "x": "pdf: u^-4 on (1, inf)"}, 0.3, "m1", "E|x1|^3 is infinite"),
        ({"error": "normal", "x": "uniform", "scale": "x1"}, 0.3, "", "infinite"),
        ({"error": "normal", "x": "normal", "scale": "abs(x1)"}, 0.3, "", "infinite"),
        (
            {"error": "normal", "x": "normal", "z": "normal", "estimator": "ivqr"},
            0.3,
            "",
            "singular",
        ),
        (
            {"error": "gumbel", "x": "uniform", "scale": "1 + x1", "estimator": "huber"},
            None,
            "",
            "shift",
        ),
        ({"error": "normal", "x": ["poisson(3)"] * 3}, 0.3, "b m1", "too many"),
        ({"error": "normal", "x": ["poisson(3)"] * 3, "ties": "lower"}, 0.3, "m1", "too many"),
        ({"error": "normal", "score": "sign(u - 1) + sign(u + 1)"}, None, "m1", "lattice"),
    ],
)
def test_a_failed_condition_is_named_and_gives_no_number(design, tau, kept, cause):
    found = derive(read_design(**design)).at(tau, 100)
    assert [q for q in ("b", "m1", "m2") if getattr(found, q) is not None] == kept.split()
    assert any(cause in reason for reason in found.reasons.values())
    assert found.mse is None


@pytest.mark.parametrize(
    ("n", "has_bias", "has_mse"), [(9, False, False), (15, True, False), (25, True, True)]
)
def test_extreme_cauchy_ranks_have_no_mean_or_variance(n, has_bias, has_mse):
    found = derive(read_design("cauchy")).at(0.1, n)
    assert (found.bias is not None, found.mse is not None) == (has_bias, has_mse)


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ({"x": ["normal", "2*x1 + 1"]}, "collinear: x2"),
        ({"x": "3"}, "collinear: x1"),
        ({"x": "bernoulli(1)"}, "collinear: x1"),
        ({"x": ["bernoulli(0.5)", "x1^2"]}, "collinear: x2"),
        ({"x": ["normal", "normal"], "correlation": {"x1,x2": 1}}, "collinear"),
        ({"matrix": [[1, 2], [2, 4], [3, 6]]}, "collinear: x2"),
        ({"x": "normal", "scale": "8 + x1"}, "scale .* must be positive"),
        ({"x": "normal", "scale": "100 + x1"}, "scale .* must be positive"),
        ({"x": "uniform", "scale": "x1 - 1e-6"}, "scale .* must be positive"),
        ({"x": "uniform", "scale": "max(0, x1 - 0.1)"}, "is 0 at x1"),
        ({"x": "uniform", "scale": "(x1 - 0.3)^2 - 1e-8"}, "scale .* must be positive"),
        ({"x": "bernoulli(0.5)", "scale": "x1"}, "is 0 at x1 = 0"),
        ({"x": "bernoulli(p)", "scale": "x1"}, "is 0 at x1 = 0"),
        ({"x": ["uniform"] * 3, "scale": "x1 + x2 + x3 - 0.001"}, "must be positive"),
        ({"x": "normal", "scale": "sqrt(x1)"}, "undefined"),
        ({"scale": "-1"}, "scale must be positive"),
        ({"scale": "1 + x1"}, "no x1"),
        ({"x": "x2"}, "no x2"),
        ({"x": ["x2", "x1"]}, "itself"),
        ({"x": ["uniform", "log(x1)"]}, "polynomial"),
        ({"x": "normal(0, 1) + u"}, "needs instruments"),
        ({"x": ["normal", "normal"], "z": "x1", "estimator": "ivqr"}, "too few instruments"),
        (
            {"x": ["normal"] * 2, "z": ["x1", "2*x1"], "estimator": "ivqr"},
            "instruments are collinear",
        ),
        ({"x": "normal", "z": "u + x1", "estimator": "ivqr"}, "z1 depends on the error"),
        ({"intercept": False}, "give a regressor"),
        ({"error": "bernoulli(0.5)"}, "must have a density"),
        ({"error": "normal(0, tau)"}, "fixed meaning"),
        ({"estimator": "expectiel"}, "did you mean 'expectile'"),
        ({"estimator": "smoothed"}, r"smoothed\(bandwidth\)"),
        ({"score": "u^2 + 1"}, "never changes sign"),
        ({"score": "u*(abs(u) < 1)"}, "jumps against"),
        ({"score": "sign(u)/sqrt(abs(u))"}, "not finite at u = 0"),
        ({"ties": "midpont"}, "did you mean 'midpoint'"),
        ({"x": "normal", "rank": 3}, "intercept alone"),
    ],
)
def test_a_bad_design_names_its_cause(design, cause):
    with pytest.raises(InputError, match=cause):
        read_design(**{"error": "normal", **design})


def test_a_scale_that_only_touches_zero_is_allowed():
    b, _, _ = coefficients(0.5, error="normal", x="uniform", scale="x1", intercept=False)
    assert b == 0
    assert derive(read_design("normal", "normal", scale="exp(x1)")).at(0.5).m1 != sp.zeros(2, 2)


@pytest.mark.parametrize(
    ("x", "scale", "expected"),
    [
        ("gamma(2.5, 1)", "x1^2", 4 / 3),
        ("gamma(2.1, 1)", "x1^2", 1 / 0.11),
        ("1 + gamma(2.5, 3)", "(x1 - 1)^2", 4 / 27),
        ("beta(2, 1.2)", "1 - x1", 2.2 / 0.2),
        ("uniform(0, 1)", "sqrt(x1)", 2),
        ("uniform(-1, 3)", "sqrt(abs(x1))", (1 + np.sqrt(3)) / 2),
        (["gamma(2.5, 1)", "gamma(1.25, 1)"], "x1^2*x2", 16 / 3),
        ("gamma(2, 1)", "x1^2", None),
        ("gamma(1.9, 1)", "x1^2", None),
        ("beta(2, 1)", "1 - x1", None),
        ("normal(4, 1)", "abs(x1)", None),
        ("normal(1, 1)", "x1^2", None),
    ],
)
def test_a_pole_has_its_mean_if_that_is_finite(x, scale, expected):
    design = read_design("normal", x, scale=scale)
    if expected is None:
        with pytest.raises(ConditionError, match="infinite"):
            design.regressors.expect(1 / design.scale)
    else:
        assert float(design.regressors.expect(1 / design.scale)) == pytest.approx(
            expected, rel=1e-5
        )


def test_a_scale_proportional_to_the_regressor_has_its_bias():
    """b needs E x^-2, which is finite; m2 needs E x^-3, which is not."""
    b, m1, m2 = coefficients(error="normal", x="gamma(2.5, 1)", scale="x1")
    jacobian, outer = np.array([[2 / 3, 1], [1, 2.5]]), np.array([[1, 2.5], [2.5, 8.75]])
    inverse = np.linalg.inv(jacobian * stats.norm.pdf(stats.norm.ppf(0.3)))
    assert m1 == pytest.approx(0.21 * inverse @ outer @ inverse)
    assert b is not None
    assert m2 is None
