"""Lets objects that hold compiled or cached functions travel to other processes.

Such an object is pickled as the call that made it, and each process makes it once.
"""

import inspect
import pickle
import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from qsym.core.errors import InputError

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound="Portable")

# Held for symbolic work on a worker, since all its threads share mpmath's precision.
SYMBOLIC_WORK = threading.RLock()


class Portable:
    _call: tuple[Callable[..., Any], tuple, dict[str, Any]]

    def __reduce__(self) -> tuple:
        try:
            return _made_again, (pickle.dumps(self._call),)
        except (AttributeError, pickle.PicklingError, TypeError) as error:
            raise InputError(f"the design cannot be sent to another process: {error}") from None


def portable(make: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Marks the module-level function that makes a `Portable`."""

    @wraps(make)
    def remembering(*args: Arguments.args, **keywords: Arguments.kwargs) -> Made:
        made = make(*args, **keywords)
        call = remembering, tuple(map(_kept, args)), {k: _kept(v) for k, v in keywords.items()}
        object.__setattr__(made, "_call", call)
        return made

    return remembering


def arguments_of(made: Portable) -> dict[str, Any]:
    """The arguments of the call that made it, less those that say nothing but the default."""
    make, args, keywords = made._call
    signature = inspect.signature(make)

    def is_default(name: str, value: Any) -> bool:
        default = signature.parameters[name].default
        if isinstance(value, list | tuple | dict):
            return not value
        return type(value) is type(default) and value == default

    given = signature.bind(*args, **keywords).arguments
    return {name: value for name, value in given.items() if not is_default(name, value)}


def _kept(value: Any) -> Any:
    """The caller may change its lists later."""
    return value.copy() if isinstance(value, list | dict | np.ndarray) else value


def _made_again(call: bytes) -> Any:
    with SYMBOLIC_WORK:
        return _made_once(call)


@lru_cache(maxsize=32)
def _made_once(call: bytes) -> Any:
    make, args, keywords = pickle.loads(call)
    return make(*args, **keywords)
