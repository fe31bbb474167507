"""Each formula that a system's proof prints, read back and checked against the engine."""

import re
from functools import cache, partial
from itertools import product

import numpy as np
import pytest
import sympy as sp

from qsym.core.symbols import TAU, N, U, named, vectorised
from qsym.equations.derivation import SystemDerivation
from qsym.equations.reading import read_system
from qsym.equations.system import Y
from qsym.expansion.labelled import labelled_networks
from qsym.proofs import letters, system_values, two_rows
from qsym.proofs.general import scalar_mean
from qsym.proofs.letters import Letter, Mean
from qsym.proofs.printing import formula
from qsym.proofs.system import SystemSetting
from qsym.proofs.system_formulas import SystemFormulas
from qsym.results.derivation import as_floats

AT = sp.Rational(3, 10)
SYSTEMS = {
    "shortfall": {
        "equation": ["step(q - y) - tau", "es - q^2 - q*max(y - q, 0)"],
        "estimate": "q=0.4,es=0.4",
        "error": "exponential(1)",
    },
    "quantile": {
        "equation": "exp(a)*(step(a^3 + a - y) - tau)",
        "estimate": "a=0",
        "error": "gumbel(0, 1)",
    },
    "line": {
        "equation": ["step(a + c*x1 - y) - tau", "x1*(step(a + c*x1 - y) - tau)"],
        "estimate": "a=0,c=1",
        "response": "x1^3 + u",
        "error": "normal(0, 1)",
        "x": "uniform(0, 1)",
    },
}


@cache
def setting_of(name):
    return SystemSetting(SystemDerivation(read_system(**SYSTEMS[name])), (AT,))


def derived(setting, quantity, n):
    return as_floats(getattr(setting.derivation.at(AT, n), quantity))


def split(text, pattern):
    """At each match outside all brackets. A match stays with what follows it."""
    depths = np.cumsum([(c in "[(") - (c in "])") for c in text])
    cuts = [m.start() for m in re.finditer(pattern, text) if m.start() and not depths[m.start()]]
    return [text[i:j].strip(" ,") for i, j in zip([0, *cuts], [*cuts, None], strict=True)]


def read_sum(text, read):
    total = 0
    for term in split(text.replace(r"\,", ""), r" [-+] "):
        sign, top, bottom, whole, rest = re.fullmatch(
            r"([-+]?) ?(?:\\tfrac\{(\d+)\}\{(\d+)\}|(\d+))? ?(.*)", term
        ).groups()
        weight = int(top) / int(bottom) if top else int(whole or 1)
        total = total + (-weight if sign == "-" else weight) * read(rest)
    return total


class Page:
    """Reads the proposition's LaTeX. `arrays[j]` has w's j-th derivative in each row."""

    def __init__(self, arrays, chances):
        self.arrays, self.chances, self.known = arrays, chances, {}
        self.means = [np.tensordot(chances, each, 1) for each in arrays]
        self.defined = {each.left.name: each.right.name for each in two_rows.shorthands()}

    def value(self, text, own, other):
        """A product, from right to left, in one pair of rows."""
        name, rest = re.fullmatch(r"((?:\\tilde )?[\w\\']+) ?(.*)", text).groups()
        if name == r"\kappa":
            name, other = r"\tilde \kappa", own
        elif name.startswith(r"\tilde ") and name not in self.defined:
            name, own, other, rows = name.removeprefix(r"\tilde "), other, own, (own, other)
            return self.applied(self.array(name, own, other), rest, *rows)
        return self.applied(self.array(name, own, other), rest, own, other)

    def array(self, name, own, other):
        if name in self.defined:
            return read_sum(self.defined[name], lambda text: self.value(text, own, other))
        if name.startswith("W_"):
            return self.means[int(name[2])]
        if name == "V":
            return self.arrays[1][own] - self.means[1]
        return self.arrays[name.count("'")][own] if name[0] == "w" else self.known[name]

    def applied(self, array, rest, own, other):
        for text in split(rest[1:-1], ", ") if rest.startswith("[") else filter(None, [rest]):
            array = array if text == r"\cdot" else array @ self.value(text, own, other)
        return array

    def product(self, text, own, other):
        read = partial(self.value, own=own, other=other)
        outer = re.fullmatch(r"((?:\\tilde )?\S+) \(?(.*?)\)?\^\\top", text)
        return np.outer(read(outer[1]), read_sum(outer[2], read)) if outer else read(text)

    def term(self, text):
        mean = re.fullmatch(r"(.*)\\mathrm\{E\}\[(.*)\]", text)
        if not mean:
            return self.product(text, 0, 0)
        pairs = product(enumerate(self.chances), repeat=2)
        total = sum(p * q * self.product(mean[2], i, j) for (i, p), (j, q) in pairs)
        return (total + total.T) / 2 if "sym" in mean[1] else total

    def result(self, quantity):
        text = re.sub(r"\\big[lr]", "", formula(two_rows.in_two_rows(quantity), small=True))
        self.known[quantity] = read_sum(text, self.term)
        return self.known[quantity]


