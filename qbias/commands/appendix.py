"""appendix: from studies or saved results to the files of a document."""

import json
import re
import shlex
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from qbias.commands.claims import as_typed
from qbias.commands.derive import derive
from qbias.commands.fit import fit
from qbias.commands.verify import is_general
from qbias.commands.verify import verify as verify_study
from qbias.files import CHECKPOINT, slug
from qbias.output import appendix as pages
from qbias.output import terminal
from qbias.output.answer import answer
from qbias.output.blocks import Heading
from qbias.output.pdf import compiled
from qbias.output.report_page import report_blocks, tables_of
from qbias.proofs.whole import proof
from qbias.results.appendix import Part, Proof, TypesetStep, typed_result
from qbias.results.base import Json, Result
from qbias.results.report import Report, save_result
from qbias.results.saved import blaming, is_saved, read_saved
from qbias.results.study import StudyResult
from qbias.runtime.lock import reserved
from qbias.study.fit_settings import built_in_fits
from qbias.study.reading import read_study_file
from qbias.study.settings import Study, load_study
from qsym.core.display import Step, aligned
from qsym.core.errors import InputError, quoted
from qsym.equations.derivation import SystemDerivation
from qsym.model.sample_quantiles import read_quantile_type
from qsym.proofs.setting import Setting
from qsym.proofs.system import SystemSetting


def appendix(
    *studies: str | Path,
    out: str | Path,
    pdf: bool = False,
    verify: bool = True,
    trace: bool = False,
    prefix: str = "qbias",
    reps: int | None = None,
    seed: int | None = None,
    workers: int | Executor | None = None,
    scheduler: str | None = None,
    progress: Any = None,
) -> Json:
    """Write each study's proposition, proof, corollary, tables, figure and verdicts into `out`.

    A study is a TOML file, a built-in name, or a saved JSON file, which is typeset as it stands.
    `trace` adds every term of the derivation, and `prefix` starts every LaTeX label. Returns what
    is saved as appendix.json.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     appendix("wang-quantile", out=folder, verify=False)["files"][:2]
    ['appendix.tex', 'appendix.md']
    """
    if not studies:
        raise InputError("appendix needs a study, such as wang-quantile")
    if not re.fullmatch(r"[A-Za-z0-9:-]+", prefix):
        raise InputError(f"a prefix is made of letters, digits, ':' and '-', not {quoted(prefix)}")
    options = {key: value for key, value in (("reps", reps), ("seed", seed)) if value is not None}
    running = {"workers": workers, "scheduler": scheduler, "progress": progress}
    with reserved(out):
        found = []
        for part, source in _quick_parts(list(map(Path, studies)), prefix, trace):
            if verify and not is_saved(source):
                checkpoint = Path(out, CHECKPOINT, part.name)
                part = _verified(part, source, options, checkpoint=checkpoint, **running)
            found.append(part)
        data, files = _document(found, prefix)
        save_result(out, files, data)
        if pdf:
            save_result(out, {"appendix.pdf": compiled(files, "appendix")}, data)
    return data


def _quick_parts(sources: list[Path], prefix: str, trace: bool) -> list[tuple[Part, Path]]:
    """Each part and its source. Every fault in the input shows here, before the long work."""
    found: dict[str, tuple[Part, Path]] = {}
    for source in sources:
        with blaming(source):
            for part in _saved(source) if is_saved(source) else [_computed(source)]:
                name = slug(part.name)[:40] or "study"  # safe in a file name and a label
                while name in found:
                    name += "-again"
                found[name] = part.having(name=name, trace=trace or part.trace), source
                if is_saved(source):
                    _document([found[name][0]], prefix)
    return list(found.values())


def _saved(path: Path) -> list[Part]:
    data = read_saved(path)
    if data["command"] == "audit":
        raise InputError(f"{path} is an audit; qbias audit typesets it")
    if data["command"] != "appendix":
        return [Part.of(path.resolve().parent.name if path.stem == "result" else path.stem, data)]
    if not data["parts"]:
        raise ValueError("it has no parts")
    return list(map(Part.model_validate, data["parts"]))


