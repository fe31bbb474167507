import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qnum import simulate
from qsym import derive, read_design
from qsym.lattice.kinds import discrete_directions
from qsym.lattice.whole_numbers import whole_combinations
from qsym.results.derivation import as_floats

RNG = np.random.default_rng(0)
WHOLE = np.append(np.arange(1, 14), RNG.integers(1, 5, 27))
SMOOTH = RNG.exponential(size=(40, 2))


def given_quantities(tau=0.3, n=None, **design):
    found = derive(read_design("normal", **design)).at(tau, n)
    assert all("lattice" in reason for reason in found.reasons.values())
    return " ".join(q for q in ("b", "m1", "m2") if getattr(found, q) is not None)


@pytest.mark.parametrize(
    ("matrix", "intercept"),
    [
        (WHOLE, False),
        (WHOLE * 0.1, False),
        (WHOLE * 0.25e-9, False),
        (WHOLE * np.e + np.pi, True),
        (np.arange(1990, 2021), True),
        (1.7e9 + 86400 * np.arange(31), True),
        (np.column_stack([SMOOTH[:, 0], WHOLE - 3 * SMOOTH[:, 0]]), False),
        (np.column_stack([SMOOTH, WHOLE + SMOOTH @ [np.pi, 2]]), True),
    ],
)
def test_rows_on_a_lattice_get_its_term(matrix, intercept):
    found = derive(read_design("normal", matrix=matrix, intercept=intercept)).at(0.37, len(matrix))
    assert not found.reasons.keys() & {"b", "m2"}
    assert abs(found.m2[-1] / found.m2_smooth[-1] - 1) > 1e-5


@pytest.mark.parametrize("matrix", [np.round(WHOLE / 3, 4), [1, np.sqrt(2)]])
def test_rows_nearly_on_a_lattice_get_no_second_order_term(matrix):
    assert given_quantities(0.37, 40, matrix=matrix, intercept=False) == "m1"


@pytest.mark.parametrize(
    "design",
    [
        {"matrix": SMOOTH[:, 0].round(6), "intercept": False},
        {"matrix": SMOOTH[:, 0].round(4)},
        {"matrix": SMOOTH[:8]},
        {"matrix": WHOLE + np.pi / 10 + np.sqrt(WHOLE), "intercept": False},
        {"x": "discrete(1.0312345, 2.7182818, 3.3166248, 0.5772157)", "intercept": False},
        {"x": "discrete(1.0312345, 2.7182818, 3.3166248, 0.5772157, 4.6692016)"},
    ],
)
def test_a_very_fine_lattice_keeps_its_formulas(design):
    assert given_quantities(**design) == "b m1 m2"


def test_discrete_laws_are_judged_by_their_values():
    fine = "discrete(1.0312345, 2.7182818, 3.3166248, 0.5772157, 4.6692016)"
    assert discrete_directions(read_design("normal", [fine, "x1 + poisson(30)"])) == (2, True)
    assert discrete_directions(read_design("normal", [fine, "bernoulli(1e-6)"])) == (2, True)


@given(st.integers(0, 2**32), st.integers(0, 3), st.integers(1, 3), st.sampled_from([2, 10, 200]))
def test_whole_columns_are_found_after_any_mixing(seed, whole, smooth, top):
    rng, k = np.random.default_rng(seed), whole + smooth
    columns = np.hstack([rng.integers(0, top, (60, whole)), rng.normal(size=(60, smooth))])
    found = whole_combinations(columns @ rng.normal(size=(k, k)), np.full(60, 1 / 60))
    assert len(found) == whole
    assert np.linalg.matrix_rank(np.vstack([found, columns.T[:whole]])) == whole


def exact_bias(x, tau, copies):
    """For one positive whole regressor: P(estimate < t) from the law of Σ x 1{u < x t}."""
    values, counts = np.unique(x, return_counts=True)
    total = int(x.sum()) * copies
    t, weights = np.polynomial.legendre.leggauss(200)
    reach = 12 / np.sqrt(copies * (x**2).sum())
    below = stats.norm.cdf(stats.norm.ppf(float(tau)) + np.outer(reach * t, values))[..., None]
    turns = np.exp(2j * np.pi * np.outer(values, np.arange(total + 1)) / (total + 1))
    transform = np.prod((1 - below + below * turns) ** (copies * counts[:, None]), axis=1)
    chances = np.fft.fft(transform).real / (total + 1)
    passed = np.heaviside(np.arange(total + 1) - float(tau * total), 0.5)
    return reach * (1 - weights @ (chances @ passed))


@pytest.mark.parametrize("copies", [40, 41])
def test_a_centred_lattice_keeps_the_smooth_bias(copies):
    x, tau = np.array([1, 1, 2, 3, 4, 7]), sp.Rational(1, 4)
    b = derive(read_design("normal", matrix=x, intercept=False)).at(tau).b[0]
    assert float(b) == pytest.approx(6 * copies * exact_bias(x, tau, copies), rel=0.01)
    # One more, and the bias swings with n by far more than that.
    x[0] += 1
    b = derive(read_design("normal", matrix=x, intercept=False)).at(tau, 6 * copies).b[0]
    assert float(b) == pytest.approx(6 * copies * exact_bias(x, tau, copies), abs=1e-3)
    assert 6 * 41 * exact_bias(x, tau, 41) != pytest.approx(240 * exact_bias(x, tau, 40), rel=0.1)


def test_only_the_midpoint_rule_is_symmetric():
    lower, middle, upper = (
        as_floats(derive(read_design("normal", matrix=WHOLE, ties=ties)).at(0.5, 80).b)[:, 0]
        for ties in ("lower", "midpoint", "upper")
    )
    assert not middle.any()
    assert upper == pytest.approx(-lower)
    assert upper @ [1, WHOLE.mean()] > 0  # the mean fit


def test_a_term_with_no_short_formula_waits_for_n():
    assert given_quantities(x="poisson(2)") == "b m1"
    assert given_quantities(n=100, x="poisson(2)") == "b m1 m2"
    found = derive(read_design("normal(0, sigma)", "poisson(2)")).at(0.3, 100)
    assert found.m2[-1].has(*found.m1.free_symbols)
    assert not any("Not checked" in note for note in found.notes)


@pytest.mark.parametrize(
    "design", [{"x": "discrete(0, 1, 3)"}, {"matrix": [0, 0, 0, 1, 1, 1, 2, 5]}], ids=str
)
def test_simulation_finds_the_bias_that_symmetry_keeps(design):
    """Within 4 standard errors, which are far less than the gap to another tie rule."""
    n, kept = 192, read_design("gumbel", **design)
    bias = as_floats(derive(kept).at(0.25, n).bias)[:, 0]
    drawn, lower = (
        simulate(each, 0.25, n, reps=20_000, workers=1)
        for each in (kept, read_design("gumbel", ties="lower", **design))
    )
    assert (np.abs(drawn.bias - bias) < 4 * drawn.bias_se).all()
    assert abs(lower.bias[0] - bias[0]) > 6 * lower.bias_se[0]
