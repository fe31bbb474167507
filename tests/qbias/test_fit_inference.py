"""Weights, clusters, inference across taus, p-values, residuals and predictions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qbias
from qnum.estimators.base import Data
from qnum.estimators.choice import solver_for
from qnum.inference.covariances import hall_sheather, standard_errors, variation
from qnum.inference.intervals import half_width
from qnum.inference.settings import Settings
from qsym import InputError
from qsym.model.estimators import read_estimator
from qsym.results.derivation import read_tau

ROOT = Path(__file__).parents[2]
TAUS = [0.2, 0.5, 0.7]
PLAIN, INSTRUMENTED = "foodexp ~ income + x", "foodexp ~ [income ~ z] + x"
NEW = {"income": [500, 2000], "x": [0, 1]}


def survey():
    """Engel's data, with the further columns that the peers' scripts make."""
    data = pd.read_csv(ROOT / "derivations" / "fits" / "engel.csv")
    i = np.arange(1, len(data) + 1)
    z = data.income + 300 * np.cos(i)
    return data.assign(x=np.sin(i), w=np.exp(np.cos(3 * i)), g=i * i % 61, z=z, id=i)


def peer(name):
    return pd.read_csv(ROOT / "tests" / "peers" / f"{name}.csv", comment="#")


@pytest.mark.parametrize("se", ["nid", "ker"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_weighted_fits_equal_slopes_and_predictions_match_quantreg(weights, se):
    theirs = peer("quantreg_survey").query("se == @se")
    theirs = theirs[theirs["weights"] == (weights or "none")]
    report = qbias.fit(survey(), PLAIN, tau=TAUS, weights=weights, se=se)
    predicted = report.predict_intervals(NEW, corrected=False)[0.2]
    ours = {
        **report.tidy(),
        **report.equal_slopes,
        "prediction": predicted["prediction"],
        "prediction_se": predicted["se"],
        "residual": report.residuals()[0.2][:3],
    }
    assert theirs["figure"].nunique() == 8
    for figure, values in theirs.groupby("figure")["value"]:
        assert ours[figure].tolist() == pytest.approx(values.tolist(), rel=1e-6), figure


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        *((f"qr {tau}", PLAIN, {"tau": tau}) for tau in TAUS),
        ("ols", PLAIN, {"estimator": "expectile"}),
        ("weighted ols", PLAIN, {"estimator": "expectile", "weights": "w"}),
        ("2sls", INSTRUMENTED, {"estimator": "2sls"}),
        ("weighted 2sls", INSTRUMENTED, {"estimator": "2sls", "weights": "w"}),
    ],
)
def test_clustered_errors_match_pyfixest(name, formula, options):
    theirs = peer("pyfixest_clusters").query("fit == @name")[["estimate", "se"]].to_numpy()
    ours = qbias.fit(survey(), formula, cluster="g", **options).tidy()[["estimate", "se"]]
    assert ours.to_numpy() == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("estimator", ["qr", "expectile", "iqr", "2sls"])
def test_a_whole_weight_repeats_its_row(estimator):
    data = survey().assign(w=lambda d: d.id % 4)
    formula = INSTRUMENTED if estimator in ("iqr", "2sls") else PLAIN
    options = {"estimator": estimator, "tau": 0.3, "correction": "none"}
    weighted = qbias.fit(data, formula, weights="w", **options)
    repeated = qbias.fit(data.loc[data.index.repeat(data.w)], formula, **options)
    assert weighted.params.tolist() == pytest.approx(repeated.params.tolist(), rel=1e-4)
    assert weighted.data["n_dropped"] == (data.w == 0).sum()


def test_a_weighted_fit_with_instruments_solves_the_weighted_moments():
    data = survey()[:120]
    Z = np.column_stack([np.ones(120), data.z]) * data.w.to_numpy()[:, None]
    report = qbias.fit(data, "foodexp ~ [income ~ z]", estimator="ivqr", tau=0.3, weights="w")
    plain = qbias.fit(data, "foodexp ~ [income ~ z]", estimator="ivqr", tau=0.3)
    ours, other = (
        np.linalg.norm(np.linalg.qr(Z)[0].T @ (0.3 - (each.residuals()[0.3] <= 0)))
        for each in (report, plain)
    )
    assert ours < other


@pytest.mark.parametrize("estimator", ["qr", "expectile"])
def test_only_the_ratios_of_weights_matter(estimator):
    def fit(weights):
        data = survey().assign(same=7.0)
        return qbias.fit(data, PLAIN, estimator=estimator, tau=0.3, weights=weights).tidy()

    pd.testing.assert_frame_equal(fit("same"), fit(None))
    pd.testing.assert_frame_equal(fit("1e9*w"), fit("w"))


def test_the_weighted_correction_is_the_derived_bias_of_the_weighted_score():
    """With an intercept alone it is E w²/(E w)² times that without weights.

    That is (1/2 − tau)/f − tau (1 − tau) f′/(2f³), and here f′ = −f.
    """
    rng, n, tau = np.random.default_rng(0), 100_000, 0.25
    w, y = rng.choice([1.0, 3.0], n), rng.exponential(size=n)
    row = qbias.fit_arrays(y, np.ones((n, 1)), weights=w, tau=tau).rows[0]
    f = 1 - tau
    b = 1.25 * ((0.5 - tau) / f + tau * (1 - tau) / (2 * f * f))
    parts = row["parts"]
    assert n * parts["kappa"] == pytest.approx(1.25 * (0.5 - tau) / f, rel=0.05)
    assert n * (parts["kappa"] + parts["hessian"]) == pytest.approx(b, abs=0.15)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {"se": "pairs"}),
        (PLAIN, {"se": "weighted"}),
        (PLAIN, {"se": "pairs", "estimator": "expectile", "weights": "w"}),
        (INSTRUMENTED, {"se": "pairs", "estimator": "2sls"}),
    ],
    ids=str,
)
def test_copies_of_a_row_in_one_cluster_add_nothing_to_the_bootstrap(formula, options):
    data, options = survey(), {"draws": 40, "correction": "none", "tau": 0.3, **options}
    once = qbias.fit(data, formula, **options)
    thrice = qbias.fit(pd.concat([data] * 3), formula, cluster="id", **options)
    assert thrice.cov.to_numpy() == pytest.approx(once.cov.to_numpy(), rel=1e-6)


def panel(clusters=150):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(clusters), rng.integers(2, 9, clusters))
    x, u = rng.normal(size=(2, clusters))[:, g] + 0.5 * rng.normal(size=(2, g.size))
    return pd.DataFrame({"y": x + u, "x": x, "g": g})


def test_analytic_and_bootstrap_covariances_agree_within_and_across_taus():
    """400 draws give an s.e. to 3.5%, and a correlation near 0.6 to 0.032: four times each."""
    options = {"estimator": "expectile", "tau": [0.1, 0.9], "correction": "none", "draws": 400}
    analytic, drawn, unclustered = (
        qbias.fit(panel(), "y ~ x", se=se, cluster=cluster, **options).cov.to_numpy()
        for se, cluster in [("sandwich", "g"), ("pairs", "g"), ("sandwich", None)]
    )
    errors = [np.sqrt(np.diag(each)) for each in (analytic, drawn, unclustered)]
    assert errors[1] == pytest.approx(errors[0], rel=0.14)
    assert (errors[0] > 1.5 * errors[2]).all()
    correlations = analytic / np.outer(errors[0], errors[0])
    assert drawn / np.outer(errors[1], errors[1]) == pytest.approx(correlations, abs=0.13)
    assert correlations[1, 3] > 0.4


def test_the_clustered_test_of_one_slope_is_the_square_of_a_t_test():
    report = qbias.fit(panel(), "y ~ x", tau=[0.3, 0.6], cluster="g", correction="none")
    contrast = np.array([0, -1, 0, 1])
    t = contrast @ report.params / np.sqrt(contrast @ report.cov @ contrast)
    assert report.equal_slopes.loc["all", "p_value"] == pytest.approx(2 * stats.t.sf(abs(t), 149))


def test_a_sample_quantiles_degrees_of_freedom_are_half_the_rows_in_its_window():
    """The sum of m exponential spacings has relative variance 1/m; its square, 4/m = 2/ν."""
    step = hall_sheather(0.2, 235)
    row = qbias.fit(survey(), "foodexp ~ 1", tau=0.2).rows[0]
    assert row["df"] == pytest.approx(2 * step * 235 / 2 / (1 - 2 * step))


def test_the_default_interval_covers_where_the_normal_one_does_not():
    """Four coefficients, n = 100, tau = 0.2 and t(4) errors; within three standard errors."""
    rng, reps = np.random.default_rng(0), 3000
    W = np.concatenate([np.ones((reps, 100, 1)), rng.normal(size=(reps, 100, 3))], axis=2)
    data = Data(rng.standard_t(4, (reps, 100)), W, W)
    fit = solver_for(read_estimator("qr"), read_tau(0.2)).fit(data)
    found = variation(fit, Settings("none", "hk"))
    se, tolerance = standard_errors(found.covariance), 3 * np.sqrt(0.95 * 0.05 / reps)
    student, normal = (
        np.mean((np.abs(fit.coef) <= half_width(se, df, 0.95))[:, 1])
        for df in (found.degrees_of_freedom, np.inf)
    )
    assert student == pytest.approx(0.95, abs=tolerance)
    assert normal < 0.95 - tolerance


@pytest.mark.parametrize("interval", ["t", "normal"])
def test_p_values_intervals_and_predictions_agree(interval):
    report = qbias.fit(survey(), PLAIN, tau=0.3, interval=interval)
    ends = report.conf_int(1 - report.pvalues["x"]).loc["x"]
    assert ends.abs().min() == pytest.approx(0, abs=1e-6)
    at_zero = report.predict_intervals({"income": [0], "x": [0]})[["lower", "upper"]]
    assert at_zero.iloc[0].tolist() == pytest.approx(report.conf_int().loc["intercept"].tolist())
    row = report.rows[0]
    is_normal = row["high"] - row["corrected"] == pytest.approx(1.959964 * row["se"])
    assert is_normal == (interval == "normal") == (row["df"] is None)


def test_residuals_and_predictions_keep_the_frames_index():
    data = survey().set_index("id").assign(x=lambda d: d.x.mask(d.index == 5))
    report = qbias.fit(data, PLAIN, tau=0.3, weights="w", correction="none")
    total = report.residuals()[0.3] + report.predict_intervals()["prediction"]
    pd.testing.assert_series_equal(total, data.foodexp.drop(5), check_names=False)


def test_arrays_take_weights_and_clusters():
    data = survey()
    X = np.column_stack([np.ones(235), data.income, data.x])
    labels = [f"school {g}" for g in data.g]
    by_arrays = qbias.fit_arrays(data.foodexp, X, weights=data.w, cluster=labels, tau=TAUS)
    by_formula = qbias.fit(data, PLAIN, weights="w", cluster="g", tau=TAUS)
    assert by_arrays.cov.to_numpy() == pytest.approx(by_formula.cov.to_numpy())
    for wrong in ({"weights": -data.w}, {"weights": [1]}, {"cluster": [None] * 235}):
        with pytest.raises(InputError, match=r"235 .*one for each row"):
            qbias.fit_arrays(data.foodexp, X, **wrong)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (PLAIN, {"weights": "w", "estimator": "huber(100)"}, "not homogeneous"),
        (INSTRUMENTED, {"weights": "w", "estimator": "2sqr"}, "not for 2sqr: its first stage"),
        (PLAIN, {"weights": "x"}, "negative"),
        (PLAIN, {"weights": "w^40"}, "lost in rounding"),
        (PLAIN, {"weights": "w", "window": 100}, "rolling window"),
        (PLAIN, {"residuals": True, "window": 100}, "is not for a rolling window"),
        (PLAIN, {"cluster": "gg"}, "no column 'gg'"),
        (PLAIN, {"cluster": "g", "subset": "g == 1"}, "at least three clusters, not 1"),
        (INSTRUMENTED, {"cluster": "g", "estimator": "2sls", "se": "hac"}, "not both"),
        (PLAIN, {"weights": np.ones(235)}, "name of one column"),
        (PLAIN, {"cluster": ["g", "id"]}, "name of one column"),
        (PLAIN, {"predict": survey()[:0]}, "no row"),
        (PLAIN, {"interval": "z"}, "unknown interval"),
        (PLAIN, {"predict": {"x": [1]}}, "rows to predict: .*no column 'income'"),
    ],
)
def test_what_cannot_be_done_is_refused(formula, options, cause):
    with pytest.raises(InputError, match=cause):
        qbias.fit(survey(), formula, **options)


@pytest.mark.parametrize(
    ("formula", "options", "note"),
    [
        (PLAIN, {"weights": "w"}, "weights do not depend on the response"),
        ("I(floor(foodexp/90)) ~ income", {"weights": "w"}, "few distinct values"),
        (PLAIN, {"cluster": "g"}, "still assumes independent rows"),
        (PLAIN, {"cluster": "g", "subset": "g < 20"}, "only 12 clusters"),
        (f"{PLAIN} + I(g == 1)", {"cluster": "g"}, "fewer than 4 clusters apart"),
        (PLAIN, {"weights": "exp(id/10)"}, "weights are so uneven"),
        (PLAIN, {"tau": [0.001, 0.5]}, "a tau has no standard errors"),
        (PLAIN, {"tau": TAUS, "se": "pairs", "draws": 4}, "too many restrictions for 4"),
    ],
)
def test_doubts_are_noted(formula, options, note):
    assert note in " ".join(qbias.fit(survey(), formula, **options).notes)


def test_a_study_file_and_the_flags_give_the_same_files(cli, typeset):
    Path("study").mkdir()
    survey().to_csv("study/data.csv", index=False)
    Path("study/new.csv").write_text("income,x\n500,0\n,1\n")
    Path("study/fit.toml").write_text(
        f'data = "data.csv"\nformula = "{PLAIN}"\ntau = [0.2, 0.7]\nweights = "w"\ncluster = "g"\n'
        'se = "nid"\npredict = "new.csv"\nresiduals = true\ncovariance = true\n'
    )
    flags = "--tau 0.2,0.7 --weights w --cluster g --se nid --residuals --covariance"
    found = cli(f"fit study/data.csv '{PLAIN}' {flags} --predict study/new.csv --json").data
    assert found == cli("fit study/fit.toml --json --out out").data
    report = qbias.fit(survey(), PLAIN, tau=[0.2, 0.7], weights="w", cluster="g", se="hk")
    assert np.array(found["covariance"]) == pytest.approx(report.cov.to_numpy())
    assert found["n_clusters"] == 31
    predictions = pd.read_csv("out/predictions.csv")["prediction"]
    expected = [*report.predict(NEW).iloc[0], np.nan, np.nan]
    assert predictions.tolist() == pytest.approx(expected, nan_ok=True)
    residuals = pd.read_csv("out/residuals.csv").pivot(index="row", columns="tau")
    assert residuals.to_numpy() == pytest.approx(report.residuals().to_numpy(), abs=1e-6)
    assert "Are the slopes the same" in typeset(Path("out/table.tex"))
