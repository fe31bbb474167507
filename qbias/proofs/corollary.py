"""The study's own laws as a corollary."""

import re
from collections.abc import Iterator

import sympy as sp

from qbias.proofs.wording import inline, listed, shorthands
from qbias.results.appendix import Passage
from qsym.core.display import Equation, latex
from qsym.core.symbols import TAU, N
from qsym.laws.discrete import AnyShape
from qsym.model.sample_quantiles import QUANTILE_TYPES, SampleQuantile
from qsym.proofs import letters
from qsym.proofs.collecting import times
from qsym.proofs.corollary import Corollary
from qsym.proofs.lags import COVARIANCE_LETTERS
from qsym.proofs.printing import display, fits, flowing, formula, on_one_line

_SAID = ("Estimator", "Score", "Error", "Scale", "Intercept", "Ties", "Rank", "Quantile type")
_OPTIONS = ("Norm", "Corner", "Step", "Box", "Iterations")
CORRELATION = "Correlation of "
_MOST_TAUS, _MOST_NUMBERS = 7, 10  # in a table of the error's symbols
_MOST_MATRICES, _LARGEST_MATRIX = 3, 3


def _design(corollary: Corollary) -> tuple[str, list[str]]:
    """Sentences on the laws, and the user's texts in them."""
    design, setting = corollary.design, corollary.setting
    summary, typed = dict(design.summary), []

    def quoted(text: str) -> str:
        typed.append(text)
        return f"[[{len(typed) - 1}]]"

    law = f"the law {quoted(summary['Error'])}, shifted as [[Assumption]] requires"
    is_any = isinstance(design.error.shape, AnyShape)
    text = f"Let ${corollary.error}$ have {'any law' if is_any else law}"
    if design.scale != 1:
        text += rf", and let $u$ be $\varepsilon$ times {quoted(summary['Scale'])}"
    elif "Scale" in summary:
        text += f" and multiplied by {quoted(summary['Scale'])}"
    variables, values, copulas = [], [], []
    for key, value in summary.items():
        if key.startswith(CORRELATION):
            copulas.append(f"{quoted(value)} for {quoted(key.removeprefix(CORRELATION))}")
        elif key in design.values or key in _OPTIONS:
            values.append(quoted(f"{key if key in design.values else key.lower()} = {value}"))
        elif setting.is_scalar and key in ("x1", "z1"):
            variables.append(f"${key[0]}$ (or {quoted(key)}) be {quoted(value)}")
        elif key == "Design matrix":
            variables.append(f"the design be the study's {quoted(value)}")
        elif key not in _SAID:
            variables.append(f"{quoted(key)} be {quoted(value)}")
    sentences = [f"{text}."]
    if variables:
        sentences.append(f"Let {listed(variables)}.")
    if design.regressors.persistent:
        sentences.append(r"The arguments of ar1 are $\rho$ and $\sigma_\nu$.")
    if copulas and design.regressors.persistent:
        sentences.append(
            f"The correlation is {listed(copulas)}, where an ar1 means its innovation."
        )
    elif copulas:
        sentences.append(f"A normal copula joins them, with the correlation {listed(copulas)}.")
    if values:
        sentences.append(f"Take {listed(values)}.")
    if not setting.is_scalar:
        names = ["the intercept" if term == "intercept" else quoted(term) for term in design.terms]
        sentences.append(f"The column $x$ holds {listed(names)}.")
    return " ".join(sentences), typed


def _support(corollary: Corollary) -> str:
    ends = sp.Tuple(*corollary.design.error.shape.support).xreplace(
        corollary.proposition.parameters
    )
    if all(end.is_infinite for end in ends):
        return ""
    return f" on $({', '.join(map(latex, ends))})$"


