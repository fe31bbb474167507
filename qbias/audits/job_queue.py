"""Gathers the audit's questions into jobs, has them done, and hands out the answers."""

import json
from dataclasses import dataclass
from typing import Generic

from pydantic import TypeAdapter

from qbias.audits import jobs
from qbias.audits.jobs import Answer, Job, JobKind, Question
from qbias.audits.paper import Case, study_keys
from qbias.results.base import qbias_version
from qbias.runtime.checkpoint import Checkpoint
from qbias.study.fit_settings import load_fit
from qbias.study.settings import load_study
from qnum.parallel.workers import Workers, as_finished
from qnum.simulation.runner import Progress
from qsym.core.errors import InputError


@dataclass(frozen=True)
class PendingAnswer(Generic[Answer]):
    job: Job
    index: int

    def get(self) -> Answer | None:
        """Once the queue has run. None if the job was left out."""
        return self.job.answers[self.index] if self.job.answers else None


class JobQueue:
    """A quick audit does some of the full audit's jobs, unchanged, so it cannot contradict it."""

    def __init__(self, quick: bool, seed: int) -> None:
        self._quick, self._seed = quick, seed
        self._jobs: dict[str, Job] = {}
        self.place = ""  # of the statement or table that is asking

    def ask(
        self, kind: JobKind[Question, Answer], case: Case, question: Question, wanted: bool = True
    ) -> PendingAnswer[Answer]:
        """A quick audit does the job only if some question of it is `wanted`, and is not slow."""
        settings = study_keys(case)
        if kind.is_seeded:
            settings["seed"] = self._seed
        try:
            key = json.dumps([kind.name, settings], sort_keys=True)
        except TypeError:
            raise InputError("a case holds text and numbers, not dates") from None
        if key not in self._jobs:
            _check(settings)
            self._jobs[key] = Job(key, kind, settings, self.place)
        job = self._jobs[key]
        job.is_slow |= bool(case.get("slow"))
        job.is_wanted |= not self._quick or (wanted and not case.get("slow"))
        if question not in job.questions:
            job.questions.append(question)
        return PendingAnswer(job, job.questions.index(question))

    def run(self, workers: Workers, checkpoint: Checkpoint | None, progress: Progress) -> None:
        wanted = [job for job in self._jobs.values() if job.is_wanted]
        for job in wanted:
            if checkpoint and (kept := checkpoint.get(_checkpoint_key(job))):
                job.answers = TypeAdapter(job.kind.answers).validate_python(kept)
        left = [job for job in wanted if not job.answers]
        # The longest go first, so that no worker is left alone with one at the end.
        left.sort(key=lambda job: (-float(job.settings.get("budget", 0)), not job.is_slow))
        finished = as_finished(jobs.run, left, workers)
        for done, (job, answers) in enumerate(finished, len(wanted) - len(left) + 1):
            job.answers = answers
            if checkpoint:
                plain = TypeAdapter(job.kind.answers).dump_python(answers, exclude_unset=True)
                checkpoint.put(_checkpoint_key(job), plain)
            progress(job.place, done, len(wanted))


def _checkpoint_key(job: Job) -> str:
    questions = [question.model_dump(exclude_unset=True) for question in job.questions]
    return json.dumps([qbias_version(), job.key, questions])


def _check(settings: Case) -> None:
    """A misspelt key shows before the long work."""
    if claims := settings.keys() & {"claims", "claim_bias", "claim_mse", "claim_rate"}:
        raise InputError(f"{min(claims)} does not belong in a case; write a statement")
    if "data" in settings:
        load_fit(None, None, {k: v for k, v in settings.items() if k not in ("data", "formula")})
    else:
        study = load_study(None, settings)
        study.taus()
        study.sample_sizes()
