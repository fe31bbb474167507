"""Formulas fit on a screen, and the notes agree with them."""

import re

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        '--error "normal(0,1)" --estimator "huber(c)"',
        '--error "normal(0,1)" --x "uniform(0,1)" --scale "1+g*x1"',
        '--error "normal(0,1)" --x "exponential(1)" --no-intercept --scale "1+g*x1"',
        '--error "normal(0,1)" --x "uniform(0,1)" --scale "1+g*x1" --tau 0.3 --n 100',
        '--error "normal(0,1)" --score "u*(1-(u/c)^2)^2*(abs(u)<c)"',
        '--error "t(nu)" --x "uniform(0,1)"',
        '--error "gumbel(0,s)" --x "weibull(k,1)"',
        '--error "normal(0,1)" --score "max(-1, min(u, a, b))"',
    ],
)
def test_formulas_fit_on_a_screen(cli, design):
    run = cli(f"derive {design}")
    lines = run.out.splitlines()
    assert run.status == 0 and len(lines) <= 50 and max(map(len, lines)) <= 100
    assert re.search(r"m₂(ᵃᵇ)? = ", run.out)
    assert not re.search(r"Max|No (formula for )?m2|too long", run.out)


def test_symmetry_makes_hubers_bias_zero(cli):
    data = cli('derive --error "logistic(0,s)" --estimator "huber(c)" --json').data
    assert data["formulas"]["intercept"]["b"] == "0"
    assert data["assumes"] == ["s > 0", "c > 0"]
    skewed = cli('derive --error "gumbel(0,1)" --estimator "huber(c)" --json').data
    assert skewed["formulas"]["intercept"]["b"] != "0"


def test_a_long_formula_in_index_notation_typesets(cli, pdflatex, tmp_path):
    cli('derive --error "normal(0,1)" --x "uniform(0,1)" --scale "1+g*x1" --out out')
    assert "w^{a}" in (tmp_path / "out/formulas.tex").read_text(encoding="utf-8")
    pdflatex(tmp_path / "out/formulas.tex")
