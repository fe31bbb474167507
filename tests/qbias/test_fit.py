from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qbias
from qnum import fit_expectile, fit_quantile
from qsym import InputError

TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]


def frame(seed=0, n=150):
    rng = np.random.default_rng(seed)
    z, u, x = rng.normal(size=(3, n))
    d = z + 0.3 * u + 0.4 * rng.normal(size=n)
    y = 1 + x + d + np.exp(u / 2)
    return pd.DataFrame(
        {"y": y, "x": x, "d": d, "z": z, "g": rng.choice(["a", "b", "c"], n), "b/m": np.exp(x)}
    )


def test_engel_matches_the_published_correction():
    """Section 3.4 of Franguridi, Gafarov and Wüthrich (2024), computed apart from this code."""
    expected = [  # the intercept and the slope at each tau, for data in thousands
        [0.110142, 0.0512794, -0.00412338, -0.000807488, -0.00149966],
        [0.401766, 0.0704232, 0.00658075, 0.0028031, -0.000336467],
        [0.0954835, 0.0230721, 0.00104789, -0.000348901, 0.00333222],
        [0.474103, 0.0289475, -0.000928932, 0.00112191, -0.00521125],
        [0.0814822, 0.025615, -0.00359787, 0.0, -0.00489744],
        [0.560181, 0.033584, 0.00505286, 0.0, 0.00666364],
        [0.0623966, 0.0235452, 0.000268815, 0.00051286, 0.00508844],
        [0.644014, 0.0309684, -0.000643312, -0.00125598, -0.00663217],
        [0.0673509, 0.0207285, 0.00190282, 0.00169685, 0.00732072],
        [0.686299, 0.0251167, -0.00143203, -0.00326603, -0.00834003],
    ]
    found = qbias.fit("engel", tau=TAUS).tidy()
    columns = ["estimate", "se", "moment_part", "kappa_part", "hessian_part"]
    assert found[columns].to_numpy() == pytest.approx(np.array(expected), rel=6e-6)
    assert (found["bias"].abs() / found["se"]).max() == pytest.approx(0.53, abs=0.005)


@pytest.mark.parametrize(("se", "theirs"), [("hk", "nid"), ("powell", "ker")])
def test_engel_matches_quantreg(se, theirs):
    peer = pd.read_csv(Path(__file__).parents[1] / "peers" / "quantreg.csv", comment="#")
    found = qbias.fit("engel", "foodexp ~ income", tau=TAUS, se=se).tidy()
    assert found["term"].tolist() == peer["term"].tolist()
    assert found["estimate"].tolist() == pytest.approx(peer["estimate"].tolist(), rel=1e-10)
    assert found["se"].tolist() == pytest.approx(peer[theirs].tolist(), rel=1e-7)


