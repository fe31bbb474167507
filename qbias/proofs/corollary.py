"""The study's own laws as a corollary."""

from collections.abc import Iterator

import sympy as sp

from qbias.proofs.wording import inline, listed, shorthands
from qbias.results.appendix import Passage
from qsym.core.display import Equation
from qsym.core.symbols import TAU, N
from qsym.laws.discrete import AnyShape
from qsym.model.sample_quantiles import QUANTILE_TYPES, SampleQuantile
from qsym.proofs import letters
from qsym.proofs.corollary import Corollary
from qsym.proofs.printing import display, fits, formula

_SAID = ("Estimator", "Score", "Error", "Scale", "Intercept", "Ties", "Rank", "Quantile type")
_MOST_COLUMNS, _MOST_MATRICES, _LARGEST_MATRIX = 7, 3, 3


def _design(corollary: Corollary) -> tuple[str, list[str]]:
    """A sentence on the laws, and the user's texts in it."""
    design, setting = corollary.design, corollary.setting
    summary, typed = dict(design.summary), []

    def quoted(text: str) -> str:
        typed.append(text)
        return f"[[{len(typed) - 1}]]"

    error = "$u$" if setting.is_independent else r"$\varepsilon$"
    law = f"the law {quoted(summary['Error'])}, shifted to meet [[Assumption]]"
    text = f"Let {error} have " + ("any law" if isinstance(design.error.shape, AnyShape) else law)
    if design.scale != 1:
        text += rf", and let $u$ be $\varepsilon$ times {quoted(summary['Scale'])}"
    elif not setting.is_independent:
        text += r", and let $u = \varepsilon$"
    elif "Scale" in summary:
        text += f" and multiplied by {quoted(summary['Scale'])}"
    text += "."
    if not setting.is_scalar:
        names = ["the intercept" if term == "intercept" else quoted(term) for term in design.terms]
        text += f" The coefficients are those of {listed(names)}."
    others = []
    for key, value in summary.items():
        if key.startswith("Correlation of "):
            pair = quoted(key.removeprefix("Correlation of "))
            others.append(f"{pair} have the correlation {quoted(value)} in a normal copula")
        elif setting.is_scalar and key in ("x1", "z1"):
            others.append(f"${key[0]}$ ({quoted(key)}) be {quoted(value)}")
        elif key not in _SAID:
            others.append(f"{quoted(key.lower() if key not in design.values else key)} be {quoted(value)}")
    return (f"{text} Let {listed(others)}." if others else text), typed


def _law(corollary: Corollary, equations: list[Equation]) -> Iterator[str]:
    """Says what the symbols of the law's equations are."""
    written = " ".join(formula(side) for each in equations for side in (each.left, each.right))
    if corollary.mark and corollary.design.is_separable:
        yield r"A subscript $\varepsilon$ marks the density or the score of $\varepsilon$."
    if corollary.design.shares_error:
        yield (
            r"Since $x$ moves with $\varepsilon$, the mean of the $j$th derivative of $f$ times any "
            r"function is the $j$th derivative, at zero, of $f_\varepsilon$ times that function's "
            r"mean given $\varepsilon$."
        )
    if r"\xi" in written or r"\zeta" in written:
        law = corollary.design.error
        unshifted = (law.loc + law.scale * letters.STANDARD).xreplace(corollary.proposition.parameters)
        text = f"Before its shift the error is {inline(unshifted)}"
        if "p(" in written or "p{" in written:
            text += r", where $\zeta$ has the density $p$"
        elif r"\phi(\xi)" in written:
            text += r", where $\zeta$ is standard normal"
        yield text + (r"; the shift takes $\zeta = \xi$ to zero." if r"\xi" in written else ".")
    if r"\phi" in written or r"\Phi" in written:
        yield r"$\phi$ and $\Phi$ are the standard normal density and distribution function."
    if corollary.is_symmetric:
        yield "By symmetry, the odd moments of the score vanish, and the density is even."


def _rule(rule: SampleQuantile) -> list[str]:
    """Its position, and its weight λ away from a tie and at one."""
    at_tie = "" if rule.interpolates else formula(rule.at_tie, True)
    if rule.tie_period > 1:
        at_tie += r"\text{ if } J \text{ is even, else } 1"
    return [formula(N * TAU + rule.shift, True), r"\rho" if rule.interpolates else "1", at_tie or "0"]


def _ranks(corollary: Corollary) -> Iterator[Passage]:
    setting, design = corollary.setting, corollary.design
    if design.rank is not None:
        yield Passage(kind="continued", text=rf"Here $J = {design.rank}$ and $\lambda = 0$.")
    elif len(setting.quantile_types) < 2:
        position, weight, at_tie = _rule(design.sample_quantile)
        text = rf"Here $J$ is the whole part of ${position}$, and $\rho$ the rest. The weight "
        text += rf"$\lambda$ is ${weight}$ if $\rho > 0$, and otherwise ${at_tie}$."
        yield Passage(kind="continued", text=text)
    else:
        text = (
            r"In the types of Hyndman and Fan (1996), $J$ is whole and $0 \le \rho < 1$, and "
            r"[[ranks]] gives $J$ and $\lambda$ for [[lattice]]:"
        )
        head = r"\text{Type} & J + \rho & \lambda \text{ if } \rho > 0 & \lambda \text{ if } \rho = 0"
        rows = [[str(number), *_rule(QUANTILE_TYPES[number])] for number in setting.quantile_types]
        yield Passage(kind="continued", text=text, key="ranks", latex=_array("clcl", head, rows))


