import codecs
import io
from pathlib import Path

import pytest
import sympy
from rich.console import Console

import qbias
from qbias.output import terminal
from qbias.study.settings import built_in_studies

DESIGN = '--error "normal(0, 0.5)" --x "exponential(1)" --no-intercept'
DERIVED = {"tau", "n", "term", "b", "m1", "m2", "bias", "mse"}


def test_derive_json(cli):
    data = cli('derive --error uniform --x "uniform(0, 1)" --tau 0.25,1/2 --n 80,82 --json').data
    assert data["format"] == 1
    assert [(r["tau"], r["n"], r["term"]) for r in data["rows"]] == [
        (tau, n, term) for tau in (0.25, 0.5) for n in (80, 82) for term in ("intercept", "x1")
    ]
    row = data["rows"][3]
    assert (row["m2"], row["mse"]) == pytest.approx((-5.55, 2.25 / 82 - 5.55 / 82**2))
    assert data["matrices"][1]["m2"][0][1] == pytest.approx(2.775)
    assert data["formulas"]["intercept"]["b"] == "1 - 2*tau"
    assert data["rows"][0]["mse_corrected"] == pytest.approx(
        data["rows"][0]["mse"] - (0.5 / 80) ** 2
    )


def test_what_is_left_out_stays_symbolic(cli):
    run = cli('derive --error "normal(0, sigma)" --x "exponential(1)" --no-intercept')
    assert "3⋅σ⋅(1 - 2⋅τ)" in run.out and "Φ⁻¹(τ)" in run.out
    row = cli('derive --error "normal(0, sigma)" --tau 0.5 --n 11 --json').data["rows"][0]
    assert row["m1"] is None and row["expressions"]["m1"].startswith("1.570796")
    assert "sigma" in row["notes"][0]


def test_with_no_law_derive_gives_the_general_theorem(cli):
    data = cli("derive --json").data
    assert [section["title"] for section in data["theorem"]] == [
        "Any number of regressors",
        "One regressor",
    ]
    assert "E(x1**4)" in cli("derive --no-intercept --json").data["formulas"]["x1"]["m2"]


def test_simulate_json(cli):
    data = cli(f"simulate {DESIGN} --tau 0.1 --n 60 --reps 2e4 --seed 5 --workers 2 --json").data
    row = data["rows"][0]
    assert (data["seed"], row["reps"], row["failed"]) == (5, 20_000, 0)
    assert abs(row["bias"] - 0.00539093) < 4 * row["bias_se"]
    assert abs(row["mse"] - 0.00663615) < 4 * row["mse_se"]


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_the_main_job(cli, pdflatex, method):
    run = cli(f"verify {DESIGN} --tau 0.1,0.5 --n 60,100 --method {method} --out out --json")
    assert run.status == 0
    assert [(v["quantity"], v["tau"], v["verdict"]) for v in run.data["verdicts"]] == [
        (quantity, tau, "confirmed") for tau in (0.1, 0.5) for quantity in ("bias", "mse")
    ]
    row = run.data["rows"][0]
    assert DERIVED | {"true_bias", "true_bias_se", "true_mse", "true_mse_se"} <= set(row)
    assert row["method"] == method
    assert run.data["comparisons"][0]["corrected"] == pytest.approx(row["true_bias"] - row["bias"])
    assert {p.name for p in Path("out").glob("*.*")} == {
        "result.json",
        "table.tex",
        "bias.pdf",
        "bias.png",
        *(["density.pdf", "density.png"] if method == "exact" else []),
    }
    assert "Overfull" not in pdflatex(Path("out/table.tex"))


def test_wangs_bias_is_confirmed_and_his_mse_refuted(cli):
    run = cli("verify wang-quantile --json")
    assert run.status == 1
    assert {(v["claim"], v["verdict"]) for v in run.data["verdicts"]} == {
        ("Corollary 1", "confirmed"),
        ("Theorem 2", "refuted"),
    }
    assert cli('verify wang-quantile --tau 0.5 --claim-bias "0"').status == 0


def test_a_typed_density_goes_through_the_same_path(cli):
    run = cli(
        'verify --error "pdf: exp(-u**4)" --x "exponential(1)" --no-intercept --tau 0.1 --n 60'
    )
    assert (run.status, run.out.count("  confirmed ")) == (0, 2)
    assert "divided by 1.8128" in run.out