def test_the_median_expectile_is_least_squares_with_whites_errors():
    data = frame()
    X = np.column_stack([np.ones(150), data["x"]])
    influence = np.linalg.pinv(X) * (data["y"] - X @ np.linalg.lstsq(X, data["y"])[0]).to_numpy()
    found = qbias.fit(data, "y ~ x", estimator="expectile").tidy()
    assert found["se"].tolist() == pytest.approx(np.linalg.norm(influence, axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + [d ~ z]"])
def test_standard_errors_agree_in_a_large_sample(formula):
    kinds = ["powell", "fgw", "pairs", "weighted"] + ["hk"] * ("z" not in formula)
    found = np.array(
        [qbias.fit(frame(n=3000), formula, se=se, draws=150).tidy()["se"] for se in kinds]
    )
    assert np.abs(found / found.mean(axis=0) - 1).max() < 0.25  # four standard errors of 150 draws


CASES = [
    *(
        {"correction": c, "se": s}
        for c, s in [
            ("local", "hk"),
            ("location-scale", "powell"),
            ("fgw", "fgw"),
            ("bootstrap", "weighted"),
            ("none", "pairs"),
        ]
    ),
    {"error": "t(5)"},
    {"estimator": "expectile"},
    {"estimator": "expectile", "error": "gumbel(0, s)", "se": "weighted"},
    {"estimator": "ivqr"},
    {"estimator": "ivqr", "norm": 1, "corner": "lower"},
    {"estimator": "iqr"},
]


@pytest.mark.parametrize("options", CASES, ids=str)
@settings(max_examples=5)
@given(
    st.integers(0, 999),
    st.sampled_from([1e-6, 3.0, 1e6]),
    st.sampled_from([1e-5, -2.0, 1e4]),
    st.sampled_from([0.25, 0.5, 0.8]),
)
def test_fits_follow_shifts_and_rescalings_and_ignore_the_order_of_rows(options, seed, a, c, tau):
    data = frame(seed, 91)
    formula = "y ~ x + [d ~ z]" if options.get("estimator") in ("ivqr", "iqr") else "y ~ x + d"
    moved = data.assign(
        y=a * (data.y + 5 + 2 * data.x), x=c * (data.x + 3), z=7 - 4 * data.z
    ).sample(frac=1, random_state=0)
    before, after = (
        qbias.fit(each, formula, tau=tau, draws=30, **options).tidy() for each in (data, moved)
    )
    back = np.array([[1, 3 * c, 0], [0, c, 0], [0, 0, 1]]) / a
    close = {"rel": 1e-4, "abs": 1e-5}
    assert back @ after["estimate"] - [5, 2, 0] == pytest.approx(
        before["estimate"].to_numpy(), **close
    )
    assert back @ after["bias"] == pytest.approx(before["bias"].to_numpy(), **close)
    assert np.abs(np.diag(back))[1:] * after["se"][1:].to_numpy() == pytest.approx(
        before["se"][1:].to_numpy(), **close
    )


def test_formulas():
    data = frame()
    found = qbias.fit(data, "log(y + 9) ~ x:d + g + I(x^2) + `b/m` + C(z > 0)", correction="none")
    terms = ["intercept", "x:d", "g[T.b]", "g[T.c]", "I(x^2)", "b/m", "C(z > 0)[T.1]"]
    X = np.column_stack(
        [
            np.ones(150),
            data.x * data.d,
            data.g == "b",
            data.g == "c",
            data.x**2,
            data["b/m"],
            data.z > 0,
        ]
    )
    assert found.tidy()["term"].tolist() == terms
    assert found.tidy()["estimate"].tolist() == pytest.approx(
        fit_quantile(np.log(data.y + 9), X, 0.5).coef
    )
    assert qbias.fit("y ~ . - 1", data[["y", "x", "d"]]).tidy()["term"].tolist() == ["x", "d"]
    assert qbias.fit(data, "y ~ [d ~ z] + C(g, 'c')").tidy()["term"].tolist()[1:3] == [
        "d",
        "C(g, 'c')[T.a]",
    ]


def test_predictions_reuse_what_the_formula_learnt():
    data = frame()
    found = qbias.fit(data, "y ~ poly(x, 2) + scale(d)*g", tau=[0.3, 0.6])
    assert found.predict(data[5:9]).to_numpy() == pytest.approx(found.predict().to_numpy()[5:9])
    assert abs((data.y < found.predict(corrected=False)[0.3]).mean() - 0.3) < 9 / 150
    assert found.predict(data[:2].assign(x=[np.nan, 0]))[0.3].isna().tolist() == [True, False]
    with pytest.raises(InputError, match="never saw"):
        found.predict(data.assign(g="new"))


def test_arrays_equal_the_formula():
    data = frame()
    W, Z = (np.column_stack([np.ones(150), data[name]]) for name in "dz")
    by_arrays = qbias.fit_arrays(data.y, W, Z, names=["intercept", "d"], tau=0.3)
    pd.testing.assert_frame_equal(by_arrays.tidy(), qbias.fit(data, "y ~ [d ~ z]", tau=0.3).tidy())


def test_a_rolling_fit_is_the_mean_of_its_windows():
    data = frame(n=70)
    found = qbias.fit(data, "y ~ x", estimator="expectile", tau=0.2, horizon=2, window=60)
    X, y = np.column_stack([np.ones(68), data.x[:68]]), data.y.to_numpy()[2:]
    each = [fit_expectile(y[i : i + 60], X[i : i + 60], 0.2).coef for i in range(9)]
    assert found.tidy()["estimate"].tolist() == pytest.approx(np.mean(each, axis=0))
    assert found.tidy()["mse_first"].tolist() == pytest.approx(found.tidy()["se"] ** 2, rel=0.5)
    assert "independent rows" in " ".join(found.notes)


@pytest.mark.parametrize("estimator", ["qr", "expectile"])
def test_plugging_a_large_sample_into_the_expansion_gives_the_derivation(estimator):
    rng, n = np.random.default_rng(0), 200_002
    x = rng.uniform(size=n)
    data = {"x": x, "y": (0.5 + x) * rng.gumbel(size=n)}
    derived = qbias.derive(
        error="gumbel", x="uniform", scale="0.5 + x1", estimator=estimator, tau=0.25, n=n
    ).rows[1]
    found = qbias.fit(data, "y ~ x", estimator=estimator, tau=0.25, error="gumbel", window=n).rows[
        1
    ]
    assert n * (found["parts"]["kappa"] + found["parts"]["hessian"]) == pytest.approx(
        derived["b"], rel=0.05
    )
    assert n**2 * (found["mse_second"] - found["mse_first"]) == pytest.approx(
        derived["m2"], rel=0.08
    )


@pytest.mark.parametrize(
    "design",
    [
        {"error": "uniform", "x": "uniform", "scale": "0.5 + x1", "tau": 0.25},
        {
            "error": "uniform(0, 4)",
            "x": "exponential(1)",
            "intercept": False,
            "estimator": "expectile",
            "tau": 0.1,
        },
    ],
    ids=["qr", "expectile"],
)
def test_the_default_correction_removes_most_of_the_bias(design):
    for row in qbias.simulate(**design, n=100, correction="default", reps=30_000).rows:
        raw, corrected = row["raw"], row["corrected"]
        assert abs(corrected["bias"]) < 0.3 * abs(raw["bias"]) + 3 * corrected["bias_se"]
        assert corrected["rmse"] < 1.03 * raw["rmse"]
        assert 0.85 < corrected["coverage"] < 0.98


@pytest.mark.parametrize(
    ("data", "options", "lost", "cause"),
    [
        (frame(n=4), {}, "se", "too few in the tail"),
        (frame(n=60), {"tau": 0.02}, "se", "too few in the tail"),
        (frame(), {"tau": 0.05}, None, "unreliable"),
        (frame().assign(y=lambda d: 1.0 * (d.z > 1.2)), {"se": "hk"}, "se", "Jacobian is singular"),
        (frame().assign(y=lambda d: 1.0 * (d.z > 1.2)), {"correction": "fgw"}, "bias", "window"),
        (frame().assign(y=lambda d: 1.0 * (d.z > 1.2)), {"se": "pairs"}, "se", "does not vary"),
        (frame().assign(y=lambda d: 2 * d.x), {}, "se", "perfect"),
    ],
)
def test_trouble_is_named_and_never_a_silent_nan(data, options, lost, cause):
    report = qbias.fit(data, "y ~ x", **options)
    assert cause in " ".join(report.notes)
    assert lost is None or report.rows[0][lost] is None
    assert "NaN" not in report.to_json()


def test_an_unrelated_instrument_is_reported():
    assert "weak or unrelated" in " ".join(qbias.fit(frame(), "y ~ [d ~ x]").notes)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ xx", {}, "no column 'xx'; did you mean 'x'"),
        (
            "y ~ x + d + I(2*x - 1)",
            {},
            r"'I\(2\*x - 1\)' is a linear combination of 'intercept', 'x'$",
        ),
        ("y ~ [x + d ~ z]", {}, "too few instruments"),
        ("y ~ [x + d ~ z + I(2*z)]", {}, "instruments are collinear"),
        ("g ~ x", {}, "must be numbers, but row 1"),
        ("y ~ log(g)", {}, "needs numbers"),
        ("y x", {}, "write the formula"),
        ("y ~ x +", {}, "not well formed"),
        ("y ~ (x", {}, "not well formed"),
        ("y ~ __import__('os').mkdir('ran')", {}, "never run"),
        ("y ~ I(open('ran', 'w'))", {}, "never run"),
        ("y ~ {x.to_csv('ran')}", {}, "never run"),
        ("y ~ np.save('ran', x)", {}, "never run"),
        ("y ~ x", {"subset": "exec('1')"}, "never run"),
        ("y ~ x", {"subset": "x > 99"}, "no row is left"),
        ("y ~ x", {"correction": "plugin"}, "is not for qr"),
        ("y ~ x", {"correction": "fwg"}, "did you mean 'fgw'"),
        ("y ~ x", {"correction": "law"}, "needs the error's family"),
        ("y ~ x", {"error": "t(df)"}, "needs a value for df"),
        ("y ~ x", {"window": 500}, "at most all 150"),
        ("y ~ x", {"tau": 1}, "between 0 and 1"),
    ],
)
def test_bad_input_names_its_cause(formula, options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        qbias.fit(frame(), formula, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_its_files(cli, pdflatex):
    frame().rename(columns={"x": "=a_b%"}).to_csv("data.csv", index=False)
    Path("fit.toml").write_text('data = "data.csv"\nformula = "y ~ `=a_b%`"\ntau = [0.25, 0.5]')
    run = cli("fit fit.toml --out out --json")
    assert (run.status, run.data["n_used"], run.data["n_dropped"]) == (0, 150, 0)
    row = run.data["rows"][1]
    assert (row["term"], row["corrected"]) == (
        "=a_b%",
        pytest.approx(row["estimate"] - row["bias"]),
    )
    assert ",'=a_b%," in Path("out/table.csv").read_text()
    assert Path("out/coefficients.pdf").exists()
    pdflatex(Path("out/table.tex"))


def test_a_demand_curve_in_a_file_of_padded_columns(tmp_path):
    """Laid out as Graddy's Fulton fish market data. The elasticity is -1.1; storms move supply."""
    rng = np.random.default_rng(0)
    stormy, (demand, supply) = rng.random(111) < 0.3, rng.normal(0, 0.2, (2, 111))
    p = -0.4 + stormy + demand + supply
    lines = ['\t\t"Stormy"\t\t\t"p"\t\t"q"']
    lines += [
        f"\t {s:8d} {price:22.7f} {8.3 - 1.1 * price + shock:22.6f}"
        for s, price, shock in zip(stormy.astype(int), p, demand, strict=True)
    ]
    path = tmp_path / "market.txt"
    path.write_text("\n".join(lines))
    found, peer = (
        qbias.fit(data, "q ~ [p ~ Stormy]", tau=[0.25, 0.75])
        for data in (path, pd.read_csv(path, sep=r"\s+"))
    )
    pd.testing.assert_frame_equal(found.tidy(), peer.tidy())
    assert found.data["n_used"] == 111
    # The estimate's standard error is about 0.06.
    assert all(-1.5 < row["estimate"] < -0.7 for row in found.rows if row["term"] == "p")


def monthly_series():
    rng, months = np.random.default_rng(0), pd.date_range("1940", "2000", freq="MS")
    index = np.exp(np.linspace(2, 8, months.size) + rng.normal(0, 0.2, months.size))
    return months, index.round(2), rng.uniform(0.2, 1, months.size)


def as_welch_and_goyal(path):
    """Saved by a spreadsheet: decimal commas, spaced thousands, NaN, and rows below the data."""
    months, index, ratio = monthly_series()
    ratio[:24] = np.nan
    lines = ["yyyymm;Index;b/m;IndProd"]
    for month, level, value in zip(months, index, ratio, strict=True):
        line = f"{month:%Y%m};{level:,.2f};{value:.10f};18.5542"
        lines.append(line.replace(",", " ").replace(".", ",").replace("nan", "NaN"))
    path.write_bytes("\r\n".join([*lines, ";;;110,1185", ";;;109,5631"]).encode())
    return pd.read_csv(path, sep=";", decimal=",")


def as_shiller(path):
    """Dates as text, and the latest dividends written as 0."""
    months, index, ratio = monthly_series()
    dividend = np.where(months < "1998", index * ratio / 20, 0).round(4)
    pd.DataFrame({"Date": months, "SP500": index, "Dividend": dividend}).to_csv(path, index=False)
    return pd.read_csv(path)


@pytest.mark.parametrize(
    ("write", "formula", "subset"),
    [
        (as_welch_and_goyal, "Index ~ `b/m`", "195201 <= yyyymm <= 198912"),
        (as_shiller, "SP500 ~ log(Dividend)", "'1952' <= Date < '1990'"),
    ],
)
def test_files_are_read_as_their_publishers_save_them(write, formula, subset, tmp_path):
    path = tmp_path / "monthly.csv"
    peer = qbias.fit(write(path), formula)
    found = qbias.fit(path, formula)
    pd.testing.assert_frame_equal(found.tidy(), peer.tidy())
    assert found.data["n_dropped"] == peer.data["n_dropped"] > 0
    for estimator in ("qr", "expectile"):
        rolled = qbias.fit(
            path, formula, estimator=estimator, subset=subset, horizon=12, window=100
        )
        assert (rolled.data["n_used"], len(rolled.data["last_rows"])) == (444, 345)
        assert all(row["mse_second"] > 0 for row in rolled.rows)
