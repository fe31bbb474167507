"""The steps of the proof for a system of equations. The second is that of every other study."""

from collections.abc import Iterator
from itertools import islice

import sympy as sp

from qbias.proofs.steps import FORMAL, LATTICE_STEP, inversion
from qbias.proofs.system_statement import MOST_LINES, arguments
from qbias.proofs.wording import inline, listed
from qbias.results.appendix import Passage
from qsym.core.display import Equation
from qsym.core.symbols import TAU
from qsym.equations.lattice import Count
from qsym.proofs import letters, system_values
from qsym.proofs.letters import LATTICE
from qsym.proofs.printing import display, fits, flowing, formula, grid
from qsym.proofs.system import SystemSetting

_MOST_ROWS = 12  # of the derivatives, or of the means
_MOST_ENTRIES = 4 * _MOST_ROWS
_ORDERS = ("first", "second", "third")


def _laid_out(setting: SystemSetting, equations: list[Equation]) -> str | None:
    """None if they would take more room than a reader gives them."""
    shown = [Equation(each.left, setting.names.shown(each.right)) for each in equations]
    if len(shown) > _MOST_ENTRIES or not all(fits(each, MOST_LINES) for each in shown):
        return None
    ways = [flowing(shown)]
    if all(fits(each, 1) for each in shown):
        ways.insert(0, grid(shown))
    rows = min(ways, key=lambda text: text.count("\\\\\n"))
    return rows + "." if rows.count("\\\\\n") < _MOST_ROWS else None


def _derivatives(setting: SystemSetting) -> Iterator[Passage]:
    text = r"From here on $g$ and its derivatives are those of one row, at $\beta$."
    if setting.switches:
        names = [letters.switch(setting.number(i)) for i in range(len(setting.switches))]
        steps = [
            rf"${formula(step)} = \mathbf{{1}}\{{{h} > 0\}}$"
            for (step, *_), h in zip(names, arguments(setting), strict=True)
        ]
        each, own = ("each", r"$\delta_j$") if len(steps) > 1 else ("it", r"$\delta$")
        text += (
            f" Put {listed(steps)}. We differentiate {each} as a limit of smooth steps, and call "
            f"its derivative in its argument {own}."
        )
    needed, printed, rows = len(setting.quantities), 0, ""
    equations = list(setting.derivatives(0)) if setting.switches else []
    while printed < needed:
        equations += islice(setting.derivatives(printed + 1), _MOST_ENTRIES + 1)
        if not equations or (longer := _laid_out(setting, equations)) is None:
            break
        printed, rows = printed + 1, longer
    if rows:
        which = "" if printed == needed else f"{listed(_ORDERS[:printed])} "
        subject = "Then $g$ and its" if setting.switches else "Its"
        is_whole = len(equations) == 1 + printed - (not setting.switches) and setting.is_scalar
        text += f" {subject} {which}derivatives"
        text += " are" if is_whole else ", apart from any that are zero, are"
    lead = f"Step 1: the equation{'' if setting.is_scalar else 's'}"
    yield Passage(lead=lead, text=text, key="derivatives", latex=rows)
    if r"\psi" in rows and not sp.Tuple(*setting.design.equations).has(sp.polygamma):
        yield Passage(kind="continued", text=r"Here $\psi$ is the digamma function.")
    if printed < needed:
        text = f"The {listed(_ORDERS[printed:needed])} derivatives are too long to print, and "
        yield Passage(kind="continued", text=text + "follow from the chain rule.")


