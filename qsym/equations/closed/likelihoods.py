"""The expectations of a likelihood's derivatives, with no integration.

In a full exponential family the score is A(θ)(T − μ(θ)), and E[score g(T)] = ∂E g(T)/∂θ. So the
cumulants of the statistics T follow from μ by the derivative D = A⁻¹ ∂/∂θ.

In many other families some w(y) has the density w^(a−1) e^(−w) or w^(a−1) (1 + w)^(−a−b), and the
derivatives are polynomials in powers and logarithms of w and 1 + w. Then

    E[wᵐ logⁱw] = ∂ₘⁱ Γ(a + m)/Γ(a)
    E[wᵐ (1 + w)ˡ logⁱw logʲ(1 + w)] = ∂ₘⁱ ∂ₗʲ B(a + m, b − m − l)/B(a, b)
"""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import combinations_with_replacement, pairwise

import sympy as sp

from qsym.algebra.assumptions import positive
from qsym.algebra.tidying import gathered
from qsym.core.bounded import require_fit, written_length
from qsym.core.display import text
from qsym.core.symbols import named
from qsym.equations.calculus import Entry
from qsym.equations.closed.terms import (
    NotClosed,
    SymbolicRow,
    Terms,
    as_positive,
    separated,
    terms_of,
)
from qsym.equations.switches import States
from qsym.equations.system import Likelihood, Y

_MOST_UNKNOWNS = 3
_MOST_STEPS = 12  # of the polygamma functions' recurrence
_LONGEST = 150  # symbols and operations in a log density
_W, _SIGNED_ROOT = sp.Dummy("w", positive=True), sp.Dummy("r", real=True)

# In B(a + m, b − m − l): each gamma function's argument, its power, and its slopes in m and in l.
_ARGUMENTS = [sp.Dummy(positive=True) for _ in range(3)]
_POWERS = (1, 1, -1)
_SLOPES = ((1, -1, 0), (0, -1, -1))


def likelihood_row(likelihood: Likelihood) -> SymbolicRow:
    """Raises NotClosed if the law is of neither kind."""
    require_fit(len(likelihood.unknowns), _MOST_UNKNOWNS)
    require_fit(written_length(likelihood.log_density), _LONGEST)
    with suppress(NotClosed):
        return ExponentialFamily(likelihood)
    return GammaOrBeta(likelihood)


class LikelihoodRow(SymbolicRow):
    """The root is the law's own parameters, so they stand for the unknowns."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__()
        self.assumes, self.stand_ins = list(likelihood.assumes), as_positive(likelihood.assumes)
        self.root = [named(u.name).xreplace(self.stand_ins) for u in likelihood.unknowns]
        self.support = [end.xreplace(self.stand_ins) for end in likelihood.support]
        self.y = sp.Dummy("y", positive=True) if self.support[0].is_nonnegative else Y
        names = dict(zip(likelihood.unknowns, self.root, strict=True))
        self.log_density = _in_one_piece(likelihood.log_density).xreplace(
            self.stand_ins | names | {Y: self.y}
        )
        self.by = cache(self._by)

    def _by(self, *unknowns: int) -> sp.Expr:
        """The log density's derivative by these unknowns, in rising order."""
        if not unknowns:
            return self.log_density
        return self.by(*unknowns[:-1]).diff(self.root[unknowns[-1]])

    def derivative(self, order: int) -> dict[States, dict[Entry, Terms]]:
        k, terms = len(self.root), cache(self.terms)
        entries = [(a, *rest) for a in range(k) for rest in _rising(k, order)]
        return {(): {entry: terms(self.by(*sorted(entry))) for entry in entries}}

    @abstractmethod
    def terms(self, function: sp.Expr) -> Terms:
        """Of a function of y."""

    def is_free(self, symbol: sp.Expr) -> bool:
        """A location: the log density takes it only in a sum with a function of y."""
        own = [s.xreplace(self.stand_ins) for s in symbol.free_symbols]
        if len(own) != 1 or abs(symbol.diff(*symbol.free_symbols)) != 1:
            return False
        sums = (each for each in self.log_density.atoms(sp.Add) if each.has(self.y))
        shifts = {each: self.y for each in sums if each.diff(own[0]) in (1, -1)}
        shifts.pop(self.log_density, None)
        is_under_log = any(
            each.has(own[0]) and each.args[0] in shifts for each in self.log_density.atoms(sp.log)
        )
        return not (is_under_log or self.log_density.xreplace(shifts).has(own[0]))


def _rising(k: int, count: int) -> Iterator[tuple[int, ...]]:
    return combinations_with_replacement(range(k), count)