def _law(corollary: Corollary, equations: list[Equation]) -> Iterator[str]:
    """Says what the symbols of the law's equations are."""
    written = " ".join(formula(side) for each in equations for side in (each.left, each.right))
    design = corollary.design
    if corollary.mark and design.is_separable:
        text = f"Write $f_{corollary.error}$ for the marginal density of ${corollary.error}$"
        has_score = design.scale != 1 and not design.score.is_step
        yield text + (
            r", and $\psi_\varepsilon$ for the score at $\varepsilon$." if has_score else "."
        )
    if design.shares_error:
        yield (
            "Since $x$ moves with $u$, we condition on $u$ instead: for any function $K$ of $x$ "
            r"and $z$, $\mathrm{E}[f^{(j)} K]$ is the $j$th derivative in $u$ of "
            r"$f_u\, \mathrm{E}[K \mid u]$, at zero."
        )
    has_own_density = bool(re.search(r"\bp\b", written.replace(r"\mathsf{p}", "")))
    if has_own_density or r"\xi" in written:
        is_normal = r"\phi(\xi)" in written and not has_own_density
        standard = letters.STANDARD - (letters.ROOT if r"\xi" in written else 0)
        scale = design.error.scale.xreplace(corollary.proposition.parameters)
        text = rf"Put ${corollary.error} = {formula(times(scale, standard), True)}$, where $\zeta$ "
        if r"\xi" not in written:
            text = text.replace(", where", " up to a shift, where")
        if is_normal:
            yield text + r"has the standard normal density $\phi$ and distribution function $\Phi$."
        else:
            density = f"has the density $p${_support(corollary)}."
            yield text + (density if has_own_density else "has the standard law.")
        written = "" if is_normal else written
    if r"\phi" in written or r"\Phi" in written:
        yield (
            r"The standard normal law has the density $\phi$ and the distribution function $\Phi$."
        )
    if any(each.left == 0 for each in equations):
        yield r"The score's mean is zero, which is the equation for $\xi$ in [[law]]."
    if corollary.is_symmetric:
        yield "By symmetry, the odd moments of the score vanish, and the density is even."


def _rule(rule: SampleQuantile) -> list[str]:
    """Its position, and its weight λ away from a tie and at one."""
    at_tie = str(rule.at_tie)
    if rule.tie_period > 1:
        at_tie += r"\text{ if } J \text{ is even, else } 1"
    return [on_one_line(N * TAU + rule.shift), r"\rho" if rule.interpolates else "1", at_tie]


def _ranks(corollary: Corollary) -> Iterator[Passage]:
    setting, design = corollary.setting, corollary.design
    if design.rank is not None:
        text = rf"Here $\lambda = 0$, and $J = {design.rank}$ at the study's $n$. "
        yield Passage(kind="continued", text=text + r"As $n$ grows, $J - n \tau$ is held fixed.")
    elif len(setting.quantile_types) < 2:
        position, weight, at_tie = _rule(design.sample_quantile)
        text = rf"Here $J$ is the whole part of ${position}$, and $\rho$ the rest. The weight "
        text += rf"$\lambda$ is ${weight}$"
        text += "." if weight == at_tie else rf" if $\rho > 0$, and otherwise ${at_tie}$."
        yield Passage(kind="continued", text=text)
    else:
        text = (
            r"In the types of Hyndman and Fan (1996), $J$ is whole and $0 \le \rho < 1$, and "
            r"[[ranks]] gives $J$ and $\lambda$ for [[lattice]]:"
        )
        head = (
            r"\text{Type} & J + \rho & \lambda \text{ if } \rho > 0 & \lambda \text{ if } \rho = 0"
        )
        rows = [[str(kind), *_rule(QUANTILE_TYPES[kind])] for kind in setting.quantile_types]
        yield Passage(kind="continued", text=text, key="ranks", latex=array("clcl", head, rows))


def array(columns: str, head: str, rows: list[list[str]]) -> str:
    body = " \\\\\n".join(" & ".join(row) for row in rows)
    head = f"{head} \\\\ \\hline\n" if head else ""
    return f"\\begin{{array}}{{{columns}}}\n{head}{body}\n\\end{{array}}"


def _numbers(corollary: Corollary) -> Iterator[Passage]:
    """The error's symbols at each tau, where they are not plain from their formulas."""
    found = {tau: corollary.numbers(tau) for tau in corollary.setting.taus[:_MOST_TAUS]}
    found = {tau: values for tau, values in found.items() if values}
    names = list(dict.fromkeys(name for values in found.values() for name in values))
    if not any(sp.Tuple(each.left, each.right).has(letters.ROOT) for each in corollary.law()):
        names = [name for name in names if name != letters.ROOT]
    if corollary.is_closed:
        names = [name for name in names if name in COVARIANCE_LETTERS.values()]
    if not names:
        return
    if None not in found:
        names = [TAU, *names]
        found = {tau: values | {TAU: float(tau or 0)} for tau, values in found.items()}
    rows = [[number(values.get(name)) for name in names] for values in found.values()]
    table = [[formula(name) for name in names], *rows]
    if len(names) > _MOST_NUMBERS:
        head, body = "", [list(column) for column in zip(*table, strict=True)]
    else:
        head, body = " & ".join(table[0]), table[1:]
    shown = array("r" * len(body[0]), head, body)
    yield Passage(
        text="The error's symbols have the values in [[numbers]].", key="numbers", latex=shown
    )


