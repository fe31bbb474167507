import contextlib

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from qsym.core.errors import InputError
from qsym.core.reader import read
from qsym.core.symbols import named


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("0.1 + 0.2", sp.Rational(3, 10)),
        ("1e-3 × 2", sp.Rational(1, 500)),
        ("log(8, 2) + step(−1)", 3),
        ("(1 < 2 < 3) + (2 if 1 > 2 or 0 < 1 else 7)", 3),
        ("Phi(0) + gamma(4)", sp.Rational(13, 2)),
    ],
)
def test_values(text, value):
    assert sp.simplify(read(text, "it")) == value


@pytest.mark.parametrize("name", ["lambda", "beta", "gamma", "N", "S", "E", "I", "import", "None"])
def test_any_word_is_a_parameter(name):
    assert read(f"2*{name}", "it") == 2 * named(name)


def test_greek_letters_are_their_names():
    assert read("σ*λ", "it") == named("sigma") * named("lambda")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "never run"),
        ("u.real", "never run"),
        ("[u for u in (1, 2)]", "never run"),
        ("lambda: 1", "never run"),
        ("exec(1)", "unknown name 'exec'"),
        ("exq(1)", "did you mean 'exp'"),
        ("2 u", r"write \* for products"),
        ("2(u + 1)", r"write \*"),
        ("1/0", "undefined"),
        ("sqrt(-1)", "not a real number"),
        ("9^9^9", "exponent"),
        ("(u^100)^100", "exponent"),
        ("gamma(1e9)", "at most 200"),
        ("exp(1e99*log(2))", "exponent"),
        ("exp(exp(exp(exp(9))))", "outside the range"),
        ("1e999999999", "outside the range"),
        ("-" * 500 + "1", "nested"),
        ("(" * 1000 + "1" + ")" * 1000, "well-formed"),
        ("1+" * 5000 + "1", "longer"),
        ("", "empty"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause) as error:
        read(text, "it")
    assert "\n" not in str(error.value)


WORDS = ["u", "a", "0", "2", ".5", "1e3", "inf", "pi", "+", "-", "*", "/", "^", "(", ")", ",", "<"]
WORDS += ["==", "=", "if", "else", "and", "exp(", "log(", "max(", "abs(", "gamma(", "piecewise("]


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(WORDS), max_size=12).map(" ".join) | st.text(max_size=20))
def test_only_input_errors_come_out(text):
    with contextlib.suppress(InputError):
        assert isinstance(read(text + ")" * (text.count("(") - text.count(")")), "it"), sp.Expr)
