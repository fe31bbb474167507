"""Verdicts in awkward designs, where a low ladder looks level and is not at its limit."""

import numpy as np
import pytest
import sympy as sp
from calibration import judged, outcome

import qbias
from qnum import verify
from qnum.verdicts.extrapolation import extrapolate
from qsym import Claim, InputError, derive, read_design


def slope(error, x="exponential(1)", **options):
    return read_design(error, x, intercept=False, **options)


def judge(design, tau, claims, n=100, quantity="bias", **options):
    return verify(design, [tau], [n], [Claim(quantity, c) for c in claims], **options).verdicts


def words(verdicts):
    return [v.verdict for v in verdicts]


NORMAL = slope("normal(0, 1)")
TRUE_BIAS = "((1/2 - tau)/f - tau*(1 - tau)*f1/(2*f^3)) * 3/2/n"


def test_exact_truth_decides_at_one_per_cent():
    factors = [1, 1.005, 0.995, 1.02, 0.98, 1.09]
    found = judge(NORMAL, 0.25, [f"{factor}*{TRUE_BIAS}" for factor in factors])
    assert words(found) == ["confirmed"] * 3 + ["refuted"] * 3
    for verdict, factor in zip(found[:3], factors, strict=False):
        assert abs(1 - 1 / factor) <= verdict.precision <= 0.01
        assert "holds to within" in verdict.reason
    assert found[-1].precision is None


def test_a_stated_tolerance_confirms_whatever_lies_inside_it():
    found = judge(NORMAL, 0.25, [f"1.09*{TRUE_BIAS}", f"1.2*{TRUE_BIAS}"], tolerance=0.1)
    assert words(found) == ["confirmed", "refuted"]
    assert found[0].tolerance == pytest.approx(0.1 * found[0].claimed)
    assert words(judge(NORMAL, 0.3, ["0"], tolerance=0.1)) == ["refuted"]
    assert words(judge(NORMAL, 0.45, ["0"], tolerance=0.1)) == ["confirmed"]


@pytest.mark.parametrize(
    ("tau", "expected"), [(0.45, "refuted"), (0.4999, "refuted"), (0.5, "confirmed")]
)
def test_a_claim_of_zero_stands_only_if_the_limit_is_zero(tau, expected):
    assert words(judge(NORMAL, tau, ["0"])) == [expected]


@pytest.mark.slow
def test_a_simulation_confirms_no_claim_that_it_cannot_tell_from_the_derived_value():
    claims = [f"{factor}*{TRUE_BIAS}" for factor in (1, 1.03, 1.5)]
    found = judge(NORMAL, 0.25, claims, reps=200_000)
    assert words(found) == ["confirmed", "inconclusive", "refuted"]
    assert 0.01 < found[0].precision <= 0.1
    assert "derived 0.2408" in found[1].reason


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.4999, 0.499, 0.49])
def test_the_ladder_climbs_past_a_kink(tau):
    """Left of the Laplace median f = f' = tau, so b = (-1/2) E x^3/(E x^2)^2 = -3/4."""
    found = judge(slope("laplace(0, 1)"), tau, ["0", "-0.75/n"])
    assert words(found) == ["refuted", "confirmed"]
    assert found[1].useful == (False,)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "tau", "n", "name", "value"),
    [
        (slope("laplace(0, 1)"), 0.49, 100, "m2", 3.0039),
        (slope("triangular(0, 0.3, 1)"), 0.301, 100, "b", 0.20583),
        (read_design("mixture(0.5, normal(-3, 1), 0.5, normal(3, 1))"), 0.5, 101, "m2", -1.296e9),
        (read_design("normal", estimator="huber(0.001)"), None, 101, "m2", None),
    ],
)
def test_a_right_derivation_is_confirmed_beside_a_kink_a_mode_or_a_trough(
    design, tau, n, name, value
):
    verdicts = verify(design, [tau], [n]).verdicts
    (found,) = [v for v in verdicts if v.coefficient == name]
    assert found.verdict == "confirmed" and "refuted" not in words(verdicts)
    assert value is None or found.estimate == pytest.approx(value, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "tau", "cause"),
    [
        (slope("laplace(0, 1)"), 0.4999, "the density has a kink 0.0002 from the target"),
        (slope("normal", "uniform(1, 1.001)"), 0.25, "almost on a lattice"),
        (read_design("mixture(0.5, normal(-3, 1), 0.5, normal(3, 1))"), 0.5, "bends too much"),
    ],
)
def test_a_simulation_that_cannot_reach_the_limit_says_why(design, tau, cause):
    found = verify(design, [tau], [101], method="simulation", budget=3e7).verdicts[1]
    assert found.verdict == "inconclusive" and cause in found.reason


