"""A persistent predictor in the commands, and the part of a fit's bias that it causes."""

from pathlib import Path

import numpy as np
import pandas as pd
import persistence as benchmark
import pytest
from scipy.signal import lfilter

import qbias
from qbias import InputError


def series(n, rho=0.8, r=-0.9, mean=0.0, seed=0):
    """Each row has its period's return and the predictor at that period's end."""
    news, noise = np.random.default_rng(seed).standard_normal((2, n))
    x = mean + lfilter([1], [1, -rho], news)
    return pd.DataFrame({"x": x, "y": r * news + np.sqrt(1 - r * r) * noise, "t": np.arange(n)})


def part(report):
    return np.array([row["n"] * row["parts"]["persistence"] for row in report.rows])


@pytest.mark.parametrize("estimator", ["qr", "expectile"])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_long_series_gives_the_derived_lag_term(estimator, intercept):
    data = series(40_000, mean=1.5)
    data["y"] -= qbias.fit(data, "y ~ 1", estimator=estimator, tau=0.25).rows[0]["estimate"]
    formula = "y ~ x" if intercept else "y ~ x - 1"
    found = qbias.fit(data, formula, estimator=estimator, tau=0.25, horizon=1)
    design = {"error": "normal", "x": "1.5 + ar1(0.8, 1)", "intercept": intercept}
    linked, unlinked = (
        np.array([row["b"] for row in qbias.derive(**design, **more, tau=0.25).rows])
        for more in ({"estimator": estimator, "correlation": {"x1,u": r}} for r in (-0.9, 0))
    )
    assert part(found) == pytest.approx(linked - unlinked, rel=0.06)  # about 4 standard errors
    for row in found.rows:
        assert sum(row["parts"].values()) == pytest.approx(row["bias"])


def test_overlapping_horizons_have_the_known_least_squares_bias():
    """Boudoukh, Israel and Richardson (2022): −(h(1 + ρ) + 2ρ(1 − ρʰ)/(1 − ρ)) cov(u, v)/var v."""
    data = series(40_000).assign(total=lambda d: d.y.rolling(4).sum())
    found = qbias.fit(data, "total ~ x", estimator="expectile", tau=0.5, horizon=4)
    assert part(found)[1] == pytest.approx(0.9 * (4 * 1.8 + 8 * (1 - 0.8**4)), rel=0.04)
    assert "may overlap" in " ".join(found.notes)


def test_a_lagged_predictor_keeps_its_part():
    """The formula above at h = 2, less that at h = 1."""
    found = qbias.fit(series(40_000), "y ~ lag(x)", estimator="expectile", tau=0.5, horizon=1)
    assert part(found)[1] == pytest.approx(0.9 * (1.8 + 2 * 0.8**2), rel=0.04)


def test_an_autoregression_has_its_own_lag_on_the_right_and_kendalls_bias():
    data = series(5000)
    found = qbias.fit(data, "x ~ x", estimator="expectile", tau=0.5, horizon=1)
    rho = np.polyfit(data.x[:-1], data.x[1:], 1)[0]
    assert found.rows[1]["estimate"] == pytest.approx(rho)
    assert part(found)[1] == pytest.approx(-(1 + 3 * rho), rel=1e-3)


def test_the_part_follows_a_change_of_the_regressors():
    data = series(300).assign(w=series(300, 0.5, seed=1).x)
    plain, mixed = (
        part(qbias.fit(each, "y ~ x + w", horizon=1))
        for each in (data, data.assign(x=5 + 2 * data.x, w=data.w - data.x))
    )
    assert plain == pytest.approx(np.array([[1, 5, 0], [0, 2, -1], [0, 0, 1]]) @ mixed)