def _in_one_piece(log_density: sp.Expr) -> sp.Expr:
    """The last piece, plus what each break adds below it."""
    if not isinstance(log_density, sp.Piecewise):
        return log_density
    if any(case.cond.free_symbols - {Y} for case in log_density.args):
        raise NotClosed
    return log_density.args[-1].expr + sp.Add(
        *(
            sp.Piecewise((1, case.cond), (0, True)) * (case.expr - after.expr)
            for case, after in pairwise(log_density.args)
        )
    )


class ExponentialFamily(LikelihoodRow):
    method = (
        "The law is a full exponential family: the score is A (T - E T) for statistics T, and "
        "E(score g(T)) is the derivative of E g(T), so every moment follows with no integral."
    )

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        k = len(self.root)
        scores = [terms_of(self.by(a), [self.y]) for a in range(k)]
        factors = list(sp.ordered({factor for score in scores for factor in score} - {sp.S.One}))
        if len(factors) < k or sp.Tuple(*factors).has(*self.root):
            raise NotClosed
        weights = sp.Matrix([[score.get(factor, 0) for factor in factors] for score in scores])
        echelon, pivots = weights.rref(simplify=lambda entry: gathered(entry, []))
        if len(pivots) < k or _tidied(echelon).has(*self.root):
            raise NotClosed
        # Each statistic is known by its pivot; the other factors only come along with those.
        self._pivots = [factors[j] for j in pivots]
        self._inverse = _tidied(weights[:, list(pivots)].inv(method="ADJ"))
        self._means = _tidied(-self._inverse * sp.Matrix([s.get(sp.S.One, 0) for s in scores]))
        self._centred = [sp.Dummy(f"T{j}") for j in range(k)]
        self._cumulant = cache(self._new_cumulant)

    def terms(self, function: sp.Expr) -> Terms:
        found = terms_of(function, [self.y])
        weights = [found.get(pivot, sp.S.Zero) for pivot in self._pivots]
        mean = gathered(found.get(sp.S.One, 0) + self._means.dot(weights), [])
        pairs = [(sp.S.One, mean), *zip(self._centred, weights, strict=True)]
        return {factor: weight for factor, weight in pairs if weight != 0}

    def mean(self, factor: sp.Expr, states: States) -> sp.Expr:
        """Up to the third, central moments are cumulants; m2 needs no higher one."""
        powers = factor.as_powers_dict()
        statistics = [j for j, each in enumerate(self._centred) for _ in range(powers[each])]
        if len(statistics) < 2:
            return sp.S.Zero if statistics else sp.S.One
        return self._cumulant(*statistics)

    def _new_cumulant(self, first: int, *others: int) -> sp.Expr:
        if not others:
            return self._means[first]
        gradient = [self._cumulant(*others).diff(parameter) for parameter in self.root]
        return gathered(self._inverse[first, :].dot(gradient), [])


def _tidied(matrix: sp.Matrix) -> sp.Matrix:
    return matrix.applyfunc(lambda entry: gathered(entry, []))


class GammaOrBeta(LikelihoodRow):
    """`shapes` is (a,) or (a, b). Where w is an even power, y holds the signed root of w."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        for variable, is_beta in _candidates(self.log_density, self.y):
            with suppress(NotClosed):
                self._y_of_w = _solved(variable, self.y, _W, self.support == [-sp.oo, sp.oo])
                self.shapes = self._shapes(is_beta)
                law = "beta prime" if is_beta else "gamma"
                self.method = (
                    f"{text(variable.xreplace({self.y: Y}))} has a {law} law, so every moment is "
                    f"a derivative of the {law.split()[0]} function."
                )
                return
        raise NotClosed

    def _shapes(self, is_beta: bool) -> tuple[sp.Expr, ...]:
        """From w times the slope of w's log density."""
        branches = _branches(self._y_of_w)
        reached = {branches[0].xreplace({_W: end}) for end in (sp.S.Zero, sp.oo)}
        if any(not end.is_infinite and end not in reached for end in self.support):
            raise NotClosed
        slopes = set()
        for y in branches:
            own = separated(self.log_density.xreplace({self.y: y})).diff(_W)
            slopes.add(gathered(_W * (own + separated(y.diff(_W, 2) / y.diff(_W))) + 1, []))
        line = terms_of(slopes.pop() * (1 + _W if is_beta else 1), [_W])
        if slopes or set(line) != {1, _W}:
            raise NotClosed
        a, b = gathered(line[sp.S.One], []), gathered(-line[_W], [])
        if not is_beta and b != 1:
            raise NotClosed
        return (sp.expand(a), sp.expand(b)) if is_beta else (sp.expand(a),)

    def terms(self, function: sp.Expr) -> Terms:
        return terms_of(function.xreplace({self.y: self._y_of_w}), [_W, _SIGNED_ROOT])

    def mean(self, factor: sp.Expr, states: States) -> sp.Expr:
        branches = _branches(factor)
        # An odd factor has mean zero, if it has one.
        value = self._looked_up(branches[0])
        return value * sp.Add(*(branch / branches[0] for branch in branches)) / len(branches)

    def _looked_up(self, factor: sp.Expr) -> sp.Expr:
        powers = factor.as_powers_dict()
        shifts, logs = [sp.S(powers.pop(_W, 0))], [powers.pop(sp.log(_W), 0)]
        starts = list(self.shapes)
        if len(self.shapes) == 2:
            power = sp.S(powers.pop(1 + _W, 0))
            shifts, starts = [*shifts, -shifts[0] - power, -power], [*starts, sum(starts)]
            logs.append(powers.pop(sp.log(1 + _W), 0))
        if set(powers) - {sp.S.One} or not all(each in range(_MOST_STEPS) for each in logs):
            raise NotClosed
        ends = [start + shift for start, shift in zip(starts, shifts, strict=True)]
        for end in ends[:2]:
            if end.is_positive is False:
                raise NotClosed("a moment is infinite")
            if not end.is_positive:
                self.assumes.append(positive(end))
        ratios = map(_gamma_ratio, starts, shifts)
        polynomial, at = _with_logarithms(*logs), dict(zip(_ARGUMENTS, ends, strict=False))
        values = {f: _polygamma(f.args[0], at[f.args[1]]) for f in polynomial.atoms(sp.polygamma)}
        return sp.Mul(*map(sp.Pow, ratios, _POWERS), polynomial.xreplace(values))


