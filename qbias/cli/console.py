"""Standard output and error that write UTF-8 into files and pipes, and never stop a command."""

import errno
import io
import sys
from typing import Any

# What a write gives once the reader has gone. Windows says EINVAL.
_CLOSED = (errno.EPIPE, errno.ECONNRESET, errno.EINVAL)


class _Outlet(io.FileIO):
    """Drops everything from the first write that fails."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        if self.failure is None:
            try:
                return super().write(data)
            except OSError as error:
                self.failure = error
        return len(data)


def prepare() -> None:
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if not isinstance(stream, io.TextIOWrapper):
            continue
        if stream.isatty():
            stream.reconfigure(errors="replace")
            continue
        try:
            outlet = _Outlet(stream.fileno(), "w", closefd=False)
        except OSError:  # a caller's own stream, with no file behind it
            continue
        buffer = io.BufferedWriter(outlet)
        setattr(sys, name, io.TextIOWrapper(buffer, "utf-8", "replace", line_buffering=True))


def lost_output() -> str | None:
    """Why standard output is incomplete, unless its reader chose to stop."""
    outlet = getattr(getattr(sys.stdout, "buffer", None), "raw", None)
    if not isinstance(outlet, _Outlet):
        return None
    sys.stdout.flush()
    if outlet.failure is None or outlet.failure.errno in _CLOSED:
        return None
    return outlet.failure.strerror