def test_gaps_are_not_taken_for_periods():
    data = series(2000)
    whole = part(qbias.fit(data, "y ~ x", estimator="expectile", horizon=1))[1]
    # Every twelfth row of a longer file is the same series.
    monthly = data.loc[data.index.repeat(12)].assign(month=np.tile(np.arange(12), 2000))
    yearly = qbias.fit(monthly, "y ~ x", estimator="expectile", horizon=1, subset="month == 0")
    assert part(yearly)[1] == pytest.approx(whole)
    holes = data.assign(x=data.x.where(data.t % 10 > 0))
    found = part(qbias.fit(holes, "y ~ x", estimator="expectile", horizon=1))[1]
    assert found == pytest.approx(whole * 8 / 9, rel=0.02)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x + t", {}, "not stationary"),
        ("slow ~ x", {}, "autocorrelation"),
        ("y ~ sparse", {}, "followed by the next period's"),
        ("y ~ x", {"weights": "1 + t"}, "weighted rows"),
        ("y ~ x", {"cluster": "group"}, "clusters"),
        ("y ~ x", {"correction": "none"}, "no correction"),
        ("y ~ x - 1", {"horizon": 2}, "needs an intercept"),
        ("y ~ x", {"horizon": 40}, "8 rows for each period"),
    ],
)
def test_where_it_does_not_apply_a_note_says_why(formula, options, cause):
    data = series(300).assign(slow=series(300, 0.95, seed=1).x, group=np.arange(300) // 10)
    data["sparse"] = data.x.where(data.t % 4 > 0)
    report = qbias.fit(data, formula, **{"horizon": 1} | options)
    notes = [*report.notes, *report.rows[0]["notes"]]
    assert any("persistent predictors is left out" in note and cause in note for note in notes)
    assert "persistence" not in report.rows[0]["parts"]


def test_a_rolling_fit_has_the_mean_of_its_windows_parts():
    data, options = series(66), {"estimator": "expectile", "horizon": 1}
    rolled = qbias.fit(data, "y ~ x", window=60, **options)
    each = [part(qbias.fit(data[i : i + 61], "y ~ x", **options)) for i in range(6)]
    assert part(rolled) == pytest.approx(np.mean(each, axis=0))


def test_the_part_is_shown_apart_and_only_with_a_horizon(cli):
    series(200, rho=0.99).to_csv("data.csv", index=False)
    run = cli("fit data.csv 'y ~ x' --horizon 1 --out out")
    assert "bias  persistence  corrected" in " ".join(run.out.split()).replace(" ", "  ")
    assert "too near one" in run.out and "persistence" in Path("out/table.tex").read_text()
    assert "persist" not in cli("fit data.csv 'y ~ lag(x)' --json").out


@pytest.mark.slow
def test_the_correction_removes_most_of_the_bias():
    found, _ = benchmark.slopes(benchmark.Case("expectile", 0.25, 0.9, -0.9, 200), 2000)
    se = found["with"].std() / np.sqrt(2000)
    assert abs(found["with"].mean()) < 4 * se and found["without"].mean() > 15 * se
    assert np.mean(found["with"] ** 2) < np.mean(found["without"] ** 2)


def test_a_correlation_may_be_a_parameter_and_tells_checkpoints_apart(tmp_path):
    study = {"error": "normal", "x": "ar1(0.5, 1)", "correlation": {"x1,u": "r"}, "tau": 0.5}
    options = {"n": 30, "reps": 7000, "workers": 1, "checkpoint": tmp_path}
    assert qbias.derive(**study, set={"r": -0.8}).rows[1]["b"] == pytest.approx(2.0)
    assert qbias.simulate(**study, **options, set={"r": -0.8}).rows[1]["bias"] > 0
    assert qbias.simulate(**study, **options, set={"r": 0.8}).rows[1]["bias"] < 0
    with pytest.raises(InputError, match="independent rows"):
        qbias.derive(**study, set={"r": -0.8}, components=True)


@pytest.mark.slow
@pytest.mark.long
def test_the_appendix_states_the_dependence_and_proves_the_lag_term(cli, typeset):
    Path("scalar.toml").write_text(
        'estimator = "expectile"\nerror = "gumbel"\nx = ["1 + ar1(0.5, 1)"]\nintercept = false\n'
        'correlation = { "x1,u" = 0.5 }\ntau = [0.25]\n'
    )
    assert cli("appendix predictive-regression scalar.toml --no-verify --out out").status == 0
    text = " ".join(typeset(Path("out/appendix.tex")).split())
    assert text.count("are not independent") == text.count("Step 5: the lags") == 2
    assert "independent draws" not in text
