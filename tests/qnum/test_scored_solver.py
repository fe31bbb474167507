import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from qnum import fit_expectile, fit_expectile_batch
from qnum.solvers.scored import solve_score
from qsym.model.estimators import read_estimator


def sample(seed, n=40, k=3):
    rng = np.random.default_rng(seed)
    return rng.standard_t(3, n), np.column_stack([np.ones(n), rng.exponential(size=(n, k - 1))])


@given(
    st.integers(0, 2**32), st.sampled_from([0.001, 0.1, 0.5, 0.95]), st.sampled_from([1e-8, 1, 1e8])
)
def test_an_expectile_fit_is_its_own_weighted_least_squares(seed, tau, unit):
    y, X = sample(seed)
    y = np.round(y, seed % 3) + 1000 * (seed % 2)
    coef = fit_expectile(y, X * [1, unit, 1], tau).coef * [1, unit, 1]
    root = np.sqrt(np.abs(tau - (y < X @ coef)))
    assert coef == pytest.approx(
        np.linalg.lstsq(X * root[:, None], y * root)[0], rel=1e-9, abs=1e-9
    )


def test_a_batch_of_expectiles_matches_scipy_and_marks_failures():
    y, X = np.random.default_rng(0).gumbel(size=(9, 25)), np.ones((9, 25, 1))
    X[4] = 0
    fits = fit_expectile_batch(y, X, 0.2, workers=2)
    assert np.flatnonzero(fits.failed).tolist() == [4]
    assert fits.coef[:4, 0] == pytest.approx([stats.expectile(row, 0.2) for row in y[:4]])


def test_a_perfect_fit_is_found():
    _, X = sample(1)
    assert fit_expectile(X @ [1, 2, 3], X, 0.1).coef == pytest.approx([1, 2, 3])
    assert fit_expectile(np.zeros(40), X, 0.1).coef == pytest.approx([0, 0, 0])


@pytest.mark.parametrize(
    ("score", "loss"),
    [
        (
            "max(-0.2, min(0.2, u))",
            lambda u: np.where(abs(u) < 0.2, u * u / 2, 0.2 * abs(u) - 0.02),
        ),
        ("tanh(u)", lambda u: np.logaddexp(u, -u)),
        ("sign(u)*abs(u)^0.1", lambda u: abs(u) ** 1.1 / 1.1),
        ("u + 3*sign(u)", lambda u: u * u / 2 + 3 * abs(u)),
        (
            "step(u - 1) + 2*step(u + 1) - 1",
            lambda u: np.maximum(u - 1, 0) + 2 * np.maximum(u + 1, 0) - u,
        ),
    ],
)
def test_no_search_finds_a_lower_loss(score, loss):
    for seed in range(5):
        y, X = sample(seed, k=2)
        coef = solve_score(y[None], X[None], read_estimator(score=score).score, "midpoint")[0]

        def total(beta, y=y, X=X):
            return loss(y - X @ beta).sum()

        options = {"xatol": 1e-10, "fatol": 1e-12}
        best = optimize.minimize(total, coef + 0.1, method="Nelder-Mead", options=options)
        assert total(coef) <= best.fun + 1e-6


def test_a_redescending_score_stays_by_its_start():
    """Against a walk downhill in steps of 0.01. Only a very shallow minimum may be passed."""
    y = np.random.default_rng(0).normal(0, 2, (2000, 30))
    score = read_estimator(score="u*(1-(u/2)^2)^2*(abs(u)<2)").score
    found = solve_score(y, np.ones((*y.shape, 1)), score, "midpoint")[:, 0]

    def downhill(at):
        u = y - at[:, None]
        return np.sign((u * (1 - u * u / 4) ** 2 * (np.abs(u) < 2)).sum(axis=1))

    walked = np.zeros(len(y))
    way = downhill(walked)
    for _ in range(400):
        walked += 0.01 * way * (downhill(walked) == way)
    assert np.mean(np.abs(found - walked) > 0.011) < 0.005
    assert np.mean(found**2) == pytest.approx(np.mean(walked**2), rel=0.05)
