"""A system's solver against other routes to the same estimates, and its simulation."""

import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, stats

from qnum import fit_quantile_batch
from qnum.equations.run import new_run
from qnum.simulation.runner import Runner
from qsym.equations.reading import read_system


def lazily(**keywords):
    return cache(lambda: read_system(**keywords))


NORMAL = "normal(0, 1)"
FIRST, SECOND = "p0 + p1*z1 + p2*z2 + p3*z3", "c0 + c1*({}) + c2*z1"
SYSTEMS = {
    "rate": lazily(equation="1/rate - y", estimate="rate", error="exponential(2)"),
    "steep": lazily(equation="tanh(200*(y - m))", estimate="m=0.7", error="exponential(1)"),
    "weibull": lazily(estimator="mle", estimate="a=2,c=1", error="weibull(a, c)"),
    "lomax": lazily(
        estimator="mle", estimate="a=3,c=1", error="pdf: a*c/(1 + c*u)^(a + 1) on (0, inf)"
    ),
    "least squares": lazily(
        equation=["exp(c*x1)*(y - a*exp(c*x1))", "a*x1*exp(c*x1)*(y - a*exp(c*x1))"],
        estimate="a=2,c=0.5", response="2*exp(x1/2) + u", x="uniform(0, 2)", error=NORMAL,
    ),
    "shortfall by a kink": lazily(
        equation=["step(q - y) - 0.9", "q + 10*max(y - q, 0) - s"],
        estimate="q=2,s=3", error="exponential(1)",
    ),
    "shortfall by a step": lazily(
        equation=["step(q - y) - 0.9", "10*y*step(y - q) - s"],
        estimate="q=2,s=3", error="exponential(1)",
    ),
    "two quantiles": lazily(
        equation=["step(q - y) - 1/4", "step(q + r - y) - 3/4"], estimate="q=-1,r=1", error=NORMAL
    ),
    "logarithm beyond a quantile": lazily(
        equation=["step(q - y) - 1/2", "step(y - q)*log(1 + y - q) - m"],
        estimate="q=0,m=1", error=NORMAL,
    ),
    "misspecified": lazily(
        equation=["0.3 - step(a + c*x1 - y)", "x1*(0.3 - step(a + c*x1 - y))"],
        estimate="a=-1,c=2", response="x1^2 + u", x="uniform(0, 2)", error=NORMAL,
    ),
    "nonlinear quantile": lazily(
        equation="x1*exp(a*x1)*(step(exp(a*x1) - y) - 1/4)", estimate="a=0.5",
        response="exp(x1/2) + u - Phi_inv(1/4)", x="uniform(0, 2)", error=NORMAL,
    ),
    "censored": lazily(
        equation=[f"{z}*step(a + c*x1)*(step(a + c*x1 - y) - 1/2)" for z in ("1", "x1")],
        estimate="a=1,c=1", response="max(0, 1 + x1 + u)", x="uniform(-2, 2)", error=NORMAL,
    ),
    "two steps": lazily(
        equation=[f"{z}*(x1 - ({FIRST}))" for z in ("1", "z1", "z2", "z3")]
        + [f"({w})*(step({SECOND.format(FIRST)} - y) - 1/4)" for w in ("1", FIRST, "z1")],
        estimate="p0=1,p1=1,p2=1,p3=1,c0=1,c1=1,c2=0", response="1 + x1 + u",
        z=[NORMAL] * 3, x="1 + z1 + z2 + z3 + u/2", error=NORMAL,
    ),
}  # fmt: skip


def system(name):
    return SYSTEMS[name]()


