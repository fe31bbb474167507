"""What a persistent predictor adds to a proposition and its proof."""

from collections.abc import Iterator

from qbias.proofs.wording import inline, listed
from qbias.results.appendix import Passage
from qsym.core.display import Equation
from qsym.proofs import lags
from qsym.proofs.letters import LAG, Letter
from qsym.proofs.printing import display, fits, formula
from qsym.proofs.proposition import Proposition
from qsym.proofs.setting import Setting

_STEP = "Step 5: the lags"


def sampling(setting: Setting) -> str:
    """In place of independent rows."""
    design = setting.design
    persistent = design.regressors.persistent
    which = "Each persistent regressor" if len(persistent) > 1 else "The persistent regressor"
    error = "u_i" if design.scale == 1 else r"\varepsilon_i"
    text = (
        f"The rows are consecutive periods, and are not independent. {which} is last period's "
        r"value of a stationary Gaussian autoregression: its distance from its mean $\bar x$ is "
        r"multiplied by $\rho$ from row $i$ to row $i + 1$, and gains an innovation $\nu_i$ with "
        r"the standard deviation $\sigma_\nu$. Here $|\rho| < 1$. "
    )
    if design.scale != 1:
        text += r"The error $u_i$ is $\varepsilon_i$ times a function of $x_i$. "
    text += (
        rf"The pair $({error}, \nu_i)$ is independent of $x_i$ and of all earlier rows, and has "
        r"the same law in every row: a normal copula with the correlation $\omega$ joins the two. "
    )
    if len(design.regressors.laws) > len(persistent):
        text += "All other variables are drawn anew in each row, independently of these. "
    return text + "Without an index, $(x, u)$ stands for any one row."


def definition(proposition: Proposition) -> Passage:
    """Of the lag term, within the proposition."""
    if proposition.setting.is_scalar:
        term = r"\frac{1}{G^2} \sum_{l = 1}^\infty \mathrm{E}[g'_{i + l}\, g_i]"
        text = r"With $g_i = -x_i \psi(u_i)$, and $G$ the mean of its derivative $g'_i$ in $\beta$"
    else:
        term = r"\sum_{l = 1}^\infty \mathrm{E}[h'_{i + l}\, w_{i + l}\, x_{i + l}^\top w_i\, h_i]"
        text = r"With $h_i = -\psi(u_i)$, and $h'_i$ its derivative in the fitted value"
    text += ", the lag term is"
    if (level := proposition.score.level) is not None:
        level = formula(level.xreplace(proposition.parameters), True)
        text = rf"Let $\psi(u) = {level} - \mathbf{{1}}\{{u < 0\}}$. {text}"
    rows = display([Equation(LAG, Letter(term))]) + "."
    return Passage(kind="continued", text=text, key="lags", latex=rows)


def step(proposition: Proposition) -> Iterator[Passage]:
    setting = proposition.setting
    text = (
        "It remains to pair different rows. A row's $g$ has mean zero given its own $x$ and all "
        "earlier rows. So the $g$ of two rows are uncorrelated, which leaves $m_1$ and the term in "
        "$G_2$ as they are, and a row's derivative of $g$ is uncorrelated with any later $g$. But "
        r"row $i$'s error comes with $\nu_i$, which moves the regressor of row $i + l$ by "
        r"$\rho^{l - 1} \nu_i$. In the mean of $-G^{-1} D_1 a_1$, the $n - l$ pairs of rows that "
        "lie $l$ apart each add the $l$th term of [[lags]], divided by $n^2$. These terms fall "
        r"geometrically in $l$, so together they add $\Lambda/n + O(n^{-2})$, which completes "
        "[[Proposition]]."
    )
    yield Passage(lead=_STEP, text=text)
    if not setting.design.regressors.has_feedback:
        yield Passage(kind="continued", text=r"Here $\omega = 0$, so $\Lambda = 0$.")
        return
    error = "u" if setting.design.scale == 1 else r"\varepsilon"
    text = (
        rf"To evaluate it, let $\eta = \Phi^{{-1}}(F({error}))$ be the error's normal score, with "
        r"$F$ its distribution function and $\Phi$ the standard normal one. Given $\eta$, the "
        r"innovation is normal with the mean $\omega \sigma_\nu \eta$. So the error enters only "
        rf"through $C_j = \mathrm{{E}}[\psi({error})\, \mathrm{{He}}_j(\eta)]$, for the Hermite "
        r"polynomials $\mathrm{He}_1 = \eta$, $\mathrm{He}_2 = \eta^2 - 1$ and so on, and the lag "
        r"only through powers of $\rho^l$."
    )
    entries = lags.in_letters(proposition)
    if not (entries and all(fits(each, 3) for each in entries)):
        yield Passage(kind="continued", text=text + " Each power gives a geometric series.")
        return
    text += " Summing the geometric series gives"
    if not setting.is_scalar:
        text += " the entries"
    yield Passage(kind="continued", text=text, key="lag-sum", latex=display(entries) + ".")
    if values := lags.of_quantile(proposition, entries):
        text = rf"For a quantile, {listed(map(inline, values))} whatever the error's law, where "
        yield Passage(kind="continued", text=text + r"$\phi$ is the standard normal density.")
