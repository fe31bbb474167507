"""What a caller in Python can rely on."""

import inspect
import subprocess
import sys
from importlib.metadata import version

import pytest
import sympy as sp
from matplotlib import pyplot

import qbias
import qnum
import qsym
from qbias.study.keywords import DeriveOptions, SimulateOptions, VerifyOptions
from qbias.study.settings import Study

SLOPE = {"error": "uniform(0, 1)", "x": "uniform(0, 1)", "intercept": False}
AT = {"tau": 0.25, "n": 40}


def test_dir_lists_the_public_names():
    assert set(dir(qbias)) == {*qbias.__all__, "__version__"}
    assert qbias.ConditionError is qsym.ConditionError
    assert qbias.__version__ == version("qbias")


def test_every_key_of_a_study_is_a_typed_keyword():
    typed = [set(each.__annotations__) for each in (DeriveOptions, SimulateOptions, VerifyOptions)]
    assert set.union(*typed) == set(Study.model_fields)
    assert {"tau", "claim_bias"} <= set(inspect.signature(qbias.verify).parameters)
    assert "claim_bias" not in inspect.signature(qbias.derive).parameters


def test_a_wrong_keyword_or_value_is_named():
    with pytest.raises(qbias.InputError, match="no keyword 'taus'; did you mean 'tau'"):
        qbias.derive(taus=None)
    with pytest.raises(qbias.InputError, match="unknown method 'exat'"):
        qbias.verify(**SLOPE, **AT, method="exat")
    with pytest.warns(qsym.QbiasWarning, match="derive makes no use of reps="):
        qbias.derive(**SLOPE, **AT, reps=100)


def test_a_message_names_the_keyword_or_the_flag(cli):
    with pytest.raises(qbias.InputError, match="as in n=100"):
        qbias.simulate(**SLOPE, tau=0.5)
    assert "as in --n 100" in cli("simulate --error normal --tau 0.5").err


@pytest.mark.parametrize(
    ("command", "options"), [("derive", {}), ("simulate", {"reps": 200}), ("verify", {})]
)
def test_a_design_does_for_its_keywords(command, options):
    run, given = getattr(qbias, command), SLOPE | {"error": "uniform(0, w)", "ties": "upper"}
    design = qsym.read_design(**given, values={sp.Symbol("w"): 2})
    assert run(design, **AT, **options).data == run(**given, set={"w": 2}, **AT, **options).data


def test_sympy_expressions_do_for_text_and_come_back():
    u, tau, n = qsym.u, qsym.tau, qsym.n
    report = qbias.verify(
        **SLOPE, score=tau - sp.Heaviside(-u), claim_bias=(1 - 2 * tau) * 9 / (8 * n),
        tau=sp.Rational(1, 4), n=40,
    )  # fmt: skip
    assert report.exit_status == 0
    assert report.derivation.formulas.results["x1", "b"].subs(tau, 0.25) == 0.5625


def test_sympy_scores_keep_their_checkpoints_apart(tmp_path):
    found = [
        qbias.simulate(error="normal", score=score, n=30, reps=40_000, checkpoint=tmp_path).rows[0]
        for score in (sp.tanh(qsym.u), sp.tanh(qsym.u / 2))
    ]
    assert found[0]["mse"] != found[1]["mse"]


def test_scalars_do_for_lists():
    design, claim = qsym.read_design(**SLOPE), qsym.Claim("bias", "0.5625/n")
    assert (
        qnum.verify(design, 0.25, 40, claim).verdicts
        == qnum.verify(design, [0.25], [40], [claim]).verdicts
    )


def test_a_report_is_a_frame_and_a_figure():
    report = qbias.verify(**SLOPE, tau=[0.25, 0.5], n=40)
    frame = report.tidy()
    assert frame["b"].tolist() == [0.5625, 0]
    assert frame["true_bias"].tolist() == [row["true_bias"] for row in report.rows]
    figure = report.plot()
    assert figure.axes[0].get_legend_handles_labels()[1] == ["derived", "true, n = 40"]
    pyplot.close(figure)
    assert qbias.Report(report.data).to_latex() == report.to_latex()


def test_deriving_loads_no_compiler():
    program = "import sys, qbias; qbias.derive(model='lamarche'); print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
