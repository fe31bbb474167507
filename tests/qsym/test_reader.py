import contextlib

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import qsym
from qsym.core.errors import InputError
from qsym.core.reader import as_text, read, read_number
from qsym.core.symbols import E, Phi_inv, named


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


A, B = named("a"), named("lambda")


def compound(parts):
    pairs = st.tuples(parts, parts)
    relations = st.sampled_from([sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne])
    compared = st.builds(lambda relation, x: relation(A, x), relations, LEAVES)
    conditions = compared | st.builds(lambda p, q: p | ~(q & (B > 0)), compared, compared)
    functions = [sp.Abs, sp.sign, sp.Heaviside, sp.erf, sp.atan, sp.cos, lambda x: -x]
    functions += [lambda x: sp.Heaviside(x, 1), lambda x: (2 + x**2) ** sp.Rational(-3, 2)]
    return st.one_of(
        pairs.map(sum),
        pairs.map(sp.prod),
        st.builds(lambda f, x: f(x, B), st.sampled_from([sp.Max, sp.Min]), parts),
        st.builds(lambda f, x: f(x), st.sampled_from(functions), parts),
        st.builds(lambda x, c, y: sp.Piecewise((x, c), (y, True)), parts, conditions, parts),
    )


LEAVES = st.sampled_from([A, B, sp.E, sp.pi, sp.S.One, sp.Rational(-2, 3), sp.Float(0.25)])


@settings(max_examples=60)
@given(st.deferred(lambda: compound(compound(LEAVES) | LEAVES)))
def test_a_sympy_expression_is_read_back_with_its_value(expression):
    back = read(expression, "it")
    for a, b in [(1, 1), (0, -2), (sp.Rational(-2, 3), 0)]:
        point = {A: sp.S(a), B: sp.S(b)}
        assert float(back.subs(point)) == pytest.approx(float(expression.subs(point)))


@pytest.mark.parametrize(
    "expression",
    [
        sp.Piecewise((A, (A < 0) & (B >= 1)), (sp.exp(-A), sp.Eq(A, 2)), (sp.oo, True)),
        sp.Max(-1, sp.Min(1, A)) - sp.Heaviside(-A) * sp.sign(B) / sp.Abs(A),
        sp.E * sp.pi ** sp.Rational(-1, 3) + sp.log(A) * sp.gamma(B) - Phi_inv(A),
        E(A**3) / E(A**2) ** 2 + sp.frac(A) + sp.floor(B) + sp.ceiling(A),
    ],
    ids=str,
)
def test_a_sympy_expression_is_read_back_as_it_was(expression):
    assert read(as_text(expression), "it", functions={"E": E}) == expression


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        (sp.besselj(0, A), "besselj"),
        (sp.Integral(A, A), "Integral"),
        (sp.Catalan * A, "Catalan"),
        (sp.I * A, "ImaginaryUnit"),
        (sp.Symbol("e"), "cannot be called 'e'"),
        (sp.Symbol("a+b"), "cannot be called"),
        (sp.Piecewise((1, A > 0)), "must end with"),
        (sp.Matrix([A]), "one of its entries"),
    ],
    ids=str,
)
def test_a_sympy_expression_that_would_be_misread_is_refused(expression, cause):
    with pytest.raises(InputError, match=cause):
        as_text(expression)


def test_sympy_expressions_do_for_text_whatever_their_symbols_assume():
    tau, n, z1 = sp.symbols("tau n z1", integer=True)
    assert read(tau / n, "it", {"tau": qsym.tau, "n": qsym.n}) == qsym.tau / qsym.n
    assert read_number(sp.E / 2, "it") == sp.E / 2
    claim = qsym.Claim("bias", sp.Function("E")(A**3) * B / n, where=((B, 1 - tau),))
    assert claim == qsym.Claim("bias", "lambda*E(a**3)/n", where=(("lambda", "1 - tau"),))
    error, options = sp.Function("normal")(0, 2), {"z": "uniform(0, 1)", "estimator": "ivqr"}
    design = qsym.read_design(error, z1 + qsym.u / 4, **options)
    assert design.summary == qsym.read_design("normal(0, 2)", "u/4 + z1", **options).summary
