"""A system of equations: its model, its assumptions and the proposition."""

from collections.abc import Iterator

import sympy as sp

from qbias.proofs.statement import SMOOTHNESS, claim
from qbias.proofs.wording import inline, listed
from qbias.results.appendix import Passage
from qsym.core.display import Equation
from qsym.equations.system import Y
from qsym.proofs import two_rows
from qsym.proofs.letters import LATTICE, RESULTS, Letter
from qsym.proofs.printing import display, fits, flowing, width
from qsym.proofs.system import SystemSetting

MOST_LINES = 4  # of one formula
_LONGEST_COLUMN = 24  # ems, within a sentence


def unknowns(setting: SystemSetting) -> str:
    """What β is."""
    names = [setting.names.letter(term).name for term in setting.design.terms]
    if setting.is_scalar:
        return rf"The unknown $\beta$ is ${names[0]}$."
    if width(", ".join(names)) < _LONGEST_COLUMN:
        return rf"The unknowns are $\beta = ({', '.join(names)})^\top$."
    return rf"The column $\beta$ holds the unknowns {listed(f'${name}$' for name in names)}."


def data(setting: SystemSetting) -> list[sp.Symbol]:
    """What the equations see of a row."""
    seen = sp.Tuple(*setting.design.equations)
    return [each for each in (Y, *setting.design.columns) if seen.has(each)]


def _model(setting: SystemSetting) -> Iterator[Passage]:
    design, shown = setting.design, setting.names.shown
    text = f"The data are $n$ rows of {listed(map(inline, data(setting)))}. {unknowns(setting)}"
    if design.log_density is None:
        text += r" The estimator $\hat\beta$ makes the sum over the rows of "
        text += "$g$ zero" if setting.is_scalar else "each entry of the column $g$ zero"
        equations = []
    else:
        text += r" The estimator $\hat\beta$ maximises the sum of the log density $\ell$, so it "
        text += f"makes the sum of the score{'' if setting.is_scalar else 's'} $g$ zero"
        equations = [Equation(Letter(r"\ell"), shown(design.log_density))]
    for a, each in enumerate(design.equations):
        equations.append(Equation(setting.entry_name((a,)), shown(each)))
    printed = [each for each in equations if fits(each, MOST_LINES)]
    rows = flowing(printed) + "." if printed else ""
    text += ", where" if printed else "."
    yield Passage(text=text, key="score", latex=rows)
    if r"\psi" in rows:
        yield Passage(kind="continued", text=r"Here $\psi$ is the digamma function.")
    yield from _too_long(setting, [each.left for each in equations if each not in printed])


def _too_long(setting: SystemSetting, names: list[sp.Expr]) -> Iterator[Passage]:
    """Such an equation stands as it was typed."""
    design = setting.design
    if design.log_density is not None:
        if names:
            text = f"There is no room for {listed(map(inline, names))}."
            yield Passage(kind="continued", text=text)
        return
    typed = [text for label, text in design.summary if label.startswith("Equation")]
    for a, text in enumerate(typed):
        if (name := setting.entry_name((a,))) in names:
            yield Passage(text=f"As typed, {inline(name)} is [[0]].", typed=[text])


def arguments(setting: SystemSetting) -> list[str]:
    """h, or h₁, h₂ and so on."""
    return [f"h_{{{n}}}" if (n := setting.number(i)) else "h" for i in range(len(setting.switches))]


def _smoothness(setting: SystemSetting) -> str:
    order = len(setting.quantities)  # m1, b and m2 each need one more derivative
    times = ("continuously", "twice continuously", "three times continuously")[order - 1]
    if not setting.switches:
        return rf"Near $\beta$, $g$ is {times} differentiable in the unknowns."
    pairs = zip(map(Letter, arguments(setting)), setting.switches, strict=True)
    steps = [inline(Equation(name, setting.names.shown(h))) for name, h in pairs]
    several, needed = len(steps) > 1, order - 1 - (not setting.may_jump)
    return (
        rf"Near $\beta$, $g$ is {times} differentiable in the unknowns, except where "
        f"{'one of ' if several else ''}{listed(steps)} is zero. Near zero, the density of "
        f"{'each of these' if several else '$h$'}, and the means given it, are "
        f"{SMOOTHNESS[max(needed, 0)]}."
    )


