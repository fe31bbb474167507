"""The lag term of a persistent predictor, against Stambaugh's formula and a sum by brute force."""

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, stats

from qsym import Claim, InputError, derive, read_design
from qsym.core.symbols import TAU, named
from qsym.moments.lags import COVARIANCES
from qsym.proofs import lags
from qsym.proofs.proposition import Proposition
from qsym.proofs.setting import Setting
from qsym.results.derivation import as_floats, read_tau
from qsym.theorems.comparison import SAME, compare
from qsym.theorems.scope import scope_of

RHO, SD, R, MU, SIGMA, F = map(named, ("rho", "sd", "r", "mu", "sigma", "f"))
LINKED = {"x": "ar1(0.8, 1)", "correlation": {"x1,u": -0.9}}


def lag_of(design, tau):
    return as_floats(derive(design).expansion(tau and read_tau(tau)).lag)[:, 0]


def test_the_slope_has_stambaughs_bias_with_the_influence_for_the_error():
    design = read_design(None, "mu + ar1(rho, sd)", correlation={"x1,u": "r"})
    formulas = derive(design).formulas
    covariance = R * SD * COVARIANCES[1] / F  # of the innovation and the influence
    slope = -(1 + 3 * RHO) * covariance / SD**2
    alone = derive(read_design(None, "normal(0, 1)")).formulas.results["intercept", "b"]
    assert sp.simplify(formulas.results["x1", "b"] - slope) == 0
    assert sp.simplify(formulas.results["intercept", "b"] - (alone - MU * slope)) == 0
    assert not any(quantity == "m2" for _, quantity in formulas.results)


@pytest.mark.parametrize("estimator", ["qr", "expectile", "huber(1)"])
def test_with_normal_errors_every_score_has_the_reference_value(estimator):
    found = derive(read_design("normal(0, 1)", estimator=estimator, **LINKED)).at(0.25, 100)
    assert float(found.b[1]) == pytest.approx(3.4 * 0.9)
    assert found.m2 is found.mse is found.m2_smooth is None
    assert "independent rows only" in found.reasons["m2"]


def brute_force(law, tau, degree, columns, scale, rho, r):
    """Each lag's expectation, over the first state, the error's probit and the later state."""
    s, weights = np.polynomial.hermite_e.hermegauss(40)
    weights, (t, widths) = weights / weights.sum(), np.polynomial.legendre.leggauss(60)

    def scores(centre):
        cut = stats.norm.ppf(law.cdf(centre))
        eta = np.concatenate([(cut + end) / 2 + (end - cut) / 2 * t for end in (-7.5, 7.5)])
        mass = np.concatenate([abs(end - cut) / 2 * widths for end in (-7.5, 7.5)])
        u = law.isf(stats.norm.sf(eta)) - centre
        return eta, mass * stats.norm.pdf(eta) * (tau - (u < 0)) * np.abs(u) ** degree

    centre = optimize.brentq(lambda c: scores(c)[1].sum(), *law.ppf([0.02, 0.98]))
    below = law.cdf(centre)
    slope = law.pdf(centre) if degree == 0 else tau * (1 - below) + (1 - tau) * below
    eta, psi = scores(centre)

    def gradient(state):
        x = np.stack(np.broadcast_arrays(*columns(state)), axis=-1)
        return (
            slope * scale(state)[..., None, None] ** (degree - 1) * x[..., None] * x[..., None, :]
        )

    inverse = np.linalg.inv(np.einsum("i,iab->ab", weights, gradient(s)))
    first = np.stack(np.broadcast_arrays(*columns(s)), axis=-1) * scale(s)[:, None] ** degree
    total = 0
    for lag in range(1, 26):
        own, shared = rho**lag, rho ** (lag - 1) * r * np.sqrt(1 - rho**2)
        rest = np.sqrt(1 - own**2 - shared**2) * s
        later = gradient(own * s[:, None, None] + shared * eta[:, None] + rest)
        mean = np.einsum("j,l,ijlab->iab", psi, weights, later, optimize=True)
        total -= inverse @ np.einsum("i,iab,ib->a", weights, mean, first @ inverse)
    return total


def flat(x):
    return 1 + 0 * x


@pytest.mark.parametrize(
    ("design", "law", "columns", "scale"),
    [
        ({"error": "exponential(1)", "intercept": False}, stats.expon(), lambda x: [x], flat),
        ({"error": "normal(0, 2)", "intercept": False}, stats.norm(0, 2), lambda x: [x], flat),
        ({"error": "t(7)", "more": "x1^2"}, stats.t(7), lambda x: [1, x, x * x], flat),
        ({"error": "gumbel", "scale": "exp(x1/4)"}, stats.gumbel_r(), lambda x: [1, x], None),
    ],
)
@pytest.mark.parametrize("degree", [0, 1], ids=["qr", "expectile"])
def test_the_lag_term_is_the_sum_over_lags(design, law, columns, scale, degree):
    keywords, rho, r = dict(design), -0.4 if "more" in design else 0.5, -0.7
    x = [f"1 + ar1({rho}, 0.8)", *filter(None, [keywords.pop("more", None)])]
    estimator = "expectile" if degree else "qr"
    found = lag_of(read_design(x=x, correlation={"x1,u": r}, estimator=estimator, **keywords), 0.3)
    spread, scale = 0.8 / np.sqrt(1 - rho**2), scale or (lambda x: np.exp(x / 4))
    of_state = (lambda s: columns(1 + spread * s)), (lambda s: scale(1 + spread * s))
    assert found == pytest.approx(brute_force(law, 0.3, degree, *of_state, rho, r), abs=2e-6)


