"""Values computed apart from this code, to six significant digits.

The bias is b/n and the MSE is m1/n + m2/n². The one-regressor designs are those of Wang (2018),
and the endogenous one follows Franguridi, Gafarov and Wüthrich (2024).
"""

import numpy as np
import pytest

from qnum import exact_moments
from qsym import derive, read_design
from qsym.results.derivation import as_floats

ONE_REGRESSOR = {"x": "exponential(1)", "intercept": False}
NORMAL_EXPONENTIAL = {"error": "normal(0, 0.5)", **ONE_REGRESSOR}
EXPECTILE = {"error": "uniform(0, 4)", "estimator": "expectile"}
ENDOGENOUS = {
    "error": "uniform", "x": "uniform", "z": "uniform", "scale": "0.5 + x1",
    "estimator": "ivqr", "correlation": {"x1,z1": 0.75, "x1,u": 0.25},
}  # fmt: skip
COEFFICIENTS = {
    "normal-exponential": (NORMAL_EXPONENTIAL, [
        {"tau": 0.05, "b": 0.517942, "m1": 0.558195, "m2": 3.51869},
        {"tau": 0.1, "b": 0.305105, "m1": 0.365264, "m2": 1.97755},
        {"tau": 0.2, "b": 0.159408, "m1": 0.255171, "m2": 1.22745},
        {"tau": 0.5, "b": 0.0, "m1": 0.19635, "m2": 0.868803},
    ]),
    "uniform": ({"error": "uniform", "x": "uniform"}, [
        {"tau": 0.25, "n": 80, "b": [0.5, 0.0],
         "m1": [[0.75, -1.125], [-1.125, 2.25]],
         "m2": [[-0.7, 1.275], [1.275, -2.55]]},
        {"tau": 0.25, "n": 82, "b": [0.5, 0.0],
         "m1": [[0.75, -1.125], [-1.125, 2.25]],
         "m2": [[-1.2, 2.775], [2.775, -5.55]]},
    ]),
    "heteroskedastic": ({"error": "normal", "x": "uniform", "scale": "0.5 + x1"}, [
        {"tau": 0.25, "n": 80, "b": [-0.0506274, 0.720389],
         "m1": [[3.69624, -6.95006], [-6.95006, 21.0613]],
         "m2": [[14.5933, -29.8385], [-29.8385, 59.974]]},
        {"tau": 0.25, "n": 82, "b": [-0.0506274, 0.720389],
         "m1": [[3.69624, -6.95006], [-6.95006, 21.0613]],
         "m2": [[11.3079, -18.1847], [-18.1847, 34.8687]]},
    ]),
    "expectile": ({**EXPECTILE, **ONE_REGRESSOR}, [
        {"tau": 0.1, "b": 1.0, "m1": 0.5, "m2": 8.0},
        {"tau": 0.2, "b": 0.666667, "m1": 0.592593, "m2": 5.40741},
    ]),
    "expectile-intercept": (EXPECTILE, [
        {"tau": 0.1, "b": 0.666667, "m1": 1.0, "m2": 2.0},
        {"tau": 0.2, "b": 0.444444, "m1": 1.18519, "m2": 0.888889},
    ]),
    "endogenous": (ENDOGENOUS, [
        {"tau": 0.25, "b": [0.555412, -0.186747],
         "m1": [[0.503393, -1.15224], [-1.15224, 3.58822]]},
        {"tau": 0.5, "b": [0.340919, -0.629672], "m1": [[0.846522, -1.7713], [-1.7713, 4.83653]]},
    ]),
}  # fmt: skip


def six_digits(values):
    return pytest.approx(np.ravel(values), rel=5e-6, abs=1e-12)


@pytest.mark.parametrize("name", COEFFICIENTS)
def test_derived_coefficients(name):
    design, entries = COEFFICIENTS[name]
    derivation = derive(read_design(**design))
    for entry in entries:
        found = derivation.at(entry["tau"], entry.get("n"))
        for key in {"b", "m1", "m2"} & set(entry):
            assert as_floats(getattr(found, key)).ravel() == six_digits(entry[key])


def test_wangs_convention_gives_his_theorem_2():
    derivation = derive(read_design(**NORMAL_EXPONENTIAL), convention="wang")
    for tau, m2 in {0.05: -19.9843, 0.1: -6.13942, 0.2: -1.96219, 0.5: -0.701993}.items():
        assert as_floats(derivation.at(tau).m2)[0] == six_digits(m2)


def test_exact_moments_of_one_regressor():
    design = read_design(**NORMAL_EXPONENTIAL)
    for tau, n, bias, mse in [
        (0.05, 60, 0.0094751, 0.0102614),
        (0.05, 100, 0.00548083, 0.0059293),
        (0.05, 400, 0.00131379, 0.00141744),
        (0.1, 60, 0.00539093, 0.00663615),
        (0.1, 100, 0.00316156, 0.00384982),
        (0.1, 400, 0.000769731, 0.000925506),
        (0.2, 60, 0.00277348, 0.00459675),
        (0.2, 100, 0.00163628, 0.00267487),
        (0.2, 400, 0.00040118, 0.000645602),
        (0.5, 60, 0.0, 0.00351735),
        (0.5, 100, 0.0, 0.002051),
        (0.5, 400, 0.0, 0.000496311),
    ]:
        found = exact_moments(design, tau, n)
        assert np.array([found.bias[0], found.mse[0, 0]]) == six_digits([bias, mse])


def test_exact_moments_of_order_statistics():
    for tau, n, rank, bias, mse in [
        (0.5, 11, 6, 0.0, 0.137162),
        (0.5, 101, 51, 0.0, 0.0154862),
        (0.1, 55, 6, 0.00794634, 0.0521181),
        (0.1, 60, 6, -0.0411905, 0.0518865),
        (0.1, 60, 7, 0.0528565, 0.048536),
    ]:
        found = exact_moments(read_design("normal", rank=rank), tau, n)
        assert np.array([found.bias[0], found.mse[0, 0]]) == six_digits([bias, mse])
