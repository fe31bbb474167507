"""The model, its assumptions and the proposition."""

from collections.abc import Collection, Iterator

import sympy as sp
from sympy.core.function import AppliedUndef

from qbias.proofs import lags
from qbias.proofs.wording import inline, listed, shorthands
from qbias.results.appendix import Passage
from qsym.core.display import Equation
from qsym.core.symbols import DENSITY_ORDERS, E, density_symbol
from qsym.expansion.delta import RATIOS
from qsym.lattice.kinds import Lattice, discrete_directions, lattice_of
from qsym.model.estimators import SolvedBy
from qsym.proofs import letters
from qsym.proofs.letters import Letter
from qsym.proofs.printing import cases, display, formula
from qsym.proofs.proposition import Proposition
from qsym.proofs.setting import Setting

_NO_ROOT = {
    SolvedBy.LEAST_NORM: "minimises the norm of the sum",
    SolvedBy.INVERSE_QUANTILE: "brings the sum near zero by inverse quantile regression",
    SolvedBy.NEWTON_STEPS: "takes Newton steps toward zero from two-stage least squares",
}
SMOOTHNESS = ("continuous", "continuously differentiable", "twice continuously differentiable")
_TIES = {"lower": "the lowest", "upper": "the highest", "midpoint": "the midpoint"}
_LATTICES = {
    Lattice.GROUPS: "Apart from zero, the regressors take one value for each coefficient.",
    Lattice.LINE: "There is an intercept and one continuous regressor.",
    Lattice.WHOLE: "The regressors have the discrete parts that this study gives them.",
    Lattice.UNKNOWN: "The design is that of this study.",
}


def fitted(setting: Setting, coefficient: str) -> str:
    """x′t in row i."""
    if setting.is_location:
        return coefficient
    return f"x_i {coefficient}" if setting.is_scalar else rf"x_i^\top {coefficient}"


def weight(setting: Setting) -> str:
    """What multiplies the score in row i."""
    return "" if setting.is_location else "z_i " if setting.design.has_instruments else "x_i "


def _model(proposition: Proposition) -> Iterator[Passage]:
    setting, design = proposition.setting, proposition.setting.design
    mean = fitted(setting, r"\beta")
    text = rf"The model is $y_i = {mean} + u_i$ for $i = 1, \dots, n$"
    if not setting.is_scalar:
        text += ", where the column $x_i$ holds the regressors and any intercept"
    text += "."
    if design.has_instruments:
        text += f" The instrument{' is' if setting.is_scalar else 's are'} $z_i$."
    residual = f"y_i - {fitted(setting, 't')}"
    total = rf"\sum_i {weight(setting)}\psi({residual})"
    if setting.is_sample_quantile:
        text += (
            r" The estimator is a sample quantile, $\hat\beta = (1 - \lambda) y_{(J)} + \lambda "
            r"y_{(J + 1)}$, where $y_{(J)}$ is the observation of rank $J$."
        )
    elif design.score.level is not None:
        level = formula(design.score.level.xreplace(proposition.parameters), True)
        sign = rf"({level} - \mathbf{{1}}\{{y_i < {fitted(setting, 't')}\}})"
        if design.estimator.solver is SolvedBy.ROOT:
            text += (
                rf" The estimator $\hat\beta$ is the $t$ at which $\sum_i ({residual}){sign}$ is "
                "least."
            )
        else:
            text += (
                rf" In general no $t$ makes $\sum_i {weight(setting)}{sign}$ zero, so the "
                rf"estimator $\hat\beta$ {_NO_ROOT[design.estimator.solver]}{_correction(setting)}."
            )
    else:
        text += rf" The estimator $\hat\beta$ is the root of ${total}$ in $t$, for the score"
        psi = design.score.psi
        parts, breaks = sp.Tuple(psi.parts, psi.breaks).xreplace(proposition.parameters)
        score = Equation(Letter(r"\psi(u)"), cases(parts, breaks))
        yield Passage(text=text, key="score", latex=display([score]) + ".")
        return
    if setting.with_lattice and lattice_of(design) is not Lattice.LINE and not setting.is_location:
        text += f" Where several values of $t$ tie, it is {_TIES[design.ties]}."
    yield Passage(text=text)