def _computed(source: Path) -> Part:
    """A fit, or a derivation still to be verified."""
    is_file = source.is_file()
    if "formula" in read_study_file(source) if is_file else str(source) in built_in_fits():
        return Part.of(source.stem, fit(source)._result, _command("fit", source, {}))
    study = load_study(source, {})
    if is_general(study) and study.leaves_a_law_open:
        return _general(source, study)
    report = derive(source, steps=True)
    sections = list(map(_typeset, report._sections))
    steps = len(report.data.get("steps", sections))
    return Part(
        name=source.stem,
        result=report._result.having(notes=[]),
        conditions=report.notes,
        steps=sections[:steps],
        proposition=sections[steps:],
        curves=report._curves(),
        command=_command("derive", source, {}),
        proof=_proof(study, report),
    )


def _proof(study: Study, report: Report) -> Proof | None:
    """None for a two-stage model, whose steps are short as they are."""
    if study.model is not None:
        return None
    if isinstance(report.derivation, SystemDerivation):
        return proof(SystemSetting(report.derivation, tuple(study.taus())), report.notes)
    # A report on several quantile types has no one derivation.
    derivation = report.derivation or study.derivation(study.linear_design())
    types = tuple(dict.fromkeys(map(read_quantile_type, study.quantile_type)))
    return proof(Setting(derivation, tuple(study.taus()), quantile_types=types), report.notes)


def _general(source: Path, study: Study) -> Part:
    """The proposition for all the designs that the study's claims are made for."""
    scopes = [study.scope(claim) for claim in study.all_claims()]
    widest = max(scopes, key=lambda scope: scope.outline.k)
    setting = Setting(
        study.derivation(widest.outline),
        tuple(study.taus()),
        any_k=any(scope.is_joint for scope in scopes) and widest.outline.k > 1,
        any_dependence=any(scope.any_scale or scope.any_endogeneity for scope in scopes),
    )
    result = StudyResult.new("derive", title=study.title)
    result = result.having(claims=[as_typed(claim) for claim in study.all_claims()])
    return Part.of(source.stem, result, _command("verify", source, {})).having(
        proof=proof(setting), steps=list(map(_typeset, setting.derivation.steps))
    )


def _typeset(step: Step) -> TypesetStep:
    body = aligned(step.equations, "align*") if step.equations else None
    return TypesetStep(title=step.title, text=step.text, latex=body)


def _command(name: str, source: Path, options: Json) -> str:
    return shlex.join(["qbias", name, source.name, *(f"--{k}={v}" for k, v in options.items())])


def _verified(part: Part, source: Path, options: Json, **running: Any) -> Part:
    """The part with the truth and the verdicts, if its study has numbers or general claims."""
    if part.result.command != "derive":
        return part
    rows = part.result.rows
    has_numbers = rows and all(r.n and not r.expressions for r in rows)
    if not (has_numbers or is_general(load_study(source, {}))):
        return part
    report = verify_study(source, **options, **running)
    notes = [note for note in report.notes if note not in part.conditions]
    return part.having(
        result=report._result.having(notes=notes),
        curves=report._curves(),
        command=_command("verify", source, options),
    )


def _document(parts: list[Part], prefix: str) -> tuple[Json, dict[str, bytes]]:
    files, saved = pages.files(parts, prefix), [part.to_json() for part in parts]
    data = Result.new("appendix").to_json() | {"parts": saved, "files": [*files, "appendix.json"]}
    for key in ("rows", "verdicts"):
        data[key] = [
            {"study": part["name"], **each}
            for part in saved
            for each in part["result"].get(key, ())
        ]
    text = json.dumps(data, indent=2, allow_nan=False) + "\n"
    return data, files | {"appendix.json": text.encode()}


def show(data: Json) -> None:
    """Each study's tables in the terminal."""
    for part in data["parts"]:
        result = typed_result(part["result"])
        terminal.show(report_blocks(result, (), tables_of(result)))


def show_verdicts(data: Json) -> None:
    """Each study's verdicts in a few sentences, under its title."""
    for part in data["parts"]:
        result = typed_result(part["result"])
        if isinstance(result, StudyResult) and result.verdicts:
            terminal.show([Heading(result.title or part["name"], 3), *answer(result)])
