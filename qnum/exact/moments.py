"""Chooses an exact method for a design, and bounds its error."""

from collections.abc import Callable

import numpy as np
import sympy as sp

from qnum.exact.inversion import Inversion
from qnum.exact.order_statistics import group_moments
from qnum.moments import Moments
from qnum.problem import checked_tau, derivation_of
from qsym.derivation import Derivation, as_floats
from qsym.design import Design
from qsym.errors import ConditionError
from qsym.existence import tail_index
from qsym.lattice_kinds import Lattice, has_fixed_sizes, lattice_of
from qsym.symbols import Floats

# For a quadrature order: the bias, the MSE, and any errors that the method knows of itself.
Method = Callable[[int], tuple[Floats, Floats, float, float]]

_ORDERS = (8, 12, 18, 27)
_GOOD, _USABLE = 1e-8, 1e-5  # errors relative to the root MSE and the MSE
_ROUNDING = 1e-13


class NotCovered(ConditionError):
    """No exact method applies to this kind of design, at any n."""


def exact_moments(design: Design, tau: object, n: int) -> Moments:
    """The bias and MSE at this n by numerical integration, with a bound on the error.

    Covers order statistics, one binary regressor, and one continuous regressor or an intercept
    alone under any monotone score. Raises `ConditionError` for other designs.

    >>> from qsym import read_design
    >>> round(float(exact_moments(read_design("normal(0, 1)"), 0.5, 11).mse[0, 0]), 6)
    0.137162
    """
    design.check_n(n)
    tau = checked_tau(design, tau, "an exact moment")
    return compute(derivation_of(design), tau, n, design.rank)


def compute(derivation: Derivation, tau: sp.Rational | None, n: int, rank: int | None) -> Moments:
    """The bound is twice the change from a rule with two thirds of the points, plus cut tails."""
    design = derivation.design
    tails = tail_index(design, tau, n, rank)
    method = _method(derivation, tau, n, rank)
    if tails.index <= 1:
        return Moments(n, "exact").where_finite(tails)
    previous = method(_ORDERS[0])
    for order in _ORDERS[1:]:
        bias, mse, bias_slack, mse_slack = method(order)
        with np.errstate(invalid="ignore"):
            size = np.sqrt(np.diag(mse)) if tails.index > 2 else np.abs(bias) + 1e-300
            bias_error = 2 * np.abs(bias - previous[0]) + bias_slack + _ROUNDING * size
            mse_error = 2 * np.abs(mse - previous[1]) + mse_slack + _ROUNDING * np.outer(size, size)
            worst = max(
                (bias_error / size).max(),
                (tails.index > 2 and (np.diag(mse_error) / size**2).max()),
            )
        if worst < _GOOD or (worst < _USABLE and order > _ORDERS[1]):
            break
        previous = bias, mse, bias_slack, mse_slack
    if not worst < _USABLE:
        raise ConditionError("the integrals for the exact moments did not converge")
    notes: tuple[str, ...] = ()
    if lattice_of(design) is Lattice.GROUPS and not has_fixed_sizes(design):
        notes = ("The exact moments are conditional on no group of rows being empty.",)
    return Moments(n, "exact", bias, bias_error, mse, mse_error, notes=notes).where_finite(tails)


def _method(derivation: Derivation, tau: sp.Rational | None, n: int, rank: int | None) -> Method:
    design, target = derivation.design, derivation.population(tau).target
    tails = tail_index(design, tau, n, rank)
    if lattice_of(design) is Lattice.GROUPS:
        if tails.rare <= 2.5 or 1 < tails.index < 1.2 or 2 < tails.index < 2.2:
            raise ConditionError("the error's tails are too heavy for the exact integrals")
        return lambda order: (*group_moments(target, n, rank, order), 0.0, 0.0)
    variables = design.columns[0].free_symbols
    laws = [design.regressors.laws.get(v) for v in variables]
    if not (
        design.k == 1
        and not (design.has_instruments or design.iv)
        and len(variables) <= 1
        and design.scale.free_symbols <= variables
        and all(law is not None and not law.shape.discrete for law in laws)
        and lattice_of(design) is Lattice.NONE
        and target.score.is_monotone
    ):
        raise NotCovered(
            "exact moments cover order statistics, one binary regressor, and one continuous "
            "regressor without an intercept"
        )
    expansion = derivation.expansion(tau)
    variance = as_floats(expansion.values.get("m1"))
    if variance is None or min(tails.index, tails.rare) <= 2.5:
        raise ConditionError(
            expansion.reasons.get("m1", "the estimator's tails are too heavy to integrate")
        )

    def invert(order: int) -> tuple[Floats, Floats, float, float]:
        unit = float(np.sqrt(variance[0, 0] / n))
        (bias, mse), slack = Inversion(target, n, order).moments(unit, min(tails.index, tails.rare))
        return np.array([bias]), np.array([[mse]]), slack[0], slack[1]

    return invert
