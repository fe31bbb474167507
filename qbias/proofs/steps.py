"""The steps of the proof. The second and the third hold for every score, so studies share them."""

from collections.abc import Iterator

import sympy as sp

from qbias.proofs import lags
from qbias.proofs.statement import fitted, given, weight
from qbias.proofs.wording import inline, listed
from qbias.results.appendix import Passage
from qsym.core.display import Equation
from qsym.lattice.kinds import Lattice, has_fixed_sizes, lattice_of
from qsym.model.estimators import SolvedBy
from qsym.proofs import general, lattice, letters
from qsym.proofs.letters import LATTICE, RESULTS, Letter
from qsym.proofs.printing import display, formula, grid
from qsym.proofs.proposition import Proposition
from qsym.proofs.setting import Setting

LATTICE_STEP = "Step 5: the lattice"
FORMAL = (
    "We take expectations term by term, and do not bound the remainder; this is what makes the "
    "expansion formal."
)


def _key(setting: Setting, name: str) -> str:
    form = "scalar" if setting.is_scalar else "matrix"
    return f"{'fixed' if setting.is_fixed and name != 'inversion' else form}-{name}"


def _uses_deltas(proposition: Proposition) -> bool:
    score = proposition.score
    return bool(score.psi.breaks) and not score.cusps and proposition.method.route == "delta"


def _equation(proposition: Proposition) -> Iterator[Passage]:
    setting, score = proposition.setting, proposition.score
    is_root = setting.design.estimator.solver is SolvedBy.ROOT
    text = "We treat the estimator as" if score.jumps or not is_root else "The estimator is"
    text += f" a root of the sum of $g_i(t) = {weight(setting)}h({fitted(setting, 't')} - y_i)$"
    if score.level is not None:
        level = formula(score.level.xreplace(proposition.parameters), True)
        text += f", with $h(r) = H(r) - {level}$ and $H$ the unit step."
    else:
        text += r", with $h(r) = -\psi(-r)$."
    text += (
        r" From here on $g$ and its derivatives are those of one row at $t = \beta$, where "
        "$r = -u$."
    )
    if not setting.is_scalar:
        text += (
            r" So $G^{-1} g = h w$, and each derivative adds a prime to $h$ and a factor $x^\top$."
        )
    elif not setting.is_location:
        text += " Each derivative of $g$ adds a prime to $h$ and a factor $x$."
    lead = "Step 1: the equation"
    if not _uses_deltas(proposition):
        yield Passage(lead=lead, text=text)
    elif score.level is not None:
        text += (
            r" We differentiate $H$ as a limit of smooth steps, and call its derivative $\delta$."
        )
        yield Passage(lead=lead, text=text)
    else:
        text += (
            " Let $H$ be the unit step at a break of $h$. We differentiate it as a limit of smooth "
            r"steps, and call its derivative $\delta$."
        )
        yield Passage(lead=lead, text=text)
        for number, (point, forms) in enumerate(proposition.near_breaks().items(), 1):
            near, rows = f"Near $r = {formula(point, True)}$,", display(forms, small=True) + "."
            yield Passage(kind="continued", text=near, key=f"break{number}", latex=rows)


def inversion(is_scalar: bool) -> Passage:
    """Step 2, which a system of equations shares too."""

    def written(expression: sp.Expr) -> sp.Expr:
        return expression if is_scalar else general.as_multilinear(expression)

    series = " + ".join(formula(written(term), True) for term in general.taylor_series())
    arrays = "" if is_scalar else " Square brackets hold the vectors that an array acts on."
    text = (
        "Let $G$, $G_2$ and $G_3$ be the means of the first three derivatives of $g$. Let $D_0$, "
        "$D_1$ and $D_2$ be the sample means of $g$ and its first two derivatives, less their "
        f"expectations; each is of order $n^{{-1/2}}$.{arrays} To third order, the error "
        rf"$\Delta = \hat\beta - \beta$ makes ${series}$ zero. Put $\Delta = a_1 + a_2 + a_3$, "
        "with $a_j$ of order $n^{-j/2}$, and match the orders:"
    )
    equations = [
        Equation(Letter(f"G {letters.ERROR_TERMS[order].name}"), written(value))
        for order, value in general.inversion().items()
    ]
    key = f"{'scalar' if is_scalar else 'matrix'}-inversion"
    return Passage(
        lead="Step 2: inversion",
        text=text,
        key=key,
        latex=display(equations, small=True) + ".",
        again=f"The error has the terms [[{key}]], which hold for every score.",
    )


