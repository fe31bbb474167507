"""From `y ~ x + [d ~ z]` and a table to arrays.

Each column or transform in the formula is evaluated here and replaced by a plain name. formulaic
then expands factors and interactions, and sees nothing that it would run as code.
"""

import re
import unicodedata
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from qbias.data import rows
from qbias.data.collinear import Redundant, is_dummy, redundant_columns
from qbias.data.expressions import Evaluator, is_numeric, names_in
from qbias.data.formula_text import ALIAS, BRACKET, FormulaText
from qbias.data.table import Reading, Table, from_file, from_frame
from qsym.core.bounded import within_steps
from qsym.core.errors import ON_COMMAND_LINE, InputError, QbiasWarning, quoted
from qsym.core.symbols import Floats

MAX_COLUMNS = 200

_PARSING_STEPS = 5_000_000  # a formula within MAX_COLUMNS needs far fewer


@dataclass
class Arrays:
    """`Z` is `W` itself without instruments. `V` explains misreporting.

    `rows` are the file's row numbers, and `index` the data frame's labels, of the rows used.
    `left_out` counts all other rows by cause. `weights` are positive, and `clusters` count from 0.
    """

    response: str
    terms: list[str]
    instruments: list[str]
    y: Floats
    W: Floats
    Z: Floats
    rows: np.ndarray
    dropped: int = 0
    notes: list[str] = field(default_factory=list)
    V: Floats | None = None
    reporting_terms: list[str] = field(default_factory=list)
    index: pd.Index | None = None
    left_out: dict[str, int] = field(default_factory=dict)
    weights: Floats | None = None
    clusters: np.ndarray | None = None


def _weights(table: Table, text: str) -> pd.Series:
    """A column by its name, or arithmetic such as 1/variance."""
    weights = (
        table.numbers(text) if text in table.names else Evaluator(table, {})(text, table.numbers)
    )
    if not (is_numeric(weights) and isinstance(weights, pd.Series)):
        raise InputError(f"the weights {quoted(text)} must be a column of numbers")
    return weights


def _condition(table: Table, text: str) -> pd.Series:
    chosen = Evaluator(table, {})(text, table.numbers)
    if not (is_numeric(chosen) and isinstance(chosen, pd.Series)):
        raise InputError(f"the subset {quoted(text)} must be a condition, such as 'year >= 1952'")
    return chosen


def _check_spelling(name: str, column: pd.Series, levels: list[str]) -> None:
    """High and 'high.' are seldom two categories, though the genotypes Aa and aa are."""
    seen: dict[str, str] = {}
    for level in levels:
        word = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if len(word) > 2 and seen.setdefault(word, level) != level:
            both = (
                f"{quoted(each)} (row {(column == each).idxmax()})" for each in (seen[word], level)
            )
            raise InputError(
                f"column {quoted(name)} has both {' and '.join(both)}; spell them alike, or write "
                "C(...) to keep them apart"
            )


