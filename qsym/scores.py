"""Scores: the function psi of the residual whose weighted sum an estimator sets to zero."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np
import sympy as sp

from qsym import iv
from qsym.errors import InputError, choice, naming, quoted
from qsym.pieces import Pieces, split, typical
from qsym.reader import read
from qsym.symbols import TAU, N, U, normal_cdf, real_number, vectorised

HUBER_CONSTANT = sp.Rational("1.345")  # 95% efficient at the standard normal


def _quantile() -> sp.Expr:
    return TAU - sp.Heaviside(-U)


def _expectile() -> sp.Expr:
    return U * sp.Piecewise((1 - TAU, U < 0), (TAU, True))


def _huber(c: sp.Expr = HUBER_CONSTANT) -> sp.Expr:
    return sp.Max(-c, sp.Min(c, U))


def _smoothed(bandwidth: sp.Expr) -> sp.Expr:
    return TAU - normal_cdf(-U / bandwidth)


# A new estimator with a score of the residual is one entry; its parameters are positive.
ESTIMATORS: dict[str, Callable[..., sp.Expr]] = {
    "qr": _quantile,
    **dict.fromkeys(iv.METHODS, _quantile),
    "expectile": _expectile,
    "huber": _huber,
    "smoothed": _smoothed,
}


@dataclass(frozen=True)
class Score:
    """A piecewise-smooth score, signed so that it rises through zero."""

    name: str
    expression: sp.Expr = field(repr=False)

    @cached_property
    def psi(self) -> Pieces:
        pieces = split(self.expression, U)
        pieces = pieces.with_parts([sp.factor_terms(part) for part in pieces.parts])
        if pieces.breaks == (0,) and not any(part.has(U) for part in pieces.parts):
            jump = pieces.parts[1] - pieces.parts[0]
            return pieces.with_parts([sp.cancel(part / jump) for part in pieces.parts])
        points = np.geomspace(1e-6, 1e3, 50)
        values = _typical_function(pieces)
        with np.errstate(invalid="ignore"):
            rises = np.nansum(np.sign(values(points) - values(-points))) >= 0
        return pieces if rises else pieces.with_parts([-part for part in pieces.parts])

    @property
    def uses_tau(self) -> bool:
        return bool(self.expression.has(TAU))

    @property
    def parameters(self) -> set[sp.Symbol]:
        return self.expression.free_symbols - {U, TAU}

    @cached_property
    def jumps(self) -> dict[sp.Expr, sp.Expr]:
        parts = zip(self.psi.breaks, self.psi.parts, self.psi.parts[1:], strict=False)
        sizes = {at: sp.expand((right - left).subs(U, at)) for at, left, right in parts}
        return {at: size for at, size in sizes.items() if not _vanishes(size)}

    @property
    def is_step(self) -> bool:
        return not any(part.has(U) for part in self.psi.parts)

    @property
    def level(self) -> sp.Expr | None:
        """The quantile level, if this is a quantile's score."""
        return self.psi.parts[1] if self.is_step and self.psi.breaks == (0,) else None

    @cached_property
    def degree(self) -> int | None:
        """d with psi(c u) = c^d psi(u) for c > 0: 0 for a quantile, 1 for an expectile."""
        if self.psi.breaks not in ((), (0,)):
            return None
        for degree in range(4):
            if not any((part / U**degree).has(U) for part in self.psi.parts):
                return degree
        return None

    @cached_property
    def is_monotone(self) -> bool:
        points = np.geomspace(1e-9, 1e9, 2000)
        slopes = _typical_function(self.psi.diff())(np.concatenate([-points, points]))
        return not (slopes < -1e-12).any()

    def at(self, tau: sp.Rational | None) -> "Score":
        """The score with tau given its value."""
        return self if tau is None or not self.uses_tau else _at(self, tau)

    def check(self) -> "Score":
        with naming(f"the score {quoted(self.name)}"):
            self._check()
        return self

    def _check(self) -> None:
        if self.expression.has(N) or not self.expression.has(U):
            raise InputError("it must be a function of the residual u, and not of n")
        for low, high, part in self.psi.spans():
            for edge in (edge for edge in (low, high) if not edge.is_infinite):
                derivatives = (typical(part.diff(U, j).subs(U, edge)) for j in range(4))
                if any(real_number(value) is None for value in derivatives):
                    raise InputError(
                        f"it or one of its first three derivatives is not finite at u = {edge}"
                    )
        if any(typical(size) < 0 for size in self.jumps.values()):
            raise InputError("it jumps against its own direction, so its root is not well defined")
        points = np.geomspace(1e-9, 1e9, 500)
        values = _typical_function(self.psi)(np.concatenate([-points, points]))
        if np.isnan(values[np.abs(np.log10(np.tile(points, 2))) < 1]).any():
            raise InputError("it is not a real number for every u")
        if not ((values < 0).any() and (values > 0).any()):
            raise InputError("it never changes sign, so its sum has no root")


@cache
def _at(score: Score, tau: sp.Rational) -> Score:
    return Score(score.name, score.expression.subs(TAU, tau)).check()


def _typical_function(pieces: Pieces) -> Callable[..., np.ndarray]:
    expression = pieces.expression()
    return vectorised(
        expression.xreplace({s: typical(s) for s in expression.free_symbols - {U}}), U
    )


def _vanishes(size: sp.Expr) -> bool:
    value = real_number(typical(size))
    return value is not None and abs(value) < 1e-25


def read_score(estimator: str | None, score: str | None, values: Mapping[str, sp.Expr]) -> Score:
    """The score of a named estimator, such as `huber(1.5)`, or the user's own."""
    names = {**values, "tau": TAU, "n": N}
    if score is not None:
        if estimator is not None:
            raise InputError("give an estimator or a score, not both")
        return Score(" ".join(score.split()), read(score, "the score", names)).check()
    text = (estimator or "qr").strip()
    name = text.partition("(")[0].strip()
    choice(name, ESTIMATORS, "estimator")
    call = text if "(" in text else f"{name}()"
    return Score(text, read(call, "the estimator", names, {name: partial(_build, name)})).check()


def _build(name: str, /, *arguments: sp.Expr, **options: sp.Expr) -> sp.Expr:
    signature = inspect.signature(ESTIMATORS[name])
    try:
        bound = signature.bind(*arguments, **options)
    except TypeError:
        raise InputError(f"write it as {name}({', '.join(signature.parameters)})") from None
    for label, value in bound.arguments.items():
        if value.is_positive is False or value.has(U):
            raise InputError(f"{label} must be a positive number")
    return ESTIMATORS[name](*arguments, **options)
