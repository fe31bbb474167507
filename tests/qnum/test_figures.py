from math import isnan

import pytest
import sympy as sp

from qnum.figures import Figure
from qnum.models.base import Measures
from qnum.models.simulation import model_of
from qnum.verdicts.figures import cell_verdict, combined, overall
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
    # The gap may be 0.0005 + 3 × 0.2/√400 = 0.0305.
    verdicts = [cell_verdict(mean, printed, 400, 3.0) for printed in ("0.030", "0.031")]
    assert verdicts == ["inconclusive", "refuted"]


@pytest.mark.parametrize(
    ("found", "printed", "column_size", "expected"),
    [
        (Figure(0.181, 0.018), "0.129", 0.15, "inconclusive"),
        (Figure(0.181, 0.018), "0.129", 50, "inconclusive"),  # neither figure is near zero
        (Figure(1.93, 0.5), "0.46", 1, "inconclusive"),
        (Figure(0.129, 0.018), "0.129", 0.15, "inconclusive"),  # equal, but by luck
        (Figure(0.181, 0.004), "0.129", 0.15, "refuted"),
        (Figure(0.135, 0.004), "0.129", 0.15, "confirmed"),
        (Figure(0.001, 0.001), "0.000", 0.15, "confirmed"),
        (Figure(0.001, 0.001), "0.000", 0.002, "inconclusive"),
        (Figure(1e-16, 1e-14), "0.000", 0, "confirmed"),
    ],
)
def test_a_cell_agrees_only_if_it_could_have_differed(found, printed, column_size, expected):
    assert cell_verdict(found, printed, None, 3.0, column_size) == expected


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
