"""A time limit for symbolic work, which can otherwise run for ever."""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_RETRY_SECONDS = 0.05


def within(seconds: float, work: Callable[[], Result]) -> Result | None:
    """The result of `work`, or None if it has not ended in time.

    The work is interrupted by an exception raised in its own thread, which, unlike an alarm
    signal, works on every platform and outside the main thread.
    """

    class Expired(BaseException):
        """Not an Exception, so that SymPy's handlers let it through."""

    thread = ctypes.c_ulong(threading.get_ident())
    raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc
    finished = threading.Event()
    lock = threading.Lock()
    running = [True]

    def watch() -> None:
        delay = seconds
        while not finished.wait(delay):
            with lock:
                if not running[0]:
                    return
                raise_in_thread(thread, ctypes.py_object(Expired))
            delay = _RETRY_SECONDS  # a destructor may have swallowed it

    if seconds <= 0:
        return None
    try:
        try:
            threading.Thread(target=watch, daemon=True).start()
            return work()
        finally:
            running[0] = False
            with lock:  # wait out a watcher that is just raising
                finished.set()
    except Expired:
        return None


def attempt(seconds: float, work: Callable[[], Result]) -> Result | None:
    """Like `within`, for optional work: SymPy giving up with an error also yields None."""
    try:
        return within(seconds, work)
    except Exception:
        return None