def test_the_gathered_formulas_equal_the_networks_for_any_derivatives():
    random, k = np.random.default_rng(0), 3
    arrays = [random.normal(size=(4, *(k,) * (j + 1))) for j in range(4)]
    arrays[0] -= arrays[0].mean(axis=0)
    arrays[1] += np.eye(k) - arrays[1].mean(axis=0)
    arrays[2] = arrays[2] + arrays[2].swapaxes(2, 3)
    arrays[3] = np.einsum("rai,raj,rak->raijk", *[random.normal(size=(4, k, k))] * 3)
    page = Page(arrays, np.full(4, 1 / 4))
    for quantity in ("b", "m1", "m2"):
        total = 0
        for network, weight in labelled_networks(quantity).items():
            factors = [
                (row, f) for row, own in zip("wxyz", network.moments, strict=False) for f in own
            ]
            subscripts = (
                ",".join(row + f for row, f in factors) + "->" + network.subscripts.split(">")[1]
            )
            term = np.einsum(subscripts, *(arrays[len(f) - 1] for _, f in factors), optimize=True)
            total = total + float(weight) * term / 4 ** len(network.moments)
        assert page.result(quantity) == pytest.approx(total, rel=1e-10)


def test_a_likelihoods_printed_derivatives_and_formulas_give_the_engines_results():
    law = "pdf: a^c*u^(c - 1)*exp(-a*u)/gamma(c) on (0, inf)"
    system = read_system(estimator="mle", error=law, estimate="a=2,c=9")
    setting = SystemSetting(SystemDerivation(system))
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    y = 4.5 * np.exp(nodes / 3)  # a rule in log y
    chances = weights * np.exp(nodes**2 / 2) * y**9 * np.exp(-2 * y)
    page = Page(*scaled(printed_arrays(setting, None, {Y: y}), chances / chances.sum()))
    for quantity in ("b", "m1", "m2"):
        expected = setting.cases[None][0].total(quantity)
        assert page.result(quantity) == pytest.approx(expected, rel=1e-4)


def printed_arrays(setting, tau, row):
    """g and its derivatives from Step 1, by the names that it gives them."""
    system, arrays = setting.design, []
    root = dict(zip(system.unknowns, setting.cases[tau][0].root, strict=True))
    for order in range(4):
        printed = {each.left: each.right for each in setting.derivatives(order)}
        array = np.zeros((len(row[Y]), *(system.k,) * (order + 1)))
        for a, *by in np.ndindex(array.shape[1:]):
            entry = printed.get(setting.entry_name((a, *sorted(by))), sp.S.Zero)
            array[:, a, *by] = vectorised(entry.subs(root | {TAU: AT}), *row)(*row.values())
        arrays.append(array)
    return arrays


def scaled(arrays, chances):
    inverse = np.linalg.inv(np.tensordot(chances, arrays[1], 1))
    return [np.einsum("ab,rb...->ra...", inverse, each) for each in arrays], chances


def smoothed(setting, width):
    """Points of y, their chances, and a step that rises smoothly over this width."""
    system, root = setting.design, setting.cases[AT][0].root
    (h,) = setting.switches
    turn = float(h.subs(dict(zip(system.unknowns, root, strict=True)) | {Y: 0}))
    nodes, weights = np.polynomial.legendre.leggauss(60)
    low = max(float(system.error.shape.support[0]), -4)
    edges = np.array([low, turn - width, turn + width, 4, 40])
    halves = np.diff(edges)[:, None] / 2
    y = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    chances = (halves * weights).ravel() * system.error.shape.pdf(y)
    delta = np.polynomial.Polynomial([1, 0, -1]) ** 4
    step = delta.integ(lbnd=-1) / delta.integ(lbnd=-1)(1)
    t = ((turn - y) / width).clip(-1, 1)
    return {Y: y} | {
        s: step.deriv(j)(t) / width**j for j, s in enumerate(letters.switch(None))
    }, chances


