import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import optimize, stats

import qbias
import qsym
from qbias.study.fit_settings import FitOptions, FitStudy
from qnum.estimators.choice import SOLVERS, solver_for
from qsym import InputError
from qsym.model.estimators import ESTIMATORS, Estimator, SolvedBy, read_estimator

u, c = sp.symbols("u c")
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(200), RNG.exponential(size=200)])
Y = X @ [1, 2] + RNG.gumbel(size=200)
DATA = pd.DataFrame({"y": Y, "x": X[:, 1]})


def fit(**options):
    return qbias.fit(DATA, "y ~ x", workers=1, **options)


def root_and_sandwich(psi):
    """By SciPy, with a Jacobian from differences."""

    def moments(coef):
        return X.T @ psi(Y - X @ coef)

    coef = optimize.root(moments, np.linalg.lstsq(X, Y)[0], tol=1e-13).x
    bread = np.linalg.inv(optimize.approx_fprime(coef, moments, 1e-7))
    return coef, bread @ (X.T * psi(Y - X @ coef) ** 2) @ X @ bread.T


@pytest.mark.slow
def test_one_entry_is_enough_to_derive_simulate_verify_and_fit(monkeypatch):
    """ψ = 1 − e^(−u) gives −log mean e^(−y). With exponential errors e^(−y) is uniform, so the
    delta method gives b = Var/(2 mean²) = 1/6 and m1 = 1/3."""
    monkeypatch.setitem(ESTIMATORS, "toy", Estimator("toy", 1 - sp.exp(-qsym.u)))
    design = {"estimator": "toy", "error": "exponential(1)", "n": 50}
    derived = qbias.derive(**design).rows[0]
    assert (derived["b"], derived["m1"]) == pytest.approx((1 / 6, 1 / 3))
    simulated = qbias.simulate(**design, reps=20_000, seed=1, workers=1).rows[0]
    assert abs(simulated["bias"] - 1 / 300) < 4 * simulated["bias_se"] < 1 / 300
    for claim, verdict in (("1/(6*n)", "confirmed"), ("1/(3*n)", "refuted")):
        report = qbias.verify(**design, claim_bias=claim, seed=1, workers=1)
        assert {each["verdict"] for each in report.verdicts} == {verdict}
    row, w = qbias.fit(DATA, "y ~ 1", estimator="toy").rows[0], np.exp(-Y)
    assert row["estimate"] == pytest.approx(-np.log(w.mean()))
    assert row["se"] ** 2 == pytest.approx(w.var() / w.mean() ** 2 / 200)
    assert row["bias"] == pytest.approx(row["se"] ** 2 / 2)


def test_an_unknown_name_never_runs_another_estimator():
    assert set(SOLVERS) == set(SolvedBy)
    with pytest.raises(InputError, match="unknown solver"):
        solver_for(Estimator("toy", qsym.u, solver="magic"), None)
    for model in (None, "kim-muller", "lamarche"):
        with pytest.raises(InputError, match="unknown estimator"):
            qbias.simulate(model=model, estimator="toy", error="normal", tau=0.5, n=50)


@pytest.mark.parametrize(
    ("options", "psi"),
    [
        ({"estimator": "huber(1.345)"}, lambda u: u.clip(-1.345, 1.345)),
        ({"estimator": "smoothed(0.5)", "tau": 0.3}, lambda u: 0.3 - stats.norm.cdf(-2 * u)),
        ({"score": sp.tanh(u / c), "set": {c: 2}}, lambda u: np.tanh(u / 2)),
        ({"score": "u/(1 + u^2/9)"}, lambda u: u / (1 + u**2 / 9)),
    ],
)
def test_a_score_is_fitted_as_by_direct_root_finding(options, psi):
    report, (coef, covariance) = fit(**options), root_and_sandwich(psi)
    assert report.tidy()["estimate"].to_numpy() == pytest.approx(coef, rel=1e-8)
    assert report.cov.to_numpy() == pytest.approx(covariance, rel=1e-5)


def test_hubers_estimated_bias_tends_to_the_derived_one():
    rng, n = np.random.default_rng(1), 20_000
    derived = qbias.derive(estimator="huber(1)", error="gumbel", x="uniform(0, 1)", n=n).rows
    found = [
        n * qbias.fit_arrays(y, np.c_[x**0, x], estimator="huber(1)").tidy()["bias"]
        for x, y in zip(rng.uniform(size=(30, n)), rng.gumbel(size=(30, n)), strict=True)
    ]
    b, se = [row["b"] for row in derived], stats.sem(found)
    assert (abs(np.mean(found, axis=0) - b) < 4 * se).all() and 8 * se[0] < abs(b[0])


