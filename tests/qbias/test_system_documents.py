"""The appendix, the tables and the figures of a system of equations."""

import json
import re
from pathlib import Path

import pytest

import qbias
from qbias.results.report import Report

NAMES = ["lambda", "es", "a_1", "S", "N", "beta", "b", "c1", "c_1", "my_long_name", "rho"]
STUDIES = {
    "stacked": {
        "title": "Eleven_unknowns & 100%",
        "equation": [
            f"{name} - {j}*y^2/7 - {NAMES[0]}*y/{j + 3}" for j, name in enumerate(NAMES, 1)
        ],
        "estimate": [f"{name}=1" for name in NAMES],
        "error": "exponential(1)",
        "n": 100,
    },
    "range": {
        "equation": ["step(lo - y) - 1/4", "step(lo + range - y) - 3/4"],
        "estimate": "lo=0.3,range=1",
        "error": "exponential(1)",
        "n": 50,
    },
    "count": {
        "equation": "x1*(step(a*x1 - y) - 0.3)",
        "estimate": "a=0",
        "x": "poisson(2)",
        "error": "normal(0, 1)",
        "n": 50,
    },
    "heavy": {"equation": "m^3 + m - y", "estimate": "m=0", "error": "t(2.5)", "n": 50},
    "long": {
        "equation": f"m - y/({' + '.join(f'sin(y + {j})^2' for j in range(1, 12))})",
        "estimate": "m=0.1",
        "error": "uniform(0, 1)",
        "n": 50,
    },
}
RATE = {"equation": "1/rate - y", "estimate": "rate=2", "error": "exponential(2)", "n": [20, 40]}


def written(name):
    path = Path(f"{name}.toml")
    path.write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in STUDIES[name].items()))
    return path


@pytest.mark.slow
def test_awkward_systems_stay_on_the_page_and_typeset_again(cli, typeset):
    files = " ".join(str(written(name)) for name in STUDIES)
    assert cli(f"appendix {files} --no-verify --out out").status == 0
    text = typeset(Path("out/appendix.tex"))
    assert "??" not in text and "As typed" in text and "Full trace" not in text

    assert cli("appendix out/appendix.json --out again").status == 0
    for name in ("appendix.md", *(f"appendix-{name}.tex" for name in STUDIES)):
        assert Path("again", name).read_bytes() == Path("out", name).read_bytes()

    page = Path("out/appendix.md").read_text(encoding="utf-8")
    assert r"\mathbf{1}\{y < \mathit{lo}\}" in page and r"my\_long\_name" in page
    assert "$H_{2} - p_{2}$, with $p_{2} = \\tfrac{3}{4}$" in page and "summed over" in page
    assert "No value is claimed for $L_b$" in page
    assert re.search(r"No formula is claimed for \$m_2\$: .*infinite", page)


@pytest.mark.slow
def test_the_trace_of_a_system_typesets(cli, typeset):
    assert cli(f"appendix {written('range')} --no-verify --trace --out out").status == 0
    assert "Full trace" in typeset(Path("out/appendix.tex"))


def test_a_result_with_no_tau_shows_its_root_and_has_a_figure(tmp_path):
    report = qbias.derive(**RATE)
    assert re.search(r"\n20 +rate +2 ", repr(report)) and "tau" not in repr(report)
    assert "| root |" in report._repr_markdown_()
    assert list(report.tidy()["truth"]) == pytest.approx([2, 2])
    bias, mse = (axes.lines[-1].get_xydata().T for axes in report.plot().axes)
    # b = rate, m1 = rate² and m2 = 5 rate², in per cent.
    assert bias[1] == pytest.approx(100 / bias[0] ** 0.5) and mse[1] == pytest.approx(500 / mse[0])
    assert tmp_path / "bias.png" in report.save(tmp_path)


def test_a_simulation_counts_the_samples_with_several_roots():
    data = qbias.simulate(**RATE, reps=200, workers=1).data
    data["rows"][1] |= {"multiple": 7, "failed": 3}
    report = Report(data)
    assert "(3 failed, and about 7 had several roots)" in " ".join(repr(report).split())
    assert re.search(r"\n40 +rate +2 .* 3 +7\n", repr(report))
    assert report.plot().axes[0].get_legend_handles_labels()[1] == ["true, n = 20", "true, n = 40"]


def test_a_small_unknown_keeps_its_digits_beside_a_large_one():
    equations = ["big - 10000*y", "1/small - 10000*y"]
    shown = repr(
        qbias.derive(
            equation=equations, estimate="big=9000,small=1e-4", error="exponential(1)", n=50
        )
    )
    assert "MSE: big" in shown and re.search(r"small +0.0001 +0.000100000 +1.00000e-08", shown)


def test_a_bare_law_takes_values_for_its_own_parameters(cli):
    law = "--estimator mle --error weibull --estimate shape,scale --set shape=2 --set scale=1"
    assert cli(f"derive {law} --json").data["rows"][0]["b"] == pytest.approx(2.75906, rel=1e-5)


def test_a_claim_may_not_use_a_name_that_has_two_values(cli):
    design = "--equation y^2-s --estimate s --error normal(0,s) --set s=2 --n 50"
    run = cli(f"verify {design} --claim-bias s/n")
    assert run.status == 2 and "both a parameter, set to 2, and an unknown" in run.err
