"""audit: from papers' files to verdicts and their documents."""

import json
import shlex
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from qbias.audits import documents
from qbias.audits.causes import with_causes
from qbias.audits.job_queue import JobQueue
from qbias.audits.paper import Paper, Statement, built_in_papers, load_paper
from qbias.audits.result import RULES, AuditedPaper, AuditResult
from qbias.audits.statements import StatementAudit
from qbias.audits.tables import TableAudit
from qbias.files import CHECKPOINT, slug
from qbias.output import pdf as compiling
from qbias.output import terminal
from qbias.results.base import Json
from qbias.results.report import save_result
from qbias.results.saved import blaming, is_saved, read_saved
from qbias.runtime.checkpoint import kept_in
from qbias.runtime.cluster import workers_from
from qbias.runtime.lock import reserved
from qbias.study.reading import as_list
from qbias.study.settings import load_study
from qnum.simulation.run import check_settings
from qnum.simulation.runner import Progress
from qsym.core.errors import InputError, choice, naming, option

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
) -> Json:
    """Judge each statement and table of the papers, by default the five built-in ones.

    A paper is a built-in name or a TOML file; a saved audit.json is typeset as it stands. `only`
    names places by their `id`. With `out`, the documents are written there, and an interrupted
    audit goes on from its checkpoint. Returns what is saved as audit.json.

    >>> audit("wang", only="corollary-3-4-bias")["verdicts"][0]["verdict"]
    'confirmed'
    """
    if pdf and out is None:
        raise InputError(f"a PDF needs a folder, as in {option('out', 'reports')}")
    with reserved(out):
        if any(is_saved(Path(paper)) for paper in papers):
            if len(papers) > 1 or quick or only:
                raise InputError("a saved audit is typeset alone, and as it stands")
            with blaming(Path(papers[0])):
                return _written(_saved(Path(papers[0])), out, pdf)
        seed = load_study(None, {"seed": seed}).seed
        check_settings(None, seed)
        sources, places = [*papers] or [*built_in_papers()], [*map(slug, as_list(only))]
        loaded, queue = list(map(load_paper, sources)), JobQueue(quick, seed)
        _check_names([paper.paper for paper in loaded])
        audits = _asked(loaded, places, queue)
        with (
            kept_in(out and Path(out, CHECKPOINT), ["audit", seed]) as checkpoint,
            workers_from(workers, scheduler) as chosen,
        ):
            queue.run(chosen, checkpoint, progress or (lambda *_: None))
        entries = with_causes([each.entry() for each in audits])
        result = AuditResult.new(
            "audit",
            rules=RULES,
            quick=quick,
            seed=seed,
            command_line=_command_line(papers, quick, seed, places),
            papers=[
                AuditedPaper(**dict(paper), source=Path(source).name)
                for paper, source in zip(loaded, sources, strict=True)
                if any(entry.paper == paper.paper for entry in entries)
            ],
            verdicts=[entry for entry in entries if entry.verdict],
            illustrations=[entry for entry in entries if not entry.verdict],
        )
        return _written(_rounded(result.to_json()), out, pdf)


def _command_line(papers: Sequence[str | Path], quick: bool, seed: int, only: list[str]) -> str:
    words = ["qbias", "audit", *(Path(paper).name for paper in papers)]
    if quick:
        words.append("--quick")
    if seed:
        words.append(f"--seed={seed}")
    return shlex.join([*words, *(f"--only={place}" for place in only), "--out", "DIR"])


def _check_names(names: list[str]) -> None:
    for name in names:
        if name in _RESERVED or names.count(name) > 1:
            raise InputError(f"the name '{name}' is taken; each paper needs one of its own")


def _asked(
    papers: list[Paper], only: list[str], queue: JobQueue
) -> list[StatementAudit | TableAudit]:
    entries = [(paper, entry) for paper in papers for entry in paper.entries]
    for place in only:
        choice(place, [slug(entry.place) for _, entry in entries], "place")
    audits: list[StatementAudit | TableAudit] = []
    for paper, entry in (pair for pair in entries if not only or slug(pair[1].place) in only):
        queue.place = f"{paper.paper}, {entry.place}"
        with naming(queue.place):
            if isinstance(entry, Statement):
                audits.append(StatementAudit(paper, entry, queue))
            else:
                audits.append(TableAudit(paper, entry, queue))
    return audits


def _rounded(value: Any) -> Any:
    """Seven digits are more than any figure has, and keep a rebuilt report's changes readable."""
    if isinstance(value, dict):
        return {
            k: each if k in ("papers", "study") else _rounded(each) for k, each in value.items()
        }
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:z.7g}") if isinstance(value, float) else value


def _saved(path: Path) -> Json:
    data = read_saved(path)
    if data["command"] != "audit":
        raise InputError(f"{path} is no audit; qbias appendix typesets other results")
    _check_names([paper.paper for paper in AuditResult.model_validate(data).papers])
    return data


def _json_text(data: Json) -> str:
    """A line for each entry: half the size of indented JSON, and a change still shows where."""
    dumps = partial(json.dumps, separators=(",", ":"), ensure_ascii=False, allow_nan=False)

    def text(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(map(dumps, value)) + "\n]"
        return dumps(value)

    return "{\n" + ",\n".join(f"{dumps(k)}:{text(value)}" for k, value in data.items()) + "\n}\n"


def _written(data: Json, out: str | Path | None, pdf: bool) -> Json:
    """The documents are made from the JSON, so that audit.json gives the same ones again."""
    if out is not None:
        files = documents.files(AuditResult.model_validate(data))
        save_result(out, files | {"audit.json": _json_text(data).encode()}, data)
        if pdf:
            save_result(out, {"audit.pdf": compiling.compiled(files, "audit")}, data)
    return data


def show(data: Json) -> None:
    terminal.show(list(documents.overview(AuditResult.model_validate(data))))