def moment(arrays, chances, orders):
    total = chances
    for order in orders:
        total = np.einsum("r...,ri->r...i", total, arrays[order].reshape(len(chances), -1))
    return total.sum(axis=0).reshape((arrays[0].shape[1],) * (len(orders) + sum(orders)))


def test_the_printed_deltas_give_the_engines_results_as_the_step_sharpens():
    """With a smooth step, δ² is large and finite, and no rule is needed."""
    setting, found = setting_of("shortfall"), []
    for width in (2e-3, 1e-3):
        row, chances = smoothed(setting, width)
        arrays, _ = scaled(printed_arrays(setting, AT, row), chances)
        assert np.abs(moment(arrays, chances, (1, 1))).max() > 1 / width / 10
        found.append(
            sum(
                float(weight)
                * np.einsum(net.subscripts, *(moment(arrays, chances, o) for o in net.orders))
                for net, weight in labelled_networks("m2").items()
            )
        )
    assert 2 * found[1] - found[0] == pytest.approx(setting.cases[AT][0].total("m2"), rel=1e-3)
    assert setting.diverges and len(setting.rules()) == 3


def test_one_unknowns_printed_means_are_the_corollarys_and_give_the_results():
    setting = setting_of("quantile")
    numbers = system_values.scalar_means(setting, AT)
    row, chances = smoothed(setting, 1e-3)
    known = {setting.design.unknowns[0]: setting.cases[AT][0].root[0], TAU: AT}
    for each in setting.means():
        value = each.right.subs(known).replace(
            Mean, lambda inner: chances @ vectorised(inner, *row)(*row.values())
        )
        assert float(value) == pytest.approx(numbers[each.left], rel=1e-3), each.left
    numbers |= {letters.LATTICE["b"]: 0, letters.LATTICE["m2"]: 0}
    for quantity in ("m1", "b", "m2"):
        last = setting.result(quantity)[-1]
        numbers[last.left] = float(last.right.xreplace(numbers))
        assert numbers[last.left] == pytest.approx(setting.cases[AT][0].total(quantity).item())


def position(n):
    rho = n * AT % 1
    middle = rho - sp.S.Half if rho else 0
    return {letters.FRACTION: rho, letters.MIDDLE: middle, letters.TIE: int(rho == 0)}


def lattice_part(setting, quantity, n):
    whole = derived(setting, quantity, n)
    return whole - setting.cases[AT][0].total(quantity).reshape(whole.shape)


