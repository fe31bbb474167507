"""Finds the population root: the θ with E s(θ) = 0, to which the estimator tends."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy as sp
from scipy.optimize import root

from qsym.core.errors import InputError, option
from qsym.core.symbols import TAU, Floats, real_number
from qsym.equations.moments import Moments, is_finite
from qsym.equations.points import (
    COARSE,
    FAR,
    FINE,
    ROUGH,
    Grade,
    Points,
    spread_out,
    typical_rows,
)
from qsym.equations.row import Row
from qsym.equations.rule import Rule
from qsym.equations.surfaces import NARROW, quantile, reaches

_SOLVED = 1e-7  # of an equation's mean absolute value
_SAME_ROOT = 0.02  # of the mean absolute influence of one row
_TRIED, _SEARCHES = 60, 8
_MOST_POLISHING = 8
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Root:
    """`spread` is E|G⁻¹s|, each unknown's natural unit."""

    theta: Floats
    spread: Floats


def population_root(row: Row) -> Root:
    """Raises InputError unless there is one root, or one that is nearest to the given values."""
    system, search = row.system, _Search(row)
    if system.log_density is not None:
        return _polished(row, np.array([float(system.starts[u]) for u in system.unknowns]), 0)
    given = np.array([_start(row, unknown) for unknown in system.unknowns])
    roots = [] if np.isnan(given).any() else list(search.solved([given]))
    if not roots:
        starts = search.starts(given)
        roots = _distinct(list(search.solved(starts)))
        if not roots:
            _require_means(row, starts[0])
            raise InputError(_no_root(row))
    return _chosen(row, roots, given)


def _start(row: Row, unknown: sp.Symbol) -> float:
    value = real_number(row.system.starts.get(unknown, sp.nan))
    return np.nan if value is None else value


