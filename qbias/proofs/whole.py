"""A study's proposition, proof and corollary together."""

from qbias.proofs.corollary import corollary
from qbias.proofs.statement import statement
from qbias.proofs.steps import steps
from qbias.results.appendix import Proof
from qsym.proofs.corollary import Corollary
from qsym.proofs.proposition import Proposition
from qsym.proofs.setting import Setting


def proof(setting: Setting) -> Proof | None:
    """None where the expansion gives nothing for this kind of design."""
    if not setting.quantities:
        return None
    proposition = Proposition(setting)
    return Proof(
        statement=statement(proposition),
        steps=steps(proposition),
        corollary=corollary(Corollary(proposition)),
    )
