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


def saved(tmp_path, data, below=""):
    path = tmp_path / "data.csv"
    path.write_text(data.to_csv(index=False) + below, encoding="utf-8")
    return path


NAMES = [f"Firm {i}" for i in range(31)]


@pytest.mark.parametrize(
    "names",
    [
        ["Good"] * 14 + ["Average"] * 17,
        [*NAMES[:30], "Total SA"],
        [*NAMES[:29], "Mean Well", "Total"],
        [f"#{1001 + i}" for i in range(31)],
        [f"#{name}" for name in NAMES],
    ],
    ids=lambda names: names[-1],
)
def test_a_label_alone_drops_no_row(tmp_path, names):
    report = fit(saved(tmp_path, CLEAN.assign(g=names)[["g", "x", "y"]]))
    assert (report.rows, report.data["left_out"]) == (fit(CLEAN).rows, {})
    assert ("is read as an observation" in " ".join(report.notes)) == (names[-1] == "Total")


def test_a_sum_of_zero_makes_no_total(tmp_path):
    data = CLEAN.assign(g=[*NAMES[:30], "Total SA"], k=[1, -1] * 15 + [0])[["g", "k", "x", "y"]]
    assert fit(saved(tmp_path, data)).data["n_used"] == 31


def test_totals_and_notes_are_counted(tmp_path):
    (x, y), means = CLEAN.sum(), CLEAN.mean().round(2)
    below = f"Wyoming,,\nTotal,{x:.1f},{y:.1f}\nAverage,{means.x},{means.y}\nSource: a survey\n"
    report = fit(saved(tmp_path, CLEAN.assign(g=NAMES)[["g", "x", "y"]], below))
    assert (report.rows, report.data["n_dropped"]) == (fit(CLEAN).rows, 3)
    assert report.data["left_out"] == {"total": 2, "note": 1, "missing": 1}
    report = fit(saved(tmp_path, CLEAN, "Total,1.5\n"))
    assert (report.rows, report.data["left_out"]) == (fit(CLEAN).rows, {"total": 1})


@pytest.mark.parametrize(
    ("levels", "dropped"),
    [
        (["High", "Low", "None"], 0),
        (["High", "Low", "missing"], 0),
        (["+", "++", "-"], 0),
        (["EU", "AS", "NA"], 0),
        (["High", "Low", "NA"], 10),
    ],
)
def test_a_category_is_not_guessed_to_be_missing(tmp_path, levels, dropped):
    data = CLEAN.assign(g=np.resize(levels, 31))
    for source in (data, saved(tmp_path, data)):
        report = fit(source, "y ~ x + g")
        assert report.data["n_dropped"] == dropped
        assert f"'{levels[2]}' in 'g' (10 rows)" in " ".join(report.notes)
    for source in (data, data.astype({"g": "category"})):
        assert fit(source, "y ~ x + g", na=levels[2]).data["n_dropped"] == 10


def test_cluster_ids_are_compared_as_they_are_written():
    long_ids = CLEAN[:3].assign(id=[10**17, 10**17 + 1, 10**17])
    for data in (long_ids, long_ids.astype(str), CLEAN[:3].assign(id=["17", "17b", " 17"])):
        assert arrays(data, cluster="id").clusters.tolist() == [0, 1, 0]


CODED = CLEAN.assign(k=np.resize([0, 1, 2, 3, 4], 31))


def stata(tmp_path, labels, data=CODED, **options):
    data.to_stata(path := tmp_path / "data.dta", value_labels={"k": labels}, **options)
    return path


def estimates(*arguments, **options):
    return fit(*arguments, **options).params.tolist()


@pytest.mark.parametrize("version", [114, 118])
def test_a_column_with_some_labels_is_numbers(tmp_path, version):
    path = stata(tmp_path, {4: "4 or more"}, version=version)
    report = fit(path, "y ~ x + k")
    assert report.rows == fit(CODED, "y ~ x + k").rows
    assert "4 is '4 or more' (6 rows)" in " ".join(report.notes)
    assert fit(path, "y ~ C(k)").params.index[-1] == "C(k)[T.4 or more]"


def test_a_column_with_every_label_is_a_factor_that_keeps_its_numbers(tmp_path):
    path = stata(tmp_path, dict(enumerate(["none", "other", "other", "many", "all"])))
    terms = ["k[T.other (1)]", "k[T.other (2)]", "k[T.many]", "k[T.all]"]
    assert fit(path, "y ~ k").params.index.tolist()[1:] == terms
    assert estimates(path, "y ~ k") == estimates(CODED, "y ~ C(k)")
    for formula in ("y ~ x", "y ~ I(k) + I(k^2)", "k ~ x"):
        assert estimates(path, formula) == estimates(CODED, formula)
    for subset in ("k < 4", "k != 'all'", "k in (0, 1, 2, 3)"):
        assert estimates(path, subset=subset) == estimates(CODED[CODED["k"] < 4])


@pytest.mark.parametrize("mark", [-9, "refused"])
def test_a_refusal_is_dropped_by_its_code_or_its_label(tmp_path, mark):
    path = stata(tmp_path, {-9: "Refused"}, CODED.replace({"k": {0: -9}}))
    report = fit(path, "y ~ x + k", na=mark)
    assert (report.rows, report.data["n_dropped"]) == (fit(CODED[CODED.k > 0], "y ~ x + k").rows, 7)


def test_statas_years_are_numbers_and_its_dates_are_dates(tmp_path):
    years = pd.date_range("1980", periods=31, freq="YS")
    data = CODED.assign(year=years, day=years)
    path = stata(tmp_path, {}, data, convert_dates={"year": "ty", "day": "td"})
    expected = estimates(CLEAN.assign(year=years.year)[10:], "y ~ year")
    for subset in ("year >= 1990", "day >= '1990'"):
        assert estimates(path, "y ~ year", subset=subset) == expected
