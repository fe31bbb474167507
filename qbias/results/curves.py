"""The coefficient b of the bias over a fine grid of tau, for a plot."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from qbias.results.records import finite
from qbias.results.study import Curve
from qsym import Derivation, QbiasError
from qsym.claims.claim import ReadClaim
from qsym.claims.verdict import DERIVED
from qsym.core.symbols import Floats
from qsym.equations.derivation import AnyDerivation, SystemDerivation
from qsym.lattice.kinds import Lattice, lattice_of
from qsym.results.derivation import as_floats

LESS_LATTICE = "derived, no lattice term"

_CURVE_POINTS = 25
_COSTLY_CURVE_POINTS = 13


def bias_curves(
    derivation: AnyDerivation, claims: Sequence[ReadClaim], taus: Sequence[float | None]
) -> list[Curve]:
    # Where the error's part does not factor out, each tau needs its own quadrature.
    is_cheap = isinstance(derivation, Derivation) and derivation.design.is_separable
    points = _CURVE_POINTS if is_cheap else _COSTLY_CURVE_POINTS
    grid = _grid([tau for tau in taus if tau is not None], points)
    return [
        Curve(term=term, label=label, tau=list(map(float, grid)), b=list(map(finite, values)))
        for (term, label), values in _curves(derivation, claims, grid).items()
    ]


def _grid(taus: list[float], points: int) -> list[sp.Rational]:
    """From 0.1 to 0.9 at least, and closer together at the ends, where b bends most."""
    low, high = min([*taus, 0.1]), max([*taus, 0.9])
    even = np.linspace(np.arcsin(low**0.5), np.arcsin(high**0.5), points)
    return [sp.Rational(f"{tau:.6g}") for tau in np.sin(even) ** 2]


def _curves(
    derivation: AnyDerivation, claims: Sequence[ReadClaim], grid: list[sp.Rational]
) -> dict[tuple[str, str], list[float]]:
    """A lattice term jumps between any two values of tau, so the curve leaves it out."""
    design = derivation.design
    if not design.uses_tau or design.parameters:
        return {}
    smooth = [c for c in claims if c.claim.quantity == "bias" and not c.depends_on_lattice]
    # One tau at a time, since only a few of a system's populations are kept.
    found = {tau: (_derived(derivation, tau), [_claimed(c, tau) for c in smooth]) for tau in grid}
    values = [b for b, _ in found.values()]
    if isinstance(derivation, Derivation):
        is_smooth = lattice_of(derivation.design) in (Lattice.NONE, Lattice.LINE)
    else:
        known = [tau for tau, (b, _) in found.items() if b is not None]
        is_smooth = not any(derivation.population(tau).lattice.reaches_bias for tau in known[-1:])
    curves = {
        (term, DERIVED if is_smooth else LESS_LATTICE): [
            np.nan if b is None else b[j, 0] for b in values
        ]
        for j, term in enumerate(design.terms)
    }
    whole = list(dict.fromkeys(each.claim for each in smooth))
    for i, claim in enumerate(smooth):
        label = claim.claim.name or f"claim {whole.index(claim.claim) + 1}"
        curves[design.terms[claim.index[0]], label] = [own[i] for _, own in found.values()]
    return {key: curve for key, curve in curves.items() if np.isfinite(curve).any()}


def _derived(derivation: AnyDerivation, tau: sp.Rational) -> Floats | None:
    try:
        if isinstance(derivation, SystemDerivation):
            population = derivation.population(tau)
            return population.without_rounding(population.total("b"))[:, None]
        return as_floats(derivation.expansion(tau).smooth.get("b"))
    except QbiasError:  # a system need not have a root at every tau
        return None


def _claimed(claim: ReadClaim, tau: sp.Rational) -> float:
    try:
        return claim.in_n(tau).coefficients(1)[0]
    except QbiasError:
        return np.nan
