import numpy as np
import pytest

import qbias
from qbias.study.settings import load_study
from qnum.problem import derivation_of
from qnum.simulation.linear import setup_of
from qsym.results.derivation import read_tau


@pytest.mark.parametrize("study", ["fgw-endogenous", "wang-iv", "heteroskedastic"])
def test_fgws_formula_equals_the_delta_calculus(study):
    for row in qbias.derive(study, tau=[0.25, 0.6], components=True).rows:
        assert row["components"]["fgw"] == pytest.approx(row["b"], rel=1e-8)


def test_the_mse_formula_does_not_apply_to_a_norm_minimiser(cli):
    data = cli("derive fgw-endogenous --json").data
    assert data["rows"][0]["m2"] is None
    assert "does not apply to a norm minimiser" in data["notes"][0]


@pytest.mark.parametrize("flags", ["--corner left", "--step none", "--estimator newton"])
def test_no_bias_is_given_where_the_formula_is_not_the_estimators(cli, flags):
    row = cli(f"derive fgw-endogenous {flags} --json").data["rows"][0]
    assert row["b"] is None and row["m1"] is not None


@pytest.mark.slow
def test_the_components_of_an_order_statistic_are_those_of_fgws_example():
    """Rank 3 of 10 at tau = 0.23: the moments are 0.7/n, and its zero residual takes back half."""
    row = qbias.simulate(
        error="uniform",
        estimator="ivqr",
        corner="upper",
        step="none",
        tau=0.23,
        n=10,
        components=True,
        reps=20_000,
    ).rows[0]
    parts = row["components"]
    assert [parts[key] for key in ("moments", "zero_rows", "kappa", "hessian")] == pytest.approx(
        [0.7, -0.5, 0.27, 0]
    )
    assert abs(row["bias"] - (3 / 11 - 0.23)) < 4 * row["bias_se"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"norm": "inf", "n": 101}, {"estimator": "iqr", "reps": 6_000}], ids=str
)
def test_the_bias_is_the_formulas_within_four_standard_errors(options):
    derived = qbias.derive("fgw-endogenous", tau=0.25).rows
    simulated = qbias.simulate("fgw-endogenous", **{"tau": 0.25, "reps": 30_000, **options}).rows
    for formula, row in zip(derived, simulated, strict=True):
        assert abs(row["n"] * row["bias"] - formula["b"]) < 4 * row["n"] * row["bias_se"]


@pytest.mark.slow
def test_a_single_corner_leaves_a_bias_that_the_symmetric_step_does_not_remove():
    row = qbias.simulate(
        "fgw-endogenous", tau=0.5, corner="left", components=True, reps=30_000
    ).rows[1]
    assert row["components"]["remainder"] > 4 * row["components"]["remainder_se"]


@pytest.mark.parametrize("correlation", [{}, {"x1,u": 0}])
def test_the_martingale_controls_have_mean_zero_within_five_standard_errors(correlation):
    design = load_study("fgw-endogenous", {"correlation": correlation}).design()
    model = setup_of(derivation_of(design), read_tau(0.25))
    controls = np.array(
        model.martingale(model.sampler.draw(np.random.default_rng(0), 50_000, 30)).bias
    )
    assert np.all(np.abs(controls.mean(axis=1)) < 5 * controls.std(axis=1) / np.sqrt(50_000))


@pytest.mark.slow
def test_the_limit_in_wangs_design_is_not_his_zero():
    verdicts = qbias.verify("wang-iv", reps=40_000, tolerance=0.3).verdicts
    assert verdicts[0]["claimed"] == 0
    assert verdicts[0]["verdict"] != "confirmed"
    assert abs(verdicts[1]["estimate"] + 0.393) < verdicts[1]["half_width"] < 0.393


@pytest.mark.slow
def test_rates(cli):
    rates = ["bahadur=-3/4", "moments=-1", "moments=-1/2", "moments<=-1/2", "bahadur<=-5/4"]
    flags = " ".join(f"--claim-rate '{rate}'" for rate in rates)
    run = cli(f"verify heteroskedastic {flags} --tolerance 0.15 --out out --json")
    assert [v["verdict"] for v in run.data["verdicts"]] == [
        "confirmed",
        "confirmed",
        "refuted",
        "confirmed",
        "refuted",
    ]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--x uniform --x normal", "too few instruments"),
        ("--z uniform --z '2*z1'", "instruments are collinear"),
        ("--estimator qr", "need --estimator ivqr"),
        ("--norm 3", "1, 2 or inf"),
        ("--estimator iqr --norm 2", "belongs to --estimator ivqr"),
        ("--claim-rate 'bahadr=-1'", "did you mean 'bahadur'"),
    ],
)
def test_bad_input(cli, flags, cause):
    run = cli(f"verify fgw-endogenous {flags}")
    assert run.status == 2 and cause in run.err


def test_an_unrelated_instrument_is_named(cli):
    design = "--estimator ivqr --error normal --x 'normal(0, 1) + u' --z normal --tau 0.5 --n 50"
    for command in ("derive", "simulate --step none", "simulate --estimator iqr"):
        name, _, flags = command.partition(" ")
        assert "instrument is unrelated" in " ".join(
            cli(f"{name} {design} {flags} --json").data["notes"]
        )