def _array(columns: str, head: str, rows: list[list[str]]) -> str:
    body = " \\\\\n".join(" & ".join(row) for row in rows)
    head = f"{head} \\\\ \\hline\n" if head else ""
    return f"\\begin{{array}}{{{columns}}}\n{head}{body}\n\\end{{array}}"


def _numbers(corollary: Corollary) -> Iterator[Passage]:
    """The error's symbols at each tau, where they are not plain from their formulas."""
    found = {tau: corollary.numbers(tau) for tau in corollary.setting.taus[:_MOST_COLUMNS]}
    found = {tau: values for tau, values in found.items() if values}
    names = list(dict.fromkeys(name for values in found.values() for name in values))
    if not any(side.has(letters.ROOT) for e in corollary.law() for side in (e.left, e.right)):
        names = [name for name in names if name != letters.ROOT]
    if corollary.is_closed or not names:
        return
    header = [TAU] * (None not in found) + names
    rows = [
        [f"{float(tau):g}"] * (tau is not None) if tau is not None else []
        for tau in found
    ]
    for row, values in zip(rows, found.values(), strict=True):
        row += [_number(values.get(name)) for name in names]
    table = [[formula(name) for name in header], *rows]
    if len(header) > 10:
        head, body = "", [list(column) for column in zip(*table, strict=True)]
    else:
        head, body = " & ".join(table[0]), table[1:]
    latex = _array("r" * len(body[0]), head, body)
    yield Passage(text="The numbers to put in are", key="numbers", latex=latex)


def _number(value: float | None) -> str:
    return "" if value is None else formula(sp.Float(f"{value:.5g}")) if value else "0"


def _matrices(corollary: Corollary) -> Iterator[Passage]:
    """A design with no closed form."""
    if corollary.design.k > _LARGEST_MATRIX:
        return
    for number, tau in enumerate(corollary.setting.taus[:_MOST_MATRICES], 1):
        if equations := corollary.matrices(tau):
            text = "Then" if tau is None else rf"At $\tau = {float(tau):g}$,"
            rows = display(equations) + "."
            yield Passage(kind="continued", text=text, key=f"values{number}", latex=rows)


def _results(corollary: Corollary) -> Iterator[Passage]:
    setting, results = corollary.setting, corollary.results()
    cited = "[[b]] and [[m2]]" if "m2" in setting.quantities else "[[b]]"
    for place, (j, equations) in enumerate(results.items()):
        text = f"So {cited} become{'' if 'm2' in cited else 's'}"
        if not setting.is_scalar:
            is_intercept = corollary.design.terms[j] == "intercept"
            name = "the intercept" if is_intercept else "[[0]]"
            text = f"For {name} they are" if place else f"For {name}, the entries of {cited} are"
        yield Passage(
            kind="continued",
            text=text,
            typed=[corollary.design.terms[j]],
            key=f"result{j + 1}",
            latex=display(equations) + ".",
        )
    used = [each.right for equations in results.values() for each in equations]
    proposition = corollary.proposition
    known = shorthands([*proposition.results.values(), *proposition.means.values()])
    remarks = [f"Here {name}." for name in shorthands(used) if name not in known]
    remarks += [
        f"{inline(each.left)} is the fractional part of {inline(each.right)}."
        for each in corollary.fractions()
    ]
    if any(letters.DENOMINATOR in each.free_symbols for each in used):
        remarks.append(r"The denominator $d$ is that of $\tau$ in lowest terms.")
    printed = {each.left for equations in results.values() for each in equations}
    wanted = [letters.RESULTS[q] for q in setting.quantities if not setting.is_location]
    if not setting.is_sample_quantile:
        wanted += [letters.LATTICE[q] for q in setting.with_lattice]
    if corollary.has_formulas and (absent := [inline(n) for n in wanted if n not in printed]):
        remarks.append(f"This design has no short formula for {listed(absent)}.")
    if remarks:
        yield Passage(kind="continued", text=" ".join(remarks))


def corollary(found: Corollary) -> list[Passage]:
    """Empty if the study states no law."""
    setting = found.setting
    has_error = not isinstance(found.design.error.shape, AnyShape)
    has_regressors = found.has_regressor_laws and not setting.is_location
    is_open = setting.any_k or setting.any_dependence
    if not (setting.with_lattice or (has_error or has_regressors) and not is_open):
        return []
    text, typed = _design(found)
    equations = [each for each in found.law() + found.moments() if fits(each, 3)]
    sentences = [text, *_law(found, equations)]
    if equations:
        sentences.append("Then")
    elif not found.design.is_separable:
        sentences.append("The means in [[Proposition]] have no closed form, and are found by quadrature.")
    rows = display(equations) + "." if equations else ""
    first = Passage(kind="Corollary", text=" ".join(sentences), typed=typed, key="law", latex=rows)
    passages = [first, *_results(found)]
    if not found.design.is_separable:
        passages += _matrices(found)
    if setting.is_sample_quantile:
        passages += _ranks(found)
    return [*passages, *_numbers(found)]
