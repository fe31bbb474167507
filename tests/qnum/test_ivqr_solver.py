import warnings
from fractions import Fraction
from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from ivqr_speed import endogenous_samples

from qnum import (
    fit_2sls,
    fit_inverse_quantile,
    fit_ivqr,
    fit_ivqr_batch,
    fit_ivqr_newton,
    fit_ivqr_symmetric,
    fit_quantile,
)
from qsym import InputError, QbiasWarning

pytestmark = pytest.mark.filterwarnings("ignore::qsym.QbiasWarning")

TAUS = st.sampled_from([0.1, 0.25, 0.5, 0.7])
NORMS = st.sampled_from([1, 2, np.inf])


@st.composite
def problems(draw):
    """Small whole numbers, so that planes are parallel, coincide and meet; or generic ones."""
    k = draw(st.integers(1, 3))
    n = draw(st.integers(k + 1, [30, 16, 9][k - 1]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))

    def columns(count):
        ranges = [draw(st.sampled_from([(0, 2), (-2, 3), (-9999, 9999)])) for _ in range(count)]
        return np.column_stack([rng.integers(*each, n) for each in ranges]).astype(float)

    y, W, Z = columns(1)[:, 0], columns(k), columns(k + draw(st.sampled_from([0, 0, 0, k < 3])))
    if draw(st.booleans()):
        W[:, 0] = Z[:, 0] = 1
    assume(np.linalg.matrix_rank(W) == k and np.linalg.matrix_rank(Z) == Z.shape[1])
    return y, W, Z


def points_in_every_cell(planes):
    """Cylindrical decomposition in exact fractions. A plane (a, c) is a'θ = c."""
    if len(next(iter(planes), (0, 0))) == 1:
        return [()]
    tilted = {tuple(x / p[0] for x in p) for p in planes if p[0]}
    shadows = {p[1:] for p in planes if not p[0]}
    shadows |= {
        tuple(a - b for a, b in zip(p[1:], q[1:], strict=True)) for p, q in combinations(tilted, 2)
    }
    shadows.add((0,) * (len(next(iter(planes))) - 1))
    points = []
    for rest in points_in_every_cell(shadows):
        cuts = sorted(
            {p[-1] - sum(a * x for a, x in zip(p[1:-1], rest, strict=True)) for p in tilted}
        ) or [0]
        inside = [cuts[0] - 1, *((a + b) / 2 for a, b in pairwise(cuts)), cuts[-1] + 1]
        points += [(Fraction(x), *rest) for x in inside]
    return points


def brute_force(y, W, Z, tau, norm, radius=None):
    k = W.shape[1]
    rows = [tuple(map(Fraction, map(int, (*w, c)))) for w, c in zip(W, y, strict=True)]
    faces = [
        tuple(map(Fraction, map(int, (*e, s * radius))))
        for e in np.eye(k)
        for s in (-1, 1)
        if radius
    ]
    points = [
        p for p in points_in_every_cell({*rows, *faces}) if not radius or max(map(abs, p)) < radius
    ]
    sides = {
        tuple(row[-1] <= sum(a * x for a, x in zip(row, p, strict=False)) for row in rows)
        for p in points
    }
    return np.linalg.norm((np.array(list(sides)) - tau) @ Z / len(y), norm, axis=1).min()


def is_quick(W):
    """The decomposition has about n^7 points at k = 3."""
    return W.shape[1] < 3 or len(W) <= 6 or np.abs(W).max() < 3


@pytest.mark.slow
@given(problems(), TAUS, NORMS, st.sampled_from([None, None, 1, 3]))
def test_the_least_norm_equals_brute_force(problem, tau, norm, radius):
    y, W, Z = problem
    radius = radius if W.shape[1] < 3 else None
    assume(is_quick(W))
    fit = fit_ivqr(y, W, Z, tau, norm, box=radius and (-radius, radius))
    rounding = 1e-11 * np.abs(Z).max()
    assert fit.proven
    assert fit.objective == pytest.approx(brute_force(y, W, Z, tau, norm, radius), abs=rounding)
    assert np.linalg.norm((fit.below - tau) @ Z / len(y), norm) == pytest.approx(
        fit.objective, abs=rounding
    )
    assert np.all(np.abs(y - W @ fit.corner)[fit.zero_rows] < 1e-6 * (1 + np.abs(fit.corner).max()))
    assert radius or np.linalg.matrix_rank(W[fit.zero_rows]) == W.shape[1]


