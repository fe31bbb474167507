"""Reads a law from text: a name, a mixture, a typed function, or an expression in laws."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import sympy as sp

from qsym.core.errors import InputError, naming, quoted, suggestion
from qsym.core.reader import FUNCTIONS, as_text, plain_letters, read
from qsym.core.symbols import P, U
from qsym.laws import from_formula as typed
from qsym.laws.autoregression import ar1
from qsym.laws.discrete import DISCRETE, POISSON_MEAN, AnyShape, SymbolicPoisson, discrete
from qsym.laws.families import FAMILIES, normal
from qsym.laws.family_shape import named_law
from qsym.laws.from_python import foreign_law
from qsym.laws.mixture import MARRON_WAND, affine, mixture
from qsym.laws.shape import Law

LAW_NAMES = (*FAMILIES, *DISCRETE, *MARRON_WAND, "mixture", "ar1", "any")

_TYPED = re.compile(r"\s*(pdf|cdf|quantile)\s*:(.*?)(?:\bon\s*[(\[](.*)[)\]]\s*)?", re.S | re.I)
_OTHER_NAMES = {
    "gaussian": "normal",
    "student": "t",
    "student_t": "t",
    "n": "normal",
    "u": "uniform",
}
_INTERVAL = sp.Function("interval", nargs=2)

Values = Mapping[str, sp.Expr]


def read_law(source: Any, values: Values | None = None, what: str = "the law") -> Law:
    """Read one law; `values` gives numbers to its parameters.

    >>> read_law("gamma(3, 2)").moment_formula(2)
    48
    """
    expression, laws = _read_random(source, values or {}, what)
    law = as_law(law_text(source, laws), expression, laws)
    if law is None:
        raise InputError(
            f"{what} {quoted(source)} must be one law, such as normal(0, 1) or "
            "mixture(0.9, normal(0, 1), 0.1, normal(0, 3))"
        )
    if law.rho is not None:
        raise InputError(f"{what} cannot be an ar1, which is for a linear model's regressors")
    return law


def read_random(source: Any, values: Values, what: str) -> tuple[sp.Expr, dict[sp.Symbol, Law]]:
    """Read an expression in which each law stands for a new, independent variable."""
    expression, laws = _read_random(source, values, what)
    if any(isinstance(law.shape, SymbolicPoisson) for law in laws.values()):
        raise InputError(f"{what} {quoted(source)}: {POISSON_MEAN}")
    return expression, laws


def _read_random(source: Any, values: Values, what: str) -> tuple[sp.Expr, dict[sp.Symbol, Law]]:
    variable = sp.Dummy(real=True)
    if not _is_written(source):
        law = source if isinstance(source, Law) else foreign_law(source, values)
        return variable, {variable: law}
    with naming(what):
        source = as_text(source)
    if formula := typed_formula(source, values, what):
        return variable, {variable: _typed(" ".join(source.split()), formula, what)}
    name = plain_letters(source).strip()
    head = re.fullmatch(r"([A-Za-z]\w*)\s*(\(.*\)|:.*)?", name, re.S)
    if head and head[1] not in (*LAW_NAMES, *FUNCTIONS) and not re.fullmatch(r"[xz]\d+|u", name):
        other = _OTHER_NAMES.get(head[1].lower(), head[1])
        choices = ("pdf", "cdf", "quantile") if (head[2] or "").startswith(":") else LAW_NAMES
        raise InputError(f"{what}: unknown law {quoted(head[1])}{suggestion(other, choices)}")
    laws: dict[sp.Symbol, Law] = {}
    functions = {name: partial(_draw, laws, source, name) for name in LAW_NAMES}
    if not (head and head[1] == "gamma"):
        functions["gamma"] = partial(_gamma, functions["gamma"])
    text = f"{name}()" if name in LAW_NAMES else source
    expression = read(text, what, values, functions)
    return expression, {s: law for s, law in laws.items() if expression.has(s)}


def law_text(source: Any, laws: dict[sp.Symbol, Law]) -> str:
    """How a law is shown: as the user typed it, or by its name if it is a Python object."""
    if _is_written(source):
        return " ".join(as_text(source).split())
    return next(iter(laws.values())).text


def _is_written(source: Any) -> bool:
    """Whether it is text or a SymPy expression, and not an object that is itself a law."""
    return isinstance(source, str | sp.Basic) and not hasattr(source, "pspace")


def as_law(text: str, expression: sp.Expr, laws: dict[sp.Symbol, Law]) -> Law | None:
    """The law of an expression that only shifts and rescales one variable."""
    variables = [s for s in laws if expression.has(s)]
    if len(variables) != 1 or expression.diff(variables[0]).has(variables[0]):
        return None
    law = laws[variables[0]]
    return affine(text, law, expression.subs(variables[0], 0), expression.diff(variables[0]))


def _gamma(law: Callable[..., sp.Expr], *arguments: sp.Expr, **options: sp.Expr) -> sp.Expr:
    """Inside an expression, gamma with one argument is the function."""
    if len(arguments) == 1 and not options:
        return FUNCTIONS["gamma"](*arguments)
    return law(*arguments, **options)


def _draw(
    laws: dict[sp.Symbol, Law], source: str, name: str, /, *arguments: sp.Expr, **options: sp.Expr
) -> sp.Expr:
    shown = [laws[a].text if a in laws else str(a) for a in (*arguments, *options.values())]
    text = f"{name}({', '.join(shown)})"
    if name == "mixture":
        law = _mixture(text, source, arguments, laws)
    elif any(a.has(*laws) for a in (*arguments, *options.values())):
        raise InputError(f"the parameters of {name} cannot be laws")
    elif name in FAMILIES:
        law = named_law(name, text, _call(name, FAMILIES[name], arguments, options))
    elif name in DISCRETE:
        law = Law(text, _call(name, DISCRETE[name], arguments, options))
    elif name == "ar1":
        law = replace(_call(name, ar1, arguments, options), text=text)
    elif arguments or options:
        raise InputError(f"{name} takes no parameters")
    elif name == "any":
        law = Law(name, AnyShape())
    else:
        parts = [(w, normal(sp.S(mean), sp.S(sd))) for w, mean, sd in MARRON_WAND[name]]
        law = mixture(name, [(w, named_law("normal", "", part)) for w, part in parts])
    variable = sp.Dummy(real=True)
    laws[variable] = law
    return variable


def _call(name: str, build: Callable[..., Any], arguments: tuple, options: dict) -> Any:
    signature = inspect.signature(build)
    try:
        signature.bind(*arguments, **options)
    except TypeError:
        raise InputError(f"write it as {name}({', '.join(signature.parameters)})") from None
    return build(*arguments, **options)


def _mixture(
    text: str, source: str, arguments: tuple[sp.Expr, ...], laws: dict[sp.Symbol, Law]
) -> Law:
    usage = InputError("write a mixture as mixture(weight, law, weight, law, ...)")
    if not arguments or len(arguments) % 2 or any(weight.has(*laws) for weight in arguments[::2]):
        raise usage
    parts = []
    for weight, part in zip(arguments[::2], arguments[1::2], strict=True):
        law = Law(str(part), discrete(part)) if part.is_number else as_law(text, part, laws)
        if law is None:
            raise usage
        if law.rho is not None:
            raise InputError("an ar1 cannot be part of a mixture")
        parts.append((weight, law))
    return mixture(text, parts, source)


class Formula(NamedTuple):
    """A typed law as it was read: a "pdf" or a "cdf" in u, or a "quantile" function in p."""

    kind: str
    function: sp.Expr
    low: sp.Expr
    high: sp.Expr


def typed_formula(source: Any, values: Values, what: str) -> Formula | None:
    """None if the law is not typed as a function."""
    match = _TYPED.fullmatch(source) if isinstance(source, str) else None
    if match is None:
        return None
    kind, body, support = match[1].lower(), match[2], match[3]
    variable = P if kind == "quantile" else U
    # Many write a density in x. It is the variable only where u does not appear.
    name = "x" if variable == U and not re.search(r"\bu\b", body) else variable.name
    function = read(body, f"{what}'s {kind}", {**values, name: variable})
    low, high = -sp.oo, sp.oo
    if support is not None:
        low, high = read(f"on({support})", f"{what}'s support", values, {"on": _INTERVAL}).args
    with naming(f"{what} {quoted(source)}"):
        if kind == "quantile" and (support is not None or not function.has(P)):
            raise InputError("write a quantile function in p, with no support")
        typed.check_support(low, high)
    return Formula(kind, function, low, high)


def with_parameters(source: Any, names: Collection[str]) -> Any:
    """A family's bare name, with those of its own parameters that are among the names.

    >>> with_parameters("weibull", ["scale", "shape"]), with_parameters("normal", ["sd"])
    ('weibull(shape, scale)', 'normal(sd=sd)')
    """
    build = {**FAMILIES, **DISCRETE}.get(source.strip()) if isinstance(source, str) else None
    own = list(inspect.signature(build).parameters) if build else []
    used = [name for name in own if name in names]
    listed = (
        name if used[: j + 1] == own[: j + 1] else f"{name}={name}" for j, name in enumerate(used)
    )
    return f"{source.strip()}({', '.join(listed)})" if used else source


def _typed(text: str, formula: Formula, what: str) -> Law:
    kind, function, low, high = formula
    with naming(f"{what} {quoted(text)}"):
        if kind == "quantile":
            return typed.from_quantile_function(text, function)
        build = typed.from_density if kind == "pdf" else typed.from_distribution_function
        return build(text, function, low, high)
