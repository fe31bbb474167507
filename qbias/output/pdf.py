"""Compiles a document with pdflatex."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from qbias.files import write_all
from qsym.core.errors import InputError, option

_COMPILE_SECONDS = 300


def compiled(sources: dict[str, bytes], stem: str) -> bytes:
    """STEM.pdf, made in a folder of its own so that no log is left behind."""
    if not shutil.which("pdflatex"):
        raise InputError(
            f"{stem}.tex was written, but {option('pdf')} needs pdflatex: install TeX Live "
            "(on Debian, texlive-latex-recommended) or MiKTeX"
        )
    # TeX can stop or skip the rest of a file and still succeed, so each part reports its end.
    parts = [name for name in sources if name.endswith(".tex") and name != f"{stem}.tex"]
    marks = {name: f"[end of part {i}]" for i, name in enumerate(parts)}
    marked = {name: sources[name] + f"\\typeout{{{marks[name]}}}\n".encode() for name in parts}
    with TemporaryDirectory() as folder:
        write_all(Path(folder), sources | marked)
        _run(folder, stem)
        log = _run(folder, stem)  # the second run settles references and column widths
        for name, mark in marks.items():
            if mark not in log:
                raise InputError(f"{stem}.tex was written, but its PDF ends early, in {name}")
        pdf = Path(folder, f"{stem}.pdf")
        if not pdf.exists():
            raise InputError(f"{stem}.tex was written, but it has no pages")
        return pdf.read_bytes()


def _run(folder: str, stem: str) -> str:
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "-halt-on-error"]
    try:
        run = subprocess.run(
            [*command, f"{stem}.tex"], cwd=folder, capture_output=True, timeout=_COMPILE_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{stem}.tex was written, but pdflatex did not finish") from None
    log = run.stdout.decode(errors="replace")
    if run.returncode:
        errors = (line[2:] for line in log.splitlines() if line.startswith("! "))
        cause = next(errors, "no reason given")
        raise InputError(f"{stem}.tex was written, but pdflatex failed: {cause}")
    return log
