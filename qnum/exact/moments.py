"""Chooses an exact method for a design, and says whether its bound is small enough to use."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp

from qnum.exact.centred import EPSILON, centred_law, gauss_panels
from qnum.exact.density import Density
from qnum.exact.one_coefficient import OneCoefficient, lattice_unit, row_law
from qnum.exact.order_statistics import group_moments
from qnum.exact.tails import Effort
from qnum.moments import Moments
from qnum.problem import checked_tau, derivation_of
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats, U, vectorised
from qsym.lattice.kinds import Lattice, discrete_directions, groups, has_fixed_sizes, lattice_of
from qsym.model.design import Design
from qsym.moments.target import Target
from qsym.results.derivation import Derivation, as_floats
from qsym.results.existence import TailIndex, tail_index

_USABLE = 1e-4  # an error, relative to the root MSE or the MSE, at which simulation can compete
_USABLE_DENSITY = 1e-3  # several coefficients take longer to simulate
_BEYOND_SIMULATION = 100_000  # from this n on, any figure with its bound is better than none
_MOST_ROWS = 2000  # distinct values of a discrete regressor


class NotCovered(ConditionError):
    """No exact method applies to this kind of design, at any n."""


def exact_moments(design: Design, tau: object, n: int) -> Moments:
    """The bias and MSE at this n by numerical integration, with a bound on the error.

    Covers up to three coefficients under a monotone score. Where the estimator's density is
    known, `marginals` gives each coefficient's median bias, coverage and density. Raises
    `ConditionError` for other designs, and where no small bound can be had.

    >>> from qsym import read_design
    >>> round(float(exact_moments(read_design("normal(0, 1)"), 0.5, 11).mse[0, 0]), 6)
    0.137162
    >>> line = exact_moments(read_design("normal(0, 1)", x="uniform(0, 1)"), 0.25, 50)
    >>> round(float(line.mse[1, 1]), 5), round(line.marginals[1].coverage, 3)
    (0.45703, 0.947)
    """
    design.check_n(n)
    tau = checked_tau(design, tau, "an exact moment")
    derivation = derivation_of(design)
    return with_marginals(derivation, tau, compute(derivation, tau, n, design.rank))


def with_marginals(derivation: Derivation, tau: sp.Rational | None, found: Moments) -> Moments:
    """One coefficient's moments come from its tails, so its density is found only on request."""
    if derivation.design.k > 1 or found.bias is None or found.bias_se is None:
        return found
    with suppress(ConditionError):
        other = _density(derivation, tau, found.n, Effort(1e-6)).moments(_USABLE_DENSITY)
        assert other.bias is not None and other.bias_se is not None
        # The density is that of the equation's root, and a rule for ranks may take another value.
        if abs(other.bias - found.bias) <= other.bias_se + found.bias_se:
            return replace(found, marginals=other.marginals)
    return found


def least_work(derivation: Derivation, tau: sp.Rational | None, n: int) -> float:
    """For one n, in about nanoseconds. The methods other than the density's count as free."""
    if not _needs_density(derivation.design):
        return 0.0
    return _density(derivation, tau, n, effort_at(n)).least_work()


def compute(derivation: Derivation, tau: sp.Rational | None, n: int, rank: int | None) -> Moments:
    """For any n up to about 1e13. It aims at five digits of the MSE's term in 1/n²."""
    return compute_with(derivation, tau, n, rank, effort_at(n))


def effort_at(n: int) -> Effort:
    return Effort(max(min(1e-5 / n, 1e-7), 1e-14))


def compute_with(
    derivation: Derivation, tau: sp.Rational | None, n: int, rank: int | None, effort: Effort
) -> Moments:
    design, target = derivation.design, derivation.population(tau).target
    _require_independent_rows(design)
    tails = tail_index(design, tau, n, rank)
    usable = _USABLE if n < _BEYOND_SIMULATION else np.inf
    notes: tuple[str, ...] = ()
    if _needs_density(design):
        density = _density(derivation, tau, n, effort)
        return density.moments(_USABLE_DENSITY).where_finite(tails)
    if lattice_of(design) is Lattice.GROUPS:
        _require_groups(design, tails)
        if tails.index <= 1:
            return Moments(n, "exact").where_finite(tails)
        effort = replace(effort, tolerance=effort.tolerance / 1000)  # digits are cheap here
        index = min(tails.index, tails.rare)
        bias, bias_error, mse, mse_error = group_moments(target, n, rank, index, effort)
        if not has_fixed_sizes(design):
            notes = ("The exact moments are conditional on no group of rows being empty.",)
    else:
        _require_one_coefficient(target)
        _require_no_far_mass(target, effort)
        unit = float(np.sqrt(_first_order_covariance(derivation, tau, n, tails)[0, 0]))
        method = OneCoefficient(target, n, unit, effort, usable)
        values, errors = method.moments(min(tails.index, tails.rare))
        bias, bias_error = values[:1], errors[:1]
        mse, mse_error = values[1:, None], errors[1:, None]
    size: Floats = np.sqrt(np.diag(mse))
    bias_error = bias_error + 4 * EPSILON * np.abs(bias)
    mse_error = mse_error + 8 * EPSILON * np.outer(size, size)
    if tails.index > 2:
        worst = max((bias_error / size).max(), (np.diag(mse_error) / size**2).max())
    else:
        worst = (bias_error / (np.abs(bias) + float(target.unit) * target.shape.spread)).max()
    if not worst < usable:
        raise ConditionError("the integrals for the exact moments did not converge")
    return Moments(n, "exact", bias, bias_error, mse, mse_error, notes=notes).where_finite(tails)


