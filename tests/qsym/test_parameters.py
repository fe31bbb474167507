"""A result with free parameters is right wherever its stated assumptions hold."""

import re
from dataclasses import replace

import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import qbias
from qsym import QbiasError, derive, read_design
from qsym.algebra.assumptions import holds, margin, without_implied
from qsym.core.display import text
from qsym.core.reader import read
from qsym.core.symbols import TAU, N, named
from qsym.laws.family_shape import NamedShape
from qsym.results import closed_forms, index_form
from qsym.results.derivation import as_floats
from qsym.results.spot_check import Reading
from qsym.results.trials import Trial

X = {"x": "exponential(1)", "intercept": False}


def formula_value(derivation, numeric, quantity, values, tau, n):
    """The last coefficient's formula. `numeric` gives only the atoms that it leaves undefined."""
    trial = Trial(values, tau, numeric.population(tau), numeric.expansion(tau))
    formulas = derivation.formulas
    formula = formulas.results[derivation.design.terms[-1], quantity]
    return Reading(trial, formulas.definitions, n).number(formula)


@pytest.mark.parametrize("tau", ["0.2", "0.7"])
def test_a_free_mode_gives_both_pieces_in_the_printed_formulas(tau):
    data = qbias.derive(error="triangular(0, c, 1)", **X).data
    names = {"tau": sp.Rational(tau), "c": sp.Rational(2, 5)}
    names |= {each["left"]: read(each["right"], "it", names) for each in data["definitions"]}
    # b = 3 (1 − 2 tau)/(4 f) − 3 tau (1 − tau) f′/(4 f³), with the triangle's own f and f′.
    expected = {"0.2": 0.1060660, "0.7": -0.0265165}[tau]
    assert float(read(data["formulas"]["x1"]["b"], "it", names)) == pytest.approx(
        expected, rel=1e-5
    )
    assert data["assumes"] == ["c > 0", "c < 1"]


@pytest.mark.parametrize(
    ("error", "assumes"),
    [
        ("pdf: piecewise(u/c, u<c, (1-u)/(1-c)) on (0,1)", ["c > 0", "c < 1"]),
        ("cdf: piecewise(u^2/c, u<c, 1-(1-u)^2/(1-c)) on (0,1)", ["c > 0", "c < 1"]),
        ("quantile: piecewise(p, p<c, 2*p - c + (p-c)^2)", ["c > 0", "c < 1"]),
        ("pdf: 1 + u*(u > 30*c) on (10, 20)", ["30*c > 10", "30*c < 20"]),
        ("mixture(0.5, uniform(0, c), 0.5, triangular(0, 0.1, 1))", ["c > 1/10", "c < 1"]),
    ],
)
def test_a_break_that_is_a_parameter_keeps_every_piece_and_states_its_place(error, assumes):
    derivation = derive(read_design(error, **X))
    row = qbias.derive(error=error, tau=0.7, n=100, **X).rows[0]
    c = named("c")
    stated = sp.And(*derivation.formulas.assumes).as_set()
    assert stated == sp.And(*(read(each, "it").args[0].cond for each in assumes)).as_set()
    assert f"Assumes {', '.join(row['assumes'])}." in row["notes"]
    numeric = derive(read_design(error, values={"c": 0.4}, **X))
    for tau in (sp.Rational(1, 5), sp.Rational(9, 10)):
        found = formula_value(derivation, numeric, "b", {c: sp.Rational(2, 5)}, tau, 100)
        assert found == pytest.approx(float(numeric.at(tau, 100).b[0]), rel=1e-8)


@pytest.mark.parametrize(("first", "second"), ["ab", "cb", "ba"])
def test_of_two_free_breaks_the_one_typed_first_is_assumed_lower(first, second):
    report = qbias.derive(error="normal", score=f"max(-1, min(u, {first}, {second}))", n=100)
    stated = [f"{first} > 0", f"{first} < {second}"]
    assert report.data["assumes"] == report.rows[0]["assumes"] == stated
    assert f"Assumes {', '.join(stated)}." in repr(report)
    assert f"f({first})" in report.data["formulas"]["intercept"]["b"]


