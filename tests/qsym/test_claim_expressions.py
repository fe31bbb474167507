import pytest
import sympy as sp
from scipy import integrate, stats

from qsym import Claim, InputError, derive, read_design
from qsym.claims.comparison import DIFFERENT, SAME, SAME_BUT_LATTICE, compare
from qsym.claims.expressions import DesignExpression
from qsym.core.symbols import E, density_symbol, named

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


def test_algebra_isolates_the_step_squared_in_wangs_mse():
    design = read_design(None, "any", intercept=False)
    his = derive(design, convention="wang").formulas.results
    claim = Claim("mse", f"({his['x1', 'm1']})/n + ({his['x1', 'm2']})/n^2")
    found, x = compare(claim, design, None, None), named("x1")
    # Twice the gap between 1/2 and 1/3.
    expected = -E(x**4) / (3 * density_symbol(0) ** 2 * E(x**2) ** 3)
    assert found.outcome == DIFFERENT and sp.simplify(found.difference[0].right - expected) == 0


@pytest.mark.parametrize(
    ("formula", "outcome"),
    [
        ("(1 - tau - frac(n*tau))/n", SAME),
        ("(1 - tau - frac(n*tau))/(n + 1)", SAME),
        ("(1/2 - tau)/n", SAME_BUT_LATTICE),
        ("(1 - tau)/n", DIFFERENT),
    ],
)
def test_algebra_tells_a_missing_lattice_term_from_an_error(formula, outcome):
    design = read_design("uniform(0, 1)", ties="upper")
    assert compare(Claim("bias", formula), design, None, None).outcome == outcome