@pytest.mark.parametrize(("n", "k"), [(40, 2), (25, 3), (16, 4)])
def test_the_least_norm_equals_enumeration_of_generic_vertices(n, k):
    y, W, Z = endogenous_samples(np.random.default_rng(k), 6, n, k)
    subsets = np.array(list(combinations(range(n), k)))
    switches = (np.arange(2**k)[:, None] >> np.arange(k)) & 1
    for r, norm in enumerate([1, 2, np.inf] * 2):
        vertices = np.linalg.solve(W[r][subsets], y[r][subsets][..., None])[..., 0]
        below = y[r] < vertices @ W[r].T
        np.put_along_axis(below, subsets, False, axis=1)
        sums = ((below - 0.3) @ Z[r])[:, None] + switches @ Z[r][subsets]
        least = np.linalg.norm(sums, norm, axis=2).min() / n
        assert fit_ivqr(y[r], W[r], Z[r], 0.3, norm).objective == pytest.approx(least)


@pytest.mark.parametrize(
    ("n", "k", "norm", "digits"),
    [(100, 2, 1, 9), (60, 2, np.inf, 0), (40, 2, 1, 1), (25, 3, np.inf, 9), (50, 1, 1, 1)],
)
def test_the_least_norm_equals_the_milps(n, k, norm, digits):
    y, W, Z = (
        each[0].round(digits) for each in endogenous_samples(np.random.default_rng(n), 1, n, k)
    )
    ours, theirs = (fit_ivqr(y, W, Z, 0.4, norm, box=(-5, 5), solver=s) for s in ("search", "milp"))
    assert theirs.proven
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-12)


@given(problems(), TAUS, NORMS)
def test_the_default_rule_follows_reflection_and_ignores_order_and_units(problem, tau, norm):
    y, W, Z = problem
    assume(
        np.all(np.abs(W).sum(axis=1) + np.abs(y) > 0)
    )  # such a row is below every fit, even mirrored
    coef = fit_ivqr(y, W, Z, tau, norm).coef
    same = pytest.approx(coef, rel=1e-6, abs=1e-6)
    assert -fit_ivqr(-y, W, Z, 1 - tau, norm).coef == same
    assert fit_ivqr(y[::-1], W[::-1], Z[::-1], tau, norm).coef == same
    assert fit_ivqr(1e-6 * (y + W.sum(axis=1)), 1e8 * W, Z, tau, norm).coef * 1e14 - 1 == same


@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_corners_surround_the_centre(seed):
    y, W, Z = (each[0] for each in endogenous_samples(np.random.default_rng(seed), 1, 60, 2))
    fits = {
        rule: fit_ivqr(y, W, Z, 0.5, corner=rule)
        for rule in ("centre", "lower", "upper", "left", "right")
    }
    centre = fits["centre"]
    assume(not centre.unbounded)
    assert [fits["left"].coef[1], fits["right"].coef[1]] == pytest.approx(centre.extent[1])
    assert (
        (W @ fits["lower"].coef).mean() < (W @ centre.coef).mean() < (W @ fits["upper"].coef).mean()
    )
    assert np.array_equal(y < W @ centre.coef, centre.below)
    halves = fits["left"].below.astype(float)
    halves[fits["left"].zero_rows] = 0.5
    assert fits["left"].moments == pytest.approx((halves - 0.5) @ Z / 60)


def test_a_large_discrete_sample_is_solved():
    rng = np.random.default_rng(0)
    z = rng.integers(0, 2, 3000)
    d, x = (z + rng.normal(size=3000) > 0.5), rng.integers(0, 3, 3000)
    W, Z = (np.column_stack([np.ones(3000), x, last]) for last in (d, z))
    for y in (d + x + rng.normal(size=3000), np.round(d + x + rng.normal(size=3000), 1)):
        fit = fit_ivqr(y, W, Z, 0.5, time_limit=60)
        assert fit.proven
        assert np.abs((fit.below - 0.5) @ Z).sum() / 3000 == pytest.approx(fit.objective, abs=1e-12)
        assert fit.coef == pytest.approx([0, 1, 1], abs=0.4)


