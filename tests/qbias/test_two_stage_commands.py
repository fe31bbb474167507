from pathlib import Path
from subprocess import check_output

import pandas as pd
import pytest

import qbias
from qnum.parallel.streams import generator
from qnum.simulation import two_stage_samples as samples
from qsym.two_stage.kim_muller import TwoStageOptions, read_kim_muller
from qsym.two_stage.lamarche import read_lamarche

SIMULTANEOUS, TREATED = "y ~ x + [Y ~ z1 + z2]", "y ~ x + [d ~ z]"


@pytest.fixture
def simultaneous():
    design = read_kim_muller("t(3)", None, {}, TwoStageOptions())
    y, W, Z = (
        getattr(samples.draw_kim_muller(design, 0.25, generator(0), 1, 800), a)[0] for a in "yWZ"
    )
    return pd.DataFrame({"y": y, "x": W[:, 1], "Y": W[:, 2], "z1": Z[:, 2], "z2": Z[:, 3]})


@pytest.fixture
def treated():
    data = samples.draw_lamarche(read_lamarche(None, None, {}), generator(0), 1, 1200)
    columns = data.y[0], *data.W[0].T[1:], data.Z[0, :, 2], data.V[0, :, 1]
    return pd.DataFrame(dict(zip("yxdzw", columns, strict=True)))


@pytest.mark.parametrize(
    "options",
    [
        {"q": "estimated", "se": "hac"},
        {"first_stage": "trimmed", "q": 0.5},
        {"first_stage": "qr", "se": "pairs", "draws": 60},
        {"q": -0.5},
    ],
)
def test_2sqr_finds_the_slope_and_warns_of_the_intercept(simultaneous, options):
    report = qbias.fit(simultaneous, SIMULTANEOUS, estimator="2sqr", tau=0.25, **options)
    assert abs(report.rows[2]["estimate"] - 0.5) < 3 * report.rows[2]["se"] < 0.8
    assert "intercept is not consistent" in " ".join(report.data["notes"])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["qrem", "3sqr"])
def test_the_three_standard_errors_agree_and_row_order_is_immaterial(treated, estimator):
    def effect(frame, se):
        options = {"estimator": estimator, "misreport": "w", "tau": 0.5, "se": se}
        return qbias.fit(frame, TREATED, draws=50, **options).rows[2]

    sandwich, pairs = effect(treated, "sandwich"), effect(treated, "pairs")
    assert abs(sandwich["estimate"] + 0.2) < 3 * sandwich["se"]
    for bootstrap in (pairs, effect(treated, "weighted")):  # 4 s.e. of 50 draws
        assert bootstrap["se"] == pytest.approx(sandwich["se"], rel=0.4)
    assert effect(treated[::-1], "pairs")["se"] == pytest.approx(pairs["se"], rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit data.csv 'y ~ d + [x ~ z]' --estimator qrem --misreport w", "must be binary"),
        ("fit data.csv 'y ~ x + [d ~ z]' --estimator qrem --misreport x", "exclusion restriction"),
        ("fit data.csv 'y ~ x + [d ~ z]' --estimator qrem --misreport d", "should explain it"),
        ("fit data.csv 'y ~ x + d' --estimator qrem --misreport w", "instrument"),
        ("fit data.csv 'y ~ x + [d ~ z]' --estimator qrem", "--misreport"),
        ("fit data.csv 'y ~ x + [d ~ z]' --estimator 2sqr --q optimal", "--q estimated"),
        ("fit data.csv 'y ~ x' --q 0.5", "--q"),
        ("derive --model kim-mueller", "kim-muller"),
        ("derive --model lamarche --q 1", "does not apply"),
        ("derive --model lamarche --set efect=1", "effect"),
        ("derive --error normal --q 1", "--model"),
        ("simulate --model kim-muller --n 5", "from 20"),
    ],
)
def test_bad_input_gets_one_line(cli, treated, arguments, cause):
    treated.to_csv("data.csv", index=False)
    run = cli(arguments + " --tau 0.5")
    assert run.status == 2 and cause in run.err and len(run.err.splitlines()) == 1