class Model:
    """A formula, and what it has learnt from the data that it was first applied to."""

    def __init__(self, text: str, misreport: str | None = None) -> None:
        self._formula = FormulaText(text, misreport)
        self.text, self._label = self._formula.text, self._formula.label
        self.has_instruments = bool(BRACKET.search(self._formula.right))
        self._memory: dict[str, Any] = {}
        self._specs: dict[str, Any] = {}
        self._levels: dict[str, list[str]] = {}
        self._redundant: list[Redundant] = []
        self._reading = Reading()

    def _values(self, table: Table, aliases: list[str]) -> tuple[pd.DataFrame, dict[str, str]]:
        """A column for each alias; and, for one that stands for several, their sum."""
        columns: dict[str, pd.Series] = {}
        evaluate, sums = Evaluator(table, self._memory), {}
        for alias in aliases:
            atom = self._formula.atoms[alias]
            value = evaluate(atom, table.numbers if alias == self._formula.response else None)
            if isinstance(value, pd.DataFrame):
                several = {
                    self._formula.alias(f"{atom}[{j}]"): value[c] for j, c in enumerate(value, 1)
                }
                columns |= several
                sums[alias] = f"({' + '.join(several)})"
            else:
                columns[alias] = value
        return pd.DataFrame(columns, table.index), sums

    def arrays(
        self,
        table: Table,
        subset: str | None = None,
        horizon: int = 0,
        *,
        weights: str | None = None,
        cluster: str | None = None,
    ) -> Arrays:
        """With a horizon h, each row's response is that of h rows later, within the subset.

        `weights` and `cluster` name further columns. A row that lacks either is dropped.
        """
        formula, self._reading = self._formula, table.reading
        if "." in formula.right:
            taken = {*names_in(self.text), weights, cluster}
            others = [formula.alias(f"`{n}`") for n in table.names if n and n not in taken]
            formula.right = formula.right.replace(".", f"({' + '.join(others) or 0})")
        aliases = [formula.response, *ALIAS.findall(formula.right + formula.misreport)]
        values, sums = self._values(table, list(dict.fromkeys(aliases)))
        self._check_response(values, formula.response in sums, horizon)
        if weights is not None:
            values["weights"] = _weights(table, weights)
        if cluster is not None:
            values["cluster"] = table.groups(cluster)
        response = formula.response
        if response in ALIAS.findall(formula.right):  # only the response's own copy moves ahead
            values["response"], response = values[response], "response"
        kept, account = self._rows(table, values, subset, response, horizon)
        right, misreport = (
            ALIAS.sub(lambda alias: sums.get(alias[0], alias[0]), text)
            for text in (formula.right, formula.misreport)
        )
        W, Z = self._regressors_and_instruments(right, kept, account.notes)
        W_array = W.to_numpy(float)
        found = Arrays(
            response=self._label(formula.response),
            terms=list(map(self._label, W.columns)),
            instruments=list(map(self._label, Z.columns)),
            y=kept[response].to_numpy(float),
            W=W_array,
            Z=Z.to_numpy(float) if self.has_instruments else W_array,
            rows=kept.index.to_numpy(),
            dropped=account.dropped,
            notes=account.notes,
            index=table.frame_index(kept.index),
            left_out=dict(account.left_out),
            weights=None if weights is None else kept["weights"].to_numpy(float),
            clusters=None if cluster is None else pd.factorize(kept["cluster"])[0],
        )
        if misreport:
            V = self._matrix("V", misreport, kept)
            V = self._without(V, redundant_columns(V, self._dummies(V)), found.notes)
            found.V, found.reporting_terms = V.to_numpy(float), list(map(self._label, V.columns))
        for note in formula.lost_arithmetic():
            found.notes.append(note)
            if not ON_COMMAND_LINE.get():
                warnings.warn(note, QbiasWarning, stacklevel=3)
        return found

    def _check_response(self, values: pd.DataFrame, is_several: bool, horizon: int) -> None:
        alias = self._formula.response
        response = quoted(self._label(alias))
        if is_several or not is_numeric(values[alias]):
            row, cell = next(iter(values.iloc[:, 0].dropna().items()), (0, ""))
            raise InputError(
                f"the response {response} must be numbers, but row {row} has {quoted(cell)}"
            )
        if alias in ALIAS.findall(self._formula.right) and not horizon:
            raise InputError(f"the response {response} is also on the right of the formula")

    def _rows(
        self, table: Table, values: pd.DataFrame, subset: str | None, response: str, horizon: int
    ) -> tuple[pd.DataFrame, rows.Account]:
        chosen = None if subset is None else _condition(table, subset)
        account = table.account.copy()
        if chosen is not None:
            values = rows.in_subset(values, chosen, account)
        if horizon:
            values = rows.looking_ahead(values, response, horizon, account)
        kept = rows.complete(values, self._label, account)
        if "weights" in kept:
            kept = rows.with_weight(kept, kept["weights"], account)
        for alias in (alias for alias in kept if not is_numeric(kept[alias])):
            kept[alias] = self._as_factor(alias, kept[alias])
            if len(self._levels[alias]) == 1:
                name, level = quoted(self._label(alias)), quoted(self._levels[alias][0])
                account.notes.append(f"{name} is {level} in every row used, so it adds nothing.")
        return kept, account

    def _regressors_and_instruments(
        self, right: str, values: pd.DataFrame, notes: list[str]
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Without redundant dummies. The controls come first, so that W and Z lose the same."""
        W = self._matrix("W", BRACKET.sub(r"(\1)", right), values)
        Z = self._matrix("Z", BRACKET.sub(r"(\2)", right), values) if self.has_instruments else W
        controls = [name for name in W if name in Z]

        def redundant(matrix: pd.DataFrame, needed: int) -> list[Redundant]:
            own = [name for name in matrix if name not in controls]
            found = redundant_columns(matrix[[*controls, *own]], self._dummies(matrix))
            if len(set(own) - {each.name for each in found}) >= needed:
                return found
            # What the model cannot do without stays, and the fit refuses it as collinear.
            return [each for each in found if each.name in controls]

        self._redundant = redundant(W, int(self.has_instruments))
        W = self._without(W, self._redundant, notes)
        if not self.has_instruments:
            return W, W
        endogenous = [name for name in W if name not in controls]
        return W, self._without(Z, redundant(Z, len(endogenous)), notes)

    def _dummies(self, matrix: pd.DataFrame) -> set[str]:
        """The columns that are a dummy, or a product with a factor's level."""
        return {name for name in matrix if "[" in name or is_dummy(matrix[name].to_numpy())} - {
            "Intercept"
        }

    def _without(
        self, matrix: pd.DataFrame, redundant: list[Redundant], notes: list[str]
    ) -> pd.DataFrame:
        def listed(names: list[str]) -> str:
            shown = ", ".join(quoted(self._label(name)) for name in names[:6])
            return shown if len(names) <= 6 else f"{shown} and {len(names) - 6} more"

        found = [
            f"{listed([each.name])} was dropped: it is a linear combination of "
            f"{listed(list(each.weights.index))}."
            for each in redundant
            if len(each.weights)
        ]
        if empty := [each.name for each in redundant if each.weights.empty]:
            found.append(f"Dropped as empty, being zero in every row used: {listed(empty)}.")
        notes.extend(note for note in found if note not in notes)
        return matrix.drop(columns=[each.name for each in redundant])

    def _as_factor(self, alias: str, column: pd.Series) -> pd.Series:
        factor = column.astype("category").cat.remove_unused_categories().cat.rename_categories(str)
        levels = self._levels[alias] = list(factor.cat.categories)
        numberish = np.mean(
            [
                bool(re.fullmatch(r"[^a-zA-Z]*\d[^a-zA-Z]*\w{0,4}|\w{1,3} [-\d.,]+", level))
                for level in levels
            ]
        )
        is_asked_for = isinstance(column.dtype, pd.CategoricalDtype)
        if len(levels) > MAX_COLUMNS or (
            not is_asked_for and (numberish > 0.5 or len(levels) > max(len(column) / 2, 2))
        ):
            raise InputError(
                f"column {quoted(self._label(alias))} holds text such as "
                f"{quoted(column.iloc[0])} (row "
                f"{column.index[0]}), not numbers; to use its {len(levels):,} values as "
                "categories, write C(...)"
            )
        if not is_asked_for:
            _check_spelling(self._label(alias), column, levels)
        return factor

    def _matrix(self, role: str, right: str, values: pd.DataFrame) -> pd.DataFrame:
        if re.search(r"[\[\]~]", right):
            raise InputError("the misreporting equation is a sum of terms, such as 'w1 + w2'")
        try:
            formula = within_steps(_PARSING_STEPS, lambda: Formula(right, _ordering="none"))
            sizes = [
                np.prod([max(len(self._levels.get(f.expr, "")) - 1.0, 1) for f in term.factors])
                for term in formula or ()
            ]
            if formula is None or sum(sizes) > MAX_COLUMNS:
                raise InputError(f"the formula has more than {MAX_COLUMNS} columns")
            matrix = formula.get_model_matrix(values, context={}, na_action="ignore")
        except (FormulaicError, RecursionError, SyntaxError) as error:
            cause = self._label(str(error).partition("\n")[0])
            raise InputError(
                f"the formula {quoted(self.text)} is not well formed: {cause}"
            ) from None
        self._specs[role] = matrix.model_spec
        return pd.DataFrame(matrix)

    def regressors(self, new: Any) -> tuple[Floats, pd.Index]:
        """W for new data, read as the fit's were, and their index.

        A row is NaN if it lacks a value, or lies in a cell that was dropped as empty.
        """
        if isinstance(new, Table):
            table = new
        elif isinstance(new, str | Path):
            table = from_file(Path(new), names_in(self.text), self._reading)
        else:
            table = from_frame(new, self._reading)
        aliases = ALIAS.findall(BRACKET.sub(r"(\1)", self._formula.right))
        values, _ = self._values(table, list(dict.fromkeys(aliases)))
        for alias in (alias for alias in values if alias not in self._levels):
            if not is_numeric(values[alias]):
                raise InputError(f"{quoted(self._label(alias))} must be numbers, as in the fit")
            values[alias] = values[alias].where(np.isfinite(values[alias]))
        known = values.notna().all(axis=1).to_numpy()
        for alias, levels in self._levels.items():
            if alias in values:
                labels = values[alias].astype(object).map(str, na_action="ignore")
                if unseen := set(labels.dropna()) - set(levels):
                    raise InputError(
                        f"{self._label(alias)} has the level {quoted(min(unseen))}, which the "
                        "fit never saw"
                    )
                values[alias] = pd.Categorical(labels.where(labels.notna(), levels[0]), levels)
        matrix = pd.DataFrame(self._specs["W"].get_model_matrix(values, context={}))
        for each in self._redundant:
            known = known & each.holds_in(matrix)
        W = matrix.drop(columns=[each.name for each in self._redundant]).to_numpy(float)
        return np.where(known[:, None], W, np.nan), table.frame_index(table.index)
