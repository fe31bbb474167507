"""Chooses the rows that a fit uses, and counts every other row under its cause."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from qsym.core.errors import InputError

# Rows that hold values, and that the user did not ask to leave out.
_DROPPED = ("missing", "infinite", "zero_weight", "total")


@dataclass
class Account:
    """How many rows below the header are left out for each cause, and what to tell the user."""

    left_out: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    @property
    def dropped(self) -> int:
        return sum(self.left_out[cause] for cause in _DROPPED)

    def leave_out(self, cause: str, count: int, note: str | None = None) -> None:
        if count:
            self.left_out[cause] += int(count)
            if note:
                self.notes.append(note)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def copy(self) -> "Account":
        return Account(self.left_out.copy(), self.notes.copy())


def counted(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _were(count: int) -> str:
    return f"{counted(count)} {'was' if count == 1 else 'were'}"


def in_subset(values: pd.DataFrame, condition: pd.Series, account: Account) -> pd.DataFrame:
    kept, unknown = values[condition > 0], int(condition.isna().sum())
    if kept.empty:
        raise InputError(f"no row is left: none of the {len(values):,} is in the subset")
    note = f"The subset keeps {len(kept):,} of {len(values):,} rows"
    if unknown:
        note += f"; {_were(unknown)} left out because the condition lacks a value"
    account.notes.append(f"{note}.")
    account.leave_out("subset", len(values) - len(kept))
    return kept


def looking_ahead(
    values: pd.DataFrame, response: str, horizon: int, account: Account
) -> pd.DataFrame:
    """Each row with the response of `horizon` rows later."""
    lost = min(horizon, len(values))
    account.leave_out("horizon", lost, f"The horizon leaves out the last {counted(lost)}.")
    return values.assign(**{response: values[response].shift(-lost)}).iloc[: len(values) - lost]


def complete(values: pd.DataFrame, label: Callable[[str], str], account: Account) -> pd.DataFrame:
    """The rows with a finite value in every column."""
    missing = values.isna()
    infinite = values.select_dtypes(float).abs().eq(np.inf)
    lacking = missing | infinite.reindex(columns=values.columns, fill_value=False)
    by_name = {label(name): count for name, count in lacking.sum().items() if count}
    counts = ", ".join(f"{name}: {count:,}" for name, count in by_name.items())
    kept = values[~lacking.any(axis=1)].copy()
    if kept.empty:
        raise InputError("no row is left" + (f": all lack a value ({counts})" if counts else ""))
    if lost := len(values) - len(kept):
        account.notes.append(f"{_were(lost)} dropped for a missing or infinite value ({counts}).")
        account.leave_out("missing", missing.any(axis=1).sum())
        account.leave_out("infinite", lost - missing.any(axis=1).sum())
    return kept


def with_weight(values: pd.DataFrame, weights: pd.Series, account: Account) -> pd.DataFrame:
    """A row of weight zero tells nothing, so it does not count towards n."""
    if (weights < 0).any():
        row = (weights < 0).idxmax()
        raise InputError(f"a weight cannot be negative, but row {row} has {weights[row]:g}")
    zeros = int((weights == 0).sum())
    if zeros == len(weights):
        raise InputError("no row is left: every weight is zero")
    account.leave_out("zero_weight", zeros, f"{_were(zeros)} dropped for a weight of zero.")
    return values[weights > 0].copy()
