"""A scope in words."""

import re
from collections.abc import Iterator

from qsym.theorems.scope import Scope, is_open


def summary(scope: Scope) -> dict[str, str]:
    """As a design's, less what differs from one design of the scope to the next."""

    def varies(label: str, text: str) -> bool:
        if len(scope.layouts) > 1 and re.fullmatch(r"Intercept|z\d+.*", label):
            return True
        return (scope.is_joint or scope.any_endogeneity) and label[0] == "x" and is_open(text)

    lines = dict(scope.outline.summary) | ({"Scale": "any"} if scope.any_scale else {})
    return {label: text for label, text in lines.items() if not varies(label, text)}


def coverage(scope: Scope) -> str:
    """The designs for which the claim is taken to be made.

    >>> from qsym import Claim
    >>> from qsym.theorems.scope import scope_of
    >>> coverage(scope_of(Claim("bias", "(1/2 - tau)/(f*n)"), {}))
    'any smooth error; an intercept alone; any tau; any n'
    """
    return "; ".join(_parts(scope))


def _parts(scope: Scope) -> Iterator[str]:
    design = scope.outline
    if scope.any_error:
        yield "any smooth error"
    if regressors := _regressors(scope):
        yield regressors
    if scope.any_endogeneity:
        yield "any endogeneity"
    if scope.any_scale:
        yield "any scale"
    elif design.scale == 1 and scope.allowed_layouts[-1].regressors:
        yield "equal scales only"
    if design.parameters:
        yield f"any {', '.join(map(str, design.parameters))}"
    if design.score.uses_tau:
        yield f"tau = {float(scope.taus[0]):g}" if scope.taus else "any tau"
    yield f"n like {', '.join(map(str, scope.sizes))}" if scope.sizes else "any n"


def _regressors(scope: Scope) -> str | None:
    """None where their laws are stated."""
    layouts, regressors = scope.allowed_layouts, scope.outline.regressors
    ways = dict.fromkeys("with" if each.intercept else "without" for each in reversed(layouts))
    intercept = f"{' or '.join(ways)} an intercept"
    count = layouts[0].regressors
    if len(layouts) > 1:
        sizes = f"the algebra takes k = {layouts[0].k} to {layouts[-1].k}"
        return f"continuous regressors of any joint law, {intercept} ({sizes})"
    if not any(is_open(law.text) for law in regressors.laws.values()):
        return None if count or regressors.rows else "an intercept alone"
    if count == 1:
        return f"one continuous regressor of any law, {intercept}"
    laws = "any joint law" if scope.is_joint else "any independent laws"
    return f"{count} continuous regressors of {laws}, {intercept}"
