"""The root and the expectations of typed equations.

The error is independent of the regressors, so a mean is a product of theirs. Each step must turn,
at the root, at one value of the error in every row.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import inf

import sympy as sp

from qsym.algebra.assumptions import example_values, positive, signs_at
from qsym.algebra.tidying import gathered
from qsym.core.bounded import require_fit, within_steps, written_length
from qsym.core.display import Equation, text
from qsym.core.errors import ConditionError
from qsym.core.symbols import TAU, E, U
from qsym.equations.calculus import Entry, derivative
from qsym.equations.closed.terms import NotClosed, SymbolicRow, Terms, as_positive, terms_of
from qsym.equations.closed.turns import DENSITY_ORDERS, MOST_SWITCHES, PLACES, Turn
from qsym.equations.population import SystemPopulation
from qsym.equations.switches import ABOVE, ABSENT, DELTA, States
from qsym.equations.system import System
from qsym.laws.discrete import AnyShape, mass_conditions
from qsym.laws.mixture import moment_conditions
from qsym.laws.shape import Law
from qsym.model.columns import degree_bound
from qsym.model.regressors import Regressors

Solution = dict[sp.Symbol, sp.Expr]

_MOST_UNKNOWNS = 4
_LONGEST_EQUATIONS, _LONGEST_ROOT = 400, 150  # symbols and operations
_MOST_DEGREE, _HIGHEST_MOMENT = 2, 12
_SOLVING_STEPS = 1_000_000
_NO_ROOT = "their population root has no closed form"


class TypedRow(SymbolicRow):
    """`choose` picks one of several roots."""

    method = (
        "The error is independent of the regressors, so each moment is a sum of products of theirs."
    )

    def __init__(self, system: System, choose: Callable[[list[sp.Matrix]], int]) -> None:
        super().__init__()
        require_fit(system.k, _MOST_UNKNOWNS)
        require_fit(len(system.switched.switches), MOST_SWITCHES)
        if system.regressors.error_loadings or any(g.has(U) for g in system.switched.fixed):
            raise NotClosed
        self.system, self.variables = system, list(system.variables)
        self.assumes = [each for law in system.laws for each in _of_law(law)]
        # A kink in parameters alone, as in max(−c, c), is taken at positive ones.
        kinks = (g for g in system.switched.fixed if not g.has(*self.variables))
        self.assumes += [positive(s) for g in kinks for s in sp.ordered(g.free_symbols - {TAU})]
        self.stand_ins = as_positive(self.assumes)
        self._laws = Regressors(system.variables, system.regressors.correlations, {})
        self._has_numbers = not (system.parameters or system.has_unstated_law)
        self.at_root = _matched(system, self.stand_ins)
        switches = system.switched.switches
        self.turns = [
            Turn(self._slope(h), str(i) if len(switches) > 1 else "")
            for i, h in enumerate(switches, 1)
        ]
        if self.turns:
            self.method += " A delta gives the density where its step turns."
        self._solve(choose)

    def placed(self, expression: sp.Expr) -> sp.Expr:
        """With as much of the root as is known."""
        return expression.replace(sp.Abs, _absolute).xreplace(self.stand_ins).xreplace(self.at_root)

    def _slope(self, h: sp.Expr) -> sp.Expr:
        slope = self.placed(h).diff(U)
        is_signed = slope.is_positive or slope.is_negative
        if self.system.error.shape.discrete or slope.has(*self.variables) or not is_signed:
            raise NotClosed
        return slope

    def _solve(self, choose: Callable[[list[sp.Matrix]], int]) -> None:
        """First that each step turn at one q; then E s = 0, for a partial moment in q's place."""
        system = self.system
        same_in_every_row = [
            weight
            for h, turn in zip(system.switched.switches, self.turns, strict=True)
            for weight in self._terms(h.xreplace({U: turn.symbol})).values()
        ]
        places = [turn.symbol for turn in reversed(self.turns)]
        if self.turns:
            self._learn(_only(_solutions(same_in_every_row, [*self._open(), *places])))
        means = [sp.S.Zero] * system.k
        for states, entries in self.derivative(0).items():
            for (a,), terms in entries.items():
                means[a] += sp.Add(*(w * self.mean(factor, states) for factor, w in terms.items()))
        free = [turn for turn in self.turns if turn.place == turn.symbol]
        for orders in product((0, 1), repeat=len(free)):
            wanted = [*self._open(), *map(Turn.partial, free, orders)]
            if found := [s for s in _solutions(means, wanted) if len(s) == len(wanted)]:
                break
        else:
            raise NotClosed(_NO_ROOT)
        roots = [self.plain(self.placed(sp.Matrix(system.unknowns)).xreplace(s)) for s in found]
        self.has_other_roots = len(found) > 1
        self._learn(_only(found) if self.turns or len(found) == 1 else found[choose(roots)])
        self.root = [gathered(self.at_root[unknown], []) for unknown in system.unknowns]
        require_fit(written_length(*self.root), _LONGEST_ROOT)
        self.assumes += (positive(x) for x in self._must_be_positive() if not x.has(sp.Dummy))

    def _must_be_positive(self) -> list[sp.Expr]:
        """For the root to be real, and each quantile's level to be one."""
        root = sp.Tuple(*self.root)
        found = [power.base for power in root.atoms(sp.Pow) if not power.exp.is_Integer]
        found += [logarithm.args[0] for logarithm in root.atoms(sp.log)]
        found += [x for t in self.turns if t.level is not None for x in (t.level, 1 - t.level)]
        signs = {sp.numer(x) * sp.denom(x) for x in found}
        return [x for x in sp.ordered(signs) if not (x.is_positive or x.has(*PLACES))]

    def _open(self) -> list[sp.Symbol]:
        return [unknown for unknown in self.system.unknowns if unknown not in self.at_root]

    def _learn(self, solution: Solution) -> None:
        self.at_root = {u: value.xreplace(solution) for u, value in self.at_root.items()}
        self.at_root |= {u: solution[u] for u in self.system.unknowns if u in solution}
        for turn in self.turns:
            turn.place = turn.place.xreplace(solution)
            turn.known |= {m: solution[m] for m in map(turn.partial, (0, 1)) if m in solution}

    def _terms(self, expression: sp.Expr) -> Terms:
        terms = terms_of(self.placed(expression), self.variables)
        if sp.Tuple(*terms).has(*self.system.unknowns):
            raise NotClosed(_NO_ROOT)
        return terms

    def derivative(self, order: int) -> dict[States, dict[Entry, Terms]]:
        return {
            states: {entry: self._terms(smooth) for entry, smooth in entries.items()}
            for states, entries in derivative(self.system, order).items()
        }

    def plain_mean(self, expression: sp.Expr) -> sp.Expr:
        """E of a function of the regressors, at the root."""
        terms = self._terms(expression).items()
        return sp.Add(*(weight * self._expect(factor) for factor, weight in terms))

    def mean(self, factor: sp.Expr, states: States) -> sp.Expr:
        if all(state == ABSENT for state in states):
            return self._expect(factor)
        of_x, of_u = factor.as_independent(U, as_Add=False)
        base, power = of_u.as_base_exp()
        if of_u != 1 and not (base == U and power.is_Integer and power > 0):
            raise NotClosed
        if deltas := [i for i, state in enumerate(states) if state >= DELTA]:
            # Two steps never turn at the same q, so a product of their deltas is zero.
            if deltas[1:] or not self.holds_at(deltas[0], states):
                return sp.S.Zero
            at_turn = self.turns[deltas[0]].with_delta(of_u, states[deltas[0]] - DELTA)
            return self._expect(of_x) * at_turn
        return self._expect(of_x) * self._between(0 if of_u == 1 else int(power), states)

    def _sides(self, states: States) -> Iterator[tuple[Turn, bool]]:
        """Each step of the product, and whether it asks for u > q."""
        for turn, state in zip(self.turns, states, strict=True):
            if ABSENT < state < DELTA:
                yield turn, (state == ABOVE) == turn.slope.is_positive

    def holds_at(self, switch: int, states: States) -> bool:
        """Whether the other switches' steps are on where this one turns."""
        own = self.turns[switch]
        others = ((turn, above) for turn, above in self._sides(states) if turn is not own)
        return all(self._is_below(turn, own) == above for turn, above in others)

    def _between(self, power: int, states: States) -> sp.Expr:
        low, high = None, None
        for turn, above in self._sides(states):
            if above and (low is None or self._is_below(low, turn)):
                low = turn
            if not above and (high is None or self._is_below(turn, high)):
                high = turn
        if low and high and not self._is_below(low, high):
            return sp.S.Zero
        whole = low.above(power) if low else self._expect(U**power)
        return whole - (high.above(power) if high else 0)

    def _is_below(self, first: Turn, second: Turn) -> bool:
        """An order that turns on tau or a parameter is read at example values, and assumed."""
        gap = second.place - first.place
        if first.level is not None and second.level is not None:
            gap = second.level - first.level
        values = example_values(list(sp.ordered(gap.free_symbols)))
        if gap.has(sp.Dummy, *(turn.symbol for turn in self.turns)) or gap.xreplace(values) == 0:
            raise NotClosed
        self.assumes += signs_at([gap], values)
        return bool(gap.xreplace(values) > 0)

    def _expect(self, factor: sp.Expr) -> sp.Expr:
        """A mean that does not close stays a symbol, unless the design has numbers anyway."""
        if factor == 1:
            return factor
        if self._has_numbers and not factor.is_polynomial(*self.variables):
            raise NotClosed
        degrees = (degree_bound(each, self.variables) for each in sp.Mul.make_args(factor))
        require_fit(max((d for d in degrees if d < inf), default=0), _HIGHEST_MOMENT)
        try:
            value = self._laws.expect(self.plain(factor))
        except ConditionError as error:
            raise NotClosed(str(error).replace("the regressor's", "the")) from None
        if value.has(sp.Float):
            if self._has_numbers and not self.system.uses_tau:
                raise NotClosed
            value = E(self.plain(factor))
        self.assumes += self._laws.assumes
        self.assumes += (c for law in self.system.laws for c in moment_conditions(law.shape))
        for mean in sp.ordered(value.atoms(E)):
            self.stand_ins.setdefault(mean, sp.Dummy(real=True))
        return value.xreplace(self.stand_ins)

    def definitions(self, used: sp.Basic) -> list[Equation]:
        law = self.system.error
        used = sp.Tuple(used, *(value for turn in self.turns for value in turn.known.values()))
        return [each for turn in self.turns for each in turn.definitions(law, self.stand_ins, used)]

    def numbers_at(self, population: SystemPopulation) -> dict[sp.Symbol, sp.Expr]:
        law, found = population.design.error, {}
        root = dict(zip(self.system.unknowns, map(sp.Float, population.root), strict=True))
        for turn, h in zip(self.turns, population.row.switches, strict=True):
            in_error = h.xreplace(root).xreplace({v: 1 for v in self.variables if v != U})
            found[turn.symbol] = q = -in_error.xreplace({U: 0}) / in_error.diff(U)
            sides = law.shape.sides(sp.Float((q - law.loc) / law.scale), DENSITY_ORDERS[-1])
            for order, value in enumerate(sides.left):
                value = sp.nan if value is None else value
                found[turn.density(order)] = value / law.scale ** (order + 1)
        return found

    def cautions(self, used: sp.Basic) -> list[str]:
        error, notes = self.system.error, []
        if self.has_other_roots:
            notes.append("The equations have other roots; the formulas are for the one stated.")
        inside = [each for turn in self.turns for each in turn.inside(error)]
        if inside:
            notes.append(f"Assumes that each step turns inside the support: {', '.join(inside)}.")
        if self.turns and (error.shape.kinks or isinstance(error.shape, AnyShape)):
            notes.append("The formulas need the error's density to be smooth where a step turns.")
        if used.has(
            E, *(turn.partial(j) for turn in self.turns for j in range(1, turn.highest + 1))
        ):
            notes.append("Assumes that the expectations in the formulas are finite.")
        means = (self.plain(each) for each in self._must_be_positive() if each.has(sp.Dummy))
        return notes + [f"Assumes {text(each)} > 0." for each in means]


