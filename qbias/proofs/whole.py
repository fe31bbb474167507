"""A study's proposition, proof and corollary together."""

from collections.abc import Sequence

from qbias.proofs import system_corollary, system_statement, system_steps
from qbias.proofs.corollary import corollary
from qbias.proofs.statement import statement
from qbias.proofs.steps import steps
from qbias.results.appendix import Proof
from qsym.proofs.corollary import Corollary
from qsym.proofs.proposition import Proposition
from qsym.proofs.setting import Setting
from qsym.proofs.system import SystemSetting
from qsym.results.formulas import NUMBERS_ONLY

_ADVICE_ON_FLAGS = "To get every number"
_ASSUMED = ("Assumes ", "need the error's density to be smooth")  # as a system's statements say


def proof(setting: Setting | SystemSetting, notes: Sequence[str] = ()) -> Proof | None:
    """None where the expansion gives nothing. It keeps the `notes` that add something."""
    if not setting.quantities:
        return None
    said = [*setting.missing.values(), *NUMBERS_ONLY.notes, _ADVICE_ON_FLAGS]
    if isinstance(setting, SystemSetting):
        said += [*setting.underived.values(), *_ASSUMED]
    notes = [note for note in notes if not any(text in note for text in said)]
    if isinstance(setting, SystemSetting):
        return Proof(
            statement=system_statement.statement(setting),
            steps=system_steps.steps(setting),
            corollary=system_corollary.corollary(setting),
            notes=notes,
        )
    proposition = Proposition(setting)
    return Proof(
        statement=statement(proposition),
        steps=steps(proposition),
        corollary=corollary(Corollary(proposition)),
        notes=notes,
    )
