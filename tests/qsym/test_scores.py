from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from qnum import exact_moments, simulate
from qsym import derive, read_design
from qsym.results.derivation import as_floats

ONE_SLOPE = {"x": "exponential(1)", "intercept": False}
BIWEIGHT = "u*(1-(u/2)^2)^2*(abs(u)<2)"
TWO_MODES = "mixture(0.45, normal(-3, 0.3), 0.55, normal(3, 2))"


def last(tau=None, **design):
    found = derive(read_design(**design)).at(tau, 100)
    return [None if m is None else float(m[-1]) for m in (found.b, found.m1, found.m2)]


def location_expansion(psi, density, guess, breaks=(0.0,)):
    """b, m1 and m2 of a location estimate, from polynomial fits to the means of psi^j."""

    def mean(power, shift):
        edges = [-40, *breaks, 40]
        return sum(
            integrate.quad(
                lambda u: psi(u) ** power * density(u + shift),
                a,
                b,
                epsabs=1e-13,
                epsrel=1e-12,
                limit=200,
            )[0]
            for a, b in pairwise(edges)
        )

    root = optimize.brentq(lambda c: mean(1, c), guess - 0.5, guess + 0.5, xtol=1e-14)
    fits = [
        np.polynomial.Chebyshev.interpolate(
            np.vectorize(lambda t, j=j: (-1) ** j * mean(j, root + t)), 10, [-0.1, 0.1]
        )
        for j in (1, 2, 3)
    ]
    (_, a1, a2, a3), (v, v1, v2, _), (s, s1, _, _) = (
        [fit.deriv(j)(0) / fits[0].deriv()(0) ** power for j in range(4)]
        for power, fit in enumerate(fits, 1)
    )
    # From the Cornish-Fisher series of P(estimate <= t) = P(sum of scores at t >= 0).
    m2 = (
        1.5 * v * v2 + 1.5 * v1**2 - v - 6 * a2 * v * v1 + 3.75 * a2**2 * v**2
        - a3 * v**2 - 2 * s1 / 3 + a2 * s
    )  # fmt: skip
    return [(v1 - a2 * v) / (2 * a1), v, m2]


@pytest.mark.parametrize("power", [0.1, 0.5, 1.5, 2.5])
def test_a_power_of_the_residual_has_the_expansion_of_its_smooth_means(power):
    found = last(0.3, error="gumbel", score=f"(tau - step(-u))*abs(u)^{power}")
    expected = location_expansion(
        lambda u: (0.3 - (u < 0)) * abs(u) ** power,
        lambda u: np.exp(-u - np.exp(-u)),
        0.2 * power - 0.1,
    )
    assert found == pytest.approx(expected, rel=1e-5)


def test_exact_moments_approach_the_expansion_of_a_cusp():
    design, n = read_design("exponential", score="(tau - step(-u))*abs(u)^0.25"), 6400
    found, exact = derive(design).at(0.3, n), exact_moments(design, 0.3, n)
    assert n * exact.bias[0] == pytest.approx(float(found.b[0]), rel=1e-4)
    second = n * (n * exact.mse[0, 0] - float(found.m1[0]))
    assert second == pytest.approx(float(found.m2[0]), rel=1e-4)


def test_a_cusp_away_from_zero_may_stand_beside_a_jump():
    found = last(error="normal(0, 2)", score="sign(u - 1)*abs(u - 1)^0.5 + step(u + 1)")
    expected = location_expansion(
        lambda u: np.sign(u - 1) * abs(u - 1) ** 0.5 + (u > -1),
        lambda u: np.exp(-u * u / 8) / np.sqrt(8 * np.pi),
        0.0,
        (-1.0, 1.0),
    )
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("error", ["normal(0, 2)", stats.norm(0, 2)])
def test_the_square_root_score_has_its_closed_variance(error):
    def absolute(power):
        return 8 ** (power / 2) * special.gamma((power + 1) / 2) / np.sqrt(np.pi)

    _, m1, _ = last(error=error, score="u/sqrt(abs(u))")
    assert m1 == pytest.approx(absolute(1) / (absolute(-0.5) / 2) ** 2)


@pytest.mark.parametrize(
    ("design", "tau"),
    [
        ({"error": "gumbel", "score": "(tau - step(-u))*abs(u)^0.2", "x": "uniform"}, 0.3),
        ({"error": TWO_MODES, "score": BIWEIGHT}, None),
    ],
)
def test_simulation_finds_the_derived_bias_and_mse(design, tau):
    """Within 4 standard errors, and 1% of the MSE for the terms beyond the second order."""
    design, n = read_design(**design), 200
    derived, drawn = derive(design).at(tau, n), simulate(design, tau, n, reps=4000, workers=1)
    assert drawn.failed == 0
    assert set(derived.notes) <= set(drawn.notes)
    assert (np.abs(drawn.bias - as_floats(derived.bias)[:, 0]) < 4 * drawn.bias_se).all()
    mse = as_floats(derived.mse)
    assert (np.abs(drawn.mse - mse) < 4 * drawn.mse_se + 0.01 * np.abs(mse)).all()