@cache
def _with_logarithms(*counts: int) -> sp.Expr:
    """∂ₘⁱ ∂ₗʲ F over F, where F is Γ(x₀), or with two counts Γ(x₀) Γ(x₁)/Γ(x₂)."""
    arguments = _ARGUMENTS if counts[1:] else _ARGUMENTS[:1]
    polynomial = sp.S.One
    for count, slopes in zip(counts, _SLOPES, strict=False):
        for _ in range(count):
            polynomial = sp.expand(
                sum(
                    slope * (polynomial.diff(x) + power * sp.polygamma(0, x) * polynomial)
                    for x, slope, power in zip(arguments, slopes, _POWERS, strict=False)
                )
            )
    return polynomial


@cache
def _gamma_ratio(start: sp.Expr, shift: sp.Expr) -> sp.Expr:
    """Γ(start + shift)/Γ(start)."""
    if shift.is_Integer:
        return sp.rf(start, shift)
    return sp.expand_func(sp.gamma(start + shift)) / sp.expand_func(sp.gamma(start))


@cache
def _polygamma(order: sp.Expr, x: sp.Expr) -> sp.Expr:
    """By its recurrence, at an argument whose constant part is at most 1."""
    constant, rest = x.as_coeff_Add()
    steps = int(sp.floor(constant) if rest != 0 else sp.ceiling(constant) - 1)
    require_fit(abs(steps), _MOST_STEPS)
    start = x - steps
    passed = sum((start + j) ** (-order - 1) for j in range(min(steps, 0), max(steps, 0)))
    return (
        sp.polygamma(order, start) + sp.sign(steps) * (-1) ** order * sp.factorial(order) * passed
    )


def _branches(expression: sp.Expr) -> list[sp.Expr]:
    signs = (1, -1) if expression.has(_SIGNED_ROOT) else (1,)
    return [expression.xreplace({_SIGNED_ROOT: sign * sp.sqrt(_W)}) for sign in signs]


def _candidates(log_density: sp.Expr, y: sp.Symbol) -> Iterator[tuple[sp.Expr, bool]]:
    """w, and whether it is of the beta kind: the log density holds log(1 + w), or else −w."""
    for logarithm in sp.ordered(log_density.atoms(sp.log)):
        constant, rest = logarithm.args[0].as_independent(y, as_Add=True)
        if constant != 0 and rest != 0:
            yield rest / constant, True
    for term in sp.ordered(sp.Add.make_args(log_density)):
        if term.has(y) and not term.has(sp.log):
            yield -term, False


def _solved(function: sp.Expr, y: sp.Symbol, value: sp.Expr, whole_line: bool) -> sp.Expr:
    """The y at which a function that holds it once has this value."""
    if function == y:
        return separated(value)
    base, power = function.as_base_exp()
    if function.count(y) != 1:
        raise NotClosed
    if function.is_Add or function.is_Mul:
        other, function = function.as_independent(y, as_Add=(is_sum := function.is_Add))
        return _solved(function, y, value - other if is_sum else value / other, whole_line)
    if base == sp.E:
        return _solved(power, y, sp.log(value), whole_line)
    if power == 1 or power.has(y):
        raise NotClosed
    sign = _SIGNED_ROOT / sp.sqrt(_W) if power.is_even and whole_line else 1
    return _solved(base, y, sign * separated(value ** (1 / power)), whole_line)
