"""The general lattice terms, each kind against a route that shares nothing with them."""

from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qnum import exact_moments, fit_quantile_batch, simulate
from qnum.verdicts.linear_truth import period
from qsym import ConditionError, derive, read_design
from qsym.lattice import tied_optima
from qsym.lattice.cells import cells_of
from qsym.lattice.dedekind import step_products
from qsym.lattice.fitted_rows import FittedRows
from qsym.lattice.flats import flats
from qsym.lattice.positions import DENOMINATOR
from qsym.results.derivation import as_floats

RULES = ("lower", "midpoint", "upper")


def test_a_dummy_beside_a_covariate_has_the_reference_m2():
    """The values were found apart from this code, by the Fourier sum over the echoes."""
    derivation = derive(read_design("normal", ["bernoulli(0.3)", "uniform(0, 1)"]))
    expected = [[14.5565, -1.50782, -26.0975], [-1.50782, 5.73213, 0], [-26.0975, 0, 52.1949]]
    assert as_floats(derivation.at(0.5).m2) == pytest.approx(np.array(expected), rel=1e-5)
    assert derivation.formulas.results["x1", "m2"].has(DENOMINATOR)


@pytest.mark.parametrize("ties", RULES)
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"x": "bernoulli(0.3)", "scale": "1 + x1"},
        {"x": "discrete(-1, 1)"},
        {"x": ["discrete(0, 1, 3)", "x1^2"]},
        {"matrix": [[0, 0], [1, 0], [1, 0], [0, 2]]},
    ],
    ids=str,
)
def test_the_general_terms_give_the_order_statistics_of_groups(design, ties):
    derivation, tau = derive(read_design("gumbel", ties=ties, **design)), sp.Rational(2, 3)
    smooth = derivation.expansion(tau).smooth
    for n in (120, 124):
        rows, found = FittedRows(derivation.population(tau), n), derivation.at(tau, n)
        assert as_floats(smooth["b"] + rows.bias()) == pytest.approx(as_floats(found.b))
        assert as_floats(smooth["m2"] + rows.mse()) == pytest.approx(as_floats(found.m2))


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["lower", "midpoint"])
@pytest.mark.parametrize(
    "design",
    [
        {"matrix": [1, 1, 2, 3, 4, 8], "scale": "1 + x1"},
        {"matrix": [-4, 0, -1, 1, 1, -2]},
        {"x": "poisson(2)"},
        {"x": "discrete(-7, -1, 3)"},
    ],
    ids=str,
)
def test_one_whole_regressor_has_the_limit_of_its_exact_moments(design, ties):
    design = read_design("gumbel", intercept=False, ties=ties, **design)
    for n in (240_000, 240_006):
        found, exact = derive(design).at("1/8", n), exact_moments(design, "1/8", n)
        assert float(found.b[0]) == pytest.approx(n * exact.bias[0], abs=1e-4)
        m2 = n**2 * exact.mse[0, 0] - n * float(found.m1[0])
        assert float(found.m2[0]) == pytest.approx(m2, abs=5e-4)


def test_exact_moments_decline_where_the_samples_mean_orients_a_tie():
    design = read_design("gumbel", "discrete(-2, -1, 3)", intercept=False, ties="lower")
    with pytest.raises(ConditionError, match="sample mean"):
        exact_moments(design, 0.25, 1000)


def solutions(x1, x2, y):
    """Every h in [0, 1)² with x1 h1 + x2 h2 = y modulo Z²."""
    det = x1[0] * x2[1] - x1[1] * x2[0]
    shifted = ((y[0] + a, y[1] + b) for a, b in product(range(abs(det)), repeat=2))
    return {
        ((a * x2[1] - b * x2[0]) / det % 1, (x1[0] * b - x1[1] * a) / det % 1) for a, b in shifted
    }


VECTORS = st.tuples(st.integers(-4, 4), st.integers(-4, 4)).filter(any)