def _correction(setting: Setting) -> str:
    options = setting.design.iv
    if (
        setting.design.estimator.solver is SolvedBy.LEAST_NORM
        and options
        and options.step != "none"
    ):
        return ", and then takes the symmetric step of Franguridi, Gafarov and Wüthrich (2024)"
    return ""


def given(setting: Setting) -> str:
    """What the error's law is conditional on."""
    return "$x$ and $z$" if setting.design.has_instruments else "$x$"


def _sampling(setting: Setting) -> str:
    if setting.is_location:
        return "The errors are independent draws of one variable $u$."
    if setting.design.regressors.persistent:
        return lags.sampling(setting)
    if setting.is_fixed:
        return (
            "The regressors are fixed, and a larger sample repeats the same rows. The errors are "
            "independent, and $(x, u)$ stands for a row picked at random."
        )
    row = "$(x, z, u)$" if setting.design.has_instruments else "$(x, u)$"
    if setting.is_independent:
        return f"The rows are independent draws of {row}, with $u$ independent of {given(setting)}."
    return (
        f"The rows are independent draws of {row}. The law of $u$ may depend on {given(setting)}."
    )


def _assumption(proposition: Proposition) -> Passage:
    setting, score = proposition.setting, proposition.score
    design, is_marginal = setting.design, setting.is_independent
    on = "" if is_marginal else f" given {'$z$' if design.has_instruments else '$x$'}"
    density = "The density of $u$" + ("" if is_marginal else f" given {given(setting)}")
    orders = (DENSITY_ORDERS[atom.name] for atom in proposition.atoms if not isinstance(atom, E))
    smooth = SMOOTHNESS[max(orders, default=0)]
    if score.level is not None:
        level = inline(score.level.xreplace(proposition.parameters))
        parts = [
            f"The {level}-quantile of $u${on} is zero.",
            f"{density} is positive and {smooth} near zero.",
        ]
    else:
        parts = [rf"The mean of $\psi(u)${on} is zero."]
        if score.cusps:
            parts.append(f"{density} has the derivatives that appear below.")
        elif score.psi.breaks:
            points = listed(inline(at.xreplace(proposition.parameters)) for at in score.psi.breaks)
            parts.append(f"{density} is {smooth} near {points}, where [[score]] is not smooth.")
        else:
            parts.append("The score [[score]] is smooth, so the density of $u$ need not be.")
    if setting.is_location and score.level is not None:
        parts.append("Its tails are light enough for the estimator to have a variance.")
    elif not setting.is_scalar:
        parts.append("All the moments below are finite, and the matrix $G$ below is nonsingular.")
    else:
        parts.append("All the moments below are finite, and no denominator is zero.")
    parts += _lattice_assumption(setting)
    if design.estimator.solver is not SolvedBy.ROOT and "b" in setting.quantities:
        parts.append("What the estimator leaves of the sum adds $o(n^{-1})$ to its mean.")
    return Passage(kind="Assumption", text=" ".join([_sampling(setting), *parts]))


def _lattice_assumption(setting: Setting) -> Iterator[str]:
    design = setting.design
    if setting.is_sample_quantile:
        yield r"The rank $J$ stays within a fixed distance of $n \tau$."
    if not design.score.is_step or setting.is_location or len(setting.quantities) < 2:
        return
    name = "instrument" if design.has_instruments else "regressor"
    count, has_constant = discrete_directions(design)
    if count == 0 and setting.is_scalar:
        yield f"The {name} is not confined to a lattice, such as the whole numbers."
    elif count == has_constant and lattice_of(design) is not Lattice.LINE:
        text = f"Apart from an intercept, no combination of the {name}s is confined to a lattice."
        has_mse = "m2" in setting.quantities
        yield text + (" An intercept has two or more regressors beside it." if has_mse else "")
    else:
        yield _LATTICES[Lattice.UNKNOWN if setting.is_fixed else lattice_of(design)]