def _assumption(setting: SystemSetting) -> Passage:
    parts = ["The rows are independent and identically distributed."]
    if setting.design.log_density is None:
        parts.append(
            r"The value $\beta$ is an isolated root of $\mathrm{E}[g]$, the population root. It "
            "need not be the parameter of a true model."
        )
    else:
        parts.append(
            r"Up to a term in $y$ alone, their log density is $\ell$ at the true value $\beta$. "
            r"Its support does not depend on $\beta$."
        )
    parts.append(r"Among several solutions, $\hat\beta$ is one that tends to $\beta$.")
    parts.append("Where it has no mean or variance, those of its expansion are meant.")
    if setting.may_jump:
        parts.append(
            "A row that lies on a step counts with any value between its two sides, and of "
            "solutions about $1/n$ apart the midpoint is taken."
        )
    parts.append(_smoothness(setting))
    parts.append(
        "All the moments below are finite, and $G$ below is "
        + ("not zero." if setting.is_scalar else "nonsingular.")
    )
    if setting.may_jump and setting.examples and len(setting.quantities) > 1:
        parts.append(
            "The combinations of the equations that take whole values are those of Step 5."
            if setting.with_lattice or setting.counts
            else "No combination of the equations is confined to a lattice."
        )
    return Passage(kind="Assumption", text=" ".join(parts))


def _notation(setting: SystemSetting) -> Passage:
    text = r"A prime is a derivative in the unknown{}, at $\beta$"
    text = text.format("" if setting.is_scalar else "s")
    text += r"; that of a step is Dirac's $\delta$." if setting.switches else "."
    has_b, has_m2 = "b" in setting.quantities, "m2" in setting.quantities
    if setting.is_scalar:
        means = ["G", "G_2", "G_3"][: len(setting.quantities)]
        names = [rf"${name} = \mathrm{{E}}[g{chr(39) * j}]$" for j, name in enumerate(means, 1)]
        return Passage(text=f"{text} Put {listed(names)}.")
    names = [r"$G = \mathrm{E}[g']$", "$w = G^{-1} g$"]
    names += [r"$V = w' - \mathrm{E}[w']$", r"$W_2 = \mathrm{E}[w'']$"] if has_b else []
    names += [r"$W_3 = \mathrm{E}[w''']$"] if has_m2 else []
    text += f" Put {listed(names)}."
    if has_b:
        text += " Square brackets hold the vectors that an array of derivatives acts on."
    if has_m2:
        text += (
            " A tilde marks a second row, independent of the first. Let "
            rf"{listed(map(inline, two_rows.shorthands()))}, and let $\kappa$ be $\tilde\kappa$ "
            r"with the first row in both places. By $\operatorname{sym}$ we mean the average of a "
            "matrix and its transpose."
        )
    return Passage(text=text)


def _proposition(setting: SystemSetting) -> Iterator[Passage]:
    small, has_m2 = not setting.is_scalar, "m2" in setting.quantities
    first = [e for q in ("b", "m1") if q in setting.quantities for e in setting.result(q)]
    text = f"Under [[Assumption]], {claim(setting.is_scalar, setting.quantities)}"
    rows = display(first, small) + ("," if has_m2 else ".")
    yield Passage(kind="Proposition", text=text, key="b", latex=rows)
    if has_m2:
        rows = display(setting.result("m2"), small) + "."
        yield Passage(kind="continued", text="", key="m2", latex=rows)
    if names := [inline(LATTICE[q]) for q in setting.with_lattice]:
        verb = "terms {} are" if len(names) > 1 else "term {} is"
        is_found = setting.examples and not setting.underived
        text = f"The lattice {verb.format(listed(names))} bounded in $n$"
        text += ", and found in Step 5." if is_found else "; Step 5 says what is known."
        yield Passage(kind="continued", text=text)
    if setting.missing:
        names = [inline(RESULTS[quantity]) for quantity in setting.missing]
        reason = next(iter(setting.missing.values()))
        yield Passage(text=f"No formula is claimed for {listed(names)}: {reason}.")


def statement(setting: SystemSetting) -> list[Passage]:
    return [*_model(setting), _assumption(setting), _notation(setting), *_proposition(setting)]