def solved(name, n, reps):
    """Some samples' variables and y, and their estimates."""
    design = system(name)
    setup = new_run(design, None, n, 0).setup
    solver, root = setup.solver(n), setup.population.root
    values, _ = setup.variables.draw(np.random.default_rng(1), (reps, n))
    with np.errstate(all="ignore"):
        columns = setup.sums.columns(values)
        high, low = solver.roots(columns, root - setup.controls(columns)[0].sum(axis=2).T)
        several = solver.has_several(columns, high, low)
    y = setup.population.row.function(design.in_variables(design.response))(values, root)[0]
    data = {variable.name: each for variable, each in values.items()}
    return SimpleNamespace(
        **data, y=y, theta=(high.theta + low.theta) / 2, ends=(high, low), several=several
    )


def assert_exact(found, expected):
    n = found.y.shape[1]
    np.testing.assert_allclose(found.theta, expected, rtol=1e-4 / n, atol=1e-4 / n)


def with_intercept(*columns):
    return np.stack([np.ones_like(columns[0]), *columns], axis=-1)


def test_a_rate_is_found_even_where_the_linear_term_is_negative():
    found = solved("rate", 3, 500)
    assert (found.y.mean(axis=1) > 1).any()
    np.testing.assert_allclose(found.theta[:, 0], 1 / found.y.mean(axis=1), rtol=1e-4)
    assert not found.several.any()


def test_a_score_that_is_almost_a_step_is_solved():
    found = solved("steep", 21, 300)
    roots = [[optimize.brentq(lambda m, y=y: np.tanh(200 * (y - m)).sum(), 0, 9)] for y in found.y]
    assert_exact(found, roots)


def test_a_likelihood_has_scipys_maximum():
    found = solved("weibull", 15, 10)
    fits = [stats.weibull_min.fit(y, floc=0)[::2] for y in found.y]
    np.testing.assert_allclose(found.theta, fits, rtol=1e-4)


def test_a_likelihood_without_a_maximum_fails():
    """Lomax's has one if the coefficient of variation is above one, and otherwise hardly ever."""
    found = solved("lomax", 60, 300)
    failed, variation = np.isnan(found.theta[:, 0]), stats.variation(found.y, axis=1)
    assert failed[variation < 1].all() and failed.any()
    assert not failed[variation > 1.01].any()
    assert not found.several.any()  # nor is a flat ridge taken for two roots


def test_nonlinear_least_squares_is_scipys():
    found = solved("least squares", 20, 20)

    def fit(x, y):
        return optimize.least_squares(
            lambda t: y - t[0] * np.exp(t[1] * x), [2, 0.5], xtol=1e-14, ftol=1e-14
        ).x

    assert_exact(found, list(map(fit, found.x1, found.y)))


@pytest.mark.parametrize("name", ["shortfall by a kink", "shortfall by a step"])
@pytest.mark.parametrize("n", [50, 53])
def test_expected_shortfall_is_the_mean_of_the_tail(name, n):
    found = solved(name, n, 300)
    q = np.quantile(found.y, 0.9, axis=1, method="averaged_inverted_cdf")
    weights = (np.arange(1, n + 1) - 0.9 * n).clip(0, 1)
    assert_exact(found, np.transpose([q, np.sort(found.y) @ weights / weights.sum()]))
    assert not found.several.any()


@pytest.mark.parametrize("n", [40, 41])
def test_two_counts_have_a_midpoint_each(n):
    found = solved("two quantiles", n, 300)
    low, high = np.quantile(found.y, [0.25, 0.75], axis=1, method="averaged_inverted_cdf")
    assert_exact(found, np.transpose([low, high - low]))


def test_a_part_needs_no_value_beyond_its_step():
    found = solved("logarithm beyond a quantile", 31, 100)
    q = np.median(found.y, axis=1)
    assert_exact(found, np.transpose([q, np.log1p((found.y - q[:, None]).clip(0)).mean(axis=1)]))


@pytest.mark.parametrize("n", [8, 100])
def test_a_misspecified_quantile_regression_is_the_simplex_vertex(n):
    found = solved("misspecified", n, 500)
    assert_exact(found, fit_quantile_batch(found.y, with_intercept(found.x1), 0.3).coef)
    assert not found.several.any()


