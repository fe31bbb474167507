"""`verify` on claims that are made for many designs."""

from pathlib import Path

import pytest

import qbias

FGW_FOR_EQUAL_SCALES = """
claim_bias = "inv(G)*((1/2 - tau)*Ef(x*(x'*inv(G)*x)) - Ef1(x*(x'*V*x))/2)/n"
where = { G = "Ef(x*x')", V = "tau*(1 - tau)*inv(G)/Ef(1)" }
"""


@pytest.mark.slow
def test_fgws_bias_is_confirmed_in_general(cli):
    run = cli("verify fgw-theorem --workers 1 --json")
    (finding,) = run.data["claims"]
    assert run.status == 0 and finding["algebra"]["outcome"] == "same"
    assert "any scale" in finding["general"]["covers"] and len(finding["general"]["tried"]) == 3


@pytest.mark.slow
def test_the_variance_for_equal_scales_is_refuted_by_unequal_ones(cli):
    Path("claim.toml").write_text(FGW_FOR_EQUAL_SCALES, encoding="utf-8")
    run = cli("verify claim.toml --workers 1 --json")
    (finding,) = run.data["claims"]
    assert run.status == 1 and "x1" in finding["general"]["tried"][-1]["study"]["scale"]
    assert "with equal scales" in finding["algebra"]["holds"]


@pytest.mark.slow
@pytest.mark.long
def test_wangs_mse_gets_its_wrong_term_its_slip_and_a_counterexample(cli, typeset):
    run = cli("verify wang-theorem --workers 1 --json --out out")
    algebra = run.data["claims"][0]["algebra"]
    assert run.status == 1 and algebra["slip"] == "H²δ = δ/2" and len(algebra["wrong_terms"]) == 1
    assert algebra["difference"] == "-Q^3*Ef(x1^4)/(3*n^2)"  # twice the gap of 1/2 and 1/3
    assert "Counterexample" in typeset(Path("out/table.tex"))
    (example,) = Path("out/counterexamples").iterdir()
    (verdict,) = cli(f"verify {example} --workers 1 --json").data["verdicts"]
    assert (verdict["verdict"], verdict["method"]) == ("refuted", "exact")


def test_a_case_outside_the_assumptions_refutes_nothing():
    design = {"error": "exponential(1)", "tau": 0.5, "n": 101, "claim_bias": "0"}
    assert qbias.verify(**design).verdicts[0]["verdict"] == "refuted"
    (verdict,) = qbias.verify(**design, assumes="symmetric error").verdicts
    assert verdict["verdict"] == "inconclusive" and "symmetric error" in verdict["reason"]


def test_a_two_stage_claim_is_held_to_its_assumptions_too():
    claim = {"limit": "5", "assumes": ["symmetric error"]}
    options = {"error": "exponential(1)", "tau": 0.5, "n": 200, "reps": 2, "workers": 1}
    (verdict,) = qbias.verify(model="kim-muller", claims=[claim], **options).verdicts
    assert verdict["verdict"] == "inconclusive" and "symmetric error" in verdict["reason"]


def test_a_gap_too_small_for_the_truth_is_not_confirmed():
    claim = "1.001*(1 - tau - frac(n*tau))/n"
    report = qbias.verify(error="uniform(0, 1)", ties="upper", claim_bias=claim, workers=1)
    assert report.exit_status == 3 and "not the derived formula" in report.verdicts[0]["reason"]
