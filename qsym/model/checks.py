"""Checks that a design is a model at all: full rank, valid instruments, a positive scale."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from qsym.core.errors import InputError, option, quoted
from qsym.core.symbols import Floats, U, vectorised
from qsym.laws.discrete import AnyShape
from qsym.laws.shape import Law
from qsym.model.design import Design
from qsym.model.regressors import Regressors, atoms_of

_PROBES = 40_000


def monomial_table(
    columns: Sequence[sp.Expr], regressors: Regressors
) -> tuple[list[sp.Expr], sp.Matrix]:
    """The columns' coefficients on monomials that are linearly independent as random variables."""
    variables = [*regressors.variables, U]
    polynomials = []
    for column in columns:
        for variable, law in regressors.laws.items():
            atoms = atoms_of(law)
            if atoms and column.has(variable) and sp.degree(column, variable) >= len(atoms):
                column = sp.rem(column, sp.prod(variable - value for value in atoms), variable)
        polynomials.append(sp.Poly(column, *variables))
    powers = sorted({monomial for p in polynomials for monomial in p.monoms()})
    monomials = [sp.prod(v**m for v, m in zip(variables, ms, strict=True)) for ms in powers]
    return monomials, sp.Matrix([[p.coeff_monomial(ms) for p in polynomials] for ms in powers])


def fixed_matrix(design: Design) -> Floats:
    rows = design.regressors.rows
    return np.column_stack([vectorised(c, *rows)(*rows.values()) for c in design.columns])


def check_design(design: Design) -> None:
    if design.iv and (design.rank is not None or design.ties != "midpoint"):
        raise InputError(
            f"an IV estimator has a corner rule ({option('corner')}), not a rank or a tie rule"
        )
    if design.rank is not None and (
        design.columns != (1,) or design.score.level is None or design.rank < 1
    ):
        raise InputError("a rank is a whole number from 1, for a quantile with an intercept alone")
    if design.quantile_type is not None:
        _check_quantile_type(design)
    if design.regressors.persistent and (design.has_instruments or design.iv):
        raise InputError("ar1 is not covered with instruments, or by an IV estimator")
    _check_rank(design, design.columns, design.terms, "regressors")
    _check_instruments(design)
    _check_scale(design)


def _check_quantile_type(design: Design) -> None:
    name = option("quantile_type")
    if design.columns != (1,) or design.score.level is None or design.iv:
        raise InputError(f"{name} is for a quantile with an intercept alone")
    if design.rank is not None or design.ties != "midpoint":
        raise InputError(f"{name} sets the ranks itself; give no rank and no tie rule with it")


def _check_rank(
    design: Design, columns: Sequence[sp.Expr], names: Sequence[str], kind: str
) -> None:
    if design.regressors.rows:
        matrix = fixed_matrix(design)
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
        independent = [
            j for j in range(design.k) if np.linalg.matrix_rank(matrix[:, : j + 1], rtol=1e-12) > j
        ]
    else:
        independent = monomial_table(columns, design.regressors)[1].rref(simplify=True)[1]
    for j, name in enumerate(names):
        if j not in independent:
            cause = f"a linear combination of {', '.join(names[:j])}" if j else "zero"
            raise InputError(f"the {kind} are collinear: {name} is {cause}")


def _check_instruments(design: Design) -> None:
    tied_to_error = {v for pair in design.regressors.correlations if U in pair for v in pair} | {U}
    first = int(design.terms[0] == "intercept")
    count, needed = len(design.instruments) - first, design.k - first
    if count < needed:
        raise InputError(
            f"too few instruments: {count} for {needed} regressors; give one for each, "
            f"naming an exogenous regressor as its own ({option('z', 'x2')})"
        )
    names = [*design.terms[:first], *(f"z{j + 1}" for j in range(count))]
    for name, instrument in zip(
        names if design.has_instruments else design.terms, design.instruments, strict=True
    ):
        if instrument.free_symbols & tied_to_error:
            raise InputError(
                f"the instrument {name} depends on the error"
                if design.has_instruments
                else f"{name} depends on the error, so the estimator needs instruments "
                f"({option('z')})"
            )
    if design.has_instruments:
        _check_rank(design, design.instruments, names, "instruments")
    if design.shares_error and (design.scale != 1 or len(tied_to_error) > 1):
        raise InputError(
            "a regressor that holds u cannot be combined with a scale or a copula with u"
        )


