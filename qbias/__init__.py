"""qbias: derive, check and typeset the small-sample bias and MSE of quantile-type estimators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qbias.auditing.command import audit
    from qbias.commands import derive, simulate, verify
    from qbias.documents.command import appendix
    from qbias.fitting.command import fit, fit_arrays
    from qbias.fitting.report import FitReport
    from qbias.report import Report
    from qsym.errors import InputError, QbiasError

__all__ = [
    "FitReport",
    "InputError",
    "QbiasError",
    "Report",
    "appendix",
    "audit",
    "derive",
    "fit",
    "fit_arrays",
    "simulate",
    "verify",
]

_HOMES = {
    "InputError": "qsym.errors",
    "QbiasError": "qsym.errors",
    "Report": "qbias.report",
    "FitReport": "qbias.fitting.report",
    "appendix": "qbias.documents.command",
    "audit": "qbias.auditing.command",
    "fit": "qbias.fitting.command",
    "fit_arrays": "qbias.fitting.command",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `qbias --help` does not wait for SymPy."""
    if name not in __all__:
        raise AttributeError(f"module 'qbias' has no attribute '{name}'")
    return getattr(import_module(_HOMES.get(name, "qbias.commands")), name)
