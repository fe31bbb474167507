"""Each equation of a proof follows from the one before it, and the last is the derived result."""

import re
from functools import cache
from itertools import product
from string import ascii_lowercase

import numpy as np
import pytest
import sympy as sp
from scipy.stats import norm
from sympy.parsing.sympy_parser import parse_expr

from qbias.proofs.statement import statement
from qsym import derive, read_design
from qsym.core.display import Equation
from qsym.core.symbols import TAU
from qsym.proofs import general, lattice, letters
from qsym.proofs.corollary import Corollary
from qsym.proofs.general import FACTORS, SUM, row_factor, scalar_mean
from qsym.proofs.letters import ERROR_TERMS, MEANS, RESULTS, SAMPLE_MEANS, Letter, Mean
from qsym.proofs.printing import display, formula
from qsym.proofs.proposition import Proposition
from qsym.proofs.setting import Setting
from qsym.results.derivation import as_floats

ONE_REGRESSOR = {"x": ("exponential(1)",), "intercept": False}
DESIGNS = {
    "quantile": {"error": "normal(0, 0.5)", **ONE_REGRESSOR},
    "typed": {"error": "pdf: exp(-u^4 - u)", **ONE_REGRESSOR},
    "expectile": {"error": "uniform(0, 4)", "estimator": "expectile", **ONE_REGRESSOR},
    "huber": {"error": "gumbel(0, 1)", "estimator": "huber"},
    "scale": {"error": "normal(0, 1)", "x": ("uniform(0, 1)",), "scale": "0.5 + x1"},
    "dummy": {"error": "logistic(0, 2)", "x": ("bernoulli(0.3)",)},
    "instrument": {
        "error": "normal(0, 0.5)",
        "estimator": "ivqr",
        "x": ("z1/2 + normal(0, 0.5) + u/2",),
        "z": ("exponential(1)",),
        "intercept": False,
    },
}
AT, SIZE = sp.Rational(3, 10), 52


@cache
def proposition_of(name):
    return Proposition(Setting(derive(read_design(**DESIGNS[name])), (AT,)))


@cache
def corollary_of(name):
    return Corollary(proposition_of(name))


def derived(derivation, quantity, n=SIZE):
    return as_floats(getattr(derivation.at(AT, n), quantity))


def test_the_inversion_solves_the_series_to_third_order():
    size, terms = sp.Symbol("size"), {}
    for order, value in general.inversion().items():
        terms[ERROR_TERMS[order]] = value.xreplace(terms) / MEANS[1]
    rest = sp.Add(*general.taylor_series()).xreplace({letters.ERROR: sum(terms.values())})
    rest = sp.expand(rest.xreplace({mean: size * mean for mean in SAMPLE_MEANS.values()}))
    assert [rest.coeff(size, j) == 0 for j in range(5)] == [True] * 4 + [False]


class Rows:
    """Three rows of x and z, each with two equally likely values of h and its derivatives."""

    def __init__(self, k):
        random = np.random.default_rng(k)
        self.x, self.z = 1 + random.normal(size=(2, 3, k))
        self.h = 1 + random.normal(size=(4, 3, 2))
        self.h[0] -= self.h[0].mean(axis=1, keepdims=True)

    def derivative(self, order, row, error):
        array = self.z[row] * self.h[order, row, error]
        for _ in range(order):
            array = np.multiply.outer(array, self.x[row])
        return array

    def mean(self, order, sample=None):
        sample = sample or product(range(3), range(2))
        return np.mean([self.derivative(order, *each) for each in sample], axis=0)

    def error_terms(self, sample):
        """By the printed inversion."""
        known = {MEANS[j]: self.mean(j) for j in MEANS}
        known |= {SAMPLE_MEANS[j]: self.mean(j, sample) - self.mean(j) for j in SAMPLE_MEANS}
        known = {letter.name: value for letter, value in known.items()}
        for order, value in general.inversion().items():
            total = 0
            for letter, weight in general.as_multilinear(value).as_coefficients_dict().items():
                array, *vectors = (known[name] for name in re.findall(r"\w+", letter.name))
                for vector in vectors:
                    array = array @ vector
                total += float(weight) * array
            known[f"a_{order}"] = np.linalg.solve(known["G"], total)
        return [known[f"a_{order}"] for order in (1, 2, 3)]

    def coefficients(self, fixed):
        """From every possible sample at two sizes: n² times a product of four means is A + B/n."""
        found = []
        for copies in (1, 2):
            if fixed:
                n, errors = 3 * copies, product(range(2), repeat=3 * copies)
                samples = [list(zip([0, 1, 2] * copies, each, strict=True)) for each in errors]
            else:
                n, samples = copies, list(product(product(range(3), range(2)), repeat=copies))
            a1, a2, a3 = np.array([self.error_terms(s) for s in samples]).transpose(1, 0, 2)
            second = (2 * a1.T @ a2 + a2.T @ a2 + 2 * a1.T @ a3) / len(samples)
            found.append(n**2 * (second + second.T) / 2)
        b, m1 = n * a2.mean(axis=0)[:, None], n * a1.T @ a1 / len(samples)
        return {"b": b, "m1": m1, "m2": 2 * found[1] - found[0]}

    def factor(self, orders):
        whole = np.prod([self.h[j] for j in orders], axis=0)
        return whole + self.h[0] * self.h[2] if orders == SUM else whole


