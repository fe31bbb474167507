"""The error law centred at the estimator's target, at one tau: numbers for the kernels."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
import sympy as sp

from qsym.delta import Functional, regular_pieces
from qsym.design import Design
from qsym.errors import ConditionError
from qsym.kernels import density_atom, regular_terms, require_error_moments
from qsym.laws.discrete import AnyShape
from qsym.laws.shape import Sides
from qsym.pieces import Pieces
from qsym.symbols import DIGITS, Floats, U, density_symbol, named, normal_pdf, vectorised

_ROWS_AT_ONCE = 1000
_TROUBLE = ("jumps", "has a kink", "has no second derivative")


class Target:
    """The error is unit × (ξ − centre), where ξ follows the law's standard shape.

    Where a parameter is unset, `has_numbers` is False and the atoms stay symbols. A symbolic
    unit alone is no obstacle for a homogeneous score: it factors out.
    """

    def __init__(self, design: Design, tau: sp.Rational | None, symbolic: bool = False) -> None:
        self.design = design
        self.score = design.score.at(tau)
        self.shape = design.error.shape
        self.unit = design.error.scale
        self.has_numbers = not (
            symbolic
            or isinstance(self.shape, AnyShape)
            or self.shape.parameters
            or self.score.parameters
            or self.score.uses_tau
            or (self.score.degree is None and design.parameters and not design.is_separable)
            or (self.score.degree is None and self.unit.free_symbols)
        )
        self.assumes: dict[sp.Basic, None] = {}
        self._sides = cache(self.shape.sides)

    @cached_property
    def _stretch(self) -> float:
        """The unit in which the score is applied to ξ."""
        return 1.0 if self.score.degree is not None else float(self.unit)

    @cached_property
    def centre(self) -> sp.Expr:
        """The c with E ψ(unit (ξ − c)) = 0."""
        from scipy.optimize import brentq

        if self.score.level is not None:
            return self.shape.quantile(self.score.level)
        require_error_moments(self.design.error, self.score.psi)
        psi, stretch = self.score.psi, np.array([self._stretch])

        def mean(centre: float) -> float:
            return float(self._means(psi, centre, stretch)[0])

        median = float(self.shape.ppf(np.array([0.5]))[0])
        for width in self.shape.spread * 2.0 ** np.arange(-6, 60):
            low, high = median - width, median + width
            if mean(low) > 0 > mean(high):
                return self.shape.snap(brentq(mean, low, high, xtol=1e-15 * self.shape.spread))
        raise ConditionError("no shift of the error gives the score a mean of zero")

    def _means(
        self, function: Pieces, centre: float, stretch: Floats, mean_score: Floats | None = None
    ) -> Floats:
        """E function(stretch (ξ − centre)) for each stretch, given the copula's mean if any."""
        from scipy.special import ndtri_exp

        evaluate = _function(function)
        breaks = np.array([float(at) for at in function.breaks])
        found = []
        for start in range(0, stretch.size, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            cuts = centre + (breaks / stretch[rows, None] if breaks.any() else breaks)
            nodes, weights = self.shape.quadrature.rule(cuts)
            with np.errstate(all="ignore"):
                if mean_score is not None:
                    logits = self.shape.logit(nodes)
                    scores = -np.sign(logits) * ndtri_exp(-np.logaddexp(0, np.abs(logits)))
                    ratio = self._copula_ratio(np.clip(scores, -25, 25), mean_score[rows, None])
                    weights = weights * ratio
                terms = weights * evaluate(stretch[rows, None] * (nodes - centre))
                # 0 × inf arises only where a formula overflows in a far tail.
                terms = np.where(np.isnan(terms) & (weights < 1e-20), 0.0, terms)
                total, size = terms.sum(axis=-1), np.abs(terms).sum(axis=-1)
                rim = (np.abs(terms) * (weights < 1e-70)).sum(axis=-1)
                converged = np.isfinite(size) & (rim <= 1e-6 * size + 1e-50)
                found.append(np.where(converged, _without_noise(total, size), np.nan))
        means = np.concatenate(found)
        if not np.isfinite(means).all():
            raise ConditionError("a moment of the score is infinite, or too nearly so to compute")
        return means

    def mean(self, function: Pieces, stretch: float | None = None) -> sp.Expr:
        """E function(stretch (ξ − centre))."""
        mean = self._means(function, float(self.centre), np.array([stretch or self._stretch]))[0]
        return sp.Float(mean, DIGITS) if mean else sp.S.Zero

    def mean_in_units(self, function: Pieces) -> sp.Expr:
        """E function(u), for the centred error u."""
        return self.mean(function, float(self.unit))

    def density(self, order: int, at: sp.Expr = sp.S.Zero) -> sp.Expr:
        """A derivative of the centred error's density, if it and the lower ones exist there."""
        if not self.has_numbers:
            return density_atom(at, order)
        point = self.centre if at == 0 else self.shape.snap(float(self.centre + at / self.unit))
        sides = self._sides(point, max(order, 2))
        where = "the target" if at == 0 else f"the score's break u = {float(at):g}"
        if at == 0 and self.score.level is not None:
            self._require_positive(sides)
        for j in range(order + 1):
            left, right = sides.left[j], sides.right[j]
            size = (abs(sides.left[0] or 0) + abs(sides.right[0] or 0)) / self.shape.spread**j
            trouble = _TROUBLE[j] if j < len(_TROUBLE) else f"has no derivative of order {j}"
            if left is None or right is None:
                raise ConditionError(
                    f"the error's density {trouble if j else 'is infinite'} at {where}"
                )
            if abs(left - right) > sides.tolerance * (abs(left) + abs(right) + size):
                raise ConditionError(f"the error's density {trouble} at {where}")
            value = left if abs(left) > 1e-13 * size else sp.S.Zero
        return value / self.unit ** (order + 1)

    def _require_positive(self, sides: Sides) -> None:
        level = float(self.score.level or 0)
        step = min(level, 1 - level) / 2
        around = 2 * step / np.ptp(self.shape.ppf(np.array([level - step, level + step])))
        empty = [
            side[0] is not None and side[0] < 1e-7 * around for side in (sides.left, sides.right)
        ]
        if all(empty):
            raise ConditionError("the error's density is zero at the target")
        if any(empty):
            raise ConditionError("the target is at the edge of the error's support")

    def value(self, functional: Functional, degree: int) -> sp.Expr:
        """A functional's finite part. `degree` is the power of the unit in it, if it has one."""
        total = sp.Add(*(w * self.density(j, at) for (at, j), w in functional.points.items()))
        for term, integrand in regular_terms(self.score, functional):
            if integrand is not None:
                self.assumes |= dict.fromkeys(require_error_moments(self.design.error, integrand))
            if integrand is not None and self.has_numbers:
                number = self.mean(integrand)
                unit = 1 if self.score.degree is None else self.unit**degree
                term = term.as_coeff_Mul()[0] * number * unit
            total += term
        return total

    def conditional(
        self, functional: Functional, scale: Floats, mean_score: Floats | None
    ) -> Floats:
        """A functional's finite part given the regressors: at each scale and copula mean."""
        stretch, centre = float(self.unit) * scale, float(self.centre)
        integrand = regular_pieces(self.score, functional.regular)
        terms: list[Floats] = [np.zeros(scale.shape)]
        if any(part != 0 for part in integrand.parts):
            require_error_moments(self.design.error, integrand)
            terms.append(self._means(integrand, centre, stretch, mean_score))
        for (at, order), weight in functional.points.items():
            points = centre + float(at) / stretch
            if at == 0:
                standard = [float(self.density(j) * self.unit ** (j + 1)) for j in range(order + 1)]
                densities = [np.full(scale.shape, value) for value in standard]
            else:
                densities = [self._standard_density(j, points) for j in range(order + 1)]
            derivative = densities[order]
            if mean_score is not None:
                derivative = self._copula_derivative(densities, points, mean_score)
            terms.append(float(weight) * derivative / stretch ** (order + 1))
        return _without_noise(np.sum(terms, axis=0), np.abs(terms).sum(axis=0))

    def _standard_density(self, order: int, points: Floats) -> Floats:
        """Away from the target, the density's own jumps would add terms that are not kept."""
        if order == 0:
            return self.shape.pdf(points)
        density = self.shape.density
        edges = [*self.shape.kinks, *self.shape.support]
        if density is None or any(points.min() <= edge <= points.max() for edge in edges):
            raise ConditionError(
                "the error's density is not smooth everywhere that the scale carries the score's "
                "breaks"
            )
        inside = self.shape.pdf(points) > 0
        return np.where(inside, np.nan_to_num(_function(density.diff(order))(points)), 0.0)

    @cached_property
    def _copula_form(self) -> tuple[sp.Expr, sp.Symbol, sp.Symbol]:
        """The error's conditional density over its marginal one, in its normal score."""
        sd = self.design.regressors.error_spread
        score, mean = named("score"), named("mean")
        return sp.exp(score**2 / 2 - ((score - mean) / sd) ** 2 / 2) / sd, score, mean

    @cached_property
    def _copula_ratio(self) -> Callable[..., Floats]:
        return vectorised(*self._copula_form)

    def _copula_derivative(self, densities: list[Floats], points: Floats, mean: Floats) -> Floats:
        from scipy.special import ndtri

        ratio, score_symbol, mean_symbol = self._copula_form
        f = [density_symbol(j) for j in range(len(densities))]
        form = f[0] * ratio
        for _ in f[1:]:
            chain = sum(form.diff(a) * b for a, b in pairwise(f))
            form = chain + form.diff(score_symbol) * f[0] / normal_pdf(score_symbol)
        scores = np.clip(ndtri(self.shape.cdf(points)), -8, 8)
        return vectorised(form, score_symbol, mean_symbol, *f)(scores, mean, *densities)


def _without_noise(total: Floats, size: Floats) -> Floats:
    """Zero where a sum is only the rounding of its terms."""
    return np.where(np.abs(total) > 1e-13 * size, total, 0.0)


@cache
def _function(pieces: Pieces) -> Callable[..., Floats]:
    return vectorised(pieces.expression(), U)
