"""Laws given from Python: frozen SciPy distributions and `sympy.stats` variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from qsym.errors import InputError
from qsym.laws.discrete import MAX_ATOMS, DiscreteShape
from qsym.laws.named import FrozenShape
from qsym.laws.shape import Law
from qsym.laws.typed import from_density
from qsym.symbols import U, named


def foreign_law(source: Any, values: Mapping[str, sp.Expr]) -> Law:
    if hasattr(source, "dist") and hasattr(source, "ppf"):
        return _from_scipy(source)
    if isinstance(source, sp.Basic) and hasattr(source, "pspace"):
        return _from_sympy(source, values)
    raise InputError(
        "a law must be text, a frozen SciPy distribution or a sympy.stats variable, "
        f"not {type(source).__name__}"
    )


def _from_scipy(frozen: Any) -> Law:
    arguments = [*map(str, frozen.args), *(f"{k}={v}" for k, v in frozen.kwds.items())]
    text = f"scipy.stats.{frozen.dist.name}({', '.join(arguments)})"
    if hasattr(frozen.dist, "pdf"):
        return Law(text, FrozenShape(frozen))
    low = frozen.ppf(1e-15)
    if not np.isfinite(low) or frozen.sf(low + MAX_ATOMS - 1) > 1e-30:
        raise InputError(f"{text} is invalid, or has more than {MAX_ATOMS} likely values")
    points = low + np.arange(MAX_ATOMS)
    atoms = zip(points, frozen.pmf(points), strict=True)
    return Law(text, DiscreteShape((sp.Rational(x), sp.Float(p)) for x, p in atoms if p > 1e-40))


def _from_sympy(variable: Any, values: Mapping[str, sp.Expr]) -> Law:
    def ours(expression: sp.Expr) -> sp.Expr:
        expression = sp.nsimplify(expression, rational=True)
        symbols = expression.free_symbols - {U}
        return expression.subs(
            {s: values[s.name] if s.name in values else named(s.name) for s in symbols}
        )

    space, distribution = variable.pspace, variable.pspace.distribution
    text = f"sympy.stats.{distribution}".replace("Distribution", "")
    if space.is_Finite:
        atoms = distribution.dict.items()
        return Law(text, DiscreteShape((sp.sympify(v, strict=True), ours(p)) for v, p in atoms))
    support = distribution.set
    if not (space.is_Continuous and isinstance(support, sp.Interval)):
        raise InputError(f"{text} must be finite, or continuous on an interval")
    return from_density(text, ours(distribution.pdf(U)), ours(support.inf), ours(support.sup))
