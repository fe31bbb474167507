"""Adds FGW's split of the bias to a report's rows."""

from typing import TYPE_CHECKING

import sympy as sp

from qbias.results.records import Record
from qsym import ConditionError, Derivation
from qsym.results import fgw
from qsym.results.derivation import as_floats
from qsym.results.fgw import COMPONENTS

if TYPE_CHECKING:
    from qnum import Moments


def add_components(
    rows: list[Record],
    derivation: Derivation,
    tau: sp.Rational | None,
    required: bool = True,
    moments: "Moments | None" = None,
) -> None:
    """Each figure is n times its part of the bias. `moments` brings the simulated parts."""
    try:
        parts = fgw.components(derivation.population(tau))
    except ConditionError as error:
        for row in rows:
            row["components"] = None
            row["notes"] += [f"No components: {error}."] * required
        return
    delta = as_floats(derivation.expansion(tau).smooth.get("b"))
    for j, row in enumerate(rows):
        kappa, hessian = float(parts.kappa[j]), float(parts.hessian[j])
        found = {"kappa": kappa, "hessian": hessian, "fgw": kappa + hessian}
        for name in COMPONENTS if moments else ():
            mean, se = moments.extras[name]  # type: ignore[union-attr]
            found |= {name: row["n"] * float(mean[j]), f"{name}_se": row["n"] * float(se[j])}
        if moments:
            found |= {
                "remainder": found["symmetric"] - found["fgw"],
                "remainder_se": found["symmetric_se"],
            }
        row["components"] = found | {"delta": None if delta is None else float(delta[j, 0])}
