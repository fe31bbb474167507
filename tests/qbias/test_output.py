import subprocess

import pytest

import qbias
from qbias.output.numbers import column, fixed

TITLE = r"a_b 5% & #1 $x$ \input{missing} ~^ <é> α [b] *c*"


@pytest.fixture(scope="module")
def report():
    claims = [{"name": TITLE[:20], "bias": "1/(2*n)"}]
    return qbias.verify(title=TITLE, error="exponential(1)", tau=0.5, n=101, claims=claims)


def test_a_users_text_prints_as_typed_in_latex(report, pdflatex, tmp_path):
    report.save(tmp_path)
    pdflatex(tmp_path / "table.tex")
    text = subprocess.run(["pdftotext", tmp_path / "table.pdf", "-"], capture_output=True).stdout
    assert rb"a_b 5% & #1 $x$ \input{missing} ~^" in text


def test_the_table_can_be_put_into_a_paper(report, pdflatex, tmp_path):
    report.save(tmp_path)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{amsmath,booktabs,longtable}"
        r"\begin{document}\input{table}THE END\end{document}"
    )
    pdflatex(tmp_path / "paper.tex")
    text = subprocess.run(["pdftotext", tmp_path / "paper.pdf", "-"], capture_output=True).stdout
    assert b"Verdicts" in text and b"THE END" in text


def test_a_users_text_is_no_markup_in_the_terminal_or_markdown(report):
    assert TITLE in str(report)
    assert r"\$x\$ \\input\{missing\}" in report._repr_markdown_()


def test_results_render_as_mathematics_in_jupyter():
    assert (
        r"$$\begin{aligned}" in qbias.derive(error="logistic(0, s)", steps=True)._repr_markdown_()
    )


def test_digits_follow_the_standard_error():
    assert column([0.0053912, -1e-9], [3.3e-5, 2e-5]) == ["0.005391", "0.000000"]
    assert column([1234567.0], [4567.0]) == ["1234567"]
    assert column([1.23456e-12], [2e-15]) == ["1.2346e-12"]
    assert fixed(None, 3) == "-"
