"""Every row is used or counted under its cause, and what is computed stays with its row."""

import numpy as np
import pandas as pd
import pytest

import qbias
from qbias.data.formula import Model
from qbias.data.table import Reading, from_frame
from qsym import InputError

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame({"x": RNG.uniform(1, 5, 31).round(3), "y": RNG.normal(5, 1, 31).round(3)})


def fit(data, formula="y ~ x", **options):
    return qbias.fit(data, formula, correction="none", **options)


@pytest.mark.parametrize(
    "index", [range(31), range(130, 99, -1), pd.date_range("2000", periods=31, name="day")]
)
def test_predictions_keep_the_frames_index_and_its_marks(index):
    data = CLEAN.set_axis(index)
    data.iloc[[2, 7], 0] = np.nan, -9
    report = fit(data, na=-9)
    expected = report.params["intercept"] + report.params["x"] * data["x"].where(data["x"] > 0)
    for found in (report.predict(), report.predict(data)):
        assert np.allclose(data.assign(fit=found[0.5])["fit"], expected, equal_nan=True)


def test_predictions_from_arrays_keep_the_index():
    X = CLEAN[["x"]][5:]
    assert qbias.fit_arrays(CLEAN["y"][5:], X).predict().index.equals(X.index)


def test_each_row_is_counted_once_under_its_cause():
    data = CLEAN.assign(t=np.arange(31.0))
    data.loc[[5, 6, 7], "x"] = np.nan, np.nan, 0
    data.loc[9, "t"] = np.nan
    report = fit(data, "y ~ log(x)", subset="t >= 3", horizon=2)
    assert report.data["left_out"] == {"subset": 4, "horizon": 2, "missing": 2, "infinite": 1}
    assert (report.data["n_used"], report.data["n_dropped"]) == (22, 3)
    assert "1 row was left out because the condition lacks a value" in " ".join(report.notes)


def arrays(data, formula="y ~ x", **columns):
    return Model(formula).arrays(from_frame(data, Reading()), **columns)


def test_weights_and_clusters_stay_with_their_rows():
    data = CLEAN[:7].assign(w=[1, np.nan, 3, 0, 5, 6, 7], firm=["a", "a", None, "b", "c", "a", "c"])
    found = arrays(data, "y ~ .", weights="w", cluster="firm")
    assert (found.terms, found.index.tolist()) == (["intercept", "x"], [0, 4, 5, 6])
    assert (found.weights.tolist(), found.clusters.tolist()) == ([1, 5, 6, 7], [0, 1, 0, 1])
    assert (found.dropped, found.left_out) == (3, {"missing": 2, "zero_weight": 1})
    assert arrays(CLEAN, weights="1/x").weights == pytest.approx(1 / CLEAN["x"].to_numpy())


@pytest.mark.parametrize(
    ("w", "cause"), [(-1, "row 1 has -1"), (0, "every weight is zero"), ("a", "column of numbers")]
)
def test_bad_weights_name_their_cause(w, cause):
    with pytest.raises(InputError, match=cause):
        arrays(CLEAN.assign(w=w), weights="w")