def _moments(setting: SystemSetting) -> Iterator[Passage]:
    has_b, has_m2 = "b" in setting.quantities, "m2" in setting.quantities
    but = ", apart from the lattice" if setting.with_lattice else ""
    if setting.is_scalar:
        bias = r"$b/n = \mathrm{E}[a_2]$ and " if has_b else ""
        text = (
            f"{FORMAL} The mean of a product of two $D_j$ is a covariance in one row, divided by "
            rf"$n$. With [[scalar-inversion]], {bias}$m_1/n = \mathrm{{E}}[a_1^2]$ give"
            f"{'' if has_b else 's'} [[b]]{but}."
        )
        if has_m2:
            text += (
                r" Next, $m_2/n^2$ is the leading part of $\mathrm{E}[2 a_1 a_2 + a_2^2 + 2 a_1 "
                "a_3]$. Three $D_j$ give a third central moment over $n^2$, and four give the sum "
                "over their three pairings. Collecting terms gives [[m2]]."
            )
        yield Passage(lead="Step 3: moments", text=text)
        return
    text = f"{FORMAL} By [[matrix-inversion]], $a_1$ is the mean of $-w$ over the rows"
    if has_b:
        pair = r"$\tilde\kappa/2$" if has_m2 else r"$V \tilde w - W_2[w, \tilde w]/2$"
        text += f", and $a_2$ that of {pair} over all $n^2$ pairs of rows"
        text += "" if has_m2 else ", where a tilde marks the second"
    text += ". A term has mean zero unless each of its rows stands in it twice or more. So "
    text += r"$\mathrm{E}[a_2]$ and " if has_b else ""
    text += rf"$\mathrm{{E}}[a_1 a_1^\top]$ give{'' if has_b else 's'} [[b]]{but}."
    if has_m2:
        text += (
            r" Next, $m_2/n^2$ is the leading part of $\operatorname{sym}\mathrm{E}[a_2 a_2^\top + "
            r"2 a_1 a_2^\top + 2 a_1 a_3^\top]$. The first product gives the first two terms of "
            r"[[m2]]. The second needs one row three times, and gives the term in $\kappa$. The "
            "third has four rows, and their three pairings give the rest."
        )
    yield Passage(lead="Step 3: moments", text=text)


def _rules(setting: SystemSetting) -> Iterator[str]:
    if not setting.switches:
        yield r"No derivative holds a $\delta$, so each mean is an ordinary integral."
        return
    several = len(setting.switches) > 1
    if rules := [inline(rule) for rule in setting.rules()]:
        yield f"By the chain rule, {'each step has ' if several else ''}{listed(rules)}."
        yield r"We may put $H^2 = H$ only in a term that has no $\delta$ of that step."
    yield (
        r"For a smooth function $K$ of the row, by parts $\mathrm{E}[K \delta^{(j)}]$ is $(-1)^j$ "
        r"times the $j$th derivative at zero of $\mathrm{E}[K \mid h]$ times the density of $h$."
    )
    if setting.diverges and setting.is_scalar:
        yield r"The square of $\delta$ has no mean, but it cancels in $g'^2 + gg''$."
    elif setting.diverges:
        yield (
            r"The square of $\delta$ has no mean, but it cancels in [[m2]]: that in "
            r"$\tfrac{1}{2} \tilde\kappa \tilde\kappa^\top$ against that in "
            r"$w\, w''[\tilde w, \tilde w]^\top$, and that in $\tilde A \tilde\kappa$ against that "
            r"in $\tilde w''[w, \tilde w]$."
        )


def _means(setting: SystemSetting) -> Passage:
    text, rows = " ".join(_rules(setting)), None
    if setting.is_scalar and setting.switches and setting.is_short:
        rows = _laid_out(setting, setting.means())
    if setting.switches and not setting.may_jump:
        text += " As $g$ is continuous, its sum moves in no steps, and there is no lattice term."
    elif not setting.switches:
        text += " The sum of $g$ moves smoothly with the unknowns, so there is no lattice term."
    text += " The means come to" if rows else ""
    return Passage(lead="Step 4: the means", text=text, key="means", latex=rows or "")


def _count(setting: SystemSetting, own: dict[sp.Rational | None, Count]) -> str:
    """Which combination it is, from what it is at each tau."""
    count = next(iter(own.values()))
    p = formula(system_values.marked(letters.Letter("p"), count))
    levels = [inline(setting.names.shown(each.level)) for each in own.values()]
    value = f"${p}$ = {listed(dict.fromkeys(levels))} in turn"
    if not setting.cases:
        value = rf"${p} = \mathrm{{E}}[{formula(setting.step_of(count))}]$"
    for level in (count.level, TAU, 1 - TAU) if setting.cases else ():
        if all(level.subs(TAU, tau or TAU) == each.level for tau, each in own.items()):
            value = f"${p} = {formula(setting.names.shown(level), True)}$"
    rows = ("no row", "one row", "two rows")[count.fitted] if count.fitted < 3 else None
    return (
        f"A combination of the equations is ${formula(setting.step_of(count))} - {p}$, with "
        f"{value}, and a solution puts {rows or f'{count.fitted} rows'} on that step."
    )


