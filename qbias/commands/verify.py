"""verify: from a study to its verdicts, with the formulas beside the truth."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Unpack

from qbias.commands.claims import as_typed, general_result, with_algebra
from qbias.commands.derive import new_result
from qbias.commands.quantile_types import for_each_type
from qbias.results import records
from qbias.results.report import Report
from qbias.results.study import Comparison, Matrices, Row, StudyResult
from qbias.runtime.runners import runner_for
from qbias.study.keywords import VerifyOptions, taking
from qbias.study.settings import Study, load_study
from qnum.models import verification
from qnum.moments import Moments
from qnum.simulation.runner import Progress
from qsym import Design
from qsym.claims.verdict import DERIVED, Verdict
from qsym.equations.claims import claims_about
from qsym.two_stage.reading import TwoStageDesign


@taking(VerifyOptions, Study)
def verify(
    study: str | Path | Design | None = None,
    *,
    workers: int | Executor | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: Progress | None = None,
    **options: Unpack[VerifyOptions],
) -> Report:
    """Judge the study's claims, or else the derivation, against lim n × bias and the MSE's m2.

    A claim is made for all values of whatever is "any" or left out. It is then refuted by a
    counterexample, or confirmed by algebra and in a spread of designs.

    >>> report = verify(error="exponential(1)", tau=0.5, n=101, claim_bias="-1/(2*n)")
    >>> report.verdicts[0]["verdict"], report.exit_status
    ('refuted', 1)
    """
    in_design = partial(verify_design, workers=workers, scheduler=scheduler, progress=progress)

    def verdicts_in(settings: Study, folder: Path | None) -> list[Verdict]:
        return StudyResult.model_validate(in_design(settings, folder).data).verdicts

    def run(settings: Study, folder: str | Path | None) -> Report:
        if is_general(settings):
            return Report(general_result(settings, verdicts_in, folder))
        return in_design(settings, folder, algebra=True)

    return for_each_type(load_study(study, options), run, checkpoint)


def is_general(settings: Study) -> bool:
    """Whether it has claims, and leaves open something that a verdict in one design needs."""
    if settings.model is not None or settings.is_system:
        return False
    if settings.claim_rate or not settings.all_claims():
        return False
    if settings.leaves_a_law_open:
        return True
    design = settings.linear_design()
    lacks_tau = design.score.uses_tau and not settings.tau
    return bool(design.parameters) or lacks_tau or not settings.sizes(design)


def verify_design(
    settings: Study,
    checkpoint: str | Path | None = None,
    *,
    algebra: bool = False,
    workers: int | Executor | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Report:
    """For one design with numbers. With `algebra`, each claim is compared with the derived one."""
    taus, design, claims = settings.taus(), settings.design(), settings.all_claims()
    sizes = settings.sizes(design)
    subject = design if isinstance(design, TwoStageDesign) else settings.any_derivation(design)
    design.require_numbers("verify")
    names = {"method", "tolerance", "budget", "reps", "seed", "off_diagonal", "draws"}
    given = settings.model_dump(include=names)
    given["rates"] = settings.claim_rate
    with runner_for(design, settings.seed, workers, scheduler, checkpoint, progress) as runner:
        found = verification.verify(subject, taus, sizes, claims, workers=runner, **given)
    result = new_result("verify", settings, design).noting(*found.notes)
    result = result.having(seed=settings.seed, verdicts=found.verdicts)
    if algebra and claims:
        findings = (
            with_algebra(settings, c) if isinstance(design, Design) else as_typed(c) for c in claims
        )
        result = result.having(claims=list(findings))
    truths = {cell: found.truths[cell] for cell in product(taus, sizes)}
    rows: list[Row] = []
    if isinstance(subject, TwoStageDesign):
        # b takes seconds, so claims about the limit or the variance alone do without it.
        wants_b = not claims or any(claim.quantity == "bias" for claim in claims)
        for (tau, n), truth in truths.items():
            limits = records.limit_rows(subject, tau, n, "verify")
            if wants_b:
                limits = records.with_second_order(limits, subject)
            else:
                limits = [row.noting("No b: no claim is about the bias.") for row in limits]
            rows += _with_truth(limits, truth)
        return Report(result.having(rows=rows))
    read = tuple(claims_about(claims, subject))
    matrices: list[Matrices] = []
    comparisons: list[Comparison] = []
    for (tau, n), truth in truths.items():
        derived = subject.at(tau, n)
        matrices.append(records.derived_matrices(derived, truth))
        for j, row in enumerate(_with_truth(records.derived_rows(subject, derived), truth)):
            rows.append(row)
            own = [
                (c.claim.label, c.claim.quantity, c.value_or_none(tau, n))
                for c in read
                if c.index == (j, j)
            ]
            comparisons += _comparisons(row, truth, j, own, found.verdicts)
    result = result.having(rows=rows, matrices=matrices, comparisons=comparisons)
    densities = [
        curve
        for (tau, _), truth in truths.items()
        for curve in records.density_curves(design.terms, tau, truth)
    ]
    return Report(result, subject, claims=read, densities=tuple(densities))


def _with_truth(rows: list[Row], truth: Moments) -> list[Row]:
    return [
        records.with_moments(row, truth, j, "true_").having(method=truth.method)
        for j, row in enumerate(rows)
    ]


def _comparisons(
    row: Row,
    truth: Moments,
    j: int,
    stated: list[tuple[str, str, float | None]],
    verdicts: Sequence[Verdict],
) -> Iterator[Comparison]:
    """`stated` has each claim's name, quantity and value. With none, the derivation's stand in."""
    own = {
        (v.claim, v.quantity): v
        for v in verdicts
        if (v.tau, v.term) == (row.tau, row.term) and truth.n in v.n
    }
    derived = [(DERIVED, q, getattr(row, q)) for q in ("bias", "mse") if (DERIVED, q) in own]
    for claim, quantity, value in stated or derived:
        correction = value if quantity == "bias" else row.bias
        corrected = {} if correction is None else truth.less(correction, j)
        verdict = own[claim, quantity]
        place = verdict.n.index(truth.n)
        yield Comparison(
            tau=row.tau,
            n=row.n,
            term=row.term,
            claim=claim,
            quantity=quantity,
            formula=value,
            truth=getattr(row, f"true_{quantity}"),
            truth_se=getattr(row, f"true_{quantity}_se"),
            corrected=corrected.get(quantity),
            corrected_se=corrected.get(f"{quantity}_se"),
            relative_error=verdict.relative_errors[place],
            useful=verdict.useful[place],
        )
