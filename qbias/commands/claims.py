"""verify's work on a claim as a whole: its algebra, and its verdict over many designs."""

import json
from collections.abc import Callable
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np

from qbias.files import slug
from qbias.results.base import Json
from qbias.results.claims import (
    ClaimAlgebra,
    ClaimFinding,
    GeneralFinding,
    Mathematics,
    TriedDesign,
)
from qbias.results.study import StudyResult
from qbias.study.reading import FORMAT
from qbias.study.settings import NamedClaim, Study, load_study
from qnum.models.general import verify_general
from qsym.claims.claim import Claim
from qsym.claims.expressions import used_definitions
from qsym.claims.verdict import REFUTED, Verdict
from qsym.core.bounded import with_effort
from qsym.theorems.cases import Case
from qsym.theorems.comparison import compare
from qsym.theorems.coverage import coverage, summary
from qsym.theorems.scope import Scope

# Verifies one design, with a folder for its checkpoint.
Verifier = Callable[[Study, Path | None], list[Verdict]]

_EFFORT_KEYS = {"method", "tolerance", "budget", "reps", "seed", "effort"}


def as_typed(claim: Claim) -> ClaimFinding:
    name = "MSE" if claim.quantity == "mse" else claim.quantity
    return ClaimFinding(
        claim=claim.label,
        quantity=claim.quantity,
        typeset=Mathematics.of([(name, claim.formula)], dict(claim.where)),
        assumes=list(claim.assumes),
    )


def _shown(claim: Claim) -> dict[str, str]:
    return used_definitions(claim.formula, dict(claim.where))


def with_algebra(settings: Study, claim: Claim) -> ClaimFinding:
    """For a design with numbers."""
    with with_effort(settings.effort):
        comparison = compare(settings.scope(claim))
    return as_typed(claim).having(algebra=ClaimAlgebra.of(comparison, _shown(claim)))


def general_result(settings: Study, verify: Verifier, checkpoint: str | Path | None) -> StudyResult:
    """One verdict for each claim; or, if any tau is given, for each claim and tau."""
    scopes = [settings.scope(claim) for claim in settings.all_claims()]
    findings: list[ClaimFinding] = []
    for scope in scopes:
        for taus in [(tau,) for tau in scope.taus] or [()]:
            found = _general(replace(scope, taus=taus), settings, verify, checkpoint, len(findings))
            findings.append(found)
    notes = [note for scope in scopes for note in (*scope.notes, *scope.outline.notes)]
    result = StudyResult.new("verify", title=settings.title, design=summary(scopes[0]))
    verdicts = [each.general.verdict for each in findings if each.general]
    return result.noting(*notes).having(seed=settings.seed, verdicts=verdicts, claims=findings)


def _general(
    scope: Scope, settings: Study, verify: Verifier, checkpoint: str | Path | None, number: int
) -> ClaimFinding:
    effort = settings.model_dump(include=_EFFORT_KEYS, exclude_defaults=True)

    def judge(case: Case) -> list[Verdict]:
        study = _study(case) | effort
        name = sha256(repr(study).encode()).hexdigest()[:16]
        return verify(load_study(None, study), Path(checkpoint, name) if checkpoint else None)

    with with_effort(settings.effort):
        found = verify_general(scope, judge)
    tried = [
        TriedDesign(
            design=dict(trial.case.design.summary) | {"n": str(trial.case.n)},
            study=_if_plain(_study(trial.case) | effort),
            verdicts=trial.verdicts,
        )
        for trial in found.trials
    ]
    if found.verdict.verdict == REFUTED and tried[-1].study:
        stem = slug(scope.claim.name or scope.claim.quantity)[:60] or "claim"
        tried[-1] = tried[-1].having(file=f"counterexamples/{number + 1}-{stem}.toml")
    general = GeneralFinding(verdict=found.verdict, covers=coverage(scope), tried=tried)
    algebra = ClaimAlgebra.of(found.comparison, _shown(scope.claim))
    return as_typed(scope.claim).having(algebra=algebra, general=general)


def _study(case: Case) -> Json:
    """The keys of a study file for one case."""
    keywords, claim = case.scope.keywords(case.point), case.claim
    keywords["set"] = keywords.pop("values")
    if "matrix" in keywords:
        keywords["matrix"] = np.asarray(keywords["matrix"]).tolist()
    level = {} if case.tau is None else {"tau": _decimal(str(case.tau), float(case.tau))}
    texts = " ".join([claim.formula, *claim.assumes])
    stated = NamedClaim(
        **{claim.quantity: claim.formula},
        name=claim.name,
        term=claim.term,
        where=used_definitions(texts, dict(claim.where)),
        assumes=list(claim.assumes),
    )
    given = {key: value for key, value in keywords.items() if value not in (None, [], {})}
    return {"format": FORMAT, **given, **level, "n": case.n} | {
        "claims": [stated.model_dump(exclude_defaults=True)]
    }


def _decimal(fraction: str, value: float) -> str | float:
    return value if round(value, 6) == value else fraction


def _if_plain(study: Json) -> Json | None:
    try:
        return json.loads(json.dumps(study, allow_nan=False))
    except (TypeError, ValueError):
        return None