def test_stacked_equations_are_their_two_steps():
    found = solved("two steps", 60, 100)
    Z = with_intercept(found.z1, found.z2, found.z3)
    x = Z.sum(axis=2) + found.u / 2
    first = (np.linalg.pinv(Z) @ x[..., None])[..., 0]
    W = with_intercept(np.einsum("rnk,rk->rn", Z, first), found.z1)
    assert_exact(found, np.hstack([first, fit_quantile_batch(found.y, W, 0.25).coef]))


def rising_roots(x, y):
    """Of the nonlinear quantile regression, by trying every row and every gap between two."""

    def total(a):
        return np.sum(x * np.exp(a * x) * ((np.exp(a * x) > y) - 0.25))

    turns = np.sort(np.log(y[y > 0]) / x[y > 0])
    edges = np.add.outer(turns[np.abs(turns) < 3], [-1e-11, 1e-11]).ravel()
    rises = np.flatnonzero(np.diff(np.sign([total(a) for a in edges])) > 0)
    return [optimize.brentq(total, edges[i], edges[i + 1]) for i in rises]


def test_near_roots_are_counted_and_averaged():
    found = solved("nonlinear quantile", 40, 600)
    roots = list(map(rising_roots, found.x1, found.y))
    assert_exact(found, [[(each[0] + each[-1]) / 2] for each in roots])
    assert found.several.tolist() == [len(each) > 1 for each in roots]
    assert found.several.sum() >= 3


def test_each_censored_root_is_a_local_minimum_of_powells_objective():
    found = solved("censored", 80, 200)
    X, angles = with_intercept(found.x1), np.linspace(0, 2 * np.pi, 90)
    moves = 1e-7 * np.array([[0, *np.cos(angles)], [0, *np.sin(angles)]])
    for end in found.ends:
        fits = X @ (end.theta[:, :, None] + moves)
        losses = np.abs(found.y[:, :, None] - fits.clip(0)).sum(axis=1)
        assert (losses[:, 1:] > losses[:, :1] - 1e-11).all()
    assert 0.1 < found.several.mean() < 0.9


def figures(moments):
    found = moments.bias, moments.bias_se, moments.mse, moments.mse_se, *moments.extras["multiple"]
    return np.concatenate([np.ravel(each) for each in found]).tolist()


def test_a_seed_gives_the_same_bits_on_any_workers_and_after_a_checkpoint():
    def run():
        return new_run(system("nonlinear quantile"), None, 400, 5)

    saved = {}
    store = SimpleNamespace(load=lambda key: dict(saved.get(key, {})), save=saved.__setitem__)
    whole = run().moments(1100, Runner())
    run().moments(700, Runner(store=store))
    assert saved
    assert figures(run().moments(1100, Runner(2, store=store))) == figures(whole)
    assert figures(pickle.loads(pickle.dumps(run())).moments(1100, Runner(3))) == figures(whole)


def test_a_rates_moments_are_the_exact_ones():
    """The estimate is n over a gamma variable. Within 4 standard errors, which are small."""
    n = 40
    found = new_run(system("rate"), None, n, 0).moments(20_000, Runner())
    assert abs(found.bias[0] - 2 / (n - 1)) < 4 * found.bias_se[0] < 0.02 * found.bias[0]
    mse = 4 * (n + 2) / (n - 1) / (n - 2)
    assert abs(found.mse[0, 0] - mse) < 4 * found.mse_se[0, 0] < 0.02 * mse


def test_a_shortfalls_moments_are_those_of_order_statistics():
    """Exponential spacings are independent. Within 4 standard errors, which are small."""
    n, root = 100, np.log(10) + np.arange(2)
    weights = np.array([np.isin(np.arange(n), [89, 90]) / 2, (np.arange(n) >= 90) / 10])
    spacings = np.cumsum(weights[:, ::-1], axis=1) / np.arange(1, n + 1)
    bias = spacings.sum(axis=1) - root
    found = new_run(system("shortfall by a step"), None, n, 0).moments(10_000, Runner())
    assert (np.abs(found.bias - bias) < 4 * found.bias_se).all()
    assert (
        np.abs(found.mse - spacings @ spacings.T - np.outer(bias, bias)) < 4 * found.mse_se
    ).all()
    assert (n * found.bias_se < 0.05).all()


