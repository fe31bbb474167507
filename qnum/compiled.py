"""How the hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache wherever a folder is writable.

    The cache follows the kernel's own file alone: after editing a step that it calls from another
    file, touch the kernel's.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """A step of a kernel that allocates nothing, so that its arrays need no reference counts."""
    return numba.njit(_nrt=False, forceinline=True, **_OPTIONS)(function)
