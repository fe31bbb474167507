import numpy as np
import pytest

from qnum import verify
from qnum.verdicts.extrapolation import extrapolate
from qsym import Claim, InputError, derive, read_design

DESIGN = read_design("normal(0, 0.5)", "exponential(1)", intercept=False)
MEDIAN = read_design("exponential(1)")


def verdict(quantity, formula, design=MEDIAN, tau=0.5, n=101, **options):
    return verify(design, [tau], [n], [Claim(quantity, formula)], **options).verdicts[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_simulated_verdicts_are_calibrated(seed):
    b, m1, m2 = 0.12039823, 0.23211, 1.08305
    claims = [Claim("bias", f"{factor * b}/n") for factor in (1, 1.2, 0.8)]
    claims += [Claim("mse", f"{m1}/n + {factor * m2}/n^2") for factor in (1, 1.2, 0.8)]
    result = verify(DESIGN, [0.25], [40], claims, method="simulation", budget=1.5e8, seed=seed)
    assert [v.verdict for v in result.verdicts] == ["confirmed", "refuted", "refuted"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_wangs_convention_is_refuted_for_the_mse_alone(method):
    result = verify(derive(DESIGN, convention="wang"), [0.1], [60], method=method)
    assert [(v.quantity, v.verdict) for v in result.verdicts] == [
        ("bias", "confirmed"),
        ("mse", "refuted"),
    ]


# The exponential median of odd n has bias 1/(2n) and MSE 1/n + 3/(4n^2), to these orders.
@pytest.mark.parametrize(
    ("quantity", "formula", "expected", "coefficient"),
    [
        ("bias", "1/(2*n)", "confirmed", "b"),
        ("bias", "1/(2*n + 7) + 50/n^2", "confirmed", "b"),
        (
            "bias",
            "(ceil(n*tau) - n*tau - tau)/(n*f) - tau*(1 - tau)*f1/(2*n*f^3)",
            "confirmed",
            "b",
        ),
        ("bias", "0.6/n", "refuted", "b"),
        ("bias", "0", "refuted", "b"),
        ("bias", "0.05/sqrt(n)", "refuted", "b"),
        ("bias", "0.1*log(n)/n", "refuted", "b"),
        ("mse", "1/n + 3/(4*n^2)", "confirmed", "m2"),
        ("mse", "1/(n - 3/4)", "confirmed", "m2"),
        ("mse", "1/n", "refuted", "m2"),
        ("mse", "1.02/n + 3/(4*n^2)", "refuted", "m1"),
        ("mse", "1/n + 0.025/n^1.5", "refuted", "m2"),
        ("mse", "0.01", "refuted", "m1"),
        ("bias", "1/(n*(2*tau - 1))", "inconclusive", None),
    ],
)
def test_a_claim_is_judged_by_its_coefficients(quantity, formula, expected, coefficient):
    found = verdict(quantity, formula)
    assert (found.verdict, found.coefficient) == (expected, coefficient)


def test_claims_can_use_moments_of_the_error_and_parameters():
    design = read_design(
        "normal(0, sigma)", "normal(0, 2)", intercept=False, score="u", values={"sigma": 3}
    )
    for variance in ("E(u^2)", "sigma^2"):
        found = verdict(
            "mse", f"{variance}/E(x1^2)/(n - 2)", design, None, reps=100_000, tolerance=0.5
        )
        assert (found.verdict, found.claimed) == ("confirmed", pytest.approx(4.5))


def test_sizes_with_another_fractional_part_get_their_own_ladder():
    verdicts = verify(read_design("normal", ties="lower"), [0.25], [40, 41, 80]).verdicts
    assert {v.n for v in verdicts} == {(40, 80), (41,)}
    assert all({rung % 4 for rung in v.ladder} == {v.n[0] % 4} for v in verdicts)


@pytest.mark.slow
@pytest.mark.long
def test_too_few_replications_are_inconclusive_and_the_number_given_decides():
    first = verify(DESIGN, [0.25], [60], reps=2_000).verdicts[1]
    assert (first.verdict, first.method) == ("inconclusive", "simulation")
    assert (
        verify(DESIGN, [0.25], [60], reps=2 * first.reps_needed).verdicts[1].verdict == "confirmed"
    )


def test_the_budget_ends_a_run():
    found = verify(DESIGN, [0.25], [60], method="simulation", budget=2e6).verdicts[1]
    assert found.verdict == "inconclusive"
    assert found.reps * sum(found.ladder) <= 2e6


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "simulation", "budget": 2e8}])
@pytest.mark.long
def test_slow_convergence_does_not_refute_a_true_formula(options):
    """With a lognormal regressor, the scaled MSE is still far from m2 at n = 5,000."""
    design = read_design("uniform", "lognormal", intercept=False)
    assert "refuted" not in {v.verdict for v in verify(design, [0.25], [20], **options).verdicts}


@pytest.mark.parametrize("power", [0.25, 0.5, 1, 2])
def test_the_allowance_covers_other_rates(power):
    n = np.array([100.0, 200.0, 400.0])
    limit = extrapolate(n, 3 + 10 / n**power, 0 * n, 0 * n)
    assert abs(limit.estimate - 3) <= limit.allowance


def test_a_claim_outside_the_expansions_conditions_does_not_apply():
    found = verdict("bias", "0", read_design("laplace"))
    assert found.verdict == "inconclusive"
    assert found.reason.startswith("does not apply") and "kink" in found.reason


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("tua/n", "did you mean 'tau'"),
        ("x1/n", "inside E"),
        ("E(x2)/n", "unknown name 'x2'"),
        ("2^-n", "n may stand only"),
    ],
)
def test_a_bad_claim_names_its_cause(formula, cause):
    with pytest.raises(InputError, match=cause):
        verdict("bias", formula, DESIGN)