@pytest.mark.parametrize("n", [50, 52])
def test_the_lattice_terms_of_one_unknown(n):
    setting = setting_of("quantile")
    values = {name: v.item() for name, v in system_values.values(setting, AT).items()}
    known = system_values.scalar_means(setting, AT) | position(n)
    known |= {name: values[name] for name in (letters.SMOOTH_BIAS, letters.M1)}
    # g jumps by exp(a), which is also its derivative.
    jump = np.exp(values[Letter(r"\beta")]) / known[scalar_mean((1,))]
    known |= {letters.JUMP: jump, Letter(r"\gamma'"): jump}
    terms = system_values.one_row(is_scalar=True)
    known[letters.ONE_ROW] = float(terms["m2"][1].right.xreplace(known))
    for name in (letters.JUMP, letters.ONE_ROW):
        assert values[name] == pytest.approx(known[name], rel=1e-5)
    for quantity, (term, *_) in terms.items():
        expected = lattice_part(setting, quantity, n).item()
        assert float(term.right.xreplace(known)) == pytest.approx(expected, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("n", [50, 52])
def test_the_lattice_terms_with_one_row_on_the_step(n):
    setting = setting_of("shortfall")
    population = setting.cases[AT][0]
    b, m1 = population.total("b"), population.total("m1")
    jump = np.linalg.solve(population.jacobian, [1, 0])  # the same at every value of the unknowns
    moved = population.moment((0, 1)) @ jump - m1 @ (population.moment((2,)) @ jump).T
    parts = {r"b_0 \gamma^\top": np.outer(b, jump), r"\mathrm{E}[w (A \gamma)^\top]": moved}
    parts[r"m_1 \gamma'^\top"] = 0
    terms = system_values.one_row(is_scalar=False)
    cross = read_sum(formula(terms["m2"][1].right), parts.__getitem__)
    matrices = {r"(X + X^\top)": cross + cross.T, r"\gamma \gamma^\top": np.outer(jump, jump)}
    matrices[r"\gamma"] = jump[:, None]
    for quantity, (term, *_) in terms.items():
        weights = term.right.xreplace(position(n)).as_coefficients_dict()
        found = sum(float(w) * matrices[name.name] for name, w in weights.items() if w)
        assert found == pytest.approx(lattice_part(setting, quantity, n), rel=1e-4, abs=1e-8)
    assert system_values.values(setting, AT)[letters.ONE_ROW] == pytest.approx(np.diag(cross), 1e-4)


def test_the_lattice_term_with_two_rows_on_the_step():
    setting = setting_of("line")
    population = setting.cases[AT][0]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    x = np.column_stack([np.ones(30), (1 + nodes) / 2])  # both h′ and the jump of g
    weights = weights * np.exp(-((x @ population.root - x[:, 1] ** 3) ** 2) / 2)  # with δ
    jumps = np.linalg.solve(population.jacobian, x.T).T
    links = x @ jumps.T
    pairs = (np.outer(*[np.diag(links)] * 2) - links * links.T) * np.outer(weights, weights)
    matrix = jumps.T @ pairs @ jumps / pairs.sum()
    weight = system_values.two_rows()[0].right.xreplace(position(52) | {letters.TWO_ROWS: 1})
    assert float(weight) * matrix == pytest.approx(lattice_part(setting, "m2", 52), rel=1e-5)
    assert system_values.values(setting, AT)[letters.TWO_ROWS] == pytest.approx(
        np.diag(matrix), 1e-5
    )
    assert setting.with_lattice == ["m2"]


@pytest.mark.parametrize(
    "options",
    [
        {**SYSTEMS["shortfall"], "equation": ["step(q - y) - tau", "es - max(y - q, 0)/(1 - tau)"]},
        {"estimator": "mle", "error": "pdf: (1 + u)*exp(-a*u) on (0, inf)", "estimate": "a=0.4"},
    ],
)
def test_the_corollarys_closed_forms_give_the_numbers_of_quadrature(options):
    setting = SystemSetting(SystemDerivation(read_system(**options)), (AT,))
    formulas, (tau,) = SystemFormulas(setting), setting.cases
    population, expansion = setting.cases[tau]
    known = {TAU: AT, N: 52} | {named(name): v for name, v in setting.design.values.items()}
    lattice = {s: value.subs(known) for s, value in expansion.definitions.items()}
    known |= {s: value for s, value in lattice.items() if s.name.startswith("I")}

    def value(expression):
        return expression.subs([(e.left, e.right) for e in formulas.definitions]).subs(known)

    assert formulas.is_whole and formulas.means
    for each, root in zip(formulas.root, population.root, strict=False):
        assert float(value(each.right)) == pytest.approx(root)
    means = system_values.scalar_means(setting, tau) if setting.is_scalar else {}
    for each in formulas.means:
        found = np.array(value(each.right), dtype=float)
        assert found == pytest.approx(means.get(each.left, population.jacobian), abs=1e-7)
    numeric = population.expansion().values
    for j, equations in enumerate(formulas.results.values()):
        for quantity, each in zip(("b", "m1", "m2"), equations, strict=True):
            expected = numeric[quantity][j, 0 if quantity == "b" else j].subs(lattice)
            assert float(value(each.right)) == pytest.approx(float(expected), rel=1e-5)


def test_a_users_names_stay_apart_from_the_proofs_and_from_each_other():
    names = ["lambda", "es", "a_1", "S", "N", "beta", "b", "c1", "c_1", "my_long_name"]
    system = read_system([f"{name} - y^{j}" for j, name in enumerate(names)], names, error="normal")
    printed = [SystemSetting(SystemDerivation(system)).names.letter(name).name for name in names]
    assert printed == [
        *(r"\lambda", r"\mathit{es}", r"\mathsf{a\_1}", "S", "N", r"\mathsf{beta}", r"\mathsf{b}"),
        *(r"\mathsf{c1}", r"\mathsf{c\_1}", r"\mathrm{my\_long\_name}"),
    ]


def test_a_step_is_an_indicator_and_a_true_value_is_not_its_unknown():
    system = read_system("step(y - 0.1866*a) - tau", "a", response="a*u", error="exponential(1)")
    shown = SystemSetting(SystemDerivation(system)).names.shown
    assert formula(shown(system.equations[0])) == r"\mathbf{1}\{y > 0.1866 a\} - \tau"
    assert shown(system.response) == U * Letter("{a}_0")