@pytest.mark.parametrize(
    ("error", "score", "kept", "cause"),
    [
        ("uniform", "u + step(u - 0.5)", 0, "jumps at the score's break u = 0.5, which is at the"),
        (stats.uniform(), "u + step(u - 0.5)", 0, "edge"),
        ("uniform(0, 0.6)", "u + step(u - 0.3)", 0, "edge"),
        ("beta(2, 2)", "u + step(u - 0.5)", 1, "kink"),
        ("uniform(-1, 1)", "max(-1, min(1, u))", 1, "edge"),
        ("laplace", "u + sign(u)", 1, "kink at the target"),
        ("laplace", "sign(u)*abs(u)^0.5", 2, "kink at the target"),
        ("gennormal(1.5)", "sign(u)*abs(u)^0.5", 2, "no second derivative"),
        ("uniform", "sqrt(max(u - 0.5, 0)) + u", 1, "edge"),
    ],
)
def test_a_break_of_the_score_on_one_of_the_density_has_no_expansion(error, score, kept, cause):
    found = derive(read_design(error, score=score, **ONE_SLOPE)).at(None, 100)
    assert list(found.reasons) == ["m1", "b", "m2"][kept:]
    assert cause in found.reasons["m2"]
    assert "does not apply" in found.reasons["m2"]


def test_a_break_on_an_edge_is_found_at_one_value_of_the_scale():
    design = {"x": "bernoulli(0.5)", "scale": "1 + x1", "estimator": "huber(2)"}
    assert last(error="uniform(-1, 1)", **design)[0] is None
    assert last(error="uniform(-1.5, 1.5)", **design)[0] == 0


def test_a_mild_cusp_on_a_kink_keeps_its_expansion():
    """For the Laplace law f'' = f - delta, so each derivative of a mean is a gamma function."""
    slope, v = special.gamma(2.5), special.gamma(4)
    # M1''' = M1' - psi'(0), and M2'' = M2 - psi(0)^2.
    m2 = 1.5 * (v / slope**2) ** 2 - v / slope**2 - (v / slope**2) ** 2
    m2 += 2 / 3 * -special.gamma(5.5) / slope**3
    found = last(error="laplace", score="sign(u)*abs(u)^1.5")
    assert found == pytest.approx([0, v / slope**2, m2])


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_score_that_dips_near_zero_keeps_its_direction(sign):
    found = last(error="normal", score=f"{sign}(u*abs(u) + abs(u - 1)/2)")
    expected = location_expansion(
        lambda u: u * abs(u) + abs(u - 1) / 2, stats.norm.pdf, 0.4, (0.0, 1.0)
    )
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("shift", [0, 7])
def test_of_several_roots_the_least_loss_is_meant(shift):
    design = read_design(TWO_MODES, score=BIWEIGHT.replace("u", f"(u - {shift})"))
    expected = location_expansion(
        lambda u: u * (1 - u * u / 4) ** 2 * (abs(u) < 2),
        lambda u: 0.45 * stats.norm.pdf(u, -3, 0.3) + 0.55 * stats.norm.pdf(u, 3, 2),
        -3.0,
        (-2.0, 2.0),
    )
    found = derive(design).at(None, 100)
    assert [float(m[0]) for m in (found.b, found.m1, found.m2)] == pytest.approx(expected, rel=1e-5)
    (note,) = found.notes
    assert f"3 roots. The target is the error's value {-2.992 - shift:.3f}" in note


def test_two_equal_minima_are_no_target():
    design = read_design("mixture(0.5, normal(-3, 1), 0.5, normal(3, 1))", score=BIWEIGHT)
    assert "least at both -3.000 and 3.000" in derive(design).at().reasons["m1"]
    assert simulate(design, None, 100, reps=200).bias is None


def test_the_least_loss_must_hold_at_every_scale():
    modes = "mixture(0.5, normal(-0.5, 0.2), 0.5, normal(0.5, 0.2))"
    design = read_design(modes, "bernoulli(0.5)", scale="1 + 5*x1", score=BIWEIGHT)
    assert derive(design).at().m1 is None


@pytest.mark.parametrize("width", [0.1, 0.001])
def test_a_steep_smooth_score_is_resolved(width):
    found = last(0.3, error="normal", estimator=f"smoothed({width})")
    expected = location_expansion(
        lambda u: 0.3 - special.ndtr(-u / width), stats.norm.pdf, -0.5, (-9 * width, 9 * width)
    )
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_score_too_steep_for_floats_gives_no_number():
    _, m1, m2 = last(0.5, error="normal", estimator="smoothed(1e-7)")
    assert m1 == pytest.approx(np.pi / 2, rel=1e-6)
    assert m2 is None