def _densities(proposition: Proposition) -> Iterator[str]:
    setting = proposition.setting
    of = "$u$" if setting.is_independent else f"$u$ given {given(setting)}"
    densities = [atom for atom in proposition.atoms if not isinstance(atom, E)]
    if any(isinstance(atom, AppliedUndef) for atom in densities):
        yield f"Write $f$ for the density of {of}; with no argument, it is taken at zero."
    elif densities:
        more = ", and a prime for each derivative there" if densities != [density_symbol(0)] else ""
        yield f"Write $f$ for the density of {of} at zero{more}."
    if any(isinstance(atom, E) for atom in proposition.atoms):
        yield r"The score $\psi$ and its ordinary derivatives are taken at $u$."
    if sp.Tuple(*proposition.atoms).has(*RATIOS[1:]):
        yield f"$R_j$ is the $j$th derivative of the density of {of}, divided by that density."


def _matrix_symbols(proposition: Proposition) -> str:
    setting, z = proposition.setting, proposition.instrument.name
    names = [inline(proposition.jacobian()), f"$w = G^{{-1}} {z}$"]
    if "b" in setting.quantities:
        names += [r"$\ell = x^\top w$", r"$q = x^\top m_1 x$, with $m_1$ from [[b]]"]
    text = f"Let {listed(names)}."
    if setting.is_fixed:
        text += " A bar is a mean over the error alone."
    if "m2" in setting.quantities:
        text += (
            r" A tilde marks a second row, independent of the first, and the two are linked by "
            r"$\gamma = x^\top \tilde w$, $\tilde\gamma = \tilde x^\top w$ and "
            r"$\kappa = x^\top m_1 \tilde x$. By $\operatorname{sym}$ we mean the average of a "
            "matrix and its transpose."
        )
    return text


def _notation(proposition: Proposition) -> Passage:
    setting, parts = proposition.setting, list(_densities(proposition))
    names = shorthands([*proposition.results.values(), *proposition.means.values()])
    if setting.has_plain_moments and not setting.is_location:
        names.insert(0, r"$\mu_j = \mathrm{E}[x^j]$")
    if names:
        parts.append(f"Put {listed(names)}.")
    if not setting.is_scalar:
        parts.append(_matrix_symbols(proposition))
    return Passage(text=" ".join(parts))


def claim(is_scalar: bool, quantities: Collection[str]) -> str:
    """What every proposition says, up to its formulas."""
    error = r"(\hat\beta - \beta)"
    square = f"{error}^2" if is_scalar else rf"{error}{error}^\top"
    mse = "m_1/n + m_2/n^2 + o(n^{-2})" if "m2" in quantities else "m_1/n + o(n^{-1})"
    claims = [rf"mean squared error (MSE) $\mathrm{{E}}[{square}] = {mse}$"]
    if "b" in quantities:
        claims.insert(0, r"bias $\mathrm{E}[\hat\beta - \beta] = b/n + o(n^{-1})$")
    return rf"as $n$ grows, $\hat\beta$ has the {' and the '.join(claims)}, where"


def _proposition(proposition: Proposition) -> Iterator[Passage]:
    setting = proposition.setting
    under = "Under [[Assumption]]"
    if proposition.method.convention == "wang":
        under += " and the convention of Wang (2018), which does not give the true $m_2$"
    text = f"{under}, {claim(setting.is_scalar, setting.quantities)}"
    equations = proposition.statement(proposition.results)
    first = [equations[q] for q in ("b", "m1") if q in equations]
    has_mse = "m2" in equations
    rows = display(first) + ("," if has_mse else ".")
    yield Passage(kind="Proposition", text=text, key="b", latex=rows)
    if has_mse:
        yield Passage(kind="continued", text="", key="m2", latex=display([equations["m2"]]) + ".")
    if setting.has_lags:
        yield lags.definition(proposition)
    if names := [inline(letters.LATTICE[q]) for q in setting.with_lattice]:
        verb = "terms {} are" if len(names) > 1 else "term {} is"
        text = f"The lattice {verb.format(listed(names))} bounded in $n$, and found in Step 5."
        if "b" in setting.with_lattice and has_mse and not setting.is_scalar:
            text += " In $m_2$, $b$ stands for $b - L_b$."
        yield Passage(kind="continued", text=text)
    if setting.missing:
        names = [inline(letters.RESULTS[quantity]) for quantity in setting.missing]
        reason = next(iter(setting.missing.values()))
        yield Passage(text=f"No formula is claimed for {listed(names)}: {reason}.")


def statement(proposition: Proposition) -> list[Passage]:
    return [
        *_model(proposition),
        _assumption(proposition),
        _notation(proposition),
        *_proposition(proposition),
    ]
