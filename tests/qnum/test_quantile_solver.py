import tracemalloc
from itertools import combinations
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import linprog

from qnum.solvers import arrays, large, simplex
from qnum.solvers.line_search import line_search
from qnum.solvers.quantile import fit_quantile, fit_quantile_batch
from qnum.solvers.reduction import Guess
from qsym.core.errors import InputError

TAUS = st.sampled_from([0.01, 0.1, 0.2, 0.25, 1 / 3, 0.5, 0.75, 0.9, 0.999])


@st.composite
def problems(draw, most_rows=80, most_columns=5):
    """Continuous, integer and dummy columns, with repeated rows and tied responses."""
    k = draw(st.integers(1, most_columns))
    n = draw(st.integers(k, most_rows))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    kinds = {
        "normal": lambda: rng.normal(size=n),
        "heavy": lambda: rng.standard_cauchy(n),
        "integer": lambda: rng.integers(-3, 4, n).astype(float),
        "tenths": lambda: rng.integers(0, 6, n) / 10,
        "dummy": lambda: rng.integers(0, 2, n).astype(float),
    }
    X = np.column_stack([kinds[draw(st.sampled_from(list(kinds)))]() for _ in range(k)])
    if draw(st.booleans()):
        X[:, 0] = 1
    y = kinds[draw(st.sampled_from(list(kinds)))]() * draw(st.sampled_from([1, 1, 1, 0]))
    y = y + draw(st.sampled_from([0, 1])) * X.sum(axis=1)
    if draw(st.booleans()):
        rows = rng.integers(0, n, n)
        y, X = y[rows], X[rows]
    assume(np.linalg.matrix_rank(X) == k)
    return y, X


def loss(y, X, coef, tau):
    residuals = y - X @ coef
    return residuals @ (tau - (residuals < 0))


def floor(y):
    """Rounding of an objective that is really zero."""
    return 1e-12 * np.abs(y).sum() + 1e-300


@given(problems(), TAUS, st.lists(st.sampled_from([1e-8, 1, 1e8]), min_size=6, max_size=6))
def test_objective_equals_highs_in_any_units(problem, tau, units):
    y, X = problem
    n, k = X.shape
    textbook = linprog(-y, A_eq=X.T, b_eq=np.zeros(k), bounds=[(tau - 1, tau)] * n)
    y, X = y * units[5], X * units[:k]
    ours, highs = fit_quantile(y, X, tau), fit_quantile(y, X, tau, solver="highs")
    assert ours.objective == pytest.approx(highs.objective, rel=1e-9, abs=floor(y))
    assert ours.objective == pytest.approx(-textbook.fun * units[5], rel=1e-7, abs=floor(y))


@given(problems(), TAUS)
def test_the_compiled_solver_needs_no_fallback(problem, tau):
    y, X = problem
    n, k = X.shape
    status = np.empty(1, dtype=np.int64)
    outputs = np.empty((1, 2, k)), np.empty((1, k), dtype=np.int64), np.empty((1, n)), status
    y, X = y[None].copy(), X[None].copy()
    y.flags.writeable = X.flags.writeable = False
    simplex.solve(y, X, tau, 1.0, *outputs, 0)
    assert status[0] in (simplex.UNIQUE, simplex.TIED)


@given(problems(), TAUS, st.sampled_from(["simplex", "highs"]))
def test_the_dual_and_basis_certify_the_optimum(problem, tau, solver):
    y, X = problem
    fit = fit_quantile(y, X, tau, solver=solver)
    assert np.all((tau - 1 <= fit.dual) & (fit.dual <= tau))
    assert np.all(np.abs(X.T @ fit.dual) <= 1e-9 * np.abs(X).sum(axis=0))
    assert y @ fit.dual == pytest.approx(fit.objective, rel=1e-9, abs=100 * floor(y))
    through_basis = np.linalg.solve(X[fit.basis], y[fit.basis])
    assert through_basis == pytest.approx(fit.vertex, rel=1e-6, abs=1e-7)


