"""The exceptions that all three packages raise."""

import shlex
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class QbiasError(Exception):
    """Base of every error that qbias raises on purpose."""


class InputError(QbiasError, ValueError):
    """The input is wrong; the message is one line that names the cause."""


class ConditionError(QbiasError):
    """The input is valid, but the quantity asked for does not exist or cannot be had."""


class QbiasWarning(UserWarning):
    """A result was computed, but there is a reason to distrust it."""


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Says where the input was wrong, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def option(name: str, value: object = None) -> str:
    """How the caller writes an option: as a flag on the command line, and else as a keyword.

    >>> option("first_stage", "ls"), option("tau", 0.5), option("draws")
    ("first_stage='ls'", 'tau=0.5', 'draws=')
    """
    if not ON_COMMAND_LINE.get():
        return f"{name}=" if value is None else f"{name}={value!r}"
    flag = f"--{name.replace('_', '-')}"
    return flag if value is None else f"{flag} {shlex.quote(str(value))}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or all of them."""
    known = sorted(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(word.lower(), by_lower_case, n=1):
        return f"; did you mean {quoted(by_lower_case[nearest[0]])}?"
    listed = ", ".join(quoted(choice)[1:-1] for choice in known[:40])
    if len(known) > 40:
        listed += ", ..."
    return f"; the choices are {listed}" if known else ""


def quoted(text: object) -> str:
    """A user's text as it appears in a message: on one line, and short."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))
    return f"'{line if len(line) <= 70 else line[:67] + '...'}'"


def choice(value: str, choices: Collection[str], what: str) -> str:
    if value not in choices:
        raise InputError(f"unknown {what} {quoted(value)}{suggestion(value, choices)}")
    return value
