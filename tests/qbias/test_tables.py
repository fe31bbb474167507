"""Tables compare, their sentences say no more than the figures do, and the answer comes first."""

import re

import pytest
from matplotlib import pyplot

import qbias
from qbias.output import latex
from qbias.output.blocks import Tabulated
from qbias.output.numbers import Scale
from qbias.output.report_page import tables_of
from qbias.results.study import Row, StudyResult

CLAIMS = [{"name": "right", "bias": "-tau/n"}, {"name": "b_2 wrong", "bias": "-2*tau/n"}]


@pytest.fixture(scope="module")
def report():
    """The k-th of n uniforms has mean k/(n + 1): with k = n tau, the bias is -tau/(n + 1)."""
    return qbias.verify(error="uniform(0, 1)", ties="lower", tau=0.25, n=[20, 40], claims=CLAIMS)


def test_the_truth_stands_beside_each_formula(report):
    table = tables_of(report._result)[0]
    cells = {(column.group, column.header): column.cells for column in table.columns}
    bias, mse = "Bias times 1,000", "MSE times 1,000"
    assert cells[bias, "exact"] == [f"{-250 / (n + 1):.2f}" for n in (20, 40)]
    assert cells[bias, "second order"] == cells[bias, "right"] == ["-12.50", "-6.25"]
    assert cells[bias, "b_2 wrong"] == ["-25.00*", "-12.50*"]
    assert cells[mse, "first order"][0] == f"{1000 * 0.25 * 0.75 / 20:.3f}*"
    assert re.search(r"second order and right are off by at most 5(\.1)?%", table.notes[0])


def test_the_answer_comes_first(report):
    text = " ".join(str(report).split())
    assert text.startswith("The claim right (bias) is confirmed at tau = 0.25.")
    answer = text.partition("Estimator")[0]
    assert re.search(r"wrong \(bias\) is refuted .* tends to -0\.250.* not to -0\.5", answer)


def test_a_merged_table_keeps_every_released_label_and_a_name_stays_text(report):
    tables = tables_of(report._result)
    text = latex.fragment([Tabulated(t, f"q:s2:table{i}") for i, t in enumerate(tables, 1)])
    assert re.findall(r"\\label\{q:s2:table(\d)\}", text) == ["1", "2", "3"]
    assert r"Verdicts}\label{q:s2:table3}" in text
    assert "$m_1$" in text and "$b_2$" not in text and "b_2" not in text


@pytest.mark.parametrize(
    ("truth", "se", "words"),
    [
        (0.012, 0.001, "within three standard errors of the truth"),
        (0.02, 0.001, "off by as much as 50% (s.e. 2.5%)"),
        (0.001, 0.001, "far from a truth of about zero"),
    ],
)
def test_a_sentence_allows_for_the_noise(truth, se, words):
    row = Row(tau=0.5, n=100, term="x1", bias=0.01, method="simulation", reps=9, notes=[])
    result = StudyResult.new("verify", rows=[row.having(true_bias=truth, true_bias_se=se)])
    assert tables_of(result)[0].notes[0] == f"For the bias, second order is {words}."


def test_a_scale_keeps_the_digits_that_the_errors_allow():
    noisy = Scale.of([0.0053909], [0.0004])
    assert noisy.texts([0.0053909]) == ["5.39"] and noisy.shows([0.0004])
    assert not Scale.of([0.0053909], [1e-9]).shows([1e-9])
    assert Scale.of([2.5e-11]).heading("MSE") == "MSE times 1e12"
    assert Scale.of([2.5e7]).heading("MSE") == "MSE over 1,000,000"


def test_the_figure_has_a_fine_grid_and_the_convergence(report):
    figure = report.plot()
    over_tau, over_n = figure.axes
    curve = next(line for line in over_tau.lines if line.get_label() == "right")
    assert len(curve.get_xdata()) >= 25 and curve.get_ydata() == pytest.approx(-curve.get_xdata())
    n, scaled = over_n.containers[0].lines[0].get_data(orig=False)
    assert max(n) > 500 and scaled == pytest.approx(-0.25 * n / (n + 1))
    pyplot.close(figure)


def test_a_result_without_the_convergence_is_drawn_from_its_rows(report):
    verdicts = [{k: v for k, v in each.items() if k != "truths"} for each in report.verdicts]
    figure = qbias.Report(report.data | {"verdicts": verdicts}).plot()
    assert list(figure.axes[1].containers[0].lines[0].get_xdata()) == [20, 40]
    pyplot.close(figure)
