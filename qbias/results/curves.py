"""The coefficient b of the bias over a fine grid of tau, for a plot."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from qbias.results.records import finite
from qbias.results.study import Curve
from qsym import ConditionError, Derivation
from qsym.claims.claim import ReadClaim
from qsym.lattice.kinds import Lattice, lattice_of
from qsym.results.derivation import as_floats

_CURVE_POINTS = 25
_COSTLY_CURVE_POINTS = 9


def bias_curves(
    derivation: Derivation, claims: Sequence[ReadClaim], taus: Sequence[float | None]
) -> list[Curve]:
    # Where the error's part does not factor out, each tau needs its own quadrature.
    points = _CURVE_POINTS if derivation.design.is_separable else _COSTLY_CURVE_POINTS
    grid = _grid([tau for tau in taus if tau is not None], points)
    return [
        Curve(term=term, label=label, tau=list(map(float, grid)), b=list(map(finite, values)))
        for (term, label), values in _curves(derivation, claims, grid).items()
    ]


def _grid(taus: list[float], points: int) -> list[sp.Rational]:
    low, high = (
        (min(taus), max(taus)) if len(set(taus)) > 1 else (min([*taus, 0.1]), max([*taus, 0.9]))
    )
    return [sp.Rational(f"{tau:.6g}") for tau in np.linspace(low, high, points)]


def _curves(
    derivation: Derivation, claims: Sequence[ReadClaim], grid: list[sp.Rational]
) -> dict[tuple[str, str], list[float]]:
    """b between the given tau, where it is a smooth function of tau alone."""
    design = derivation.design
    if (
        not design.score.uses_tau
        or design.parameters
        or lattice_of(design) not in (Lattice.NONE, Lattice.LINE)
    ):
        return {}
    values = [as_floats(derivation.at(tau).b) for tau in grid]
    curves = {
        (term, "derived"): [np.nan if b is None else b[j, 0] for b in values]
        for j, term in enumerate(design.terms)
    }
    smooth = [c for c in claims if c.claim.quantity == "bias" and not c.depends_on_lattice]
    whole = list(dict.fromkeys(each.claim for each in smooth))
    for claim in smooth:
        label = claim.claim.name or f"claim {whole.index(claim.claim) + 1}"
        curves[design.terms[claim.index[0]], label] = [_claimed(claim, tau) for tau in grid]
    return {key: curve for key, curve in curves.items() if np.isfinite(curve).any()}


def _claimed(claim: ReadClaim, tau: sp.Rational) -> float:
    try:
        return claim.in_n(tau).coefficients(1)[0]
    except ConditionError:
        return np.nan