def _of_law(law: Law) -> list[sp.Basic]:
    return [*law.assumes, *mass_conditions(law.shape)]


def _absolute(argument: sp.Expr) -> sp.Expr:
    """tau lies between 0 and 1, so |tau − 1| is 1 − tau."""
    if argument.free_symbols == {TAU} and argument.diff(TAU).is_number:
        low, high = (argument.subs(TAU, end) for end in (0, 1))
        if low * high >= 0:
            return sp.sign(low + high) * argument
    return sp.Abs(argument)


def _matched(system: System, stand_ins: dict[sp.Expr, sp.Symbol]) -> Solution:
    """Values that make exp(a x) in the equations the exp(x/2) of the response.

    They are a guess, which E s = 0 must then bear out.
    """
    variables, unknowns = list(system.variables), system.unknowns
    response = system.in_variables(system.response).xreplace(stand_ins)
    equations = sp.Tuple(*map(system.in_variables, system.equations)).xreplace(stand_ins)
    weights: list[sp.Expr] = []
    for node in sp.ordered(equations.atoms(sp.exp)):
        if node.has(*unknowns) and node.has(*variables) and not node.has(U):
            if len(response.atoms(sp.exp)) != 1:
                raise NotClosed(_NO_ROOT)
            (twin,) = response.atoms(sp.exp)
            weights += terms_of(node.args[0] - twin.args[0], variables).values()
    return _only(_solutions(weights, unknowns)) if weights else {}


