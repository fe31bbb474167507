import numpy as np
import pytest
import sympy as sp
from scipy import integrate, stats

from qsym import Claim, InputError, derive, read_design
from qsym.claims.claim import ClaimFormula
from qsym.claims.expressions import DesignExpression
from qsym.claims.typeset import typeset

QUARTER = sp.Rational(1, 4)


def value(text, design, **where):
    stated = DesignExpression(text, "it", design, where)
    return float(stated.at(derive(design).population(QUARTER), QUARTER))


def test_weighted_means_take_the_conditional_density():
    design = read_design("normal(0, 1)", "uniform(0, 1)", scale="1 + x1")
    z = stats.norm.ppf(0.25)
    slope = integrate.quad(lambda x: x**2 * -z * stats.norm.pdf(z) / (1 + x) ** 2, 0, 1)[0]
    assert value("Ef1(x1^2)", design) == pytest.approx(slope)


def test_definitions_nested_means_and_quantiles():
    design = read_design("exponential(2)", "gamma(3, 1)")
    assert value("E(d^2)", design, d="x1 - m", m="E(x1)") == pytest.approx(3)
    assert value("E(u < Qu(0.9))", design) == pytest.approx(0.9)


def test_definitions_cannot_blow_up():
    where = {f"a{j}": f"sin(a{j + 1})*cos(a{j + 1})" for j in range(60)} | {"a60": "tau"}
    with pytest.raises(InputError, match="parts"):
        value("a0", read_design("normal"), **where)


def test_matrices_are_those_of_numpy():
    design = read_design("normal(0, 1)", ["uniform(0, 1)"], z=["exponential(1)"], estimator="ivqr")
    a = np.array([[1, 1 / 2], [1 / 2, 1 / 3]])  # E x x'
    b = np.outer([1, 1], [1, 1 / 2])  # E z x', which is not symmetric
    where = {"A": "E(x*x')", "B": "E(z*x')"}
    column = b.flatten(order="F")
    expected = {
        "tr(inv(A)*B'*B)": np.trace(np.linalg.inv(a) @ b.T @ b),
        "vec(B)'*kron(A, B)*vec(eye(k))": column @ np.kron(a, b) @ np.eye(2).flatten(),
        "E(x'*A^-2*B*x)": np.trace(np.linalg.matrix_power(a, -2) @ b @ a),
    }
    for text, number in expected.items():
        stated = DesignExpression(text, "it", design, where)
        found = stated.entries(derive(design).population(QUARTER), QUARTER)
        assert float(found[0]) == pytest.approx(number)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("E(x)*E(x*x')/n", r"E\(x\)\*E\(x\*x'\)"),
        ("(E(x) + 1)/n", r"E\(x\) \+ 1"),
        ("inv(E(x))/n", "inv"),
        ("E(x')/n", "1 by 2"),
    ],
)
def test_a_mismatch_of_shapes_is_named(formula, named):
    with pytest.raises(InputError, match=named):
        ClaimFormula(Claim("bias", formula), read_design("normal", "uniform(0, 1)"))


def test_a_claim_is_typeset_in_its_own_order_and_brackets():
    found = typeset([("b", "-inv(G)*Ef1(x*(x'*V*x))/(2*n)")], {"G": "Ef(x*x')", "unused": "1"})
    assert found.lines == ("b = −G⁻¹⋅Ef′[x⋅(x′⋅V⋅x)]/(2⋅n)", "G = Ef[x⋅x′]")
