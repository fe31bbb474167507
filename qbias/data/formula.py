"""From `y ~ x + [d ~ z]` and a table to arrays.

Each column or transform in the formula is evaluated here and replaced by a plain name. formulaic
then expands factors and interactions, and sees nothing that it would run as code.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from qbias.data import rows
from qbias.data.expressions import NAME, STRING, Evaluator, is_numeric, names_in
from qbias.data.table import Reading, Table, from_frame
from qsym.core.bounded import within_steps
from qsym.core.errors import InputError, quoted
from qsym.core.reader import MAX_LENGTH
from qsym.core.symbols import Floats

MAX_COLUMNS = 200

_PIECE = re.compile(
    rf"\s*(?:(?P<atom>{NAME}|{STRING})|(?P<plain>[0-9]+(?![\w.])|\*\*|[-+*/:^()\[\]~.])|(?P<brace>\{{))"
)
_INSIDE = re.compile(rf"`[^`]*`|{STRING}|[(){{}}]")
_ALIAS = re.compile(r"v\d+_")
_BRACKET = re.compile(r"\[([^\[\]~]+)~([^\[\]~]+)\]")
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


def _end_of_brackets(text: str, start: int) -> int:
    depth = 0
    for found in _INSIDE.finditer(text, start):
        depth += (found[0] in "({") - (found[0] in ")}")
        if depth == 0:
            return found.end()
    raise InputError(f"the formula {quoted(text)} leaves a bracket open")


def _weights(table: Table, text: str) -> pd.Series:
    """A column by its name, or arithmetic such as 1/variance."""
    weights = Evaluator(table, {})(f"I(`{text}`)" if text in table.names else f"I({text})")
    if not (is_numeric(weights) and isinstance(weights, pd.Series)):
        raise InputError(f"the weights {quoted(text)} must be a column of numbers")
    return weights


class Model:
    """A formula, and what it has learnt from the data that it was first applied to."""

    def __init__(self, text: str, misreport: str | None = None) -> None:
        if len(text + (misreport or "")) > MAX_LENGTH:
            raise InputError(f"the formula is longer than {MAX_LENGTH} characters")
        self.text, self._atoms = " ".join(text.split()), dict[str, str]()
        self._memory: dict[str, Any] = {}
        self._specs: dict[str, Any] = {}
        self._levels: dict[str, list[str]] = {}
        self._reading = Reading()
        left, tilde, self._right = self._aliased(self.text).partition("~")
        self.has_instruments = bool(_BRACKET.search(self._right))
        if not (tilde and _ALIAS.fullmatch(left.strip()) and self._right.strip()) or re.search(
            r"[\[\]~]", _BRACKET.sub("", self._right)
        ):
            raise InputError(
                "write the formula as 'y ~ x1 + x2' or 'y ~ x + [d ~ z]', with arithmetic "
                f"inside I(...), not {quoted(text)}"
            )
        self._response, self._misreport = left.strip(), self._aliased((misreport or "").strip())

    def _alias(self, atom: str) -> str:
        known = {text: alias for alias, text in self._atoms.items()}
        alias = known.get(atom, f"v{len(known)}_")
        self._atoms[alias] = atom
        return alias

    def _aliased(self, text: str) -> str:
        parts, position = [], 0
        while position < len(text):
            piece = _PIECE.match(text, position)
            if piece is None:
                raise InputError(
                    f"the formula cannot hold {quoted(text[position:].split()[0])}; put "
                    "arithmetic inside "
                    "I(...) and an unusual name between backticks. Python code is never run"
                )
            position = piece.end()
            if piece["brace"]:
                position = _end_of_brackets(text, position - 1)
                parts.append(self._alias(f"I({text[piece.end() : position - 1]})"))
            elif piece["atom"] and text[position:].lstrip().startswith("("):
                position = _end_of_brackets(text, position)
                parts.append(self._alias(text[piece.start("atom") : position]))
            elif piece["atom"]:
                parts.append(
                    self._alias(
                        f"`{piece['atom'][1:-1]}`"
                        if piece["atom"][0] in "`'\""
                        else f"`{piece['atom']}`"
                    )
                )
            else:
                parts.append(piece["plain"])
        return " ".join(parts)

    def _label(self, text: str) -> str:
        def shown(alias: re.Match[str]) -> str:
            return re.sub(r"""^Q\(['"](.*)['"]\)$""", r"\1", self._atoms[alias[0]]).replace("`", "")

        # A level's own text, in square brackets, is left alone.
        parts = re.split(r"(\[.*?\](?=:v\d+_|$))", text)
        labelled = "".join(part if part[:1] == "[" else _ALIAS.sub(shown, part) for part in parts)
        return "intercept" if text == "Intercept" else labelled

    def _values(self, table: Table, aliases: list[str]) -> tuple[pd.DataFrame, dict[str, str]]:
        """A column for each alias; and, for one that stands for several, their sum."""
        columns: dict[str, pd.Series] = {}
        evaluate, sums = Evaluator(table, self._memory), {}
        for alias in aliases:
            value = evaluate(self._atoms[alias])
            if isinstance(value, pd.DataFrame):
                several = {
                    self._alias(f"{self._atoms[alias]}[{j}]"): value[c]
                    for j, c in enumerate(value, 1)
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
        self._reading = table.reading
        if "." in self._right:
            taken = {*names_in(self.text), weights, cluster}
            others = [name for name in table.names if name and name not in taken]
            self._right = self._right.replace(
                ".", f"({' + '.join(self._alias(f'`{n}`') for n in others) or 0})"
            )
        values, sums = self._values(
            table,
            list(dict.fromkeys([self._response, *_ALIAS.findall(self._right + self._misreport)])),
        )
        response, account = self._label(self._response), table.account.copy()
        if self._response in sums or not is_numeric(values[self._response]):
            example = next(iter(values.iloc[:, 0].dropna().items()), (0, ""))
            raise InputError(
                f"the response {quoted(response)} must be numbers, but row {example[0]} has "
                f"{quoted(example[1])}"
            )
        if weights is not None:
            values["weights"] = _weights(table, weights)
        if cluster is not None:
            values["cluster"] = table.groups(cluster)
        if subset is not None:
            chosen = Evaluator(table, {})(subset)
            if not (is_numeric(chosen) and isinstance(chosen, pd.Series)):
                raise InputError(
                    f"the subset {quoted(subset)} must be a condition, such as 'year >= 1952'"
                )
            values = rows.in_subset(values, chosen, account)
        if horizon:
            values = rows.looking_ahead(values, self._response, horizon, account)
        kept = rows.complete(values, self._label, account)
        if weights is not None:
            kept = rows.with_weight(kept, kept["weights"], account)
        for alias in (alias for alias in kept if not is_numeric(kept[alias])):
            kept[alias] = self._as_factor(alias, kept[alias])
        right, misreport = (
            _ALIAS.sub(lambda alias: sums.get(alias[0], alias[0]), text)
            for text in (self._right, self._misreport)
        )
        if self._response in _ALIAS.findall(right) and not horizon:
            raise InputError(f"the response {quoted(response)} is also on the right of the formula")
        W = self._matrix("W", _BRACKET.sub(r"(\1)", right), kept)
        Z = self._matrix("Z", _BRACKET.sub(r"(\2)", right), kept) if self.has_instruments else W
        terms, instruments = ([self._label(name) for name in m.columns] for m in (W, Z))
        W_array = W.to_numpy(float)
        Z_array = Z.to_numpy(float) if self.has_instruments else W_array
        y = kept[self._response].to_numpy(float)
        found = Arrays(
            response,
            terms,
            instruments,
            y,
            W_array,
            Z_array,
            kept.index.to_numpy(),
            account.dropped,
            account.notes,
            index=table.labels_of(kept.index),
            left_out=dict(account.left_out),
        )
        if weights is not None:
            found.weights = kept["weights"].to_numpy(float)
        if cluster is not None:
            found.clusters = pd.factorize(kept["cluster"])[0]
        if misreport:
            V = self._matrix("V", misreport, kept)
            found.V, found.reporting_terms = V.to_numpy(float), list(map(self._label, V.columns))
        return found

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
        """W for new data, read as the fit's were, and their index. An incomplete row is NaN."""
        table = new if isinstance(new, Table) else from_frame(new, self._reading)
        aliases = _ALIAS.findall(_BRACKET.sub(r"(\1)", self._right))
        values, _ = self._values(table, list(dict.fromkeys(aliases)))
        for alias, levels in self._levels.items():
            if alias in values:
                labels = values[alias].astype(object).map(str, na_action="ignore")
                if unseen := set(labels.dropna()) - set(levels):
                    raise InputError(
                        f"{self._label(alias)} has the level {quoted(min(unseen))}, which the "
                        "fit never saw"
                    )
                values[alias] = pd.Categorical(labels, levels)
        matrix = self._specs["W"].get_model_matrix(values, context={}).to_numpy(float)
        lacking = values.isna().any(axis=1).to_numpy()
        return np.where(lacking[:, None], np.nan, matrix), table.labels_of(table.index)
