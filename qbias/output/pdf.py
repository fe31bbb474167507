"""Compiles a document with pdflatex."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from qbias.files import write_all
from qsym.errors import InputError

_COMPILE_SECONDS = 300


def compiled(sources: dict[str, bytes], stem: str) -> bytes:
    """STEM.pdf, made in a folder of its own so that no log is left behind."""
    if not shutil.which("pdflatex"):
        raise InputError(
            f"{stem}.tex was written, but --pdf needs pdflatex: install TeX Live (on Debian, "
            "texlive-latex-recommended) or MiKTeX"
        )
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "-halt-on-error"]
    with TemporaryDirectory() as folder:
        write_all(Path(folder), sources)
        for _ in range(2):  # the second run settles references and column widths
            try:
                run = subprocess.run(
                    [*command, f"{stem}.tex"],
                    cwd=folder,
                    capture_output=True,
                    timeout=_COMPILE_SECONDS,
                )
            except subprocess.TimeoutExpired:
                raise InputError(f"{stem}.tex was written, but pdflatex did not finish") from None
            if run.returncode:
                lines = run.stdout.decode(errors="replace").splitlines()
                cause = next(
                    (line[2:] for line in lines if line.startswith("! ")), "no reason given"
                )
                raise InputError(f"{stem}.tex was written, but pdflatex failed: {cause}")
        return (Path(folder) / f"{stem}.pdf").read_bytes()
