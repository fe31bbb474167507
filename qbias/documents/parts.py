"""One study's share of an appendix, as plain data from which every medium is built."""

import shlex
from pathlib import Path
from typing import Any

from qbias.commands import fit, studies
from qbias.files import slug
from qbias.results.records import Record
from qbias.results.saved import is_saved, read_saved
from qbias.study.fit_settings import built_in_fits
from qbias.study.reading import read_study_file
from qsym.core.display import Step, aligned
from qsym.core.errors import InputError


def _part(name: str, result: Record, **more: Any) -> Record:
    empty: Record = {
        "conditions": [],
        "steps": [],
        "proposition": [],
        "curves": [],
        "command": None,
    }
    return {"name": name, "result": result} | empty | more


def _typeset(step: Step) -> Record:
    body = aligned(step.equations, "align*") if step.equations else None
    return {"title": step.title, "text": step.text, "latex": body}


def _command(name: str, source: Path, options: Record) -> str:
    flags = [f"--{key}={value}" for key, value in options.items()]
    return shlex.join(["qbias", name, source.name, *flags])


def first_parts(source: Path) -> list[Record]:
    """All that is quick: a saved file's parts, a fit, or a derivation still to be verified."""
    if is_saved(source):
        return _saved(source)
    is_fit = (
        "formula" in read_study_file(source) if source.is_file() else str(source) in built_in_fits()
    )
    if is_fit:
        return [_part(source.stem, fit.fit(source).data, command=_command("fit", source, {}))]
    report = studies.derive(source, steps=True)
    sections = list(map(_typeset, report._sections))
    steps = len(report.data.get("steps", sections))
    return [
        _part(
            source.stem,
            report.data | {"notes": []},
            conditions=report.notes,
            steps=sections[:steps],
            proposition=sections[steps:],
            curves=report._curves(),
            command=_command("derive", source, {}),
        )
    ]


def verified(part: Record, source: Path, options: Record, **running: Any) -> Record:
    """The part with the truth and the verdicts, if its study gives numbers for everything."""
    result = part["result"]
    has_numbers = result["rows"] and all(
        row["n"] and not row.get("expressions") for row in result["rows"]
    )
    if result["command"] != "derive" or not has_numbers:
        return part
    report = studies.verify(source, **options, **running)
    notes = [note for note in report.notes if note not in part["conditions"]]
    return part | {
        "result": report.data | {"notes": notes},
        "curves": report._curves(),
        "command": _command("verify", source, options),
    }


def named_apart(parts: list[Record]) -> list[Record]:
    """Names that are safe in a file name and a label, and differ."""
    found: dict[str, Record] = {}
    for part in parts:
        name = slug(part["name"])[:40] or "study"
        while name in found:
            name += "-again"
        found[name] = part | {"name": name}
    return list(found.values())


def _saved(path: Path) -> list[Record]:
    data = read_saved(path)
    if data["command"] == "audit":
        raise InputError(f"{path} is an audit; qbias audit typesets it")
    if data["command"] != "appendix":
        return [_part(path.resolve().parent.name if path.stem == "result" else path.stem, data)]
    if not data["parts"]:
        raise ValueError("it has no parts")
    return list(data["parts"])