@pytest.mark.parametrize(
    ("design", "assumes"),
    [
        ({"score": "u + (a - 1)*step(u)"}, ["a > 1"]),
        ({"score": "a - step(-u)"}, ["a > 0", "a < 1"]),
        ({"score": "sign(u)*abs(u)^(k - 1)"}, ["k > 1"]),
        ({"scale": "b - a"}, ["a < b"]),
        ({"scale": "a - b"}, ["b < a"]),
        ({"x": "gamma(a, 1)", "scale": "x1"}, ["a > 3"]),
        ({"x": "pdf: u^(-a-1) on (1, inf)"}, ["a > 4"]),
        ({"error": "mixture(w, normal(0, 1), 1 - w, normal(1, 1))"}, ["w > 0", "w < 1"]),
    ],
    ids=str,
)
def test_signs_and_moments_that_a_formula_needs_are_stated(design, assumes):
    formulas = derive(read_design(**{"error": "gumbel"} | design)).formulas
    assert list(map(text, formulas.assumes)) == assumes
    assert ("intercept", "b") in formulas.results


def test_an_assumption_is_dropped_only_if_the_others_imply_it():
    a, b = named("a"), named("b")
    assert without_implied([a > 0, b > a, b > -1, b < 2, a < 2]) == [a > 0, b > a, b < 2]
    assert without_implied([a > -1, a * b > 0, b > 0]) == [a > -1, a * b > 0, b > 0]


def test_the_check_withholds_a_formula_that_is_wrong_in_one_piece(monkeypatch):
    at_level = closed_forms._at_level

    def first_piece_only(design, densities):
        return [
            value.args[0].expr if value.args else value for value in at_level(design, densities)
        ]

    monkeypatch.setattr(closed_forms, "_at_level", first_piece_only)
    report = qbias.derive(error="triangular(0, c, 1)", **X)
    assert set(report.data["formulas"]["x1"].values()) == {None}
    assert re.search(r"No formula for b: .*withheld.* c = .*numeric route", " ".join(report.notes))


def test_the_check_withholds_a_row_whose_closed_form_is_wrong(monkeypatch):
    moment = NamedShape.moment_formula

    def fourth_is_off(shape, order):
        is_off = order == 4 and shape.parameters
        return moment(shape, order) * (sp.Rational(1001, 1000) if is_off else 1)

    monkeypatch.setattr(NamedShape, "moment_formula", fourth_is_off)
    found = derive(read_design("normal", "gamma(k, 1)", intercept=False)).at(0.3, 50)
    assert found.b is not None and found.m2 is None and found.mse is None
    assert "withheld" in found.reasons["m2"]


def test_the_check_finds_a_sign_that_is_assumed_but_not_stated(monkeypatch):
    design = read_design("gumbel", score="max(-1, min(1, u - a)) + step(u)", **X)
    assert derive(design).formulas.results
    monkeypatch.setattr("qsym.results.formulas.assumed", lambda _: ())
    assert "withheld" in derive(design).formulas.notes[0]


def test_the_check_withholds_a_wrong_index_form(monkeypatch):
    monkeypatch.setattr(index_form, "_line_term", lambda _: {})
    formulas = derive(read_design("normal", "uniform", scale="1 + g*x1")).formulas
    assert "m2^ab" not in [str(equation.left) for equation in formulas.indexed]
    assert "withheld" in formulas.notes[0]


def test_every_formula_is_tried_unless_a_note_says_otherwise():
    formulas = derive(read_design("cdf: a*u^2 on (0, 1)", **X)).formulas  # a law at a = 1 only
    assert any(note.startswith("Not checked against numbers") for note in formulas.notes)


def test_a_parameter_that_normalising_cancels_leaves_numbers():
    scaled, plain = (derive(read_design(f"pdf: {f} on (0, 1)")) for f in ("a*u", "2*u"))
    assert as_floats(scaled.at(0.3, 50).mse) == pytest.approx(as_floats(plain.at(0.3, 50).mse))