@given(problems(most_rows=10, most_columns=3), TAUS, st.sampled_from(["simplex", "highs"]))
def test_tie_rules_match_enumeration_of_vertices(problem, tau, solver):
    y, X = problem
    n, k = X.shape
    subsets = [list(h) for h in combinations(range(n), k)]
    vertices = [np.linalg.solve(X[h], y[h]) for h in subsets if abs(np.linalg.det(X[h])) > 1e-9]
    least = min(loss(y, X, v, tau) for v in vertices)
    optima = [v for v in vertices if loss(y, X, v, tau) <= least + 1e-11]
    optima.sort(key=lambda v: tuple(np.round([X.mean(axis=0) @ v, *v], 8)))
    lower, upper = optima[0], optima[-1]
    for ties, expected in [("lower", lower), ("upper", upper), ("midpoint", (lower + upper) / 2)]:
        fit = fit_quantile(y, X, tau, ties=ties, solver=solver)
        assert fit.coef == pytest.approx(expected, abs=1e-7)
        assert fit.unique == np.allclose(lower, upper, atol=1e-7)


@given(problems(), TAUS)
def test_midpoint_ignores_row_order_and_follows_reflection(problem, tau):
    y, X = problem
    coef = fit_quantile(y, X, tau).coef
    assert fit_quantile(y[::-1], X[::-1], tau).coef == pytest.approx(coef, abs=1e-8)
    assert fit_quantile(-y, X, 1 - tau).coef == pytest.approx(-coef, abs=1e-8)


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_ends_on_a_large_sample_that_is_all_ties(tau):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(20_000), rng.integers(0, 2, (20_000, 3))])
    y = rng.integers(0, 3, 20_000).astype(float)
    fit = fit_quantile(y, X, tau)
    assert y @ fit.dual == pytest.approx(fit.objective, rel=1e-10)
    assert np.abs(X.T @ fit.dual).max() < 1e-7


def test_a_far_origin_and_an_outlier_do_not_move_the_slope():
    rng = np.random.default_rng(1)
    x, y = rng.integers(0, 1000, 201).astype(float), rng.integers(0, 1000, 201).astype(float)
    y[0] = 5000
    slope = fit_quantile(y, np.column_stack([np.ones(201), x]), 0.3).coef[1]
    y[0] = 1e15
    far = fit_quantile(y + 1e9, np.column_stack([np.ones(201), x + 1e9]), 0.3)
    assert far.coef[1] == pytest.approx(slope, rel=1e-9)


def test_a_batch_equals_single_fits_and_marks_failures():
    rng = np.random.default_rng(2)
    y, X = rng.normal(size=(40, 30)), rng.normal(size=(40, 30, 3))
    X[3, :, 2] = X[3, :, 0] - X[3, :, 1]
    y[7, 5] = np.nan
    batch = fit_quantile_batch(y, X, 0.3, workers=2, dual=True)
    assert np.flatnonzero(batch.failed).tolist() == [3, 7]
    assert np.isnan(batch.coef[batch.failed]).all()
    for r in np.flatnonzero(~batch.failed):
        fit = fit_quantile(y[r], X[r], 0.3)
        assert np.array_equal(batch.coef[r], fit.coef)
        assert np.array_equal(batch.dual[r], fit.dual)


def test_highs_takes_over_when_the_simplex_gives_up(monkeypatch):
    rng = np.random.default_rng(3)
    y, X = rng.normal(size=(5, 30)), rng.normal(size=(5, 30, 2))
    expected = fit_quantile_batch(y, X, 0.3)
    monkeypatch.setattr(simplex, "solve", lambda *arguments: None)
    rescued = fit_quantile_batch(y, X, 0.3)
    assert rescued.coef == pytest.approx(expected.coef, rel=1e-9)
    assert np.array_equal(rescued.basis, expected.basis)


@pytest.mark.parametrize(
    ("y", "X", "tau", "cause"),
    [
        ([1, 2], [[1], [1]], 0, "between 0 and 1"),
        ([1, 2], [[1], [1]], float("nan"), "between 0 and 1"),
        ([1], [[1, 2]], 0.5, "less than the number of coefficients"),
        ([1, 2, 3], [[1, 2e8], [2, 4e8], [3, 6e8]], 0.5, "collinear: column 1"),
        ([1, np.nan], [[1], [1]], 0.5, "row 1"),
        ([1, 2], [1, 1], 0.5, "n by k"),
        (["a", "b"], [[1], [1]], 0.5, "real numbers"),
    ],
)
def test_bad_input_names_its_cause(y, X, tau, cause):
    with pytest.raises(InputError, match=cause):
        fit_quantile(y, X, tau)


