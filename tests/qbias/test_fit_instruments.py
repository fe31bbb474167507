"""Fits with instruments: the default estimator, identification, and the guarded correction."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from correction_designs import IVCase

import qbias
from qbias.output.terminal import heartbeat
from qnum import fit_inverse_quantile, fit_quantile
from qnum.estimators.base import Data
from qnum.estimators.choice import solver_for
from qnum.inference.corrections import bias_parts, guarded, total
from qnum.inference.covariances import covariance
from qnum.inference.settings import Settings
from qnum.solvers.iv.inverse import inverse_quantile
from qnum.solvers.iv.profile import Profile
from qsym.model.estimators import read_estimator
from qsym.model.iv import IVOptions
from qsym.results.derivation import read_tau

# Card's (1995) data, as the package linearmodels ships them.
CARD = (
    Path(os.environ.get("QBIAS_DATA", Path(__file__).parents[3] / "shared/data")) / "card.csv.bz2"
)
SHORT = "exper + expersq + black + south + smsa"
REGIONS = " + smsa66" + "".join(f" + reg66{j}" for j in range(2, 10))
needs_card = pytest.mark.skipif(not CARD.exists(), reason="QBIAS_DATA has no card.csv.bz2")


def sample(n=400, controls=4, strength=150, seed=0):
    case = IVCase(n, controls, "binary", "index", strength, 0.5, "normal")
    return [each[0] for each in case.draw(np.random.default_rng(seed), 1)]


def solver(name, tau):
    return solver_for(read_estimator(name), read_tau(tau), IVOptions(norm=2))


@needs_card
def test_cards_insignificant_return_is_not_corrected_into_a_significant_one():
    report = qbias.fit(CARD, f"lwage ~ {SHORT} + [educ ~ nearc4]")
    row = report.rows[-1]
    assert report.data["estimator"] == "iqr"
    assert "Inverse quantile regression, which proves no optimum" in " ".join(report.notes)
    assert row["estimate"] == pytest.approx(0.137, abs=0.01)
    assert row["low"] < 0 < row["high"]


@needs_card
def test_cards_lowest_decile_has_three_roots_and_no_correction():
    report = qbias.fit(CARD, f"lwage ~ {SHORT}{REGIONS} + [educ ~ nearc4]", tau=0.1)
    (found,), notes = report.data["identification"], " ".join(report.notes)
    assert found["roots"] == pytest.approx([0.12, 0.29, 0.37], abs=0.01)
    assert report.rows[-1]["estimate"] == found["roots"][1] and report.rows[-1]["bias"] is None
    assert all(text in notes for text in ("several roots", "withheld", "identification is weak"))
    assert "robust set" in repr(report)
    with pytest.warns(UserWarning, match="withheld"):
        assert report.predict().equals(report.predict(corrected=False))


def test_the_default_is_the_exact_search_only_where_that_will_finish():
    assert qbias.fit_arrays(*sample(controls=0)).data["estimator"] == "ivqr"
    assert qbias.fit_arrays(*sample(controls=4)).data["estimator"] == "iqr"
    report = qbias.fit_arrays(*sample(controls=9), score="0.3 - step(-u)")
    assert "at most 8 coefficients" in " ".join(report.notes)
    assert report.rows[-1]["estimate"] == fit_inverse_quantile(*sample(controls=9), 0.3).coef[-1]


def test_a_default_search_that_runs_on_gives_way(monkeypatch):
    monkeypatch.setattr("qbias.commands.fit_instruments.PATIENCE", 1e-6)
    report = qbias.fit_arrays(*sample(n=10_000, controls=1, strength=20), correction="none")
    assert report.data["estimator"] == "iqr" and "had not finished" in " ".join(report.notes)


def test_the_profiles_root_is_that_of_the_moving_grid_and_of_the_plain_regression():
    y, W, Z = sample(strength=400)
    coef = Profile(y, W, Z, 0.3).estimate()
    assert coef == pytest.approx(inverse_quantile(y[None], W[None], Z[None], 0.3)[0], abs=1e-5)
    plain = fit_quantile(y - coef[-1] * W[:, -1], Z, 0.3).coef
    assert plain == pytest.approx([*coef[:-1], 0], abs=1e-8)


def test_the_robust_set_is_the_usual_interval_when_the_instrument_is_strong():
    report = qbias.fit_arrays(*sample(n=3000, strength=6000), correction="none", se="powell")
    ((low, high),), row = report.data["identification"][0]["robust_set"], report.rows[-1]
    assert [low, high] == pytest.approx([row["low"], row["high"]], abs=0.5 * row["se"])


def test_the_robust_set_covers_with_an_irrelevant_instrument_within_three_standard_errors():
    sets = [Profile(*sample(150, 0, 0, seed), 0.5).confidence_set(0.9) for seed in range(100)]
    covered = [any(low <= 1 <= high for low, high in pieces) for pieces in sets]
    assert abs(np.mean(covered) - 0.9) < 3 * 0.03
    assert np.mean([np.isinf(pieces).any() for pieces in sets]) > 0.7


def test_copies_of_each_row_in_a_cluster_add_no_strength():
    y, W, Z = sample(strength=300)
    rows = np.repeat(np.arange(400), 4)
    single, copied = (
        qbias.fit_arrays(y[each], W[each], Z[each], cluster=each).data
        for each in (np.arange(400), rows)
    )
    assert copied["first_stage_f"] == pytest.approx(single["first_stage_f"], rel=0.02)
    widths = [np.ptp(each["identification"][0]["robust_set"]) for each in (single, copied)]
    assert widths[1] == pytest.approx(widths[0], rel=0.15)  # it would be a half without clusters


def test_weights_give_the_roots_of_repeated_rows_and_the_f_of_weighted_least_squares():
    (y, W, Z), counts = sample(strength=300), np.arange(400) % 3 + 1
    rows = np.repeat(np.arange(400), counts)
    weighted = qbias.fit_arrays(y, W, Z, weights=counts).data
    repeated = qbias.fit_arrays(y[rows], W[rows], Z[rows], cluster=rows).data
    own, other = (each["identification"][0] for each in (weighted, repeated))
    assert own["roots"] == pytest.approx(other["roots"], abs=1e-6)
    assert np.ptp(own["robust_set"]) == pytest.approx(np.ptp(other["robust_set"]), rel=0.2)
    assert weighted["first_stage_f"] == pytest.approx(repeated["first_stage_f"], rel=0.02)


def test_the_sandwich_with_spare_instruments_is_the_estimates_variance():
    """Of 150 estimates, a standard deviation has a relative standard error of 0.058."""
    x, z, spare, u, v = np.random.default_rng(0).normal(size=(5, 150, 300))
    d = z + 0.5 * spare + x + 0.5 * (u + v)
    data = Data(x + d + u, np.dstack([x**0, x, d]), np.dstack([x**0, x, z + x, spare + 3]))
    fit = solver("iqr", 0.5).fit(data)
    se = np.sqrt(np.diag(covariance(fit, Settings("none", "fgw")).mean(axis=0)))
    assert se == pytest.approx(fit.coef.std(axis=0), rel=4 * 0.058)


def test_the_default_does_no_harm_where_fgws_correction_does():
    case = IVCase(200, 0, "binary", "index", 20, 0.6, "normal")
    fit = solver("ivqr", 0.25).fit(Data(*case.draw(np.random.default_rng(0), 300)))
    error = fit.coef - case.truth(0.25)
    ratios = {}
    for name in ("guarded", "fgw"):
        bias = np.nan_to_num(total(bias_parts(fit, Settings(name, "fgw")), fit))
        ratios[name] = np.linalg.norm(error - bias, axis=0) / np.linalg.norm(error, axis=0)
    assert ratios["guarded"].max() < 1.03 and ratios["fgw"].min() > 2


def test_hubers_default_is_the_plugin_scaled_down_and_says_so():
    rng = np.random.default_rng(0)
    X = np.dstack([np.ones((300, 40)), rng.exponential(size=(300, 40))])
    y = rng.lognormal(size=(300, 40)) * (1 + X[..., 1])
    fit, settings = solver("huber(1)", 0.5).fit(Data(y, X, X)), Settings("plugin", "sandwich")
    (parts, share), whole = guarded(fit, settings), total(bias_parts(fit, settings), fit)
    assert total(parts, fit) == pytest.approx(share[:, None] * whole, nan_ok=True)
    r = np.nanargmin(share)
    assert share[r] < 0.7 and np.nanmedian(share) == 1
    report = qbias.fit_arrays(y[r], X[r], estimator="huber(1)")
    assert f"shrunk to {share[r]:.0%}" in " ".join(report.notes)
    assert all(abs(row["bias"]) <= row["se"] / 2 for row in report.rows)


def test_progress_is_told_before_each_tau():
    calls, frame = [], pd.DataFrame({"y": np.arange(50.0) ** 0.5})
    qbias.fit(frame, "y ~ 1", tau=[0.3, 0.6], progress=lambda *call: calls.append(call))
    assert calls == [("Fitting qr at tau = 0.3", 0, 2), ("Fitting qr at tau = 0.6", 1, 2)]


def test_a_long_step_is_named_on_standard_error_alone(monkeypatch, capsys):
    monkeypatch.setattr("qbias.output.terminal._SECONDS_BETWEEN_BEATS", 0.01)
    out = err = ""
    with heartbeat() as progress:
        progress("Fitting", 1, 5)
        for _ in range(3000):
            time.sleep(0.01)
            more = capsys.readouterr()
            out, err = out + more.out, err + more.err
            if "Fitting (2 of 5)" in err:
                break
    assert "Fitting (2 of 5)" in err and not out