def in_numbers(expression, x, z, chances, factors, jacobian, b, m1):
    """A formula in matrices. `factors` has each symbol's value in each row, and a tilde's name."""
    w = z @ np.linalg.inv(jacobian).T

    def own(values):
        return values[:, None, None, None]

    def other(values):
        return values[None, :, None, None]

    def outer(left, right):
        return left[..., :, None] * right[..., None, :]

    leverage, spread, cross = (x * w).sum(1), (x @ m1 * x).sum(1), (x @ w.T)[..., None, None]
    known = {
        letters.LEVERAGE: own(leverage),
        letters.OTHER_LEVERAGE: other(leverage),
        letters.SPREAD: own(spread),
        letters.CROSS: cross,
        letters.OTHER_CROSS: cross.transpose(1, 0, 2, 3),
        letters.COVARIANCE: (x @ m1 @ x.T)[..., None, None],
        letters.FITTED_BIAS: own(x @ b[:, 0]),
        letters.W: w[:, None, :, None],
        letters.BIAS_SQUARED: b @ b.T,
        letters.M1: m1,
    }
    for (row, vector), letter in letters.OUTER.items():
        second = w if vector == "w" else x @ m1
        known[letter] = outer(w[:, None], second[:, None] if row == "own" else second[None])
    for (name, tilde), values in factors.items():
        known |= {name: own(values), tilde: other(values)}

    def value(node):
        if isinstance(node, Mean | letters.SymmetricMean):
            mean = (value(node.args[0]) * own(chances) * other(chances)).sum(axis=(0, 1))
            return mean if isinstance(node, Mean) else (mean + mean.T) / 2
        if node.is_number or node.is_Symbol:
            return float(node) if node.is_number else known[node]
        first, *others = map(value, node.args)
        for each in others:
            first = first + each if node.is_Add else first * each if node.is_Mul else first**each
        return first

    return value(expression)


def test_the_moments_in_scalars_follow_from_the_inversion():
    rows = Rows(1)
    expected = {name: value.item() for name, value in rows.coefficients(fixed=False).items()}
    known = {
        scalar_mean(orders): np.mean(
            rows.factor(orders) * rows.z ** len(orders) * rows.x ** sum(orders)
        )
        for orders in FACTORS
    }
    for quantity, value in proposition_of("quantile").expansion.items():
        found = value.xreplace(known | {letters.M1: expected["m1"]})
        assert float(found) == pytest.approx(expected[quantity], rel=1e-9)


@pytest.mark.parametrize("fixed", [False, True])
def test_the_moments_in_matrices_follow_from_the_inversion(fixed):
    rows = Rows(2)
    expected, repeats = rows.coefficients(fixed), 1 if fixed else 2
    factors = {
        (row_factor(orders, False, fixed), row_factor(orders, True, fixed)): (
            rows.factor(orders).mean(axis=1) if fixed else rows.factor(orders).ravel()
        )
        for orders in FACTORS
    }
    x, z = rows.x.repeat(repeats, axis=0), rows.z.repeat(repeats, axis=0)
    given = (np.full(len(x), 1 / len(x)), factors, rows.mean(1), expected["b"], expected["m1"])
    for quantity, value in expected.items():
        printed = general.in_matrices(general.integrand(quantity, fixed))
        assert in_numbers(printed, x, z, *given) == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("name", ["quantile", "expectile", "huber", "instrument"])
