import exact_bounds
import numpy as np
import pytest
from scipy import special, stats

from qnum import exact_moments, simulate, verify
from qnum.exact.centred import gauss_panels
from qnum.exact.inversion import Sum
from qnum.exact.row_law import RowLaw
from qsym import ConditionError, derive, read_design


def assert_within_bound(found, bias, mse):
    assert abs(found.bias[0] - bias) <= found.bias_se[0] < 1e-6
    assert abs(found.mse[0, 0] - mse) <= found.mse_se[0, 0] < 1e-6


@pytest.mark.parametrize(("ties", "ranks"), [("lower", [5]), ("upper", [6]), ("midpoint", [5, 6])])
def test_exponential_order_statistics_are_sums_of_spacings(ties, ranks):
    weights = np.mean([np.arange(20) < rank for rank in ranks], axis=0) / (20 - np.arange(20))
    bias = weights.sum() + np.log(0.75)
    found = exact_moments(read_design("exponential(1)", ties=ties), 0.25, 20)
    assert_within_bound(found, bias, bias**2 + weights @ weights)


def test_a_binary_regressor_mixes_uniform_order_statistics():
    sizes = np.arange(1, 31)
    chances = stats.binom.pmf(sizes, 30, 0.2) / stats.binom.sf(0, 30, 0.2)
    beta = stats.beta(np.ceil(sizes / 4), sizes + 1 - np.ceil(sizes / 4))
    found = exact_moments(
        read_design("uniform", "bernoulli(0.2)", intercept=False, ties="lower"), 0.25, 30
    )
    assert_within_bound(
        found, chances @ (beta.mean() - 0.25), chances @ (beta.var() + (beta.mean() - 0.25) ** 2)
    )


def test_inversion_gives_least_squares_its_known_moments():
    assert_within_bound(
        exact_moments(read_design("gumbel", score="u"), None, 30), 0, np.pi**2 / 6 / 30
    )
    found = exact_moments(read_design("normal", "normal", intercept=False, score="u"), None, 60)
    assert_within_bound(found, 0, 1 / 58)


def test_inversion_with_a_scale_equal_to_a_regressor_of_tiny_spread_nears_the_order_statistic():
    design = read_design("exponential(1)", "uniform(1, 1.15)", scale="x1", intercept=False)
    assert exact_moments(design, 0.5, 11).bias[0] == pytest.approx(
        special.digamma(12) - special.digamma(6) - np.log(2), rel=1e-6
    )


@pytest.mark.parametrize(
    ("design", "tau"),
    [
        ({"error": "pdf: exp(-u**4)", "x": "normal(1, 1)", "intercept": False}, 0.2),
        ({"error": "chi2(3)", "x": "bernoulli(0.4)", "scale": "1 + x1"}, 0.25),
        (
            {
                "error": "logistic",
                "x": "uniform(0, 2)",
                "intercept": False,
                "estimator": "expectile",
            },
            0.2,
        ),
        ({"error": "skewed_unimodal", "estimator": "huber(1)"}, None),
        ({"error": "uniform", "matrix": [0] * 12 + [1] * 28}, 0.25),
    ],
    ids=str,
)
def test_simulation_agrees_within_four_standard_errors(design, tau):
    design = read_design(**design)
    exact, simulated = exact_moments(design, tau, 40), simulate(design, tau, 40, reps=100_000)
    assert np.all(np.abs(simulated.bias - exact.bias) < 4 * simulated.bias_se)
    assert np.all(np.abs(simulated.mse - exact.mse) < 4 * simulated.mse_se)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["qr", "expectile"])
