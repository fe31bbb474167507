"""Values computed apart from the project."""

import numpy as np
import pytest

from qnum import exact_moments
from qsym import derive, read_design
from qsym.results.derivation import as_floats

ONE_REGRESSOR = {"x": "exponential(1)", "intercept": False}
NORMAL_EXPONENTIAL = "qr, normal(0, 0.5) error, x1 exponential(1), no intercept"
DESIGNS = {
    NORMAL_EXPONENTIAL: {"error": "normal(0, 0.5)", **ONE_REGRESSOR},
    "qr, uniform(0, 1) error, intercept and x1 uniform(0, 1)": {"error": "uniform", "x": "uniform"},
    "qr, normal(0, 1) error, scale 0.5 + x1, intercept and x1 uniform(0, 1)": {
        "error": "normal", "x": "uniform", "scale": "0.5 + x1",
    },
    "expectile, uniform(0, 4) error, x1 exponential(1), no intercept": {
        "error": "uniform(0, 4)", "estimator": "expectile", **ONE_REGRESSOR,
    },
    "expectile, uniform(0, 4) error, intercept only": {
        "error": "uniform(0, 4)", "estimator": "expectile",
    },
    "symmetric ivqr, Y = W + (0.5 + W) U, U uniform(0, 1), copula 0.75 (W, Z) and 0.25 (W, U)": {
        "error": "uniform", "x": "uniform", "z": "uniform", "scale": "0.5 + x1",
        "estimator": "ivqr", "correlation": {"x1,z1": 0.75, "x1,u": 0.25},
    },
}  # fmt: skip


def six_digits(values):
    return pytest.approx(np.ravel(values), rel=5e-6, abs=1e-12)


@pytest.mark.parametrize("name", DESIGNS)
def test_derived_coefficients(reference, name):
    derivation = derive(read_design(**DESIGNS[name]))
    for entry in reference[name]:
        found = derivation.at(entry["tau"], entry.get("n"))
        for key in {"b", "m1", "m2"} & set(entry):
            assert as_floats(getattr(found, key)).ravel() == six_digits(entry[key])


def test_wangs_convention_gives_his_theorem_2(reference):
    derivation = derive(read_design(**DESIGNS[NORMAL_EXPONENTIAL]), convention="wang")
    for entry in reference[NORMAL_EXPONENTIAL]:
        assert as_floats(derivation.at(entry["tau"]).m2)[0] == six_digits(
            entry["m2_wang_theorem_2"]
        )


def test_exact_moments_of_one_regressor(reference):
    design = read_design(**DESIGNS[NORMAL_EXPONENTIAL])
    for entry in reference[NORMAL_EXPONENTIAL]:
        for n, expected in entry["exact_bias_and_mse_by_n"].items():
            found = exact_moments(design, entry["tau"], int(n))
            assert np.array([found.bias[0], found.mse[0, 0]]) == six_digits(expected)


def test_exact_moments_of_order_statistics(reference):
    for entry in reference["order statistic r of n, normal(0, 1), centred at the tau-quantile"]:
        found = exact_moments(read_design("normal", rank=entry["r"]), entry["tau"], entry["n"])
        assert np.array([found.bias[0], found.mse[0, 0]]) == six_digits(entry["exact_bias_and_mse"])