@pytest.mark.parametrize(
    ("score", "name", "tau"), [("sign(u)", "qr", 0.5), ("u*abs(0.2 - step(-u))", "expectile", 0.2)]
)
def test_a_known_score_has_all_that_its_estimator_has(score, name, tau):
    own, named = fit(score=score), fit(estimator=name, tau=tau)
    assert own.conf_int().to_numpy() == pytest.approx(named.conf_int().to_numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "huber", "correction": "fgw"}, "correction='fgw' is not for huber"),
        ({"estimator": "huber", "se": "weighted"}, "not homogeneous"),
        ({"estimator": "huber", "window": 50}, "rolling window is for qr and expectile"),
        ({"estimator": "huber", "tau": [0.2, 0.5]}, "has no tau"),
        ({"estimator": "huber", "set": {"c": 3}}, "'huber' does not hold"),
        ({"estimator": "huber(c)"}, "needs a value for c"),
        ({"estimator": "qr() + u"}, "a formula is for score="),
        ({"estimator": "newton"}, "there is no fit"),
        ({"score": "sign(u) + u", "correction": "plugin"}, "the score jumps"),
        ({"score": "sign(u)*abs(u)^0.5", "se": "sandwich"}, "has a cusp"),
        ({"norm": 2}, "norm= belongs to estimator='ivqr'"),
        ({"taus": None}, "did you mean 'tau'"),
    ],
)
def test_what_does_not_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


def test_figures_that_cannot_be_trusted_are_withheld():
    clusters = np.repeat([-10.0, 0.0, 10.0], [35, 30, 35]) + np.linspace(-0.5, 0.5, 100)
    for report, reason in (
        (fit(estimator="huber(0.01)"), "too few residuals"),
        (qbias.fit_arrays(clusters, np.ones((100, 1)), score="u*exp(-u^2)"), "another root"),
    ):
        row = report.rows[0]
        assert (row["se"], row["bias"], row["corrected"]) == (None, None, None)
        assert reason in row["notes"][0]
        assert report.params.iloc[0] == row["estimate"] and report.cov.isna().all(axis=None)


def test_the_command_line_takes_a_score_and_names_flags(cli):
    start = "fit engel 'foodexp ~ income' --json"
    own = cli(f"{start} --score 'max(-c, min(c, u))' --set c=100").data["rows"]
    assert own == cli(f"{start} --estimator 'huber(100)'").data["rows"]
    assert own[0]["tau"] is None
    refused = cli(f"{start} --estimator huber --se hk")
    assert refused.status == 2 and "--se hk is not for huber" in refused.err


def test_params_cov_and_intervals_are_labelled_and_agree_with_the_rows():
    assert fit().params.index.tolist() == fit().cov.columns.tolist() == ["intercept", "x"]
    report = fit(tau=[0.25, 0.5], level=0.9)
    rows = report.tidy().set_index(["tau", "term"])
    assert report.params.to_dict() == rows["corrected"].to_dict()
    assert np.diag(report.cov) == pytest.approx(rows["se"].to_numpy() ** 2)
    assert report.cov.loc[(0.25, "x"), (0.5, "x")] > 0
    assert report.conf_int().to_numpy() == pytest.approx(rows[["low", "high"]].to_numpy())
    wide = report.conf_int(0.99).loc[(0.5, "x")]
    reach = stats.t.ppf(0.995, rows.loc[(0.5, "x"), "df"]) * rows.loc[(0.5, "x"), "se"]
    assert wide["upper"] - wide["lower"] == pytest.approx(2 * reach)


def test_every_key_of_a_fit_is_a_typed_keyword():
    assert {"data", "formula", *FitOptions.__annotations__} == set(FitStudy.model_fields)


def test_a_solver_can_be_sent_to_another_process():
    solver = solver_for(read_estimator("huber(2)"), None)
    assert pickle.loads(pickle.dumps(solver)).score == solver.score


def test_a_design_takes_sympy_expressions_and_scalars():
    x1 = sp.Symbol("x1")
    typed = qsym.read_design("gumbel", ["uniform(0, 1)"], scale="1 + x1", score="tanh(u/2)")
    design = qsym.read_design(
        "gumbel", "uniform(0, 1)", scale=1 + x1, score=sp.tanh(u / c), values={c: 2}
    )
    assert (design.terms, design.scale) == (typed.terms, typed.scale)
    assert design.estimator.psi == typed.estimator.psi
