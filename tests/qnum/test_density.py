"""Exact moments from the estimator's density, against other routes to the same figures."""

import exact_density
import numpy as np
import pytest
from scipy import stats

from qnum import exact_moments, fit_quantile_batch, verify
from qsym import Claim, ConditionError, read_design

LINE = {"error": "normal(0, 1)", "x": "uniform(0, 1)"}
SPREADING = LINE | {"scale": "0.5 + x1"}
EXPECTILE = {"error": "beta(2, 3)", "x": "uniform(0, 1)", "estimator": "expectile"}


@pytest.mark.parametrize(
    ("design", "tau", "n", "bias", "mse"),
    [
        (LINE, 0.25, 50, [0.00663155, 0], [0.152376, -0.228514, 0.457027]),
        (LINE, 0.25, 80, [0.00398656, 0], [0.0950933, -0.143762, 0.287523]),
        (LINE, 0.25, 82, [0.00399247, 0], [0.0919643, -0.137917, 0.275835]),
        (SPREADING, 0.25, 50, [-0.00124742, 0.0151819], [0.0790003, -0.147197, 0.4368]),
        (SPREADING, 0.25, 80, [-0.000839744, 0.00930285], [0.0486597, -0.0918178, 0.273097]),
        (SPREADING, 0.25, 82, [-0.000703066, 0.0090683], [0.0468784, -0.0876634, 0.262388]),
        (EXPECTILE, 0.2, 100, [0.00129127, 0], [0.00140366, -0.0021092, 0.0042184]),
    ],
)
def test_the_reference_moments(design, tau, n, bias, mse):
    """They come from a separate evaluation of the density, in plain NumPy."""
    found = exact_moments(read_design(**design), tau, n)
    assert found.bias == pytest.approx(bias, rel=5e-6, abs=1e-10)
    assert found.mse[np.triu_indices(2)] == pytest.approx(mse, rel=5e-6)


def test_least_squares_on_fixed_rows_has_its_textbook_law():
    x = np.random.default_rng(0).gamma(2, size=30)
    found = exact_moments(read_design("normal(0, 2)", matrix=x, score="u"), None, 30)
    rows = np.column_stack([np.ones(30), x])
    assert (np.abs(found.mse - 4 * np.linalg.inv(rows.T @ rows)) <= found.mse_se).all()
    for marginal in found.marginals:
        assert abs(marginal.coverage - 0.95) <= marginal.coverage_bound < 1e-3
        normal = stats.norm.pdf(marginal.grid, scale=marginal.sd)
        assert np.abs(marginal.density - normal).max() <= marginal.density_bound


def test_least_squares_on_a_normal_regressor_has_students_law():
    n = 40
    found = exact_moments(read_design("normal(0, 1)", "normal(0, 1)", score="u"), None, n)
    slope = found.marginals[1]
    assert abs(found.mse[1, 1] - 1 / (n - 3)) <= found.mse_se[1, 1] < 1e-6
    coverage = 1 - 2 * stats.t.sf(stats.norm.isf(0.025) * np.sqrt((n - 1) / n), n - 1)
    assert abs(slope.coverage - coverage) <= slope.coverage_bound < 1e-3


def test_a_sample_quantiles_median_is_that_of_a_beta_law():
    (found,) = exact_moments(read_design("exponential(1)"), 0.25, 61).marginals
    median = stats.expon.ppf(stats.beta.median(16, 46)) - stats.expon.ppf(0.25)
    assert abs(found.median_bias - median) <= found.median_bias_bound < 1e-4


def test_median_bias_and_coverage_within_four_standard_errors():
    rng, size = np.random.default_rng(0), (100_000, 40)
    x = rng.random(size)
    u = (0.5 + x) * (rng.normal(size=size) - stats.norm.ppf(0.25))
    estimates = fit_quantile_batch(u, np.stack([np.ones(size), x], axis=-1), 0.25).coef
    for own, found in zip(
        estimates.T, exact_moments(read_design(**SPREADING), 0.25, 40).marginals, strict=True
    ):
        below, covered = own < found.median_bias, np.abs(own) < stats.norm.isf(0.025) * found.sd
        assert abs(below.mean() - 0.5) < 4 * stats.sem(below)
        assert abs(covered.mean() - found.coverage) < 4 * stats.sem(covered)


@pytest.mark.slow
@pytest.mark.long
def test_three_coefficients_within_four_standard_errors():
    rng, size = np.random.default_rng(0), (200_000, 60)
    rows = np.stack([np.ones(size), rng.random(size), rng.normal(size=size)], axis=-1)
    estimates = fit_quantile_batch(rng.logistic(size=size) + np.log(3), rows, 0.25).coef
    found = exact_moments(read_design("logistic", ["uniform(0, 1)", "normal(0, 1)"]), 0.25, 60)
    for draws, exact in ((estimates, found.bias), (estimates**2, np.diag(found.mse))):
        assert (np.abs(draws.mean(axis=0) - exact) < 4 * stats.sem(draws)).all()


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 5, 13])
@pytest.mark.long
def test_drawn_designs_agree_with_simulation_and_tend_to_the_derived_limits(number):
    found = exact_density.checked(number, seed=0)
    assert np.abs(found.scores).max() < 4
    assert found.miss < exact_density.DIGITS
    assert (found.ratio or 0) <= 1


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ({"x": "poisson(2)"}, "not unique"),
        ({"x": ["normal(0, 1)"] * 3}, "up to three"),
        ({"x": "normal(0, 1)", "score": "u/(1 + u^2)"}, "monotone"),
    ],
)
def test_what_the_density_does_not_cover_is_declined_with_its_cause(design, cause):
    with pytest.raises(ConditionError, match=cause):
        exact_moments(read_design("normal(0, 1)", **design), 0.25, 100)


def test_exact_truth_refutes_the_mse_without_its_lattice_term():
    design = read_design("uniform(0, 1)", "uniform(0, 1)")
    claims = [Claim("mse", f"2.25/n + {m2}/n^2") for m2 in (-2.55, -1.35)]
    verdicts = verify(design, 0.25, 80, claims).verdicts
    assert [(v.verdict, v.method) for v in verdicts] == [
        ("confirmed", "exact"),
        ("refuted", "exact"),
    ]


def test_auto_simulates_where_that_is_quicker_and_says_so():
    design = read_design("gumbel", ["normal(0, 1)", "exponential(1)"], estimator="huber")
    found = verify(design, None, 100, budget=1e6)
    assert {verdict.method for verdict in found.verdicts} == {"simulation"}
    assert "exact moments would take longer" in found.notes[0]
