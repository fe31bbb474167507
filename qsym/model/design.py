"""The design: one description of the model, shared by the derivation and the sampler."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import sympy as sp

from qsym.core.errors import InputError, option, quoted
from qsym.core.portable import Portable
from qsym.core.symbols import U
from qsym.laws.discrete import AnyShape
from qsym.laws.shape import Law
from qsym.model.estimators import Estimator
from qsym.model.iv import IVOptions
from qsym.model.regressors import Regressors
from qsym.model.sample_quantiles import OF_TIE_RULE, QUANTILE_TYPES, SampleQuantile
from qsym.model.scores import Score

MAX_N = 10**8


class Expandable(Portable, ABC):
    """What a linear design and a system of equations check alike."""

    _estimated = "coefficients"  # in messages

    @property
    @abstractmethod
    def k(self) -> int: ...

    @property
    @abstractmethod
    def laws(self) -> list[Law]: ...

    @property
    @abstractmethod
    def parameters(self) -> list[sp.Symbol]: ...

    @property
    def has_unstated_law(self) -> bool:
        return any(isinstance(law.shape, AnyShape) for law in self.laws)

    def require_numbers(self, job: str) -> None:
        if self.has_unstated_law:
            raise InputError(
                f"{job} needs a stated law for the error ({option('error')}) and each regressor"
            )
        if self.parameters:
            names = ", ".join(map(str, self.parameters))
            example = option("set", f"{self.parameters[0]}=1")
            raise InputError(f"{job} needs a value for {names}, as in {example}")

    def check_n(self, n: int) -> None:
        if not isinstance(n, Real) or n % 1:
            raise InputError(f"n must be a positive whole number, not {quoted(n)}")
        if n < self.k:
            raise InputError(f"n = {n} is less than the number of {self._estimated}, k = {self.k}")
        if n > MAX_N:
            raise InputError(f"n may be at most {MAX_N:,}")


@dataclass(frozen=True, eq=False)
class Design(Expandable):
    """y = x′β + u with u = scale × (error − target), estimated from Σ z ψ(y − x′β) = 0.

    Made by `read_design`. Only `terms`, `k` and `summary` are for use outside the toolkit.

    Attributes:
        terms: The coefficients' names.
        columns, instruments: x and z as polynomials in the variables of `regressors` and in u.
        rank: For an intercept alone, the order statistic to take in place of the tie rule's.
        quantile_type: Or the number of Hyndman and Fan's sample quantile to take.
        iv: How an instrumental-variable quantile estimator is computed.
        summary: The model in words, as (label, text) pairs.
    """

    estimator: Estimator
    error: Law
    regressors: Regressors = field(repr=False)
    terms: tuple[str, ...]
    columns: tuple[sp.Expr, ...] = field(repr=False)
    instruments: tuple[sp.Expr, ...] = field(repr=False)
    scale: sp.Expr
    ties: str
    rank: int | None
    quantile_type: int | None
    iv: IVOptions | None
    values: dict[str, sp.Expr] = field(repr=False)
    summary: tuple[tuple[str, str], ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)

    @property
    def score(self) -> Score:
        return self.estimator.score

    @property
    def k(self) -> int:
        return len(self.terms)

    @property
    def uses_tau(self) -> bool:
        return self.score.uses_tau

    @property
    def sample_quantile(self) -> SampleQuantile:
        """The order statistics that the fit takes in a group of like rows."""
        return QUANTILE_TYPES[self.quantile_type] if self.quantile_type else OF_TIE_RULE[self.ties]

    @property
    def laws(self) -> list[Law]:
        return [self.error, *self.regressors.laws.values()]

    @property
    def has_instruments(self) -> bool:
        return self.instruments != self.columns

    @property
    def shares_error(self) -> bool:
        return any(column.has(U) for column in self.columns)

    @property
    def is_separable(self) -> bool:
        """Whether the error's part of every moment is a factor apart from the regressors'."""
        homogeneous = self.scale == 1 or self.score.degree is not None
        return homogeneous and not self.regressors.error_loadings

    @cached_property
    def parameters(self) -> list[sp.Symbol]:
        """The parameters that have no value."""
        found = sp.Tuple(*self.columns, *self.instruments, self.scale).free_symbols
        found = found.union(self.score.parameters, *(law.parameters for law in self.laws))
        found = found.union(*(each.parameters for each in self.regressors.persistent.values()))
        return sorted(found - {U, *self.regressors.variables}, key=str)

    def check_n(self, n: int) -> None:
        super().check_n(n)
        if self.rank is not None and self.rank > n:
            raise InputError(f"rank {self.rank} is above n = {n}")
        rows = self.regressors.row_count
        if rows and n % rows:
            raise InputError(
                f"n = {n} must be a multiple of the design matrix's {rows} rows, which are repeated"
            )
