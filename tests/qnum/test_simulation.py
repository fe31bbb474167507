import tracemalloc

import numpy as np
import pytest
import sympy as sp
from scipy import stats

from qnum import exact_moments, simulate
from qnum.problem import derivation_of
from qnum.simulation.draws import from_scores
from qnum.simulation.estimators import estimator_for
from qnum.simulation.linear import new_run, setup_of
from qnum.simulation.runner import Runner
from qnum.simulation.sampling import Sampler
from qsym import derive, read_design
from qsym.results.derivation import as_floats

QUARTER = sp.Rational(1, 4)


def figures(moments):
    return np.concatenate(
        [np.ravel(x) for x in (moments.bias, moments.bias_se, moments.mse, moments.mse_se)]
    )


def test_a_seed_gives_the_same_bits_for_any_workers_and_any_extensions():
    design = read_design("gumbel", "uniform")
    one, two, five = (simulate(design, 0.25, 50, reps=9_000, seed=3, workers=w) for w in (1, 2, 5))
    run = new_run(design, QUARTER, 50, 3)
    extended = [run.moments(reps, Runner(2)) for reps in (100, 2_500, 9_000)][-1]
    assert all(np.array_equal(figures(one), figures(other)) for other in (two, five, extended))
    assert not np.array_equal(one.bias, simulate(design, 0.25, 50, reps=9_000, seed=4).bias)


@pytest.mark.parametrize(
    "law",
    [
        "pdf: exp(-u**4)",
        "pdf: abs(u) on (-1, 2)",
        "quantile: p^3 + p",
        "strongly_skewed",
        "-gumbel()",
    ],
)
def test_draws_follow_their_law(law):
    design = read_design(law)
    draws = Sampler(design, 0.0).draw(np.random.default_rng(0), 1, 20_000).y[0]
    assert stats.kstest(draws, design.error.shape.cdf).pvalue > 1e-3


def test_a_copula_gives_its_correlations():
    design = read_design(
        "normal",
        "exponential(1)",
        z="uniform",
        estimator="ivqr",
        correlation={"x1,z1": 0.75, "x1,u": 0.25},
    )
    sample = Sampler(design, 0.0).draw(np.random.default_rng(0), 1, 40_000)
    scores = [
        sample.y[0],
        stats.norm.ppf(stats.expon.cdf(sample.X[0, :, 1])),
        stats.norm.ppf(sample.Z[0, :, 1]),
    ]
    assert np.corrcoef(scores)[np.triu_indices(3, 1)] == pytest.approx([0.25, 0, 0.75], abs=4 / 200)


@pytest.mark.parametrize(
    "design",
    [
        {"error": "uniform", "x": "exponential(1)"},
        {"error": "t(3)", "x": ["normal", "bernoulli(0.5)"], "scale": "exp(x1/3)"},
        {"error": "mixture(0.3, uniform(0, 1), 0.7, uniform(1, 2))", "x": "uniform"},
        {"error": "gamma(0.5, 2)", "x": "poisson(2)"},
        {"error": "laplace", "matrix": np.sqrt(np.arange(40))},
    ],
    ids=lambda design: design["error"],
)
def test_every_control_has_mean_zero_within_five_standard_errors(design):
    design = read_design(**design)
    model = setup_of(derivation_of(design), QUARTER)
    sample = model.sampler.draw(np.random.default_rng(1), 60_000, 40)
    fits = estimator_for(model.population, None)(sample).vertices
    controls = model.linear(sample) + model.stein(sample, fits)
    assert len(controls.mse) == 8
    for control in (*controls.bias, *controls.mse):
        assert np.all(
            np.abs(control.mean(axis=0)) <= 5 * control.std(axis=0) / np.sqrt(60_000) + 1e-9
        )