@pytest.mark.slow
@pytest.mark.long
def test_verify_refutes_the_two_step_estimators_consistency_for_a_large_effect(cli, pdflatex):
    run = cli("verify lamarche --n 2000 --reps 1000 --out out --json")
    found = {v["claim"]: v["verdict"] for v in run.data["verdicts"] if v["term"] == "d"}
    assert found["Lamarche (2024)"] == "refuted" != found["derived"] and run.status == 1
    pdflatex(Path("out/table.tex"))


def test_signs_and_symbols_print_as_they_are(cli, pdflatex):
    cli("derive kim-muller --first-stage trimmed --out out")
    pdflatex(Path("out/formulas.tex"))
    assert "whereu<a" in "".join(
        check_output(["pdftotext", "out/formulas.pdf", "-"], text=True).split()
    )
    assert "& q &" in Path("out/table.tex").read_text(encoding="utf-8")


def test_workers_do_not_change_a_simulation():
    options = {"model": "kim-muller", "q": "estimated", "tau": 0.25, "n": 300, "reps": 500}
    assert qbias.simulate(workers=1, **options).rows == qbias.simulate(workers=2, **options).rows


def test_a_study_can_state_its_own_limit_and_an_mse_claim_is_refused(cli):
    study = (
        "model = 'kim-muller'\ntau = 0.25\nn = 2000\nreps = 1000\n[[claims]]\nterm = 'intercept'\n"
    )
    Path("own.toml").write_text(study + "limit = 'g*E(u)'\nwhere = { g = '1/2' }")
    data = cli("verify own.toml --json").data
    (verdict,) = data["verdicts"]
    assert data["rows"][0]["b"] is None  # it was not asked for
    # The intercept loses half the error's mean, and does not gain it.
    assert verdict["verdict"] == "refuted" and verdict["claimed"] == pytest.approx(0.6745 / 2, 1e-3)
    assert abs(verdict["estimate"] + verdict["claimed"]) < verdict["half_width"]
    Path("own.toml").write_text(study + "mse = '1/n'")
    assert "the limit, the bias or the variance" in cli("verify own.toml").err


def test_the_derived_bias_is_the_whole_bias_as_a_simulation_has_it():
    options = {"model": "kim-muller", "tau": 0.25, "n": 50}
    intercept = qbias.derive(**options).rows[0]
    assert intercept["bias"] == pytest.approx(intercept["limit_bias"] + intercept["b"] / 50)
    assert intercept["m2"] is None and "instruments are weak" in " ".join(intercept["notes"])
    trimmed = qbias.derive(first_stage="trimmed", **options).rows[0]
    assert trimmed["b"] is None is trimmed["bias"] and "No b at" in " ".join(trimmed["notes"])


def test_a_claimed_bias_needs_the_right_limit_and_the_right_b():
    formulas = ("0.397/n", "-E(u)/2 + 1/sqrt(n)", "-E(u)/2 + 2/n")
    claims = [{"bias": formula, "term": "intercept"} for formula in formulas]
    found = qbias.verify(model="kim-muller", tau=0.25, n=100, reps=2000, claims=claims).verdicts
    assert [(v["verdict"], v["coefficient"]) for v in found] == [
        ("refuted", each) for each in ("limit", "b", "b")
    ]
    assert abs(found[2]["estimate"] - 0.397) < found[2]["half_width"]


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("study", ["kim-muller-bias", "two-step"])
def test_simulation_confirms_the_built_in_second_order_biases(study):
    verdicts = [v["verdict"] for v in qbias.verify(study).verdicts if v["quantity"] == "bias"]
    assert len(verdicts) >= 3 and set(verdicts) == {"confirmed"}