def test_two_predictors_have_the_bias_of_a_vector_autoregression():
    """By the formula of Nicholls and Pope (1988) for the least-squares bias of a VAR(1)."""
    correlation = {"x1,u": -0.6, "x2,u": 0.3, "x1,x2": 0.4}
    design = read_design("normal(0, 1)", ["ar1(0.6, 1)", "ar1(-0.4, 2)"], correlation=correlation)
    rho, sd, eye = np.array([0.6, -0.4]), np.array([1.0, 2.0]), np.eye(2)
    covariance = np.outer(sd, sd) * [[1, 0.4], [0.4, 1]] / (1 - np.outer(rho, rho))
    phi, inverse = np.diag(rho), np.linalg.inv
    sums = inverse(eye - phi) + phi @ inverse(eye - phi @ phi)
    sums += sum(root * inverse(eye - root * phi) for root in rho)
    assert lag_of(design, 0.25)[1:] == pytest.approx(
        -inverse(covariance) @ sums @ (sd * [-0.6, 0.3])
    )


def test_feedback_makes_the_lag_term_and_persistence_alone_does_not():
    white = read_design("normal(0, 1)", "ar1(0, 2)", correlation={"x1,u": 0.5})
    assert lag_of(white, 0.5) == pytest.approx([0, -0.25])
    unlinked, independent = (
        derive(read_design("gumbel", x, intercept=False)).at(0.25, 100)
        for x in ("1 + ar1(0.6, 0.8)", "normal(1, 1)")
    )
    assert as_floats(unlinked.b) == pytest.approx(as_floats(independent.b))
    assert unlinked.m2 is None and independent.m2 is not None


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ({"scale": "1 + x1^2", "estimator": "huber(1)"}, "unit of its own"),
        ({"x": ["ar1(0.8, 1)", "ar1(0.5, 1)"], "scale": "1 + x1^2"}, "one such regressor"),
        ({"x": ["ar1(0.8, 1)", "bernoulli(0.5)"], "ties": "lower"}, "only for independent rows"),
    ],
)
def test_what_is_not_derived_is_left_out(more, reason):
    found = derive(read_design("normal(0, 1)", **LINKED | more)).at(0.25, 100)
    assert found.b is None and reason in found.reasons["b"] and found.m1 is not None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x": "ar1(1, 1)"}, "strictly between -1 and 1"),
        ({"x": "ar1(rho, 1)", "values": {"rho": -1.5}}, "strictly between -1 and 1"),
        ({"x": "ar1(0.5, 0)"}, "sd must be positive"),
        ({"error": "ar1(0.5, 1)"}, "cannot be an ar1"),
        ({"x": "mixture(0.5, ar1(0.5, 1), 0.5, 0)"}, "part of a mixture"),
        ({"x": ["ar1(0.5, 1)", "t(9)"], "correlation": {"x1,x2": 0.3}}, "cannot be correlated"),
        ({"x": ["ar1(a, 1)", "ar1(0.1, 1)"], "correlation": {"x1,x2": 0.3}}, "needs a number"),
        ({"x": "ar1(0.5, 1)", "correlation": {"x1,u": 1}}, "not positive definite"),
        ({"x": "ar1(0.5, 1)", "z": "normal(0, 1)", "estimator": "ivqr"}, "with instruments"),
    ],
)
def test_bad_designs_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        read_design(**{"error": "normal(0, 1)"} | keywords)


def test_a_short_sample_of_a_near_unit_root_gets_a_warning():
    derivation = derive(read_design("normal(0, 1)", "ar1(0.98, 1)"))
    warned = ["unit root" in " ".join(derivation.at(0.5, n).notes) for n in (100, 1000)]
    assert warned == [True, False]


def test_a_claim_for_every_rho_is_compared_with_the_lag_term():
    stated = {"error": "normal(0, 1)", "x": "ar1(rho, 1)", "correlation": {"x1,u": "r"}}
    assert compare(scope_of(Claim("bias", "-(1 + 3*rho)*r/n"), stated)).outcome == SAME
    wrong = compare(scope_of(Claim("bias", "0"), stated))
    assert (wrong.slip.name, wrong.correction) == ("independent rows", None)


@pytest.mark.parametrize("intercept", [True, False])
def test_the_proofs_lag_term_is_the_derived_one(intercept):
    design = read_design("t(7)", "2 + ar1(0.8, 3)", intercept=intercept, correlation={"x1,u": -0.9})
    proposition = Proposition(Setting(derive(design)))
    entries = lags.in_letters(proposition)
    known = {lags.RHO: 0.8, lags.SD: 3, lags.MEAN: 2, lags.CORRELATION: -0.9}
    known[proposition.letter(F)] = stats.t(7).pdf(stats.t(7).ppf(0.25))
    for each in lags.of_quantile(proposition, entries):
        value = each.right.subs(TAU, sp.Rational(1, 4))
        known[each.left] = value.replace(sp.Function("phi"), lambda z: stats.norm.pdf(float(z)))
    printed = [float(each.right.xreplace(known)) for each in entries]
    assert printed == pytest.approx(lag_of(design, 0.25))
