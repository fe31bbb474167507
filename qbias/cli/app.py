"""The `qbias` command. Heavy libraries are imported only once a command runs."""

import errno
import gc
import logging
import os
import sys
from contextlib import nullcontext
from contextvars import copy_context
from functools import partial
from importlib import import_module
from inspect import Parameter, Signature
from json import dumps
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from qbias.cli import console, flags

BAD_INPUT, INTERNAL_ERROR, INTERRUPTED = 2, 70, 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_CASES_BETWEEN_LINES = 100
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Derive, check and typeset the small-sample bias and MSE of quantile-type estimators.

    Exit status: 0 done (for verify, all confirmed); 1 a claim refuted; 2 bad input; 3 none
    refuted but some inconclusive.
    """
    if version:
        from importlib.metadata import version as installed

        typer.echo(f"qbias {installed('qbias')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None and value != []}


def _count_cases(label: str, done: int, total: int) -> None:
    """By the count and not by the clock, so that a busy machine prints the same."""
    if done and done % _CASES_BETWEEN_LINES == 0:
        typer.echo(f"{done:,} of {total:,} cases", err=True)


def _report(name: str, out: Path | None, options: dict[str, Any]) -> Any:
    from qbias.files import CHECKPOINT
    from qbias.output.terminal import heartbeat, progress_bar

    command = getattr(import_module(f"qbias.commands.{name}"), name)
    if name == "fit":
        with progress_bar("taus") as bar, heartbeat(bar is None) as lines:
            return command(progress=bar or lines, **options)
    if name == "derive":
        with progress_bar("cases") as bar:
            return command(progress=bar or _count_cases, **options)
    with progress_bar() as bar:
        return command(progress=bar, checkpoint=out / CHECKPOINT if out else None, **options)


def _run(name: str, json: bool | None, out: Path | None, **options: Any) -> NoReturn:
    from qbias.runtime.lock import reserved

    with reserved(out):
        report = _report(name, out, _given(options))
        # The output follows even if the files fail, so that a full disk loses no result.
        try:
            written = report.save(out) if out is not None else []
        finally:
            if json:
                typer.echo(report.to_json())
            else:
                report.show()
    if written:
        names = ", ".join(path.relative_to(out).as_posix() for path in written)
        typer.echo(f"\nWrote {names} into {out}", err=True)
    raise typer.Exit(report.exit_status)


def _command(name: str, summary: str, *groups: list[Parameter], action: Any = None) -> None:
    def run(**options: Any) -> None:
        from qsym.core.errors import ON_COMMAND_LINE

        ON_COMMAND_LINE.set(True)
        (action or partial(_run, name))(**options)

    parameters = [flag for group in (*groups, flags.OUTPUT) for flag in group]
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, help=summary)(run)


_STUDY = [flags.STUDY, *flags.DESIGN, *flags.EQUATIONS, *flags.INSTRUMENTAL, *flags.TWO_STAGE]
_command(
    "derive",
    "Derive the second-order bias and MSE.",
    _STUDY,
    flags.CALCULUS,
    flags.DERIVATION,
    flags.COMPONENTS,
)
_command(
    "simulate",
    "Simulate the exact estimator's bias and MSE.",
    _STUDY,
    flags.SIMULATION,
    flags.COMPONENTS,
    flags.INFERENCE,
)
_command(
    "verify",
    "Judge a claim, or the derivation, against the truth.",
    *(_STUDY, flags.CALCULUS, flags.VERIFICATION, flags.SIMULATION),
)
_command(
    "fit", "Fit your own data, and correct the bias.", flags.FIT, flags.INFERENCE, flags.READING
)


def _print_json(data: dict[str, Any]) -> None:
    typer.echo(dumps(data, indent=2))


def _appendix(
    studies: list[str] | None, out: Path | None, json: bool | None, **options: Any
) -> None:
    from qbias.commands.appendix import appendix, show, show_verdicts
    from qbias.output.terminal import progress_bar
    from qbias.results.report import NotSaved

    out = out or Path("appendix")
    try:
        with progress_bar() as progress:
            data = appendix(*studies or (), out=out, progress=progress, **_given(options))
    except NotSaved as error:
        print_result = _print_json if json else show
        print_result(error.data)
        raise
    (_print_json if json else show_verdicts)(data)
    documents = "appendix.pdf, appendix.tex" if options["pdf"] else "appendix.tex"
    typer.echo(f"Wrote {documents}, appendix.md and their parts into {out}", err=bool(json))


_command(
    "appendix", "Typeset studies or saved results as an appendix.", flags.APPENDIX, action=_appendix
)


def _audit(papers: list[str] | None, json: bool | None, **options: Any) -> None:
    from qbias.commands.audit import audit, show
    from qbias.output.terminal import progress_bar
    from qbias.results.report import NotSaved
    from qbias.results.saved import blaming

    print_result = _print_json if json else show
    try:
        with progress_bar("computations", logged=True) as progress:
            data = audit(*papers or (), progress=progress, **_given(options))
    except NotSaved as error:
        print_result(error.data)
        raise
    with blaming(Path(papers[0])) if papers else nullcontext():
        print_result(data)
    if options["out"]:
        typer.echo(f"\nWrote audit.md, audit.tex and the evidence into {options['out']}", err=True)


_command("audit", "Judge every statement and table of a paper.", flags.AUDIT, action=_audit)


@app.command()
def studies(name: Annotated[str | None, typer.Argument(help="The study to print.")] = None) -> None:
    """List the built-in studies, or print one to copy."""
    from qbias.audits.paper import built_in_papers
    from qbias.study.fit_settings import built_in_fits
    from qbias.study.reading import read_study_file
    from qbias.study.settings import built_in_studies
    from qsym.core.errors import InputError, quoted, suggestion

    papers = {f"audit-{name}": path for name, path in built_in_papers().items()}
    known = built_in_studies() | built_in_fits() | papers
    if name is None:
        for each, path in known.items():
            typer.echo(f"{each:{max(map(len, known))}}  {read_study_file(path)['title']}")
    elif name in known:
        typer.echo(known[name].read_text(encoding="utf-8"), nl=False)
    else:
        raise InputError(f"there is no built-in study {quoted(name)}{suggestion(name, known)}")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        kind = "warning" if record.levelno >= logging.WARNING else "note"
        typer.echo(f"{kind}: {record.getMessage()}", err=True)


def run(arguments: list[str] | None = None) -> int:
    """Run one command and return its exit status. Any failure is one line on standard error."""
    return copy_context().run(_run_as_command, arguments)


def _run_as_command(arguments: list[str] | None) -> int:
    log = logging.getLogger("qbias")
    log.handlers, log.level = [_Notes()], logging.INFO
    try:
        return typer.main.get_command(app).main(arguments, "qbias", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except Exception as error:
        from qsym.core.errors import QbiasError

        status = BAD_INPUT
        if hasattr(error, "format_message"):  # a usage error, whichever parser Typer has inside
            message = error.format_message()
        elif isinstance(error, QbiasError):
            message = str(error)
        elif isinstance(error, OSError) and error.errno in _NO_ROOM:
            message = f"cannot write {error.filename or 'a file'}: {error.strerror}"
        elif os.environ.get("QBIAS_TRACEBACK"):
            raise
        else:
            # Python's own status would be 1, which scripts would read as "refuted".
            message = (
                f"internal error ({type(error).__name__}: {error}); QBIAS_TRACEBACK=1 shows where"
            )
            status = INTERNAL_ERROR
        typer.echo(f"error: {' '.join(message.split())}", err=True)
        return status


def main() -> NoReturn:
    console.prepare()
    # Importing SymPy and SciPy makes many objects that are never garbage; walking them again and
    # again, and once more at exit, would take a fifth of a short command.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = run()
    if cause := console.lost_output():
        typer.echo(f"error: cannot write to standard output: {cause}", err=True)
        status = BAD_INPUT
    gc.freeze()
    sys.exit(status)
