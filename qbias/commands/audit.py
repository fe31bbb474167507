"""audit: from papers' files to verdicts and their documents."""

import json
import shlex
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from qbias.audits import content
from qbias.audits.job_queue import Desk
from qbias.audits.paper import Paper, Statement, built_in_papers, load_paper
from qbias.audits.statements import StatementAudit
from qbias.audits.tables import TableAudit
from qbias.files import CHECKPOINT, slug
from qbias.output import pdf as compiling
from qbias.output import terminal
from qbias.results.records import Record
from qbias.results.report import envelope, save_result
from qbias.results.saved import blaming, is_saved, read_saved
from qbias.runtime.checkpoint import kept_in
from qbias.runtime.cluster import workers_from
from qbias.runtime.lock import reserved
from qbias.study.reading import as_list
from qbias.study.settings import load_study
from qnum.simulation.run import check_settings
from qnum.simulation.runner import Progress
from qsym.core.errors import InputError, choice, naming

_RESERVED = ("audit", "summary")  # the documents' own names


def audit(
    *papers: str | Path,
    out: str | Path | None = None,
    quick: bool = False,
    only: str | Sequence[str] = (),
    pdf: bool = False,
    seed: int | str = 0,
    workers: int | Executor | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Record:
    """Judge each statement and table of the papers, by default the five built-in ones.

    A paper is a built-in name or a TOML file; a saved audit.json is typeset as it stands. `only`
    names places by their `id`. With `out`, the documents are written there, and an interrupted
    audit goes on from its checkpoint. Returns what is saved as audit.json.

    >>> audit("wang", only="corollary-3-4-bias")["verdicts"][0]["verdict"]
    'confirmed'
    """
    if pdf and out is None:
        raise InputError("--pdf needs a folder, as in --out reports")
    with reserved(out):
        if not any(is_saved(Path(paper)) for paper in papers):
            data = _judged(papers, out, quick, only, seed, workers, scheduler, progress)
            return _written(data, out, pdf)
        if len(papers) > 1 or quick or only:
            raise InputError("a saved audit is typeset alone, and as it stands")
        with blaming(Path(papers[0])):
            return _written(_saved(Path(papers[0])), out, pdf)


def _judged(
    papers: Sequence[str | Path],
    out: str | Path | None,
    quick: bool,
    only: str | Sequence[str],
    seed: int | str,
    workers: int | Executor | None,
    scheduler: str | None,
    progress: Progress | None,
) -> Record:
    sources = [*papers] or [*built_in_papers()]
    seed = load_study(None, {"seed": seed}).seed
    check_settings(None, seed)
    desk, loaded, places = Desk(quick, seed), _loaded(sources), [*map(slug, as_list(only))]
    audits = _asked(loaded, places, desk)
    with (
        kept_in(out and Path(out, CHECKPOINT), ["audit", seed]) as checkpoint,
        workers_from(workers, scheduler) as chosen,
    ):
        desk.work(chosen, checkpoint, progress or (lambda *_: None))
    entries = [_rounded(each.record()) for each in audits]
    names = [Path(source).name for source in sources]
    flags = [
        *["--quick"] * quick,
        *[f"--seed={seed}"] * bool(seed),
        *(f"--only={p}" for p in places),
    ]
    return envelope("audit", None, {}, []) | {
        "quick": quick,
        "seed": seed,
        "command_line": shlex.join(
            ["qbias", "audit", *names[: len(papers)], *flags, "--out", "DIR"]
        ),
        "papers": [
            paper.model_dump(include={"paper", "title", "version", "notes", "designs", "unchecked"})
            | {"source": name}
            for paper, name in zip(loaded, names, strict=True)
            if any(entry["paper"] == paper.paper for entry in entries)
        ],
        "verdicts": [entry for entry in entries if entry["verdict"]],
        "illustrations": [entry for entry in entries if not entry["verdict"]],
    }


def _loaded(sources: list[str | Path]) -> list[Paper]:
    papers = list(map(load_paper, sources))
    _check_names([paper.paper for paper in papers])
    return papers


def _check_names(names: list[str]) -> None:
    for name in names:
        if name in _RESERVED or names.count(name) > 1:
            raise InputError(f"the name '{name}' is taken; each paper needs one of its own")


def _asked(papers: list[Paper], only: list[str], desk: Desk) -> list[Any]:
    entries: list[tuple[Paper, Any]] = [(p, e) for p in papers for e in (*p.statements, *p.tables)]
    for place in only:
        choice(place, [slug(entry.place) for _, entry in entries], "place")
    audits = []
    for paper, entry in (pair for pair in entries if not only or slug(pair[1].place) in only):
        desk.asker = f"{paper.paper}, {entry.place}"
        with naming(desk.asker):
            kind = StatementAudit if isinstance(entry, Statement) else TableAudit
            audits.append(kind(paper, entry, desk))
    return audits


def _rounded(value: Any) -> Any:
    """Seven digits are more than any figure has, and keep a rebuilt report's changes readable."""
    if isinstance(value, dict):
        return {key: each if key == "study" else _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:z.7g}") if isinstance(value, float) else value


def _saved(path: Path) -> Record:
    data = read_saved(path)
    if data["command"] != "audit":
        raise InputError(f"{path} is no audit; qbias appendix typesets other results")
    for entry in (*data["papers"], *data["verdicts"], *data["illustrations"]):
        if any(slug(entry.get(key, "x")) != entry.get(key, "x") for key in ("paper", "id")):
            raise ValueError("a name is not fit for a file")
    _check_names([paper["paper"] for paper in data["papers"]])
    return data


def _written(data: Record, out: str | Path | None, pdf: bool) -> Record:
    if out is not None:
        files = content.files(data)
        saved = json.dumps(data, indent=1, ensure_ascii=False, allow_nan=False) + "\n"
        save_result(out, files | {"audit.json": saved.encode()}, data)
        if pdf:
            save_result(out, {"audit.pdf": compiling.compiled(files, "audit")}, data)
    return data


def show(data: Record) -> None:
    """Each paper's verdicts in the terminal; and the evidence, if a single entry was asked for."""
    if len(entries := [*data["verdicts"], *data["illustrations"]]) == 1:
        terminal.show([*content.entry_blocks(entries[0], data["papers"][0])])
        return
    terminal.show([*content.overview(data)])