@given(VECTORS, VECTORS, VECTORS, st.tuples(st.integers(0, 5), st.integers(0, 5)))
def test_dedekind_sums_against_the_list_of_solutions(x1, x2, nudge, sixths):
    y, hair = tuple(Fraction(i, 6) for i in sixths), Fraction(1, 10**12)
    moved = (y[0] + hair * nudge[0] + hair**2, y[1] + hair * nudge[1] + hair**3)
    det = abs(x1[0] * x2[1] - x1[1] * x2[0])
    expected = det * sum((a - 0.5) * (b - 0.5) for a, b in solutions(x1, x2, moved))
    found = step_products([x1, x2], y, nudge, lambda values: np.array(values, dtype=float))
    assert found[0, 1] == pytest.approx(expected, abs=1e-8)


def moments_by_bases(rows, scales, copies, tau, m1):
    """Bias and MSE under Gumbel errors, from the density of Koenker and Bassett (1978).

    The chance that the other rows' scores sum to a given point is a discrete Fourier sum.
    """
    x, law, size = np.array(rows), stats.gumbel_r, int(18 * np.sqrt(copies))
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    weights = weights * np.exp(nodes**2 / 2)
    t = np.array(list(product(nodes, repeat=2))) @ np.linalg.cholesky(m1 / copies / len(x)).T
    at = law.ppf(float(tau)) + t @ x.T / scales
    s = 2 * np.pi / size * np.indices((size, size)).reshape(2, -1).T
    at_target = np.abs(1 + float(tau) * np.expm1(1j * s @ x.T)).prod(axis=1)
    s = s[at_target**copies > 1e-20]
    y = [tau * copies * int(total) for total in x.sum(axis=0)]
    bases = {}
    for a, b in combinations(range(len(x)), 2):
        steps = np.array(list(solutions(rows[a], rows[b], y)), dtype=float)
        rest = (np.array(y, dtype=float) - steps @ x[[a, b]]).round()
        bases[a, b] = len(steps) * np.exp(-1j * s @ rest.T).sum(axis=1)
    turns, density = np.exp(1j * s @ x.T), []
    for below, f in zip(law.cdf(at), law.pdf(at) / scales, strict=True):
        each = 1 - below + below * turns
        whole = (each**copies).prod(axis=1)
        terms = (f[a] * f[b] * whole / each[:, a] / each[:, b] @ bases[a, b] for a, b in bases)
        density.append(sum(terms).real)
    mass = np.outer(weights, weights).ravel() * density
    return mass @ t / mass.sum(), (t.T * mass) @ t / mass.sum()


