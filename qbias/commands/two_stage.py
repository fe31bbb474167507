"""derive, simulate and verify for the two-stage designs, whose bias does not vanish."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from qbias.results import records
from qbias.results.records import Record
from qbias.results.report import Report, envelope
from qbias.study.settings import Study
from qsym.core.errors import ConditionError, InputError, choice
from qsym.two_stage.kim_muller import KimMuller, TwoStageOptions, read_kim_muller
from qsym.two_stage.lamarche import Lamarche, read_lamarche

if TYPE_CHECKING:
    from qbias.runtime.runners import Running
    from qnum import Moments
    from qnum.simulation.runner import Runner

DESIGNS = ("kim-muller", "lamarche")

_KEYS = {
    "format",
    "title",
    "model",
    "estimator",
    "error",
    "set",
    "tau",
    "n",
    "reps",
    "seed",
    "tolerance",
    "budget",
    "claims",
    "draws",
}
_WEIGHT_KEYS = {"first_stage", "trim", "q", "negative_q"}
_FIRST_ORDER = "This estimator's limit is derived; its second-order terms b and m2 are not."
_NO_MEAN = "The estimator may have no mean either; the figures only describe these samples."


def read_two_stage(study: Study) -> KimMuller | Lamarche:
    name = choice(study.model or "", DESIGNS, "model")
    allowed = _KEYS | (_WEIGHT_KEYS if name == DESIGNS[0] else set())
    for key in (
        key
        for key, field in Study.model_fields.items()
        if key not in allowed and getattr(study, key) != field.default
    ):
        raise InputError(f"--{key.replace('_', '-')} does not apply to the model {name}")
    if name == "lamarche":
        return read_lamarche(study.error, study.estimator, study.set)
    options = TwoStageOptions.read(study.first_stage, study.trim, study.q, study.negative_q)
    return read_kim_muller(study.error, study.estimator, study.set, options)


def _derived_rows(design: KimMuller | Lamarche, tau: float, n: int | None) -> list[Record]:
    rows: list[Record] = [
        {"tau": tau, "n": n, "term": term, "notes": [_FIRST_ORDER]}
        | dict.fromkeys(("b", "m1", "m2", "bias", "mse", "truth", "limit", "limit_bias"))
        for term in design.terms
    ]
    try:
        limits = design.limits(tau)
    except ConditionError as error:
        return [row | {"notes": [f"No limit at tau = {tau:g}: {error}."]} for row in rows]
    for j, row in enumerate(rows):
        figures = {
            "truth": limits.truth,
            "limit": limits.truth + limits.bias,
            "limit_bias": limits.bias,
            "m1": limits.variance,
        }
        row |= {key: records.finite(values[j]) for key, values in figures.items()} | {
            "figures": limits.figures
        }
        row["published"] = {
            who: {"limit_bias": records.finite(bias[j]), "m1": records.finite(variance[j])}
            for who, (bias, variance) in limits.published.items()
        }
        row["notes"] += limits.notes
    return rows


def _simulated_fields(moments: "Moments", j: int, prefix: str) -> Record:
    fields = records.moment_fields(moments, j, prefix)
    if "variance" in moments.extras:
        fields["sd"] = float(np.sqrt(max(moments.extras["variance"][0][j], 0) / moments.n))
    if "q" in moments.extras:
        mean, variance = (float(moments.extras[key][0][0]) for key in ("q", "q_variance"))
        fields |= {"q_mean": mean, "q_sd": variance**0.5}
    if "bootstrap_variance" in moments.extras:
        fields["bootstrap_sd"] = float(np.sqrt(moments.extras["bootstrap_variance"][0][j]))
    return fields


def run(command: str, study: Study, running: "Running | None" = None) -> Report:
    design, sizes = read_two_stage(study), study.sample_sizes()
    taus = [tau for tau in study.taus() if tau is not None]
    data: Record = envelope(command, study.title, dict(design.summary), []) | {"two_stage": True}
    if running is None:
        sections = design.steps()
        data["rows"] = [
            row
            for tau, n in product(taus, [*sizes] or (None,))
            for row in _derived_rows(design, float(tau), n)
        ]
        data["formulas"] = {section.title: records.step_record(section) for section in sections}
        data["notes"] += ["Numbers need tau (--tau)."] * (not taus)
        return Report(data, sections=tuple(sections))
    from qnum.simulation.run import check_settings
    from qnum.two_stage.run import DEFAULT_REPS, new_run

    if not (taus and sizes):
        raise InputError(f"{command} needs tau and n, as in --tau 0.5 --n 1000")
    check_settings(study.reps, study.seed)
    run_at = cache(lambda tau, n: new_run(design, float(tau), n, study.seed, study.draws or 0))
    runs, is_verify = [run_at(*cell) for cell in product(taus, sizes)], command == "verify"
    data["seed"] = study.seed
    with running.runner(study, design) as runner:
        if is_verify:
            data["verdicts"] = _verdicts(design, study, run_at, runner)
        found = [each.moments(study.reps or DEFAULT_REPS, runner) for each in runs]
    for each, moments in zip(runs, found, strict=True):
        for j, row in enumerate(_derived_rows(design, each.tau, each.n)):
            notes = [note for note in row["notes"] if is_verify or note != _FIRST_ORDER]
            notes += [_NO_MEAN] * (row["limit"] is None) + list(moments.notes)
            row = (
                row | {"method": moments.method}
                if is_verify
                else {key: row[key] for key in ("tau", "n", "term", "limit_bias")}
            )
            data["rows"].append(
                row | _simulated_fields(moments, j, "true_" * is_verify) | {"notes": notes}
            )
    return Report(data)


def _verdicts(
    design: KimMuller | Lamarche, study: Study, run_at: Callable[..., Any], runner: "Runner"
) -> list[Record]:
    from qnum import Verdict
    from qnum.two_stage.limits import DEFAULT_BUDGET, claims_of, judge, stated_claim
    from qnum.verdicts.sequential import Effort
    from qnum.verdicts.verification import check_effort

    budget = DEFAULT_BUDGET if study.budget is None else study.budget
    check_effort(study.tolerance, budget)
    taus, sizes = [tau for tau in study.taus() if tau is not None], study.sample_sizes()
    verdicts = []
    for tau in taus:
        try:
            own = claims_of(design, float(tau))
            claims = [stated_claim(claim, design, tau) for claim in study.all_claims()] or own
        except ConditionError as error:
            reason = f"does not apply: {error}"
            verdicts.append(
                Verdict("derived", "limit", float(tau), "all", (*sizes,), reason=reason)
            )
            continue
        effort = Effort(
            study.reps, budget, len(taus) * len({(c.quantity, c.index) for c in claims})
        )
        verdicts += judge(partial(run_at, tau), sizes, claims, study.tolerance, effort, runner)
    return list(map(records.verdict_record, verdicts))