def test_the_means_are_those_found_without_deltas(name):
    smooth = Proposition(Setting(derive(read_design(**DESIGNS[name]), route="smooth")))
    for symbol, value in proposition_of(name).means.items():
        assert sp.expand((value - smooth.means[symbol]).xreplace(letters.SHORTHANDS)) == 0


@pytest.mark.parametrize("name", DESIGNS)
def test_substituting_the_means_gives_the_proposition(name):
    proposition = proposition_of(name)
    for quantity, value in proposition.expansion.items():
        gap = value.xreplace(proposition.means) - proposition.results[quantity]
        if not proposition.setting.is_scalar:
            gap = gap.replace(Mean, sp.Id).replace(letters.SymmetricMean, sp.Id)
        assert sp.expand(gap.xreplace(letters.SHORTHANDS)) == 0


def values_of(corollary):
    """Every symbol of a corollary, in numbers."""
    known = {TAU: AT} | {name: value.subs(TAU, AT) for name, value in letters.SHORTHANDS.items()}
    known |= corollary.numbers(AT)
    root = known.get(letters.ROOT, 0)
    known |= {Letter(r"\phi(\xi)"): norm.pdf(root), letters.DENOMINATOR: AT.q}
    known |= {letters.FRACTION: SIZE * AT % 1, letters.TIE: 0}
    law = corollary.law()
    density = next((e.right for e in law if str(e.left) == r"p(\zeta)"), sp.S.Zero)
    known[Letter(r"p(\xi)")] = density.subs(letters.STANDARD, root)

    def number(expression):
        for order in range(3):
            slope = sp.Lambda(letters.STANDARD, density.diff(letters.STANDARD, order))
            expression = expression.replace(sp.Function("p" + "'" * order), slope)
        return float(expression.xreplace(known))

    for equation in law:
        if equation.left.is_Symbol or equation.left == 0:
            assert number(equation.left) == pytest.approx(number(equation.right), abs=1e-9)
    return known | {each.left: each.right.xreplace(known) for each in corollary.moments()}


@pytest.mark.parametrize("name", ["quantile", "typed", "expectile", "huber", "instrument"])
def test_a_proposition_in_scalars_is_the_derived_result(name):
    proposition, known = proposition_of(name), values_of(corollary_of(name))
    # With an instrument, the corollary gives the means in which the regressors stand.
    formulas = proposition.expansion if name == "instrument" else proposition.results
    for quantity, value in formulas.items():
        known[RESULTS[quantity]] = float(value.xreplace(known))
        expected = derived(proposition.setting.derivation, quantity).item()
        assert known[RESULTS[quantity]] == pytest.approx(expected, rel=1e-9)


def test_a_proposition_in_matrices_is_the_derived_result_with_its_lattice_term():
    proposition = proposition_of("scale")
    expected = {q: derived(proposition.setting.derivation, q) for q in RESULTS}
    nodes, weights = np.polynomial.legendre.leggauss(30)
    x, root = np.column_stack([np.ones(30), (nodes + 1) / 2]), norm.ppf(float(AT))
    factors = {
        (Letter("f" + "'" * j), Letter(r"\tilde f" + "'" * j)): (
            slope * norm.pdf(root) / (0.5 + x[:, 1]) ** (j + 1)
        )
        for j, slope in enumerate([1, -root, root**2 - 1])
    }
    jacobian = x.T * (weights / 2 * next(iter(factors.values()))) @ x
    given = (x, x, weights / 2, factors, jacobian, expected["b"], expected["m1"])
    for quantity, equation in proposition.statement(proposition.results).items():
        value = equation.right.xreplace({letters.LATTICE["m2"]: lattice.of_line(proposition)})
        value = value.xreplace(letters.SHORTHANDS).subs({TAU: AT, letters.FRACTION: SIZE * AT % 1})
        assert in_numbers(value, *given) == pytest.approx(expected[quantity], rel=1e-9)


