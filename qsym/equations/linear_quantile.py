"""Recognises a linear quantile regression among systems, to borrow its lattice terms.

With discrete regressors those are derived only for s = A x (H(h) − p) with h = x′θ − y, where h at
the root is σ(x) times the error less its quantile.
"""

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError, option
from qsym.core.symbols import U
from qsym.equations.points import typical_rows
from qsym.equations.surfaces import Surfaces
from qsym.expansion.delta import Method
from qsym.lattice.positions import NeedsSize
from qsym.lattice.terms import LatticeTerm, lattice_term
from qsym.model.design import Design
from qsym.model.estimators import ESTIMATORS
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.results.quantities import lattice_values

_ROWS = 2000
_SAME = 1e-8


def as_linear_quantile(surfaces: Surfaces) -> Population | None:
    """The linear design's population, with the same unknowns in the same order."""
    row, system, theta = surfaces.row, surfaces.row.system, surfaces.theta
    if len(row.switches) != 1 or row.pivot != U or system.regressors.error_loadings:
        return None
    h, rows = row.switches[0], typical_rows(row.laws, _ROWS)
    if not h.is_polynomial(*row.laws, *system.unknowns):
        return None
    h *= -1 if row.function(h.diff(U))(rows, theta)[0, 0] > 0 else 1
    columns, scale = [sp.expand(h.diff(each)) for each in system.unknowns], -h.diff(U)
    if sp.Tuple(scale, *columns).has(U, *system.unknowns):
        return None
    heights, scales, *x = row.function(h, scale, *columns)(rows, theta)
    target = heights / scales + rows[U]
    unit = float(system.error.scale) * system.error.shape.spread
    if not (scales > 0).all() or np.ptp(target) > _SAME * unit:
        return None
    level = float(system.error.shape.cdf(system.error.standardise(target[:1]))[0])
    tau = sp.Rational(level).limit_denominator(10_000)
    plain, scores = np.transpose(x * ((heights > 0) - level)), row.score(rows, theta).T
    gaps = scores - plain @ np.linalg.lstsq(plain, scores, rcond=None)[0]
    if abs(tau - level) > _SAME or (np.abs(gaps) > _SAME * np.abs(scores).max(axis=0)).any():
        return None
    design = Design(
        ESTIMATORS["qr"], system.error, system.regressors, system.terms,
        columns=tuple(columns), instruments=tuple(columns), scale=scale, ties="midpoint",
        rank=None, quantile_type=None, iv=None, values={}, summary=(), notes=(),
    )  # fmt: skip
    return Population(design, Target(design, tau), Method())


def borrowed_term(linear: Population, quantity: str) -> LatticeTerm | None:
    try:
        term = lattice_term(linear, quantity)
    except NeedsSize:
        raise ConditionError(
            f"its lattice term has no formula for every n; {option('estimator', 'qr')} gives it"
        ) from None
    if term is None:
        return None
    known = lattice_values(linear.design, {}, linear.target.score.level, None)
    return LatticeTerm(term.value.xreplace(known), term.definitions)
