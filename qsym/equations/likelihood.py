"""The log density of a law, as a function of y and of the parameters that are estimated."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from qsym.core.errors import InputError, quoted, suggestion
from qsym.core.symbols import U, named
from qsym.equations.system import Unknown, Y
from qsym.laws.reading import read_law


def log_density(error: Any, unknowns: Sequence[Unknown], values: Mapping[str, sp.Expr]) -> sp.Expr:
    """`values` has numbers for the law's parameters; those of the unknowns are not put in."""
    estimated = {named(unknown.name): unknown for unknown in unknowns}
    known = {name: value for name, value in values.items() if named(name) not in estimated}
    law = read_law(error, known, "the error")
    for parameter in estimated.keys() - law.parameters:
        hint = suggestion(parameter.name, map(str, law.parameters))
        raise InputError(f"the law {quoted(law.text)} has no parameter {parameter}{hint}")
    density = law.shape.density
    if density is None:
        raise InputError(f"maximum likelihood needs a density, and {quoted(law.text)} gives none")
    for end in law.shape.support:
        if end.is_finite and (placed := law.loc + law.scale * end).has(*estimated):
            raise InputError(
                f"the support of {quoted(law.text)} ends at {placed}, which moves with a parameter "
                "that is estimated. The estimate then lies at the edge of the data and does not "
                "solve the likelihood equations, so the expansion does not apply"
            )
    parts = [sp.log(part / law.scale) for part in density.parts]
    whole = density.with_parts([part.replace(sp.Integral, lambda *_: 1) for part in parts])
    standard = whole.expression().xreplace({U: (Y - law.loc) / law.scale})
    return sp.expand_log(standard, force=True).xreplace(estimated)
