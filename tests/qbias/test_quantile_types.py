"""Hyndman and Fan's nine sample quantiles, against NumPy and the moments of order statistics."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import qbias
from qnum import exact_moments, simulate
from qnum.simulation.estimators import order_statistic
from qsym import derive, read_design
from qsym.model.sample_quantiles import QUANTILE_TYPES

TYPES = pytest.mark.parametrize("number", QUANTILE_TYPES)


@TYPES
@given(st.integers(1, 70), st.integers(1, 31))
def test_the_estimates_are_numpys(number, n, numerator):
    """tau is a binary fraction, so that NumPy's rounding cannot move a tie."""
    y, rule = np.random.default_rng(n).normal(size=(3, n)), QUANTILE_TYPES[number]
    rank, weight = rule.place(n, sp.Rational(numerator, 32))
    expected = np.quantile(y, numerator / 32, axis=1, method=rule.name)
    assert order_statistic(y, rank, float(weight))[:, 0] == pytest.approx(expected, abs=1e-12)


def exponential_moments(n, tau, method):
    """Rényi: order statistics are sums of independent exponentials over n, n − 1, and so on."""
    steps = np.triu(np.ones((n, n))) / np.arange(n, 0, -1)[:, None]
    weights = np.quantile(steps, tau, axis=1, method=method)
    bias = weights.sum() + np.log(1 - tau)
    return bias, weights @ weights + bias**2


@TYPES
def test_exact_and_derived_moments_are_those_of_renyis_sums(number):
    design = read_design("exponential(1)", quantile_type=number)
    name = QUANTILE_TYPES[number].name
    for n in (24, 26, 30, 31):
        bias, mse = exponential_moments(n, 0.75, name)
        exact = exact_moments(design, 0.75, n)
        assert (exact.bias[0], exact.mse[0, 0]) == pytest.approx((bias, mse), rel=1e-7)
        large = n + 1600
        (bias, mse), found = exponential_moments(large, 0.75, name), derive(design).at(0.75, large)
        assert float(found.b[0]) == pytest.approx(large * bias, abs=0.01)
        assert float(found.m2[0]) == pytest.approx(large * (large * mse - 3), abs=0.1)


@pytest.mark.parametrize("number", [3, 7])
def test_simulation_within_four_standard_errors(number):
    found = simulate(read_design("exponential(1)", quantile_type=number), 0.75, 30, reps=20_000)
    bias, mse = exponential_moments(30, 0.75, QUANTILE_TYPES[number].name)
    assert abs(found.bias[0] - bias) < 4 * found.bias_se[0]
    assert abs(found.mse[0, 0] - mse) < 4 * found.mse_se[0, 0]


def test_the_built_in_study_sets_the_types_side_by_side(tmp_path):
    report = qbias.verify("quantile-types", checkpoint=tmp_path)
    b = {row["term"]: row["b"] for row in report.rows}
    assert len(b) == 9
    assert (b["type 7"], b["type 8"]) == pytest.approx((-3.5, 11 / 6))
    assert report.exit_status == 0


def test_the_closest_observation_has_a_verdict_for_each_parity():
    options = {"error": "normal", "quantile_type": "closest_observation", "tau": 0.5}
    verdicts = qbias.verify(**options, n=[101, 103]).verdicts
    first, second = (v for v in verdicts if v["quantity"] == "bias")
    assert first["verdict"] == second["verdict"] == "confirmed"
    assert first["claimed"] != second["claimed"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quantile_type": 10}, "quantile type"),
        ({"quantile_type": 7, "x": "normal"}, "intercept alone"),
        ({"quantile_type": 7, "ties": "lower"}, "no tie rule"),
        ({"quantile_type": 7, "estimator": "expectile"}, "for a quantile"),
    ],
)
def test_a_type_that_does_not_apply_is_refused(options, cause):
    with pytest.raises(qbias.InputError, match=cause):
        qbias.derive(error="normal", **options)


def test_a_note_says_which_type_it_is_about():
    report = qbias.derive(error="pareto(1.5, 1)", tau=0.9, n=15, quantile_type=[1, 6])
    assert [note[:18] for note in report.notes if "No mse" in note] == ["For type 6: No mse"]


def test_terms_that_cancel_leave_no_rounding_behind():
    options = {"error": "exponential(1)", "tau": 0.25, "n": 100, "quantile_type": 7}
    report = qbias.derive(**options, order=3, steps=True)
    assert report.rows[0]["bias_terms"][2] == 0
    assert "e-4" not in report.to_json()