ERRORS = [
    *("normal(0, A)", "t(A + 6)", "weibull(A, B)", "triangular(0, A, B)", "(B - A)*gumbel(0, 1)"),
    *("mixture(0.5, uniform(0, A), 0.5, uniform(0, B))", "pdf: exp(-abs(u - A)*B)"),
    *("pdf: piecewise(u/A, u < A, 1) on (0, B)", "quantile: p + max(p - A, 0)^2*B"),
    *("mixture(A, normal(0, 1), 1 - A, laplace(B, 1))", "logistic(0, 1)"),
]
SCORES = [
    *({}, {"estimator": "expectile"}, {"estimator": "huber(C)"}, {"score": "C - step(-u)"}),
    *({"score": "max(-1, min(u, C, D))"}, {"score": "u + step(u - C) + D*step(u)"}),
]
REGRESSORS = [
    *({}, X, {"x": "uniform(0, G)"}, {"x": "gamma(G, 1)", "intercept": False}),
    *({"x": "bernoulli(G)"}, {"x": "uniform(1, 2)", "scale": "x1^G", "intercept": False}),
]
DESIGNS = st.builds(
    lambda error, score, regressors: {"error": error} | score | regressors,
    *map(st.sampled_from, (ERRORS, SCORES, REGRESSORS)),
)
NAMES = ["a", "b", "c", "t", "zeta", "H", "R1", "L0", "m2", "lambda", "y", "K1", "w", "Rho"]
FEW = settings(max_examples=settings().max_examples // 20)


def with_names(design, names):
    def renamed(value):
        return re.sub(r"\b[ABCDG]\b", lambda word: names[word[0]], value)

    return {key: renamed(v) if isinstance(v, str) else v for key, v in design.items()}


@FEW
@given(DESIGNS, st.permutations(NAMES))
def test_renaming_a_parameter_changes_nothing(design, names):
    names = dict(zip("ABCDG", names, strict=False))
    first, second = (derive(read_design(**d)) for d in (design, with_names(design, names)))
    back = {named(new): named(old) for old, new in names.items()}
    assert {margin(each) for each in first.formulas.assumes} == {
        margin(each).xreplace(back) for each in second.formulas.assumes
    }
    assert first.formulas.results.keys() == second.formulas.results.keys()
    assert not any("withheld" in note for note in first.formulas.notes + second.formulas.notes)
    for trial in first.trials.meeting(first.formulas.assumes, None):
        values = {named(names[symbol.name]): value for symbol, value in trial.values.items()}
        one = Reading(trial, first.formulas.definitions, 61)
        other = Reading(replace(trial, values=values), second.formulas.definitions, 61)
        for key, formula in first.formulas.results.items():
            if key[1] in trial.expansion.values:
                assert other.number(second.formulas.results[key]) == pytest.approx(
                    one.number(formula), rel=1e-8, abs=1e-10
                )


@FEW
@given(DESIGNS, st.data(), st.sampled_from([3, 11, 16]), st.sampled_from([40, 43]))
def test_a_value_given_before_or_after_the_derivation_gives_the_same(design, data, twentieths, n):
    derivation, tau = derive(read_design(**design)), sp.Rational(twentieths, 20)
    formulas, parameters = derivation.formulas, derivation.design.parameters
    numbers = st.integers(-40, 300).map(lambda j: sp.Rational(2 * j + 1, 194))
    points = st.fixed_dictionaries(dict.fromkeys(parameters, numbers))
    for _ in range(30):
        values = data.draw(points)
        if all(holds(each, values | {TAU: tau, N: n}) for each in formulas.assumes):
            break
    else:
        assume(False)
    try:
        numeric = derive(read_design(**design, values={s.name: v for s, v in values.items()}))
    except QbiasError:  # such as a probability above one
        assume(False)
    found = numeric.at(tau, n)
    for quantity in ("b", "m1", "m2"):
        expected = as_floats(getattr(found, quantity))
        if expected is not None and (derivation.design.terms[-1], quantity) in formulas.results:
            value = formula_value(derivation, numeric, quantity, values, tau, n)
            assert value == pytest.approx(expected[-1, -1], rel=1e-6, abs=1e-8)
