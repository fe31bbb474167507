"""A formula means what it does in R, or is refused with its cause."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import qbias
from qbias.data.formula import Model
from qbias.data.table import Reading, from_frame
from qnum import fit_quantile
from qsym import InputError
from qsym.core.errors import QbiasWarning

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.uniform(1, 5, 60),
        "y": RNG.normal(size=60),
        "z": RNG.normal(size=60),
        "k": np.arange(60) % 4,
        "g": np.repeat(["a", "b", "c"], 20),
        "flag": np.resize(["TRUE", "FALSE", "FALSE"], 60),
    }
)
x, k, g = DATA["x"], DATA["k"], DATA["g"]


def arrays(formula, data=DATA, subset=None):
    return Model(formula).arrays(from_frame(data, Reading()), subset)


def splines(inner, degree=3):
    knots = np.r_[[x.min()] * (degree + 1), inner, [x.max()] * (degree + 1)]
    return list(BSpline.design_matrix(x, knots, degree).toarray().T[1:])


def orthogonal(degree):
    Q, R = np.linalg.qr(np.vander(x, degree + 1, increasing=True))
    return list((Q * np.sign(np.diag(R))).T[1:])


COLUMNS = {
    "diff(x, differences=2)": [np.diff(x, 2)],
    "diff(x, lag=2)": [x.diff(2)[2:]],
    "diff(x, 2, 2)": [x.diff(2).diff(2)[4:]],
    "lag(x, n=2)": [x[:-2]],
    "scale(x)": [(x - x.mean()) / x.std()],
    "scale(x, scale=0)": [x - x.mean()],
    "scale(x, scale=F)": [x - x.mean()],
    "scale(x, center=FALSE)": [x / np.sqrt((x**2).sum() / 59)],
    "scale(x, scale=2, center=3)": [(x - 3) / 2],
    "scale(x, ddof=0)": [(x - x.mean()) / x.std(ddof=0)],
    "poly(x, 3)": orthogonal(3),
    "poly(x, 2, raw=TRUE)": [x, x**2],
    "poly(x, raw=False, degree=2)": orthogonal(2),
    "bs(x, 3)": splines([]),
    "bs(x, df=4)": splines([x.median()]),
    "bs(x, knots=c(2, 3), degree=1)": splines([2, 3], 1),
    "log(x, 10)": [np.log10(x)],
    "log(base=2, x=x)": [np.log2(x)],
    "ifelse(k > 1, x, 0)": [x * (k > 1)],
    "factor(k)": [k == 1, k == 2, k == 3],
    "relevel(as.factor(g), ref='b')": [g == "a", g == "c"],
    "C(g, Treatment(reference='c'))": [g == "a", g == "b"],
    "I(2 * flag)": [2 * (DATA["flag"] == "TRUE")],
}


@pytest.mark.parametrize("term", COLUMNS)
def test_a_term_gives_its_columns(term):
    assert arrays(f"y ~ {term}").W[:, 1:] == pytest.approx(np.column_stack(COLUMNS[term]) * 1.0)


SUBSETS = {
    "k in (1, 3)": k % 2 == 1,
    "k in [2]": k == 2,
    "g not in ['a', 'b']": g == "c",
    "g %in% c('a', 'b') & !(k == 0)": (g != "c") & (k != 0),
    "k %% 2 == 0 || x > 4": (k % 2 == 0) | (x > 4),
    "flag == TRUE": DATA["flag"] == "TRUE",
    "!flag": DATA["flag"] == "FALSE",
    "!is.na(lag(x))": x.index > 0,
    "not (lag(x) > 9 or k == 1)": (k != 1) & (x.index > 0),
    "not (lag(x) > 0 and k == 1)": k != 1,
}


@pytest.mark.parametrize("subset", SUBSETS)
def test_a_subset_keeps_its_rows(subset):
    assert arrays("y ~ x", subset=subset).index.equals(DATA.index[SUBSETS[subset]])


@pytest.mark.parametrize("square", ["x^2", "x**2", "x*x", "x:x", "x*z*x", "(x)^2"])
def test_a_lost_square_is_named(square):
    with pytest.warns(QbiasWarning, match=r"write I\(x\^2\)"):
        assert "I(x^2)" in arrays(f"y ~ x + {square}").notes[0]


def test_a_lost_difference_and_an_absent_label_are_named():
    with pytest.warns(QbiasWarning, match=r"write I\(x - z\)"):
        arrays("y ~ x - z")
    assert arrays("y ~ x * z - z").notes == []
    assert "no row has 'A'" in arrays("y ~ x", subset="g != 'A'").notes[0]


def test_the_square_of_a_sum_is_its_interactions():
    found = arrays("y ~ (x + z)^2")
    assert (sorted(found.terms), found.notes) == (["intercept", "x", "x:z", "z"], [])


@pytest.mark.parametrize(
    ("formula", "subset", "cause"),
    [
        ("y ~ x | z", None, r"'y ~ x \+ C\(z\)' for fixed effects, or 'y ~ \[x ~ z\]' for an inst"),
        ("y ~ lag(x, default=0)", None, "lag has no argument 'default'"),
        ("y ~ sqrt(x, out=z)", None, "sqrt has no argument 'out'"),
        ("y ~ C(g, levels='b')", None, "C has no argument 'levels'"),
        ("y ~ poly(x, 2, state=1)", None, "poly has no argument 'state'"),
        ("y ~ center(x, 2)", None, "not a well-formed"),
        ("y ~ poly(k, 4)", None, "less than the number of distinct values"),
        ("y ~ bs(x, 2)", None, "df must be a whole number from 3"),
        ("y ~ bs(x, knots=9)", None, "the knots must lie between"),
        ("y ~ lag(x, 1.5)", None, "must be a whole number"),
        ("y ~ 2:x", None, r"cannot hold '2'; put arithmetic inside I"),
        ("y ~ x/1000", None, r"cannot hold '1000'; put arithmetic inside I"),
        ("y ~ i.k", None, r"write C\(k\)"),
        ("y ~ C(k, contr.sum)", None, "by dummies alone"),
        ("y ~ s(x)", None, "the functions are .*bs"),
        ("y ~ x", "k = 1", "a comparison is written =="),
        ("y ~ x", "k in ('a', 'b')", "compares numbers with text"),
    ],
)
def test_a_refusal_names_its_cause(formula, subset, cause):
    with pytest.raises(InputError, match=cause):
        arrays(formula, subset=subset)


def test_new_rows_get_the_splines_of_the_fit():
    report = qbias.fit(DATA, "y ~ bs(x, 5) + scale(z, scale=FALSE)", correction="none")
    assert np.allclose(report.predict(DATA[7:9]), report.predict()[7:9])
    assert report.predict(DATA[:1].assign(x=np.nan)).isna().all(axis=None)


@pytest.mark.filterwarnings("error")
def test_a_new_row_without_its_level_is_not_predicted():
    report = qbias.fit(DATA, "y ~ g", correction="none")
    assert report.predict({"g": [None, "a"]})[0.5].isna().tolist() == [True, False]


def test_a_collinear_dummy_is_dropped_with_a_note():
    data = DATA.assign(**{level: g == level for level in "abc"})
    report = qbias.fit(data, "y ~ a + b + c + x", correction="none")
    assert report.rows == qbias.fit(data, "y ~ a + b + x", correction="none").rows
    assert "'c' was dropped: it is a linear combination of 'intercept', 'a', 'b'." in report.notes


def test_an_empty_cell_is_dropped_and_never_predicted():
    data = DATA.assign(h=k > 1)[(g != "b") | (k <= 1)]
    report = qbias.fit(data, "y ~ g * C(h)", tau=0.37, correction="none")
    assert "zero in every row used: 'g[T.b]:C(h)[T.1]'" in " ".join(report.notes)
    cells = data.groupby(["g", "h"])["y"]
    quantiles = cells.transform(lambda y: fit_quantile(y, np.ones((len(y), 1)), 0.37).coef[0])
    assert np.allclose(report.predict(data)[0.37], quantiles)
    assert report.predict({"g": ["b", "b"], "h": [0, 1]})[0.37].isna().tolist() == [False, True]


def test_regressors_and_instruments_lose_the_same_control():
    data = DATA.assign(**{level: g == level for level in "abc"}, high=k > 1)
    found = arrays("y ~ [x ~ C(k)] + high + a + b + c", data)
    assert found.terms == ["intercept", "x", "high", "a", "b"]
    assert found.instruments == ["intercept", "C(k)[T.1]", "C(k)[T.2]", "high", "a", "b"]
    with pytest.raises(InputError, match="regressors are collinear"):
        qbias.fit(data, "y ~ [c ~ z] + a + b")
    with pytest.raises(InputError, match="instruments are collinear"):
        qbias.fit(data, "y ~ [x ~ c] + a + b")


@pytest.mark.parametrize("command", ["fit engel y~x", "derive --error normal --n 100"])
def test_a_range_of_tau(cli, command):
    command = command.replace("y~x", "foodexp~1 --correction none")
    rows = cli(f"{command} --tau 0.05:0.95:0.3,0.5 --json").data["rows"]
    assert sorted(row["tau"] for row in rows) == [0.05, 0.35, 0.5, 0.65, 0.95]


@pytest.mark.parametrize(
    ("tau", "cause"),
    [
        ("0.1:0.9", "first:last:step"),
        ("0.1:0.1:0.9", "first:last:step"),
        ("0.1:0.9:0", "first:last:step"),
        ("0:1:0.1", "strictly between"),
        ("0.1:0.9:1e-30", "at most 1000"),
    ],
)
def test_a_bad_range_of_tau(tau, cause):
    with pytest.raises(InputError, match=cause):
        qbias.fit(DATA, "y ~ x", tau=tau)
