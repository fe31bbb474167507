"""Gathers the audit's questions into jobs, has them done, and hands out the answers."""

import json
from dataclasses import dataclass
from itertools import product
from typing import Any

from qbias.audits import jobs
from qbias.audits.paper import Case
from qbias.results.records import Record
from qbias.results.report import qbias_version
from qbias.runtime.checkpoint import Checkpoint
from qbias.study.fit_settings import load_fit
from qbias.study.reading import as_list, bounded
from qbias.study.settings import load_study
from qnum.parallel.workers import Workers, as_finished
from qnum.simulation.runner import Progress
from qsym.core.errors import InputError

_OWN_KEYS = ("design", "term", "slow")


@dataclass(frozen=True)
class Ticket:
    job: str
    index: int


def cells(case: Case) -> list[Case]:
    """One case for each term, tau and n."""
    lists = {key: bounded(as_list(case[key])) for key in ("term", "tau", "n") if key in case}
    return [case | dict(zip(lists, each, strict=True)) for each in product(*lists.values())]


def study_keys(case: Case) -> Record:
    return {key: value for key, value in case.items() if key not in _OWN_KEYS}


class Desk:
    """A quick audit does some of the full audit's jobs, unchanged, so it cannot contradict it."""

    def __init__(self, quick: bool, seed: int) -> None:
        self.quick, self._seed = quick, seed
        self.asker = ""
        self._jobs: dict[str, Record] = {}
        self._answers: dict[str, list[Any]] = {}

    def ask(self, kind: str, case: Case, question: Record, wanted: bool = True) -> Ticket:
        """The job is done only if some question of it is `wanted`, and is not too slow."""
        settings = study_keys(case)
        settings |= {"seed": self._seed} if kind in ("verdicts", "values") else {}
        try:
            key = json.dumps([kind, settings], sort_keys=True)
        except TypeError:
            raise InputError("a case holds text and numbers, not dates") from None
        if key not in self._jobs:
            _check(settings)
            self._jobs[key] = {"kind": kind, "settings": settings, "questions": []}
            self._jobs[key] |= {"asker": self.asker, "key": key, "wanted": False, "slow": False}
        job = self._jobs[key]
        job["slow"] |= bool(case.get("slow"))
        job["wanted"] |= not self.quick or (wanted and not case.get("slow"))
        if question not in job["questions"]:
            job["questions"].append(question)
        return Ticket(key, job["questions"].index(question))

    def work(self, workers: Workers, checkpoint: Checkpoint | None, progress: Progress) -> None:
        wanted = {key: job for key, job in self._jobs.items() if job["wanted"]}
        names = {
            key: json.dumps([qbias_version(), key, j["questions"]]) for key, j in wanted.items()
        }
        if checkpoint:
            kept = {key: checkpoint.get(name) for key, name in names.items()}
            self._answers = {key: answers for key, answers in kept.items() if answers is not None}
        left = [job for key, job in wanted.items() if key not in self._answers]
        # The longest go first, so that no worker is left alone with one at the end.
        left.sort(key=lambda job: (-float(job["settings"].get("budget", 0)), not job["slow"]))
        for job, answers in as_finished(jobs.run, left, workers):
            self._answers[job["key"]] = answers = json.loads(json.dumps(answers))
            if checkpoint:
                checkpoint.put(names[job["key"]], answers)
            progress(job["asker"], len(self._answers), len(wanted))

    def answer(self, ticket: Ticket | None) -> Any:
        """None if nothing was asked, or the job was left out."""
        if ticket is None or ticket.job not in self._answers:
            return None
        return self._answers[ticket.job][ticket.index]


def _check(settings: Record) -> None:
    """A misspelt key shows before the long work."""
    for key in settings.keys() & {"claims", "claim_bias", "claim_mse", "claim_rate"}:
        raise InputError(f"{key} does not belong in a case; write a statement")
    if "data" in settings:
        load_fit(None, None, {k: v for k, v in settings.items() if k not in ("data", "formula")})
    else:
        study = load_study(None, settings)
        study.taus()
        study.sample_sizes()
