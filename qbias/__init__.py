"""qbias: derive, check and typeset the small-sample bias and MSE of quantile-type estimators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qbias.commands.appendix import appendix
    from qbias.commands.audit import audit
    from qbias.commands.derive import derive
    from qbias.commands.fit import fit, fit_arrays
    from qbias.commands.simulate import simulate
    from qbias.commands.verify import verify
    from qbias.results.fit_report import FitReport
    from qbias.results.report import Report
    from qsym.core.errors import ConditionError, InputError, QbiasError

    __version__: str

__all__ = [
    "ConditionError",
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
    "ConditionError": "qsym.core.errors",
    "InputError": "qsym.core.errors",
    "QbiasError": "qsym.core.errors",
    "Report": "qbias.results.report",
    "FitReport": "qbias.results.fit_report",
    "fit_arrays": "qbias.commands.fit",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `qbias --help` does not wait for SymPy."""
    if name == "__version__":
        return import_module("qbias.results.base").qbias_version()
    if name not in __all__:
        raise AttributeError(f"module 'qbias' has no attribute '{name}'")
    return getattr(import_module(_HOMES.get(name, f"qbias.commands.{name}")), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