@given(st.integers(0, 10**6), st.sampled_from([1, 7, 300, 5000]), st.floats(0, 0.99), st.booleans())
def test_the_line_search_stops_where_sorting_would(seed, n, share, tied):
    rng = np.random.default_rng(seed)
    moves = rng.lognormal(0, 2, n)
    steps = 1.0 * rng.integers(3, size=n) if tied else rng.lognormal(0, 4, n)
    side, need = np.full(n, 0.3), share * moves.sum()
    order = np.argsort(steps, kind="stable")
    passed = order[: 1 + np.cumsum(moves[order]).searchsorted(need)]
    row, _ = line_search(moves, steps * moves, side, np.empty(n, np.uint64), 1.0, need, 0.3)
    assert row == passed[-1] and set(np.flatnonzero(side < 0)) == set(passed)


AWKWARD = (
    "plain", "heavy tails", "outliers", "unequal spread", "censored", "whole numbers", "tenths",
    "cells", "two factors", "rare dummies", "rare base", "rescaled", "sorted", "weighted",
    "repeated rows", "perfect fit", "years squared",
)  # fmt: skip


def awkward(kind, n, k):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    errors, rows, weights, half = rng.normal(size=n), np.arange(n), np.ones(n), k // 2
    match kind:
        case "heavy tails":
            X[:, 1:], errors = rng.standard_cauchy((n, k - 1)), rng.standard_cauchy(n)
        case "outliers":
            errors[:2] = 1e9, -1e7
        case "unequal spread":
            errors *= np.exp(1.5 * X[:, 1])
        case "censored":
            return np.maximum(X[:, 1] + errors, 0), X
        case "whole numbers":
            X[:, 1:], errors = rng.integers(0, 2, (n, k - 1)), rng.integers(0, 5, n)
        case "tenths":
            X[:, 1:], errors = rng.integers(0, 6, (n, k - 1)) / 10, rng.integers(0, 60, n) / 10
        case "cells":
            X[:, 1:] = rng.integers(0, k, (n, 1)) == np.arange(1, k)
        case "two factors":
            X[:, 1:half] = rng.integers(0, half, (n, 1)) == np.arange(1, half)
            X[:, half:] = rng.integers(0, k - half + 1, (n, 1)) == np.arange(k - half)
        case "rare dummies":
            X[:, -3:] = np.column_stack([rows == 0, (rows > 0) & (rows < 5), rows >= n - 20])
        case "rare base":
            X[:, -half:] = rng.integers(0, half, (n, 1)) == np.arange(half)
            X[:20, -half:], weights = 0, 0.7 * weights
        case "rescaled":
            return 1e-9 * (X.sum(axis=1) + errors), X * 10.0 ** rng.integers(-9, 9, k)
        case "sorted":
            rows = np.argsort(X.sum(axis=1) + errors)
        case "weighted":
            weights = rng.lognormal(0, 2, n) * (rng.random(n) < 0.7)
        case "repeated rows":
            rows = rng.integers(0, n, n)
        case "perfect fit":
            errors *= 0
        case "years squared":
            X[:, 1:3] = rng.integers(1990, 2010, (n, 1)) ** np.array([1, 2])
            return X[:, 3] + errors, X
    return ((X.sum(axis=1) + errors) * weights)[rows], (X * weights[:, None])[rows]


def fit_by_route(reduced, y, X, tau, ties="midpoint"):
    """The fit with or without the route for large samples, and the rows of each simplex call."""
    with (
        patch.object(large, "pays", return_value=reduced),
        patch.object(simplex, "solve", wraps=simplex.solve) as solve,
    ):
        fit = fit_quantile(y, X, tau, ties=ties)
    return fit, [call.args[0].size for call in solve.call_args_list]