class _Search:
    """On a rough rule, with a Jacobian by differences."""

    def __init__(self, row: Row) -> None:
        self.row, self.k = row, row.system.k
        self._once = cache(lambda: Rule(row, np.ones(self.k), ROUGH).whole)

    def _points(self, theta: Floats) -> Points:
        has_cuts = self.row.switches or self.row.turning
        return Rule(self.row, theta, ROUGH).whole if has_cuts else self._once()

    def _means(self, theta: Floats) -> tuple[Floats, Floats]:
        """E s and E|s|."""
        points = self._points(theta)
        scores = self.row.score(points.values, theta)
        with np.errstate(all="ignore"):
            return scores @ points.weights, np.abs(scores) @ points.weights

    def starts(self, given: Floats) -> list[Floats]:
        """The most promising of many points that are made of the design's own magnitudes."""
        values = self._magnitudes()
        picks = (spread_out(_TRIED if self.k > 1 else 0, self.k) * values.size).astype(int)
        tried = np.vstack([np.tile(values, (self.k, 1)).T, values[picks]])
        near = np.where(np.isnan(given), tried, given + 0.1 * tried * np.maximum(np.abs(given), 1))
        tried = np.vstack([tried, near]) if np.isfinite(given).any() else tried
        tried = np.unique(np.vstack([tried, *self._through_the_data(given)]), axis=0)
        with np.errstate(all="ignore"):
            gaps = np.array([mean / size for mean, size in map(self._means, tried)])
        distances = np.nan_to_num(np.sum(gaps**2, axis=1), nan=np.inf).round(9)
        best = np.lexsort((np.abs(tried).sum(axis=1), distances))
        if self.k > 1:
            return list(tried[best[:_SEARCHES]])
        # On a line, a root shows as a change of sign or as a dip.
        turns, around = gaps[1:, 0] * gaps[:-1, 0] < 0, np.pad(distances, 1, constant_values=np.inf)
        is_near = (distances < around[:-2]) & (distances <= around[2:])
        is_near |= np.append(turns, False) | np.append(False, turns)
        return list(tried[[j for rank, j in enumerate(best) if is_near[j] or rank < 2]])

    def _through_the_data(self, given: Floats) -> Iterator[Floats]:
        """Far from the data a step is flat, so bring the switches' h near zero by least squares."""
        row = self.row
        rows, heights = typical_rows(row.laws, 200), row.function(*row.switches)
        for default in (0.1, 1.0) if row.switches else ():

            def gaps(theta: Floats) -> Floats:
                return np.nan_to_num(heights(rows, theta)).ravel().clip(-1e30, 1e30)

            yield root(gaps, np.where(np.isnan(given), default, given), method="lm").x

    def _magnitudes(self) -> Floats:
        row, system = self.row, self.row.system
        response = system.in_variables(system.response)
        typed = sp.Tuple(response, *system.equations).atoms(sp.Number)
        found = [0.1, 0.5, 1.0, 2.0, *sorted(abs(float(x)) for x in typed if x.is_finite)[-3:]]
        if response.free_symbols - set(row.laws) <= {TAU}:
            points = self._points(np.ones(self.k))
            y = row.function(response)(points.values, np.ones(self.k))[0]
            low, middle, high = (quantile(y, points.weights, p) for p in (0.2, 0.5, 0.8))
            found += [low, middle, high, high - low, 1 / (high - low or 1)]
        values = np.array([0.0, *found, *np.negative(found)])
        return np.unique(values[np.isfinite(values)])

    def solved(self, starts: list[Floats]) -> Iterator[Root]:
        for start in starts:
            size = self._means(start)[1]
            if not np.isfinite(size).all():
                continue

            def scaled(theta: Floats, size: Floats = size) -> Floats:
                found = self._means(theta)[0] / np.where(size > 0, size, 1)
                return np.where(np.isfinite(found), found, 1e30)

            options = {"maxiter": 25 * (self.k + 1), "xtol": 1e-11, "ftol": 1e-11, "factor": 1.0}
            theta = root(scaled, start, method="lm", options=options).x
            if np.isfinite(theta).all() and (found := self._if_root(theta)):
                yield found

    def _if_root(self, theta: Floats) -> Root | None:
        mean, size = self._means(theta)
        unit = np.abs(theta) + 1e-3
        moved = [self._means(theta + 1e-7 * each)[0] - mean for each in np.diag(unit)]
        with np.errstate(all="ignore"):
            jacobian = np.transpose(moved) / (1e-7 * unit)
            # An equation in the unknowns alone, such as r - a/b, has no size of its own.
            size = size + 1e-3 * np.abs(jacobian) @ unit
        if not (np.isfinite(size).all() and (np.abs(mean) <= _SOLVED * size).all()):
            return None
        return Root(
            theta, np.abs(np.linalg.pinv(jacobian / size.clip(1e-300)[:, None])).sum(axis=1)
        )


def _distinct(roots: list[Root]) -> list[Root]:
    kept: list[Root] = []
    for each in roots:
        if not any((abs(each.theta - old.theta) <= _SAME_ROOT * old.spread).all() for old in kept):
            kept.append(each)
    return kept


def _chosen(row: Row, roots: list[Root], given: Floats) -> Root:
    if len(roots) == 1:
        return _polished(row, roots[0].theta)
    distances = np.array([np.nansum((each.theta - given) ** 2) for each in roots])
    first, second = np.argsort(distances, kind="stable")[:2]
    if distances[first] < distances[second] / 2:
        return _polished(row, roots[first].theta)
    # Some may lie on a ridge, beside a pole, or where the equations are flat.
    regular, failure = [], None
    for each in roots:
        try:
            regular.append(_polished(row, each.theta))
        except InputError as error:
            failure = error
    if len(regular := _distinct(regular)) == 1:
        return regular[0]
    if failure and not regular:
        raise failure
    listed = [written(row, each.theta) for each in sorted(regular, key=lambda r: tuple(r.theta))]
    raise InputError(
        f"the equations have several population roots{_place(row)}: {'; '.join(listed[:4])}. Say "
        f"which is meant, as in {option('estimate', listed[-1].replace(' ', ''))}"
    )


