"""Simulation and verdicts with a persistent predictor."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats

from qnum import exact_moments, simulate, verify
from qnum.parallel.streams import generator
from qnum.simulation.linear import new_run
from qnum.simulation.sampling import Sampler
from qsym import Claim, ConditionError, derive, read_design
from qsym.results.derivation import as_floats

LINKED = {"x": "ar1(0.8, 1)", "correlation": {"x1,u": -0.9}}


def test_the_predictors_are_stationary_and_the_error_moves_their_next_values():
    correlation = {"x1,u": -0.6, "x1,x2": 0.5}
    design = read_design(
        "exponential(1)", ["3 - ar1(0.8, 2)", "ar1(-0.5, 1)"], correlation=correlation
    )
    sample = Sampler(design, 0.0).draw(generator(0), 40_000, 3)
    x, probit = sample.X[..., 1:] - [3, 0], stats.norm.ppf(stats.expon.cdf(sample.y))
    stationary = np.array([[4 / 0.36, 1 / 1.4], [1 / 1.4, 1 / 0.75]])
    for t in (0, 2):  # 4 standard errors of the smallest entry are 0.08
        assert np.cov(x[:, t].T) == pytest.approx(stationary, rel=0.03, abs=0.08)
    innovation = x[:, 2] - [0.8, -0.5] * x[:, 1]
    found = np.corrcoef([probit[:, 1], *innovation.T, x[:, 1, 0], probit[:, 0]])
    assert found[0, 1:] == pytest.approx([-0.6, 0, 0, 0], abs=0.02)  # 4 standard errors
    assert found[1, 2:] == pytest.approx([0.5, 0, 0], abs=0.02)


@pytest.mark.parametrize(
    "keywords",
    [
        {"error": "exponential(1)", "scale": "exp(x1/4)"},
        {"error": "t(7)", "estimator": "expectile"},
        {"error": "gumbel", "correlation": {}},
    ],
)
def test_every_control_has_mean_zero(keywords):
    """The tally drops a control only when it is seven standard errors off, so look at its sums."""
    run = new_run(read_design(**LINKED | keywords), sp.Rational(1, 4), 30, 0)
    tallies = [run.tally(index, run.chunk) for index in range(6)]
    for name in ("bias", "mse"):
        products = sum(each[name].products for each in tallies)
        sums, squares = products[:, 0, 3:], np.diagonal(products, axis1=1, axis2=2)[:, 3:]
        assert sums.shape[1] >= (4 if name == "bias" else 2)
        assert np.abs(sums / np.sqrt(squares)).max() < 4  # standard errors


def test_there_are_no_exact_moments():
    for intercept in (True, False):
        with pytest.raises(ConditionError, match="independent rows"):
            exact_moments(read_design("normal", "1 + ar1(0.5, 1)", intercept=intercept), 0.3, 50)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["qr", "expectile"])
def test_the_lag_term_is_confirmed_and_the_value_for_independent_rows_refuted(estimator):
    design = read_design("normal(0, 1)", estimator=estimator, **LINKED)
    claims = [Claim("bias", "3.06/n"), Claim("bias", "0")]
    found = verify(design, 0.25, 20, claims, reps=8000, workers=1).verdicts
    assert [each.verdict for each in found] == ["confirmed", "refuted"]
    assert found[0].method == "simulation" and found[0].ladder[0] >= 100


def test_the_ladder_starts_higher_for_a_more_persistent_predictor():
    design = read_design("normal(0, 1)", "ar1(0.999, 1)", correlation={"x1,u": -0.9})
    (found, _) = verify(design, 0.5, 10, budget=1e4, workers=1).verdicts
    assert found.verdict == "inconclusive" and "n = 20,000, since an ar1" in found.reason


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    "keywords",
    [
        {"error": "exponential(1)", "x": "1 + ar1(0.5, 1)", "intercept": False},
        {"error": "t(7)", "x": "ar1(0.5, 1)", "scale": "exp(x1/4)"},
        {"error": "normal", "x": ["ar1(-0.5, 1)", "bernoulli(0.4)"]},
        {"error": "logistic", "x": ["ar1(0.6, 1)", "1 + ar1(0, 2)"], "estimator": "huber(1)"},
    ],
)
def test_b_is_n_times_the_simulated_bias(keywords):
    design, n = read_design(**keywords, correlation={"x1,u": -0.8}), 800
    found = simulate(design, 0.25, n, reps=10_000, workers=1)
    b = as_floats(derive(design).at(0.25, n).b)[:, 0]
    assert (np.abs(n * found.bias - b) < 4 * n * found.bias_se).all()  # standard errors