@pytest.mark.parametrize(
    ("design", "tau"),
    [
        ({"error": "laplace", "score": "sign(u)*abs(u)^1.1"}, None),
        ({"error": "laplace", "score": "sign(u)*abs(u)^1.5"}, None),
        ({"error": "gennormal(2.1)"}, 0.5),
    ],
    ids=str,
)
def test_a_limit_that_is_neared_like_a_small_power_of_n_is_never_excluded(design, tau):
    """The remainders fall like n^(-1/20) and n^(-1/4), too slowly for any ladder to see out."""
    found = verify(read_design(**design), [tau], [101]).verdicts[1]
    assert found.verdict != "refuted"
    assert found.estimate is None or abs(found.estimate - found.claimed) <= found.half_width


@pytest.mark.parametrize("name", ["b", "m1", "m2"])
def test_a_wrong_derivation_is_refuted(name):
    derivation = derive(slope("gumbel(0, 1)"))
    derivation.expansion(sp.Rational(1, 4)).values[name] *= 1.03
    found = verify(derivation, [0.25], [100]).verdicts
    assert [v.coefficient for v in found if v.verdict == "refuted"] == [name]


@pytest.mark.parametrize("values", [[1, 2, 4], [1, 2, 3], [1, 2, 1.5], [1, 2, 2.01]])
def test_rungs_that_do_not_converge_at_a_power_of_n_give_no_limit(values):
    n = np.array([100.0, 200.0, 400.0])
    assert extrapolate(n, np.array(values, dtype=float), 0 * n, 0 * n).unreached
    assert not extrapolate(n, 1 + values[2] / n, 0 * n, 0 * n).unreached


@pytest.mark.parametrize(
    ("extra", "at_100", "start"),
    [("100/n^1.5", 0.1, (100 / 0.0240796) ** 2), ("1/n^1.01", 0.00955, 0.0240796**-100)],
)
def test_a_right_limit_and_a_useless_formula_are_two_answers(extra, at_100, start):
    (found,) = judge(NORMAL, 0.25, [f"{TRUE_BIAS} + {extra}"])
    assert (found.verdict, found.claimed) == ("confirmed", pytest.approx(0.240796, rel=1e-5))
    assert found.useful == (False,) and "far off" in found.usefulness
    assert found.relative_errors[0] == pytest.approx((0.00240796 + at_100) / 0.00246747 - 1, 1e-3)
    assert 0.5 < found.useful_from / start < 2


def test_a_formula_is_useful_from_where_its_exact_error_is_a_tenth():
    """The uniform minimum-like statistic of rank r has mean r/(n + 1), so the error is 1/n."""
    (found,) = judge(read_design("uniform", ties="upper"), 0.5, ["0.5/n + 10/n^2"], n=100)
    assert found.relative_errors[0] == pytest.approx(0.006 / (51 / 101 - 0.5) - 1)
    assert found.useful_from == pytest.approx(211, rel=0.1)


def test_a_formula_with_the_wrong_limit_is_never_useful():
    (found,) = judge(NORMAL, 0.25, [f"1.2*{TRUE_BIAS}"], n=16)
    assert (found.verdict, found.useful, found.useful_from) == ("refuted", (True,), None)