def _moments(proposition: Proposition) -> Iterator[Passage]:
    setting, expansion = proposition.setting, proposition.expansion
    terms = _key(setting, "inversion")
    name = "b" if "b" in expansion else "m1"
    key, t = _key(setting, name), "" if setting.is_scalar else r"^\top"
    square = "a_1^2" if setting.is_scalar else r"a_1 a_1^\top"
    bias = r"$b/n = \mathrm{E}[a_2]$ and " if "b" in expansion else ""
    other_rows = ", if we pair each row with itself alone" if setting.has_lags else ""
    text = (
        f"{FORMAL} The mean of a product of two $D_j$ is a covariance in one row, divided by $n$"
        rf"{other_rows}. With [[{terms}]], {bias}$m_1/n = \mathrm{{E}}[{square}]$ then come to"
    )
    first = [Equation(RESULTS[q], expansion[q]) for q in ("b", "m1") if q in expansion]
    yield Passage(
        lead="Step 3: moments",
        text=text,
        key=key,
        latex=display(first) + ".",
        again=f"Their expectations give [[{key}]], again for every score.",
    )
    if "m2" not in expansion:
        return
    products = "2 a_1 a_2 + a_2^2 + 2 a_1 a_3"
    if not setting.is_scalar:
        products = f"2 a_1 a_2{t} + a_2 a_2{t} + 2 a_1 a_3{t}"
    mean = r"\mathrm{E}" if setting.is_scalar else r"\operatorname{sym}\mathrm{E}"
    text = (
        f"Next, $m_2/n^2$ is the leading part of ${mean}[{products}]$. Three $D_j$ give a third "
        "central moment over $n^2$, and four give the sum over their three pairings. Collecting "
        "terms,"
    )
    key = _key(setting, "m2")
    rows = display([Equation(RESULTS["m2"], expansion["m2"])]) + "."
    again = f"The MSE has the second term [[{key}]]."
    yield Passage(kind="continued", text=text, key=key, latex=rows, again=again)


def _rules(proposition: Proposition) -> Iterator[str]:
    score, setting = proposition.score, proposition.setting
    if not score.psi.breaks:
        yield r"The derivatives of $h$ are those of $\psi$, up to their signs."
        return
    if not _uses_deltas(proposition):
        yield (
            "The mean of $h(r - u)^j$ is smooth in $r$, since a shift of $r$ is a shift of the "
            "density. Each mean that we need is a derivative of it at $r = 0$, up to a whole "
            "factor."
        )
        return
    if rules := [inline(rule) for rule in proposition.rules()]:
        is_exact = proposition.method.convention != "wang"
        source = "the chain rule" if is_exact else "Wang's convention, which puts $H$ for $H^2$"
        yield f"By {source}, {listed(rules)}."
        if is_exact and "m2" in setting.quantities:
            yield r"We may put $H^2 = H$ only in a term that has no $\delta$."
    if score.level is not None:
        level = formula(score.level.xreplace(proposition.parameters), True)
        mean = r"\mathrm{E}[H]" if setting.is_independent else r"\mathrm{E}[H \mid x]"
        if setting.design.has_instruments and not setting.is_independent:
            mean = r"\mathrm{E}[H \mid z]"
        yield (
            rf"Further, ${mean} = {level}$, and by parts the mean of each derivative of $\delta$ "
            "is the same derivative of the density."
        )
    else:
        breaks = listed(f"[[break{j}]]" for j in range(1, len(score.psi.breaks) + 1))
        yield (
            rf"The terms of {breaks} without a $\delta$ are the ordinary derivatives of the score. "
            "For the others we integrate by parts: for a smooth $K$, the mean of "
            r"$K(r)\, \delta^{(j)}$ is the $j$th derivative in $u$ of $K(-u)$ times the density, "
            "at the break."
        )
    if proposition.diverges:
        yield r"The square of $\delta$ has no mean, but it cancels in $h'^2 + hh''$."


def _means(proposition: Proposition) -> Iterator[Passage]:
    setting = proposition.setting
    thus = "So" if setting.is_scalar else f"So the means given {given(setting)}, under a bar, are"
    means = proposition.shown_means()
    yield Passage(
        lead="Step 4: this score",
        text=" ".join([*_rules(proposition), thus]),
        key="means",
        latex=grid(means) + ".",
    )
    names = ["b" if "b" in setting.quantities else "m1"] + ["m2"] * ("m2" in setting.quantities)
    general_ones = listed(f"[[{_key(setting, name)}]]" for name in names)
    own = "[[b]] and [[m2]]" if len(names) > 1 else "[[b]]"
    but = ", apart from the lattice" if setting.with_lattice else ""
    if setting.has_lags:
        but = ", apart from the lag term"
    text = f"Substituting [[means]] in {general_ones} gives {own}{but}."
    yield Passage(kind="continued", text=text)