def test_inconclusive_says_what_would_decide(cli):
    run = cli(f"verify {DESIGN} --tau 0.1 --n 60 --reps 2000")
    assert run.status == 3
    assert "replications would decide" in run.out


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ('--error "laplace(0, 1)"', "kink"),
        ('--error "cauchy(0, 1)" --estimator expectile', "the error's moment"),
        ('--error normal --x "t(2)"', "E|x1|^2 is infinite"),
    ],
)
def test_a_failed_condition_gives_null_and_a_note(cli, design, cause):
    data = cli(f"derive {design} --tau 0.5 --n 100 --json").data
    assert all(row[key] is None for row in data["rows"] for key in ("b", "m2", "bias", "mse"))
    assert cause in " ".join(data["notes"])
    run = cli(f"verify {design} --tau 0.5 --n 100 --reps 1000 --out out")
    assert run.status == 3 and "does not apply" in run.out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("derive --error normal --tau 1", "tau must lie strictly between 0 and 1"),
        ("verify --error normal --tau -0.2 --n 5", "tau must lie strictly between 0 and 1"),
        ("derive --error normal --tau abc", "tau must be a number"),
        (
            "simulate --error normal --x normal --tau 0.5 --n 1",
            "less than the number of coefficients",
        ),
        ("derive --error normal --n 2.5", "whole number"),
        ('derive --error "nomral(0, 1)"', "did you mean 'normal'"),
        ('derive --error "pdf: u on (-1, 1)"', "negative"),
        ('derive --error "pdf: 1/(1 + abs(u))"', "not integrable"),
        ('derive --error normal --x normal --x "2*x1"', "collinear"),
        ('derive --error normal --x normal --scale "1 + x1"', "must be positive"),
        ("derive --error \"pdf: __import__('os').mkdir('out')\"", "Python code is never run"),
        ("verify --error normal --tau 0.5 --n 9 --claim-bias \"open('out', 'w')\"", "never run"),
        ('simulate --error "normal(0, s)" --tau 0.5 --n 9', "needs a value for s"),
        ('derive --error "normal(0, sigma)" --set sgima=1', "did you mean 'sigma'"),
        ("derive --error normal --set sigma", "name=value"),
        ("simulate --error normal --n 9", "needs tau"),
        ("simulate --error normal --tau 0.5", "needs n"),
        ("verify --tau 0.5 --n 9", "stated law"),
        ("simulate --error normal --tau 0.5 --n 9 --reps 0", "reps must be"),
        ("simulate --error normal --tau 0.5 --n 9 --seed -1", "seed"),
        ("simulate --error normal --tau 0.5 --n 9 --workers 0", "workers"),
        ("verify --error normal --tau 0.5 --n 9 --tolerance nan", "tolerance"),
        ("derive --error normal --x normal --order 2", "intercept alone"),
        ("derive --eror normal", "--error"),
        ("derive missing.toml", "no study file"),
        ("derive .", "cannot read"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, line, cause):
    run = cli(f"{line} --out out")
    assert (run.status, run.out) == (2, "")
    assert cause in run.err and run.err.count("\n") == 1
    assert not Path("out").exists()


def test_an_internal_error_is_not_mistaken_for_a_refutation(cli, monkeypatch):
    monkeypatch.delenv("QBIAS_TRACEBACK")
    monkeypatch.setattr("qbias.commands.verify.verify", lambda **options: 1 / 0)
    assert cli("verify").status == 70


def test_a_file_in_place_of_the_folder_is_refused_and_kept(cli):
    Path("out").write_text("mine")
    assert cli("derive --error normal --out out").status == 2
    assert Path("out").read_text() == "mine"


STUDY = 'title = "σ"\nerror = "normal(0, s)"\nx = "uniform"\ntau = 0.25\nn = [80]\n[set]\ns = 2\n'


@pytest.mark.parametrize(
    "content",
    [
        STUDY.encode(),
        codecs.BOM_UTF8 + STUDY.replace("\n", "\r\n").encode(),
        STUDY.encode("utf-16"),
    ],
)
def test_a_study_file_equals_its_flags(cli, content):
    Path("study.toml").write_bytes(content)
    flags = cli('derive --error "normal(0, 3)" --x uniform --tau 0.25 --n 80 --json').data
    assert cli("derive study.toml --set s=3 --json").data["rows"] == flags["rows"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'eror = "normal"', "unknown key 'eror'; did you mean 'error'"),
        (b"[[claims]]\nbais = '0'", "did you mean 'bias'"),
        (b"format = 2", "has format '2'"),
        (b"error = normal", "not valid TOML"),
        (b"intercept = 'maybe'", "for intercept"),
        (b"error = 3", "must be"),
        (b"title = '\xe9'", "not UTF-8"),
        (b"", "empty"),
    ],
)
def test_a_bad_study_file_names_its_cause(cli, content, cause):
    Path("study.toml").write_bytes(content)
    run = cli("derive study.toml")
    assert run.status == 2 and cause in run.err


def test_a_fixed_design_from_a_file(cli):
    Path("rows.csv").write_text("dose\n" + "\n".join(str(j**0.5) for j in range(30)))
    rows = cli("derive --error normal --matrix rows.csv --tau 0.3 --json").data["rows"]
    assert (
        rows == qbias.derive(error="normal", matrix=[j**0.5 for j in range(30)], tau=0.3, n=30).rows
    )


@pytest.mark.parametrize("name", built_in_studies())
def test_every_built_in_study_can_be_copied_and_derived(cli, name):
    Path("copy.toml").write_text(cli(f"studies {name}").out, encoding="utf-8")
    run = cli("derive copy.toml --json")
    key = "limit_bias" if run.data.get("two_stage") else "bias"
    assert run.status == 0 and all(row[key] is not None for row in run.data["rows"])


def test_the_progress_bar_is_drawn_on_a_terminal(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(terminal, "Console", lambda **_: Console(file=screen, force_terminal=True))
    monkeypatch.setenv("TERM", "xterm")
    with terminal.progress_bar() as progress:
        qbias.simulate(error="normal", tau=0.5, n=50, reps=20_000, progress=progress)
    assert "n = 50, 20,000 replications" in screen.getvalue()


def test_a_report_prints_whatever_standard_output_sympy_first_saw():
    before = sympy.pprint_use_unicode(False)
    try:
        assert "⌈" in repr(qbias.derive(error="normal", tau=0.3))
    finally:
        sympy.pprint_use_unicode(before)