def assert_same_and_certified(fit, expected, y, X, tau):
    rounding = 1e-7 * np.abs(X @ expected.coef).max() + 1e-9 * np.abs(y).mean()
    assert fit.unique == expected.unique
    assert np.abs(X @ (fit.coef - expected.coef)).max() <= rounding
    assert np.abs(X @ (fit.vertex - expected.vertex)).max() <= rounding
    assert np.abs(y - X @ fit.vertex)[fit.basis].max() <= rounding
    assert np.all((tau - 1 <= fit.dual) & (fit.dual <= tau))
    assert np.all(np.abs(X.T @ fit.dual) <= 1e-10 * np.abs(X).sum(axis=0))
    assert y @ fit.dual == pytest.approx(fit.objective, rel=1e-9, abs=100 * floor(y))


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize(
    ("n", "k", "tau", "ties"),
    [(8000, 6, 0.5, "midpoint"), (8000, 6, 0.99, "lower"), (1500, 24, 0.1, "upper")],
)
def test_a_reduced_fit_equals_the_simplex_on_all_rows(kind, n, k, tau, ties):
    y, X = awkward(kind, n, k)
    (fit, rows), (expected, _) = (fit_by_route(route, y, X, tau, ties) for route in (True, False))
    assert_same_and_certified(fit, expected, y, X, tau)
    if kind not in ("censored", "whole numbers", "perfect fit", "years squared"):
        assert max(rows) < n / 3


@pytest.mark.parametrize("kind", ["heavy tails", "cells", "rare dummies", "whole numbers"])
def test_a_reduced_fit_equals_highs(kind):
    y, X = awkward(kind, 1200, 6)
    expected = fit_quantile(y, X, 0.25, solver="highs")
    assert_same_and_certified(fit_by_route(True, y, X, 0.25)[0], expected, y, X, 0.25)


@given(problems(most_rows=300), TAUS, st.sampled_from([0.0, 0.3, 5.0]))
def test_a_bad_guess_costs_only_time(problem, tau, noise):
    y, X = problem
    assume(len(y) >= 3 * X.shape[1])
    expected, _ = fit_by_route(False, y, X, tau)
    residuals = y - X @ (expected.coef + noise * np.random.default_rng(0).normal(size=X.shape[1]))
    guess = Guess(residuals > 0, np.abs(residuals))
    with patch.object(large, "locate", return_value=(guess, expected.basis)):
        assert_same_and_certified(fit_by_route(True, y, X, tau)[0], expected, y, X, tau)


@pytest.mark.parametrize("kind", ["rare dummies", "rare base"])
def test_the_rounding_of_long_sums_hides_no_tie(kind):
    y, X = awkward(kind, 200_000, 6)
    expected, _ = fit_by_route(False, y, X, 0.1)
    assert not expected.unique
    assert_same_and_certified(fit_quantile(y, X, 0.1), expected, y, X, 0.1)


def test_a_large_batch_equals_single_fits_and_marks_failures():
    rng = np.random.default_rng(4)
    y, X = rng.normal(size=(5, 1000)), rng.normal(size=(5, 1000, 60))
    assert large.pays(1000, 60, 0.3)
    X[1, :, 2], X[2, 7, 7], y[3, 5] = X[1, :, 0] - X[1, :, 1], np.inf, np.nan
    batch = fit_quantile_batch(y, X, 0.3, workers=2)
    assert np.flatnonzero(batch.failed).tolist() == [1, 2, 3]
    assert np.array_equal(batch.coef[4], fit_quantile(y[4], X[4], 0.3).coef)


def test_the_memory_of_a_large_fit_is_linear_in_n():
    peaks = []
    for n in (50_000, 50_000, 200_000):  # the first may compile
        y, X = awkward("plain", n, 10)
        tracemalloc.start()
        fit_quantile(y, X, 0.25)
        peaks.append(tracemalloc.get_traced_memory()[1] / n)
        tracemalloc.stop()
    assert peaks[2] <= peaks[1] < 200


@given(st.integers(-16, 0), st.integers(-170, 170))
def test_the_quick_check_of_rank_passes_nothing_collinear(apart, unit):
    X = np.random.default_rng(5).normal(size=(50, 3))
    X[:, 2] = (X[:, 0] + 10.0**apart * X[:, 2]) * 10.0**unit
    if arrays.spanned_columns(X).any():
        with pytest.raises(InputError, match="collinear"):
            arrays.single(X[:, 0], X)
    else:
        assert arrays.single(X[:, 0], X)[1] is X