def _order_statistic(proposition: Proposition, text: str, star: str = "") -> Passage:
    text += (
        " In a sample of size $n$, $y_{(J)}$ is the quantile function of $y$ at a variable with "
        r"the law $\mathrm{Beta}(J, n + 1 - J)$. We expand that function about $\tau$, and use the "
        "exact moments of two neighbouring ranks. With "
        r"$\eta = J + \lambda - n\tau - \tfrac{1}{2}$, the coefficients exceed those of the smooth "
        "expansion by"
    )
    terms = lattice.of_sample_quantile(proposition)
    rows = display([Equation(Letter(LATTICE[q].name + star), terms[q]) for q in terms]) + "."
    return Passage(lead=LATTICE_STEP, text=text, key="lattice", latex=rows)


def _groups(proposition: Proposition) -> Iterator[Passage]:
    text = (
        "The rows fall into groups with equal regressors, and the fit passes through each group's "
        r"sample quantile, $(1 - \lambda) y_{(J)} + \lambda y_{(J + 1)}$. Its rank $J$ moves in "
        "whole steps, which a smooth $H$ misses."
    )
    yield _order_statistic(proposition, text, "^*")
    text = "We apply [[lattice]] to each group, with its own size in place of $n$."
    if not has_fixed_sizes(proposition.setting.design):
        text += (
            r" The sizes are random, so the fractional part of a size times $\tau$ is spread "
            "evenly over its possible values, and we average over them. Two groups' biases also "
            "enter the MSE as a product."
        )
    text += (
        " The coefficients are linear in the groups' quantiles, which gives the lattice terms of "
        "[[Corollary]]."
    )
    yield Passage(kind="continued", text=text)


def _line(proposition: Proposition) -> Iterator[Passage]:
    text = (
        "The fitted line passes through two rows, whose $H$ take values between zero and one that "
        r"solve the equation. The rules for $\delta$ treat these two values as independent and "
        r"uniform. But the intercept's equation makes their sum equal to $\rho$, the fractional "
        r"part of $n\tau$, up to a whole number. Each value stays uniform, so $b$ is unchanged, "
        f"but they have the covariance {inline(lattice.step_covariance())}. A pair of rows is "
        r"fitted with a weight proportional to $f \tilde f \det(x, \tilde x)^2$, and averaging "
        "over the pairs gives"
    )
    rows = display([Equation(LATTICE["m2"], lattice.of_line(proposition))], small=True) + "."
    yield Passage(lead=LATTICE_STEP, text=text, key="lattice", latex=rows)


def _lattice(proposition: Proposition) -> Iterator[Passage]:
    setting = proposition.setting
    kind = lattice_of(setting.design)
    complete = Passage(kind="continued", text="Adding [[lattice]] completes [[Proposition]].")
    if setting.is_sample_quantile:
        text = "The rank $J$ moves in whole steps, which a smooth $H$ misses."
        yield from (_order_statistic(proposition, text), complete)
    elif kind is Lattice.GROUPS:
        yield from _groups(proposition)
    elif kind is Lattice.LINE and not setting.is_fixed:
        yield from (*_line(proposition), complete)
    else:
        text = (
            "The fit passes through as many rows as it has coefficients, and their $H$ take values "
            r"between zero and one that solve the equation. The rules for $\delta$ treat these "
            "values as independent and uniform. But each combination of the regressors that is a "
            "whole number in every row fixes the same combination of those values, up to a whole "
            "number. This moves their means, which enter $b$, and their second moments, which "
            "enter $m_2$. Averaging the change over the sets of rows that can be fitted gives the "
            "lattice terms of [[Corollary]]."
        )
        yield Passage(lead=LATTICE_STEP, text=text)


def steps(proposition: Proposition) -> list[Passage]:
    found = [*_equation(proposition), inversion(proposition.setting.is_scalar)]
    found += [*_moments(proposition), *_means(proposition)]
    if proposition.setting.has_lags:
        return [*found, *lags.step(proposition)]
    return [*found, *_lattice(proposition)] if proposition.setting.with_lattice else found
