"""Laws given from Python: SciPy's distributions and `sympy.stats` variables."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from qsym.core.errors import InputError, naming
from qsym.core.symbols import Floats, U, named
from qsym.laws.discrete import MAX_ATOMS, DiscreteShape
from qsym.laws.from_formula import DensityShape, from_density
from qsym.laws.scipy_shape import AsFrozen, FrozenShape
from qsym.laws.shape import Law

# Where the set that SymPy declares is not the support.
_SUPPORTS: dict[str, Callable[[Any], sp.Interval]] = {
    "DavisDistribution": lambda law: sp.Interval(law.mu, sp.oo),
    "FrechetDistribution": lambda law: sp.Interval(law.m, sp.oo),
    "KumaraswamyDistribution": lambda law: sp.Interval(0, 1),
}


def foreign_law(source: Any, values: Mapping[str, sp.Expr]) -> Law:
    if hasattr(source, "numargs") and hasattr(source, "freeze"):
        if source.numargs:
            raise InputError(f"scipy.stats.{source.name} needs its parameters ({source.shapes})")
        source = source.freeze()
    if hasattr(source, "dist") and hasattr(source, "ppf"):
        return _from_frozen(source)
    if hasattr(source, "iccdf") and not isinstance(source, type):
        return _from_random_variable(source)
    if isinstance(source, sp.Basic) and hasattr(source, "pspace"):
        return _from_sympy(source, values)
    raise InputError(
        "a law must be text, a SciPy distribution or a sympy.stats variable, "
        f"not {type(source).__name__}"
    )


def _decimal(value: float) -> sp.Rational:
    return sp.Rational(repr(float(value)))


def _from_frozen(frozen: Any) -> Law:
    """The location and scale are kept apart from the shape, so that they cost no digits."""
    family = frozen.dist
    arguments = [*map(str, frozen.args), *(f"{k}={v}" for k, v in frozen.kwds.items())]
    text = f"scipy.stats.{family.name}({', '.join(arguments)})"
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    with naming(text):
        _require_one_law(frozen)
        loc, scale = given.pop("loc", 0), given.pop("scale", 1)
        if not np.isfinite([loc, scale]).all():
            raise InputError("its location and scale must be finite")
        standard = family(**given)
        if hasattr(family, "pdf"):
            return Law(text, FrozenShape(standard), _decimal(loc), _decimal(scale))
        points = family.xk if hasattr(family, "xk") else _whole_values(standard)
        chances = family.pk if hasattr(family, "xk") else standard.pmf(points)
        return Law(text, _atoms(points, chances, _decimal(loc)))


def _from_random_variable(variable: Any) -> Law:
    """One of SciPy's newer objects, such as `stats.Normal(mu=1)`."""
    text, frozen = f"scipy.stats.{' '.join(str(variable).split())}", AsFrozen(variable)
    with naming(text):
        _require_one_law(frozen)
        if hasattr(variable, "pmf") and variable.pmf(variable.median()) > 0:
            points = _whole_values(frozen)
            return Law(text, _atoms(points, variable.pmf(points), sp.S.Zero))
        return Law(text, FrozenShape(frozen))


def _require_one_law(frozen: Any) -> None:
    with np.errstate(all="ignore"):
        ends = np.array(frozen.support(), dtype=float)
    if ends.shape != (2,):
        raise InputError("its parameters must be single numbers, not arrays")
    if np.isnan(ends).any():
        raise InputError("it has invalid parameters")


def _whole_values(frozen: Any) -> Floats:
    return float(frozen.ppf(0.5)) + np.arange(-MAX_ATOMS, MAX_ATOMS + 1)


def _atoms(points: Floats, chances: Floats, loc: sp.Expr) -> DiscreteShape:
    """Tails are cut only where no moment could see them; a power tail's are not."""
    is_cut = points.size > MAX_ATOMS and max(chances[0], chances[-1]) > 1e-30
    if is_cut or (chances > 1e-15).sum() > MAX_ATOMS:
        raise InputError(f"it has more than {MAX_ATOMS} likely values")
    if not abs(chances.sum() - 1) < 1e-9:
        raise InputError(f"the chances of its {MAX_ATOMS} central values sum to {chances.sum():g}")
    atoms = zip(points, chances, strict=True)
    return DiscreteShape((loc + _decimal(x), sp.Float(p)) for x, p in atoms if p > 1e-40)


def _from_sympy(variable: Any, values: Mapping[str, sp.Expr]) -> Law:
    def ours(expression: sp.Expr) -> sp.Expr:
        expression = sp.nsimplify(expression, rational=True)
        symbols = expression.free_symbols - {U}
        return expression.subs(
            {s: values[s.name] if s.name in values else named(s.name) for s in symbols}
        )

    space, distribution = variable.pspace, getattr(variable.pspace, "distribution", None)
    if distribution is None:
        raise InputError(f"the sympy.stats variable {variable} must have a law of its own")
    name = type(distribution).__name__
    text = f"sympy.stats.{distribution}".replace("Distribution", "")
    if space.is_Finite:
        atoms = distribution.dict.items()
        shape = DiscreteShape((ours(sp.sympify(v, strict=True)), ours(p)) for v, p in atoms)
        return Law(text, shape)
    support = _SUPPORTS[name](distribution) if name in _SUPPORTS else distribution.set
    if not (space.is_Continuous and isinstance(support, sp.Interval)):
        raise InputError(f"{text} must be finite, or continuous on an interval")
    with naming(text):
        density = ours(distribution.pdf(U))
        if density.has(sp.Sum):
            raise InputError("its density is a series; give it as a SciPy distribution")
        law = from_density(text, density, ours(support.inf), ours(support.sup))
    assert isinstance(law.shape, DensityShape)
    if name == "ContinuousDistributionHandmade" or law.parameters:
        return law
    # A named law needs no normalising, unless SymPy's set has cut off a part of it.
    if abs(law.shape.total - 1) > 1e-6:
        raise InputError(f"{text} has mass {float(law.shape.total):.6g} on its stated {support}")
    return Law(text, law.shape)
