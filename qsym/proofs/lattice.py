"""The lattice terms that have one formula for a whole kind of design."""

import sympy as sp

from qsym.core.symbols import TAU
from qsym.lattice.order_statistics import OFFSET, bias_term, mse_term
from qsym.proofs import general, letters
from qsym.proofs.collecting import collected, times
from qsym.proofs.letters import FRACTION, POSITION, WEIGHT, Mean
from qsym.proofs.proposition import Proposition
from qsym.results.closed_forms import error_atoms


def of_sample_quantile(proposition: Proposition) -> dict[str, sp.Expr]:
    """For a mean of two neighbouring order statistics: its exact series less the expansion."""
    factors = {general.scalar_mean(o): factor for o, factor in proposition.factors.items()}
    factors[letters.M1] = general.in_scalars("m1").xreplace(factors)
    known = {OFFSET: POSITION - WEIGHT + sp.S.Half, TAU: proposition.score.level}
    exact = {"b": bias_term(1, WEIGHT), "m2": mse_term(2, WEIGHT)}
    found = {}
    for quantity in (q for q in exact if q in proposition.setting.quantities):
        gap = exact[quantity].xreplace(known) - general.in_scalars(quantity).xreplace(factors)
        names = {atom: proposition.letter(atom) for atom in error_atoms(gap)}
        found[quantity] = collected(gap.xreplace(names), names.values())
    return found


def step_covariance() -> sp.Expr:
    """Of two uniform steps whose sum is ρ, up to a whole number."""
    return times(-sp.S.Half, sp.bernoulli(2, FRACTION))


def of_line(proposition: Proposition) -> sp.Expr:
    """m2's term for an intercept and one continuous regressor.

    The two fitted rows are drawn with the weight f f̃ det(x, x̃)²/(2 det G), and that ratio of
    determinants is ℓ ℓ̃ − γ γ̃.
    """
    densities = sp.prod(
        proposition.means[general.row_factor((1,), other)] for other in (False, True)
    )
    ratio = letters.LEVERAGE * letters.OTHER_LEVERAGE - letters.CROSS * letters.OTHER_CROSS
    mean = Mean(densities * ratio * letters.OUTER["other", "w"])
    return times(step_covariance(), mean)