def _one_row(setting: SystemSetting, derived: list[str], several: bool) -> Iterator[Passage]:
    w = "$g/G$" if setting.is_scalar else "$w$"
    text = (
        rf"Let $\gamma$ be what {w} gains at a step with one row on it. Adding $\epsilon \gamma$ "
        rf"to the sum of {w} changes only that row's $H$, up to zero or one. So the moments "
        r"are piecewise constant in $\epsilon$, and the smooth expansion is their local average. "
        r"The piece that holds $\epsilon = 0$ has its middle at $\eta = \rho - \tfrac{1}{2}$. If "
        r"$\rho = 0$ the estimate is the midpoint of two pieces; there we put $\eta = 0$ and "
        r"$I = 1$, and elsewhere $I = 0$. Expanding in $\epsilon$, with $G$ held fixed, gives"
    )
    terms = system_values.one_row(setting.is_scalar)
    rows = display([each for q in derived for each in terms[q]], small=True) + "."
    yield Passage(kind="continued", text=text, key="lattice", latex=rows)
    if several:
        text = (
            r"These terms are summed over such steps, except that $\eta^2 \gamma \gamma^\top$ "
            r"stands once, as $L_b L_b^\top$."
        )
        yield Passage(kind="continued", text=text)


def _two_rows() -> Passage:
    text = (
        r"With two rows on a step, each $H$ stays uniform, so $b$ is unchanged, but the two are "
        r"correlated. Let $\gamma$ be what $w$ gains at the step, and $h'$ the gradient of its "
        r"argument, as a row. A pair of rows is fitted with the weight "
        r"$D = (h' \gamma)(\tilde h' \tilde\gamma) - (h' \tilde\gamma)(\tilde h' \gamma)$, and "
        "averaging over the pairs gives"
    )
    rows = display(system_values.two_rows(), small=True) + "."
    return Passage(kind="continued", text=text, key="pairs", latex=rows)


def _lattice(setting: SystemSetting) -> Iterator[Passage]:
    text = (
        r"The rules for $\delta$ treat the values of $H$ in the rows that lie on a step as "
        "independent and uniform."
    )
    if not setting.examples:
        text += (
            " That fails if some combination of the equations takes only whole values, apart from "
            "a constant. Whether one does is checked only in a design with numbers; if none does, "
            "$L_b$ and $L_m$ are zero."
        )
        yield Passage(lead=LATTICE_STEP, text=text)
        return
    sentences = [text, *(_count(setting, own) for own in setting.counts)]
    fitted = [next(iter(own.values())).fitted for own in setting.counts]
    if fitted:
        sentences.append(
            r"The $H$ of the rows on such a step must add up to $\rho$, the fractional part of "
            "$np$, up to a whole number."
        )
    elif not setting.with_lattice:
        sentences.append(
            "That fails only if some combination of the equations is confined to a lattice, and "
            "here none is. So there is no lattice term."
        )
    if any(count > 2 for count in fitted):
        sentences.append("With three or more rows, this adds nothing of the order of $m_2$.")
    yield Passage(lead=LATTICE_STEP, text=" ".join(sentences))
    derived = [q for q in setting.with_lattice if q not in setting.underived]
    if derived and 1 in fitted:
        yield from _one_row(setting, derived, fitted.count(1) > 1)
    if "m2" in derived and 2 in fitted:
        yield _two_rows()
    if setting.underived:
        names = listed(inline(LATTICE[q]) for q in setting.underived)
        reason = next(iter(setting.underived.values()))
        yield Passage(kind="continued", text=f"No value is claimed for {names}: {reason}.")
    elif derived:
        yield Passage(kind="continued", text="This completes [[Proposition]].")


def steps(setting: SystemSetting) -> list[Passage]:
    found = [*_derivatives(setting), inversion(setting.is_scalar), *_moments(setting)]
    found.append(_means(setting))
    if setting.may_jump and len(setting.quantities) > 1:
        found += _lattice(setting)
    if found[-1].latex:  # the proof's last mark stands after words
        found.append(Passage(kind="continued", text="This completes [[Proposition]]."))
    return found
