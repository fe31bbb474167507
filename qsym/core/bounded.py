"""Bounds on symbolic work, which can otherwise run for ever. None of them reads a clock.

Work is bounded by its size (terms, degrees, products of terms), which is the same on every
machine. The user's `effort` multiplies every bound.
"""

import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import FrameType
from typing import TypeVar

import sympy as sp

from qsym.core.errors import ConditionError, InputError

Result = TypeVar("Result")

RAISE_IT = "a larger --effort raises the bound"
TOO_LARGE = f"the algebra is too large ({RAISE_IT})"

_EFFORT = ContextVar("effort", default=1.0)
_MOST_EFFORT = 1e6
_ATTEMPT_STEPS = 10_000_000
_ENDLESS = 10**30  # sizes are cut here, so that predicting one is never itself long work


class TooLargeError(ConditionError):
    """The algebra is beyond its bound."""

    def __init__(self) -> None:
        super().__init__(TOO_LARGE)


def check_effort(effort: float) -> float:
    if not 0 < effort <= _MOST_EFFORT:
        raise InputError(f"the effort must be above 0 and at most 1e6, not {effort:g}")
    return effort


@contextmanager
def with_effort(effort: float) -> Iterator[None]:
    token = _EFFORT.set(check_effort(effort))
    try:
        yield
    finally:
        _EFFORT.reset(token)


def fits(size: float, bound: float) -> bool:
    return size <= bound * _EFFORT.get()


def require_fit(size: float, bound: float) -> None:
    if not fits(size, bound):
        raise TooLargeError


def expanded_terms(expression: sp.Expr) -> int:
    """At most how many terms multiplying out gives, found without doing so.

    >>> a, b, c = sp.symbols("a b c")
    >>> expanded_terms((a + b + c) ** 2 * (a + 1))
    12
    """
    if expression.is_Add:
        return sum(map(expanded_terms, expression.args))
    if expression.is_Mul:
        return min(math.prod(map(expanded_terms, expression.args)), _ENDLESS)
    if expression.is_Pow and expression.exp.is_Rational:
        power = int(abs(expression.exp))
        return min(math.comb(expanded_terms(expression.base) + power - 1, power), _ENDLESS)
    return 1


def written_length(*expressions: sp.Expr) -> int:
    """How many symbols, numbers and operations they have when written out."""

    @cache
    def length(node: sp.Basic) -> int:
        return 1 + sum(map(length, node.args))

    return sum(map(length, expressions))


class _Expired(BaseException):
    """Not an Exception, so that a library's handlers let it through."""


def within_steps(steps: int, work: Callable[[], Result]) -> Result | None:
    """The result of `work`, or None once it has made this many Python calls.

    This is a backstop for a library's routine whose size cannot be told beforehand. The count
    varies a little with caches and hash seeds, so `steps` must lie far above any sensible job.
    """
    left, start = steps * max(_EFFORT.get(), 1), inspect.currentframe()

    def count(frame: FrameType, event: str, argument: object) -> None:
        nonlocal left
        left -= 1
        if left < 0 and _can_stop(frame, start):
            raise _Expired

    earlier = sys.gettrace()
    sys.settrace(count)
    try:
        return work()
    except _Expired:
        return None
    finally:
        sys.settrace(earlier)


def attempt(work: Callable[[], Result]) -> Result | None:
    """For a small problem handed to a general routine of SymPy's: None if that gives up."""
    try:
        return within_steps(_ATTEMPT_STEPS, work)
    except Exception:  # it gives up with errors of many kinds
        return None


def _can_stop(frame: FrameType | None, start: FrameType | None) -> bool:
    """Not inside NumPy, SciPy, an import or a clean-up, which would garble or lose an exception."""
    if frame is not None and frame.f_code.co_flags & inspect.CO_GENERATOR:
        return False
    while frame is not None and frame is not start:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in ("numpy", "scipy", "importlib", "weakref", "_weakrefset"):
            return False
        if frame.f_code.co_name in ("<module>", "__del__"):
            return False
        frame = frame.f_back
    return True