@pytest.mark.parametrize("ties", ["midpoint", "upper"])
def test_the_b_in_m2_is_said_to_lack_its_lattice_term(ties):
    derivation = derive(read_design(**DESIGNS["dummy"], ties=ties))
    words = " ".join(each.text for each in statement(Proposition(Setting(derivation, (AT,)))))
    assert ("$b - L_b$" in words) == (ties == "upper")


@pytest.mark.parametrize(("number", "n"), [(1, 52), (2, 50), (8, 52)])
def test_a_sample_quantile_with_its_lattice_terms_is_the_derived_result(number, n):
    derivation = derive(read_design("gumbel(0, 1)", quantile_type=number))
    proposition = Proposition(Setting(derivation))
    rank, weight = derivation.design.sample_quantile.place(n, AT)
    known = Corollary(proposition).numbers(AT) | {letters.WEIGHT: weight, TAU: AT}
    known[letters.POSITION] = rank + weight - n * AT - sp.S.Half
    terms = {letters.LATTICE[q]: v for q, v in lattice.of_sample_quantile(proposition).items()}
    for quantity, equation in proposition.statement(proposition.results).items():
        value = equation.right.xreplace(terms).xreplace(letters.SHORTHANDS)
        known[equation.left] = float(value.xreplace(known))
        assert known[equation.left] == pytest.approx(derived(derivation, quantity, n).item())


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "huber"])
def test_a_corollary_is_the_derived_result(name):
    corollary, known = corollary_of(name), values_of(corollary_of(name))
    assert list(corollary.results) == list(range(corollary.design.k))
    for j, equations in corollary.results.items():
        formulas = {each.left: each.right for each in equations}
        for quantity in corollary.setting.quantities:
            value = formulas[RESULTS[quantity]].xreplace(formulas).xreplace(known)
            expected = derived(corollary.derivation, quantity)[j, 0 if quantity == "b" else j]
            assert float(value) == pytest.approx(expected, rel=1e-9)


def read_back(latex):
    """LaTeX whose symbols are single letters, as a reader takes it."""
    text = re.sub(r"\\(left|right|bigg?[lr]|q?quad|,|\\)|&|\n", " ", latex)
    text = text.replace(r"\operatorname{sym}\mathrm{E}", "3 ").replace(r"\mathrm{E}", "2 ")
    text = text.replace("[", "(").replace("]", ")")
    while "{" in text:
        text, count = re.subn(r"\^\{(\d+)\}", r"^\1 ", text)
        text, more = re.subn(r"\\t?frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", text)
        assert count + more, text
    text = re.sub(r"(?<=[a-z\d)])\s*(?=[a-z(])|(?<=[a-z\d)])\s+(?=\d)", "*", text)
    return parse_expr(text.replace("^", "**"))


@pytest.mark.parametrize("name", ["quantile", "expectile", "huber", "scale", "dummy"])
def test_a_formula_reads_back_as_what_was_printed(name):
    proposition = proposition_of(name)
    found = [*proposition.expansion.values(), *proposition.results.values()]
    found += [*proposition.means.values()]
    found += [each.right for part in corollary_of(name).results.values() for each in part]
    for expression in found:
        symbols = sorted(expression.free_symbols, key=str)
        plain = expression.xreplace(dict(zip(symbols, map(Letter, ascii_lowercase), strict=False)))
        printed = display([Equation(letters.B, plain)]).partition("=")[2]
        meant = plain.replace(Mean, lambda m: 2 * m).replace(letters.SymmetricMean, lambda m: 3 * m)
        at = {letter: 1 + np.sqrt(i + 2) % 1 for i, letter in enumerate(ascii_lowercase)}
        values = [
            e.xreplace({s: at[s.name] for s in e.free_symbols}) for e in (read_back(printed), meant)
        ]
        assert float(values[0]) == pytest.approx(float(values[1]), rel=1e-4)


def test_a_parameter_is_set_apart_from_the_proofs_own_letters():
    design = read_design("normal(0, b)", ["gamma(sigma, 1)"], intercept=False)
    b, *_ = Corollary(Proposition(Setting(derive(design)))).results[0]
    assert r"\mathsf{b}" in formula(b.right) and r"\sigma" in formula(b.right)
