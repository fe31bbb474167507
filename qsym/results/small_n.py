"""Tells when n is too small for the expansion to be of use."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError
from qsym.core.rounding import about, percent
from qsym.core.symbols import Floats, U, real_number
from qsym.lattice.echoes import FADED, rows_by_rule, size_without_echoes
from qsym.model.design import Design
from qsym.moments.target import Target

_SWAMPS = 0.5  # of the first-order term
FEW_SPANS = 10  # of a predictor's memory; with fewer, a slope's bias is over 10% beyond b/n
_COARSE = 30.0  # an echo at a higher frequency adds too little for a warning


@dataclass(frozen=True)
class Kink:
    """A point where the error's density is not smooth, near one where the score is not.

    `distance` between the two is in the units of the error, before any scale.
    """

    distance: float
    words: str


def kinks(target: Target) -> list[Kink]:
    """One for each pair of such points. A distance within rounding is zero."""
    design, shape, unit = target.design, target.shape, real_number(target.unit)
    if not target.has_numbers or unit is None:
        return []
    rough = [(kink, "the density has a kink") for kink in shape.kinks]
    rough += [(end, "the support ends") for end in shape.support if end.is_finite]
    # A scale carries the other breaks across the error's law, and so smooths them.
    breaks = [at for at in target.score.psi.breaks if at == 0 or design.scale == 1]
    found = []
    for at, (point, what) in product(breaks, rough):
        distance = abs(unit * float(point - target.centre) - float(at))
        where = "the target" if at == 0 else f"the score's break u = {float(at):g}"
        is_apart = distance > 1e-12 * unit * shape.spread
        found.append(Kink(distance if is_apart else 0.0, f"{what} {distance:.2g} from {where}"))
    return found


def nearest_kink(target: Target) -> Kink | None:
    """The expansion is a Taylor series in the fit's error, and holds only up to this distance.

    A kink at no distance is left out: the derivation says itself what does not apply there.
    """
    apart = [kink for kink in kinks(target) if kink.distance]
    return min(apart, key=lambda kink: kink.distance, default=None)


@lru_cache(maxsize=16)
def _row_squares(design: Design) -> Floats | None:
    """E[x x′]/E[scale²], with any part of x that is the error itself left out."""
    x, expect = [column.subs(U, 0) for column in design.columns], design.regressors.expect
    try:
        size = expect(design.scale**2)
        squares = [real_number(expect((a * b).expand()) / size) for a, b in product(x, x)]
    except ConditionError:
        return None
    return None if None in squares else np.reshape(np.array(squares), (design.k, design.k))


def size_to_clear(kink: Kink, design: Design, m1: Floats) -> float:
    """The n at which the standard deviation of the fit, √(E[x′ m1 x]/n), is the kink's distance."""
    squares = _row_squares(design)
    return 0.0 if squares is None else float(np.sum(squares * m1)) / kink.distance**2


@lru_cache(maxsize=16)
def _size_without_echoes(target: Target) -> float:
    """The n by which every echo has fallen to a third. Several random regressors are not tried."""
    rows = rows_by_rule(target) if target.has_numbers and not target.design.parameters else None
    return size_without_echoes(target, rows, highest=_COARSE) / FADED if rows else 0.0


def small_n_cautions(
    target: Target, n: int, b: Floats | None, m1: Floats | None, m2: Floats | None
) -> tuple[dict[str, str], list[str]]:
    """Why "mse" or "mse_corrected" must be withheld at this n, and any warnings."""
    if m1 is None or (b is None and m2 is None):
        return {}, []
    withheld, causes = from_sizes_of_terms(n, b, m1, m2)
    kink = nearest_kink(target)
    if kink is not None and n < (needed := size_to_clear(kink, target.design, m1)):
        causes.append(
            f"{kink.words}, which is within the estimator's spread up to about n = {about(needed)}"
        )
    if n < (needed := _size_without_echoes(target)):
        causes.append(f"the scores lie almost on a lattice, up to about n = {about(needed)}")
    if n < (needed := FEW_SPANS * target.design.regressors.memory):
        causes.append(f"an ar1 regressor is close to a unit root, up to about n = {about(needed)}")
    return withheld, warnings(causes, target.score.level, n)


def from_sizes_of_terms(
    n: int, b: Floats | None, m1: Floats, m2: Floats | None
) -> tuple[dict[str, str], list[str]]:
    """What to withhold, and the causes for doubt, where the second order swamps the first."""
    variance = np.diag(m1)
    second = np.zeros(variance.size) if m2 is None else np.diag(m2)
    squared_bias = np.zeros(variance.size) if b is None else b[:, 0] ** 2
    withheld, causes = {}, []
    if (variance + second / n <= 0).any():
        withheld["mse"] = f"m1/n + m2/n^2 is not positive at n = {n}"
    elif m2 is not None and (variance + (second - squared_bias) / n <= 0).any():
        withheld["mse_corrected"] = f"m1/n + (m2 - b^2)/n^2 is not positive at n = {n}"
    share = (np.maximum(np.abs(second), squared_bias) / variance).max() / n
    if share >= _SWAMPS:
        causes.append(
            f"the second-order term is {percent(share)} of the first, and falls to 10% "
            f"only near n = {about(10 * share * n)}"
        )
    return withheld, causes


def warnings(causes: list[str], tau: sp.Expr | None, n: int) -> list[str]:
    where = f"n = {n}" if tau is None else f"tau = {float(tau):g}, n = {n}"
    return [f"The expansion may be of no use at {where}: {cause}." for cause in causes]