def _has_known_support(law: Law) -> bool:
    if atoms := atoms_of(law):
        return all(value.is_number for value in atoms)
    return not (law.parameters or isinstance(law.shape, AnyShape))


def _probes(law: Law) -> tuple[Floats, Floats]:
    """Points all over the support, and those among them that are not extreme."""
    if atoms := atoms_of(law):
        return (np.array(list(atoms), dtype=float),) * 2
    central = law.shape.at_logit(np.linspace(-12, 12, 2001))
    low, high = map(float, law.shape.support)
    outer = [law.shape.at_logit(np.linspace(-30, 30, 61))]
    outer += [
        sign * np.geomspace(1, 1e15, 31) for sign, end in ((-1, low), (1, high)) if np.isinf(end)
    ]
    points = np.concatenate([central, *outer])
    return law.place(points[(low < points) & (points < high)]), law.place(central)


def _check_scale(design: Design) -> None:
    scale, regressors = design.scale, design.regressors
    variables = sorted(scale.free_symbols, key=str)
    laws = [regressors.laws.get(v) for v in variables]
    unstated = any(law and not _has_known_support(law) for law in laws)
    if scale.is_positive or unstated or not set(variables) <= set(regressors.variables):
        return
    function = vectorised(scale, *variables)
    if regressors.rows:
        points = np.array([regressors.rows[v] for v in variables])
        bad = ~(function(*points) > 0)
    else:
        points, bad = _search(function, [law for law in laws if law])
    if bad.any():
        point = points[:, bad][:, np.argmin(np.abs(points[:, bad]).sum(axis=0))]
        where = ", ".join(f"{v} = {x:.4g}" for v, x in zip(variables, point, strict=True))
        value = float(function(*point))
        raise InputError(
            f"the scale {quoted(scale)} must be positive, but is "
            f"{'undefined' if np.isnan(value) else f'{value:.4g}'} at {where}"
        )


def _search(function: Callable[..., Floats], laws: list[Law]) -> tuple[Floats, np.ndarray]:
    """Points of the support, and where among them the scale fails with positive probability."""
    from scipy.optimize import minimize

    # A lattice of points with irrational steps, then the corners.
    spread: np.ndarray = (
        np.arange(_PROBES)
        * np.sqrt([[int(sp.prime(j + 1))] for j in range(len(laws))], dtype=float)
    ) % 1
    every, central = zip(*map(_probes, laws), strict=True)

    def pick(axes: Sequence[Floats], shares: np.ndarray) -> Floats:
        return np.array(
            [np.sort(a)[(s * a.size).astype(int)] for a, s in zip(axes, shares, strict=True)]
        )

    inner = pick(central, spread)
    outer = np.hstack([pick(every, spread), pick(every, 0.999999 * (spread[:, :5000] > 0.5))])
    start = inner[:, np.argmin(np.nan_to_num(function(*inner), nan=-np.inf))]
    bounds = [
        (x, x) if law.shape.discrete else (axis.min(), axis.max())
        for law, axis, x in zip(laws, central, start, strict=True)
    ]
    with np.errstate(all="ignore"):
        dip = minimize(lambda x: float(function(*x)), start, bounds=bounds, method="Nelder-Mead").x
    # A zero counts only if it persists a little to one side: |x1| is a valid scale.
    nudge = np.array([[0.0 if law.shape.discrete else 1e-9] for law in laws]) * (np.abs(inner) + 1)
    zero = (function(*inner) == 0) & (function(*(inner + nudge)) == 0)
    points = np.hstack([inner, outer, dip[:, None]])
    values = function(*points)
    bad = values < 0
    bad[:_PROBES] |= zero | np.isnan(values[:_PROBES])
    return points, bad
