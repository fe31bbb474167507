import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from qsym import derive, read_design
from qsym.core.symbols import TAU, U, density_symbol
from qsym.expansion.delta import Method, expectation, routes_agree
from qsym.expansion.networks import divergent_terms, networks
from qsym.model.estimators import ESTIMATORS
from qsym.model.scores import Score
from qsym.moments.error_factors import error_factor
from qsym.results.derivation import as_floats

QUANTILE = ESTIMATORS["qr"].score
SMALL = st.integers(-3, 3)


@pytest.mark.parametrize("orders", [(1,), (2,), (3,), (0, 1), (0, 0, 1)])
def test_rules_are_the_limit_of_a_smooth_step(orders):
    tau, width = 0.3, 1e-3
    t = np.linspace(-10 * width, 10 * width, 4001)
    s, bump = t / width, stats.norm.pdf(t / width) / width
    g = [special.ndtr(s) - tau, bump, -s * bump / width, (s * s - 1) * bump / width**2]
    numeric = np.trapezoid(np.prod([g[j] for j in orders], axis=0) * stats.norm.pdf(-t - 0.4), t)
    f = {
        density_symbol(j): (sp.exp(-((U - 0.4) ** 2) / 2) / sp.sqrt(2 * sp.pi)).diff(U, j)
        for j in range(3)
    }
    rule = (
        error_factor(QUANTILE, expectation(QUANTILE, orders, Method()))
        .subs(f)
        .subs({U: 0, TAU: tau})
    )
    assert numeric == pytest.approx(float(rule), abs=1e-4)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.tuples(SMALL, SMALL, SMALL), min_size=3, max_size=3), SMALL, st.integers(1, 3))
def test_both_routes_agree_and_delta_squared_cancels_for_any_score(pieces, first, gap):
    left, middle, right = (a + b * U + c * U**3 for a, b, c in pieces)
    score = Score("any", sp.Piecewise((left, first > U), (middle, first + gap > U), (right, True)))
    assert routes_agree(score)
    assert all(sp.expand(sum(terms)) == 0 for terms in divergent_terms(score, Method()).values())


def test_the_checks_can_fail():
    assert not routes_agree(QUANTILE, "wang")
    assert all(len(terms) == 2 for terms in divergent_terms(QUANTILE, Method()).values())
    assert len(divergent_terms(QUANTILE, Method())) == 3


@pytest.mark.parametrize("estimator", ["qr", "expectile", "huber(1)", "smoothed(0.5)"])
def test_both_routes_give_the_same_numbers(estimator):
    design = read_design("gumbel", ["exponential(1)", "x1 + normal(0, 1)"], estimator=estimator)
    delta, smooth = (derive(design, route=route).at(0.3, 50) for route in ("delta", "smooth"))
    assert as_floats(smooth.mse) == pytest.approx(as_floats(delta.mse), rel=1e-11)
    assert as_floats(smooth.b) == pytest.approx(as_floats(delta.b), rel=1e-11)


def test_least_squares_has_the_inverse_wishart_mse():
    found = derive(read_design("t(5)", ["normal"] * 3, intercept=False, score="u")).at(n=50)
    # E (X'X)^-1 = I / (n - k - 1), and the error's variance is 5/3.
    assert as_floats(found.m2) == pytest.approx(5 / 3 * 4 * np.eye(3))
    assert found.b == sp.zeros(3, 1)


def test_least_squares_on_a_fixed_design_has_no_second_order_term():
    X = np.random.default_rng(0).exponential(size=(30, 2))
    found = derive(read_design("gumbel", matrix=X, intercept=False, score="u", scale="1 + x1")).at(
        n=30
    )
    to_coefficients = np.linalg.pinv(X) * (1 + X[:, 0])
    assert as_floats(found.mse) == pytest.approx(np.pi**2 / 6 * to_coefficients @ to_coefficients.T)
    assert found.m2 == sp.zeros(2, 2)


@pytest.mark.parametrize(
    ("score", "estimator", "tau"),
    [
        ("tau - step(-u)", "qr", 0.3),
        ("-3*sign(u)", "qr", 0.5),
        ("max(-1, min(1, u))", "huber(1)", 0.5),
    ],
)
def test_a_typed_score_equals_the_named_one(score, estimator, tau):
    typed, named = (
        derive(read_design("gumbel", "uniform", **how)).at(tau, 41)
        for how in ({"score": score}, {"estimator": estimator})
    )
    assert as_floats(typed.mse) == pytest.approx(as_floats(named.mse))


def test_moments_and_networks_print_as_mathematics():
    """m1 is the sandwich G⁻¹ E[g² z z′] G⁻¹′, and w is G⁻¹z."""
    (sandwich,) = networks("m1")
    assert (str(sandwich), str(sandwich.moments[0])) == ("E(g**2*w^a*w^b)", "E(g**2*z_a*z_b)")
    assert sandwich._repr_latex_() == r"$\mathrm{E}\!\left[g^{2} {w^{a}} {w^{b}}\right]$"
    for network in networks("m2", fixed_rows=True):
        assert "((" not in repr(network) + repr(network.moments[0])