def _polished(row: Row, theta: Floats, steps: int = _MOST_POLISHING) -> Root:
    """Newton's steps on the fine rule, and the checks of the root that they reach."""
    _require_means(row, theta)
    for step in range(steps + 1):
        moments = _at(row, theta, FINE)
        inverse = _inverse_jacobian(moments)
        points = moments.rule.whole
        with np.errstate(all="ignore"):
            influence = np.nan_to_num(inverse @ row.score(points.values, theta), posinf=0, neginf=0)
        spread = np.abs(influence) @ points.weights + 1e-6 * np.abs(theta)
        move = inverse @ moments[(0,)]
        if not (np.abs(move) > 1e-13 * (spread + np.abs(theta))).any() or step == steps:
            break
        theta = theta - move
    coarse = _at(row, theta, COARSE)
    # Beside a pole, each rule has roots of its own.
    if not (np.abs(inverse @ (coarse[(0,)] - moments[(0,)])) <= 1e-3 * spread).all():
        raise InputError(
            f"the equations' means cannot be integrated accurately near {written(row, theta)}: "
            "they have a pole, or their features are too many or too narrow"
        )
    if not (np.abs(move) <= 1e-6 * spread).all():
        raise InputError(_no_root(row))
    theta = np.where(np.abs(theta) < _ROUNDING * spread, 0.0, theta)
    # At a double root G is zero but for rounding, and so changes wholly within a tiny distance.
    before, after = (_at(row, theta + step * spread, COARSE)[(1,)] for step in (-1e-6, 2e-6))
    change = inverse @ (after - before)
    if not (np.isfinite(change).all() and np.abs(np.linalg.eigvals(change)).max() < 0.1):
        raise InputError(_singular(row, theta, "is singular, or has a jump,"))
    return Root(theta, spread)


def _at(row: Row, theta: Floats, grade: Grade) -> Moments:
    return Moments(Rule(row, theta, grade, list(NARROW * reaches(row, theta))))


def _inverse_jacobian(moments: Moments) -> Floats:
    row, theta, jacobian = moments.row, moments.theta, moments[(1,)]
    if not np.isfinite(jacobian).all():
        raise InputError(
            f"the Jacobian is not finite at {written(row, theta)}: the equations have a cusp or a "
            f"pole, or they overflow (a linear model's {option('score')} may have a cusp; a steep "
            "logistic is best written with tanh)"
        )
    gross = moments.gross((1,))
    try:
        inverse = np.linalg.inv(jacobian)
        condition = np.abs(np.linalg.eigvals(np.abs(inverse) @ gross)).max()
    except np.linalg.LinAlgError:
        condition = np.inf
    if not condition < 1e9:
        raise InputError(_singular(row, theta, "is singular"))
    return inverse


def _require_means(row: Row, theta: Floats) -> None:
    coarse, far = (Moments(Rule(row, theta, grade)).gross((0,)) for grade in (COARSE, FAR))
    for a in np.flatnonzero(~is_finite(coarse, far)):
        if not np.isnan(far[a]):
            raise InputError(
                f"equation {a + 1} has an infinite mean (E|s| does not converge), so the estimator "
                "tends to no root"
            )


def written(row: Row, theta: Floats) -> str:
    return ", ".join(
        f"{u} = {value:z.4g}" for u, value in zip(row.system.unknowns, theta, strict=True)
    )


def _place(row: Row) -> str:
    return "" if row.tau is None or not row.system.uses_tau else f" at tau = {float(row.tau):g}"


def _no_root(row: Row) -> str:
    example = option("estimate", f"{row.system.unknowns[0]}=2")
    advice = f"If there is one, say where to look, as in {example}"
    if row.switches and not row.continuous:
        advice = "With discrete data, the mean of a step jumps over zero"
    return (
        f"no population root was found{_place(row)}: the equations' means are not all zero at any "
        f"value that was tried. {advice}"
    )


def _singular(row: Row, theta: Floats, what: str) -> str:
    return (
        f"the Jacobian {what} at the population root ({written(row, theta)}), so the unknowns are "
        "not identified to first order"
    )
