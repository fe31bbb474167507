from math import isnan, sqrt

import pytest
import sympy as sp

from qnum.figures import Figure
from qnum.models.base import Measures
from qnum.models.simulation import model_of
from qnum.verdicts.figures import allowed_gap, combined, overall
from qsym import read_design

A, B = sp.symbols("a b")


def test_errors_add_up_and_a_missing_figure_spreads():
    figures = {"a": Figure(1.0, 0.1, 2.0), "b": Figure(3.0, 0.2, 1.0)}
    found = combined(2 * A - B, figures)
    assert (found.value, found.se, found.spread) == pytest.approx((-1.0, 0.4, 5.0))
    assert isnan(combined(A + B, {"a": figures["a"]}).value)


def test_the_papers_error_counts_even_where_our_controls_leave_none():
    design = read_design("normal(0, 1)", estimator="expectile")
    (figures,) = model_of(design, Measures()).figures(sp.Rational(1, 2), 25, ["bias"], 2000, 0)
    mean = combined(sp.Symbol("bias"), figures | {"bias": Figure(0.0, 0.0, figures["bias"].spread)})
    assert allowed_gap(mean, "0.001", 400, 3.0) == pytest.approx(0.0005 + 3 * 0.2 / sqrt(400), 1e-3)


@pytest.mark.parametrize(
    ("letters", "share", "expected"),
    [
        ("cc", None, "c"),
        ("ci", None, "i"),
        ("cir", None, "r"),
        ("", None, "i"),
        ("ccr", 0.5, "c"),
        ("cir", 0.5, "i"),
        ("cr", 0.5, "r"),
        ("rrc", 0, "c"),
    ],
)
def test_verdicts_add_up(letters, share, expected):
    words = {word[0]: word for word in ("confirmed", "refuted", "inconclusive")}
    assert overall([words[letter] for letter in letters], share) == words[expected]