def test_a_batch_equals_single_fits_and_marks_failures():
    y, W, Z = endogenous_samples(np.random.default_rng(1), 20, 50, 2)
    y[3, 0], Z[5, :, 1] = np.nan, 1
    batch = fit_ivqr_batch(y, W, Z, 0.3, 2, workers=2)
    assert np.flatnonzero(batch.failed).tolist() == [3, 5]
    for r in np.flatnonzero(~batch.failed):
        assert batch.coef[r] == pytest.approx(fit_ivqr(y[r], W[r], Z[r], 0.3, 2).coef)


def test_a_time_limit_returns_the_best_point_and_its_gap():
    y, W, Z = (each[0] for each in endogenous_samples(np.random.default_rng(2), 1, 3000, 4))
    with pytest.warns(QbiasWarning, match="not proven"):
        early = fit_ivqr(y, W, Z, 0.5, time_limit=1e-4)
    least = fit_ivqr(y, W, Z, 0.5).objective
    assert not early.proven
    assert early.objective - early.gap <= least <= early.objective
    assert np.abs((early.below - 0.5) @ Z).sum() / 3000 == pytest.approx(early.objective)


def test_warnings():
    y, W, Z = (each[0] for each in endogenous_samples(np.random.default_rng(3), 1, 200, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit_ivqr(y, W, Z, 0.5, box=(-9, 9))
    with pytest.warns(QbiasWarning, match="touches the box"):
        assert fit_ivqr(y, W, Z, 0.5, box=(-1, 0.2)).touches_box
    with pytest.warns(QbiasWarning, match="unbounded"):
        assert fit_ivqr([1, 2, 3], np.ones((3, 1)), np.ones((3, 1)), 0.01).unbounded
    with pytest.warns(QbiasWarning, match="weak or unrelated"):
        fit_ivqr(y, W, Z[::-1], 0.5)


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ([0], {}, "too few instruments"),
        ([1, 1], {}, "Z is collinear"),
        ([0, 1], {"norm": 3}, "1, 2 or inf"),
        ([0, 1], {"corner": "lowest"}, "did you mean 'lower'"),
        ([0, 1], {"box": (1, 0)}, "low below high"),
        ([0, 1], {"solver": "milp"}, "finite box"),
        ([0, 1], {"solver": "milp", "norm": 2, "box": (0, 1)}, "quadratic"),
    ],
)
def test_bad_input_names_its_cause(columns, options, cause):
    y, W, Z = (each[0] for each in endogenous_samples(np.random.default_rng(4), 1, 30, 2))
    with pytest.raises(InputError, match=cause):
        fit_ivqr(y, W, Z[:, columns], 0.5, **options)


@pytest.mark.parametrize("extra", [False, True])
def test_every_estimator_finds_the_quantile_effect_where_quantile_regression_misses(extra):
    y, W, Z = (each[0] for each in endogenous_samples(np.random.default_rng(5), 1, 20_000, 2))
    Z = np.column_stack([Z, Z[:, 1] ** 2]) if extra else Z
    truth, se = np.array([0.125, 1.25]), np.sqrt(np.array([0.5, 3.6]) / 20_000)
    for fit in (
        fit_ivqr,
        fit_ivqr_symmetric,
        fit_inverse_quantile,
        lambda *a: fit_ivqr_newton(*a, steps=4),
    ):
        assert np.all(np.abs(fit(y, W, Z, 0.25).coef - truth) < 4 * se)
    assert np.all(np.abs(fit_quantile(y, W, 0.25).coef - truth) > 10 * se)
    fitted = Z @ np.linalg.lstsq(Z, W)[0]
    assert fit_2sls(y, W, Z).coef == pytest.approx(np.linalg.lstsq(fitted, y)[0])


def test_inverse_quantile_regression_zeroes_the_instruments_coefficients():
    y, W, Z = (each[0] for each in endogenous_samples(np.random.default_rng(6), 1, 501, 3))
    coef = fit_inverse_quantile(y, W, Z, 0.5).coef
    assert fit_quantile(y - W[:, 1:] @ coef[1:], Z, 0.5).coef == pytest.approx(
        [coef[0], 0, 0], abs=1e-3
    )
