"""Compares a symbolic result, read through its printed definitions, with the numeric route."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache

import sympy as sp
from sympy.core.function import AppliedUndef

from qsym.algebra.pieces import split
from qsym.core.display import Equation
from qsym.core.errors import QbiasError
from qsym.core.symbols import (
    DENSITY_ORDERS,
    DIGITS,
    TAU,
    E,
    N,
    U,
    normal_cdf,
    normal_pdf,
    real_number,
)
from qsym.expansion.delta import regular_pieces
from qsym.laws.cdf_table import DensityTable
from qsym.moments.lags import COVARIANCES, integrated_covariance
from qsym.results.closed_forms import PDF, ROOT, error_atoms
from qsym.results.quantities import lattice_values
from qsym.results.trials import Trial

_TOLERANCE = 1e-6  # of the value, or of the size that m1 gives it
_NORMAL = {"phi": normal_pdf, "Phi": normal_cdf}


class Reading:
    """The values of a formula's symbols in one trial at one n."""

    def __init__(self, trial: Trial, definitions: Sequence[Equation], n: int) -> None:
        self.trial, self._target = trial, trial.population.target
        design = trial.population.design
        self.lattice = lattice_values(design, trial.expansion.definitions, trial.tau, n)
        self._defined = {e.left: e.right for e in definitions if e.right is not None}
        self._given = {s: sp.Float(value, DIGITS) for s, value in trial.values.items()}
        self._given |= {TAU: trial.tau, N: sp.Integer(n)}
        self._value = cache(self._new_value)

    def number(self, expression: sp.Expr) -> float:
        """NaN if it is no real number."""
        found = real_number(self._value(expression))
        return float("nan") if found is None else found

    def misses_root(self) -> bool:
        """Whether the printed equation of the shift fails at the numeric root."""
        equation = self._defined.get(sp.S.Zero)
        if equation is None:
            return False
        size = float(sp.sqrt(self.trial.population.error_factor((0, 0))))
        return not abs(self.number(equation)) <= _TOLERANCE * size

    def _new_value(self, node: sp.Basic) -> sp.Basic:
        if node.is_Number or not (node.args or node.is_Symbol):
            return node
        if node in self._given:
            return self._given[node]
        if node in self._defined:
            return self._value(self._defined[node]).evalf(DIGITS)
        if node.is_Symbol:
            return self._symbol(node)
        if isinstance(node, E):
            return self._mean(node)
        if isinstance(node, AppliedUndef):
            return self._call(node.func, self._value(node.args[0]))
        if isinstance(node, sp.Integral):  # what a typed density is divided by
            integrand, (_, low, high) = node.xreplace(self.trial.values).args
            return sp.Float(DensityTable(split(integrand, U, low, high)).total)
        return node.func(*map(self._value, node.args))

    def _symbol(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol == ROOT:
            return self._target.centre
        if symbol in COVARIANCES:
            return integrated_covariance(self._target, COVARIANCES.index(symbol))
        if symbol.name in DENSITY_ORDERS:
            return self._target.density(DENSITY_ORDERS[symbol.name])
        return self.lattice.get(symbol, symbol)

    def _mean(self, atom: E) -> sp.Expr:
        integrand = atom.args[0].xreplace(self.trial.values)
        if atom in error_atoms(atom):
            return self._target.mean_in_units(regular_pieces(self._target.score, integrand))
        return self.trial.population.design.regressors.expect(integrand).evalf(DIGITS)

    def _call(self, function: sp.FunctionClass, point: sp.Expr) -> sp.Expr:
        if function.name in _NORMAL:
            return _NORMAL[function.name](point)
        if function in PDF:
            density, order = self._value(self._defined[PDF[0](U)]), PDF.index(function)
            pieces = split(density, U) if density.has(sp.Piecewise) else None
            derivative = pieces.diff(order).expression() if pieces else density.diff(U, order)
            return derivative.xreplace({U: point}).evalf(DIGITS)
        return self._target.density(DENSITY_ORDERS[function.name], point)


# The value of one quantity for each coefficient.
Evaluate = Callable[[Reading], Iterable[float]]


@dataclass
class Findings:
    """`differ` says why a quantity is withheld; for the `untried`, no trial had numbers."""

    differ: dict[str, str] = field(default_factory=dict)
    untried: list[str] = field(default_factory=list)

    def notes(self) -> list[str]:
        if not self.untried:
            return []
        names = ", ".join(sorted(self.untried))
        return [f"Not checked against numbers, which no trial values gave: {names}."]


def spot_check(
    results: dict[str, Evaluate],
    definitions: Sequence[Equation],
    trials: Iterable[Trial],
    n: int | None = None,
) -> Findings:
    """With no n given, each trial is read where n tau is whole and where it is not."""
    found = Findings(untried=list(results))
    for trial in trials:
        rows = trial.population.design.regressors.row_count or 1
        whole = 12 * rows * (1 if trial.tau is None else trial.tau.q)
        sizes = [whole, whole + rows] if trial.expansion.definitions else [whole]
        for size in [n] if n else sizes:
            reading = Reading(trial, definitions, size)
            for quantity, evaluate in results.items():
                if quantity in found.differ or quantity not in trial.expansion.values:
                    continue
                try:
                    difference = _difference(reading, quantity, list(evaluate(reading)))
                except QbiasError:  # a symbol that the formula uses has no value here
                    continue
                found.untried = [name for name in found.untried if name != quantity]
                if difference:
                    found.differ[quantity] = difference
    return found


def _difference(reading: Reading, quantity: str, values: list[float]) -> str | None:
    trial = reading.trial
    numbers, m1 = trial.expansion.values[quantity], trial.expansion.values["m1"]
    tolerance = _TOLERANCE + 1000 * trial.population.design.regressors.accuracy
    where = f"at {trial.place()} " if trial.place() else ""
    if reading.misses_root():
        return f"the formula is withheld, since {where}its equation of the shift does not hold"
    for j, value in enumerate(values):
        expected = real_number(numbers[j, 0 if quantity == "b" else j].xreplace(reading.lattice))
        if expected is None:
            raise QbiasError("the numeric route left a symbol")
        size = float(m1[j, j]) ** (0.5 if quantity == "b" else 1)
        if not abs(value - expected) <= tolerance * (abs(expected) + size):
            return (
                f"the formula is withheld, since {where}it gives {value:.6g} where the numeric "
                f"route gives {expected:.6g}"
            )
    return None


def entries(expressions: Iterable[sp.Expr]) -> Evaluate:
    """For a quantity that is written out for each coefficient."""
    listed = list(expressions)
    return lambda reading: map(reading.number, listed)