def test_standard_errors_are_the_spread_about_the_exact_value():
    design = read_design("normal(0, 0.5)", "exponential(1)", intercept=False)
    exact, runs = (
        exact_moments(design, 0.1, 60),
        [simulate(design, 0.1, 60, reps=5_000, seed=s) for s in range(100)],
    )
    for scores in (
        [(run.bias - exact.bias) / run.bias_se for run in runs],
        [(run.mse - exact.mse) / run.mse_se for run in runs],
    ):
        assert abs(np.mean(scores)) < 4 / np.sqrt(100)
        assert abs(np.std(scores) - 1) < 4 / np.sqrt(200)
    assert runs[0].bias_se[0] < np.sqrt(exact.mse[0, 0] / 5_000) / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "tau", "n", "lattice_matters"),
    [
        ({"error": "normal", "x": "uniform"}, 0.5, 200, True),
        ({"error": "normal", "x": "uniform"}, 0.5, 201, True),
        ({"error": "logistic", "x": ["uniform", "x1 + normal(0, 0.5)"]}, 0.5, 300, False),
        ({"error": "gumbel", "x": "uniform", "estimator": "huber"}, None, 100, False),
        (
            {"error": "t(5)", "x": "uniform", "scale": "1 + x1", "estimator": "huber"},
            None,
            100,
            False,
        ),
    ],
    ids=str,
)
@pytest.mark.long
def test_the_mse_matrix_within_four_standard_errors_and_a_third_order_term(
    design, tau, n, lattice_matters
):
    design = read_design(**design)
    derived, found = derive(design).at(tau, n), simulate(design, tau, n, reps=250_000)
    m2, simulated = as_floats(derived.m2), n**2 * found.mse - n * as_floats(derived.m1)
    allowed = 4 * n**2 * found.mse_se + 8 / n * np.abs(m2)
    assert np.all(np.abs(simulated - m2) < allowed)
    if lattice_matters and n == 200:
        assert np.abs(simulated - as_floats(derived.m2_smooth))[1, 1] > allowed[1, 1]


@pytest.mark.slow
def test_the_bias_of_a_discrete_design_under_the_midpoint_rule():
    design = read_design("gumbel", ["bernoulli(0.4)", "discrete(0, 1, 2)"])
    found = simulate(design, 0.25, 300, reps=100_000)
    b = as_floats(derive(design).at(0.25).b)[:, 0]
    assert np.all(np.abs(300 * found.bias - b) < 4 * 300 * found.bias_se + 0.01)


def test_failed_replications_are_counted_and_left_out():
    design = read_design("uniform", "bernoulli(0.1)")
    found, exact = simulate(design, 0.5, 10, reps=50_000), exact_moments(design, 0.5, 10)
    assert abs(found.failed - 50_000 * 0.9**10) < 4 * np.sqrt(50_000 / 4)
    assert "had no estimate" in found.notes[0]
    assert np.all(np.abs(found.mse - exact.mse) < 4 * found.mse_se)


@pytest.mark.parametrize(
    ("design", "tau", "n", "has_bias", "cause"),
    [
        ({"error": "cauchy"}, 0.01, 50, False, "no finite mean"),
        ({"error": "cauchy"}, 0.03, 50, True, "no finite variance"),
        ({"error": "cauchy", "x": "uniform"}, 0.02, 50, False, "no finite mean"),
        ({"error": "normal", "x": "normal"}, 0.5, 2, False, "nearly collinear"),
        ({"error": "cauchy", "estimator": "expectile"}, 0.3, 50, False, "infinite"),
    ],
)
def test_what_does_not_exist_is_not_averaged(design, tau, n, has_bias, cause):
    found = simulate(read_design(**design), tau, n, reps=2_000)
    assert (found.bias is not None, found.mse) == (has_bias, None)
    assert cause in " ".join(found.notes)


def test_memory_does_not_grow_with_the_replications():
    design = read_design("normal", "uniform")
    peaks = []
    for reps in (5_000, 5_000, 100_000):
        tracemalloc.start()
        simulate(design, 0.5, 50, reps=reps, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(
    ("law", "peer"),
    [("t(3)", stats.t(3)), ("chi2(3)", stats.chi2(3)), ("laplace", stats.laplace())],
)
def test_the_table_of_quantiles_at_normal_scores_matches_scipy(law, peer):
    scores = np.linspace(-6, 6, 4999)
    error = read_design(law).error
    found = error.place(from_scores(error.shape, scores))
    assert found == pytest.approx(peer.ppf(stats.norm.cdf(scores)), rel=1e-7, abs=1e-8)