@pytest.mark.parametrize("name", ["least squares", "nonlinear quantile", "misspecified"])
def test_every_control_has_mean_zero(name):
    """At a small n, where a row's product with itself would show. Within 4.5 standard errors."""
    run = new_run(system(name), None, 24, 0)
    total = run._total(8 * run.chunk, Runner())
    for tally in (total["bias"], total["mse"]):
        sums, squares = tally.products[:, 0, 3:], np.einsum("sii->si", tally.products)[:, 3:]
        assert sums.shape[1] >= 3
        assert (np.abs(sums) <= 4.5 * np.sqrt(squares)).all()


def test_failures_and_second_roots_are_reported():
    lomax = new_run(system("lomax"), None, 30, 0).moments(200, Runner())
    assert lomax.failed > 0 and "had no estimate" in lomax.notes[0]
    censored = new_run(system("censored"), None, 80, 0).moments(1000, Runner())
    assert censored.extras["multiple"][0][0] > 0.1 and "more than one root" in censored.notes[-1]


@pytest.mark.parametrize(("law", "has_bias_se"), [("t(3)", True), ("t(1.5)", False)])
def test_heavy_tails_leave_no_standard_error(law, has_bias_se):
    run = new_run(read_system("y - m", "m=0", error=law), None, 20, 0)
    found = run.moments(500, Runner())
    assert found.mse_se is None and (found.bias_se is not None) == has_bias_se
    assert "no standard error" in found.notes[-1]


def test_tau_reaches_the_equations():
    median = read_system("step(q - y) - tau", "q=0", error="uniform(0, 1)")
    found = new_run(median, sp.Rational(1, 4), 21, 0).moments(2000, Runner())
    assert abs(found.bias[0] - (6 / 22 - 1 / 4)) < 4 * found.bias_se[0] + 1e-9


def simulated(n, tau=None, **keywords):
    run = new_run(read_system(**keywords), tau, n, 0)
    return run.moments(4000, Runner())


def test_a_sample_that_does_not_identify_the_unknown_has_failed():
    found = simulated(4, equation="x1*(y - a*x1)", estimate="a", x="bernoulli(0.3)", error=NORMAL)
    counts, chances = np.arange(1, 5), stats.binom(4, 0.3).pmf(np.arange(1, 5))
    assert abs(found.failed - 4000 * 0.7**4) < 4 * np.sqrt(4000 * 0.24 * 0.76)
    assert abs(found.mse[0, 0] - (chances / counts).sum() / chances.sum()) < 4 * found.mse_se[0, 0]


def test_an_interval_between_kinks_gives_its_midpoint():
    found = simulated(2, equation="max(-1, min(1, y - a))", estimate="a", error="normal(0, 5)")
    assert found.mse[0, 0] == pytest.approx(12.5, abs=4 * found.mse_se[0, 0] + 1e-5)
    assert found.failed == 0 and found.extras["multiple"][0][0] == 0


def test_a_root_at_which_the_jacobian_has_the_other_sign_is_found():
    assert simulated(4, equation="a*y - 1", estimate="a", error="normal(1, 1)").failed == 0


def test_a_root_at_an_atom_is_found():
    design = {"equation": "step(q - y) - 0.6", "estimate": "q", "response": "max(0, u)"}
    found = simulated(21, error=NORMAL, **design)
    exact = stats.beta(13, 9).expect(lambda p: max(stats.norm.ppf(p), 0)) - stats.norm.ppf(0.6)
    assert found.failed == 0 and abs(found.bias[0] - exact) < 4 * found.bias_se[0]