@pytest.mark.long
def test_the_derivation_is_the_limit_of_exact_moments(family_example, estimator):
    design = read_design(family_example, estimator=estimator)
    for verdict in verify(design, [0.1, 0.5, 0.75], [50], method="exact", tolerance=0.02).verdicts:
        if family_example.startswith("cauchy") and estimator == "expectile":
            assert "the error's moment" in verdict.reason
        elif (family_example[:7], estimator, verdict.tau) == ("laplace", "qr", 0.5):
            assert "kink" in verdict.reason
        else:
            assert (verdict.verdict, verdict.method) == ("confirmed", "exact"), verdict


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["lower", "upper", "midpoint"])
@pytest.mark.parametrize(
    "design",
    [
        {"x": "bernoulli(0.3)"},
        {"x": "mixture(0.6, -1, 0.4, 2)", "scale": "2 + x1"},
        {"x": "bernoulli(0.4)", "intercept": False},
        {"matrix": [0, 0, 1, 1, 1]},
    ],
    ids=str,
)
@pytest.mark.long
def test_lattice_terms_of_groups_are_the_limit_of_exact_moments(design, ties):
    design = read_design("gumbel", ties=ties, **design)
    result = verify(design, [0.25], [20, 25, 30], method="exact", tolerance=0.02, off_diagonal=True)
    assert {verdict.verdict for verdict in result.verdicts} == {"confirmed"}


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"ties": "midpoint"}, {"ties": "lower"}, {"rank": 53}])
def test_each_order_of_the_series_comes_nearer_to_the_exact_moments(how):
    design = read_design("gamma(3, 1)", **how)
    exact, (bias, mse) = exact_moments(design, 0.25, 200), derive(design).series(0.25, 200, 4)
    for terms, truth in ((bias, exact.bias[0]), (mse, exact.mse[0, 0])):
        sums = np.cumsum([float(term) / 200**j for j, term in enumerate(terms, 1)])
        assert abs(sums[-1] / truth - 1) < 1e-6 < 1e-4 < abs(sums[0] / truth - 1)


def test_a_moment_that_does_not_exist_has_no_value():
    found = exact_moments(read_design("cauchy"), 0.1, 15)
    assert found.bias is not None
    assert found.mse is None
    assert "no finite variance" in found.notes[0]


@pytest.mark.slow
def test_a_steep_scores_lattice_echoes_are_in_its_exact_moments():
    """The first figure is from a long plain simulation, and the second from a finer inversion."""
    ramp = read_design("normal(0, 1)", score="max(-0.75, min(0.25, u/0.01))")
    assert exact_moments(ramp, None, 203).bias[0] == pytest.approx(-0.001235, abs=6e-6)
    huber = read_design("normal(0, 1)", estimator="huber(0.001)")
    assert exact_moments(huber, None, 101).mse[0, 0] == pytest.approx(0.0154857, abs=1e-7)


@pytest.mark.slow
@pytest.mark.long
def test_drawn_designs_lie_within_their_bounds_and_agree_with_a_plain_simulation():
    """The simulation's limit is Bonferroni's for 1%, here about 3.5 standard errors."""
    findings = exact_bounds.run(designs=8, seed=2)
    assert findings.checked.total() == 8 and not findings.failures()


def test_a_rare_outlier_keeps_its_chance_of_moving_the_mean_far():
    law = "mixture(0.9999, normal(0, 1), 0.0001, normal(0, 100))"
    n, t, outliers = 10, 4.0, np.arange(4)
    target = derive(read_design(law, score="u")).population(None).target
    (rows,) = RowLaw(target).at(np.array([t]), 64, n, np.array([1e-12]))
    sd = np.sqrt(n - outliers + 100**2 * outliers) / n
    expected = stats.binom.pmf(outliers, n, 1e-4) @ stats.norm.sf(t / sd)
    assert Sum(rows, 1e-12).signs(64, 20_000).positive == pytest.approx(expected, rel=1e-3)


def test_a_component_too_rare_for_the_integrals_is_declined():
    law = "mixture(1 - 1e-10, normal(0, 1), 1e-10, normal(0, 1e5))"
    with pytest.raises(ConditionError, match="too rare and far out"):
        exact_moments(read_design(law, score="u"), None, 5)


def test_a_fraction_is_no_sample_size():
    with pytest.raises(ValueError, match="whole number"):
        exact_moments(read_design("normal(0, 1)"), 0.25, 100.5)


@pytest.mark.slow
def test_the_bound_holds_where_a_tie_runs_across_the_errors_edge():
    """The value is a sum over every count of each x, and of negative residuals among them."""
    design = read_design("exponential(1)", "discrete(-1,0.5,2)", intercept=False, scale="1+abs(x1)")
    found = exact_moments(design, 0.02, 23)
    assert abs(found.mse[0, 0] - 0.027251206755) < found.mse_se[0, 0] < 1e-9


@pytest.mark.slow
def test_the_bound_holds_where_a_tie_runs_across_a_kink_at_the_target():
    """The value is from rational arithmetic: given x, each |u/x| is exponential."""
    found = exact_moments(read_design("laplace(0,1)", "discrete(1,2,5)", intercept=False), 0.5, 6)
    assert abs(found.mse[0, 0] - 0.0443989698682) < found.mse_se[0, 0] < 1e-8


def test_a_refined_rule_has_the_nodes_asked_for():
    for points in range(2, 70):
        nodes, weights = gauss_panels(np.array([0.0, 2.0]), points)
        assert nodes.size >= points and (weights * nodes**3).sum() == pytest.approx(4)