def test_no_mse_is_negative_and_a_useless_row_says_so():
    report = qbias.derive(error="normal(0, 1)", tau=0.005, n=[30, 100_000])
    small, large = report.rows
    assert small["mse"] is None and small["mse_corrected"] is None and small["m2"] < 0
    assert any("of no use" in note for note in small["notes"])
    assert large["mse"] > 0 and not large["notes"]
    report = qbias.verify(error="normal(0, 1)", tau=0.001, n=50)
    assert [row["useful"] for row in report.data["comparisons"]] == [False, False]
    assert " ".join(repr(report).split()).count("But it can be more than 10% off at n = 50") == 2


def test_derive_warns_of_a_kink_within_the_estimators_spread():
    near, far = (derive(slope("laplace")).at(0.49, n).notes for n in (100, 100_000))
    assert "kink 0.02 from the target" in near[0] and not far


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
@pytest.mark.long
def test_drawn_claims_get_no_wrong_verdict(seed):
    kind, _, verdicts = judged(seed, budget=1e7)
    outcomes = set(map(outcome, verdicts))
    assert outcomes == {"right"} if kind == "ordinary" else "wrong" not in outcomes


def test_the_ladder_keeps_the_lattice_position_of_fixed_rows():
    """tau Σx is 1.5 for one copy of the rows, and whole for two: then "upper" adds half a step."""
    design = read_design("uniform(0, 1)", matrix=[1, 2, 3], intercept=False, ties="upper")
    half, whole = verify(design, [0.25], [39, 42], [Claim("bias", "1/n")]).verdicts
    assert all(n % 6 == 3 for n in half.ladder)
    assert whole.estimate - half.estimate == pytest.approx(0.5 / (14 / 3), abs=1e-3)


@pytest.mark.parametrize("score", ["step(u - 1) - 0.75", "step(u - 1) + step(u + 1) - 0.75"])
def test_any_step_score_has_a_limit_for_each_lattice_position(score):
    design = read_design("gumbel(0, 1)", score=score)
    first, second = verify(design, [None], [40, 41], [Claim("bias", "0.3/n")]).verdicts
    assert (first.n, second.n) == ((40,), (41,))
    assert second.estimate - first.estimate > 0.4


def test_an_irrational_level_is_refused():
    with pytest.raises(InputError, match="must be a fraction"):
        verify(read_design("gumbel(0, 1)", score="1/sqrt(2) - step(-u)"), [None], [40])


@pytest.mark.slow
@pytest.mark.long
def test_a_nearly_whole_discrete_regressors_plateau_is_not_taken_for_its_limit():
    """n × bias stays near 0.9468 up to n = 100,000, and then falls to 0.16045."""
    design = read_design("normal(0, 1)", "discrete(1, 1.001)", intercept=False)
    claims = [Claim("bias", "0.9468/n"), Claim("bias", "0.16045/n")]
    verdicts = verify(design, 0.25, 101, claims).verdicts
    assert [verdict.verdict for verdict in verdicts] == ["refuted", "confirmed"]


def test_derive_warns_of_a_regressor_that_is_nearly_whole():
    near, wide = (
        derive(read_design("normal", f"uniform(1, {top})", intercept=False)).at(0.25, 101).notes
        for top in (1.001, 2)
    )
    assert "almost on a lattice" in near[0]
    assert not wide


def test_derive_warns_of_a_trend_that_rounding_has_moved_off_its_lattice():
    """At n = 200 the intercept's n × bias is −0.42 ± 0.05 by simulation, and b is −0.018."""
    rounded, whole = (
        derive(read_design("logistic", matrix=rows, ties="lower")).at(0.5, 200).notes
        for rows in ([-1.34, -0.45, 0.45, 1.34], [0, 1, 2, 3])
    )
    assert "almost on a lattice" in rounded[0]
    assert not whole