def _require_independent_rows(design: Design) -> None:
    if design.regressors.persistent:
        raise NotCovered("exact moments need independent rows, which an ar1 regressor rules out")


def _needs_density(design: Design) -> bool:
    return design.k > 1 and lattice_of(design) is not Lattice.GROUPS


def _density(derivation: Derivation, tau: sp.Rational | None, n: int, effort: Effort) -> Density:
    design, target = derivation.design, derivation.population(tau).target
    _require_independent_rows(design)
    if design.k > 3:
        raise NotCovered("exact moments cover up to three coefficients")
    if design.has_instruments or design.iv or design.shares_error or design.regressors.correlations:
        raise NotCovered("exact moments need regressors that are exogenous and independent")
    if not target.score.is_monotone:
        raise NotCovered("exact moments need a monotone score")
    if target.score.is_step:
        level, has_intercept = target.score.level, design.columns[0] == 1
        is_summed = level is not None and has_intercept and (design.k > 1 or n * level % 1 != 0)
        if discrete_directions(design)[0] > int(is_summed):
            raise NotCovered(
                "under a step score with whole-number regressors the optimum is often not unique, "
                "and the exact density does not follow the tie rule"
            )
    _require_no_far_mass(target, effort)
    covariance = _first_order_covariance(derivation, tau, n, tail_index(design, tau, n, None))
    return Density(target, n, covariance, effort)


def _require_groups(design: Design, tails: TailIndex) -> None:
    shares = [group.share for group in groups(design)]
    if not has_fixed_sizes(design) and (design.k > 2 or (design.k == 2 and sum(shares) != 1)):
        raise NotCovered("exact moments cover at most two groups of random size")
    if tails.rare <= 2.5 or 1 < tails.index < 1.2 or 2 < tails.index < 2.2:
        raise ConditionError("the error's tails are too heavy for the exact integrals")


def _require_no_far_mass(target: Target, effort: Effort) -> None:
    """The integrals end where v² P(|ψ| > v) has become negligible, so it must not rise again."""
    law = centred_law(target.shape, target.centre)
    nodes, widths = gauss_panels(law.edges, 8)
    chances = law.weights(law.edges, nodes, widths).ravel()
    psi = vectorised(target.score.psi.expression(), U)(float(target.unit) * nodes.ravel())
    squares = np.where(chances > 0, psi, 0.0) ** 2
    order = np.argsort(squares)
    squares, chances = squares[order] / (chances @ squares), chances[order]
    shares = (squares * np.cumsum(chances[::-1])[::-1])[squares > 1]
    is_past_the_end = np.minimum.accumulate(shares) < 100 * effort.tolerance
    if (shares[is_past_the_end] > 1000 * effort.tolerance).any():
        raise ConditionError("a part of the error's law is too rare and far out for the integrals")


def _require_one_coefficient(target: Target) -> None:
    design = target.design
    variables = design.columns[0].free_symbols
    if not (
        design.k == 1
        and not (design.has_instruments or design.iv or design.regressors.error_loadings)
        and len(variables) <= 1
        and design.scale.free_symbols <= variables <= set(design.regressors.variables)
        and target.score.is_monotone
    ):
        raise NotCovered(
            "exact moments for one coefficient need a monotone score, and one exogenous variable"
        )
    law = row_law(target)
    if law.atoms is not None and law.atoms.x.size > _MOST_ROWS:
        raise NotCovered(f"exact moments cover a discrete regressor with up to {_MOST_ROWS} values")
    if law.atoms is not None and not law.pieces and lattice_unit(law) is None:
        raise NotCovered(
            "exact moments cover a step score with a discrete regressor only where their values "
            "lie on a coarse lattice"
        )


def _first_order_covariance(
    derivation: Derivation, tau: sp.Rational | None, n: int, tails: TailIndex
) -> Floats:
    expansion = derivation.expansion(tau)
    variance = as_floats(expansion.values.get("m1"))
    if variance is None or min(tails.index, tails.rare) <= 2.5:
        raise ConditionError(
            expansion.reasons.get("m1")
            or tails.missing(2, n)
            or "the estimator's tails are too heavy to integrate"
        )
    return variance / n