@pytest.mark.parametrize(
    ("rows", "copies", "ties"),
    [
        ([(1, -1), (1, 0), (1, 2)], 512, "lower"),
        ([(1, -1), (1, 0), (1, 2)], 513, "upper"),
        ([(1, 0), (0, 1), (2, 1), (1, -1)], 513, "lower"),
    ],
)
def test_two_whole_regressors_have_the_limit_of_the_exact_density(rows, copies, ties):
    """The limit is that of a line in 1/n through two sizes."""
    tau, x = Fraction(1, 4), np.array(rows)
    design = read_design("gumbel", matrix=x, intercept=False, scale="2 + x2/2", ties=ties)
    found = derive(design).at(0.25, copies * len(x))
    hair, m1 = Fraction(1 if ties == "upper" else -1, 10**14), as_floats(found.m1)
    sizes, b, m2 = np.array([copies, copies + 512]) * len(x), [], []
    for n in sizes.tolist():
        bias, mse = moments_by_bases(rows, 2 + x[:, 1] / 2, n // len(x), tau + hair, m1)
        b.append(n * bias)
        m2.append(n**2 * mse - n * m1)
    to_limit = sizes * [-1, 1] / np.ptp(sizes)
    assert as_floats(found.b)[:, 0] == pytest.approx(to_limit @ b, abs=1e-4)
    assert as_floats(found.m2) == pytest.approx(np.tensordot(to_limit, m2, 1), abs=1e-3)
    assert np.abs(as_floats(found.m2 - found.m2_smooth)).max() > 0.5


def test_a_polygons_sides_and_its_vertices_give_the_same_term():
    (plane,) = flats(cells_of(read_design("normal", "discrete(0, 1, 3, 4)", scale="1 + x1")), 2)
    ((_, rises),) = plane.rises
    by_sides = tied_optima.of_plane(plane, rises).astype(float)
    assert tied_optima.of_solid(plane, rises) == pytest.approx(by_sides)


@pytest.mark.slow
@pytest.mark.long
def test_the_size_of_a_tied_optimum_within_four_standard_errors():
    """Two dummies, whose optimum can be a solid. The midpoint gains a quarter of its square."""
    dummies, n = np.repeat([[0, 0], [1, 0], [0, 1], [1, 1]], [1, 2, 1, 3], axis=0), 1400
    lower, middle, upper = (
        as_floats(derive(read_design("uniform", matrix=dummies, ties=ties)).at(0.5, n).m2)
        for ties in RULES
    )
    x = np.tile(np.column_stack([np.ones(7), dummies]), (500, n // 7, 1))
    rng = np.random.default_rng(0)
    fits = (fit_quantile_batch(rng.random((500, n)), x, 0.5) for _ in range(160))
    squares = np.vstack([(n * (fit.coef - fit.vertex)) ** 2 for fit in fits])
    gap = squares.mean(axis=0) - np.diag((lower + upper) / 2 - middle)
    assert (np.abs(gap) < 4 * stats.sem(squares)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "tau", "ties"),
    [
        (["bernoulli(0.4)", "uniform(0, 1)"], 0.5, "midpoint"),
        (["bernoulli(0.4)", "uniform(0, 1)"], "2/3", "lower"),
        (["bernoulli(0.3)", "bernoulli(0.6)", "uniform(0, 1)"], 0.5, "midpoint"),
        (["poisson(1.5)"], 0.5, "midpoint"),
    ],
    ids=str,
)
@pytest.mark.long
def test_simulated_moments_within_four_standard_errors_and_a_third_order_term(x, tau, ties):
    design, n = read_design("logistic", x, ties=ties), 240
    derived, found = derive(design).at(tau, n), simulate(design, tau, n, reps=300_000, workers=1)
    b, m2, smooth = map(as_floats, (derived.b, derived.m2, derived.m2_smooth))
    assert (
        np.abs(n * found.bias - b[:, 0]) < 4 * n * found.bias_se + 8 / n * np.abs(b).max()
    ).all()
    simulated = n**2 * found.mse - n * as_floats(derived.m1)
    allowed = 4 * n**2 * found.mse_se + 8 / n * np.abs(m2)
    assert (np.abs(simulated - m2) < allowed).all()
    assert (np.abs(simulated - smooth) > allowed).any()


def test_a_ladder_on_fixed_rows_keeps_the_lattices_position():
    design, tau = read_design("normal", matrix=[1, 2, 3, 7], intercept=False), sp.Rational(1, 4)
    step, at = period(design, tau), derive(design).at
    assert at(tau, 4).b == at(tau, 4 + step).b != at(tau, 8).b


@pytest.mark.slow
def test_a_time_trends_m2_within_four_standard_errors_and_a_third_order_term():
    design, n = read_design("logistic", matrix=np.arange(1.0, 7)), 240
    derived, found = derive(design).at(0.5, n), simulate(design, 0.5, n, reps=60_000, workers=1)
    m2, smooth = as_floats(derived.m2), as_floats(derived.m2_smooth)
    simulated = n**2 * found.mse - n * as_floats(derived.m1)
    allowed = 4 * n**2 * found.mse_se + 8 / n * np.abs(m2)
    assert (np.abs(simulated - m2) < allowed).all()
    assert (np.abs(simulated - smooth) > allowed).any()
