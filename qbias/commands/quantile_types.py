"""A study with several quantile types runs once for each, and sets the results side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

from qbias.results.claims import ClaimFinding
from qbias.results.report import Report
from qbias.results.study import StudyResult
from qbias.results.written import written_step
from qbias.study.settings import Study
from qsym.core.display import Step
from qsym.model.sample_quantiles import read_quantile_type

_LONG = 3  # equations


def for_each_type(
    study: Study,
    run: Callable[[Study, str | Path | None], Report],
    checkpoint: str | Path | None = None,
) -> Report:
    """`run` takes a study and its checkpoint. In a joint report each type is a term: "type 7"."""
    numbers = list(dict.fromkeys(map(read_quantile_type, study.quantile_type)))
    if len(numbers) < 2:
        return run(study, checkpoint)
    reports = {
        f"type {number}": run(
            study.model_copy(update={"quantile_type": [str(number)]}),
            checkpoint and Path(checkpoint, f"type-{number}"),
        )
        for number in numbers
    }
    results = {term: StudyResult.model_validate(report.data) for term, report in reports.items()}
    joint = _joint_result(results)
    joint = joint.having(design=joint.design | {"Quantile type": ", ".join(map(str, numbers))})
    worked = _joint_steps({t: reports[t]._sections[: len(r.steps)] for t, r in results.items()})
    others = _joint_steps({t: reports[t]._sections[len(r.steps) :] for t, r in results.items()})
    if worked:
        joint = joint.having(steps=list(map(written_step, worked)))
    return Report(joint, sections=(*worked, *others))


def _joint_result(results: Mapping[str, StudyResult]) -> StudyResult:
    first, named = next(iter(results.values())), results.items()
    cells = list(dict.fromkeys((row.tau, row.n) for row in first.rows))
    common = set(first.notes).intersection(*(result.notes for result in results.values()))

    def labelled(notes: list[str], term: str) -> list[str]:
        return [note if note in common else f"For {term}: {note}" for note in notes]

    rows = [
        row.having(term=term, notes=labelled(row.notes, term))
        for term, result in named
        for row in result.rows
    ]
    comparisons = [each.having(term=term) for term, result in named for each in result.comparisons]
    fields = {
        "rows": sorted(rows, key=lambda row: cells.index((row.tau, row.n))),
        "comparisons": sorted(comparisons, key=lambda each: cells.index((each.tau, each.n))),
        "verdicts": [replace(v, term=term) for term, result in named for v in result.verdicts],
        "formulas": {term: f for term, result in named for f in result.formulas.values()},
        "formulas_latex": {t: f for t, result in named for f in result.formulas_latex.values()},
        "notes": [note for term, result in named for note in labelled(result.notes, term)],
        "matrices": [],
        "claims": [_of_type(each, term) for term, result in named for each in result.claims],
        "definitions": [
            each.having(words=f"{term}: {each.words}".removesuffix(": "))
            for term, result in named
            for each in result.definitions
        ],
    }
    return first.having(**{key: fields[key] for key in fields.keys() & first.model_fields_set})


def _of_type(finding: ClaimFinding, term: str) -> ClaimFinding:
    finding = finding.having(claim=f"{finding.claim} ({term})")
    if finding.general is None:
        return finding
    folder = term.replace(" ", "-")
    tried = [
        each.having(file=each.file and each.file.replace("/", f"/{folder}-"))
        for each in finding.general.tried
    ]
    return finding.having(general=finding.general.having(tried=tried))


def _joint_steps(of_type: Mapping[str, Sequence[Step]]) -> list[Step]:
    """Of a long step, the equations that all the types share stand once."""
    found = []
    for steps in zip_longest(*of_type.values()):
        own = {term: step for term, step in zip(of_type, steps, strict=True) if step is not None}
        first = next(iter(own.values()))
        if all(step == first for step in steps):
            found.append(first)
            continue
        shared = [e for e in first.equations if all(e in step.equations for step in own.values())]
        if len(shared) < _LONG:
            shared = []
        else:
            found.append(replace(first, equations=tuple(shared)))
        for term, step in own.items():
            rest = tuple(each for each in step.equations if each not in shared)
            found.append(replace(step, title=f"{step.title} ({term})", equations=rest))
    return found
