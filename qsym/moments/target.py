"""The error law centred at the estimator's target, at one tau: numbers for the error factors."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np
import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.core.errors import ConditionError
from qsym.core.symbols import DIGITS, Floats, U, density_symbol, named, normal_pdf, vectorised
from qsym.expansion.delta import RATIOS, Functional, psi_symbol, regular_pieces
from qsym.laws.discrete import AnyShape
from qsym.laws.shape import Sides
from qsym.model.design import Design
from qsym.moments import by_parts, roots
from qsym.moments.error_factors import density_atom, regular_terms, require_error_moments

_ROWS_AT_ONCE = 1000
_ON_EDGE = 1e-10  # of the law's spread: the centre is known no better
_MOST_ROUNDING = 1e-5
_TROUBLE = ("jumps", "has a kink", "has no second derivative")


class Target:
    """The error is unit × (ξ − centre), where ξ follows the law's standard shape.

    Where a parameter is unset, `has_numbers` is False and the atoms stay symbols. A symbolic
    unit alone is no obstacle for a homogeneous score: it factors out.
    """

    def __init__(self, design: Design, tau: sp.Rational | None, symbolic: bool = False) -> None:
        self.design, self.tau = design, tau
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
        self._density_at = cache(self._new_density_at)
        self._roots_at = cache(self._find_roots)
        self._local_density = cache(partial(by_parts.local_density, self.shape))

    @cached_property
    def stretch(self) -> float:
        """The unit in which the score is applied to ξ."""
        return 1.0 if self.score.degree is not None else float(self.unit)

    @cached_property
    def centre(self) -> sp.Expr:
        """The c with E ψ(unit (ξ − c)) = 0; of several, the one with the least expected loss."""
        if self.score.level is not None:
            return self.shape.quantile(self.score.level)
        return self.shape.snap(self._roots.best)

    @property
    def _roots(self) -> roots.Roots:
        return self._roots_at(self.stretch)

    def _find_roots(self, stretch: float) -> roots.Roots:
        require_error_moments(self.design.error, self.score.psi)

        def mean(shifts: Floats) -> Floats:
            return self._integrals(self.score.psi, shifts, np.full(shifts.size, stretch))

        if self.score.is_monotone:
            return roots.only_root(mean, self.shape)
        try:
            return roots.every_root(mean, self.shape, self.score.turns / stretch)
        except roots.TiedRoots as tie:
            first, second = map(self._as_typed, tie.shifts)
            raise ConditionError(
                f"the expected loss is least at both {first} and {second} of the error, so the "
                "estimator has no one target and the expansion does not apply"
            ) from None

    def mean_score(self, shifts: Floats) -> Floats:
        """E ψ(stretch (ξ − centre − shift)) for each shift. NaN where it overflows."""
        stretch = np.full(shifts.size, self.stretch)
        return self._integrals(self.score.psi, float(self.centre) + shifts, stretch)

    def require_least_loss(self, scale: float) -> None:
        """Raise unless the centre is the loss's global minimiser at this scale too."""
        best = self._roots_at(float(self.unit) * scale).best
        if abs(best - float(self.centre)) > 1e-6 * self.shape.spread:
            raise ConditionError(
                "no one shift of the error minimises the expected loss at every value of the "
                "regressors"
            )

    def _as_typed(self, shift: float) -> str:
        """A point of the standard shape as a value of the error as the user gave it."""
        return str(sp.N(self.design.error.loc + self.unit * self.shape.snap(shift), 4))

    @property
    def notes(self) -> tuple[str, ...]:
        """Which root is meant, where the score's mean has several."""
        if not self.has_numbers or self.score.is_monotone:
            return ()
        try:
            best, others = self._roots.best, self._roots.others
        except ConditionError:  # the results give this as their reason
            return ()
        if not others:
            return ()
        nearest = sorted(sorted(others, key=lambda root: abs(root - best))[:4])
        listed = ", ".join(map(self._as_typed, nearest))
        if len(others) > 4:
            listed += ", ..."
        return (
            f"The score's mean has {len(others) + 1} roots. The target is the error's value "
            f"{self._as_typed(best)}, which minimises the expected loss, and the results are for "
            f"the sample's root next to it. The others are at {listed}.",
        )

    def cuts(self, stretch: float | None = None) -> Floats:
        """The u at which the law's quadrature must be cut, beside the score's breaks."""
        if self.score.is_step or self.score.parameters or self.score.uses_tau:
            return np.empty(0)
        points, widths = self.score.bends
        return np.unique(points[widths < (stretch or self.stretch) * self.shape.spread / 4])

    def _integrals(
        self,
        function: Pieces,
        centre: Floats,
        stretch: Floats,
        mean_probit: Floats | None = None,
        windows: Sequence[tuple[float, float]] = (),
    ) -> Floats:
        """E function(stretch (ξ − centre)) for each pair, given the copula's mean if any.

        The u within `windows` are left out. NaN where the integral does not converge.
        """
        evaluate = _function(function)
        breaks = np.union1d(np.array(function.breaks, dtype=float), self.cuts(stretch.max()))
        for low, high in windows:
            breaks = np.union1d(breaks[(breaks < low) | (breaks > high)], [low, high])
        at_once = max(1, _ROWS_AT_ONCE * 20 // max(breaks.size, 20))
        found = []
        for start in range(0, stretch.size, at_once):
            rows = slice(start, start + at_once)
            if breaks.any() or np.ptp(centre):
                cuts = centre[rows, None] + breaks / stretch[rows, None]
            else:
                cuts = centre[0] + breaks  # one rule serves every row
            nodes, weights = self.shape.quadrature.rule(cuts)
            with np.errstate(all="ignore"):
                if mean_probit is not None:
                    ratio = self._copula_ratio(self._probits(nodes), mean_probit[rows, None])
                    weights = weights * ratio
                u = stretch[rows, None] * (nodes - centre[rows, None])
                terms = weights * evaluate(u)
                for low, high in windows:
                    terms[(low < u) & (u < high)] = 0.0
                # 0 × inf arises only where a formula overflows in a far tail, or on a cusp.
                terms = np.where(np.isnan(terms) & (weights < 1e-13), 0.0, terms)
                total, size = terms.sum(axis=-1), np.abs(terms).sum(axis=-1)
                rim = (np.abs(terms) * (weights < 1e-70)).sum(axis=-1)
                converged = np.isfinite(size) & (rim <= 1e-6 * size + 1e-50)
                found.append(np.where(converged, _without_noise(total, size), np.nan))
        return np.concatenate(found)

    def _probits(self, nodes: Floats) -> Floats:
        """Φ⁻¹(F(ξ)), accurate in both tails."""
        from scipy.special import ndtri_exp

        logits = self.shape.logit(nodes)
        return np.clip(-np.sign(logits) * ndtri_exp(-np.logaddexp(0, np.abs(logits))), -25, 25)

    def mean_with_probit(self, function: Pieces, factor: Callable[[Floats], Floats]) -> sp.Expr:
        """E[function(stretch (ξ − centre)) factor(Φ⁻¹(F(ξ)))], for a function with a variance."""
        centre, breaks = float(self.centre), np.array(function.breaks, dtype=float)
        cuts = centre + np.union1d(breaks, self.cuts()) / self.stretch
        nodes, weights = self.shape.quadrature.rule(cuts)
        with np.errstate(all="ignore"):
            values = _function(function)(self.stretch * (nodes - centre))
            terms = weights * values * factor(self._probits(nodes))
        terms = np.where(np.isnan(terms) & (weights < 1e-13), 0.0, terms)
        if not np.isfinite(terms).all():
            raise roots.infinite_moment()
        mean = float(_without_noise(terms.sum(), 100 * np.abs(terms).sum()))
        return sp.Float(mean, DIGITS) if mean else sp.S.Zero

    def _means(
        self, function: Pieces, stretch: Floats, mean_probit: Floats | None = None
    ) -> Floats:
        centre = np.full(stretch.size, float(self.centre))
        means = self._integrals(function, centre, stretch, mean_probit)
        if not np.isfinite(means).all():
            raise roots.infinite_moment()
        return means

    def mean(self, function: Pieces, stretch: float | None = None) -> sp.Expr:
        """E function(stretch (ξ − centre)). The function may have one of `RATIOS` as a factor."""
        stretch = stretch or self.stretch
        orders = [j for j, ratio in enumerate(RATIOS) if j and sp.Tuple(*function.parts).has(ratio)]
        if orders:
            parts = [part.subs(RATIOS[orders[0]], 1) for part in function.parts]
            mean = self._by_parts(function.with_parts(parts), orders[0], stretch)
        else:
            mean = self._means(function, np.array([stretch]))[0]
        return sp.Float(mean, DIGITS) if mean else sp.S.Zero

    def _by_parts(self, function: Pieces, order: int, stretch: float) -> float:
        """∫ function × the density's derivative, where the error is stretch (ξ − centre)."""
        points = [self._snapped(self.centre + at / stretch) for at in function.breaks]
        marks = np.array([*points, *self._edges], dtype=float)
        panel_edges = self.shape.at_logit(self.shape.quadrature.edges)
        terms, windows = [], []
        for at, point in zip(function.breaks, points, strict=True):
            distances = np.abs(marks - float(point))
            room = distances[distances > 0].min(initial=self.shape.spread) / 3
            density, width = self._local_density(point, room)
            sides = self._sides(point, 2)
            moved = next((j for j in range(order) if self._trouble(sides, j)), order)
            cuts = np.append(panel_edges - float(point), (self.cuts(stretch) - float(at)) / stretch)
            near = by_parts.stretched(by_parts.local(function, at), stretch)
            window = by_parts.over_window(near, density, order, moved, width, cuts)
            if window is None:
                trouble = self._trouble(sides, min(moved, 2)) or "is too rough"
                raise self._not_smooth(trouble, at, point)
            terms.append(window / stretch**order)
            windows.append((float(at) - width * stretch, float(at) + width * stretch))
        centre = np.array([float(self.centre)])
        far = self._integrals(_diff(function, order), centre, np.array([stretch]), None, windows)
        parts = np.concatenate([*terms, far])
        if not np.isfinite(parts).all():
            raise roots.infinite_moment()
        return (-1) ** order * float(_without_noise(parts.sum(), 100 * np.abs(parts).sum()))

    def mean_in_units(self, function: Pieces) -> sp.Expr:
        """E function(u), for the centred error u."""
        return self.mean(function, float(self.unit))

    def density(self, order: int, at: sp.Expr = sp.S.Zero) -> sp.Expr:
        """A derivative of the centred error's density, if it and the lower ones exist there."""
        if not self.has_numbers:
            return density_atom(at, order)
        point = self.centre
        if self.score.level is None:
            point = self._snapped(self.centre + at / self.unit)
        return self._density_at(point, order, at) / self.unit ** (order + 1)

    def _new_density_at(self, point: sp.Expr, order: int, at: sp.Expr) -> sp.Expr:
        """The standard density's derivative at a point, on which the score's u = at falls."""
        sides = self._sides(point, max(order, 2))
        if at == 0 and self.score.level is not None:
            self._require_positive(sides)
        for j in range(order + 1):
            if trouble := self._trouble(sides, j):
                raise self._not_smooth(trouble, at, point)
        value = sides.left[order] or sp.S.Zero
        return value if abs(value) > 1e-13 * self._size(sides, order) else sp.S.Zero

    @cached_property
    def _edges(self) -> list[sp.Expr]:
        """Where the density may not be smooth."""
        return [*self.shape.kinks, *(end for end in self.shape.support if end.is_finite)]

    def _snapped(self, point: sp.Expr) -> sp.Expr:
        """A point, moved onto a kink or an end of the support that is within rounding."""
        for edge in self._edges:
            if abs(point - edge) < _ON_EDGE * self.shape.spread:
                return edge
        return self.shape.snap(float(point))

    def _trouble(self, sides: Sides, order: int) -> str | None:
        """What is wrong with a derivative of the density, if it is not continuous at a point."""
        left, right = sides.left[order], sides.right[order]
        trouble = f"has no derivative of order {order}"
        if order < len(_TROUBLE):
            trouble = _TROUBLE[order]
        if left is None or right is None:
            return trouble if order else "is infinite"
        size = abs(left) + abs(right) + self._size(sides, order)
        return trouble if abs(left - right) > sides.tolerance * size else None

    def _size(self, sides: Sides, order: int) -> sp.Expr:
        return (abs(sides.left[0] or 0) + abs(sides.right[0] or 0)) / self.shape.spread**order

    def _not_smooth(self, trouble: str, at: sp.Expr, point: sp.Expr) -> ConditionError:
        where = "the target" if at == 0 else f"the score's break u = {float(at):g}"
        if any(point == end for end in self._edges[len(self.shape.kinks) :]):
            where += ", which is at the edge of the error's support"
        if self.score.level is None:
            where += ", so the score's mean is not smooth and the expansion does not apply"
        return ConditionError(f"the error's density {trouble} at {where}")

    def _require_positive(self, sides: Sides) -> None:
        level = float(self.score.level or 0)
        step = min(level, 1 - level) / 2
        around = 2 * step / np.ptp(self.shape.ppf(np.array([level - step, level + step])))
        empty = [f is not None and f < 1e-7 * around for f in (sides.left[0], sides.right[0])]
        if all(empty):
            raise ConditionError("the error's density is zero at the target")
        if any(empty):
            raise ConditionError("the target is at the edge of the error's support")

    def value(self, functional: Functional, degree: int | sp.Rational) -> sp.Expr:
        """A functional's finite part. `degree` is the power of the unit in it, if it has one."""
        total = sp.Add(*(w * self.density(j, at) for (at, j), w in functional.points.items()))
        if self.has_numbers:
            self._require_digits(functional, self.stretch)
        for term, integrand in regular_terms(self.score, functional):
            if integrand is not None:
                self.assumes |= dict.fromkeys(require_error_moments(self.design.error, integrand))
            if integrand is not None and self.has_numbers:
                number = self.mean(integrand)
                unit = 1 if self.score.degree is None else self.unit**degree
                term = term.as_coeff_Mul()[0] * number * unit
            total += term
        return total

    def _require_digits(self, functional: Functional, stretch: float) -> None:
        """A steep score's derivatives are huge, and their means are what is left as they cancel.

        Rounding moves each node by ε × width, and so the mean of g by up to ε × width × E|g′|.
        For k factors with j derivatives in all, the mean itself is of the size (E|ψ|)ᵏ/widthʲ.
        """
        if self.score.cusps or functional.regular.has(U) or not self.cuts(stretch).size:
            return
        powers = sp.Poly(functional.regular, *map(psi_symbol, range(4))).monoms()[0]
        width, centre = stretch * self.shape.spread, np.array([float(self.centre)])
        slope, score = (
            self._integrals(g.with_parts([abs(p) for p in g.parts]), centre, np.array([stretch]))[0]
            for g in (regular_pieces(self.score, functional.regular).diff(), self.score.psi)
        )
        size = score ** sum(powers) / width ** np.dot(powers, range(4))
        if 1e-16 * width * slope > _MOST_ROUNDING * size:
            raise ConditionError(
                "the score is so steep that rounding swamps the means of its derivatives; write "
                "its step as a jump"
            )

    def conditional(
        self, functional: Functional, scale: Floats, mean_probit: Floats | None
    ) -> Floats:
        """A functional's finite part given the regressors: at each scale and copula mean."""
        stretch, centre = float(self.unit) * scale, float(self.centre)
        if functional.regular.has(*RATIOS[1:]):
            return self._conditional_by_parts(functional, stretch, mean_probit)
        integrand = regular_pieces(self.score, functional.regular)
        terms: list[Floats] = [np.zeros(scale.shape)]
        if any(part != 0 for part in integrand.parts):
            require_error_moments(self.design.error, integrand)
            self._require_digits(functional, float(np.median(stretch)))
            terms.append(self._means(integrand, stretch, mean_probit))
        for (at, order), weight in functional.points.items():
            points = centre + float(at) / stretch
            if at == 0:
                standard = [float(self.density(j) * self.unit ** (j + 1)) for j in range(order + 1)]
                densities = [np.full(scale.shape, value) for value in standard]
            else:
                densities = [self._standard_density(j, points) for j in range(order + 1)]
            derivative = densities[order]
            if mean_probit is not None:
                derivative = self._copula_derivative(densities, points, mean_probit)
            terms.append(float(weight) * derivative / stretch ** (order + 1))
        return _without_noise(np.sum(terms, axis=0), np.abs(terms).sum(axis=0))

    def _conditional_by_parts(
        self, functional: Functional, stretch: Floats, mean_probit: Floats | None
    ) -> Floats:
        distinct, places = np.unique(stretch, return_inverse=True)
        if mean_probit is not None or distinct.size > _ROWS_AT_ONCE:
            raise ConditionError(
                "the moments of a score with a cusp are not computed under a copula with the "
                "error, or a scale in several continuous regressors"
            )
        integrand = regular_pieces(self.score, functional.regular)
        require_error_moments(self.design.error, integrand)
        return np.array([float(self.mean(integrand, each)) for each in distinct])[places]

    def require_breaks_off_edges(self, functional: Functional, scale: Floats, mass: Floats) -> None:
        """Raise if a share of the rows has a scale that puts a break where f is not smooth."""
        for at, order in functional.points:
            points = float(self.centre) + float(at) / (float(self.unit) * scale)
            for edge in self._edges:
                if mass[np.abs(points - float(edge)) < _ON_EDGE * self.shape.spread].sum() > 1e-4:
                    self._density_at(edge, order, at)

    def _standard_density(self, order: int, points: Floats) -> Floats:
        """Away from the target, the density's own jumps would add terms that are not kept."""
        if order == 0:
            return self.shape.pdf(points)
        density = self.shape.density
        if density is None or any(points.min() <= edge <= points.max() for edge in self._edges):
            raise ConditionError(
                "the error's density is not smooth everywhere that the scale carries the score's "
                "breaks"
            )
        inside = self.shape.pdf(points) > 0
        return np.where(inside, np.nan_to_num(_function(density.diff(order))(points)), 0.0)

    @cached_property
    def _copula_form(self) -> tuple[sp.Expr, sp.Symbol, sp.Symbol]:
        """The error's conditional density over its marginal one, in its probit Φ⁻¹(F(ξ))."""
        sd = self.design.regressors.error_spread
        probit, mean = named("probit"), named("mean")
        return sp.exp(probit**2 / 2 - ((probit - mean) / sd) ** 2 / 2) / sd, probit, mean

    @cached_property
    def _copula_ratio(self) -> Callable[..., Floats]:
        return vectorised(*self._copula_form)

    def _copula_derivative(self, densities: list[Floats], points: Floats, mean: Floats) -> Floats:
        """A derivative of the conditional density f × ratio, with d probit/dξ = f/φ(probit)."""
        from scipy.special import ndtri

        ratio, probit, mean_symbol = self._copula_form
        f = [density_symbol(j) for j in range(len(densities))]
        form = f[0] * ratio
        for _ in f[1:]:
            chain = sum(form.diff(a) * b for a, b in pairwise(f))
            form = chain + form.diff(probit) * f[0] / normal_pdf(probit)
        probits = np.clip(ndtri(self.shape.cdf(points)), -8, 8)
        return vectorised(form, probit, mean_symbol, *f)(probits, mean, *densities)


def _without_noise(total: Floats, size: Floats) -> Floats:
    """Zero where a sum is only the rounding of its terms."""
    return np.where(np.abs(total) > 1e-13 * size, total, 0.0)


_diff = cache(Pieces.diff)


@cache
def _function(pieces: Pieces) -> Callable[..., Floats]:
    return vectorised(pieces.expression(), U)
