"""An appendix's content as LaTeX and Markdown, and the LaTeX compiled."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from qbias.documents.content import Content
from qbias.files import write_all
from qbias.output import latex, markdown
from qbias.output.markdown import escape
from qsym.errors import InputError

_COMPILE_SECONDS = 300


def files(contents: list[Content], prefix: str) -> dict[str, bytes]:
    texts = {
        "appendix.tex": latex.render("appendix.tex", parts=contents),
        "appendix.md": "\n\n".join(block for part in contents for block in _markdown(part)) + "\n",
    }
    for part in contents:
        label = f"{prefix}:{part.name}"
        texts[f"appendix-{part.name}.tex"] = latex.render("part.tex", part=part, label=label)
    own = {name: file for part in contents for name, file in part.files.items()}
    return {name: text.encode() for name, text in texts.items()} | own


def _markdown(part: Content) -> Iterator[str]:
    yield f"# {escape(part.title)}"
    yield "## Model and conditions"
    yield "\n".join(f"- {escape(key)}: {escape(value)}" for key, value in part.design.items())
    yield from map(escape, part.conditions)
    for heading, steps in (("Derivation", part.steps), ("Proposition", part.proposition)):
        yield from [f"## {heading}"] * bool(steps)
        for step in steps:
            yield f"**{escape(step['title'])}.** {escape(step['text'])}".rstrip()
            for block in re.findall(
                r"\\begin\{align\*\}(.*?)\\end\{align\*\}", step["latex"] or "", re.S
            ):
                yield f"$$\n\\begin{{aligned}}{block}\\end{{aligned}}\n$$"
    yield from ["## Results"] * bool(part.tables or part.caption)
    yield from map(markdown.table, part.tables)
    if part.caption:
        yield f"![{part.caption}](appendix-{part.name}-figure.png)"
    yield from (f"Note: {escape(note)}" for note in part.notes)
    yield "## Reproduction"
    yield escape(part.reproduction + f" Command: {part.command}" * bool(part.command))


def compiled(sources: dict[str, bytes]) -> bytes:
    """appendix.pdf, made in a folder of its own so that no log is left behind."""
    if not shutil.which("pdflatex"):
        raise InputError(
            "appendix.tex was written, but --pdf needs pdflatex: install TeX Live (on Debian, "
            "texlive-latex-recommended) or MiKTeX"
        )
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "-halt-on-error"]
    with TemporaryDirectory() as folder:
        write_all(Path(folder), sources)
        for _ in range(2):  # the second run settles references and column widths
            try:
                run = subprocess.run(
                    [*command, "appendix.tex"],
                    cwd=folder,
                    capture_output=True,
                    timeout=_COMPILE_SECONDS,
                )
            except subprocess.TimeoutExpired:
                raise InputError("appendix.tex was written, but pdflatex did not finish") from None
            if run.returncode:
                lines = run.stdout.decode(errors="replace").splitlines()
                cause = next(
                    (line[2:] for line in lines if line.startswith("! ")), "no reason given"
                )
                raise InputError(f"appendix.tex was written, but pdflatex failed: {cause}")
        return (Path(folder) / "appendix.pdf").read_bytes()