def number(value: float | None) -> str:
    return "" if value is None else formula(sp.Float(f"{value:.5g}")) if value else "0"


def _matrices(corollary: Corollary) -> Iterator[Passage]:
    """A design with no closed form."""
    if corollary.design.k > _LARGEST_MATRIX:
        return
    for place, tau in enumerate(corollary.setting.taus[:_MOST_MATRICES], 1):
        if equations := corollary.matrices(tau):
            text = "Then" if tau is None else rf"At $\tau = {float(tau):g}$,"
            rows = display(equations) + "."
            yield Passage(kind="continued", text=text, key=f"values{place}", latex=rows)


def _results(corollary: Corollary, law: str) -> Iterator[Passage]:
    setting, results = corollary.setting, corollary.results
    cited = "[[b]] and [[m2]]" if "m2" in setting.quantities else "[[b]]"
    if setting.has_lags:
        cited = "[[b]] and [[lags]]"
    for place, (j, equations) in enumerate(results.items()):
        text = f"Substituting {law} in {cited} gives"
        if setting.is_scalar and not setting.has_plain_moments:
            text = f"Substituting {law} in {cited}, by way of [[means]], gives"
        elif not setting.is_scalar:
            is_intercept = corollary.design.terms[j] == "intercept"
            name = "the intercept" if is_intercept else "[[0]]"
            text = f"For {name} it gives" if place else f"{text}, as the entries for {name},"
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
    names = [name for name in shorthands(used) if name not in known]
    names += map(inline, corollary.lattice_symbols())
    if sp.Tuple(*used).has(letters.DENOMINATOR):
        names.append(r"$d$ is the denominator of $\tau$ in lowest terms")
    remarks = [f"Here {listed(names)}."] if names else []
    printed = set.intersection(
        *({each.left for each in results.get(j, ())} for j in corollary.coefficients)
    )
    wanted = [letters.RESULTS[q] for q in setting.quantities if not setting.is_location]
    if not setting.is_sample_quantile:
        wanted += [letters.LATTICE[q] for q in setting.with_lattice]
    entries = "" if setting.is_scalar else "some entries of "
    if corollary.has_formulas and (absent := [inline(n) for n in wanted if n not in printed]):
        remarks.append(f"This design has no short formula for {entries}{listed(absent)}.")
    if setting.is_location and not results:
        remarks.append("With these, [[Proposition]] gives the bias and the MSE.")
    if remarks:
        yield Passage(kind="continued", text=" ".join(remarks))


def corollary(found: Corollary) -> list[Passage]:
    """Empty if the study states no law."""
    setting = found.setting
    has_error = not isinstance(found.design.error.shape, AnyShape)
    has_regressors = found.has_regressor_laws and not setting.is_location
    is_open = setting.any_k or setting.any_dependence
    if not (setting.with_lattice or ((has_error or has_regressors) and not is_open)):
        return []
    text, typed = _design(found)
    moments = [each for each in found.moments() if fits(each, 3)]
    equations = [each for each in found.law() if fits(each, 3)]
    sentences = [text, *_law(found, equations)]
    if setting.has_plain_moments and moments:
        sentences.append(f"The regressor has {listed(map(inline, moments))}.")
    else:
        equations += moments
    if equations:
        sentences.append("Then")
    elif not found.design.is_separable:
        sentences.append("The means in [[Proposition]] have no closed form; quadrature gives them.")
    rows = flowing(equations) + "." if equations else ""
    first = Passage(kind="Corollary", text=" ".join(sentences), typed=typed, key="law", latex=rows)
    passages = [first, *_results(found, "[[law]]" if equations else "the design")]
    if not found.design.is_separable:
        passages += _matrices(found)
    if setting.is_sample_quantile:
        passages += _ranks(found)
    return [*passages, *_numbers(found)]
