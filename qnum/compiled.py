"""How the hot loops are compiled, and how their machine code is cached."""

import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from hashlib import sha256
from types import CodeType, ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import is_jitted

Function = Callable[..., Any]

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_UNUSABLE_FILE = (OSError, EOFError, pickle.UnpicklingError)

# Each file as it was when imported: an upgrade may replace it before a function's first use.
_sources: dict[str, str] = {}


def compiled(function: Function) -> Any:
    """Compile on first use, without the GIL, and cache wherever a folder is writable."""
    jitted = _jitted(function)
    with suppress(RuntimeError):  # numba found no folder
        jitted._cache = _Cache(function)
    return jitted


def inner(function: Function) -> Any:
    """A compiled step that allocates nothing, so that its arrays need no reference counts."""
    return _jitted(function, _nrt=False, forceinline=True)


def _jitted(function: Function, **options: bool) -> Any:
    for module in (__name__, function.__module__):
        if module not in _sources:
            with suppress(OSError):  # a frozen program has no source; numba follows its executable
                _sources[module] = inspect.getsource(sys.modules[module])
    return numba.njit(**_OPTIONS, **options)(function)


class _Cache(FunctionCache):
    """numba's own cache follows one file alone, and fails the call if the disk is full."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # The stamp is in the files' names too. numba writes the index before the code, so after a
        # failed write a fresh index could otherwise lead to the code of older sources.
        stamp = _fingerprint(self._py_func)
        name = f"{self._impl.filename_base}.{stamp}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)
        try:
            return super().load_overload(signature, context)
        except _UNUSABLE_FILE:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(*_UNUSABLE_FILE):
            super().save_overload(signature, code)


def _fingerprint(function: Function) -> str:
    """Of the files of every step that the function reaches, and the constants frozen into them."""
    digest = sha256(_sources.get(__name__, "").encode())
    steps = [function]
    for step in steps:
        digest.update(_sources.get(step.__module__, "").encode())
        for value in _used_by(step):
            if is_jitted(value):
                if value.py_func not in steps:
                    steps.append(value.py_func)
            elif not callable(value):
                digest.update(pickle.dumps(value))
        for value in (*_used_by(step), *step.__annotations__.values()):
            digest.update(repr(getattr(value, "_fields", None)).encode())  # of a named tuple
    return digest.hexdigest()[:16]


def _used_by(step: Function) -> Iterator[Any]:
    """The globals that it names, and the names that it takes from its own package's modules."""
    names = list(_names(step.__code__))
    package = step.__module__.partition(".")[0]
    namespaces = [step.__globals__]
    for namespace in namespaces:
        for value in (namespace[name] for name in names if name in namespace):
            if not isinstance(value, ModuleType):
                yield value
            elif value.__name__.partition(".")[0] == package and vars(value) not in namespaces:
                namespaces.append(vars(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