def _only(solutions: list[Solution]) -> Solution:
    if len(solutions) != 1:
        raise NotClosed(_NO_ROOT)
    return solutions[0]


def _solutions(equations: Sequence[sp.Expr], wanted: Sequence[sp.Symbol]) -> list[Solution]:
    """Bounded. An equation that holds none of the wanted symbols must hold of itself."""
    if sp.Tuple(*equations).has(sp.zoo, sp.nan):
        return []
    kept = [each for each in (gathered(e, []) for e in equations) if each != 0]
    if not kept:
        return [{}]
    if not all(each.has(*wanted) for each in kept if wanted) or not wanted:
        return []
    require_fit(written_length(*kept), _LONGEST_EQUATIONS)
    # One unknown at a time, where that can be done, gives shorter roots.
    for equation in kept if kept[1:] else ():
        if len(own := [symbol for symbol in wanted if equation.has(symbol)]) == 1:
            others = [symbol for symbol in wanted if symbol not in own]
            return [
                first | rest
                for first in _solutions([equation], own)
                for rest in _solutions([e.xreplace(first) for e in kept if e != equation], others)
            ]
    # A factor that is free of the unknowns is taken not to vanish.
    above = [sp.numer(each).as_independent(*wanted, as_Add=False)[1] for each in kept]
    for each, symbol in product(above, wanted):
        if each.is_polynomial(symbol) and sp.degree(each, symbol) > _MOST_DEGREE:
            raise NotClosed(_NO_ROOT)
    try:
        found = within_steps(
            _SOLVING_STEPS,
            lambda: sp.solve(above, list(wanted), dict=True, simplify=False, check=False),
        )
    except (NotImplementedError, sp.PolynomialError):
        found = None
    return [
        each
        for each in found or []
        if not sp.Tuple(*each.values()).has(sp.I, sp.LambertW, sp.RootOf, sp.erfcinv)
        and not sp.Tuple(*kept).xreplace(each).has(sp.zoo, sp.nan)
    ]
